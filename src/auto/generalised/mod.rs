//! Models that need Laplace's method, or fields at rest on a mesh.
//!
//! `start` fits the mean alone. `choose` picks the components, unless the formula names
//! them, and `candidate` builds them.

mod candidate;
mod choose;
mod flow;
mod start;

use self::candidate::{Builder, Candidate, Change};
use self::start::Start;

use super::{guess, specify};
use crate::domain::Meshing;
use crate::error::{Concern, Result, Warning, require};
use crate::formula::{Dynamics, FieldFamily, Formula, Velocity};
use crate::infer::Problem;
use crate::latent::{Equation, Guess, InTime, Matern, StaticField, Term};

use crate::model::{LatentModel, Model, Report, Specification};
use crate::parameter::{Parameters, Scales, scoped_name};
use crate::solver::{Engine, LikelihoodKind};
use crate::text::short;

/// Laplace's method on the covariance of this many rows takes as long as on Vecchia's sets.
const FEW_ROWS: usize = 800;

fn is_static_field(component: &std::sync::Arc<dyn crate::latent::Component>) -> bool {
    Term::other(component.clone())
        .get::<StaticField>()
        .is_some()
}

fn names_static(formula: &Formula) -> bool {
    formula.components.iter().any(is_static_field)
}

/// The equations with these orders, or with those that the formula settles.
fn equations(problem: &Problem, orders: (f64, f64)) -> Result<Vec<Equation>> {
    let mut all = specify::candidates(problem)?;
    let has_them = |own: &Vec<Equation>| {
        own.first()
            .is_some_and(|first| (first.alpha, first.alpha_s) == orders)
    };
    Ok(all.swap_remove(all.iter().position(has_them).unwrap_or(0)))
}

/// Whether the formula has one plain field, whose place a field at rest can take.
fn is_plain(problem: &Problem) -> bool {
    let formula = problem.formula;
    let [field] = &formula.fields[..] else {
        return false;
    };
    field.family == FieldFamily::Equation
        && field.is_open()
        && !field.anisotropic
        && matches!(
            field.velocity,
            None | Some(Velocity::None | Velocity::Constant)
        )
        && problem.variations[0].is_uniform()
        && formula.domain.meshing() != Meshing::None
}

/// Whether a drifting field is best taken by Vecchia's likelihood. With many rows, a mesh
/// that the fit can afford takes minutes, and is still too coarse.
fn suits_vecchia(problem: &Problem) -> bool {
    let formula = problem.formula;
    let is_left_open = formula.is_open()
        && formula.domain.meshing() != Meshing::Fixed
        && formula.solver.engine == Engine::Auto
        && formula.solver.likelihood == LikelihoodKind::Auto;
    let needs_no_mesh = matches!(&formula.fields[..], [field] if !field.names_a_discretisation())
        && problem.variations[0].is_uniform();
    problem.series.count() > FEW_ROWS && is_left_open && needs_no_mesh && formula.allows_vecchia()
}

/// A start for a drifting field that needs no fit.
fn from_correlations(problem: &Problem, start: &Start) -> Guess {
    let series = &problem.series;
    let step = problem.sample.record.clock.step();

    let field = guess::from_correlations(series, &start.residuals, series.bounds(), step).fields[0];
    let mut guess = start.guess.clone();
    guess.fields[0] = Scales {
        sd: guess.fields[0].sd,
        range: field.range.clamp(problem.extent / 30.0, problem.extent),
        ..field
    };
    guess
}

/// The formula's own components, with a start for their search.
fn as_written(
    problem: &mut Problem,
    builder: &mut Builder,
    start: &Start,
) -> Result<(LatentModel, Guess)> {
    let formula = problem.formula;
    require!(
        !formula.fields.is_empty(),
        "the formula has no field: add one with `field`"
    );
    let change = match formula.dynamics {
        Dynamics::Independent => Change::AtRest(InTime::Independent),
        Dynamics::Autoregressive => Change::AtRest(InTime::Autoregressive),
        _ => Change::Drifting(equations(problem, (1.0, 1.0))?),
    };
    let mut guess = start.guess.clone();
    if let Change::Drifting(equations) = &change {
        let has_values = formula.parameters.iter().next().is_some();
        let found = match has_values {
            true => None,
            false => flow::find(problem, start, true, &mut Vec::new())?,
        };
        guess = found.map_or_else(|| from_correlations(problem, start), |drift| drift.guess);
        guess = guess::divided(&guess, equations.len());
    }
    let candidate = Candidate {
        change,
        has_static: names_static(formula),
    };
    let model = builder.model(problem, &candidate, &guess)?;
    let specification = Specification::Latent(model.clone());
    match problem.given(&specification, &guess)? {
        // The mesh is to suit the given values.
        Some(given) => {
            let guess = specification.guess(&given, problem.extent)?;
            Ok((builder.model(problem, &candidate, &guess)?, guess))
        }
        None => Ok((model, guess)),
    }
}

