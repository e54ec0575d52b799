//! The settings and the cost of the matrix-free solver.

use super::blocks::distinct;
use super::{MatrixFree, Settings};
use crate::communicator::Communicator;
use crate::error::Result;
use crate::linalg::dissection;
use crate::solver::cost::{ChainSize, MOVE_TIME, NUMBER, PAIR_TIME, SPARSE_RATE, SUPERNODAL_RATE};
use crate::solver::{Job, Marginal, Offer, Posterior, Solver, System, Task};

/// The most that the factors of the diagonal blocks may take: bytes, seconds
/// for a sweep's, and seconds for the targets'.
const BLOCK_BYTES: f64 = 2e9;
const SWEEP_SECONDS: f64 = 10.0;
const TARGET_SECONDS: f64 = 60.0;
/// The most entries of those factors that one sweep may pass through.
const SWEEP_ENTRIES: f64 = 5e8;
/// The sweep is kept without trying the data's space if its least eigenvalue is
/// above this.
const STRONG_SWEEP: f64 = 0.15;
/// Up to this many unknowns, a weak sweep is paid for in hundreds of probes,
/// and several ranks may leave it too.
const SMALL: f64 = 30_000.0;
/// The standard error of the log-likelihood, unless another is asked for.
const LOGLIK_SE: f64 = 0.4;
/// Unless it is, probes stop at this many times unknowns, which is a few
/// seconds' work, within these limits.
const PROBE_BUDGET: f64 = 4e6;
const PROBES: [usize; 2] = [16, 1024];
const MOST_PROBES: usize = 4096;
/// Iterations to converge with more rows than unknowns, and otherwise.
/// `docs/performance.md` has measured counts.
const CROWDED_ITERATIONS: f64 = 5.0;
const ITERATIONS: f64 = 30.0;
/// The columns solved for in a task that simulates data sets, and in one that
/// does not.
const SIMULATING_LANES: f64 = 100.0;
const PLAIN_LANES: f64 = 24.0;
/// Flops for each entry of a block's factor in one iteration: two triangular
/// solves in each of two sweeps.
const SWEEP_FLOPS: f64 = 8.0;
/// In the data's space, a row has 24 neighbours: the covariances among them,
/// and the numbers moved by G and Gᵀ.
const PAIRS_PER_ROW: f64 = 400.0;
const MOVES_PER_ROW: f64 = 100.0;
/// Numbers held for each unknown by the sweeps and by the iteration in the
/// states' space, and for each row.
const SWEEP_NUMBERS: f64 = 45.0;
const ITERATION_NUMBERS: f64 = 50.0;
const ROW_NUMBERS: f64 = 130.0;

#[derive(Debug)]
pub struct KrylovSolver;

fn plan(system: &System, job: &Job) -> (Settings, Offer) {
    let Job {
        series,
        options,
        task,
        ..
    } = job;
    let size = ChainSize::of(system);
    let states = &system.timeline.states;
    let rows = series.count() as f64;
    let unknowns = size.nodes * size.states;
    let memory = options.memory().bytes();
    // One block's factor, and the number of distinct blocks among all the
    // states and among the targets'.
    let (flops, entries) = dissection::estimate(system.size(), 1, size.reach);
    let has_targets = |&state: &usize| !system.targets().span(states[state].step).is_empty();
    let [all, wanted] = [
        distinct(system, 0..states.len()),
        distinct(system, (0..states.len()).filter(has_targets)),
    ]
    .map(|found| series.comm.count(found.0.len()) as f64);
    let vector_bytes =
        NUMBER * ((SWEEP_NUMBERS + ITERATION_NUMBERS) * unknowns + ROW_NUMBERS * rows);
    // A slab has at least two steps.
    let comm = Some(options.comm)
        .filter(|comm| 2 * comm.size <= series.steps() && !job.sum.has_offsets)
        .unwrap_or(Communicator::ALONE);
    let ranks = comm.size as f64;
    let fits = |blocks: f64| NUMBER * blocks * entries + vector_bytes / ranks <= memory;
    let is_affordable = |blocks: f64, seconds: f64| {
        NUMBER * blocks * entries <= BLOCK_BYTES
            && blocks * flops / SUPERNODAL_RATE <= seconds
            && fits(blocks)
    };
    // The sweep is the only preconditioner that ranks speed up, so several take
    // it wherever it fits.
    // Its blocks cannot hold a row that reads two states.
    let sweeps = match comm.is_alone() {
        _ if job.sum.has_offsets => false,
        true => is_affordable(all, SWEEP_SECONDS) && entries * size.states <= SWEEP_ENTRIES,
        false => fits(all / ranks),
    };
    let settings = Settings {
        comm,
        seed: options.seed,
        loglik_se: options.loglik_se.unwrap_or(LOGLIK_SE),
        most_probes: match options.loglik_se {
            Some(_) => MOST_PROBES,
            None => ((PROBE_BUDGET / unknowns) as usize).clamp(PROBES[0], PROBES[1]),
        },
        max_iterations: options.max_cg_iterations,
        least_eigenvalue: sweeps.then_some(if comm.is_alone() || unknowns <= SMALL {
            STRONG_SWEEP
        } else {
            0.0
        }),
        target_blocks: !job.sum.has_offsets && is_affordable(wanted / ranks, TARGET_SECONDS),
    };

    let lanes = if matches!(task, Task::Gradient(_) | Task::Kriging) {
        SIMULATING_LANES
    } else {
        PLAIN_LANES
    };
    let is_crowded = rows > size.nodes * series.steps() as f64 && !job.sum.has_offsets;
    let in_states = sweeps && !comm.is_alone() || is_crowded;
    let (seconds, bytes) = if in_states {
        let iterations = if rows > unknowns {
            CROWDED_ITERATIONS
        } else {
            ITERATIONS
        };
        let lane = SWEEP_FLOPS * entries * size.states / SPARSE_RATE;
        let seconds = all * flops / SUPERNODAL_RATE + iterations * lanes * lane;
        (seconds / ranks, vector_bytes + NUMBER * all * entries)
    } else {
        // A product with C sweeps back and forth, with the noise's covariance
        // between.
        let sweep = (2.0 * size.transition + size.noise_order * size.smoothing) * size.states;
        let lane = sweep + MOVES_PER_ROW * rows * MOVE_TIME;
        (
            PAIRS_PER_ROW * rows * PAIR_TIME + ITERATIONS * lanes * lane,
            vector_bytes - NUMBER * ITERATION_NUMBERS * unknowns,
        )
    };
    let offer =
        Offer::exact("conjugate gradients", seconds, bytes / ranks).approximate("monte-carlo");
    (
        settings,
        Offer {
            is_distributed: !comm.is_alone(),
            ..size.with_epochs(offer, job)
        },
    )
}

pub fn workspace(job: &Job) -> Result<Box<MatrixFree>> {
    let system = job.take_system()?;
    let settings = plan(&system, job).0;
    Ok(Box::new(MatrixFree::new(system, &job.sum, settings)?))
}

impl Solver for KrylovSolver {
    fn name(&self) -> &'static str {
        "matrix-free"
    }

    fn takes_any_times(&self) -> bool {
        true
    }

    fn offer(&self, job: &Job) -> Result<Option<Offer>> {
        Ok(job.system()?.map(|system| plan(&system, job).1))
    }

    fn marginal(&self, job: &Job) -> Result<Box<dyn Marginal>> {
        Ok(workspace(job)?)
    }

    fn posterior(&self, job: &Job) -> Result<Box<dyn Posterior>> {
        Ok(workspace(job)?)
    }
}
