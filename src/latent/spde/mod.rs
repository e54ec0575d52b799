//! The equation on a mesh, as a chain in time.

mod assembly;
mod checks;
mod matrices;
mod rational;
mod splines;
mod tangent;
mod variation;
mod waves;

use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use assembly::Assembly;
pub use variation::{Flow, Terms, Variation, WIND_SCALE, WIND_TURN};
pub use waves::Waves;

use super::chain::{Stepper, Symbolic};
use super::equation::{C, Coefficients, KAPPA, TAU, tensor};
use super::{Component, Covariance, Equation, Sampling, StateSpace, continuum};
use crate::error::Result;
use crate::linalg::Dual;
use crate::mesh::{Bounds, Mesh, Point};
use crate::parameter::{Parameter, Parameters, Scales, Start};

/// How the equation is stepped in time.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Scheme {
    /// The published scheme. It adds a false diffusion along the flow.
    ImplicitEuler,
    /// It keeps the variance, and slows short waves.
    CrankNicolson,
    /// Crank-Nicolson with the mean of the lumped and the consistent mass
    /// matrix, which slows short waves half as much.
    BlendedMass,
    /// Crank-Nicolson with the consistent mass matrix. It keeps the speed of short
    /// waves and inflates their variance, which suits a coarse mesh.
    ConsistentMass,
}

impl Scheme {
    /// θ, the weight on the later state.
    fn theta(self) -> f64 {
        if self == Self::ImplicitEuler {
            1.0
        } else {
            0.5
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Stabilisation {
    None,
    Streamline,
    /// Streamline diffusion that fades out with the Péclet number, smoothly in
    /// the velocity.
    Smooth,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Boundary {
    Neumann,
    Inflow,
    /// `Inflow`, and faster decay and forcing outside the region, so that what
    /// drifts in has its full variance.
    Sponge,
}

/// Everything that turns the equation into matrices.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Discretisation {
    pub scheme: Scheme,
    pub substeps: usize,
    pub stabilisation: Stabilisation,
    pub boundary: Boundary,
    /// The region of interest, which the sponge leaves alone.
    pub region: Bounds,
    pub mesh: Arc<Mesh>,
    #[serde(default)]
    pub variation: Variation,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Spde {
    pub equation: Equation,
    pub discretisation: Discretisation,
    /// The elements, assembled when they are first needed.
    #[serde(skip)]
    assembly: OnceLock<Arc<Assembly>>,
}

impl std::fmt::Debug for Spde {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Spde({})", self.choices())
    }
}

impl Spde {
    pub fn new(equation: Equation, discretisation: Discretisation) -> Self {
        Self {
            equation,
            discretisation,
            assembly: OnceLock::new(),
        }
    }

    fn assembly(&self) -> &Arc<Assembly> {
        // Assembly runs in parallel, and a thread must not wait for it while it
        // may be given other work.
        if self.assembly.get().is_none() {
            _ = self
                .assembly
                .set(Arc::new(Assembly::new(self.equation, &self.discretisation)));
        }
        self.assembly.get().expect("it has been set")
    }

    /// The velocity at each of some points, at a step of the data's clock.
    pub fn flow(&self, at: &Parameters, points: &[Point], step: i64) -> Result<Vec<Point>> {
        let Discretisation {
            variation,
            region,
            mesh,
            ..
        } = &self.discretisation;
        let period = variation.wind().map_or(0, |wind| wind.leading_to(step));
        variation.velocities(
            self.equation,
            at,
            *region,
            mesh.bounds().centre(),
            points,
            period,
        )
    }

    /// The scales, with the flow averaged over the region and over time.
    pub fn mean_scales(&self, at: &Parameters) -> Result<Scales> {
        let Discretisation {
            variation,
            region,
            mesh,
            ..
        } = &self.discretisation;
        variation.scales(self.equation, at, *region, mesh.bounds().centre())
    }
}

impl Component for Spde {
    fn name(&self) -> &str {
        "spde"
    }

    fn parameters(&self, start: &Start) -> Vec<Parameter> {
        self.discretisation
            .variation
            .parameters(self.equation, self.discretisation.region, start)
    }

    /// That of the same equation on the whole plane, under the mean flow. The
    /// flow has no tangent.
    fn covariance(&self, at: &Parameters<Dual>) -> Result<Covariance<'_>> {
        let Scales { velocity, spin, .. } = self.mean_scales(&at.map(|_, x| x.value))?;
        let c = at.read(C)?;
        let mean = Coefficients {
            kappa: at.read(KAPPA)?,
            c,
            gamma: velocity.map(|v| v * c),
            spin: spin.into(),
            tau: at.read(TAU)?,
            tensor: tensor(at, self.equation.anisotropic)?,
        };
        Ok(continuum::covariance(self.equation.with_variance(), mean))
    }

    fn state_space(&self, sampling: &Sampling) -> Result<Option<StateSpace>> {
        matrices::state_space(self.assembly(), sampling).map(Some)
    }

    fn substeps(&self) -> Option<usize> {
        Some(self.discretisation.substeps)
    }

    fn scales(&self, at: &Parameters) -> Result<Option<Scales>> {
        self.mean_scales(at).map(Some)
    }

    fn memory(&self, at: &Parameters, fraction: f64, limit: usize) -> Result<Option<usize>> {
        let Discretisation {
            variation, mesh, ..
        } = &self.discretisation;
        let wind = variation
            .wind()
            .map_or(Vec::new(), |wind| wind.at(0, mesh.nodes()));
        let chain = self.assembly().chain(at, &wind)?;
        let symbolic = Symbolic::new(&chain);
        Ok(Some(
            Stepper::new(chain, &symbolic)?.memory(fraction, limit),
        ))
    }

    fn settings(&self) -> Value {
        json!(self)
    }

    fn choices(&self) -> Value {
        let Discretisation {
            scheme,
            substeps,
            stabilisation,
            boundary,
            mesh,
            variation,
            ..
        } = &self.discretisation;
        let mut choices = self.equation.choices("spde");
        choices["scheme"] = json!(scheme);
        choices["substeps"] = json!(substeps);
        choices["stabilisation"] = json!(stabilisation);
        choices["boundary"] = json!(boundary);
        choices["nodes"] = json!(mesh.nodes().len());
        variation.add_choices(&mut choices);
        choices
    }
}
