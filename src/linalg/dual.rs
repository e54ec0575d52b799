//! Forward-mode derivatives: exact slopes from the code that computes the values.

use rayon::prelude::*;

use super::real::{Real, operators};

/// A number and its derivative along one direction.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Dual {
    pub value: f64,
    pub slope: f64,
}

impl Dual {
    pub const fn new(value: f64, slope: f64) -> Self {
        Self { value, slope }
    }
}

impl Real for Dual {
    fn value(self) -> f64 {
        self.value
    }

    fn chain(self, value: f64, derivative: f64) -> Self {
        Self::new(value, if self.slope == 0.0 { 0.0 } else { derivative * self.slope })
    }

    #[inline]
    fn join(self, other: Self, value: f64, partials: [f64; 2]) -> Self {
        Self::new(value, partials[0] * self.slope + partials[1] * other.slope)
    }
}

impl From<f64> for Dual {
    fn from(value: f64) -> Self {
        Self::new(value, 0.0)
    }
}

operators!(Dual);

/// A value with its derivatives along some directions, each held in the value's own type.
#[derive(Clone, Debug)]
pub struct Linearised<T> {
    pub value: T,
    pub tangents: Vec<T>,
}

impl<T: Send + Sync> Linearised<T> {
    /// A value whose derivatives are not wanted.
    pub fn constant(value: T) -> Self {
        Self { value, tangents: Vec::new() }
    }

    /// Carries the value and every tangent through a function.
    ///
    /// `push(value, tangent, part)` evaluates the function on dual numbers and keeps `part` of each.
    pub fn through<U: Send>(&self, push: impl Fn(&T, &T, fn(Dual) -> f64) -> U + Sync) -> Linearised<U> {
        let (value, tangents) = rayon::join(
            || push(&self.value, &self.value, |x| x.value),
            || self.tangents.par_iter().map(|tangent| push(&self.value, tangent, |x| x.slope)).collect(),
        );
        Linearised { value, tangents }
    }
}
