//! Tweedie's law for 1 < p < 2: the sum of a Poisson number of gamma amounts.
//!
//! The number has the mean λ = μ^(2−p) / (φ (2 − p)). Each amount has the shape
//! a = (2 − p)/(p − 1) and the scale φ (p − 1) μ^(p−1).

use rand_chacha::ChaCha8Rng;

use super::{Kernel, Law, Reading, draw_count, draw_gamma, gamma_cdf};
use crate::linalg::special::log_gamma;
use crate::linalg::{Dual, Real};

/// The gamma functions of this many terms are kept.
const KEPT: usize = 256;
/// A series ends when its terms have fallen by this many factors of e.
const NEGLIGIBLE: f64 = 37.0;

pub struct Tweedie {
    dispersion: Dual,
    power: Dual,
    shape: Dual,
    /// log(j! Γ(ja)), from j = 1.
    divisors: Vec<Dual>,
}

fn divisor(j: f64, shape: Dual) -> Dual {
    libm::lgamma(j + 1.0) + log_gamma(j * shape)
}

impl Tweedie {
    pub fn new(dispersion: Dual, power: Dual) -> Self {
        let shape = (2.0 - power) / (power - 1.0);
        let divisors = (1..=KEPT).map(|j| divisor(j as f64, shape)).collect();
        Self {
            dispersion,
            power,
            shape,
            divisors,
        }
    }

    /// λ, and the scale of an amount.
    fn parts(&self, eta: f64) -> [f64; 2] {
        let [phi, p] = [self.dispersion.value, self.power.value];
        [
            ((2.0 - p) * eta).exp() / (phi * (2.0 - p)),
            phi * (p - 1.0) * ((p - 1.0) * eta).exp(),
        ]
    }

    /// Terms near j vary smoothly over √(j/(1 + a)), so a long series needs only some.
    fn stride(&self, j: f64) -> f64 {
        ((j / (1.0 + self.shape.value)).sqrt() / 3.0)
            .floor()
            .max(1.0)
    }
}

impl Law for Tweedie {
    /// Dunn and Smyth's series: log((1/y) Σ_j z^j / (j! Γ(ja))).
    fn normaliser(&self, &Reading { value: y, .. }: &Reading) -> Dual {
        if y == 0.0 {
            return Dual::default();
        }
        let Self {
            dispersion: phi,
            power: p,
            shape: a,
            ..
        } = *self;
        // z = y^a / ((p − 1)^a φ^(1+a) (2 − p)).
        let log_z = a * (y.ln() - (p - 1.0).ln()) - (1.0 + a) * phi.ln() - (2.0 - p).ln();
        let log_term = |j: f64| {
            j * log_z
                - self
                    .divisors
                    .get(j as usize - 1)
                    .copied()
                    .unwrap_or_else(|| divisor(j, a))
        };
        // The largest term is near λ at μ = y.
        let middle = self.parts(y.ln())[0].round().clamp(1.0, 1e12);
        let stride = self.stride(middle);
        let mut largest = log_term(middle).value;
        let mut sum = Dual::default();
        for (first, step) in [(middle, stride), (middle - stride, -stride)] {
            for j in (0..1000)
                .map(|k| first + f64::from(k) * step)
                .take_while(|&j| j >= 1.0)
            {
                let term = log_term(j);
                if term.value < largest - NEGLIGIBLE {
                    break;
                }
                if term.value > largest {
                    sum = sum * (largest - term.value).exp();
                    largest = term.value;
                }
                sum += (term - largest).exp();
            }
        }
        (stride * sum).ln() + largest - y.ln()
    }

    fn kernel(&self, &Reading { value: y, .. }: &Reading, eta: Dual) -> Kernel {
        let p = self.power;
        // (y μ^(1−p)/(1 − p) − μ^(2−p)/(2 − p)) / φ.
        let fall = ((1.0 - p) * eta).exp() / self.dispersion;
        let [seen, expected] = [y * fall, eta.exp() * fall];
        Kernel {
            value: seen / (1.0 - p) - expected / (2.0 - p),
            slope: seen - expected,
            weight: (p - 1.0) * seen + (2.0 - p) * expected,
        }
    }

    fn variance(&self, _: &Reading, eta: f64) -> f64 {
        self.dispersion.value * (self.power.value * eta).exp()
    }

    fn draw(&self, _: &Reading, eta: f64, random: &mut ChaCha8Rng) -> f64 {
        let [rate, scale] = self.parts(eta);
        scale * draw_gamma(draw_count(rate, random) * self.shape.value, random)
    }

    fn below(&self, &Reading { value: y, .. }: &Reading, eta: f64) -> [f64; 2] {
        let [rate, scale] = self.parts(eta);
        if y == 0.0 {
            return [0.0, (-rate).exp()];
        }
        // Σ_j P(j amounts) P(their sum ≤ y).
        let rate = rate.clamp(f64::MIN_POSITIVE, 1e12);
        let reach = 7.0 * (rate.sqrt() + 1.0);
        let stride = self.stride(rate);
        let first = (rate - reach).floor().max(0.0);
        let numbers = (0..).map(|k| first + f64::from(k) * stride);
        let term = |j: f64| {
            let chance = (j * rate.ln() - rate - libm::lgamma(j + 1.0)).exp();
            stride * chance * gamma_cdf(j * self.shape.value, y / scale)
        };
        [numbers
            .take_while(|&j| j <= rate + reach)
            .map(term)
            .sum::<f64>()
            .min(1.0); 2]
    }
}
