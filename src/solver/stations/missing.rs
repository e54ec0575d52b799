//! The posterior of the cells of the table that the data do not fix.

use faer::prelude::*;

use super::filter::Whitening;
use super::layout::{Layout, Moments};
use crate::error::Result;
use crate::linalg::{BlockTridiagonal, dense};

/// The factor of B = Ω_ll + diag(precision), the missing cells' posterior
/// precision.
#[derive(Default)]
pub struct Missing(BlockTridiagonal);

impl Missing {
    /// Returns what the missing cells add to the log-determinant of the
    /// complete table.
    pub fn factorise(&mut self, layout: &Layout, filter: &mut Whitening) -> Result<f64> {
        if layout.missing.is_empty() {
            return Ok(0.0);
        }
        let precision = filter.precision(layout);
        let cells = &layout.missing;
        self.0 = BlockTridiagonal::default();
        // Ω joins no cells that are H or more steps apart, so B is tridiagonal
        // in blocks of H steps.
        self.0 = BlockTridiagonal::from_fn(layout.blocks.clone(), |i, j| {
            match (layout.local(i), layout.local(j)) {
                _ if cells[i].run != cells[j].run => 0.0,
                ((later, length), (earlier, _)) => {
                    precision(length, later, earlier)
                        + if i == j { cells[i].precision } else { 0.0 }
                }
            }
        });
        // log det B + Σ log d_i, over the extra error variances d_i > 0.
        let errors: f64 = cells
            .iter()
            .filter(|cell| cell.precision > 0.0)
            .map(|cell| cell.precision.ln())
            .sum();
        Ok(self.0.factorise()? - errors)
    }

    /// Moves the missing cells of each column to their posterior means.
    pub fn fill(&self, layout: &Layout, filter: &Whitening, table: &mut Mat<f64>) {
        if layout.missing.is_empty() {
            return;
        }
        // y_l ← y_l − B⁻¹ (Ω y)_l. A cell with a reading starts at it, so its
        // own error adds nothing to the right-hand side.
        let product = filter.precision_product(layout, table);
        let mut shifts = Mat::from_fn(layout.missing.len(), table.ncols(), |k, j| {
            product[(layout.missing[k].cell, j)]
        });
        self.0.solve(shifts.as_mut());
        for j in 0..table.ncols() {
            layout
                .missing
                .iter()
                .enumerate()
                .for_each(|(k, missing)| table[(missing.cell, j)] -= shifts[(k, j)]);
        }
    }

    /// The posterior variances of these missing cells.
    pub fn variances(&self, layout: &Layout, cells: &[usize]) -> Vec<f64> {
        // Var(y_i | the rows) = (B⁻¹)_ii.
        let diagonal = self.0.selected_inverse().diagonal();
        cells
            .iter()
            .map(|&cell| {
                diagonal[layout
                    .missing
                    .partition_point(|missing| missing.cell < cell)]
            })
            .collect()
    }

    pub fn moments(&self, layout: &Layout) -> Moments {
        let size = layout.window();
        let m = layout.stations;
        let mut head_cells: Vec<usize> = (0..layout.missing.len())
            .map(|k| layout.local(k).0)
            .filter(|&cell| cell < size)
            .collect();
        head_cells.sort_unstable();
        head_cells.dedup();
        let mut places = vec![0; size];
        head_cells
            .iter()
            .enumerate()
            .for_each(|(place, &cell)| places[cell] = place);
        let mut head = Mat::zeros(head_cells.len(), head_cells.len());
        let mut tails =
            (layout.has_tails() && !layout.missing.is_empty()).then(|| Mat::zeros(size, size));
        // A pair of cells stands in a range of windows, and so along part of a
        // block diagonal of the sum. Mark the two ends of each part, and
        // accumulate along the diagonals afterwards.
        self.0.selected_inverse().for_each(|k, l, covariance| {
            let (i, length) = layout.local(k);
            let (j, _) = layout.local(l);
            if layout.missing[k].run != layout.missing[l].run {
                return;
            }
            if i < size {
                head[(places[i], places[j])] += covariance;
            }
            let first = (i / m + 1).saturating_sub(layout.span).max(1);
            let last = (j / m).min(length - layout.span);
            if let Some(tails) = tails.as_mut().filter(|_| first <= last) {
                tails[(i - last * m, j - last * m)] += covariance;
                if i - (first - 1) * m < size {
                    tails[(i - (first - 1) * m, j - (first - 1) * m)] -= covariance;
                }
            }
        });
        dense::mirror(head.as_mut());
        if let Some(tails) = &mut tails {
            dense::sum_diagonals_downwards(tails, m);
            dense::mirror(tails.as_mut());
        }
        Moments {
            head_cells,
            head,
            tails,
        }
    }
}
