//! Numbers that may carry derivatives, so that one piece of code gives a value,
//! a tangent or a gradient.

use std::ops::{Add, AddAssign, Div, Mul, Neg, Sub};

/// The four operations with `T` on the right.
pub trait Arithmetic<T>:
    Sized
    + Add<T, Output = Self>
    + Sub<T, Output = Self>
    + Mul<T, Output = Self>
    + Div<T, Output = Self>
{
}

impl<T, U> Arithmetic<T> for U where
    U: Add<T, Output = U> + Sub<T, Output = U> + Mul<T, Output = U> + Div<T, Output = U>
{
}

/// A real number, perhaps with derivatives, and the functions that carry those
/// along.
///
/// ```
/// use driftfield::{Dual, Real};
///
/// fn correlation<T: Real>(kappa: T, distance: f64) -> T {
///     (-kappa * distance).exp()
/// }
///
/// let value = correlation(0.5_f64, 2.0);
/// let slope = correlation(Dual::new(0.5, 1.0), 2.0).slope;
/// assert!((slope + 2.0 * value).abs() < 1e-12);
/// ```
pub trait Real:
    Copy
    + Default
    + From<f64>
    + Arithmetic<Self>
    + Arithmetic<f64>
    + Neg<Output = Self>
    + AddAssign
    + Send
    + Sync
{
    /// The number without its derivatives.
    fn value(self) -> f64;

    /// f(self), given f and f′ at the value. A constant stays constant where f′
    /// is infinite.
    fn chain(self, value: f64, derivative: f64) -> Self;

    /// f(self, other), given f and its two partial derivatives.
    fn join(self, other: Self, value: f64, partials: [f64; 2]) -> Self;

    /// eˣ.
    fn exp(self) -> Self {
        let value = self.value().exp();
        self.chain(value, value)
    }

    /// The natural logarithm.
    fn ln(self) -> Self {
        self.chain(self.value().ln(), self.value().recip())
    }

    /// The square root.
    fn sqrt(self) -> Self {
        let root = self.value().sqrt();
        self.chain(root, 0.5 / root)
    }

    /// A whole power.
    fn powi(self, n: i32) -> Self {
        let x = self.value();
        self.chain(
            x.powi(n),
            if n == 0 {
                0.0
            } else {
                f64::from(n) * x.powi(n - 1)
            },
        )
    }

    /// A real power.
    fn powf(self, p: f64) -> Self {
        self.chain(self.value().powf(p), p * self.value().powf(p - 1.0))
    }

    /// The sine and the cosine.
    fn sin_cos(self) -> (Self, Self) {
        let (sin, cos) = self.value().sin_cos();
        (self.chain(sin, cos), self.chain(cos, -sin))
    }

    /// max(self, 0), with the mean of the two one-sided slopes at the kink.
    fn positive_part(self) -> Self {
        match self.value() {
            0.0 => self * 0.5,
            value if value > 0.0 => self,
            _ => Self::default(),
        }
    }
}

impl Real for f64 {
    fn value(self) -> f64 {
        self
    }

    fn chain(self, value: f64, _: f64) -> Self {
        value
    }

    fn join(self, _: Self, value: f64, _: [f64; 2]) -> Self {
        value
    }
}

/// Gives a [`Real`] its operators, by way of `join`.
macro_rules! operators {
    ($number:ty) => {
        operators!($number, Add, add, |_a, _b| [1.0, 1.0]);
        operators!($number, Sub, sub, |_a, _b| [1.0, -1.0]);
        operators!($number, Mul, mul, |a, b| [b, a]);
        operators!($number, Div, div, |a, b| [b.recip(), -a / b / b]);

        impl std::ops::Neg for $number {
            type Output = Self;
            fn neg(self) -> Self {
                self.chain(-self.value, -1.0)
            }
        }

        impl std::ops::AddAssign for $number {
            #[inline]
            fn add_assign(&mut self, other: Self) {
                *self = *self + other;
            }
        }

        impl std::iter::Sum for $number {
            fn sum<I: Iterator<Item = Self>>(terms: I) -> Self {
                terms.fold(Self::default(), std::ops::Add::add)
            }
        }
    };
    ($number:ty, $trait:ident, $method:ident, |$a:ident, $b:ident| $partials:expr) => {
        impl std::ops::$trait for $number {
            type Output = Self;
            #[inline]
            #[allow(clippy::suspicious_arithmetic_impl)]
            fn $method(self, other: Self) -> Self {
                let $a = self.value;
                let $b = other.value;
                self.join(other, $a.$method($b), $partials)
            }
        }
        impl std::ops::$trait<f64> for $number {
            type Output = Self;
            #[inline]
            fn $method(self, other: f64) -> Self {
                self.$method(Self::from(other))
            }
        }
        impl std::ops::$trait<$number> for f64 {
            type Output = $number;
            #[inline]
            fn $method(self, other: $number) -> $number {
                <$number>::from(self).$method(other)
            }
        }
    };
}
pub(super) use operators;
