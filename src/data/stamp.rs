//! When and where a reading is, and the stretches of steps that some readings cover.

use std::ops::Range;

use serde::{Deserialize, Serialize};

/// When and where. Stamps sort by replicate, then step, then site.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "(u32, i64, u32)", into = "(u32, i64, u32)")]
pub struct Stamp {
    pub replicate: u32,
    pub step: i64,
    pub site: u32,
}

impl Stamp {
    pub fn same_step(&self, other: &Self) -> bool {
        (self.replicate, self.step) == (other.replicate, other.step)
    }

    /// Where some steps of a replicate lie among sorted stamps.
    pub fn during(stamps: &[Self], replicate: u32, steps: Range<i64>) -> Range<usize> {
        let before = |step| {
            stamps.partition_point(|stamp| (stamp.replicate, stamp.step) < (replicate, step))
        };
        before(steps.start)..before(steps.end)
    }
}

impl From<(u32, i64, u32)> for Stamp {
    fn from((replicate, step, site): (u32, i64, u32)) -> Self {
        Self {
            replicate,
            step,
            site,
        }
    }
}

impl From<Stamp> for (u32, i64, u32) {
    fn from(stamp: Stamp) -> Self {
        (stamp.replicate, stamp.step, stamp.site)
    }
}

/// A stretch of one replicate that becomes a run.
#[derive(Clone, Debug, PartialEq)]
pub struct Stretch {
    pub replicate: u32,
    pub steps: Range<i64>,
}

impl Stretch {
    /// Which of some sorted stretches holds a stamp.
    pub fn holding(stretches: &[Self], stamp: &Stamp) -> Option<usize> {
        let k = stretches.partition_point(|other| {
            (other.replicate, other.steps.end) <= (stamp.replicate, stamp.step)
        });
        let stretch = stretches.get(k)?;
        (stretch.replicate == stamp.replicate && stretch.steps.contains(&stamp.step)).then_some(k)
    }

    /// The stretches that cover sorted stamps, broken where more than `max_gap`
    /// steps are empty.
    pub fn covering(stamps: &[Stamp], max_gap: usize) -> Vec<Self> {
        let joined = |a: &Stamp, b: &Stamp| {
            a.replicate == b.replicate && b.step - a.step - 1 <= max_gap as i64
        };
        let stretch = |run: &[Stamp]| Self {
            replicate: run[0].replicate,
            steps: run[0].step..run[run.len() - 1].step + 1,
        };
        stamps.chunk_by(joined).map(stretch).collect()
    }

    /// The steps of each stretch, once they are laid end to end.
    pub fn end_to_end(stretches: &[Self]) -> Vec<Range<usize>> {
        let place = |end: &mut usize, Self { steps, .. }: &Self| {
            Some(std::mem::replace(end, *end + (steps.end - steps.start) as usize)..*end)
        };
        stretches.iter().scan(0, place).collect()
    }

    /// The parts of `runs` within `memory` steps of the sorted targets. A
    /// target in a gap or past the end extends the run before it, and one
    /// before all the data starts a run of its own.
    pub fn around(runs: &[Self], targets: &[Stamp], memory: usize) -> Vec<Self> {
        let (mut stretches, mut last_run): (Vec<Self>, _) = (Vec::new(), None);
        for target in targets.chunk_by(Stamp::same_step).map(|same| same[0]) {
            let begun = runs.partition_point(|run| {
                (run.replicate, run.steps.start) <= (target.replicate, target.step)
            });
            let run = runs[..begun]
                .last()
                .filter(|run| run.replicate == target.replicate);
            let before = target.step - memory as i64;
            let after = target.step + 1 + memory as i64;
            let start = run.map_or(target.step, |run| run.steps.start.max(before));
            let end = run
                .map_or(target.step, |run| run.steps.end.min(after))
                .max(target.step + 1);
            let same_run =
                last_run.replace((target.replicate, begun)) == Some((target.replicate, begun));
            match stretches.last_mut() {
                Some(last) if same_run && (run.is_none() || start <= last.steps.end) => {
                    last.steps.end = end
                }
                _ => stretches.push(Self {
                    replicate: target.replicate,
                    steps: start..end,
                }),
            }
        }
        stretches
    }
}
