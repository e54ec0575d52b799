//! How each station's record goes with those near it.

use rayon::prelude::*;

use super::{StationSeries, median};
use crate::linalg::{dense, moments};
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
    pub standard: StationSeries,
    /// One where a station has a value, and otherwise zero.
    pub seen: StationSeries,
    squares: StationSeries,
    /// Whether a usual station reads its least value for much of the time, as a
    /// rain gauge does. A few events then make its spread.
    pub is_intermittent: bool,
    /// Each station's neighbours, the nearest first.
    pub links: Vec<Vec<Link>>,
}

/// Each value's rank, scaled to a variance of one. Ties share theirs.
fn ranks(series: &[f64]) -> Vec<f64> {
    let mut order = Vec::from_iter((0..series.len()).filter(|&step| !series[step].is_nan()));
    order.sort_unstable_by(|&a, &b| series[a].total_cmp(&series[b]));
    let mut ranks = vec![f64::NAN; series.len()];
    let mut below = 0.0;
    for tied in order.chunk_by(|&a, &b| series[a] == series[b]) {
        let share = (below + tied.len() as f64 / 2.0) / order.len() as f64;
        tied.iter()
            .for_each(|&step| ranks[step] = 12_f64.sqrt() * (share - 0.5));
        below += tied.len() as f64;
    }
    ranks
}

fn standardised(series: &[f64]) -> Vec<f64> {
    let reach = SHORTEST_WINDOW.max(series.len() / WINDOW_SHARE);
    let ranks = ranks(series);
    let means = moving_means(&ranks, reach);
    let anomalies = Vec::from_iter(ranks.iter().zip(means).map(|(rank, mean)| rank - mean));
    let variances = moving_means(&Vec::from_iter(anomalies.iter().map(|x| x * x)), reach);
    let score = |(anomaly, variance): (&f64, f64)| match anomaly.is_nan() {
        true => 0.0,
        false => anomaly / variance.sqrt().max(LEAST_SPREAD),
    };
    anomalies.iter().zip(variances).map(score).collect()
}

/// The mean of the numbers within `reach` of each place in a series.
pub fn moving_means(series: &[f64], reach: usize) -> Vec<f64> {
    let mut before = vec![[0.0; 2]];
    for (k, value) in series.iter().enumerate() {
        let [sum, count] = before[k];
        before.push(if value.is_nan() {
            [sum, count]
        } else {
            [sum + value, count + 1.0]
        });
    }
    let mean = |k: usize| {
        let [start, end] =
            [k.saturating_sub(reach), series.len().min(k + reach + 1)].map(|k| before[k]);
        (end[0] - start[0]) / (end[1] - start[1])
    };
    (0..series.len()).map(mean).collect()
}

impl<'a> Neighbours<'a> {
    pub fn new(points: &'a [Point], values: &StationSeries) -> Self {
        let standard: StationSeries = values.par_iter().map(|own| standardised(own)).collect();
        let each = |table: &StationSeries, of: fn(&f64) -> f64| {
            Vec::from_iter(table.iter().map(|own| own.iter().map(of).collect()))
        };
        let share_at_floor = |own: &Vec<f64>| {
            let floor = own.iter().copied().fold(f64::NAN, f64::min);
            let known = own.iter().filter(|value| !value.is_nan());
            moments(known.map(|&value| f64::from(value == floor))).0
        };
        let mut neighbours = Self {
            is_intermittent: median(values.iter().map(share_at_floor)) > 0.3,
            points,
            seen: each(values, |value| f64::from(!value.is_nan())),
            squares: each(&standard, |score| score * score),
            standard,
            links: Vec::new(),
        };
        neighbours.links = (0..points.len())
            .into_par_iter()
            .map(|station| neighbours.links_of(station))
            .collect();
        neighbours
    }

    pub fn steps(&self) -> usize {
        self.standard[0].len()
    }

    /// √(Σ u_i² Σ u_j²) over the steps that both have, from `first` on.
    fn norm(&self, i: usize, j: usize, first: usize) -> Option<f64> {
        let shared =
            |own: &[f64], other: usize| dense::dot(&own[first..], &self.seen[other][first..]);
        let norm = (shared(&self.squares[i], j) * shared(&self.squares[j], i)).sqrt();
        (norm > 0.0 && shared(&self.seen[i], j) >= LEAST_OVERLAP).then_some(norm)
    }

    /// Corr(u_i(t), u_j(t)), from the step `first` on.
    pub fn correlation(&self, i: usize, j: usize, first: usize) -> Option<f64> {
        let product = dense::dot(&self.standard[i][first..], &self.standard[j][first..]);
        Some(product / self.norm(i, j, first)?)
    }

    fn links_of(&self, i: usize) -> Vec<Link> {
        let mut others = Vec::from_iter((0..self.points.len()).filter(|&j| j != i));
        // Single precision keeps the order of a regular layout whatever its units.
        others.sort_by_cached_key(|&j| (distance(self.points[i], self.points[j]) as f32).to_bits());
        let link = |j: usize| {
            let norm = self.norm(i, j, 0)?;
            let [own, other] = [i, j].map(|station| &self.standard[station]);
            let product = |lag: i64| {
                let [early, late] = [-lag, lag].map(|skipped| skipped.max(0) as usize);
                dense::dot(&own[late..], &other[early..])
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
pub fn lagged(series: &[f64], step: usize, lag: i64) -> Option<f64> {
    series.get(step.checked_add_signed(-lag as isize)?).copied()
}

/// The weight of a neighbour with this correlation: its signal over its noise.
pub fn weight(correlation: f64) -> f64 {
    let square = correlation.clamp(0.05, 0.98).powi(2);
    square / (1.0 - square)
}
