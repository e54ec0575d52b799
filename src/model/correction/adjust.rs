//! The correction, applied to forecasts from some origins.

use std::ops::Range;

use faer::prelude::*;
use rayon::prelude::*;

use super::predictors::{Network, Predictors, windows};
use super::ridge::Ridge;
use super::sequential::Sequential;
use super::shared::Design;
use super::volatility::{RecentErrors, believed};
use super::{Correction, NEAR_HORIZON, Setting, choose, leaning, nearness, recent};
use crate::data::{Panel, Tails};
use crate::error::Result;
use crate::linalg::dense;
use crate::parameter::Parameters;

/// The correction at one horizon. Its matrices have a row for each station, and a column for
/// each origin.
pub struct Adjustment {
    /// What to add to the forecasts of the parameters in force.
    pub shifts: Mat<f64>,
    /// What to multiply each station's variance by, and then its standard deviation.
    pub ratios: Vec<f64>,
    pub volatilities: Mat<f64>,
    pub tails: Tails,
}

/// The steps of a panel at which other parameters than the fit's are in force.
pub struct Regimes<'a> {
    pub parameters: Vec<(Range<usize>, &'a Parameters)>,
    /// The network under some parameters, up to a horizon.
    pub network: &'a (dyn Fn(&Parameters, usize) -> Result<Network> + Sync),
}

/// The forecasts under one regime's parameters.
struct Followed {
    /// Its origins, among all that are needed.
    columns: Range<usize>,
    /// At each horizon that is wanted of it: as kriging gives them, and about the levels.
    forecasts: Vec<[Mat<f64>; 2]>,
    /// The variance of each station's error, at those horizons.
    variances: Vec<Vec<f64>>,
}

/// The forecasts at one horizon under the fit's parameters.
struct Fitted {
    /// As kriging gives them, corrected, and by an autoregression that ignores the model.
    kriged: Mat<f64>,
    corrected: Mat<f64>,
    plain: Option<Mat<f64>>,
    variances: Vec<f64>,
}

/// The forecasts Gᵀx from some windows x, and ℓ + Gᵀ(x − ℓ) for the levels ℓ.
fn about_levels(
    weights: &Mat<f64>,
    windows: MatRef<'_, f64>,
    levels: MatRef<'_, f64>,
) -> [Mat<f64>; 2] {
    let kriged = dense::product(weights.transpose(), windows);
    let mut moved = &kriged + levels;
    if levels.norm_max() > 0.0 {
        for first in (0..weights.nrows()).step_by(levels.nrows()) {
            dense::add_product(
                moved.as_mut(),
                -1.0,
                weights.subrows(first, levels.nrows()).transpose(),
                levels,
            );
        }
    }
    [kriged, moved]
}

/// What the adjustments at all the horizons share.
struct Origins<'a> {
    correction: &'a Correction,
    network: &'a Network,
    panel: &'a Panel,
    /// The windows as they were read, the levels, and the predictors about those.
    read: Mat<f64>,
    levels: Mat<f64>,
    now: Predictors,
    design: Design,
    training: Option<(Ridge, Design, Predictors)>,
    /// The record's step at each of the panel's.
    steps: &'a [i64],
}

