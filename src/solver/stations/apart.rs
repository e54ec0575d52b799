//! Kriging at many places apart from a fixed network, as on a map.
//!
//! The window holds the rows alone and gives C⁻¹. A target enters only through
//! c, its covariance with the rows, so the cost is linear in the targets.

use std::ops::Range;
use std::sync::Arc;

use faer::prelude::*;
use rayon::prelude::*;

use super::Window;
use crate::data::{Series, Site};
use crate::error::Result;
use crate::latent::Sum;
use crate::latent::kernel::Kernel;
use crate::likelihood::Weights;
use crate::linalg::{Linearised, Panel, dense, dot};
use crate::parameter::Parameters;
use crate::solver::{Accuracy, Diagnostics, Posterior, System, Workspace};

/// The covariance of a series' targets with its rows.
pub trait CrossCovariance: Send + Sync {
    fn set(&mut self, at: &Linearised<Parameters>, weights: &Weights) -> Result<()>;

    /// Cov(rows, target) for at most a panel of targets, and their variances.
    fn of(&self, targets: Range<usize>) -> (Mat<f64>, Vec<f64>);

    /// Cov(targets, rows) x.
    fn product(&self, x: MatRef<'_, f64>) -> Mat<f64>;
}

impl CrossCovariance for System {
    fn set(&mut self, at: &Linearised<Parameters>, weights: &Weights) -> Result<()> {
        System::set(self, at, weights)
    }

    fn of(&self, targets: Range<usize>) -> (Mat<f64>, Vec<f64>) {
        self.sweeps()
            .covariances(self.targets(), targets, self.rows())
    }

    fn product(&self, x: MatRef<'_, f64>) -> Mat<f64> {
        self.sweeps()
            .covariance_product(self.rows(), x, self.targets())
    }
}

/// A stationary covariance, evaluated pair by pair.
pub struct KernelCross {
    sum: Sum,
    series: Arc<Series>,
    /// The step and the site of each row, and of each target.
    rows: Vec<(usize, Site)>,
    targets: Vec<(usize, Site)>,
    kernel: Kernel,
}

impl KernelCross {
    pub fn new(sum: Sum, series: Arc<Series>) -> Self {
        Self {
            sum,
            rows: series.located(&series.rows),
            targets: series.located(&series.targets),
            series,
            kernel: Kernel::default(),
        }
    }
}

impl CrossCovariance for KernelCross {
    fn set(&mut self, at: &Linearised<Parameters>, weights: &Weights) -> Result<()> {
        let kernel = self.sum.kernel(at, self.series.longest_run())?;
        self.kernel = kernel.with_noise(&weights.shared);
        Ok(())
    }

    fn of(&self, targets: Range<usize>) -> (Mat<f64>, Vec<f64>) {
        let Series { runs, rows, .. } = &*self.series;
        let targets = &self.targets[targets];
        let mut cross = Mat::zeros(self.rows.len(), targets.len());
        for (k, target) in targets.iter().enumerate() {
            // Runs are independent.
            let run = &runs[runs.partition_point(|run| run.end <= target.0)];
            for row in rows.during(run.clone()) {
                cross[(row, k)] = self.kernel.between(&self.rows[row], target);
            }
        }
        let variance = |target| self.kernel.between(target, target);
        (cross, targets.iter().map(variance).collect())
    }

    fn product(&self, x: MatRef<'_, f64>) -> Mat<f64> {
        let of_lot = |lot| dense::product(self.of(lot).0.transpose(), x);
        let lots = Panel::split(self.targets.len()).into_par_iter().map(of_lot);
        dense::stack(&lots.collect::<Vec<_>>(), x.ncols())
    }
}

pub struct Apart {
    /// Its slots are those of the rows.
    window: Window,
    cross: Box<dyn CrossCovariance>,
}

impl Apart {
    pub fn new(window: Window, cross: impl CrossCovariance + 'static) -> Self {
        Self {
            window,
            cross: Box::new(cross),
        }
    }
}

impl Workspace for Apart {
    fn refine(&mut self, accuracy: Accuracy) -> bool {
        self.window.refine(accuracy)
    }

    fn diagnostics(&self) -> Diagnostics {
        self.window.diagnostics()
    }
}

impl Posterior for Apart {
    fn condition(&mut self, at: &Parameters, weights: &Weights) -> Result<()> {
        self.cross.set(&Linearised::constant(at.clone()), weights)?;
        self.window.condition(at, weights)
    }

    /// cᵀ C⁻¹ x.
    fn means(&self, x: MatRef<'_, f64>) -> Result<Mat<f64>> {
        Ok(self.cross.product(self.window.solve(x).as_ref()))
    }

    /// Var(target) − cᵀ C⁻¹ c.
    fn variances(&mut self) -> Result<Vec<f64>> {
        let of_lot = |lot: Range<usize>| {
            let (cross, mut variances) = self.cross.of(lot);
            let solved = self.window.solve(cross.as_ref());
            for (k, variance) in variances.iter_mut().enumerate() {
                *variance -= dot(cross.col_as_slice(k), solved.col_as_slice(k));
            }
            variances
        };
        let lots = Panel::split(self.window.series.targets.count());
        Ok(lots.into_par_iter().flat_map_iter(of_lot).collect())
    }
}
