//! Making every choice that the configuration leaves open.

use std::sync::Arc;

use super::Problem;
use super::pilot::Pilot;
use crate::config::{Config, FamilyName, Grid, Velocity};
use crate::covariance::Gneiting;
use crate::data::{Frame, Series};
use crate::error::{Result, require};
use crate::family::{Character, Chart, Equation, Family};
use crate::mesh::{Bounds, Mesh};
use crate::model::Specification;
use crate::spde::choose::{self, Wishes};
use crate::spde::{Boundary, Discretisation, Stabilisation, Waves};

/// The orders (α, α_S) to choose among. The first is the published model's.
const ORDERS: [(usize, f64); 3] = [(1, 2.0), (1, 1.0), (0, 2.0)];

/// The equations that the configuration allows.
fn equations(problem: &Problem) -> Result<Vec<Equation>> {
    let (model, given) = (&problem.config.keys.model, &problem.config.keys.parameters);
    let equation = |(alpha, alpha_s): (usize, f64)| Equation {
        alpha: model.alpha.unwrap_or(alpha),
        alpha_s: model.alpha_s.unwrap_or(alpha_s),
        step: problem.sample.record.clock.step(),
        drifts: model.velocity != Some(Velocity::None),
        anisotropic: model.anisotropy || given.get("anisotropy").is_some(),
        station_noise: problem.sample.station_noise,
    };
    // The meaning of these parameters depends on the orders, so giving one of them settles the choice.
    let settled = ["c", "tau", "gamma"].iter().any(|name| given.get(name).is_some());
    let rough = (model.family != FamilyName::Spde).then_some((0, 1.5));
    let mut equations = vec![equation(ORDERS[0])];
    for other in
        ORDERS.into_iter().chain(rough).map(equation).filter(|other| !settled && other.smoothness() > 0.0)
    {
        if !equations.contains(&other) {
            equations.push(other);
        }
    }
    match model.family {
        FamilyName::Spde => require!(
            equations[0].alpha_s.fract() == 0.0,
            "on a mesh, model.alpha_s must be a whole number: model.family=continuum takes any"
        ),
        FamilyName::Continuum => require!(
            equations[0].smoothness() > 0.0,
            "the continuum family needs model.alpha + model.alpha_s above 1"
        ),
        _ => (),
    }
    Ok(equations)
}

/// The mesh that the configuration gives outright, on the plane.
pub fn given_mesh(config: &Config, frame: &Frame) -> Result<Option<Arc<Mesh>>> {
    let grid = config.keys.mesh.grid.map(|Grid { x, y, nodes }| {
        choose::check_size(nodes[0] as f64 * nodes[1] as f64, config.keys.solver.memory())?;
        Mesh::grid(Bounds { low: [x[0], y[0]], high: [x[1], y[1]] }, nodes)
    });
    let Some(mesh) = grid.transpose()?.or_else(|| config.mesh.clone()) else { return Ok(None) };
    if frame.centre.is_none() {
        return Ok(Some(Arc::new(mesh)));
    }
    let bounds = mesh.bounds();
    require!(
        bounds.low[1] >= -90.0 && bounds.high[1] <= 90.0,
        "the mesh spans {bounds}, but the data are in degrees: give the mesh in longitude and latitude too"
    );
    Ok(Some(Arc::new(mesh.moved(|node| frame.project(node))?)))
}

pub fn wishes(config: &Config, frame: &Frame) -> Wishes {
    let (keys, boundary) =
        (&config.keys.mesh, config.boundary.as_ref().map(|polygon| polygon.moved(|p| frame.project(p))));
    Wishes { max_edge: keys.max_edge, margin: keys.margin, nodes: keys.nodes, boundary }
}