fn begin(problem: &mut Problem) -> Result<(Start, Builder)> {
    require!(
        problem.sample.record.variables.len() <= 1,
        "the data have several variables, and this model takes one: choose it with --value"
    );
    require!(
        is_plain(problem)
            || matches!(
                problem.formula.dynamics,
                Dynamics::Auto | Dynamics::Drifting
            ),
        "this model.dynamics is of one plain field of the spde family: remove the keys of the \
         orders, the scheme, the anisotropy and the flow"
    );
    let start = Start::new(problem)?;
    let builder = Builder::new(problem, &start);
    Ok((start, builder))
}

/// The formula as it stands.
pub fn specify(problem: &mut Problem) -> Result<(Specification, Guess)> {
    let (start, mut builder) = begin(problem)?;
    let (model, guess) = as_written(problem, &mut builder, &start)?;
    Ok((Specification::Latent(model), guess))
}

pub fn fit(mut problem: Problem) -> Result<Model> {
    let formula = problem.formula;
    let (start, mut builder) = begin(&mut problem)?;
    let is_open = formula.is_open()
        && is_plain(&problem)
        && formula.components.iter().all(is_static_field)
        && formula.domain.meshing() != Meshing::Fixed
        && !problem.uses_vecchia;
    let is_named = matches!(
        formula.dynamics,
        Dynamics::Independent | Dynamics::Autoregressive
    ) && formula.open.is_none_or(|open| !open.static_field);
    let mut reasons = Vec::new();
    let (latent, guess) = if is_open && !is_named {
        let (candidate, guess);
        (candidate, guess, reasons) = choose::best(&mut problem, &mut builder, &start)?;
        let latent = builder.model(&mut problem, &candidate, &guess)?;
        problem.given(&Specification::Latent(latent.clone()), &guess)?;
        (latent, guess)
    } else {
        problem.uses_vecchia |= suits_vecchia(&problem);
        as_written(&mut problem, &mut builder, &start)?
    };
    let specification = Specification::Latent(latent.clone());
    let mut model = problem.estimate(
        specification,
        &guess,
        &formula.parameters,
        &Parameters::default(),
    )?;
    let report = &mut model.report;
    report.choices = reasons;
    report.warn(start.separation);
    if report.evaluations > 0 {
        check_terms(&latent, start.guess.fields[0].sd, report)?;
    }
    Ok(model)
}

/// Warns of a term whose variance has collapsed beside `usual`, or whose mesh is too coarse for it.
fn check_terms(latent: &LatentModel, usual: f64, report: &mut Report) -> Result<()> {
    const NEGLIGIBLE: f64 = 0.1;
    // In either case its parameters are free to wander, which needs no warning of its own.
    const FOLLOWING: [Concern; 2] = [Concern::Bound, Concern::Hessian];
    for term in &latent.sum.terms {
        let at = &report.parameters;
        let named =
            |values: &Parameters, name: &str| Some(values.get(&scoped_name(&term.scope, name))?[0]);
        let scales = term.scales(at)?.map(|scales| [scales.range, scales.sd]);
        let Some([range, sd]) = scales.or_else(|| Some([named(at, "range")?, named(at, "sd")?]))
        else {
            continue;
        };
        let matern = term.get::<Matern>();
        let size = match matern.map(|own| &own.in_time) {
            Some(InTime::Coefficient { size, .. }) => *size,
            _ => 1.0,
        };
        let is_vague = |name: &str| {
            named(&report.standard_errors, name)
                .zip(named(at, name))
                .is_some_and(|(error, value)| error > 0.7 * value)
        };
        let name = if term.is_field {
            "the field that changes in time".into()
        } else {
            format!("`{}`", term.name)
        };
        if sd * size < NEGLIGIBLE * usual && (is_vague("sd") || is_vague("tau")) {
            report.withdraw(&FOLLOWING);
            let message = format!(
                "the variance of {name} has collapsed to zero, so its range and its standard errors mean \
                 nothing. Predictions do not suffer. Take it out of the model, or keep it with priors.sd \
                 and priors.range"
            );
            report.warn([Warning {
                check: Concern::Variance,
                message,
            }]);
        } else if let Some(matern) = matern.filter(|own| range < own.fine_edge()) {
            report.withdraw(&FOLLOWING);
            let message = format!(
                "{name} varies within the mesh's edges of {}, so its range and its sd describe the mesh. \
                 Predictions may gain from mesh.nodes above {}",
                short(matern.fine_edge()),
                matern.mesh.nodes().len()
            );
            report.warn([Warning {
                check: Concern::MeshTooCoarse,
                message,
            }]);
        }
    }
    Ok(())
}
