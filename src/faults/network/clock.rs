//! Clocks that are off.
//!
//! A flow delays one station after another too, but by p · h, for their
//! separation h and one slowness p. A clock's error is the same towards every
//! neighbour.

use std::ops::Range;

use rayon::prelude::*;

use super::neighbours::{Neighbours, lagged, overlap, weight};
use super::{Finding, Kind, quantile_of, sound_most};
use crate::linalg::dot;
use crate::mesh::Point;

const PARTNERS: usize = 5;
const LARGEST_SHIFT: usize = 26;
/// A shift that lasts a quarter of a record stands out among this many of its steps.
const STEPS_FOR_SHIFT: usize = 1000;
/// The error lasts this many readings, and this share of the station's.
const FEWEST: f64 = 24.0;
const LEAST_SHARE: f64 = 0.25;

/// It must gain this much in log-likelihood, and this many times what the best
/// shift gains at a usual station.
const LEAST_GAIN: f64 = 20.0;
const TIMES_USUAL: f64 = 4.0;

fn separation(neighbours: &Neighbours, i: usize, j: usize) -> Point {
    [0, 1].map(|axis| neighbours.points[i][axis] - neighbours.points[j][axis])
}

/// p, by a robust regression of the lags of the peaks on the separations.
fn slowness(neighbours: &Neighbours) -> Point {
    const ITERATIONS: usize = 10;
    let mut pairs = Vec::new();
    for (i, links) in neighbours.links.iter().enumerate() {
        pairs.extend(links.iter().map(|link| {
            let (lag, correlation) = link.peak(true);
            let h = separation(neighbours, i, link.station);
            (h, lag as f64, weight(correlation.min(0.9)))
        }));
    }
    let mut slowness = [0.0; 2];
    for _ in 0..ITERATIONS {
        let [mut xx, mut xy, mut yy, mut xl, mut yl] = [0.0; 5];
        for &(h @ [x, y], lag, weight) in &pairs {
            let weight = weight / (1.0 + (lag - dot(&slowness, &h)).powi(2));
            xx += weight * x * x;
            xy += weight * x * y;
            yy += weight * y * y;
            xl += weight * x * lag;
            yl += weight * y * lag;
        }
        // The ridge is for stations on a line.
        let ridge = 1e-6 * (xx + yy);
        let [xx, yy] = [xx + ridge, yy + ridge];
        let determinant = (xx * yy - xy * xy).max(f64::MIN_POSITIVE);
        slowness = [yy * xl - xy * yl, xx * yl - xy * xl].map(|sum| sum / determinant);
    }
    slowness
}

/// The steps for each unit of distance that few well-related pairs exceed.
fn largest_slowness(neighbours: &Neighbours) -> f64 {
    let each = neighbours.links.iter().enumerate().flat_map(|(i, links)| {
        links.iter().filter_map(move |link| {
            let (lag, correlation) = link.peak(true);
            let [east, north] = separation(neighbours, i, link.station);
            (correlation > 0.5).then(|| lag.abs() as f64 / east.hypot(north))
        })
    });
    quantile_of(each, 0.75).max(0.0)
}

/// The weighted mean of a station's best neighbours, each delayed by the flow.
fn expected(neighbours: &Neighbours, i: usize, slowness: Point) -> Vec<f32> {
    let mut partners = Vec::new();
    for link in neighbours.links[i].iter().take(PARTNERS) {
        let delay = dot(&slowness, &separation(neighbours, i, link.station));
        let [east, north] = separation(neighbours, i, link.station);
        partners.push((link.station, delay, east.hypot(north)));
    }
    // The weights are by distance, since a clock's error spoils the correlations.
    let furthest = partners
        .last()
        .map_or(0.0, |last| last.2.max(f64::MIN_POSITIVE));
    partners
        .iter_mut()
        .for_each(|own| own.2 = (own.2 / furthest + 0.2).powi(-2));
    let [mut sums, mut totals] = [(); 2].map(|()| vec![0.0; neighbours.steps()]);
    for (j, delay, weight) in partners {
        let shares = [1.0 - delay.rem_euclid(1.0), delay.rem_euclid(1.0)];
        for (lag, share) in (delay.floor() as i64..).zip(shares) {
            let [steps, earlier] = overlap(neighbours.steps(), lag);
            for (to, from) in [
                (&mut sums, &neighbours.standard[j]),
                (&mut totals, &neighbours.seen[j]),
            ] {
                let pairs = to[steps.clone()].iter_mut().zip(&from[earlier.clone()]);
                pairs.for_each(|(to, from)| *to += (weight * share) as f32 * from);
            }
        }
    }
    sums.into_iter()
        .zip(totals)
        .map(|(sum, total)| sum / total)
        .collect()
}

struct Shift {
    lag: i64,
    steps: Range<usize>,
    gain: f64,
    /// The share of the squared differences that it leaves, and their mean.
    share_left: f64,
    left: f64,
    /// What it saves at a step, over the standard error of that.
    significance: f64,
    /// The share of the station's readings that it covers.
    cover: f64,
}

