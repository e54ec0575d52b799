//! The correction of forecasts from the stations' own record.
//!
//! No stationary model knows that one station lies in a valley. So the model's
//! errors at h steps ahead are regressed on the recent readings, in two stages:
//!
//! 1. `shared`: a few coefficients for all the stations alike, on a station's
//!    own past and the network's.
//! 2. `ridge`: coefficients for each station, on every station's past.
//!
//! Further stages follow the last readings. `sequential` and `recent` regress their errors afresh,
//! for each station and for all alike. `levels` takes up a mean that has drifted, and `volatility`
//! scales the errors.
//! `adjust` applies them all. `smoother` corrects the gaps within the record.
//!
//! Blocked cross-validation within the training steps gives each stage its
//! penalty, the second its strength, and each station its variance.

mod adjust;
mod choose;
mod leaning;
mod levels;
mod predictors;
mod recent;
mod ridge;
mod sequential;
mod shared;
pub mod smoother;
mod volatility;

use faer::Mat;
use serde::{Deserialize, Serialize};

pub use adjust::{Adjustment, Regimes};
pub use choose::Learning;
use levels::Levels;
pub use predictors::Network;
use volatility::Volatility;

use crate::data::Panel;

/// Up to this horizon, the last steps hold twenty errors or more that do not overlap. Further ahead
/// they are too few to learn from, and the present weather says less than the whole record does.
const NEAR_HORIZON: usize = 6;

/// How much of a forecast is left to the present weather: 1 up to that horizon, and then ever less.
fn nearness(horizon: usize) -> f64 {
    (NEAR_HORIZON as f64 / horizon as f64).min(1.0)
}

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
    /// The record's step at the end of that history, if it has no replicates. Files before version 6 lack it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    last_step: Option<i64>,
    /// What was chosen at some horizons, in order.
    pub settings: Vec<Setting>,
    /// `None` if it does not follow new readings.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    levels: Option<Levels>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Setting {
    pub horizon: usize,
    /// The first stage's coefficients.
    shared: Vec<f64>,
    /// Those of an autoregression that ignores the model, if `recent` is to learn, up to the last
    /// horizon that was chosen.
    plain: Option<Vec<f64>>,
    /// The second stage's penalty, and the share of that stage which is
    /// applied.
    penalty: f64,
    strength: f64,
    /// For each station, the variance of its errors over the model's.
    ratios: Vec<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    volatility: Option<Volatility>,
    /// The share by which the cross-validated RMSE fell.
    pub gain: f64,
}

impl Correction {
    /// No reading more than this many steps before an origin bears on its
    /// forecasts.
    pub const MEMORY: usize = predictors::LONGEST_MEAN + recent::REACH + NEAR_HORIZON;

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
                volatility: before.volatility.map(|own| own.faded(share)),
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
            volatility: if share < 0.5 {
                before.volatility
            } else {
                after.volatility
            },
            strength: mix((&before.strength, &after.strength)),
            ratios: before.ratios.iter().zip(&after.ratios).map(mix).collect(),
            penalty: mix((&before.penalty.ln(), &after.penalty.ln())).exp(),
            gain: mix((&before.gain, &after.gain)),
            horizon,
        }
    }

    /// The level of each station at some steps of a panel.
    fn levels_at(&self, panel: &Panel, origins: &[usize]) -> Mat<f64> {
        match &self.levels {
            Some(levels) => levels.at(panel, origins),
            None => Mat::zeros(panel.width, origins.len()),
        }
    }

    /// Whether it follows new readings.
    pub fn adapts(&self) -> bool {
        self.levels.is_some()
    }
}