impl Origins<'_> {
    /// The second stage's shifts. The later stages learn from the last errors, which must be those of
    /// true forecasts. So an origin that the ridge was trained on gets the prediction of a fit without it.
    fn second_stage(&mut self, setting: &Setting, weights: &Mat<f64>) -> Result<Option<Mat<f64>>> {
        let Some((ridge, design, past)) = self.training.as_mut().filter(|_| setting.strength > 0.0)
        else {
            return Ok(None);
        };
        let Correction {
            history, last_step, ..
        } = self.correction;
        let horizon = setting.horizon;
        let forecasts = past.forecasts(weights);
        design.set_forecasts(&forecasts);
        let left = past
            .errors(history, horizon, &forecasts)
            .less(&design.apply(&setting.shared));
        let mut shifts = ridge.predict(&left, setting.penalty, &self.now.windows);
        let in_training = |(k, &origin): (usize, &usize)| {
            let age = usize::try_from((*last_step)? - self.steps[origin]).ok()?;
            let run = history
                .runs
                .last()
                .filter(|run| (horizon..run.len()).contains(&age))?;
            Some((k, past.origins.binary_search(&(run.end - 1 - age)).ok()?))
        };
        let trained = Vec::from_iter(self.now.origins.iter().enumerate().filter_map(in_training));
        if let Some(&(_, first)) = trained.first() {
            let mut blocks = choose::blocks(past.origins.len(), horizon);
            blocks.retain(|block| block.end > first);
            let margin = horizon + self.network.lags - 1;
            let held_out = ridge.held_out(
                &left,
                &ridge.project(&left),
                setting.penalty,
                &blocks,
                margin,
            )?;
            for (k, own) in trained {
                shifts
                    .col_mut(k)
                    .copy_from(held_out.col(own - blocks[0].start));
            }
        }
        Ok(Some(Scale(setting.strength) * shifts))
    }

    fn fitted(&mut self, setting: &Setting, asked: &[usize]) -> Result<Fitted> {
        let horizon = setting.horizon;
        let (weights, variances) = self.network.forecast(horizon);
        let [kriged, forecasts] = about_levels(&weights, self.read.as_ref(), self.levels.as_ref());
        let second = self.second_stage(setting, &weights)?;
        let Self { now, design, .. } = self;
        design.set_forecasts(&(&forecasts - &self.levels));
        let mut shifts = design.apply(&setting.shared);
        second.into_iter().for_each(|own| shifts += own);
        let mut plain = setting
            .plain
            .as_ref()
            .map(|plain| &forecasts + design.apply(plain));
        let mut corrected = forecasts + shifts;
        if let Some(plain) = plain.take_if(|_| horizon > NEAR_HORIZON || !self.correction.adapts())
        {
            let errors = now.errors(self.panel, horizon, &corrected);
            leaning::lean(
                &mut corrected,
                &plain,
                &errors,
                [&now.origins, asked],
                self.panel,
                horizon,
            );
        }
        Ok(Fitted {
            kriged,
            corrected,
            plain,
            variances,
        })
    }

    /// The readings at each origin, and those a step before.
    fn last_readings(&self) -> [MatRef<'_, f64>; 2] {
        let width = self.panel.width;
        [1, 2].map(|back| {
            self.read
                .subrows(self.read.nrows().saturating_sub(back * width), width)
        })
    }

    /// The predictors of the errors in some forecasts: how other forecasts differ from those, the
    /// `last` errors, and what each station's `own` regression expects.
    fn predictors(
        &self,
        forecasts: &Mat<f64>,
        fitted: &Fitted,
        last: &[Mat<f64>; 2],
        own: impl FnOnce() -> Mat<f64>,
    ) -> Option<[Mat<f64>; recent::PREDICTORS]> {
        let [latest, before] = self.last_readings();
        let others = [
            fitted.corrected.as_ref(),
            fitted.plain.as_ref()?.as_ref(),
            latest,
            before,
        ];
        let [a, b, c, d] = others.map(|other| other - forecasts);
        Some([a, b, own(), c, d, last[0].clone(), last[1].clone()])
    }

    /// Each regime's forecasts. One with no origin that is asked for serves only to score it.
    fn followed(
        &self,
        regimes: &Regimes,
        asked: &[usize],
        horizons: &[usize],
    ) -> Result<Vec<Followed>> {
        let origins = &self.now.origins;
        let of_regime = |(steps, at): &(Range<usize>, &Parameters)| {
            let [first, end] =
                [steps.start, steps.end].map(|step| origins.partition_point(|&own| own < step));
            let is_asked = asked.iter().any(|k| (first..end).contains(k));
            let horizons =
                &horizons[..horizons.partition_point(|&own| is_asked || own <= NEAR_HORIZON)];
            let network = (regimes.network)(at, horizons[horizons.len() - 1])?;
            let windows = windows(&network, self.panel, &origins[first..end])?;
            let (weights, variances): (Vec<_>, Vec<_>) = horizons
                .iter()
                .map(|&horizon| network.forecast(horizon))
                .unzip();
            let levels = self.levels.get(.., first..end);
            Ok(Followed {
                columns: first..end,
                forecasts: weights
                    .iter()
                    .map(|own| about_levels(own, windows.as_ref(), levels))
                    .collect(),
                variances,
            })
        };
        let is_needed = |(steps, _): &&(Range<usize>, &Parameters)| {
            origins.iter().any(|origin| steps.contains(origin))
        };
        regimes
            .parameters
            .par_iter()
            .filter(is_needed)
            .map(of_regime)
            .collect()
    }
}

