//! Where some places lie, in a summary whose size does not grow with their
//! number.

use super::geometry::distance;
use super::{Bounds, Point};
use crate::communicator::Communicator;

pub struct PlaceSummary {
    pub count: usize,
    /// The box that holds all but the strays.
    pub region: Bounds,
    /// Up to 2,000 of the places, taken evenly through the list.
    pub sample: Vec<Point>,
    /// Those over ten times as far from the middle as four fifths of them are.
    pub strays: Vec<Point>,
}

impl PlaceSummary {
    /// The places are divided among the ranks, and there is at least one.
    pub fn of(places: &[Point], comm: Communicator) -> Self {
        let quantile = |level: f64, measure: &dyn Fn(Point) -> f64| {
            comm.quantiles(places.iter().map(|&p| measure(p)).collect(), [level])
                .unwrap_or_default()[0]
        };
        let middle = [0, 1].map(|axis| quantile(0.5, &|p| p[axis]));
        let radius = quantile(0.8, &|p| distance(p, middle));
        let core = places
            .iter()
            .copied()
            .filter(|&p| radius == 0.0 || distance(p, middle) <= 10.0 * radius);
        let region = Bounds::of(core).joined(comm);
        Self {
            count: comm.count(places.len()),
            region,
            sample: comm.thinned(places.iter().copied(), 2000),
            strays: comm.concat(
                places
                    .iter()
                    .copied()
                    .filter(|&p| region.distance(p) > 0.0)
                    .collect(),
            ),
        }
    }
}
