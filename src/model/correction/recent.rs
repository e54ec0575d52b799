//! The third stage: how far a forecast leans on an autoregression that ignores
//! the model.
//!
//! A flow is estimated once, but the wind turns. So at each origin, the
//! corrected forecasts of the last steps are set beside the autoregression's,
//! and the next one moves towards it by the share that would have served best.

use faer::prelude::*;

use super::predictors::Errors;
use crate::data::Panel;

/// The errors of this many steps count, with weights that fall linearly.
pub const STEPS: usize = 128;
/// The share is drawn towards zero, as if by this part of those weights.
const PRIOR: f64 = 0.5;

/// The shifts at each origin, moved towards the `plain` ones. A share uses no
/// reading after its own origin.
pub fn blended(
    shifts: Mat<f64>,
    plain: &Mat<f64>,
    errors: &Errors,
    origins: &[usize],
    panel: &Panel,
    horizon: usize,
) -> Mat<f64> {
    let left = errors.less(&shifts);
    let differences = plain - &shifts;
    // Σ e d and Σ d² over the stations, for the error e and the difference d.
    let products = |k: usize| {
        let seen = (0..left.nrows()).filter(|&station| errors.seen[(station, k)] > 0.0);
        seen.fold([0.0; 2], |[cross, square], station| {
            let difference = differences[(station, k)];
            [
                cross + left[(station, k)] * difference,
                square + difference * difference,
            ]
        })
    };
    let products: Vec<[f64; 2]> = (0..origins.len()).map(products).collect();
    let share = |origin: usize| {
        let mut sums = [0.0; 3];
        let known = origins.partition_point(|&earlier| earlier + horizon <= origin);
        for k in (0..known).rev() {
            let age = origin - horizon - origins[k];
            if age >= STEPS || origins[k] < panel.run_of(origin).start {
                break;
            }
            let weight = 1.0 - age as f64 / STEPS as f64;
            let [cross, square] = products[k];
            sums = [
                sums[0] + weight * cross,
                sums[1] + weight * square,
                sums[2] + weight,
            ];
        }
        // The least-squares share Σ e d / Σ d², drawn towards zero.
        let [cross, square, weights] = sums;
        let evidence = weights / (weights + PRIOR * STEPS as f64 / 2.0);
        if square > 0.0 {
            (evidence * cross / square).clamp(0.0, 1.0)
        } else {
            0.0
        }
    };
    let shares: Vec<f64> = origins.iter().map(|&origin| share(origin)).collect();
    shifts + differences * ColRef::from_slice(&shares).as_diagonal()
}
