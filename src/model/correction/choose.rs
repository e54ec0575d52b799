//! Choosing a correction by blocked cross-validation.

use std::ops::Range;

use faer::prelude::*;
use rayon::prelude::*;

use super::predictors::{Errors, LONGEST_MEAN, Network, Predictors};
use super::ridge::Ridge;
use super::shared::{Design, Fitted};
use super::volatility::{Means, RecentErrors, Volatility};
use super::{Correction, Levels, Setting};
use crate::data::Panel;
use crate::error::Result;
use crate::linalg::{dense, moments, t_statistic};

/// The horizons at which settings are chosen, as far as the record allows.
const HORIZONS: [usize; 12] = [1, 2, 3, 4, 6, 9, 14, 24, 48, 96, 144, 288];
/// They go this far, or a day ahead.
const USUAL_HORIZON: usize = 48;
/// A horizon is passed over if it has under this share of the errors that the first has. The readings
/// of sunlight that are half a day apart are all of twilight.
const TELLING: f64 = 0.4;
/// The spans of the running means, likewise.
const SPANS: [usize; 3] = [8, 32, LONGEST_MEAN];
const FOLDS: usize = 8;
/// The ridge leaves out shorter blocks than the folds of a long record: of this
/// many origins, or four horizons.
const BLOCK: usize = 64;
const FEWEST_ORIGINS: usize = 3 * FOLDS;
/// The ridge's penalty is 10^(k/2), for k within these limits.
const PENALTIES: [i32; 2] = [-6, 4];
/// A station's variance ratio is drawn towards the network's, as if by this
/// many independent errors.
const PRIOR_ERRORS: f64 = 30.0;
/// The volatility is learnt from about this many errors, which tell one shape of the tails from
/// the next, at no fewer origins than this.
const VOLATILITY_CELLS: usize = 8000;
const VOLATILITY_ORIGINS: usize = 300;

/// This many stretches of nearly equal length.
fn cut(origins: usize, count: usize) -> Vec<Range<usize>> {
    (0..count)
        .map(|k| k * origins / count..(k + 1) * origins / count)
        .collect()
}

/// The blocks of origins that the ridge leaves out in turn.
pub fn blocks(origins: usize, horizon: usize) -> Vec<Range<usize>> {
    cut(origins, FOLDS.max(origins / BLOCK.max(4 * horizon)))
}

/// What a correction may learn.
#[derive(Clone, Copy)]
pub struct Learning {
    /// A model whose forecasts use the whole past already needs none.
    pub running_means: bool,
    /// Whether the levels and the volatility follow new readings.
    pub adapts: bool,
    pub heavy_tails: bool,
    /// The longest horizon that the network knows.
    pub longest: usize,
}

impl Correction {
    /// The longest horizon that is worth learning, for a record with so many steps in a day and in all.
    pub fn longest_horizon(in_day: f64, steps: usize) -> usize {
        let is_wanted =
            |&horizon: &usize| horizon as f64 <= in_day + 0.5 && FOLDS * horizon <= steps;
        HORIZONS
            .into_iter()
            .filter(is_wanted)
            .fold(USUAL_HORIZON, usize::max)
    }

    /// `None` if the history is too short.
    pub fn choose(
        network: &Network,
        stations: Vec<u32>,
        (history, last_step): (Panel, Option<i64>),
        learning: Learning,
    ) -> Result<Option<Self>> {
        let run = history.runs.iter().map(Range::len).max().unwrap_or(0);
        let spans: Vec<usize> = SPANS
            .into_iter()
            .filter(|span| learning.running_means && 4 * span <= run)
            .collect();
        let past = Predictors::of_training(network, &spans, &history)?;
        if past.origins.len() < FEWEST_ORIGINS || past.windows.norm_max() == 0.0 {
            return Ok(None);
        }
        let mut search = Search {
            gaps: past.variances(network, &history)?,
            ridge: Ridge::new(&network.covariance, &past.windows)?,
            design: Design::new(&past),
            folds: cut(past.origins.len(), FOLDS),
            power: 0,
            first_errors: 0.0,
            learning,
            sampled: None,
            network,
            history: &history,
            past: &past,
        };
        let longest = (past.origins.len() / FOLDS)
            .min(run / 2)
            .clamp(1, learning.longest);
        let mut settings = Vec::new();
        for horizon in HORIZONS.into_iter().filter(|&horizon| horizon <= longest) {
            settings.extend(search.setting(horizon)?);
        }
        let has_first = settings.first().is_some_and(|first| first.horizon == 1);
        Ok(has_first.then_some(Self {
            stations,
            lags: network.lags,
            spans,
            levels: learning.adapts.then(|| Levels::of_training(&history)),
            history,
            last_step,
            settings,
        }))
    }
}

