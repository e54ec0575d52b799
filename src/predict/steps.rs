//! When to predict.

use std::collections::{BTreeSet, HashSet};
use std::ops::RangeInclusive;

use crate::data::Record;
use crate::error::{Result, input, require};
use crate::model::Model;

/// With no times given, a prediction covers at most this many of the last
/// steps.
const RECENT: i64 = 24;

/// Which steps targets with no times of their own are wanted at.
#[derive(Clone, Copy, Debug)]
pub enum Steps {
    /// Those within `data.from` and `data.until`, or else the recent ones.
    Observed,
    /// The same, but all the steps if that makes no more than this many targets.
    UpTo(usize),
    Last,
    /// This many after the last observation, whatever times the targets have.
    Ahead(usize),
    /// Up to this many of the last observed steps, and this many after them.
    Around(usize, usize),
}

impl Model {
    /// The first and the last step that `data.from` and `data.until` allow, if
    /// either is set.
    fn window(&self) -> Result<[Option<i64>; 2]> {
        let clock = &self.sample.record.clock;
        let options = &self.sample.options;
        let bound = |option: &str, text: &Option<String>| {
            text.as_ref()
                .map(|text| clock.style.bound(option, text))
                .transpose()
        };
        let from = bound("--from", &options.from)?;
        let until = bound("--until", &options.until)?;
        Ok([
            from.map(|from| clock.first_from(from[0])),
            until.map(|until| clock.last_until(until[1])),
        ])
    }

    pub(super) fn steps(
        &self,
        steps: Steps,
        places: usize,
        notes: &mut Vec<String>,
    ) -> Result<RangeInclusive<i64>> {
        require!(
            !(self.report.derived.is_map
                && matches!(steps, Steps::Ahead(_) | Steps::Around(_, 1..))),
            "the readings are of one time, which says nothing of the next: `predict` maps them"
        );
        let runs = self.sample.runs();
        let clock = &self.sample.record.clock;
        let first = runs[runs.len() - 1]
            .steps
            .start
            .max(self.exact_from.unwrap_or(i64::MIN));
        let last = self.sample.latest().step;
        let window = self.window()?;
        if matches!(steps, Steps::Ahead(_)) && window != [None; 2] {
            notes.push(
                "--from and --until have no effect on steps ahead: to forecast \
                 from an earlier time, fit with --until"
                    .into(),
            );
        }
        if self.sample.record.replicates.len() > 1 {
            notes.push(
                "targets are in the last replicate, unless a `replicate` \
                     column says otherwise"
                    .into(),
            );
        }
        let steps = match (steps, window) {
            (Steps::Ahead(count), _) => {
                let now = self.columns.now.unwrap_or(last);
                now + 1..=now.saturating_add(count.min(1 << 40) as i64)
            }
            (Steps::Around(past, ahead), _) => {
                first.max(last + 1 - past as i64)..=last + ahead.min(1 << 40) as i64
            }
            (Steps::Last, [None, None]) => last..=last,
            (Steps::UpTo(most), [None, None])
                if (last + 1 - first) as usize <= most / places.max(1) =>
            {
                first..=last
            }
            (_, [None, None]) if last - first >= RECENT => {
                notes.push(format!(
                    "predicted the last {RECENT} steps, from {}: --from and \
                     --until choose others",
                    clock.write(last + 1 - RECENT)
                ));
                last + 1 - RECENT..=last
            }
            (_, [from, until]) => {
                from.unwrap_or(first)..=until.unwrap_or(last.max(from.unwrap_or(last)))
            }
        };
        require!(
            !steps.is_empty(),
            "there are no steps to predict: check --steps, --from and --until. \
             The data end at {}",
            clock.write(last)
        );
        Ok(steps)
    }

    /// Checks this many of the first targets. The model starts at the first
    /// observation of each replicate, and cannot look further back.
    pub(super) fn check_times(
        &self,
        targets: &Record,
        count: usize,
        origin: impl Fn(usize) -> String,
    ) -> Result<()> {
        let runs = self.sample.runs();
        let clock = &self.sample.record.clock;
        for (k, stamp) in targets.stamps[..count].iter().enumerate() {
            let run = runs
                .get(runs.partition_point(|run| run.replicate < stamp.replicate))
                .filter(|run| run.replicate == stamp.replicate);
            let first = run
                .ok_or_else(|| input!("{}: the model has no data of this replicate", origin(k)))?
                .steps
                .start;
            let (first, why) = match self.exact_from.filter(|&from| from > first) {
                Some(from) => (
                    from,
                    "the first step that `update` has kept: use the earlier \
                     model, or update with --keep-history",
                ),
                None => (
                    first,
                    "the first observation, where the model starts: ask for \
                     later times",
                ),
            };
            require!(
                stamp.step as f64 + targets.offset(stamp) >= first as f64,
                "{}: the time {} is before {}, {why}",
                origin(k),
                clock
                    .style
                    .write(clock.time_at(stamp.step, targets.offset(stamp))),
                clock.write(first)
            );
        }
        Ok(())
    }
}

/// Whether targets have rows at each of some steps.
pub fn covers(targets: &Record, steps: &RangeInclusive<i64>) -> bool {
    let times = BTreeSet::from_iter(targets.stamps.iter().map(|stamp| stamp.step));
    steps.clone().all(|step| times.contains(&step))
}

/// The first row of each place.
pub fn each_place_once(targets: &Record) -> Record {
    let mut seen = HashSet::new();
    let is_first =
        |&row: &usize| seen.insert((targets.stamps[row].replicate, targets.stamps[row].site));
    targets.pick(&Vec::from_iter((0..targets.stamps.len()).filter(is_first)))
}
