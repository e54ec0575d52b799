//! The law of a likelihood from outside the crate.

use std::sync::Arc;

use rand_chacha::ChaCha8Rng;

use super::{Kernel, Law, Reading};
use crate::error::Result;
use crate::likelihood::{Likelihood, Random};
use crate::linalg::Dual;
use crate::parameter::Parameters;

/// The step in η, over its scale, of the difference that gives the third derivative.
const STEP: f64 = 1e-4;

pub struct Supplied {
    likelihood: Arc<dyn Likelihood>,
    at: Parameters<Dual>,
    values: Parameters,
    scale: f64,
}

impl Supplied {
    /// Each method is tried once, so that its error is heard. A later one gives NaN.
    pub fn new(likelihood: Arc<dyn Likelihood>, at: &Parameters<Dual>) -> Result<Self> {
        let values = at.map(|_, x| x.value);
        likelihood.log_density(at, 0, 1.0, 0.0)?;
        likelihood.distribution(&values, 1.0, 0.0)?;
        let [_, variance] = likelihood.moments(&values, 0, [0.0; 2])?;
        let has_unit = likelihood.response().has_identity_link();
        Ok(Self {
            scale: if has_unit { variance.sqrt() } else { 1.0 },
            at: at.clone(),
            likelihood,
            values,
        })
    }

    fn log_density(&self, reading: &Reading, eta: f64) -> [Dual; 3] {
        let found = self.likelihood.log_density(&self.at, 0, reading.value, eta);
        found.unwrap_or([f64::NAN.into(); 3])
    }

    fn moments(&self, eta: f64) -> [f64; 2] {
        self.likelihood
            .moments(&self.values, 0, [eta, 0.0])
            .unwrap_or([f64::NAN; 2])
    }
}

impl Law for Supplied {
    fn normaliser(&self, _: &Reading) -> Dual {
        Dual::default()
    }

    fn kernel(&self, reading: &Reading, eta: Dual) -> Kernel {
        let [value, slope, curvature] = self.log_density(reading, eta.value);
        let step = STEP * self.scale;
        let third = match eta.slope {
            0.0 => 0.0,
            _ => (self.log_density(reading, eta.value + step)[2].value - curvature.value) / step,
        };
        // Each gains its derivative in η times the change in η.
        let moved = |own: Dual, derivative: f64| own + Dual::new(0.0, derivative * eta.slope);
        let curvature_there = moved(curvature, third);
        Kernel {
            value: moved(value, slope.value),
            slope: moved(slope, curvature.value),
            // Where the density is not log-concave, the curvature's size stands in.
            weight: curvature.value.signum() * curvature_there,
        }
    }

    fn scale(&self) -> f64 {
        self.scale
    }

    fn has_identity_link(&self) -> bool {
        self.likelihood.response().has_identity_link()
    }

    fn mean(&self, _: &Reading, eta: f64) -> f64 {
        self.moments(eta)[0]
    }

    fn variance(&self, _: &Reading, eta: f64) -> f64 {
        self.moments(eta)[1]
    }

    fn draw(&self, _: &Reading, eta: f64, random: &mut ChaCha8Rng) -> f64 {
        let mut value = [eta];
        let drawn = self
            .likelihood
            .draw(&self.values, 0, &mut value, &mut Random(random));
        drawn.map_or(f64::NAN, |()| value[0])
    }

    fn least(&self, _: &Reading) -> f64 {
        if self.has_identity_link() {
            f64::MIN
        } else {
            0.0
        }
    }

    fn below(&self, reading: &Reading, eta: f64) -> [f64; 2] {
        self.likelihood
            .distribution(&self.values, reading.value, eta)
            .unwrap_or([f64::NAN; 2])
    }
}
