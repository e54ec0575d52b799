//! Forward-mode derivatives: exact slopes from the code that computes the
//! values.

use super::real::{Real, operators};

/// A number and its derivative along one direction.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Dual {
    /// The number.
    pub value: f64,
    /// Its derivative.
    pub slope: f64,
}

impl Dual {
    /// A number with this derivative.
    ///
    /// ```
    /// use driftfield::{Dual, Real};
    ///
    /// let x = Dual::new(3.0, 1.0);
    /// assert_eq!((x.powi(2) + 1.0).slope, 6.0);
    /// ```
    pub const fn new(value: f64, slope: f64) -> Self {
        Self { value, slope }
    }
}

impl Real for Dual {
    fn value(self) -> f64 {
        self.value
    }

    fn chain(self, value: f64, derivative: f64) -> Self {
        Self::new(
            value,
            if self.slope == 0.0 {
                0.0
            } else {
                derivative * self.slope
            },
        )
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

/// A value with its derivatives along some directions, each held in the value's
/// own type.
///
/// ```
/// use driftfield::Linearised;
///
/// let mut at = Linearised::constant([2.0, 3.0]);
/// assert!(at.tangents.is_empty());
///
/// // Ask for derivatives in the first number alone.
/// at.tangents.push([1.0, 0.0]);
/// assert_eq!(at.tangents.len(), 1);
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Linearised<T> {
    /// The value.
    pub value: T,
    /// Its derivative along each direction.
    pub tangents: Vec<T>,
}

impl<T> Linearised<T> {
    /// A value whose derivatives are not wanted.
    pub fn constant(value: T) -> Self {
        Self {
            value,
            tangents: Vec::new(),
        }
    }
}
