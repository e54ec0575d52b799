//! Vecchia's factor for the mode of Laplace's method. It is of the working
//! readings, so it changes with their weights.

use faer::prelude::*;

use super::Vecchia;
use crate::error::{Result, input};
use crate::likelihood::Weights;
use crate::linalg::Linearised;
use crate::parameter::Parameters;
use crate::solver::{Reweighted, Solves};

impl Reweighted for Vecchia {
    fn reweigh(&mut self, at: &Linearised<Parameters>, weights: &Weights) -> Result<()> {
        self.factorise(at, weights).map(drop)
    }

    fn solves(&self) -> Solves {
        Solves::Locally
    }

    fn log_det(&mut self) -> f64 {
        // log det C ≈ −2 Σ log G_ii, as 1 / G_ii = sd(row i | its neighbours).
        let term = |roots: &Vec<f64>| -2.0 * self.weight() * roots[roots.len() - 1].ln();
        self.roots.iter().map(term).sum()
    }

    fn solve(&self, x: MatRef<'_, f64>) -> Result<Mat<f64>> {
        // C⁻¹x ≈ GᵀG x.
        Ok(Scale(self.weight()) * self.whiten_transposed(self.whiten(x).as_ref()))
    }

    /// d − d² (GᵀG)_ii, for a row's error variance d.
    fn row_variances(&mut self) -> Result<Vec<f64>> {
        let mut precisions = vec![0.0; self.rows.located.len()];
        for (set, roots) in self.sets.iter().zip(&self.roots) {
            for (&row, root) in set.iter().zip(roots) {
                precisions[row as usize] += root * root;
            }
        }
        let variance = |(row, precision): (u32, f64)| {
            let error = self.rows.own(row);
            error - error * error * precision
        };
        Ok((0..).zip(precisions).map(variance).collect())
    }

    fn tangent_products(&self, _: MatRef<'_, f64>) -> Result<Vec<Mat<f64>>> {
        Err(input!(
            "Vecchia's factor gives no products with the covariance: set solver.likelihood=exact"
        ))
    }
}
