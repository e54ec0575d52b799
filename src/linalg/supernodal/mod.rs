//! A supernodal Cholesky factorisation under a given order, and a selected
//! inverse on top of it. faer finds the supernodes and does the solves.

mod inverse;
mod multifrontal;
mod tiles;

use std::sync::{Arc, Mutex};

use faer::dyn_stack::{MemBuffer, MemStack, StackReq};
use faer::prelude::*;
use faer::sparse::SymbolicSparseColMatRef;
use faer::sparse::linalg::cholesky::{simplicial, supernodal};
use faer::{Conj, Par};
use rayon::prelude::*;

use super::dense;
use crate::error::{Error, Result};

/// A symbolic factorisation with room for the numbers, refilled at each
/// [`Self::factorise`]. Clones share the symbolic part.
#[derive(Clone)]
pub struct Supernodal {
    order: Arc<[usize]>,
    /// The permuted lower triangle, by columns.
    starts: Arc<[usize]>,
    rows: Arc<[usize]>,
    values: Vec<f64>,
    /// For each entry as the caller listed them, its place in `values`.
    slots: Arc<[usize]>,
    symbolic: Arc<supernodal::SymbolicSupernodalCholesky<usize>>,
    children: Arc<[Vec<usize>]>,
    factor: Vec<f64>,
}

impl Supernodal {
    /// Analyses the symmetric matrix with these entries. Either or both of (i,
    /// j) and (j, i) may be listed.
    pub fn analyse(
        order: Vec<usize>,
        entries: impl Iterator<Item = (usize, usize)> + Clone,
    ) -> Result<Self> {
        let n = order.len();
        let mut stage = vec![0; n];
        order.iter().enumerate().for_each(|(k, &i)| stage[i] = k);
        let staged = entries.map(|(i, j)| (stage[i].max(stage[j]), stage[i].min(stage[j])));
        let Compressed {
            lower: [starts, rows],
            upper,
            slots,
        } = compress(n, staged);

        let failed =
            |cause| Error::Numerical(format!("the symbolic factorisation failed: {cause}"));
        let upper = SymbolicSparseColMatRef::new_unsorted_checked(n, n, &upper[0], None, &upper[1]);
        let mut scratch = MemBuffer::new(StackReq::any_of(&[
            simplicial::prefactorize_symbolic_cholesky_scratch::<usize>(n, rows.len()),
            supernodal::factorize_supernodal_symbolic_cholesky_scratch::<usize>(n),
        ]));
        let stack = MemStack::new(&mut scratch);
        let mut parents = vec![0; n];
        let mut counts = vec![0; n];
        let tree =
            simplicial::prefactorize_symbolic_cholesky(&mut parents, &mut counts, upper, stack);
        let symbolic = supernodal::factorize_supernodal_symbolic_cholesky(
            upper,
            tree,
            &counts,
            stack,
            Default::default(),
        )
        .map_err(failed)?;
        let values = vec![0.0; rows.len()];
        let factor = vec![0.0; symbolic.len_val()];
        let [order, starts, rows, slots] = [order, starts, rows, slots].map(Arc::from);
        Ok(Self {
            order,
            starts,
            rows,
            values,
            slots,
            children: children(&symbolic).into(),
            symbolic: symbolic.into(),
            factor,
        })
    }

    /// The flops of a factorisation.
    pub fn flops(&self) -> f64 {
        let shapes =
            (0..self.symbolic.n_supernodes()).map(|s| self.llt().supernode(s).val().shape());
        shapes
            .flat_map(|(rows, columns)| (0..columns).map(move |k| ((rows - k) as f64).powi(2)))
            .sum()
    }

