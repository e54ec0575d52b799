//! Guards against three ways in which a climb of the likelihood ends in the wrong place.

use super::Problem;
use super::likelihood::{Progress, settled};
use crate::engine::plan::Task;
use crate::engine::{Accuracy, Engine};
use crate::error::Result;
use crate::linalg::Linearised;
use crate::model::{Model, Report, Specification, settle, short};
use crate::parameters::Parameters;
use crate::search::maximise;
use crate::spde::Stabilisation;

/// The share by which the exponential covariance must lower the error.
const CLEARLY: f64 = 0.01;
const FEWEST_STEPS: usize = 30;

pub fn checked(problem: &mut Problem, model: Model) -> Result<Model> {
    let model = mirrored(problem, model)?;
    let model = at_rest(problem, model, Parameters::default())?;
    exponential(problem, model)
}

/// Streamline diffusion is the same for γ and −γ, so a flow can have a lesser maximum in the opposite direction.
fn mirrored(problem: &mut Problem, model: Model) -> Result<Model> {
    let Report { parameters, standard_errors, converged, .. } = &model.report;
    let is_even = matches!(&model.specification, Specification::Spde { discretisation, .. }
        if discretisation.stabilisation != Stabilisation::None);
    let flow: Vec<_> = parameters.iter().filter(|entry| entry.0.starts_with("gamma")).collect();
    if !is_even
        || !converged
        || flow.is_empty()
        || flow.iter().any(|entry| standard_errors.get(entry.0).is_none())
    {
        return Ok(model);
    }
    let (family, mut opposite) = (model.specification.family()?, parameters.clone());
    for (name, values) in flow {
        opposite.set(name, &values.iter().map(|value| -value).collect::<Vec<_>>());
    }
    if settled(problem, &*family, &Linearised::constant(opposite.clone()))?.1.loglik()?
        <= model.normal.loglik()?
    {
        return Ok(model);
    }
    // A checkpoint would lead the search back to where it was.
    problem.resumes = false;
    problem.estimate(
        model.specification.clone(),
        &family.character(&opposite),
        &opposite,
        &Parameters::default(),
    )
}

/// The size of the errors of forecasts up to three steps ahead, from the last few hundred origins.
fn error(problem: &Problem, engine: &mut dyn Engine, at: &Parameters) -> Result<f64> {
    settle(engine, &Linearised::constant(at.clone()), Accuracy::Full)?;
    let (residual, first) = (problem.residual(), problem.series.steps().saturating_sub(500));
    let all = engine.rolling(residual, &|step| step >= first, &[1, 2, 3])?;
    let squares = all.iter().flat_map(|found| {
        found.rows.iter().enumerate().map(|(k, &row)| (found.means[(k, 0)] - residual[(row, 0)]).powi(2))
    });
    Ok(squares.sum::<f64>().sqrt())
}

/// A rough covariance has a cusp at a velocity of zero, which a search by gradients cannot settle on. A fit that
/// stopped short there is made again with the velocity held.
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

/// The likelihood takes a Matérn smoothness from the closest pairs of stations. If the field is not Matérn, that
/// can make it far too smooth at the distances which forecasts depend on, and kriging forgives a model that is
/// too rough more than one that is too smooth. So the exponential covariance is tried too, and is kept if it
/// forecasts the fitted data better. A model that is right has the best forecasts, and stands.
fn exponential(problem: &mut Problem, model: Model) -> Result<Model> {
    let (keys, at) = (&problem.config.keys, &model.report.parameters);
    let applies = matches!(&model.specification, Specification::Gneiting(family) if !family.cauchy && family.variables() == 1)
        && keys.model.exponential_fallback != Some(false)
        && keys.parameters.get("smoothness").is_none()
        && at.number("smoothness") > 0.75
        && model.report.likelihood == "exact"
        && problem.series.longest_run() >= FEWEST_STEPS;
    if !applies {
        return Ok(model);
    }
    let family = model.specification.family()?;
    let mut planned = problem.plan(&*family, at, Task::Gradient(Accuracy::Rough))?;
    if !planned.engine.rolls() {
        return Ok(model);
    }

    let (held, field) = (Parameters::default().with("smoothness", &[0.5]), family.character(at));
    let chart = problem.chart(&model.specification, &field, &keys.parameters, &held)?.0;
    let progress = Progress {
        monitor: problem.config.monitor.during("trying the exponential covariance"),
        checkpoint: None,
    };
    let mut surface = problem.surface(&mut planned, &chart, Accuracy::Rough, &progress);
    let rough = match chart.origin() {
        origin if origin.is_empty() => chart.start.clone(),
        origin => chart.at(&maximise(&mut surface, origin, 30)?.working).value,
    };
    let mut forecaster = problem.plan(&*family, at, Task::Rolling)?.engine;
    if !forecaster.rolls() {
        return Ok(model);
    }
    let gain = 1.0 - error(problem, forecaster.as_mut(), &rough)? / error(problem, forecaster.as_mut(), at)?;
    if gain.is_nan() || gain <= CLEARLY {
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
