//! Faults that show when a fixed network's sensors are compared.
//!
//! No model is fitted. One rule runs through all the tests: a sensor is blamed
//! only for what is both large and far beyond what the others ever do. Whether
//! its readings are then set aside is another question, which `worth` answers.

mod changes;
mod clock;
mod neighbours;
mod position;
mod reference;
mod spells;
mod split;
mod stuck;
mod witnesses;
mod worth;

use std::ops::Range;
use std::sync::Arc;

use rayon::prelude::*;

pub use self::witnesses::Witnesses;

use self::neighbours::Neighbours;
use self::reference::References;
use self::spells::Limits;
use self::worth::Worth;
use super::Kind;
use crate::linalg::{moments, quantile};
use crate::mesh::Point;

/// With fewer stations or steps than these, a disagreement has no clear culprit.
const FEWEST_STATIONS: usize = 5;
const FEWEST_STEPS: usize = 12;
/// One fault can hide another, so the comparison is repeated without it.
const ROUNDS: usize = 6;

/// A series for each station, with NaN in its gaps. Copies share each series until it is changed.
pub type StationSeries = Vec<Arc<[f64]>>;

#[derive(Clone)]
pub struct Sensors {
    pub points: Vec<Point>,
    /// The numbers as they were recorded.
    pub readings: StationSeries,
    /// The same on the model's scale.
    pub values: StationSeries,
}

#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct Finding {
    pub station: usize,
    pub steps: Range<usize>,
    pub kind: Kind,
    /// Whether the fault is too slight to be worth its readings.
    pub is_slight: bool,
}

impl Finding {
    pub fn new(station: usize, steps: Range<usize>, kind: Kind) -> Self {
        Self {
            station,
            steps,
            kind,
            is_slight: false,
        }
    }
}

/// A quantile of those values that are numbers, or NaN if none is.
fn quantile_of(values: impl IntoIterator<Item = f64>, level: f64) -> f64 {
    let mut known = Vec::from_iter(values);
    known.retain(|x| !x.is_nan());
    if known.is_empty() {
        return f64::NAN;
    }
    quantile(known, level)
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    quantile_of(values, 0.5)
}

/// What the sound stations reach at most, of a score that each station has. Up to √n of n may be
/// faulty or beside a faulty one, and are passed over. So a large network, in which chance and
/// rough ground bring higher scores, has a higher bar.
fn sound_most(scores: impl IntoIterator<Item = f64>) -> f64 {
    let known = Vec::from_iter(scores.into_iter().filter(|score| !score.is_nan()));
    let level = 1.0 - (known.len() as f64).sqrt().recip();
    quantile_of(known, level.max(0.5))
}

/// The steps that describe a series, of those that `is_known`: all of them if they are few, and
/// otherwise one from each stretch. Its place there is irregular, so that no cycle keeps step.
fn sampled(steps: usize, is_known: impl Fn(usize) -> bool) -> Vec<usize> {
    /// So many values fix a spread within 4%.
    const ENOUGH: usize = 500;
    const GOLDEN: f64 = 0.618_033_988_749_895;
    let from_each = |length: usize| {
        let place = |k: usize| ((k as f64 * GOLDEN).fract() * length as f64) as usize;
        let all = (0..steps / length).map(|k| k * length + place(k));
        Vec::from_iter(all.filter(|&step| is_known(step)))
    };
    let mut length = (steps / ENOUGH).max(1);
    loop {
        let sample = from_each(length);
        if length == 1 || 2 * sample.len() >= ENOUGH {
            return sample;
        }
        length = length.div_ceil(4);
    }
}

/// Such a sample of two series, at steps that both have and that are `wanted`.
fn paired([a, b]: [&[f64]; 2], wanted: impl Fn(usize) -> bool) -> [Vec<f64>; 2] {
    let steps = sampled(a.len(), |t| wanted(t) && !(a[t] + b[t]).is_nan());
    [a, b].map(|series| steps.iter().map(|&t| series[t]).collect())
}

/// The median, and the standard deviation with the outer 7% on each side drawn
/// in. A long series is sampled.
fn centre_and_spread(values: &[f64]) -> [f64; 2] {
    /// What that leaves of a normal law's standard deviation.
    const LEFT: f64 = 0.875;
    let steps = sampled(values.len(), |step| !values[step].is_nan());
    let mut known = Vec::from_iter(steps.into_iter().map(|step| values[step]));
    if known.is_empty() {
        return [f64::NAN; 2];
    }
    known.sort_unstable_by(f64::total_cmp);
    let last = known.len() - 1;
    let tail = (0.07 * last as f64).round() as usize;
    let drawn_in = known
        .iter()
        .map(|x| x.clamp(known[tail], known[last - tail]));
    [
        (known[last / 2] + known[last.div_ceil(2)]) / 2.0,
        moments(drawn_in).1 / LEFT,
    ]
}

