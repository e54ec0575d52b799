//! One term of the sum that readings measure.

use std::any::Any;
use std::fmt::Debug;

use serde_json::Value;

use super::spectrum::{Simulator, Waves};
use super::{Covariance, Sampling, StateSpace};
use crate::error::Result;
use crate::linalg::Dual;
use crate::parameter::{Parameter, Parameters, Scales, Start};

/// A Gaussian process in space and time, with a mean of zero.
///
/// It declares its parameters, and gives its covariance in dual numbers, from
/// which every gradient follows. Each method sees the component's own
/// parameters, under the names that it declared. `examples/sea_breeze.rs` fits
/// one.
///
/// ```
/// use driftfield::{Component, Covariance, Dual, Parameter, Parameters};
/// use driftfield::{Part, Real, Result, Scalar, Start};
///
/// const SD: Scalar = Scalar("sd");
///
/// /// A shock that all places share, and that is new at each step.
/// #[derive(Debug)]
/// struct CommonShock;
///
/// impl Component for CommonShock {
///     fn name(&self) -> &str {
///         "shock"
///     }
///
///     fn parameters(&self, start: &Start) -> Vec<Parameter> {
///         vec![Parameter::sd(SD, start.scales.sd)]
///     }
///
///     fn covariance(&self, at: &Parameters<Dual>) -> Result<Covariance<'_>> {
///         let variance = at.read(SD)?.powi(2);
///         Ok(Covariance::new(move |lag| {
///             vec![Part::uniform(variance * f64::from(lag.steps == 0))]
///         }))
///     }
/// }
/// ```
pub trait Component: Any + Debug + Send + Sync {
    /// The scope of its parameters, and what a model file calls it.
    fn name(&self) -> &str;

    /// Its parameters. Their names and sizes must not depend on `start`.
    fn parameters(&self, start: &Start) -> Vec<Parameter>;

    /// Its covariance at each lag. For a component on a mesh, a stationary one
    /// that is close to it.
    fn covariance(&self, at: &Parameters<Dual>) -> Result<Covariance<'_>>;

    /// Itself as a Markov chain that these sites read. It needs one to be
    /// summed with a field on a mesh.
    fn state_space(&self, _sampling: &Sampling) -> Result<Option<StateSpace>> {
        Ok(None)
    }

    /// Its covariance as that of one random wave over this many steps, to draw
    /// large maps from.
    #[doc(hidden)]
    fn spectrum(
        &self,
        _at: &Parameters,
        _steps: usize,
        _simulator: Simulator,
    ) -> Result<Option<Waves>> {
        Ok(None)
    }

    /// The transitions in one step, if the chain is what defines it.
    fn substeps(&self) -> Option<usize> {
        None
    }

    /// Its range, flow and so on, if it is a field that has them. It is then
    /// reported among the `fields`.
    fn scales(&self, _at: &Parameters) -> Result<Option<Scales>> {
        Ok(None)
    }

    /// The steps, up to `limit`, in which it fades to this fraction. `None` has
    /// that found from the covariance.
    fn memory(&self, _at: &Parameters, _fraction: f64, _limit: usize) -> Result<Option<usize>> {
        Ok(None)
    }

    /// Whether it fades only as a power of the lag.
    fn has_long_memory(&self) -> bool {
        false
    }

    /// Whether it never changes. It is then one map for all the steps and
    /// replicates, known by its covariance at lag 0.
    fn is_static(&self) -> bool {
        false
    }

    /// Whether it belongs to the stations, and so needs to know which is which.
    fn is_by_station(&self) -> bool {
        false
    }

    /// The number of variables that it describes.
    fn variables(&self) -> usize {
        1
    }

    /// What a model file must hold to make it again.
    fn settings(&self) -> Value {
        Value::Null
    }

    /// What the report says of it, as an object with the keys of the
    /// configuration's `[model]` table.
    fn choices(&self) -> Value {
        Value::Null
    }
}
