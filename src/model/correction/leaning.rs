//! How far a forecast leans on an autoregression that ignores the model, where `recent` does not
//! serve: far ahead, and in model files up to version 5.
//!
//! The corrected forecasts of the last steps are set beside the autoregression's, and the next one
//! moves towards it by the share that would have served best.

use faer::prelude::*;

use super::predictors::Errors;
use super::recent::{self, STEPS};
use crate::data::Panel;

/// The errors of this horizon still lie within the steps that a model keeps.
pub const LONGEST_HORIZON: usize = recent::REACH - STEPS;
/// The share is drawn towards zero, as if by this many steps.
const PRIOR_STEPS: f64 = STEPS as f64 / 4.0;

/// Moves the forecasts from the `asked` origins, which have these errors, towards the `plain` ones.
pub fn lean(
    forecasts: &mut Mat<f64>,
    plain: &Mat<f64>,
    errors: &Errors,
    [origins, asked]: [&[usize]; 2],
    panel: &Panel,
    horizon: usize,
) {
    let differences = plain - &*forecasts;
    // Σ e d and Σ d² over the stations, for the error e and the difference d.
    let products = |k: usize| {
        let each = faer::zip!(errors.values.col(k), errors.seen.col(k), differences.col(k));
        let mut sums = [0.0; 2];
        each.for_each(|faer::unzip!(error, seen, d)| {
            sums = [sums[0] + error * d, sums[1] + seen * d * d]
        });
        sums
    };
    let products = Vec::from_iter((0..origins.len()).map(products));
    for &k in asked {
        let known = recent::known(origins, panel, origins[k], horizon);
        let [cross, square, steps] = known.fold([0.0; 3], |[cross, square, steps], (j, weight)| {
            [
                cross + weight * products[j][0],
                square + weight * products[j][1],
                steps + weight,
            ]
        });
        if square > 0.0 {
            let share = (steps / (steps + PRIOR_STEPS) * cross / square).clamp(0.0, 1.0);
            let mut own = forecasts.col_mut(k);
            own += Scale(share) * differences.col(k);
        }
    }
}
