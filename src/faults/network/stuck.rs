//! Sensors that repeat one value while the others move.
//!
//! Calms, nights and rounding make sound sensors repeat themselves too. So a
//! repeat counts only at a step when most of the others changed, and a run must
//! be several times longer than the longest that is usual in the network.

use std::ops::Range;

use super::{Finding, Kind, StationSeries, quantile_of};

const SHORTEST: f64 = 6.0;
const TIMES_USUAL: f64 = 4.0;
/// Calms, and dry spells, may last much longer at one site than at the rest.
const SHORTEST_AT_FLOOR: f64 = 36.0;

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
        for (step, pair) in series.windows(2).enumerate() {
            if !(pair[0] + pair[1]).is_nan() {
                balance[step + 1] += if pair[0] == pair[1] { -1 } else { 1 };
            }
        }
    }
    let of_station = |series: &Vec<f64>| {
        let known = Vec::from_iter((0..series.len()).filter(|&step| !series[step].is_nan()));
        let alike = known.chunk_by(|&a, &b| series[a] == series[b]);
        let run = |steps: &[usize]| Run {
            value: series[steps[0]],
            steps: steps[0]..steps[steps.len() - 1] + 1,
            telling: Vec::from_iter(steps[1..].iter().copied().filter(|&t| balance[t] >= 0)),
        };
        alike.filter(|steps| steps.len() > 1).map(run).collect()
    };
    readings.iter().map(of_station).collect()
}

/// The number of telling repeats at which a run of some value is a fault.
fn limit(sound: &StationSeries) -> impl Fn(f64) -> usize {
    let floor = sound.iter().flatten().copied().fold(f64::NAN, f64::min);
    let runs = runs_of(sound);
    let usual = |at_floor: bool, level: f64| {
        let longest = |runs: &Vec<Run>| {
            let alike = runs.iter().filter(|run| (run.value == floor) == at_floor);
            alike.map(|run| run.telling.len()).max().unwrap_or(0) as f64
        };
        quantile_of(runs.iter().map(longest), level)
    };
    let above = SHORTEST.max(TIMES_USUAL * usual(false, 0.6));
    // A floor is a least value that sound stations rest at.
    let at_floor = match usual(true, 0.8) {
        0.0 => above,
        longest => SHORTEST_AT_FLOOR.max(TIMES_USUAL * longest),
    };
    move |value| (if value == floor { at_floor } else { above }) as usize
}

/// Each run that is too long, whole.
pub fn runs(readings: &StationSeries) -> Vec<Finding> {
    let limit = limit(readings);
    let mut found = Vec::new();
    for (station, runs) in runs_of(readings).into_iter().enumerate() {
        let long = runs
            .into_iter()
            .filter(|run| run.telling.len() >= limit(run.value));
        found.extend(long.map(|run| Finding::new(station, run.steps, Kind::Stuck(run.value))));
    }
    found
}

/// Each run from the step at which it became too long, or whole if it was
/// known already.
pub fn so_far(
    readings: &StationSeries,
    sound: &StationSeries,
    earlier: &[Finding],
) -> Vec<Finding> {
    let limit = limit(sound);
    let mut found = Vec::new();
    for (station, runs) in runs_of(readings).into_iter().enumerate() {
        for run in runs {
            let kind = Kind::Stuck(run.value);
            let is_known = earlier.iter().any(|known| {
                (known.station, known.kind) == (station, kind) && known.steps.end > run.steps.start
            });
            let first = match is_known {
                true => Some(&run.steps.start),
                false => run.telling.get(limit(run.value) - 1),
            };
            found.extend(first.map(|&first| Finding::new(station, first..run.steps.end, kind)));
        }
    }
    found
}
