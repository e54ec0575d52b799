//! The likelihood of each step given the p steps before it.
//!
//! Each factor is a ratio of two marginal densities, so
//!
//! ```text
//! ℓ = Σ log p(a window of p + 1 steps) − Σ log p(the p steps that two share).
//! ```

use std::ops::Range;
use std::sync::Arc;

use faer::prelude::*;

use super::density::Windows;
use crate::data::{Series, Slots};
use crate::error::Result;
use crate::latent::Sum;
use crate::likelihood::Weights;
use crate::linalg::{Linearised, dense};
use crate::parameter::Parameters;
use crate::solver::stations::layout::Layout;
use crate::solver::stations::{KernelCovariance, NetworkCovariance, step_information};
use crate::solver::{Diagnostics, Marginal, Workspace};

/// Whole windows add to the log-likelihood, and their overlaps take from it.
const SIGNS: [f64; 2] = [1.0, -1.0];
/// With a larger share of cells missing, or fewer steps, the information of a
/// complete step does not give the standard errors.
const FEW_GAPS: f64 = 0.05;
const MANY_STEPS: usize = 50;

pub struct Conditional {
    covariance: KernelCovariance,
    series: Arc<Series>,
    layout: Layout,
    /// The whole windows, and their overlaps.
    windows: [Windows; 2],
    /// The Cholesky factor L of a window's covariance.
    factor: Mat<f64>,
    /// Ψᵀ, where Ψ is the last block row of L⁻¹.
    filter: Mat<f64>,
    /// The one column that a search gives at every evaluation.
    searched: Option<Summary>,
}

/// Some columns as a table, with the second moments of its windows.
struct Summary {
    table: Mat<f64>,
    moments: [Mat<f64>; 2],
}

/// The steps at which windows start, with each run's first or without it. A window whose last step has
/// no reading would cancel its overlap, so neither is taken. That spares the nights of sunlight.
fn starts(layout: &Layout, with_first: bool) -> Vec<Range<usize>> {
    let is_read = |step: usize| {
        layout
            .gaps(step..step + 1)
            .precisions
            .iter()
            .filter(|&&own| own == 0.0)
            .count()
            < layout.stations
    };
    let mut starts = Vec::<Range<usize>>::new();
    for run in &layout.runs {
        let is_taken = |&start: &usize| match start == run.start {
            true => with_first,
            false => is_read(start + layout.span - 1),
        };
        for start in (run.start..run.end + 1 - layout.span).filter(is_taken) {
            match starts.last_mut().filter(|last| last.end == start) {
                Some(last) => last.end += 1,
                None => starts.push(start..start + 1),
            }
        }
    }
    starts
}

impl Conditional {
    pub fn new(
        sum: Sum,
        series: Arc<Series>,
        slots: &Slots,
        lags: usize,
        weights: &Weights,
    ) -> Self {
        let span = series.longest_run().min(lags + 1);
        let layout = Layout::new(&series, slots, span, weights.levelled().own);
        let windows = [0, 1]
            .map(|shorter| Windows::new(&layout, span - shorter, starts(&layout, shorter == 0)));
        Self {
            covariance: KernelCovariance::new(sum, &series, slots),
            series,
            layout,
            windows,
            factor: Mat::new(),
            filter: Mat::new(),
            searched: None,
        }
    }

    /// The likelihood that takes each run's first p steps as given, and has no term for them.
    pub fn given_heads(mut self) -> Self {
        let starts = starts(&self.layout, true);
        self.windows[1] = Windows::new(&self.layout, self.layout.span - 1, starts);
        self
    }

    fn summary(&self, x: MatRef<'_, f64>) -> Summary {
        let table = self.layout.scatter(x);
        Summary {
            moments: self
                .windows
                .each_ref()
                .map(|windows| windows.moment(&table)),
            table,
        }
    }

