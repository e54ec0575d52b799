//! Making every choice that the configuration leaves open.

use std::sync::Arc;

use faer::MatRef;

use super::pilot::Pilot;
use super::{Problem, all_given, generators, guess};
use crate::config::{Config, FamilyName, Grid, Velocity};
use crate::covariance::{Form, Gneiting};
use crate::data::{Frame, Series};
use crate::engine::plan::Likelihood;
use crate::error::{Result, require};
use crate::family::{Character, Chart, Equation, Parametric};
use crate::linalg::moments;
use crate::mesh::{Bounds, Mesh};
use crate::model::Specification;
use crate::parameters::Parameters;
use crate::spde::choose::{self, Wishes};
use crate::spde::{Boundary, Discretisation, Stabilisation, Waves};
use crate::team::Team;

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

/// Refuses keys that mean nothing to the family, since they would otherwise be passed over in silence.
pub fn check_keys(config: &Config) -> Result<()> {
    let (family, keys) = (config.keys.model.family, &config.keys);
    let is_set =
        |table: &str, key: &str| config.source.get(table).is_some_and(|table| table.get(key).is_some());
    let exceedance = matches!(family, FamilyName::GammaExceedance | FamilyName::GaussianExceedance);
    let owners: [(&[&str], bool, &str); 4] = [
        (
            &["divergence_free", "splines", "wind", "covariates", "kappa_by", "tau_by", "anisotropy_by"],
            family == FamilyName::Spde,
            "spde",
        ),
        (&["loadings", "errors"], family == FamilyName::RegionalStateSpace, "regional-state-space"),
        (&["rain", "skewed", "period"], family == FamilyName::Weather, "weather"),
        (&["threshold", "threshold_quantile"], exceedance, "gamma-exceedance"),
    ];
    for (key, suits, owner) in
        owners.iter().flat_map(|(keys, suits, owner)| keys.iter().map(move |key| (key, *suits, owner)))
    {
        require!(suits || !is_set("model", key), "model.{key} needs model.family={owner}");
    }
    let uniform = matches!(keys.model.velocity, None | Some(Velocity::None | Velocity::Constant))
        && config.wind.is_none();
    require!(
        family == FamilyName::Spde || uniform && config.barrier.is_none(),
        "a flow that varies, or a barrier, needs model.family=spde"
    );
    require!(
        keys.solver.likelihood != Likelihood::Pairwise
            || !matches!(family, FamilyName::Spde | FamilyName::RegionalStateSpace),
        "solver.likelihood=pairwise is for covariance families: set model.family to gneiting or continuum"
    );
    let own_margins = family.is_generator() || family == FamilyName::RegionalStateSpace;
    require!(
        !own_margins
            || keys.model.station_noise == Default::default()
                && keys.model.outliers != crate::config::Outliers::Downweight,
        "this family has neither model.station_noise nor model.outliers=downweight: remove that key"
    );
    require!(
        !family.is_generator()
            || keys.model.transform == Default::default()
                && keys.data.error_variance.is_none()
                && keys.mean.terms.is_none(),
        "this family estimates its own margins, so it takes no model.transform, mean.terms or data.error_variance: for weather, see model.skewed"
    );
    require!(
        !family.is_generator() || matches!(keys.solver.likelihood, Likelihood::Auto | Likelihood::Pairwise),
        "this family has only a pairwise likelihood: leave solver.likelihood at auto"
    );
    Ok(())
}

/// Whether a covariance is in a moving frame. A full list of parameters that has no velocity describes one at rest.
pub fn drifts(config: &Config) -> bool {
    let at_rest = config.is_fixed("all") && config.keys.parameters.get("velocity").is_none();
    config.keys.model.velocity.map_or(!at_rest, |velocity| velocity != Velocity::None)
}

