//! The size of the coming errors, from that of the last ones.
//!
//! With z the one-step errors over the model's standard deviations, the scale of a forecast is
//!
//! ```text
//! s = Σ_k w_k m_k,
//! ```
//!
//! for five running means m of |z|, as in Zakoian's (1994) threshold GARCH. The weights and
//! the tails maximise Student's likelihood of the training errors, at each horizon.

use faer::prelude::*;
use serde::{Deserialize, Serialize};

use super::predictors::{Errors, Network};
use super::recent::{self, STEPS};
use crate::data::{Panel, Tails};
use crate::linalg::{dense, dot};

/// The network's over a long time; the station's over a short and a longer one; its
/// neighbours' and the network's over a short one.
pub type Means = [f64; 5];

/// The steps in which an error's weight falls by a factor of e.
const SHORT: f64 = 3.0;
const LONGER: f64 = 24.0;
/// A long mean is half believed when its logarithm is this far from the training record's.
const CLEAR_CHANGE: f64 = 0.25;
/// The growth of the errors with the horizon is told by this many of them that do not overlap.
const GROWTH_STEPS: f64 = 5.0;
/// The search starts from these shares and stops early, which keeps it near them where the
/// record is short.
const START: Means = [0.4, 0.1, 0.2, 0.15, 0.15];
const ROUNDS: [usize; 2] = [3, 12];

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Volatility {
    weights: Means,
    /// A scale that no error moves. It grows with the horizon.
    constant: f64,
    pub tails: Tails,
    /// The mean of |z| in the training record.
    pub usual: f64,
}

/// As much of a ratio to the training record as is clear of chance.
pub fn believed(ratio: f64) -> f64 {
    let change = ratio.ln();
    (change.powi(3) / (change * change + CLEAR_CHANGE.powi(2))).exp()
}

/// The one-step errors from some origins of a panel.
pub struct RecentErrors<'a> {
    errors: &'a Errors,
    origins: &'a [usize],
    panel: &'a Panel,
    /// Each column weighs a station's neighbours, by their squared correlations with it.
    neighbours: Mat<f64>,
    /// The weight of an error at each age: in the long, the short and the longer mean.
    weights: Vec<[f64; 3]>,
}

impl<'a> RecentErrors<'a> {
    pub fn new(
        errors: &'a Errors,
        origins: &'a [usize],
        panel: &'a Panel,
        network: &Network,
    ) -> Self {
        let count = panel.width;
        let square = |i: usize, j: usize| {
            if i == j {
                0.0
            } else {
                network.covariance[(i, j)].powi(2) + f64::MIN_POSITIVE
            }
        };
        let mut neighbours = Mat::from_fn(count, count, square);
        for mut column in neighbours.col_iter_mut() {
            let total = column.rb().sum();
            column /= Scale(total);
        }
        let at_age = |age: f64| {
            [
                1.0 - age / STEPS as f64,
                (-age / SHORT).exp(),
                (-age / LONGER).exp(),
            ]
        };
        let weights = (0..STEPS).map(|age| at_age(age as f64)).collect();
        Self {
            errors,
            origins,
            panel,
            neighbours,
            weights,
        }
    }

    /// At each asked origin, how many times larger some `later` errors have been than these,
    /// if enough of them are known.
    pub fn growths(&self, later: &Errors, horizon: usize, asked: &[usize]) -> Vec<Option<f64>> {
        let sizes = |errors: &Errors| {
            let each = errors.values.col_iter().zip(errors.seen.col_iter());
            Vec::from_iter(each.map(|(values, seen)| values.norm_l1() / seen.sum()))
        };
        let [later, next] = [later, self.errors].map(sizes);
        let growth = |&k: &usize| {
            let known = recent::known(self.origins, self.panel, self.origins[k], horizon);
            let pairs = known.filter(|&(k, _)| later[k] > 0.0 && next[k] > 0.0);
            let [sum, weights] = pairs.fold([0.0; 2], |[sum, weights], (k, weight)| {
                [sum + weight * (later[k] / next[k]).ln(), weights + weight]
            });
            (weights > GROWTH_STEPS * horizon as f64).then(|| (sum / weights).exp())
        };
        asked.iter().map(growth).collect()
    }

