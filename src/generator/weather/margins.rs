//! From one station's weather to standard normal scores, and back.

use std::f64::consts::TAU;

use faer::prelude::*;
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::linalg::special::{log_normal_cdf, normal_cdf, normal_density, normal_quantile};
use crate::linalg::{Dual, Real, dense, moments, quantile};
use crate::search::most_likely;

/// A level plus one annual wave, as the weights of 1, cos and sin.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Season([f64; 3]);

/// 1, cos and sin at this fraction of the year. With no seasons, the last two
/// are zero.
pub fn wave(phase: Option<f64>) -> [f64; 3] {
    phase.map_or([1.0, 0.0, 0.0], |phase| {
        [1.0, (TAU * phase).cos(), (TAU * phase).sin()]
    })
}

impl Season {
    pub fn at(self, wave: [f64; 3]) -> f64 {
        crate::linalg::dot(&self.0, &wave)
    }

    /// Least squares. A ridge worth one reading keeps the wave at zero where
    /// the data say nothing of it.
    fn fit(points: impl Iterator<Item = ([f64; 3], f64)>) -> Result<Self> {
        let mut products = Mat::from_fn(3, 3, |i, j| f64::from(i == j && i > 0));
        let mut sums = Mat::<f64>::zeros(3, 1);
        for (wave, value) in points {
            for i in 0..3 {
                sums[(i, 0)] += wave[i] * value;
                (0..3).for_each(|j| products[(i, j)] += wave[i] * wave[j]);
            }
        }
        let weights = dense::inverse(products.as_ref())? * sums;
        Ok(Self([0, 1, 2].map(|i| weights[(i, 0)])))
    }
}

/// A seasonal mean, and the logarithm of a seasonal standard deviation.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Normal {
    mean: Season,
    log_sd: Season,
}

impl Normal {
    pub fn fit(points: &[([f64; 3], f64)]) -> Result<Self> {
        let mean = Season::fit(points.iter().copied())?;
        let residuals = || {
            points
                .iter()
                .map(|&(wave, value)| (wave, value - mean.at(wave)))
        };
        let usual = moments(residuals().map(|point| point.1)).1;
        // Scoring steps for the log of the deviation, and then a level that
        // makes the variance exactly one.
        let mut log_sd = Season([usual.ln(), 0.0, 0.0]);
        for _ in 0..8 {
            // In log σ, the score is r²/σ² − 1 and the information is 2.
            let score = |(wave, residual): ([f64; 3], f64)| {
                (
                    wave,
                    ((residual / log_sd.at(wave).exp()).powi(2) - 1.0) / 2.0,
                )
            };
            let step = Season::fit(residuals().map(score))?;
            log_sd = Season([0, 1, 2].map(|i| log_sd.0[i] + step.0[i].clamp(-0.5, 0.5)));
        }
        log_sd.0[0] +=
            moments(residuals().map(|(wave, residual)| residual / log_sd.at(wave).exp()))
                .1
                .ln();
        Ok(Self { mean, log_sd })
    }

    pub fn score(self, wave: [f64; 3], value: f64) -> f64 {
        (value - self.mean.at(wave)) / self.log_sd.at(wave).exp()
    }

    pub fn value(self, wave: [f64; 3], score: f64) -> f64 {
        self.mean.at(wave) + score * self.log_sd.at(wave).exp()
    }

    /// The margin under which the same readings have scores with this mean and
    /// variance, and not 0 and 1.
    pub fn shifted(self, waves: &[[f64; 3]], (mean, variance): (f64, f64)) -> Result<Self> {
        // σ′ = σ/√variance and μ′ = μ − mean × σ′, the second by least squares.
        let mut log_sd = self.log_sd;
        log_sd.0[0] -= 0.5 * variance.ln();
        let shift = Season::fit(
            waves
                .iter()
                .map(|&wave| (wave, mean * log_sd.at(wave).exp())),
        )?;
        Ok(Self {
            mean: Season([0, 1, 2].map(|i| self.mean.0[i] - shift.0[i])),
            log_sd,
        })
    }
}

