//! What a formula lets vary in space and time, with the fields that it
//! supplies.

use std::collections::HashMap;
use std::sync::Arc;

use super::specify::given_to;
use crate::data::{Record, Samples, Wind, field};
use crate::domain::Meshing;
use crate::error::{Result, input, require};
use crate::formula::{Field, Velocity};
use crate::infer::{Dataset, Problem};
use crate::latent::spde::{Flow, Terms, Variation};
use crate::mesh::Point;
use crate::mesh::geometry::spread_out;
use crate::solver::Engine;

type Reading = (Point, [f64; 1]);

/// Each point once, unless one has two values.
fn steady(readings: impl IntoIterator<Item = Reading>) -> Option<Vec<Reading>> {
    let mut known = HashMap::new();
    let mut kept = Vec::new();
    for (point, value) in readings {
        match known.insert(point.map(f64::to_bits), value) {
            None => kept.push((point, value)),
            Some(other) if other != value => return None,
            Some(_) => (),
        }
    }
    Some(kept)
}

/// A covariate over the region: a coordinate, or a column of
/// `model.covariates`, of the stations or of the data.
fn covariate(
    dataset: &Dataset,
    field: &Field,
    record: &Record,
    key: &str,
    name: &str,
) -> Result<Samples<1>> {
    let region = record.place_summary().region;
    let data = dataset.data;
    let mut samples = Samples::default();
    if let Some(axis) = [["x", "lon"], ["y", "lat"]]
        .iter()
        .position(|names| names.contains(&name))
    {
        region
            .corners()
            .into_iter()
            .for_each(|corner| samples.push(corner, [corner[axis]]));
    } else {
        let mut tables = vec![field.covariates.as_deref(), data.stations.as_deref()];
        let is_elsewhere = tables
            .iter()
            .flatten()
            .any(|table| table.find(&[name]).is_some());
        let formula = &dataset.formula;
        let read =
            || Dataset::requesting(formula, formula.sharing(), |request| data.table(request));
        let of_data = (!is_elsewhere).then(read).transpose()?;
        tables.push(of_data.as_deref());
        let (table, column) = tables
            .into_iter()
            .flatten()
            .find_map(|table| Some((table, table.find(&[name])?)))
            .ok_or_else(|| {
                input!(
                    "model.{key} has `{name}`, which is not `splines`, a \
                 coordinate, or a column of model.covariates, the stations or \
                 the data"
                )
            })?;
        let periods = field::read(
            table,
            data.stations.as_deref(),
            [column],
            record,
            &dataset.formula.data,
        )?;
        let own = steady(periods.iter().flat_map(|period| period.1.listed()));
        let all = own
            .and_then(|own| steady(table.comm.concat(own)))
            .ok_or_else(|| {
                input!(
                    "{}: `{name}` has two values at one place, and model.{key} \
                 needs a covariate that is fixed in time",
                    table.source
                )
            })?;
        all.into_iter()
            .for_each(|(point, value)| samples.push(point, value));
    }
    samples.standardised(region).ok_or_else(|| {
        input!(
            "model.{key} has `{name}`, which is the same over all the region: \
             remove it"
        )
    })
}

/// The wind that a field follows, if it follows one.
pub fn wind(
    dataset: &Dataset,
    field: &Field,
    record: &Record,
    notes: &mut Vec<String>,
) -> Result<Option<Wind>> {
    let Some(table) = &field.wind else {
        require!(
            field.velocity != Some(Velocity::Wind),
            "model.velocity=wind needs a table with `u` and `v`: set model.wind=FILE"
        );
        return Ok(None);
    };
    require!(
        matches!(field.velocity, None | Some(Velocity::Wind)),
        "model.wind sets the flow, so model.velocity must be `wind` or left out"
    );
    let stations = dataset.data.stations.as_deref();
    let wind = Wind::read(table, stations, record, &dataset.formula.data)?;
    let uncovered = record
        .stamps
        .iter()
        .map(|stamp| stamp.step)
        .filter(|&step| !wind.covers(step) && !wind.covers(step + 1));
    let count = record.comm.count(uncovered.clone().count());
    require!(
        2 * count <= record.count(),
        "model.wind has no time near most of the data's, such as {}: check its times",
        record
            .clock
            .write(record.comm.first(uncovered.min()).unwrap_or(0))
    );
    notes.extend((count > 0).then(|| {
        format!("{count} readings lie outside the wind's times, and take its first or its last")
    }));
    Ok(Some(wind))
}

