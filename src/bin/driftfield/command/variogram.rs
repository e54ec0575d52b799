use std::path::PathBuf;

use driftfield::{Bins, Result};

use super::Session;
use super::options::Fixed;

/// Empirical space-time variograms and lagged correlations, by direction
#[derive(clap::Args)]
#[command(after_help = "Example:
  driftfield variogram data.csv --model model.json --plot variogram.png")]
pub struct Variogram {
    /// The measurements, or a model file for its own data
    #[arg(required = true)]
    data: Vec<PathBuf>,
    /// The longest lag, in steps
    #[arg(long, value_name = "N", default_value_t = Bins::default().lags)]
    lags: usize,
    /// The number of bins of distance
    #[arg(long, value_name = "N", default_value_t = Bins::default().bins)]
    bins: usize,
    /// Where the last bin ends, in km for longitudes [default: half the data's
    /// diagonal]
    #[arg(long, value_name = "DISTANCE")]
    max_distance: Option<f64>,
    /// The number of sectors of the compass: 1, or an even number
    #[arg(long, value_name = "N", default_value_t = Bins::default().directions)]
    directions: usize,
    /// Use Cressie and Hawkins's estimator, which a few wild readings hardly move
    #[arg(long)]
    robust: bool,
    /// Fit model.family by weighted least squares [default family: gneiting]
    #[arg(long, conflicts_with = "model")]
    fit: bool,
    #[command(flatten)]
    fixed: Fixed,
    /// Lay this fitted model over the data's variogram
    #[arg(long, value_name = "MODEL")]
    model: Option<PathBuf>,
    /// Write the table of every direction here or, as .png or .svg, the figure
    #[arg(long, value_name = "FILE")]
    out: Option<PathBuf>,
    /// Draw the figure, as .png or .svg
    #[arg(long, value_name = "FIGURE")]
    plot: Option<PathBuf>,
}

impl Variogram {
    pub fn run(self, session: &Session) -> Result<()> {
        let inputs = Vec::from_iter(self.model.iter().chain(&self.data));
        self.out
            .iter()
            .try_for_each(|path| session.check_output(path, &inputs))?;
        session.check_ending(self.plot.as_ref(), &["png", "svg"], &inputs)?;
        let mut bins = Bins::default();
        (bins.lags, bins.bins, bins.max_distance, bins.directions) =
            (self.lags, self.bins, self.max_distance, self.directions);
        bins.robust = self.robust;
        let variogram = match &self.model {
            Some(model) => session
                .model(model)?
                .variogram(Some(&session.data(&self.data)?), &bins)?,
            None if !self.fit && self.data.len() == 1 && Session::is_model(&self.data[0]) => {
                session.model(&self.data[0])?.variogram(None, &bins)?
            }
            None => driftfield::variogram(
                &session.data(&self.data)?,
                &session.config()?.fix(self.fixed.fix),
                &bins,
                self.fit,
            )?,
        };
        session.note(variogram.table.notes());
        if let Some(path) = &self.out {
            if Session::ends_in(path, &["png", "svg"]) {
                variogram.plot(path)
            } else {
                variogram.table.write(path)
            }?;
        }
        self.plot.iter().try_for_each(|path| variogram.plot(path))?;
        session.print(&variogram, &variogram)
    }
}
