//! New observations taken into a model, with no refit.
//!
//! A network's model follows them, by `follow`. In any other, the field forgets, so the new rows change the normal equations only through
//! the steps just before them. The cost is that of those steps, however long
//! the history.

use std::sync::Arc;

use crate::data::grid::TRACKED_FRAMES;
use crate::data::{Data, Stamp, Stretch};
use crate::error::{Concern, Result, require};
use crate::linalg::Linearised;
use crate::model::{
    Correction, Intake, Kind, Knots, Model, Normal, Omitted, Received, Regression, Sample,
};
use crate::solver::{Accuracy, Task};

use super::Kriging;
use super::changes::Change;
use super::extrapolation::recent_frames;

/// The memory is sought this far past the data, so that it does not depend on
/// how long they are.
const LOOK_AHEAD: i64 = 2000;
/// A conditional model keeps at least this many steps open to prediction.
const RECENT_STEPS: usize = 48;

/// The notes name this many skipped rows, and the health all of them.
const NAMED: usize = 5;

impl Model {
    /// The model with these observations added. One that follows the
    /// weather forecasts as `validate` does, and any other as a fit of all the data at its
    /// parameters would. A bad row is skipped, and named in the report's `health`. Unless `keep_history` is set, it
    /// keeps only the steps that the field remembers. Readings that it has
    /// already count once, and suspect ones are set aside, as its notes say.
    ///
    /// ```
    /// use driftfield::{Config, Targets};
    ///
    /// # use driftfield::{Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// # let config = Config::parse("data.until = '1961-01-20'
    /// #     model = { family = 'continuum', alpha = 0, alpha_s = 2 }")?;
    /// # let model = driftfield::fit(&data, &config)?;
    /// // The model's data end on 20 January. Take one more day from `data`.
    /// let next_day = Config::default()
    ///     .set("data.from=1961-01-21")?
    ///     .set("data.until=1961-01-21")?;
    /// let model = model.configured(&next_day)?.update(&data, false)?;
    /// let forecast = model.forecast(1, &Targets::Stations)?;
    /// assert_eq!(forecast.text("time")?[0], "1961-01-22");
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn update(&self, data: &Data, keep_history: bool) -> Result<Self> {
        self.take_in(data, Change::Add, keep_history)
    }

    /// The same for readings that may be corrections. Each takes the place of
    /// whatever the model has at its station and time.
    ///
    /// ```
    /// use driftfield::Targets;
    ///
    /// # use driftfield::{Config, Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// # let config = Config::parse("data.until = '1961-01-20'
    /// #     model = { family = 'continuum', alpha = 0, alpha_s = 2 }")?;
    /// # let model = driftfield::fit(&data, &config)?;
    /// let correction = Table::new("correction")
    ///     .with_text("station", ["BIR"])?
    ///     .with_text("time", ["1961-01-20"])?
    ///     .with_numbers("value", vec![7.5])?;
    /// let corrected = model.replace(&Data::new(correction), false)?;
    /// assert_eq!(corrected.report().observations, model.report().observations);
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn replace(&self, data: &Data, keep_history: bool) -> Result<Self> {
        self.take_in(data, Change::Replace, keep_history)
    }

    /// The model without its readings at the stations and the times that some data list. They
    /// need no values, unless they have a column for each station.
    ///
    /// ```
    /// # use driftfield::{Config, Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// # let config = Config::parse("data.until = '1961-01-20'
    /// #     model = { family = 'continuum', alpha = 0, alpha_s = 2 }")?;
    /// # let model = driftfield::fit(&data, &config)?;
    /// let wrong = Table::new("wrong")
    ///     .with_text("station", ["BIR"])?
    ///     .with_text("time", ["1961-01-20"])?;
    /// assert_eq!(model.remove(&Data::new(wrong))?.report().observations, 20 * 12 - 1);
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn remove(&self, data: &Data) -> Result<Self> {
        self.take_in(data, Change::Remove, true)
    }

