//! Spikes, and spells in which a sensor leaves its neighbours.
//!
//! A reading's score is z = (y − a − b r) / σ, for its reference r. Spells are
//! found by Page's cumulative sum, S ← max(0, S + min(±z, cap) − allowance).

use std::ops::Range;

use rayon::prelude::*;

use super::witnesses::Witnesses;
use super::{
    Finding, Kind, Sensors, StationSeries, centre_and_spread, median, paired, quantile_of,
    sound_most,
};
use crate::faults::fence::Fence;

const ALLOWANCE: f64 = 3.0;
const CAP: f64 = 8.0;
/// The least sum that makes a spell, and the least score of a spike.
const LEAST_SUM: f64 = 18.0;
const LEAST_SPIKE: f64 = 7.0;
/// Each must also be this many times the largest at a usual station.
const TIMES_USUAL: f64 = 4.0;
/// Weather takes a lone station away from its neighbours to both sides. So a
/// spell must be this many times the station's own largest on the other.
const TIMES_OPPOSITE: f64 = 3.0;
/// A sensor is sound again once this many scores in a row have a mean square
/// under this.
const RECOVERY: usize = 12;
const SOUND: f64 = 1.5;

/// A station's a, b and σ.
struct Line {
    intercept: f64,
    slope: f64,
    sd: f64,
    /// Its own median.
    centre: f64,
}

impl Line {
    fn new(values: &[f64], references: &[f64]) -> Self {
        const FEWEST: usize = 10;
        let [y, r] = paired([values, references], |_| true);
        let residuals = |slope: f64| Vec::from_iter(y.iter().zip(&r).map(|(y, r)| y - slope * r));
        // b = Cov(y, r) / Var r, with 4 Cov(y, r) = Var(y + r) − Var(y − r).
        let [sum, difference, own] = [residuals(-1.0), residuals(1.0), r.clone()]
            .map(|series| centre_and_spread(&series)[1].powi(2));
        let slope = ((sum - difference) / (4.0 * own)).clamp(0.0, 1.5);
        let [intercept, sd] = centre_and_spread(&residuals(slope));
        Self {
            intercept,
            slope,
            sd: if y.len() >= FEWEST && sd > 0.0 {
                sd
            } else {
                f64::NAN
            },
            centre: centre_and_spread(values)[0],
        }
    }

    fn miss(&self, value: f64, reference: f64) -> f64 {
        value - self.intercept - self.slope * reference
    }
}

/// A stretch over which the cumulative sum on one side is above zero.
struct Excursion {
    sign: f64,
    /// From its start to its peak.
    steps: Range<usize>,
    peak: f64,
}

fn increment(score: f64) -> f64 {
    score.min(CAP) - ALLOWANCE
}

fn excursions(scores: &[f64]) -> Vec<Excursion> {
    let mut all: Vec<Excursion> = Vec::new();
    for sign in [-1.0, 1.0] {
        let mut sum = 0.0;
        for (step, score) in scores.iter().enumerate().filter(|own| !own.1.is_nan()) {
            let rise = increment(sign * score);
            if sum == 0.0 && rise > 0.0 {
                all.push(Excursion {
                    sign,
                    steps: step..step,
                    peak: 0.0,
                });
            }
            sum = (sum + rise).max(0.0);
            if let Some(open) = all.last_mut().filter(|open| sum > open.peak) {
                (open.steps.end, open.peak) = (step + 1, sum);
            }
        }
    }
    all
}

fn highest<'a>(excursions: impl Iterator<Item = &'a Excursion>) -> f64 {
    excursions.fold(0.0, |most, own| own.peak.max(most))
}

/// What sound readings are like.
pub struct Limits {
    lines: Vec<Line>,
    /// Of the values less their stations' medians.
    fence: Option<Fence>,
    sum: f64,
    spike: f64,
}

impl Limits {
    pub fn new(values: &StationSeries, references: &StationSeries) -> Self {
        const ENOUGH: usize = 20_000;
        let lines: Vec<Line> = values
            .par_iter()
            .zip(references)
            .map(|(y, r)| Line::new(y, r))
            .collect();
        let steps = values[0].len();
        let stride = (values.len() * steps / ENOUGH) | 1;
        let anomaly = |cell: usize| values[cell / steps][cell % steps] - lines[cell / steps].centre;
        let anomalies = (0..values.len() * steps).step_by(stride).map(anomaly);
        let mut limits = Self {
            fence: Fence::of(anomalies.collect()),
            lines,
            sum: LEAST_SUM,
            spike: LEAST_SPIKE,
        };
        let largest = limits.with_scores(values, references, |_, own| {
            let spike = own.iter().fold(f64::NAN, |most, z| z.abs().max(most));
            [highest(excursions(&own).iter()), spike]
        });
        let [sum, spike] =
            [0, 1].map(|part| TIMES_USUAL * sound_most(largest.iter().map(|own| own[part])));
        limits.sum = LEAST_SUM.max(sum);
        limits.spike = LEAST_SPIKE.max(spike);
        limits
    }

    /// A function of each station and its z, which is made smaller at the steps when many
    /// stations are far out.
    fn with_scores<T: Send>(
        &self,
        values: &StationSeries,
        references: &StationSeries,
        of_scores: impl Fn(usize, Vec<f64>) -> T + Sync,
    ) -> Vec<T> {
        /// The upper quartile of |z| for a standard normal z.
        const QUARTILE: f64 = 1.15;
        let score = |i: usize, t: usize| {
            self.lines[i].miss(values[i][t], references[i][t]) / self.lines[i].sd
        };
        let liveliness = |t: usize| {
            let sizes = (0..values.len()).map(|i| score(i, t).abs());
            (quantile_of(sizes, 0.75) / QUARTILE).max(1.0)
        };
        let liveliness: Vec<f64> = (0..values[0].len())
            .into_par_iter()
            .map(liveliness)
            .collect();
        let of_station = |i: usize| {
            let scores = liveliness
                .iter()
                .enumerate()
                .map(|(t, own)| score(i, t) / own);
            of_scores(i, scores.collect())
        };
        (0..values.len()).into_par_iter().map(of_station).collect()
    }

