use std::path::PathBuf;

use driftfield::Result;

use super::Session;

/// Say how the data are read, and find their gaps and faults, with no fit
#[derive(clap::Args)]
#[command(after_help = "Examples:
  driftfield check data.csv --plot check.png
  driftfield check wide.csv --stations stations.csv")]
pub struct Check {
    /// The measurements, as one or more long or wide tables
    #[arg(required = true)]
    data: Vec<PathBuf>,
    /// Write the table of suspect readings here or, as .png or .svg, the figure
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Draw the figure, as .png or .svg
    #[arg(long, value_name = "FIGURE")]
    plot: Option<PathBuf>,
}

impl Check {
    pub fn run(self, session: &Session) -> Result<()> {
        self.out
            .iter()
            .try_for_each(|path| session.check_output(path, &self.data))?;
        session.check_ending(self.plot.as_ref(), &["png", "svg"], &self.data)?;
        let check = driftfield::check(&session.data(&self.data)?, &session.config()?)?;
        session.note(&check.notes);
        if let Some(path) = &self.out {
            match Session::ends_in(path, &["png", "svg"]) {
                true => check.plot(path)?,
                false => check.suspects.write(path)?,
            }
        }
        self.plot.iter().try_for_each(|path| check.plot(path))?;
        session.print(&check, &check)
    }
}
