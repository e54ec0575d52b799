use std::path::PathBuf;

use driftfield::Result;

use super::Session;

/// Split totals of rain into shorter steps, and keep each total
#[derive(clap::Args)]
#[command(after_help = "Example:
  driftfield disaggregate hourly.json daily.csv --out hours.csv")]
pub struct Disaggregate {
    /// A model with model.family=weather, fitted to rain at the shorter step
    model: PathBuf,
    /// The totals, each stamped with the time at which it starts
    totals: PathBuf,
    /// The model's steps in one total [default: those from one stamp to the
    /// next]
    #[arg(long, value_name = "N")]
    steps: Option<usize>,
    /// How many ways to split them
    #[arg(long, value_name = "N", default_value_t = 1)]
    members: usize,
    /// The table to write, with `member` and `value`
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

impl Disaggregate {
    pub fn run(self, session: &Session) -> Result<()> {
        session.check_output(&self.out, &[&self.model, &self.totals])?;
        let model = session.model(&self.model)?;
        let totals = session.data(&[&self.totals])?;
        session.stream(&self.out, |take| {
            model.disaggregate(&totals, self.steps, self.members, take)
        })
    }
}
