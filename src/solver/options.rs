//! What a user can ask of the engines.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Solver;
use super::spectral::Periodograms;
use super::stations::usual_lags;
use crate::communicator::Communicator;
use crate::data::Series;
use crate::latent::spectrum::Simulator;
use crate::memory::Memory;

/// Which solvers the plan may choose among: the value of `solver.engine`.
///
/// ```
/// use driftfield::{Data, Engine, Field, Formula, Plane, Table};
///
/// let stations = Table::read("examples/data/irish_stations.csv")?;
/// let data = Data::read("examples/data/irish_wind.csv")?;
/// let model = Formula::new()
///     .field(Field::drifting())
///     .on(Plane::continuum())
///     .engine(Engine::Cholesky)
///     .until("1961-01-20")
///     .fit(&data.with_stations(stations))?;
/// assert_eq!(model.report().engine, "cholesky");
/// # Ok::<(), driftfield::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Engine {
    /// Any.
    #[default]
    Auto,
    /// One factorisation in space and time.
    Cholesky,
    /// A filter in the stations' space or on the mesh.
    Sequential,
    /// Conjugate gradients, for a model on a mesh.
    MatrixFree,
    /// Fourier transforms, for readings on a grid.
    Spectral,
}

impl Engine {
    /// The name of the solvers that it allows, unless it allows all.
    pub(super) fn name(self) -> Option<&'static str> {
        match self {
            Self::Auto => None,
            Self::Cholesky => Some("cholesky"),
            Self::Sequential => Some("sequential"),
            Self::MatrixFree => Some("matrix-free"),
            Self::Spectral => Some("spectral"),
        }
    }
}

/// The value of `solver.likelihood`, for covariance families.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum LikelihoodKind {
    #[default]
    Auto,
    Exact,
    Vecchia,
    /// Each step given a few steps before it, for a fixed network.
    Conditional,
    /// For the estimates. Predictions then choose their own engine.
    Pairwise,
}

/// The `[solver]` table of the configuration.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SolverOptions {
    pub engine: Engine,
    pub likelihood: LikelihoodKind,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub neighbours: Option<usize>,
    /// The steps that the conditional likelihood and the spectral engine look
    /// back.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lags: Option<usize>,
    /// The cut-offs of a pairwise likelihood, as a distance and in steps.
    pub max_distance: Option<f64>,
    pub max_lag: Option<usize>,
    pub simulation: Simulator,
    pub max_iterations: usize,
    pub max_cg_iterations: usize,
    pub loglik_se: Option<f64>,
    pub memory_gb: Option<f64>,
    pub seed: u64,
    /// Whether predictions integrate over the parameters.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub parameter_uncertainty: bool,
    /// A search on Vecchia's likelihood may take one term in this many.
    #[serde(skip)]
    pub stride: usize,
    /// What a pilot's fits to a grid share.
    #[serde(skip)]
    pub periodograms: Option<Periodograms>,
    /// The caller's own solvers, which offer themselves beside ours.
    #[serde(skip)]
    pub solvers: Vec<Arc<dyn Solver>>,
    /// The processes that share the work.
    #[serde(skip)]
    pub comm: Communicator,
}

impl Default for SolverOptions {
    fn default() -> Self {
        Self {
            engine: Engine::Auto,
            likelihood: LikelihoodKind::Auto,
            neighbours: None,
            lags: None,
            max_distance: None,
            max_lag: None,
            simulation: Simulator::Auto,
            max_iterations: 100,
            max_cg_iterations: 2000,
            loglik_se: None,
            memory_gb: None,
            seed: 0,
            parameter_uncertainty: false,
            stride: 1,
            periodograms: None,
            solvers: Vec::new(),
            comm: Communicator::world(),
        }
    }
}

impl SolverOptions {
    pub fn memory(&self) -> Memory {
        Memory::new(self.memory_gb)
    }

    pub fn neighbours(&self) -> usize {
        self.neighbours.unwrap_or(30)
    }

    pub fn is_spectral(&self) -> bool {
        self.engine == Engine::Spectral
    }

    /// Whether a fitted model is on a grid, and looks back a few frames.
    pub fn is_by_frames(&self) -> bool {
        self.is_spectral() && self.lags.is_some()
    }

    pub fn is_conditional(&self) -> bool {
        self.likelihood == LikelihoodKind::Conditional
    }

    /// The steps that the conditional likelihood of a series looks back.
    pub fn lags_for(&self, series: &Series) -> usize {
        let usual = || usual_lags(series.width(&series.row_slots()), series.longest_run());
        self.lags.unwrap_or_else(usual)
    }

    /// The same options with the conditional likelihood, which looks back this
    /// many steps.
    pub fn conditional(&self, lags: usize) -> Self {
        Self {
            engine: Engine::Auto,
            likelihood: LikelihoodKind::Conditional,
            lags: Some(lags),
            ..self.clone()
        }
    }

    /// The same options with Vecchia's likelihood, on one term in every `stride`.
    pub fn vecchia(&self, neighbours: usize, stride: usize) -> Self {
        Self {
            engine: Engine::Auto,
            likelihood: LikelihoodKind::Vecchia,
            neighbours: Some(neighbours),
            stride,
            ..self.local()
        }
    }

    /// The same options for work that this process does by itself.
    pub fn local(&self) -> Self {
        Self {
            comm: Communicator::ALONE,
            ..self.clone()
        }
    }
}
