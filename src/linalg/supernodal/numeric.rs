//! The numbers of the factor, from the leaves of the elimination tree up.
//!
//! A block column K starts as A's, and takes a product from each earlier one J that
//! has a row among its columns. With b the rows below it,
//!
//! ```text
//! F = A_·K − Σ_J L_·J L_KJᵀ,   L_KK L_KKᵀ = F_KK,   L_bK = F_bK L_KK⁻ᵀ.
//! ```
//!
//! Nothing is held but the factor. Each entry takes its terms in one order on any
//! number of threads.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Mutex, OnceLock, PoisonError};

use faer::linalg::triangular_solve::solve_lower_triangular_in_place;
use faer::prelude::*;
use rayon::prelude::*;

use super::product::{Norms, Source, TILE_ROWS, Target};
use super::symbolic::{BlockColumn, Supernode, Symbolic};
use super::{Supernodal, parts};
use crate::error::Result;
use crate::linalg::dense;

/// A block column is shared among threads in parts of no fewer entries than this.
const SHARED_ENTRIES: usize = 40_000;
/// The parts that even out the work of each further thread.
const PARTS_PER_THREAD: usize = 3;
/// The rows of one triangular solve.
const SOLVED_ROWS: usize = 24 * TILE_ROWS;

struct Elimination<'a> {
    symbolic: &'a Symbolic,
    /// A's entries as the caller listed them, and its diagonal in the factor's order.
    values: Vec<f64>,
    diagonal: Vec<f64>,
    /// Each block column, until its supernode's turn comes.
    unfinished: Vec<Mutex<&'a mut [f64]>>,
    finished: Vec<OnceLock<Source<'a>>>,
    /// For each supernode, the children that are not finished.
    waiting: Vec<AtomicUsize>,
}

impl<'a> Elimination<'a> {
    fn new(symbolic: &'a Symbolic, values: Vec<f64>, factor: &'a mut [f64]) -> Self {
        let Symbolic {
            supernodes, blocks, ..
        } = symbolic;
        let places = supernodes
            .iter()
            .flat_map(|own| own.columns.clone().enumerate());
        let on_diagonal = |(place, column): (usize, usize)| {
            let mut entries = symbolic.entries_of(column).iter();
            let entry = entries.find(|entry| entry.place == place);
            entry.map_or(0.0, |entry| values[entry.listed])
        };
        let lengths = blocks.iter().map(|block| block.values.len());
        Self {
            symbolic,
            diagonal: places.map(on_diagonal).collect(),
            values,
            unfinished: parts(factor, lengths).map(Mutex::new).collect(),
            finished: blocks.iter().map(|_| OnceLock::new()).collect(),
            waiting: Vec::from_iter(supernodes.iter().map(|own| own.children.len().into())),
        }
    }

    /// Eliminates a leaf, and each ancestor of which it finishes the last child.
    fn climb(&self, leaf: &Supernode) -> Result<()> {
        let is_ready = |&parent: &usize| self.waiting[parent].fetch_sub(1, Ordering::AcqRel) == 1;
        let mut next = Some(leaf);
        while let Some(supernode) = next {
            self.eliminate(supernode)?;
            let parent = supernode.parent.filter(is_ready);
            next = parent.map(|parent| &self.symbolic.supernodes[parent]);
        }
        Ok(())
    }

    fn eliminate(&self, supernode: &Supernode) -> Result<()> {
        let take = |index: usize| {
            let values = self.unfinished[index].lock();
            let values = std::mem::take(&mut *values.unwrap_or_else(PoisonError::into_inner));
            (&self.symbolic.blocks[index], values)
        };
        let mut blocks = Vec::from_iter(supernode.blocks.clone().map(take));
        let count = blocks.len();
        let all = blocks.par_iter_mut().with_max_len(1);
        all.for_each(|(block, values)| {
            self.assemble(block, values);
            self.update(block, values, &block.sources, count);
        });
        for index in supernode.blocks.clone() {
            let (block, values) = blocks.remove(0);
            let source = self.finish(block, values)?;
            self.finished[index].get_or_init(|| source);
            let count = blocks.len();
            let later = blocks.par_iter_mut().with_max_len(1);
            later.for_each(|(block, values)| self.update(block, values, &[index], count));
        }
        Ok(())
    }

