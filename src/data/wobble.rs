//! Named stations whose coordinates wobble, as satellite fixes and rounding make them.

use indexmap::IndexMap;

use super::Record;
use super::places::Place;
use crate::linalg::nearest::Tree;
use crate::linalg::quantile;
use crate::mesh::geometry::distance;

/// A station stands still if it stays within this share of the usual distance from one
/// station to the next. No network could tell so short a move from the field.
const STILL: f64 = 0.02;

impl Record {
    /// Gives each station that stands still one position: the one that this record has for
    /// it last, or else its first among the `given` places. Returns how many were moved.
    pub(super) fn steady(&self, given: &mut [Place]) -> usize {
        let mut anchors = IndexMap::new();
        for place in self.places.iter().rev().chain(&*given) {
            if let Some(name) = &place.name {
                anchors.entry(name.as_str()).or_insert(place.position);
            }
        }
        let station = |place: &Place| anchors.get_index_of(place.name.as_deref()?);
        let stations = Vec::from_iter(given.iter().map(station));
        let positions = Vec::from_iter(anchors.into_values());
        let points = Vec::from_iter(positions.iter().map(|&own| self.frame.project(own)));
        let mut reaches = vec![0.0_f64; points.len()];
        for (place, station) in given.iter().zip(&stations) {
            if let Some(k) = *station {
                reaches[k] =
                    reaches[k].max(distance(self.frame.project(place.position), points[k]));
            }
        }
        if points.len() < 2 || reaches.iter().all(|&reach| reach == 0.0) {
            return 0;
        }
        let tree = Tree::new((0..).zip(&points).map(|(k, &point)| (point, 0, k)));
        let to_next = |&point| {
            let nearest = tree.nearest(point, 2, u64::MAX);
            nearest
                .map(|k| distance(point, points[k as usize]))
                .fold(0.0, f64::max)
        };
        let tolerance = STILL * quantile(points.iter().map(to_next).collect(), 0.5);
        let wobbles = |k: &usize| reaches[*k] > 0.0 && reaches[*k] < tolerance;
        for (place, station) in given.iter_mut().zip(stations) {
            if let Some(k) = station.filter(wobbles) {
                place.position = positions[k];
            }
        }
        (0..points.len()).filter(wobbles).count()
    }
}
