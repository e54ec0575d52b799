//! Choosing an engine from its predicted time and memory.
//!
//! The predictions use fixed rates, so that the choice does not depend on the machine's speed or on
//! the number of threads.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::cholesky::Cholesky;
use super::dense::Dense;
use super::kalman::Kalman;
use super::window::{ChainSource, KernelSource, Window, first_span};
use super::{Accuracy, Engine, Stationary, System};
use crate::data::{Series, Slots};
use crate::error::Result;
use crate::gmrf::{Precision, Shock};
use crate::linalg::dissection;
use crate::memory::Memory;
use crate::parameters::Parameters;

/// Flops a second in dense kernels, in a supernodal factorisation, and in sparse solves on panels.
const DENSE_RATE: f64 = 9e10;
const SUPERNODAL_RATE: f64 = 6e10;
const SPARSE_RATE: f64 = 2e10;
/// Seconds to evaluate a covariance, and to move one number through memory.
const PAIR_TIME: f64 = 2e-8;
const MOVE_TIME: f64 = 1e-9;

/// The value of `solver.engine`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Choice {
    #[default]
    Auto,
    Cholesky,
    Sequential,
}

impl Choice {
    pub fn name(self) -> &'static str {
        match self {
            Self::Auto => "auto",
            Self::Cholesky => "cholesky",
            Self::Sequential => "sequential",
        }
    }
}

/// What an engine will be asked for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Task {
    Likelihood,
    Gradient(Accuracy),
    /// Means at the targets, without or with their variances.
    Means,
    Kriging,
    /// Forecasts from every origin, which only the stations' form makes in one pass.
    Rolling,
}

/// The settings that every engine is planned under.
#[derive(Clone, Copy, Debug)]
pub struct Resources {
    pub choice: Choice,
    pub memory: Memory,
    pub seed: u64,
}

pub struct Job<'a> {
    pub series: Arc<Series>,
    /// Parameters like those that the engine will be given.
    pub at: &'a Parameters,
    pub task: Task,
    pub resources: Resources,
}

pub struct Planned {
    pub choice: Choice,
    /// The form of the engine, in words.
    pub method: &'static str,
    pub engine: Box<dyn Engine>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Method {
    Supernodal,
    Stations,
    Kalman,
    AllPairs,
}

impl Method {
    fn planned(self, engine: impl Engine + 'static) -> Planned {
        let method = match self {
            Self::Supernodal => "supernodal factorisation in space and time",
            Self::Stations => "filter in the stations' space",
            Self::Kalman => "Kalman filter on the mesh",
            Self::AllPairs => "dense covariance of all pairs",
        };
        Planned { choice: self.choice(), method, engine: Box::new(engine) }
    }

    fn choice(self) -> Choice {
        match self {
            Self::Supernodal | Self::AllPairs => Choice::Cholesky,
            Self::Stations | Self::Kalman => Choice::Sequential,
        }
    }
}

#[derive(Clone, Copy, Debug)]
struct Cost {
    method: Method,
    seconds: f64,
    bytes: f64,
}

impl Job<'_> {
    /// The work of a whole task, in factorisations.
    fn passes(&self) -> f64 {
        if matches!(self.task, Task::Likelihood | Task::Means | Task::Rolling) { 1.0 } else { 3.0 }
    }

    /// The fastest method that is allowed and fits in memory.
    fn pick(&self, costs: &[Cost], fix: &str) -> Result<Method> {
        let Resources { choice, memory, .. } = self.resources;
        let allowed = costs.iter().filter(|cost| choice == Choice::Auto || cost.method.choice() == choice);
        let rank = |cost: &&Cost| match cost.bytes <= memory.bytes() {
            true => (false, cost.seconds),
            false => (true, cost.bytes),
        };
        let best = allowed.min_by(|a, b| rank(a).partial_cmp(&rank(b)).expect("costs are numbers"));
        let best = best
            .ok_or_else(|| crate::error::input!("this family has no such engine: set solver.engine=auto"))?;
        let job = format!(
            "conditioning on {} observations over {} steps",
            self.series.rows.count(),
            self.series.steps()
        );
        let auto = if choice == Choice::Auto { "" } else { "set solver.engine=auto, " };
        memory.check(
            best.bytes,
            &job,
            &format!("{auto}{fix}, or take fewer steps (--from, --until, a longer time.step)"),
        )?;
        Ok(best.method)
    }
}

