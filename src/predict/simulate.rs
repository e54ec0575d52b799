//! Ensembles, and their summaries.

use rayon::prelude::*;

use super::{Kriging, Polar, Resolved, Steps, Targets, labels};
use crate::data::{Record, Table};
use crate::error::{Result, require};
use crate::linalg::{quantile, sample_variance};
use crate::model::{Kind, Model, Specification};

/// What to simulate. A member depends on its number and on `solver.seed`, and
/// not on the number of threads.
///
/// ```
/// use driftfield::{Simulation, Targets};
///
/// // Fifty possible maps for each of the next three steps.
/// let mut simulation = Simulation::default();
/// simulation.targets = Targets::Grid(40, 30);
/// simulation.steps = Some(3);
/// simulation.members = 50;
/// assert!(simulation.conditional);
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Simulation {
    /// Where.
    pub targets: Targets,
    /// Simulate this many steps after the last observation. With `None`, use
    /// the targets' own times, or the last step.
    pub steps: Option<usize>,
    /// The size of the ensemble.
    pub members: usize,
    /// Whether the members agree with the data. If not, they are draws from the
    /// fitted model alone.
    pub conditional: bool,
    /// Whether to add the measurement noise, so that the values are like new
    /// readings. A generator's always are.
    pub noisy: bool,
}

impl Default for Simulation {
    fn default() -> Self {
        Self {
            targets: Targets::Stations,
            steps: None,
            members: 1,
            conditional: true,
            noisy: false,
        }
    }
}

/// Refuses an ensemble with no members, or with more than could be read back. A million give
/// a mean to a thousandth of the spread.
pub fn check_ensemble(members: usize, targets: usize) -> Result<()> {
    const MOST_MEMBERS: usize = 1_000_000;
    const MOST_VALUES: f64 = 2e9;
    require!(
        (1..=MOST_MEMBERS).contains(&members),
        "--members must be at least 1, and the limit is {MOST_MEMBERS}"
    );
    require!(
        members as f64 * targets as f64 <= MOST_VALUES,
        "{members} members of {targets} values each are over the limit of {MOST_VALUES} values: \
         ask for fewer members, points or steps"
    );
    Ok(())
}

/// One member as a table. The labels' notes go with the first alone.
pub fn member_table(labels: &mut Table, member: usize, values: Vec<f64>) -> Result<Table> {
    let table = labels
        .clone()
        .with_numbers("member", vec![(member + 1) as f64; values.len()])?;
    labels.notes.clear();
    table.with_numbers("value", values)
}

impl Model {
    /// Passes each member in turn to `take`, as a table with `member` and
    /// `value`. Only a few members are in memory at once.
    ///
    /// ```
    /// use driftfield::Simulation;
    ///
    /// # use driftfield::{Config, Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// # let config = Config::parse("data.until = '1961-01-20'
    /// #     model = { family = 'continuum', alpha = 0, alpha_s = 2 }")?;
    /// # let model = driftfield::fit(&data, &config)?;
    /// let mut simulation = Simulation::default();
    /// simulation.steps = Some(2);
    /// simulation.members = 3;
    /// let mut members = Vec::new();
    /// model.simulate(&simulation, |member| {
    ///     members.push(member.numbers("value")?);
    ///     Ok(())
    /// })?;
    /// assert_eq!((members.len(), members[0].len()), (3, 2 * 12));
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn simulate(
        &self,
        simulation: &Simulation,
        mut take: impl FnMut(Table) -> Result<()>,
    ) -> Result<()> {
        let resolved = self.resolve_simulation(simulation)?;
        let polar = Polar::of(&resolved.record, &self.sample.options);
        let mut labels = Table {
            notes: resolved.notes.clone(),
            ..labels(polar.as_ref().map_or(&resolved.record, |own| &own.record))?
        };
        let mut has_warned = false;
        self.members(simulation, &resolved.record, |member, values| {
            let values = polar
                .as_ref()
                .map(|own| own.member(&values))
                .unwrap_or(values);
            let mut table = member_table(&mut labels, member, values)?;
            if !has_warned && let Some(caution) = self.negatives(&table)? {
                table.notes.push(caution);
                has_warned = true;
            }
            take(table)
        })
    }

