//! Draws from a stationary covariance: exact for few values, by a filter for a long record, and by waves for a large map.

mod autoregression;
mod waves;

use faer::prelude::*;
use rayon::prelude::*;

pub use autoregression::Autoregression;
pub use waves::{Spectrum, Wave, Waves, gamma, stretch};

use crate::engine::Stationary;
use crate::engine::plan::{Job, Simulator};
use crate::error::{Result, input};
use crate::family::{Draws, Sampler};
use crate::linalg::{Linearised, dense, gaussian};

/// `auto` factorises the covariance of a run that has up to this many values.
const FEW: usize = 6000;
/// Beyond that, it takes the filter for a network of up to this many sites.
const NETWORK: usize = 150;

pub fn choose(family: &dyn Stationary, spectrum: Option<&dyn Spectrum>, job: &Job) -> Result<Sampler> {
    let series = &job.series;
    let count = |run: &std::ops::Range<usize>| {
        series.rows.during(run.clone()).len() + series.targets.during(run.clone()).len()
    };
    let few = series.runs.iter().map(|run| count(run).pow(2)).sum::<usize>() <= FEW * FEW;
    match (job.solver.simulation, spectrum) {
        (Simulator::Cholesky, _) => by_cholesky(family, job),
        (Simulator::Auto, _) if few => by_cholesky(family, job),
        (Simulator::Auto, _) if series.sites.len() <= NETWORK => autoregression::sampler(family, job),
        (_, Some(spectrum)) => waves::sampler(spectrum, job),
        (Simulator::Auto, None) => autoregression::sampler(family, job),
        (_, None) => Err(input!("this family is not simulated by waves: set solver.simulation=auto")),
    }
}

/// Exact draws, from the Cholesky factor of each run's rows and targets together.
fn by_cholesky(family: &dyn Stationary, job: &Job) -> Result<Sampler> {
    let series = job.series.clone();
    let (rows, targets) = (series.located(&series.rows), series.located(&series.targets));
    let of_run = |run: &std::ops::Range<usize>| {
        [&rows[series.rows.during(run.clone())], &targets[series.targets.during(run.clone())]].concat()
    };
    let runs: Vec<Vec<_>> = series.runs.iter().map(of_run).collect();
    job.solver.memory().check(
        runs.iter().map(|points| 8.0 * (points.len() as f64).powi(2)).sum(),
        &format!("simulating {} values from their covariance", rows.len() + targets.len()),
        "ask for fewer points or steps, or set solver.simulation=auto",
    )?;
    let kernel = family.kernel(&Linearised::constant(job.at.clone()), series.longest_run());
    let factor = |points: &Vec<_>| {
        let mut covariance = Mat::zeros(points.len(), points.len());
        covariance.par_col_iter_mut().enumerate().for_each(|(j, mut column)| {
            (j..points.len()).for_each(|i| column[i] = kernel.between(&points[i], &points[j]));
        });
        dense::root(covariance)
    };
    let factors: Vec<Mat<f64>> = runs.iter().map(factor).collect::<Result<_>>()?;
    Ok(Box::new(move |generators| {
        let mut draws = Draws::zeros(&series, generators.len());
        for (run, factor) in series.runs.iter().zip(&factors) {
            let white = Mat::from_fn(factor.nrows(), generators.len(), |_, j| gaussian(&mut generators[j]));
            let (for_rows, for_targets) = factor.split_at_row(series.rows.during(run.clone()).len());
            dense::multiply(
                draws.rows.get_mut(series.rows.during(run.clone()), ..),
                for_rows,
                white.as_ref(),
            );
            dense::multiply(
                draws.targets.get_mut(series.targets.during(run.clone()), ..),
                for_targets,
                white.as_ref(),
            );
        }
        draws
    }))
}
