//! Stations whose correlations with the others do not suit where they are said
//! to be.

use rayon::prelude::*;

use super::neighbours::Neighbours;
use super::{Finding, Kind, median, quantile_of};
use crate::mesh::geometry::{between, distance, nearest_distances};
use crate::mesh::{Bounds, Point};

const FEWEST_STATIONS: usize = 8;
const FEWEST_STEPS: usize = 56;
/// The correlations of all pairs come from the last steps, within this many products.
const BUDGET: usize = 200_000_000;
/// A station is tried at and between this many of those that it follows best.
const ALIKE: usize = 6;
/// The move must lower its misfit by this many times the usual one, and to this
/// share.
const TIMES_USUAL: f64 = 1.5;
const LEFT: f64 = 0.5;
/// Its z with the station that it follows best must be this much too high.
const SURPLUS: f64 = 0.45;
/// A station is kept if its true place and the given one have this correlation. It then reads much
/// as it should, and the correction learns the rest.
const HARMLESS: f64 = 0.7;
/// A station is unrelated if its correlation with the nearest three is under
/// the first of these, where it should be over the second.
const UNRELATED: [f64; 2] = [0.25, 0.55];

/// The median of z = atanh(correlation) among the pairs at each distance.
struct Curve(Vec<[f64; 2]>);

impl Curve {
    fn new(mut pairs: Vec<[f64; 2]>) -> Self {
        pairs.sort_unstable_by(|a, b| a[0].total_cmp(&b[0]));
        let mut knots = Vec::new();
        let mut start = 0;
        // The bins grow, since the curve is steepest among the closest pairs.
        while start < pairs.len() {
            let bin = &pairs[start..pairs.len().min(start + 7 + start / 2)];
            knots.push([0, 1].map(|part| median(bin.iter().map(|pair| pair[part]))));
            start += bin.len();
        }
        Self(knots)
    }

    fn at(&self, distance: f64) -> f64 {
        let above = self.0.partition_point(|knot| knot[0] < distance);
        let [[near, high], [far, low]] =
            [above.saturating_sub(1), above.min(self.0.len() - 1)].map(|k| self.0[k]);
        match far > near {
            true => high + (low - high) * (distance - near) / (far - near),
            false => low,
        }
    }
}

/// For each station, the others that it can be compared with, each with its z.
fn profiles(neighbours: &Neighbours) -> Vec<Vec<(usize, f64)>> {
    let count = neighbours.points.len();
    let steps = (BUDGET / (count * count)).max(2 * FEWEST_STEPS);
    let first = neighbours.steps().saturating_sub(steps);
    let profile = |i: usize| {
        let score = |j: usize| {
            Some((
                j,
                neighbours
                    .correlation(i, j, first)?
                    .clamp(-0.999, 0.999)
                    .atanh(),
            ))
        };
        let readings = neighbours.readings(i, first);
        let others = (0..count).filter(|&j| j != i && readings >= FEWEST_STEPS);
        others.filter_map(score).collect()
    };
    (0..count).into_par_iter().map(profile).collect()
}

/// The loneliest station and its distance from the rest, if that is twice their
/// extent and yet it follows one of them as well as neighbours do. No other
/// pair is so far apart, so the curve cannot tell.
fn stray(
    points: &[Point],
    profiles: &[Vec<(usize, f64)>],
    stations: &[usize],
) -> Option<(usize, f64)> {
    let gaps = nearest_distances(points);
    let lone = *stations
        .iter()
        .max_by(|&&a, &&b| gaps[a].total_cmp(&gaps[b]))?;
    let rest = Bounds::of(stations.iter().filter(|&&i| i != lone).map(|&i| points[i]));
    let best = |&i: &usize| {
        profiles[i]
            .iter()
            .fold(0.0, |most, other| other.1.max(most))
    };
    let usual = quantile_of(stations.iter().map(best), 0.25);
    let is_among = best(&lone) > (0.75 * usual).max(SURPLUS);
    (gaps[lone] > 2.0 * rest.diagonal() && is_among).then_some((lone, gaps[lone]))
}

pub fn misplaced(neighbours: &Neighbours) -> Vec<Finding> {
    let points = neighbours.points;
    let profiles = profiles(neighbours);
    let stations =
        Vec::from_iter((0..points.len()).filter(|&i| profiles[i].len() + 1 >= FEWEST_STATIONS));
    let pairs = stations.iter().flat_map(|&i| {
        let later = profiles[i].iter().filter(move |other| other.0 > i);
        later.map(move |&(j, z)| [distance(points[i], points[j]), z])
    });
    let pairs = Vec::from_iter(pairs);
    if pairs.is_empty() {
        return Vec::new();
    }
    let curve = Curve::new(pairs);
    // M_i(x) = the mean over j of (z_ij − curve(‖x − x_j‖))².
    let misfit = |i: usize, at: Point| {
        let square = |&(j, z): &(usize, f64)| (z - curve.at(distance(at, points[j]))).powi(2);
        profiles[i].iter().map(square).sum::<f64>() / profiles[i].len() as f64
    };
    let misfits: Vec<f64> = stations.par_iter().map(|&i| misfit(i, points[i])).collect();
    let usual = median(misfits.iter().copied());
    let diagnosis = |i: usize, own: f64| {
        let mut others = profiles[i].clone();
        others.sort_by(|a, b| b.1.total_cmp(&a.1));
        let alike = Vec::from_iter(others.iter().take(ALIKE).map(|other| points[other.0]));
        let places = alike
            .iter()
            .flat_map(|&a| alike.iter().map(move |&b| between(a, b, 0.5)));
        let (least, place) = places
            .map(|place| (misfit(i, place), place))
            .min_by(|a, b| a.0.total_cmp(&b.0))?;
        let away = |j: usize| distance(points[i], points[j]);
        let (best, highest) = others[0];
        let surplus = highest - curve.at(away(best));
        let is_mended = own - least > TIMES_USUAL * usual && least < LEFT * own;
        let is_elsewhere = is_mended && surplus > SURPLUS && highest.tanh() > UNRELATED[1];
        let nearest = || neighbours.links[i].iter().take(3);
        let found = median(nearest().map(|link| link.peak(true).1));
        let expected = median(nearest().map(|link| curve.at(away(link.station)).tanh()));
        match is_elsewhere {
            true => Some(Kind::Position(distance(place, points[i]))),
            false => (found < UNRELATED[0] && expected > UNRELATED[1]).then_some(Kind::Unrelated),
        }
    };
    let of_station = |j: usize| stations.binary_search(&j).map_or(0.0, |k| misfits[k]);
    // A misplaced station spoils the misfit of the one that it follows best.
    let is_worse = |i: usize| {
        let best = profiles[i].iter().max_by(|a, b| a.1.total_cmp(&b.1));
        best.is_none_or(|best| of_station(best.0) < of_station(i))
    };
    let suspects = stations
        .iter()
        .filter(|&&i| of_station(i) > TIMES_USUAL * usual && is_worse(i));
    let finding = |i: usize, kind: Kind| Finding {
        is_slight: matches!(kind, Kind::Position(away) if curve.at(away).tanh() > HARMLESS),
        ..Finding::new(i, 0..neighbours.steps(), kind)
    };
    match stray(points, &profiles, &stations) {
        Some((i, gap)) => vec![Finding::new(i, 0..neighbours.steps(), Kind::Position(gap))],
        None => suspects
            .filter_map(|&i| Some(finding(i, diagnosis(i, of_station(i))?)))
            .collect(),
    }
}
