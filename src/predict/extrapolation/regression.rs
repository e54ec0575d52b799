//! The ridge regression of a frame on its features, from the sums of their products.

use faer::prelude::*;

use super::features::FEATURES;
use crate::linalg::dense;

/// The penalties to choose among, as shares of the last frame's sum of squares. Cancelling the ground
/// under clouds takes the least, and a few small frames take the most.
const RIDGES: [f64; 4] = [1e-4, 1e-3, 1e-2, 1e-1];
/// With fewer rows than this for each feature, no penalty makes the fit of any use.
const ROWS_PER_FEATURE: f64 = 5.0;

/// [−β; 1], for β = (XᵀX + λI)⁻¹ Xᵀe, from [X e]ᵀ[X e]. The constant has no penalty.
fn contrast(gram: &Mat<f64>, ridge: f64) -> Option<Mat<f64>> {
    let constant = FEATURES - 1;
    let count = Some(gram[(constant, constant)]).filter(|&count| count > 0.0)?;
    let about_mean = gram[(0, 0)] - gram[(0, constant)].powi(2) / count;
    let mut normal = gram.get(..FEATURES, ..FEATURES).to_owned();
    (0..constant).for_each(|k| normal[(k, k)] += ridge * about_mean + 1e-12 * gram[(0, 0)]);
    let mut contrast = -gram.get(.., FEATURES..);
    dense::solve(
        dense::root(normal).ok()?.as_ref(),
        contrast.subrows_mut(0, FEATURES),
    );
    contrast[(FEATURES, 0)] = 1.0;
    Some(contrast)
}

/// β from the [X e]ᵀ[X e] of two or more outcomes, in order of time. The penalty is that under
/// which the earlier half and the later half predict each other best.
pub fn coefficients(grams: &[Mat<f64>]) -> Option<Vec<f64>> {
    let sum = |some: &[Mat<f64>]| some.iter().cloned().reduce(|sum, own| sum + own);
    let (first, second) = grams.split_at(grams.len().div_ceil(2));
    let halves = [sum(first)?, sum(second)?];
    let error = |ridge: f64| {
        let of_half = |k: usize| {
            let contrast = contrast(&halves[1 - k], ridge)?;
            Some(dense::inner(
                contrast.as_ref(),
                (&halves[k] * &contrast).as_ref(),
            ))
        };
        Some((of_half(0)? + of_half(1)?, ridge))
    };
    let (_, ridge) = RIDGES
        .into_iter()
        .filter_map(error)
        .min_by(|a, b| a.0.total_cmp(&b.0))?;
    let whole = &halves[0] + &halves[1];
    let has_rows = whole[(FEATURES - 1, FEATURES - 1)] > ROWS_PER_FEATURE * FEATURES as f64;
    let contrast = contrast(&whole, ridge).filter(|_| has_rows)?;
    Some(
        contrast.col_as_slice(0)[..FEATURES]
            .iter()
            .map(|own| -own)
            .collect(),
    )
}
