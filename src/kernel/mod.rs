//! Stationary covariances on a grid of time lags.
//!
//! At each lag, every family here is an amplitude times a radial profile f(ρ), with
//! ρ² = (h − shift)ᵀ metric (h − shift). A family supplies those few numbers with their tangents, so
//! a gradient costs the same for any number of parameters.

mod profile;

use std::sync::Arc;

pub use profile::Profile;

use crate::data::Site;
use crate::linalg::{Dual, Linearised, dot};

/// The covariance at one lag.
pub struct Lag {
    pub amplitude: Dual,
    pub shift: [Dual; 2],
    /// The xx, xy and yy entries.
    pub metric: [Dual; 3],
    /// The one parameter of the profile.
    pub shape: Dual,
    /// Added between two readings of one station.
    pub station: Dual,
    /// Added between a reading and itself.
    pub nugget: Dual,
}

impl Lag {
    /// One part of each number, in the order of the fields.
    pub fn numbers(&self, part: fn(Dual) -> f64) -> [f64; 9] {
        let Self { amplitude, shift: [east, north], metric: [xx, xy, yy], shape, station, nugget } = *self;
        [amplitude, east, north, xx, xy, yy, shape, station, nugget].map(part)
    }
}

/// Derivatives in the numbers of a [`Lag`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Partials([f64; 9]);

impl Partials {
    #[inline]
    pub fn add(&mut self, weight: f64, other: &Self) {
        self.0.iter_mut().zip(other.0).for_each(|(to, from)| *to += weight * from);
    }

    /// The sum of two lists, lag by lag.
    pub fn sum(mut a: Vec<Self>, b: Vec<Self>) -> Vec<Self> {
        a.iter_mut().zip(&b).for_each(|(a, b)| a.add(1.0, b));
        a
    }
}

#[derive(Default)]
pub struct Kernel {
    lags: Vec<[f64; 9]>,
    tangents: Vec<Vec<[f64; 9]>>,
    profiles: Vec<Arc<Profile>>,
}

impl Kernel {
    /// From the [`Lag::numbers`] and the profile of each lag.
    pub fn new(lags: Linearised<Vec<[f64; 9]>>, profiles: Vec<Arc<Profile>>) -> Self {
        Self { lags: lags.value, tangents: lags.tangents, profiles }
    }

    pub fn tangents(&self) -> usize {
        self.tangents.len()
    }

    pub fn nugget(&self) -> f64 {
        self.lags[0][8]
    }

    /// How far the field drifts over a lag.
    pub fn shift(&self, lag: usize) -> [f64; 2] {
        [self.lags[lag][1], self.lags[lag][2]]
    }

    /// The separation from the drifted position, and ρ².
    #[inline]
    fn separation(&self, later: &Site, earlier: &Site, lag: usize) -> (f64, f64, f64) {
        let [_, east, north, xx, xy, yy, ..] = self.lags[lag];
        let (x, y) = (later.point[0] - earlier.point[0] - east, later.point[1] - earlier.point[1] - north);
        (x, y, xx * x * x + 2.0 * xy * x * y + yy * y * y)
    }

    /// The covariance of two (step, site) pairs in either order, without the white noise.
    #[inline]
    pub fn between(&self, a: &(usize, Site), b: &(usize, Site)) -> f64 {
        let (later, earlier, lag) =
            if a.0 >= b.0 { (&a.1, &b.1, a.0 - b.0) } else { (&b.1, &a.1, b.0 - a.0) };
        let [amplitude, .., station, _] = self.lags[lag];
        amplitude * self.profiles[lag].value(self.separation(later, earlier, lag).2)
            + station * same_station(later, earlier)
    }

    /// The covariance of two readings, and its derivatives. `same` says that they are one reading.
    #[inline]
    pub fn with_partials(&self, later: &Site, earlier: &Site, lag: usize, same: bool) -> (f64, Partials) {
        let [amplitude, _, _, xx, xy, yy, _, station, nugget] = self.lags[lag];
        let ((x, y, squared), shared, same) =
            (self.separation(later, earlier, lag), same_station(later, earlier), f64::from(same));
        let [value, slope, reshaped] = self.profiles[lag].with_slopes(squared);
        let slope = amplitude * slope;
        let [east, north] = [xx * x + xy * y, xy * x + yy * y].map(|pull| -2.0 * slope * pull);
        let partials = [
            value,
            east,
            north,
            slope * x * x,
            2.0 * slope * x * y,
            slope * y * y,
            amplitude * reshaped,
            shared,
            same,
        ];
        (amplitude * value + station * shared + nugget * same, Partials(partials))
    }

    /// The derivative along one tangent, from the partials at one lag.
    #[inline]
    pub fn slope(&self, partials: &Partials, lag: usize, tangent: usize) -> f64 {
        dot(&partials.0, &self.tangents[tangent][lag])
    }

    /// The derivative along each tangent, from partials summed by lag.
    pub fn slopes(&self, sums: &[Partials]) -> Vec<f64> {
        (0..self.tangents())
            .map(|k| sums.iter().enumerate().map(|(lag, sum)| self.slope(sum, lag, k)).sum())
            .collect()
    }
}

fn same_station(a: &Site, b: &Site) -> f64 {
    f64::from(a.station.is_some() && a.station == b.station)
}
