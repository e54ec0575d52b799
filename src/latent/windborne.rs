//! The equation under a supplied wind w(t) that is the same everywhere, with no mesh.
//!
//! In a frame that moves with the flow the field is at rest, so
//!
//! ```text
//! C(h; t, s) = C₀(h − A (D(t) − D(s)), t − s),    D(t) = ∫ w dt,
//! ```
//!
//! where C₀ is the continuum's covariance with no flow, and A scales the wind and turns it.

use std::sync::Arc;

use faer::c64;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::spde::{WIND_SCALE, WIND_TURN};
use super::{Component, Continuum, Covariance, Equation, continuum};
use crate::data::{Series, Wind};
use crate::error::Result;
use crate::linalg::{Dual, Real};
use crate::mesh::Point;
use crate::parameter::{Parameter, Parameters, Scales, Start};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Windborne {
    /// With no flow of its own.
    equation: Equation,
    /// Its mean over some points of the region.
    pub wind: Arc<Wind>,
    points: Vec<Point>,
    /// Its mean over the fitted record, which the reported velocity is of.
    usual: Point,
}

/// A wind, times a + ib turned clockwise.
#[inline(always)]
pub fn carried([a, b]: [f64; 2], [east, north]: Point) -> Point {
    [a * east + b * north, a * north - b * east]
}

/// a and b.
fn factors<T: Real>(at: &Parameters<T>) -> Result<[T; 2]> {
    let (sine, cosine) = (at.read(WIND_TURN)? * 1.0_f64.to_radians()).sin_cos();
    let scale = at.read(WIND_SCALE)?;
    Ok([scale * cosine, scale * sine])
}

impl Windborne {
    /// For a wind that is the same everywhere, as the mean over these points.
    pub fn new(equation: Equation, wind: Arc<Wind>, points: Vec<Point>) -> Self {
        Self {
            equation: Equation {
                drifts: false,
                ..equation
            },
            usual: wind.usual(),
            wind,
            points,
        }
    }

    /// The same with a newer wind in force from that one's first time on.
    pub fn continued(&self, newer: &Wind) -> Self {
        Self {
            wind: self.wind.continued(newer.averaged(&self.points).0).into(),
            ..self.clone()
        }
    }

    /// The velocity in the transition into a step.
    pub fn velocity(&self, at: &Parameters, step: i64) -> Result<Point> {
        Ok(carried(
            factors(at)?,
            self.wind.uniform(self.wind.leading_to(step)),
        ))
    }

    /// For each step of a series, D from any start, and what that step added.
    pub fn travels(&self, series: &Series) -> Vec<[Point; 2]> {
        let mut sum = [0.0; 2];
        let advance = |step: i64| {
            let added = self
                .wind
                .uniform(self.wind.leading_to(step))
                .map(|speed| speed * self.equation.step);
            sum = [sum[0] + added[0], sum[1] + added[1]];
            [sum, added]
        };
        series.clock().into_iter().map(advance).collect()
    }
}

impl Component for Windborne {
    fn name(&self) -> &str {
        "windborne"
    }

    fn parameters(&self, start: &Start) -> Vec<Parameter> {
        let unit = start.unit_speed() / self.wind.speed;
        // In complex numbers, the velocity is the wind times a − ib.
        let [velocity, usual] =
            [start.scales.velocity, self.usual].map(|[east, north]| c64::new(east, north));
        let ratio = velocity / usual / unit;
        let mut all = self.equation.parameters(start);
        all.push(
            Parameter::positive(
                WIND_SCALE,
                ratio.norm().clamp(0.01, start.fastest()),
                [1e-4, start.fastest()],
            )
            .times(&[unit])
            .of_flow(None),
        );
        all.push(
            Parameter::plain(WIND_TURN, &[-ratio.arg()], 7.0)
                .times(&[1.0_f64.to_degrees()])
                .of_flow(None),
        );
        all
    }

    fn covariance(&self, at: &Parameters<Dual>) -> Result<Covariance<'_>> {
        let at_rest = continuum::covariance(self.equation, self.equation.coefficients(at)?);
        let factors = factors(at)?;
        Ok(Covariance::new(move |lag| {
            at_rest
                .at(lag)
                .into_iter()
                .map(|part| part.borne(factors))
                .collect()
        }))
    }

    fn scales(&self, at: &Parameters) -> Result<Option<Scales>> {
        let at_rest = self.equation.scales(&self.equation.coefficients(at)?);
        Ok(Some(Scales {
            velocity: carried(factors(at)?, self.usual),
            ..at_rest
        }))
    }

    fn memory(&self, at: &Parameters, fraction: f64, limit: usize) -> Result<Option<usize>> {
        Continuum::new(self.equation).memory(at, fraction, limit)
    }

    fn settings(&self) -> Value {
        json!(self)
    }

    fn choices(&self) -> Value {
        let mut choices = self.equation.choices("spde");
        choices["velocity"] = json!("wind");
        choices
    }
}