/// The Gneiting family that the configuration names, if it names one.
fn gneiting(config: &Config, equation: Equation) -> Option<Gneiting> {
    let (model, Equation { step, drifts, anisotropic, station_noise, .. }) = (&config.keys.model, equation);
    // A full list of parameters that does not mention a velocity describes a field at rest.
    let at_rest = config.is_fixed("all")
        && model.velocity.is_none()
        && config.keys.parameters.get("velocity").is_none();
    let (cauchy, separable) =
        (model.family == FamilyName::GneitingCauchy, model.family == FamilyName::Separable);
    let family = Gneiting { cauchy, separable, step, drifts: drifts && !at_rest, anisotropic, station_noise };
    (cauchy || separable || model.family == FamilyName::Gneiting).then_some(family)
}

/// The family for a field of this character.
pub fn for_field(problem: &Problem, equation: Equation, field: &Character) -> Result<Specification> {
    let (config, frame) = (problem.config, &problem.sample.record.frame);
    let (model, places) = (&config.keys.model, problem.sample.record.points());
    if model.family != FamilyName::Spde {
        return Ok(
            gneiting(config, equation).map_or(Specification::Continuum { equation }, Specification::Gneiting)
        );
    }
    let mesh = match &problem.mesh {
        Some(mesh) => mesh.clone(),
        None => Arc::new(choose::mesh(
            &places,
            field,
            equation.step,
            &wishes(config, frame),
            config.keys.solver.memory(),
        )?),
    };
    let region = choose::region(&places);
    let waves = Waves::new(
        &equation,
        field,
        mesh.edge_within(region),
        region.diagonal() / (2.0 * places.len() as f64).sqrt(),
    );
    let scheme = model.scheme.unwrap_or_else(|| waves.scheme());
    let discretisation = Discretisation {
        scheme,
        substeps: model.substeps.unwrap_or_else(|| waves.substeps(scheme)),
        stabilisation: model.stabilisation.unwrap_or(Stabilisation::None),
        boundary: model.boundary.unwrap_or(Boundary::Sponge),
        region,
        mesh,
    };
    Ok(Specification::Spde { equation, discretisation })
}

/// The equation, and the field that the search should start from.
pub fn first(problem: &Problem) -> Result<(Equation, Character)> {
    let (equations, given) = (equations(problem)?, &problem.config.keys.parameters);
    let (any, other) = (Character::at_rest(problem.extent), gneiting(problem.config, equations[0]));
    let coordinates = other.map_or_else(
        || equations[0].coordinates(&any, problem.extent),
        |family| family.coordinates(&any, problem.extent),
    );
    let start = Chart::new(coordinates, given, |_| false)?.start;
    problem.check_fixed(&start)?;
    if start.iter().all(|(name, _)| given.get(name).is_some()) {
        return Ok((
            equations[0],
            other.map_or_else(|| equations[0].character(&start), |family| family.character(&start)),
        ));
    }
    piloted(problem, &problem.series)
}

/// The pilot's equation and field, for the problem's rows with the variances that `series` gives them.
pub fn piloted(problem: &Problem, series: &Arc<Series>) -> Result<(Equation, Character)> {
    let residual = problem.columns.get(.., problem.sample.trend.count()..);
    let (config, equations) = (problem.config, equations(problem)?);
    // Gneiting's parameters have nothing to do with the pilot's, apart from the noise.
    let given = config
        .keys
        .parameters
        .clone()
        .only(|name| gneiting(config, equations[0]).is_none() || name == "noise_sd");
    Pilot::new(series, residual, problem.extent, config).choose(&equations, &given)
}

/// Whether the field has moved so far from the one that the choices were made for that they should be made again.
pub fn has_moved(problem: &Problem, before: &Character, after: &Character) -> bool {
    let model = &problem.config.keys.model;
    let open = model.family == FamilyName::Spde && (problem.mesh.is_none() || model.substeps.is_none());
    let apart = |a: f64, b: f64, factor: f64| a.max(b) > factor * a.min(b);
    let turned = crate::mesh::geometry::distance(before.velocity, after.velocity);
    let noticeable = 0.3 * after.range / after.decay.max(problem.sample.record.clock.step());
    open && (apart(before.range, after.range, 2.0) || turned > noticeable.max(0.5 * after.speed()))
}
