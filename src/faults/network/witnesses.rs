//! What neighbours share is weather. A cloud's edge or a front reaches one station first, but never
//! one alone.

use super::{Sensors, median};
use crate::mesh::geometry::distance;

/// The neighbours that are asked, and the steps within which they may agree.
const NEAREST: usize = 12;
const STEPS: usize = 3;
/// One other reading may be a spike too.
const FEWEST: usize = 2;

pub struct Witnesses<'a> {
    sensors: &'a Sensors,
    centres: Vec<f64>,
    /// Whether the steps after a reading may speak for it.
    looks_ahead: bool,
}

impl<'a> Witnesses<'a> {
    /// With an `earlier` record, which gives the stations' centres, no later step is looked at.
    pub fn new(sensors: &'a Sensors, earlier: Option<&Sensors>) -> Self {
        Self {
            sensors,
            centres: earlier.unwrap_or(sensors).centres(&[]),
            looks_ahead: earlier.is_none(),
        }
    }

    /// Whether some neighbours depart from the network at least half as far as a reading does.
    pub fn share(&self, station: usize, step: usize) -> bool {
        let Sensors { points, values, .. } = self.sensors;
        let anomaly = |i: usize, t: usize| values[i][t] - self.centres[i];
        let usual = median((0..points.len()).map(|i| anomaly(i, step)));
        let departure = anomaly(station, step) - usual;
        let end = (step + 1 + STEPS * usize::from(self.looks_ahead)).min(self.sensors.steps());
        let agrees = |&j: &usize| {
            (step.saturating_sub(STEPS)..end).any(|t| (anomaly(j, t) - usual) / departure > 0.5)
        };
        let mut others = Vec::from_iter((0..points.len()).filter(|&j| j != station));
        others.sort_by_cached_key(|&j| (distance(points[station], points[j]) as f32).to_bits());
        others.into_iter().take(NEAREST).filter(agrees).count() >= FEWEST
    }
}
