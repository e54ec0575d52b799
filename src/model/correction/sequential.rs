//! A ridge regression for each station that is learnt as the readings come.
//!
//! A station's errors are regressed on x, every station's last error and last change. That finds
//! what the model lacks under today's flow, such as a position that is a little wrong. With the
//! origins in order, K = XᵀX and K + Λ = L Lᵀ, the prediction at the origin k from the errors E that
//! are known by then is
//!
//! ```text
//! ê_k = Σ_(j ≤ k − h) L_kj (L⁻¹E)_j.
//! ```
//!
//! So one factor gives a true forecast from every origin and at every horizon, and `recent` can
//! judge how much of those to believe.

use std::ops::Range;

use faer::prelude::*;
use rayon::prelude::*;

use super::predictors::Errors;
use crate::data::Panel;
use crate::error::Result;
use crate::linalg::dense;

/// The origins of this many steps share a factor, and learn from the two such blocks before them
/// too. On average that is as long a memory as `recent` has.
const BLOCK: i64 = 32;
pub const REACH: usize = 3 * BLOCK as usize;

struct Block {
    /// The origins that it predicts from, and the first that it learns from.
    own: Range<usize>,
    first: usize,
    factor: Mat<f64>,
}

pub struct Sequential<'a> {
    origins: &'a [usize],
    blocks: Vec<Block>,
}

/// L. Each Λ_k is the mean of K's diagonal so far, which takes signal and noise as equal. An origin
/// with larger predictors has its own, so that no single storm decides the regression.
fn factor(predictors: MatRef<'_, f64>) -> Result<Mat<f64>> {
    let count = predictors.ncols();
    let mut gram = Mat::zeros(count, count);
    dense::multiply_lower(gram.as_mut(), predictors.transpose(), predictors);
    let mut total = 0.0;
    for k in 0..count {
        let own = gram[(k, k)];
        total += own;
        // Until a predictor is other than zero, any penalty gives the same.
        gram[(k, k)] += if total > 0.0 {
            own.max(total / (k + 1) as f64)
        } else {
            1.0
        };
    }
    dense::cholesky(gram.as_mut())?;
    Ok(gram)
}

impl<'a> Sequential<'a> {
    /// The predictors have a column for each of a panel's `origins`. `steps` has the record's step
    /// for each of the panel's, so that the blocks are the same however the readings arrive.
    pub fn new(
        predictors: MatRef<'_, f64>,
        origins: &'a [usize],
        panel: &Panel,
        steps: &[i64],
    ) -> Result<Self> {
        let block_of =
            |&origin: &usize| (panel.run_of(origin).start, steps[origin].div_euclid(BLOCK));
        let numbers = Vec::from_iter(origins.iter().map(block_of));
        let block = |same: &[(usize, i64)]| {
            let (run, number) = same[0];
            let [first, start] =
                [number - 2, number].map(|from| numbers.partition_point(|&own| own < (run, from)));
            let own = start..start + same.len();
            Ok(Block {
                factor: factor(predictors.get(.., first..own.end))?,
                own,
                first,
            })
        };
        let blocks = numbers
            .par_chunk_by(|a, b| a == b)
            .map(block)
            .collect::<Result<_>>()?;
        Ok(Self { origins, blocks })
    }

    /// ê, for the errors at a horizon.
    pub fn predict(&self, errors: &Errors, horizon: usize) -> Mat<f64> {
        let of_block = |Block { own, first, factor }: &Block| {
            let mut innovations = errors
                .values
                .get(.., *first..own.end)
                .transpose()
                .to_owned();
            dense::solve_lower(factor.as_ref(), innovations.as_mut());
            let weight = |k: usize, j: usize| {
                let is_known = self.origins[first + j] + horizon <= self.origins[own.start + k];
                if is_known {
                    factor[(own.start - first + k, j)]
                } else {
                    0.0
                }
            };
            let weights = Mat::from_fn(own.len(), factor.ncols(), weight);
            dense::product(weights.as_ref(), innovations.as_ref())
        };
        let parts: Vec<_> = self.blocks.par_iter().map(of_block).collect();
        dense::stack(&parts, errors.values.nrows())
            .transpose()
            .to_owned()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::{gaussian, stream};

    #[test]
    fn each_prediction_is_that_of_a_regression_on_the_errors_known_by_then() {
        let mut random = stream(0, 0);
        let mut draw = |rows, columns| Mat::from_fn(rows, columns, |_, _| gaussian(&mut random));
        let (count, horizon) = (150, 3);
        let x = draw(5, count);
        let errors = Errors {
            values: draw(2, count),
            seen: Mat::ones(2, count),
        };
        let panel = Panel {
            width: 2,
            runs: std::iter::once(0..count).collect(),
            values: vec![0.0; 2 * count],
            variables: Vec::new(),
        };
        let (origins, steps): (Vec<usize>, Vec<i64>) = (0..count).zip(10..).unzip();
        let found = Sequential::new(x.as_ref(), &origins, &panel, &steps)
            .unwrap()
            .predict(&errors, horizon);
        // The last origin's step is 159, so it learns from the step 64 on.
        for (origin, first) in [(20, 0), (149, 54)] {
            let (mut normal, mut right, mut total) =
                (Mat::<f64>::identity(5, 5), Mat::<f64>::zeros(5, 2), 0.0);
            for j in first..=origin - horizon {
                let size = x.col(j).squared_norm_l2();
                total += size;
                let weight = Scale(size.max(total / (j + 1 - first) as f64).recip());
                normal += weight * x.col(j) * x.col(j).transpose();
                right += weight * x.col(j) * errors.values.col(j).transpose();
            }
            let expected = normal.partial_piv_lu().solve(right).transpose() * x.col(origin);
            assert!((found.col(origin) - expected).norm_max() < 1e-10);
        }
    }
}
