//! What is tried after a search: guards against three ways in which it ends in
//! the wrong place, and the order of the fields.

use crate::error::Result;
use crate::infer::Problem;
use crate::infer::marginal::{ProfileLikelihood, Progress, at_full_accuracy};
use crate::latent::gneiting::SMOOTHNESS;
use crate::latent::spde::Stabilisation;
use crate::latent::{Gneiting, Term};
use crate::linalg::Linearised;
use crate::model::{LatentModel, Model, Report, Specification};
use crate::parameter::{Key, Parameters, local_name, scoped_name};
use crate::search::maximise;
use crate::solver::{Accuracy, Filter, Task, condition_fully, plan};
use crate::text::short;

/// The share by which the exponential covariance must lower the error.
const CLEARLY: f64 = 0.01;
const FEWEST_STEPS: usize = 30;

pub fn checked(problem: &mut Problem, model: Model) -> Result<Model> {
    let model = mirrored(problem, model)?;
    let model = ordered(problem, model)?;
    let model = at_rest(problem, model, Parameters::default())?;
    exponential(problem, model)
}

/// Puts first the field that changes most from step to step, since the report's
/// plain names describe that one. Fields whose parameters the user named keep
/// the user's order.
fn ordered(problem: &mut Problem, model: Model) -> Result<Model> {
    let latent = model.specification.latent()?;
    let at = &model.report.parameters;
    let shares: Vec<f64> = model
        .report
        .fields
        .iter()
        .take(latent.sum.fields().count())
        .map(|field| field.step_share)
        .collect();
    let leader =
        (0..shares.len()).fold(0, |best, k| if shares[k] > shares[best] { k } else { best });
    if leader == 0
        || latent.sum.fields().any(|term| {
            latent
                .own(term, &problem.formula.parameters)
                .iter()
                .next()
                .is_some()
        })
    {
        return Ok(model);
    }
    let mut terms = latent.sum.terms.clone();
    terms.swap(0, leader);
    let mut start = latent.guess(at, problem.extent)?.hints;
    for (number, term) in terms
        .iter_mut()
        .enumerate()
        .filter(|(_, term)| term.is_field)
    {
        let own = latent.own(term, at);
        *term = Term {
            shares_flow: term.shares_flow,
            ..Term::field(number, term.component.clone())
        };
        start = start.overridden(&own.renamed(|name| scoped_name(&term.scope, name)));
    }
    // The search is at its end already. It gives the errors and the warnings
    // under the new names.
    let mut again = problem.estimate_from(
        &Specification::Latent(latent.with_terms(terms)),
        &start,
        &Parameters::default(),
    )?;
    again.report.evaluations += model.report.evaluations;
    Ok(again)
}

/// Streamline diffusion is the same for γ and −γ, so a flow can have a lesser
/// maximum in the opposite direction.
fn mirrored(problem: &mut Problem, model: Model) -> Result<Model> {
    let Report {
        parameters,
        standard_errors,
        converged,
        ..
    } = &model.report;
    let is_even = model
        .specification
        .discretisations()
        .any(|own| own.stabilisation != Stabilisation::None);
    let flow: Vec<_> = parameters
        .iter()
        .filter(|entry| local_name(entry.0).starts_with("gamma"))
        .collect();
    if !is_even
        || !converged
        || flow.is_empty()
        || flow
            .iter()
            .any(|entry| standard_errors.get(entry.0).is_none())
    {
        return Ok(model);
    }
    let mut opposite = parameters.clone();
    for (name, values) in flow {
        opposite.set(name, &values.iter().map(|value| -value).collect::<Vec<_>>());
    }
    let there = at_full_accuracy(
        problem,
        model.specification.latent()?,
        &Linearised::constant(opposite.clone()),
    )?
    .1;
    if there.normal.loglik()? <= model.normal.loglik()? {
        return Ok(model);
    }
    // A checkpoint would lead the search back to where it was.
    problem.resumes = false;
    problem.estimate_from(&model.specification, &opposite, &Parameters::default())
}