/// The standard deviation of each variable about its mean.
fn spreads(problem: &Problem) -> Vec<f64> {
    let (residual, record) = (problem.residual(), &problem.sample.record);
    let spread = |rows: &Vec<usize>| {
        Some(moments(rows.iter().map(|&row| residual[(row, 0)])).1).filter(|&sd| sd > 0.0).unwrap_or(1.0)
    };
    if record.variables.len() > 1 { record.by_variable().iter().map(spread).collect() } else { Vec::new() }
}

/// The Gneiting family that the configuration names, if it names one.
fn gneiting(
    problem: &Problem,
    Equation { step, anisotropic, station_noise, .. }: Equation,
) -> Option<Gneiting> {
    let family = problem.config.keys.model.family;
    family.is_gneiting().then(|| Gneiting {
        cauchy: family == FamilyName::GneitingCauchy,
        separable: family == FamilyName::Separable,
        step,
        drifts: drifts(problem.config),
        anisotropic,
        station_noise,
        form: if family == FamilyName::GneitingFull { Form::Full } else { Form::Proportional },
        spreads: spreads(problem),
    })
}

/// The family for a field of this character.
pub fn for_field(problem: &Problem, equation: Equation, field: &Character) -> Result<Specification> {
    let (config, frame) = (problem.config, &problem.sample.record.frame);
    let (model, places) = (&config.keys.model, &problem.survey);
    if model.family != FamilyName::Spde {
        return Ok(gneiting(problem, equation)
            .map_or(Specification::Continuum { equation }, Specification::Gneiting));
    }
    let mesh = match &problem.mesh {
        Some(mesh) => mesh.clone(),
        None => Arc::new(choose::mesh(
            places,
            field,
            equation.step,
            &wishes(config, frame),
            config.keys.solver.memory(),
        )?),
    };
    let region = places.region;
    let waves = Waves::new(
        &equation,
        field,
        mesh.edge_within(region),
        region.diagonal() / (2.0 * places.count as f64).sqrt(),
    );
    let scheme = model.scheme.unwrap_or_else(|| waves.scheme());
    let discretisation = Discretisation {
        scheme,
        substeps: model.substeps.unwrap_or_else(|| waves.substeps(scheme)),
        stabilisation: model.stabilisation.unwrap_or(Stabilisation::None),
        boundary: model.boundary.unwrap_or(Boundary::Sponge),
        region,
        mesh,
        variation: problem.variation.clone(),
    };
    problem.checked(Specification::Spde { equation, discretisation: discretisation.into() })
}

/// The equation's character under the problem's kind of flow.
fn character(problem: &Problem, equation: Equation, at: &Parameters) -> Character {
    let region = problem.survey.region;
    problem.variation.character(
        equation,
        at,
        region,
        problem.mesh.as_ref().map_or(region, |mesh| mesh.bounds()).centre(),
    )
}

/// The equation, and the field that the search should start from.
pub fn first(problem: &Problem) -> Result<(Equation, Character)> {
    let (equation, any, record) =
        (equations(problem)?[0], Character::at_rest(problem.extent), &problem.sample.record);
    let other = gneiting(problem, equation);
    require!(
        other.is_some() || record.variables.len() < 2,
        "the data have several variables ({}), and this family takes one: give only that one's column or rows, or set model.family=gneiting-multivariate",
        record.variables.join(", ")
    );
    let coordinates = match &other {
        Some(family) => family.coordinates(&any, problem.extent),
        None => problem.variation.coordinates(equation, problem.survey.region, &any, problem.extent),
    };
    match (all_given(problem, coordinates)?, other) {
        (Some(start), Some(family)) => Ok((equation, family.character(&start))),
        (Some(start), None) => Ok((equation, character(problem, equation, &start))),
        (None, Some(family)) if family.variables() > 1 => {
            let scaled: Vec<f64> = (0..record.values.len())
                .map(|row| problem.residual()[(row, 0)] / family.spreads[record.variable(row)])
                .collect();
            Ok((
                equation,
                guess::from_correlations(&problem.series, &scaled, problem.series.bounds(), equation.step),
            ))
        }
        (None, _) => piloted(problem, &problem.series, problem.residual()),
    }
}

