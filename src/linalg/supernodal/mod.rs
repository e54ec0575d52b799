//! A supernodal Cholesky factorisation under a given order, with its solves and
//! a selected inverse.

mod inverse;
mod numeric;
mod product;
mod solve;
mod symbolic;

use std::sync::Arc;

use faer::prelude::*;

use symbolic::Symbolic;

/// A symbolic factorisation with room for the numbers, refilled at each
/// [`Self::factorise`]. Clones share the symbolic part.
#[derive(Clone)]
pub struct Supernodal {
    symbolic: Arc<Symbolic>,
    /// One block column after another, each by rows.
    factor: Vec<f64>,
}

impl Supernodal {
    /// Analyses the symmetric matrix with these entries. Either or both of (i,
    /// j) and (j, i) may be listed.
    pub fn analyse(
        order: Vec<usize>,
        entries: impl Iterator<Item = (usize, usize)> + Clone,
    ) -> Self {
        let symbolic = Symbolic::new(order, entries);
        Self {
            factor: vec![0.0; symbolic.blocks.last().map_or(0, |last| last.values.end)],
            symbolic: symbolic.into(),
        }
    }

    /// The flops of a factorisation, without those on the zeros that fill out
    /// the supernodes.
    pub fn flops(&self) -> f64 {
        self.symbolic.flops
    }

    /// A block column of the factor.
    fn block(&self, index: usize) -> MatRef<'_, f64> {
        let block = &self.symbolic.blocks[index];
        let width = block.columns.len();
        let values = &self.factor[block.values.clone()];
        MatRef::from_row_major_slice(values, values.len() / width, width)
    }
}

/// Cuts a list into consecutive parts with these lengths.
fn parts(
    mut all: &mut [f64],
    lengths: impl Iterator<Item = usize>,
) -> impl Iterator<Item = &mut [f64]> {
    lengths.map(move |length| all.split_off_mut(..length).unwrap_or_default())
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
