use std::path::PathBuf;

use driftfield::{Aggregation, Regions, Result, Statistic};

use super::Session;
use super::options::Quantiles;

/// Give the mean or the total over cells or regions at each step, with a 90% interval
///
/// The steps are the cells' own times, or those from --from to --until, or all
/// of the data's. With neither --at nor --region, the cells are the stations.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  driftfield aggregate model.json --at cells.csv --weight area --statistic total --out totals.csv
  driftfield aggregate model.json --region bay.geojson --steps 3 --out ahead.csv")]
pub struct Aggregate {
    /// A file from `fit --out` or `update`
    model: PathBuf,
    /// A table of cells: coordinates or stations' names, with the mean's
    /// covariates. A column `region` groups them
    #[arg(long, value_name = "CELLS")]
    at: Option<PathBuf>,
    /// Polygons, each of which is integrated over its area, or groups the cells
    #[arg(long, value_name = "GEOJSON")]
    region: Option<PathBuf>,
    /// The column of the weights, such as an area or a capacity: of the cells, or
    /// else of the fit's stations [default: 1]
    #[arg(long, value_name = "COLUMN")]
    weight: Option<String>,
    /// The weighted mean, or the weighted sum
    #[arg(long, value_parser = ["mean", "total"], default_value = "mean")]
    statistic: String,
    /// Forecast this many steps after the last observation
    #[arg(long, value_name = "N")]
    steps: Option<usize>,
    /// Count the steps from this time, which may be later than the last reading
    #[arg(
        long,
        value_name = "TIME",
        requires = "steps",
        allow_negative_numbers = true
    )]
    now: Option<String>,
    #[command(flatten)]
    quantiles: Quantiles,
    /// The table to write, with `time`, `mean`, `sd`, `q05` and `q95`
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

impl Aggregate {
    pub fn run(self, session: &Session) -> Result<()> {
        let inputs = Vec::from_iter(self.at.iter().chain(&self.region).chain([&self.model]));
        session.check_output(&self.out, &inputs)?;
        let model = session
            .model(&self.model)?
            .with_quantiles(&self.quantiles.quantiles)?;
        let model = self
            .now
            .iter()
            .try_fold(model, |model, now| model.with_now(now))?;
        let mut aggregation = Aggregation::default();
        aggregation.cells = self.at.map(|path| session.data(&[path])).transpose()?;
        aggregation.regions = self.region.map(Regions::read).transpose()?;
        aggregation.weight = self.weight;
        aggregation.steps = self.steps;
        if self.statistic == "total" {
            aggregation.statistic = Statistic::Total;
        }
        session.write(&model.aggregate(&aggregation)?, &self.out)
    }
}
