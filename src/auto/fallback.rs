//! What is tried after a search: guards against two ways in which it ends in
//! the wrong place, and the order of the fields.

use crate::error::Result;
use crate::infer::Problem;
use crate::infer::marginal::at_full_accuracy;
use crate::latent::Term;
use crate::latent::spde::Stabilisation;
use crate::linalg::Linearised;
use crate::model::{Model, Report, Specification};
use crate::parameter::{Parameters, local_name, scoped_name};

pub fn checked(problem: &mut Problem, model: Model) -> Result<Model> {
    let model = mirrored(problem, model)?;
    let model = ordered(problem, model)?;
    at_rest(problem, model)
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
fn at_rest(problem: &mut Problem, model: Model) -> Result<Model> {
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
    let mut held = Parameters::default();
    still.iter().for_each(|name| held.set(name, &[0.0; 2]));
    problem.estimate_from(&model.specification, parameters, &held)
}
