//! The entries of a Gaussian vector that are missing, or known only with an
//! error, given the rest.

use faer::prelude::*;

use super::{dense, dispatch};
use crate::error::Result;

/// Some entries M of a vector y, in order.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Gaps {
    pub entries: Vec<usize>,
    /// One over the error variance of each. It is zero for one that is missing.
    pub precisions: Vec<f64>,
}

/// Their distribution given the rest, when y has the precision Λ.
pub struct Filling<'a> {
    entries: &'a [usize],
    precision: &'a Mat<f64>,
    /// The Cholesky factor of their own precision, B = Λ_MM + diag(precisions).
    factor: Mat<f64>,
    /// What the gaps add to the log-determinant of the whole vector's
    /// covariance, to make it that of the readings'.
    pub log_det: f64,
}

impl Gaps {
    /// The entries that are NaN.
    pub fn of(values: &[f64]) -> Self {
        let entries: Vec<usize> = (0..values.len()).filter(|&k| values[k].is_nan()).collect();
        Self {
            precisions: vec![0.0; entries.len()],
            entries,
        }
    }

    pub fn filling<'a>(&'a self, precision: &'a Mat<f64>) -> Result<Filling<'a>> {
        let entries = &self.entries[..];
        let mut factor = Mat::zeros(entries.len(), entries.len());
        for (j, &entry) in entries.iter().enumerate() {
            let from = precision.col_as_slice(entry);
            let to = &mut factor.col_as_slice_mut(j)[j..];
            to.iter_mut()
                .zip(&entries[j..])
                .for_each(|(to, &i)| *to = from[i]);
            to[0] += self.precisions[j];
        }
        // log det B + Σ log d_i, over the error variances d_i that are finite.
        let errors: f64 = self
            .precisions
            .iter()
            .filter(|&&p| p > 0.0)
            .map(|p| p.ln())
            .sum();
        Ok(Filling {
            log_det: dense::cholesky(factor.as_mut())? - errors,
            entries,
            precision,
            factor,
        })
    }
}

/// A product of two slices of one length, in sums that the compiler can keep in vector registers.
#[inline(always)]
fn dot_by_lanes(a: &[f64], b: &[f64]) -> f64 {
    const LANES: usize = 8;
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<LANES>(), b.as_chunks::<LANES>());
    let mut sums = [0.0; LANES];
    for (a, b) in a.iter().zip(b) {
        (0..LANES).for_each(|k| sums[k] += a[k] * b[k]);
    }
    sums.iter().sum::<f64>() + super::dot(a_rest, b_rest)
}

impl Filling<'_> {
    /// L⁻¹ (Λy)_M for B = L Lᵀ. The gaps lower yᵀΛy by its squared norm. A
    /// missing entry of y may hold any number.
    pub fn pulls(&self, y: &[f64]) -> Mat<f64> {
        let mut pulls = Mat::zeros(self.entries.len(), 1);
        let own = pulls.col_as_slice_mut(0);
        // A long record has millions of these short products, so the processor is asked its features once.
        dispatch(
            #[inline(always)]
            || {
                for (k, &entry) in self.entries.iter().enumerate() {
                    let (pull, later) = own[k..].split_first_mut().expect("each entry has a pull");
                    let column = &self.factor.col_as_slice(k)[k..];
                    *pull =
                        (*pull + dot_by_lanes(self.precision.col_as_slice(entry), y)) / column[0];
                    later
                        .iter_mut()
                        .zip(&column[1..])
                        .for_each(|(own, factor)| *own -= factor * *pull);
                }
            },
        );
        pulls
    }

    /// Moves the entries to their means, y_M ← y_M − B⁻¹ (Λy)_M, and returns
    /// how far they fell.
    pub fn fill(&self, y: &mut [f64]) -> Mat<f64> {
        let mut falls = self.pulls(y);
        let own = falls.col_as_slice_mut(0);
        dispatch(
            #[inline(always)]
            || {
                for k in (0..own.len()).rev() {
                    let column = &self.factor.col_as_slice(k)[k..];
                    own[k] = (own[k] - dot_by_lanes(&column[1..], &own[k + 1..])) / column[0];
                }
            },
        );
        for (&entry, fall) in self.entries.iter().zip(falls.col_as_slice(0)) {
            y[entry] -= fall;
        }
        falls
    }

    /// B⁻¹.
    pub fn covariance(&self) -> Mat<f64> {
        dense::invert(self.factor.as_ref())
    }

    /// The variance w_Mᵀ B⁻¹ w_M of wᵀy, for the chosen columns w.
    pub fn variances(&self, weights: &Mat<f64>, chosen: &[usize]) -> Vec<f64> {
        let mut own = Mat::from_fn(self.entries.len(), chosen.len(), |k, j| {
            weights[(self.entries[k], chosen[j])]
        });
        dense::solve_lower(self.factor.as_ref(), own.as_mut());
        own.col_iter()
            .map(|column| column.squared_norm_l2())
            .collect()
    }
}
