//! How one part of a covariance depends on two sites, ready to evaluate.

use std::sync::{Arc, OnceLock};

use super::knots::Knots;
use super::profile::{Profile, Radius};
use super::separation::Separation;
use super::{Family, Numbers};
use crate::data::Site;

pub enum Form {
    Radial(Arc<Profile>),
    /// A profile whose parameter is the age, which any lag has its own of.
    Ageing(Arc<Ageing>),
    Station,
    Uniform,
}

/// A family's profiles at a ladder of ages, each made when it is first wanted.
/// Between them, a correlation is good to about 1e-5.
#[derive(Debug)]
pub struct Ageing {
    family: Family,
    dimensions: usize,
    ages: Knots,
    profiles: Vec<OnceLock<Profile>>,
}

impl Ageing {
    pub fn new(family: Family, dimensions: usize) -> Self {
        let ages = Knots::new([1e-12, 40.0], 4);
        Self {
            family,
            dimensions,
            profiles: (0..ages.count()).map(|_| OnceLock::new()).collect(),
            ages,
        }
    }

    #[inline]
    fn profile(&self, knot: usize) -> &Profile {
        self.profiles[knot]
            .get_or_init(|| Profile::of(self.family, self.ages.value(knot), self.dimensions))
    }

    #[inline]
    fn value(&self, radius: Radius, age: f64) -> f64 {
        let stencil = self.ages.around(age);
        let each = (stencil.first..).zip(stencil.weights());
        each.map(|(knot, weight)| weight * self.profile(knot).at(radius))
            .sum()
    }

    /// f, and its derivatives in ρ² and in the age.
    #[inline]
    fn with_slopes(&self, radius: Radius, age: f64) -> [f64; 3] {
        let stencil = self.ages.around(age);
        let mut sums = [0.0; 3];
        for ((knot, weight), change) in (stencil.first..)
            .zip(stencil.weights())
            .zip(stencil.slopes())
        {
            let [value, slope, _] = self.profile(knot).with_slopes(radius);
            sums = [
                sums[0] + weight * value,
                sums[1] + weight * slope,
                sums[2] + change * value,
            ];
        }
        sums
    }
}

/// Two sites, with how far apart they are.
pub struct Pair<'a> {
    pub later: &'a Site,
    pub earlier: &'a Site,
    pub separation: Separation,
}

impl Pair<'_> {
    #[inline(always)]
    pub fn reads(&self, term: u8) -> bool {
        self.later.reads(term) && self.earlier.reads(term)
    }

    #[inline(always)]
    fn same_station(&self) -> f64 {
        f64::from(self.later.station.is_some() && self.later.station == self.earlier.station)
    }
}

impl Form {
    /// amplitude × f(ρ).
    #[inline(always)]
    pub fn covariance(&self, numbers: &Numbers, pair: &Pair) -> f64 {
        let radius = || Radius::new(pair.separation.squared(numbers));
        numbers[0]
            * match self {
                Self::Radial(profile) => profile.at(radius()),
                Self::Ageing(profiles) => profiles.value(radius(), numbers[6]),
                Self::Station => pair.same_station(),
                Self::Uniform => 1.0,
            }
    }

    /// Its derivatives in each number. The first is f itself.
    #[inline(always)]
    pub fn partials(&self, numbers: &Numbers, pair: &Pair) -> Numbers {
        let [amplitude, .., shape] = *numbers;
        let (squared, slopes) = pair.separation.with_slopes(numbers);
        let [value, slope, reshaped] = match self {
            Self::Radial(profile) => profile.with_slopes(Radius::new(squared)),
            Self::Ageing(profiles) => profiles.with_slopes(Radius::new(squared), shape),
            Self::Station => [pair.same_station(), 0.0, 0.0],
            Self::Uniform => [1.0, 0.0, 0.0],
        };
        let [a, b, c, d, e] = slopes.map(|of_radius| amplitude * slope * of_radius);
        [value, a, b, c, d, e, amplitude * reshaped]
    }
}
