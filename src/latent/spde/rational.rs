//! A real power of the operator, as a sum of whole powers of shifted ones.
//!
//! For λ ≥ 1, a whole m, and f = m − a between 0 and 1,
//!
//! ```text
//! λ^−a = Γ(m) / (Γ(a) Γ(f)) ∫₀^∞ p^(f−1) (λ + p)^−m dp.
//! ```
//!
//! With p = s t/(1 − t), a Gauss-Jacobi rule in t takes the integral with a few
//! positive weights. So the sum is one of covariances.

use faer::Mat;
use libm::tgamma;

use crate::latent::Equation;

/// s. With it, a covariance is within 1% of the variance for ν ≥ 1.
const SCALE: f64 = 3.0;

/// One term of the sum.
#[derive(Clone, Copy, Debug)]
pub struct Fraction {
    /// p.
    pub shift: f64,
    /// Its weight in λ^−(α + α_S), and in λ^−α_S.
    pub weights: [f64; 2],
}

/// Nodes in (0, 1) and weights for ∫ t^(a−1) (1 − t)^(b−1) g(t) dt, by Golub and
/// Welsch's method.
fn gauss_jacobi(count: usize, a: f64, b: f64) -> Vec<(f64, f64)> {
    let s = a + b - 2.0;
    // The recurrence of Jacobi's polynomials, in x = 2t − 1.
    let diagonal = |k: f64| match k {
        0.0 => (a - b) / (a + b),
        _ => (a - b) * s / ((2.0 * k + s) * (2.0 * k + s + 2.0)),
    };
    let beside = |k: f64| {
        let ratio = if k == 1.0 {
            1.0
        } else {
            (k + s) / (2.0 * k + s - 1.0)
        };
        (4.0 * k * (k + a - 1.0) * (k + b - 1.0) * ratio / (2.0 * k + s + 1.0)).sqrt()
            / (2.0 * k + s)
    };
    let matrix = Mat::from_fn(count, count, |i, j| match i.abs_diff(j) {
        0 => diagonal(i as f64),
        1 => beside(i.max(j) as f64),
        _ => 0.0,
    });
    let eigen = matrix
        .self_adjoint_eigen(faer::Side::Lower)
        .expect("a small tridiagonal matrix has eigenvalues");
    let total = tgamma(a) * tgamma(b) / tgamma(a + b);
    (0..count)
        .map(|k| {
            (
                (1.0 + eigen.S()[k]) / 2.0,
                total * eigen.U()[(0, k)].powi(2),
            )
        })
        .collect()
}

/// The terms for an equation, with m = ⌈α_S⌉. A whole α_S has one.
pub fn fractions(equation: Equation) -> Vec<Fraction> {
    let f = equation.alpha_s.ceil() - equation.alpha_s;
    if f == 0.0 {
        return vec![Fraction {
            shift: 0.0,
            weights: [1.0; 2],
        }];
    }
    // A term's share of the variance falls as this power of 1 − t, and a rough
    // field has more of it in large p.
    let tail = equation.alpha_s.min(equation.smoothness()).max(0.1);
    let count = if equation.smoothness() < 1.0 { 5 } else { 3 };
    let fraction = |(t, weight): (f64, f64)| {
        // p^(f−1) dp = s^f t^(f−1) (1 − t)^(−f−1) dt.
        let measure = weight * SCALE.powf(f) * (1.0 - t).powf(-f - tail);
        let orders = [equation.alpha + equation.alpha_s, equation.alpha_s];
        Fraction {
            shift: SCALE * t / (1.0 - t),
            weights: orders.map(|a| measure * tgamma(a + f) / (tgamma(a) * tgamma(f))),
        }
    };
    gauss_jacobi(count, f, tail)
        .into_iter()
        .map(fraction)
        .collect()
}
