//! Positive definite block-tridiagonal matrices with dense blocks of any sizes.

use faer::prelude::*;

use super::dense;
use crate::error::Result;

/// The lower half of a symmetric block-tridiagonal matrix, or its Cholesky
/// factor.
#[derive(Clone, Debug, Default)]
pub struct BlockTridiagonal {
    /// Where each block starts, then the size.
    starts: Vec<usize>,
    diagonal: Vec<Mat<f64>>,
    /// `below[k]` joins block k to block k − 1; the first has no columns.
    below: Vec<Mat<f64>>,
}

impl BlockTridiagonal {
    /// The matrix with `entry(i, j)` at each i ≥ j in the band.
    pub fn from_fn(starts: Vec<usize>, entry: impl Fn(usize, usize) -> f64) -> Self {
        let mut diagonal = Vec::new();
        let mut below = Vec::new();
        for k in 0..starts.len() - 1 {
            let before = starts[k.saturating_sub(1)];
            let first = starts[k];
            let size = starts[k + 1] - starts[k];
            diagonal.push(Mat::from_fn(size, size, |i, j| {
                if i >= j {
                    entry(first + i, first + j)
                } else {
                    0.0
                }
            }));
            below.push(Mat::from_fn(size, first - before, |i, j| {
                entry(first + i, before + j)
            }));
        }
        Self {
            starts,
            diagonal,
            below,
        }
    }

    /// Calls `visit(i, j, value)` at each i ≥ j in the band.
    pub fn for_each(&self, mut visit: impl FnMut(usize, usize, f64)) {
        for (k, (diagonal, below)) in self.diagonal.iter().zip(&self.below).enumerate() {
            let first = self.starts[k];
            let size = diagonal.nrows();
            for j in 0..below.ncols() {
                (0..size).for_each(|i| visit(first + i, first - below.ncols() + j, below[(i, j)]));
            }
            for j in 0..size {
                (j..size).for_each(|i| visit(first + i, first + j, diagonal[(i, j)]));
            }
        }
    }

    pub fn diagonal(&self) -> Vec<f64> {
        self.diagonal
            .iter()
            .flat_map(|block| block.diagonal().column_vector().iter().copied())
            .collect()
    }

    /// Becomes its own Cholesky factor, and returns the log-determinant.
    pub fn factorise(&mut self) -> Result<f64> {
        let mut log_det = 0.0;
        for (k, below) in self.below.iter_mut().enumerate() {
            if k > 0 {
                // L_(k,k−1) = A_(k,k−1) L_(k−1,k−1)⁻ᵀ.
                dense::solve_lower(
                    self.diagonal[k - 1].as_ref(),
                    below.as_mut().transpose_mut(),
                );
                // L_kk L_kkᵀ = A_kk − L_(k,k−1) L_(k,k−1)ᵀ.
                dense::add_lower_product(
                    self.diagonal[k].as_mut(),
                    -1.0,
                    below.as_ref(),
                    below.transpose(),
                );
            }
            log_det += dense::cholesky(self.diagonal[k].as_mut())?;
        }
        Ok(log_det)
    }

    /// x ← A⁻¹ x, given the factor.
    pub fn solve(&self, mut x: MatMut<'_, f64>) {
        let blocks = || self.diagonal.iter().zip(&self.below).zip(&self.starts);
        // Forwards: x_k ← L_kk⁻¹ (x_k − L_(k,k−1) x_(k−1)).
        for ((diagonal, below), &first) in blocks() {
            let pair = x
                .rb_mut()
                .subrows_mut(first - below.ncols(), below.ncols() + below.nrows());
            let (before, mut here) = pair.split_at_row_mut(below.ncols());
            dense::add_product(here.rb_mut(), -1.0, below.as_ref(), before.rb());
            dense::solve_lower(diagonal.as_ref(), here);
        }
        // Backwards: x_k ← L_kk⁻ᵀ (x_k − L_(k+1,k)ᵀ x_(k+1)).
        for ((diagonal, below), &first) in blocks().rev() {
            let pair = x
                .rb_mut()
                .subrows_mut(first - below.ncols(), below.ncols() + below.nrows());
            let (before, mut here) = pair.split_at_row_mut(below.ncols());
            dense::solve_upper(diagonal.as_ref(), here.rb_mut());
            dense::add_product(before, -1.0, below.transpose(), here.rb());
        }
    }

    /// The band of A⁻¹, given the factor.
    pub fn selected_inverse(&self) -> Self {
        let diagonal = self
            .diagonal
            .iter()
            .map(|factor| dense::invert(factor.as_ref()))
            .collect();
        let mut inverse = Self {
            starts: self.starts.clone(),
            diagonal,
            below: self.below.clone(),
        };
        for k in (1..self.diagonal.len()).rev() {
            // Takahashi's recurrence for Z = A⁻¹, with
            // Y = L_(k,k−1) L_(k−1,k−1)⁻¹.
            let mut regression = self.below[k].clone();
            dense::solve_upper(
                self.diagonal[k - 1].as_ref(),
                regression.as_mut().transpose_mut(),
            );
            // Z_(k,k−1) = −Z_kk Y.
            inverse.below[k].fill(0.0);
            dense::add_product(
                inverse.below[k].as_mut(),
                -1.0,
                inverse.diagonal[k].as_ref(),
                regression.as_ref(),
            );
            // Z_(k−1,k−1) = (L_(k−1,k−1) L_(k−1,k−1)ᵀ)⁻¹ − Yᵀ Z_(k,k−1).
            dense::add_product(
                inverse.diagonal[k - 1].as_mut(),
                -1.0,
                regression.transpose(),
                inverse.below[k].as_ref(),
            );
        }
        inverse
    }
}
