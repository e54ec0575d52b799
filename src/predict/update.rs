//! New observations taken into a model, with its parameters unchanged.
//!
//! The field forgets, so the new rows change the normal equations only through
//! the steps just before them. The cost is that of those steps, however long
//! the history.

use std::collections::HashMap;

use crate::data::grid::TRACKED_FRAMES;
use crate::data::{Data, Stamp};
use crate::error::{Result, input, require};
use crate::linalg::Linearised;
use crate::model::{Correction, Kind, Knots, Model, Regression, Sample};
use crate::solver::{Accuracy, Task};

use super::Kriging;

impl Model {
    /// The model with these observations added. It forecasts as a fit of all
    /// the data at these parameters would. Unless `keep_history` is set, it
    /// keeps only the steps that the field remembers.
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
        if let Some(whole) = self.on_every_rank() {
            return whole.update(data, keep_history);
        }
        let old = &self.sample;
        let table = &data.table;
        let mut notes = self.columns.notes.clone();
        let rows = self.rows(data, &self.request(true))?;
        Sample::check_domain(old.transform, &rows, table)?;
        let new = old.of(old.record.alike(&rows, table, &mut notes)?);
        for mesh in self.specification.meshes() {
            new.record
                .check_within(mesh, &new.record.observed(), |place| {
                    Ok(rows.origin_of(place, table))
                })?;
        }
        let clock = &old.record.clock;
        let [first, end] = new.record.ends();
        let last = old.record.ends()[1];
        if let Some(stamp) = new
            .record
            .stamps
            .iter()
            .find(|stamp| old.record.stamps.binary_search(stamp).is_ok())
        {
            let place = new.record.label(stamp.site as usize);
            let time = clock.write(stamp.step);
            return Err(input!(
                "{}: the model already has {place} at {time}: give only new \
                 readings, or add --from {}",
                table.source,
                clock.write(last.step + 1)
            ));
        }
        let earliest = self.exact_from.unwrap_or(i64::MIN);
        require!(
            first.replicate > last.replicate || first.step >= earliest,
            "{}: the time {} is before {}, the first step that the model has \
             kept: fit again with all the data",
            table.source,
            clock.write(first.step),
            clock.write(earliest)
        );

        if let Kind::Generator(_) = self.specification.kind() {
            let mut model = Self {
                sample: old.of(old.record.joined(new.record)),
                ..self.clone()
            };
            model.report.observations = model.sample.record.values.len();
            model.report.notes = notes;
            model.sample.options.from = None;
            model.sample.options.until = None;
            return Ok(model);
        }
        if self.solver.is_by_frames() {
            return self.with_frames(new, keep_history, notes);
        }
        let ahead = if self.solver.is_conditional() {
            0
        } else {
            LOOK_AHEAD
        };
        let span = Kriging::new(
            self,
            old,
            old.runs(),
            last.step.max(end.step).saturating_add(ahead),
        )?;
        // A conditional model remembers only its lags, and would keep too few
        // steps to map or to take a late reading.
        let memory = span.memory.max(if self.solver.is_conditional() {
            RECENT_STEPS
        } else {
            0
        }) as i64;
        // Late readings reach back as far as their own memory does.
        let recent = |stamp: &Stamp| {
            (stamp.replicate, stamp.step)
                >= (first.replicate, first.step - memory).min((last.replicate, last.step - memory))
        };
        let mut all = old.of(old.record.joined(new.record.clone()));
        all.knots = old.knots.as_ref().map(|knots| knots.extended(&new.record));
        if let Some(Knots::Lattice { bounds, .. }) = &all.knots
            && new
                .record
                .points()
                .into_iter()
                .any(|point| bounds.distance(point) > 0.0)
        {
            notes.push(
                "some readings lie outside the static field's lattice, and \
                 count as if at its edge: fit again to widen it"
                    .into(),
            );
        }
        let knots = all.knots.clone();
        // The old rows keep their verdicts, and the new ones are screened in
        // the light of those just before.
        if let Some((verdicts, earlier)) = all
            .select(recent)
            .screened()?
            .discounts
            .zip(old.discounts.as_ref())
        {
            let mut earlier = earlier.iter();
            let skipped = all.record.stamps.len() - verdicts.len();
            let verdict =
                |(row, stamp): (usize, &Stamp)| match new.record.stamps.binary_search(stamp) {
                    Ok(_) => verdicts[row - skipped],
                    Err(_) => earlier.next().copied().unwrap_or(0.0),
                };
            all.discounts = Some(all.record.stamps.iter().enumerate().map(verdict).collect());
        }
        let normal = |sample: Sample| {
            let sample = Sample {
                knots: knots.clone(),
                ..sample
            };
            let at = &self.report.parameters;
            let columns = sample.design();
            let regression = Regression {
                model: span.latent,
                series: &sample.series()?,
                knots: knots.as_ref(),
                columns: columns.as_ref(),
            };
            let mut planned = regression.plan(at, Task::Likelihood, &self.solver)?;
            regression
                .normal(
                    planned.marginal.as_mut(),
                    &Linearised::constant(at.clone()),
                    Accuracy::Full,
                )
                .map(|found| found.0)
        };
        let normal = self
            .normal
            .extended(&normal(all.select(recent))?, &normal(old.select(recent))?);
        let mut model = Self {
            sample: all,
            normal,
            ..self.clone()
        };

