//! Where a record has no readings.

use std::cmp::Reverse;
use std::ops::Range;

use serde::Serialize;

use crate::data::{Record, Stretch};

/// Steps in a row with no reading.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Gap {
    /// The station that was silent while others reported, or `None` if all were.
    pub sensor: Option<String>,
    /// The first time with no reading.
    pub from: String,
    /// The last.
    pub until: String,
    /// The number of steps from one to the other, with both.
    pub steps: usize,
}

/// A gap of one station, or of all.
pub struct Silence {
    pub station: Option<u32>,
    pub steps: Range<i64>,
}

impl Silence {
    pub fn length(&self) -> usize {
        (self.steps.end - self.steps.start) as usize
    }

    pub fn gap(&self, record: &Record) -> Gap {
        Gap {
            sensor: self.station.map(|station| record.label(station as usize)),
            from: record.clock.write(self.steps.start),
            until: record.clock.write(self.steps.end - 1),
            steps: self.length(),
        }
    }
}

/// The gaps of all the sensors together and those of each of these stations,
/// the longest first.
pub fn silences(record: &Record, stations: &[u32]) -> Vec<Silence> {
    let runs = record.runs(0);
    let between = |pair: &[Stretch]| {
        (pair[0].replicate == pair[1].replicate).then(|| Silence {
            station: None,
            steps: pair[0].steps.end..pair[1].steps.start,
        })
    };
    let mut all = Vec::from_iter(runs.windows(2).filter_map(between));
    let numbers = record.among(stations);
    for replicate in record.stamps.chunk_by(|a, b| a.replicate == b.replicate) {
        // For each station, the steps with readings since its own last one.
        let mut open: Vec<Option<Range<i64>>> = vec![None; stations.len()];
        let mut close = |k: usize, steps: Option<Range<i64>>| {
            all.extend(steps.map(|steps| Silence {
                station: Some(stations[k]),
                steps,
            }));
        };
        for rows in replicate.chunk_by(|a, b| a.step == b.step) {
            let step = rows[0].step;
            let mut reports = vec![false; stations.len()];
            rows.iter()
                .filter_map(|stamp| numbers[stamp.site as usize])
                .for_each(|k| reports[k] = true);
            for (k, own) in open.iter_mut().enumerate() {
                match reports[k] {
                    true => close(k, own.take()),
                    false => own.get_or_insert(step..step).end = step + 1,
                }
            }
        }
        open.into_iter()
            .enumerate()
            .for_each(|(k, steps)| close(k, steps));
    }
    all.sort_by_key(|silence| {
        (
            Reverse(silence.length()),
            silence.steps.start,
            silence.station,
        )
    });
    all
}
