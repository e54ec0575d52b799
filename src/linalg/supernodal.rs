//! faer's supernodal Cholesky factorisation under a given order, and a selected
//! inverse on top of it.

use std::sync::{Arc, Mutex};

use faer::dyn_stack::{MemBuffer, MemStack, StackReq};
use faer::prelude::*;
use faer::sparse::linalg::cholesky::{simplicial, supernodal};
use faer::sparse::{SparseColMatRef, SymbolicSparseColMatRef};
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
            symbolic: symbolic.into(),
            factor,
        })
    }

    /// Factorises the matrix with these values at the analysed entries, and
    /// returns its log-determinant.
    pub fn factorise<'a>(&mut self, values: impl IntoIterator<Item = &'a f64>) -> Result<f64> {
        values
            .into_iter()
            .enumerate()
            .for_each(|(k, &value)| self.values[self.slots[k]] = value);
        let n = self.order.len();
        let pattern = SymbolicSparseColMatRef::new_checked(n, n, &self.starts, None, &self.rows);
        // The supernodes of a small factor are too small to share.
        let par = dense::threads_for(self.factor.len());
        let params = Default::default();
        let needed = supernodal::factorize_supernodal_numeric_llt_scratch::<usize, f64>(
            &self.symbolic,
            par,
            params,
        );
        supernodal::factorize_supernodal_numeric_llt(
            &mut self.factor,
            SparseColMatRef::new(pattern, &self.values),
            Default::default(),
            &self.symbolic,
            par,
            MemStack::new(&mut MemBuffer::new(needed)),
            params,
        )
        .map_err(|_| dense::not_positive_definite())?;
        // log det A = 2 Σ log L_ii.
        let pivots = (0..self.symbolic.n_supernodes()).flat_map(|s| {
            self.llt()
                .supernode(s)
                .val()
                .diagonal()
                .column_vector()
                .iter()
        });
        Some(pivots.map(|pivot| 2.0 * pivot.ln()).sum::<f64>())
            .filter(|sum| sum.is_finite())
            .ok_or_else(dense::not_positive_definite)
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

    /// Writes A⁻¹ at the analysed entries into `out`, for about twice the flops
    /// of the factorisation.
    pub fn selected_inverse<'a>(&mut self, out: impl IntoIterator<Item = &'a mut f64>) {
        let count = self.symbolic.n_supernodes();
        let begin = self.symbolic.supernode_begin();
        let end = self.symbolic.supernode_end();
        let mut children = vec![Vec::new(); count + 1];
        for s in 0..count {
            let first_below = self.symbolic.supernode(s).pattern().first();
            children[first_below.map_or(count, |&row| end.partition_point(|&end| end <= row))]
                .push(s);
        }
        let mut values = std::mem::take(&mut self.values);
        let mut rest = values.as_mut_slice();
        let mut share = |s: usize| {
            rest.split_off_mut(..self.starts[end[s]] - self.starts[begin[s]])
                .unwrap_or_default()
        };
        let shares = (0..count).map(|s| Mutex::new(share(s))).collect();
        let inversion = Inversion {
            factor: self,
            children,
            shares,
        };
        inversion.descend(
            count,
            Front {
                rows: Vec::new(),
                inverse: Mat::new(),
            },
        );
        drop(inversion);
        out.into_iter()
            .enumerate()
            .for_each(|(k, out)| *out = values[self.slots[k]]);
        self.values = values;
    }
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

/// The inverse on a supernode's own columns and the rows below them.
struct Front {
    rows: Vec<usize>,
    inverse: Mat<f64>,
}

/// Takahashi's recurrence from the roots down. A child's rows lie within its
/// parent's front, so subtrees are independent and only the fronts on the way
/// are ever held.
struct Inversion<'a> {
    factor: &'a Supernodal,
    /// The last list holds the roots.
    children: Vec<Vec<usize>>,
    shares: Vec<Mutex<&'a mut [f64]>>,
}

impl Inversion<'_> {
    fn descend(&self, mut parent: usize, mut front: Front) {
        while let [only] = self.children[parent][..] {
            parent = only;
            front = self.front(only, &front);
        }
        self.children[parent]
            .par_iter()
            .for_each(|&child| self.descend(child, self.front(child, &front)));
    }

    fn front(&self, s: usize, parent: &Front) -> Front {
        let Supernodal {
            starts,
            rows: entry_rows,
            ..
        } = self.factor;
        let node = self.factor.llt().supernode(s);
        let own = node.val().ncols();
        let rows: Vec<usize> = (node.start()..node.start() + own)
            .chain(node.pattern().iter().copied())
            .collect();
        let places: Vec<usize> = places_within(node.pattern(), &parent.rows).collect();
        // Z = A⁻¹ is split into the supernode's columns s and the rows b below
        // them. Z_bb is part of the parent's front.
        let mut inverse = Mat::zeros(rows.len(), rows.len());
        for (j, &place) in places.iter().enumerate() {
            let source = parent.inverse.col_as_slice(place);
            inverse.col_as_slice_mut(own + j)[own..]
                .iter_mut()
                .zip(&places)
                .for_each(|(to, &i)| *to = source[i]);
        }

        // Y = L_bs L_ss⁻¹.
        let (triangle, below) = node.val().split_at_row(own);
        let mut regression = below.to_owned();
        dense::solve_upper(triangle, regression.as_mut().transpose_mut());
        let (mut corner, right, mut left, known) = inverse.split_at_mut(own, own);
        // Z_bs = −Z_bb Y.
        dense::add_product(left.rb_mut(), -1.0, known.rb(), regression.as_ref());
        // Z_ss = (L_ss L_ssᵀ)⁻¹ − Yᵀ Z_bs.
        dense::invert_into(triangle, corner.rb_mut(), Mat::zeros(own, own).as_mut());
        dense::add_lower_product(corner.rb_mut(), -1.0, regression.transpose(), left.rb());
        if !self.children[s].is_empty() {
            dense::mirror(corner);
            dense::transpose_into(right, left.rb());
        }

        let mut share = self.shares[s].lock().expect("each share has one writer");
        let mut share = share.iter_mut();
        for j in 0..own {
            let wanted = &entry_rows[starts[node.start() + j]..starts[node.start() + j + 1]];
            let column = inverse.col_as_slice(j);
            places_within(wanted, &rows)
                .zip(&mut share)
                .for_each(|(i, out)| *out = column[i]);
        }
        Front { rows, inverse }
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
