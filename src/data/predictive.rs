//! The distribution of a prediction, on the data's own scale.

use std::f64::consts::{PI, SQRT_2};
use std::sync::LazyLock;

use super::transform::{COARSE, FINE, expectation};
use super::{ByTails, Tails, Transform};
use crate::linalg::special::{normal_cdf, normal_density};

pub const UNBOUNDED: [f64; 2] = [f64::NEG_INFINITY, f64::INFINITY];

/// A rule for any tails: the levels Φ(x) at evenly spaced x, each with its weight and its quantiles.
static NODES: LazyLock<Vec<(f64, f64, ByTails)>> = LazyLock::new(|| {
    const STEP: f64 = 0.2;
    let node = |x: f64| {
        (
            normal_cdf(x),
            STEP * normal_density(x),
            ByTails::quantiles(normal_cdf(x)),
        )
    };
    (-25..=25).map(|k| node(f64::from(k) * STEP)).collect()
});

/// A prediction on the transformed scale. Its tails are heavy only if the transform allows that.
#[derive(Clone, Copy, Debug)]
pub struct Predictive<'a> {
    pub transform: &'a Transform,
    pub centre: f64,
    pub spread: f64,
    pub tails: Tails,
    /// The least and the most that the value can be, on the data's scale.
    pub bounds: [f64; 2],
}

impl Predictive<'_> {
    /// The expectation of a function of the value and its level.
    fn over_nodes(&self, f: impl Fn(f64, f64) -> f64) -> f64 {
        NODES
            .iter()
            .map(|(level, weight, quantiles)| weight * f(self.quantile(quantiles), *level))
            .sum()
    }

    /// A value within the bounds.
    fn held(&self, value: f64) -> f64 {
        value.min(self.bounds[1]).max(self.bounds[0])
    }
    /// The value that is `z` standard deviations from the centre.
    pub fn at(&self, z: f64) -> f64 {
        self.held(self.transform.back(self.centre + self.spread * z))
    }

    pub fn quantile(&self, level: &ByTails) -> f64 {
        self.at(level.of(self.tails))
    }

    /// Whether the central 90% interval holds a value.
    pub fn covers(&self, value: f64) -> bool {
        static HIGH: LazyLock<ByTails> = LazyLock::new(|| ByTails::quantiles(0.95));
        let z = HIGH.of(self.tails);
        (self.at(-z)..=self.at(z)).contains(&value)
    }

    /// The probability below a value.
    pub fn cdf(&self, value: f64) -> f64 {
        self.tails.cdf(self.standardised(value))
    }

    /// The mean and the standard deviation on the data's scale.
    pub fn moments(&self) -> (f64, f64) {
        let centre = self.centre;
        let variance = self.spread.powi(2);
        match self.transform {
            // The centre is a regression's, and so already the mean of readings that keep their bounds.
            Transform::None => (self.held(centre), self.spread),
            Transform::Curve(_) => {
                let mean = self.over_nodes(|value, _| value);
                (
                    self.held(mean),
                    self.over_nodes(|value, _| (value - mean).powi(2)).sqrt(),
                )
            }
            Transform::Log if self.bounds == UNBOUNDED => (
                (centre + variance / 2.0).exp(),
                (centre + variance / 2.0).exp() * variance.exp_m1().sqrt(),
            ),
            _ => {
                let mean = expectation(FINE, |z| self.at(z));
                (
                    mean,
                    expectation(FINE, |z| (self.at(z) - mean).powi(2)).sqrt(),
                )
            }
        }
    }

    /// The standard deviation of the mean that a reading has given the field, when
    /// this is the field's law and a reading adds noise of this variance.
    pub fn sd_of_expected(&self, noise: f64) -> f64 {
        match self.transform {
            Transform::None => self.spread,
            Transform::Log => self.moments().1 * (noise / 2.0).exp(),
            // Away from zero, the noise adds only a constant to a square.
            Transform::Sqrt | Transform::Curve(_) => self.moments().1,
            transform => {
                let expected = |z: f64| transform.expected(self.centre + self.spread * z, noise);
                let mean = expectation(COARSE / 2.0, expected);
                expectation(COARSE / 2.0, |z| (expected(z) - mean).powi(2)).sqrt()
            }
        }
    }

    /// How many standard deviations a value is from the centre.
    pub fn standardised(&self, value: f64) -> f64 {
        (self.transform.forward(value) - self.centre) / self.spread
    }

    /// The continuous ranked probability score, on the data's scale.
    pub fn crps(&self, observed: f64) -> f64 {
        let pinball = |value: f64, level: f64| {
            2.0 * (f64::from(observed < value) - level) * (value - observed)
        };
        let is_free = |z: f64| self.at(z) == self.centre + self.spread * z;
        match self.transform {
            Transform::None if is_free(-4.0) && is_free(4.0) => {
                self.spread * self.tails.crps(self.standardised(observed))
            }
            Transform::None if self.tails == Tails::GAUSSIAN && self.spread > 0.0 => {
                self.censored_crps(observed)
            }
            Transform::None | Transform::Curve(_) => self.over_nodes(pinball),
            _ => expectation(FINE, |z| pinball(self.at(z), normal_cdf(z))),
        }
    }

    /// That of a Gaussian whose tails are put at its bounds. Its integrand is zero beyond those, so it
    /// loses ∫ Φ² up to each (Jordan, Krüger and Lerch, 2019).
    fn censored_crps(&self, observed: f64) -> f64 {
        // ∫ Φ² = x Φ² + 2 φ Φ − Φ(√2 x)/√π, which is under 1e-14 below −5.
        let tail = |x: f64| match x < -5.0 {
            true => 0.0,
            false => {
                let below = normal_cdf(x);
                below * (x * below + 2.0 * normal_density(x)) - normal_cdf(SQRT_2 * x) / PI.sqrt()
            }
        };
        let held = self.held(observed);
        let [low, z, high] =
            [self.bounds[0], held, self.bounds[1]].map(|own| self.standardised(own));
        (observed - held).abs()
            + self.spread * (self.tails.crps(z) - tail(low) - tail(-high)).max(0.0)
    }

    /// Minus the log-density, on the data's scale.
    pub fn log_score(&self, observed: f64) -> f64 {
        self.spread.ln()
            - self.tails.log_density()(self.standardised(observed).powi(2))
            - self.transform.log_slope(observed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_crps_within_bounds_is_the_integral_that_defines_it() {
        const STEP: f64 = 1e-4;
        let law = Predictive {
            transform: &Transform::None,
            centre: 0.4,
            spread: 1.5,
            tails: Tails::GAUSSIAN,
            bounds: [0.0, 2.0],
        };
        for observed in [-0.5, 0.0, 0.7, 2.0, 3.0] {
            let gap = |x: f64| {
                let below = if x < 0.0 {
                    0.0
                } else if x > 2.0 {
                    1.0
                } else {
                    law.cdf(x)
                };
                STEP * (below - f64::from(x > observed)).powi(2)
            };
            let integral: f64 = (-10_000..40_000)
                .map(|k| gap((f64::from(k) + 0.5) * STEP))
                .sum();
            assert!((law.crps(observed) - integral).abs() < 1e-8, "{observed}");
        }
    }
}
