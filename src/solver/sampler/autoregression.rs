//! A fixed network as a vector autoregression, whose covariance is exact up to
//! the lags in its window.

use faer::prelude::*;

use std::sync::Arc;

use super::{Draws, Sampler};
use crate::data::{Series, Site};
use crate::error::Result;
use crate::latent::{Kernel, Sum};
use crate::linalg::dense::{self, dot};
use crate::linalg::{Linearised, gaussian};
use crate::memory::Memory;
use crate::parameter::Parameters;
use crate::solver::SolverOptions;

/// The cells of a run are numbered `step * sites + site`. Each has an
/// innovation, which is a combination of itself and the cells just before it.
/// The innovations are independent and standard normal.
pub struct Autoregression {
    sites: usize,
    /// L⁻ᵀ for the window's covariance L Lᵀ. A column holds the weights of one
    /// innovation.
    weights: Mat<f64>,
    /// Column k holds cell k's weights in the innovations from its own on. The
    /// last `sites` columns serve every later step.
    influences: Mat<f64>,
}

impl Autoregression {
    /// The window has about `cells` cells, and no more than `steps` steps.
    /// `kernel` gives the covariance for a number of lags.
    pub fn new(
        kernel: impl FnOnce(usize) -> Result<Kernel>,
        sites: &[Site],
        [cells, steps]: [usize; 2],
        memory: Memory,
    ) -> Result<Self> {
        let m = sites.len();
        let span = (cells / sites.len()).max(4).min(steps);
        memory.check(
            32.0 * ((m * span) as f64).powi(2),
            &format!("simulating {m} series together"),
            "ask for fewer places",
        )?;
        let kernel = kernel(span)?;
        let size = m * span;
        let covariance = kernel.window(sites, span);
        // e = L⁻¹ y ~ N(0, I), for y ~ N(0, L Lᵀ).
        let mut weights = Mat::identity(size, size);
        dense::solve_upper(dense::root(covariance)?.as_ref(), weights.as_mut());
        let mut filter = Self {
            sites: m,
            weights,
            influences: Mat::new(),
        };
        filter.influences = Mat::from_fn(size, size, |ahead, cell| {
            let (first, weights) = filter.innovation(cell + ahead);
            cell.checked_sub(first).map_or(0.0, |k| weights[k])
        });
        Ok(filter)
    }

    /// The first cell that a cell's innovation involves, and its weights from
    /// there to the cell itself.
    #[inline]
    pub fn innovation(&self, cell: usize) -> (usize, &[f64]) {
        let first = ((cell / self.sites + 1) * self.sites).saturating_sub(self.weights.nrows());
        (
            first,
            &self.weights.col_as_slice(cell - first)[..=cell - first],
        )
    }

    /// A cell's weights in its own innovation and those after it, in a run of
    /// `count` cells.
    pub fn influence(&self, cell: usize, count: usize) -> &[f64] {
        let size = self.weights.nrows();
        let site = cell % self.sites;
        &self
            .influences
            .col_as_slice(cell.min(size - self.sites + site))[..(size - site).min(count - cell)]
    }

    /// The mean and the standard deviation of the cell that follows these.
    pub fn next(&self, earlier: &[f64]) -> (f64, f64) {
        let (first, weights) = self.innovation(earlier.len());
        // e = Σ_(j ≤ k) w_j y_j is standard normal. So given the earlier cells,
        // y_k has the mean −Σ_(j < k) w_j y_j / w_k and the sd 1 / w_k.
        let sd = weights[weights.len() - 1].recip();
        (-sd * dot(weights, &earlier[first..]), sd)
    }
}

pub fn sampler(
    sum: &Sum,
    at: &Parameters,
    series: &Arc<Series>,
    options: &SolverOptions,
) -> Result<Sampler> {
    let (series, m) = (series.clone(), series.sites.len());
    let kernel = |lags| sum.kernel(&Linearised::constant(at.clone()), lags);
    let filter = Autoregression::new(
        kernel,
        &series.sites,
        [1500, series.longest_run()],
        options.memory(),
    )?;
    Ok(Box::new(move |generators| {
        let mut draws = Draws::zeros(&series, generators.len());
        for (j, generator) in generators.iter_mut().enumerate() {
            for run in &series.runs {
                let mut cells = Vec::with_capacity(run.len() * m);
                while cells.len() < run.len() * m {
                    let (mean, sd) = filter.next(&cells);
                    cells.push(mean + sd * gaussian(generator));
                }
                draws.add(&series, run, j, |step, site| cells[step * m + site]);
            }
        }
        draws
    }))
}
