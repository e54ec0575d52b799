//! Proper scores of predictions, beside two baselines.

use std::ops::Range;
use std::sync::OnceLock;

use foldhash::{HashMap, HashMapExt};
use serde::{Deserialize, Serialize};

use crate::data::{Predictive, Record, Stamp};
use crate::likelihood::Scored;
use crate::linalg::moments;
use crate::linalg::nearest::Tree;

use crate::mesh::Point;

/// The scores of a prediction in closed form, and whether its central 90% interval holds the reading.
pub fn scored(predictive: &Predictive, observed: f64) -> (Scored, f64) {
    let (mean, sd) = predictive.moments();
    let rank = predictive.cdf(observed);
    let scored = Scored {
        mean,
        sd,
        crps: predictive.crps(observed),
        log_score: predictive.log_score(observed),
        below: [rank; 2],
        rank,
    };
    (scored, f64::from(predictive.covers(observed)))
}

/// How much of a reading is in the central 90% interval. One that has a probability of its own, as
/// a count has, is inside by the share of that which is.
pub fn coverage(
    &Scored {
        below: [low, high],
        rank,
        ..
    }: &Scored,
) -> f64 {
    match high - low > 1e-12 {
        true => (high.min(0.95) - low.max(0.05)).max(0.0) / (high - low),
        false => f64::from((0.05..=0.95).contains(&rank)),
    }
}

/// One prediction of one observation.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Outcome {
    /// Its variable, if there are several.
    pub variable: Option<usize>,
    pub stamp: Stamp,
    pub horizon: usize,
    pub observed: f64,
    pub predicted: Scored,
    /// How much of the reading is in the central 90% interval.
    pub coverage: f64,
    /// Those that the formula asks for.
    pub quantiles: Box<[f64]>,
    /// The mean before the model's correction, if that applied.
    pub uncorrected: Option<f64>,
    pub persistence: f64,
    pub climatology: f64,
}

impl Outcome {
    pub fn sort(outcomes: &mut [Self]) {
        let key = |outcome: &Self| (outcome.horizon, outcome.variable, outcome.stamp);
        // A stable sort takes a copy's worth of memory, even of sorted outcomes.
        if !outcomes.is_sorted_by_key(key) {
            outcomes.sort_by_key(key);
        }
    }
    /// Whether two outcomes count towards the same scores.
    pub fn is_like(&self, other: &Self) -> bool {
        (self.horizon, self.variable) == (other.horizon, other.variable)
    }
}

/// The scores at one horizon. For all but the coverage, lower is better.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Scores {
    /// Steps ahead, or 0 for held-out data.
    pub horizon: usize,
    /// The variable, if there are several. Each has scores of its own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub variable: Option<String>,
    /// The number of predictions.
    pub count: usize,
    /// The root mean square error.
    pub rmse: f64,
    /// The same without the correction from the stations' own record, if the
    /// model has one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub uncorrected_rmse: Option<f64>,
    /// The mean absolute error.
    pub mae: f64,
    /// The mean continuous ranked probability score.
    pub crps: f64,
    /// Minus the mean log-density.
    pub log_score: f64,
    /// The share of observations within the central 90% interval.
    pub coverage90: f64,
    /// The RMSE of the station's last known value or, if it has none, of the
    /// nearest station's.
    pub persistence_rmse: f64,
    /// The RMSE of the station's mean over the training data or, if it has
    /// none, of the overall mean.
    pub climatology_rmse: f64,
}

impl Scores {
    /// Sorts the outcomes, and scores each horizon and variable.
    pub(crate) fn all(outcomes: &mut [Outcome], record: &Record) -> Vec<Self> {
        Outcome::sort(outcomes);
        outcomes
            .chunk_by(Outcome::is_like)
            .map(|outcomes| Self::of(outcomes, record))
            .collect()
    }

    /// What ends a line about these scores.
    pub(crate) fn suffix(&self) -> String {
        self.variable
            .as_ref()
            .map_or(String::new(), |variable| format!("  {variable}"))
    }

