//! A profile as a function of both ρ and the age, for lags of any length.
//!
//! It is quintic in log ρ and cubic in the age. A correlation is good to about
//! 1e-5, and the table is small enough to stay in cache.

use std::sync::OnceLock;

use nalgebra::Vector4;

use super::Family;
use super::knots::Knots;
use super::profile::{Profile, Radius};

/// The table's spacing in log ρ.
const SPACING: f64 = 0.2;
/// Below the first of these, f is taken as linear in ρ². Beyond the second, it is zero.
const RADII: [f64; 2] = [1e-6, 40.0];

/// The profiles at four knots in the age, side by side.
#[derive(Debug)]
struct Strip {
    at_zero: Vector4<f64>,
    pieces: Vec<[Vector4<f64>; 6]>,
}

#[derive(Debug)]
pub struct Ageing {
    family: Family,
    dimensions: usize,
    ages: Knots,
    /// Each is made when it is first wanted.
    strips: Vec<OnceLock<Strip>>,
}

impl Ageing {
    pub fn new(family: Family, dimensions: usize) -> Self {
        let ages = Knots::new([1e-12, 40.0], 4);
        Self {
            family,
            dimensions,
            strips: (0..ages.count() / 3).map(|_| OnceLock::new()).collect(),
            ages,
        }
    }

    #[cold]
    fn strip(&self, first: usize) -> Strip {
        let at_knot = |k: usize| {
            let age = self.ages.value(first + k);
            Profile::of(self.family, age, self.dimensions, Some((RADII, SPACING)))
        };
        let profiles = [0, 1, 2, 3].map(at_knot);
        let piece = |k: usize| {
            std::array::from_fn(|power| {
                Vector4::from_fn(|knot, _| profiles[knot].pieces[k][0][power])
            })
        };
        Strip {
            at_zero: Vector4::from_fn(|knot, _| profiles[knot].at_zero.value),
            pieces: (0..profiles[0].pieces.len()).map(piece).collect(),
        }
    }

    /// f, and its derivatives in ρ² and in the age.
    #[inline(always)]
    pub fn with_slopes(&self, radius: Radius, age: f64) -> [f64; 3] {
        let stencil = self.ages.around(age);
        let strip = self.strips[stencil.first / 3].get_or_init(|| self.strip(stencil.first));
        let position = (radius.log - RADII[0].ln()) * SPACING.recip();
        let (values, slopes) = if position >= 0.0 {
            let Some([a, b, c, d, e, f]) = strip.pieces.get(position as u32 as usize) else {
                return [0.0; 3];
            };
            let t = position - f64::from(position as u32);
            let rise = b + t * (2.0 * c + t * (3.0 * d + t * (4.0 * e + t * 5.0 * f)));
            (
                a + t * (b + t * (c + t * (d + t * (e + t * f)))),
                rise * (2.0 * SPACING * radius.squared).recip(),
            )
        } else {
            let rise = (strip.pieces[0][0] - strip.at_zero) * RADII[0].powi(-2);
            (strip.at_zero + rise * radius.squared, rise)
        };
        let weights = Vector4::from(stencil.weights());
        [
            weights.dot(&values),
            weights.dot(&slopes),
            Vector4::from(stencil.slopes()).dot(&values),
        ]
    }
}
