//! One station's law: its own quantiles up to a threshold, and a generalised
//! Pareto tail above.

use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::linalg::{Dual, Real, moments};
use crate::search::most_likely;

/// A station needs this many exceedances for a margin of its own.
pub const FEWEST: usize = 10;
const BODY: usize = 50;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Margin {
    pub threshold: f64,
    /// The probability of exceeding it.
    pub rate: f64,
    pub scale: f64,
    pub shape: f64,
    /// Evenly spaced quantiles of the values that do not exceed it.
    body: Vec<f64>,
}

/// Minus the logarithm of the probability that an excess is over x scales.
fn hazard<T: Real>(x: T, shape: T) -> T {
    // log(1 + ξx)/ξ for the shape ξ, by its series where ξx is near zero.
    let y = shape * x;
    if y.value().abs() < 1e-5 {
        x * (y * y / 3.0 - y / 2.0 + 1.0)
    } else {
        (y + 1.0).ln() / shape
    }
}

impl Margin {
    /// A margin for each station's values and threshold. The shape is shared,
    /// because one station's tail says little about it.
    pub fn fit(stations: Vec<(Vec<f64>, f64)>) -> Result<Vec<Option<Self>>> {
        let mut margins = Vec::new();
        let mut excesses = Vec::new();
        for (mut values, threshold) in stations {
            values.sort_unstable_by(f64::total_cmp);
            let (body, tail) = values.split_at(values.partition_point(|&value| value <= threshold));
            let own: Vec<f64> = tail.iter().map(|value| value - threshold).collect();
            margins.push((own.len() >= FEWEST && !body.is_empty()).then(|| {
                Self {
                    threshold,
                    rate: own.len() as f64 / values.len() as f64,
                    scale: moments(own.iter().copied()).0,
                    shape: 0.0,
                    body: (0..=BODY)
                        .map(|k| body[k * (body.len() - 1) / BODY])
                        .collect(),
                }
            }));
            excesses.push(own);
        }
        // log f(x) = −log σ − (1 + 1/ξ) log(1 + ξx/σ), for the scale σ.
        let log_density = |x: f64, log_scale: Dual, shape: Dual| {
            -log_scale - (1.0 + shape) * hazard(x / log_scale.exp(), shape)
        };
        // The shared shape, with a common change of scale, takes turns with
        // each station's own scale.
        for _ in 0..4 {
            let known = || {
                margins
                    .iter()
                    .zip(&excesses)
                    .filter_map(|(margin, own)| Some((margin.as_ref()?, own)))
            };
            let Some((first, _)) = known().next() else {
                break;
            };
            let [change, shape] = most_likely(
                [(0.0, [-5.0, 5.0]), (first.shape, [-0.5, 1.5])],
                |[change, shape]| {
                    known()
                        .flat_map(|(margin, own)| {
                            own.iter()
                                .map(move |x| log_density(x / margin.scale, change, shape))
                        })
                        .collect()
                },
            )?;
            for (margin, own) in margins
                .iter_mut()
                .zip(&excesses)
                .filter_map(|(margin, own)| Some((margin.as_mut()?, own)))
            {
                let [change] = most_likely([(change, [-5.0, 5.0])], |[change]| {
                    own.iter()
                        .map(|x| log_density(x / margin.scale, change, shape.into()))
                        .collect()
                })?;
                margin.scale *= change.exp();
                margin.shape = shape;
            }
        }
        Ok(margins)
    }

    /// The probability of more than this value, or of more than the threshold
    /// if that is higher.
    pub fn survival(&self, value: f64) -> f64 {
        // rate × (1 + ξ (value − threshold)/σ)^(−1/ξ).
        (self.rate * (-hazard((value - self.threshold).max(0.0) / self.scale, self.shape)).exp())
            .max(1e-12)
    }

    /// The value that is exceeded with this probability.
    pub fn value(&self, survival: f64) -> f64 {
        if survival < self.rate {
            // threshold + σ ((rate/survival)^ξ − 1)/ξ.
            let hazard = (self.rate / survival.max(1e-300)).ln();
            let shape = self.shape;
            return self.threshold
                + self.scale
                    * if shape.abs() < 1e-9 {
                        hazard
                    } else {
                        (shape * hazard).exp_m1() / shape
                    };
        }
        let position = (1.0 - survival) / (1.0 - self.rate) * BODY as f64;
        let below = (position as usize).min(BODY - 1);
        self.body[below] + (position - below as f64) * (self.body[below + 1] - self.body[below])
    }
}
