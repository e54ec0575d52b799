//! Forecasts from every origin after a cut, with the parameters fitted before
//! it.

use super::held::outcomes;
use super::scores::{Baselines, Outcome};
use crate::data::{Record, Stamp, Stretch};
use crate::error::{Result, require};
use crate::solver::{Task, condition_fully, plan};

use crate::infer::Dataset;

use crate::model::{Model, Report, Sample};
use crate::predict::{Kriged, Kriging};

pub fn rolling(
    dataset: &Dataset,
    until: &str,
    horizons: &[usize],
) -> Result<(Report, Vec<Outcome>)> {
    let record = &dataset.record;
    let clock = &dataset.record.clock;
    let mut horizons = horizons.to_vec();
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
    let model = dataset.fit(record.select(|stamp| stamp.step <= cut))?;
    let sample = model.sample.of(record.clone()).screened()?;
    Ok((
        model.report.clone(),
        forecasts(&model, &sample, cut, &horizons)?,
    ))
}

/// A model's forecasts of a sample, from the step `cut` and from each later
/// one.
pub fn forecasts(
    model: &Model,
    sample: &Sample,
    cut: i64,
    horizons: &[usize],
) -> Result<Vec<Outcome>> {
    let record = &sample.record;
    let last = sample
        .record
        .stamps
        .iter()
        .map(|stamp| stamp.step)
        .max()
        .unwrap_or(cut);
    let kriging = Kriging::new(model, sample, sample.runs(), last)?;
    let baselines = Baselines::new(record, &model.sample.record);
    let mut all = Vec::new();
    let mut score = |targets: &Record, kriged: &Kriged, horizon: usize| {
        all.extend(outcomes(model, targets, kriged, horizon, &baselines))
    };

    // Only the runs that reach past the cut matter, from as far back as the
    // field remembers.
    let remembered = |run: &Stretch| Stretch {
        steps: run.steps.start.max(cut - kriging.memory as i64)..run.steps.end,
        ..*run
    };
    let stretches: Vec<Stretch> = kriging
        .runs
        .iter()
        .filter(|run| run.steps.end > cut + 1)
        .map(remembered)
        .collect();
    let (series, kept) = sample.arrange(&stretches, record, &[])?;
    let recent = record.pick(&kept);
    let job = kriging.job(&series, Task::Rolling, &model.solver)?;
    let steps: Vec<i64> = stretches
        .iter()
        .flat_map(|stretch| stretch.steps.clone())
        .collect();
    if let Some(mut filter) = plan::filter(&job)? {
        model.monitor.say("forecasting from every origin")?;
        condition_fully(filter.as_mut(), job.at, &job.weights)?;
        let columns = sample.of(recent.clone()).design();
        for (forecasts, &horizon) in filter
            .forecasts(columns.as_ref(), &|step| steps[step] >= cut, horizons)?
            .into_iter()
            .zip(horizons)
        {
            let targets = recent.pick(&forecasts.rows);
            let means = faer::MatRef::from_row_major_slice(
                &forecasts.means,
                forecasts.rows.len(),
                columns.ncols(),
            );
            score(
                &targets,
                &kriging.finish(&targets, means.to_owned(), forecasts.variances)?,
                horizon,
            );
        }
    } else {
        drop(job);
        for (run, origin) in stretches.iter().flat_map(|run| {
            (run.steps.start.max(cut)..run.steps.end - 1).map(move |origin| (run, origin))
        }) {
            let ahead = |stamp: &Stamp| {
                usize::try_from(stamp.step - origin)
                    .ok()
                    .filter(|ahead| horizons.contains(ahead) && stamp.step < run.steps.end)
            };
            let targets =
                recent.select(|stamp| stamp.replicate == run.replicate && ahead(stamp).is_some());
            if targets.stamps.is_empty() {
                continue;
            }
            let past = sample.select(|stamp| stamp.step <= origin);
            let runs = vec![Stretch {
                steps: run.steps.start..origin + 1,
                ..*run
            }];
            let kriged = Kriging {
                sample: &past,
                runs,
                ..kriging
            }
            .krige(&targets)?;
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
        "no observation lies that many steps after an origin in its own \
         replicate: check --train-until and --horizons"
    );
    Ok(all)
}