    /// An ensemble's `mean` and `sd`, its quantiles at these levels (`q05`,
    /// ...), and the share of its members above each threshold (`p_above_12`,
    /// ...).
    ///
    /// ```
    /// use driftfield::Simulation;
    ///
    /// # use driftfield::{Config, Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// # let config = Config::parse("data.until = '1961-01-20'
    /// #     model = { family = 'continuum', alpha = 0, alpha_s = 2 }")?;
    /// # let model = driftfield::fit(&data, &config)?;
    /// let mut simulation = Simulation::default();
    /// simulation.steps = Some(1);
    /// simulation.members = 20;
    /// let summary = model.summarise(&simulation, &[0.05], &[12.0])?;
    /// assert_eq!(summary.numbers("q05")?.len(), 12);
    /// assert!(summary.numbers("p_above_12")?[0] <= 1.0);
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn summarise(
        &self,
        simulation: &Simulation,
        levels: &[f64],
        thresholds: &[f64],
    ) -> Result<Table> {
        require!(
            levels.iter().all(|level| (0.0..=1.0).contains(level)),
            "quantiles must lie between 0 and 1, such as 0.05,0.95"
        );
        require!(
            simulation.members >= 2,
            "a summary needs an ensemble: set --members, say to 200"
        );
        self.summary(
            simulation,
            self.resolve_simulation(simulation)?,
            levels,
            thresholds,
        )
    }

    pub(super) fn summary(
        &self,
        simulation: &Simulation,
        resolved: Resolved,
        levels: &[f64],
        thresholds: &[f64],
    ) -> Result<Table> {
        let count = simulation.members;
        let polar = Polar::of(&resolved.record, &self.sample.options);
        let rows = polar.as_ref().map_or(&resolved.record, |own| &own.record);
        let needed = 8.0 * rows.stamps.len() as f64 * count as f64;
        self.solver.memory().check(
            needed,
            "a summary of this ensemble",
            "ask for fewer members, points or steps",
        )?;
        let mut values = vec![0.0; rows.stamps.len() * count];
        self.members(simulation, &resolved.record, |member, drawn| {
            let drawn = polar
                .as_ref()
                .map(|own| own.member(&drawn))
                .unwrap_or(drawn);
            values
                .iter_mut()
                .skip(member)
                .step_by(count)
                .zip(drawn)
                .for_each(|(to, from)| *to = from);
            Ok(())
        })?;
        polar
            .iter()
            .for_each(|own| own.unwrap_members(&mut values, count));
        let written = |mut column: Vec<f64>| {
            let rows = polar.iter().flat_map(|own| &own.rows);
            column
                .iter_mut()
                .zip(rows)
                .for_each(|(value, row)| *value = row.written(*value));
            column
        };
        let column = |statistic: &(dyn Fn(&[f64]) -> f64 + Sync)| {
            values
                .par_chunks(count)
                .map(statistic)
                .collect::<Vec<f64>>()
        };
        let mean = |values: &[f64]| values.iter().sum::<f64>() / count as f64;
        let sd = |values: &[f64]| sample_variance(values.iter().copied()).sqrt();
        let mut table = labels(rows)?
            .with_numbers("mean", written(column(&mean)))?
            .with_numbers("sd", column(&sd))?;
        for &level in levels {
            table = table.with_numbers(
                &super::quantile_name(level),
                written(column(&|values| quantile(values.to_vec(), level))),
            )?;
        }
        for &threshold in thresholds {
            let share = |values: &[f64]| {
                values.iter().filter(|&&value| value > threshold).count() as f64 / count as f64
            };
            table = table.with_numbers(&format!("p_above_{threshold}"), column(&share))?;
        }
        let mut notes = resolved.notes;
        notes.extend(self.negatives(&table)?);
        Ok(Table { notes, ..table })
    }

    fn resolve_simulation(&self, simulation: &Simulation) -> Result<Resolved> {
        let mut resolved = self.resolve(
            &simulation.targets,
            simulation.steps.map_or(Steps::Last, Steps::Ahead),
        )?;
        check_ensemble(simulation.members, resolved.record.stamps.len())?;
        if simulation.conditional && matches!(self.specification, Specification::Exceedance(_)) {
            resolved
                .notes
                .push("this family's draws ignore the data, as with --unconditional".into());
        }
        resolved.notes.extend(self.sample.barrier().map(|_| {
            "on a grid, a barrier parts the members' means but not their errors: for that, \
             fit on a mesh (mesh.nodes)"
                .into()
        }));
        Ok(resolved)
    }

    /// The members, with the parameters taken as known.
    pub(super) fn members_as_fitted(
        &self,
        simulation: &Simulation,
        record: &Record,
        take: &mut dyn FnMut(usize, Vec<f64>) -> Result<()>,
    ) -> Result<()> {
        if let Some(family) = self.specification.family() {
            return self.response_members(family, simulation, record, take);
        }
        let none = self.sample.select(|_| false);
        let sample = if simulation.conditional {
            &self.sample
        } else {
            &none
        };
        if let Kind::Generator(family) = self.specification.kind() {
            return self.generate(family, sample, record, simulation.members, take);
        }
        Kriging {
            sample,
            ..self.kriging(record)?
        }
        .members(simulation, record, take)
    }
}
