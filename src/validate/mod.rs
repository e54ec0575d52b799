//! Scoring a model on data that its fit has not seen.

mod compare;
mod scores;

use std::fmt;

use serde::Serialize;

pub use compare::{Comparison, Difference, Entry, compare};
pub use scores::Scores;
use scores::{Baselines, Outcome};

use crate::config::Config;
use crate::data::{Data, Record, Stamp, Stretch, Table};
use crate::engine::Accuracy;
use crate::engine::plan::Task;
use crate::error::{Result, input, require};
use crate::family::noise::Noise;
use crate::fit::Source;
use crate::linalg::Linearised;
use crate::mesh::{Bounds, Point};
use crate::model::{Model, Report, settle, short};
use crate::predict::{Kriged, Kriging, labels};

/// How to divide the data into those that are fitted and those that are scored.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Split {
    /// Fit up to this time. Then forecast from it and from every later step, this many steps ahead.
    Rolling(String, Vec<usize>),
    /// Predict these stations from the rest.
    HoldOut(Vec<String>),
    /// Predict each of this many compact groups of places from the others.
    SpaceFolds(usize),
    /// Predict each of this many stretches of time from the others.
    TimeFolds(usize),
}

/// The result of a validation. It serialises to the JSON that `driftfield validate --json` prints.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Validation {
    /// The fit to the training data. With folds, the first of them.
    pub fit: Report,
    /// The scores at each horizon.
    pub scores: Vec<Scores>,
    /// Every prediction, with `horizon`, `observed`, `mean` and `sd_obs`.
    #[serde(skip)]
    pub predictions: Table,
    #[serde(skip)]
    pub(crate) outcomes: Vec<Outcome>,
}

/// Fits to a part of the data, and scores the predictions of the rest.
pub fn validate(data: &Data, config: &Config, split: &Split) -> Result<Validation> {
    let source = Source::read(data, config)?;
    let record = &source.record;
    let (fit, mut outcomes) = match split {
        Split::Rolling(until, horizons) => rolling(&source, until, horizons)?,
        Split::HoldOut(names) => {
            let is_named = |name: &String, place: usize| record.places[place].name.as_ref() == Some(name);
            if let Some(name) =
                names.iter().find(|name| !(0..record.places.len()).any(|place| is_named(name, place)))
            {
                let known: Vec<&str> =
                    record.places.iter().filter_map(|place| place.name.as_deref()).take(12).collect();
                return Err(input!(
                    "--hold-out names `{name}`, which is not a station with data. Stations include: {}",
                    known.join(", ")
                ));
            }
            held_out(&source, 1, |stamp| {
                usize::from(!names.iter().any(|name| is_named(name, stamp.site as usize)))
            })?
        }
        &Split::SpaceFolds(count) => {
            require!(
                (2..=record.places.len()).contains(&count),
                "--folds must be from 2 to the number of places, {}",
                record.places.len()
            );
            let (mut places, mut folds): (Vec<_>, _) =
                (record.points().into_iter().enumerate().collect(), vec![0; record.places.len()]);
            divide(&mut places, 0..count, &mut folds);
            held_out(&source, count, |stamp| folds[stamp.site as usize])?
        }
        &Split::TimeFolds(count) => {
            let mut steps: Vec<(u32, i64)> =
                record.stamps.iter().map(|stamp| (stamp.replicate, stamp.step)).collect();
            steps.dedup();
            require!(
                (2..=steps.len()).contains(&count),
                "--folds must be from 2 to the number of steps, {}",
                steps.len()
            );
            held_out(&source, count, |stamp| {
                steps.partition_point(|&step| step < (stamp.replicate, stamp.step)) * count / steps.len()
            })?
        }
    };
    outcomes.sort_by_key(|outcome| (outcome.horizon, outcome.stamp));
    let column = |value: fn(&Outcome) -> f64| outcomes.iter().map(value).collect();
    let predictions = labels(&Record {
        stamps: outcomes.iter().map(|outcome| outcome.stamp).collect(),
        ..record.pick(&[])
    })?
    .with_numbers("horizon", column(|outcome| outcome.horizon as f64))?
    .with_numbers("observed", column(|outcome| outcome.observed))?
    .with_numbers("mean", column(|outcome| outcome.predictive.moments().0))?
    .with_numbers("sd_obs", column(|outcome| outcome.predictive.moments().1))?;
    Ok(Validation {
        fit,
        scores: outcomes.chunk_by(|a, b| a.horizon == b.horizon).map(Scores::of).collect(),
        predictions,
        outcomes,
    })
}

