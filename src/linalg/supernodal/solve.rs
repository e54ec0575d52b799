//! Solves with the factor. Here A = G Gᵀ, and G is the factor with its rows in the
//! original order.

use std::ops::Range;

use faer::prelude::*;
use pulp::Simd;
use rayon::prelude::*;

use super::Supernodal;
use super::symbolic::BlockColumn;
use crate::linalg::Panel;

/// The most columns of one solve.
const COLUMNS: usize = 16;

impl Supernodal {
    /// G⁻¹ x.
    pub fn solve_lower(&self, x: &Panel) -> Panel {
        let mut staged = x.zeros_like();
        for (k, &i) in self.symbolic.order.iter().enumerate() {
            staged.row_mut(k).copy_from_slice(x.row(i));
        }
        self.substitute(Direction::Forwards, &mut staged);
        staged
    }

    /// G⁻ᵀ x.
    pub fn solve_upper(&self, mut x: Panel) -> Panel {
        self.substitute(Direction::Backwards, &mut x);
        let mut solution = x.zeros_like();
        for (k, &i) in self.symbolic.order.iter().enumerate() {
            solution.row_mut(i).copy_from_slice(x.row(k));
        }
        solution
    }

    /// x ← A⁻¹ x.
    pub fn solve(&self, x: MatMut<'_, f64>) {
        x.par_col_chunks_mut(COLUMNS).for_each(|x| {
            let halfway = self.solve_lower(&Panel::from_columns(x.rb()));
            self.solve_upper(halfway).store(x);
        });
    }

    fn substitute(&self, direction: Direction, x: &mut Panel) {
        pulp::Arch::new().dispatch(Substitution {
            factor: self,
            direction,
            x,
        });
    }
}

enum Direction {
    Forwards,
    Backwards,
}

/// x ← L⁻¹ x or L⁻ᵀ x. It names its vector instructions, because the compiler would
/// otherwise gather along a row of L.
struct Substitution<'a> {
    factor: &'a Supernodal,
    direction: Direction,
    x: &'a mut Panel,
}

impl pulp::WithSimd for Substitution<'_> {
    type Output = ();

    #[inline(always)]
    fn with_simd<S: Simd>(self, simd: S) {
        match self.x.width() {
            1 => self.run::<1>(simd),
            8 => self.run::<8>(simd),
            _ => self.run::<COLUMNS>(simd),
        }
    }
}

impl Substitution<'_> {
    #[inline(always)]
    fn run<const W: usize>(self, simd: impl Simd) {
        assert_eq!(self.x.width(), W, "a solve takes at most {COLUMNS} columns");
        let blocks = self.factor.symbolic.blocks.iter();
        let x = self.x.lanes_mut::<W>();
        match self.direction {
            Direction::Forwards => {
                for block in blocks {
                    Block::new(self.factor, block, x).forwards(simd);
                }
            }
            Direction::Backwards => {
                for block in blocks.rev() {
                    Block::new(self.factor, block, x).backwards(simd);
                }
            }
        }
    }
}

/// A block column of L, with the unknowns that it reads.
struct Block<'a, const W: usize> {
    columns: Range<usize>,
    corner: &'a [f64],
    rest: &'a [f64],
    below: &'a [usize],
    own: &'a mut [[f64; W]],
    later: &'a mut [[f64; W]],
}

impl<'a, const W: usize> Block<'a, W> {
    #[inline(always)]
    fn new(factor: &'a Supernodal, block: &BlockColumn, x: &'a mut [[f64; W]]) -> Self {
        let columns = block.columns.clone();
        let (corner, rest) = factor.factor[block.values.clone()].split_at(columns.len().pow(2));
        let (own, later) = x[columns.start..].split_at_mut(columns.len());
        Self {
            below: &factor.symbolic.rows(block)[columns.len()..],
            columns,
            corner,
            rest,
            own,
            later,
        }
    }

    #[inline(always)]
    fn forwards(self, simd: impl Simd) {
        let width = self.columns.len();
        // x_i ← (x_i − Σ_(j < i) L_ij x_j) / L_ii.
        for (i, row) in self.corner.chunks_exact(width).enumerate() {
            let rest = remainder(simd, self.own[i], &row[..i], self.own);
            self.own[i] = add_multiple(simd, [0.0; W], row[i].recip(), &rest);
        }
        // x_i ← x_i − Σ_j L_ij x_j, for the rows below.
        for (row, i) in self.rest.chunks_exact(width).zip(self.below) {
            let x = &mut self.later[i - self.columns.end];
            *x = remainder(simd, *x, row, self.own);
        }
    }

    #[inline(always)]
    fn backwards(self, simd: impl Simd) {
        let width = self.columns.len();
        // x_j ← x_j − Σ_i L_ij x_i, over the rows below.
        for (row, i) in self.rest.chunks_exact(width).zip(self.below) {
            subtract_multiples(simd, self.own, row, self.later[i - self.columns.end]);
        }
        // x_i ← x_i / L_ii, and x_j ← x_j − L_ij x_i for j < i.
        for (i, row) in self.corner.chunks_exact(width).enumerate().rev() {
            let solved = add_multiple(simd, [0.0; W], row[i].recip(), &self.own[i]);
            self.own[i] = solved;
            subtract_multiples(simd, self.own, &row[..i], solved);
        }
    }
}

/// y + weight x.
#[inline(always)]
fn add_multiple<S: Simd, const W: usize>(
    simd: S,
    mut y: [f64; W],
    weight: f64,
    x: &[f64; W],
) -> [f64; W] {
    let (vectors, single) = S::as_mut_simd_f64s(&mut y);
    let others = S::as_simd_f64s(x).0;
    // A test build would call `zip` out of line, once for each entry of the factor.
    for (k, y) in vectors.iter_mut().enumerate() {
        *y = simd.mul_add_e_f64s(simd.splat_f64s(weight), others[k], *y);
    }
    if let [y] = single {
        *y += weight * x[0];
    }
    y
}

/// y − Σ_j row_j x_j, in four running sums so that none waits for the last term.
#[inline(always)]
fn remainder<const W: usize>(
    simd: impl Simd,
    mut y: [f64; W],
    row: &[f64],
    x: &[[f64; W]],
) -> [f64; W] {
    let (fours, rest) = row.as_chunks::<4>();
    let (x_fours, x_rest) = x[..row.len()].as_chunks::<4>();
    let mut sums = [[0.0; W]; 4];
    for (weights, x) in fours.iter().zip(x_fours) {
        for k in 0..4 {
            sums[k] = add_multiple(simd, sums[k], weights[k], &x[k]);
        }
    }
    for (&weight, x) in rest.iter().zip(x_rest) {
        sums[0] = add_multiple(simd, sums[0], weight, x);
    }
    for sum in sums.iter().rev() {
        y = add_multiple(simd, y, -1.0, sum);
    }
    y
}

/// x_j ← x_j − row_j y.
#[inline(always)]
fn subtract_multiples<const W: usize>(
    simd: impl Simd,
    x: &mut [[f64; W]],
    row: &[f64],
    y: [f64; W],
) {
    let opposite = add_multiple(simd, [0.0; W], -1.0, &y);
    for (x, &weight) in x.iter_mut().zip(row) {
        *x = add_multiple(simd, *x, weight, &opposite);
    }
}
