//! Ways to condition a sum of components on rows that each carry a weight.
//!
//! With C the covariance of the rows, noise included, a [`Marginal`] gives log
//! det C, products with C⁻¹ and the gradient, and a [`Posterior`] gives kriging
//! at the targets. No solver knows a parameter by name.

mod chains;
mod cholesky;
mod cost;
mod dense;
mod distributed;
mod job;
mod kalman;
mod krylov;
mod options;
pub mod plan;
pub mod sampler;
mod spectral;
mod stations;
mod system;
pub mod totals;
mod vecchia;

use std::fmt::Debug;

use faer::prelude::*;

pub use distributed::replication_bytes;
pub use job::{Job, Task};
pub use options::{Engine, LikelihoodKind, SolverOptions};
pub use spectral::{USUAL_GRID_LAGS, grid_bytes, grid_lags};
pub use stations::{Conditional, conditional_flops, usual_lags};
pub(crate) use system::System;
pub(crate) use vecchia::{Neighbourhoods, Vecchia};

use crate::error::Result;
use crate::likelihood::Weights;
use crate::linalg::{self, Linearised};
use crate::parameter::Parameters;

/// Every solver that the plan chooses among, unless the conditional likelihood
/// or the spectral engine is asked for.
const SOLVERS: [&dyn Solver; 7] = [
    &stations::StationsSolver,
    &stations::ApartSolver,
    &kalman::KalmanSolver,
    &cholesky::CholeskySolver,
    &krylov::KrylovSolver,
    &dense::DenseSolver,
    &vecchia::VecchiaSolver,
];

/// The solvers' workspaces by name, so that tests can run one that the plan
/// would not pick.
#[cfg(test)]
pub mod each {
    pub use super::krylov::{MatrixFree, Settings};
    pub use super::spectral::{GridKriging, Whittle};
    pub use super::stations::{
        Apart, ChainCovariance, ChainCross, Conditional, KernelCovariance, KernelCross, Window,
        WindowKriging,
    };
    pub use super::vecchia::{LocalKriging, Vecchia};
    pub use super::{cholesky::Cholesky, dense::Dense, kalman::Kalman};
}

/// A method that offers itself for a job at a cost. The plan takes the cheapest
/// offer.
///
/// ```
/// use driftfield::{Error, Job, Marginal, Offer, Posterior, Result, Solver};
///
/// /// It takes only jobs of one row, and so is never chosen for a real one.
/// #[derive(Debug)]
/// struct OneRow;
///
/// impl Solver for OneRow {
///     fn name(&self) -> &'static str {
///         "one-row"
///     }
///
///     fn offer(&self, job: &Job) -> Result<Option<Offer>> {
///         let offer = Offer::exact("a division", 1e-9, 8.0);
///         Ok((job.rows().len() == 1).then_some(offer))
///     }
/// #
/// #   fn marginal(&self, _: &Job) -> Result<Box<dyn Marginal>> {
/// #       Err(Error::Interrupted)
/// #   }
/// #
/// #   fn posterior(&self, _: &Job) -> Result<Box<dyn Posterior>> {
/// #       Err(Error::Interrupted)
/// #   }
///     // `marginal` and `posterior` then make the workspaces.
/// }
/// ```
pub trait Solver: Debug + Send + Sync {
    /// What the report's `engine` calls it.
    fn name(&self) -> &'static str;

    /// Whether it takes sites that lie between the steps, by [`Site::offset`](crate::Site::offset).
    fn takes_any_times(&self) -> bool {
        false
    }

    /// Its cost for this job, or `None` if it cannot take the job.
    fn offer(&self, job: &Job) -> Result<Option<Offer>>;

    /// A workspace for the likelihood of a job that it has offered to take.
    fn marginal(&self, job: &Job) -> Result<Box<dyn Marginal>>;

    /// A workspace for kriging at such a job's targets.
    fn posterior(&self, job: &Job) -> Result<Box<dyn Posterior>>;

    /// A workspace that forecasts from every origin in one pass, if it has one.
    fn filter(&self, _job: &Job) -> Result<Option<Box<dyn Filter>>> {
        Ok(None)
    }
}

