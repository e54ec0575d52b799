//! η plus Gaussian noise, held within limits.

use std::f64::consts::TAU;

use rand_chacha::ChaCha8Rng;

use super::{Kernel, Law, Reading};
use crate::linalg::special::{log_normal_cdf, normal_cdf, normal_density};
use crate::linalg::{Dual, Real, gaussian};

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
