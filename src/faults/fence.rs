//! How far from their median sound values can lie, however skewed they are.

use crate::linalg::quantile;

/// The shares of the values that are beyond the two quantiles which fix a tail.
const INNER: f64 = 0.1;
const OUTER: f64 = 0.02;
/// The share that the tail, carried on, leaves beyond the fence.
const BEYOND: f64 = 5e-4;
/// A tail with a larger ξ than a normal law's is carried on this much further.
const NORMAL_POWER: f64 = 0.3;
const HEAVY: f64 = 30.0;
/// Fewer distinct values than this have no tails to speak of.
const FEWEST: usize = 20;

#[derive(Clone, Copy, Debug)]
pub struct Fence {
    centre: f64,
    /// The distance to the fence, below and above.
    reach: [f64; 2],
}

impl Fence {
    /// A value counts once however often it is read, so that neither a code nor
    /// a floor of zeros can set the tails.
    pub fn of(mut values: Vec<f64>) -> Option<Self> {
        values.retain(|value| !value.is_nan());
        values.sort_unstable_by(f64::total_cmp);
        values.dedup();
        let count = values.len();
        if count < FEWEST {
            return None;
        }
        let centre = quantile(values.clone(), 0.5);
        // The two most extreme values on a side have no say.
        let outer = ((OUTER * count as f64) as usize).max(2);
        let inner = ((INNER * count as f64) as usize).max(2 * outer);
        let width = values[count - 1 - inner] - values[inner];
        let reach = |[inner, outer]: [usize; 2]| {
            let [near, far] = [inner, outer].map(|rank| (values[rank] - centre).abs());
            // A Pareto tail: the distance d(p) ∝ p^(−ξ), through both quantiles.
            let power = (far / near).ln() / (INNER / OUTER).ln();
            let margin = HEAVY.powf((power - NORMAL_POWER).max(0.0));
            (far * (OUTER / BEYOND).powf(power) * margin).max(2.0 * width)
        };
        Some(Self {
            centre,
            reach: [[inner, outer], [count - 1 - inner, count - 1 - outer]].map(reach),
        })
    }

    /// The distance to the fence on the side of this sign.
    pub fn reach(&self, side: f64) -> f64 {
        self.reach[usize::from(side > 0.0)]
    }

    /// A value's signed distance from the median, in which the fences are at ±1.
    pub fn position(&self, value: f64) -> f64 {
        (value - self.centre) / self.reach(value - self.centre)
    }
}
