//! The advection-diffusion equation on the whole plane, known by its
//! covariance.

use std::f64::consts::PI;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::equation::Coefficients;
use super::kernel::{Family, Shape};
use super::spectrum::{self, Simulator, Wave, Waves};
use super::{Component, Covariance, Equation, Part};
use crate::error::Result;
use crate::linalg::{Dual, Real, gaussian};
use crate::parameter::{List, Parameter, Parameters, Scales, Start};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Continuum {
    /// Its smoothness must be positive.
    pub equation: Equation,
    /// Whether it stands for the `spde` family, which has a mesh whenever one
    /// is asked for.
    #[serde(default)]
    pub meshable: bool,
    /// Each of several variables has a copy of the field, and the copies have a `correlation`. A sum
    /// of such fields is the linear model of coregionalisation.
    #[serde(default = "one")]
    pub variables: usize,
}

fn one() -> usize {
    1
}

const CORRELATION: List = List("correlation");

impl Continuum {
    pub fn new(equation: Equation) -> Self {
        Self {
            equation,
            meshable: false,
            variables: 1,
        }
    }
}

/// The covariance of the equation with these constant coefficients.
pub fn covariance(equation: Equation, own: Coefficients<Dual>) -> Covariance<'static> {
    // σ² = τ² / (8πν κ^(2ν) √det H).
    let variance = equation.sd(&own).powi(2);
    let rate = equation.damping(own.kappa) / own.c;
    let nu = equation.smoothness();
    Covariance::new(move |lag| {
        // The lag in decay times.
        let age = rate * lag.time;
        let at_rest = if equation.alpha == 0.0 || lag.time == 0.0 {
            // All waves fade alike: C = σ² exp(−age) M_ν(ρ).
            Part::matern(variance * (-age).exp(), own.kappa, nu.into())
        } else {
            // The wave k fades by exp(−age (1 + k²/κ²)^α).
            let family = Family::Diffused(nu.to_bits(), equation.alpha.to_bits());
            Part::new(variance, own.kappa, Shape::Radial(family, age))
        };
        // ρ² = κ² (h − γu/c)ᵀ H⁻¹ (h − γu/c).
        vec![
            at_rest
                .anisotropic(own.tensor)
                .shifted(own.gamma.map(|gamma| gamma / own.c * lag.time))
                .turned(own.spin * lag.time),
        ]
    })
}

impl Component for Continuum {
    fn name(&self) -> &str {
        "continuum"
    }

    fn parameters(&self, start: &Start) -> Vec<Parameter> {
        let mut all = self.equation.parameters(start);
        all.extend(
            (self.variables > 1).then(|| Parameter::correlation(CORRELATION, self.variables)),
        );
        all
    }

    fn covariance(&self, at: &Parameters<Dual>) -> Result<Covariance<'_>> {
        let single = covariance(self.equation, self.equation.coefficients(at)?);
        if self.variables == 1 {
            return Ok(single);
        }
        let correlation = at.read(CORRELATION)?;
        // C_vw(h, u) = R_vw C(h, u).
        Ok(Covariance::new(move |lag| {
            let factor = correlation[lag.variables[0] * self.variables + lag.variables[1]];
            single
                .at(lag)
                .into_iter()
                .map(|part| Part {
                    amplitude: factor * part.amplitude,
                    ..part
                })
                .collect()
        }))
    }

    /// A wave decays exponentially, so its frequency is Cauchy's.
    fn spectrum(&self, at: &Parameters, steps: usize, _: Simulator) -> Result<Option<Waves>> {
        if self.variables > 1 {
            return Ok(None);
        }
        let Equation { alpha, step, .. } = self.equation;
        let nu = self.equation.smoothness();
        let own = self.equation.coefficients(at)?;
        let field = self.equation.scales(&own);
        Ok(Some(Box::new(move |random: &mut ChaCha8Rng| {
            // Matérn's spectrum (1 + k²)^−(ν+1) is a Gamma mixture of
            // Gaussians.
            let width = (2.0 * spectrum::gamma(nu, random)).sqrt().recip();
            let k = [gaussian(random) * width, gaussian(random) * width];
            let rate = (1.0 + k[0] * k[0] + k[1] * k[1]).powf(alpha) * step / field.decay;
            // ω = rate tan(π(U − ½)) has E cos ωt = exp(−rate |t|).
            let frequency = rate * (PI * (random.random::<f64>() - 0.5)).tan();
            let height = field.sd * gaussian(random);
            Wave {
                number: spectrum::stretched(k.map(|k| k * own.kappa), own.tensor),
                drift: field.velocity.map(|v| v * step),
                history: (0..steps).map(|t| (height, frequency * t as f64)).collect(),
            }
        })))
    }

    fn scales(&self, at: &Parameters) -> Result<Option<Scales>> {
        Ok(Some(self.equation.scales(&self.equation.coefficients(at)?)))
    }

    fn memory(&self, at: &Parameters, fraction: f64, _: usize) -> Result<Option<usize>> {
        let decay = self.equation.scales(&self.equation.coefficients(at)?).decay;
        Ok(Some(
            (-fraction.ln() * decay / self.equation.step).ceil() as usize
        ))
    }

    fn variables(&self) -> usize {
        self.variables
    }

    fn settings(&self) -> Value {
        json!(self)
    }

    fn choices(&self) -> Value {
        let is_spde = self.meshable || self.variables > 1;
        self.equation
            .choices(if is_spde { "spde" } else { "continuum" })
    }
}
