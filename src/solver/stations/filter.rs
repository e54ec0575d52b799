//! The precision Ω of a complete table: a dense head for each run, then one
//! filter for every later step.

use faer::prelude::*;
use rayon::prelude::*;

use super::layout::{Layout, Moments};
use crate::error::Result;
use crate::linalg::dense;

pub struct Whitening {
    /// The window's covariance C, and then its Cholesky factor L.
    pub factor: Mat<f64>,
    /// Ψᵀ, where Ψ is the last block row of L⁻¹. It maps a window to the
    /// innovations of its last step.
    pub row: Mat<f64>,
    /// C⁻¹, if it is up to date.
    inverse: Mat<f64>,
    inverted: bool,
    scratch: Mat<f64>,
}

impl Whitening {
    pub fn empty() -> Self {
        Self {
            factor: Mat::new(),
            row: Mat::new(),
            inverse: Mat::new(),
            inverted: false,
            scratch: Mat::new(),
        }
    }

    /// Factorises the window's covariance, and returns the log-determinant of
    /// the table's.
    pub fn factorise(&mut self, layout: &Layout) -> Result<f64> {
        let size = layout.window();
        let m = layout.stations;
        let head = dense::cholesky(self.factor.as_mut())?;
        // One step given the H − 1 before it has the covariance L_HH L_HHᵀ,
        // where L_HH is the last diagonal block of L.
        let step: f64 = (size - m..size)
            .map(|i| 2.0 * self.factor[(i, i)].ln())
            .sum();
        self.row = self.shorter(layout, layout.span);
        self.inverted = false;
        // A run of T steps adds log det C + (T − H) log det(L_HH L_HHᵀ).
        Ok(layout
            .runs
            .iter()
            .map(|run| head + step * (run.len() - layout.span) as f64)
            .sum())
    }

    /// Ψᵀ for a window of this many steps.
    pub fn shorter(&self, layout: &Layout, steps: usize) -> Mat<f64> {
        let size = steps * layout.stations;
        // A shorter window's L is a leading block.
        dense::last_filter(self.factor.get(..size, ..size), layout.stations)
    }

    /// How far the innovations of a shorter filter are from the full one's, in
    /// standard deviations.
    pub fn error(&self, layout: &Layout, steps: usize) -> f64 {
        let size = layout.window();
        let m = layout.stations;
        let row = self.shorter(layout, steps);
        let mut difference = self.row.clone();
        let mut recent = difference
            .as_mut()
            .subrows_mut(size - row.nrows(), row.nrows());
        recent -= &row;
        // δ² = tr(Δ C Δᵀ) = ‖Lᵀ Δᵀ‖², where Δ is the difference of the two Ψ.
        let mut whitened = Mat::zeros(size, m);
        dense::multiply_by_upper(whitened.as_mut(), self.factor.as_ref(), difference.as_ref());
        whitened.norm_l2()
    }

