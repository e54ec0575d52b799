//! The name and the shape of a parameter, stated once for declaring and for
//! reading it.

/// Names a parameter, and gives the type of its value.
///
/// ```
/// use driftfield::{Pair, Parameters, Scalar};
///
/// const RANGE: Scalar = Scalar("range");
/// let at = Parameters::default().with("range", &[40.0]);
/// assert_eq!(at.read(RANGE)?, 40.0);
/// assert!(at.read(Pair("velocity")).is_err());
/// # Ok::<(), driftfield::Error>(())
/// ```
pub trait Key: Copy + sealed::Sealed {
    /// The value, in numbers of type `T`.
    type Value<T>;

    /// The name within the component's scope.
    fn name(self) -> &'static str;

    /// The value that these numbers make, unless their count is wrong.
    fn shape<T: Copy>(numbers: &[T]) -> Option<Self::Value<T>>;
}

/// One number.
#[derive(Clone, Copy, Debug)]
pub struct Scalar(pub &'static str);

/// East and north.
#[derive(Clone, Copy, Debug)]
pub struct Pair(pub &'static str);

/// A number for each variable, or a matrix by rows.
#[derive(Clone, Copy, Debug)]
pub struct List(pub &'static str);

mod sealed {
    pub trait Sealed {}
    impl Sealed for super::Scalar {}
    impl Sealed for super::Pair {}
    impl Sealed for super::List {}
}

impl Key for Scalar {
    type Value<T> = T;

    fn name(self) -> &'static str {
        self.0
    }

    fn shape<T: Copy>(numbers: &[T]) -> Option<T> {
        <[T; 1]>::try_from(numbers).ok().map(|[number]| number)
    }
}

impl Key for Pair {
    type Value<T> = [T; 2];

    fn name(self) -> &'static str {
        self.0
    }

    fn shape<T: Copy>(numbers: &[T]) -> Option<[T; 2]> {
        numbers.try_into().ok()
    }
}

impl Key for List {
    type Value<T> = Vec<T>;

    fn name(self) -> &'static str {
        self.0
    }

    fn shape<T: Copy>(numbers: &[T]) -> Option<Vec<T>> {
        Some(numbers.to_vec())
    }
}
