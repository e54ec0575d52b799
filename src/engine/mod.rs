//! Ways to condition a Gaussian field on observations.
//!
//! With C the covariance of the rows of a series, an engine gives log det C, products with C⁻¹, the
//! gradient of the log-likelihood, and kriging at the series' targets. It knows no parameter by name:
//! it hands them to a [`Dynamics`] or a [`Stationary`] and gets matrices or covariances back.

mod cholesky;
mod dense;
mod gathered;
mod kalman;
mod matrix_free;
pub mod plan;
mod system;
mod vecchia;
mod window;

use faer::prelude::*;

pub use system::{Dynamics, Network, System};
pub use window::misses;

use crate::error::Result;
use crate::kernel::Kernel;
use crate::linalg::{self, Linearised};
use crate::parameters::Parameters;
use crate::team::Team;

/// The engines by name, so that tests can run one that the plan would not pick.
#[cfg(test)]
pub mod each {
    pub use super::matrix_free::{MatrixFree, Settings};
    pub use super::window::{ChainSource, KernelSource, Window};
    pub use super::{cholesky::Cholesky, dense::Dense, kalman::Kalman, vecchia::Vecchia};
}

/// A family whose covariance depends on the separation in space and time alone.
pub trait Stationary: Send + Sync {
    /// The covariance at lags of 0 to `lags` − 1 steps.
    fn kernel(&self, at: &Linearised<Parameters>, lags: usize) -> Kernel;
}

/// How closely an engine that truncates or samples must approach the true likelihood.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
pub enum Accuracy {
    /// Whatever the engine starts with: enough to tell models apart.
    Rough,
    /// Errors in the estimates are small beside their standard errors.
    Search,
    /// For results that are reported.
    Full,
}

/// What an engine's last results leave open.
#[derive(Clone, Debug, Default)]
pub struct Doubts {
    /// The Monte Carlo standard error of the log-likelihood.
    pub standard_error: Option<f64>,
    /// The largest relative Monte Carlo standard error of a kriging standard deviation.
    pub sd_error: Option<f64>,
    /// Why the accuracy that was asked for was not reached.
    pub shortfall: Option<String>,
    /// The information can steer a search, but cannot give standard errors.
    pub rough_information: bool,
}

/// Forecasts of some rows of a series from the data up to an earlier step.
pub struct Forecasts {
    pub rows: Vec<usize>,
    /// For each of those rows, the forecast of each column.
    pub means: Mat<f64>,
    /// The variance of the error, with the white noise and without the row's own known variance.
    pub variances: Vec<f64>,
}

/// A workspace for one series. Every method refers to the parameters of the last [`Self::factorise`].
pub trait Engine: Send {
    /// The ranks among which the series' rows are divided. Each gives and gets its own rows, and all the targets.
    fn team(&self) -> Team {
        Team::ALONE
    }

    /// Returns log det C.
    fn factorise(&mut self, at: &Linearised<Parameters>) -> Result<f64>;

    /// C⁻¹ x.
    fn solve(&self, x: MatRef<'_, f64>) -> Result<Mat<f64>>;

    /// Both of those, which an engine may be able to overlap.
    fn evaluate(&mut self, at: &Linearised<Parameters>, x: MatRef<'_, f64>) -> Result<(f64, Mat<f64>)> {
        Ok((self.factorise(at)?, self.solve(x)?))
    }

    /// The derivative of log N(residual; 0, C) along each tangent.
    fn gradient(&mut self, residual: MatRef<'_, f64>) -> Result<Vec<f64>>;

    /// A positive semidefinite estimate of minus the Hessian along the tangents.
    fn information(&self, residual: MatRef<'_, f64>) -> Result<Mat<f64>>;

    /// The mean at the targets given each column as the data.
    fn means(&self, x: MatRef<'_, f64>) -> Result<Mat<f64>>;

    /// The variance at the targets given the data.
    fn variances(&mut self) -> Result<Vec<f64>>;

    /// Raises the effort if the last factorisation missed this accuracy, and says whether it did.
    /// The caller then factorises again.
    fn sharpen(&mut self, _: Accuracy) -> bool {
        false
    }

    fn doubts(&self) -> Doubts {
        Doubts::default()
    }

    /// Whether the engine has [`Self::rolling`].
    fn rolls(&self) -> bool {
        false
    }

    /// For each horizon, forecasts of the rows from that many steps before, at every origin in one pass.
    fn rolling(
        &self,
        _x: MatRef<'_, f64>,
        _is_origin: &dyn Fn(usize) -> bool,
        _horizons: &[usize],
    ) -> Result<Vec<Forecasts>> {
        Ok(Vec::new())
    }
}

/// The average information ½ wᵀ C⁻¹ w, from w = (∂C) C⁻¹ r along each tangent.
fn average_information(
    engine: &impl Engine,
    residual: MatRef<'_, f64>,
    tangent_products: impl FnOnce(MatRef<'_, f64>) -> Vec<Mat<f64>>,
) -> Result<Mat<f64>> {
    let products = tangent_products(engine.solve(residual)?.as_ref());
    let w = Mat::from_fn(residual.nrows(), products.len(), |i, k| products[k][(i, 0)]);
    Ok(Scale(0.5)
        * engine.team().total(linalg::dense::product(w.transpose(), engine.solve(w.as_ref())?.as_ref())))
}
