//! The engines for a stationary covariance.

use std::sync::Arc;

use super::stations::Stations;
use super::{Cost, DENSE_RATE, Job, Method, PAIR_TIME, Planned, Task};
use crate::engine::dense::Dense;
use crate::engine::vecchia::Vecchia;
use crate::engine::window::{KernelSource, Window};
use crate::engine::{Accuracy, Stationary};
use crate::error::Result;

/// How a covariance fades with the lag.
#[derive(Clone, Copy, PartialEq)]
pub enum Fading {
    Geometric,
    /// A filter then gains little from each doubling of its window, and costs eight times as much.
    PowerLaw,
}

/// An engine for a stationary covariance that forgets 99% in `memory` steps.
pub fn for_kernel(family: Arc<dyn Stationary>, memory: usize, fading: Fading, job: &Job) -> Result<Planned> {
    let (series, stations) = (&job.series, Stations::new(job, 0.0));
    let [first, expected] = stations.spans(memory);
    let by_stations = stations.cost(expected, stations.width as f64 * PAIR_TIME);
    let mut by_pairs = Cost { method: Method::AllPairs, seconds: 0.0, bytes: 0.0 };
    for run in &series.runs {
        let [rows, targets] =
            [&series.rows, &series.targets].map(|schedule| schedule.during(run.clone()).len() as f64);
        by_pairs.seconds +=
            job.passes() * (rows / 3.0 + targets) * rows * (rows / DENSE_RATE + 1.5 * PAIR_TIME);
        by_pairs.bytes += 8.0 * job.passes() * rows * rows;
    }
    let (count, rows) = (job.solver.neighbours as f64, series.rows.count() as f64);
    let sets = if series.targets.count() > 0 { 9.0 * series.targets.count() as f64 } else { rows };
    let seconds = job.passes() * sets * count * count * PAIR_TIME / 2.0;
    let by_neighbours = Cost { method: Method::Neighbours, seconds, bytes: rows * (12.0 * count + 150.0) };
    let method = job.pick(&[by_stations, by_pairs, by_neighbours], "set solver.likelihood=vecchia")?;
    Ok(match method {
        Method::Stations => {
            let (mut limit, slots) = (stations.limit(expected), stations.slots);
            if fading == Fading::PowerLaw && limit < series.longest_run() {
                let cells = if job.task == Task::Gradient(Accuracy::Search) { 700 } else { 2500 };
                limit = limit.min(expected.max(cells / slots.sites.len()));
            }
            let sites = slots.sites.iter().map(|&site| series.sites[site as usize]).collect();
            method.planned(Window::new(KernelSource::new(family, sites), series.clone(), slots, first, limit))
        }
        Method::Neighbours => {
            method.planned(Vecchia::new(family, series.clone(), job.solver.neighbours).balanced())
        }
        _ => method.planned(Dense::new(family, series.clone())),
    })
}
