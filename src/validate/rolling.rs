//! Forecasts from every origin after a cut, with the parameters fitted before it.

use super::held::outcomes;
use super::scores::{Baselines, Outcome};
use crate::data::{Record, Stamp, Stretch};
use crate::engine::Accuracy;
use crate::engine::plan::Task;
use crate::error::{Result, require};
use crate::family::noise::Noise;
use crate::fit::Source;
use crate::linalg::Linearised;
use crate::model::{Model, Report, Sample, settle};
use crate::predict::{Kriged, Kriging};

pub fn rolling(source: &Source, until: &str, horizons: &[usize]) -> Result<(Report, Vec<Outcome>)> {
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
    Ok((model.report.clone(), forecasts(&model, &sample, cut, &horizons)?))
}

/// A model's forecasts of a sample, from the step `cut` and from each later one.
pub fn forecasts(model: &Model, sample: &Sample, cut: i64, horizons: &[usize]) -> Result<Vec<Outcome>> {
    let (record, last) =
        (&sample.record, sample.record.stamps.iter().map(|stamp| stamp.step).max().unwrap_or(cut));
    let (kriging, baselines) =
        (Kriging::new(model, sample, sample.runs(), last)?, Baselines::new(record, &model.sample.record));
    let mut all = Vec::new();
    let mut score = |targets: &Record, kriged: &Kriged, horizon: usize| {
        all.extend(outcomes(model, targets, kriged, horizon, &baselines))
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
        let (columns, nugget) = (sample.of(recent.clone()).columns(), |row: usize| {
            Noise::of(&model.report.parameters, recent.variable(row)).sd.powi(2)
        });
        for (forecasts, &horizon) in
            engine.rolling(columns.as_ref(), &|step| steps[step] >= cut, horizons)?.into_iter().zip(horizons)
        {
            let targets = recent.pick(&forecasts.rows);
            score(
                &targets,
                &kriging.finish(
                    &targets,
                    forecasts.means,
                    forecasts
                        .variances
                        .iter()
                        .zip(&forecasts.rows)
                        .map(|(variance, &row)| variance - nugget(row))
                        .collect(),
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
            for &horizon in horizons {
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
    Ok(all)
}