/// What a solver would spend on a job.
///
/// ```
/// use driftfield::Offer;
///
/// let offer = Offer::exact("a banded factorisation", 0.5, 8e6);
/// assert_eq!(offer.likelihood, "exact");
/// assert_eq!(offer.approximate("tapered").likelihood, "tapered");
/// ```
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Offer {
    /// The form that it would take, in words.
    pub method: &'static str,
    /// The kind of likelihood that it gives: `exact`, or the name of an
    /// approximation.
    pub likelihood: &'static str,
    /// The time for one pass through the task, on two cores that reach 90
    /// GFlop/s.
    pub seconds: f64,
    /// The peak memory.
    pub bytes: f64,
    /// Whether it can work on rows that are divided among processes.
    pub(crate) is_distributed: bool,
}

impl Offer {
    /// An offer of the exact likelihood and posterior.
    pub fn exact(method: &'static str, seconds: f64, bytes: f64) -> Self {
        Self {
            method,
            likelihood: "exact",
            seconds,
            bytes,
            is_distributed: false,
        }
    }

    /// The same for an approximation of this name, which is taken only if it
    /// saves much time.
    pub fn approximate(self, likelihood: &'static str) -> Self {
        Self { likelihood, ..self }
    }
}

/// How closely a solver that truncates or samples must approach the true
/// likelihood.
///
/// The levels are ordered. [`Workspace`]'s example acts on one.
///
/// ```
/// use driftfield::Accuracy;
///
/// assert!(Accuracy::Rough < Accuracy::Search);
/// assert!(Accuracy::Search < Accuracy::Full);
/// ```
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
#[non_exhaustive]
pub enum Accuracy {
    /// Whatever the solver starts with: enough to tell models apart.
    Rough,
    /// Errors in the estimates are small beside their standard errors.
    Search,
    /// For results that are reported.
    Full,
}

/// The errors that remain in a solver's last results.
///
/// [`Workspace`]'s example fills one in.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Diagnostics {
    /// The Monte Carlo standard error of the log-likelihood.
    pub standard_error: Option<f64>,
    /// The largest relative Monte Carlo standard error of a kriging standard
    /// deviation.
    pub sd_error: Option<f64>,
    /// Why the accuracy that was asked for was not reached.
    pub shortfall: Option<String>,
    /// The information can steer a search, but cannot give standard errors.
    pub rough_information: bool,
    /// The form that the solver took, if it knows more than its offer did.
    pub method: Option<&'static str>,
    /// The share of the information that the estimates really have, if a taper
    /// gives the rows unequal weights.
    pub efficiency: Option<f64>,
}

/// A solver's state for one job. Every method refers to the parameters and
/// weights that it was last given.
///
/// ```
/// use driftfield::{Accuracy, Diagnostics, Workspace};
///
/// struct Sampled {
///     probes: u32,
/// }
///
/// impl Workspace for Sampled {
///     fn refine(&mut self, accuracy: Accuracy) -> bool {
///         let is_short = accuracy == Accuracy::Full && self.probes < 64;
///         if is_short {
///             self.probes *= 2;
///         }
///         is_short
///     }
///
///     fn diagnostics(&self) -> Diagnostics {
///         let mut errors = Diagnostics::default();
///         errors.standard_error = Some(1.0 / f64::from(self.probes).sqrt());
///         errors
///     }
/// }
///
/// let mut workspace = Sampled { probes: 16 };
/// while workspace.refine(Accuracy::Full) {}
/// assert_eq!(workspace.diagnostics().standard_error, Some(0.125));
/// ```
pub trait Workspace: Send {
    /// Raises the effort if the last results missed this accuracy, and says
    /// whether it did. The caller then gives the parameters again.
    fn refine(&mut self, _accuracy: Accuracy) -> bool {
        false
    }

    /// The errors that remain.
    fn diagnostics(&self) -> Diagnostics {
        Diagnostics::default()
    }
}

