use std::path::PathBuf;

use driftfield::{Result, Simulation};

use super::Session;
use super::options::{Places, Quantiles};

/// Draw an ensemble of fields that agree with the data
///
/// With --steps, it is an ensemble forecast. Otherwise the times are the
/// targets' own, or those from --from to --until, or the last step. With
/// --quantiles or --exceed, a summary is written in place of the members.
#[derive(clap::Args)]
#[command(after_help = "Examples:
  driftfield simulate model.json --steps 3 --members 100 --out ensemble.csv
  driftfield simulate model.json --steps 3 --members 500 --exceed 20 --out chance.csv")]
pub struct Simulate {
    /// A file from `fit --out` or `update`
    model: PathBuf,
    #[command(flatten)]
    places: Places,
    /// Simulate this many steps after the last observation
    #[arg(long, value_name = "N")]
    steps: Option<usize>,
    /// The size of the ensemble
    #[arg(long, value_name = "N", default_value_t = 1)]
    members: usize,
    /// Ignore the data, and draw from the fitted model alone
    #[arg(long)]
    unconditional: bool,
    /// Add the measurement noise, so that the values are like new readings
    #[arg(long)]
    noisy: bool,
    /// The table to write, with `member` and `value`
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
    #[command(flatten)]
    quantiles: Quantiles,
    /// Give the probability of exceeding each of these values
    #[arg(
        long,
        value_name = "VALUE,...",
        value_delimiter = ',',
        allow_hyphen_values = true
    )]
    exceed: Vec<f64>,
}

impl Simulate {
    pub fn run(self, session: &Session) -> Result<()> {
        session.check_output(&self.out, &self.places.inputs(&self.model))?;
        let model = session.model(&self.model)?;
        let mut simulation = Simulation::default();
        simulation.targets = self.places.targets(session)?;
        simulation.noisy = self.noisy;
        simulation.steps = self.steps;
        simulation.members = self.members;
        simulation.conditional = !self.unconditional;
        if !self.quantiles.quantiles.is_empty() || !self.exceed.is_empty() {
            return session.write(
                &model.summarise(&simulation, &self.quantiles.quantiles, &self.exceed)?,
                &self.out,
            );
        }
        session.stream(&self.out, |take| model.simulate(&simulation, take))
    }
}
