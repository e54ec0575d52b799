//! The stations × steps table, and which of its cells the data do not fix.

use std::ops::Range;
use std::sync::Arc;

use faer::prelude::*;

use crate::data::{Schedule, Series, Slots};
use crate::linalg::Gaps;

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
    pub missing: Vec<Cell>,
    /// Where each block of H steps starts among them, then their count.
    pub blocks: Vec<usize>,
}

pub struct Cell {
    pub cell: usize,
    pub run: usize,
    /// One over the extra error variance of its observation, and zero if it has
    /// none.
    pub precision: f64,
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

    /// The missing cells of some steps, counted from their first cell.
    pub fn gaps(&self, steps: Range<usize>) -> Gaps {
        let [first, end] = [steps.start, steps.end].map(|step| step * self.stations);
        let before = |cell: usize| self.missing.partition_point(|missing| missing.cell < cell);
        let (entries, precisions) = self.missing[before(first)..before(end)]
            .iter()
            .map(|missing| (missing.cell - first, missing.precision))
            .unzip();
        Gaps {
            entries,
            precisions,
        }
    }

    /// A missing cell's place within its run, and the run's steps.
    pub fn local(&self, missing: usize) -> (usize, usize) {
        let Cell { cell, run, .. } = &self.missing[missing];
        let m = self.stations;
        (cell - self.runs[*run].start * m, self.runs[*run].len())
    }
}

/// The missing cells' posterior covariance, summed as the gradient needs it.
pub struct Moments {
    /// The cells of a window that are missing in some head, and the sum over
    /// the heads on those cells.
    pub head_cells: Vec<usize>,
    pub head: Mat<f64>,
    /// The sum over all the later windows.
    pub tails: Option<Mat<f64>>,
}
