//! Forecasts of a sample's own readings, from every origin after a cut.

use std::ops::Range;

use faer::MatRef;
use rayon::prelude::*;

use super::{Kriged, Kriging};
use crate::data::{Record, Stamp, Stretch};
use crate::error::Result;
use crate::model::Epoch;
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
        let end = self
            .runs
            .iter()
            .map(|run| run.steps.end)
            .max()
            .unwrap_or(cut);
        let of_epoch = |(origins, epoch): (Range<i64>, Option<&Epoch>)| {
            let sample = self
                .sample
                .with_newcomers(epoch.map_or(&[], |own| &own.levels));
            let kriging = Kriging {
                at: self.model.parameters_in(epoch),
                sample: &sample,
                runs: self.runs.clone(),
                ..*self
            };
            kriging.by_filter(readings, origins, horizons)
        };
        self.model.monitor.say("forecasting from every origin")?;
        // Ranks must reach their exchanges in order, and one epoch is all that they have.
        let each: Vec<_> = match &self.model.epochs(cut..end)[..] {
            [only] => vec![of_epoch(only.clone())?],
            several => several
                .par_iter()
                .cloned()
                .map(of_epoch)
                .collect::<Result<_>>()?,
        };
        let Some(each) = each.into_iter().collect::<Option<Vec<_>>>() else {
            let stretches = self.stretches(&(cut..end), 0);
            let kept = self.sample.arrange(&stretches, record, &[])?.1;
            return self.by_origins(&stretches, &readings.pick(&kept), cut, horizons);
        };
        let hindcasts = Vec::from_iter(each.into_iter().flatten());
        let lots: Vec<_> = hindcasts
            .iter()
            .map(|own| (&own.targets, origins_before(&own.targets, own.horizon)))
            .collect();
        let mut shifts = self.shifts(&lots)?.into_iter().flatten();
        let corrected = |own: Hindcast| Hindcast {
            kriged: own.kriged.shifted(shifts.next()),
            ..own
        };
        Ok(hindcasts.into_iter().map(corrected).collect())
    }

    /// The steps that bear on forecasts from some origins: from as far back as the field
    /// remembers, to this far beyond the last.
    fn stretches(&self, origins: &Range<i64>, horizon: usize) -> Vec<Stretch> {
        let memory = if self.latent.needs_all_rows() {
            u32::MAX.into()
        } else {
            self.memory as i64
        };
        let remembered = |run: &Stretch| Stretch {
            steps: run.steps.start.max(origins.start - memory)
                ..run.steps.end.min(origins.end + horizon as i64),
            ..*run
        };
        let has_origins =
            |run: &&Stretch| run.steps.end > origins.start + 1 && run.steps.start < origins.end;
        self.runs
            .iter()
            .filter(has_origins)
            .map(remembered)
            .collect()
    }

    /// In one pass, if the plan has a solver for that.
    fn by_filter(
        &self,
        readings: &Record,
        origins: Range<i64>,
        horizons: &[usize],
    ) -> Result<Option<Vec<Hindcast>>> {
        if self.latent.family().is_some() || self.latent.needs_all_rows() {
            return Ok(None);
        }
        let record = &self.sample.record;
        let stretches = self.stretches(&origins, horizons.iter().copied().max().unwrap_or(0));
        if stretches.is_empty() {
            return Ok(Some(Vec::new()));
        }
        let (series, kept) = self.sample.arrange(&stretches, record, &[])?;
        let (rows, recent) = (record.pick(&kept), readings.pick(&kept));
        let job = self.job(&series, Task::Rolling, &self.model.solver)?;
        let Some(mut filter) = plan::filter(&job)? else {
            return Ok(None);
        };
        condition_fully(filter.as_mut(), job.at, &job.weights)?;
        let columns = self.to_krige(self.sample.of(rows).design())?;
        let steps = series.clock();
        let found = filter.forecasts(
            columns.as_ref(),
            &|step| origins.contains(&steps[step]),
            horizons,
        )?;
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
        Ok(Some(hindcasts))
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
