//! Draws of a covariance, each value given its nearest earlier ones.

use std::sync::Arc;

use faer::prelude::*;

use super::Vecchia;
use super::neighbours::scattered;
use crate::data::{Schedule, Series};
use crate::error::Result;
use crate::latent::Sum;
use crate::likelihood::Weights;
use crate::linalg::{Linearised, gaussian};
use crate::parameter::Parameters;
use crate::solver::SolverOptions;
use crate::solver::sampler::{Draws, Sampler};

/// White noise with this share of the variance lets a value be read twice.
const JITTER: f64 = 1e-6;

/// The values are drawn in a random order.
pub fn sampler(
    sum: &Sum,
    at: &Parameters,
    series: &Arc<Series>,
    options: &SolverOptions,
) -> Result<Sampler> {
    // The rows and the targets are drawn together, step by step.
    let of_step = |step: usize| {
        let schedules = [(false, &series.rows), (true, &series.targets)].into_iter();
        schedules.flat_map(move |(is_target, own)| {
            own.at(step)
                .map(move |k| (step, own.sites[k], is_target, k))
        })
    };
    let entries = Vec::from_iter((0..series.steps()).flat_map(of_step));
    options.memory().check(
        super::bytes(entries.len() as f64, options.neighbours() as f64),
        &format!("simulating {} values", entries.len()),
        "ask for fewer points or steps",
    )?;
    let all = Series {
        rows: Schedule::new(
            series.steps(),
            entries.iter().map(|entry| (entry.0, entry.1)),
        ),
        variances: None,
        ..Series::clone(series)
    };
    let at = Linearised::constant(at.clone());
    let kernel = sum.kernel(&at, 1)?;
    let weight = |entry: &(usize, u32, bool, usize)| {
        let site = (0, series.sites[entry.1 as usize]);
        (JITTER * kernel.between(&site, &site))
            .max(f64::MIN_POSITIVE)
            .recip()
    };
    let mut vecchia = Vecchia::new(sum.clone(), all.into(), options.neighbours());
    vecchia.rows.is_scattered = true;
    vecchia.factorise(
        &at,
        &Weights::known(&Vec::from_iter(entries.iter().map(weight)), 0),
    )?;
    let ranks = scattered(entries.len());
    let mut order = Vec::from_iter(0..entries.len());
    order.sort_unstable_by_key(|&k| ranks[k]);
    let series = series.clone();
    Ok(Box::new(move |generators| {
        let mut draws = Draws::zeros(&series, generators.len());
        let mut values = Mat::<f64>::zeros(generators.len(), entries.len());
        for &k in &order {
            // G x = z, where G is triangular in this order.
            let (own, roots) = vecchia.roots[k]
                .split_last()
                .expect("a row is in its own set");
            let (.., is_target, entry) = entries[k];
            let out = if is_target {
                &mut draws.targets
            } else {
                &mut draws.rows
            };
            for (lane, random) in generators.iter_mut().enumerate() {
                let earlier = vecchia.sets[k].iter().zip(roots);
                let known: f64 = earlier
                    .map(|(&j, root)| root * values[(lane, j as usize)])
                    .sum();
                values[(lane, k)] = (gaussian(random) - known) / own;
                out[(entry, lane)] = values[(lane, k)];
            }
        }
        draws
    }))
}
