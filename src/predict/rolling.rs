//! Forecasts of a sample's own readings, from every origin after a cut.

use std::collections::BTreeSet;
use std::ops::Range;

use faer::MatRef;
use rayon::prelude::*;

use super::{Kriged, Kriging};
use crate::data::{Record, Stamp, Stretch};
use crate::error::Result;
use crate::model::{Epoch, Sample};
use crate::solver::{Task, condition_fully, plan};

/// Forecasts of some readings, all as many steps ahead.
pub struct Hindcast {
    pub horizon: usize,
    /// The steps since the last reading, which are more than the horizon if the origin had none.
    pub lead: usize,
    pub targets: Record,
    pub kriged: Kriged,
}

/// The origin of each target, if all are this many steps ahead.
pub fn origins_before(targets: &Record, horizon: usize) -> Vec<Option<i64>> {
    let origin = |stamp: &Stamp| Some(stamp.step - horizon as i64);
    targets.stamps.iter().map(origin).collect()
}

impl Kriging<'_> {
    /// Forecasts from the step `cut` and from each later one. The targets are taken from `readings`,
    /// which has the sample's stamps. From a step with no reading, such as a night's, the forecast is
    /// that from the last step with one, as it would be for an operator.
    pub fn rolling(
        &self,
        readings: &Record,
        cut: i64,
        horizons: &[usize],
    ) -> Result<Vec<Hindcast>> {
        let silences = self.silences(cut);
        let silence_at = |step: i64| {
            silences
                .get(silences.partition_point(|own| own.end <= step))
                .filter(|own| own.contains(&step))
        };
        let mut hindcasts =
            self.hindcasts(readings, cut, &|step| silence_at(step).is_none(), horizons)?;
        let Some(first) = silences.first() else {
            return Ok(hindcasts);
        };
        let longest = silences
            .iter()
            .map(|own| own.end - own.start)
            .max()
            .unwrap_or(0) as usize;
        let leads = BTreeSet::from_iter(
            horizons
                .iter()
                .flat_map(|&horizon| horizon + 1..=horizon + longest),
        );
        let is_before = |step: i64| silence_at(step + 1).is_some_and(|own| own.start == step + 1);
        for own in self.hindcasts(
            readings,
            first.start - 1,
            &is_before,
            &Vec::from_iter(leads),
        )? {
            for &horizon in horizons {
                let is_wanted = |&k: &usize| {
                    let [origin, heard] =
                        [horizon, own.lead].map(|ahead| own.targets.stamps[k].step - ahead as i64);
                    origin >= cut
                        && silence_at(origin).is_some_and(|silence| silence.start == heard + 1)
                };
                let rows = Vec::from_iter((0..own.targets.stamps.len()).filter(is_wanted));
                hindcasts.extend((!rows.is_empty()).then(|| Hindcast {
                    horizon,
                    lead: own.lead,
                    targets: own.targets.pick(&rows),
                    kriged: own.kriged.pick(&rows),
                }));
            }
        }
        Ok(hindcasts)
    }

    /// The stretches with no reading that reach past a step, if the forecasts are corrected. The
    /// correction knows only origins that have readings.
    fn silences(&self, cut: i64) -> Vec<Range<i64>> {
        let Sample {
            record,
            discounts,
            max_gap,
            ..
        } = self.sample;
        if self.model.correction.is_none()
            || !self.model.solver.is_conditional()
            || record.replicates.len() > 1
        {
            return Vec::new();
        }
        let is_heard = |row: &usize| discounts.as_ref().is_none_or(|all| all[*row] == 0.0);
        let mut heard = Vec::from_iter(
            (0..record.stamps.len())
                .filter(is_heard)
                .map(|row| record.stamps[row].step),
        );
        heard.dedup();
        heard.extend(self.runs.last().map(|run| run.steps.end));
        let between = heard.windows(2).map(|pair| pair[0] + 1..pair[1]);
        between
            .filter(|own| own.end > cut && (1..=*max_gap as i64).contains(&(own.end - own.start)))
            .collect()
    }

    /// Forecasts from those steps from `cut` on that are origins.
    fn hindcasts(
        &self,
        readings: &Record,
        cut: i64,
        is_origin: &(dyn Fn(i64) -> bool + Sync),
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
            match origins.clone().find(|&step| is_origin(step)) {
                Some(first) => {
                    kriging.by_filter(readings, (first..origins.end, is_origin), horizons)
                }
                None => Ok(Some(Vec::new())),
            }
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
        (origins, is_origin): (Range<i64>, &(dyn Fn(i64) -> bool + Sync)),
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
            &|step| origins.contains(&steps[step]) && is_origin(steps[step]),
            horizons,
        )?;
        let frames = self.frames();
        let mut hindcasts = Vec::new();
        for (forecasts, &horizon) in found.into_iter().zip(horizons) {
            if forecasts.rows.is_empty() {
                continue;
            }
            let targets = recent.pick(&forecasts.rows);
            let means = MatRef::from_row_major_slice(
                &forecasts.means,
                forecasts.rows.len(),
                columns.ncols(),
            );
            let kriged = self.finish(&targets, means.to_owned(), forecasts.variances)?;
            let kriged = self.calibrated(kriged, &targets, Some(horizon), frames.as_ref());
            hindcasts.push(Hindcast {
                horizon,
                lead: horizon,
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
                        lead: horizon,
                        targets: targets.pick(&rows),
                        kriged: kriged.pick(&rows),
                    });
                }
            }
        }
        Ok(hindcasts)
    }
}
