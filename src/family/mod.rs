//! What `fit`, `predict` and `validate` need from a family of models, and the parts that families share.

mod chart;
mod equation;
pub mod noise;

use faer::Mat;
use rand_chacha::ChaCha8Rng;

pub use chart::{Chart, Coordinate};
pub use equation::Equation;

use crate::data::Series;
use crate::engine::plan::{Job, Planned};
use crate::error::Result;
use crate::parameters::Parameters;

/// A field in physical terms, whatever its family calls the parameters.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Character {
    /// The distance at which the correlation has fallen to about 0.13.
    pub range: f64,
    pub sd: f64,
    /// The time in which the largest features, followed as they drift, fade by a factor of e.
    pub decay: f64,
    pub velocity: [f64; 2],
    /// H by rows, scaled to a determinant of one.
    pub anisotropy: [f64; 4],
    pub noise: noise::Noise,
}

impl Character {
    /// A plain field with this range, for when nothing else is known.
    pub fn at_rest(range: f64) -> Self {
        let noise = noise::Noise { sd: 1.0, station_sd: 1.0, station_correlation: 0.5 };
        Self { range, sd: 1.0, decay: 1.0, velocity: [0.0; 2], anisotropy: [1.0, 0.0, 0.0, 1.0], noise }
    }

    pub fn speed(&self) -> f64 {
        self.velocity[0].hypot(self.velocity[1])
    }
}

/// A check that a fit did not pass.
#[derive(Clone, Debug)]
pub struct Warning {
    pub check: &'static str,
    pub message: String,
}

/// Draws of the field, without white noise, a column for each generator.
pub struct Draws {
    pub rows: Mat<f64>,
    pub targets: Mat<f64>,
}

/// Makes draws over one series, one for each of at most eight generators.
pub type Sampler = Box<dyn Fn(&mut [ChaCha8Rng]) -> Draws + Send + Sync>;

pub trait Family: Send + Sync {
    /// The parameters, starting near `guess`, and bounded to suit data that span `extent`.
    fn coordinates(&self, guess: &Character, extent: f64) -> Vec<Coordinate>;

    fn character(&self, at: &Parameters) -> Character;

    /// Whether the range and the variance exist. Very rough fields have neither.
    fn has_variance(&self) -> bool {
        true
    }

    fn engine(&self, job: &Job) -> Result<Planned>;

    fn sampler(&self, job: &Job) -> Result<Sampler>;

    /// The steps, up to `limit`, beyond which observations have no bearing on a prediction.
    fn memory(&self, at: &Parameters, limit: usize) -> Result<usize>;

    /// The family's own checks of a fit to this series.
    fn checks(&self, _at: &Parameters, _series: &Series) -> Result<Vec<Warning>> {
        Ok(Vec::new())
    }
}
