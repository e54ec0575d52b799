//! Whether a record goes to the spectral solver.

use std::sync::Arc;

use crate::data::grid::Lattice;
use crate::data::{Frame, Record, Stamp, positions};
use crate::domain::{Meshing, Sphere};
use crate::error::{Result, require};
use crate::formula::{Field, Formula, Velocity};
use crate::solver::{Engine, LikelihoodKind, grid_bytes};

/// A network's model learns each place's own from its record, at the cube of their number.
/// So a grid is left to it only if it has fewer cells than steps, within these limits, or
/// if its places have names.
const FEWEST_CELLS: [usize; 2] = [144, 400];
pub const MOST_STATIONS: usize = 1500;
/// What a fit holds for each reading besides the solver's own: the table, the
/// record in two or three copies, and the design.
const BYTES_PER_READING: f64 = 120.0;

/// What the spectral solver cannot take in a model, if anything.
fn obstacle(formula: &Formula, record: &Record) -> Option<&'static str> {
    let wind = |field: &Field| field.wind.as_ref().map(Arc::as_ptr);
    let is_on_mesh = formula.fields.iter().any(|field| {
        let is_fitted = matches!(
            field.velocity,
            Some(Velocity::Affine | Velocity::Splines | Velocity::DivergenceFree)
        );
        field.names_a_discretisation()
            || field.velocity == Some(Velocity::Zonal)
            || field.divergence_free && !is_fitted
            || field.splines.is_some()
            || wind(field) != wind(&formula.fields[0])
            || [&field.kappa_by, &field.tau_by, &field.anisotropy_by]
                .iter()
                .any(|by| !by.is_empty())
    });
    let obstacles = [
        (
            formula.fields.is_empty() || formula.baseline.is_some(),
            "this family",
        ),
        (
            is_on_mesh || formula.domain.meshing() == Meshing::Fixed,
            "a mesh, a scheme, model.splines or varying coefficients",
        ),
        (Sphere::is(&*formula.domain), "the sphere"),
        (record.clock.is_irregular(), "irregular times"),
        (
            formula.has(|own| own.is_static() || own.is_by_station()),
            "a static field or station noise",
        ),
        (record.variables.len() > 1, "several variables"),
        (
            formula.is_generalised(),
            "another response, model.dynamics or varying coefficients",
        ),
        (
            record.variances.is_some(),
            "readings with weights of their own",
        ),
        (
            formula.solver.likelihood != LikelihoodKind::Auto,
            "a solver.likelihood",
        ),
        (
            !record.comm.is_alone(),
            "rows that are divided among processes",
        ),
    ];
    obstacles
        .into_iter()
        .find_map(|(is_there, what)| is_there.then_some(what))
}

/// The formula with the spectral engine, if it needs that, or if it leaves the
/// model open and the record is a grid. The record's projection then keeps the
/// grid regular.
pub fn formula(formula: &Formula, record: &mut Record) -> Result<Formula> {
    // Only an optical flow can carry each scan by its own time.
    if record.clock.is_irregular()
        && record.comm.is_alone()
        && (formula.is_automatic() && formula.is_flow_open()
            || formula.flow(Velocity::is_optical).is_some())
        && let Some(mut scans) = record.by_scans()
    {
        let chosen = self::formula(formula, &mut scans)?;
        if chosen.solver.is_spectral() {
            *record = scans;
            return Ok(chosen);
        }
    }
    let mut formula = formula.clone();
    let engine = formula.solver.engine;
    let is_optical = formula.flow(Velocity::is_optical).is_some();
    let obstacle = obstacle(&formula, record);
    if is_optical || engine == Engine::Spectral {
        let other = (![Engine::Auto, Engine::Spectral].contains(&engine))
            .then_some("another solver.engine");
        let obstacle = obstacle.or(other);
        require!(
            obstacle.is_none(),
            "the spectral engine and its optical flows cannot take {}: remove one or the other",
            obstacle.unwrap_or_default()
        );
    } else if obstacle.is_some()
        || !formula.is_automatic()
        || engine != Engine::Auto
        || !is_grid(record)
        || formula.is_domain_open && is_too_wide(record)
        || suits_mesh(&formula, record)
    {
        return Ok(formula);
    }
    let readings = record.stamps.len();
    formula.solver.memory().check(
        BYTES_PER_READING * readings as f64 + grid_bytes(readings, record.places.len()),
        &format!(
            "a grid of {} cells with {readings} readings",
            record.places.len()
        ),
        "cut out a smaller region, average to larger cells, or take fewer steps (--from, --until)",
    )?;
    record.frame.is_cylindrical = record.frame.centre.is_some();
    formula.solver.engine = Engine::Spectral;
    Ok(formula)
}

/// Whether a flow that varies, or a barrier, is asked of a grid small enough for
/// a mesh, which gives the flow standard errors.
fn suits_mesh(formula: &Formula, record: &Record) -> bool {
    const MOST_READINGS: usize = 5000;
    let varies = formula.flow(Velocity::can_be_optical).is_some();
    (varies || formula.barrier().is_some()) && record.stamps.len() <= MOST_READINGS
}

/// Whether a grid's cells are too unequal to count as the same, or reach round the globe.
fn is_too_wide(record: &Record) -> bool {
    const MOST_DISTORTION: f64 = 0.5;
    let positions = positions(&record.places);
    let cylinder = Frame {
        is_cylindrical: true,
        ..record.frame.clone()
    };
    cylinder.distortion(&positions, record.place_comm) > MOST_DISTORTION
        || !record.frame.fits_plane(&positions, record.place_comm)
}

/// Whether many places lie on a grid, and each is read often, but
/// never twice at a step.
fn is_grid(record: &Record) -> bool {
    let places = &record.places;
    let steps = || record.stamps.chunk_by(Stamp::same_step).count();
    let lattice = || {
        Lattice::of(&Vec::from_iter(
            places
                .iter()
                .map(|place| record.frame.unwrapped(place.position)),
        ))
    };
    let unnamed = places.iter().filter(|place| place.name.is_none()).count();
    (unnamed >= steps().clamp(FEWEST_CELLS[0], FEWEST_CELLS[1]) || places.len() > MOST_STATIONS)
        && record.stamps.windows(2).all(|pair| pair[0] != pair[1])
        && lattice().is_some_and(|lattice| 4 * record.stamps.len() >= steps() * lattice.cells())
}