    /// C⁻¹.
    pub fn inverse(&mut self) -> MatRef<'_, f64> {
        if !std::mem::replace(&mut self.inverted, true) {
            let size = self.factor.nrows();
            dense::reshape(&mut self.inverse, size, size);
            dense::reshape(&mut self.scratch, size, size);
            dense::invert_into(
                self.factor.as_ref(),
                self.inverse.as_mut(),
                self.scratch.as_mut(),
            );
        }
        self.inverse.as_ref()
    }

    /// Ω between two cells of a run of `length` steps, as a function of
    /// (length, later cell, earlier cell).
    pub fn precision(
        &mut self,
        layout: &Layout,
    ) -> impl Fn(usize, usize, usize) -> f64 + Sync + use<'_> {
        let size = layout.window();
        let m = layout.stations;
        self.inverse();
        if layout.has_tails() {
            // Ω = (C⁻¹ on the head) + Σ_s (ΨᵀΨ on the window from step s).
            // Cumulative sums of ΨᵀΨ along its block diagonals turn the sum
            // over s into a difference of two entries.
            self.scratch.fill(0.0);
            dense::add_lower_product(
                self.scratch.as_mut(),
                1.0,
                self.row.as_ref(),
                self.row.transpose(),
            );
            dense::sum_diagonals_upwards(&mut self.scratch, m);
        }
        let inverse = &self.inverse;
        let sums = &self.scratch;
        let span = layout.span;
        move |length, i, j| {
            let head = if i < size { inverse[(i, j)] } else { 0.0 };
            // The windows after the head that hold both cells start at these
            // steps.
            let first = (i / m + 1).saturating_sub(span).max(1);
            let last = (j / m).min(length - span);
            let up_to = |start: usize| {
                if i - start * m < size {
                    sums[(i - start * m, j - start * m)]
                } else {
                    0.0
                }
            };
            if first <= last {
                head + up_to(last) - up_to(first - 1)
            } else {
                head
            }
        }
    }

    /// C⁻¹ times the head of each run, for each column of the table in turn.
    fn solved_heads(&self, layout: &Layout, table: &Mat<f64>) -> Mat<f64> {
        let runs = layout.runs.len();
        let cell = |i: usize, k: usize| {
            table[(layout.runs[k % runs].start * layout.stations + i, k / runs)]
        };
        let mut heads = Mat::from_fn(layout.window(), runs * table.ncols(), cell);
        dense::solve(self.factor.as_ref(), heads.as_mut());
        heads
    }

    /// Ω times each column of a table.
    pub fn precision_product(&self, layout: &Layout, table: &Mat<f64>) -> Mat<f64> {
        let m = layout.stations;
        let heads = self.solved_heads(layout, table);
        let mut product = Mat::zeros(table.nrows(), table.ncols());
        product
            .par_col_iter_mut()
            .enumerate()
            .for_each(|(column, out)| {
                let out = out
                    .try_as_col_major_mut()
                    .expect("columns are contiguous")
                    .as_slice_mut();
                for (k, run) in layout.runs.iter().enumerate() {
                    out[run.start * m..][..layout.window()]
                        .copy_from_slice(heads.col_as_slice(column * layout.runs.len() + k));
                }
                for (start, windows) in layout.tails(table.col_as_slice(column)) {
                    // A window y adds Ψᵀe to its cells, with e = Ψ y.
                    let innovations = dense::product(self.row.transpose(), windows);
                    let spread = dense::product(self.row.as_ref(), innovations.as_ref());
                    for k in 0..spread.ncols() {
                        out[(start + k) * m..]
                            .iter_mut()
                            .zip(spread.col_as_slice(k))
                            .for_each(|(to, from)| *to += from);
                    }
                }
            });
        product
    }

    /// The lower triangle of G, such that the log-likelihood changes by tr(G
    /// dC).
    ///
    /// A head y adds C⁻¹yyᵀC⁻¹ − C⁻¹ to 2G. With N = Σ y eᵀ over the n later
    /// windows y and their innovations e, those add ZΨ + ΨᵀZᵀ, where
    /// Z = C⁻¹N − ½Ψᵀ(ΨN + nI).
    pub fn covariance_gradient(
        &mut self,
        layout: &Layout,
        table: &Mat<f64>,
        moments: &Moments,
        out: &mut Mat<f64>,
    ) {
        let size = layout.window();
        let m = layout.stations;
        self.inverse();
        dense::reshape(out, size, size);
        // G = ½ Σ_heads (C⁻¹ y yᵀ C⁻¹ − C⁻¹), with y at its posterior mean.
        let factor = -0.5 * layout.runs.len() as f64;
        faer::zip!(&mut *out, &self.inverse)
            .for_each(|faer::unzip!(out, inverse)| *out = factor * inverse);
        let heads = self.solved_heads(layout, table);
        dense::add_lower_product(out.as_mut(), 0.5, heads.as_ref(), heads.transpose());
        // E[y yᵀ] also has Cov(y), which adds ½ C⁻¹ (Σ Cov(y)) C⁻¹.
        let columns = Mat::from_fn(size, moments.head_cells.len(), |i, k| {
            self.inverse[(i, moments.head_cells[k])]
        });
        dense::add_lower_product(
            out.as_mut(),
            0.5,
            dense::product(columns.as_ref(), moments.head.as_ref()).as_ref(),
            columns.transpose(),
        );
        if !layout.has_tails() {
            return;
        }
        // N = Σ E[y yᵀ] Ψᵀ = (Σ Cov(y)) Ψᵀ + Σ y eᵀ.
        let mut cross = Mat::zeros(size, m);
        let mut inner = Mat::zeros(m, m);
        if let Some(tails) = &moments.tails {
            dense::multiply(cross.as_mut(), tails.as_ref(), self.row.as_ref());
        }
        for (_, windows) in
            (0..table.ncols()).flat_map(|column| layout.tails(table.col_as_slice(column)))
        {
            let innovations = dense::product(self.row.transpose(), windows);
            dense::add_product(cross.as_mut(), 1.0, windows, innovations.transpose());
        }
        let later: usize = layout.runs.iter().map(|run| run.len() - layout.span).sum();
        // Ψ N + n I.
        (0..m).for_each(|i| inner[(i, i)] = later as f64);
        dense::add_product(inner.as_mut(), 1.0, self.row.transpose(), cross.as_ref());
        // Z = C⁻¹N − ½ Ψᵀ (Ψ N + n I).
        let mut z = dense::product(self.inverse.as_ref(), cross.as_ref());
        dense::add_product(z.as_mut(), -0.5, self.row.as_ref(), inner.as_ref());
        // G ← G + ½ (Z Ψ + Ψᵀ Zᵀ).
        dense::add_lower_product(out.as_mut(), 0.5, z.as_ref(), self.row.transpose());
        dense::add_lower_product(out.as_mut(), 0.5, self.row.as_ref(), z.transpose());
    }
}
