//! The values of one variable at one place, by the run that they come from.

use serde::{Deserialize, Serialize};

use crate::mesh::Point;

/// Times that differ by less than this share of a step are one.
pub const SAME: f64 = 1e-3;
/// A gap that is this many times the one beside it has lost its values. A weather model's output
/// may go from every hour to every sixth.
const WIDEST: f64 = 6.0;
/// No more runs than this reach any one time.
const OVERLAPPING: usize = 64;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Run {
    /// `None` if it has always been known.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub issued: Option<f64>,
    /// In order.
    pub times: Vec<f64>,
    pub values: Vec<f64>,
}

impl Run {
    pub fn is_issued_by(&self, time: f64) -> bool {
        self.issued.is_none_or(|issued| issued <= time + SAME)
    }

    /// The number of its times up to this one.
    pub fn count_until(&self, time: f64) -> usize {
        self.times.partition_point(|&own| own <= time + SAME)
    }

    /// It is linear between two times, if the later is no later than `until`.
    fn at(&self, time: f64, until: f64) -> Option<f64> {
        let times = &self.times[..self.count_until(until)];
        let next = times.partition_point(|&own| own < time - SAME);
        if *times.get(next)? <= time + SAME {
            return Some(self.values[next]);
        }
        let last = next.checked_sub(1)?;
        let gap = |first: usize| Some(times.get(first + 1)? - times[first]);
        let width = times[next] - times[last];
        let beside = last.checked_sub(1).map_or(gap(next), gap);
        let share = (time - times[last]) / width;
        beside
            .is_none_or(|beside| width <= WIDEST * beside + SAME)
            .then(|| (1.0 - share) * self.values[last] + share * self.values[next])
    }

    /// Keeps the values with these numbers.
    pub fn keep(&mut self, kept: std::ops::Range<usize>) {
        for column in [&mut self.times, &mut self.values] {
            column.truncate(kept.end);
            column.drain(..kept.start.min(column.len()));
        }
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Site {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    pub point: Point,
    /// In the order of their issue.
    pub runs: Vec<Run>,
}

/// A site is known by its name or, with none, by its place.
pub type Key = Result<String, [u64; 2]>;

impl Site {
    pub fn key(&self) -> Key {
        self.name.clone().ok_or(self.point.map(f64::to_bits))
    }

    /// The runs that are known at an origin, from the latest back.
    fn known(&self, origin: f64) -> impl Iterator<Item = &Run> {
        let count = self.runs.partition_point(|run| run.is_issued_by(origin));
        self.runs[..count].iter().rev().take(OVERLAPPING)
    }

    /// The value of the latest run that has one, from its times up to `until`.
    pub fn at(&self, time: f64, origin: f64, until: f64) -> Option<f64> {
        self.known(origin).find_map(|run| run.at(time, until))
    }

    /// The last time up to this one that has a value.
    pub fn last_time(&self, time: f64, origin: f64) -> Option<f64> {
        let last = |run: &Run| run.times[..run.count_until(time)].last().copied();
        self.known(origin).filter_map(last).reduce(f64::max)
    }

    /// Takes in newer runs. One that it has already is replaced over the newer one's times.
    pub fn extend(&mut self, newer: Vec<Run>) {
        for run in newer {
            let k = self.runs.partition_point(|own| own.issued < run.issued);
            let Some(own) = self.runs.get_mut(k).filter(|own| own.issued == run.issued) else {
                self.runs.insert(k, run);
                continue;
            };
            let replaced = own.count_until(run.times[0] - 2.0 * SAME)
                ..own.count_until(run.times[run.times.len() - 1]);
            own.times.splice(replaced.clone(), run.times);
            own.values.splice(replaced, run.values);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_comes_from_the_latest_run_that_is_issued_and_reaches_it() {
        let run = |issued: f64, times: &[f64]| Run {
            issued: Some(issued),
            times: times.into(),
            values: times.iter().map(|time| 100.0 * issued + time).collect(),
        };
        let site = Site {
            name: None,
            point: [0.0; 2],
            runs: vec![
                run(0.0, &[0.0, 3.0, 6.0, 9.0]),
                run(2.0, &[3.0, 4.0, 5.0, 20.0]),
            ],
        };
        let at = |time, origin| site.at(time, origin, f64::INFINITY);
        assert_eq!([at(4.5, 1.0), at(4.5, 2.0)], [Some(4.5), Some(204.5)]);
        // The later run has a hole here, and neither reaches further.
        assert_eq!([at(7.5, 2.0), at(10.0, 2.0)], [Some(7.5), None]);
        assert_eq!(site.at(4.5, 4.5, 4.5), None);
        assert_eq!(site.last_time(12.0, 2.0), Some(9.0));
    }
}
