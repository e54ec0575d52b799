//! Predicting rows that were held out of a fit.

use rayon::prelude::*;

use super::asymmetry::Trained;
use super::persistence;
use super::scores::{self, Baselines, Outcome};
use crate::data::sources::AsOf;
use crate::data::{ByTails, Record, Stamp};
use crate::error::{Result, require};
use crate::formula::Baseline;
use crate::infer::Dataset;
use crate::likelihood::Prediction;
use crate::linalg::stream;
use crate::model::Model;
use crate::predict::Kriged;

/// Scores some predictions, which are in the readings' own unit.
pub fn outcomes(
    model: &Model,
    targets: &Record,
    kriged: Kriged,
    horizon: usize,
    baselines: &Baselines,
) -> Result<impl IndexedParallelIterator<Item = Outcome>> {
    let score = |k: usize, prediction: Prediction| {
        // Each reading has its own random numbers.
        let key = (targets.stamps[k].step as u64) << 32 ^ k as u64;
        let quantile = |&level: &f64| prediction.quantile(level, model.sample.response.is_count());
        let quantiles: Box<[f64]> = model.columns.quantiles.iter().map(quantile).collect();
        (
            prediction.scored(&mut stream(model.solver.seed, key)),
            quantiles,
        )
    };
    let scored = model
        .specification
        .family()
        .map(|family| model.each_prediction(family, targets, &kriged, score));
    let scored = scored.transpose()?;
    let levels = Vec::from_iter(
        model
            .columns
            .quantiles
            .iter()
            .copied()
            .map(ByTails::quantiles),
    );
    let outcome = move |(k, (&stamp, &observed)): (usize, (&Stamp, &f64))| {
        let mut predictive = kriged.at(k, model)[1];
        predictive.spread = predictive.spread.hypot(
            targets
                .variances
                .as_ref()
                .map_or(0.0, |variances| variances[k].sqrt()),
        );
        let (predicted, coverage) = match &scored {
            Some(all) => (all[k].0, scores::coverage(&all[k].0)),
            None => scores::scored(&predictive, observed),
        };
        Outcome {
            stamp,
            variable: targets
                .variables
                .get(targets.variable(k))
                .map(|_| targets.variable(k)),
            horizon,
            observed,
            predicted,
            coverage,
            quantiles: match &scored {
                Some(all) => all[k].1.clone(),
                None => levels
                    .iter()
                    .map(|level| predictive.quantile(level))
                    .collect(),
            },
            uncorrected: kriged
                .uncorrected
                .as_ref()
                .map(|before| before.at(k, model)[1].moments().0),
            persistence: baselines.persistence(stamp, horizon),
            climatology: baselines.climatology(stamp),
        }
    };
    Ok(targets
        .stamps
        .par_iter()
        .zip(&targets.values)
        .enumerate()
        .map(outcome))
}

/// Each reading of a model whose response is not Gaussian, as the others predict it.
pub fn left_out(model: &Model) -> Result<Vec<Outcome>> {
    let record = &model.sample.record;
    Ok(outcomes(
        model,
        record,
        model.left_out()?,
        0,
        &Baselines::new(record, record),
    )?
    .collect())
}

/// Predicts some rows of a record from a model of others.
pub fn predict(
    model: &Model,
    record: &Record,
    targets: &Record,
    horizon: usize,
) -> Result<Vec<Outcome>> {
    model.sample.trend.check_levels(targets)?;
    let own = &model.sample.in_units();
    let runs = if horizon == 0 {
        record.runs(model.sample.max_gap)
    } else {
        model.sample.runs()
    };
    let last = if horizon == 0 {
        i64::MIN
    } else {
        targets.stamps[0].step
    };
    Ok(outcomes(
        model,
        targets,
        model
            .kriged(targets, &runs, last)?
            .in_units(&model.sample, targets, AsOf::lead(horizon)),
        horizon,
        &Baselines::new(own, own),
    )?
    .collect())
}

/// For each of the first `count` folds, fits the other rows and predicts the
/// fold's. `fold` gives that of each row.
pub fn held_out(
    dataset: &Dataset,
    count: usize,
    fold: impl Fn(usize) -> usize,
) -> Result<(Trained, Vec<Outcome>)> {
    let one = |dataset: &Dataset, k: usize| {
        let [training, targets] =
            [false, true].map(|held| dataset.record.filter(|row| (fold(row) == k) == held));
        require!(
            !training.stamps.is_empty(),
            "the split leaves no data to fit: hold out fewer stations"
        );
        if dataset.formula.baseline == Some(Baseline::Persistence) {
            let outcomes =
                persistence::outcomes(&training, &training, &targets, &dataset.formula, 0)?;
            return Ok((
                persistence::report(&training, &dataset.notes).into(),
                outcomes,
            ));
        }
        let model = dataset.fit(training)?;
        let trained = Trained::new(&model, k == 0 && dataset.formula.is_compared);
        Ok((trained, predict(&model, &dataset.record, &targets, 0)?))
    };
    let (mut reports, outcomes): (Vec<_>, Vec<_>) = dataset
        .spread(count, |own, dataset| own.map(|k| one(dataset, k)).collect())?
        .into_iter()
        .unzip();
    Ok((reports.swap_remove(0), outcomes.concat()))
}
