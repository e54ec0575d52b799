//! The part of the correction that is learnt as the readings come.
//!
//! At each origin, the errors of the last steps are regressed on a few predictors that all the
//! stations share. The first three are how far other forecasts differ, and β₀ is the blend with
//! those that would have served best. With the Gram matrix G, and each step's products c_t with
//! the errors that β₀ leaves,
//!
//! ```text
//! β = β₀ + s G⁻¹c,    c = Σ_t c_t,    s = max(0, 1 − k Σ_t c_tᵀG⁻¹c_t / cᵀG⁻¹c).
//! ```
//!
//! The sum in s is what chance would explain, so s is James and Stein's factor, and thin
//! evidence leaves the blend as it was. The network's mean has far less evidence than the
//! stations' departures from it, so each has a regression of its own.

use faer::prelude::*;
use nalgebra::{SMatrix, SVector};
use rayon::prelude::*;

use super::predictors::Errors;
use super::sequential;
use crate::data::Panel;

/// The errors of this many steps count, with weights that fall linearly.
pub const STEPS: usize = 128;
/// A predictor has the mean error of this many steps.
const FEW: usize = 16;
/// The predictors at the first of those steps come from the errors before it.
pub const REACH: usize = STEPS + sequential::REACH + 1;
pub const PREDICTORS: usize = 7;
/// k, one step ahead. Chance then gives a regression any share one time in fifty. Further ahead,
/// the errors of neighbouring origins overlap, and k grows with the horizon.
const CAUTION: f64 = 2.5;
/// This share of G's diagonal is added to it, since the predictors are much alike.
const RIDGE: f64 = 0.003;

/// The prior share of each other forecast, and the steps that it is worth. The fit's corrected
/// one differs only while a regime is in force, which has won on its log-density already. The
/// autoregression and the stations' own regressions have to earn their shares.
const BLEND_PRIORS: [[f64; 2]; BLENDED] = [
    [FIT_SHARE, 4.0],
    [0.0, STEPS as f64 / 4.0],
    [0.0, STEPS as f64 / 8.0],
];
const BLENDED: usize = 3;
pub const FIT_SHARE: f64 = 0.3;

type Vector = SVector<f64, PREDICTORS>;
type Gram = SMatrix<f64, PREDICTORS, PREDICTORS>;

/// The departures of some stations at an origin, and their mean.
fn parts(
    predictors: &[Mat<f64>; PREDICTORS],
    stations: &[usize],
    k: usize,
) -> (Vec<Vector>, Vector) {
    let columns = predictors.each_ref().map(|own| own.col_as_slice(k));
    let mut rows = Vec::from_iter(
        stations
            .iter()
            .map(|&station| Vector::from(columns.map(|own| own[station]))),
    );
    let mean = rows.iter().sum::<Vector>() / rows.len() as f64;
    rows.iter_mut().for_each(|row| *row -= mean);
    (rows, mean)
}

/// The Gram matrix of one step, and its products with the errors.
type Moments = (Gram, Vector);

/// β₀, from each step's weight and the moments of its two parts.
fn blend<'a>(steps: impl Iterator<Item = (f64, &'a [Moments; 2])> + Clone) -> Vector {
    let mut blend = Vector::zeros();
    for (k, [prior, worth]) in BLEND_PRIORS.into_iter().enumerate() {
        // From the blend so far towards the other forecast. The last one is an addition to any blend.
        let direction = Vector::ith(k, 1.0) - f64::from(k + 1 < BLENDED) * blend;
        let [along, from] = [direction, blend].map(|own| own.fixed_rows::<BLENDED>(0).into_owned());
        let [mut cross, mut square, mut evidence] = [0.0, f64::MIN_POSITIVE, 0.0];
        for (weight, parts) in steps.clone() {
            let [own, common] = parts
                .each_ref()
                .map(|part| part.0.fixed_view::<BLENDED, BLENDED>(0, 0));
            let gram = own + common;
            let pull = gram * along;
            cross += weight * (direction.dot(&(parts[0].1 + parts[1].1)) - pull.dot(&from));
            square += weight * pull.dot(&along);
            evidence += weight * f64::from(gram[(k, k)] > 0.0);
        }
        blend += (evidence * (cross / square).clamp(0.0, 1.0) + worth * prior) / (evidence + worth)
            * direction;
    }
    blend
}

/// β, from each step's weight and moments.
fn coefficients<'a>(
    steps: impl Iterator<Item = (f64, &'a Moments)>,
    blend: Vector,
    horizon: usize,
) -> Vector {
    let (mut gram, mut products, mut scatter) = (Gram::zeros(), Vector::zeros(), Gram::zeros());
    for (weight, (own_gram, own)) in steps {
        let own =
            weight * (own - own_gram.fixed_columns::<BLENDED>(0) * blend.fixed_rows::<BLENDED>(0));
        gram += weight * own_gram;
        products += own;
        scatter += own * own.transpose();
    }
    // A predictor that is zero throughout, or but for rounding, gets no coefficient.
    let least = 1e-10 * gram.trace() + f64::MIN_POSITIVE;
    gram += Gram::from_diagonal(&(RIDGE * gram.diagonal()).add_scalar(least));
    let Some(factor) = gram.cholesky() else {
        return blend;
    };
    let fitted = factor.solve(&products);
    let [explained, by_chance] = [
        fitted.dot(&products),
        CAUTION * horizon as f64 * factor.solve(&scatter).trace(),
    ];
    if explained > by_chance {
        blend + (1.0 - by_chance / explained) * fitted
    } else {
        blend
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
    let networks = panel.networks();
    let moments = |k: usize| {
        let mut sums = [(Gram::zeros(), Vector::zeros()); 2];
        for stations in &networks {
            let (departures, mean) = parts(predictors, stations, k);
            let [mut count, mut total] = [0.0; 2];
            for (&station, departure) in stations
                .iter()
                .zip(&departures)
                .filter(|own| errors.seen[(*own.0, k)] > 0.0)
            {
                let error = errors.values[(station, k)];
                sums[0].0 += departure * departure.transpose();
                sums[0].1 += departure * error;
                (count, total) = (count + 1.0, total + error);
            }
            sums[1].0 += count * mean * mean.transpose();
            sums[1].1 += total * mean;
        }
        sums
    };
    let moments: Vec<_> = (0..origins.len()).into_par_iter().map(moments).collect();
    let mut shifts = Mat::zeros(panel.width, asked.len());
    shifts
        .par_col_iter_mut()
        .zip(asked)
        .for_each(|(mut column, &k)| {
            let steps =
                known(origins, panel, origins[k], horizon).map(|(k, weight)| (weight, &moments[k]));
            let blend = blend(steps.clone());
            let [own, common] = [0, 1].map(|part| {
                coefficients(
                    steps.clone().map(|(weight, own)| (weight, &own[part])),
                    blend,
                    horizon,
                )
            });
            for stations in &networks {
                let (departures, mean) = parts(predictors, stations, k);
                for (&station, departure) in stations.iter().zip(departures) {
                    column[station] = own.dot(&departure) + common.dot(&mean);
                }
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
