//! Choosing a solver from the offers.
//!
//! Offers use fixed rates. So the choice depends neither on the machine's speed
//! nor on the number of threads, and on its memory only when the best offer
//! does not fit.

use super::cholesky::{Cholesky, CholeskySolver};
use super::dense::{Dense, DenseSolver};
use super::krylov::KrylovSolver;
use super::spectral::SpectralSolver;
use super::stations::ConditionalSolver;
use super::vecchia::{Vecchia, VecchiaSolver};
use super::{
    Engine, Filter, Job, LikelihoodKind, Marginal, Offer, Posterior, Reweighted, SOLVERS, Solver,
    distributed,
};
use crate::error::{Result, input};

/// An exact method is preferred unless it takes this many seconds more than
/// twice an approximate one.
const PATIENCE: f64 = 10.0;

/// A likelihood's workspace, with the solver's name and the offer that it came
/// from.
pub struct Planned<M: ?Sized = dyn Marginal> {
    pub name: &'static str,
    pub offer: Offer,
    pub marginal: Box<M>,
}

pub fn marginal(job: &Job) -> Result<Planned> {
    let (solver, offer) = choose(job)?;
    match distributed::undivided(job, &offer) {
        Some(whole) => {
            let planned = marginal(&whole)?;
            Ok(Planned {
                marginal: Box::new(distributed::Replicated::new(planned.marginal, job)),
                ..planned
            })
        }
        None => Ok(Planned {
            name: solver.name(),
            offer,
            marginal: solver.marginal(job)?,
        }),
    }
}

/// A workspace for Laplace's method, on a job that one process holds.
pub fn reweighted(job: &Job) -> Result<Planned<dyn Reweighted>> {
    let is_local = job.stationary().is_some() && job.options.likelihood == LikelihoodKind::Vecchia;
    let solvers: Vec<&dyn Solver> = match is_local {
        true => vec![&VecchiaSolver],
        false => vec![&CholeskySolver, &KrylovSolver, &DenseSolver],
    };
    let (solver, offer) = best(job, solvers)?;
    let marginal: Box<dyn Reweighted> = match job.stationary() {
        _ if is_local => Box::new(Vecchia::of_job(job)),
        Some(sum) => Box::new(Dense::new(sum.clone(), job.series.clone())),
        None if solver.name() == KrylovSolver.name() => super::krylov::workspace(job)?,
        None => Box::new(Cholesky::of_chains(job.take_systems()?)),
    };
    Ok(Planned {
        name: solver.name(),
        offer,
        marginal,
    })
}

/// `chosen` hears of the offer before the work starts.
pub fn posterior(job: &Job, chosen: &dyn Fn(&Offer) -> Result<()>) -> Result<Box<dyn Posterior>> {
    let (solver, offer) = choose(job)?;
    chosen(&offer)?;
    match distributed::undivided(job, &offer) {
        Some(whole) => Ok(Box::new(distributed::Replicated::new(
            posterior(&whole, chosen)?,
            job,
        ))),
        None => solver.posterior(job),
    }
}

/// `None` if it is cheaper to krige from each origin in turn.
pub fn filter(job: &Job) -> Result<Option<Box<dyn Filter>>> {
    let (solver, offer) = choose(job)?;
    if distributed::undivided(job, &offer).is_some() {
        Ok(None)
    } else {
        solver.filter(job)
    }
}

fn choose<'a>(job: &'a Job) -> Result<(&'a dyn Solver, Offer)> {
    let options = &job.options;

    let solvers: Vec<&dyn Solver> = match options.likelihood {
        _ if job.sum.has_maps() => vec![&CholeskySolver],
        LikelihoodKind::Conditional if !job.sum.has_offsets => vec![&ConditionalSolver],
        _ if options.is_spectral() => vec![&SpectralSolver],
        _ => SOLVERS
            .into_iter()
            .chain(options.solvers.iter().map(|solver| &**solver))
            .collect(),
    };
    best(job, solvers)
}

/// The fastest of some solvers that the options allow and that fits in memory.
fn best<'a>(job: &Job, solvers: Vec<&'a dyn Solver>) -> Result<(&'a dyn Solver, Offer)> {
    let options = &job.options;
    let memory = options.memory();
    // A model that was fitted by a filter can still be asked for any time.
    let is_set_aside = job.sum.has_offsets
        && job.series.targets.count() > 0
        && options.engine == Engine::Sequential;
    let engine = options.engine.name().filter(|_| !is_set_aside);
    let mut offers = Vec::new();
    for solver in solvers {
        let is_vecchia = solver.name() == "vecchia";
        let is_allowed = engine.is_none_or(|name| name == solver.name())
            && (solver.takes_any_times() || !job.sum.has_offsets)
            && options.likelihood
                != if is_vecchia {
                    LikelihoodKind::Exact
                } else {
                    LikelihoodKind::Vecchia
                };
        if is_allowed && let Some(mut offer) = solver.offer(job)? {
            offer.bytes += if offer.is_distributed {
                0.0
            } else {
                distributed::replication_bytes(&job.series)
            };
            offers.push((solver, offer));
        }
    }
    let rank = |offer: &Offer| match offer.bytes <= memory.bytes() {
        true if offer.likelihood == "exact" => (false, offer.seconds),
        true => (false, PATIENCE + 2.0 * offer.seconds),
        false => (true, offer.bytes),
    };
    let best = offers.into_iter().min_by(|a, b| {
        let [a, b] = [&a.1, &b.1].map(rank);
        a.0.cmp(&b.0).then(a.1.total_cmp(&b.1))
    });
    let best = best.ok_or_else(|| {
        input!(
            "this family has no such engine or likelihood: leave solver.engine \
             and solver.likelihood at auto"
        )
    })?;
    let work = format!(
        "conditioning on {} observations over {} steps",
        job.series.count(),
        job.series.steps()
    );

    let auto = if options.engine == Engine::Auto {
        ""
    } else {
        "set solver.engine=auto, "
    };
    let fix = match job.stationary() {
        Some(_) => "set solver.likelihood=vecchia",
        None => {
            "use a coarser mesh (mesh.max_edge, mesh.nodes) or fewer \
             model.substeps"
        }
    };
    let fix = match options.is_spectral() {
        true => "cut out a smaller region, or take fewer steps".into(),
        false => format!("{auto}{fix}, or take fewer steps (--from, --until, a longer time.step)"),
    };
    memory.check(best.1.bytes, &work, &fix)?;
    Ok(best)
}
