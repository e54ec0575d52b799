//! Figures of a model's forecasts and of its flow.

use std::f64::consts::TAU;

use super::aspect;
use super::axes::{self, TimeAxis};
use super::sheet::{DARK, Mark, Panel, Sheet};
use crate::data::Record;
use crate::error::Result;
use crate::model::Model;
use crate::predict::{Steps, Targets};
use crate::text::short;

/// A forecast's quantiles at the stations.
pub struct Fans<'a> {
    model: &'a Model,
    targets: Record,
    steps: usize,
    /// For each level, by step and then by target.
    quantiles: Vec<Vec<f64>>,
}

impl<'a> Fans<'a> {
    /// A forecast of sunlight that would show only the night goes on for a day.
    pub fn new(model: &'a Model, steps: usize) -> Result<Self> {
        let asked = model
            .clone()
            .with_quantiles(&[0.05, 0.25, 0.5, 0.75, 0.95])?;
        let forecast = asked.forecast(steps, &Targets::Stations)?;
        let quantiles: Vec<_> = ["q05", "q25", "q50", "q75", "q95"]
            .iter()
            .map(|name| forecast.numbers(name))
            .collect::<Result<_>>()?;
        let step = model.sample.record.clock.step();
        let day = model
            .sample
            .omitted
            .envelope
            .as_ref()
            .map_or(0, |own| (own.day() / step) as usize);
        if steps < day && quantiles[2].iter().all(|&median| median <= 0.0) {
            return Self::new(model, day);
        }
        let targets = model.resolve(&Targets::Stations, Steps::Ahead(1))?.record;
        Ok(Self {
            model,
            targets,
            steps,
            quantiles,
        })
    }

    /// Recent readings and the 50% and 90% intervals, at up to this many stations.
    pub fn panels(&self, most: usize) -> Vec<Panel> {
        let Self {
            model,
            ref targets,
            steps,
            ..
        } = *self;
        let (record, last) = (&model.sample.in_units(), model.sample.latest());
        let (places, stations) = (&targets.stamps, targets.stations());
        let times = TimeAxis::new(record, last.step);
        let panel = |k: usize| {
            let site = places[k].site as usize;
            let quantity = axes::quantity(model, Some(targets.variable(k)));
            let mut panel = Panel::through_time(targets.label(site), &times, &quantity);
            let ahead = |level: usize, step: usize| self.quantiles[level][step * places.len() + k];
            // A single step is drawn with a little width.
            let ends: &[f64] = if steps > 1 { &[1.0] } else { &[0.8, 1.2] };
            let spans =
                (0..steps).flat_map(|step| ends.iter().map(move |end| (step as f64 + end, step)));
            for (low, high) in [(0, 4), (1, 3)] {
                panel.band(
                    0,
                    spans
                        .clone()
                        .map(|(x, step)| (x, [ahead(low, step), ahead(high, step)])),
                );
            }
            panel.add(
                Mark::Line,
                0,
                (0..steps).map(|step| [step as f64 + 1.0, ahead(2, step)]),
            );
            let recent = record.stamps.iter().zip(&record.values).rev();
            let recent = recent.take_while(|(stamp, _)| {
                stamp.replicate == last.replicate
                    && last.step - stamp.step < (2 * steps).max(15) as i64
            });
            let own = recent.filter(|(stamp, _)| stations[stamp.site as usize] == stations[site]);
            let seen = Vec::from_iter(own.map(|(stamp, &value)| {
                [
                    (stamp.step - last.step) as f64 + record.offset(stamp),
                    value,
                ]
            }));
            // The line breaks at a night or any other long gap.
            for stretch in seen.chunk_by(|later, earlier| later[0] - earlier[0] <= 3.0) {
                panel.add(Mark::Thin, DARK, stretch.iter().copied());
            }
            panel.add(Mark::Dots, DARK, seen);
            panel
        };
        let count = places.len().min(most);
        let variables = record.variables.len().max(1);
        let spread = |k: usize| k * places.len() / count + k % variables % (places.len() / count);
        (0..count).map(spread).map(panel).collect()
    }
}

/// The forecast at up to six stations.
pub fn fans(model: &Model, steps: usize) -> Result<Sheet> {
    Ok(Sheet {
        size: (360, 240),
        panels: Fans::new(model, steps)?.panels(6),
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
