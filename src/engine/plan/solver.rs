//! What a user can ask of the engines.

use serde::{Deserialize, Serialize};

use crate::memory::Memory;

/// The value of `solver.engine`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Choice {
    #[default]
    Auto,
    Cholesky,
    Sequential,
    MatrixFree,
}

/// The value of `solver.likelihood`, for covariance families.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Likelihood {
    #[default]
    Auto,
    Exact,
    Vecchia,
    /// For the estimates. Predictions then choose their own engine.
    Pairwise,
}

/// The value of `solver.simulation`, for covariance families.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Simulator {
    #[default]
    Auto,
    Cholesky,
    Spectral,
    Substitution,
}

/// The `[solver]` table of the configuration.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Solver {
    pub engine: Choice,
    pub likelihood: Likelihood,
    pub neighbours: usize,
    /// The cut-offs of a pairwise likelihood, as a distance and in steps.
    pub max_distance: Option<f64>,
    pub max_lag: Option<usize>,
    pub simulation: Simulator,
    pub max_iterations: usize,
    pub max_cg_iterations: usize,
    pub loglik_se: Option<f64>,
    pub memory_gb: Option<f64>,
    pub seed: u64,
}

impl Default for Solver {
    fn default() -> Self {
        Self {
            engine: Choice::Auto,
            likelihood: Likelihood::Auto,
            neighbours: 30,
            max_distance: None,
            max_lag: None,
            simulation: Simulator::Auto,
            max_iterations: 100,
            max_cg_iterations: 2000,
            loglik_se: None,
            memory_gb: None,
            seed: 0,
        }
    }
}

impl Solver {
    pub fn memory(&self) -> Memory {
        Memory::new(self.memory_gb)
    }
}
