//! The numbers of the factor, from the leaves of the elimination tree up.
//!
//! A supernode's front is the dense matrix on its own columns s and the rows b
//! below them. It is A's entries plus its children's updates. Then
//!
//! ```text
//! L_ss L_ssᵀ = F_ss,   L_bs = F_bs L_ss⁻ᵀ,   update = F_bb − L_bs L_bsᵀ.
//! ```
//!
//! Subtrees are independent, and nearly all the flops are in `tiles`.

use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use faer::prelude::*;
use rayon::prelude::*;

use super::tiles::{self, TILE};
use super::{Shares, Supernodal, places_within};
use crate::error::Result;

/// An update with fewer entries than this is not shared among threads.
const SHARED_ENTRIES: usize = 50_000;

/// What a subtree adds to the rows below its root.
struct Update {
    supernode: usize,
    /// A lower triangle, by columns. Each starts at the top of its tile on the diagonal.
    values: Vec<f64>,
    /// The subtree's part of log det A.
    log_det: f64,
}

/// The entries of an update of this size that come before a column.
fn entries_before(column: usize, size: usize) -> usize {
    let top = column / TILE * TILE;
    top * (2 * size + TILE - top) / 2 + (column - top) * (size - top)
}

/// An update, with where its rows lie in its parent's front.
struct Placed {
    values: Vec<f64>,
    places: Vec<usize>,
    /// The stretches of its rows that stay together there.
    runs: Vec<Range<usize>>,
}

impl Placed {
    fn new(values: Vec<f64>, places: Vec<usize>) -> Self {
        let mut end = 0;
        let run = |together: &[usize]| {
            end += together.len();
            end - together.len()..end
        };
        Self {
            runs: places.chunk_by(|a, b| a + 1 == *b).map(run).collect(),
            values,
            places,
        }
    }

    /// Adds its part of a column of the front, of which `out` holds the rows from `top` on.
    fn add_to(&self, column: usize, top: usize, out: &mut [f64]) {
        let Ok(j) = self.places.binary_search(&column) else {
            return;
        };
        let size = self.places.len();
        let from_diagonal = &self.values[entries_before(j, size) + j % TILE..];
        for run in &self.runs[self.runs.partition_point(|run| run.end <= j)..] {
            let start = run.start.max(j);
            let sums = out[self.places[start] - top..].iter_mut();
            sums.zip(&from_diagonal[start - j..run.end - j])
                .for_each(|(sum, value)| *sum += value);
        }
    }
}

/// The room of updates that have been added to their parents. Large ones are used
/// again, because the system is slower to hand out fresh memory than a front is to fill it.
#[derive(Default)]
struct Spare(Mutex<Vec<Vec<f64>>>);

impl Spare {
    /// Room for at least this many entries, with any contents.
    fn take(&self, entries: usize) -> Vec<f64> {
        if entries < SHARED_ENTRIES {
            return vec![0.0; entries];
        }
        let mut all = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        let fitting = all.partition_point(|room| room.len() < entries);
        if fitting == all.len() {
            // Some of it is given back, so that the spare room does not add to the peak.
            all.pop();
            return vec![0.0; entries];
        }
        all.remove(fitting)
    }

    fn give(&self, room: Vec<f64>) {
        if room.len() >= SHARED_ENTRIES {
            let mut all = self.0.lock().unwrap_or_else(PoisonError::into_inner);
            let place = all.partition_point(|other| other.len() < room.len());
            all.insert(place, room);
        }
    }
}

struct Elimination<'a> {
    matrix: &'a Supernodal,
    /// A_ii, in the factor's order.
    diagonal: Vec<f64>,
    spare: Spare,
    /// Each supernode's columns of the factor.
    panels: Shares<'a>,
}

