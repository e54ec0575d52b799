//! The shape of a forecast's errors: Gaussian, or Student's t scaled to a variance of one.

use std::f64::consts::{PI, TAU};

use serde::{Deserialize, Serialize};
use statrs::distribution::{ChiSquared, ContinuousCDF, StudentsT};
use statrs::function::beta::ln_beta;

use crate::linalg::special::{normal_cdf, normal_density, normal_quantile};

/// The degrees of freedom ν, with zero for the Gaussian.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Tails(u8);

/// A number for each of [`Tails::ALL`]. A quantile of Student's t takes a search, so each
/// is found once for all the targets.
#[derive(Clone, Copy)]
pub struct ByTails([f64; Tails::ALL.len()]);

impl ByTails {
    /// The standard quantiles at one level.
    pub fn quantiles(level: f64) -> Self {
        let quantile = |tails: Tails| {
            tails
                .student()
                .map_or(normal_quantile(level), |t| t.inverse_cdf(level))
        };
        Self(Tails::ALL.map(quantile))
    }

    /// The factors √((ν − 2)/χ²) that turn Gaussian draws into draws of t, from one uniform number.
    pub fn stretches(uniform: f64) -> Self {
        let stretch = |tails: Tails| {
            let nu = tails.freedom()?;
            Some(((nu - 2.0) / ChiSquared::new(nu).ok()?.inverse_cdf(uniform.max(1e-9))).sqrt())
        };
        Self(Tails::ALL.map(|tails| stretch(tails).unwrap_or(1.0)))
    }

    pub fn of(&self, tails: Tails) -> f64 {
        self.0[Tails::ALL.iter().position(|&own| own == tails).unwrap_or(0)]
    }
}

impl Tails {
    pub const GAUSSIAN: Self = Self(0);
    /// No record tells two neighbours in this list well apart. Below 3, the variance is all but infinite.
    pub const ALL: [Self; 8] = [
        Self(0),
        Self(30),
        Self(15),
        Self(10),
        Self(7),
        Self(5),
        Self(4),
        Self(3),
    ];

    fn freedom(self) -> Option<f64> {
        (self.0 > 2).then_some(self.0.into())
    }

    fn student(self) -> Option<StudentsT> {
        let nu = self.freedom()?;
        StudentsT::new(0.0, (1.0 - 2.0 / nu).sqrt(), nu).ok()
    }

    pub fn cdf(self, z: f64) -> f64 {
        self.student().map_or_else(|| normal_cdf(z), |t| t.cdf(z))
    }

    /// The log-density, as a function of z².
    pub fn log_density(self) -> impl Fn(f64) -> f64 {
        let freedom = self.freedom();
        let peak = freedom.map_or(-0.5 * TAU.ln(), |nu| {
            -ln_beta(0.5, nu / 2.0) - 0.5 * (nu - 2.0).ln()
        });
        move |square| match freedom {
            Some(nu) => peak - 0.5 * (nu + 1.0) * (square / (nu - 2.0)).ln_1p(),
            None => peak - 0.5 * square,
        }
    }

    /// The weight −(∂ log f/∂z)/z that an error has in the estimate of a scale.
    pub fn weight(self, square: f64) -> f64 {
        self.freedom()
            .map_or(1.0, |nu| (nu + 1.0) / (nu - 2.0 + square))
    }

    /// The continuous ranked probability score (Jordan, Krüger and Lerch, 2019).
    pub fn crps(self, z: f64) -> f64 {
        let central = z * (2.0 * self.cdf(z) - 1.0);
        let Some(nu) = self.freedom() else {
            return central + 2.0 * normal_density(z) - 1.0 / PI.sqrt();
        };
        let density = self.log_density()(z * z).exp();
        let spread =
            (nu - 2.0).sqrt() * (ln_beta(0.5, nu - 0.5) - 2.0 * ln_beta(0.5, nu / 2.0)).exp();
        central + 2.0 * (density * (nu - 2.0 + z * z) - spread) / (nu - 1.0)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_shape_agrees_with_quadrature() {
        const STEP: f64 = 0.002;
        let nodes = || (-200_000..200_000).map(|k| (f64::from(k) + 0.5) * STEP);
        for tails in Tails::ALL {
            let density = tails.log_density();
            let masses = Vec::from_iter(nodes().map(|z| STEP * density(z * z).exp()));
            let variance: f64 = nodes().zip(&masses).map(|(z, mass)| z * z * mass).sum();
            assert!((variance - 1.0).abs() < 5e-3, "{tails:?}: {variance}");
            // The CRPS is ∫ (F(z) − [z ≥ y])² dz.
            let (mut below, mut crps) = (0.0, 0.0);
            for (z, mass) in nodes().zip(&masses) {
                crps += STEP * (below + mass / 2.0 - f64::from(z > 1.3)).powi(2);
                below += mass;
            }
            assert!((tails.crps(1.3) - crps).abs() < 1e-5, "{tails:?}");
            assert!((tails.cdf(ByTails::quantiles(0.99).of(tails)) - 0.99).abs() < 1e-8);
        }
    }
}
