use std::path::PathBuf;

use driftfield::Result;

use super::Session;
use super::options::{Places, Quantiles};

/// Map the field, with its uncertainty, at any places and times
///
/// Targets with a `time` column are predicted at those times. Otherwise the
/// steps are those from --from to --until, or the last 24.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  driftfield predict model.json --grid 100x80 --out map.nc
  driftfield predict model.json --at places.csv --quantiles 0.05,0.95 --out places-predicted.csv")]
pub struct Predict {
    /// A file from `fit --out`
    model: PathBuf,
    #[command(flatten)]
    places: Places,
    /// The table to write, with `mean`, `sd` and `sd_obs`
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    quantiles: Quantiles,
    /// Give `mean` alone, which on a large mesh is much quicker. Not under a
    /// transform
    #[arg(long, conflicts_with = "quantiles")]
    means_only: bool,
    /// Also give the trend and each component, as `mean_field2`, `sd_field2`
    /// and so on
    #[arg(long)]
    by_component: bool,
    /// Give the velocity, as `east` and `north` with their standard errors, in
    /// place of the field
    #[arg(long, conflicts_with_all = ["quantiles", "means_only", "by_component"])]
    flow: bool,
}

impl Predict {
    pub fn run(self, session: &Session) -> Result<()> {
        session.check_output(&self.out, &self.places.inputs(&self.model))?;
        let model = session
            .model(&self.model)?
            .with_quantiles(&self.quantiles.quantiles)?;
        let model = if self.means_only {
            model.means_only()?
        } else {
            model
        };
        let model = if self.by_component {
            model.by_component()
        } else {
            model
        };
        let targets = self.places.targets(session)?;
        session.write(
            &if self.flow {
                model.flow(&targets)
            } else {
                model.predict(&targets)
            }?,
            &self.out,
        )
    }
}