    fn take_in(&self, data: &Data, change: Change, keep_history: bool) -> Result<Self> {
        if let Some(whole) = self.on_every_rank() {
            return whole.take_in(data, change, keep_history);
        }
        let mut notes = self.columns.notes.clone();
        let mut skipped = Vec::new();
        let (
            Received {
                record,
                codes,
                totals,
            },
            changed,
        ) = self.changes(data, change, &mut notes, &mut skipped)?;
        let heard = record.clone();
        self.sample
            .trend
            .check_steps(&record)
            .map_err(|error| error.within(data.source.name()))?;
        let kept = self.sample.without(|stamp| {
            changed.first() <= Some(stamp) && changed.binary_search(stamp).is_ok()
        });
        let is_gaussian = matches!(self.specification.kind(), Kind::Latent(_));
        let intake = if is_gaussian {
            kept.receive(record)
        } else {
            Intake::whole(record)
        };
        let faults = intake.faults_with(codes.as_ref());
        let changed_unit = self
            .changed_unit(&intake)
            .filter(|_| is_gaussian && self.working.is_none());
        let omitted = intake.omitted(&Omitted {
            totals,
            ..Omitted::clone(&kept.omitted)
        });
        let new = self.sample.of(intake.into_rows());
        let mut model = self.of(Sample {
            omitted,
            ..kept.joined(new.record.clone())
        });
        require!(
            !model.sample.record.stamps.is_empty(),
            "{}: that would leave the model with no readings: fit again",
            data.source.name()
        );
        if !faults.iter().any(|fault| !fault.set_aside) {
            notes.extend(self.sample.wild_values(&new).map(|warning| warning.message));
        }
        notes.extend(
            model
                .report
                .add_faults(faults)
                .into_iter()
                .map(|warning| warning.message),
        );
        model.report.notes = notes;
        model.report.observations += model.sample.record.count();
        model.report.observations -= self.sample.record.count();
        model.sample.options.from = None;
        model.sample.options.until = None;
        let latest = model.sample.record.ends()[1].step;
        model.exact_from = model.exact_from.map(|first| first.min(latest));
        match changed.first() {
            _ if !is_gaussian => (),
            None => (),
            Some(_) if self.working.is_some() || self.specification.latent()?.needs_all_rows() => {
                self.monitor.say("conditioning on all the readings")?;
                model.condition_afresh()?
            }
            Some(_) if self.solver.is_by_frames() => {
                model.add_frames(&self.sample, &new, keep_history)?
            }
            Some(&first) => {
                let memory = self.memory(model.sample.latest().step)?;
                model.add_rows(self, &new, first, memory)?;
                model.follow()?;
                if !keep_history {
                    model.forget(memory);
                }
            }
        }

        let health = model.health(self, &heard, skipped)?;
        let report = &mut model.report;
        report.notes.extend(
            health
                .skipped
                .iter()
                .take(NAMED)
                .map(|row| format!("skipped: {row}")),
        );
        let warnings = Vec::from_iter(changed_unit.into_iter().chain(health.decayed()));
        report
            .notes
            .extend(warnings.iter().map(|warning| warning.message.clone()));
        report.withdraw(&[Concern::Unit, Concern::Skill]);
        report.warn(warnings);
        report.health = Some(health);
        Ok(model.without_spent_guidance())
    }

    /// How many steps a reading bears on, when the data end at this one.
    fn memory(&self, last: i64) -> Result<i64> {
        // A conditional model remembers only its lags, and would keep too few steps to
        // map or to take a late reading.
        let (ahead, least) = if self.solver.is_conditional() {
            (0, RECENT_STEPS)
        } else {
            (LOOK_AHEAD, 0)
        };
        let span = Kriging::new(
            self,
            &self.sample,
            self.sample.runs(),
            last.saturating_add(ahead),
        )?;
        Ok(span.memory.max(least) as i64)
    }

    /// Brings the normal equations and the report up to the sample, which differs from
    /// the earlier model's by the `new` rows and any that went out. Nothing changed before
    /// the stamp `first`.
    fn add_rows(&mut self, earlier: &Self, new: &Sample, first: Stamp, memory: i64) -> Result<()> {
        let old = &earlier.sample;
        let last = old.record.ends()[1].min(self.sample.record.ends()[1]);
        // Late readings reach back as far as their own memory does.
        let since =
            (first.replicate, first.step - memory).min((last.replicate, last.step - memory));
        let recent = |stamp: &Stamp| (stamp.replicate, stamp.step) >= since;
        let all = &mut self.sample;
        all.knots = old.knots.as_ref().map(|knots| knots.extended(&new.record));
        if let Some(Knots::Lattice { bounds, .. }) = &all.knots
            && new
                .record
                .points()
                .into_iter()
                .any(|point| bounds.distance(point) > 0.0)
        {
            self.report.notes.push(
                "some readings lie outside the static field's lattice, and \
count as if at its edge: fit again to widen it"
                    .into(),
            );
        }
        // Levels that follow the readings take the place of new coefficients.
        if !self.correction.as_ref().is_some_and(|own| own.adapts()) {
            let [after, before] = [&self.sample, old].map(|sample| sample.select(recent));
            let jacobian = after.log_jacobian() - before.log_jacobian();
            self.normal = earlier
                .normal
                .extended(&self.normal_of(after)?, &self.normal_of(before)?);
            if self.report.pairs.is_none() {
                self.report.loglik += self.normal.loglik()? - earlier.normal.loglik()? + jacobian;
            }
            self.report.set_criteria();
        }

        let [runs, old_runs] = [&self.sample, old].map(Sample::runs);
        let steps = |runs: &[Stretch]| Stretch::end_to_end(runs).last().map_or(0, |run| run.end);
        let report = &mut self.report;
        report.steps = report.steps + steps(&runs) - steps(&old_runs);
        report.replicates = report.replicates + runs.len() - old_runs.len();
        report.set_coefficients(&old.trend, &self.normal.gls()?);
        Ok(())
    }

