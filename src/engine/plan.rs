//! Choosing an engine from its predicted time and memory.
//!
//! The predictions use fixed rates, so that the choice does not depend on the machine's speed or on
//! the number of threads.

use std::sync::Arc;

use super::cholesky::Cholesky;
use super::dense::Dense;
use super::gathered::Gathered;
use super::kalman::Kalman;
use super::matrix_free::{MatrixFree, Settings, distinct};
pub use super::solver::{Choice, Likelihood, Simulator, Solver};
use super::vecchia::Vecchia;
use super::window::{ChainSource, KernelSource, Window, first_span};
use super::{Accuracy, Engine, Stationary, System};
use crate::data::{Series, Slots};
use crate::error::Result;
use crate::gmrf::Shock;
use crate::linalg::dissection;
use crate::parameters::Parameters;
use crate::team::Team;

/// Flops a second in dense kernels, in a supernodal factorisation, and in sparse solves on panels.
const DENSE_RATE: f64 = 9e10;
const SUPERNODAL_RATE: f64 = 6e10;
const SPARSE_RATE: f64 = 2e10;
/// Seconds to evaluate a covariance, and to move one number through memory.
const PAIR_TIME: f64 = 2e-8;
const MOVE_TIME: f64 = 1e-9;

/// An exact method is preferred unless it takes this many seconds more than twice an approximate one.
const PATIENCE: f64 = 10.0;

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

pub struct Job<'a> {
    pub series: Arc<Series>,
    /// Parameters like those that the engine will be given.
    pub at: &'a Parameters,
    pub task: Task,
    pub solver: Solver,
}

pub struct Planned {
    pub name: &'static str,
    /// The form of the engine, in words.
    pub method: &'static str,
    pub engine: Box<dyn Engine>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Method {
    Supernodal,
    Stations,
    Kalman,
    Iterative,
    AllPairs,
    Neighbours,
}

impl Method {
    fn planned(self, engine: impl Engine + 'static) -> Planned {
        let (name, method) = match self {
            Self::Supernodal => ("cholesky", "supernodal factorisation in space and time"),
            Self::Stations => ("sequential", "filter in the stations' space"),
            Self::Kalman => ("sequential", "Kalman filter on the mesh"),
            Self::Iterative => ("matrix-free", "conjugate gradients"),
            Self::AllPairs => ("cholesky", "dense covariance of all pairs"),
            Self::Neighbours => ("vecchia", "each reading given its nearest earlier ones"),
        };
        Planned { name, method, engine: Box::new(engine) }
    }

    fn is_allowed(self, solver: &Solver) -> bool {
        let by_engine = match solver.engine {
            Choice::Auto => true,
            Choice::Cholesky => matches!(self, Self::Supernodal | Self::AllPairs),
            Choice::Sequential => matches!(self, Self::Stations | Self::Kalman),
            Choice::MatrixFree => self == Self::Iterative,
        };
        by_engine
            && solver.likelihood
                != if self == Self::Neighbours { Likelihood::Exact } else { Likelihood::Vecchia }
    }

