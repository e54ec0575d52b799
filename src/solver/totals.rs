//! The variance of a weighted sum of targets, in closed form.
//!
//! With weights w on the targets, whose covariance is K, and covariances c between the
//! sum and the rows, kriging leaves it the variance wᵀK w − cᵀC⁻¹c.

use indexmap::IndexSet;
use rayon::prelude::*;

use super::stations::WindowKriging;
use super::vecchia::LocalKriging;
use super::{Job, Posterior, spectral};
use crate::error::Result;

/// Some targets of one step, with their weights.
pub type Total = Vec<(usize, f64)>;

/// A posterior that knows the covariance of its errors.
pub trait Totals: Posterior {
    fn variances_of(&self, totals: &[Total]) -> Result<Vec<f64>>;
}

/// `None` for a job on a mesh or beside a barrier, and where draws would cost less than these totals.
pub fn workspace(job: &Job, totals: &[Total]) -> Result<Option<Box<dyn Totals>>> {
    /// On a grid, a total takes one solve, as a draw of its step does. Other solvers visit its
    /// pairs of cells, which beyond this many cost more than draws of them.
    const MOST_IN_STEP: usize = 256;
    const MOST_CELLS: usize = 5000;
    let Job {
        sum,
        series,
        options,
        ..
    } = job;
    let is_quick = match &series.stack {
        Some(stack) => stack.shore.is_none() && totals.len() <= MOST_IN_STEP * series.steps(),
        None => totals.iter().all(|total| total.len() <= MOST_CELLS),
    };
    if !is_quick || job.stationary().is_none() || !series.comm.is_alone() {
        return Ok(None);
    }
    let mut workspace: Box<dyn Totals> = match options.is_conditional() && !sum.has_offsets {
        _ if series.stack.is_some() => match spectral::kriging(job) {
            Some(kriging) => kriging,
            None => return Ok(None),
        },
        true => Box::new(WindowKriging::new(
            sum.clone(),
            series.clone(),
            &series.row_slots(),
            options.lags_for(series),
            &job.weights,
        )),
        false => Box::new(LocalKriging::new(
            sum.clone(),
            series.clone(),
            options.neighbours(),
        )),
    };
    workspace.condition(job.at, &job.weights)?;
    Ok(Some(workspace))
}

/// Σ_ij w_i w_j C_ij, for a symmetric C that is given by its entries.
pub fn quadratic<T: Sync>(terms: &[(T, f64)], covariance: impl Fn(&T, &T) -> f64 + Sync) -> f64 {
    let row = |(i, (a, weight)): (usize, &(T, f64))| {
        let earlier: f64 = terms[..i]
            .iter()
            .map(|(b, other)| other * covariance(a, b))
            .sum();
        weight * (2.0 * earlier + weight * covariance(a, a))
    };
    let rows: Vec<f64> = terms.par_iter().enumerate().map(row).collect();
    rows.iter().sum()
}

/// The distinct lists of sites and weights, up to a factor, and for each total which it is
/// and that factor. A region has the same list at every step.
pub fn supports(totals: impl Iterator<Item = Total>) -> (Vec<Total>, Vec<(usize, f64)>) {
    let mut keys = IndexSet::new();
    let mut distinct = Vec::new();
    let mut number = |mut total: Total| {
        let factor = total
            .iter()
            .fold(f64::MIN_POSITIVE, |most, term| most.max(term.1.abs()));
        total.iter_mut().for_each(|term| term.1 /= factor);
        // Single precision hides the rounding in that division.
        let key = total
            .iter()
            .map(|&(site, weight)| (site, (weight as f32).to_bits()));
        let (k, is_new) = keys.insert_full(Vec::from_iter(key));
        distinct.extend(is_new.then_some(total));
        (k, factor)
    };
    let numbers = totals.map(&mut number).collect();
    (distinct, numbers)
}
