use std::path::PathBuf;

use driftfield::{Result, Split};

use super::Session;
use super::options::{Fixed, Quantiles};

/// Fit to a part of the data, and score predictions of the rest
#[derive(clap::Args)]
#[command(mut_group("split", |group| group.required(true)))]
#[command(after_help = "Examples:
  driftfield validate data.csv --train-until 2024-06-30 --horizons 1,2,3
  driftfield validate data.csv --folds 5")]
pub struct Validate {
    #[command(flatten)]
    trial: Trial,
    /// Also score the forecasts of the sum over the stations
    #[arg(long, requires = "train_until")]
    total: bool,
    /// The column of the stations' file that weighs each in that sum
    #[arg(long, value_name = "COLUMN", requires = "total")]
    weight: Option<String>,
}

// What `validate` and `compare` share.
#[derive(clap::Args)]
pub struct Trial {
    /// The measurements, as one or more long or wide tables
    #[arg(required = true)]
    pub data: Vec<PathBuf>,
    #[command(flatten)]
    pub split: Splitting,
    #[command(flatten)]
    pub fixed: Fixed,
    #[command(flatten)]
    pub quantiles: Quantiles,
    /// Write every prediction here, with `horizon`, `observed`, `mean` and
    /// `sd_obs`
    #[arg(long, value_name = "FILE")]
    pub out: Option<PathBuf>,
}

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("split"))]
pub struct Splitting {
    /// Fit up to this time, then forecast from it and from every later step
    #[arg(
        long,
        value_name = "TIME",
        group = "split",
        allow_negative_numbers = true
    )]
    train_until: Option<String>,
    /// The steps ahead to score
    #[arg(long, value_name = "1,2,3", value_delimiter = ',', default_value = "1", conflicts_with_all = ["hold_out", "folds", "test_column"])]
    horizons: Vec<usize>,
    /// Predict these stations from the others
    #[arg(
        long,
        value_name = "STATION,...",
        value_delimiter = ',',
        group = "split"
    )]
    hold_out: Vec<String>,
    /// Predict the rows that have a 1 in this column from those that have a 0
    #[arg(long, value_name = "NAME", group = "split")]
    test_column: Option<String>,
    /// Predict each of K blocks from the others
    #[arg(long, value_name = "K", group = "split")]
    folds: Option<usize>,
    /// Whether the folds are groups of places or stretches of time
    #[arg(long, value_parser = ["space", "time"], default_value = "space", conflicts_with_all = ["hold_out", "train_until", "test_column"])]
    block: String,
}

impl Splitting {
    pub fn split(self) -> Split {
        if let Some(name) = self.test_column {
            return Split::TestColumn(name);
        }
        match (self.train_until, self.folds) {
            (Some(until), _) => Split::Rolling(until, self.horizons),
            (_, Some(count)) if self.block == "time" => Split::TimeFolds(count),
            (_, Some(count)) => Split::SpaceFolds(count),
            _ if self.hold_out.is_empty() => Split::Whole,
            _ => Split::HoldOut(self.hold_out),
        }
    }
}

impl Validate {
    pub fn run(self, session: &Session) -> Result<()> {
        let Trial {
            data,
            split,
            fixed,
            quantiles,
            out,
        } = self.trial;
        out.iter()
            .try_for_each(|path| session.check_output(path, &data))?;
        let config = session
            .config()?
            .fix(fixed.fix)
            .with_quantiles(&quantiles.quantiles)?;
        let config = if self.total {
            config.with_total(self.weight.as_deref())
        } else {
            config
        };
        let validation = driftfield::validate(&session.data(&data)?, &config, &split.split())?;
        session.note(&validation.fit.notes);
        out.iter()
            .try_for_each(|path| validation.predictions.write(path))?;
        session.print(&validation, &validation)
    }
}
