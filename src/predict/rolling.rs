//! Forecasts of a sample's own readings, from every origin after a cut.

use std::sync::Arc;

use faer::MatRef;

use super::{Kriged, Kriging};
use crate::data::{Record, Series, Stamp, Stretch};
use crate::error::Result;
use crate::solver::{Task, condition_fully, plan};

/// Forecasts of some readings, all as many steps ahead.
pub struct Hindcast {
    pub horizon: usize,
    pub targets: Record,
    pub kriged: Kriged,
}

/// The origin of each target, if all are this many steps ahead.
pub fn origins_before(targets: &Record, horizon: usize) -> Vec<Option<i64>> {
    let origin = |stamp: &Stamp| Some(stamp.step - horizon as i64);
    targets.stamps.iter().map(origin).collect()
}

impl Kriging<'_> {
    /// Forecasts from the step `cut` and from each later one. The targets are
    /// taken from `readings`, which has the sample's stamps.
    pub fn rolling(
        &self,
        readings: &Record,
        cut: i64,
        horizons: &[usize],
    ) -> Result<Vec<Hindcast>> {
        let record = &self.sample.record;
        // Only the runs that reach past the cut matter, from as far back as the
        // field remembers.
        let memory = if self.latent.needs_all_rows() {
            u32::MAX.into()
        } else {
            self.memory as i64
        };
        let remembered = |run: &Stretch| Stretch {
            steps: run.steps.start.max(cut - memory)..run.steps.end,
            ..*run
        };
        let stretches: Vec<Stretch> = self
            .runs
            .iter()
            .filter(|run| run.steps.end > cut + 1)
            .map(remembered)
            .collect();
        let (series, kept) = self.sample.arrange(&stretches, record, &[])?;
        let recent = readings.pick(&kept);
        match self.by_filter(&series, record.pick(&kept), &recent, cut, horizons)? {
            Some(hindcasts) => Ok(hindcasts),
            None => self.by_origins(&stretches, &recent, cut, horizons),
        }
    }

    /// In one pass, if the plan has a solver for that.
    fn by_filter(
        &self,
        series: &Arc<Series>,
        rows: Record,
        recent: &Record,
        cut: i64,
        horizons: &[usize],
    ) -> Result<Option<Vec<Hindcast>>> {
        if self.latent.family().is_some() || self.latent.needs_all_rows() {
            return Ok(None);
        }
        let job = self.job(series, Task::Rolling, &self.model.solver)?;
        let Some(mut filter) = plan::filter(&job)? else {
            return Ok(None);
        };
        self.model.monitor.say("forecasting from every origin")?;
        condition_fully(filter.as_mut(), job.at, &job.weights)?;
        let columns = self.to_krige(self.sample.of(rows).design())?;
        let steps = series.clock();
        let found = filter.forecasts(columns.as_ref(), &|step| steps[step] >= cut, horizons)?;
        let mut hindcasts = Vec::new();
        for (forecasts, &horizon) in found.into_iter().zip(horizons) {
            let targets = recent.pick(&forecasts.rows);
            let means = MatRef::from_row_major_slice(
                &forecasts.means,
                forecasts.rows.len(),
                columns.ncols(),
            );
            let kriged = self.finish(&targets, means.to_owned(), forecasts.variances)?;
            let kriged = self.calibrated(kriged, &targets, Some(horizon));
            hindcasts.push(Hindcast {
                horizon,
                targets,
                kriged,
            });
        }
        let lots: Vec<_> = hindcasts
            .iter()
            .map(|own| (&own.targets, origins_before(&own.targets, own.horizon)))
            .collect();
        let mut shifts = self.shifts(&lots)?.into_iter().flatten();
        let corrected = |own: Hindcast| Hindcast {
            kriged: own.kriged.shifted(shifts.next()),
            ..own
        };
        Ok(Some(hindcasts.into_iter().map(corrected).collect()))
    }

    fn krige_after(&self, run: &Stretch, origin: i64, targets: &Record) -> Result<Kriged> {
        let is_whole = self.latent.needs_all_rows();
        if self.latent.family().is_some() {
            // Each origin has a mode of its own, so its rows are kept few: the field fades
            // to a thousandth in a third of its memory.
            let first = origin - self.memory.div_ceil(3) as i64;
            let is_recent = |stamp: &Stamp| stamp.replicate == run.replicate && stamp.step >= first;
            let is_whole = is_whole
                || self
                    .sample
                    .record
                    .during(run.replicate, first..origin + 1)
                    .is_empty();
            let past = self
                .sample
                .select(|stamp| stamp.step <= origin && (is_whole || is_recent(stamp)));
            return self.model.krige_from(past, is_whole, targets);
        }
        let past = self.sample.select(|stamp| stamp.step <= origin);
        let runs = if is_whole {
            past.runs()
        } else {
            vec![Stretch {
                steps: run.steps.start..origin + 1,
                ..*run
            }]
        };
        Kriging {
            sample: &past,
            runs,
            ..*self
        }
        .krige(targets)
    }

    /// By kriging from each origin in turn.
    fn by_origins(
        &self,
        stretches: &[Stretch],
        recent: &Record,
        cut: i64,
        horizons: &[usize],
    ) -> Result<Vec<Hindcast>> {
        let mut hindcasts = Vec::new();
        for run in stretches {
            for origin in run.steps.start.max(cut)..run.steps.end - 1 {
                let ahead = |stamp: &Stamp| {
                    usize::try_from(stamp.step - origin)
                        .ok()
                        .filter(|ahead| horizons.contains(ahead) && stamp.step < run.steps.end)
                };
                let targets = recent
                    .select(|stamp| stamp.replicate == run.replicate && ahead(stamp).is_some());
                if targets.stamps.is_empty() {
                    continue;
                }
                let kriged = self.krige_after(run, origin, &targets)?;
                for &horizon in horizons {
                    let rows: Vec<usize> = (0..targets.stamps.len())
                        .filter(|&k| ahead(&targets.stamps[k]) == Some(horizon))
                        .collect();
                    hindcasts.push(Hindcast {
                        horizon,
                        targets: targets.pick(&rows),
                        kriged: kriged.pick(&rows),
                    });
                }
            }
        }
        Ok(hindcasts)
    }
}
