//! Steps in a sensor's level or gain, drifts, and units of its own.

use rayon::prelude::*;

use super::neighbours::Neighbours;
use super::split::{Comparison, FEWEST, Split, Test};
use super::{
    Finding, Kind, StationSeries, centre_and_spread, median, paired, quantile_of, sound_most,
};

/// A split's score must be this many times the best at a usual station. At the
/// second number of times that bar, it cannot be a neighbour's doing.
const TIMES_USUAL: f64 = 1.8;
const PLAIN: f64 = 2.0;
/// Chance alone scatters a stretch's level and log spread this much.
const LEAST_SCATTER: [f64; 2] = [0.3, 0.15];

/// The stations' centres and spreads, and how much they differ from those nearby.
struct Contrasts {
    /// For each station, its level less its neighbours' over their spread, and
    /// the logarithm of its spread over theirs.
    excess: Vec<[f64; 2]>,
    /// The standard deviation of each among the stations.
    scatter: [f64; 2],
}

impl Contrasts {
    /// Over the steps that the station has, among those that are wanted.
    fn excess(
        values: &StationSeries,
        neighbours: &Neighbours,
        i: usize,
        wanted: &dyn Fn(usize) -> bool,
    ) -> [f64; 2] {
        const PARTNERS: usize = 5;
        let beside = |j: usize| {
            let [own, other] =
                paired([&values[i], &values[j]], wanted).map(|own| centre_and_spread(&own));
            [(own[0] - other[0]) / other[1], (own[1] / other[1]).ln()]
        };
        let links = neighbours.links[i].iter().take(PARTNERS);
        let each = Vec::from_iter(links.map(|link| beside(link.station)));
        [0, 1].map(|part| median(each.iter().map(|own| own[part]).filter(|x| x.is_finite())))
    }

    fn new(values: &StationSeries, neighbours: &Neighbours) -> Self {
        let of_station = |i: usize| Self::excess(values, neighbours, i, &|_| true);
        let excess: Vec<[f64; 2]> = (0..values.len()).into_par_iter().map(of_station).collect();
        let scatter = [0, 1].map(|part| median(excess.iter().map(|own| own[part].abs())) / 0.6745);
        Self { excess, scatter }
    }
}

/// The findings of one split: on whichever side is less like the neighbours.
fn blame(
    values: &StationSeries,
    neighbours: &Neighbours,
    i: usize,
    comparison: &Comparison,
    test: Test,
    split: &Split,
) -> Vec<Finding> {
    let all = neighbours.steps();
    let count = comparison.count();
    let inside = comparison.steps(split.inside.clone(), all);
    let sides = comparison.sides(&split.inside);
    let gain = sides[0].gain()[0] - sides[1].gain()[0];
    let is_gain = test == Test::Gain;
    if test == Test::Level
        && let Some((start, size)) = comparison.drift(split)
    {
        return vec![Finding::new(
            i,
            comparison.steps(start..count, all),
            Kind::Drift(size),
        )];
    }
    let part = usize::from(is_gain);
    let scatter = Contrasts::new(values, neighbours).scatter[part].max(LEAST_SCATTER[part]);
    let [odd_inside, odd_outside] = [true, false].map(|side| {
        Contrasts::excess(values, neighbours, i, &|t| inside.contains(&t) == side)[part] / scatter
    });
    // The logarithm of the odds that the rest is at fault. In doubt, a sensor is
    // sound at first, and for most of the time.
    let prior = 1.5 * (sides[0].count() / sides[1].count()).ln() - 1.0;
    let odds = 0.5 * (odd_outside.powi(2) - odd_inside.powi(2)) + prior;
    let is_brief = inside.end < all && inside.start > 0 && sides[0].count() < sides[1].count();
    let is_inside = is_brief || odds < 0.0 || odds.is_nan();
    let sign = if is_inside { 1.0 } else { -1.0 };
    let [within, without] = sides.map(|side| side.level()[0]);
    let kind = match is_gain {
        true => Kind::Gain((sign * gain).exp()),
        false => Kind::Level(sign * (within - without)),
    };
    let stretches = match is_inside {
        true => vec![inside],
        false => vec![0..inside.start, inside.end..all],
    };
    let stretches = stretches.into_iter().filter(|steps| !steps.is_empty());
    stretches
        .map(|steps| Finding::new(i, steps, kind))
        .collect()
}