    /// Sets the parameters, and returns the log-determinant and the quadratic
    /// form of a summary.
    fn sums(
        &mut self,
        at: &Linearised<Parameters>,
        weights: &Weights,
        summary: &Summary,
    ) -> Result<[f64; 2]> {
        let size = self.layout.window();
        let past = size - self.layout.stations;
        dense::reshape(&mut self.factor, size, size);
        self.covariance
            .fill(at, &weights.levelled(), &mut self.factor)?;
        dense::cholesky(self.factor.as_mut())?;
        self.filter = dense::last_filter(self.factor.as_ref(), self.layout.stations);
        // Λ_(p+1) = (Λ_p on the first p steps) + ΨᵀΨ.
        let shorter = dense::invert(self.factor.get(..past, ..past));
        let mut whole = Mat::zeros(size, size);
        whole.get_mut(..past, ..past).copy_from(&shorter);
        dense::add_lower_product(
            whole.as_mut(),
            1.0,
            self.filter.as_ref(),
            self.filter.transpose(),
        );
        dense::mirror(whole.as_mut());
        self.windows[0].set(whole, &self.factor);
        self.windows[1].set(shorter, &self.factor);
        let of = |k: usize| self.windows[k].sums(&summary.table, &summary.moments[k]);
        let [whole, shared] = [of(0)?, of(1)?];
        Ok([whole[0] - shared[0], whole[1] - shared[1]])
    }

    /// The gradient for a summary whose columns are multiplied by √`weight`.
    fn slopes(&mut self, summary: &Summary, weight: f64) -> Result<Vec<f64>> {
        let size = self.layout.window();
        let mut gradient = Mat::zeros(size, size);
        for ((windows, moment), sign) in self.windows.iter().zip(&summary.moments).zip(SIGNS) {
            windows.add_gradient(&summary.table, moment, weight, sign, &mut gradient)?;
        }
        self.covariance.pull_back(&mut gradient)
    }
}

impl Marginal for Conditional {
    fn evaluate(
        &mut self,
        at: &Linearised<Parameters>,
        weights: &Weights,
        x: MatRef<'_, f64>,
    ) -> Result<(f64, Mat<f64>)> {
        let [log_det, _] = self.sums(at, weights, &self.summary(x.subcols(0, 0)))?;
        let table = self.layout.scatter(x);
        let mut solved = Mat::zeros(table.nrows(), table.ncols());
        for (windows, sign) in self.windows.iter().zip(SIGNS) {
            if windows.size() > 0 && x.ncols() > 0 {
                windows.add_solves(&self.layout, &table, sign, &mut solved)?;
            }
        }
        Ok((log_det, dense::rows(solved.as_ref(), &self.layout.rows)))
    }

    fn products(
        &mut self,
        at: &Linearised<Parameters>,
        weights: &Weights,
        x: MatRef<'_, f64>,
    ) -> Result<(f64, Mat<f64>)> {
        if x.ncols() != 1 {
            let (log_det, solved) = self.evaluate(at, weights, x)?;
            return Ok((log_det, dense::product(x.transpose(), solved.as_ref())));
        }
        let summary = self.searched.take().unwrap_or_else(|| self.summary(x));
        let sums = self.sums(at, weights, &summary);
        self.searched = Some(summary);
        sums.map(|[log_det, quadratic]| (log_det, Mat::full(1, 1, quadratic)))
    }

    fn gradient(&mut self, residuals: MatRef<'_, f64>) -> Result<Vec<f64>> {
        self.slopes(&self.summary(residuals), 1.0)
    }

    fn gradient_of(&mut self, x: MatRef<'_, f64>, contrasts: MatRef<'_, f64>) -> Result<Vec<f64>> {
        let Some(summary) = self.searched.take() else {
            return self.gradient(dense::product(x, contrasts).as_ref());
        };
        let slopes = self.slopes(&summary, contrasts.squared_norm_l2());
        self.searched = Some(summary);
        slopes
    }

    fn information(&self, _residual: MatRef<'_, f64>) -> Result<Mat<f64>> {
        step_information(
            &self.covariance,
            &self.factor,
            self.filter.as_ref(),
            &self.layout,
            &self.series,
        )
    }
}

impl Workspace for Conditional {
    fn diagnostics(&self) -> Diagnostics {
        let Layout { missing, runs, .. } = &self.layout;
        Diagnostics {
            rough_information: missing.len() as f64 > FEW_GAPS * self.layout.cells() as f64
                || self.series.steps() < MANY_STEPS * runs.len(),
            ..Diagnostics::default()
        }
    }
}