/// The stations' form for one job.
struct Stations<'a> {
    job: &'a Job<'a>,
    slots: Slots,
    /// The length of a state, which is zero for a covariance family.
    state: f64,
}

impl Stations<'_> {
    /// The window to start with, and the one to expect, if the field forgets 99% in `memory` steps.
    fn spans(&self, memory: usize) -> [usize; 2] {
        let wanted = match self.job.task {
            Task::Gradient(Accuracy::Rough) => [6, 6],
            Task::Gradient(Accuracy::Search) => [8, (memory / 2).clamp(8, 24)],
            _ => [memory.clamp(12, 24), (2 * memory).clamp(16, 80)],
        };
        wanted.map(|wanted| first_span(self.job.series.longest_run(), self.slots.sites.len(), wanted))
    }

    /// The cost with a window of `span` steps, if each of its cells takes `cell_seconds` to generate.
    fn cost(&self, span: usize, cell_seconds: f64) -> Cost {
        let (series, m) = (&self.job.series, self.slots.sites.len() as f64);
        let steps = series.runs.iter().map(|run| run.len().max(span)).sum::<usize>() as f64;
        let known = series
            .variances
            .as_ref()
            .map_or(series.rows.count(), |all| all.iter().filter(|&&v| v == 0.0).count());
        let (window, blocks) = (span as f64 * m, (steps / span as f64).ceil());
        let loose = (steps * m - known as f64) / blocks;
        let dense = window.powi(2) * (self.state + window * if loose > 0.0 { 1.0 } else { 0.33 })
            + (2.4 * blocks - 2.0) * loose.powi(3)
            + 30.0 * (steps - span as f64) * m * window;
        let moves = 3.0 * window.powi(2) + 10.0 * blocks * loose.powi(2);
        Cost {
            method: Method::Stations,
            seconds: self.job.passes() * (window * cell_seconds + dense / DENSE_RATE + moves * MOVE_TIME),
            bytes: 8.0
                * (window * (2.0 * self.state + 5.0 * window + 10.0 * m)
                    + 4.0 * blocks * loose.powi(2)
                    + 12.0 * steps * m),
        }
    }

    /// The longest window that fits in memory and factorises in a minute or so.
    fn limit(&self, least: usize) -> usize {
        let fits = |&span: &usize| {
            span * self.slots.sites.len() <= 16_000
                && self.cost(span, 0.0).bytes <= self.job.resources.memory.bytes()
        };
        let longer = std::iter::successors(Some(least), |span| Some(span + span.div_ceil(8)));
        longer
            .take_while(|span| *span < 2 * self.job.series.longest_run() && fits(span))
            .last()
            .unwrap_or(least)
    }
}

