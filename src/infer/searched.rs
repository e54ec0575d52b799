//! The rows and the likelihood that a search for the parameters sees. They may be cheaper
//! than those that the fit reports, and predicts with.

use std::ops::Range;
use std::sync::Arc;

use faer::prelude::*;

use crate::data::Series;
use crate::linalg::dense;
use crate::solver::{LikelihoodKind, SolverOptions, conditional_flops};

/// A stretch has this many windows' worth of steps.
const WINDOWS: usize = 8;

/// What a search on the conditional likelihood may spend at each evaluation.
const CONDITIONAL: Budget = Budget {
    gap_flops: 3e9,
    rows: usize::MAX,
};
/// This many terms of Vecchia's likelihood take a fifth of a second, and fix a range to about 3%.
const MOST_TERMS: usize = 20_000;
const NEIGHBOURS: usize = 20;
/// The flops of dense algebra that take as long as one such term and its gradient.
const FLOPS_PER_TERM: f64 = 1e6;
/// Whittle's likelihood drops a cell that any frame of a window lacks, and the conditional
/// one factorises each window whose readings have weights of their own. Vecchia's does
/// better once that is so of this share of the readings.
const UNEVEN: f64 = 0.15;

pub struct Searched {
    pub series: Arc<Series>,
    /// What the mean's least-squares fit leaves, so that its moments are summed only once.
    pub residual: Mat<f64>,
    pub options: SolverOptions,
}

/// Whether the readings are too uneven for the likelihood of a grid or a network.
pub fn needs_neighbours(series: &Series) -> bool {
    let uneven = match (&series.stack, &series.variances) {
        (Some(stack), _) if stack.grid.motion.is_none() && stack.shore.is_none() => {
            // One image has only its own large scales, which Whittle's tiles would lose.
            if series.longest_run() == 1 {
                1.0
            } else {
                stack.unpaired_share()
            }
        }
        (None, Some(variances)) => {
            let least = variances.iter().copied().fold(f64::INFINITY, f64::min);
            variances.iter().filter(|&&own| own > least).count() as f64 / variances.len() as f64
        }
        _ => 0.0,
    };
    series.comm.is_alone() && uneven > UNEVEN
}

impl Searched {
    /// `None` if the search sees the problem as it stands.
    pub fn new(
        series: &Arc<Series>,
        residual: MatRef<'_, f64>,
        options: &SolverOptions,
    ) -> Option<Self> {
        let rows = series.count();
        let by_neighbours = || Self {
            series: series.clone(),
            residual: residual.to_owned(),
            options: options.vecchia(
                options.neighbours.unwrap_or(NEIGHBOURS),
                rows.div_ceil(MOST_TERMS),
            ),
        };
        let is_alone = series.comm.is_alone();
        match options.likelihood {
            LikelihoodKind::Conditional => {
                let lags = options.lags_for(series);
                let [complete, _] = conditional_flops(series, series.row_slots().sites.len(), lags);
                let is_wide = complete > FLOPS_PER_TERM * MOST_TERMS as f64;
                if is_alone && is_wide || needs_neighbours(series) {
                    return Some(by_neighbours());
                }
                let (series, residual) = thinned(series, residual, lags, CONDITIONAL);
                Some(Self {
                    series,
                    residual,
                    options: options.clone(),
                })
            }
            LikelihoodKind::Vecchia if is_alone && rows > MOST_TERMS => Some(by_neighbours()),
            _ => (series.stack.is_some() && needs_neighbours(series)).then(by_neighbours),
        }
    }

    /// A word on what the search did without, if anything.
    pub fn note(&self, whole: &Series, options: &SolverOptions) -> Option<String> {
        let count = self.series.count() / self.options.stride;
        let method = match self.options.likelihood {
            LikelihoodKind::Vecchia => "each given its nearest earlier ones",
            _ => "in stretches throughout the record, since the gaps are costly",
        };
        (count < whole.count() || self.options.likelihood != options.likelihood).then(|| {
            format!("the covariance's parameters and their errors come from {count} of the readings, {method}")
        })
    }
}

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