/// The likelihood of the rows, with the components integrated out.
///
/// ```
/// use driftfield::faer::{Mat, MatRef};
/// use driftfield::{Linearised, Marginal, Parameters, Result};
/// use driftfield::{Weights, Workspace};
///
/// /// One row of noise alone: its variance C, and ∂C along each tangent.
/// struct Noise(f64, Vec<f64>);
///
/// impl Workspace for Noise {}
///
/// impl Marginal for Noise {
///     fn evaluate(
///         &mut self,
///         at: &Linearised<Parameters>,
///         weights: &Weights,
///         x: MatRef<'_, f64>,
///     ) -> Result<(f64, Mat<f64>)> {
///         let c = 1.0 / weights.weight(0);
///         let slopes = (0..at.tangents.len()).map(|k| weights.slope(0, k));
///         *self = Noise(c, slopes.collect());
///         Ok((c.ln(), Mat::from_fn(1, x.ncols(), |_, j| x[(0, j)] / c)))
///     }
///
///     fn gradient(&mut self, r: MatRef<'_, f64>) -> Result<Vec<f64>> {
///         let excess = (r.squared_norm_l2() - self.0) / self.0.powi(2);
///         Ok(self.1.iter().map(|slope| 0.5 * excess * slope).collect())
///     }
///
///     fn information(&self, _: MatRef<'_, f64>) -> Result<Mat<f64>> {
///         let n = self.1.len();
///         let scale = 0.5 / self.0.powi(2);
///         Ok(Mat::from_fn(n, n, |k, l| scale * self.1[k] * self.1[l]))
///     }
/// }
///
/// // The likelihood is greatest where C is the squared residual.
/// let residual = Mat::<f64>::from_fn(1, 1, |_, _| 2.0);
/// let gradient = Noise(4.0, vec![1.0]).gradient(residual.as_ref())?;
/// assert!(gradient[0].abs() < 1e-12);
/// # Ok::<(), driftfield::Error>(())
/// ```
pub trait Marginal: Workspace {
    /// log det C, and C⁻¹ x.
    fn evaluate(
        &mut self,
        at: &Linearised<Parameters>,
        weights: &Weights,
        x: MatRef<'_, f64>,
    ) -> Result<(f64, Mat<f64>)>;

