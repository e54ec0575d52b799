//! Gneiting's non-separable covariances, at rest or in a moving frame, for one
//! variable or several:
//!
//! ```text
//! C_ij(h, u) = s_ij f(ρ; ν_ij) / (D_ij(decay) D_ij(separability)),
//! ρ = κ_ij ‖h − velocity u‖ / √D_ij(separability),
//! D_ij(b) = ψ^b − A_i A_j χ^−b,
//! ψ = 1 + time_scale |u|^(2 time_power),
//! χ = 1 + own_scale |u|^(2 own_power).
//! ```
//!
//! A is `own_share`, which is zero unless the form is fully non-separable. The
//! profile f is a mixture of Gaussians, and s_ij, κ_ij and ν_ij are those that
//! make the mixture's weights a positive definite matrix.

mod values;
mod waves;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use values::{Values, reach};

use super::equation::normalised;
use super::spectrum::{Simulator, Waves};
use super::{Component, Covariance, Lag, Part};
use crate::error::Result;
use crate::linalg::special::log_gamma;
use crate::linalg::{Dual, Real};
use crate::parameter::{Parameter, Parameters, Scales, Start};

/// The correlation fades only as a power of the lag, so predictions look this
/// many steps back and no further.
const MEMORY: usize = 400;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Form {
    /// Every variable has the same dynamics.
    #[default]
    Proportional,
    /// Each has a share of its own.
    Full,
    /// The variances are one, and a share of each belongs to a process that is
    /// the same at every place.
    Regional,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Gneiting {
    /// f is (1 + ρ²)^−ν, and not Matérn's correlation.
    pub cauchy: bool,
    /// There is no `separability`, which is then zero.
    pub separable: bool,
    pub step: f64,
    pub drifts: bool,
    pub anisotropic: bool,
    /// On the sphere, distances are chords in three dimensions. A field that
    /// drifts there may have a spin.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub on_sphere: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub spins: bool,

    #[serde(default)]
    pub form: Form,
    /// The unit of each variable's `sd`. Empty if there is only one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub spreads: Vec<f64>,
}

impl<T: Real> Values<T> {
    /// D_ij(b) = ψ^b − A_i A_j χ^−b at the lag u.
    fn dilation(&self, time: f64, [i, j]: [usize; 2], b: T) -> T {
        let shared = (b * self.growth.log(time)).exp();
        self.own.as_ref().map_or(shared, |(share, growth)| {
            shared - share[i] * share[j] * (-b * growth.log(time)).exp()
        })
    }

    /// The rate of the Gamma law that mixes a variable's Gaussians.
    fn rate(&self, cauchy: bool, i: usize) -> T {
        // Matérn's f is E exp(−‖h‖²/4s) with s ~ Gamma(ν, κ²), and Cauchy's is
        // E exp(−s‖h‖²) with s ~ Gamma(ν, κ⁻²).
        self.kappa[i].powi(if cauchy { -2 } else { 2 })
    }
}

impl Values<f64> {
    /// The time in which the correlation along the drift falls to this
    /// fraction.
    fn fading(&self, fraction: f64, on_sphere: bool) -> f64 {
        // Solves ψ(u)^−(decay + separability × d/2) = fraction for u, in d dimensions.
        let half = if on_sphere { 1.5 } else { 1.0 };
        let psi = fraction.powf(-(self.decay + half * self.separability).recip());
        ((psi - 1.0) / self.growth.scale)
            .powf(0.5 / self.growth.power)
            .min(1e100)
    }
}

impl Gneiting {
    /// The number of variables.
    fn count(&self) -> usize {
        self.spreads.len().max(1)
    }

    fn parts(
        &self,
        own: &Values<Dual>,
        Lag {
            time,
            variables: pair @ [i, j],
            ..
        }: Lag,
    ) -> Vec<Part> {
        // ν_ij and the rate are the means of the two variables' own.
        let [a, b] = pair.map(|k| (own.smoothness[k], own.rate(self.cauchy, k)));
        let nu = (a.0 + b.0) / 2.0;
        let rate = (a.1 + b.1) / 2.0;
        // The overlap of the two Gamma laws, from each one's log constant ν log
        // rate − log Γ(ν).
        let constant = |(nu, rate): (Dual, Dual)| nu * rate.ln() - log_gamma(nu);
        let overlap = ((constant(a) + constant(b)) / 2.0 - constant((nu, rate))).exp();
        // D_ii(0) = 1 − A_i², and this factor keeps the variance at sd².
        let normaliser = own.own.as_ref().map_or(1.0.into(), |(share, _)| {
            (1.0 - share[i].powi(2)) * (1.0 - share[j].powi(2))
        });
        let [fading, spread] = [own.decay, own.separability].map(|b| own.dilation(time, pair, b));
        let cell = i * self.count() + j;
        // s_ij / (D_ij(decay) D_ij(separability)), with
        // s_ij = sd_i sd_j correlation_ij overlap (1 − A_i²)(1 − A_j²).
        let amplitude = own.sd[i] * own.sd[j] * own.correlation[cell] * overlap * normaliser
            / (fading * spread);
        // In d dimensions, a valid covariance needs D(separability) to the
        // power d/2.
        let amplitude = match self.on_sphere {
            true => amplitude * (normaliser.sqrt() / spread).sqrt(),
            false => amplitude,
        };
        // ρ = κ_ij ‖h‖/√D_ij(separability), where κ_ij² is one over the rate
        // for Cauchy's profile and the rate for Matérn's.
        let local = match self.cauchy {
            true => Part::cauchy(amplitude, (1.0 / (rate * spread)).sqrt(), nu),
            false => Part::matern(amplitude, (rate / spread).sqrt(), nu),
        };
        let mut parts = vec![
            local
                .anisotropic(own.tensor)
                .shifted(own.velocity.map(|v| v * time))
                .turned(own.spin * time),
        ];
        if let Some(regional) = &own.regional {
            // sd_i sd_j correlation_ij / (1 + scale |u|^(2 power)), in the
            // regional process's own parameters.
            let covariance = regional.sd[i] * regional.sd[j] * regional.correlation[cell];
            parts.push(Part::uniform(covariance / regional.growth.log(time).exp()));
        }
        parts
    }

    /// The scales of the first variable.
    pub fn first_scales(&self, at: &Parameters) -> Result<Scales> {
        let own = self.values(at)?;
        let narrowing = own.dilation(0.0, [0, 0], own.separability).sqrt();
        Ok(Scales {
            sd: own.sd[0].hypot(own.regional.as_ref().map_or(0.0, |regional| regional.sd[0])),
            decay: own.fading((-1.0_f64).exp(), self.on_sphere),
            velocity: own.velocity,
            spin: own.spin,
            anisotropy: normalised(own.tensor),
            ..Scales::at_rest(narrowing * reach(self.cauchy, own.smoothness[0]) / own.kappa[0])
        })
    }
}

impl Component for Gneiting {
    fn name(&self) -> &str {
        "gneiting"
    }

    fn parameters(&self, start: &Start) -> Vec<Parameter> {
        self.declared(start)
    }

    fn covariance(&self, at: &Parameters<Dual>) -> Result<Covariance<'_>> {
        let values = self.values(at)?;
        Ok(Covariance::new(move |lag| self.parts(&values, lag)))
    }

    fn spectrum(
        &self,
        at: &Parameters,
        steps: usize,
        simulator: Simulator,
    ) -> Result<Option<Waves>> {
        (self.form != Form::Regional)
            .then(|| self.waves(self.values(at)?, steps, simulator))
            .transpose()
    }

    fn scales(&self, at: &Parameters) -> Result<Option<Scales>> {
        self.first_scales(at).map(Some)
    }

    fn memory(&self, at: &Parameters, fraction: f64, _: usize) -> Result<Option<usize>> {
        Ok(Some(
            ((self.values(at)?.fading(fraction, self.on_sphere) / self.step).ceil() as usize)
                .min(MEMORY),
        ))
    }

    fn has_long_memory(&self) -> bool {
        true
    }

    fn variables(&self) -> usize {
        self.count()
    }

    fn settings(&self) -> Value {
        json!(self)
    }

    fn choices(&self) -> Value {
        let family = match self {
            Self {
                form: Form::Full, ..
            } => "gneiting-full",
            Self { cauchy: true, .. } => "gneiting-cauchy",
            Self {
                separable: true, ..
            } => "separable",
            _ if self.count() > 1 => "gneiting-multivariate",
            _ => "gneiting",
        };
        json!({ "family": family })
    }
}
