//! Ensembles. A conditional member is an unconditional one plus the kriging of what it misses in the data.

use std::ops::Range;
use std::sync::Arc;

use faer::prelude::*;
use rayon::prelude::*;

use super::{Kriging, Resolved, Steps, Targets, labels};
use crate::data::{Series, Table};
use crate::engine::Accuracy;
use crate::engine::plan::{Choice, Task};
use crate::error::{Error, Result, require};
use crate::family::Draws;
use crate::family::noise::Noise;
use crate::linalg::{Linearised, dense, gaussian, quantile, stream};
use crate::model::{Kind, Model, Specification, settle};
use crate::team::Team;

/// Members are drawn this many at a time, in lots that do not depend on the number of threads.
const LOT: usize = 8;

/// What to simulate. A member depends on its number and on `solver.seed`, and not on the number of threads.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Simulation {
    /// Where.
    pub targets: Targets,
    /// Simulate this many steps after the last observation. With `None`, use the targets' own times, or the last step.
    pub steps: Option<usize>,
    /// The size of the ensemble.
    pub members: usize,
    /// Whether the members agree with the data. If not, they are draws from the fitted model alone.
    pub conditional: bool,
    /// Whether to add the measurement noise, so that the values are like new readings. A generator's always are.
    pub noisy: bool,
}

impl Default for Simulation {
    fn default() -> Self {
        Self { targets: Targets::Stations, steps: None, members: 1, conditional: true, noisy: false }
    }
}

/// One member as a table. The labels' notes go with the first alone.
pub fn member_table(labels: &mut Table, member: usize, values: Vec<f64>) -> Result<Table> {
    let table = labels.clone().with_numbers("member", vec![(member + 1) as f64; values.len()])?;
    labels.notes.clear();
    table.with_numbers("value", values)
}

impl Model {
    /// Passes each member in turn to `take`, as a table with `member` and `value`. Only a few members
    /// are in memory at once.
    pub fn simulate(&self, simulation: &Simulation, mut take: impl FnMut(Table) -> Result<()>) -> Result<()> {
        let resolved = self.resolve_simulation(simulation)?;
        let mut labels = Table { notes: resolved.notes.clone(), ..labels(&resolved.record)? };
        self.members(simulation, &resolved, |member, values| take(member_table(&mut labels, member, values)?))
    }

    /// An ensemble's `mean` and `sd`, its quantiles at these levels (`q05`, ...), and the share of its
    /// members above each threshold (`p_above_12`, ...).
    pub fn summarise(&self, simulation: &Simulation, levels: &[f64], thresholds: &[f64]) -> Result<Table> {
        require!(
            levels.iter().all(|level| (0.0..=1.0).contains(level)),
            "quantiles must lie between 0 and 1, such as 0.05,0.95"
        );
        require!(simulation.members >= 2, "a summary needs an ensemble: set --members, say to 200");
        self.summary(simulation, self.resolve_simulation(simulation)?, levels, thresholds)
    }

    pub(super) fn summary(
        &self,
        simulation: &Simulation,
        resolved: Resolved,
        levels: &[f64],
        thresholds: &[f64],
    ) -> Result<Table> {
        let count = simulation.members;
        let needed = 8.0 * resolved.record.stamps.len() as f64 * count as f64;
        self.solver.memory().check(
            needed,
            "a summary of this ensemble",
            "ask for fewer members, points or steps",
        )?;
        let mut values = vec![0.0; resolved.record.stamps.len() * count];
        self.members(simulation, &resolved, |member, drawn| {
            values.iter_mut().skip(member).step_by(count).zip(drawn).for_each(|(to, from)| *to = from);
            Ok(())
        })?;
        let column = |statistic: &(dyn Fn(&[f64]) -> f64 + Sync)| {
            values.par_chunks(count).map(statistic).collect::<Vec<f64>>()
        };
        let mean = |values: &[f64]| values.iter().sum::<f64>() / count as f64;
        let sd = |values: &[f64]| {
            let centre = mean(values);
            (values.iter().map(|value| (value - centre).powi(2)).sum::<f64>() / (count - 1) as f64).sqrt()
        };
        let mut table =
            labels(&resolved.record)?.with_numbers("mean", column(&mean))?.with_numbers("sd", column(&sd))?;
        for &level in levels {
            table = table.with_numbers(
                &super::quantile_name(level),
                column(&|values| quantile(values.to_vec(), level)),
            )?;
        }
        for &threshold in thresholds {
            let share = |values: &[f64]| {
                values.iter().filter(|&&value| value > threshold).count() as f64 / count as f64
            };
            table = table.with_numbers(&format!("p_above_{threshold}"), column(&share))?;
        }
        Ok(Table { notes: resolved.notes, ..table })
    }

    fn resolve_simulation(&self, simulation: &Simulation) -> Result<Resolved> {
        require!(simulation.members > 0, "--members must be at least 1");
        let mut resolved =
            self.resolve(&simulation.targets, simulation.steps.map_or(Steps::Last, Steps::Ahead))?;
        if simulation.conditional && matches!(self.specification, Specification::Exceedance(_)) {
            resolved.notes.push("this family's draws ignore the data, as with --unconditional".into());
        }
        Ok(resolved)
    }