struct Search<'a> {
    network: &'a Network,
    history: &'a Panel,
    past: &'a Predictors,
    /// The variance that is left in each cell of the past's windows.
    gaps: Mat<f64>,
    design: Design,
    ridge: Ridge,
    folds: Vec<Range<usize>>,
    /// The ridge's best penalty at the last horizon, as its k.
    power: i32,
    /// The number of errors one step ahead.
    first_errors: f64,
    learning: Learning,
    /// Some origins with the means of the errors before each.
    sampled: Option<Vec<(usize, Vec<Means>)>>,
}

impl Search<'_> {
    /// `None` if too few readings lie that far after an origin.
    fn setting(&mut self, horizon: usize) -> Result<Option<Setting>> {
        let (weights, variances) = self.network.forecast(horizon);
        let forecasts = self.past.forecasts(&weights);
        let errors = self.past.errors(self.history, horizon, &forecasts);
        if horizon == 1 {
            self.first_errors = errors.seen.sum();
        }
        if errors.seen.sum() < PRIOR_ERRORS.max(TELLING * self.first_errors)
            || errors.values.norm_max() == 0.0
        {
            return Ok(None);
        }
        self.design.set_forecasts(&forecasts);
        let Fitted {
            coefficients: shared,
            plain,
            held_out: first,
        } = self
            .design
            .fit(&errors, &self.folds, horizon > super::NEAR_HORIZON)?;
        let (penalty, second) = self.second_stage(&errors, &shared, &first, horizon)?;
        // A gain that differs much among the folds may be luck. So the second
        // stage has the strength 1 − 1/t², as in James and Stein's estimator.
        let both = errors.less(&(&first + &second));
        let t = self.significance(&errors.less(&first), &both);
        let strength = if t > 1.0 { 1.0 - t.powi(-2) } else { 0.0 };
        let left = errors.less(&(first + Scale(strength) * second));
        // A gap adds its variance, times the square of its weight.
        let squares = faer::zip!(&weights).map(|faer::unzip!(weight)| weight * weight);
        let mut expected = dense::product(squares.transpose(), self.gaps.as_ref());
        expected
            .col_iter_mut()
            .for_each(|mut own| own += ColRef::from_slice(&variances));
        let ratios = ratios(&errors, &left, &expected, horizon);
        let gain = 1.0 - left.norm_l2() / errors.values.norm_l2();
        let left = Errors {
            values: left,
            ..errors
        };
        if horizon == 1 && self.learning.adapts {
            let sds = variances
                .iter()
                .zip(&ratios)
                .map(|(variance, ratio)| (variance * ratio).sqrt());
            self.sampled = self.sample_means(&left, &Vec::from_iter(sds));
        }
        Ok(Some(Setting {
            volatility: self.volatility(&left, &expected, &ratios, horizon),
            ratios,
            gain,
            horizon,
            shared,
            plain: (self.learning.adapts && horizon <= super::leaning::LONGEST_HORIZON)
                .then_some(plain),
            penalty,
            strength,
        }))
    }

    /// The ridge's best penalty, and its held-out corrections. The search walks
    /// downhill from the last horizon's penalty.
    fn second_stage(
        &mut self,
        errors: &Errors,
        shared: &[f64],
        first: &Mat<f64>,
        horizon: usize,
    ) -> Result<(f64, Mat<f64>)> {
        let blocks = blocks(self.past.origins.len(), horizon);
        let left = errors.less(&self.design.apply(shared));
        let projected = self.ridge.project(&left);
        let penalty = |power: i32| 10_f64.powf(f64::from(power) / 2.0);
        // Origins this close share a reading, or a part of their errors.
        let margin = horizon + self.network.lags - 1;
        let trial = |power: i32| -> Result<(f64, Mat<f64>)> {
            let shifts = self
                .ridge
                .held_out(&left, &projected, penalty(power), &blocks, margin)?;
            Ok((errors.less(&(first + &shifts)).norm_l2(), shifts))
        };
        let mut power = self.power;
        let mut best = trial(power)?;
        for direction in [1, -1] {
            while (PENALTIES[0]..=PENALTIES[1]).contains(&(power + direction)) {
                let next = trial(power + direction)?;
                if next.0 >= best.0 {
                    break;
                }
                best = next;
                power += direction;
            }
            if power != self.power {
                break;
            }
        }
        self.power = power;
        Ok((penalty(power), best.1))
    }

    /// The mean fall in the folds' squared errors, over its standard error.
    fn significance(&self, before: &Mat<f64>, after: &Mat<f64>) -> f64 {
        let squares =
            |errors: &Mat<f64>, fold: &Range<usize>| errors.get(.., fold.clone()).squared_norm_l2();
        t_statistic(
            self.folds
                .iter()
                .map(|fold| squares(before, fold) - squares(after, fold)),
        )
    }

    /// The means of the one-step errors at evenly spread origins.
    fn sample_means(&self, errors: &Errors, sds: &[f64]) -> Option<Vec<(usize, Vec<Means>)>> {
        let origins = &self.past.origins;
        let sizes = errors
            .values
            .row_iter()
            .zip(sds)
            .map(|(own, sd)| own.norm_l1() / sd);
        let usual = Some(sizes.sum::<f64>() / errors.seen.sum()).filter(|&usual| usual > 0.0)?;
        let recent = RecentErrors::new(errors, origins, self.history, self.network);
        let stride =
            (origins.len() / (VOLATILITY_CELLS / sds.len()).max(VOLATILITY_ORIGINS)).max(1) | 1;
        let each = (0..origins.len()).into_par_iter().step_by(stride);
        Some(
            each.map(|k| (k, recent.means(origins[k], sds, usual)))
                .collect(),
        )
    }

    /// From errors whose variances the model expects to be these, times each station's ratio.
    fn volatility(
        &self,
        errors: &Errors,
        expected: &Mat<f64>,
        ratios: &[f64],
        horizon: usize,
    ) -> Option<Volatility> {
        let sampled = self.sampled.as_ref()?;
        let mut cells = Vec::new();
        for (k, means) in sampled {
            let seen = (0..means.len()).filter(|&station| errors.seen[(station, *k)] > 0.0);
            let sd = |station: usize| (expected[(station, *k)] * ratios[station]).sqrt();
            cells.extend(
                seen.map(|station| (errors.values[(station, *k)] / sd(station), means[station])),
            );
        }
        let some = cells
            .iter()
            .copied()
            .step_by((cells.len() / VOLATILITY_CELLS).max(1));
        cells.iter().any(|cell| cell.0 != 0.0).then(|| {
            Volatility::learn(
                &Vec::from_iter(some),
                moments(cells.iter().map(|cell| cell.0.abs())).0,
                self.learning.heavy_tails,
                1.0 - super::nearness(horizon),
            )
        })
    }
}

/// Each station's squared errors that are `left`, over the variances that the model `expected`.
fn ratios(errors: &Errors, left: &Mat<f64>, expected: &Mat<f64>, horizon: usize) -> Vec<f64> {
    let mut sums = vec![[0.0; 2]; left.nrows()];
    for origin in 0..left.ncols() {
        for (station, [sum, count]) in sums.iter_mut().enumerate() {
            let cell = (station, origin);
            *sum += left[cell].powi(2) / expected[cell];
            *count += errors.seen[cell];
        }
    }
    let overall = sums.iter().map(|sum| sum[0]).sum::<f64>() / errors.seen.sum();
    // The errors of neighbouring origins overlap.
    let prior = PRIOR_ERRORS * horizon as f64;
    sums.iter()
        .map(|[sum, count]| (sum + prior * overall) / (count + prior))
        .collect()
}