    /// Each station's standard deviation about its reference.
    pub fn misses(&self) -> impl Iterator<Item = f64> {
        self.lines.iter().map(|line| line.sd)
    }

    /// A spike is beyond the fence and unlike its neighbours, or else more
    /// unlike them than any sound reading is.
    fn is_spike(&self, station: usize, value: f64, score: f64) -> bool {
        let Line { centre, sd, .. } = self.lines[station];
        score.abs() > LEAST_SPIKE
            && self.fence.is_some_and(|fence| {
                let is_beyond = fence.position(value - centre).abs() > 1.0;
                let is_large = 3.0 * (score * sd).abs() > fence.reach(1.0).max(fence.reach(-1.0));
                is_beyond || is_large && score.abs() > self.spike
            })
    }

    /// A spell's size is its median miss.
    fn spell(
        &self,
        values: &StationSeries,
        references: &StationSeries,
        station: usize,
        steps: Range<usize>,
    ) -> Finding {
        let miss = |t: usize| self.lines[station].miss(values[station][t], references[station][t]);
        let kind = Kind::Spell(median(steps.clone().map(miss)));
        Finding::new(station, steps, kind)
    }

    pub fn in_hindsight(
        &self,
        sensors: &Sensors,
        witnesses: &Witnesses,
        references: &StationSeries,
    ) -> Vec<Finding> {
        let of_station = |i: usize, mut scores: Vec<f64>| {
            let mut found = Vec::new();
            let excursions = excursions(&scores);
            // A sensor that has had one spell on a side is believed less there.
            let peak = |sign: f64| highest(excursions.iter().filter(|own| own.sign == sign));
            let has_spell = |sign: f64| peak(sign) > self.sum.max(TIMES_OPPOSITE * peak(-sign));
            let sides = [-1.0, 1.0].map(has_spell);
            for own in excursions
                .iter()
                .filter(|own| sides[usize::from(own.sign > 0.0)] && own.peak > ALLOWANCE)
            {
                found.push(self.spell(&sensors.values, references, i, own.steps.clone()));
                scores[own.steps.clone()].fill(f64::NAN);
            }
            let spikes = (0..scores.len()).filter(|&t| {
                self.is_spike(i, sensors.values[i][t], scores[t]) && !witnesses.share(i, t)
            });
            found.extend(
                spikes.map(|t| Finding::new(i, t..t + 1, Kind::Spike(sensors.readings[i][t]))),
            );
            found
        };
        self.with_scores(&sensors.values, references, of_station)
            .concat()
    }

    /// A finding for each reading that is faulty by what had been read by then.
    pub fn so_far(
        &self,
        sensors: &Sensors,
        witnesses: &Witnesses,
        references: &StationSeries,
        earlier: &[Finding],
    ) -> Vec<Finding> {
        let of_station = |i: usize, scores: Vec<f64>| {
            let mut found = Vec::new();
            let own = || earlier.iter().filter(|finding| finding.station == i);
            let had_spell = |sign: f64| {
                own().any(|finding| matches!(finding.kind, Kind::Spell(size) if size * sign > 0.0))
            };
            let mut is_doubted = [-1.0, 1.0].map(had_spell);
            let mut sums = [0.0; 2];
            let mut peaks = [0.0_f64; 2];
            let mut lasting = None;
            let mut squares = Vec::new();
            for t in (0..scores.len()).filter(|&t| !sensors.values[i][t].is_nan()) {
                let score = scores[t];
                if let Some(known) =
                    own().find(|finding| finding.steps.contains(&t) && finding.kind.lasts())
                {
                    lasting = Some(known.kind);
                    squares.extend(Some(score * score).filter(|square| !square.is_nan()));
                    continue;
                }
                if !score.is_nan() {
                    squares.push(score * score);
                    for (side, sign) in [-1.0, 1.0].into_iter().enumerate() {
                        sums[side] = (sums[side] + increment(sign * score)).max(0.0);
                        peaks[side] = peaks[side].max(sums[side]);
                        is_doubted[side] |=
                            sums[side] > self.sum.max(TIMES_OPPOSITE * peaks[1 - side]);
                    }
                }
                let recent = squares.last_chunk::<RECOVERY>();
                if recent.is_some_and(|recent| recent.iter().sum::<f64>() < SOUND * RECOVERY as f64)
                {
                    lasting = None;
                }
                let is_alone = || !witnesses.share(i, t);
                if let Some(kind) = lasting {
                    found.push(Finding::new(i, t..t + 1, kind));
                } else if is_doubted[usize::from(score > 0.0)]
                    && score.abs() > ALLOWANCE
                    && is_alone()
                {
                    found.push(self.spell(&sensors.values, references, i, t..t + 1));
                } else if self.is_spike(i, sensors.values[i][t], score) && is_alone() {
                    found.push(Finding::new(
                        i,
                        t..t + 1,
                        Kind::Spike(sensors.readings[i][t]),
                    ));
                }
            }
            found
        };
        self.with_scores(&sensors.values, references, of_station)
            .concat()
    }
}