/// Changes within a station's record.
pub fn within(
    values: &StationSeries,
    references: &StationSeries,
    neighbours: &Neighbours,
) -> Vec<Finding> {
    let stations = 0..values.len();
    let compare = |i: usize| Comparison::new(&values[i], &references[i]);
    // For each station and test, the best split, and the best whose effect is large.
    let of_station = |i: usize| {
        let comparison = compare(i);
        Test::ALL.map(|test| [false, true].map(|large| comparison.as_ref()?.split(test, large)))
    };
    let splits: Vec<_> = stations.clone().into_par_iter().map(of_station).collect();
    let bars = Test::ALL.map(|test| {
        let scores = splits
            .iter()
            .filter_map(|own| Some(own[test as usize][0].as_ref()?.score));
        test.least_score().max(TIMES_USUAL * sound_most(scores))
    });
    // For each station, its clearest change, with its score over the bar.
    let clearest = |i: usize| {
        let each = Test::ALL.into_iter().zip(bars).filter_map(|(test, bar)| {
            let split = splits[i][test as usize][1].as_ref()?;
            let is_telling = test == Test::Level || !neighbours.is_intermittent;
            (split.score > bar && is_telling).then_some((split.score / bar, test, split))
        });
        each.max_by(|a, b| a.0.total_cmp(&b.0))
    };
    let suspects = Vec::from_iter(stations.clone().map(clearest));
    let clarity = |i: usize| suspects[i].as_ref().map_or(0.0, |suspect| suspect.0);
    let mut found = Vec::new();
    for i in stations {
        // A faulty sensor bends its neighbours' references, so only the worst is blamed.
        let is_worst = neighbours.links[i]
            .iter()
            .all(|link| clarity(link.station) <= clarity(i) || clarity(i) > PLAIN);
        if is_worst
            && let Some((_, test, split)) = suspects[i]
            && let Some(comparison) = compare(i)
        {
            found.extend(blame(values, neighbours, i, &comparison, test, split));
        }
    }
    found
}

/// Stations that vary far more, or far less, than those near them. A model gives each station a
/// level and a spread of its own, so it does without only those that no site could explain.
pub fn throughout(values: &StationSeries, neighbours: &Neighbours) -> Vec<Finding> {
    /// A ratio is named from the first of these. A summit's wind can vary by half the second.
    const RATIOS: [f64; 2] = [1.6, 8.0];
    /// Degrees of another scale have a zero of their own, and at least this ratio.
    const OF_SCALES: f64 = 1.4;
    const DEVIATIONS: f64 = 6.0;
    if neighbours.is_intermittent {
        return Vec::new();
    }
    let Contrasts { excess, scatter } = Contrasts::new(values, neighbours);
    // Hills and coasts give the contrasts a long tail, which a sensor must be well beyond.
    let bars =
        [0, 1].map(|part| TIMES_USUAL * sound_most(excess.iter().map(|own| own[part].abs())));
    let best = |i: usize| {
        let peaks = neighbours.links[i].iter().map(|link| link.peak(true).1);
        peaks.fold(0.0, f64::max)
    };
    let poor = quantile_of((0..values.len()).map(best), 0.25);
    let finding = |(i, [level, gain]): (usize, [f64; 2])| {
        let readings = neighbours.readings(i, 0) as f64;
        let error = scatter[1].max((0.7 / readings).sqrt());
        let is_odd = gain.abs() > (DEVIATIONS * error).max(RATIOS[0].ln()).max(bars[1]);
        let is_gross = gain.abs() > (DEVIATIONS / 2.0 * error).max(RATIOS[1].ln());
        let is_rescaled = level.abs() > (DEVIATIONS * scatter[0].max(0.8)).max(bars[0])
            && gain.abs() > OF_SCALES.ln();
        // Other units leave a sensor's correlations as they were. An exposed site does not.
        let follows = best(i) > 0.8 * poor;
        let is_named = is_gross || follows && (is_odd || is_rescaled);
        (is_named && readings >= (3 * FEWEST) as f64).then(|| Finding {
            is_slight: !is_gross,
            ..Finding::new(i, 0..neighbours.steps(), Kind::Gain(gain.exp()))
        })
    };
    excess.into_iter().enumerate().filter_map(finding).collect()
}