/// Rain is least + b (exp(a (y − threshold)^c) − 1) where the score y is above
/// the threshold, and otherwise zero.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rain {
    pub threshold: Season,
    least: f64,
    a: f64,
    b: f64,
    c: f64,
}

impl Rain {
    /// From amounts of which some are above zero. The threshold is a probit fit
    /// of the wet days.
    pub fn fit(points: &[([f64; 3], f64)]) -> Result<Self> {
        let wet: Vec<([f64; 3], f64)> = points
            .iter()
            .copied()
            .filter(|point| point.1 > 0.0)
            .collect();
        // P(wet) = 1 − Φ(threshold).
        let level = normal_quantile(
            1.0 - (wet.len() as f64).min(points.len() as f64 - 0.5) / points.len() as f64,
        );
        let threshold = Season(most_likely(
            [(level, [-5.0, 5.0]), (0.0, [-2.0, 2.0]), (0.0, [-2.0, 2.0])],
            |[level, cos, sin]| {
                let log_density = |&(wave, amount): &([f64; 3], f64)| {
                    log_normal_cdf(
                        (level + cos * wave[1] + sin * wave[2])
                            * if amount > 0.0 { -1.0 } else { 1.0 },
                    )
                };
                points.iter().map(log_density).collect()
            },
        )?);
        // A gauge's smallest reading stands for all from half a unit below it.
        let amounts = || wet.iter().map(|point| point.1);
        let lowest = amounts().fold(f64::INFINITY, f64::min);
        let least = (lowest
            - (amounts()
                .filter(|&amount| amount > lowest)
                .fold(2.0 * lowest, f64::min)
                - lowest)
                / 2.0)
            .min(0.999 * lowest);
        let usual = quantile(amounts().collect(), 0.5);
        let [a, b, c] = most_likely(
            [(0.0, [-4.0, 2.5]), (0.0, [-5.0, 5.0]), (0.0, [-1.5, 1.5])],
            |[a, b, c]| {
                // With u = 1 + (amount − least)/b, the excess of the score is
                // e = (log u / a)^(1/c). The density is φ(threshold + e) times
                // de/d amount = e/(c b u log u), up to a constant. The unknowns
                // are log a, log(b/usual) and log c.
                let log_density = |&(wave, amount): &([f64; 3], f64)| {
                    let stretched: Dual = 1.0 + (amount - least) / usual / b.exp();
                    let excess = ((stretched.ln().ln() - a) / c.exp()).exp();
                    -0.5 * (excess + threshold.at(wave)).powi(2) + excess.ln()
                        - c
                        - b
                        - stretched.ln()
                        - stretched.ln().ln()
                };
                wet.iter().map(log_density).collect()
            },
        )?;
        Ok(Self {
            threshold,
            least,
            a: a.exp(),
            b: usual * b.exp(),
            c: c.exp(),
        })
    }

    /// The score of an amount. That of zero is the threshold.
    pub fn score(self, wave: [f64; 3], amount: f64) -> f64 {
        self.threshold.at(wave)
            + (((amount - self.least).max(0.0) / self.b).ln_1p() / self.a).powf(self.c.recip())
    }

    /// The amount for a score that is this far above the threshold.
    pub fn amount(self, excess: f64) -> f64 {
        if excess > 0.0 {
            self.least + self.b * (self.a * excess.powf(self.c)).min(50.0).exp_m1()
        } else {
            0.0
        }
    }
}

/// The mean and the variance of a standard normal below a threshold, and then
/// above it.
pub fn truncated(threshold: f64) -> [(f64, f64); 2] {
    [-1.0, 1.0].map(|side| {
        // m = −φ(t)/Φ(t) below t and φ(t)/Φ(−t) above it. On either side the
        // variance is 1 + m(t − m).
        let mean = side * normal_density(threshold) / normal_cdf(-side * threshold);
        (mean, 1.0 + mean * (threshold - mean))
    })
}
