//! Whether the fields go on meshes, and the mesh and the scheme that suit each.

use std::sync::Arc;

use super::specify;
use crate::data::Series;
use crate::domain::Meshing;
use crate::error::{Result, require};
use crate::formula::{Field, FieldFamily};
use crate::infer::Problem;
use crate::latent::equation::GAMMA;
use crate::latent::spde::{Boundary, Discretisation, Scheme, Stabilisation, Waves};
use crate::latent::{Equation, Guess, Sampling, Spde};
use crate::mesh::geometry::distance;
use crate::mesh::{Bounds, Mesh};
use crate::model::{LatentModel, Model, Specification};
use crate::parameter::{Key, Parameters, Scales, scoped_name};
use crate::solver::Engine;

/// Up to this many readings, a real α_S is cheaper with no mesh.
const FEW_READINGS: usize = 200_000;

/// Under Laplace's method, the covariance of this many is quicker than a mesh.
const FEW_FOR_LAPLACE: usize = 2000;

/// Several fields with constant flows, read at fixed stations, are cheaper and
/// closer to their equations with no mesh. A component that has only a
/// covariance cannot be summed with a mesh at all.
fn is_meshed(problem: &Problem, equations: &[Equation]) -> Result<bool> {
    let formula = problem.formula;
    let is_uniform = problem
        .variations
        .iter()
        .all(|variation| variation.is_uniform());
    let has_gneiting = formula
        .fields
        .iter()
        .any(|field| field.family != FieldFamily::Equation);
    require!(
        is_uniform || !has_gneiting && formula.domain.meshing() != Meshing::None,
        "a flow that varies, or a barrier, needs a mesh: use drifting fields, \
         on a domain that has one"
    );
    let needs_mesh = !is_uniform
        || formula
            .fields
            .iter()
            .any(|field| field.names_a_discretisation())
        || equations
            .iter()
            .any(|equation| equation.smoothness() <= 0.0);
    require!(
        !formula.solver.is_conditional()
            || !needs_mesh && formula.domain.meshing() != Meshing::Fixed,
        "solver.likelihood=conditional uses no mesh: remove the keys of the mesh and \
         the scheme and any flow that varies, or leave the likelihood at auto"
    );
    let nothing = Series::empty();
    let sampling = Sampling {
        series: &nothing,
        domain: &*formula.domain,
        step: problem.sample.record.clock.step(),
        substeps: 1,
    };
    let lacks_chain = has_gneiting
        || formula.has(|component| {
            !component.is_static() && matches!(component.state_space(&sampling), Ok(None))
        });
    Ok(match formula.domain.meshing() {
        Meshing::None => false,
        _ if formula.solver.is_spectral() => false,
        Meshing::Auto if !needs_mesh && formula.is_generalised() => {
            // Replicates can share a static field only on a mesh.
            let is_small =
                problem.series.count() <= FEW_FOR_LAPLACE && problem.series.runs.len() == 1;
            let is_cheaper_without = (is_small || problem.uses_vecchia)
                && formula.solver.engine == Engine::Auto
                && !problem.sample.has_varying;
            !lacks_chain && !is_cheaper_without
        }
        Meshing::Auto if !needs_mesh => {
            let series = &problem.series;
            let is_sum_at_network = formula.fields.len() > 1 && series.network().is_some();
            // A real α_S takes three or five copies of a mesh.
            let is_real = |field: &Field| field.alpha_s.is_some_and(|order| order.fract() != 0.0);
            let is_fractional =
                formula.fields.iter().any(is_real) && series.count() <= FEW_READINGS;
            let is_cheaper_without =
                formula.solver.engine == Engine::Auto && (is_sum_at_network || is_fractional);
            !lacks_chain && !is_cheaper_without && !formula.solver.is_conditional()
        }
        _ => true,
    })
}

/// For each of the formula's fields, its discretisation if it has one.
/// `complete` gives its mesh, and the scheme and the substeps that suit it.
fn each(
    problem: &Problem,
    equations: &[Equation],
    complete: impl Fn(usize) -> Result<(Arc<Mesh>, Scheme, usize)>,
) -> Result<Vec<Option<Discretisation>>> {
    let is_meshed = is_meshed(problem, equations)?;
    let mut all = Vec::new();
    for (number, field) in problem.formula.fields.iter().enumerate() {
        require!(
            field
                .substeps
                .is_none_or(|count| (1..=1000).contains(&count)),
            "a field's substeps must be from 1 to 1000"
        );
        let completed = (is_meshed && field.family == FieldFamily::Equation)
            .then(|| complete(number))
            .transpose()?;
        all.push(completed.map(|(mesh, scheme, substeps)| Discretisation {
            scheme,
            substeps: field.substeps.unwrap_or(substeps),
            stabilisation: field.stabilisation.unwrap_or(Stabilisation::None),
            boundary: match mesh.is_spherical() {
                true => Boundary::Neumann,
                false => field.boundary.unwrap_or(Boundary::Sponge),
            },
            region: problem.place_summary.region,
            mesh,
            variation: problem.variations[number].clone(),
        }));
    }
    // The fields step together.
    let most = all
        .iter()
        .flatten()
        .map(|own| own.substeps)
        .max()
        .unwrap_or(1);
    all.iter_mut().flatten().for_each(|own| own.substeps = most);
    Ok(all)
}

