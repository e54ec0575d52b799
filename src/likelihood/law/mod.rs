//! The law of a reading y given η, for each response that is not Gaussian.

mod amounts;
mod censored;
mod counts;
mod student;
mod supplied;
mod tweedie;

use rand_chacha::ChaCha8Rng;
use rand_distr::Distribution;

pub use amounts::{DeltaGamma, Gamma};
pub use censored::Censored;
pub use counts::{Binomial, NegativeBinomial, Poisson};
pub use student::Student;
pub use supplied::Supplied;
pub use tweedie::Tweedie;

use crate::linalg::{Dual, draw_gamma};

/// A value, with what its law needs beside η.
#[derive(Clone, Copy, Debug)]
pub struct Reading {
    pub value: f64,
    pub trials: f64,
    /// The floor and the ceiling.
    pub limits: [f64; 2],
}

impl Reading {
    /// One trial, with no limits.
    pub fn of(value: f64) -> Self {
        Self {
            value,
            trials: 1.0,
            limits: [f64::MIN, f64::MAX],
        }
    }
}

/// The part of log p(y | η) that depends on η.
#[derive(Clone, Copy)]
pub struct Kernel {
    pub value: Dual,
    /// Its derivative g in η.
    pub slope: Dual,
    /// w = −∂g/∂η or, where that can be negative, a positive stand-in.
    pub weight: Dual,
}

/// A likelihood at given parameters. These may carry a tangent.
pub trait Law: Send + Sync {
    /// The part of log p(y | η) that does not depend on η.
    fn normaliser(&self, reading: &Reading) -> Dual;

    fn kernel(&self, reading: &Reading, eta: Dual) -> Kernel;

    /// What Laplace's method should use in its place, if its own peak would mislead. The other readings
    /// leave a row's η this standard deviation. Such a law gives every row one weight.
    fn stand_in(&self, _cavity_sd: f64) -> Option<Box<dyn Law>> {
        None
    }

    /// The size of a change in η that matters, which is 1 unless η has a unit.
    fn scale(&self) -> f64 {
        1.0
    }

    /// Whether η is in the readings' own unit.
    fn has_identity_link(&self) -> bool {
        false
    }

    /// The longest Newton step in η that needs no line search. Under a link, the weights
    /// change severalfold over it.
    fn longest_move(&self) -> f64 {
        if self.has_identity_link() {
            f64::INFINITY
        } else {
            1.5
        }
    }

    /// Where a search for the mode starts, if η would otherwise start at `base`.
    fn start(&self, reading: &Reading, base: f64) -> f64 {
        if self.has_identity_link() {
            reading.value.clamp(reading.limits[0], reading.limits[1])
        } else {
            base
        }
    }

    /// E[y | η]. This and the next three ignore the reading's value.
    fn mean(&self, _reading: &Reading, eta: f64) -> f64 {
        eta.exp()
    }

    fn variance(&self, reading: &Reading, eta: f64) -> f64;

    fn draw(&self, reading: &Reading, eta: f64, random: &mut ChaCha8Rng) -> f64;

    /// The least value that it can take.
    fn least(&self, _reading: &Reading) -> f64 {
        0.0
    }

    /// P(Y < y) and P(Y ≤ y).
    fn below(&self, reading: &Reading, eta: f64) -> [f64; 2];
}

/// A Poisson count. One whose mean is too large to draw is as good as that mean.
fn draw_count(mean: f64, random: &mut ChaCha8Rng) -> f64 {
    rand_distr::Poisson::new(mean).map_or(mean, |law| law.sample(random))
}

/// The distribution function of a gamma variable of unit scale.
fn gamma_cdf(shape: f64, x: f64) -> f64 {
    match x {
        _ if shape == 0.0 || x == f64::INFINITY => 1.0,
        _ if x > 0.0 => statrs::function::gamma::gamma_lr(shape, x),
        _ => 0.0,
    }
}

/// The regularised incomplete beta function.
fn beta_cdf(a: f64, b: f64, x: f64) -> f64 {
    statrs::function::beta::checked_beta_reg(a, b, x).unwrap_or(0.0)
}
