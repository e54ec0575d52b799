//! The dense work of a front, in square tiles.
//!
//! Where readings are dense, the factor fades fast with distance, and most
//! products of tiles are lost in rounding. Let ‖L_IJ‖ be the largest norm of a row
//! i of a tile, over √A_ii. By Cauchy and Schwarz,
//!
//! ```text
//! |L_IJ L_KJᵀ|_ik ≤ ‖L_IJ‖ ‖L_KJ‖ √(A_ii A_kk).
//! ```
//!
//! A product is left out if ‖L_IJ‖ ‖L_KJ‖ is below the machine's ε. That stays
//! within the backward error of any Cholesky factorisation, which is ε √(A_ii A_kk)
//! for each term of a sum.

use faer::linalg::matmul::matmul;
use faer::prelude::*;
use faer::{Accum, Par};
use rayon::prelude::*;

use super::dense;
use crate::error::Result;

/// The side of a tile: the height of faer's kernel for AVX-512, and four of that for AVX2.
pub const TILE: usize = 48;
/// A task of its own needs this many multiplications.
const TASK: usize = 500_000;

/// One row of tiles, copied out of its panel so that it is contiguous.
pub struct Strip<'a> {
    /// A_ii for each row.
    diagonal: &'a [f64],
    values: Mat<f64>,
    /// ‖L_IJ‖ for each tile that is finished.
    norms: Vec<f64>,
}

impl<'a> Strip<'a> {
    fn new(diagonal: &'a [f64], columns: usize) -> Self {
        Self {
            diagonal,
            values: Mat::with_capacity(diagonal.len(), columns),
            norms: Vec::new(),
        }
    }

    pub fn height(&self) -> usize {
        self.diagonal.len()
    }

    fn push(&mut self, tile: MatRef<'_, f64>) {
        let done = self.values.ncols();
        self.values
            .resize_with(self.height(), done + tile.ncols(), |_, _| 0.0);
        self.values.get_mut(.., done..).copy_from(tile);
        let mut squares = [0.0; TILE];
        for j in done..self.values.ncols() {
            let column = squares.iter_mut().zip(self.values.col_as_slice(j));
            column.for_each(|(sum, value)| *sum += value * value);
        }
        // In this order NaN is the largest, and so reaches a pivot.
        let scaled = squares
            .iter()
            .zip(self.diagonal)
            .map(|(a, b)| (a / b).abs());
        self.norms
            .push(scaled.max_by(f64::total_cmp).unwrap_or(0.0).sqrt());
    }

    /// out ← out − Σ_J L_IJ L_KJᵀ over the finished tiles, where this is strip I.
    fn subtract_product(&self, other: &Self, mut out: MatMut<'_, f64>) {
        let count = self.norms.len();
        let is_lost = |tile: usize| self.norms[tile] * other.norms[tile] < f64::EPSILON;
        let mut end = 0;
        while let Some(first) = (end..count).find(|&tile| !is_lost(tile)) {
            end = (first..count).find(|&tile| is_lost(tile)).unwrap_or(count);
            let columns = first * TILE..self.values.ncols().min(end * TILE);
            let [left, right] = [self, other].map(|own| own.values.get(.., columns.clone()));
            matmul(
                out.rb_mut(),
                Accum::Add,
                left,
                right.transpose(),
                -1.0,
                Par::Seq,
            );
        }
    }
}

/// The tiles that make a task, if each takes products over this many columns.
fn tiles_per_task(depth: usize) -> usize {
    TASK.div_ceil(TILE * TILE * depth)
}

/// Replaces a front's first columns by those of its factor. It returns their
/// part of the log-determinant, and the strips of the rows below them.
pub fn factorise<'a>(
    mut panel: MatMut<'_, f64>,
    diagonal: &'a [f64],
) -> Result<(f64, Vec<Strip<'a>>)> {
    let width = panel.ncols();
    let (own, below) = diagonal.split_at(width);
    let upper = own.chunks(TILE).enumerate();
    let upper = upper.map(|(earlier, rows)| Strip::new(rows, earlier * TILE));
    let lower = below.chunks(TILE).map(|rows| Strip::new(rows, width));
    let mut strips = Vec::from_iter(upper.chain(lower));
    let mut log_det = 0.0;
    for first in (0..width).step_by(TILE) {
        let pivot = strips.remove(0);
        let column = panel
            .rb_mut()
            .get_mut(first.., first..first + pivot.height());
        let (mut corner, rest) = column.split_at_row_mut(pivot.height());
        // L_KK L_KKᵀ = F_KK − Σ_J L_KJ L_KJᵀ.
        pivot.subtract_product(&pivot, corner.rb_mut());
        log_det += dense::cholesky(corner.rb_mut())?;
        // L_IK = (F_IK − Σ_J L_IJ L_KJᵀ) L_KK⁻ᵀ.
        let tiles = dense::bands(rest, strips.iter().map(Strip::height));
        let pairs = strips.par_iter_mut().zip(tiles);
        pairs
            .with_min_len(tiles_per_task(first + pivot.height()))
            .for_each(|(strip, mut tile)| {
                strip.subtract_product(&pivot, tile.rb_mut());
                dense::solve_lower(corner.rb(), tile.rb_mut().transpose_mut());
                strip.push(tile.rb());
            });
    }
    Ok((log_det, strips))
}

/// out ← out − L_b L_Kᵀ, where L_b has these strips and L_K is the first of them.
pub fn subtract_column(strips: &[Strip], out: MatMut<'_, f64>) {
    let tiles = dense::bands(out, strips.iter().map(Strip::height));
    for (strip, tile) in strips.iter().zip(tiles) {
        strip.subtract_product(&strips[0], tile);
    }
}
