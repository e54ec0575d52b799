//! The correction of forecasts from the stations' own record.
//!
//! No stationary model knows that one station lies in a valley. So the model's
//! errors at h steps ahead are regressed on the recent readings, in two stages:
//!
//! 1. `shared`: a few coefficients for all the stations alike, on a station's
//!    own past and the network's.
//! 2. `ridge`: coefficients for each station, on every station's past.
//!
//! A third stage, `recent`, follows the errors of the last few steps.
//!
//! Blocked cross-validation within the training steps gives each stage its
//! penalty, the second its strength, and each station its variance.

mod choose;
mod predictors;
mod recent;
mod ridge;
mod shared;

use faer::prelude::*;
use serde::{Deserialize, Serialize};

pub use predictors::Network;
use predictors::Predictors;
use ridge::Ridge;
use shared::Design;

use crate::data::Panel;
use crate::error::Result;
use crate::linalg::dense;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Correction {
    /// The stations, in order.
    pub stations: Vec<u32>,
    /// The steps of the past that are predictors, and the lengths of the
    /// running means that are.
    pub lags: usize,
    spans: Vec<usize>,
    /// The training readings less their mean, over their scale. The ridge's
    /// coefficients at any horizon follow from these, which take less room.
    history: Panel,
    /// What was chosen at some horizons, in order.
    pub settings: Vec<Setting>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Setting {
    pub horizon: usize,
    /// The first stage's coefficients.
    shared: Vec<f64>,
    /// Those of the third stage's autoregression, up to the last horizon that
    /// was chosen.
    plain: Option<Vec<f64>>,
    /// The second stage's penalty, and the share of that stage which is
    /// applied.
    penalty: f64,
    strength: f64,
    /// For each station, the variance of its errors over the model's.
    ratios: Vec<f64>,
    /// The share by which the cross-validated RMSE fell.
    pub gain: f64,
}

/// The correction at one horizon.
pub struct Adjustment {
    /// What to add to the model's forecasts: a row for each station, and a
    /// column for each origin.
    pub shifts: Mat<f64>,
    /// What to multiply each station's variance by.
    pub ratios: Vec<f64>,
}

impl Correction {
    /// No reading more than this many steps before an origin bears on its
    /// forecasts.
    pub const MEMORY: usize = predictors::LONGEST_MEAN + recent::STEPS + Self::LONGEST_HORIZON;

    /// The setting at any horizon. Between two that were chosen it is linear,
    /// and beyond the last it fades.
    fn setting(&self, horizon: usize) -> Setting {
        let after = self
            .settings
            .partition_point(|setting| setting.horizon < horizon);
        let before = &self.settings[after.saturating_sub(1)];
        let Some(after) = self.settings.get(after) else {
            let share = (before.horizon as f64 / horizon as f64).powi(2);
            return Setting {
                shared: before
                    .shared
                    .iter()
                    .map(|coefficient| share * coefficient)
                    .collect(),
                strength: share * before.strength,
                plain: None,
                ..before.clone()
            };
        };
        if after.horizon == horizon {
            return after.clone();
        }
        let share = (horizon - before.horizon) as f64 / (after.horizon - before.horizon) as f64;
        let mix = |(a, b): (&f64, &f64)| a + share * (b - a);
        Setting {
            shared: before.shared.iter().zip(&after.shared).map(mix).collect(),
            plain: before
                .plain
                .as_ref()
                .zip(after.plain.as_ref())
                .map(|(a, b)| a.iter().zip(b).map(mix).collect()),
            strength: mix((&before.strength, &after.strength)),
            ratios: before.ratios.iter().zip(&after.ratios).map(mix).collect(),
            penalty: mix((&before.penalty.ln(), &after.penalty.ln())).exp(),
            gain: mix((&before.gain, &after.gain)),
            horizon,
        }
    }

    /// The adjustment at each horizon, of forecasts from these steps of a
    /// panel, which are in order.
    pub fn adjustments(
        &self,
        network: &Network,
        panel: &Panel,
        origins: &[usize],
        horizons: &[usize],
    ) -> Result<Vec<Adjustment>> {
        // The third stage needs the forecasts from the steps before each origin
        // too.
        let reach = recent::STEPS + Self::LONGEST_HORIZON;
        let is_needed = |&step: &usize| {
            let next = origins.get(origins.partition_point(|&origin| origin < step));
            next.is_some_and(|&origin| {
                origin == step || origin - step < reach && panel.at(step).next().is_some()
            })
        };
        let now = Predictors::new(
            network,
            &self.spans,
            panel,
            (0..panel.steps()).filter(is_needed).collect(),
        )?;
        let asked: Vec<usize> = origins
            .iter()
            .map(|origin| now.origins.partition_point(|step| step < origin))
            .collect();
        let mut design = Design::new(&now);
        let settings: Vec<Setting> = horizons
            .iter()
            .map(|&horizon| self.setting(horizon))
            .collect();
        let has_ridge = |setting: &Setting| setting.strength > 0.0;
        let mut training = None;
        if settings.iter().any(has_ridge) {
            let past = Predictors::of_training(network, &self.spans, &self.history)?;
            training = Some((
                Ridge::new(&network.covariance, &past.windows)?,
                Design::new(&past),
                past,
            ));
        }
        let mut all = Vec::new();
        for (&horizon, setting) in horizons.iter().zip(settings) {
            let weights = network.forecast(horizon).0;
            let forecasts = now.forecasts(&weights);
            design.set_forecasts(&forecasts);
            let mut shifts = design.apply(&setting.shared);
            if let Some((ridge, design, past)) = training.as_mut().filter(|_| has_ridge(&setting)) {
                let forecasts = past.forecasts(&weights);
                design.set_forecasts(&forecasts);
                let errors = past.errors(&self.history, horizon, &forecasts);
                let left = errors.less(&design.apply(&setting.shared));
                shifts +=
                    Scale(setting.strength) * ridge.predict(&left, setting.penalty, &now.windows);
            }
            if let Some(plain) = &setting.plain {
                let errors = now.errors(panel, horizon, &forecasts);
                shifts = recent::blended(
                    shifts,
                    &design.apply(plain),
                    &errors,
                    &now.origins,
                    panel,
                    horizon,
                );
            }
            all.push(Adjustment {
                shifts: dense::rows(shifts.transpose(), &asked)
                    .transpose()
                    .to_owned(),
                ratios: setting.ratios,
            });
        }
        Ok(all)
    }
}
