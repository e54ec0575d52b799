//! Forecasts from every origin after a cut, with the parameters fitted before
//! it.

use std::collections::BTreeSet;

use rayon::prelude::*;

use super::asymmetry::Trained;
use super::held::outcomes;
use super::persistence;
use super::scores::{Baselines, Outcome};
use super::totals::Totals;
use crate::data::Record;
use crate::data::sources::AsOf;
use crate::error::{Result, require};
use crate::formula::{Baseline, Total};
use crate::infer::Dataset;
use crate::model::{Intake, Model, Sample};
use crate::predict::{Hindcast, Kriged, Kriging};
use crate::text::{counted, some_of};

/// The last step of the training data.
pub fn last_step(record: &Record, until: &str) -> Result<i64> {
    let clock = &record.clock;
    Ok(clock.last_until(clock.style.bound("--train-until", until)?[1]))
}

pub fn rolling(
    dataset: &Dataset,
    until: &str,
    horizons: &[usize],
) -> Result<(Trained, Vec<Outcome>)> {
    let record = &dataset.record;
    let clock = &record.clock;
    let mut horizons = horizons.to_vec();
    horizons.sort_unstable();
    horizons.dedup();
    require!(
        horizons.first().is_some_and(|&first| first > 0),
        "--horizons must be steps ahead of 1 or more, such as 1,2,3"
    );
    let cut = last_step(record, until)?;
    let (first, last) = record
        .stamps
        .iter()
        .fold((i64::MAX, i64::MIN), |(first, last), stamp| {
            (first.min(stamp.step), last.max(stamp.step))
        });
    require!(
        first <= cut && (last - cut).max(0) as usize >= horizons[horizons.len() - 1],
        "--train-until must leave data on both sides, with room for the \
         longest horizon: the times run from {} to {}",
        clock.write(first),
        clock.write(last)
    );
    let training = record.select(|stamp| stamp.step <= cut);
    if dataset.formula.baseline == Some(Baseline::Persistence) {
        let max_gap = dataset.formula.time.max_gap();
        let mut all = Vec::new();
        for horizon in horizons {
            let targets = persistence::after(record, max_gap, cut, horizon);
            all.extend(persistence::outcomes(
                record,
                &training,
                &targets,
                &dataset.formula,
                horizon,
            )?);
        }
        return Ok((persistence::report(&training, &dataset.notes).into(), all));
    }

    let mut model = dataset.fit(training.clone())?;
    let later = record.select(|stamp| stamp.step > cut);
    model.sample.trend.check_levels(&later)?;
    model.sample.trend.check_steps(&later)?;
    let intake = model.sample.receive(later);
    let mut trained = Trained::new(&model, dataset.formula.is_compared);
    trained.report.notes.extend(note(&intake));
    let sample = model.sample.continued(&intake);
    model.track = model.followed(&sample)?;
    let readings = model.sample.record.joined(intake.record);
    let baselines = Baselines::new(record, &training);
    let total = dataset.formula.total.as_ref();
    let mut outcomes = forecasts(
        &model, &sample, &readings, cut, &horizons, &baselines, total,
    )?;
    let is_after =
        |outcome: &Outcome, turn: i64| outcome.stamp.step - outcome.horizon as i64 >= turn;
    if let Some((turn, tracking)) = model.tracking(&sample, cut)?
        && outcomes.iter().any(|own| is_after(own, turn))
    {
        outcomes.retain(|own| !is_after(own, turn));
        let sample = Sample {
            grid: tracking.sample.grid.clone(),
            ..sample
        };
        outcomes.extend(forecasts(
            &tracking, &sample, &readings, turn, &horizons, &baselines, total,
        )?);
        trained
            .report
            .notes
            .extend(tracking.report.notes.last().cloned());
    }
    Ok((trained, outcomes))
}

/// A word on the suspect readings among those that are scored.
fn note(intake: &Intake) -> Option<String> {
    let faults = intake.faults();
    let aside = faults.iter().filter(|fault| fault.set_aside);
    let count: usize = aside.clone().map(|fault| fault.readings).sum();
    let sensors = BTreeSet::from_iter(aside.map(|fault| fault.sensor.clone()));
    (count > 0).then(|| {
        format!(
            "the forecasts did without {} after --train-until, of {}. Those are scored like the rest",
counted(count, "suspect reading"),
some_of(&Vec::from_iter(sensors))
        )
    })
}

/// A model's forecasts of a sample, from the step `cut` and from each later
/// one. `readings` has the same rows, as they were recorded.
pub fn forecasts(
    model: &Model,
    sample: &Sample,
    readings: &Record,
    cut: i64,
    horizons: &[usize],
    baselines: &Baselines,
    total: Option<&Total>,
) -> Result<Vec<Outcome>> {
    let last = sample
        .record
        .stamps
        .iter()
        .map(|stamp| stamp.step)
        .max()
        .unwrap_or(cut);
    let mut each = model.over_design(|model| {
        Kriging::new(model, sample, sample.runs(), last)?.rolling(readings, cut, horizons)
    })?;
    let mut hindcasts = each.swap_remove(0);
    for (k, own) in hindcasts.iter_mut().enumerate() {
        let all = [&mut own.kriged]
            .into_iter()
            .chain(each.iter_mut().map(|other| &mut other[k].kriged));
        own.kriged = Kriged::mixture(all.map(std::mem::take).collect());
    }

    let totals = total
        .map(|total| Totals::new(model, sample, total, &hindcasts))
        .transpose()?;
    // A grid has millions of outcomes, so they are never copied.
    let mut all = Vec::with_capacity(hindcasts.iter().map(|own| own.targets.stamps.len()).sum());
    for Hindcast {
        horizon,
        lead,
        targets,
        kriged,
    } in hindcasts
    {
        let kriged = Kriged::in_units(kriged, sample, &targets, AsOf::lead(horizon));
        let (first, summed) = (all.len(), totals.as_ref().map(|own| (own, kriged.clone())));
        all.par_extend(outcomes(model, &targets, kriged, horizon, baselines)?);
        if let Some((totals, kriged)) = summed {
            all.extend(totals.outcomes(&targets, &kriged, lead, &all[first..])?);
        }
    }
    require!(
        !all.is_empty(),
        "no observation lies that many steps after an origin in its own \
         replicate: check --train-until and --horizons"
    );
    Ok(all)
}
