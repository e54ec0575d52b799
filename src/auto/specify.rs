//! The components for a formula's fields, with their orders and a start from
//! the pilot.

use std::sync::Arc;

use super::pilot::{Draft, Pilot};
use super::{discretise, guess};
use crate::domain::Meshing;
use crate::error::{Result, require};
use crate::formula::{FieldFamily, Formula, Velocity};
use crate::infer::Problem;
use crate::latent::equation::SPIN;
use crate::latent::spde::{Discretisation, WIND_SCALE, WIND_TURN};
use crate::latent::{
    Component, Continuum, Equation, Gneiting, Guess, Spde, StationNoise, Sum, Term, Windborne,
};
use crate::linalg::moments;
use crate::model::{LatentModel, Specification};
use crate::parameter::{Key, Parameters, Parametrisation, Scales, local_name, scoped_name};

/// The orders (α, α_S) to choose among. The first is the published model's.
const ORDERS: [(f64, f64); 3] = [(1.0, 2.0), (1.0, 1.0), (0.0, 2.0)];
/// The exponential covariance, which only the continuum has.
const ROUGH: (f64, f64) = (0.0, 1.5);

/// The values that the user gave one of the fields, under their local names.
pub fn given_to(formula: &Formula, field: usize) -> Parameters {
    formula.parameters.scope(&Term::field_scope(field))
}

/// The candidates that the formula allows, each with an equation for every
/// field.
pub fn candidates(problem: &Problem) -> Result<Vec<Vec<Equation>>> {
    let formula = problem.formula;
    let is_continuum = formula.domain.meshing() == Meshing::None || formula.solver.is_spectral();
    let candidate = |orders: (f64, f64)| -> Vec<Equation> {
        let equation = |(number, field): (usize, &crate::formula::Field)| {
            let given = given_to(formula, number);
            // The meaning of these parameters depends on the orders, so giving
            // one of them settles the choice.
            let is_settled = ["c", "tau", "gamma"]
                .iter()
                .any(|name| given.get(name).is_some());
            let (alpha, alpha_s) = if is_settled { ORDERS[0] } else { orders };
            Equation {
                alpha: field.alpha.unwrap_or(alpha),
                alpha_s: field.alpha_s.unwrap_or(alpha_s),
                step: problem.sample.record.clock.step(),
                drifts: field.velocity != Some(Velocity::None),
                anisotropic: field.anisotropic || given.get("anisotropy").is_some(),
                spins: spins(problem, number),
            }
        };
        formula.fields.iter().enumerate().map(equation).collect()
    };
    let mut candidates = vec![candidate(ORDERS[0])];
    for other in ORDERS
        .into_iter()
        .chain(is_continuum.then_some(ROUGH))
        .map(candidate)
    {
        if other.iter().all(|equation| equation.smoothness() > 0.0) && !candidates.contains(&other)
        {
            candidates.push(other);
        }
    }
    for (equation, _) in candidates[0]
        .iter()
        .zip(&formula.fields)
        .filter(|pair| pair.1.family == FieldFamily::Equation)
    {
        require!(
            [equation.alpha, equation.alpha_s]
                .iter()
                .all(|order| (0.0..=8.0).contains(order)),
            "the orders of a field must be from 0 to 8"
        );
        require!(
            is_continuum || equation.alpha.fract() == 0.0,
            "on a mesh, model.alpha must be a whole number: \
             model.family=continuum and solver.engine=spectral take any"
        );
        require!(
            !is_continuum || equation.smoothness() > 0.0,
            "the continuum family needs model.alpha + model.alpha_s above 1, and so does \
             the spectral engine"
        );
    }
    Ok(candidates)
}

/// Whether a covariance is in a moving frame. A full list of parameters that
/// has no velocity describes one at rest.
pub fn drifts(formula: &Formula, field: usize, velocity: Option<Velocity>) -> bool {
    let at_rest = formula.is_fixed("all") && given_to(formula, field).get("velocity").is_none();
    velocity.map_or(!at_rest, |velocity| velocity != Velocity::None)
}

