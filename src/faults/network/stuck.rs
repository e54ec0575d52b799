//! Sensors that repeat one value while the others move.
//!
//! Calms, nights and rounding make sound sensors repeat themselves too. So a
//! repeat counts only at a step when most of the others changed, and a run must
//! be several times longer than the longest that is usual in the network.

use std::ops::Range;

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

/// The number of telling repeats at which a run is a fault: for most values, and for any one.
fn limits(sound: &StationSeries) -> (usize, impl Fn(f64) -> usize) {
    let all = || sound.iter().flatten().copied();
    let [floor, ceiling] = [f64::min, f64::max].map(|extreme| all().fold(f64::NAN, extreme));
    // Sound sensors may rest at either end of their range, or at zero, as the parts of a wind do.
    // More than one then comes there, unless it is a calm, and a usual one comes near.
    let spread = median(sound.iter().map(|own| centre_and_spread(own)[1]));
    let is_rest = |&value: &f64| {
        let nearest = |own: &Vec<f64>| {
            own.iter()
                .fold(f64::NAN, |least, x| (x - value).abs().min(least))
        };
        let gaps = Vec::from_iter(sound.iter().map(nearest));
        let is_reached =
            value == 0.0 && floor == 0.0 || gaps.iter().filter(|&&gap| gap == 0.0).count() > 1;
        is_reached && median(gaps) <= spread
    };
    let rests = Vec::from_iter([floor, 0.0, ceiling].into_iter().filter(is_rest));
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
