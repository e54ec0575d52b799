//! What each station should have read, going by its best neighbours.

use rayon::prelude::*;

use super::neighbours::{Neighbours, lagged, weight};
use super::{StationSeries, centre_and_spread, paired};

const PARTNERS: usize = 5;
/// No partner counts as further from their median than this many standard
/// deviations of its usual difference from the station.
const CLIP: f64 = 2.0;

/// A neighbour whose value y, `lag` steps before, stands for (y − centre) × gain
/// + level.
struct Partner {
    station: usize,
    lag: i64,
    centre: f64,
    gain: f64,
    level: f64,
    weight: f64,
    leeway: f64,
}

pub struct References(Vec<Vec<Partner>>);

impl References {
    pub fn new(neighbours: &Neighbours, values: &StationSeries, looks_ahead: bool) -> Self {
        let of_station = |i: usize| {
            let links = neighbours.links[i].iter();
            let mut peaks =
                Vec::from_iter(links.map(|link| (link.station, link.peak(looks_ahead))));
            peaks.sort_by(|a, b| b.1.1.total_cmp(&a.1.1));
            let partner = |&(j, (lag, correlation)): &(usize, (i64, f64))| {
                let [[level, spread], [centre, scale]] =
                    paired([&values[i], &values[j]], |_| true).map(|own| centre_and_spread(&own));
                (spread > 0.0 && scale > 0.0).then(|| Partner {
                    station: j,
                    lag,
                    centre,
                    gain: spread / scale,
                    level,
                    weight: weight(correlation),
                    leeway: CLIP * spread * (2.0 - 2.0 * correlation.min(0.999)).sqrt(),
                })
            };
            peaks.iter().filter_map(partner).take(PARTNERS).collect()
        };
        Self((0..values.len()).into_par_iter().map(of_station).collect())
    }

    /// The reference of each station, or NaN where under three partners report.
    pub fn of(&self, values: &StationSeries) -> StationSeries {
        let of_station = |partners: &Vec<Partner>| {
            let at_step = |step: usize| {
                let votes = std::array::from_fn(|k| {
                    let vote = |own: &Partner| {
                        let value = lagged(&values[own.station], step, own.lag)?;
                        Some((value - own.centre) * own.gain + own.level)
                    };
                    partners.get(k).and_then(vote).unwrap_or(f64::NAN)
                });
                let middle = median_vote(votes);
                let [mut pull, mut total] = [0.0; 2];
                for (vote, own) in votes.iter().zip(partners).filter(|pair| !pair.0.is_nan()) {
                    pull += own.weight * (vote - middle).clamp(-own.leeway, own.leeway);
                    total += own.weight;
                }
                middle + pull / total
            };
            (0..values[0].len()).map(at_step).collect()
        };
        self.0.par_iter().map(of_station).collect()
    }
}

/// The median of the votes that are numbers, if three are. A sorting network has no branch to
/// mispredict, and puts the others last.
#[inline]
fn median_vote(votes: [f64; PARTNERS]) -> f64 {
    const NETWORK: [[usize; 2]; 9] = [
        [0, 3],
        [1, 4],
        [0, 2],
        [1, 3],
        [0, 1],
        [2, 4],
        [1, 2],
        [3, 4],
        [2, 3],
    ];
    let mut sorted = votes.map(|vote| vote.min(f64::INFINITY));
    for [low, high] in NETWORK {
        let [a, b] = [sorted[low], sorted[high]];
        sorted[low] = if a < b { a } else { b };
        sorted[high] = if a > b { a } else { b };
    }
    match votes.iter().filter(|vote| !vote.is_nan()).count() {
        ..3 => f64::NAN,
        count => (sorted[(count - 1) / 2] + sorted[count / 2]) / 2.0,
    }
}
