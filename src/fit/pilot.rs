//! A quick fit of the continuum model, to a part of the data if there are many.
//!
//! It needs no mesh, so it can choose the orders α and α_S and say what the mesh must resolve.

use std::ops::Range;
use std::sync::Arc;

use faer::prelude::*;

use super::guess;
use super::likelihood::{Likelihood, Progress};
use crate::config::Config;
use crate::covariance::Continuum;
use crate::data::Series;
use crate::engine::Accuracy;
use crate::engine::plan::{Job, Solver, Task};
use crate::error::{Error, Result};
use crate::family::{Character, Chart, Equation, Family, Parametric};
use crate::mesh::geometry::{distance, spread_out};
use crate::mesh::{Bounds, Point};
use crate::parameters::Parameters;
use crate::search::maximise;

/// A fixed network of this many stations is fitted whole, and so is any record of this many rows.
const FEW_STATIONS: usize = 100;
const FEW_ROWS: usize = 800;
/// Gaps cost the steps times the cube of the number missing at each.
const FEW_GAPS: f64 = 1e7;
/// Otherwise the pilot sees this many blocks, each of a few steps with some rows at each.
const BLOCKS: usize = 10;
const BLOCK_ROWS: usize = 300;
const BLOCK_STEPS: usize = 5;

pub struct Pilot<'a> {
    series: Arc<Series>,
    residual: Mat<f64>,
    /// The box around all the data.
    bounds: Bounds,
    extent: f64,
    config: &'a Config,
}

/// Some of a step's rows: dense about a centre and sparse further out, so that they see every scale.
fn around(series: &Series, step: usize, centre: Point, most: usize) -> Vec<usize> {
    let mut nearest: Vec<(f32, usize)> =
        series.rows.at(step).map(|row| (distance(series.site(row).point, centre) as f32, row)).collect();
    nearest.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
    let count = nearest.len().min(most);
    let rank = |k: usize| k + ((nearest.len() - count) as f64 * (k as f64 / count as f64).powi(4)) as usize;
    (0..count).map(|k| nearest[rank(k)].1).collect()
}

/// Blocks of a few steps as independent runs, whole on every rank, with their residuals.
fn blocks(series: &Series, residual: MatRef<'_, f64>) -> (Arc<Series>, Mat<f64>) {
    let (team, total) = (series.team, series.count());
    let points = team.thinned((0..series.rows.count()).map(|row| series.site(row).point), 2000);
    let centres = spread_out(&points, 4 + BLOCKS);
    // The rows before each step.
    let before =
        team.sums((0..=series.steps()).map(|step| series.rows.during(0..step).len() as f64).collect());
    let (mut runs, mut chosen) = (Vec::<Range<usize>>::new(), Vec::new());
    for (block, &centre) in centres.iter().rev().cycle().take(BLOCKS).enumerate() {
        let middle =
            before.partition_point(|&rows| rows as usize <= (2 * block + 1) * total / (2 * BLOCKS)) - 1;
        let run = &series.runs[series.runs.partition_point(|run| run.end <= middle)];
        let rows = (before[run.end] - before[run.start]) as usize;
        let length = (BLOCK_ROWS * run.len() / rows).clamp(BLOCK_STEPS, 30).min(run.len());
        let first = middle.saturating_sub(length / 2).clamp(run.start, run.end - length);
        let start = runs.last().map_or(0, |run| run.end);
        for offset in 0..length {
            let reading =
                |row: usize| (start + offset, *series.site(row), residual[(row, 0)], series.variance(row));
            chosen
                .extend(around(series, first + offset, centre, BLOCK_ROWS / length).into_iter().map(reading));
        }
        runs.push(start..start + length);
    }
    let (steps, mut chosen) = (runs[BLOCKS - 1].end, team.concat(chosen));
    chosen.sort_by_key(|reading| reading.0);
    let part = Series {
        origins: vec![0; BLOCKS],
        runs,
        variances: series.variances.as_ref().map(|_| chosen.iter().map(|reading| reading.3).collect()),
        ..Series::listing(steps, chosen.iter().map(|reading| (reading.0, reading.1)).collect(), Vec::new())
    };
    (part.into(), Mat::from_fn(chosen.len(), 1, |row, _| chosen[row].2))
}

impl<'a> Pilot<'a> {
    pub fn new(series: &Arc<Series>, residual: MatRef<'_, f64>, extent: f64, config: &'a Config) -> Self {
        let (rows, steps) = (series.count(), series.steps() as f64);
        let gaps = |stations: usize| (stations as f64 - rows as f64 / steps).powi(3) * steps;
        let is_small = |stations: usize| stations <= FEW_STATIONS && gaps(stations) <= FEW_GAPS;
        let (part, residual) = match series.network().is_some_and(is_small) || rows <= FEW_ROWS {
            true => (series.gathered(), series.team.stack(residual.to_owned())),
            false => blocks(series, residual),
        };
        Self { series: part, residual, bounds: series.bounds(), extent, config }
    }

    pub fn guess(&self, step: f64) -> Character {
        guess::from_correlations(&self.series, self.residual.col_as_slice(0), self.bounds, step)
    }

    /// The log-likelihood and the field that the search reaches from `guess`.
    fn fit(&self, equation: Equation, guess: &Character, given: &Parameters) -> Result<(f64, Character)> {
        // τ means something else in a stand-in for a rough field.
        let stand_in = equation.with_variance();
        let (family, given) =
            (Continuum::new(stand_in), given.clone().only(|name| stand_in == equation || name != "tau"));
        let is_fixed = |name: &str| {
            given.get(name).is_some() && self.config.is_fixed(name)
                || super::problem::is_unseen(name, &self.series)
        };
        let chart = Chart::new(family.coordinates(guess, self.extent), &given, is_fixed)?;
        let solver = Solver { memory_gb: self.config.keys.solver.memory_gb, ..Solver::default() };
        let mut planned = family.engine(&Job {
            series: self.series.clone(),
            at: &chart.start,
            task: Task::Gradient(Accuracy::Rough),
            solver,
        })?;
        let progress = Progress { monitor: self.config.monitor.during("pilot fit"), checkpoint: None };
        let mut surface = Likelihood::new(
            planned.engine.as_mut(),
            &chart,
            &self.series,
            self.residual.as_ref(),
            Accuracy::Rough,
            &progress,
        );
        let summit = maximise(&mut surface, chart.origin(), 40)?;
        Ok((summit.height, family.character(&chart.at(&summit.working).value)))
    }

    /// The most likely of some equations, and its field. The first is tried at rest as well as drifting.
    pub fn choose(&self, equations: &[Equation], given: &Parameters) -> Result<(Equation, Character)> {
        let drifting = self.guess(equations[0].step);
        let starts = [drifting, Character { velocity: [0.0; 2], ..drifting }];
        let mut best = (f64::NEG_INFINITY, equations[0], drifting);
        let mut attempt = |equation: Equation, start: Option<&Character>| match self.fit(
            equation,
            start.unwrap_or(&best.2),
            given,
        ) {
            Ok((loglik, field)) => {
                // A later candidate must be clearly better, so that rounding cannot decide.
                best = if loglik > best.0 + 0.5 { (loglik, equation, field) } else { best };
                Ok(())
            }
            Err(Error::Numerical(_)) => Ok(()),
            Err(other) => Err(other),
        };
        starts
            .iter()
            .take(if equations[0].drifts && drifting.speed() > 0.0 { 2 } else { 1 })
            .try_for_each(|start| attempt(equations[0], Some(start)))?;
        equations[1..].iter().try_for_each(|&equation| attempt(equation, None))?;
        Ok((best.1, best.2))
    }
}
