//! What a finished block column takes from a later one. Nearly all the flops of a
//! factorisation are here.
//!
//! The product is made a tile at a time, in registers, and goes straight to its place
//! in the later block. A library's product would pack its operands for each tile, or
//! else could leave none out.
//!
//! Where readings are dense, the factor fades fast with distance, and most products
//! are lost in rounding. For some rows I and columns J, let ‖L_IJ‖² be the largest
//! Σ_j L_ij² / A_ii of a row. By Cauchy and Schwarz,
//!
//! ```text
//! |L_IJ L_KJᵀ|_ik ≤ ‖L_IJ‖ ‖L_KJ‖ √(A_ii A_kk).
//! ```
//!
//! A product may be left out if ‖L_IJ‖ ‖L_KJ‖ is below the machine's ε. That stays
//! within the backward error of any Cholesky factorisation, which is ε √(A_ii A_kk)
//! for each term of a sum.

use std::array;
use std::num::NonZero;
use std::ops::Range;

use pulp::Simd;

use super::places_within;
use crate::linalg::packed::dot;

/// A tile fills 24 of the 32 registers of AVX-512.
pub const TILE_ROWS: usize = 8;
pub const TILE_COLUMNS: usize = 24;
/// The most columns of a block. A square of this side stays in the second cache.
pub const WIDEST: usize = 240;
/// The columns J of one norm, which are called a stretch.
const DEPTH: usize = 16;

/// ‖L_IJ‖² for some rows I, and each stretch J of a block's columns.
#[derive(Clone, Copy, Default)]
pub struct Norms([f64; WIDEST / DEPTH]);

impl Norms {
    /// Of these rows of a block, which have these A_ii.
    pub fn new(values: &[f64], width: usize, diagonal: impl Iterator<Item = f64>) -> Self {
        let mut norms = Self::default();
        for (row, scale) in values.chunks(width).zip(diagonal) {
            let weight = scale.abs().recip();
            for (norm, stretch) in norms.0.iter_mut().zip(row.chunks(DEPTH)) {
                *norm = larger(*norm, weight * dot(stretch, stretch));
            }
        }
        norms
    }

    fn max(self, other: &Self) -> Self {
        Self(array::from_fn(|k| larger(self.0[k], other.0[k])))
    }

    /// The stretches in which the product with other rows is not lost in rounding.
    /// NaN is never lost, and so reaches a pivot.
    #[inline(always)]
    fn overlap(&self, other: &Self) -> Stretches {
        let is_lost = |k: usize| self.0[k] * other.0[k] < f64::EPSILON * f64::EPSILON;
        Stretches((0..self.0.len()).fold(0, |bits, k| bits | u32::from(!is_lost(k)) << k))
    }
}

/// A set of stretches, a bit for each. It yields the columns of each run of them.
#[derive(Clone, Copy)]
struct Stretches(u32);

impl Iterator for Stretches {
    type Item = Range<usize>;

    #[inline(always)]
    fn next(&mut self) -> Option<Range<usize>> {
        let first = NonZero::new(self.0)?.trailing_zeros();
        let end = first + (self.0 >> first).trailing_ones();
        self.0 = self.0 >> end << end;
        Some(first as usize * DEPTH..end as usize * DEPTH)
    }
}

/// Unlike [`f64::max`], it keeps NaN.
fn larger(a: f64, b: f64) -> f64 {
    if a >= b || a.is_nan() { a } else { b }
}

/// A finished block column.
pub struct Source<'a> {
    pub rows: &'a [usize],
    pub width: usize,
    pub values: &'a [f64],
    /// One for every [`TILE_ROWS`] rows.
    pub norms: Vec<Norms>,
}

impl Source<'_> {
    /// The places of its rows that lie in a range.
    fn within(&self, rows: Range<usize>) -> Range<usize> {
        let place = |row: usize| self.rows.partition_point(|&other| other < row);
        place(rows.start)..place(rows.end)
    }

    /// The last row stands in for those that fill out a tile.
    #[inline(always)]
    fn row(&self, place: usize) -> &[f64] {
        &self.values[place.min(self.rows.len() - 1) * self.width..][..self.width]
    }
}

/// Consecutive rows of an unfinished block column.
pub struct Target<'a> {
    rows: &'a [usize],
    columns: Range<usize>,
    values: &'a mut [f64],
    /// A source's rows among those columns, transposed: a line for each of its columns.
    packed: Vec<Line>,
    /// The product in [`TILE_ROWS`] rows.
    tiles: Vec<[Line; TILE_ROWS]>,
}

#[derive(Clone, Copy)]
#[repr(align(64))]
struct Line([f64; TILE_COLUMNS]);

impl<'a> Target<'a> {
    pub fn new(rows: &'a [usize], columns: Range<usize>, values: &'a mut [f64]) -> Self {
        let tile = [Line([0.0; TILE_COLUMNS]); TILE_ROWS];
        Self {
            rows,
            tiles: vec![tile; columns.len().div_ceil(TILE_COLUMNS)],
            columns,
            values,
            packed: Vec::new(),
        }
    }

    /// F_IK ← F_IK − L_IJ L_KJᵀ, for its rows I and columns K, and the source's columns J.
    pub fn subtract(&mut self, source: &Source) {
        struct Work<'a, 'b>(&'a mut Target<'b>, &'a Source<'a>);
        impl pulp::WithSimd for Work<'_, '_> {
            type Output = ();
            #[inline(always)]
            fn with_simd<S: Simd>(self, simd: S) {
                self.0.subtract_with(simd, self.1);
            }
        }
        pulp::Arch::new().dispatch(Work(self, source));
    }