/// Cuts places into compact folds of nearly equal size, each time across the longer side.
fn divide(places: &mut [(usize, Point)], folds: std::ops::Range<usize>, assigned: &mut [usize]) {
    if folds.len() == 1 {
        return places.iter().for_each(|place| assigned[place.0] = folds.start);
    }
    let [width, height] = Bounds::of(places.iter().map(|place| place.1)).sides();
    places.sort_by(|a, b| a.1[usize::from(height > width)].total_cmp(&b.1[usize::from(height > width)]));
    let (middle, count) = (folds.start + folds.len() / 2, places.len());
    let (first, second) = places.split_at_mut(count * (folds.len() / 2) / folds.len());
    divide(first, folds.start..middle, assigned);
    divide(second, middle..folds.end, assigned);
}

fn outcomes(
    model: &Model,
    targets: &Record,
    kriged: &Kriged,
    horizon: usize,
    baselines: &Baselines,
) -> Vec<Outcome> {
    let outcome = |(k, (&stamp, &observed)): (usize, (&Stamp, &f64))| {
        let mut predictive = kriged.at(k, model)[1];
        predictive.spread =
            predictive.spread.hypot(targets.variances.as_ref().map_or(0.0, |variances| variances[k].sqrt()));
        Outcome {
            stamp,
            horizon,
            observed,
            predictive,
            persistence: baselines.persistence(stamp, horizon),
            climatology: baselines.climatology(stamp),
        }
    };
    targets.stamps.iter().zip(&targets.values).enumerate().map(outcome).collect()
}

/// For each of the first `count` folds, fits the other rows and predicts the fold's.
fn held_out(source: &Source, count: usize, fold: impl Fn(&Stamp) -> usize) -> Result<(Report, Vec<Outcome>)> {
    let (mut first, mut all) = (None, Vec::new());
    for k in 0..count {
        let [training, targets] =
            [false, true].map(|held| source.record.select(|stamp| (fold(stamp) == k) == held));
        require!(!training.stamps.is_empty(), "the split leaves no data to fit: hold out fewer stations");
        let model = source.fit(training)?;
        let runs = Stretch::covering(&source.record.stamps, model.sample.max_gap);
        let kriged = Kriging::new(&model, &model.sample, runs, i64::MIN)?.krige(&targets)?;
        all.extend(outcomes(
            &model,
            &targets,
            &kriged,
            0,
            &Baselines::new(&model.sample.record, &model.sample.record),
        ));
        first.get_or_insert(model.report);
    }
    Ok((first.unwrap_or_default(), all))
}

