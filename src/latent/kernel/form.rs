//! How one part of a covariance depends on two sites, ready to evaluate.

use std::sync::Arc;

use super::Numbers;
use super::ageing::Ageing;
use super::profile::{Profile, Radius};
use super::separation::Separation;
use crate::data::Site;

pub enum Form {
    Radial(Arc<Profile>),
    /// A profile whose parameter is the age, which any lag has its own of.
    Ageing(Arc<Ageing>),
    Station,
    Uniform,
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
    pub fn same_station(&self) -> f64 {
        f64::from(self.later.station.is_some() && self.later.station == self.earlier.station)
    }
}

impl Form {
    /// amplitude × f(ρ).
    #[inline(always)]
    pub fn covariance(&self, numbers: &Numbers, pair: &Pair) -> f64 {
        let radius = match self {
            Self::Station | Self::Uniform => Radius::default(),
            _ => Radius::new(pair.separation.squared(numbers)),
        };
        numbers[0]
            * match self {
                Self::Radial(profile) => profile.at(radius),
                Self::Ageing(profiles) => profiles.with_slopes(radius, numbers[6])[0],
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
        let [a, b, c, d, e] = slopes;
        let pull = amplitude * slope;
        [
            value,
            pull * a,
            pull * b,
            pull * c,
            pull * d,
            pull * e,
            amplitude * reshaped,
        ]
    }
}
