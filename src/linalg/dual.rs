//! Forward-mode derivatives: exact slopes from the code that computes the values.

use std::iter::Sum;
use std::ops::{Add, AddAssign, Div, Mul, Neg, Sub};

use rayon::prelude::*;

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

    /// f(self), given f and f′ at the value. A constant stays constant where f′ is infinite.
    pub fn chain(self, value: f64, derivative: f64) -> Self {
        Self::new(value, if self.slope == 0.0 { 0.0 } else { derivative * self.slope })
    }

    pub fn exp(self) -> Self {
        let value = self.value.exp();
        self.chain(value, value)
    }

    pub fn ln(self) -> Self {
        self.chain(self.value.ln(), self.value.recip())
    }

    pub fn sqrt(self) -> Self {
        let root = self.value.sqrt();
        self.chain(root, 0.5 / root)
    }

    pub fn tanh(self) -> Self {
        let value = self.value.tanh();
        self.chain(value, 1.0 - value * value)
    }

    pub fn powi(self, n: i32) -> Self {
        self.chain(self.value.powi(n), if n == 0 { 0.0 } else { f64::from(n) * self.value.powi(n - 1) })
    }

    pub fn powf(self, p: f64) -> Self {
        self.chain(self.value.powf(p), p * self.value.powf(p - 1.0))
    }

    /// max(self, 0), with the mean of the two one-sided slopes at the kink.
    pub fn positive_part(self) -> Self {
        match self.value {
            0.0 => self * 0.5,
            value if value > 0.0 => self,
            _ => Self::default(),
        }
    }
}

impl From<f64> for Dual {
    fn from(value: f64) -> Self {
        Self::new(value, 0.0)
    }
}

macro_rules! arithmetic {
    ($trait:ident, $method:ident, |$a:ident, $b:ident| $slope:expr) => {
        impl $trait for Dual {
            type Output = Dual;
            #[inline]
            #[allow(clippy::suspicious_arithmetic_impl)]
            fn $method(self, other: Dual) -> Dual {
                let ($a, $b) = (self, other);
                Dual::new($a.value.$method($b.value), $slope)
            }
        }
        impl $trait<f64> for Dual {
            type Output = Dual;
            #[inline]
            fn $method(self, other: f64) -> Dual {
                self.$method(Dual::from(other))
            }
        }
        impl $trait<Dual> for f64 {
            type Output = Dual;
            #[inline]
            fn $method(self, other: Dual) -> Dual {
                Dual::from(self).$method(other)
            }
        }
    };
}

arithmetic!(Add, add, |a, b| a.slope + b.slope);
arithmetic!(Sub, sub, |a, b| a.slope - b.slope);
arithmetic!(Mul, mul, |a, b| a.slope * b.value + a.value * b.slope);
arithmetic!(Div, div, |a, b| (a.slope - a.value / b.value * b.slope) / b.value);

impl Neg for Dual {
    type Output = Dual;
    fn neg(self) -> Dual {
        Dual::new(-self.value, -self.slope)
    }
}

impl AddAssign for Dual {
    #[inline]
    fn add_assign(&mut self, other: Dual) {
        *self = *self + other;
    }
}

impl Sum for Dual {
    fn sum<I: Iterator<Item = Dual>>(terms: I) -> Dual {
        terms.fold(Dual::default(), Add::add)
    }
}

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
