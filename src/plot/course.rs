//! The flow through time, in a model that follows the weather.

use super::axes::TimeAxis;
use super::sheet::{Mark, Panel, Sheet};
use crate::data::Frame;
use crate::error::{Result, require};
use crate::mesh::geometry::centroid;
use crate::model::Model;

/// The 95% quantile of the standard normal distribution.
const REACH: f64 = 1.645;

/// A panel for each of east and north, with a 90% band.
pub fn figure(model: &Model) -> Result<Sheet> {
    require!(
        model.track.is_some(),
        "this model does not follow the weather, so its flow is steady: draw `flow`"
    );
    let record = &model.sample.record;
    let [first, last] = record.ends().map(|stamp| stamp.step);
    let first = model.exact_from.unwrap_or(first);
    let changes = model
        .track
        .iter()
        .flat_map(|track| &track.course)
        .map(|own| own.0);
    let changes = changes
        .filter(|&step| first < step && step <= last)
        .flat_map(|step| [step - 1, step]);
    let middle = [centroid(&record.points())];
    let arrow = |step: i64| {
        Ok((
            (step - first) as f64,
            model.arrows(&middle, step, Frame::compass)?[0],
        ))
    };
    let arrows: Vec<_> = [first]
        .into_iter()
        .chain(changes)
        .chain([last])
        .map(arrow)
        .collect::<Result<_>>()?;
    let times = TimeAxis::new(record, first);
    let unit = format!("{} per {}", record.frame.unit(), record.clock.unit().0);
    let panel = |(axis, way): (usize, &str)| {
        let mut panel = Panel::through_time(format!("Velocity towards the {way}"), &times, &unit);
        let spans = arrows.iter().map(|(time, (flow, variances))| {
            (
                *time,
                [-REACH, REACH].map(|z| flow[axis] + z * variances[axis].sqrt()),
            )
        });
        panel.band(axis, spans);
        panel.add(
            Mark::Line,
            axis,
            arrows.iter().map(|(time, (flow, _))| [*time, flow[axis]]),
        );
        panel
    };
    Ok(Sheet {
        size: (540, 290),
        ..Sheet::new(
            ["east", "north"]
                .into_iter()
                .enumerate()
                .map(panel)
                .collect(),
        )
    })
}
