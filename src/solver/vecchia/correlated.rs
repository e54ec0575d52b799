//! Neighbours by their covariance, for rows that lie anywhere in space and time.
//!
//! One tree holds a run's rows, in coordinates that drift with the first field.
//! No one rate of exchange between distance and time suits every scale, so it is
//! searched at three, and the covariance ranks what they find.

use rayon::prelude::*;

use super::neighbours::scattered;
use crate::data::{Series, Site};
use crate::latent::kernel::{Kernel, Located};
use crate::linalg::nearest::Tree;
use crate::mesh::sphere::{self, RADIUS, Turn, Vector};

/// The factors on the rate of exchange.
const FACTORS: [f64; 3] = [1.0, 0.2, 5.0];
/// The rate is the distance over the lag at which the correlation is this.
const CORRELATION: f64 = 0.7;

pub struct ByCovariance<'a> {
    series: &'a Series,
    rows: &'a [Located],
    kernel: &'a Kernel,
    /// The drift in a step, on the plane and on the sphere.
    shift: [f64; 2],
    rotation: Vector,
    /// The distance that counts as a step.
    speed: f64,
    trees: Vec<Tree<4>>,
    /// Each row's place in an order that ignores where and when it is.
    pub ranks: Vec<u64>,
}

impl<'a> ByCovariance<'a> {
    pub fn new(series: &'a Series, rows: &'a [Located], kernel: &'a Kernel) -> Self {
        let mut search = Self {
            series,
            rows,
            kernel,
            shift: kernel.shift(1),
            rotation: kernel.rotation(1),
            speed: 0.0,
            trees: Vec::new(),
            ranks: scattered(rows.len()),
        };
        search.speed = search.rate_of_exchange();
        let tree = |run: &std::ops::Range<usize>| {
            let entry = |row: usize| {
                (
                    search.coordinates(&rows[row]),
                    search.ranks[row],
                    row as u32,
                )
            };
            Tree::new(series.rows.during(run.clone()).map(entry))
        };
        search.trees = series.runs.par_iter().map(tree).collect();
        search
    }

    fn rate_of_exchange(&self) -> f64 {
        let on_sphere = self.rows.first().is_some_and(|row| row.direction.is_some());
        let at = |point, lag: f64| {
            let site = Site {
                offset: lag - lag.ceil(),
                ..Site::from(point)
            };
            Located::new((lag.ceil() as usize, site), on_sphere)
        };
        let origin = at([0.0; 2], 0.0);
        let least = CORRELATION * self.kernel.covariance(&origin, &origin);
        // The longest of some ever shorter spans over which the correlation holds.
        let longest = |most: f64, moved: &dyn Fn(f64) -> Located| {
            let mut spans = (0..100).map(|k| most * 0.8_f64.powi(k));
            spans
                .find(|&span| self.kernel.covariance(&moved(span), &origin) >= least)
                .unwrap_or(most)
        };
        let drifted = |lag: f64| match on_sphere {
            true => sphere::point(Turn::new(lag * self.rotation).of(Vector::z())),
            false => self.shift.map(|shift| shift * lag),
        };
        let extent = if on_sphere {
            RADIUS
        } else {
            self.series.bounds().diagonal().max(f64::MIN_POSITIVE)
        };
        longest(extent, &|distance| at([distance, 0.0], 0.0))
            / longest(self.series.longest_run() as f64, &|lag| {
                at(drifted(lag), lag)
            })
    }

    /// Where the field under a row was at the first step, and when the row is.
    fn coordinates(&self, row: &Located) -> [f64; 4] {
        let time = row.time();
        let carried = self.kernel.carried(row);
        let [x, y] =
            [0, 1].map(|axis| row.site.point[axis] - self.shift[axis] * time - carried[axis]);
        let place = match row.direction {
            Some(direction) => RADIUS * Turn::new(-time * self.rotation).of(direction),
            None => Vector::new(x, y, 0.0),
        };
        [place.x, place.y, place.z, self.speed * time]
    }

    /// Up to `count` rows of the same run, whose rank is below `before`.
    pub fn around(&self, centre: &Located, count: usize, before: u64) -> Vec<u32> {
        let tree = &self.trees[self
            .series
            .runs
            .partition_point(|run| run.end <= centre.step)];
        let coordinates = self.coordinates(centre);
        let nearest = |&factor: &f64| {
            tree.nearest_scaled(coordinates, [1.0, 1.0, 1.0, factor], count, before)
        };
        let mut found = Vec::from_iter(FACTORS.iter().flat_map(nearest));
        found.sort_unstable();
        found.dedup();
        // Single precision makes ties the same in any units.
        let variance = self.kernel.covariance(centre, centre);
        let rank = |&row: &u32| {
            let correlation = self.kernel.covariance(centre, &self.rows[row as usize]) / variance;
            std::cmp::Reverse((correlation.abs() as f32).to_bits())
        };
        found.sort_by_cached_key(rank);
        found.truncate(count);
        found
    }
}
