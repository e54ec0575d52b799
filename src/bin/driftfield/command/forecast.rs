use std::path::PathBuf;

use driftfield::Result;

use super::Session;
use super::options::{Places, Quantiles};

/// Forecast the steps after the last observation
#[derive(clap::Args)]
#[command(after_help = "Examples:
  driftfield forecast model.json --steps 3 --out forecast.csv
  driftfield forecast model.json --steps 12 --grid 100x80 --out forecast.nc --map forecast.gif")]
pub struct Forecast {
    /// A file from `fit --out` or `update`
    model: PathBuf,
    /// How many steps ahead
    #[arg(long, value_name = "N")]
    steps: usize,
    /// Count the steps from this time, which may be later than the last reading
    #[arg(long, value_name = "TIME", allow_negative_numbers = true)]
    now: Option<String>,
    #[command(flatten)]
    places: Places,
    /// The table to write, with `mean`, `sd` and `sd_obs`
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    quantiles: Quantiles,
    /// Also give the trend and each component, as `mean_field2`, `sd_field2`
    /// and so on
    #[arg(long)]
    by_component: bool,
    /// Also draw the last step and the forecast, as .png, .svg or an animated
    /// .gif
    #[arg(long, value_name = "FIGURE")]
    map: Option<PathBuf>,
}

impl Forecast {
    pub fn run(self, session: &Session) -> Result<()> {
        let inputs = self.places.inputs(&self.model);
        session.check_output(&self.out, &inputs)?;
        session.check_ending(self.map.as_ref(), &["png", "svg", "gif"], &inputs)?;
        let model = session
            .model(&self.model)?
            .with_quantiles(&self.quantiles.quantiles)?;
        let model = self
            .now
            .iter()
            .try_fold(model, |model, now| model.with_now(now))?;
        let tabled = if self.by_component {
            model.clone().by_component()
        } else {
            model.clone()
        };
        session.write(
            &tabled.forecast(self.steps, &self.places.targets(session)?)?,
            &self.out,
        )?;
        self.map
            .iter()
            .try_for_each(|path| model.plot("map", path, self.steps))
    }
}