fn rolling(source: &Source, until: &str, horizons: &[usize]) -> Result<(Report, Vec<Outcome>)> {
    let (record, clock, mut horizons) = (&source.record, &source.record.clock, horizons.to_vec());
    horizons.sort_unstable();
    horizons.dedup();
    require!(
        horizons.first().is_some_and(|&first| first > 0),
        "--horizons must be steps ahead of 1 or more, such as 1,2,3"
    );
    let cut = clock.last_until(clock.style.bound("--train-until", until)?[1]);
    let (first, last) = record
        .stamps
        .iter()
        .fold((i64::MAX, i64::MIN), |(first, last), stamp| (first.min(stamp.step), last.max(stamp.step)));
    require!(
        first <= cut && (last - cut).max(0) as usize >= horizons[horizons.len() - 1],
        "--train-until must leave data on both sides, with room for the longest horizon: the times run from {} to {}",
        clock.write(first),
        clock.write(last)
    );
    let model = source.fit(record.select(|stamp| stamp.step <= cut))?;
    let sample = model.sample.of(record.clone()).screened()?;
    let (kriging, baselines) =
        (Kriging::new(&model, &sample, sample.runs(), last)?, Baselines::new(record, &model.sample.record));
    let mut all = Vec::new();
    let mut score = |targets: &Record, kriged: &Kriged, horizon: usize| {
        all.extend(outcomes(&model, targets, kriged, horizon, &baselines))
    };

    // Only the runs that reach past the cut matter, from as far back as the field remembers.
    let remembered = |run: &Stretch| Stretch {
        steps: run.steps.start.max(cut - kriging.memory as i64)..run.steps.end,
        ..*run
    };
    let stretches: Vec<Stretch> =
        kriging.runs.iter().filter(|run| run.steps.end > cut + 1).map(remembered).collect();
    let (series, kept) = sample.arrange(&stretches, record, &[])?;
    let (recent, mut engine) =
        (record.pick(&kept), kriging.family.engine(&kriging.job(&series, Task::Rolling))?.engine);
    let steps: Vec<i64> = stretches.iter().flat_map(|stretch| stretch.steps.clone()).collect();
    if engine.rolls() {
        model.monitor.say("forecasting from every origin")?;
        settle(engine.as_mut(), &Linearised::constant(model.report.parameters.clone()), Accuracy::Full)?;
        let (columns, nugget) =
            (sample.of(recent.clone()).columns(), Noise::of(&model.report.parameters).sd.powi(2));
        for (forecasts, &horizon) in engine
            .rolling(columns.as_ref(), &|step| steps[step] >= cut, &horizons)?
            .into_iter()
            .zip(&horizons)
        {
            let targets = recent.pick(&forecasts.rows);
            score(
                &targets,
                &kriging.finish(
                    &targets,
                    forecasts.means,
                    forecasts.variances.iter().map(|variance| variance - nugget).collect(),
                )?,
                horizon,
            );
        }
    } else {
        drop(engine);
        for (run, origin) in stretches
            .iter()
            .flat_map(|run| (run.steps.start.max(cut)..run.steps.end - 1).map(move |origin| (run, origin)))
        {
            let ahead = |stamp: &Stamp| {
                usize::try_from(stamp.step - origin)
                    .ok()
                    .filter(|ahead| horizons.contains(ahead) && stamp.step < run.steps.end)
            };
            let targets = recent.select(|stamp| stamp.replicate == run.replicate && ahead(stamp).is_some());
            if targets.stamps.is_empty() {
                continue;
            }
            let past = sample.select(|stamp| stamp.step <= origin);
            let runs = vec![Stretch { steps: run.steps.start..origin + 1, ..*run }];
            let kriged =
                Kriging { sample: &past, runs, family: kriging.family.clone(), ..kriging }.krige(&targets)?;
            for &horizon in &horizons {
                let rows: Vec<usize> = (0..targets.stamps.len())
                    .filter(|&k| ahead(&targets.stamps[k]) == Some(horizon))
                    .collect();
                score(&targets.pick(&rows), &kriged.pick(&rows), horizon);
            }
        }
    }
    require!(
        !all.is_empty(),
        "no observation lies that many steps after an origin in its own replicate: check --train-until and --horizons"
    );
    Ok((model.report.clone(), all))
}

impl fmt::Display for Validation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(
            f,
            "{}\nHorizon    Count      RMSE       MAE      CRPS  Log score  In 90%  Persistence  Climatology",
            self.fit
        )?;
        for scores in &self.scores {
            let [rmse, mae, crps, log, persistence, climatology] = [
                scores.rmse,
                scores.mae,
                scores.crps,
                scores.log_score,
                scores.persistence_rmse,
                scores.climatology_rmse,
            ]
            .map(short);
            let Scores { horizon, count, coverage90, .. } = scores;
            writeln!(
                f,
                "{horizon:7} {count:8} {rmse:>9} {mae:>9} {crps:>9} {log:>10} {:6.1}% {persistence:>12} {climatology:>12}",
                100.0 * coverage90
            )?;
        }
        Ok(())
    }
}
