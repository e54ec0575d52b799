//! How each station's record goes with those near it.

use std::ops::Range;

use rayon::prelude::*;

use super::{StationSeries, centre_and_spread, median};
use crate::linalg::dense;
use crate::mesh::Point;
use crate::mesh::geometry::distance;

const NEAREST: usize = 12;
/// The longest lag at which two stations are compared.
const LAGS: i64 = 6;
/// A series is standardised over this share of its length on either side of a
/// step, and over no fewer steps than this.
const WINDOW_SHARE: usize = 24;
const SHORTEST_WINDOW: usize = 20;
/// Calm spells are not magnified beyond this, since they are mostly noise.
const LEAST_SPREAD: f64 = 0.4;
/// Two stations that share fewer steps have no correlation.
const LEAST_OVERLAP: f64 = 8.0;

/// A neighbour j of the station i.
pub struct Link {
    pub station: usize,
    /// Corr(u_i(t), u_j(t − ℓ)), for ℓ from −`LAGS` up.
    correlations: Vec<f64>,
}

impl Link {
    /// The lag of the highest correlation, and that correlation. A lag below
    /// zero looks ahead.
    pub fn peak(&self, looks_ahead: bool) -> (i64, f64) {
        let allowed = (-LAGS..)
            .zip(self.correlations.iter().copied())
            .filter(|&(lag, _)| looks_ahead || lag >= 0);
        allowed
            .max_by(|a, b| a.1.total_cmp(&b.1))
            .expect("there is a lag of zero")
    }
}

pub struct Neighbours<'a> {
    pub points: &'a [Point],
    /// u: each series' ranks, standardised in a moving window. Neither spikes nor
    /// a change of level or of gain alter its correlations much. Gaps are zeros.
    /// Single precision serves for ranks.
    pub standard: Vec<Vec<f32>>,
    /// One where a station has a value, and otherwise zero.
    pub seen: Vec<Vec<f32>>,
    squares: Vec<Vec<f32>>,
    /// Whether a usual station reads its least value for much of the time, as a
    /// rain gauge does. A few events then make its spread.
    pub is_intermittent: bool,
    /// Each station's neighbours, the nearest first.
    pub links: Vec<Vec<Link>>,
}

/// Each value's rank, scaled to a variance of one. Ties share theirs.
fn ranks(series: &[f64]) -> Vec<f64> {
    // Sorting is several times faster with the value and its step in one integer. The bits of a
    // positive number are in its order.

    let centre = centre_and_spread(series)[0];
    let key = |value: f64| {
        let size = ((value - centre).abs() as f32).to_bits();
        u64::from(if value < centre {
            (1 << 31) - size
        } else {
            (1 << 31) + size
        })
    };
    let known = (0..).zip(series).filter(|own| !own.1.is_nan());
    let mut order = Vec::from_iter(known.map(|(step, &value)| key(value) << 32 | step));
    order.sort_unstable();
    let mut ranks = vec![f64::NAN; series.len()];
    let mut below = 0.0;
    for tied in order.chunk_by(|a, b| a >> 32 == b >> 32) {
        let share = (below + tied.len() as f64 / 2.0) / order.len() as f64;
        tied.iter()
            .for_each(|&own| ranks[own as u32 as usize] = 12_f64.sqrt() * (share - 0.5));
        below += tied.len() as f64;
    }
    ranks
}

fn standardised(series: &[f64]) -> Vec<f32> {
    let reach = SHORTEST_WINDOW.max(series.len() / WINDOW_SHARE);
    let anomalies = departures(&ranks(series), reach);
    let variances = moving_means(&Vec::from_iter(anomalies.iter().map(|x| x * x)), reach);
    let score = |(anomaly, variance): (&f64, f64)| match anomaly.is_nan() {
        true => 0.0,
        false => (anomaly / variance.sqrt().max(LEAST_SPREAD)) as f32,
    };
    anomalies.iter().zip(variances).map(score).collect()
}

/// The mean of the numbers within `reach` of each place in a series.
fn moving_means(series: &[f64], reach: usize) -> Vec<f64> {
    let tally = |k: usize| match series.get(k) {
        Some(&value) if !value.is_nan() => [value, 1.0],
        _ => [0.0; 2],
    };
    let [mut sum, mut count] = [0, 1].map(|part| (0..reach).map(|k| tally(k)[part]).sum::<f64>());
    let mean = |k: usize| {
        let [entering, leaving] = [tally(k + reach), tally(k.wrapping_sub(reach + 1))];
        sum += entering[0] - leaving[0];
        count += entering[1] - leaving[1];
        sum / count
    };
    (0..series.len()).map(mean).collect()
}

