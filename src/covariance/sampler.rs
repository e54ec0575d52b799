//! Draws from a stationary covariance.

use faer::prelude::*;
use rand_distr::{Distribution, StandardNormal};
use rayon::prelude::*;

use crate::data::{Schedule, Site};
use crate::engine::Stationary;
use crate::engine::plan::Job;
use crate::error::Result;
use crate::family::{Draws, Sampler};
use crate::linalg::{Linearised, dense};

/// Exact draws, from the Cholesky factor of each run's rows and targets together.
pub fn by_cholesky(family: &impl Stationary, job: &Job) -> Result<Sampler> {
    // A target may stand where a row does. This much white noise keeps the factorisation going.
    const JITTER: f64 = 1e-10;
    let series = job.series.clone();
    let located = |schedule: &Schedule| {
        schedule.entries().map(|(step, site)| (step, series.sites[site])).collect::<Vec<_>>()
    };
    let (rows, targets) = (located(&series.rows), located(&series.targets));
    let of_run = |run: &std::ops::Range<usize>| {
        [&rows[series.rows.during(run.clone())], &targets[series.targets.during(run.clone())]].concat()
    };
    let runs: Vec<Vec<(usize, Site)>> = series.runs.iter().map(of_run).collect();
    job.solver.memory().check(
        runs.iter().map(|points| 8.0 * (points.len() as f64).powi(2)).sum(),
        &format!("simulating {} values from their covariance", rows.len() + targets.len()),
        "ask for fewer points or steps, or use model.family=spde",
    )?;
    let kernel = family.kernel(&Linearised::constant(job.at.clone()), series.longest_run());
    let factor = |points: &Vec<(usize, Site)>| {
        let mut covariance = Mat::zeros(points.len(), points.len());
        covariance.par_col_iter_mut().enumerate().for_each(|(j, mut column)| {
            (j..points.len()).for_each(|i| column[i] = kernel.between(&points[i], &points[j]));
            column[j] *= 1.0 + JITTER * points.len() as f64;
        });
        dense::cholesky(covariance.as_mut())?;
        (1..points.len()).for_each(|j| covariance.col_as_slice_mut(j)[..j].fill(0.0));
        Ok(covariance)
    };
    let factors: Vec<Mat<f64>> = runs.iter().map(factor).collect::<Result<_>>()?;
    Ok(Box::new(move |generators| {
        let [mut rows, mut targets] =
            [&series.rows, &series.targets].map(|schedule| Mat::zeros(schedule.count(), generators.len()));
        for (run, factor) in series.runs.iter().zip(&factors) {
            let white = Mat::from_fn(factor.nrows(), generators.len(), |_, j| {
                StandardNormal.sample(&mut generators[j])
            });
            let (for_rows, for_targets) = factor.split_at_row(series.rows.during(run.clone()).len());
            dense::multiply(rows.get_mut(series.rows.during(run.clone()), ..), for_rows, white.as_ref());
            dense::multiply(
                targets.get_mut(series.targets.during(run.clone()), ..),
                for_targets,
                white.as_ref(),
            );
        }
        Draws { rows, targets }
    }))
}
