//! The derivatives of a covariance in the numbers that describe its parts.

use smallvec::SmallVec;

use super::Numbers;

/// Derivatives in the numbers of each part of one class, and in the variance of
/// the noise.
#[derive(Clone, Debug, Default)]
pub struct Partials {
    pub(super) parts: SmallVec<[Numbers; 2]>,
    pub(super) noise: f64,
}

impl Partials {
    #[inline]
    pub fn add(&mut self, weight: f64, other: &Self) {
        for (to, from) in self.parts.iter_mut().zip(&other.parts) {
            to.iter_mut()
                .zip(from)
                .for_each(|(to, from)| *to += weight * from);
        }
        self.noise += weight * other.noise;
    }

    /// The sum of two lists, class by class.
    pub fn sum(mut a: Vec<Self>, b: Vec<Self>) -> Vec<Self> {
        a.iter_mut().zip(&b).for_each(|(a, b)| a.add(1.0, b));
        a
    }
}
