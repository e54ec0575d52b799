use std::path::PathBuf;

use driftfield::Result;

use super::Session;
use super::options::Fixed;

/// Follow the parameters over time, by fitting sliding windows
///
/// Each fit starts from the one before. The table has a row for each window.
#[derive(clap::Args)]
#[command(after_help = "Example:
  driftfield windows data.csv --length 20 --stride 10 --out windows.csv")]
pub struct Windows {
    /// The measurements, as one or more long or wide tables
    #[arg(required = true)]
    data: Vec<PathBuf>,
    /// The steps in a window
    #[arg(long, value_name = "N")]
    length: usize,
    /// The steps from one window to the next [default: half the length]
    #[arg(long, value_name = "N")]
    stride: Option<usize>,
    /// Also score each window's forecasts of these steps after its end
    #[arg(long, value_name = "1,2,3", value_delimiter = ',')]
    horizons: Vec<usize>,
    #[command(flatten)]
    fixed: Fixed,
    /// The table to write
    #[arg(long, value_name = "FILE")]
    out: PathBuf,
}

impl Windows {
    pub fn run(self, session: &Session) -> Result<()> {
        session.check_format(Some(&self.out), &["csv", "txt"], &self.data)?;
        let mut windows = driftfield::Windows::new(self.length);
        windows.stride = self.stride.unwrap_or(windows.stride);
        windows.horizons = self.horizons;
        let config = session.config()?.fix(self.fixed.fix);
        session.write(
            &driftfield::windows(&session.data(&self.data)?, &config, &windows)?,
            &self.out,
        )
    }
}
