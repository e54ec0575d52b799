//! Readings whose time strays far beyond the rest. The last of all the times sets where forecasts
//! begin, so one row with a wrong year would move them all there.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use crate::data::time::{DAY, Date};
use crate::data::{Clock, Record, Stamp};
use crate::linalg::quantile;

/// A gap is long if it is this many usual ones, and outlasts a night, in which loggers may sleep.
const TIMES_USUAL: f64 = 10.0;
const NIGHT: f64 = 20.0 * 3600.0;

/// A step, and the number of its readings.
type Count = (i64, usize);

fn readings(steps: &[Count]) -> usize {
    steps.iter().map(|step| step.1).sum()
}

fn seconds_in_step(clock: &Clock) -> Option<f64> {
    clock.unit().1.map(|unit| unit * clock.step())
}

/// The steps that a step would be in each of the years that a span reaches or adjoins.
fn in_other_years(step: i64, span: [i64; 2], clock: &Clock) -> Vec<i64> {
    let time = clock.time(step);
    let date = clock.style.date(time);
    let days = |year: i32| clock.style.calendar().days(Date { year, ..date });
    let moved = |year: i32| {
        seconds_in_step(clock)?;
        let time = time + DAY * (days(year)? - days(date.year)?) as f64;
        Some(clock.position(time).round() as i64)
    };
    let [first, last] =
        [span[0] - 1, span[1] + 1].map(|end| clock.style.date(clock.time(end)).year);
    (first..=last).filter_map(moved).collect()
}

struct Stray {
    steps: RangeInclusive<i64>,
    /// Whether, in another year, it would be at the end of the rest.
    is_due: bool,
}

/// The stretches of one replicate's steps that stray. Such
/// a one lies beyond a long gap at either end. Few sensors have readings in it, or else it is a
/// row or two of a wide table that belongs to another year.
fn stray_stretches(steps: &[Count], clock: &Clock) -> Vec<Stray> {
    /// Fewer readings than this show no pattern to stray from.
    const FEWEST: usize = 20;
    let total = readings(steps);
    if steps.len() < 4 || total < FEWEST {
        return Vec::new();
    }
    let gaps = steps.windows(2).map(|pair| (pair[1].0 - pair[0].0) as f64);
    let night = seconds_in_step(clock).map_or(0.0, |seconds| NIGHT / seconds);
    let long = night.max(TIMES_USUAL * quantile(gaps.collect(), 0.5));
    let usual = quantile(steps.iter().map(|step| step.1 as f64).collect(), 0.5);
    let is_thin = |stretch: &[Count]| {
        let own = readings(stretch);
        own == 1 || 10 * own <= total && 3.0 * own as f64 <= usual * stretch.len() as f64
    };
    let ends = |stretch: &[Count]| [stretch[0].0, stretch[stretch.len() - 1].0];
    let stretches = steps.chunk_by(|a, b| (b.0 - a.0) as f64 <= long);
    let (doubtful, sound): (Vec<_>, Vec<_>) =
        stretches.partition(|own| own.len() <= 2 || is_thin(own));
    let Some((first, last)) = sound.first().zip(sound.last()) else {
        return Vec::new();
    };
    let span = [ends(first)[0], ends(last)[1]];
    // A record of seasons or campaigns has long gaps of its own.
    let between = sound
        .windows(2)
        .map(|pair| ends(pair[1])[0] - ends(pair[0])[1]);
    let longest = between.max().unwrap_or(0);
    let stray = |stretch: &[Count]| {
        let [start, end] = ends(stretch);
        let distance = (start - span[1]).max(span[0] - end);
        let others = in_other_years(start, span, clock);
        let fills_hole = |own: &i64| {
            let is_free = steps.binary_search_by_key(own, |step| step.0).is_err();
            is_free && (span[0] - 1..=span[1] + 1).contains(own)
        };
        let strays = distance > 2 * longest && (is_thin(stretch) || others.iter().any(fills_hole));
        strays.then(|| Stray {
            steps: start..=end,
            is_due: others
                .iter()
                .any(|own| own.abs_diff(span[1]) as f64 <= long),
        })
    };
    doubtful.into_iter().filter_map(stray).collect()
}

/// The rows of a record whose times stray from its others, and from those of a `known` record.
pub fn strays(record: &Record, known: Option<&Record>) -> Vec<usize> {
    let mut by_replicate = BTreeMap::<u32, BTreeMap<i64, usize>>::new();
    for own in known.into_iter().chain([record]) {
        let steps = own.stamps.chunk_by(Stamp::same_step);
        for (stamp, count) in own
            .comm
            .concat(steps.map(|same| (same[0], same.len())).collect())
        {
            *by_replicate
                .entry(stamp.replicate)
                .or_default()
                .entry(stamp.step)
                .or_default() += count;
        }
    }
    let mut rows = Vec::new();
    let mut is_due = false;
    for (replicate, steps) in by_replicate {
        for stray in stray_stretches(&Vec::from_iter(steps), &record.clock) {
            let own = record.during(replicate, *stray.steps.start()..stray.steps.end() + 1);
            is_due |= stray.is_due && !own.is_empty();
            rows.extend(own);
        }
    }
    // An update with no other readings may be the first after an outage.
    if known.is_some() && rows.len() == record.stamps.len() && !is_due {
        rows.clear();
    }
    rows
}
