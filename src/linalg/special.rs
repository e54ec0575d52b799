//! Special functions, each from the more accurate of statrs and libm. The
//! errors quoted are the largest found against mpmath at 40 digits.

use std::f64::consts::{LN_2, LOG2_E, PI, SQRT_2, TAU};
use std::sync::LazyLock;

use statrs::function::erf::erfc_inv;
use statrs::function::gamma::digamma;

use super::{Dual, Real};

/// Φ(z). On [−30, 8] its relative error is 1e-13 with libm's `erfc`, and 1e-10
/// with that of statrs.
pub fn normal_cdf(z: f64) -> f64 {
    0.5 * libm::erfc(-z / SQRT_2)
}

pub fn normal_density(z: f64) -> f64 {
    (-0.5 * z * z).exp() / TAU.sqrt()
}

/// The inverse of [`normal_cdf`], with a relative error of 4e-16.
pub fn normal_quantile(p: f64) -> f64 {
    // Φ⁻¹(p) = −√2 erfc⁻¹(2p)
    -SQRT_2 * erfc_inv(2.0 * p)
}

/// log Φ(z), which stays finite far into the tail.
pub fn log_normal_cdf(z: Dual) -> Dual {
    match z.value < -30.0 {
        // Φ(z) = φ(z) (1 − z⁻² + O(z⁻⁴)) / (−z), as z → −∞.
        true => -0.5 * z * z - (-z * TAU.sqrt()).ln() - z.powi(-2),
        false => z.chain(normal_cdf(z.value), normal_density(z.value)).ln(),
    }
}

/// The nodes and the weights of Gauss and Legendre's rule on [0, 1].
static LEGENDRE: LazyLock<[(f64, f64); 24]> = LazyLock::new(|| {
    const N: f64 = 24.0;
    let polynomial = |x: f64| {
        // k P_k = (2k − 1) x P_(k−1) − (k − 1) P_(k−2).
        let next = |[p, q]: [f64; 2], k: f64| [((2.0 * k - 1.0) * x * p - (k - 1.0) * q) / k, p];
        let [p, q] = (1..=24).map(f64::from).fold([1.0, 0.0], next);
        // P_N′ = N (x P_N − P_(N−1)) / (x² − 1).
        (p, N * (x * p - q) / (x * x - 1.0))
    };
    std::array::from_fn(|k| {
        let guess = (PI * (k as f64 + 0.75) / (N + 0.5)).cos();
        // Newton's method finds a root x of P_N. Its weight on [0, 1] is
        // 1 / ((1 − x²) P_N′(x)²).
        let x = (0..8).fold(guess, |x, _| x - polynomial(x).0 / polynomial(x).1);
        (
            (1.0 + x) / 2.0,
            ((1.0 - x * x) * polynomial(x).1.powi(2)).recip(),
        )
    })
});

/// P(X ≤ a, Y ≤ b) for standard normals with this correlation, by integrating
/// their density over its arcsine.
pub fn bivariate_normal_cdf(a: f64, b: f64, correlation: Dual) -> Dual {
    // h(r) = exp(−(a² + b² − 2abr) / (2 (1 − r²))) / 2π.
    let height = |r: f64| (-(a * a + b * b - 2.0 * a * b * r) / (2.0 * (1.0 - r * r))).exp() / TAU;
    let r = correlation.value;
    let angle = correlation.value.asin();
    // P = Φ(a) Φ(b) + ∫ h(sin t) dt, from 0 to arcsin r.
    let gained: f64 = LEGENDRE
        .iter()
        .map(|(node, weight)| weight * height((angle * node).sin()))
        .sum();
    let value = (normal_cdf(a) * normal_cdf(b) + angle * gained).max(1e-300);
    // ∂P/∂r = h(r) / √(1 − r²), the density at (a, b): Plackett's identity.
    correlation.chain(value, height(r) / (1.0 - r * r).sqrt())
}

/// log Γ(x) for x > 0. On [0.001, 100] its error is 3e-16 with libm's `lgamma`,
/// and 9e-15 with the `ln_gamma` of statrs.
pub fn log_gamma(x: Dual) -> Dual {
    x.chain(libm::lgamma(x.value), digamma(x.value))
}

/// The cosine and the sine of 2π × each number of turns, to 1e-9, in a loop with no branch,
/// which the compiler turns into vector instructions.
pub fn cos_sin_of_turns(turns: &[f64], cosines: &mut [f64], sines: &mut [f64]) {
    super::dispatch(
        #[inline(always)]
        || {
            for ((turn, cosine), sine) in turns.iter().zip(cosines).zip(sines) {
                // Taylor's series at a quarter of the angle, which is then doubled twice.
                let x = TAU / 4.0 * (turn - turn.round_ties_even());
                let series = |divisors: [f64; 5]| {
                    divisors
                        .iter()
                        .fold(1.0, |sum, d| 1.0 - sum * x * x * d.recip())
                };
                let (c, s) = (
                    series([90.0, 56.0, 30.0, 12.0, 2.0]),
                    x * series([110.0, 72.0, 42.0, 20.0, 6.0]),
                );
                let (c, s) = (c * c - s * s, 2.0 * c * s);
                (*cosine, *sine) = (c * c - s * s, 2.0 * c * s);
            }
        },
    )
}

/// eˣ for |x| < 700, to 1e-14, in a form that a loop can take several of at once.
#[inline(always)]
pub fn branchless_exp(x: f64) -> f64 {
    /// Adding this rounds a number to a whole one, which is then in the lowest bits.
    const ROUNDER: f64 = 1.5 * (1_u64 << 52) as f64;
    // eˣ = 2ⁿ eʳ, with Taylor's series for |r| ≤ ½ log 2.
    let rounded = x * LOG2_E + ROUNDER;
    let r = x - (rounded - ROUNDER) * LN_2;
    // Its even and its odd terms are summed apart, so that neither waits for the other.
    let square = r * r;
    let half = |factorials: [f64; 6]| {
        factorials
            .iter()
            .fold(0.0, |sum, k| sum * square + k.recip())
    };
    let even = half([3628800.0, 40320.0, 720.0, 24.0, 2.0, 1.0]);
    let series = even + r * half([39916800.0, 362880.0, 5040.0, 120.0, 6.0, 1.0]);
    series * f64::from_bits(rounded.to_bits().wrapping_add(1023) << 52)
}
