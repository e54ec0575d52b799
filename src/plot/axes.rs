//! What the axes of a figure say: dates, and the readings' name and unit.

use crate::data::time::DAY;
use crate::data::{Clock, Record};
use crate::model::Model;

/// The name of what a model's readings measure, or of one of its variables, with any unit.
pub fn quantity(model: &Model, variable: Option<usize>) -> String {
    let record = &model.sample.record;
    let own = variable.and_then(|k| record.variables.get(k));
    let all = (!record.variables.is_empty()).then(|| record.variables.join(", "));
    let named = model
        .sample
        .options
        .value
        .as_deref()
        .or(record.quantity.column.as_deref());
    let name = own
        .or(all.as_ref())
        .map(String::as_str)
        .or(named)
        .unwrap_or("value");
    match record.quantity.unit_of(own) {
        Some(unit) if !name.contains(['(', '[']) => format!("{name} ({unit})"),
        _ => name.into(),
    }
}

/// An axis whose positions are the steps after an origin.
#[derive(Clone)]
pub struct TimeAxis {
    clock: Clock,
    origin: i64,
}

impl TimeAxis {
    pub fn new(record: &Record, origin: i64) -> Self {
        Self {
            clock: record.clock.clone(),
            origin,
        }
    }

    /// The part of an ISO date that tells apart the ticks along an axis of this many steps.
    fn part(&self, steps: f64) -> Option<std::ops::Range<usize>> {
        let days = steps * self.clock.step() * self.clock.unit().1? / DAY;
        Some(match days {
            400.0.. => 0..7,
            5.0.. => 5..10,
            1.0.. => 5..16,
            0.004.. => 11..16,
            _ => 11..19,
        })
    }

    /// The label at a position, which is empty between two steps.
    pub fn tick(&self, position: f64, steps: f64) -> String {
        if (position - position.round()).abs() > 1e-6 {
            return String::new();
        }
        let written = self
            .clock
            .write(self.origin + position.round() as i64)
            .replace('T', " ");
        let part = self
            .part(steps)
            .and_then(|part| written.get(part.start..part.end.min(written.len())));
        part.filter(|own| !own.is_empty())
            .unwrap_or(&written)
            .into()
    }

    /// What the ticks leave out of the origin's date.
    pub fn title(&self, steps: f64) -> String {
        let written = self.clock.write(self.origin);
        let rest = self
            .part(steps)
            .and_then(|part| written.get(..part.start.checked_sub(1)?));
        rest.unwrap_or("time").into()
    }
}
