//! Draws of a sum with no data. A chain is stepped. A covariance is drawn
//! exactly for few values, by a filter for a long record, and by waves or by
//! nearest neighbours for a large map.

mod autoregression;
mod waves;

use std::ops::Range;
use std::sync::Arc;

use faer::prelude::*;
use rand_chacha::ChaCha8Rng;
use rayon::prelude::*;

pub use autoregression::Autoregression;

use super::{LikelihoodKind, SolverOptions};
use crate::data::Series;
use crate::error::{Result, input};
use crate::latent::chain::{Readout, Stepper, Sweeps, Symbolic, Timeline};
use crate::latent::spectrum::Simulator;
use crate::latent::{Continuum, Dynamics, Sum};
use crate::linalg::{Linearised, Panel, dense, gaussian};
use crate::parameter::Parameters;

/// `auto` factorises the covariance of a run that has up to this many values, which takes
/// as long as twenty draws of it by waves.
const FEW: usize = 4000;
/// Beyond that, it takes the filter for a network of up to this many sites.
const NETWORK: usize = 150;

/// Draws of the sum, without the noise on a reading, a column for each
/// generator.
pub struct Draws {
    pub rows: Mat<f64>,
    pub targets: Mat<f64>,
}

impl Draws {
    pub(super) fn zeros(series: &Series, columns: usize) -> Self {
        Self {
            rows: Mat::zeros(series.rows.count(), columns),
            targets: Mat::zeros(series.targets.count(), columns),
        }
    }

    /// Adds `field(steps into the run, site)` to one column.
    fn add(
        &mut self,
        series: &Series,
        run: &Range<usize>,
        column: usize,
        field: impl Fn(usize, usize) -> f64 + Sync,
    ) {
        for (schedule, draws) in [
            (&series.rows, &mut self.rows),
            (&series.targets, &mut self.targets),
        ] {
            for step in run.clone() {
                let sums = draws.col_as_slice_mut(column)[schedule.at(step)].par_iter_mut();
                let sites = sums
                    .zip(&schedule.sites[schedule.at(step)])
                    .with_min_len(1024);
                sites.for_each(|(sum, &site)| *sum += field(step - run.start, site as usize));
            }
        }
    }
}

/// Makes draws over one series, one for each of at most eight generators.
pub type Sampler = Box<dyn Fn(&mut [ChaCha8Rng]) -> Draws + Send + Sync>;

pub fn choose(
    sum: &Sum,
    at: &Parameters,
    series: &Arc<Series>,
    options: &SolverOptions,
) -> Result<Sampler> {
    let sum = &sum.clone().read_by(series);
    if let Some(sampler) = super::spectral::sampler(sum, at, series, options)? {
        return Ok(sampler);
    }
    let count = |run: &Range<usize>| {
        series.rows.during(run.clone()).len() + series.targets.during(run.clone()).len()
    };
    let few = series
        .runs
        .iter()
        .map(|run| count(run).pow(2))
        .sum::<usize>()
        <= FEW * FEW;
    match options.simulation {
        _ if sum.substeps().is_some() => {
            let chains = super::chains::split(sum, series);
            let each = chains.iter().map(|(sum, series)| by_chain(sum, at, series));
            Ok(summed(each.collect::<Result<_>>()?, series))
        }
        Simulator::Cholesky => by_cholesky(sum, at, series, options),
        Simulator::Auto if few => by_cholesky(sum, at, series, options),
        Simulator::Auto if series.sites.len() <= NETWORK && !sum.is_windborne() => {
            autoregression::sampler(sum, at, series, options)
        }
        // Waves cost a sine for each place, and sensors that move have a place for each row.
        Simulator::Auto
            if options.likelihood == LikelihoodKind::Vecchia && series.network().is_none() =>
        {
            super::vecchia::sampler(sum, at, series, options)
        }
        // Plane waves know neither the sphere, nor a time between two steps, nor fields that variables share.
        _ if sum.is_on_sphere()
            || sum.has_offsets
            || sum.each::<Continuum>().any(|own| own.variables > 1) =>
        {
            super::vecchia::sampler(sum, at, series, options)
        }
        _ => by_terms(sum, at, series, options),
    }
}

/// The sum of a draw of each term: by waves if it has a spectrum, and otherwise
/// in whatever form it has.
fn by_terms(
    sum: &Sum,
    at: &Parameters,
    series: &Arc<Series>,
    options: &SolverOptions,
) -> Result<Sampler> {
    let mut samplers = Vec::new();
    for term in &sum.terms {
        let alone = sum.only(|other| other.name == term.name);
        let spectrum = waves::sampler(&*term.component, &at.scope(&term.scope), series, options)?;
        samplers.push(match spectrum {
            Some(sampler) => sampler,
            None if Dynamics::new(&alone, series).is_ok() => by_chain(&alone, at, series)?,
            None if options.simulation == Simulator::Auto => {
                autoregression::sampler(&alone, at, series, options)?
            }
            None => {
                return Err(input!(
                    "this family is not simulated by waves: set \
                 solver.simulation=auto"
                ));
            }
        });
    }
    Ok(summed(samplers, series))
}

