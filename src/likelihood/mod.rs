//! What a reading is, given the sum of the components.

mod gaussian;
mod law;
mod prediction;
mod response;
mod weights;

use std::any::Any;
use std::fmt::Debug;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;

pub use gaussian::Gaussian;
pub use law::{Law, Reading};
pub use prediction::{Prediction, Scored};
pub use response::{Family, Response};
pub use weights::Weights;

use crate::error::Result;
use crate::linalg::{self, Dual};
use crate::parameter::{Parameter, Parameters, Start};

/// The law of a reading y, given the value η of the trend and the components at
/// its place and time.
///
/// One from outside the crate must be Gaussian in η about y, as [`Gaussian`] is.
/// [`Response`] names the others that can be fitted.
///
/// ```
/// use driftfield::{Gaussian, Likelihood, Parameters};
///
/// let at = Parameters::default().with("noise_sd", &[2.0]);
/// let moments = Gaussian::default().moments(&at, 0, [5.0, 1.0])?;
/// assert_eq!(moments, [5.0, 1.0 + 4.0]);
/// # Ok::<(), driftfield::Error>(())
/// ```
pub trait Likelihood: Any + Debug + Send + Sync {
    /// What a model file calls it.
    fn name(&self) -> &str;

    /// Its parameters, for data with this many variables. `start.scales.sd` is
    /// a guess at the noise.
    fn parameters(&self, start: &Start, variables: usize) -> Vec<Parameter>;

    /// log p(y | η) for a reading of one variable, and its first two
    /// derivatives in η.
    fn log_density(
        &self,
        at: &Parameters<Dual>,
        variable: usize,
        reading: f64,
        latent: f64,
    ) -> Result<[Dual; 3]>;

    /// The mean and the variance of a reading, when η is Gaussian with this
    /// mean and variance.
    fn moments(&self, at: &Parameters, variable: usize, latent: [f64; 2]) -> Result<[f64; 2]>;

    /// Replaces each η by a reading that is drawn given it.
    fn draw(
        &self,
        at: &Parameters,
        variable: usize,
        latent: &mut [f64],
        random: &mut Random,
    ) -> Result<()>;
}

/// One member's own stream of random numbers.
pub struct Random<'a>(pub(crate) &'a mut ChaCha8Rng);

impl Random<'_> {
    /// A draw from the standard normal distribution.
    pub fn normal(&mut self) -> f64 {
        linalg::gaussian(self.0)
    }

    /// A draw from the uniform distribution on [0, 1).
    pub fn uniform(&mut self) -> f64 {
        self.0.random()
    }
}