    fn is_exact(self) -> bool {
        !matches!(self, Self::Iterative | Self::Neighbours)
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
        let (choice, memory) = (self.solver.engine, self.solver.memory());
        let allowed = costs.iter().filter(|cost| cost.method.is_allowed(&self.solver));
        let rank = |cost: &&Cost| match cost.bytes <= memory.bytes() {
            true if cost.method.is_exact() => (false, cost.seconds),
            true => (false, PATIENCE + 2.0 * cost.seconds),
            false => (true, cost.bytes),
        };
        let best = allowed.min_by(|a, b| rank(a).partial_cmp(&rank(b)).expect("costs are numbers"));
        let best = best
            .ok_or_else(|| crate::error::input!("this family has no such engine or likelihood: leave solver.engine and solver.likelihood at auto"))?;
        let job = format!(
            "conditioning on {} observations over {} steps",
            self.series.count(),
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
    /// The number of slots.
    width: usize,
    /// The length of a state, which is zero for a covariance family.
    state: f64,
}

impl<'a> Stations<'a> {
    fn new(job: &'a Job<'a>, state: f64) -> Self {
        let slots = job.series.slots();
        Self { job, width: slots.count(job.series.team), slots, state }
    }

    /// The window to start with, and the one to expect, if the field forgets 99% in `memory` steps.
    fn spans(&self, memory: usize) -> [usize; 2] {
        // One step of a large network says as much about the next as many steps of a small one.
        let steps_in = |cells: usize| (cells / self.width.max(1)).max(4);
        let wanted = match self.job.task {
            Task::Gradient(Accuracy::Rough) => [6, 6],
            Task::Gradient(Accuracy::Search) => {
                [steps_in(1000).min(8), (memory / 2).clamp(8, 24).min(steps_in(2000))]
            }
            _ => [
                memory.clamp(12, 24).min(steps_in(4000)),
                (2 * memory).clamp(16, 80).min(steps_in(8000).max(16)),
            ],
        };
        wanted.map(|wanted| first_span(self.job.series.longest_run(), self.width, wanted))
    }

    /// The cost with a window of `span` steps, if each of its cells takes `cell_seconds` to generate.
    fn cost(&self, span: usize, cell_seconds: f64) -> Cost {
        let (series, m) = (&self.job.series, self.width as f64);
        let steps = series.runs.iter().map(|run| run.len().max(span)).sum::<usize>() as f64;
        let known = series
            .variances
            .as_ref()
            .map_or(series.rows.count(), |all| all.iter().filter(|&&v| v == 0.0).count());
        let (window, blocks) = (span as f64 * m, (steps / span as f64).ceil());
        let loose = (steps * m - series.team.count(known) as f64) / blocks;
        let dense = window.powi(2) * (self.state + window * if loose > 0.0 { 1.0 } else { 0.33 })
            + (2.4 * blocks - 2.0) * loose.powi(3)
            + 30.0 * (steps - span as f64) * m * window;
        // The other methods would run once for each origin.
        let origins = if self.job.task == Task::Rolling { 50.0 } else { 1.0 };
        let moves = 3.0 * window.powi(2) + 10.0 * blocks * loose.powi(2);
        Cost {
            method: Method::Stations,
            seconds: self.job.passes() * (window * cell_seconds + dense / DENSE_RATE + moves * MOVE_TIME)
                / origins,
            bytes: 8.0
                * (window * (2.0 * self.state + 5.0 * window + 10.0 * m)
                    + 4.0 * blocks * loose.powi(2)
                    + 12.0 * steps * m),
        }
    }

    /// The longest window that fits in memory and factorises in a few seconds.
    fn limit(&self, least: usize) -> usize {
        let memory = self.job.solver.memory().bytes();
        let fits = |&span: &usize| span * self.width <= 8000 && self.cost(span, 0.0).bytes <= memory;
        let longer = std::iter::successors(Some(least), |span| Some(span + span.div_ceil(8)));
        longer
            .take_while(|span| *span < 2 * self.job.series.longest_run() && fits(span))
            .last()
            .unwrap_or(least)
    }
}

/// An engine for a chain.
pub fn for_chain(mut system: System, job: &Job) -> Result<Planned> {
    let (chain, series) = (system.chain(), &job.series);
    let [n, states, rows] =
        [chain.size(), system.timeline.states.len(), series.count()].map(|count| count as f64);
    let [start, noise] = [Shock::Start, Shock::Noise].map(|shock| chain.colour(shock).order as f64);
    // Seconds for one lane of a transition, and of a solve with K.
    let transition =
        2.0 * (system.symbolic.ahead.count() + chain.behind.pattern.count()) as f64 / SPARSE_RATE;
    let smoothing = 2.0 * system.symbolic.operator.count() as f64 / SPARSE_RATE;

    let stations = Stations::new(job, n);
    let [first, expected] = stations.spans(
        system.steppers[0]
            .memory(0.01, series.longest_run().min(48) * usize::from(series.longest_run() > 12)),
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

    let (settings, by_iteration) = iterative(&system, job, reach, transition + noise * smoothing / 2.0);
    // Each further epoch has factors of its own, and the stations' form needs a chain that does not change.
    let (epochs, factors) = (system.epochs() as f64 - 1.0, (transition + smoothing) * SPARSE_RATE / 2.0);
    let costs = [by_stations, by_kalman, by_cholesky, by_iteration].into_iter();
    let costs = costs.filter(|cost| epochs == 0.0 || cost.method != Method::Stations).map(|cost| Cost {
        seconds: cost.seconds + epochs * job.passes() * 100.0 * factors * MOVE_TIME,
        bytes: cost.bytes + epochs * (24.0 * factors + 3000.0 * n),
        ..cost
    });
    let costs: Vec<Cost> = costs.collect();
    let method =
        job.pick(&costs, "use a coarser mesh (mesh.max_edge, mesh.nodes) or fewer model.substeps")?;
    if !series.team.is_alone() && (method != Method::Iterative || settings.team.is_alone()) {
        system.series = series.gathered();
        let job = Job { series: system.series.clone(), ..*job };
        let whole = series.team.apart(|| for_chain(system, &job))?;
        return Ok(Planned { engine: Box::new(Gathered::new(whole.engine, series)), ..whole });
    }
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
        Method::Iterative => {
            let engine = MatrixFree::new(system, job.at, settings)?;
            Planned { method: engine.method(), ..method.planned(engine) }
        }
        _ => method.planned(Cholesky::new(system)?),
    })
}

/// The matrix-free engine's settings and cost, if one lane of a sweep takes `sweep_seconds` for each state.
fn iterative(system: &System, job: &Job, reach: f64, sweep_seconds: f64) -> (Settings, Cost) {
    let (solver, states, rows) = (&job.solver, &system.timeline.states, job.series.count() as f64);
    let (unknowns, (flops, entries)) =
        ((system.size() * states.len()) as f64, dissection::estimate(system.size(), 1, reach));
    let has_targets = |&state: &usize| !system.targets().span(states[state].step).is_empty();
    let [all, wanted] =
        [distinct(system, 0..states.len()), distinct(system, (0..states.len()).filter(has_targets))]
            .map(|found| job.series.team.count(found.0.len()) as f64);
    let affordable = |blocks: f64, seconds: f64| {
        8.0 * blocks * entries <= (solver.memory().bytes() / 4.0).min(2e9)
            && blocks * flops / SUPERNODAL_RATE <= seconds
    };
    // A slab has at least two steps.
    let team =
        Some(Team::current()).filter(|team| 2 * team.size <= job.series.steps()).unwrap_or(Team::ALONE);
    let ranks = team.size as f64;
    let settings = Settings {
        team,
        seed: solver.seed,
        loglik_se: matches!(job.task, Task::Likelihood | Task::Gradient(_))
            .then(|| solver.loglik_se.unwrap_or(0.4)),
        // Unless a standard error is asked for, the probes stop at a few seconds' work.
        most_probes: if solver.loglik_se.is_some() {
            4096
        } else {
            ((4e6 / unknowns) as usize).clamp(16, 1024)
        },
        max_iterations: solver.max_cg_iterations,
        least_eigenvalue: (affordable(all, 10.0) && entries * states.len() as f64 <= 5e8).then_some(0.15),
        target_blocks: affordable(wanted / ranks, 60.0),
    };
    let crowded = !team.is_alone() || rows > (system.size() * job.series.steps()) as f64;
    let (iterations, lane, setup) = match crowded {
        true => (
            if rows > unknowns { 5.0 } else { 30.0 },
            8.0 * entries / SPARSE_RATE * states.len() as f64,
            all * flops / SUPERNODAL_RATE,
        ),
        false => (
            30.0,
            2.0 * sweep_seconds * states.len() as f64 + 100.0 * rows * MOVE_TIME,
            400.0 * rows * PAIR_TIME,
        ),
    };
    let lanes = if matches!(job.task, Task::Gradient(_) | Task::Kriging) { 100.0 } else { 24.0 };
    let bytes =
        8.0 * (45.0 * unknowns + if crowded { all * entries + 50.0 * unknowns } else { 0.0 } + 130.0 * rows);
    (
        settings,
        Cost {
            method: Method::Iterative,
            seconds: (setup + iterations * lanes * lane) / ranks,
            bytes: bytes / ranks,
        },
    )
}

/// A bound on the condition number of M⁻¹K, from its rows.
fn condition(system: &System) -> f64 {
    let operator = &system.chain().operator;
    let ratio = |i: usize| {
        2.0 * operator.get(i, i) / operator.values[operator.pattern.span(i)].iter().sum::<f64>().abs()
    };
    (0..system.size()).map(ratio).fold(1.0, f64::max)
}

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
        Method::Neighbours => method.planned(Vecchia::new(family, series.clone(), job.solver.neighbours)),
        _ => method.planned(Dense::new(family, series.clone())),
    })
}