/// A series less its moving mean.
pub fn departures(series: &[f64], reach: usize) -> Vec<f64> {
    let means = moving_means(series, reach).into_iter();
    means
        .zip(series)
        .map(|(mean, value)| value - mean)
        .collect()
}

/// The share of a series that is at its least value.
fn share_at_floor(series: &[f64]) -> f64 {
    let floor = series.iter().copied().fold(f64::NAN, f64::min);
    let at_floor = series.iter().filter(|&&value| value == floor).count();
    at_floor as f64 / series.iter().filter(|value| !value.is_nan()).count() as f64
}

impl<'a> Neighbours<'a> {
    pub fn new(points: &'a [Point], values: &StationSeries) -> Self {
        let standard: Vec<_> = values.par_iter().map(|own| standardised(own)).collect();
        let seen = |own: &[f64]| own.iter().map(|value| f32::from(!value.is_nan())).collect();
        let squares = |own: &Vec<f32>| own.iter().map(|score| score * score).collect();
        let shares: Vec<_> = values.par_iter().map(|own| share_at_floor(own)).collect();
        let mut neighbours = Self {
            is_intermittent: median(shares) > 0.3,
            points,
            seen: values.par_iter().map(|own| seen(own)).collect(),
            squares: standard.par_iter().map(squares).collect(),
            standard,
            links: Vec::new(),
        };
        neighbours.links = (0..points.len())
            .into_par_iter()
            .map(|station| neighbours.links_of(station))
            .collect();
        neighbours
    }

    /// The number of a station's readings from the step `first` on.
    pub fn readings(&self, station: usize, first: usize) -> usize {
        let seen = &self.seen[station][first..];
        dense::dot(seen, seen) as usize
    }

    pub fn steps(&self) -> usize {
        self.standard[0].len()
    }

    /// √(Σ u_i² Σ u_j²) over the steps that both have, from `first` on.
    fn norm(&self, i: usize, j: usize, first: usize) -> Option<f64> {
        let shared = |own: &[f32], other: usize| {
            f64::from(dense::dot(&own[first..], &self.seen[other][first..]))
        };
        let norm = (shared(&self.squares[i], j) * shared(&self.squares[j], i)).sqrt();
        (norm > 0.0 && shared(&self.seen[i], j) >= LEAST_OVERLAP).then_some(norm)
    }

    /// Corr(u_i(t), u_j(t)), from the step `first` on.
    pub fn correlation(&self, i: usize, j: usize, first: usize) -> Option<f64> {
        let product = dense::dot(&self.standard[i][first..], &self.standard[j][first..]);
        Some(f64::from(product) / self.norm(i, j, first)?)
    }

    fn links_of(&self, i: usize) -> Vec<Link> {
        let mut others = Vec::from_iter((0..self.points.len()).filter(|&j| j != i));
        // Single precision keeps the order of a regular layout whatever its units.
        others.sort_by_cached_key(|&j| (distance(self.points[i], self.points[j]) as f32).to_bits());
        let link = |j: usize| {
            let norm = self.norm(i, j, 0)?;
            let [own, other] = [i, j].map(|station| &self.standard[station]);
            let product = |lag: i64| {
                let [steps, earlier] = overlap(own.len(), lag);
                f64::from(dense::dot(&own[steps], &other[earlier]))
            };
            Some(Link {
                station: j,
                correlations: (-LAGS..=LAGS).map(|lag| product(lag) / norm).collect(),
            })
        };
        others.into_iter().filter_map(link).take(NEAREST).collect()
    }
}

/// A series' value `lag` steps before a step, if that is within it.
#[inline]
pub fn lagged<T: Copy>(series: &[T], step: usize, lag: i64) -> Option<T> {
    series.get(step.wrapping_sub(lag as usize)).copied()
}

/// The steps of a series of this length that have another `lag` steps before them, and those others.
pub fn overlap(length: usize, lag: i64) -> [Range<usize>; 2] {
    let [early, late] = [-lag, lag].map(|skipped| length.min(skipped.max(0) as usize));
    [late..length - early, early..length - late]
}

/// The weight of a neighbour with this correlation: its signal over its noise.
pub fn weight(correlation: f64) -> f64 {
    let square = correlation.clamp(0.05, 0.98).powi(2);
    square / (1.0 - square)
}