fn summed(samplers: Vec<Sampler>, series: &Arc<Series>) -> Sampler {
    let series = series.clone();
    Box::new(move |generators| {
        let add = |mut sum: Draws, own: Draws| {
            sum.rows += own.rows;
            sum.targets += own.targets;
            sum
        };
        let total = samplers
            .iter()
            .map(|sampler| sampler(generators))
            .reduce(add);
        total.unwrap_or_else(|| Draws::zeros(&series, generators.len()))
    })
}

/// Exact draws, by driving the chain with random shocks.
fn by_chain(sum: &Sum, at: &Parameters, series: &Arc<Series>) -> Result<Sampler> {
    let series = series.clone();
    let dynamics = Dynamics::new(sum, &series)?;
    let first = dynamics.chain(at, 0)?;
    let symbolic = Symbolic::new(&first);
    let timeline = Timeline::new(&series.runs, first.substeps, |step| dynamics.schedule[step]);
    let stepper = |epoch| Stepper::new(dynamics.chain(at, epoch)?, &symbolic);
    let steppers: Vec<Stepper> = (0..dynamics.epochs())
        .into_par_iter()
        .map(stepper)
        .collect::<Result<_>>()?;
    Ok(Box::new(move |generators| {
        let lanes = generators.len();
        let mut draws = Draws::zeros(&series, lanes);
        let read = |state: usize, x: &Panel| {
            for (schedule, draws) in [
                (&series.rows, &mut draws.rows),
                (&series.targets, &mut draws.targets),
            ] {
                let readout = Readout {
                    schedule,
                    projector: &dynamics.projector,
                };
                readout.read_state(&timeline, state, x.view(lanes), draws.as_mut());
            }
        };
        let sweeps = Sweeps {
            steppers: &steppers,
            timeline: &timeline,
        };
        // x₁ ~ N(0, P₁), and x_(k+1) = J⁻¹ (R x_k + w_k) with w_k ~ N(0, V).
        sweeps.forwards(
            lanes,
            |state, _, x| {
                sweeps
                    .entering(state)
                    .draw(timeline.states[state].shock, x, generators)
            },
            read,
        );
        draws
    }))
}

/// Exact draws, from the Cholesky factor of each run's rows and targets
/// together.
fn by_cholesky(
    sum: &Sum,
    at: &Parameters,
    series: &Arc<Series>,
    options: &SolverOptions,
) -> Result<Sampler> {
    let series = series.clone();
    let rows = sum.located(&series, &series.rows);
    let targets = sum.located(&series, &series.targets);
    let of_run = |run: &std::ops::Range<usize>| {
        [
            &rows[series.rows.during(run.clone())],
            &targets[series.targets.during(run.clone())],
        ]
        .concat()
    };
    let runs: Vec<Vec<_>> = series.runs.iter().map(of_run).collect();
    options.memory().check(
        runs.iter()
            .map(|points| 8.0 * (points.len() as f64).powi(2))
            .sum(),
        &format!(
            "simulating {} values from their covariance",
            rows.len() + targets.len()
        ),
        "ask for fewer points or steps, or set solver.simulation=auto",
    )?;
    let kernel = sum.kernel(&Linearised::constant(at.clone()), series.longest_run())?;
    let factor = |points: &Vec<_>| {
        let mut covariance = Mat::zeros(points.len(), points.len());
        covariance
            .par_col_iter_mut()
            .enumerate()
            .for_each(|(j, mut column)| {
                (j..points.len())
                    .for_each(|i| column[i] = kernel.covariance(&points[i], &points[j]));
            });
        dense::root(covariance)
    };
    let factors: Vec<Mat<f64>> = runs.iter().map(factor).collect::<Result<_>>()?;
    Ok(Box::new(move |generators| {
        let mut draws = Draws::zeros(&series, generators.len());
        for (run, factor) in series.runs.iter().zip(&factors) {
            // L z ~ N(0, L Lᵀ), for z ~ N(0, I).
            let white = Mat::from_fn(factor.nrows(), generators.len(), |_, j| {
                gaussian(&mut generators[j])
            });
            let (for_rows, for_targets) =
                factor.split_at_row(series.rows.during(run.clone()).len());
            dense::multiply(
                draws.rows.get_mut(series.rows.during(run.clone()), ..),
                for_rows,
                white.as_ref(),
            );
            dense::multiply(
                draws
                    .targets
                    .get_mut(series.targets.during(run.clone()), ..),
                for_targets,
                white.as_ref(),
            );
        }
        draws
    }))
}
