//! Kriging each target from the rows nearest to it. It has no likelihood.

use std::sync::Arc;

use faer::prelude::*;
use rayon::prelude::*;

use super::Rows;
use super::neighbours::{Finder, REACH};
use crate::data::{Series, Site};
use crate::error::Result;
use crate::latent::Sum;
use crate::likelihood::Weights;
use crate::linalg::packed::Packed;
use crate::linalg::{Linearised, dense, dot};
use crate::parameter::Parameters;
use crate::solver::{Diagnostics, Posterior, Workspace};

/// A target has rows on both sides of it in time, and takes this many times a
/// row's neighbours.
pub const WIDER: usize = 3;

pub struct LocalKriging {
    rows: Rows,
    count: usize,
}

impl LocalKriging {
    pub fn new(sum: Sum, series: Arc<Series>, neighbours: usize) -> Self {
        Self {
            rows: Rows::new(sum, series),
            count: WIDER * neighbours,
        }
    }

    /// For each target, `finish(its neighbours, their kriging weights, the
    /// variance left)`.
    fn krige<U: Send>(&self, finish: impl Fn(&[u32], &[f64], f64) -> U + Sync) -> Result<Vec<U>> {
        let Rows {
            series,
            kernel,
            located,
            ..
        } = &self.rows;
        let finder = Finder::new(series, kernel, false);
        let one = |factor: &mut Packed, target: &(usize, Site)| {
            let set = finder.around(*target, self.count);
            self.rows.covariance(&set, factor);
            factor.factorise()?;
            // With C = L Lᵀ and c the covariances with the target: the variance
            // falls by ‖L⁻¹c‖², and the weights are C⁻¹c.
            let mut weights: Vec<f64> = set
                .iter()
                .map(|&row| kernel.between(target, &located[row as usize]))
                .collect();
            factor.solve_lower(&mut weights);
            let variance = kernel.between(target, target) - dot(&weights, &weights);
            factor.solve_upper(&mut weights);
            Ok(finish(&set, &weights, variance))
        };
        series
            .located(&series.targets)
            .par_iter()
            .map_init(Packed::default, one)
            .collect()
    }
}

impl Workspace for LocalKriging {
    fn diagnostics(&self) -> Diagnostics {
        let nearby = format!(
            "each target was kriged from its {} nearest readings \
             (solver.neighbours)",
            self.count
        );
        Diagnostics {
            shortfall: Some(nearby),
            ..Diagnostics::default()
        }
    }
}

impl Posterior for LocalKriging {
    fn condition(&mut self, at: &Parameters, weights: &Weights) -> Result<()> {
        self.rows
            .set(&Linearised::constant(at.clone()), weights, 2 * REACH)
    }

    fn means(&self, x: MatRef<'_, f64>) -> Result<Mat<f64>> {
        let row = |set: &[u32], weights: &[f64], _| {
            // cᵀ C⁻¹ x, on the target's neighbours.
            Mat::from_fn(1, x.ncols(), |_, j| {
                set.iter()
                    .zip(weights)
                    .map(|(&k, weight)| weight * x[(k as usize, j)])
                    .sum()
            })
        };
        Ok(dense::stack(&self.krige(row)?, x.ncols()))
    }

    fn variances(&mut self) -> Result<Vec<f64>> {
        self.krige(|_, _, variance| variance)
    }
}
