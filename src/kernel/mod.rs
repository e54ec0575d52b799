//! Stationary covariances on a grid of time lags.
//!
//! At each lag, and for each pair of variables, every family here is a constant plus an amplitude times a radial profile f(ρ), with
//! ρ² = (h − shift)ᵀ metric (h − shift). A family supplies those few numbers with their tangents, so
//! a gradient costs the same for any number of parameters.

mod profile;

use std::sync::Arc;

pub use profile::Profile;

use crate::data::Site;
use crate::linalg::{Dual, Linearised, dot};

/// The covariance at one lag, between one variable and another that is read no later.
#[derive(Default)]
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
    /// Added at any distance.
    pub regional: Dual,
}

pub type Numbers = [f64; 10];

impl Lag {
    /// One part of each number, in the order of the fields.
    pub fn numbers(&self, part: fn(Dual) -> f64) -> Numbers {
        let Self { amplitude, shift: [east, north], metric: [xx, xy, yy], shape, station, nugget, regional } =
            *self;
        [amplitude, east, north, xx, xy, yy, shape, station, nugget, regional].map(part)
    }
}

/// Derivatives in the numbers of a [`Lag`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Partials(Numbers);

impl Partials {
    #[inline]
    pub fn add(&mut self, weight: f64, other: &Self) {
        self.0.iter_mut().zip(other.0).for_each(|(to, from)| *to += weight * from);
    }

    /// The sum of two lists, class by class.
    pub fn sum(mut a: Vec<Self>, b: Vec<Self>) -> Vec<Self> {
        a.iter_mut().zip(&b).for_each(|(a, b)| a.add(1.0, b));
        a
    }
}

/// A [`Lag`] for each class: each lag, then each later variable, then each earlier one.
#[derive(Default)]
pub struct Kernel {
    variables: usize,
    classes: Vec<Numbers>,
    tangents: Vec<Vec<Numbers>>,
    profiles: Vec<Arc<Profile>>,
}

impl Kernel {
    /// From the [`Lag::numbers`] and the profile of each class.
    pub fn new(variables: usize, classes: Linearised<Vec<Numbers>>, profiles: Vec<Arc<Profile>>) -> Self {
        Self { variables, classes: classes.value, tangents: classes.tangents, profiles }
    }

    /// The lag, the later variable and the earlier variable of each class.
    pub fn listing(variables: usize, lags: usize) -> impl Iterator<Item = (usize, usize, usize)> {
        (0..lags * variables * variables)
            .map(move |k| (k / variables / variables, k / variables % variables, k % variables))
    }

    #[inline]
    pub fn class(&self, later: &Site, earlier: &Site, lag: usize) -> usize {
        (lag * self.variables + usize::from(later.variable)) * self.variables + usize::from(earlier.variable)
    }

    /// A sum of partials for each class, with nothing in it yet.
    pub fn sums(&self) -> Vec<Partials> {
        vec![Partials::default(); self.classes.len()]
    }

    pub fn tangents(&self) -> usize {
        self.tangents.len()
    }

    #[inline]
    pub fn nugget(&self, site: &Site) -> f64 {
        self.classes[self.class(site, site, 0)][8]
    }

    /// How far the field drifts over a lag.
    pub fn shift(&self, lag: usize) -> [f64; 2] {
        let [_, east, north, ..] = self.classes[lag * self.variables * self.variables];
        [east, north]
    }

    /// The separation from the drifted position, and ρ².
    #[inline]
    fn separation(&self, later: &Site, earlier: &Site, class: usize) -> (f64, f64, f64) {
        let [_, east, north, xx, xy, yy, ..] = self.classes[class];
        let (x, y) = (later.point[0] - earlier.point[0] - east, later.point[1] - earlier.point[1] - north);
        (x, y, xx * x * x + 2.0 * xy * x * y + yy * y * y)
    }

    /// The covariance of two (step, site) pairs in either order, without the white noise.
    #[inline]
    pub fn between(&self, a: &(usize, Site), b: &(usize, Site)) -> f64 {
        let (later, earlier, lag) =
            if a.0 >= b.0 { (&a.1, &b.1, a.0 - b.0) } else { (&b.1, &a.1, b.0 - a.0) };
        let class = self.class(later, earlier, lag);
        let [amplitude, .., station, _, regional] = self.classes[class];
        amplitude * self.profiles[class].value(self.separation(later, earlier, class).2)
            + station * same_station(later, earlier)
            + regional
    }

    /// The covariance of two readings, and its derivatives. `same` says that they are one reading.
    #[inline]
    pub fn with_partials(&self, later: &Site, earlier: &Site, class: usize, same: bool) -> (f64, Partials) {
        let [amplitude, _, _, xx, xy, yy, _, station, nugget, regional] = self.classes[class];
        let ((x, y, squared), shared, same) =
            (self.separation(later, earlier, class), same_station(later, earlier), f64::from(same));
        let [value, slope, reshaped] = self.profiles[class].with_slopes(squared);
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
            1.0,
        ];
        (amplitude * value + station * shared + nugget * same + regional, Partials(partials))
    }

    /// The derivative along one tangent, from the partials of one class.
    #[inline]
    pub fn slope(&self, partials: &Partials, class: usize, tangent: usize) -> f64 {
        dot(&partials.0, &self.tangents[tangent][class])
    }

    /// The derivative along each tangent, from partials summed by class.
    pub fn slopes(&self, sums: &[Partials]) -> Vec<f64> {
        (0..self.tangents())
            .map(|k| sums.iter().enumerate().map(|(class, sum)| self.slope(sum, class, k)).sum())
            .collect()
    }
}

fn same_station(a: &Site, b: &Site) -> f64 {
    f64::from(a.station.is_some() && a.station == b.station)
}