/// A rough covariance has a cusp at a velocity of zero, which a search by
/// gradients cannot settle on. A fit that stopped short there is made again
/// with the velocity held.
fn at_rest(problem: &mut Problem, model: Model, mut held: Parameters) -> Result<Model> {
    let Report {
        converged,
        parameters,
        fields,
        standard_errors,
        ..
    } = &model.report;
    if *converged || model.specification.meshes().next().is_some() {
        return Ok(model);
    }
    let mut still = Vec::new();
    for (term, field) in model.specification.latent()?.sum.fields().zip(fields) {
        if field.derived.speed * field.derived.step < 1e-3 * field.derived.range.unwrap_or(0.0) {
            let names = ["velocity", "gamma"].map(|name| scoped_name(&term.scope, name));
            still.extend(
                names
                    .into_iter()
                    .filter(|name| standard_errors.get(name).is_some()),
            );
        }
    }
    if still.is_empty() {
        return Ok(model);
    }
    let hint = if problem.sample.station_noise {
        ""
    } else {
        ": model.station_noise=ar1 may uncover a drift"
    };
    problem.notes.push(format!(
        "the likelihood has a cusp at a velocity of zero, so it was held \
             there{hint}"
    ));
    still.iter().for_each(|name| held.set(name, &[0.0; 2]));
    problem.estimate_from(&model.specification, parameters, &held)
}

/// The size of the errors of forecasts up to three steps ahead, from the last
/// few hundred origins.
fn error(
    problem: &Problem,
    model: &LatentModel,
    filter: &mut dyn Filter,
    at: &Parameters,
) -> Result<f64> {
    condition_fully(
        filter,
        at,
        &model.weights(&Linearised::constant(at.clone()), &problem.series)?,
    )?;
    let residual = problem.residual();
    let first = problem.series.steps().saturating_sub(500);
    let all = filter.forecasts(residual, &|step| step >= first, &[1, 2, 3])?;
    let squares = all.iter().flat_map(|found| {
        found
            .rows
            .iter()
            .zip(&found.means)
            .map(|(&row, mean)| (mean - residual[(row, 0)]).powi(2))
    });
    Ok(squares.sum::<f64>().sqrt())
}

/// The likelihood takes a Matérn smoothness from the closest pairs of stations.
/// If the field is not Matérn, that can make it far too smooth at the distances
/// which forecasts depend on, and kriging forgives a model that is too rough
/// more than one that is too smooth. So the exponential covariance is tried
/// too, and is kept if it forecasts the fitted data better. A model that is
/// right has the best forecasts, and stands.
fn exponential(problem: &mut Problem, model: Model) -> Result<Model> {
    let formula = problem.formula;
    let latent = model.specification.latent()?;
    let at = &model.report.parameters;
    let applies = matches!(&formula.fields[..], [only] if only.exponential_fallback)
        && latent
            .sum
            .each::<Gneiting>()
            .any(|field| !field.cauchy && field.spreads.is_empty())
        && latent.static_terms.terms.is_empty()
        && formula.parameters.get(SMOOTHNESS.name()).is_none()
        && at.read(SMOOTHNESS)?[0] > 0.75
        && model.report.likelihood == "exact"
        && problem.series.longest_run() >= FEWEST_STEPS;
    if !applies {
        return Ok(model);
    }
    let job = |task| latent.job(&problem.series, at, task, &formula.solver);
    if plan::filter(&job(Task::Gradient(Accuracy::Rough))?)?.is_none() {
        return Ok(model);
    }
    let Some(mut filter) = plan::filter(&job(Task::Rolling)?)? else {
        return Ok(model);
    };

    let held = Parameters::default().with(SMOOTHNESS.name(), &[0.5]);
    let guess = latent.guess(at, problem.extent)?;
    let parametrisation = problem
        .parametrisation(&model.specification, &guess, &formula.parameters, &held)?
        .0;
    let progress = Progress {
        monitor: formula.monitor.during("trying the exponential covariance"),
        checkpoint: None,
    };
    let regression = problem.regression(latent);
    let mut planned = regression.plan(at, Task::Gradient(Accuracy::Rough), &formula.solver)?;
    let mut surface = ProfileLikelihood::new(
        &mut planned,
        regression,
        &parametrisation,
        Accuracy::Rough,
        &progress,
    );
    let rough = match parametrisation.origin() {
        origin if origin.is_empty() => parametrisation.start.clone(),
        origin => {
            parametrisation
                .at(&maximise(&mut surface, origin, 30)?.working)?
                .value
        }
    };
    let gain = 1.0
        - error(problem, latent, filter.as_mut(), &rough)?
            / error(problem, latent, filter.as_mut(), at)?;
    if gain.is_nan() || gain <= CLEARLY {
        return Ok(model);
    }
    problem.notes.push(format!(
        "the likelihood is highest at a smoothness of {}, but 0.5 forecasts \
         the fitted data {:.0}% better and was taken: \
         model.exponential_fallback=false keeps the maximum",
        short(at.read(SMOOTHNESS)?[0]),
        100.0 * gain
    ));
    let model = problem.estimate(model.specification.clone(), &guess, &rough, &held)?;
    at_rest(problem, model, held)
}