    /// F ← A_·K.
    fn assemble(&self, block: &BlockColumn, out: &mut [f64]) {
        out.par_chunks_mut(SHARED_ENTRIES)
            .for_each(|part| part.fill(0.0));
        let offset = self.symbolic.offset(block);
        for (k, column) in block.columns.clone().enumerate() {
            for entry in self.symbolic.entries_of(column) {
                out[(entry.place - offset) * block.columns.len() + k] = self.values[entry.listed];
            }
        }
    }

    /// F ← F − Σ_J L_·J L_KJᵀ, for one of `count` blocks that are updated at once. Each
    /// part of its rows packs the sources again, so there are only enough for the threads.
    fn update(&self, block: &BlockColumn, values: &mut [f64], sources: &[usize], count: usize) {
        let rows = self.symbolic.rows(block);
        let others = rayon::current_num_threads() - 1;
        let wanted = (1 + PARTS_PER_THREAD * others).div_ceil(count);
        let most = values.len().div_ceil(SHARED_ENTRIES);
        let height = rows.len().div_ceil(wanted.min(most));
        let update = |(values, rows): (&mut [f64], &[usize])| {
            let mut target = Target::new(rows, block.columns.clone(), values);
            for &index in sources {
                let source = self.finished[index].get();
                target.subtract(source.expect("a descendant is finished"));
            }
        };
        let parts = values.par_chunks_mut(height * block.columns.len());
        let parts = parts.zip(rows.par_chunks(height));
        parts.with_max_len(1).for_each(update);
    }

    /// L_·K from F.
    fn finish(&self, block: &BlockColumn, values: &'a mut [f64]) -> Result<Source<'a>> {
        let rows = self.symbolic.rows(block);
        let width = block.columns.len();
        let (corner, below) = values.split_at_mut(width * width);
        // L_KK L_KKᵀ = F_KK.
        let mut corner = MatMut::from_row_major_slice_mut(corner, width, width);
        let mut triangle = corner.to_owned();
        dense::cholesky_with(triangle.as_mut(), Par::Seq)?;
        corner.fill(0.0);
        corner.copy_from_triangular_lower(&triangle);
        // L_bKᵀ = L_KK⁻¹ F_bKᵀ.
        let solve = |part: &mut [f64]| {
            let transposed = MatMut::from_column_major_slice_mut(part, width, part.len() / width);
            solve_lower_triangular_in_place(triangle.as_ref(), transposed, Par::Seq);
        };
        let parts = below.par_chunks_mut(SOLVED_ROWS * width);
        let least = SHARED_ENTRIES.div_ceil(SOLVED_ROWS * width);
        parts.with_min_len(least).for_each(solve);
        Ok(Source {
            rows,
            width,
            norms: self.norms(rows, values),
            values,
        })
    }

    /// Those of each strip of a finished block column.
    fn norms(&self, rows: &[usize], values: &[f64]) -> Vec<Norms> {
        let width = values.len() / rows.len();
        let of_strip = |(values, rows): (&[f64], &[usize])| {
            Norms::new(values, width, rows.iter().map(|&i| self.diagonal[i]))
        };
        let strips = values.par_chunks(TILE_ROWS * width);
        let strips = strips.zip(rows.par_chunks(TILE_ROWS));
        let least = SHARED_ENTRIES.div_ceil(TILE_ROWS * width);
        strips.with_min_len(least).map(of_strip).collect()
    }
}

impl Supernodal {
    /// Factorises the matrix with these values at the analysed entries, and
    /// returns its log-determinant.
    pub fn factorise<'a>(&mut self, values: impl IntoIterator<Item = &'a f64>) -> Result<f64> {
        let mut listed = Vec::with_capacity(self.symbolic.entries.len());
        values.into_iter().for_each(|&value| listed.push(value));
        let elimination = Elimination::new(&self.symbolic, listed, &mut self.factor);
        let supernodes = self.symbolic.supernodes.par_iter().with_max_len(32);
        supernodes
            .filter(|supernode| supernode.children.is_empty())
            .try_for_each(|leaf| elimination.climb(leaf))?;
        // log det A = 2 Σ log L_ii.
        let pivots = |index: usize| self.block(index).diagonal().column_vector().iter();
        let pivots = (0..self.symbolic.blocks.len()).flat_map(pivots);
        Ok(2.0 * pivots.map(|pivot| pivot.ln()).sum::<f64>())
    }
}
