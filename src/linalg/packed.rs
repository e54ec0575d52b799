//! Cholesky factors of matrices so small that a library call would cost more
//! than the work.

use super::dense;
use crate::error::Result;

/// A lower triangle, row after row.
#[derive(Default)]
pub struct Packed {
    size: usize,
    values: Vec<f64>,
}

/// An inner product with four running sums, which the compiler can keep in one
/// vector.
#[inline]
pub(super) fn dot(a: &[f64], b: &[f64]) -> f64 {
    let ((a, a_rest), (b, b_rest)) = (a.as_chunks::<4>(), b[..a.len()].as_chunks::<4>());
    let sums = a.iter().zip(b).fold([0.0; 4], |s, (a, b)| {
        [
            s[0] + a[0] * b[0],
            s[1] + a[1] * b[1],
            s[2] + a[2] * b[2],
            s[3] + a[3] * b[3],
        ]
    });
    (sums[0] + sums[2]) + (sums[1] + sums[3]) + super::dot(a_rest, b_rest)
}

impl Packed {
    /// Every (row, column), in the order of the values.
    pub fn entries(size: usize) -> impl Iterator<Item = (usize, usize)> {
        (0..size).flat_map(|i| (0..i + 1).map(move |j| (i, j)))
    }

    pub fn fill(&mut self, size: usize, mut entry: impl FnMut(usize, usize) -> f64) {
        self.size = size;
        self.values.clear();
        (0..size).for_each(|i| self.values.extend((0..i + 1).map(|j| entry(i, j))));
    }

    /// Becomes the leading rows of another, with more on the diagonal.
    pub fn copy_leading(&mut self, other: &Self, size: usize, more: impl Fn(usize) -> f64) {
        self.size = size;
        self.values.clear();
        self.values
            .extend_from_slice(&other.values[..size * (size + 1) / 2]);
        (0..size).for_each(|i| self.values[i * (i + 3) / 2] += more(i));
    }

    /// The entry in a row and a column that is no later.
    #[inline]
    pub fn get(&self, i: usize, j: usize) -> f64 {
        self.values[i * (i + 1) / 2 + j]
    }

    #[inline]
    fn row(&self, i: usize) -> &[f64] {
        &self.values[i * (i + 1) / 2..][..=i]
    }

    /// Becomes the Cholesky factor, with the reciprocals of its diagonal in
    /// place of the diagonal.
    pub fn factorise(&mut self) -> Result<()> {
        for i in 0..self.size {
            let (above, row) = self.values.split_at_mut(i * (i + 1) / 2);
            for j in 0..i {
                let other = &above[j * (j + 1) / 2..][..=j];
                // L_ij = (A_ij − Σ_(k < j) L_ik L_jk) / L_jj.
                row[j] = (row[j] - dot(&row[..j], other)) * other[j];
            }
            // L_ii² = A_ii − Σ_(k < i) L_ik².
            let pivot = Some(row[i] - dot(&row[..i], row)).filter(|&pivot| pivot > 0.0);
            row[i] = pivot
                .ok_or_else(dense::not_positive_definite)?
                .sqrt()
                .recip();
        }
        Ok(())
    }

    /// The last entry of the factor's diagonal.
    pub fn last_pivot(&self) -> f64 {
        self.values[self.values.len() - 1].recip()
    }

    /// log det(L Lᵀ).
    pub fn log_det(&self) -> f64 {
        (0..self.size).map(|i| -2.0 * self.get(i, i).ln()).sum()
    }

    /// x ← (L Lᵀ)⁻¹ x.
    pub fn solve(&self, x: &mut [f64]) {
        self.solve_lower(x);
        self.solve_upper(x);
    }

    /// out ← (L Lᵀ)⁻¹ = Σ r rᵀ, over the rows r of L⁻¹.
    pub fn invert_into(&self, out: &mut Self) {
        out.fill(self.size, |_, _| 0.0);
        let mut row = vec![0.0; self.size];
        for k in 0..self.size {
            let row = &mut row[..=k];
            row.fill(0.0);
            row[k] = 1.0;
            self.solve_upper(row);
            for (i, own) in row.iter().enumerate() {
                let sums = out.values[i * (i + 1) / 2..][..=i].iter_mut();
                sums.zip(&*row).for_each(|(sum, other)| *sum += own * other);
            }
        }
    }

    /// x ← L⁻¹ x.
    pub fn solve_lower(&self, x: &mut [f64]) {
        (0..self.size).for_each(|i| x[i] = (x[i] - dot(&x[..i], self.row(i))) * self.row(i)[i]);
    }

    /// x ← L⁻ᵀ x, on as many of the leading rows as x has.
    pub fn solve_upper(&self, x: &mut [f64]) {
        for i in (0..x.len()).rev() {
            let row = self.row(i);
            let solved = x[i] * self.row(i)[i];
            x[i] = solved;
            x[..i]
                .iter_mut()
                .zip(row)
                .for_each(|(x, entry)| *x -= solved * entry);
        }
    }
}
