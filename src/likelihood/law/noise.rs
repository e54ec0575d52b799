//! η plus noise: with heavy tails, or held within limits.

use std::f64::consts::{PI, TAU};

use rand_chacha::ChaCha8Rng;

use super::{Kernel, Law, Reading, beta_cdf, draw_gamma};
use crate::linalg::special::{log_gamma, log_normal_cdf, normal_cdf, normal_density};
use crate::linalg::{Dual, Real, gaussian};

/// η + σ t, for Student's t with ν > 2 degrees of freedom.
pub struct Student {
    scale: Dual,
    freedom: Dual,
    /// The logarithm of the density at y = η.
    peak: Dual,
    weight: Dual,
}

impl Student {
    /// `surprise` is how far a reading usually lies from what its neighbours suggest.
    pub fn new(scale: Dual, freedom: Dual, surprise: f64) -> Self {
        let peak = log_gamma((freedom + 1.0) / 2.0)
            - log_gamma(freedom / 2.0)
            - (scale * (PI * freedom).sqrt()).ln();
        // The curvature is negative in the tails, so one weight serves for all the rows.
        // Fisher's information makes Laplace's integral right where the noise is far larger
        // than the field. That of the Gaussian with the same peak does where it is far smaller.
        // Between them, this share of the latter is within 0.01 a reading of quadrature.
        let ratio = (surprise / scale).powi(4);
        let share = ratio / (ratio + 30.0);
        let fisher = (freedom + 1.0) / ((freedom + 3.0) * scale * scale);
        let weight = (1.0 - share) * fisher + share * TAU * (2.0 * peak).exp();
        Self {
            scale,
            freedom,
            peak,
            weight,
        }
    }
}

impl Law for Student {
    fn normaliser(&self, _: &Reading) -> Dual {
        self.peak
    }

    fn kernel(&self, reading: &Reading, eta: Dual) -> Kernel {
        let error = reading.value - eta;
        let width = self.freedom * self.scale.powi(2);
        Kernel {
            value: -0.5 * (self.freedom + 1.0) * (1.0 + error * error / width).ln(),
            slope: (self.freedom + 1.0) * error / (width + error * error),
            weight: self.weight,
        }
    }

    fn scale(&self) -> f64 {
        self.scale.value
    }

    fn has_identity_link(&self) -> bool {
        true
    }

    fn mean(&self, _: &Reading, eta: f64) -> f64 {
        eta
    }

    fn variance(&self, _: &Reading, _: f64) -> f64 {
        self.scale.value.powi(2) * self.freedom.value / (self.freedom.value - 2.0).max(1e-9)
    }

    fn draw(&self, _: &Reading, eta: f64, random: &mut ChaCha8Rng) -> f64 {
        let half = self.freedom.value / 2.0;
        eta + self.scale.value * gaussian(random) * (half / draw_gamma(half, random)).sqrt()
    }

    fn least(&self, _: &Reading) -> f64 {
        f64::MIN
    }

    fn below(&self, reading: &Reading, eta: f64) -> [f64; 2] {
        // P(T > |t|) = ½ I_x(ν/2, ½), at x = ν/(ν + t²).
        let t = (reading.value - eta) / self.scale.value;
        let nu = self.freedom.value;
        let tail = 0.5 * beta_cdf(nu / 2.0, 0.5, nu / (nu + t * t));
        [if t < 0.0 { tail } else { 1.0 - tail }; 2]
    }
}

/// η + σ ε, of which only "at most the floor" or "at least the ceiling" is known
/// beyond those limits.
pub struct Censored {
    pub sd: Dual,
}

impl Censored {
    /// The first two moments of ε, once it is held within the limits.
    fn held(&self, reading: &Reading, eta: f64) -> [f64; 2] {
        // With a ≤ ε ≤ b: E ε = aΦ(a) + bΦ(−b) + φ(a) − φ(b),
        // and E ε² = 1 + (a² − 1)Φ(a) + (b² − 1)Φ(−b) + aφ(a) − bφ(b).
        let [a, b] = reading
            .limits
            .map(|limit| ((limit - eta) / self.sd.value).clamp(-1e100, 1e100));
        let [under, over] = [normal_cdf(a), normal_cdf(-b)];
        let [low, high] = [a, b].map(normal_density);
        [
            a * under + b * over + low - high,
            1.0 + (a * a - 1.0) * under + (b * b - 1.0) * over + a * low - b * high,
        ]
    }
}

fn is_exact(
    &Reading {
        value,
        limits: [floor, ceiling],
        ..
    }: &Reading,
) -> bool {
    floor < value && value < ceiling
}

impl Law for Censored {
    fn normaliser(&self, reading: &Reading) -> Dual {
        if is_exact(reading) {
            -(self.sd * TAU.sqrt()).ln()
        } else {
            Dual::default()
        }
    }

    fn kernel(&self, reading: &Reading, eta: Dual) -> Kernel {
        let precision = self.sd.powi(-2);
        if is_exact(reading) {
            let error = reading.value - eta;
            return Kernel {
                value: -0.5 * precision * error * error,
                slope: precision * error,
                weight: precision,
            };
        }
        // log Φ(z), for z = (floor − η)/σ or (η − ceiling)/σ.
        let [floor, ceiling] = reading.limits;
        let (side, limit) = if reading.value <= floor {
            (-1.0, floor)
        } else {
            (1.0, ceiling)
        };
        let z = side * (eta - limit) / self.sd;
        let value = log_normal_cdf(z);
        // r = φ(z)/Φ(z) is its slope in z, and r (z + r) its curvature, which tends to 1.
        let ratio = (-0.5 * z * z - value).exp() / TAU.sqrt();
        let curvature = if z.value < -30.0 {
            1.0 - z.powi(-2)
        } else {
            ratio * (z + ratio)
        };
        Kernel {
            value,
            slope: side * ratio / self.sd,
            weight: precision * curvature,
        }
    }

    fn scale(&self) -> f64 {
        self.sd.value
    }

    fn has_identity_link(&self) -> bool {
        true
    }

    fn mean(&self, reading: &Reading, eta: f64) -> f64 {
        let [floor, ceiling] = reading.limits;
        (eta + self.sd.value * self.held(reading, eta)[0]).clamp(floor, ceiling)
    }

    fn variance(&self, reading: &Reading, eta: f64) -> f64 {
        let [first, second] = self.held(reading, eta);
        self.sd.value.powi(2) * (second - first * first).max(0.0)
    }

    fn draw(&self, reading: &Reading, eta: f64, random: &mut ChaCha8Rng) -> f64 {
        let [floor, ceiling] = reading.limits;
        (eta + self.sd.value * gaussian(random)).clamp(floor, ceiling)
    }

    fn least(&self, reading: &Reading) -> f64 {
        reading.limits[0]
    }

    fn below(
        &self,
        &Reading {
            value,
            limits: [floor, ceiling],
            ..
        }: &Reading,
        eta: f64,
    ) -> [f64; 2] {
        let chance = normal_cdf((value.clamp(floor, ceiling) - eta) / self.sd.value);
        [
            if value <= floor { 0.0 } else { chance },
            if value >= ceiling { 1.0 } else { chance },
        ]
    }
}