/// The pilot's equation and field, for the problem's rows as `series` lays them out and weighs them.
pub fn piloted(
    problem: &Problem,
    series: &Arc<Series>,
    residual: MatRef<'_, f64>,
) -> Result<(Equation, Character)> {
    let (config, equations) = (problem.config, equations(problem)?);
    // Gneiting's parameters have nothing to do with the pilot's, apart from the noise.
    let own = equations[0].coordinates(&Character::at_rest(problem.extent), problem.extent);
    let shared = |name: &str| {
        if config.keys.model.family.is_gneiting() {
            name == "noise_sd"
        } else {
            own.iter().any(|own| own.name == name)
        }
    };
    let given = config.keys.parameters.clone().only(shared);
    Ok(Team::current()
        .agree(Pilot::new(series, residual, problem.extent, config).choose(&equations, &given)?))
}

/// The family that suits the pilot's result, and the field to start from. The pilot knows nothing of a supplied wind.
pub fn from_pilot(
    problem: &mut Problem,
    (equation, mut field): (Equation, Character),
) -> Result<(Specification, Character)> {
    let given = &problem.config.keys.parameters;
    if let Some(wind) = problem.variation.wind() {
        if given.get("wind_scale").zip(given.get("wind_turn")).is_none() {
            let (scale, turn) = guess::from_wind(
                &problem.series,
                problem.columns.col_as_slice(problem.sample.trend.count()),
                wind,
                field.range,
                equation.step,
            );
            problem.hints = Parameters::default().with("wind_scale", &[scale]).with("wind_turn", &[turn]);
        }
        let start =
            Chart::new(equation.coordinates(&field, problem.extent), &Parameters::default(), |_| true)?.start;
        let Character { velocity, swirl, .. } = character(
            problem,
            equation,
            &start.only(|name| name != "gamma").overridden(&problem.hints).overridden(given),
        );
        field = Character { velocity, swirl, ..field };
    }
    Ok((for_field(problem, equation, &field)?, field))
}

/// Every choice, with no screening of the data.
pub fn whole(problem: &mut Problem) -> Result<(Specification, Character)> {
    generators::specify(problem)?
        .map_or_else(|| first(problem).and_then(|pilot| from_pilot(problem, pilot)), Ok)
}

/// The same flow on another mesh. An affine one is measured from the middle of its mesh.
pub fn carried(from: &Specification, to: &Specification, at: &Parameters) -> Parameters {
    let (Some(from), Some(to), Some(slopes)) = (from.mesh(), to.mesh(), at.get("gamma_gradient")) else {
        return at.clone();
    };
    let [x, y] = [0, 1].map(|axis| to.bounds().centre()[axis] - from.bounds().centre()[axis]);
    at.clone().with(
        "gamma",
        &[0, 1].map(|axis| at.pair("gamma")[axis] + slopes[2 * axis] * x + slopes[2 * axis + 1] * y),
    )
}

/// Whether the field has moved so far from the one that the choices were made for that they should be made again.
pub fn has_moved(problem: &Problem, before: &Character, after: &Character) -> bool {
    let model = &problem.config.keys.model;
    let open = model.family == FamilyName::Spde && (problem.mesh.is_none() || model.substeps.is_none());
    let apart = |a: f64, b: f64, factor: f64| a.max(b) > factor * a.min(b);
    let turned =
        crate::mesh::geometry::distance(before.velocity, after.velocity).hypot(before.swirl - after.swirl);
    let noticeable = 0.3 * after.range / after.decay.max(problem.sample.record.clock.step());
    open && (apart(before.range, after.range, 2.0) || turned > noticeable.max(0.5 * after.local_speed()))
}