/// Whether a flow has a spin. On the sphere it has, unless a full list of
/// parameters has none.
pub fn spins(problem: &Problem, field: usize) -> bool {
    let formula = problem.formula;
    let shares_flow = formula.fields.get(field).is_some_and(|own| own.shares_flow);
    let given = given_to(formula, if shares_flow { 0 } else { field });
    let is_fixed = ["gamma", "velocity"]
        .iter()
        .any(|name| formula.is_fixed(name));
    problem.sample.record.frame.is_spherical && (!is_fixed || given.get(SPIN.name()).is_some())
}

/// The standard deviation of each variable about its mean, if there are
/// several.
fn spreads(problem: &Problem) -> Vec<f64> {
    let record = &problem.sample.record;
    let spread = |rows: &Vec<usize>| {
        Some(moments(rows.iter().map(|&row| problem.residual()[(row, 0)])).1)
            .filter(|&sd| sd > 0.0)
            .unwrap_or(1.0)
    };
    if record.variables.len() > 1 {
        record.by_variable().iter().map(spread).collect()
    } else {
        Vec::new()
    }
}

/// The formula's model with these components for its fields.
pub fn summed(
    problem: &Problem,
    formula: &Formula,
    fields: Vec<Arc<dyn Component>>,
) -> LatentModel {
    let is_shared = formula.fields.iter().skip(1).any(|field| field.shares_flow);
    let field = |(number, component): (usize, _)| Term {
        shares_flow: is_shared && (number == 0 || formula.fields[number].shares_flow),
        ..Term::field(number, component)
    };
    let variables = problem.sample.record.variables.len().max(1);
    let other = |component: &Arc<dyn Component>| match Term::other(component.clone()) {
        term if term.get::<StationNoise>().is_some() => {
            Term::other(Arc::new(StationNoise { variables }))
        }
        term => term,
    };
    let terms = fields
        .into_iter()
        .enumerate()
        .map(field)
        .chain(formula.components.iter().map(other))
        .collect();
    LatentModel::new(
        Sum::new(
            terms,
            problem.sample.record.clock.step(),
            formula.domain.clone(),
        ),
        formula.likelihood.clone(),
    )
}

/// The model in which each field that has a discretisation is on its mesh.
pub fn assembled(
    problem: &Problem,
    formula: &Formula,
    equations: &[Equation],
    discretisations: Vec<Option<Discretisation>>,
) -> LatentModel {
    let variables = problem.sample.record.variables.len().max(1);
    let component =
        |(number, discretisation): (usize, Option<Discretisation>)| -> Arc<dyn Component> {
            let equation @ Equation {
                step,
                anisotropic,
                spins,
                ..
            } = equations[number];
            let field = &formula.fields[number];
            match (field.family, discretisation) {
                (
                    FieldFamily::Gneiting {
                        cauchy,
                        separable,
                        form,
                        ..
                    },
                    _,
                ) => {
                    let leader = if field.shares_flow { 0 } else { number };
                    let drifts = drifts(formula, leader, field.velocity);
                    Arc::new(Gneiting {
                        cauchy,
                        separable,
                        step,
                        drifts,
                        anisotropic,
                        form,
                        spreads: spreads(problem),
                        on_sphere: problem.sample.record.frame.is_spherical,
                        spins,
                    })
                }
                (FieldFamily::Equation, Some(discretisation)) => {
                    Arc::new(Spde::new(equation, discretisation))
                }
                (FieldFamily::Equation, None) => match &problem.uniform_wind {
                    Some((wind, points)) => {
                        Arc::new(Windborne::new(equation, wind.clone(), points.clone()))
                    }
                    None => Arc::new(Continuum {
                        equation,
                        meshable: formula.domain.meshing() != Meshing::None && variables == 1,
                        variables,
                    }),
                },
            }
        };
    summed(
        problem,
        formula,
        discretisations
            .into_iter()
            .enumerate()
            .map(component)
            .collect(),
    )
}

/// The model on stand-ins for its meshes, which is enough to declare and to
/// read its parameters.
fn outline(problem: &Problem, equations: &[Equation]) -> Result<LatentModel> {
    Ok(assembled(
        problem,
        problem.formula,
        equations,
        discretise::stand_ins(problem, equations)?,
    ))
}

