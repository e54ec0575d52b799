//! Figures of a model's forecasts and of its flow.

use std::f64::consts::TAU;

use super::aspect;
use super::sheet::{DARK, Mark, Panel, Sheet};
use crate::error::Result;
use crate::model::Model;
use crate::predict::Targets;
use crate::text::short;

/// Recent readings and the forecast's 50% and 90% intervals, at up to six
/// stations.
pub fn fans(model: &Model, steps: usize) -> Result<Sheet> {
    let record = &model.sample.in_units();
    let levels = [0.05, 0.25, 0.5, 0.75, 0.95];
    let last = model.sample.latest();
    let targets = model
        .resolve(&Targets::Stations, crate::predict::Steps::Ahead(1))?
        .record;
    let places = &targets.stamps;
    let stations = targets.stations();
    let forecast = model
        .clone()
        .with_quantiles(&levels)?
        .forecast(steps, &Targets::Stations)?;
    let columns = ["q05", "q25", "q50", "q75", "q95"]
        .iter()
        .map(|name| forecast.numbers(name))
        .collect::<Result<Vec<_>>>()?;
    let panel = |k: usize| {
        let site = places[k].site;
        let axis = format!("steps from {}", record.clock.write(last.step));
        let mut panel = Panel::new(targets.label(site as usize), [&axis, ""]);
        let ahead = |level: usize, step: usize| columns[level][step * places.len() + k];
        for (low, high) in [(0, 4), (1, 3)] {
            // A single step is drawn with a little width.
            let ends = if steps > 1 {
                vec![0.0]
            } else {
                vec![-0.2, 0.2]
            };
            let spans: Vec<_> = (0..steps)
                .flat_map(|step| ends.iter().map(move |end| (step as f64 + 1.0 + end, step)))
                .collect();
            panel.band(
                0,
                spans
                    .iter()
                    .map(|&(x, step)| (x, [ahead(low, step), ahead(high, step)])),
            );
        }
        panel.add(
            Mark::Line,
            0,
            (0..steps).map(|step| [step as f64 + 1.0, ahead(2, step)]),
        );
        let recent = record.stamps.iter().zip(&record.values).rev();
        let recent = recent.take_while(|(stamp, _)| {
            stamp.replicate == last.replicate && last.step - stamp.step < 3 * steps.max(5) as i64
        });
        let seen: Vec<_> = recent
            .filter(|(stamp, _)| stations[stamp.site as usize] == stations[site as usize])
            .map(|(stamp, &value)| {
                [
                    (stamp.step - last.step) as f64 + record.offset(stamp),
                    value,
                ]
            })
            .collect();
        panel
            .add(Mark::Thin, DARK, seen.clone())
            .add(Mark::Dots, DARK, seen);
        panel
    };
    let count = places.len().min(6);
    Ok(Sheet {
        size: (360, 240),
        panels: (0..count)
            .map(|k| {
                panel(
                    k * places.len() / count
                        + k % record.variables.len().max(1) % (places.len() / count),
                )
            })
            .collect(),
    })
}

/// Arrows of the velocity at the last step, each with the 95% ellipse of its
/// tip.
pub fn flow(model: &Model) -> Result<Sheet> {
    const SIDE: usize = 10;
    let record = &model.sample.record;
    let bounds = model.map_bounds();
    let derived = &model.report.derived;
    let points = bounds.lattice([SIDE; 2]);
    let on_plane = points
        .iter()
        .map(|&point| record.frame.project(point))
        .collect::<Vec<_>>();
    let arrows = model.arrows(&on_plane, record.ends()[1].step, crate::data::Frame::on_map)?;
    let fastest = arrows
        .iter()
        .map(|arrow| arrow.0[0].hypot(arrow.0[1]))
        .fold(0.0, f64::max);
    crate::error::require!(
        fastest > 0.0,
        "this model is at rest, so it has no flow to draw: try another figure"
    );
    let title = format!(
        "The longest arrow is {} {} per {}",
        short(fastest),
        derived.length_unit.trim_start_matches("length "),
        derived.time_unit
    );
    let mut panel = Panel::new(title, record.frame.names.each_ref().map(String::as_str));
    // An arrow's length is in the plane.
    let squeeze = super::longitude_scale(bounds, record.frame.centre.is_some());
    let scale = (bounds.sides()[0] * squeeze)
        .min(bounds.sides()[1])
        .max(0.3 * bounds.diagonal() * squeeze)
        / (SIDE as f64 * fastest);
    for (from, ([u, v], [xx, yy, xy])) in points.into_iter().zip(arrows) {
        let place = |[x, y]: [f64; 2]| [from[0] + scale * x / squeeze, from[1] + scale * y];
        let a = xx.sqrt();
        let shared = xy / xx.sqrt().max(f64::MIN_POSITIVE);
        let rim = (0..24).map(|k| (f64::from(k) * TAU / 24.0).sin_cos());
        panel.add(
            Mark::Shade,
            1,
            rim.map(|(sin, cos)| {
                place([
                    u + 2.448 * a * cos,
                    v + 2.448 * (shared * cos + (yy - shared * shared).max(0.0).sqrt() * sin),
                ])
            }),
        );
        let barb = |side: f64| [0.7 * u - 0.15 * side * v, 0.7 * v + 0.15 * side * u];
        panel.add(Mark::Line, 0, [[0.0; 2], [u, v]].map(place)).add(
            Mark::Line,
            0,
            [barb(1.0), [u, v], barb(-1.0)].map(place),
        );
    }
    Ok(Sheet {
        size: (
            620,
            84 + (530.0 * aspect(bounds, record.frame.centre.is_some())) as u32,
        ),
        panels: vec![panel],
    })
}
