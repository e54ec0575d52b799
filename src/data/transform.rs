//! Transforms that make a positive response more nearly Gaussian, and the way back for predictions.

use std::f64::consts::{PI, SQRT_2};

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Transform {
    None,
    Sqrt,
    Log,
    /// (y^λ − 1)/λ, for λ > 0.
    BoxCox(f64),
}

impl Transform {
    /// Box and Cox's transform, which is the logarithm at λ = 0.
    pub fn box_cox(lambda: f64) -> Self {
        if lambda == 0.0 { Self::Log } else { Self::BoxCox(lambda) }
    }

    pub fn admits(self, value: f64) -> bool {
        match self {
            Self::None => true,
            Self::Log => value > 0.0,
            _ => value >= 0.0,
        }
    }

    pub fn forward(self, value: f64) -> f64 {
        match self {
            Self::None => value,
            Self::Sqrt => value.sqrt(),
            Self::Log => value.ln(),
            Self::BoxCox(lambda) => (value.powf(lambda) - 1.0) / lambda,
        }
    }

    /// The inverse. What lies below the image of zero comes back as zero.
    pub fn back(self, z: f64) -> f64 {
        match self {
            Self::None => z,
            Self::Sqrt => z.max(0.0).powi(2),
            Self::Log => z.exp(),
            Self::BoxCox(lambda) => (1.0 + lambda * z).max(0.0).powf(lambda.recip()),
        }
    }

    /// The logarithm of the transform's slope. Zeros have no density, and add nothing.
    pub fn log_slope(self, value: f64) -> f64 {
        match self {
            Self::Sqrt if value > 0.0 => -(2.0 * value.sqrt()).ln(),
            Self::Log => -value.ln(),
            Self::BoxCox(lambda) if value > 0.0 => (lambda - 1.0) * value.ln(),
            _ => 0.0,
        }
    }
}

/// A prediction: a Gaussian on the transformed scale.
#[derive(Clone, Copy, Debug)]
pub struct Predictive {
    pub transform: Transform,
    pub centre: f64,
    pub spread: f64,
}

fn normal_cdf(z: f64) -> f64 {
    0.5 * libm::erfc(-z / SQRT_2)
}

fn normal_density(z: f64) -> f64 {
    (-0.5 * z * z).exp() / (2.0 * PI).sqrt()
}

/// The inverse of [`normal_cdf`]. Newton's method converges from zero, because the function is concave beyond it.
pub fn normal_quantile(p: f64) -> f64 {
    (0..60).fold(0.0, |z, _| z - (normal_cdf(z) - p) / normal_density(z))
}

impl Predictive {
    /// The value that is `z` standard deviations from the centre.
    pub fn at(&self, z: f64) -> f64 {
        self.transform.back(self.centre + self.spread * z)
    }

    /// The expectation of `f(z)` over a standard normal z, by the trapezoid rule.
    fn expectation(f: impl Fn(f64) -> f64) -> f64 {
        const STEP: f64 = 0.04;
        (-200..=250).map(|k| f64::from(k) * STEP).map(|z| STEP * normal_density(z) * f(z)).sum()
    }

    /// The mean and the standard deviation on the data's scale.
    pub fn moments(&self) -> (f64, f64) {
        let (centre, variance) = (self.centre, self.spread.powi(2));
        match self.transform {
            Transform::None => (centre, self.spread),
            Transform::Log => {
                ((centre + variance / 2.0).exp(), (centre + variance / 2.0).exp() * variance.exp_m1().sqrt())
            }
            _ => {
                let mean = Self::expectation(|z| self.at(z));
                (mean, Self::expectation(|z| (self.at(z) - mean).powi(2)).sqrt())
            }
        }
    }

    /// How many standard deviations a value is from the centre.
    pub fn standardised(&self, value: f64) -> f64 {
        (self.transform.forward(value) - self.centre) / self.spread
    }

    /// The continuous ranked probability score, on the data's scale.
    pub fn crps(&self, observed: f64) -> f64 {
        if self.transform == Transform::None {
            let z = self.standardised(observed);
            return self.spread
                * (z * (2.0 * normal_cdf(z) - 1.0) + 2.0 * normal_density(z) - 1.0 / PI.sqrt());
        }
        Self::expectation(|z| {
            2.0 * (f64::from(observed < self.at(z)) - normal_cdf(z)) * (self.at(z) - observed)
        })
    }

    /// Minus the log-density, on the data's scale.
    pub fn log_score(&self, observed: f64) -> f64 {
        0.5 * (self.standardised(observed).powi(2) + (2.0 * PI).ln()) + self.spread.ln()
            - self.transform.log_slope(observed)
    }
}