/// What varies in the formula's field with this number.
pub fn of_field(problem: &mut Problem, number: usize) -> Result<Variation> {
    let Problem {
        dataset,
        formula,
        sample: crate::model::Sample { record, .. },
        place_summary,
        notes,
        ..
    } = problem;
    let field = &formula.fields[number];
    let leader = if field.shares_flow { 0 } else { number };
    require!(
        field.velocity.unwrap_or_default() == formula.fields[leader].velocity.unwrap_or_default()
            && field.family == formula.fields[leader].family,
        "fields that share a flow need the same family and the same kind of \
         flow"
    );
    // Only the first field's wind gets a note, since the others' would repeat it.
    let mut unheard = Vec::new();
    let notes = if number == 0 { notes } else { &mut unheard };
    let flow = match (wind(dataset, field, record, notes)?, field.velocity) {
        (Some(wind), _) => Flow::Wind(wind.into()),
        _ if formula.solver.is_spectral() => Flow::Uniform,
        (_, Some(Velocity::Splines | Velocity::DivergenceFree)) => Flow::Splines,
        (_, Some(Velocity::Affine)) => Flow::Affine,
        (_, Some(Velocity::Zonal)) => Flow::Zonal,
        (_, None) if given_to(formula, leader).get("gamma_gradient").is_some() => Flow::Affine,
        _ => Flow::Uniform,
    };
    let divergence_free = field.is_divergence_free();
    require!(
        !divergence_free || matches!(flow, Flow::Affine | Flow::Splines),
        "model.divergence_free needs model.velocity to be affine or splines"
    );
    // The penalty decides the detail, so there need only be enough splines to
    // show what the places can.
    let splines = field.splines.unwrap_or(match record.frame.is_spherical {
        true => 4,
        false => ((place_summary.count as f64).sqrt() as usize / 2).clamp(5, 8),
    });
    require!(
        !divergence_free || splines >= 4,
        "a flow with no divergence needs model.splines of at least 4"
    );
    let terms = |key: &str, names: &[String]| {
        let covariates = names
            .iter()
            .filter(|name| *name != "splines")
            .map(|name| Ok((name.clone(), covariate(dataset, field, record, key, name)?)));
        Result::Ok(Terms {
            splines: names.iter().any(|name| name == "splines"),
            covariates: covariates.collect::<Result<_>>()?,
        })
    };
    Ok(Variation {
        pole: record.frame.pole().map(Into::into),
        flow,
        divergence_free,
        splines,
        kappa: terms("kappa_by", &field.kappa_by)?,
        tau: terms("tau_by", &field.tau_by)?,
        anisotropy: terms("anisotropy_by", &field.anisotropy_by)?,
        // The spectral solver finds the barrier in the sample's grid.
        barrier: field
            .barrier
            .as_ref()
            .filter(|_| !formula.solver.is_spectral())
            .map(|parts| record.frame.region(parts)),
    })
}

/// The mean over the region of a wind that changes in time, with the points that it is the mean
/// of. There is none if the model is not automatic, or if anything varies much in space.
pub fn uniform_wind(problem: &Problem) -> Option<(Arc<Wind>, Vec<Point>)> {
    const POINTS: usize = 16;
    /// A wind is uniform if it departs from its mean by this share of its speed. The fitted
    /// scale and turn of a wind that was measured near the ground are no better known.
    const UNIFORM: f64 = 0.3;
    let formula = problem.formula;
    let [variation] = &problem.variations[..] else {
        return None;
    };
    let wind = variation.wind().filter(|wind| wind.periods() > 1)?;
    let others = Variation {
        flow: Flow::Uniform,
        ..variation.clone()
    };
    let is_open = formula.is_automatic()
        && formula.domain.meshing() == Meshing::Auto
        && formula.solver.engine == Engine::Auto
        && formula.correction != Some(true)
        && formula.components.iter().all(|own| !own.is_static())
        && !problem.sample.record.frame.is_spherical
        && others.is_uniform();
    let points = spread_out(&problem.place_summary.sample, POINTS);
    let (mean, departure) = is_open.then(|| wind.averaged(&points))?;
    (departure < UNIFORM * wind.speed).then(|| (mean.into(), points))
}
