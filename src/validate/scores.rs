//! Proper scores of predictions, beside two baselines.

use std::collections::HashMap;

use serde::Serialize;

use crate::data::{Predictive, Record, Stamp, normal_quantile};
use crate::mesh::Point;
use crate::mesh::geometry::distance;

/// One prediction of one observation.
#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    pub stamp: Stamp,
    pub horizon: usize,
    pub observed: f64,
    pub predictive: Predictive,
    pub persistence: f64,
    pub climatology: f64,
}

/// The scores at one horizon. For all but the coverage, lower is better.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Scores {
    /// Steps ahead, or 0 for held-out data.
    pub horizon: usize,
    /// The number of predictions.
    pub count: usize,
    /// The root mean square error.
    pub rmse: f64,
    /// The mean absolute error.
    pub mae: f64,
    /// The mean continuous ranked probability score.
    pub crps: f64,
    /// Minus the mean log-density.
    pub log_score: f64,
    /// The share of observations within the central 90% interval.
    pub coverage90: f64,
    /// The RMSE of the station's last known value or, if it has none, of the nearest station's.
    pub persistence_rmse: f64,
    /// The RMSE of the station's mean over the training data or, if it has none, of the overall mean.
    pub climatology_rmse: f64,
}

impl Scores {
    pub(crate) fn of(outcomes: &[Outcome]) -> Self {
        use rayon::prelude::*;
        let mean = |score: &(dyn Fn(&Outcome) -> f64 + Sync)| {
            outcomes.par_iter().map(score).collect::<Vec<_>>().iter().sum::<f64>() / outcomes.len() as f64
        };
        let rmse = |predict: fn(&Outcome) -> f64| {
            mean(&|outcome| (predict(outcome) - outcome.observed).powi(2)).sqrt()
        };
        let z = normal_quantile(0.95);
        Self {
            horizon: outcomes[0].horizon,
            count: outcomes.len(),
            rmse: rmse(|outcome| outcome.predictive.moments().0),
            mae: mean(&|outcome| (outcome.predictive.moments().0 - outcome.observed).abs()),
            crps: mean(&|outcome| outcome.predictive.crps(outcome.observed)),
            log_score: mean(&|outcome| outcome.predictive.log_score(outcome.observed)),
            coverage90: mean(&|outcome| {
                f64::from((outcome.predictive.at(-z)..=outcome.predictive.at(z)).contains(&outcome.observed))
            }),
            persistence_rmse: rmse(|outcome| outcome.persistence),
            climatology_rmse: rmse(|outcome| outcome.climatology),
        }
    }
}

/// Forecasts that need no model.
pub struct Baselines<'a> {
    known: &'a Record,
    points: Vec<Point>,
    /// The rows of each place, in order.
    histories: Vec<Vec<usize>>,
    means: HashMap<u32, f64>,
    overall: f64,
}

impl<'a> Baselines<'a> {
    /// Persistence may use `known`, and climatology `training` alone.
    pub fn new(known: &'a Record, training: &Record) -> Self {
        let (mut histories, mut sums) = (vec![Vec::new(); known.places.len()], HashMap::new());
        known.stamps.iter().enumerate().for_each(|(row, stamp)| histories[stamp.site as usize].push(row));
        for (stamp, value) in training.stamps.iter().zip(&training.values) {
            let sum: &mut (f64, f64) = sums.entry(stamp.site).or_default();
            *sum = (sum.0 + value, sum.1 + 1.0);
        }
        let means = sums.into_iter().map(|(site, (sum, count))| (site, sum / count)).collect();
        Self {
            known,
            points: known.points(),
            histories,
            means,
            overall: training.values.iter().sum::<f64>() / training.values.len() as f64,
        }
    }

    pub fn climatology(&self, target: Stamp) -> f64 {
        self.means.get(&target.site).copied().unwrap_or(self.overall)
    }

    pub fn persistence(&self, target: Stamp, horizon: usize) -> f64 {
        let (stamps, origin) = (&self.known.stamps, (target.replicate, target.step - horizon as i64));
        let (when, history) =
            (|row: usize| (stamps[row].replicate, stamps[row].step), &self.histories[target.site as usize]);
        let own = history[..history.partition_point(|&row| when(row) <= origin)].last().copied();
        let nearest = || {
            let end = stamps.partition_point(|stamp| (stamp.replicate, stamp.step) <= origin);
            let away = |&row: &usize| {
                distance(self.points[stamps[row].site as usize], self.points[target.site as usize])
            };
            (0..end)
                .rev()
                .take_while(|&row| when(row) == when(end - 1))
                .min_by(|a, b| away(a).total_cmp(&away(b)))
        };
        own.or_else(nearest).map_or_else(|| self.climatology(target), |row| self.known.values[row])
    }
}
