//! Levels that have drifted since the fit, as with the seasons or a sensor's age.
//!
//! A running mean m of the anomalies is mostly weather. It is believed by the share
//! 1 − (bound/m)², where the bound is what the weather of the training record could give.
//! The network's mean and each station's departure from it are judged apart.

use faer::prelude::*;
use serde::{Deserialize, Serialize};

use super::predictors::{LONGEST_MEAN, Totals};
use crate::data::Panel;
use crate::linalg::moments;

/// The bound, in standard deviations of a running mean. Chance passes it one time in 370.
const BOUND: f64 = 3.0;

/// The variance of a full running mean: of the network's, and of a station's departure.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Levels {
    network: f64,
    station: f64,
}

/// The variance of a running mean of some series. It is the greater of what such means show,
/// and of what an autoregression gives, since a short record has its own mean taken out.
fn variance_of_means(series: &[Vec<f64>]) -> f64 {
    let average = |terms: Vec<f64>| moments(terms.into_iter().filter(|own| !own.is_nan())).0;
    let lagged = |lag: usize| {
        average(
            series
                .iter()
                .flat_map(|own| own.iter().zip(&own[lag..]).map(|(a, b)| a * b))
                .collect(),
        )
    };
    // The slowest decay counts, and noise hides that from the first lag.
    let [variance, first, second] = [0, 1, 2].map(lagged);
    let persistence = (first / variance)
        .max(second / first.abs())
        .clamp(0.0, 0.99);
    let modelled =
        variance * ((1.0 + persistence) / (1.0 - persistence) / LONGEST_MEAN as f64).min(1.0);
    let means = series.iter().flat_map(|own| own.chunks_exact(LONGEST_MEAN));
    modelled.max(average(
        means.map(|own| average(own.to_vec()).powi(2)).collect(),
    ))
}

impl Levels {
    pub fn of_training(panel: &Panel) -> Self {
        let (mut means, mut departures) = (Vec::new(), Vec::new());
        for stations in panel.networks() {
            let series = |&station: &usize| panel.values[station..].iter().step_by(panel.width);
            let mean_at = |step: usize| {
                let readings = stations
                    .iter()
                    .map(|&station| panel.values[step * panel.width + station]);
                moments(readings.filter(|own| !own.is_nan())).0
            };
            let mean = Vec::from_iter((0..panel.steps()).map(mean_at));
            let departure =
                |station| Vec::from_iter(series(station).zip(&mean).map(|(own, mean)| own - mean));
            departures.extend(stations.iter().map(departure));
            means.push(mean);
        }
        // A record that tells neither never moves its levels.
        let known = |variance: f64| {
            if variance.is_finite() {
                variance
            } else {
                f64::MAX.sqrt()
            }
        };
        Self {
            station: known(variance_of_means(&departures)),
            network: known(variance_of_means(&means)),
        }
    }

    /// The level of each station at each origin.
    pub fn at(&self, panel: &Panel, origins: &[usize]) -> Mat<f64> {
        let believed = |mean: f64, count: f64, variance: f64| {
            let bound = BOUND * BOUND * variance * LONGEST_MEAN as f64 / count;
            if mean * mean > bound {
                mean - bound / mean
            } else {
                0.0
            }
        };
        let totals = Totals::new(panel);
        let mut levels = Mat::zeros(panel.width, origins.len());
        let networks = panel.networks();
        for (stations, k) in networks
            .iter()
            .flat_map(|own| (0..origins.len()).map(move |k| (own, k)))
        {
            let own = Vec::from_iter(
                stations
                    .iter()
                    .map(|&station| totals.before(station, origins[k], LONGEST_MEAN)),
            );
            let [sum, count] = [0, 1].map(|part| own.iter().map(|own| own[part]).sum::<f64>());
            let longest = own.iter().fold(0.0, |most: f64, own| most.max(own[1]));
            let common = believed(sum / count, longest, self.network);
            for (&station, [own_sum, own_count]) in stations.iter().zip(own) {
                levels[(station, k)] =
                    common + believed(own_sum / own_count - sum / count, own_count, self.station);
            }
        }
        levels
    }
}
