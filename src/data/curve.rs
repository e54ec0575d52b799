//! The transform that gives a bounded quantity the same spread at every level.
//!
//! A turbine's power changes most on the steep part of its power curve. With σ(y) the mean size of a
//! step's change at the level y, the variance is stabilised by
//!
//! ```text
//! z = ∫ dy / σ(y),
//! ```
//!
//! as in Tibshirani's (1988) AVAS. It is scaled so that z has the range of y.

use serde::{Deserialize, Serialize};

use super::Record;
use super::bounds::changes;
use crate::linalg::moments;

const KNOTS: usize = 25;
/// σ is estimated in this many equal groups of the changes, of at least this many each.
const GROUPS: usize = 20;
const FEWEST: usize = 25;
/// σ counts as at least this share of its greatest, or the noise of an idle turbine would fill the scale.
const LEAST: f64 = 0.1;
/// The curve must gain this much for each reading, in the log score of the changes. A wind's speed
/// gains a quarter of that, and keeps its own scale.
const GAIN: f64 = 0.15;
/// If this share of the readings do not change, as in dry weather, no curve makes them Gaussian.
const STILL: f64 = 0.4;

/// y at evenly spaced z, from the least reading to the greatest. It goes on straight beyond those.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Curve([f64; KNOTS]);

impl Curve {
    /// `None` unless the spread clearly depends on the level.
    pub fn of(record: &Record) -> Option<Self> {
        const CELLS: usize = 2000;
        let [low, usual, high] = record
            .comm
            .quantiles(record.values.clone(), [0.0, 0.99, 1.0])?;
        // A long tail, as of a pollutant, asks for a logarithm or a root, which are the user's to choose.
        if high - usual > usual - low {
            return None;
        }
        let mut changes = changes(record);
        let still = moments(changes.iter().map(|own| f64::from(own[1] == 0.0))).0;
        if changes.len() < GROUPS * FEWEST || still > STILL {
            return None;
        }
        changes.sort_unstable_by(|a, b| a[0].total_cmp(&b[0]));
        let mean =
            |group: &[[f64; 2]]| [0, 1].map(|part| moments(group.iter().map(|own| own[part])).0);
        let mut groups = Vec::from_iter(changes.chunks(changes.len().div_ceil(GROUPS)).map(mean));
        let greatest = groups.iter().fold(0.0, |most, own| own[1].max(most));
        groups
            .iter_mut()
            .for_each(|own| own[1] = own[1].max(LEAST * greatest));
        let spreads = || groups.iter().map(|own| own[1]);
        if moments(spreads()).0.ln() - moments(spreads().map(f64::ln)).0 < GAIN {
            return None;
        }
        let spread = |level: f64| {
            let above = groups.partition_point(|own| own[0] <= level);
            let [[y0, s0], [y1, s1]] =
                [above.saturating_sub(1), above.min(groups.len() - 1)].map(|k| groups[k]);
            if y1 > y0 {
                s0 + (s1 - s0) * (level - y0) / (y1 - y0)
            } else {
                s0
            }
        };

        let level = |cells: f64| low + (high - low) * cells / CELLS as f64;
        let mut sums = vec![0.0];
        (0..CELLS).for_each(|k| sums.push(sums[k] + spread(level(k as f64 + 0.5)).recip()));
        Some(Self(std::array::from_fn(|knot| {
            let z = sums[CELLS] * knot as f64 / (KNOTS - 1) as f64;
            let k = sums.partition_point(|&sum| sum <= z).clamp(1, CELLS) - 1;
            level(k as f64 + (z - sums[k]) / (sums[k + 1] - sums[k]))
        })))
    }

    fn spacing(&self) -> f64 {
        (self.0[KNOTS - 1] - self.0[0]) / (KNOTS - 1) as f64
    }

    /// z, and its slope in y.
    pub fn forward(&self, value: f64) -> (f64, f64) {
        let k = self
            .0
            .partition_point(|&knot| knot <= value)
            .clamp(1, KNOTS - 1)
            - 1;
        let slope = self.spacing() / (self.0[k + 1] - self.0[k]);
        (
            self.0[0] + k as f64 * self.spacing() + slope * (value - self.0[k]),
            slope,
        )
    }

    pub fn back(&self, z: f64) -> f64 {
        let position = (z - self.0[0]) / self.spacing();
        let k = (position as usize).min(KNOTS - 2);
        self.0[k] + (position - k as f64) * (self.0[k + 1] - self.0[k])
    }
}