    /// The derivative of −½ log det C − ½ tr(RᵀC⁻¹R) along each tangent. With
    /// one column of residuals R, that is the log-likelihood's. With more, RRᵀ
    /// is the second moment of a residual that is uncertain.
    fn gradient(&mut self, residuals: MatRef<'_, f64>) -> Result<Vec<f64>>;

    /// log det C, and XᵀC⁻¹X over this process's rows. X is the same at every
    /// call, so a solver may keep a summary of it.
    fn products(
        &mut self,
        at: &Linearised<Parameters>,
        weights: &Weights,
        x: MatRef<'_, f64>,
    ) -> Result<(f64, Mat<f64>)> {
        let (log_det, solved) = self.evaluate(at, weights, x)?;
        Ok((
            log_det,
            linalg::dense::product(x.transpose(), solved.as_ref()),
        ))
    }

    /// [`Self::gradient`] for the residuals R = X × `contrasts`, with that same
    /// X.
    fn gradient_of(&mut self, x: MatRef<'_, f64>, contrasts: MatRef<'_, f64>) -> Result<Vec<f64>> {
        self.gradient(linalg::dense::product(x, contrasts).as_ref())
    }

    /// A positive semidefinite estimate of minus the Hessian along the
    /// tangents, from one column of residuals.
    fn information(&self, residual: MatRef<'_, f64>) -> Result<Mat<f64>>;
}

/// The sum at the targets, given the rows.
///
/// ```
/// use driftfield::faer::{Mat, MatRef};
/// use driftfield::{Parameters, Posterior, Result, Weights, Workspace};
///
/// /// A target of unit variance, read by one row with this weight.
/// struct OneRow(f64);
///
/// impl Workspace for OneRow {}
///
/// impl Posterior for OneRow {
///     fn condition(&mut self, _: &Parameters, w: &Weights) -> Result<()> {
///         self.0 = w.weight(0);
///         Ok(())
///     }
///
///     fn means(&self, x: MatRef<'_, f64>) -> Result<Mat<f64>> {
///         let gain = self.0 / (1.0 + self.0);
///         Ok(Mat::from_fn(1, x.ncols(), |_, j| gain * x[(0, j)]))
///     }
///
///     fn variances(&mut self) -> Result<Vec<f64>> {
///         Ok(vec![1.0 / (1.0 + self.0)])
///     }
/// }
///
/// assert_eq!(OneRow(3.0).variances()?, [0.25]);
/// # Ok::<(), driftfield::Error>(())
/// ```
pub trait Posterior: Workspace {
    /// Sets the parameters and the weights.
    fn condition(&mut self, at: &Parameters, weights: &Weights) -> Result<()>;

    /// The mean at the targets, given each column as the data.
    fn means(&self, x: MatRef<'_, f64>) -> Result<Mat<f64>>;

    /// The variance at the targets.
    fn variances(&mut self) -> Result<Vec<f64>>;
}

/// How a solver finds C⁻¹x.
#[derive(Clone, Copy, PartialEq)]
pub enum Solves {
    /// From a factor, at far less cost than new weights have.
    Directly,
    Iteratively,
    /// From each row's neighbours. The K that this implies depends a little on the weights.
    Locally,
}

/// What Laplace's method needs beyond the likelihood: many solves under weights that change.
pub trait Reweighted: Marginal + Sync {
    /// Sets the parameters and the weights.
    fn reweigh(&mut self, at: &Linearised<Parameters>, weights: &Weights) -> Result<()>;

    fn solves(&self) -> Solves {
        Solves::Directly
    }

    /// log det C.
    fn log_det(&mut self) -> f64;

    /// C⁻¹ x.
    fn solve(&self, x: MatRef<'_, f64>) -> Result<Mat<f64>>;

    /// The posterior variance of the sum at each row.
    fn row_variances(&mut self) -> Result<Vec<f64>>;

    /// (∂C) x along each tangent, for one column x.
    fn tangent_products(&self, x: MatRef<'_, f64>) -> Result<Vec<Mat<f64>>>;
}

/// Forecasts of the rows themselves, from the rows before them.
///
/// [`Solver::filter`] makes one. It extends a workspace like that in
/// [`Posterior`]'s example.
pub trait Filter: Posterior {
    /// For each horizon, forecasts of the rows that lie that many steps after
    /// an origin.
    fn forecasts(
        &self,
        x: MatRef<'_, f64>,
        is_origin: &dyn Fn(usize) -> bool,
        horizons: &[usize],
    ) -> Result<Vec<Forecasts>>;
}

/// Forecasts of some rows of a series from the data up to an earlier step.
///
/// [`Filter::forecasts`] returns one for each horizon.
#[derive(Default)]
#[non_exhaustive]
pub struct Forecasts {
    /// Which rows.
    pub rows: Vec<usize>,
    /// For each of those rows, the forecast of each column, one row after
    /// another.
    pub means: Vec<f64>,
    /// The variance of the sum there, without the noise.
    pub variances: Vec<f64>,
}

/// Conditions, with more effort until the solver is at full accuracy.
pub fn condition_fully(
    posterior: &mut dyn Posterior,
    at: &Parameters,
    weights: &Weights,
) -> Result<()> {
    posterior.condition(at, weights)?;
    while posterior.refine(Accuracy::Full) {
        posterior.condition(at, weights)?;
    }
    Ok(())
}

/// The average information ½ Wᵀ C⁻¹ W, where column k of W is (∂C/∂θ_k) C⁻¹ r.
fn average_information(
    solve: impl Fn(MatRef<'_, f64>) -> Result<Mat<f64>>,
    residual: MatRef<'_, f64>,
    tangent_products: impl FnOnce(MatRef<'_, f64>) -> Result<Vec<Mat<f64>>>,
) -> Result<Mat<f64>> {
    let products = tangent_products(solve(residual)?.as_ref())?;
    let w = Mat::from_fn(residual.nrows(), products.len(), |i, k| products[k][(i, 0)]);
    Ok(Scale(0.5) * linalg::dense::product(w.transpose(), solve(w.as_ref())?.as_ref()))
}
