//! The law of a new reading when η is Gaussian: a mixture, integrated by the trapezoid rule.

use rand_chacha::ChaCha8Rng;
use serde::{Deserialize, Serialize};

use super::{Law, Reading};
use crate::linalg::special::{normal_density, normal_quantile};

/// The rule reaches this many standard deviations of η to each side.
const REACH: f64 = 7.0;
/// Its step, in those units, lies between these.
const STEPS: [f64; 2] = [0.003, 0.5];
/// The draws behind a CRPS.
const DRAWS: usize = 400;

pub struct Prediction<'a> {
    law: &'a dyn Law,
    reading: Reading,
    centre: f64,
    spread: f64,
}

/// How well a prediction foresaw its reading.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Scored {
    pub mean: f64,
    pub sd: f64,
    pub crps: f64,
    pub log_score: f64,
    /// P(Y < y) and P(Y ≤ y).
    pub below: [f64; 2],
    /// A uniform draw between those two.
    pub rank: f64,
}

impl<'a> Prediction<'a> {
    pub fn new(law: &'a dyn Law, reading: Reading, [mean, variance]: [f64; 2]) -> Self {
        Self {
            law,
            reading,
            centre: mean,
            spread: variance.max(0.0).sqrt(),
        }
    }

    /// Values of η with their weights, for a function that changes over this width.
    fn nodes(&self, width: f64, beyond: f64) -> impl Iterator<Item = (f64, f64)> + Clone {
        let step = (width / self.spread).clamp(STEPS[0], STEPS[1]);
        let [first, last] = [-REACH, REACH + beyond].map(|end| (end / step).round() as i32);
        let node = move |z: f64| (self.centre + self.spread * z, step * normal_density(z));
        (first..=last).map(move |k| node(f64::from(k) * step))
    }

    /// The mean of a reading, the standard deviation of its mean given η, and its own.
    pub fn moments(&self) -> [f64; 3] {
        let Self { law, reading, .. } = self;

        // exp(2η) has its mass 2 s standard deviations above the centre.
        let beyond = if law.has_identity_link() {
            0.0
        } else {
            (2.0 * self.spread).min(20.0)
        };
        let middle = law.mean(reading, self.centre);
        let mut sums = [0.0; 4];
        for (eta, weight) in self.nodes(law.scale().max(0.1 * self.spread), beyond) {
            let excess = law.mean(reading, eta) - middle;
            let terms = [1.0, excess, excess * excess, law.variance(reading, eta)];
            sums.iter_mut()
                .zip(terms)
                .for_each(|(sum, term)| *sum += weight * term);
        }
        // Var y = Var E[y | η] + E Var[y | η].
        let [_, excess, square, noise] = sums.map(|sum| sum / sums[0]);
        let between = (square - excess * excess).max(0.0);
        [middle + excess, between.sqrt(), (between + noise).sqrt()]
    }

    /// Over how much of η a reading's probability changes.
    fn resolution(&self, reading: &Reading) -> f64 {
        let weight = self.law.kernel(reading, self.centre.into()).weight.value;
        self.law.scale().min(weight.sqrt().recip()) / 2.0
    }

    /// P(Y < y) and P(Y ≤ y).
    fn below(&self, value: f64) -> [f64; 2] {
        let reading = Reading {
            value,
            ..self.reading
        };
        self.nodes(self.resolution(&reading), 0.0)
            .fold([0.0; 2], |sums, (eta, weight)| {
                let below = self.law.below(&reading, eta);
                [0, 1].map(|k| (sums[k] + weight * below[k]).min(1.0))
            })
    }

    /// The least y with P(Y ≤ y) ≥ `level`, by bisection.
    pub fn quantile(&self, level: f64, is_whole: bool) -> f64 {
        let [mean, _, sd] = self.moments();
        // Cantelli's inequality brackets it.
        let odds = (level / (1.0 - level)).sqrt();
        let least = self.law.least(&self.reading);
        let mut low = (mean - sd / odds).max(least);
        let mut high = (mean + sd * odds).min(self.reading.limits[1]);
        if is_whole {
            [low, high] = [low.floor(), high.ceil()];
        }
        if self.below(low)[1] >= level {
            return low;
        }
        for _ in 0..100 {
            let middle = (low + high) / 2.0;
            let middle = if is_whole { middle.floor() } else { middle };
            if middle <= low || high - low < 1e-5 * sd.min(high - least) {
                break;
            }
            *if self.below(middle)[1] >= level {
                &mut high
            } else {
                &mut low
            } = middle;
        }
        high
    }

    /// −log ∫ p(y | η) N(η) dη.
    fn log_score(&self) -> f64 {
        let Self { law, reading, .. } = self;
        let term =
            |(eta, weight): (f64, f64)| weight.ln() + law.kernel(reading, eta.into()).value.value;
        let terms = Vec::from_iter(self.nodes(self.resolution(reading) / 2.0, 0.0).map(term));
        let largest = terms.iter().copied().fold(f64::MIN, f64::max);
        let sum: f64 = terms.iter().map(|term| (term - largest).exp()).sum();
        -(law.normaliser(reading).value + largest + sum.ln())
    }

    /// E|Y − y| − ½ E|Y − Y′|, from draws at evenly spaced quantiles of η.
    fn crps(&self, random: &mut ChaCha8Rng) -> f64 {
        let count = DRAWS as f64;
        let eta = |k: usize| self.centre + self.spread * normal_quantile((k as f64 + 0.5) / count);
        let mut draws =
            Vec::from_iter((0..DRAWS).map(|k| self.law.draw(&self.reading, eta(k), random)));
        draws.sort_by(f64::total_cmp);
        let observed = self
            .reading
            .value
            .clamp(self.reading.limits[0], self.reading.limits[1]);
        // Of sorted draws, Σ_(j < k) (x_k − x_j) = Σ_k (2k + 1 − n) x_k.
        let term = |(k, draw): (usize, &f64)| {
            (draw - observed).abs()
                - (2.0 * k as f64 + 1.0 - count) * (draw - observed) / (count - 1.0)
        };
        draws.iter().enumerate().map(term).sum::<f64>() / count
    }

    pub fn scored(&self, random: &mut ChaCha8Rng) -> Scored {
        let [mean, _, sd] = self.moments();
        let below @ [under, up_to] = self.below(self.reading.value);
        Scored {
            mean,
            sd,
            crps: self.crps(random),
            log_score: self.log_score(),
            below,
            rank: under + (up_to - under) * rand::RngExt::random::<f64>(random),
        }
    }
}
