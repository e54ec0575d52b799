//! The part of the correction that is learnt as the readings come.
//!
//! At each origin, the errors of the last steps are regressed on a few predictors that all the
//! stations share. With the Gram matrix G, and each step's products c_t with its errors,
//!
//! ```text
//! β = s G⁻¹c,    c = Σ_t c_t,    s = max(0, 1 − k Σ_t c_tᵀG⁻¹c_t / cᵀG⁻¹c).
//! ```
//!
//! The sum in s is what chance would explain, so s is James and Stein's factor, and thin
//! evidence leaves the forecast as it was. The network's mean has far less evidence than the
//! stations' departures from it, so each has a regression of its own.

use faer::prelude::*;
use nalgebra::{SMatrix, SVector};
use rayon::prelude::*;

use super::predictors::Errors;
use crate::data::Panel;

/// The errors of this many steps count, with weights that fall linearly.
pub const STEPS: usize = 128;
/// A predictor has the mean error of this many steps, which so reaches further back.
const FEW: usize = 16;
pub const REACH: usize = STEPS + FEW;
pub const PREDICTORS: usize = 6;
/// k, one step ahead. Chance then gives a regression any share one time in six. Further ahead,
/// the errors of neighbouring origins overlap, and k grows with the horizon.
const CAUTION: f64 = 1.5;
/// This share of G's diagonal is added to it, since the predictors are much alike.
const RIDGE: f64 = 0.003;

type Vector = SVector<f64, PREDICTORS>;
type Gram = SMatrix<f64, PREDICTORS, PREDICTORS>;

/// The stations' departures at an origin, and their mean.
fn parts(predictors: &[Mat<f64>; PREDICTORS], k: usize) -> (Vec<Vector>, Vector) {
    let columns = predictors.each_ref().map(|own| own.col_as_slice(k));
    let mut rows = Vec::from_iter(
        (0..columns[0].len()).map(|station| Vector::from(columns.map(|own| own[station]))),
    );
    let mean = rows.iter().sum::<Vector>() / rows.len() as f64;
    rows.iter_mut().for_each(|row| *row -= mean);
    (rows, mean)
}

/// β, from each step's weight, Gram matrix and products.
fn coefficients<'a>(
    steps: impl Iterator<Item = (f64, &'a (Gram, Vector))>,
    horizon: usize,
) -> Vector {
    let (mut gram, mut products, mut scatter) = (Gram::zeros(), Vector::zeros(), Gram::zeros());
    for (weight, (own_gram, own)) in steps {
        let own = weight * own;
        gram += weight * own_gram;
        products += own;
        scatter += own * own.transpose();
    }
    // A predictor that is zero throughout, or but for rounding, gets no coefficient.
    let least = 1e-10 * gram.trace() + f64::MIN_POSITIVE;
    gram += Gram::from_diagonal(&(RIDGE * gram.diagonal()).add_scalar(least));
    let Some(factor) = gram.cholesky() else {
        return Vector::zeros();
    };
    let fitted = factor.solve(&products);
    let [explained, by_chance] = [
        fitted.dot(&products),
        CAUTION * horizon as f64 * factor.solve(&scatter).trace(),
    ];
    if explained > by_chance {
        (1.0 - by_chance / explained) * fitted
    } else {
        Vector::zeros()
    }
}

/// What to add to the forecasts from the `asked` origins. None uses a reading after its own origin.
pub fn shifts(
    errors: &Errors,
    predictors: &[Mat<f64>; PREDICTORS],
    origins: &[usize],
    asked: &[usize],
    panel: &Panel,
    horizon: usize,
) -> Mat<f64> {
    let moments = |k: usize| {
        let (departures, mean) = parts(predictors, k);
        let mut sums = [(Gram::zeros(), Vector::zeros()); 2];
        for (station, departure) in departures
            .iter()
            .enumerate()
            .filter(|own| errors.seen[(own.0, k)] > 0.0)
        {
            sums[0].0 += departure * departure.transpose();
            sums[0].1 += departure * errors.values[(station, k)];
        }
        sums[1] = (
            errors.seen.col(k).sum() * mean * mean.transpose(),
            errors.values.col(k).sum() * mean,
        );
        sums
    };
    let moments: Vec<_> = (0..origins.len()).into_par_iter().map(moments).collect();
    let mut shifts = Mat::zeros(panel.width, asked.len());
    shifts
        .par_col_iter_mut()
        .zip(asked)
        .for_each(|(column, &k)| {
            let steps = known(origins, panel, origins[k], horizon);
            let [own, common] = [0, 1].map(|part| {
                coefficients(
                    steps.clone().map(|(k, weight)| (weight, &moments[k][part])),
                    horizon,
                )
            });
            let (departures, mean) = parts(predictors, k);
            for (shift, departure) in column.iter_mut().zip(departures) {
                *shift = own.dot(&departure) + common.dot(&mean);
            }
        });
    shifts
}

/// The recent origins whose errors at a horizon are known by this one, each with its weight.
pub fn known<'a>(
    origins: &'a [usize],
    panel: &Panel,
    origin: usize,
    horizon: usize,
) -> impl Iterator<Item = (usize, f64)> + Clone + use<'a> {
    let first = (origin + 1)
        .saturating_sub(horizon + STEPS)
        .max(panel.run_of(origin).start);
    let all = origins.partition_point(|&own| own < first)
        ..origins.partition_point(|&own| own + horizon <= origin);
    all.map(move |k| {
        (
            k,
            1.0 - (origin - horizon - origins[k]) as f64 / STEPS as f64,
        )
    })
}

/// At each origin, each station's last error one step ahead, and its mean over the last few steps.
pub fn last_errors(errors: &Errors, origins: &[usize], panel: &Panel) -> [Mat<f64>; 2] {
    [1, FEW].map(|span| {
        let mut means = Mat::zeros(panel.width, origins.len());
        for (k, &origin) in origins.iter().enumerate() {
            let earlier =
                known(origins, panel, origin, 1).filter(|own| origins[own.0] + span >= origin);
            for (earlier, _) in earlier {
                let each = means
                    .col_as_slice_mut(k)
                    .iter_mut()
                    .zip(errors.values.col_as_slice(earlier));
                each.for_each(|(mean, error)| *mean += error / span as f64);
            }
        }
        means
    })
}
