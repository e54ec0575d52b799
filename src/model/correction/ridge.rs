//! The second stage: a ridge regression of each station's errors on every
//! station's past.
//!
//! The penalty on a station's coefficients w is wᵀ C^½ w, where C is the
//! model's covariance of that past. With I in its place, the small differences
//! between neighbours would go unused. With C, the noise would count as much as
//! the largest patterns.

use std::ops::Range;

use faer::prelude::*;
use rayon::prelude::*;

use crate::error::Result;
use crate::linalg::dense;

/// The singular value decomposition C^(−¼) X = Q S Uᵀ of the training windows
/// X.
pub struct Ridge {
    /// C^(−¼) Q.
    basis: Mat<f64>,
    /// U, with a row for each origin.
    scores: Mat<f64>,
    /// The diagonal of S².
    squares: Vec<f64>,
    /// The unit of a penalty: the mean of S² over the predictors.
    unit: f64,
}

/// Each column times its factor.
fn scaled(matrix: MatRef<'_, f64>, factors: &[f64]) -> Mat<f64> {
    matrix * ColRef::from_slice(factors).as_diagonal()
}

impl Ridge {
    /// For the windows of the training origins, and their covariance C.
    pub fn new(covariance: &Mat<f64>, windows: &Mat<f64>) -> Result<Self> {
        let (variances, axes) = dense::eigen(covariance.as_ref())?;
        let whitening = scaled(
            axes.as_ref(),
            &Vec::from_iter(variances.iter().map(|v| v.powf(-0.25))),
        );
        let x = dense::product(whitening.transpose(), windows.as_ref());
        // The smaller of X Xᵀ and XᵀX gives one side, and X then gives the
        // other.
        let is_wide = x.nrows() <= x.ncols();
        let wide = if is_wide { x.as_ref() } else { x.transpose() };
        let (squares, short) = dense::eigen(dense::product(wide, wide.transpose()).as_ref())?;
        let inverses: Vec<f64> = squares.iter().map(|square| square.sqrt().recip()).collect();
        let long = dense::product(wide.transpose(), scaled(short.as_ref(), &inverses).as_ref());
        let (left, scores) = if is_wide {
            (short, long)
        } else {
            (long, short)
        };
        Ok(Self {
            basis: dense::product(whitening.as_ref(), left.as_ref()),
            unit: squares.iter().sum::<f64>() / x.nrows() as f64,
            scores,
            squares,
        })
    }

    /// The errors E on the scores: E U.
    pub fn project(&self, errors: &Mat<f64>) -> Mat<f64> {
        dense::product(errors.as_ref(), self.scores.as_ref())
    }

    /// E U S (S² + λ)⁻¹ Qᵀ C^(−¼) x, for the window x of each new origin.
    pub fn predict(&self, errors: &Mat<f64>, penalty: f64, windows: &Mat<f64>) -> Mat<f64> {
        let gains: Vec<f64> = self
            .squares
            .iter()
            .map(|s| s.sqrt() / (s + penalty * self.unit))
            .collect();
        let coordinates = dense::product(self.basis.transpose(), windows.as_ref());
        dense::product(
            scaled(self.project(errors).as_ref(), &gains).as_ref(),
            coordinates.as_ref(),
        )
    }

    /// The prediction of each block of origins by a fit without it, and without
    /// `margin` origins on either side.
    pub fn held_out(
        &self,
        errors: &Mat<f64>,
        projected: &Mat<f64>,
        penalty: f64,
        blocks: &[Range<usize>],
        margin: usize,
    ) -> Result<Mat<f64>> {
        // The fit is E H, for H = U D Uᵀ and D = S² (S² + λ)⁻¹.
        let shares: Vec<f64> = self
            .squares
            .iter()
            .map(|s| s / (s + penalty * self.unit))
            .collect();
        let shrunk = scaled(self.scores.as_ref(), &shares);
        let residuals = errors - dense::product(projected.as_ref(), shrunk.transpose());
        let of_block = |block: &Range<usize>| {
            let out = block.start.saturating_sub(margin)..errors.ncols().min(block.end + margin);
            // Leaving out the origins B turns their residuals R_B into
            // R_B (I − H_BB)⁻¹.
            let mut factor = Mat::identity(out.len(), out.len());
            dense::add_lower_product(
                factor.as_mut(),
                -1.0,
                shrunk.get(out.clone(), ..),
                self.scores.get(out.clone(), ..).transpose(),
            );
            dense::cholesky(factor.as_mut())?;
            let mut missed = residuals.get(.., out.clone()).transpose().to_owned();
            dense::solve(factor.as_ref(), missed.as_mut());
            Ok(errors.get(.., block.clone()).transpose()
                - missed.subrows(block.start - out.start, block.len()))
        };
        let parts: Vec<Mat<f64>> = blocks.par_iter().map(of_block).collect::<Result<_>>()?;
        Ok(dense::stack(&parts, errors.nrows()).transpose().to_owned())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::{gaussian, stream};

    /// Each block by its own normal equations, with more origins than
    /// predictors and with fewer.
    #[test]
    fn held_out_blocks_are_those_of_separate_regressions() {
        let mut random = stream(0, 0);
        let mut draw = |rows, columns| Mat::from_fn(rows, columns, |_, _| gaussian(&mut random));
        for size in [6, 50] {
            let (x, errors) = (draw(size, 30), draw(3, 30));
            let root = draw(size, 2 * size);
            let root = &root * root.transpose();
            let ridge = Ridge::new(&(&root * &root), &x).unwrap();
            let weights = |origins: &[usize]| {
                let [x, errors] = [&x, &errors].map(|all| dense::rows(all.transpose(), origins));
                let normal = x.transpose() * &x + Scale(0.3 * ridge.unit) * &root;
                normal.partial_piv_lu().solve(x.transpose() * errors)
            };
            let blocks = [0..10, 10..17, 17..30];
            let found = ridge
                .held_out(&errors, &ridge.project(&errors), 0.3, &blocks, 2)
                .unwrap();
            for block in blocks {
                let others = (0..30).filter(|k| k + 2 < block.start || *k >= block.end + 2);
                let expected =
                    weights(&Vec::from_iter(others)).transpose() * x.get(.., block.clone());
                assert!((found.get(.., block) - expected).norm_max() < 1e-8);
            }
            let now = draw(size, 4);
            let expected = weights(&Vec::from_iter(0..30)).transpose() * &now;
            assert!((ridge.predict(&errors, 0.3, &now) - expected).norm_max() < 1e-8);
        }
    }
}