    /// Each station's means at an origin, when its errors have this standard deviation in the model.
    pub fn means(&self, origin: usize, sds: &[f64], usual: f64) -> Vec<Means> {
        let first = origin
            .saturating_sub(STEPS)
            .max(self.panel.run_of(origin).start);
        let known = [first, origin].map(|step| self.origins.partition_point(|&own| own < step));
        // Σ weight |z| and Σ weight, for each station and memory.
        let mut sums = vec![[[0.0; 2]; 3]; sds.len()];
        for k in known[0]..known[1] {
            let weights = self.weights[origin - 1 - self.origins[k]];
            let errors = self
                .errors
                .values
                .col_as_slice(k)
                .iter()
                .zip(self.errors.seen.col_as_slice(k));
            for (sums, (error, seen)) in sums.iter_mut().zip(errors) {
                for (sum, weight) in sums.iter_mut().zip(weights) {
                    *sum = [sum[0] + weight * error.abs(), sum[1] + weight * seen];
                }
            }
        }
        sums.iter_mut()
            .zip(sds)
            .for_each(|(own, sd)| own.iter_mut().for_each(|sum| sum[0] /= sd));
        // Each mean is drawn towards a broader one, as if by one error.
        let mean = |[sum, weight]: [f64; 2], broader: f64| (sum + broader) / (weight + 1.0);
        let of_all =
            |memory: usize| [0, 1].map(|part| sums.iter().map(|own| own[memory][part]).sum());
        let long = usual * believed(mean(of_all(0), usual) / usual);
        let short = mean(of_all(1), long);
        let own = Vec::from_iter(sums.iter().map(|own| mean(own[1], short)));
        let of_station = |(k, sums): (usize, &[[f64; 2]; 3])| {
            [
                long,
                own[k],
                mean(sums[2], long),
                dense::dot(self.neighbours.col_as_slice(k), &own),
                short,
            ]
        };
        sums.iter().enumerate().map(of_station).collect()
    }
}

impl Volatility {
    /// From some errors over the model's standard deviations, each with the means at its origin.
    /// The constant starts with the share `steady`, and stays zero if that is.
    pub fn learn(errors: &[(f64, Means)], usual: f64, heavy_tails: bool, steady: f64) -> Self {
        let mut own = Self {
            weights: START.map(|share| (1.0 - steady) * share / usual),
            constant: steady,
            tails: Tails::GAUSSIAN,
            usual,
        };
        for _ in 0..ROUNDS[0] {
            let squares = Vec::from_iter(
                errors
                    .iter()
                    .map(|(z, means)| (z / own.scale(means)).powi(2)),
            );
            let loglik = |tails: &Tails| {
                squares
                    .iter()
                    .copied()
                    .map(tails.log_density())
                    .sum::<f64>()
            };
            let scored = Tails::ALL
                .iter()
                .filter(|_| heavy_tails)
                .map(|&tails| (loglik(&tails), tails));
            own.tails = scored
                .max_by(|a, b| a.0.total_cmp(&b.0))
                .map_or(Tails::GAUSSIAN, |best| best.1);
            (0..ROUNDS[1]).for_each(|_| own.improve(errors));
        }
        own
    }

    /// ∂ℓ/∂w_k = Σ (m_k/s) (u z²/s² − 1), for the weight u of an error. Each w_k is multiplied
    /// by the root of the ratio of those two parts, which keeps it positive.
    fn improve(&mut self, errors: &[(f64, Means)]) {
        let mut parts = [[f64::MIN_POSITIVE; 2]; 6];
        for (z, means) in errors {
            let inverse = self.scale(means).recip();
            let square = (z * inverse).powi(2);
            let pull = self.tails.weight(square) * square;
            for ([up, down], mean) in parts.iter_mut().zip(means.iter().chain([&1.0])) {
                *up += mean * inverse * pull;
                *down += mean * inverse;
            }
        }
        self.weights
            .iter_mut()
            .chain([&mut self.constant])
            .zip(parts)
            .for_each(|(weight, [up, down])| *weight *= (up / down).sqrt());
    }

    pub fn scale(&self, means: &Means) -> f64 {
        self.constant + dot(&self.weights, means)
    }

    /// The same with only this share left to the recent errors.
    pub fn faded(self, share: f64) -> Self {
        Self {
            weights: self.weights.map(|weight| share * weight),
            constant: share * self.constant + 1.0 - share,
            ..self
        }
    }
}
