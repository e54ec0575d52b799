//! Special functions that `libm` lacks.

use std::f64::consts::{PI, SQRT_2, TAU};
use std::sync::LazyLock;

use super::{Dual, Real};

pub fn normal_cdf(z: f64) -> f64 {
    0.5 * libm::erfc(-z / SQRT_2)
}

pub fn normal_density(z: f64) -> f64 {
    (-0.5 * z * z).exp() / TAU.sqrt()
}

/// The inverse of [`normal_cdf`]. Newton's method converges from zero, because the function is concave beyond it.
pub fn normal_quantile(p: f64) -> f64 {
    (0..60).fold(0.0, |z, _| z - (normal_cdf(z) - p) / normal_density(z))
}

/// log Φ(z), which stays finite far into the tail.
pub fn log_normal_cdf(z: Dual) -> Dual {
    match z.value < -30.0 {
        true => -0.5 * z * z - (-z * TAU.sqrt()).ln() - z.powi(-2),
        false => z.chain(normal_cdf(z.value), normal_density(z.value)).ln(),
    }
}

/// The nodes and the weights of Gauss and Legendre's rule on [0, 1].
static LEGENDRE: LazyLock<[(f64, f64); 24]> = LazyLock::new(|| {
    const N: f64 = 24.0;
    let polynomial = |x: f64| {
        let next = |[p, q]: [f64; 2], k: f64| [((2.0 * k - 1.0) * x * p - (k - 1.0) * q) / k, p];
        let [p, q] = (1..=24).map(f64::from).fold([1.0, 0.0], next);
        (p, N * (x * p - q) / (x * x - 1.0))
    };
    std::array::from_fn(|k| {
        let guess = (PI * (k as f64 + 0.75) / (N + 0.5)).cos();
        let x = (0..8).fold(guess, |x, _| x - polynomial(x).0 / polynomial(x).1);
        ((1.0 + x) / 2.0, ((1.0 - x * x) * polynomial(x).1.powi(2)).recip())
    })
});

/// P(X ≤ a, Y ≤ b) for standard normals with this correlation, by integrating their density over its arcsine.
pub fn bivariate_normal_cdf(a: f64, b: f64, correlation: Dual) -> Dual {
    let height = |r: f64| (-(a * a + b * b - 2.0 * a * b * r) / (2.0 * (1.0 - r * r))).exp() / TAU;
    let (r, angle) = (correlation.value, correlation.value.asin());
    let gained: f64 = LEGENDRE.iter().map(|(node, weight)| weight * height((angle * node).sin())).sum();
    let value = (normal_cdf(a) * normal_cdf(b) + angle * gained).max(1e-300);
    correlation.chain(value, height(r) / (1.0 - r * r).sqrt())
}

/// log Γ(x) for x > 0. Its slope comes from the recurrence and then Stirling's series.
pub fn log_gamma(x: Dual) -> Dual {
    let (far, passed) = (x.value + 12.0, (0..12).map(|k| (x.value + f64::from(k)).recip()).sum::<f64>());
    let s = far.powi(-2);
    let series = s * (1.0 / 12.0 - s * (1.0 / 120.0 - s * (1.0 / 252.0 - s / 240.0)));
    x.chain(libm::lgamma(x.value), far.ln() - 0.5 / far - series - passed)
}
