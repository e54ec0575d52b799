//! What each station should have read, going by its best neighbours.

use rayon::prelude::*;

use super::neighbours::{Neighbours, lagged, weight};
use super::{StationSeries, centre_and_spread};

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
                // The two are matched over the steps that both have.
                let shared = values[i].iter().zip(&values[j]);
                let (own, other): (Vec<f64>, Vec<f64>) =
                    shared.filter(|(a, b)| !(*a + *b).is_nan()).unzip();
                let [[level, spread], [centre, scale]] =
                    [own, other].map(|series| centre_and_spread(&series));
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
            let mut votes: Vec<(f64, &Partner)> = Vec::new();
            let at_step = |step: usize| {
                votes.clear();
                votes.extend(partners.iter().filter_map(|own| {
                    let value = lagged(&values[own.station], step, own.lag)?;
                    (!value.is_nan()).then_some(((value - own.centre) * own.gain + own.level, own))
                }));
                let count = votes.len();
                if count < 3 {
                    return f64::NAN;
                }
                votes.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
                let middle = (votes[(count - 1) / 2].0 + votes[count / 2].0) / 2.0;
                let pull = |(vote, own): &(f64, &Partner)| {
                    own.weight * (vote - middle).clamp(-own.leeway, own.leeway)
                };
                let total: f64 = votes.iter().map(|vote| vote.1.weight).sum();
                middle + votes.iter().map(pull).sum::<f64>() / total
            };
            (0..values[0].len()).map(at_step).collect()
        };
        self.0.par_iter().map(of_station).collect()
    }
}
