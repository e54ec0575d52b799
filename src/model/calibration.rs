//! What a grid's own forecast errors add to its model: their real size, the share of an
//! extrapolation of the last frames, and a floor such as a radar's 0 dBZ.

use serde::{Deserialize, Serialize};

use crate::linalg::special::normal_cdf;

/// The least value is a floor if this share of the readings have it.
const AT_FLOOR: f64 = 0.02;
/// The limits of a lead's factors.
const FACTORS: [f64; 2] = [0.01, 100.0];

/// An extrapolation with a smaller share than this is not worth its time.
const LEAST_LEANING: f64 = 0.15;

/// The errors of frames this many steps before the last count half as much.
const HALF_LIFE: f64 = 6.0;

/// The shares of a variance that follow the last frames' change. The rest is
/// steady, since that change is a rough guide.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Shares {
    overall: f64,
    nearby: f64,
}

const SHARES: Shares = Shares {
    overall: 0.1,
    nearby: 0.8,
};

impl Default for Shares {
    /// Those of a model file that does not state them.
    fn default() -> Self {
        Self {
            overall: 0.75,
            nearby: 0.0,
        }
    }
}

/// All values are on the transformed scale.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Calibration {
    pub floor: Option<f64>,
    /// The usual mean square of a cell's change in a step, away from the floor.
    change: f64,
    #[serde(default)]
    shares: Shares,
    /// By rising horizon. A later forecast takes the last.
    leads: Vec<Lead>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Lead {
    horizon: usize,
    /// The factors on the variance of a forecast at the floor, and of one a
    /// standard deviation or more above it.
    factors: [f64; 2],
    /// The share by which the mean leans towards the extrapolation.
    #[serde(default)]
    leaning: f64,
    /// A draw below this is put at the floor.
    threshold: Option<f64>,
}

/// What is known when a forecast is made.
#[derive(Clone, Copy, Default)]
pub struct Outlook {
    /// The steps ahead, or zero for a step among the data.
    pub horizon: usize,
    /// Unknown without two frames that follow one another, or if all stays at the floor.
    pub change: Option<Change>,
    pub extrapolated: Option<Extrapolated>,
}

/// A forecast from the last frames alone.
#[derive(Clone, Copy)]
pub struct Extrapolated {
    pub mean: f64,
    /// It is below 1 if the weights are those of a shorter horizon.
    pub trust: f64,
}

impl Outlook {
    /// How far the extrapolation would move a mean, if it had the whole share.
    fn pull(&self, mean: f64) -> f64 {
        self.extrapolated
            .map_or(0.0, |own| own.trust * (own.mean - mean))
    }
}

/// The mean square of a cell's change in a step, over the last frames.
#[derive(Clone, Copy)]
pub struct Change {
    /// Over the whole grid, and around the target.
    pub overall: f64,
    pub nearby: f64,
}

/// A forecast of a reading, and the reading.
pub struct Trial {
    pub outlook: Outlook,
    /// The steps from the reading to the last frame.
    pub age: f64,
    pub mean: f64,
    pub variance: f64,
    pub observed: f64,
}

impl Calibration {
    /// One that knows only the floor of these readings.
    pub fn of_floor(readings: &[f64]) -> Self {
        let least = readings.iter().copied().fold(f64::INFINITY, f64::min);
        let count = readings.iter().filter(|&&value| value == least).count();
        Self {
            floor: (count > 1 && count as f64 >= AT_FLOOR * readings.len() as f64).then_some(least),
            shares: SHARES,
            ..Self::default()
        }
    }

    /// The weight of the second factor: from 0 at the floor, to 1.
    fn height(&self, mean: f64, variance: f64) -> f64 {
        self.floor.map_or(1.0, |floor| {
            ((mean - floor) / variance.sqrt()).clamp(0.0, 1.0)
        })
    }

    pub fn floored(&self, value: f64) -> f64 {
        self.floor.map_or(value, |floor| value.max(floor))
    }

    fn leant(&self, outlook: Outlook, mean: f64, share: f64) -> f64 {
        let mean = self.floored(mean);
        mean + share * outlook.pull(mean)
    }

    /// The extrapolation's share at each horizon that has one.
    pub fn leanings(&self) -> impl Iterator<Item = (usize, f64)> {
        let leaning = self.leads.iter().filter(|lead| lead.leaning > 0.0);
        leaning.map(|lead| (lead.horizon, lead.leaning))
    }

    /// The factor on the variance for how fast the last frames changed.
    fn activity(&self, outlook: Outlook) -> f64 {
        let Some(Change { overall, nearby }) = outlook.change.filter(|_| self.change > 0.0) else {
            return 1.0;
        };
        let excess = |change: f64| change / self.change - 1.0;
        1.0 + self.shares.overall * excess(overall) + self.shares.nearby * excess(nearby)
    }

