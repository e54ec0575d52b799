//! Sensors that repeat one value while the others move.
//!
//! Calms, nights and rounding make sound sensors repeat themselves too. So a
//! repeat counts only at a step when most of the others changed, and a run must
//! be several times longer than the longest that is usual in the network.

use std::ops::Range;
use std::sync::Arc;

use rayon::prelude::*;

use super::{Finding, Kind, StationSeries, centre_and_spread, median, sound_most};

const SHORTEST: f64 = 6.0;
const TIMES_USUAL: f64 = 4.0;
/// Calms, and dry spells, may last much longer at one site than at the rest.
const SHORTEST_AT_REST: f64 = 36.0;

/// A station's readings of one value.
struct Run {
    value: f64,
    steps: Range<usize>,
    /// The steps at which it repeated while most others changed.
    telling: Vec<usize>,
}

fn runs_of(readings: &StationSeries) -> Vec<Vec<Run>> {
    // At each step, the stations that changed less those that did not.
    let mut balance = vec![0; readings[0].len()];
    for series in readings {
        for (balance, pair) in balance[1..].iter_mut().zip(series.windows(2)) {
            *balance += i32::from((pair[0] - pair[1]).abs() > 0.0) - i32::from(pair[0] == pair[1]);
        }
    }
    let of_station = |series: &Arc<[f64]>| {
        let mut runs: Vec<Run> = Vec::new();
        let mut last = (0, f64::NAN);
        for (step, &value) in series.iter().enumerate().filter(|own| !own.1.is_nan()) {
            let (before, earlier) = std::mem::replace(&mut last, (step, value));
            if value != earlier {
                continue;
            }
            if runs.last().is_none_or(|run| run.steps.end != before + 1) {
                runs.push(Run {
                    value,
                    steps: before..before,
                    telling: Vec::new(),
                });
            }
            let run = runs.last_mut().expect("a run is open");
            run.steps.end = step + 1;
            run.telling.extend((balance[step] >= 0).then_some(step));
        }
        runs
    };
    readings.par_iter().map(of_station).collect()
}

/// The number of telling repeats at which a run is a fault: for most values, and for any one.
fn limits(sound: &StationSeries) -> (usize, impl Fn(f64) -> usize) {
    // For each station: its least value, its least size and its greatest value.
    let extremes = |series: &Arc<[f64]>| {
        series.iter().fold([f64::NAN; 3], |[least, size, most], x| {
            [x.min(least), x.abs().min(size), x.max(most)]
        })
    };
    let extremes: Vec<_> = sound.par_iter().map(extremes).collect();
    let floor = extremes
        .iter()
        .fold(f64::NAN, |least, own| own[0].min(least));
    let ceiling = extremes.iter().fold(f64::NAN, |most, own| own[2].max(most));
    // Sound sensors may rest at either end of their range, or at zero, as the parts of a wind do.
    // More than one then comes there, unless it is a calm, and a usual one comes near.
    let spread = median(sound.iter().map(|own| centre_and_spread(own)[1]));
    let is_rest = |&(part, value): &(usize, f64)| {
        let gaps = Vec::from_iter(extremes.iter().map(|own| (own[part] - value).abs()));
        let is_reached =
            value == 0.0 && floor == 0.0 || gaps.iter().filter(|&&gap| gap == 0.0).count() > 1;
        is_reached && median(gaps) <= spread
    };
    let rests = Vec::from_iter(
        [floor, 0.0, ceiling]
            .into_iter()
            .enumerate()
            .filter(is_rest)
            .map(|own| own.1),
    );
    let runs = runs_of(sound);
    let longest = |is_counted: &dyn Fn(f64) -> bool| {
        let of_station = |runs: &Vec<Run>| {
            let alike = runs.iter().filter(|run| is_counted(run.value));
            alike.map(|run| run.telling.len()).max().unwrap_or(0) as f64
        };
        TIMES_USUAL * sound_most(runs.iter().map(of_station))
    };
    let elsewhere = SHORTEST.max(longest(&|value| !rests.contains(&value)));
    let at_rest = SHORTEST_AT_REST.max(longest(&|value| rests.contains(&value)));
    let limit = move |value| {
        (if rests.contains(&value) {
            at_rest
        } else {
            elsewhere
        }) as usize
    };
    (elsewhere as usize, limit)
}

/// The runs that are faults, and the calms: those that would be faults at any other value. A calm
/// is sound, and tells nothing of a sensor's level or gain.
type Runs = (Vec<Finding>, Vec<Finding>);

/// `first` gives the step from which a station's run counts as one of so many telling repeats.
fn judged(
    readings: &StationSeries,
    sound: &StationSeries,
    first: impl Fn(usize, &Run, usize) -> Option<usize>,
) -> Runs {
    let (usual, limit) = limits(sound);
    let (mut faults, mut calms) = Runs::default();
    for (station, runs) in runs_of(readings).into_iter().enumerate() {
        for run in runs {
            let from =
                |first: usize| Finding::new(station, first..run.steps.end, Kind::Stuck(run.value));
            let limit = limit(run.value);
            faults.extend(first(station, &run, limit).map(from));
            calms.extend(
                first(station, &run, usual)
                    .filter(|_| limit > usual)
                    .map(from),
            );
        }
    }
    (faults, calms)
}

/// Each run that is too long, whole.
pub fn runs(readings: &StationSeries) -> Runs {
    judged(readings, readings, |_, run, limit| {
        (run.telling.len() >= limit).then_some(run.steps.start)
    })
}

/// Each run from the step at which it became too long, or whole if it was known already.
pub fn so_far(readings: &StationSeries, sound: &StationSeries, earlier: &[Finding]) -> Runs {
    judged(readings, sound, |station, run, limit| {
        let is_known = earlier.iter().any(|known| {
            (known.station, known.kind) == (station, Kind::Stuck(run.value))
                && known.steps.end > run.steps.start
        });
        is_known
            .then_some(run.steps.start)
            .or(run.telling.get(limit - 1).copied())
    })
}
