//! The derivatives of a covariance in the numbers that describe its parts.

use smallvec::SmallVec;

use super::Numbers;

/// Derivatives in the numbers of each part of one class, and in the variance of
/// the noise.
#[derive(Clone, Debug, Default)]
pub struct Partials {
    pub(super) parts: SmallVec<[Numbers; 3]>,
    pub(super) noise: f64,
}

impl Partials {
    #[inline(always)]
    pub(super) fn zeros(parts: usize, noise: f64) -> Self {
        Self {
            parts: smallvec::smallvec![[0.0; 7]; parts],
            noise,
        }
    }
    #[inline]
    pub fn add(&mut self, weight: f64, other: &Self) {
        self.add_numbers(weight, &other.parts, other.noise);
    }

    /// The same for partials that are not held together.
    #[inline]
    pub fn add_numbers(&mut self, weight: f64, parts: &[Numbers], noise: f64) {
        for (to, from) in self.parts.as_mut_slice().iter_mut().zip(parts) {
            for k in 0..7 {
                to[k] += weight * from[k];
            }
        }
        self.noise += weight * noise;
    }

    /// The sum of two lists, class by class.
    pub fn sum(mut a: Vec<Self>, b: Vec<Self>) -> Vec<Self> {
        a.iter_mut().zip(&b).for_each(|(a, b)| a.add(1.0, b));
        a
    }
}
