//! The engines for a chain of sparse matrices.

use super::stations::Stations;
use super::{
    Cost, DENSE_RATE, Job, MOVE_TIME, Method, PAIR_TIME, Planned, SPARSE_RATE, SUPERNODAL_RATE, Task,
};
use crate::engine::System;
use crate::engine::cholesky::Cholesky;
use crate::engine::gathered::Gathered;
use crate::engine::kalman::Kalman;
use crate::engine::matrix_free::{MatrixFree, Settings, distinct};
use crate::engine::window::{ChainSource, Window};
use crate::error::Result;
use crate::gmrf::Shock;
use crate::linalg::dissection;
use crate::team::Team;

/// `system_for` gives the chain over a job's series.
pub fn for_chain(system_for: &dyn Fn(&Job) -> Result<System>, job: &Job) -> Result<Planned> {
    let system = system_for(job)?;
    let (chain, series) = (system.chain(), &job.series);
    let n = chain.size() as f64;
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

    // A stencil that reaches r cells has about 3r² + 3r + 1 entries.
    let reach = 2.0 * ((chain.ahead.pattern.count() as f64 / n / 3.0).sqrt() - 0.5).max(1.0) + noise;
    let (settings, by_iteration) = iterative(&system, job, reach, transition + noise * smoothing / 2.0);
    // Each further epoch has factors of its own, and the stations' form needs a chain that does not change.
    let (epochs, factors) = (system.epochs() as f64 - 1.0, (transition + smoothing) * SPARSE_RATE / 2.0);
    let costs = [by_stations, kalman(&system, job, transition), cholesky(&system, job, reach), by_iteration]
        .into_iter();
    let costs = costs.filter(|cost| epochs == 0.0 || cost.method != Method::Stations).map(|cost| Cost {
        seconds: cost.seconds + epochs * job.passes() * 100.0 * factors * MOVE_TIME,
        bytes: cost.bytes
            + epochs * (24.0 * factors + 3000.0 * n)
            + if cost.method.is_exact() { job.gathering() } else { 0.0 },
        ..cost
    });
    let costs: Vec<Cost> = costs.collect();
    let method =
        job.pick(&costs, "use a coarser mesh (mesh.max_edge, mesh.nodes) or fewer model.substeps")?;
    if !series.team.is_alone() && (method != Method::Iterative || settings.team.is_alone()) {
        let job = Job { series: series.gathered(), ..*job };
        let whole = series.team.apart(|| for_chain(system_for, &job))?;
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

/// The Kalman filter's cost, if one lane of a transition takes this many seconds.
fn kalman(system: &System, job: &Job, transition: f64) -> Cost {
    let [n, states, rows] =
        [system.size(), system.timeline.states.len(), job.series.count()].map(|count| count as f64);
    let stride = Kalman::stride(system.timeline.states.len()) as f64;
    Cost {
        method: Method::Kalman,
        seconds: job.passes()
            * (states * n * (2.0 * transition + 5.0 * n * MOVE_TIME) + 2.5 * rows * n * n / DENSE_RATE),
        bytes: 8.0
            * (n * n * (4.0 + (job.passes() - 1.0) * (stride + 2.0))
                + rows * (n + 200.0)
                + 40.0 * states * n),
    }
}

/// The supernodal factorisation's cost, if the precision joins nodes this many cells apart.
fn cholesky(system: &System, job: &Job, reach: f64) -> Cost {
    let (chain, series, unknowns) =
        (system.chain(), &job.series, (system.size() * system.timeline.states.len()) as f64);
    let [start, noise] = [Shock::Start, Shock::Noise].map(|shock| chain.colour(shock).order as f64);
    let factors = series
        .runs
        .iter()
        .map(|run| dissection::estimate(chain.size(), (run.len() - 1) * chain.substeps + 1, reach));
    let (flops, entries) = factors.fold((0.0, 0.0), |sum, run| (sum.0 + run.0, sum.1 + run.1));
    let listed = unknowns * 5.0 * reach * (reach + 1.0);
    // Forming the precision raises K's condition number to a power, and the data cannot be relied on to tame it.
    let fragile = condition(system).powf(2.0 * start - noise) > 1e14;
    Cost {
        method: Method::Supernodal,
        seconds: job.passes()
            * (flops / SUPERNODAL_RATE + 20.0 * listed * MOVE_TIME)
            * if fragile { 30.0 } else { 1.0 },
        bytes: 8.0 * entries * (1.0 + 0.25 * job.passes()) + 48.0 * listed,
    }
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
    // The sweep is the only preconditioner that ranks speed up, so a team takes it wherever it fits. A small job may still
    // leave it, because there a weak sweep is paid for in hundreds of probes.
    let least = if team.is_alone() || unknowns <= 30_000.0 { 0.15 } else { 0.0 };
    let sweeps = match team.is_alone() {
        true => affordable(all, 10.0) && entries * states.len() as f64 <= 5e8,
        false => 8.0 * all * entries / ranks <= solver.memory().bytes() / 2.0,
    };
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
        least_eigenvalue: sweeps.then_some(least),
        target_blocks: affordable(wanted / ranks, 60.0),
    };
    let crowded = sweeps && !team.is_alone() || rows > (system.size() * job.series.steps()) as f64;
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
            seconds: (setup + iterations * lanes * lane) / if crowded { ranks } else { 1.0 },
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
