//! Whole numbers: binomial, Poisson and negative binomial.

use libm::lgamma;
use rand_chacha::ChaCha8Rng;
use rand_distr::Distribution;

use super::{Kernel, Law, Reading, beta_cdf, draw_count, draw_gamma, gamma_cdf};
use crate::linalg::special::log_gamma;
use crate::linalg::{Dual, Real};

pub fn logistic(x: f64) -> f64 {
    (1.0 + (-x).exp()).recip()
}

/// y successes in n trials, at the log-odds η.
pub fn successes(y: f64, n: f64, eta: Dual) -> Kernel {
    // With p = 1/(1 + e^−η) and q = 1 − p, each of which keeps its digits.
    let [p, q] = [logistic(eta.value), logistic(-eta.value)];
    let tail = (-eta.value.abs()).exp().ln_1p();
    let log_p = eta.chain(eta.value.min(0.0) - tail, q);
    let log_q = eta.chain((-eta.value).min(0.0) - tail, -p);
    let [p, q] = [eta.chain(p, p * q), eta.chain(q, -p * q)];
    Kernel {
        value: y * log_p + (n - y) * log_q,
        slope: y * q - (n - y) * p,
        weight: n * p * q,
    }
}

/// P(Y < y) and P(Y ≤ y), from the latter at whole numbers of zero or more.
fn steps(y: f64, cdf: impl Fn(f64) -> f64) -> [f64; 2] {
    [y.ceil() - 1.0, y.floor()].map(|k| if k < 0.0 { 0.0 } else { cdf(k) })
}

pub struct Binomial;

impl Law for Binomial {
    fn normaliser(&self, &Reading { value, trials, .. }: &Reading) -> Dual {
        (lgamma(trials + 1.0) - lgamma(value + 1.0) - lgamma(trials - value + 1.0)).into()
    }

    fn kernel(&self, reading: &Reading, eta: Dual) -> Kernel {
        successes(reading.value, reading.trials, eta)
    }

    fn mean(&self, reading: &Reading, eta: f64) -> f64 {
        reading.trials * logistic(eta)
    }

    fn variance(&self, reading: &Reading, eta: f64) -> f64 {
        self.mean(reading, eta) * logistic(-eta)
    }

    fn draw(&self, reading: &Reading, eta: f64, random: &mut ChaCha8Rng) -> f64 {
        let law = rand_distr::Binomial::new(reading.trials as u64, logistic(eta));
        law.map_or(0.0, |law| law.sample(random) as f64)
    }

    fn below(&self, &Reading { value, trials, .. }: &Reading, eta: f64) -> [f64; 2] {
        // P(Y ≤ k) = I_q(n − k, k + 1).
        steps(value, |k| {
            if k < trials {
                beta_cdf(trials - k, k + 1.0, logistic(-eta))
            } else {
                1.0
            }
        })
    }
}

pub struct Poisson;

impl Law for Poisson {
    fn normaliser(&self, reading: &Reading) -> Dual {
        (-lgamma(reading.value + 1.0)).into()
    }

    fn kernel(&self, &Reading { value: y, .. }: &Reading, eta: Dual) -> Kernel {
        let mean = eta.exp();
        Kernel {
            value: y * eta - mean,
            slope: y - mean,
            weight: mean,
        }
    }

    fn variance(&self, _: &Reading, eta: f64) -> f64 {
        eta.exp()
    }

    fn draw(&self, _: &Reading, eta: f64, random: &mut ChaCha8Rng) -> f64 {
        draw_count(eta.exp(), random)
    }

    fn below(&self, reading: &Reading, eta: f64) -> [f64; 2] {
        // There are at most k events by the time μ if event k + 1 comes later.
        steps(reading.value, |k| 1.0 - gamma_cdf(k + 1.0, eta.exp()))
    }
}

/// A Poisson count whose mean is μ times a gamma variable of shape φ and mean 1.
pub struct NegativeBinomial {
    /// φ.
    pub dispersion: Dual,
}

impl Law for NegativeBinomial {
    fn normaliser(&self, &Reading { value: y, .. }: &Reading) -> Dual {
        log_gamma(y + self.dispersion) - log_gamma(self.dispersion) - lgamma(y + 1.0)
    }

    fn kernel(&self, &Reading { value: y, .. }: &Reading, eta: Dual) -> Kernel {
        // y log p + φ log q, at the log-odds η − log φ. `successes` is linear in the trials.
        let odds = eta - self.dispersion.ln();
        let [hits, miss] = [successes(y, y, odds), successes(0.0, 1.0, odds)];
        Kernel {
            value: hits.value + self.dispersion * miss.value,
            slope: hits.slope + self.dispersion * miss.slope,
            weight: hits.weight + self.dispersion * miss.weight,
        }
    }

    fn variance(&self, _: &Reading, eta: f64) -> f64 {
        eta.exp() * (1.0 + eta.exp() / self.dispersion.value)
    }

    fn draw(&self, _: &Reading, eta: f64, random: &mut ChaCha8Rng) -> f64 {
        let shape = self.dispersion.value;
        draw_count(eta.exp() * draw_gamma(shape, random) / shape, random)
    }

    fn below(&self, reading: &Reading, eta: f64) -> [f64; 2] {
        // P(Y ≤ k) = I_q(φ, k + 1), with q = φ/(φ + μ).
        let shape = self.dispersion.value;
        steps(reading.value, |k| {
            beta_cdf(shape, k + 1.0, logistic(shape.ln() - eta))
        })
    }
}
