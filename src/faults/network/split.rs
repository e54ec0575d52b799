//! The stretch of a station's record that differs most from the rest, in its
//! level or in its gain, beside its reference.
//!
//! A split's score is its effect over the standard error that the effect would
//! have if the readings were independent.

use std::ops::Range;

use super::neighbours::departures;
use super::{centre_and_spread, median};
use crate::linalg::moments;

/// Either side of a split has this many readings.
pub const FEWEST: usize = 10;
/// Splits are first sought among this many evenly spaced ends.
const CUTS: usize = 40;
/// A departure is from the mean of the readings within this many of its own.
const REACH: usize = 4;
/// There are many more stretches within a record than to its end, so their
/// scores count for this much.
const WITHIN: f64 = 0.75;
/// A step in level is this many standard deviations of the residual. Under the
/// second number, it is also as large as the field's.
const LEAST_STEP: f64 = 1.7;
const PLAIN_STEP: f64 = 4.0;
/// A gain is wrong by this factor, or by the second if it comes right again.
const LEAST_GAIN: f64 = 1.7;
const LEAST_BRIEF_GAIN: f64 = 6.0;
/// The sensor keeps this correlation with its reference, unless its gain is
/// wrong by the second number.
const FOLLOWS: f64 = 0.45;
const DEAD: f64 = 15.0;
/// A larger log ratio adds nothing to a score, so that one event cannot make it.
const LARGEST_COUNTED: f64 = 1.5;

/// A station's value y beside its reference r.
#[derive(Clone, Copy)]
struct Pair {
    step: usize,
    y: f64,
    r: f64,
}

/// Sums over some pairs, for the residual e and for the departures p and q of y
/// and r from their moving means.
#[derive(Clone, Copy, Default)]
pub struct Sums([f64; 9]);

impl Sums {
    fn of(e: f64, p: f64, q: f64) -> Self {
        let [pp, qq] = [p * p, q * q];
        Self([1.0, e, e * e, pp, qq, p * q, pp * pp, qq * qq, pp * qq])
    }

    fn plus(self, weight: f64, other: Self) -> Self {
        Self(std::array::from_fn(|k| self.0[k] + weight * other.0[k]))
    }

    pub fn count(self) -> f64 {
        self.0[0]
    }

    /// The mean and the variance of e.
    pub fn level(self) -> [f64; 2] {
        let [n, e, ee, ..] = self.0;
        [e / n, ee / n - (e / n).powi(2)]
    }

    /// log(sd p / sd q), and its variance ¼ Σ (p²/Σp² − q²/Σq²)², which is large
    /// where a few events make the sums.
    pub fn gain(self) -> [f64; 2] {
        let [n, _, _, pp, qq, _, p4, q4, ppqq] = self.0;
        let variance = 0.25 * (p4 / (pp * pp) + q4 / (qq * qq) - 2.0 * ppqq / (pp * qq));
        [0.5 * (pp / qq).ln(), variance.max(0.5 / n)]
    }

