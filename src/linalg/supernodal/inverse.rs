//! The inverse on the pattern of the factor.

use faer::prelude::*;
use rayon::prelude::*;

use super::{Shares, Supernodal, dense, places_within};

impl Supernodal {
    /// Writes A⁻¹ at the analysed entries into `out`, for about twice the flops
    /// of the factorisation.
    pub fn selected_inverse<'a>(&mut self, out: impl IntoIterator<Item = &'a mut f64>) {
        let begin = self.symbolic.supernode_begin();
        let end = self.symbolic.supernode_end();
        let mut values = std::mem::take(&mut self.values);
        let inversion = Inversion {
            factor: self,
            shares: self.shares(&mut values, |s| self.starts[end[s]] - self.starts[begin[s]]),
        };
        let nothing = Front {
            rows: Vec::new(),
            inverse: Mat::new(),
        };
        inversion.descend(self.symbolic.n_supernodes(), nothing);
        drop(inversion);
        out.into_iter()
            .enumerate()
            .for_each(|(k, out)| *out = values[self.slots[k]]);
        self.values = values;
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
    shares: Shares<'a>,
}

impl Inversion<'_> {
    fn descend(&self, mut parent: usize, mut front: Front) {
        while let [only] = self.factor.children[parent][..] {
            parent = only;
            front = self.front(only, &front);
        }
        self.factor.children[parent]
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
        if !self.factor.children[s].is_empty() {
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
