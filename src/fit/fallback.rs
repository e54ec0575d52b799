//! Two guards on the fit of a covariance family.
//!
//! The likelihood takes a Matérn smoothness from the closest pairs of stations. If the field is not Matérn, that
//! can make it far too smooth at the distances which forecasts depend on, and kriging forgives a model that is
//! too rough more than one that is too smooth. So the exponential covariance is tried too, and is kept if it
//! forecasts the fitted data significantly better. A model that is right has the best forecasts, and stands.
//!
//! A rough covariance also has a cusp at a velocity of zero, which a search by gradients cannot settle on.

use super::Problem;
use super::likelihood::{Likelihood, Progress};
use crate::engine::plan::Task;
use crate::engine::{Accuracy, Engine};
use crate::error::Result;
use crate::linalg::{Linearised, moments};
use crate::model::{Model, Report, Specification, settle, short};
use crate::parameters::Parameters;
use crate::search::maximise;

/// The error must fall by this share, and by this many standard errors.
const CLEARLY: (f64, f64) = (0.01, 2.0);
const FEWEST_STEPS: usize = 30;
const BLOCKS: usize = 15;

/// The squared errors of forecasts up to three steps ahead from the last few hundred origins, summed in blocks of time.
fn errors(problem: &Problem, engine: &mut dyn Engine, at: &Parameters) -> Result<[f64; BLOCKS]> {
    settle(engine, &Linearised::constant(at.clone()), Accuracy::Full)?;
    let (residual, first, mut sums) =
        (problem.residual(), problem.series.steps().saturating_sub(500), [0.0; BLOCKS]);
    let rows = problem.series.rows.during(first..problem.series.steps());
    for forecasts in engine.rolling(residual, &|step| step >= first, &[1, 2, 3])? {
        for (k, &row) in forecasts.rows.iter().enumerate() {
            sums[(row - rows.start) * BLOCKS / rows.len()] +=
                (forecasts.means[(k, 0)] - residual[(row, 0)]).powi(2);
        }
    }
    Ok(sums)
}

/// The fit itself or, if it stopped short with next to no drift, one with the velocity held at zero.
fn at_rest(problem: &mut Problem, model: Model, held: Parameters) -> Result<Model> {
    let Report { converged, parameters, derived, standard_errors, .. } = &model.report;
    let name = ["velocity", "gamma"].into_iter().find(|name| standard_errors.get(name).is_some());
    let still = derived.speed * derived.step < 1e-3 * derived.range.unwrap_or(0.0)
        && model.specification.mesh().is_none();
    let Some(name) = name.filter(|_| still && !converged) else { return Ok(model) };
    problem.notes.push("the likelihood has a cusp at a velocity of zero, so it was held there: model.station_noise=ar1 may uncover a drift".into());
    let field = model.specification.parametric().character(parameters);
    problem.estimate(model.specification.clone(), &field, parameters, &held.with(name, &[0.0; 2]))
}

pub fn checked(problem: &mut Problem, model: Model) -> Result<Model> {
    let model = at_rest(problem, model, Parameters::default())?;
    let (keys, at) = (&problem.config.keys, &model.report.parameters);
    let applies = matches!(&model.specification, Specification::Gneiting(family) if !family.cauchy && family.variables() == 1)
        && keys.model.exponential_fallback != Some(false)
        && keys.parameters.get("smoothness").is_none()
        && at.number("smoothness") > 0.75
        && model.report.likelihood == "exact"
        && problem.series.longest_run() >= FEWEST_STEPS;
    let family = model.specification.family()?;
    let planned = applies.then(|| problem.plan(&*family, at, Task::Gradient(Accuracy::Rough))).transpose()?;
    let Some(mut planned) = planned.filter(|planned| planned.engine.rolls()) else { return Ok(model) };

    let (held, field) = (Parameters::default().with("smoothness", &[0.5]), family.character(at));
    let chart = problem.chart(&model.specification, &field, &keys.parameters, &held)?.0;
    let progress = Progress {
        monitor: problem.config.monitor.during("trying the exponential covariance"),
        checkpoint: None,
    };
    let mut surface = Likelihood::new(
        planned.engine.as_mut(),
        &chart,
        &problem.series,
        problem.columns.as_ref(),
        Accuracy::Rough,
        &progress,
    );
    let rough = match chart.origin() {
        origin if origin.is_empty() => chart.start.clone(),
        origin => chart.at(&maximise(&mut surface, origin, 30)?.working).value,
    };
    let mut forecaster = problem.plan(&*family, at, Task::Rolling)?.engine;
    if !forecaster.rolls() {
        return Ok(model);
    }
    let (before, after) =
        (errors(problem, forecaster.as_mut(), at)?, errors(problem, forecaster.as_mut(), &rough)?);
    let (fall, spread) = moments(before.iter().zip(after).map(|(before, after)| before - after));
    let gain = 1.0 - (after.iter().sum::<f64>() / before.iter().sum::<f64>()).sqrt();
    let is_clear = gain > CLEARLY.0 && fall * (BLOCKS as f64 - 1.0).sqrt() > CLEARLY.1 * spread;
    if !is_clear {
        return Ok(model);
    }
    problem.notes.push(format!(
        "the likelihood is highest at a smoothness of {}, but 0.5 forecasts the fitted data {:.0}% better and was taken: \
         model.exponential_fallback=false keeps the maximum",
        short(at.number("smoothness")),
        100.0 * gain
    ));
    let model = problem.estimate(model.specification.clone(), &field, &rough, &held)?;
    at_rest(problem, model, held)
}
