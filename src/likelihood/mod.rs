//! What a reading is, given the sum of the components.

mod gaussian;
mod law;
mod prediction;
mod response;
mod weights;

use std::any::Any;
use std::fmt::Debug;
use std::sync::Arc;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;

pub use gaussian::Gaussian;
pub use law::{Law, Reading};
pub use prediction::{Prediction, Scored};
pub use response::{Family, Response};
pub use weights::Weights;

use crate::error::{Result, input};
use crate::linalg::{self, Dual};
use crate::parameter::{Parameter, Parameters, Scales, Start};

/// The law of a reading y, given the value η of the trend and the components at
/// its place and time.
///
/// One that is not Gaussian says so in [`Self::response`], and gives its
/// [`Self::distribution`]. Laplace's method then fits it, as `examples/zero_inflated.rs` shows.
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

    /// The response that has the same link, and takes the same values. Readings are checked
    /// against it.
    fn response(&self) -> Response {
        Response::Gaussian
    }

    /// P(Y < y) and P(Y ≤ y) given η, which quantiles and scores need unless it is Gaussian.
    fn distribution(&self, _at: &Parameters, _reading: f64, _latent: f64) -> Result<[f64; 2]> {
        Err(input!(
            "the likelihood `{}` is not Gaussian, so it must implement `distribution`",
            self.name()
        ))
    }
}

impl dyn Likelihood {
    /// The names of its parameters.
    pub(crate) fn names(&self) -> Vec<String> {
        let start = Start {
            scales: Scales::at_rest(1.0),
            extent: 1.0,
            step: 1.0,
        };
        self.parameters(&start, 1)
            .into_iter()
            .map(|own| own.name)
            .collect()
    }

    /// Whether a tangent changes any of its parameters.
    pub(crate) fn is_moved_by(&self, tangent: &Parameters) -> bool {
        let slopes = |name: &String| tangent.get(name).unwrap_or_default();
        self.names()
            .iter()
            .flat_map(slopes)
            .any(|&slope| slope != 0.0)
    }

    /// The likelihood at some parameters, which are then read only once.
    pub(crate) fn law(self: &Arc<Self>, at: &Parameters<Dual>) -> Result<Box<dyn Law>> {
        match Family::of(&**self) {
            Some(family) => family.law(at),
            None => Ok(Box::new(law::Supplied::new(self.clone(), at)?)),
        }
    }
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
