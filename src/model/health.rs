//! How a model that is left running fares.

use serde::{Deserialize, Serialize};

/// What the last `update` found. The scores are of the recent forecasts one step ahead, and
/// a model has them if it has a correction.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Health {
    /// The number of forecasts that the scores are of.
    pub count: usize,
    /// Their root mean square error.
    pub rmse: Option<f64>,
    /// Their mean, less that of the readings.
    pub bias: Option<f64>,
    /// The share of the readings within the central 90% interval.
    pub coverage90: Option<f64>,
    /// The RMSE of each station's reading a step before.
    pub persistence_rmse: Option<f64>,
    /// Each row that was not taken, and why.
    pub skipped: Vec<String>,
    /// The stations that the model did not have before.
    pub joined: Vec<String>,
    /// Those that it has, and that the update had no reading of.
    pub silent: Vec<String>,
}
