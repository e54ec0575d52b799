//! A Matérn map that never changes, such as the climate.

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::spectrum::{self, Simulator, Wave, Waves};
use super::{Component, Covariance, Part};
use crate::error::Result;
use crate::linalg::{Dual, Real, gaussian};
use crate::parameter::{Parameter, Parameters, Scalar, Start};

const RANGE: Scalar = Scalar("range");
const SD: Scalar = Scalar("sd");

/// A map that is the same at every step and in every replicate, with
/// `static.range` and `static.sd`.
///
/// ```
/// use driftfield::{Field, Formula, StaticField};
///
/// let climate = StaticField::matern(0.5);
/// let formula = Formula::new().field(Field::drifting()).plus(climate);
/// ```
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct StaticField {
    smoothness: f64,
}

/// A smoothness of one.
impl Default for StaticField {
    fn default() -> Self {
        Self::matern(1.0)
    }
}

impl StaticField {
    /// With Matérn's covariance of this smoothness ν, which must be above zero.
    pub fn matern(smoothness: f64) -> Self {
        Self { smoothness }
    }

    /// κ = √(8ν) / range.
    fn kappa<T: Real>(&self, at: &Parameters<T>) -> Result<T> {
        Ok(T::from((8.0 * self.smoothness).sqrt()) / at.read(RANGE)?)
    }
}

impl Component for StaticField {
    fn name(&self) -> &str {
        "static"
    }

    fn parameters(&self, start: &Start) -> Vec<Parameter> {
        vec![
            Parameter::positive(
                RANGE,
                start.extent / 3.0,
                [1e-3 * start.extent, 30.0 * start.extent],
            ),
            Parameter::sd(SD, start.scales.sd),
        ]
    }

    fn covariance(&self, at: &Parameters<Dual>) -> Result<Covariance<'_>> {
        let part = Part::matern(
            at.read(SD)?.powi(2),
            self.kappa(at)?,
            self.smoothness.into(),
        );
        Ok(Covariance::new(move |_| vec![part]))
    }

    fn spectrum(&self, at: &Parameters, steps: usize, _: Simulator) -> Result<Option<Waves>> {
        let nu = self.smoothness;
        let kappa = self.kappa(at)?;
        let sd = at.read(SD)?;
        Ok(Some(Box::new(move |random| {
            let width = kappa / (2.0 * spectrum::gamma(nu, random)).sqrt();
            let number = [gaussian(random) * width, gaussian(random) * width];
            Wave {
                number,
                drift: [0.0; 2],
                history: vec![(sd * gaussian(random), 0.0); steps],
            }
        })))
    }

    fn is_static(&self) -> bool {
        true
    }

    fn settings(&self) -> Value {
        json!(self)
    }

    fn choices(&self) -> Value {
        json!({ "static_field": true })
    }
}