    /// Brings the model up to its sample from all of the rows. New ones move the mode of a
    /// response that is not Gaussian, and a map on a mesh.
    fn condition_afresh(&mut self) -> Result<()> {
        if self.working.is_some() {
            self.find_mode(None)?;
        } else {
            self.normal = self.normal_of(self.sample.clone())?;
            self.report.loglik = self.normal.loglik()? + self.sample.log_jacobian();
        }
        let series = self.sample.series()?;
        let report = &mut self.report;
        report.steps = series.steps();
        report.replicates = series.runs.len();
        report.set_criteria();
        report.set_coefficients(&self.sample.trend, &self.normal.gls()?);
        Ok(())
    }

    /// The normal equations of some rows alone, on this model's knots.
    pub(super) fn normal_of(&self, mut sample: Sample) -> Result<Normal> {
        sample.knots.clone_from(&self.sample.knots);
        let at = &self.report.parameters;
        let columns = sample.design();
        let regression = Regression {
            model: self.specification.latent()?,
            series: &sample.series()?,
            knots: sample.knots.as_ref(),
            columns: columns.as_ref(),
        };
        let mut planned = regression.plan(at, Task::Likelihood, &self.solver)?;
        let at = Linearised::constant(at.clone());
        Ok(regression
            .normal(planned.marginal.as_mut(), &at, Accuracy::Full)?
            .0)
    }

    /// Lets the readings go that no longer bear on the last `memory` steps.
    fn forget(&mut self, memory: i64) {
        let sample = &self.sample;
        let latest = sample.record.ends()[1];
        // A station keeps its last reading however old, so that an outage does not
        // drop it from the network.
        let lasts = sample.lasts();
        let is_last = |stamp: &Stamp| {
            !sample.moving && lasts.iter().any(|own| own.get(&stamp.site) == Some(stamp))
        };
        let before = self
            .correction
            .as_ref()
            .map_or(memory, |_| memory.max(Correction::MEMORY as i64));
        // Only steps that have readings count, so that a leap in the times, which may be
        // an error, does not empty the model.
        let steps = sample.record.stamps.chunk_by(Stamp::same_step).rev();
        let steps = Vec::from_iter(
            steps
                .map(|same| same[0])
                .filter(|own| own.replicate == latest.replicate),
        );
        let back = |count: i64| {
            let reached = steps[(count as usize).min(steps.len() - 1)];
            reached.step.min(latest.step - count)
        };
        let [oldest, exact_from] = [memory + before, memory].map(back);
        let is_forgotten = |stamp: &Stamp| {
            (stamp.replicate, stamp.step) < (latest.replicate, oldest) && !is_last(stamp)
        };
        if !sample.record.stamps.iter().any(is_forgotten) {
            return;
        }
        self.sample = sample.without(is_forgotten);
        self.exact_from = Some(exact_from);
        if let Some(track) = &mut self.track {
            Arc::make_mut(track).forget(oldest);
        }
        // A climate, a correction and a guide know the fixed stations by their numbers.
        let is_guided = self.sample.omitted.guide.is_some() && !self.sample.moving;
        if self.sample.climate.is_none() && self.correction.is_none() && !is_guided {
            self.sample.forget_places();
        }
    }

    /// Brings the report of a grid up to its sample, which has the `new` rows beyond
    /// the `old` one. Its mean stays as it is.
    fn add_frames(&mut self, old: &Sample, new: &Sample, keep_history: bool) -> Result<()> {
        self.report.notes.extend(new.scattered_note());
        if !new.record.stamps.is_empty() {
            // This refuses a reading that is outside the grid.
            new.series()?;
        }
        require!(
            !self.report.model.contains_key("unchanging")
                || self.sample.record.constant().is_some(),
            "the model was fitted to frames that all had one value, so it knows nothing of this weather: fit again with these frames"
        );
        let [last, latest] = [old, &self.sample].map(|sample| sample.record.ends()[1]);
        if let Some((_, tracking)) = self.tracking(&self.sample, last.step)? {
            *self = tracking;
        }
        let kept = self
            .sample
            .grid
            .as_ref()
            .map_or(0, |grid| recent_frames(&grid.lattice));
        let remembered =
            |stamp: &Stamp| stamp.replicate == latest.replicate && latest.step - stamp.step < kept;
        if !keep_history && !self.sample.record.stamps.iter().all(remembered) {
            self.sample = self.sample.select(remembered);
            self.sample.record.clock.forget_scans(latest.step - kept);
            self.exact_from = Some(latest.step + 1 - kept + TRACKED_FRAMES as i64);
        }
        self.report.steps = self
            .report
            .steps
            .saturating_add_signed((latest.step - last.step) as isize);
        self.report_motion()
    }
}
