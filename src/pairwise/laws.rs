//! Gaussian pairs, plain or censored.

use std::f64::consts::TAU;

use super::{Law, Numbers, Reading};
use crate::data::Site;
use crate::latent::kernel::Kernel;
use crate::linalg::special::{bivariate_normal_cdf, log_normal_cdf};
use crate::linalg::{Dual, Real};

/// The numbers are the two variances and the covariance.
fn plain(&[p, q, c]: &Numbers, a: &Reading, b: &Reading) -> (f64, Numbers) {
    let p = p + a.variance;
    let q = q + b.variance;
    let determinant = p * q - c * c;
    let inverse = determinant.recip();
    // (x, y)ᵀ = Σ⁻¹(a, b)ᵀ, for Σ = [p, c; c, q].
    let x = (q * a.value - c * b.value) * inverse;
    let y = (p * b.value - c * a.value) * inverse;
    // ℓ = −½ (log((2π)² det Σ) + (a, b) Σ⁻¹ (a, b)ᵀ).
    let value = -0.5 * ((TAU * TAU * determinant).ln() + x * a.value + y * b.value);
    // ∂ℓ/∂Σ = ½ ((x, y)ᵀ(x, y) − Σ⁻¹), in which c appears twice.
    (
        value,
        [
            0.5 * (x * x - q * inverse),
            0.5 * (y * y - p * inverse),
            x * y + c * inverse,
        ],
    )
}

/// Standard normal readings that may be censored. The last number is their
/// correlation.
pub fn censored(&[.., correlation]: &Numbers, a: &Reading, b: &Reading) -> (f64, Numbers) {
    let r = Dual::new(correlation.clamp(-1.0 + 1e-9, 1.0 - 1e-9), 1.0);
    // log φ(seen) + log Φ((limit − r seen)/√(1 − r²)).
    let given = |seen: f64, limit: f64| {
        log_normal_cdf((limit - r * seen) / (1.0 - r * r).sqrt()) - 0.5 * (seen * seen + TAU.ln())
    };
    let found = match (a.censored, b.censored) {
        // log Φ₂(a, b; r).
        (true, true) => bivariate_normal_cdf(a.value, b.value, r).ln(),
        (true, false) => given(b.value, a.value),
        (false, true) => given(a.value, b.value),
        (false, false) => {
            let (value, [.., slope]) = plain(&[1.0, 1.0, r.value], a, b);
            Dual::new(value, slope)
        }
    };
    (found.value, [0.0, 0.0, found.slope])
}

/// The law of pairs under a stationary covariance.
pub fn gaussian(kernel: Kernel, variables: usize) -> Law<'static> {
    let tangents = kernel.tangents();
    let entry = move |kernel: &Kernel,
                      later: &Site,
                      earlier: &Site,
                      lag: usize,
                      same: bool,
                      slope: &mut dyn FnMut(usize, f64)| {
        let class = kernel.class(later, earlier, lag);
        let (value, partials) = kernel.with_partials(later, earlier, class, same);
        (0..tangents).for_each(|k| slope(k, kernel.slope(&partials, class, k)));
        value
    };
    // A variance depends only on the variable, and on whether the site has
    // noise of its own.
    let variance = |kind: usize| {
        let site = Site {
            station: (kind % 2 == 1).then_some(0),
            variable: kind as u16 / 2,
            ..Site::from([0.0; 2])
        };
        let mut slopes = Vec::new();
        (
            entry(&kernel, &site, &site, 0, true, &mut |_, slope| {
                slopes.push(slope)
            }),
            slopes,
        )
    };
    let variances: Vec<(f64, Vec<f64>)> = (0..2 * variables).map(variance).collect();
    let between = move |later: &Site, earlier: &Site, lag: usize, slopes: &mut [Numbers]| {
        let [p, q] = [later, earlier].map(|site| {
            &variances[2 * usize::from(site.variable) + usize::from(site.station.is_some())]
        });
        [
            p.0,
            q.0,
            entry(&kernel, later, earlier, lag, false, &mut |k, slope| {
                slopes[k] = [p.1[k], q.1[k], slope]
            }),
        ]
    };
    Law {
        tangents,
        between: Box::new(between),
        log_density: plain,
    }
}