    fn llt(&self) -> supernodal::SupernodalLltRef<'_, usize, f64> {
        supernodal::SupernodalLltRef::new(&self.symbolic, &self.factor)
    }

    fn solve_scratch(&self, columns: usize) -> MemBuffer {
        MemBuffer::new(
            self.symbolic
                .solve_in_place_scratch::<f64>(columns, Par::Seq),
        )
    }

    /// G⁻¹ x, where A = G Gᵀ and G is the factor with its rows in the original
    /// order.
    pub fn solve_lower(&self, x: MatRef<'_, f64>) -> Mat<f64> {
        let mut staged = dense::rows(x, &self.order);
        self.llt().l_solve_with_conj(
            Conj::No,
            staged.as_mut(),
            Par::Seq,
            MemStack::new(&mut self.solve_scratch(x.ncols())),
        );
        staged
    }

    /// G⁻ᵀ x.
    pub fn solve_upper(&self, x: MatRef<'_, f64>) -> Mat<f64> {
        let mut staged = x.to_owned();
        let mut solution = x.to_owned();
        self.llt().l_transpose_solve_with_conj(
            Conj::No,
            staged.as_mut(),
            Par::Seq,
            MemStack::new(&mut self.solve_scratch(x.ncols())),
        );
        for j in 0..x.ncols() {
            self.order
                .iter()
                .zip(staged.col_as_slice(j))
                .for_each(|(&i, &value)| solution[(i, j)] = value);
        }
        solution
    }

    /// x ← A⁻¹ x.
    pub fn solve(&self, x: MatMut<'_, f64>) {
        x.par_col_chunks_mut(16)
            .for_each(|mut x| x.copy_from(self.solve_upper(self.solve_lower(x.rb()).as_ref())));
    }

    /// Cuts a list into a share for each supernode.
    fn shares<'a>(&self, mut all: &'a mut [f64], length: impl Fn(usize) -> usize) -> Shares<'a> {
        let share = |s: usize| Mutex::new(all.split_off_mut(..length(s)).unwrap_or_default());
        (0..self.symbolic.n_supernodes()).map(share).collect()
    }
}

/// Each has one writer.
type Shares<'a> = Vec<Mutex<&'a mut [f64]>>;

/// The children of each supernode, and then the roots.
fn children(symbolic: &supernodal::SymbolicSupernodalCholesky<usize>) -> Vec<Vec<usize>> {
    let count = symbolic.n_supernodes();
    let end = symbolic.supernode_end();
    let mut children = vec![Vec::new(); count + 1];
    for s in 0..count {
        let first_below = symbolic.supernode(s).pattern().first();
        children[first_below.map_or(count, |&row| end.partition_point(|&end| end <= row))].push(s);
    }
    children
}

/// Both triangles of a symmetric pattern by columns, as starts and rows, and
/// each listed entry's place in the lower.
struct Compressed {
    lower: [Vec<usize>; 2],
    upper: [Vec<usize>; 2],
    slots: Vec<usize>,
}

/// Two counting sorts of (row, column) pairs with row ≥ column, which may
/// repeat: by row, then by column.
fn compress(n: usize, entries: impl Iterator<Item = (usize, usize)> + Clone) -> Compressed {
    let accumulate = |counts: &mut [usize]| (0..n).for_each(|k| counts[k + 1] += counts[k]);
    let mut row_starts = vec![0; n + 1];
    entries
        .clone()
        .for_each(|(row, _)| row_starts[row + 1] += 1);
    accumulate(&mut row_starts);
    let mut next = row_starts.clone();
    let mut by_row = vec![(0, 0); row_starts[n]];
    entries.enumerate().for_each(|(entry, (row, column))| {
        by_row[next[row]] = (column, entry);
        next[row] += 1;
    });
    let of_row = |row: usize| &by_row[row_starts[row]..row_starts[row + 1]];

    let mut upper = [vec![0], Vec::with_capacity(by_row.len())];
    let mut starts = vec![0; n + 1];
    let mut last = vec![usize::MAX; n];
    for row in 0..n {
        for &(column, _) in of_row(row)
            .iter()
            .filter(|entry| std::mem::replace(&mut last[entry.0], row) != row)
        {
            upper[1].push(column);
            starts[column + 1] += 1;
        }
        upper[0].push(upper[1].len());
    }
    accumulate(&mut starts);
    let mut next = starts.clone();
    let mut rows = vec![0; starts[n]];
    let mut slots = vec![0; by_row.len()];
    for row in 0..n {
        for &column in &upper[1][upper[0][row]..upper[0][row + 1]] {
            rows[next[column]] = row;
            next[column] += 1;
        }
        of_row(row)
            .iter()
            .for_each(|&(column, entry)| slots[entry] = next[column] - 1);
    }
    Compressed {
        lower: [starts, rows],
        upper,
        slots,
    }
}

/// Where each of a sorted list stands in a sorted list that contains it.
fn places_within<'a>(some: &'a [usize], all: &'a [usize]) -> impl Iterator<Item = usize> + 'a {
    some.iter().scan(0, |place, row| {
        if all[*place] != *row {
            *place += if all[*place + 1] == *row {
                1
            } else {
                all[*place..].partition_point(|other| other < row)
            };
        }
        Some(*place)
    })
}
