//! A filter that sets aside readings which the past and the other stations
//! contradict.
//!
//! It looks only backwards in time, so a forecast that uses its verdicts sees
//! nothing after its origin.

use std::sync::Arc;

use faer::prelude::*;

use super::rolling::{Belief, Regressions};
use super::{KernelCovariance, Window, first_span};
use crate::data::Series;
use crate::error::Result;
use crate::latent::Sum;
use crate::likelihood::Weights;
use crate::linalg::{Linearised, dense, quantile};
use crate::parameter::Parameters;

/// A reading is set aside this many standard deviations out, and the next one
/// on the same side at fewer.
const ONSET: f64 = 5.0;
const ONGOING: f64 = 3.0;
const SPAN: usize = 6;

/// For each row, its miss if it was set aside, and otherwise zero.
pub fn misses(
    sum: Sum,
    at: &Parameters,
    weights: &Weights,
    series: Arc<Series>,
    residual: MatRef<'_, f64>,
) -> Result<Vec<f64>> {
    let slots = series.slots();
    let m = slots.sites.len();
    let span = first_span(series.longest_run(), m, SPAN).min(SPAN);
    let mut window = Window::new(
        KernelCovariance::new(sum, &series, &slots),
        series.clone(),
        slots,
        span,
        span,
    );
    window.factorise(&Linearised::constant(at.clone()), weights)?;
    let layout = &window.layout;
    let regressions = Regressions::new(&window.layout, &window.filter);
    let mut table = Mat::zeros(layout.cells(), 1);
    let mut misses = vec![0.0; residual.nrows()];
    for (run, padded) in series.runs.iter().zip(&layout.runs) {
        let mut belief = Belief::empty();
        let mut before = vec![0.0; m];
        for (elapsed, rows) in run.clone().map(|step| series.rows.at(step)).enumerate() {
            belief.advance(
                regressions.after(elapsed),
                (padded.start + elapsed) * m,
                &mut table,
            );
            let mut seen: Vec<_> = rows
                .clone()
                .map(|row| (layout.rows[row], layout.own(row)))
                .collect();
            let innovations: Vec<f64> = rows
                .clone()
                .map(|row| residual[(row, 0)] - table[(layout.rows[row], 0)])
                .collect();
            // Λ = Cov(v)⁻¹, for the step's innovations v.
            let precision = dense::inverse(belief.covariance_of(&seen).as_ref())?;
            let found = set_aside(precision, &innovations, |k| before[seen[k].0 % m]);
            for ((row, (cell, variance)), miss) in rows.clone().zip(&mut seen).zip(found) {
                misses[row] = miss;
                before[*cell % m] = miss;
                *variance += miss * miss;
            }
            belief.observe(&seen, residual.get(rows, ..), &mut table)?;
        }
    }
    Ok(misses)
}

/// Sets aside the worst of one step's readings while any is too far from what
/// the rest predict. `before(k)` is the same station's miss at its last
/// reading.
fn set_aside(
    mut precision: Mat<f64>,
    innovations: &[f64],
    before: impl Fn(usize) -> f64,
) -> Vec<f64> {
    let count = innovations.len();
    let mut misses = vec![0.0; innovations.len()];
    for _ in 0..count / 3 {
        // Given the others, v_k misses by (Λv)_k / Λ_kk, with variance
        // 1 / Λ_kk. Its score is z_k = (Λv)_k / √Λ_kk.
        let pulls = dense::product(precision.as_ref(), dense::column(innovations));
        let scores: Vec<f64> = (0..count)
            .map(|k| pulls[(k, 0)] / precision[(k, k)].sqrt())
            .collect();
        // In a lively spell every reading is far out, and only those beyond the
        // rest count.
        // The upper quartile of |z| is 1.15 for a standard normal z.
        let liveliness =
            (quantile(scores.iter().map(|score| score.abs()).collect(), 0.75) / 1.15).max(1.0);
        let excess = |k: usize| {
            scores[k].abs()
                / liveliness
                / if before(k) * scores[k] > 0.0 {
                    ONGOING
                } else {
                    ONSET
                }
        };
        let suspects = (0..count).filter(|&k| misses[k] == 0.0 && excess(k) > 1.0);
        let Some(worst) = suspects.max_by(|&a, &b| excess(a).total_cmp(&excess(b))) else {
            break;
        };
        misses[worst] = pulls[(worst, 0)] / precision[(worst, worst)];
        // Adding the square of the miss to its variance changes the precision
        // by rank one.
        // Λ ← Λ − Λ e_k e_kᵀ Λ / (Λ_kk + 1 / miss²), by Sherman and Morrison.
        let column = precision.subcols(worst, 1).to_owned();
        let weight = precision[(worst, worst)] + misses[worst].powi(-2);
        dense::add_product(
            precision.as_mut(),
            -weight.recip(),
            column.as_ref(),
            column.transpose(),
        );
    }
    misses
}