pub fn choose(
    problem: &Problem,
    equations: &[Equation],
    guess: &Guess,
) -> Result<Vec<Option<Discretisation>>> {
    each(problem, equations, |number| {
        let mesh = problem.mesh_for(guess.fields[number])?;
        let waves = Waves::new(
            &equations[number],
            &guess.fields[number],
            guess.noise_sd,
            &mesh,
            &problem.place_summary,
        );
        // Where the fit cannot afford to resolve the field, its speed comes first.
        let is_coarse = problem.mesh_budget.nodes.is_some()
            && problem.mesh.is_none()
            && waves.scheme() == Scheme::BlendedMass;
        let scheme = problem.formula.fields[number].scheme.unwrap_or_else(|| {
            if is_coarse {
                Scheme::ConsistentMass
            } else {
                waves.scheme()
            }
        });
        Ok((mesh, scheme, waves.substeps(scheme)))
    })
}

/// Discretisations with no thought given to the mesh, except that it has the
/// right centre.
pub fn stand_ins(problem: &Problem, equations: &[Equation]) -> Result<Vec<Option<Discretisation>>> {
    let centre = problem.place_summary.region.centre();
    let reach = problem.extent + centre[0].abs() + centre[1].abs();
    let square = || {
        Mesh::grid(
            Bounds {
                low: centre.map(|x| x - reach),
                high: centre.map(|x| x + reach),
            },
            [2, 2],
        )
        .map(Arc::new)
    };
    each(problem, equations, |_| {
        Ok((
            problem.mesh.clone().map_or_else(square, Ok)?,
            Scheme::CrankNicolson,
            1,
        ))
    })
}

/// The fit itself or, if it ended far from the fields that its discretisations
/// were chosen for, one on new ones. Also says which it is.
pub fn revised(problem: &mut Problem, model: Model, chosen_for: &Guess) -> Result<(Model, bool)> {
    let formula = problem.formula;
    let before = model.specification.latent()?;
    let at = &model.report.parameters;
    let equations: Vec<Equation> = before
        .sum
        .each::<Spde>()
        .map(|spde| spde.equation)
        .collect();
    let is_open =
        problem.mesh.is_none() || formula.fields.iter().any(|field| field.substeps.is_none());
    if equations.is_empty() || !is_open {
        return Ok((model, false));
    }
    let guess = before.guess(at, problem.extent)?;
    if !chosen_for
        .fields
        .iter()
        .zip(&guess.fields)
        .any(|(before, after)| has_moved(before, after, equations[0].step))
    {
        return Ok((model, false));
    }
    let discretisations = choose(problem, &equations, &guess)?;
    if discretisations
        .iter()
        .flatten()
        .eq(model.specification.discretisations())
    {
        return Ok((model, false));
    }
    let after = specify::assembled(problem, formula, &equations, discretisations);
    problem.notes.push(
        "the fit moved far from its start, so the discretisation was chosen \
         again"
            .into(),
    );
    let held = formula
        .parameters
        .clone()
        .only(|name| formula.is_fixed(name));
    let start = carried(before, &after, at)?.overridden(&held);
    let mut again = problem.estimate(
        Specification::Latent(after),
        &guess,
        &start,
        &Parameters::default(),
    )?;
    again.report.evaluations += model.report.evaluations;
    Ok((again, true))
}

/// Whether a field has moved so far from the one that the choices were made for
/// that they should be made again.
fn has_moved(before: &Scales, after: &Scales, step: f64) -> bool {
    let turned =
        distance(before.velocity, after.velocity).hypot(before.velocity_sd - after.velocity_sd);
    let noticeable = 0.3 * after.range / after.decay.max(step);
    before.range.max(after.range) > 2.0 * before.range.min(after.range)
        || turned > noticeable.max(0.5 * after.local_speed())
}

/// The same flows on other meshes. An affine one is measured from the middle of
/// its mesh.
fn carried(from: &LatentModel, to: &LatentModel, at: &Parameters) -> Result<Parameters> {
    let mut carried = at.clone();
    for (term, (from, to)) in from
        .sum
        .terms
        .iter()
        .zip(from.sum.each::<Spde>().zip(to.sum.each::<Spde>()))
    {
        let own = at.scope(&term.scope);
        let Some(slopes) = own.get("gamma_gradient") else {
            continue;
        };
        let [from, to] = [from, to].map(|spde| spde.discretisation.mesh.bounds().centre());
        let gamma = own.read(GAMMA)?;
        let moved = [0, 1].map(|axis| {
            gamma[axis]
                + slopes[2 * axis] * (to[0] - from[0])
                + slopes[2 * axis + 1] * (to[1] - from[1])
        });
        carried.set(&scoped_name(&term.scope, GAMMA.name()), &moved);
    }
    Ok(carried)
}
