use std::fmt::Write;
use std::path::PathBuf;

use driftfield::{Config, Result, Table, Targets};

use super::Session;
use super::options::Fixed;

/// Estimate a model from measurements
#[derive(clap::Args)]
#[command(after_help = "Examples:
  driftfield fit data.csv --out model.json
  driftfield fit wide.csv --stations stations.csv --forecast 3 --map map.png
  driftfield fit hauls.csv --value count --set model.response=poisson --out model.json")]
pub struct Fit {
    /// The measurements, as one or more long or wide tables
    #[arg(required = true)]
    data: Vec<PathBuf>,
    /// Save the model here
    #[arg(long, value_name = "MODEL")]
    out: Option<PathBuf>,
    #[command(flatten)]
    fixed: Fixed,
    /// Keep the search's progress in this file, and resume from it if it exists
    #[arg(long, value_name = "FILE")]
    checkpoint: Option<PathBuf>,
    /// Also print a forecast of this many steps at the stations
    #[arg(long, value_name = "STEPS")]
    forecast: Option<usize>,
    /// Also draw the last step and the forecast, as .png, .svg or an animated
    /// .gif
    #[arg(long, value_name = "FIGURE")]
    map: Option<PathBuf>,
    /// Also print each choice with its reason, and every parameter
    #[arg(long, short)]
    verbose: bool,
}

impl Fit {
    pub fn run(self, session: &Session) -> Result<()> {
        self.out
            .iter()
            .chain(&self.checkpoint)
            .try_for_each(|path| session.check_output(path, &self.data))?;
        session.check_ending(self.map.as_ref(), &["png", "svg", "gif"], &self.data)?;
        let config = self
            .checkpoint
            .iter()
            .try_fold(session.config()?.fix(self.fixed.fix), Config::checkpoint)?;
        let model = driftfield::fit(&session.shared_data(&self.data, &config)?, &config)?;
        session.note_report(model.report());
        self.out.iter().try_for_each(|path| model.save(path))?;
        let mut text = match self.verbose {
            true => model.report().to_string(),
            false => format!(
                "{:#}--verbose gives each choice and every parameter.\n",
                model.report()
            ),
        };
        let mut json = serde_json::json!(model.report());
        if let Some(steps) = self.forecast {
            let forecast = model.forecast(steps, &Targets::Stations)?;
            text += &format!(
                "\nForecast, with the standard deviation of a measurement\n{}",
                by_place(&forecast, steps)?
            );
            json["forecast"] = serde_json::json!(forecast);
        }
        session.print(text, json)?;
        self.map
            .iter()
            .try_for_each(|path| model.plot("map", path, self.forecast.unwrap_or(0)))
    }
}

/// A forecast of more places than this is printed for the first few alone.
const MOST_PLACES: usize = 399;
const FIRST_PLACES: usize = 10;

/// A row for each place and a column for each step.
fn by_place(forecast: &Table, steps: usize) -> Result<String> {
    let count = forecast.rows() / steps;
    let names = forecast.names().collect::<Vec<_>>();
    let first = forecast.text(names[0])?;
    let second = forecast.text(names[1])?;
    let variables = forecast.text("variable").unwrap_or_default();
    let label = |k: usize| {
        let place = if names[0] == "station" {
            first[k].clone()
        } else {
            format!("{:.9}, {:.9}", first[k], second[k])
        };
        variables
            .get(k)
            .map_or(place.clone(), |variable| format!("{place} {variable}"))
    };
    let times = forecast.text("time")?;
    let means = forecast.numbers("mean")?;
    let sds = forecast.numbers("sd_obs")?;
    let shown = if count > MOST_PLACES {
        FIRST_PLACES
    } else {
        count
    };
    let width = (0..shown).map(|k| label(k).len()).max().unwrap_or(0);
    let decimals = (1.0 - sds[0].log10().floor()).clamp(0.0, 12.0) as usize;
    let mut text = String::new();
    let mut line = |label: &str, cell: &dyn Fn(usize) -> String| {
        let cells: String = (0..steps)
            .map(|step| format!(" {:>21}", cell(step * count)))
            .collect();
        writeln!(text, "  {label:width$}{cells}").expect("a string grows");
    };
    line("", &|row| times[row].clone());
    (0..shown).for_each(|k| {
        line(&label(k), &|row| {
            format!(
                "{:.decimals$} ± {:.decimals$}",
                means[row + k],
                sds[row + k]
            )
        })
    });
    if shown < count {
        text += &format!(
            "  and {} more places: `driftfield forecast` writes them all\n",
            count - shown
        );
    }
    Ok(text)
}
