//! The rows that a search on the conditional likelihood sees.

use std::ops::Range;
use std::sync::Arc;

use faer::prelude::*;

use crate::data::Series;
use crate::linalg::dense;
use crate::solver::conditional_flops;

/// A stretch has this many windows' worth of steps.
const WINDOWS: usize = 8;

/// Limits on the work of one evaluation.
pub struct Budget {
    /// The flops on gaps, beyond a few times those on a complete table.
    pub gap_flops: f64,
    pub rows: usize,
}

/// All the rows if they are within the budget, and otherwise stretches of them
/// that are spread evenly through the record, with their residuals.
pub fn thinned(
    series: &Arc<Series>,
    residual: MatRef<'_, f64>,
    lags: usize,
    budget: Budget,
) -> (Arc<Series>, Mat<f64>) {
    let [complete, gaps] = conditional_flops(series, series.row_slots().sites.len(), lags);
    let share = ((budget.gap_flops + 2.0 * complete) / gaps)
        .min(budget.rows as f64 / series.count() as f64);
    let length = WINDOWS * (lags + 1);
    let pieces = |run: &Range<usize>| {
        let Range { start, end } = *run;
        let count = (run.len() / length).max(1);
        (0..count).map(move |k| {
            start + k * (end - start) / count..start + (k + 1) * (end - start) / count
        })
    };
    let mut stretches: Vec<Range<usize>> = series.runs.iter().flat_map(pieces).collect();
    stretches.retain(|steps| !series.rows.during(steps.clone()).is_empty());
    let count = ((share * stretches.len() as f64).ceil() as usize).max(WINDOWS);
    if count >= stretches.len() {
        return (series.clone(), residual.to_owned());
    }
    let chosen = (0..count).map(|k| stretches[(2 * k + 1) * stretches.len() / (2 * count)].clone());
    let (part, rows) = series.part(&Vec::from_iter(chosen), |_| true);
    (part.into(), dense::rows(residual, &rows))
}