impl Correction {
    fn origins<'a>(
        &'a self,
        network: &'a Network,
        (panel, steps): (&'a Panel, &'a [i64]),
        asked: &[usize],
        has_ridge: bool,
    ) -> Result<Origins<'a>> {
        // The last stages need the forecasts from the steps before each origin too.
        let reach = recent::REACH + NEAR_HORIZON;
        let is_needed = |&step: &usize| {
            let next = asked.get(asked.partition_point(|&origin| origin < step));
            next.is_some_and(|&origin| {
                origin == step || origin - step < reach && panel.at(step).next().is_some()
            })
        };
        let mut now = Predictors::new(
            network,
            &self.spans,
            panel,
            (0..panel.steps()).filter(is_needed).collect(),
        )?;
        let levels = self.levels_at(panel, &now.origins);
        let read = now.windows.clone();
        now.subtract(&levels);
        let mut training = None;
        if has_ridge {
            let past = Predictors::of_training(network, &self.spans, &self.history)?;
            training = Some((
                Ridge::new(&network.covariance, &past.windows)?,
                Design::new(&past),
                past,
            ));
        }
        Ok(Origins {
            correction: self,
            design: Design::new(&now),
            network,
            panel,
            read,
            levels,
            now,
            training,
            steps,
        })
    }

    /// The adjustment at each of some rising horizons, of forecasts from these steps of a panel,
    /// which are in order. `network` is under the fit's parameters, and `steps` has the record's
    /// step for each of the panel's.
    pub fn adjustments(
        &self,
        network: &Network,
        regimes: &Regimes,
        (panel, steps): (&Panel, &[i64]),
        origins: &[usize],
        horizons: &[usize],
    ) -> Result<Vec<Adjustment>> {
        // Every horizon learns from the errors one step ahead.
        let unasked = usize::from(horizons[0] > 1);
        let horizons = [&[1][..unasked], horizons].concat();
        let settings = Vec::from_iter(horizons.iter().map(|&horizon| self.setting(horizon)));
        let mut shared = self.origins(
            network,
            (panel, steps),
            origins,
            settings.iter().any(|own| own.strength > 0.0),
        )?;
        let now = &shared.now;
        let asked = Vec::from_iter(
            origins
                .iter()
                .map(|origin| now.origins.partition_point(|step| step < origin)),
        );
        let fitted: Vec<_> = settings
            .iter()
            .map(|setting| shared.fitted(setting, &asked))
            .collect::<Result<_>>()?;
        let now = &shared.now;
        let followed = shared.followed(regimes, &asked, &horizons)?;
        let regime_of = |k: usize| {
            let next = followed.get(followed.partition_point(|own| own.columns.end <= k));
            next.filter(|own| own.columns.contains(&k))
        };

        // As kriging gives them, and as they stand before the last stage, with the errors of those.
        let in_force = |number: usize| {
            let mut forecasts = [&fitted[number].kriged, &fitted[number].corrected].map(Mat::clone);
            for regime in followed.iter().filter(|own| number < own.forecasts.len()) {
                for (all, own) in forecasts.iter_mut().zip(&regime.forecasts[number]) {
                    all.get_mut(.., regime.columns.clone()).copy_from(own);
                }
            }
            let errors = now.errors(panel, horizons[number], &forecasts[1]);
            (forecasts, errors)
        };
        let variances = |number: usize, k: usize| {
            regime_of(k).map_or(&fitted[number].variances, |own| &own.variances[number])
        };
        let with_ratios = |number: usize, variances: &[f64]| {
            let each = variances.iter().zip(&settings[number].ratios);
            Vec::from_iter(each.map(|(variance, ratio)| (variance * ratio).sqrt()))
        };
        let sds = |number: usize, k: usize| with_ratios(number, variances(number, k));
        let next_errors = in_force(0).1;
        let last = recent::last_errors(&next_errors, &now.origins, panel);
        let [latest, before] = shared.last_readings();
        let news = faer::concat![[&last[0]], [latest - before]];
        let sequential = Sequential::new(news.as_ref(), &now.origins, panel, steps)?;
        let recent = RecentErrors::new(&next_errors, &now.origins, panel, network);
        let first = settings[0].volatility;
        let means_at = |&k: &usize| Some(recent.means(now.origins[k], &sds(0, k), first?.usual));
        let means: Vec<_> = asked.par_iter().map(means_at).collect();

        let is_far = horizons.last() > Some(&NEAR_HORIZON);
        let fitted_sds = with_ratios(0, &fitted[0].variances);
        let far_means_at = |&k: &usize| {
            Some(recent.means(now.origins[k], &fitted_sds, first.filter(|_| is_far)?.usual))
        };
        let far_means: Vec<_> = asked.par_iter().map(far_means_at).collect();

        let near = |number: usize, setting: &Setting| {
            let ([kriged, forecasts], errors) = in_force(number);
            let mut shifts = dense::rows((&forecasts - kriged).transpose(), &asked)
                .transpose()
                .to_owned();
            let own = || sequential.predict(&errors, setting.horizon);
            if let Some(predictors) = shared.predictors(&forecasts, &fitted[number], &last, own) {
                shifts += recent::shifts(
                    &errors,
                    &predictors,
                    &now.origins,
                    &asked,
                    panel,
                    setting.horizon,
                );
            }
            let mut volatilities = Mat::ones(panel.width, asked.len());
            if let Some((own, first)) = setting.volatility.zip(first) {
                let growths = recent.growths(&errors, setting.horizon, &asked);
                for (j, (&k, growth)) in asked.iter().zip(growths).enumerate() {
                    let [later, next] = [(number, own), (0, first)]
                        .map(|(number, own)| own.usual * sds(number, k).iter().sum::<f64>());
                    let factor = growth.map_or(1.0, |growth| believed(growth * next / later));
                    let each = volatilities
                        .col_as_slice_mut(j)
                        .iter_mut()
                        .zip(means[j].iter().flatten());
                    each.for_each(|(volatility, means)| *volatility = factor * own.scale(means));
                }
            }
            [shifts, volatilities]
        };
        // The fit's corrected forecast and its variance, with a fading share for any regime's forecast.
        let far = |number: usize, setting: &Setting| {
            let Fitted {
                kriged,
                corrected,
                variances: usual,
                ..
            } = &fitted[number];
            let share = (1.0 - recent::FIT_SHARE) * nearness(setting.horizon);
            let shift = |station: usize, j: usize| {
                let (k, fit) = (asked[j], corrected[(station, asked[j])]);
                let Some(regime) = regime_of(k) else {
                    return fit - kriged[(station, k)];
                };
                let [kriged, own] = regime.forecasts[number]
                    .each_ref()
                    .map(|all| all[(station, k - regime.columns.start)]);
                fit + share * (own - fit) - kriged
            };
            let volatility = |station: usize, j: usize| {
                let scale = setting
                    .volatility
                    .zip(far_means[j].as_ref())
                    .map_or(1.0, |(own, means)| own.scale(&means[station]));
                scale * (usual[station] / variances(number, asked[j])[station]).sqrt()
            };
            [
                Mat::from_fn(panel.width, asked.len(), shift),
                Mat::from_fn(panel.width, asked.len(), volatility),
            ]
        };
        let at_horizon = |(number, setting): (usize, &Setting)| {
            let [shifts, volatilities] = match setting.horizon <= NEAR_HORIZON {
                true => near(number, setting),
                false => far(number, setting),
            };
            Adjustment {
                shifts,
                ratios: setting.ratios.clone(),
                volatilities,
                tails: setting.volatility.map_or(Tails::GAUSSIAN, |own| own.tails),
            }
        };
        Ok(settings
            .iter()
            .enumerate()
            .skip(unasked)
            .map(at_horizon)
            .collect())
    }
}
