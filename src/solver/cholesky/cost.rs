//! The time and the memory that the factorisation would take.

use super::Cholesky;
use crate::error::Result;
use crate::linalg::dissection;
use crate::solver::cost::{ChainSize, MOVE_TIME, NUMBER, SUPERNODAL_RATE};
use crate::solver::{Job, Marginal, Offer, Posterior, Solver, System};

/// Numbers moved to form and scatter one entry of the precision.
const MOVES_PER_ENTRY: f64 = 20.0;
/// Such an entry is held with its moment, and with its place in the factor.
const BYTES_PER_ENTRY: f64 = 6.0 * NUMBER;
/// The share of the factor that each pass needs as room to work in.
const WORKSPACE: f64 = 0.25;
/// A precision with a larger condition number loses nearly all its digits, so
/// its time counts this many times over.
const FRAGILE: f64 = 1e14;
const FRAGILE_PENALTY: f64 = 30.0;

#[derive(Debug)]
pub struct CholeskySolver;

impl Solver for CholeskySolver {
    fn name(&self) -> &'static str {
        "cholesky"
    }

    fn takes_any_times(&self) -> bool {
        true
    }

    fn offer(&self, job: &Job) -> Result<Option<Offer>> {
        if !job.sum.has_maps() {
            return Ok(job.system()?.map(|system| offer(job, &system, 0.0)));
        }
        let systems = job.take_systems()?;
        let maps = systems[1..].iter().map(System::size).sum::<usize>();
        Ok(Some(offer(job, &systems[0], maps as f64)))
    }

    fn marginal(&self, job: &Job) -> Result<Box<dyn Marginal>> {
        Ok(Box::new(Cholesky::of_chains(job.take_systems()?)))
    }

    fn posterior(&self, job: &Job) -> Result<Box<dyn Posterior>> {
        Ok(Box::new(Cholesky::of_chains(job.take_systems()?)))
    }
}

/// For a chain, beside maps that have this many nodes in all.
fn offer(job: &Job, system: &System, maps: f64) -> Offer {
    let size = ChainSize::of(system);
    // At worst, each of the chain's columns of the factor reaches all of the maps.
    let mut factor_entries = size.nodes * size.states * maps;
    let mut flops = factor_entries * maps;
    for run in &system.series.runs {
        let states = (run.len() - 1) * system.chain().substeps + 1;
        let (work, entries) = dissection::estimate(system.size(), states, size.reach);
        flops += work;
        factor_entries += entries;
    }
    // A row has 3r(r + 1) entries at its own state, and two thirds as many
    // at the one before.
    let entries = size.nodes * size.states * 5.0 * size.reach * (size.reach + 1.0);
    let penalty = if precision_condition(system) > FRAGILE {
        FRAGILE_PENALTY
    } else {
        1.0
    };
    let seconds = job.passes() * (flops / SUPERNODAL_RATE + MOVES_PER_ENTRY * entries * MOVE_TIME);
    let offer = Offer::exact(
        "supernodal factorisation in space and time",
        penalty * seconds,
        NUMBER * factor_entries * (1.0 + WORKSPACE * job.passes()) + BYTES_PER_ENTRY * entries,
    );
    size.with_epochs(offer, job)
}

/// Forming the precision raises K's condition number to a power, and the data
/// cannot be relied on to tame it.
pub fn precision_condition(system: &System) -> f64 {
    let size = ChainSize::of(system);
    condition(system).powf(2.0 * size.start_order - size.noise_order)
}

/// A bound on the condition number of M⁻¹K, from its rows.
fn condition(system: &System) -> f64 {
    let operator = &system.chain().operator;
    // 2 K_ii / |Σ_j K_ij|. Rows of G sum to zero, so Σ_j K_ij = κ² M_ii.
    // Gershgorin's bound on the eigenvalues of M⁻¹K is about 2 K_ii / M_ii.
    let ratio = |i: usize| {
        2.0 * operator.get(i, i)
            / operator.values[operator.pattern.span(i)]
                .iter()
                .sum::<f64>()
                .abs()
    };
    (0..system.size()).map(ratio).fold(1.0, f64::max)
}
