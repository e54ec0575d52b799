//! Choosing an engine from its predicted time and memory.
//!
//! The predictions use fixed rates, so that the choice does not depend on the machine's speed or on
//! the number of threads.

mod chain;
mod kernel;
mod solver;
mod stations;

use std::sync::Arc;

pub use chain::for_chain;
pub use kernel::{Fading, for_kernel};
pub use solver::{Choice, Likelihood, Simulator, Solver};

use super::{Accuracy, Engine};
use crate::data::Series;
use crate::error::{Result, input};
use crate::parameters::Parameters;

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

    /// The bytes that it takes to bring all the rows to each rank.
    pub fn gathering(&self) -> f64 {
        if self.series.team.is_alone() { 0.0 } else { 400.0 * self.series.count() as f64 }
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
            .ok_or_else(|| input!("this family has no such engine or likelihood: leave solver.engine and solver.likelihood at auto"))?;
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
