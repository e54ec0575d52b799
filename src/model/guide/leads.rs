//! How far the guide is to be trusted, some steps ahead.
//!
//! The fields are fitted to the errors of the latest runs. A forecast has older ones, and a change
//! that they foresee from one step to the next may be no more than their noise. So, h steps ahead,
//!
//! ```text
//! mean = g(t + h | t) − λ (g(t + h | t) − g(t | t)),    r = a + b spread².
//! ```
//!
//! λ, a and b are regressed on what a station's last error leaves of its next, whose variance is u with
//! the latest runs and r u with the older ones. The fields' variance gains the difference.

use serde::{Deserialize, Serialize};

use super::{Guided, Scene};
use crate::data::Stamp;
use crate::linalg::moments;

const HORIZONS: [usize; 12] = [1, 2, 3, 4, 6, 9, 12, 18, 24, 48, 96, 192];
/// Each horizon is learnt from the first number of pairs at most, and needs the second, from the third of origins.
const MOST_PAIRS: usize = 4000;
const FEWEST_PAIRS: usize = 30;
const FEWEST_ORIGINS: usize = 3;
/// The spread decides no more than this share of the variance.
const MOST_BY_SPREAD: f64 = 0.8;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Lead {
    pub horizon: usize,
    /// λ.
    doubt: f64,
    /// a and b.
    ratio: [f64; 2],
    /// u.
    usual: f64,
}

/// g at one row, before its lead is allowed for.
#[derive(Clone, Copy, Default)]
pub struct Outlook {
    pub mean: f64,
    /// The variance of what is not known of it.
    pub variance: f64,
    /// The ensembles' variance over its usual value, or 1 with none.
    pub spread: f64,
    pub lacks: bool,
    pub is_dark: bool,
}

pub struct Training<'a> {
    pub scene: Scene<'a>,
    /// g at each row, as of its own time.
    pub guide: &'a [f64],
    pub weights: &'a [f64],
    /// The variance of its cross-validated errors, over that of these rows'.
    pub optimism: f64,
    /// The rows of each station.
    pub groups: &'a [Vec<usize>],
}

impl Lead {
    /// The last of some that is no further ahead than a lead.
    pub fn of(all: &[Self], lead: usize) -> Self {
        let last = all.iter().rev().find(|own| own.horizon <= lead);
        last.copied().unwrap_or(Self {
            horizon: 0,
            doubt: 0.0,
            ratio: [1.0, 0.0],
            usual: 0.0,
        })
    }

    pub fn apply(self, target: Outlook, origin: Outlook) -> Guided {
        let change = if origin.is_dark {
            0.0
        } else {
            target.mean - origin.mean
        };
        let ratio = self.ratio[0] + self.ratio[1] * target.spread;
        Guided {
            mean: target.mean - self.doubt * change,
            share: ratio.min(1.0),
            excess: (ratio - 1.0).max(0.0) * self.usual,
            variance: target.variance,
            lacks: target.lacks,
        }
    }

    /// One for each horizon that the record can tell. `ahead` gives g as of some steps before.
    pub fn all(training: &Training, ahead: impl Fn(Scene, usize) -> Vec<Outlook>) -> Vec<Self> {
        let Training {
            scene,
            guide,
            weights,
            optimism,
            groups,
        } = *training;
        let stamps = &scene.record.stamps;
        let mut errors = Vec::from_iter(
            scene
                .record
                .values
                .iter()
                .zip(guide)
                .map(|(value, guide)| value - guide),
        );
        for rows in groups {
            let level = moments(rows.iter().map(|&row| errors[row])).0;
            rows.iter().for_each(|&row| errors[row] -= level);
        }
        let at_horizon = |horizon: usize| {
            let pair = |row: usize| {
                let origin = Stamp {
                    step: stamps[row].step - horizon as i64,
                    ..stamps[row]
                };
                Some((stamps.binary_search(&origin).ok()?, row))
            };
            let pairs = Vec::from_iter((0..stamps.len()).filter_map(pair));
            let origins = pairs.chunk_by(|a, b| stamps[a.0].same_step(&stamps[b.0]));
            let stride = pairs.len().div_ceil(MOST_PAIRS).max(1) | 1;
            let is_enough =
                pairs.len() >= FEWEST_PAIRS && origins.clone().count() >= FEWEST_ORIGINS;
            let pairs = Vec::from_iter(
                origins
                    .filter(|_| is_enough)
                    .step_by(stride)
                    .flatten()
                    .copied(),
            );
            let outlooks = ahead(
                scene.of(&scene.at(pairs.iter().map(|own| stamps[own.1]).collect())),
                horizon,
            );
            let column = |of: &dyn Fn(usize, usize, &Outlook) -> f64| {
                Vec::from_iter(
                    pairs
                        .iter()
                        .zip(&outlooks)
                        .map(|(&(from, to), own)| of(from, to, own)),
                )
            };
            let weights = column(&|_, to, own| if own.lacks { 0.0 } else { weights[to] });
            let total: f64 = weights.iter().sum();
            let product = |a: &[f64], b: &[f64]| {
                (0..a.len()).map(|k| weights[k] * a[k] * b[k]).sum::<f64>() / total
            };
            let slope = |y: &[f64], x: &[f64]| {
                Some(product(x, y) / product(x, x))
                    .filter(|own| own.is_finite())
                    .unwrap_or(0.0)
            };

            let kept = slope(
                &column(&|_, to, _| errors[to]),
                &column(&|from, _, _| errors[from]),
            );
            let fresh = |from: usize, to: usize| errors[to] - kept * errors[from];
            let missed =
                |from: usize, to: usize, own: &Outlook| fresh(from, to) + guide[to] - own.mean;
            let doubt = (-slope(
                &column(&missed),
                &column(&|from, _, own| own.mean - guide[from]),
            ))
            .clamp(0.0, 1.0);
            let squares = column(&|from, to, own| {
                (missed(from, to, own) + doubt * (own.mean - guide[from])).powi(2) - own.variance
            });
            let mean = |of: &[f64]| product(of, &vec![1.0; of.len()]);
            let usual = mean(&column(&|from, to, _| fresh(from, to).powi(2)));
            let ratio = (optimism * mean(&squares) / usual).clamp(0.25, 1e4);
            let spread = mean(&column(&|_, _, own| own.spread));
            let by_spread = slope(
                &squares,
                &column(&|_, _, own| ((own.spread - spread) * 1e6).round() / 1e6),
            ) / usual;
            let by_spread = by_spread.min(MOST_BY_SPREAD * ratio / spread).max(0.0);
            // Pairs that lack guidance, or only join dusk to dawn, do not speak for the rest.
            (ratio.is_finite() && 4.0 * total > weights.len() as f64).then_some(Self {
                horizon,
                doubt,
                ratio: [ratio - by_spread * spread, by_spread],
                usual,
            })
        };
        HORIZONS.into_iter().filter_map(at_horizon).collect()
    }
}
