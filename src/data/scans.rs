//! An axis whose steps are a grid's scans, when those come at uneven times.
//!
//! Each scan keeps its own time, and a flow carries it as far as that time asks. Between the scans
//! and beyond them, the steps are even.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::places::PlaceIndex;
use super::{Record, Stamp};

/// A scan that follows another by less than this share of a step is no step of its own: the fields
/// would fade far too much between the two.
const SHORTEST: f64 = 0.4;

/// Each scan's step and its time, in order. There is at least one.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Scans(Arc<[[f64; 2]]>);

impl Scans {
    /// The first is step 0.
    pub fn starting(time: f64) -> Self {
        Self([[0.0, time]].into())
    }

    /// With those of some sorted times that come after the last. A long wait skips steps.
    pub fn extended(&self, times: &[f64], step: f64) -> Self {
        let mut scans = self.0.to_vec();
        for &time in times {
            let [number, last] = scans[scans.len() - 1];
            let wait = (time - last) / step;
            scans.extend((wait >= SHORTEST).then_some([number + wait.round().max(1.0), time]));
        }
        Self(scans.into())
    }

    /// Without those before a step, unless that would leave none.
    pub fn since(&self, step: i64) -> Self {
        let first = self.0.partition_point(|scan| scan[0] < step as f64);
        Self(self.0[first.min(self.0.len() - 1)..].into())
    }

    /// From one of a scan's two numbers to the other, by straight lines, with this slope outside.
    fn interpolate(&self, from: usize, value: f64, slope: f64) -> f64 {
        let after = self.0.partition_point(|scan| scan[from] <= value);
        let [low, high] = [after.saturating_sub(1), after.min(self.0.len() - 1)].map(|k| self.0[k]);
        let slope = match low == high {
            true => slope,
            false => (high[1 - from] - low[1 - from]) / (high[from] - low[from]),
        };
        low[1 - from] + slope * (value - low[from])
    }

    pub fn time(&self, position: f64, step: f64) -> f64 {
        self.interpolate(0, position, step)
    }

    pub fn position(&self, time: f64, step: f64) -> f64 {
        self.interpolate(1, time, step.recip())
    }
}

impl Record {
    /// An irregular record with each of its times as a step, if those are far enough apart.
    pub fn by_scans(&self) -> Option<Self> {
        let time = |stamp: &Stamp| self.clock.time_at(stamp.step, self.offset(stamp));
        let mut stamps = self.stamps.clone();
        let is_same = |a: &Stamp, b: &Stamp| a.step == b.step && self.offset(a) == self.offset(b);
        let times = Vec::from_iter(stamps.chunk_by(is_same).map(|same| time(&same[0])));
        let clock = self.clock.of_scans(&times);
        let mut places = PlaceIndex::default();
        for same in stamps.chunk_by_mut(is_same) {
            let tick = clock
                .locate(time(&same[0]), false)
                .filter(|tick| !tick.is_moved)?;
            for stamp in same {
                stamp.site = places.number_at(&self.places[stamp.site as usize], 0.0);
                stamp.step = tick.step;
            }
        }
        Some(
            Self {
                clock,
                stamps,
                places: places.places,
                ..self.clone()
            }
            .sorted(),
        )
    }
}
