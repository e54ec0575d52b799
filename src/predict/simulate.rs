//! Ensembles. A conditional member is an unconditional one plus the kriging of what it misses in the data.

use faer::prelude::*;
use rand_distr::{Distribution, StandardNormal};
use rayon::prelude::*;

use super::krige::Neighbourhood;
use super::targets::{Resolved, Steps, Targets, labels};
use crate::data::Table;
use crate::engine::Accuracy;
use crate::engine::plan::Task;
use crate::error::{Result, require};
use crate::family::Draws;
use crate::family::noise::Noise;
use crate::linalg::{Linearised, dense, quantile, stream};
use crate::model::{Model, settle};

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
}

impl Default for Simulation {
    fn default() -> Self {
        Self { targets: Targets::Stations, steps: None, members: 1, conditional: true }
    }
}

impl Model {
    /// Passes each member in turn to `take`, as a table with `member` and `value`. Only a few members
    /// are in memory at once.
    pub fn simulate(&self, simulation: &Simulation, mut take: impl FnMut(Table) -> Result<()>) -> Result<()> {
        let resolved = self.resolve_simulation(simulation)?;
        let mut labels = Table { notes: resolved.notes.clone(), ..labels(&resolved.record)? };
        self.members(simulation, &resolved, |member, values| {
            let table = labels.clone().with_numbers("member", vec![(member + 1) as f64; values.len()])?;
            labels.notes.clear();
            take(table.with_numbers("value", values)?)
        })
    }

    /// An ensemble's `mean` and `sd`, its quantiles at these levels (`q05`, ...), and the share of its
    /// members above each threshold (`p_above_12`, ...).
    pub fn summarise(&self, simulation: &Simulation, levels: &[f64], thresholds: &[f64]) -> Result<Table> {
        require!(
            levels.iter().all(|level| (0.0..=1.0).contains(level)),
            "quantiles must lie between 0 and 1, such as 0.05,0.95"
        );
        require!(simulation.members >= 2, "a summary needs an ensemble: set --members, say to 200");
        let (resolved, count) = (self.resolve_simulation(simulation)?, simulation.members);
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
        self.resolve(&simulation.targets, simulation.steps.map_or(Steps::Last, Steps::Ahead))
    }

    fn members(
        &self,
        simulation: &Simulation,
        Resolved { record, .. }: &Resolved,
        mut take: impl FnMut(usize, Vec<f64>) -> Result<()>,
    ) -> Result<()> {
        let (at, none, mut kriging) =
            (&self.report.parameters, self.sample.select(|_| false), self.kriging(record)?);
        if !simulation.conditional {
            kriging.sample = &none;
        }
        let Neighbourhood { series, columns, ranks } = kriging.neighbourhood(record)?;
        let job = kriging.job(&series, Task::Means);
        let (sampler, mut engine) = (kriging.family.sampler(&job)?, None);
        if columns.nrows() > 0 {
            settle(
                engine.insert(kriging.family.engine(&job)?.engine).as_mut(),
                &Linearised::constant(at.clone()),
                Accuracy::Full,
            )?;
        }
        let (gls, nugget) = (self.normal.gls()?, Noise::of(at).sd.powi(2));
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
            let Draws { rows, targets } = sampler(&mut generators);
            let mut white = |rows: usize| {
                Mat::<f64>::from_fn(rows, generators.len(), |_, j| StandardNormal.sample(&mut generators[j]))
            };
            let mut contrasts = Mat::from_fn(count + 1, rows.ncols(), |k, _| gls.contrast[(k, 0)]);
            dense::add_product(contrasts.subrows_mut(0, count), 1.0, root.as_ref(), white(count).as_ref());
            let (mut missed, noise) =
                (dense::product(columns.as_ref(), contrasts.as_ref()) - rows, white(columns.nrows()));
            missed -= Mat::from_fn(noise.nrows(), noise.ncols(), |row, j| {
                noise[(row, j)] * (nugget + series.variance(row)).sqrt()
            });
            (contrasts, targets, missed)
        };
        let lots: Vec<usize> = (0..simulation.members).step_by(LOT).collect();
        for firsts in lots.chunks(rayon::current_num_threads()) {
            self.monitor.say(&format!("member {} of {}", firsts[0] + 1, simulation.members))?;
            for (&first, (contrasts, mut fields, missed)) in
                firsts.iter().zip(firsts.par_iter().map(|&first| draw(first)).collect::<Vec<_>>())
            {
                if let Some(engine) = &engine {
                    fields += engine.means(missed.as_ref())?;
                }
                let values =
                    dense::rows(fields.as_ref(), &ranks) - dense::product(trend.as_ref(), contrasts.as_ref());
                for j in 0..values.ncols() {
                    take(
                        first + j,
                        values.col_as_slice(j).iter().map(|&z| self.sample.transform.back(z)).collect(),
                    )?;
                }
            }
        }
        Ok(())
    }
}
