//! Kriging each target from the rows nearest to it. It has no likelihood.

use std::sync::Arc;

use faer::prelude::*;
use indexmap::IndexMap;
use rayon::prelude::*;

use super::Rows;
use super::correlated::ByCovariance;
use super::neighbours::{Finder, REACH};
use crate::data::Series;
use crate::error::Result;
use crate::latent::Sum;
use crate::latent::kernel::Located;
use crate::likelihood::Weights;
use crate::linalg::packed::Packed;
use crate::linalg::{Linearised, dot};
use crate::parameter::Parameters;
use crate::solver::totals::{Total, Totals, quadratic};
use crate::solver::{Diagnostics, Posterior, Workspace};

/// A target has rows on both sides of it in time, and takes this many times a
/// row's neighbours.
pub const WIDER: usize = 3;

pub struct LocalKriging {
    rows: Rows,
    count: usize,
    targets: Vec<Kriged>,
}

/// One target's neighbours, their kriging weights, and the variance that is left.
struct Kriged {
    set: Vec<u32>,
    weights: Vec<f64>,
    variance: f64,
}

impl LocalKriging {
    pub fn new(sum: Sum, series: Arc<Series>, neighbours: usize) -> Self {
        Self {
            rows: Rows::new(sum, series),
            count: WIDER * neighbours,
            targets: Vec::new(),
        }
    }

    /// Each target, from the rows that `around` finds for it.
    fn krige(&self, around: impl Fn(&Located) -> Vec<u32> + Sync) -> Result<Vec<Kriged>> {
        let Rows {
            sum,
            series,
            kernel,
            located,
            ..
        } = &self.rows;
        let one = |factor: &mut Packed, target: &Located| {
            let set = around(target);
            self.rows.covariance(&set, factor);
            factor.factorise()?;
            // With C = L Lᵀ and c the covariances with the target: the variance
            // falls by ‖L⁻¹c‖², and the weights are C⁻¹c.
            let mut weights: Vec<f64> = set
                .iter()
                .map(|&row| kernel.covariance(target, &located[row as usize]))
                .collect();
            factor.solve_lower(&mut weights);
            let variance = kernel.covariance(target, target) - dot(&weights, &weights);
            factor.solve_upper(&mut weights);
            Ok(Kriged {
                set,
                weights,
                variance,
            })
        };
        sum.located(series, &series.targets)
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
            .set(&Linearised::constant(at.clone()), weights, 2 * REACH)?;
        let Rows {
            series,
            kernel,
            located,
            ..
        } = &self.rows;
        self.targets = if self.rows.is_scattered {
            let search = ByCovariance::new(series, located, kernel);
            self.krige(|target| search.around(target, self.count, u64::MAX))?
        } else {
            let finder = Finder::new(series, kernel, false);
            self.krige(|target| finder.around(target, self.count))?
        };
        Ok(())
    }

    fn means(&self, x: MatRef<'_, f64>) -> Result<Mat<f64>> {
        // cᵀ C⁻¹ x, on the target's neighbours.
        let mean = |k: usize, j: usize| {
            let Kriged { set, weights, .. } = &self.targets[k];
            set.iter()
                .zip(weights)
                .map(|(&row, weight)| weight * x[(row as usize, j)])
                .sum()
        };
        Ok(Mat::from_fn(self.targets.len(), x.ncols(), mean))
    }

    fn variances(&mut self) -> Result<Vec<f64>> {
        Ok(self.targets.iter().map(|target| target.variance).collect())
    }
}

impl Totals for LocalKriging {
    /// The error Σ w_k (X_k − λ_kᵀ y) is one weighted sum of targets and rows.
    fn variances_of(&self, totals: &[Total]) -> Result<Vec<f64>> {
        let Rows {
            sum,
            series,
            kernel,
            located,
            ..
        } = &self.rows;
        let targets = sum.located(series, &series.targets);
        let variance = |total: &Total| {
            let mut on_rows = IndexMap::<u32, f64>::new();
            for &(k, weight) in total {
                let Kriged { set, weights, .. } = &self.targets[k];
                for (&row, own) in set.iter().zip(weights) {
                    *on_rows.entry(row).or_default() -= weight * own;
                }
            }
            let noise = |(&row, weight): (&u32, &f64)| {
                weight * weight * (kernel.noise(&located[row as usize].site) + self.rows.own(row))
            };
            let rows = on_rows
                .iter()
                .map(|(&row, &weight)| (located[row as usize], weight));
            let terms = Vec::from_iter(
                total
                    .iter()
                    .map(|&(k, weight)| (targets[k], weight))
                    .chain(rows),
            );
            quadratic(&terms, |a, b| kernel.covariance(a, b))
                + on_rows.iter().map(noise).sum::<f64>()
        };
        Ok(totals.par_iter().map(variance).collect())
    }
}