    pub(crate) fn members(
        &self,
        simulation: &Simulation,
        Resolved { record, .. }: &Resolved,
        mut take: impl FnMut(usize, Vec<f64>) -> Result<()>,
    ) -> Result<()> {
        let none = self.sample.select(|_| false);
        let sample = if simulation.conditional { &self.sample } else { &none };
        if let Kind::Generator(family) = self.specification.kind() {
            return self.generate(&*family, sample, record, simulation.members, &mut take);
        }
        let (at, kriging) = (&self.report.parameters, Kriging { sample, ..self.kriging(record)? });
        let (mut series, mut columns, ranks) = kriging.neighbourhood(record)?;
        let (lots, team, readings) = (simulation.members.div_ceil(LOT), Team::current(), series.count());
        let condition = |series: &Arc<Series>| {
            let mut engine = kriging.family.engine(&kriging.job(series, Task::Means))?.engine;
            settle(engine.as_mut(), &Linearised::constant(at.clone()), Accuracy::Full).map(|_| engine)
        };
        // Ranks with lots enough to share each condition their own on all the rows, if that fits. Otherwise they share the steps.
        let by_members = lots >= team.size
            && (readings == 0 || self.solver.engine != Choice::MatrixFree)
            && kriging.job(&series, Task::Means).gathering() < self.solver.memory().bytes();
        let whole = (by_members && !team.is_alone()).then(|| series.gathered());
        let alone = whole.map(|whole| (team.apart(|| (readings > 0).then(|| condition(&whole))), whole));
        let (sharing, engine) = match alone {
            None | Some((Some(Err(Error::TooLarge { .. })), _)) => {
                (Team::ALONE, (readings > 0).then(|| condition(&series)))
            }
            Some((engine, whole)) => {
                (columns, series) = (series.team.stack(columns), whole);
                (team, engine)
            }
        };
        let (engine, sampler) =
            (engine.transpose()?, kriging.family.sampler(&kriging.job(&series, Task::Means))?);
        let own = series.team.span(columns.nrows());
        let (gls, nugget) =
            (self.normal.gls()?, |row: usize| Noise::of(at, series.site(row).variable.into()).sd.powi(2));
        let (trend, count, mut root) =
            (self.sample.trend.columns(record, |_| 0.0), self.sample.trend.count(), gls.covariance.clone());
        dense::cholesky(root.as_mut())?;
        let root =
            Mat::from_fn(
                count,
                count,
                |i, j| if i >= j && simulation.conditional { root[(i, j)] } else { 0.0 },
            );

        // For one lot: each member's contrast, its unconditional field at the targets, and what it misses in the data.
        let draw = |first: usize| {
            let mut generators: Vec<_> = (first..simulation.members.min(first + LOT))
                .map(|member| stream(self.solver.seed, member as u64))
                .collect();
            let Draws { rows, mut targets } = sampler(&mut generators);
            // A rank passes over the numbers of the others' rows, so that a member does not depend on the ranks.
            let mut white = |kept: Range<usize>, count: usize| {
                let mut numbers = Mat::zeros(kept.len(), generators.len());
                for (j, generator) in generators.iter_mut().enumerate() {
                    let drawn =
                        (0..count).map(|k| (k, gaussian(generator))).filter(|pair| kept.contains(&pair.0));
                    drawn.for_each(|(k, number)| numbers[(k - kept.start, j)] = number);
                }
                numbers
            };
            let mut contrasts = Mat::from_fn(count + 1, rows.ncols(), |k, _| gls.contrast[(k, 0)]);
            dense::add_product(
                contrasts.subrows_mut(0, count),
                1.0,
                root.as_ref(),
                white(0..count, count).as_ref(),
            );
            let (mut missed, noise) =
                (dense::product(columns.as_ref(), contrasts.as_ref()) - rows, white(own.clone(), readings));
            missed -= Mat::from_fn(noise.nrows(), noise.ncols(), |row, j| {
                noise[(row, j)] * (nugget(row) + series.variance(row)).sqrt()
            });
            if simulation.noisy {
                let (sites, noise) = (&series.targets.sites, white(0..targets.nrows(), targets.nrows()));
                let sd = |k: usize| Noise::of(at, series.sites[sites[k] as usize].variable.into()).sd;
                targets += Mat::from_fn(noise.nrows(), noise.ncols(), |k, j| sd(k) * noise[(k, j)]);
            }
            (contrasts, targets, missed)
        };
        let round = sharing.size * team.agree(rayon::current_num_threads());
        for first in (0..lots).step_by(round) {
            self.monitor.say(&format!("member {} of {}", first * LOT + 1, simulation.members))?;
            let count = round.min(lots - first);
            let members = sharing.spread(count.max(sharing.size), |own| {
                let mut members: Vec<Vec<f64>> = Vec::new();
                let drawn: Vec<_> = (own.start..own.end.min(count))
                    .into_par_iter()
                    .map(|lot| draw((first + lot) * LOT))
                    .collect();
                for (contrasts, mut fields, missed) in drawn {
                    if let Some(engine) = &engine {
                        fields += engine.means(missed.as_ref())?;
                    }
                    let values = dense::rows(fields.as_ref(), &ranks)
                        - dense::product(trend.as_ref(), contrasts.as_ref());
                    members.extend(
                        values
                            .col_iter()
                            .map(|column| column.iter().map(|&z| self.sample.transform.back(z)).collect()),
                    );
                }
                Ok(members)
            })?;
            (first * LOT..).zip(members).try_for_each(|(member, values)| take(member, values))?;
        }
        Ok(())
    }
}
