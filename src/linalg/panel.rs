//! Several vectors side by side, so that one pass over a sparse matrix serves
//! them all.

use std::ops::Range;

use aligned_vec::{AVec, avec};
use faer::prelude::*;

/// A tall matrix stored by rows, each row a few vector registers wide.
///
/// Every column ("lane") sees the same operations in the same order whatever
/// the width, so results do not depend on how columns are shared among threads.
#[derive(Clone, Debug)]
pub struct Panel {
    width: usize,
    data: AVec<f64>,
}

/// Runs `$body` with `$W` bound to the width as a constant, compiled for this
/// processor's vectors.
macro_rules! vectorised {
    ($width:expr, $W:ident => $body:expr) => {
        vectorised!(@each $width, $W, $body, 1 8 16 24 32)
    };
    (@each $width:expr, $W:ident, $body:expr, $($lanes:literal)*) => {
        match $width {
            $($lanes => {
                const $W: usize = $lanes;
                $crate::linalg::panel::dispatch(#[inline(always)] || $body)
            })*
            _ => unreachable!("a panel is 1, 8, 16, 24 or 32 wide"),
        }
    };
}
pub(super) use vectorised;

/// The bound must be `FnOnce`. Any other closure is called through a shim,
/// which is compiled without the vectors.
#[inline(always)]
pub fn dispatch<T>(kernel: impl FnOnce() -> T) -> T {
    pulp::Arch::new().dispatch(kernel)
}

impl Panel {
    /// The most columns that one panel holds.
    pub const LANES: usize = 32;

    /// Zeros, with room for `columns` columns.
    pub fn zeros(rows: usize, columns: usize) -> Self {
        let width = if columns == 1 {
            1
        } else {
            columns.next_multiple_of(8)
        };
        Self {
            width,
            data: avec![0.0; rows * width],
        }
    }

    /// The given columns of the identity.
    pub fn identity(rows: usize, columns: Range<usize>) -> Self {
        let mut panel = Self::zeros(rows, columns.len());
        columns
            .enumerate()
            .for_each(|(lane, i)| panel.row_mut(i)[lane] = 1.0);
        panel
    }

    /// Overwrites the first lanes with the columns of `matrix`.
    pub fn load(&mut self, matrix: MatRef<'_, f64>) {
        let by_rows = matrix.transpose().try_as_col_major();
        for (i, row) in self.data.chunks_exact_mut(self.width).enumerate() {
            match by_rows {
                Some(rows) => row[..matrix.ncols()].copy_from_slice(rows.col(i).as_slice()),
                None => row
                    .iter_mut()
                    .zip(matrix.row(i).iter())
                    .for_each(|(to, from)| *to = *from),
            }
        }
    }

    /// Copies the first lanes into the columns of `matrix`.
    pub fn store(&self, mut matrix: MatMut<'_, f64>) {
        let columns = matrix.ncols();
        if let Some(mut rows) = matrix.rb_mut().transpose_mut().try_as_col_major_mut() {
            let copy = |i| {
                rows.rb_mut()
                    .col_mut(i)
                    .as_slice_mut()
                    .copy_from_slice(&self.row(i)[..columns])
            };
            return (0..self.rows()).for_each(copy);
        }
        self.combine(matrix, |to, from| *to = from);
    }

    /// Subtracts the first lanes from the columns of `matrix`.
    pub fn subtract_from(&self, matrix: MatMut<'_, f64>) {
        self.combine(matrix, |to, from| *to -= from);
    }

    /// Visits each entry of a matrix with its number here, in tiles that stay in cache.
    fn combine(&self, mut matrix: MatMut<'_, f64>, visit: impl Fn(&mut f64, f64)) {
        const TILE: usize = 64;
        for (tile, data) in self.data.chunks(TILE * self.width).enumerate() {
            for lane in 0..matrix.ncols() {
                let column = matrix
                    .rb_mut()
                    .col_mut(lane)
                    .subrows_mut(tile * TILE, data.len() / self.width);
                column
                    .iter_mut()
                    .zip(data.chunks_exact(self.width))
                    .for_each(|(to, row)| visit(to, row[lane]));
            }
        }
    }

    pub fn from_columns(matrix: MatRef<'_, f64>) -> Self {
        let mut panel = Self::zeros(matrix.nrows(), matrix.ncols());
        panel.load(matrix);
        panel
    }

    /// Splits `columns` columns into panels that keep every thread busy.
    pub fn split(columns: usize) -> Vec<Range<usize>> {
        let registers = columns.div_ceil(8);
        let panels = columns
            .div_ceil(Self::LANES)
            .next_multiple_of(rayon::current_num_threads())
            .min(registers);
        (0..panels)
            .map(|k| {
                8 * (k * registers / panels)..(8 * ((k + 1) * registers / panels)).min(columns)
            })
            .collect()
    }

    pub fn zeros_like(&self) -> Self {
        Self::zeros(self.rows(), self.width)
    }

    pub fn rows(&self) -> usize {
        self.data.len() / self.width
    }

    pub fn width(&self) -> usize {
        self.width
    }

    /// Every number, row by row.
    pub fn values(&self) -> &[f64] {
        &self.data
    }

    pub fn values_mut(&mut self) -> &mut [f64] {
        &mut self.data
    }

    pub fn row(&self, i: usize) -> &[f64] {
        &self.data[i * self.width..][..self.width]
    }

    pub fn row_mut(&mut self, i: usize) -> &mut [f64] {
        &mut self.data[i * self.width..][..self.width]
    }

    /// The first `columns` lanes as a matrix.
    pub fn view(&self, columns: usize) -> MatRef<'_, f64> {
        MatRef::from_row_major_slice(&self.data, self.rows(), self.width).subcols(0, columns)
    }

    pub fn view_mut(&mut self, columns: usize) -> MatMut<'_, f64> {
        let rows = self.rows();
        MatMut::from_row_major_slice_mut(&mut self.data, rows, self.width).subcols_mut(0, columns)
    }

    pub(super) fn lanes<const W: usize>(&self) -> &[[f64; W]] {
        self.data.as_chunks().0
    }

    pub(super) fn lanes_mut<const W: usize>(&mut self) -> &mut [[f64; W]] {
        self.data.as_chunks_mut().0
    }

    pub fn copy_from(&mut self, other: &Self) {
        self.data.copy_from_slice(&other.data);
    }

    /// Copies these rows alone.
    pub fn copy_within(&mut self, rows: Range<usize>, other: &Self) {
        let values = rows.start * self.width..rows.end * self.width;
        self.data[values.clone()].copy_from_slice(&other.data[values]);
    }

    pub fn clear(&mut self) {
        self.data.fill(0.0);
    }

    /// Adds `weight` times `other`.
    pub fn add(&mut self, weight: f64, other: &Self) {
        self.add_rows(|_| weight, other);
    }

    /// Adds `weight(i)` times row i of `other` to each row i.
    pub fn add_rows(&mut self, weight: impl Fn(usize) -> f64, other: &Self) {
        vectorised!(self.width, W => {
            for (i, (to, from)) in self.lanes_mut::<W>().iter_mut().zip(other.lanes::<W>()).enumerate() {
                add_scaled(to, weight(i), from);
            }
        })
    }

    /// Multiplies each row i by `factor(i)`.
    pub fn scale_rows(&mut self, factor: impl Fn(usize) -> f64) {
        self.scale_within(0..self.rows(), factor);
    }

    /// The same for these rows alone.
    pub fn scale_within(&mut self, rows: Range<usize>, factor: impl Fn(usize) -> f64) {
        vectorised!(self.width, W => {
            for (i, row) in rows.clone().zip(&mut self.lanes_mut::<W>()[rows]) {
                let factor = factor(i);
                for x in row {
                    *x *= factor;
                }
            }
        })
    }

    /// The inner product of each lane with the same lane of `other`.
    pub fn lane_products(&self, other: &Self) -> Vec<f64> {
        vectorised!(self.width, W => {
            let mut sums = [0.0; W];
            for (a, b) in self.lanes::<W>().iter().zip(other.lanes::<W>()) {
                for lane in 0..W {
                    sums[lane] += a[lane] * b[lane];
                }
            }
            sums.to_vec()
        })
    }

    /// Adds `weight(i)` times the inner product of the two panels' rows i to
    /// `sums[i]`.
    pub fn add_row_products(&self, other: &Self, weight: impl Fn(usize) -> f64, sums: &mut [f64]) {
        vectorised!(self.width, W => {
            for (i, (a, b)) in self.lanes::<W>().iter().zip(other.lanes::<W>()).enumerate() {
                sums[i] += weight(i) * row_product(a, b);
            }
        })
    }
}

#[inline(always)]
pub(super) fn add_scaled<const W: usize>(to: &mut [f64; W], weight: f64, from: &[f64; W]) {
    let mut sum = *to;
    for lane in 0..W {
        sum[lane] += weight * from[lane];
    }
    *to = sum;
}

/// An inner product summed as a tree, which the compiler can vectorise.
#[inline(always)]
pub(super) fn row_product<const W: usize>(a: &[f64; W], b: &[f64; W]) -> f64 {
    let mut s = [0.0; 8];
    for lane in 0..W {
        s[lane % 8] += a[lane] * b[lane];
    }
    ((s[0] + s[4]) + (s[2] + s[6])) + ((s[1] + s[5]) + (s[3] + s[7]))
}