impl Sensors {
    fn steps(&self) -> usize {
        self.values[0].len()
    }

    fn can_be_compared(&self) -> bool {
        self.points.len() >= FEWEST_STATIONS && self.steps() >= FEWEST_STEPS
    }

    fn remove(&mut self, findings: &[Finding]) {
        for Finding { station, steps, .. } in findings {
            for table in [&mut self.readings, &mut self.values] {
                Arc::make_mut(&mut table[*station])[steps.clone()].fill(f64::NAN);
            }
        }
    }

    /// Each station's median, apart from any readings that some findings set aside.
    pub fn centres(&self, findings: &[Finding]) -> Vec<f64> {
        let of_station = |(station, series): (usize, &Arc<[f64]>)| {
            let mut sound = series.clone();
            for own in findings
                .iter()
                .filter(|own| own.station == station && !own.is_slight)
            {
                Arc::make_mut(&mut sound)[own.steps.clone()].fill(f64::NAN);
            }
            centre_and_spread(&sound)[0]
        };
        self.values.par_iter().enumerate().map(of_station).collect()
    }

    /// Every fault, in the light of the whole record.
    pub fn faults(mut self) -> Vec<Finding> {
        let values = self.values.clone();
        let (mut found, calms) = stuck::runs(&self.readings);
        self.remove(&found);
        self.remove(&calms);
        if !self.can_be_compared() {
            return found;
        }
        for round in 1..=ROUNDS {
            let neighbours = Neighbours::new(&self.points, &self.values);
            let references = References::new(&neighbours, &self.values, true).of(&self.values);
            let mut lasting = Vec::new();
            if round < ROUNDS {
                lasting = self.lasting_faults(&neighbours, &references);
            }
            if lasting.is_empty() {
                drop(neighbours);
                let limits = Limits::new(&self.values, &references);
                found.extend(limits.in_hindsight(&self, &Witnesses::new(&self, None), &references));
                let worth = Worth::new(&self.values, &self.values, limits.misses());
                for finding in &mut found {
                    finding.is_slight |= worth.is_slight(finding, &values, self.steps() - 1);
                }
                break;
            }
            self.remove(&lasting);
            found.extend(lasting);
        }
        found
    }

    /// The first kind of lasting fault that any sensor has. Each kind would
    /// pass for those after it.
    fn lasting_faults(&self, neighbours: &Neighbours, references: &StationSeries) -> Vec<Finding> {
        let tests: [&dyn Fn() -> Vec<Finding>; 4] = [
            &|| clock::offsets(neighbours),
            &|| position::misplaced(neighbours),
            &|| changes::within(&self.values, references, neighbours),
            &|| changes::throughout(&self.values, neighbours),
        ];
        let found = tests.iter().map(|test| test()).find(|own| !own.is_empty());
        found.unwrap_or_default()
    }

    /// The faults of later readings, each judged by what had been read by its
    /// step. `sound` has those of these readings that are known to be sound,
    /// and `earlier` the faults of the others before.
    pub fn further_faults(mut self, sound: &Self, earlier: &[Finding]) -> Vec<Finding> {
        let values = self.values.clone();
        let (mut found, calms) = stuck::so_far(&self.readings, &sound.readings, earlier);
        self.remove(&found);
        self.remove(&calms);
        if !self.can_be_compared() {
            return found;
        }
        let neighbours = Neighbours::new(&sound.points, &sound.values);
        let references = References::new(&neighbours, &sound.values, false);
        let limits = Limits::new(&sound.values, &references.of(&sound.values));
        let witnesses = Witnesses::new(&self, Some(sound));
        found.extend(limits.so_far(&self, &witnesses, &references.of(&self.values), earlier));
        let worth = Worth::new(&sound.values, &self.values, limits.misses());
        // A fault that was set aside stays so. With the parameters settled, a new one can harm
        // only by its values.
        let is_known = |finding: &Finding| {
            let is_it = |own: &Finding| (own.station, own.kind) == (finding.station, finding.kind);
            earlier.iter().any(is_it)
        };
        for finding in found.iter_mut().filter(|finding| !is_known(finding)) {
            let step = finding.steps.start;
            finding.is_slight = match finding.kind {
                Kind::Stuck(_) => !worth.is_out_of_range(finding, &values, step),
                _ => worth.is_slight(finding, &values, step),
            };
        }
        found
    }
}