impl Elimination<'_> {
    fn of_children(&self, parent: usize) -> Result<Vec<Update>> {
        self.matrix.children[parent]
            .par_iter()
            .map(|&child| self.subtree(child))
            .collect()
    }

    fn subtree(&self, root: usize) -> Result<Update> {
        // A long line of only children would overflow the stack.
        let mut line = vec![root];
        while let [only] = self.matrix.children[line[line.len() - 1]][..] {
            line.push(only);
        }
        let mut updates = self.of_children(line[line.len() - 1])?;
        for supernode in line.into_iter().rev() {
            updates = vec![self.eliminate(supernode, updates)?];
        }
        Ok(updates.remove(0))
    }

    fn eliminate(&self, supernode: usize, children: Vec<Update>) -> Result<Update> {
        let Supernodal {
            symbolic,
            starts,
            rows: entry_rows,
            values,
            ..
        } = self.matrix;
        let own = symbolic.supernode_begin()[supernode]..symbolic.supernode_end()[supernode];
        let pattern = |s: usize| symbolic.supernode(s).pattern();
        let rows = Vec::from_iter(own.clone().chain(pattern(supernode).iter().copied()));
        let below = rows.len() - own.len();
        let earlier: f64 = children.iter().map(|child| child.log_det).sum();
        let place = |child: Update| {
            Placed::new(
                child.values,
                places_within(pattern(child.supernode), &rows).collect(),
            )
        };
        let children = Vec::from_iter(children.into_iter().map(place));

        let mut panel = self.panels[supernode]
            .lock()
            .expect("each share has one writer");
        let assemble = |(k, column): (usize, &mut [f64])| {
            column.fill(0.0);
            let span = starts[own.start + k]..starts[own.start + k + 1];
            let entries = places_within(&entry_rows[span.clone()], &rows).zip(&values[span]);
            entries.for_each(|(i, &value)| column[i] = value);
            children.iter().for_each(|child| child.add_to(k, 0, column));
        };
        let columns = panel.par_chunks_mut(rows.len()).enumerate();
        columns
            .with_min_len(SHARED_ENTRIES.div_ceil(rows.len()))
            .for_each(assemble);
        let panel = MatMut::from_column_major_slice_mut(&mut panel, rows.len(), own.len());
        let diagonal = Vec::from_iter(rows.iter().map(|&row| self.diagonal[row]));
        let (log_det, strips) = tiles::factorise(panel, &diagonal)?;

        let mut values = self.spare.take(entries_before(below, below));
        let mut rest = &mut values[..];
        let blocks = Vec::from_iter(strips.iter().enumerate().map(|(k, strip)| {
            let entries = (below - k * TILE) * strip.height();
            rest.split_off_mut(..entries).unwrap_or_default()
        }));
        let update = |(k, block): (usize, &mut [f64])| {
            let height = below - k * TILE;
            let top = own.len() + k * TILE;
            block.fill(0.0);
            for (j, column) in block.chunks_mut(height).enumerate() {
                for child in &children {
                    child.add_to(top + j, top, column);
                }
            }
            let block = MatMut::from_column_major_slice_mut(block, height, strips[k].height());
            tiles::subtract_column(&strips[k..], block);
        };
        let least = SHARED_ENTRIES.div_ceil(TILE * below.max(1));
        let blocks = blocks.into_par_iter().enumerate();
        blocks
            .with_min_len(least)
            .with_max_len(least)
            .for_each(update);
        for child in children {
            self.spare.give(child.values);
        }
        Ok(Update {
            supernode,
            values,
            log_det: earlier + log_det,
        })
    }
}

impl Supernodal {
    /// Factorises the matrix with these values at the analysed entries, and
    /// returns its log-determinant.
    pub fn factorise<'a>(&mut self, values: impl IntoIterator<Item = &'a f64>) -> Result<f64> {
        values
            .into_iter()
            .enumerate()
            .for_each(|(k, &value)| self.values[self.slots[k]] = value);
        let mut factor = std::mem::take(&mut self.factor);
        let ends = self.symbolic.col_ptr_for_val();
        let first_entries = self.starts[..self.order.len()].iter();
        let elimination = Elimination {
            matrix: self,
            diagonal: first_entries.map(|&k| self.values[k]).collect(),
            spare: Spare::default(),
            panels: self.shares(&mut factor, |s| ends[s + 1] - ends[s]),
        };
        let roots = elimination.of_children(self.symbolic.n_supernodes());
        drop(elimination);
        self.factor = factor;
        Ok(roots?.iter().map(|root| root.log_det).sum())
    }
}
