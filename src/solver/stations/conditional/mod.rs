//! The `conditional` likelihood for a fixed network: each step is given only
//! the readings of the p steps before it.
//!
//! That is a proper density, and the exact one if no run is longer than p + 1
//! steps. It needs the covariance of one short window, and no mesh. Predictions
//! likewise use the readings within a few steps of their targets.

mod density;
mod kriging;
mod likelihood;

pub use kriging::WindowKriging;
pub use likelihood::Conditional;

use crate::data::Series;
use crate::error::Result;
use crate::solver::cost::{DENSE_RATE, NUMBER, PAIR_TIME};
use crate::solver::{Filter, Job, Marginal, Offer, Posterior, Solver};

/// Unless `solver.lags` says otherwise, the past has about this many cells,
/// within these numbers of steps.
const PAST_CELLS: usize = 300;
const LAGS: [usize; 2] = [2, 4];
/// One step of a larger network than this is enough of a past.
const LARGE_NETWORK: usize = 500;
/// The flops of an evaluation and its gradient, over the cube of the cells in a
/// window, and over the cube of those in each pattern of gaps.
const WINDOW_FLOPS: f64 = 5.0;
const GAP_FLOPS: f64 = 2.0;
/// Those for each missing cell and each cell of its window, and the equal of a
/// small factorisation's overhead.
const FILL_FLOPS: f64 = 10.0;
const PATTERN_FLOPS: f64 = 5e4;
/// The arrays held of each shape: window by window, window by stations for each
/// term, and steps by stations.
const SQUARES: f64 = 12.0;
const PARTIALS: f64 = 14.0;
const TABLES: f64 = 8.0;

/// The steps that a network of this many stations is conditioned on, if its
/// longest run has this many.
pub fn usual_lags(stations: usize, run: usize) -> usize {
    let lags = match stations {
        0..=LARGE_NETWORK => (PAST_CELLS / stations.max(1)).clamp(LAGS[0], LAGS[1]),
        _ => 1,
    };
    lags.min(run / 4).max(1)
}

/// The flops that an evaluation spends on a complete table of this width, and
/// on the gaps of a series.
pub fn conditional_flops(series: &Series, width: usize, lags: usize) -> [f64; 2] {
    let span = lags + 1;
    let rows = &series.rows;
    let sites = |step: usize| &rows.sites[rows.at(step)];
    let mut gaps = 0.0;
    for start in 0..series.steps().saturating_sub(lags) {
        let missing = (span * width).saturating_sub(rows.during(start..start + span).len()) as f64;
        gaps += FILL_FLOPS * missing * (span * width) as f64;
        // A window that repeats the pattern before it shares its factorisation.
        if missing > 0.0
            && (start == 0 || (start..start + span).any(|step| sites(step) != sites(step - 1)))
        {
            gaps += PATTERN_FLOPS + GAP_FLOPS * missing.powi(3);
        }
    }
    [WINDOW_FLOPS * ((span * width) as f64).powi(3), gaps]
}

#[derive(Debug)]
pub struct ConditionalSolver;

fn lags(job: &Job) -> usize {
    job.options.lags_for(&job.series)
}

fn kriging(job: &Job) -> Box<WindowKriging> {
    let slots = job.series.row_slots();
    Box::new(WindowKriging::new(
        job.sum.clone(),
        job.series.clone(),
        &slots,
        lags(job),
        &job.weights,
    ))
}

impl Solver for ConditionalSolver {
    fn name(&self) -> &'static str {
        "sequential"
    }

    fn offer(&self, job: &Job) -> Result<Option<Offer>> {
        let series = &job.series;
        let width = series.width(&series.row_slots());
        let lags = lags(job);
        let m = width as f64;
        let window = (lags + 1) as f64 * m;
        let terms = job.sum.terms.len() as f64;
        let flops: f64 = conditional_flops(series, width, lags).iter().sum();
        let seconds = flops / DENSE_RATE + terms * window * m * PAIR_TIME;
        let numbers =
            window * (SQUARES * window + PARTIALS * terms * m) + TABLES * series.steps() as f64 * m;
        let offer = Offer::exact(
            "lagged moments in the stations' space",
            seconds,
            NUMBER * numbers,
        );
        Ok(Some(offer.approximate("conditional")))
    }

    fn marginal(&self, job: &Job) -> Result<Box<dyn Marginal>> {
        let slots = job.series.row_slots();
        Ok(Box::new(Conditional::new(
            job.sum.clone(),
            job.series.clone(),
            &slots,
            lags(job),
            &job.weights,
        )))
    }

    fn posterior(&self, job: &Job) -> Result<Box<dyn Posterior>> {
        Ok(kriging(job))
    }

    fn filter(&self, job: &Job) -> Result<Option<Box<dyn Filter>>> {
        Ok(Some(kriging(job)))
    }
}
