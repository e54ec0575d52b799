//! Options that several subcommands share.

use std::path::{Path, PathBuf};

use clap::Args;
use driftfield::{Result, Targets};

use super::Session;

#[derive(Args)]
#[command(next_help_heading = "Common options", next_display_order = 100)]
pub struct Common {
    /// A table of the stations' places: `station`, and `x,y` or `lon,lat`
    #[arg(long, global = true, value_name = "FILE")]
    pub stations: Option<PathBuf>,
    /// A weather model's forecasts, as a table or a grid, with any `issued` and `member`. Repeatable
    #[arg(long, global = true, value_name = "FILE")]
    pub guidance: Vec<PathBuf>,
    /// Other readings of the same weather, such as radar beside gauges. Repeatable
    #[arg(long, global = true, value_name = "FILE")]
    pub with: Vec<PathBuf>,
    /// The column that holds the response or, as a,b,c, one for each variable
    #[arg(long, global = true, value_name = "COLUMN")]
    pub value: Option<String>,
    /// The first time to use
    #[arg(
        long,
        global = true,
        value_name = "TIME",
        allow_negative_numbers = true
    )]
    pub from: Option<String>,
    /// The last time to use. A date alone takes in the whole day
    #[arg(
        long,
        global = true,
        value_name = "TIME",
        allow_negative_numbers = true
    )]
    pub until: Option<String>,
    /// A TOML file of settings
    #[arg(long, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// One setting, such as model.station_noise=ar1. Repeatable, and overrides
    /// the file
    #[arg(long, global = true, value_name = "TABLE.KEY=VALUE")]
    pub set: Vec<String>,
    /// The seed of anything random [default: 0]
    #[arg(long, global = true, value_name = "N", value_parser = clap::value_parser!(u64).range(..=i64::MAX as u64))]
    pub seed: Option<u64>,
    /// Make predictions, draws and totals carry the uncertainty of the parameters
    #[arg(long, global = true)]
    pub parameter_uncertainty: bool,
    /// The number of threads [default: every core]
    #[arg(long, global = true, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    pub threads: Option<u16>,
    /// Print the result as JSON
    #[arg(long, global = true)]
    pub json: bool,
}

#[derive(Args)]
pub struct Fixed {
    /// Hold these parameters at their configured values
    #[arg(long, value_name = "all|NAME,...", value_delimiter = ',')]
    pub fix: Vec<String>,
}

#[derive(Args)]
pub struct Places {
    /// A table of places: coordinates or stations' names, with the mean's
    /// covariates [default: the stations]
    #[arg(long, value_name = "TARGETS", conflicts_with = "grid")]
    at: Option<PathBuf>,
    /// A grid over the data's bounding box, such as 100x80
    #[arg(long, value_name = "NXxNY", value_parser = grid)]
    grid: Option<(usize, usize)>,
}

fn grid(text: &str) -> std::result::Result<(usize, usize), String> {
    let counts = text
        .split_once(['x', 'X'])
        .and_then(|(east, north)| east.parse().ok().zip(north.parse().ok()));
    counts.ok_or_else(|| "write two whole numbers, such as 100x80".into())
}

impl Places {
    /// The files that a prediction from this model reads.
    pub fn inputs<'a>(&'a self, model: &'a Path) -> Vec<&'a Path> {
        self.at.as_deref().into_iter().chain([model]).collect()
    }

    pub fn targets(&self, session: &Session) -> Result<Targets> {
        Ok(match (&self.at, self.grid) {
            (Some(path), _) => Targets::At(session.data(&[path])?),
            (None, Some((east, north))) => Targets::Grid(east, north),
            (None, None) => Targets::Stations,
        })
    }
}

#[derive(Args)]
pub struct Quantiles {
    /// Also give these quantiles, such as 0.05,0.5,0.95
    #[arg(long, value_name = "P,...", value_delimiter = ',')]
    pub quantiles: Vec<f64>,
}