    /// Adds the next horizon, from some forecasts that far ahead.
    pub fn learn(&mut self, horizon: usize, trials: &[Trial]) {
        if self.leads.is_empty() {
            let changes = trials.iter().filter_map(|trial| trial.outlook.change);
            let changes = changes.map(|change| change.overall);
            self.change = changes.clone().sum::<f64>() / changes.count().max(1) as f64;
        }
        // The share is the regression of the model's errors on the pulls.
        let [products, squares] =
            trials
                .iter()
                .fold([0.0, f64::MIN_POSITIVE], |[products, squares], trial| {
                    let mean = self.floored(trial.mean);
                    let (pull, recency) =
                        (trial.outlook.pull(mean), (-trial.age / HALF_LIFE).exp2());
                    [
                        products + recency * pull * (trial.observed - mean),
                        squares + recency * pull * pull,
                    ]
                });
        // A few origins tell it poorly, and the extrapolation had less to learn from then than it
        // will have. So the share goes half of the way to the whole, if it helps at the first horizon.
        let learnt = (products / squares).clamp(0.0, 1.0);
        let helps = self
            .leads
            .first()
            .map_or(learnt > LEAST_LEANING, |first| first.leaning > 0.0);
        let leaning = if helps { (learnt + 1.0) / 2.0 } else { 0.0 };
        // Each factor is a weighted mean of the squared standardised errors.
        // One error of the model's own size is added, for a factor with no
        // weight.
        let mut sums = [[1.0; 2]; 2];
        for trial in trials {
            let mean = self.leant(trial.outlook, trial.mean, leaning);
            let square =
                (trial.observed - mean).powi(2) / (trial.variance * self.activity(trial.outlook));
            let height = self.height(mean, trial.variance);
            let recency = (-trial.age / HALF_LIFE).exp2();
            for (sum, share) in sums.iter_mut().zip([1.0 - height, height]) {
                let weight = recency * share;
                *sum = [sum[0] + weight * square, sum[1] + weight];
            }
        }
        let factors =
            sums.map(|[squares, weight]| (squares / weight).clamp(FACTORS[0], FACTORS[1]));
        self.leads.push(Lead {
            horizon,
            factors,
            leaning,
            threshold: None,
        });
        let threshold = self.floor.map(|floor| self.threshold(floor, trials));
        self.leads.last_mut().expect("it was just added").threshold = threshold;
    }

    /// The τ at which Σ Φ((τ − mean)/sd) is the number of readings at the
    /// floor, so that draws have as much dry area as the data.
    fn threshold(&self, floor: f64, trials: &[Trial]) -> f64 {
        const ENOUGH: usize = 20_000;
        let some = || trials.iter().step_by((trials.len() / ENOUGH) | 1);
        let dry = some().filter(|trial| trial.observed <= floor).count() as f64;
        let law = |trial: &Trial| {
            let [shift, factor] = self.adjustment(trial.outlook, trial.mean, trial.variance);
            [trial.mean + shift, (factor * trial.variance).sqrt()]
        };
        let laws: Vec<[f64; 2]> = some().map(law).collect();
        let widest = laws.iter().map(|law| law[1]).fold(0.0, f64::max);
        let halve = |[low, high]: [f64; 2], _| {
            let middle = (low + high) / 2.0;
            let expected: f64 = laws
                .iter()
                .map(|[mean, sd]| normal_cdf((middle - mean) / sd))
                .sum();
            if expected < dry {
                [middle, high]
            } else {
                [low, middle]
            }
        };
        (0..16).fold([floor, floor + widest], halve)[0]
    }

    fn lead(&self, horizon: usize) -> Option<&Lead> {
        let reached = self.leads.iter().find(|lead| lead.horizon >= horizon);
        reached.or(self.leads.last()).filter(|_| horizon > 0)
    }

    /// The shift of a forecast's mean, and the factor on its variance.
    pub fn adjustment(&self, outlook: Outlook, mean: f64, variance: f64) -> [f64; 2] {
        let leant = self.leant(
            outlook,
            mean,
            self.lead(outlook.horizon).map_or(0.0, |lead| lead.leaning),
        );
        let height = self.height(leant, variance);
        let factor = |Lead { factors, .. }: &Lead| {
            self.activity(outlook) * (factors[0] + height * (factors[1] - factors[0]))
        };
        [leant - mean, self.lead(outlook.horizon).map_or(1.0, factor)]
    }

    /// A draw as a reading would show it.
    pub fn censored(&self, horizon: usize, draw: f64) -> f64 {
        let threshold = self.lead(horizon).and_then(|lead| lead.threshold);
        match self.floor {
            Some(floor) if draw < threshold.unwrap_or(floor) => floor,
            _ => draw,
        }
    }

    /// The factor on the standard deviation away from the floor, at each
    /// horizon that was learnt.
    pub fn widenings(&self) -> impl Iterator<Item = (usize, f64)> {
        self.leads
            .iter()
            .map(|lead| (lead.horizon, lead.factors[1].sqrt()))
    }
}