/// The user's own values if they give all, and otherwise the pilot's fit of one
/// field.
pub fn draft(problem: &Problem) -> Result<Draft> {
    let Problem {
        formula, extent, ..
    } = *problem;
    let record = &problem.sample.record;
    require!(
        !formula.fields.is_empty() || !formula.components.is_empty(),
        "the formula has no components: add one with `field` or `plus`"
    );
    let equations = candidates(problem)?.swap_remove(0);
    let model = outline(problem, &equations)?;
    let variables = record.variables.len().max(1);
    require!(
        variables == 1
            || model.sum.variables() == variables
                && formula
                    .fields
                    .iter()
                    .all(|field| field.family != FieldFamily::Equation),
        "the data have several variables ({}), which this family takes only in the automatic model of a fixed \
         network: choose one with --value or data.select.variable, or set model.family=gneiting-multivariate",
        record.variables.join(", ")
    );
    require!(
        model.sum.variables() == variables,
        "the model has {} variables, and the data have one",
        model.sum.variables()
    );
    model.sum.check()?;
    let specification = Specification::Latent(model);
    if let Some(given) = problem.given(&specification, &Guess::of_field(Scales::at_rest(extent)))? {
        return Ok(Draft {
            equations,
            guess: specification.guess(&given, extent)?,
            is_whole: true,
        });
    }
    if variables == 1 {
        return Pilot::new(problem, &problem.series, problem.residual()).one_field();
    }
    let spreads = spreads(problem);
    let scaled: Vec<f64> = (0..record.values.len())
        .map(|row| problem.residual()[(row, 0)] / spreads[record.variable(row)])
        .collect();
    let guess = guess::from_correlations(
        &problem.series,
        &scaled,
        problem.series.bounds(),
        record.clock.step(),
    );
    Ok(Draft {
        guess: guess::divided(&guess, equations.len()),
        equations,
        is_whole: true,
    })
}

/// The model that suits a draft, and where its search should start.
pub fn from_draft(problem: &Problem, draft: Draft) -> Result<(Specification, Guess)> {
    let Draft {
        equations,
        mut guess,
        ..
    } = if draft.is_whole {
        draft
    } else {
        Pilot::of_sum(problem)?.whole_sum(&draft)?
    };
    follow_winds(problem, &equations, &mut guess)?;
    let model = assembled(
        problem,
        problem.formula,
        &equations,
        discretise::choose(problem, &equations, &guess)?,
    );
    Ok((Specification::Latent(model), guess))
}

/// The pilot knows nothing of a supplied wind, so the fields that follow one
/// get their flows here.
fn follow_winds(problem: &Problem, equations: &[Equation], guess: &mut Guess) -> Result<()> {
    if problem
        .variations
        .iter()
        .all(|variation| variation.wind().is_none())
    {
        return Ok(());
    }
    for (number, variation) in problem.variations.iter().enumerate() {
        let given = given_to(problem.formula, number);
        let is_given = given
            .get(WIND_SCALE.name())
            .zip(given.get(WIND_TURN.name()))
            .is_some();
        let Some(wind) = variation.wind().filter(|_| !is_given) else {
            continue;
        };
        let residual = problem.residuals();
        let (scale, turn) = guess::from_wind(
            &problem.series,
            residual,
            wind,
            guess.fields[number].range,
            equations[number].step,
        );
        for (key, value) in [(WIND_SCALE, scale), (WIND_TURN, turn)] {
            guess.hints.set(
                &scoped_name(&Term::field_scope(number), key.name()),
                &[value],
            );
        }
    }
    let model = outline(problem, equations)?;
    let given = problem
        .formula
        .parameters
        .clone()
        .only(|name| local_name(name).starts_with("wind_"));
    let start = Parametrisation::with_hints(
        model.parameters(guess, problem.extent),
        &guess.hints,
        &given,
        |_| true,
    )?
    .start;
    for (field, windy) in guess
        .fields
        .iter_mut()
        .zip(model.guess(&start, problem.extent)?.fields)
    {
        field.velocity = windy.velocity;
        field.velocity_sd = windy.velocity_sd;
    }
    Ok(())
}