        let steps = |sample: &Sample| {
            sample
                .runs()
                .iter()
                .map(|run| (run.steps.end - run.steps.start) as usize)
                .sum::<usize>()
        };
        let report = &mut model.report;
        if report.pairs.is_none() {
            report.loglik += model.normal.loglik()? - self.normal.loglik()? + new.log_jacobian();
        }
        (report.observations, report.steps) = (
            model.normal.count,
            report.steps + steps(&model.sample) - steps(old),
        );
        report.replicates = report.replicates + model.sample.runs().len() - old.runs().len();
        notes.extend(old.wild_values(&new).map(|warning| warning.message));
        report.notes = notes;
        report.set_criteria();
        report.set_coefficients(&old.trend, &model.normal.gls()?);
        let latest = model.sample.record.ends()[1];
        // A station keeps its last reading however old, so that an outage does
        // not drop it from the network.
        let record = &model.sample.record;
        let lasts: HashMap<u32, Stamp> = record
            .stamps
            .iter()
            .filter(|_| !old.moving)
            .map(|stamp| (stamp.site, *stamp))
            .collect();
        let kept = model
            .correction
            .as_ref()
            .map_or(memory, |_| memory.max(Correction::MEMORY as i64));
        let remembered = |stamp: &Stamp| {
            stamp.replicate == latest.replicate && stamp.step >= latest.step - memory - kept
                || lasts.get(&stamp.site) == Some(stamp)
        };
        if !keep_history && !model.sample.record.stamps.iter().all(remembered) {
            model.sample = model.sample.select(remembered);
            model.exact_from = Some(latest.step - memory);
            // A climate and a correction know the stations by their numbers.
            if model.sample.climate.is_none() && model.correction.is_none() {
                model.sample.forget_places();
            }
        }
        model.sample.options.from = None;
        model.sample.options.until = None;
        Ok(model)
    }
}

impl Model {
    /// The same for a grid, whose mean stays as it is too.
    fn with_frames(&self, new: Sample, keep_history: bool, mut notes: Vec<String>) -> Result<Self> {
        let old = &self.sample;
        notes.extend(old.wild_values(&new).map(|warning| warning.message));
        notes.extend(new.scattered_note());
        // This refuses a reading that is outside the grid.
        new.series()?;
        let added = new.record.count();
        let mut model = self.of(old.of(old.record.joined(new.record)));
        let [last, latest] = [old, &model.sample].map(|sample| sample.record.ends()[1]);
        let remembered = |stamp: &Stamp| {
            stamp.replicate == latest.replicate && latest.step - stamp.step < RECENT_FRAMES
        };
        if !keep_history && !model.sample.record.stamps.iter().all(remembered) {
            model.sample = model.sample.select(remembered);
            model.exact_from = Some(latest.step + 1 - RECENT_FRAMES + TRACKED_FRAMES as i64);
        }
        model.report.observations += added;
        model.report.steps += (latest.step - last.step).max(0) as usize;
        model.report.notes = notes;
        model.sample.options.from = None;
        model.sample.options.until = None;
        model.report_motion()?;
        Ok(model)
    }
}

/// A model of a grid keeps this many steps.
const RECENT_FRAMES: i64 = 12;
/// The memory is sought this far past the data, so that it does not depend on
/// how long they are.
const LOOK_AHEAD: i64 = 2000;
/// A conditional model keeps at least this many steps open to prediction.
const RECENT_STEPS: usize = 48;
