//! The `spectral` solver, for readings on a grid.
//!
//! A stationary covariance acts on an image as a convolution, which the Fourier
//! transform makes a product. `whittle` has the likelihood, `kriging` the
//! predictions and `draws` the ensembles. Each looks back a few frames, along
//! the grid's motion if it has one. `local` has the variances, and the kriging
//! beside a barrier.

mod covariances;
mod draws;
mod kriging;
mod local;
mod periodogram;
mod stencil;
mod whittle;
mod window;

pub use draws::sampler;
pub use kriging::GridKriging;
pub use whittle::{Periodograms, Whittle};

use super::cost::{NUMBER, PAIR_TIME};
use super::dense::DenseSolver;
use super::{Filter, Job, Marginal, Offer, Posterior, Solver, SolverOptions};
use crate::data::Series;
use crate::error::Result;

/// The frames that a forecast is conditioned on, usually and at most.
pub const USUAL_GRID_LAGS: usize = 2;
const MOST_LAGS: usize = 3;
/// Up to this many rows, the dense covariance costs no more, and is exact.
const FEW_ROWS: usize = 2000;
/// The covariances whose time equals that spent on each row and target.
const WORK: f64 = 10.0;
/// The numbers held for each row or target, and for each cell of the grid.
const PER_ROW: f64 = 8.0;
const PER_CELL: f64 = 250.0;

/// The frames that the solver looks back, unless it takes a series whole.
pub fn grid_lags(series: &Series, options: &SolverOptions) -> Option<usize> {
    let grid = &series.stack.as_ref()?.grid;
    let is_long = series.count() > FEW_ROWS || grid.motion.is_some() || grid.barrier.is_some();
    Some(
        options
            .lags
            .or(is_long.then_some(USUAL_GRID_LAGS))?
            .clamp(1, MOST_LAGS),
    )
}

/// The memory that a job of this many rows and targets needs.
pub fn grid_bytes(rows: usize, cells: usize) -> f64 {
    NUMBER * (PER_ROW * rows as f64 + PER_CELL * cells as f64)
}

#[derive(Debug)]
pub struct SpectralSolver;

pub fn kriging(job: &Job) -> Option<Box<GridKriging>> {
    let lags = grid_lags(&job.series, &job.options)?;
    Some(Box::new(GridKriging::new(
        job.sum.clone(),
        job.series.clone(),
        lags,
        job.options.max_cg_iterations,
    )))
}

impl Solver for SpectralSolver {
    fn name(&self) -> &'static str {
        "spectral"
    }

    fn offer(&self, job: &Job) -> Result<Option<Offer>> {
        let series = &job.series;
        let Some(stack) = series.stack.as_ref().filter(|_| job.stationary().is_some()) else {
            return Ok(None);
        };
        if grid_lags(series, &job.options).is_none() {
            return DenseSolver.offer(job);
        }
        let rows = series.rows.count() + series.targets.count();
        let offer = Offer::exact(
            "Fourier transforms of the grid's frames",
            job.passes() * WORK * PAIR_TIME * rows as f64,
            grid_bytes(rows, stack.grid.lattice.cells()),
        );
        Ok(Some(offer.approximate("whittle")))
    }

    fn marginal(&self, job: &Job) -> Result<Box<dyn Marginal>> {
        match grid_lags(&job.series, &job.options) {
            Some(lags) => Ok(Box::new(Whittle::new(
                job.sum.clone(),
                job.series.clone(),
                lags,
                job.options.periodograms.clone(),
            ))),
            None => DenseSolver.marginal(job),
        }
    }

    fn posterior(&self, job: &Job) -> Result<Box<dyn Posterior>> {
        match kriging(job) {
            Some(kriging) => Ok(kriging),
            None => DenseSolver.posterior(job),
        }
    }

    fn filter(&self, job: &Job) -> Result<Option<Box<dyn Filter>>> {
        Ok(kriging(job).map(|kriging| kriging as _))
    }
}
