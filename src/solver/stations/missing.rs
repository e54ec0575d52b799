//! The stations × steps table, and the posterior of the cells in it that the
//! data do not fix.

use std::ops::Range;
use std::sync::Arc;

use faer::prelude::*;

use super::filter::Whitening;
use crate::data::{Schedule, Series, Slots};
use crate::error::Result;
use crate::linalg::{BlockTridiagonal, dense};

/// Where the rows and targets of a series lie in the table. A cell is
/// `step * stations + slot`.
pub struct Layout {
    pub stations: usize,
    /// H, the steps in a window.
    pub span: usize,
    /// The steps of each run. One shorter than a window is padded with missing
    /// cells.
    pub runs: Vec<Range<usize>>,
    pub rows: Vec<usize>,
    pub targets: Vec<usize>,
    /// Each row's extra error variance, unless all are zero.
    pub own: Option<Arc<[f64]>>,
    /// The missing cells in order.
    missing: Vec<Cell>,
    /// Where each block of H steps starts among them, then their count.
    blocks: Vec<usize>,
}

struct Cell {
    cell: usize,
    run: usize,
    /// One over the extra error variance of its observation, and zero if it has
    /// none.
    precision: f64,
}

impl Layout {
    pub fn new(series: &Series, slots: &Slots, span: usize, own: Option<Arc<[f64]>>) -> Self {
        let m = slots.sites.len();
        let mut runs = Vec::<Range<usize>>::new();
        let mut padded = Vec::new();
        for run in &series.runs {
            let start = runs.last().map_or(0, |run| run.end);
            runs.push(start..start + run.len().max(span));
            padded.extend(start..start + run.len());
        }
        let cells = |schedule: &Schedule, slots: &[u32]| -> Vec<usize> {
            schedule
                .entries()
                .zip(slots)
                .map(|((step, _), &slot)| padded[step] * m + slot as usize)
                .collect()
        };
        let rows = cells(&series.rows, &slots.rows);
        let targets = cells(&series.targets, &slots.targets);
        let mut precisions = vec![0.0; runs.last().map_or(0, |run| run.end * m)];
        rows.iter().enumerate().for_each(|(row, &cell)| {
            precisions[cell] = own.as_ref().map_or(f64::INFINITY, |own| own[row].recip())
        });
        let mut missing = Vec::new();
        let mut blocks = vec![0];
        for (run, steps) in runs.iter().enumerate() {
            for first in steps.clone().step_by(span) {
                let cells = (first * m..steps.end.min(first + span) * m)
                    .filter(|&cell| precisions[cell].is_finite());
                missing.extend(cells.map(|cell| Cell {
                    cell,
                    run,
                    precision: precisions[cell],
                }));
                blocks.push(missing.len());
            }
        }
        Self {
            stations: m,
            span,
            runs,
            rows,
            targets,
            own,
            missing,
            blocks,
        }
    }

    pub fn own(&self, row: usize) -> f64 {
        self.own.as_ref().map_or(0.0, |own| own[row])
    }

    pub fn cells(&self) -> usize {
        self.runs.last().map_or(0, |run| run.end * self.stations)
    }

    /// The cells in a window.
    pub fn window(&self) -> usize {
        self.span * self.stations
    }

    pub fn has_tails(&self) -> bool {
        self.runs.iter().any(|run| run.len() > self.span)
    }

    /// The windows that follow the heads, as overlapping columns of a table,
    /// some at a time. Each lot comes with the step at which its first window
    /// starts.
    pub fn tails<'a>(&'a self, table: &'a [f64]) -> impl Iterator<Item = (usize, MatRef<'a, f64>)> {
        const LOT: usize = 128;
        self.runs.iter().flat_map(move |run| {
            let end = run.end + 1 - self.span;
            (run.start + 1..end).step_by(LOT).map(move |start| {
                let cells = &table[start * self.stations..];
                (
                    start,
                    MatRef::from_column_major_slice_with_stride(
                        cells,
                        self.window(),
                        LOT.min(end - start),
                        self.stations,
                    ),
                )
            })
        })
    }

    /// A table with the rows of x in their cells and zeros elsewhere.
    pub fn scatter(&self, x: MatRef<'_, f64>) -> Mat<f64> {
        let mut table = Mat::zeros(self.cells(), x.ncols());
        for j in 0..x.ncols() {
            self.rows
                .iter()
                .enumerate()
                .for_each(|(row, &cell)| table[(cell, j)] = x[(row, j)]);
        }
        table
    }

    /// A missing cell's place within its run, and the run's steps.
    fn local(&self, missing: usize) -> (usize, usize) {
        let Cell { cell, run, .. } = &self.missing[missing];
        let m = self.stations;
        (cell - self.runs[*run].start * m, self.runs[*run].len())
    }
}

/// The factor of B = Ω_ll + diag(precision), the missing cells' posterior
/// precision.
#[derive(Default)]
pub struct Missing(BlockTridiagonal);

/// The missing cells' posterior covariance, summed as the gradient needs it.
pub struct Moments {
    /// The cells of a window that are missing in some head, and the sum over
    /// the heads on those cells.
    pub head_cells: Vec<usize>,
    pub head: Mat<f64>,
    /// The sum over all the later windows.
    pub tails: Option<Mat<f64>>,
}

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