    fn correlation(self) -> f64 {
        let [_, _, _, pp, qq, pq, ..] = self.0;
        pq / (pp * qq).sqrt()
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Test {
    Level,
    Gain,
}

impl Test {
    pub const ALL: [Self; 2] = [Self::Level, Self::Gain];

    pub fn least_score(self) -> f64 {
        match self {
            Self::Level => 9.0,
            Self::Gain => 5.2,
        }
    }

    /// The score of a split, and whether its effect is large enough to matter
    /// in a field of this spread.
    fn judge(self, sides: [Sums; 2], spread: f64, is_brief: bool) -> (f64, bool) {
        let [n1, n2] = sides.map(Sums::count);
        match self {
            Self::Level => {
                let [[inside, v1], [outside, v2]] = sides.map(Sums::level);
                let step = (inside - outside).abs();
                let sd = v1.max(v2).sqrt();
                let is_large = step > LEAST_STEP * sd && step > spread.min(PLAIN_STEP * sd);
                (step / sd * (n1 * n2 / (n1 + n2)).sqrt(), is_large)
            }
            Self::Gain => {
                let [[inside, v1], [outside, v2]] = sides.map(Sums::gain);
                let step = (inside - outside).abs();
                // A sensor with the wrong gain still follows the field.
                let follows = sides.iter().all(|side| side.correlation() > FOLLOWS);
                let is_long = n1.min(n2) >= (2 * FEWEST) as f64;
                // Clouds and gusts do as much to a lone station, but they pass.
                let least = if is_brief {
                    LEAST_BRIEF_GAIN
                } else {
                    LEAST_GAIN
                };
                let is_large = is_long && (step > least.ln() && follows || step > DEAD.ln());
                (step.min(LARGEST_COUNTED) / (v1 + v2).sqrt(), is_large)
            }
        }
    }
}

#[derive(Clone)]
pub struct Split {
    pub inside: Range<usize>,
    pub score: f64,
}

pub struct Comparison {
    pairs: Vec<Pair>,
    residuals: Vec<f64>,
    /// The sums over the pairs before each.
    before: Vec<Sums>,
    /// Nearly the standard deviation of β r, which is the field's.
    spread: f64,
}

/// The pairs without lone spikes, which would pass for a short change of gain.
fn without_spikes(mut pairs: Vec<Pair>) -> Vec<Pair> {
    const FAR: f64 = 5.0;
    const AROUND: usize = 5;
    let differences = Vec::from_iter(pairs.iter().map(|pair| pair.y - pair.r));
    let [centre, spread] = centre_and_spread(&differences);
    let away = |k: usize| (differences[k] - centre).abs();
    let is_spike = |k: usize| {
        let around = k.saturating_sub(AROUND)..differences.len().min(k + AROUND + 1);
        away(k) > FAR * spread && away(k) > FAR * median(around.map(away))
    };
    let mut spikes = (0..differences.len()).map(is_spike);
    pairs.retain(|_| spikes.next() == Some(false));
    pairs
}

impl Comparison {
    pub fn new(values: &[f64], references: &[f64]) -> Option<Self> {
        let each = values.iter().zip(references).enumerate();
        let known = each.map(|(step, (&y, &r))| Pair { step, y, r });
        let mut pairs = Vec::from_iter(known);
        pairs.retain(|pair| !(pair.y + pair.r).is_nan());
        let pairs = without_spikes(pairs);
        if pairs.len() < 3 * FEWEST {
            return None;
        }
        let series = [|pair: &Pair| pair.y, |pair: &Pair| pair.r]
            .map(|of| Vec::from_iter(pairs.iter().map(of)));
        let [p, q] = series.each_ref().map(|own| departures(own, REACH));
        // e = y − β r. Neither a step nor a drift alters the departures much,
        // so β comes from those.
        let [own, other] = [&p, &q].map(|all| all.iter().map(|x| x.abs()).sum::<f64>());
        let slope = (own / other).min(1.0);
        let [centre, spread] = centre_and_spread(&series[1]);
        let residuals = Vec::from_iter(
            pairs
                .iter()
                .map(|pair| pair.y - centre - slope * (pair.r - centre)),
        );
        let mut sums = Sums::default();
        let before = Vec::from_iter((0..=pairs.len()).map(|k| {
            if let Some(last) = k.checked_sub(1) {
                sums = sums.plus(1.0, Sums::of(residuals[last], p[last], q[last]));
            }
            sums
        }));
        Some(Self {
            pairs,
            residuals,
            before,
            spread: 0.9 * slope * spread,
        })
    }

    pub fn count(&self) -> usize {
        self.pairs.len()
    }

    pub fn sides(&self, inside: &Range<usize>) -> [Sums; 2] {
        let [start, end, all] =
            [inside.start, inside.end, self.pairs.len()].map(|k| self.before[k]);
        let within = end.plus(-1.0, start);
        [within, all.plus(-1.0, within)]
    }

    /// The best split, of all or of those whose effect is large.
    pub fn split(&self, test: Test, must_be_large: bool) -> Option<Split> {
        let count = self.pairs.len();
        let split = |inside: Range<usize>| {
            let has_room = inside.len().min(count - inside.len()) >= FEWEST;
            let is_within = inside.start > 0 && inside.end < count;
            let (score, is_large) =
                has_room.then(|| test.judge(self.sides(&inside), self.spread, is_within))?;
            let score = score * if is_within { WITHIN } else { 1.0 };
            (score.is_finite() && (is_large || !must_be_large)).then_some(Split { inside, score })
        };
        let best = |stretches: &mut dyn Iterator<Item = Range<usize>>| {
            stretches
                .filter_map(split)
                .max_by(|a, b| a.score.total_cmp(&b.score))
        };
        // A stretch from the first pair is the rest of one to the last.
        let cut = |k: usize| k * count / CUTS;
        let ends = (1..CUTS).flat_map(|a| (a + 1..=CUTS).map(move |b| cut(a)..cut(b)));
        let rough = best(&mut ends.into_iter())?.inside;
        let near = |end: usize| end.saturating_sub(cut(1) + 1)..=count.min(end + cut(1) + 1);
        let start = best(&mut near(rough.start).map(|start| start..rough.end))?
            .inside
            .start;
        best(&mut near(rough.end).map(|end| start..end))
    }

    /// Where a steady drift begins and what it comes to, if that fits better
    /// than this step in level.
    pub fn drift(&self, step: &Split) -> Option<(usize, f64)> {
        let count = self.pairs.len();
        let (mean, sd) = moments(self.residuals.iter().copied());
        let last = self.pairs[count - 1].step;
        let from = |start: usize| {
            // e = a + b x, for x = max(t − t₀, 0).
            let origin = self.pairs[start].step;
            let ramp = self
                .pairs
                .iter()
                .map(|pair| pair.step.saturating_sub(origin) as f64);
            let spread = moments(ramp.clone()).1;
            let products = ramp.zip(&self.residuals).map(|(x, e)| x * (e - mean));
            let slope = products.sum::<f64>() / count as f64 / (spread * spread);
            let left = sd * sd - (slope * spread).powi(2);
            (left, start, slope * (last - origin) as f64)
        };
        let (left, start, size) = (0..CUTS)
            .map(|k| from(k * (count - FEWEST) / CUTS))
            .min_by(|a, b| a.0.total_cmp(&b.0))?;
        let sides = self.sides(&step.inside);
        let within: f64 = sides
            .iter()
            .map(|side| side.count() * side.level()[1])
            .sum();
        (left < within / count as f64).then_some((start, size))
    }

    /// The steps from one pair up to another, with any gaps at the ends.
    pub fn steps(&self, pairs: Range<usize>, all: usize) -> Range<usize> {
        let start = if pairs.start == 0 {
            0
        } else {
            self.pairs[pairs.start].step
        };
        start..self.pairs.get(pairs.end).map_or(all, |pair| pair.step)
    }
}
