use std::path::PathBuf;

use driftfield::Result;

use super::Session;

/// Evaluate the log-likelihood at the configured parameters
#[derive(clap::Args)]
#[command(after_help = "Example:
  driftfield loglik data.csv --config model.toml --gradient")]
pub struct Loglik {
    /// The measurements, as one or more long or wide tables
    #[arg(required = true)]
    data: Vec<PathBuf>,
    /// Also give its derivative in each parameter
    #[arg(long)]
    gradient: bool,
}

impl Loglik {
    pub fn run(self, session: &Session) -> Result<()> {
        let config = session.config()?;
        let report = driftfield::loglik(
            &session.shared_data(&self.data, &config)?,
            &config,
            self.gradient,
        )?;
        session.note_report(&report);
        session.print(&report, &report)
    }
}
