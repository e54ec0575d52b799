//! Fits ten years of the Irish wind, forecasts three days, and takes in the
//! next day as it arrives.
//!
//!     cargo run --release --example forecast

use driftfield::{Config, Data, Table, Targets};

fn main() -> driftfield::Result<()> {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/data");
    let data = Data::read(format!("{folder}/irish_wind.csv"))?
        .with_stations(Table::read(format!("{folder}/irish_stations.csv"))?);
    let config = Config::read(format!("{folder}/irish_wind.toml"))?.set("data.until=1970-12-31")?;
    let model = driftfield::fit(&data, &config)?;
    println!("{}", model.report());

    let dublin = Targets::At(Data::new(
        Table::new("sites").with_text("station", ["DUB"])?,
    ));
    let next_day = Config::default()
        .set("data.from=1971-01-01")?
        .set("data.until=1971-01-01")?;
    for model in [
        model.clone(),
        model.configured(&next_day)?.update(&data, false)?,
    ] {
        let forecast = model.forecast(3, &dublin)?;
        let times = forecast.text("time")?;
        let [mean, low, high] = ["mean", "q05", "q95"].map(|name| forecast.numbers(name));
        println!("Dublin, in knots, with 90% intervals:");
        for (((time, mean), low), high) in times.iter().zip(mean?).zip(low?).zip(high?) {
            println!("  {time}  {mean:4.1}  ({low:.1} to {high:.1})");
        }
    }
    Ok(())
}