impl Shift {
    /// `travel` is the steps that a slow flow takes from the nearest station. A
    /// flow may turn, so a shift that is near that must fit closely.
    fn is_fault(&self, least_gain: f64, travel: f64) -> bool {
        let beyond_flow = self.lag.abs() as f64 / travel;
        let is_close = self.share_left < 0.55 && self.left < 0.6 && self.significance > 3.5;
        let is_fair = self.share_left < 0.68 && self.left < 0.85 && self.significance > 4.0;
        // A short stretch is one of many that were tried.
        self.gain > least_gain * (1.5 - 0.5 * self.cover)
            && (is_close && beyond_flow > 1.2 || is_fair && beyond_flow > 2.5 && self.cover > 0.7)
    }
}

/// The stretch in which a shift does most good, by Kadane's method on one step in `stride`.
fn best_stretch(own: &[f32], expected: &[f32], lag: i64, stride: usize) -> Shift {
    // The squared differences without the shift and with it, their count, and
    // the squares of what the shift saves.
    let mut sums = [0.0; 4];
    let mut best = (sums, 0..0);
    let mut start = 0;
    let mut count = 0.0;
    for (step, value) in own.iter().enumerate().step_by(stride) {
        let shifted = lagged(expected, step, lag).unwrap_or(f32::NAN);
        let [before, after] =
            [expected[step], shifted].map(|other| f64::from(value - other).powi(2));
        if !(before + after).is_nan() {
            sums = [
                sums[0] + before,
                sums[1] + after,
                sums[2] + 1.0,
                sums[3] + (before - after).powi(2),
            ];
            count += 1.0;
        }
        if sums[0] < sums[1] {
            (sums, start) = ([0.0; 4], step + 1);
        } else if sums[0] - sums[1] >= best.0[0] - best.0[1] {
            best = (sums, start..step + 1);
        }
    }
    let ([before, after, length, squares], steps) = best;
    // Shifts tell nothing of as many steps at either end of the record.
    let margin = lag.unsigned_abs() as usize + own.len() / 20;
    let start = if steps.start <= margin {
        0
    } else {
        steps.start
    };
    let end = if steps.end + margin >= own.len() {
        own.len()
    } else {
        steps.end
    };
    let is_long = length >= FEWEST.max(LEAST_SHARE * count);
    Shift {
        lag,
        steps: start..end,
        gain: if is_long {
            0.5 * length * (before / after).ln()
        } else {
            0.0
        },
        share_left: after / before,
        significance: (before - after) / squares.sqrt(),
        cover: length / count,
        left: after / length,
    }
}

pub fn offsets(neighbours: &Neighbours) -> Vec<Finding> {
    let slowness = slowness(neighbours);
    let largest = LARGEST_SHIFT.min(neighbours.steps() / 4) as i64;
    let best_shift = |i: usize| {
        let expected = expected(neighbours, i, slowness);
        let each = neighbours.standard[i].iter().zip(&neighbours.seen[i]);
        let own = Vec::from_iter(each.map(|(value, seen)| value / seen));
        // An odd stride does not keep step with the hours of a day.
        let stride = (neighbours.readings(i, 0) / STEPS_FOR_SHIFT) | 1;
        let lags = (-largest..=largest).filter(|&lag| lag != 0);
        let best = lags
            .map(|lag| best_stretch(&own, &expected, lag, stride))
            .max_by(|a, b| a.gain.total_cmp(&b.gain))
            .expect("there are steps enough to shift");
        best_stretch(&own, &expected, best.lag, 1)
    };
    let stations = 0..neighbours.points.len();
    let shifts: Vec<Shift> = stations.clone().into_par_iter().map(best_shift).collect();
    let least = LEAST_GAIN.max(TIMES_USUAL * sound_most(shifts.iter().map(|shift| shift.gain)));
    let slowest = largest_slowness(neighbours).max(slowness[0].hypot(slowness[1]));
    let is_off = |&i: &usize| {
        let travel = neighbours.links[i].first().map_or(f64::INFINITY, |link| {
            let [east, north] = separation(neighbours, i, link.station);
            slowest * east.hypot(north)
        });
        shifts[i].is_fault(least, travel)
    };
    let is_worst = |&i: &usize| {
        let others = neighbours.links[i].iter().take(PARTNERS);
        let mut suspects = others.map(|link| link.station).filter(is_off);
        suspects.all(|j| shifts[j].gain <= shifts[i].gain)
    };
    let finding = |i: usize| Finding {
        // Stations that read once a day, at different hours, are a step apart.
        is_slight: shifts[i].lag.abs() == 1,
        ..Finding::new(i, shifts[i].steps.clone(), Kind::Clock(shifts[i].lag))
    };
    stations
        .filter(is_off)
        .filter(is_worst)
        .map(finding)
        .collect()
}