    #[inline(always)]
    fn subtract_with<S: Simd>(&mut self, simd: S, source: &Source) {
        let down = source.within(self.rows[0]..self.rows[self.rows.len() - 1] + 1);
        if down.is_empty() {
            return;
        }
        let across = source.within(self.columns.clone());
        let norms = self.pack(source, across.clone());
        let columns = source.rows[across.clone()].iter();
        let columns = Vec::from_iter(columns.map(|j| j - self.columns.start));
        let width = self.columns.len();
        let places = places_within(&source.rows[down.clone()], self.rows);
        let starts = Vec::from_iter(places.map(|place| place * width));
        let mut kept = Vec::new();
        // Tiles start where the source's norms do, so the same products are left out
        // however the target's rows are shared among threads.
        for strip in down.start / TILE_ROWS..down.end.div_ceil(TILE_ROWS) {
            let top = strip * TILE_ROWS;
            let wanted = top.max(down.start)..down.end.min(top + TILE_ROWS);
            let left: [&[f64]; TILE_ROWS] = array::from_fn(|i| source.row(top + i));
            kept.clear();
            // Later tiles lie above the diagonal.
            let count = (wanted.end.min(across.end) - across.start).div_ceil(TILE_COLUMNS);
            for (k, norms) in norms[..count].iter().enumerate() {
                let stretches = source.norms[strip].overlap(norms);
                if stretches.0 != 0 {
                    let right = &self.packed[k * source.width..][..source.width];
                    multiply(simd, &left, right, stretches, &mut self.tiles[k]);
                    kept.push(k);
                }
            }
            // A row at a time, so that the target streams from memory.
            for place in wanted {
                let out = &mut self.values[starts[place - down.start]..][..width];
                for &k in &kept {
                    scatter(
                        &self.tiles[k][place - top],
                        &columns[k * TILE_COLUMNS..],
                        out,
                    );
                }
            }
        }
    }

    /// Packs these rows of a source, a tile's columns at a time, and returns a bound on each lot's norms.
    #[inline(always)]
    fn pack(&mut self, source: &Source, places: Range<usize>) -> [Norms; WIDEST / TILE_COLUMNS] {
        let mut norms = [Norms::default(); WIDEST / TILE_COLUMNS];
        self.packed.clear();
        for (norms, first) in norms.iter_mut().zip(places.clone().step_by(TILE_COLUMNS)) {
            let rows: [&[f64]; TILE_COLUMNS] = array::from_fn(|k| source.row(first + k));
            let line = |j: usize| Line(array::from_fn(|k| rows[k][j]));
            self.packed.extend((0..source.width).map(line));
            let end = places.end.min(first + TILE_COLUMNS);
            let strips = &source.norms[first / TILE_ROWS..end.div_ceil(TILE_ROWS)];
            *norms = strips.iter().fold(Norms::default(), Norms::max);
        }
        norms
    }
}

/// tile_ik = Σ_j left_ij right_jk, over some stretches. With fewer or shorter registers than
/// those of AVX-512, it is made in parts.
#[inline(always)]
fn multiply<S: Simd>(
    simd: S,
    left: &[&[f64]; TILE_ROWS],
    right: &[Line],
    stretches: Stretches,
    tile: &mut [Line; TILE_ROWS],
) {
    const VECTORS: usize = 3;
    let height = (S::REGISTER_COUNT / (VECTORS + 1)).min(TILE_ROWS);
    for top in (0..TILE_ROWS).step_by(height) {
        let mut rows: [&[f64]; TILE_ROWS] = [&[]; TILE_ROWS];
        for i in 0..height {
            rows[i] = &left[top + i][..right.len()];
        }
        for part in (0..TILE_COLUMNS / S::F64_LANES).step_by(VECTORS) {
            let mut sums = [[simd.splat_f64s(0.0); VECTORS]; TILE_ROWS];
            for run in stretches {
                for j in run.start..run.end.min(right.len()) {
                    let vectors = &S::as_simd_f64s(&right[j].0).0[part..part + VECTORS];
                    for i in 0..height {
                        let entry = simd.splat_f64s(rows[i][j]);
                        for k in 0..VECTORS {
                            sums[i][k] = simd.mul_add_e_f64s(entry, vectors[k], sums[i][k]);
                        }
                    }
                }
            }
            for i in 0..height {
                let out = S::as_mut_simd_f64s(&mut tile[top + i].0).0;
                out[part..part + VECTORS].copy_from_slice(&sums[i]);
            }
        }
    }
}

/// Subtracts a line from these columns of a row.
#[inline(always)]
fn scatter(line: &Line, columns: &[usize], out: &mut [f64]) {
    const LANES: usize = 8;
    for (values, columns) in line
        .0
        .as_chunks::<LANES>()
        .0
        .iter()
        .zip(columns.chunks(LANES))
    {
        if columns.get(LANES - 1) == Some(&(columns[0] + LANES - 1)) {
            let out = &mut out[columns[0]..][..LANES];
            let rest: [f64; LANES] = array::from_fn(|k| out[k] - values[k]);
            out.copy_from_slice(&rest);
        } else {
            for (&column, value) in columns.iter().zip(values) {
                out[column] -= value;
            }
        }
    }
}
