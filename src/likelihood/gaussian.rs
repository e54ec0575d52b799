//! White Gaussian noise: y = η + σ₀ ε.

use std::f64::consts::TAU;

use serde::{Deserialize, Serialize};

use super::{Likelihood, Random};
use crate::error::{Result, input};
use crate::linalg::{Dual, Real};
use crate::parameter::{List, Parameter, Parameters, Start};

/// σ₀, for each variable.
const NOISE_SD: List = List("noise_sd");

/// White Gaussian noise, with the standard deviation `noise_sd`.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Gaussian {
    /// σ₀, if it is no parameter.
    pub(crate) known_sd: Option<f64>,
}

impl Gaussian {
    fn sd<T: Real>(&self, at: &Parameters<T>, variable: usize) -> Result<T> {
        if let Some(sd) = self.known_sd {
            return Ok(sd.into());
        }
        let sd = at.read(NOISE_SD)?.get(variable).copied();
        sd.ok_or_else(|| {
            input!(
                "`noise_sd` has no value for variable {variable}: give one for \
             each"
            )
        })
    }
}

impl Likelihood for Gaussian {
    fn name(&self) -> &str {
        "gaussian"
    }

    fn parameters(&self, start: &Start, variables: usize) -> Vec<Parameter> {
        let sd = Parameter::sd(NOISE_SD, start.scales.sd).repeated(variables);
        Vec::from_iter(self.known_sd.is_none().then_some(sd))
    }

    fn log_density(
        &self,
        at: &Parameters<Dual>,
        variable: usize,
        reading: f64,
        latent: f64,
    ) -> Result<[Dual; 3]> {
        let variance = self.sd(at, variable)?.powi(2);
        let error = reading - latent;
        // log p = −½ log(2π σ₀²) − (y − η)² / (2σ₀²).
        let value = -0.5 * ((TAU * variance).ln() + error * error / variance);
        // ∂ log p/∂η = (y − η)/σ₀² and ∂² log p/∂η² = −1/σ₀².
        Ok([value, error / variance, -1.0 / variance])
    }

    fn moments(
        &self,
        at: &Parameters,
        variable: usize,
        [mean, variance]: [f64; 2],
    ) -> Result<[f64; 2]> {
        Ok([mean, variance + self.sd(at, variable)?.powi(2)])
    }

    fn draw(
        &self,
        at: &Parameters,
        variable: usize,
        latent: &mut [f64],
        random: &mut Random,
    ) -> Result<()> {
        let sd = self.sd(at, variable)?;
        latent
            .iter_mut()
            .for_each(|value| *value += sd * random.normal());
        Ok(())
    }
}