/// An engine for a chain.
pub fn for_chain(system: System, job: &Job) -> Result<Planned> {
    let (chain, series) = (system.chain(), &job.series);
    let [n, states, rows] =
        [chain.size(), system.timeline.states.len(), series.rows.count()].map(|count| count as f64);
    let [start, noise] = [Shock::Start, Shock::Noise].map(|shock| chain.colour(shock).order as f64);
    // Seconds for one lane of a transition, and of a solve with K.
    let transition =
        2.0 * (system.symbolic.ahead.count() + chain.behind.pattern.count()) as f64 / SPARSE_RATE;
    let smoothing = 2.0 * system.symbolic.operator.count() as f64 / SPARSE_RATE;

    let stations = Stations { job, slots: series.slots(), state: n };
    let [first, expected] = stations.spans(
        system.stepper.memory(0.01, series.longest_run().min(48) * usize::from(series.longest_run() > 12)),
    );
    let by_stations = stations
        .cost(expected, chain.substeps as f64 * (2.0 * transition + noise * smoothing) + start * smoothing);

    let stride = Kalman::stride(system.timeline.states.len()) as f64;
    let by_kalman = Cost {
        method: Method::Kalman,
        seconds: job.passes()
            * (states * n * (2.0 * transition + 5.0 * n * MOVE_TIME) + 2.5 * rows * n * n / DENSE_RATE),
        bytes: 8.0
            * (n * n * (4.0 + (job.passes() - 1.0) * (stride + 2.0))
                + rows * (n + 200.0)
                + 40.0 * states * n),
    };

    // A stencil that reaches r cells has about 3r² + 3r + 1 entries.
    let reach = 2.0 * ((chain.ahead.pattern.count() as f64 / n / 3.0).sqrt() - 0.5).max(1.0) + noise;
    let factors = series
        .runs
        .iter()
        .map(|run| dissection::estimate(chain.size(), (run.len() - 1) * chain.substeps + 1, reach));
    let (flops, entries) = factors.fold((0.0, 0.0), |sum, run| (sum.0 + run.0, sum.1 + run.1));
    let listed = states * n * 5.0 * reach * (reach + 1.0);
    // Forming the precision raises K's condition number to a power, and the data cannot be relied on to tame it.
    let fragile = condition(&system).powf(2.0 * start - noise) > 1e14;
    let by_cholesky = Cost {
        method: Method::Supernodal,
        seconds: job.passes()
            * (flops / SUPERNODAL_RATE + 20.0 * listed * MOVE_TIME)
            * if fragile { 30.0 } else { 1.0 },
        bytes: 8.0 * entries * (1.0 + 0.25 * job.passes()) + 48.0 * listed,
    };

    let rolling = Cost {
        seconds: if job.task == Task::Rolling { by_stations.seconds / 50.0 } else { by_stations.seconds },
        ..by_stations
    };
    let method = job.pick(
        &[rolling, by_kalman, by_cholesky],
        "use a coarser mesh (mesh.max_edge, mesh.nodes) or fewer model.substeps",
    )?;
    Ok(match method {
        Method::Stations => {
            let (limit, slots) = (stations.limit(expected), stations.slots);
            method.planned(Window::new(
                ChainSource::new(system, slots.sites.clone()),
                series.clone(),
                slots,
                first,
                limit,
            ))
        }
        Method::Kalman => method.planned(Kalman::new(system)),
        _ => {
            let precision = Precision::new(chain);
            method.planned(Cholesky::new(system, precision)?)
        }
    })
}

/// A bound on the condition number of M⁻¹K, from its rows.
fn condition(system: &System) -> f64 {
    let operator = &system.chain().operator;
    let ratio = |i: usize| {
        2.0 * operator.get(i, i) / operator.values[operator.pattern.span(i)].iter().sum::<f64>().abs()
    };
    (0..system.size()).map(ratio).fold(1.0, f64::max)
}

/// An engine for a stationary covariance that forgets 99% in `memory` steps.
pub fn for_kernel(family: Arc<dyn Stationary>, memory: usize, job: &Job) -> Result<Planned> {
    let (series, stations) = (&job.series, Stations { job, slots: job.series.slots(), state: 0.0 });
    let [first, expected] = stations.spans(memory);
    let by_stations = stations.cost(expected, stations.slots.sites.len() as f64 * PAIR_TIME);
    let mut by_pairs = Cost { method: Method::AllPairs, seconds: 0.0, bytes: 0.0 };
    for run in &series.runs {
        let [rows, targets] =
            [&series.rows, &series.targets].map(|schedule| schedule.during(run.clone()).len() as f64);
        by_pairs.seconds +=
            job.passes() * (rows / 3.0 + targets) * rows * (rows / DENSE_RATE + 1.5 * PAIR_TIME);
        by_pairs.bytes += 8.0 * job.passes() * rows * rows;
    }
    let rolling = Cost {
        seconds: if job.task == Task::Rolling { by_stations.seconds / 50.0 } else { by_stations.seconds },
        ..by_stations
    };
    let method = job.pick(&[rolling, by_pairs], "use model.family=spde")?;
    Ok(match method {
        Method::Stations => {
            let (limit, slots) = (stations.limit(expected), stations.slots);
            let sites = slots.sites.iter().map(|&site| series.sites[site as usize]).collect();
            method.planned(Window::new(KernelSource::new(family, sites), series.clone(), slots, first, limit))
        }
        _ => method.planned(Dense::new(family, series.clone())),
    })
}