    fn of(outcomes: &[Outcome], record: &Record) -> Self {
        use rayon::prelude::*;
        let mean = |score: &(dyn Fn(&Outcome) -> f64 + Sync)| {
            outcomes
                .par_iter()
                .map(score)
                .collect::<Vec<_>>()
                .iter()
                .sum::<f64>()
                / outcomes.len() as f64
        };
        let rmse = |predict: fn(&Outcome) -> f64| {
            mean(&|outcome| (predict(outcome) - outcome.observed).powi(2)).sqrt()
        };
        Self {
            horizon: outcomes[0].horizon,
            variable: outcomes[0]
                .variable
                .map(|variable| record.variables[variable].clone()),
            count: outcomes.len(),
            rmse: rmse(|outcome| outcome.predicted.mean),
            uncorrected_rmse: outcomes
                .iter()
                .any(|outcome| outcome.uncorrected.is_some())
                .then(|| rmse(|outcome| outcome.uncorrected.unwrap_or(outcome.predicted.mean))),
            mae: mean(&|outcome| (outcome.predicted.mean - outcome.observed).abs()),
            crps: mean(&|outcome| outcome.predicted.crps),
            log_score: mean(&|outcome| outcome.predicted.log_score),
            coverage90: mean(&|outcome| outcome.coverage),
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
    /// By variable.
    overall: Vec<f64>,
    /// Each step's rows with a tree for each variable, which is built once it is wanted.
    steps: Vec<(Range<usize>, OnceLock<Vec<Tree<2>>>)>,
}

impl<'a> Baselines<'a> {
    /// Persistence may use `known`, and climatology `training` alone.
    pub fn new(known: &'a Record, training: &Record) -> Self {
        let histories = known.by_place();
        let mut sums = HashMap::new();

        for (stamp, value) in training.stamps.iter().zip(&training.values) {
            let sum: &mut (f64, f64) = sums.entry(stamp.site).or_default();
            *sum = (sum.0 + value, sum.1 + 1.0);
        }
        let means = sums
            .into_iter()
            .map(|(site, (sum, count))| (site, sum / count))
            .collect();
        let mut end = 0;
        let steps = known.stamps.chunk_by(Stamp::same_step).map(|same| {
            end += same.len();
            (end - same.len()..end, OnceLock::new())
        });
        Self {
            steps: steps.collect(),
            known,
            points: known.points(),
            histories,
            means,
            overall: training
                .by_variable()
                .iter()
                .map(|rows| moments(rows.iter().map(|&row| training.values[row])).0)
                .collect(),
        }
    }

    pub fn climatology(&self, target: Stamp) -> f64 {
        self.means
            .get(&target.site)
            .copied()
            .unwrap_or(self.overall[usize::from(self.known.places[target.site as usize].variable)])
    }

    pub fn persistence(&self, target: Stamp, horizon: usize) -> f64 {
        let stamps = &self.known.stamps;
        let origin = (target.replicate, target.step - horizon as i64);
        // Most places have a reading at the origin, and this search stays in the cache.
        let latest = Stamp {
            step: origin.1,
            ..target
        };
        let end = stamps.partition_point(|&stamp| stamp <= latest);
        if stamps[..end].last() == Some(&latest) {
            return self.known.values[end - 1];
        }
        let when = |row: usize| (stamps[row].replicate, stamps[row].step);
        let history = &self.histories[target.site as usize];
        let own = history[..history.partition_point(|&row| when(row) <= origin)]
            .last()
            .copied();
        let nearest = || {
            let end = stamps.partition_point(|stamp| (stamp.replicate, stamp.step) <= origin);
            let (rows, trees) = self
                .steps
                .get(self.steps.partition_point(|own| own.0.end < end))
                .filter(|_| end > 0)?;
            let tree = |variable: usize| {
                let own = rows
                    .clone()
                    .filter(|&row| self.known.variable(row) == variable);
                Tree::new(own.map(|row| (self.points[stamps[row].site as usize], 0, row as u32)))
            };
            let trees = trees.get_or_init(|| (0..self.overall.len()).map(tree).collect());
            let site = target.site as usize;
            let mut found = trees[usize::from(self.known.places[site].variable)].nearest(
                self.points[site],
                1,
                1,
            );
            found.next().map(|row| row as usize)
        };
        own.or_else(nearest)
            .map_or_else(|| self.climatology(target), |row| self.known.values[row])
    }
}

/// The scores of some sorted draws. The log score is that of a Gaussian with their variance.
pub fn of_draws(draws: &[f64], mean: f64, observed: f64) -> Scored {
    let count = draws.len() as f64;
    let sd = moments(draws.iter().copied()).1;
    let pinball = |(k, draw): (usize, &f64)| {
        2.0 * (f64::from(observed < *draw) - (k as f64 + 0.5) / count) * (draw - observed)
    };
    let below = [
        draws.partition_point(|&draw| draw < observed),
        draws.partition_point(|&draw| draw <= observed),
    ]
    .map(|k| k as f64 / count);
    let spread = sd.max(1e-9 * observed.abs()).max(f64::EPSILON);
    Scored {
        mean,
        sd,
        crps: draws.iter().enumerate().map(pinball).sum::<f64>() / count,
        log_score: (spread * std::f64::consts::TAU.sqrt()).ln()
            + 0.5 * ((observed - mean) / spread).powi(2),
        below,
        rank: (below[0] + below[1]) / 2.0,
    }
}
