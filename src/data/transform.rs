//! Transforms that make a response more nearly Gaussian, and the way back for
//! predictions.

use serde::{Deserialize, Serialize};

use super::Curve;
use crate::communicator::Communicator;
use crate::error::Result;
use crate::linalg::special::{normal_cdf, normal_density};
use crate::linalg::{Dual, Real};
use crate::search::most_likely;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Transform {
    None,
    Sqrt,
    Log,
    /// (y^λ − 1)/λ, for λ > 0.
    BoxCox(f64),
    Tukey(Tukey),
    /// That of a bounded quantity, learnt from the readings.
    Curve(Curve),
}

/// Tukey's g-and-h: y = location + scale (exp(gz) − 1)/g exp(hz²/2), for a
/// standard normal z.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Tukey<T = f64> {
    pub location: T,
    pub scale: T,
    /// The skewness, and the weight of the tails. From h = ½ on there is no
    /// variance.
    pub g: T,
    pub h: T,
}

impl<T: Real> Tukey<T> {
    /// y, and its slope in z.
    fn curve(&self, z: T) -> (T, T) {
        let x = self.g * z;
        let stretch = self.scale * (self.h * z * z / 2.0).exp();
        let skewed = if x.value().abs() < 1e-5 {
            z * (x / 2.0 + x * x / 6.0 + 1.0)
        } else {
            (x.exp() - 1.0) / self.g
        };
        (
            self.location + stretch * skewed,
            stretch * (x.exp() + self.h * z * skewed),
        )
    }
}

impl Tukey {
    /// z, by Newton's method within a bracket.
    fn score(&self, value: f64) -> f64 {
        let mut z = 0.0;
        let mut bracket = [-40.0, 40.0];
        for _ in 0..200 {
            let (y, slope) = self.curve(z);
            bracket[usize::from(y > value)] = z;
            let newton = z - ((y - value) / slope).clamp(-1.0, 1.0);
            if (newton - z).abs() < 1e-14 {
                break;
            }
            z = if bracket[0] < newton && newton < bracket[1] {
                newton
            } else {
                (bracket[0] + bracket[1]) / 2.0
            };
        }
        z
    }

    /// The member of the family under which these values, if they were
    /// independent, are most likely.
    pub fn of(values: &[f64], comm: Communicator) -> Result<Self> {
        let [least, low, middle, high, most] = comm
            .quantiles(values.to_vec(), [0.0, 0.16, 0.5, 0.84, 1.0])
            .unwrap_or_default();
        let unit = if high > low {
            (high - low) / 2.0
        } else {
            (most - least) / 4.0
        };
        let count = comm.count(values.len());
        let stride = count.div_ceil(5000);
        let thinned = comm.order_statistics(
            values.to_vec(),
            &Vec::from_iter((stride / 2..count).step_by(stride)),
        );
        let unknowns = [
            (0.0, [-10.0, 10.0]),
            (0.0, [-10.0, 10.0]),
            (0.0, [-2.0, 2.0]),
            (0.05, [1e-3, 0.4]),
        ];
        let [shift, stretch, g, h] = most_likely(unknowns, |[shift, stretch, g, h]| {
            let dual = Tukey {
                location: shift,
                scale: stretch.exp(),
                g,
                h,
            };
            let plain = Tukey {
                location: shift.value,
                scale: dual.scale.value,
                g: g.value,
                h: h.value,
            };
            let log_density = |value: &f64| {
                // One more Newton step, on dual numbers, gives z its
                // derivative.
                let (value, z) = (
                    (value - middle) / unit,
                    plain.score((value - middle) / unit),
                );
                let (y, slope) = dual.curve(z.into());
                let z: Dual = z - (y - value) / slope.value;
                -0.5 * z * z - dual.curve(z).1.ln()
            };
            thinned.iter().map(log_density).collect()
        })?;
        Ok(Self {
            location: middle + unit * shift,
            scale: unit * stretch.exp(),
            g,
            h,
        })
    }
}

impl Transform {
    /// Box and Cox's transform, which is the logarithm at λ = 0.
    pub fn box_cox(lambda: f64) -> Self {
        if lambda == 0.0 {
            Self::Log
        } else {
            Self::BoxCox(lambda)
        }
    }

    /// Whether the way back grows no faster than a line, so that it leaves heavy tails their mean.
    pub fn allows_heavy_tails(&self) -> bool {
        matches!(self, Self::None | Self::Curve(_))
    }

    pub fn admits(&self, value: f64) -> bool {
        match *self {
            Self::None | Self::Tukey(_) | Self::Curve(_) => true,
            Self::Log => value > 0.0,
            _ => value >= 0.0,
        }
    }

    pub fn forward(&self, value: f64) -> f64 {
        match *self {
            Self::None => value,
            Self::Sqrt => value.sqrt(),
            Self::Log => value.ln(),
            Self::BoxCox(lambda) => (value.powf(lambda) - 1.0) / lambda,
            Self::Tukey(tukey) => tukey.score(value),
            Self::Curve(curve) => curve.forward(value).0,
        }
    }

    /// The inverse. What lies below the image of zero comes back as zero.
    pub fn back(&self, z: f64) -> f64 {
        match self {
            Self::None => z,
            Self::Sqrt => z.max(0.0).powi(2),
            Self::Log => z.exp(),
            Self::BoxCox(lambda) => (1.0 + lambda * z).max(0.0).powf(lambda.recip()),
            Self::Tukey(tukey) => tukey.curve(z).0,
            Self::Curve(curve) => curve.back(z),
        }
    }

    /// The mean of a reading whose field is at z, when noise of this variance is
    /// added before the way back.
    pub fn expected(&self, z: f64, noise: f64) -> f64 {
        let sd = noise.sqrt();
        match *self {
            Self::None => z,
            _ if noise == 0.0 => self.back(z),
            Self::Log => (z + noise / 2.0).exp(),
            // E max(z + ε, 0)² = (z² + σ²) Φ(z/σ) + zσ φ(z/σ).
            Self::Sqrt => {
                ((z * z + noise) * normal_cdf(z / sd) + z * sd * normal_density(z / sd)).max(0.0)
            }
            _ => expectation(COARSE, |e| self.back(z + sd * e)),
        }
    }

    /// The logarithm of the transform's slope. Zeros have no density, and add
    /// nothing.
    pub fn log_slope(&self, value: f64) -> f64 {
        match *self {
            Self::Sqrt if value > 0.0 => -(2.0 * value.sqrt()).ln(),
            Self::Log => -value.ln(),
            Self::Curve(curve) => curve.forward(value).1.ln(),
            Self::BoxCox(lambda) if value > 0.0 => (lambda - 1.0) * value.ln(),
            Self::Tukey(tukey) => -tukey.curve(tukey.score(value)).1.ln(),
            _ => 0.0,
        }
    }
}

/// The steps of the trapezoid rule: for a function with a kink, and for a smooth
/// one or a slight part of a result.
pub const FINE: f64 = 0.04;
pub const COARSE: f64 = 0.5;

/// The expectation of `f(z)` over a standard normal z.
pub fn expectation(step: f64, f: impl Fn(f64) -> f64) -> f64 {
    let [first, last] = [-8.0, 10.0].map(|end| (end / step).round() as i32);
    (first..=last)
        .map(|k| f64::from(k) * step)
        .map(|z| step * normal_density(z) * f(z))
        .sum()
}
