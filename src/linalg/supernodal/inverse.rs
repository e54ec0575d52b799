//! The inverse on the pattern of the factor.

use std::sync::Mutex;

use faer::prelude::*;
use rayon::prelude::*;

use super::symbolic::Supernode;
use super::{Supernodal, parts, places_within};
use crate::linalg::dense;

impl Supernodal {
    /// Writes A⁻¹ at the analysed entries into `out`, for about twice the flops
    /// of the factorisation.
    pub fn selected_inverse<'a>(&self, out: impl IntoIterator<Item = &'a mut f64>) {
        let symbolic = &*self.symbolic;
        let mut by_columns = vec![0.0; symbolic.entries.len()];
        let count =
            |own: &Supernode| symbolic.starts[own.columns.end] - symbolic.starts[own.columns.start];
        let shares = parts(&mut by_columns, symbolic.supernodes.iter().map(count));
        let inversion = Inversion {
            factor: self,
            shares: shares.map(Mutex::new).collect(),
        };
        let nothing = Front {
            rows: &[],
            inverse: Mat::new(),
        };
        let all = 0..symbolic.supernodes.len();
        let roots = Vec::from_iter(all.filter(|&s| symbolic.supernodes[s].parent.is_none()));
        inversion.descend(&roots, nothing);
        let mut listed = vec![0.0; by_columns.len()];
        for (entry, value) in symbolic.entries.iter().zip(by_columns) {
            listed[entry.listed] = value;
        }
        out.into_iter()
            .zip(listed)
            .for_each(|(out, value)| *out = value);
    }

    /// A supernode's columns of the factor: L_ss, and the transpose of L_bs.
    fn columns(&self, supernode: &Supernode) -> [Mat<f64>; 2] {
        let own = supernode.columns.len();
        let mut triangle = Mat::zeros(own, own);
        let mut below = Mat::zeros(own, supernode.below().len());
        for index in supernode.blocks.clone() {
            let first = self.symbolic.offset(&self.symbolic.blocks[index]);
            let (upper, lower) = self.block(index).split_at_row(own - first);
            let columns = first..first + upper.ncols();
            dense::transpose_into(
                triangle.get_mut(first.., columns.clone()),
                upper.transpose(),
            );
            below.get_mut(columns, ..).copy_from(lower.transpose());
        }
        [triangle, below]
    }
}

/// The inverse on a supernode's own columns and the rows below them.
struct Front<'a> {
    rows: &'a [usize],
    inverse: Mat<f64>,
}

/// Takahashi's recurrence from the roots down. A child's rows lie within its
/// parent's front, so subtrees are independent and only the fronts on the way
/// are ever held.
struct Inversion<'a> {
    factor: &'a Supernodal,
    /// Each supernode's entries of the result.
    shares: Vec<Mutex<&'a mut [f64]>>,
}

impl<'a> Inversion<'a> {
    fn descend(&self, mut children: &'a [usize], mut front: Front<'a>) {
        let supernodes = &self.factor.symbolic.supernodes;
        // A long line of only children would overflow the stack.
        while let [only] = *children {
            children = &supernodes[only].children;
            front = self.front(only, &front);
        }
        children.par_iter().for_each(|&child| {
            self.descend(&supernodes[child].children, self.front(child, &front));
        });
    }

    fn front(&self, s: usize, parent: &Front) -> Front<'a> {
        let symbolic = &*self.factor.symbolic;
        let supernode = &symbolic.supernodes[s];
        let own = supernode.columns.len();
        let rows = &supernode.rows;
        let places: Vec<usize> = places_within(supernode.below(), parent.rows).collect();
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
        let [triangle, mut transposed] = self.factor.columns(supernode);
        let triangle = triangle.as_ref();
        dense::solve_upper(triangle, transposed.as_mut());
        let regression = transposed.transpose();
        let (mut corner, right, mut left, known) = inverse.split_at_mut(own, own);
        // Z_bs = −Z_bb Y.
        dense::add_product(left.rb_mut(), -1.0, known.rb(), regression);
        // Z_ss = (L_ss L_ssᵀ)⁻¹ − Yᵀ Z_bs.
        dense::invert_into(triangle, corner.rb_mut(), Mat::zeros(own, own).as_mut());
        dense::add_lower_product(corner.rb_mut(), -1.0, regression.transpose(), left.rb());
        if !supernode.children.is_empty() {
            dense::mirror(corner);
            dense::transpose_into(right, left.rb());
        }

        let mut share = self.shares[s].lock().expect("each share has one writer");
        let mut share = share.iter_mut();
        for (j, column) in supernode.columns.clone().enumerate() {
            for (entry, out) in symbolic.entries_of(column).iter().zip(&mut share) {
                *out = inverse[(entry.place, j)];
            }
        }
        Front { rows, inverse }
    }
}
