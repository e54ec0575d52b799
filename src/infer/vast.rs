//! The search of a record that takes minutes at each evaluation.
//!
//! It starts from the estimate of a tenth of the steps, which is a few standard
//! errors from that of them all. The likelihood is near enough to a quadratic there for one
//! or two Newton steps to end the search.

use std::sync::Arc;

use super::Problem;
use super::marginal::{ProfileLikelihood, Progress};
use crate::error::{Error, Result};
use crate::linalg::dense;
use crate::model::Regression;
use crate::parameter::Parametrisation;
use crate::search::maximise;
use crate::solver::{Accuracy, Offer, SolverOptions, Task};

/// A record is vast if a gradient is expected to take longer than this.
const SECONDS: f64 = 60.0;
/// How far below its maximum such a search may end. The 16 simulated data sets
/// behind its gradient cost 1/32 for each parameter.
pub const ENOUGH: f64 = 0.1;
/// The stretch has this share of the steps, and at least these steps and rows.
const SHARE: usize = 10;
const STEPS: usize = 5;
const ROWS: usize = 10_000;

pub fn is_vast(offer: &Offer, options: &SolverOptions) -> bool {
    offer.likelihood == "monte-carlo" && offer.seconds > SECONDS && options.loglik_se.is_none()
}

/// The estimate from the middle of the longest run, with the evaluations that it
/// took. `None` if no stretch can stand for the record.
pub fn start(
    problem: &Problem,
    regression: Regression,
    parametrisation: &Parametrisation,
    progress: &Progress,
) -> Result<Option<(Vec<f64>, usize)>> {
    let series = regression.series;
    let length = (series.steps() / SHARE).max(STEPS);
    let longest = series.runs.iter().max_by_key(|run| run.len());
    let is_whole = series.comm.is_alone() && regression.knots.is_none();
    let Some(run) = longest.filter(|run| is_whole && run.len() >= 2 * length) else {
        return Ok(None);
    };
    let first = run.start + (run.len() - length) / 2;
    let (part, rows) = series.part(std::slice::from_ref(&(first..first + length)), |_| true);
    if rows.len() < ROWS {
        return Ok(None);
    }
    let residual = dense::rows(problem.residual(), &rows);
    let regression = Regression {
        series: &Arc::new(part),
        columns: residual.as_ref(),
        ..regression
    };
    let progress = Progress {
        monitor: progress.monitor.during(&format!("on {length} steps")),
        checkpoint: None,
    };
    progress.monitor.say("a first estimate")?;
    let options = &problem.formula.solver;
    let mut planned = regression.plan(
        &parametrisation.start,
        Task::Gradient(Accuracy::Rough),
        options,
    )?;
    let mut surface = ProfileLikelihood::new(
        &mut planned,
        regression,
        parametrisation,
        Accuracy::Rough,
        &progress,
    )
    .under(problem.formula.priors)
    .within(ENOUGH);
    match maximise(
        &mut surface,
        parametrisation.origin(),
        options.max_iterations,
    ) {
        Ok(optimum) => Ok(Some((optimum.working, optimum.evaluations))),
        Err(Error::Numerical(_)) => Ok(None),
        Err(other) => Err(other),
    }
}
