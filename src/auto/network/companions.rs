//! Collocated cokriging of a climate's maps (Xu et al., 1992).
//!
//! A station that is colder than its neighbours suggest, as on a hill, usually has a lower dew point
//! too. With z the error of kriging a station from the others, over its standard deviation,
//!
//! ```text
//! z_a ≈ β z_b,    for the variables a and b at one place.
//! ```
//!
//! β is regressed where both are read, and serves where only b is.

use std::collections::BTreeMap;

use crate::data::Record;

use crate::model::{Climate, Companion, Map};

/// β is drawn towards zero as if by this many places. That halves it where its standard error is a
/// third, which is about the size of the correlations that are found.
const PRIOR_PLACES: f64 = 10.0;

/// A few summits would decide β, so no z counts as more than this in it. Of Gaussian z, one in twenty is larger.
const WILD: f64 = 2.0;

/// A place's station of each variable, by its number in the climate.
type Stations = Vec<Option<usize>>;

/// β and the share of the variance of z_a that it leaves.
fn regression(places: &[Stations], z: &[f64], [a, b]: [usize; 2]) -> (f64, f64) {
    let pairs = places
        .iter()
        .filter_map(|own| Some([own[a]?, own[b]?].map(|station| z[station].clamp(-WILD, WILD))));
    let [aa, ab, bb] = pairs.fold([PRIOR_PLACES, 0.0, PRIOR_PLACES], |[aa, ab, bb], [a, b]| {
        [aa + a * a, ab + a * b, bb + b * b]
    });
    (ab / bb, 1.0 - ab * ab / (aa * bb))
}

/// One for each variable that a station's place lacks, from the variable there that tells most. `sds`
/// are those of the errors in kriging each station from the others.
pub fn of_map(map: &Map, sds: &[f64], climate: &Climate, record: &Record) -> Vec<Companion> {
    let count = record.variables.len();
    let mut places = BTreeMap::<_, Stations>::new();
    for (number, &station) in climate.stations.iter().enumerate() {
        let place = &record.places[station as usize];
        let own = places
            .entry(place.position.map(f64::to_bits))
            .or_insert(vec![None; count.max(1)]);
        own[usize::from(place.variable)] = Some(number);
    }
    let places = Vec::from_iter(places.into_values());
    // z_i = (Σ⁻¹(b − mean))_i / √(Σ⁻¹)_ii.
    let z = Vec::from_iter(map.weights.iter().zip(sds).map(|(weight, sd)| weight * sd));
    let mut companions = Vec::new();
    for a in 0..count {
        let regressions = Vec::from_iter((0..count).map(|b| regression(&places, &z, [a, b])));
        for place in places.iter().filter(|own| own[a].is_none()) {
            let others = (0..count).filter_map(|b| Some((b, place[b]?, regressions[b])));
            let best = others.min_by(|x, y| x.2.1.total_cmp(&y.2.1));
            let (b, station, (slope, left)) = best.expect("a place has a station");
            let [east, north] = climate.points[station];
            companions.push(Companion {
                point: [east + (a as f64 - b as f64) * climate.spacing, north],
                shift: slope * z[station] * sds[station],
                left,
            });
        }
    }
    companions
}
