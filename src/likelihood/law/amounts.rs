//! Gamma amounts, with or without zeros.

use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use super::counts::{logistic, successes};
use super::{Kernel, Law, Reading, draw_gamma, gamma_cdf};
use crate::linalg::special::log_gamma;
use crate::linalg::{Dual, Real};

pub struct Gamma {
    /// k.
    pub shape: Dual,
}

impl Law for Gamma {
    fn normaliser(&self, reading: &Reading) -> Dual {
        let k = self.shape;
        k * k.ln() + (k - 1.0) * reading.value.ln() - log_gamma(k)
    }

    fn kernel(&self, reading: &Reading, eta: Dual) -> Kernel {
        // −k (η + y/μ).
        let weight = self.shape * reading.value * (-eta).exp();
        Kernel {
            value: -self.shape * eta - weight,
            slope: weight - self.shape,
            weight,
        }
    }

    fn variance(&self, _: &Reading, eta: f64) -> f64 {
        (2.0 * eta).exp() / self.shape.value
    }

    fn draw(&self, _: &Reading, eta: f64, random: &mut ChaCha8Rng) -> f64 {
        eta.exp() * draw_gamma(self.shape.value, random) / self.shape.value
    }

    fn below(&self, reading: &Reading, eta: f64) -> [f64; 2] {
        let k = self.shape.value;
        [gamma_cdf(k, k * reading.value * (-eta).exp()); 2]
    }
}

/// An amount with the mean exp η, which is there with the log-odds a + bη.
pub struct DeltaGamma {
    pub amount: Gamma,
    pub intercept: Dual,
    pub slope: Dual,
}

impl DeltaGamma {
    fn presence(&self, eta: f64) -> f64 {
        logistic(self.intercept.value + self.slope.value * eta)
    }
}

impl Law for DeltaGamma {
    fn normaliser(&self, reading: &Reading) -> Dual {
        if reading.value > 0.0 {
            self.amount.normaliser(reading)
        } else {
            Dual::default()
        }
    }

    fn kernel(&self, reading: &Reading, eta: Dual) -> Kernel {
        let is_present = reading.value > 0.0;
        let mut kernel = successes(
            f64::from(is_present),
            1.0,
            self.intercept + self.slope * eta,
        );
        kernel.slope = kernel.slope * self.slope;
        kernel.weight = kernel.weight * self.slope.powi(2);
        if is_present {
            let amount = self.amount.kernel(reading, eta);
            kernel.value += amount.value;
            kernel.slope += amount.slope;
            kernel.weight += amount.weight;
        }
        kernel
    }

    fn mean(&self, _: &Reading, eta: f64) -> f64 {
        self.presence(eta) * eta.exp()
    }

    fn variance(&self, _: &Reading, eta: f64) -> f64 {
        // p μ² (1/k + 1 − p).
        let p = self.presence(eta);
        p * (2.0 * eta).exp() * (self.amount.shape.value.recip() + 1.0 - p)
    }

    fn draw(&self, reading: &Reading, eta: f64, random: &mut ChaCha8Rng) -> f64 {
        match random.random::<f64>() < self.presence(eta) {
            true => self.amount.draw(reading, eta, random),
            false => 0.0,
        }
    }

    fn below(&self, reading: &Reading, eta: f64) -> [f64; 2] {
        let p = self.presence(eta);
        let up_to = 1.0 - p + p * self.amount.below(reading, eta)[1];
        [if reading.value > 0.0 { up_to } else { 0.0 }, up_to]
    }
}
