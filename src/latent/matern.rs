//! A Matérn field at rest on a mesh, with a smoothness of one.
//!
//! Its precision is K M⁻¹ K / τ², for K = κ²M + G and τ² = 4π κ² σ². Steps are joined node
//! by node or not at all, which leaves it far sparser than a field that drifts.

use std::f64::consts::PI;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::chain::{Block, Chain};
use super::state_space::Forward;
use super::{Component, Covariance, Part, Sampling, StateSpace};
use crate::error::{Result, input};
use crate::fem::Space;
use crate::linalg::{Dual, Pattern, Real, Sparse, quantile};
use crate::mesh::Mesh;
use crate::mesh::geometry::longest_edge;
use crate::parameter::{Parameter, Parameters, Scalar, Scales, Start};

const RANGE: Scalar = Scalar("range");
const SD: Scalar = Scalar("sd");
const DECAY: Scalar = Scalar("decay");

/// How a field at rest goes on from one step to the next.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum InTime {
    Independent,
    /// With the correlation exp(−lag / `decay`).
    Autoregressive,
    Static,
    /// It is static, and multiplies a covariate.
    Coefficient {
        name: String,
        covariate: usize,
        /// The covariate's root mean square.
        size: f64,
    },
}

impl InTime {
    /// Whether it is one map for all the steps and replicates.
    pub fn is_map(&self) -> bool {
        matches!(self, Self::Static | Self::Coefficient { .. })
    }
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Matern {
    pub mesh: Arc<Mesh>,
    pub in_time: InTime,
    pub step: f64,
}

impl std::fmt::Debug for Matern {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Matern({:?})", self.in_time)
    }
}

/// κ = √8 / range.
fn kappa<T: Real>(at: &Parameters<T>) -> Result<T> {
    Ok(T::from(8_f64.sqrt()) / at.read(RANGE)?)
}

impl Matern {
    /// The length of the edges where the mesh is finest.
    pub fn fine_edge(&self) -> f64 {
        let edges = (0..self.mesh.triangles().len())
            .map(|triangle| longest_edge(self.mesh.corners(triangle)));
        quantile(edges.collect(), 0.1)
    }

    /// ρ, the correlation from one step to the next.
    fn persistence(&self, at: &Parameters<Dual>) -> Result<Dual> {
        Ok(match self.in_time {
            InTime::Autoregressive => (-self.step / at.read(DECAY)?).exp(),
            _ => f64::from(self.in_time.is_map()).into(),
        })
    }

    /// x_(k+1) = ρ x_k + √(1 − ρ²) times a draw like x₁. A map has only x₁.
    fn chain(
        &self,
        space: &Space,
        stiffness: &Sparse,
        at: &Parameters<Dual>,
    ) -> Result<Chain<Dual>> {
        let size = space.size();
        let kappa = kappa(at)?;
        let operator =
            stiffness.map(|i, j, value| value + kappa * kappa * f64::from(i == j) * space.mass[i]);
        // The covariance τ² K⁻¹M K⁻¹ is S M (K⁻¹M)² S, for S = τ/M.
        let tau = (4.0 * PI).sqrt() * kappa * at.read(SD)?;
        let scales = |factor: Dual| space.mass.iter().map(|&mass| factor * tau / mass).collect();
        let (behind, renewed) = match self.in_time {
            InTime::Autoregressive => {
                let rho = self.persistence(at)?;
                (Sparse::diagonal(vec![rho; size]), (1.0 - rho * rho).sqrt())
            }
            _ => (
                Sparse::zeros(&Pattern::from_rows(vec![Vec::new(); size])),
                1.0.into(),
            ),
        };
        Ok(Chain {
            ahead: Sparse::diagonal(vec![1.0.into(); size]),
            behind,
            operator,
            mass: space.mass.clone(),
            scales: [scales(1.0.into()), scales(renewed)],
            blocks: vec![Block {
                rows: 0..size,
                orders: [2, 2],
            }],
            substeps: 1,
        })
    }
}

impl Component for Matern {
    fn name(&self) -> &str {
        match &self.in_time {
            InTime::Independent | InTime::Autoregressive => "matern",
            InTime::Static => "static",
            InTime::Coefficient { name, .. } => name,
        }
    }

    fn parameters(
        &self,
        &Start {
            scales,
            extent,
            step,
        }: &Start,
    ) -> Vec<Parameter> {
        let sd = match self.in_time {
            InTime::Coefficient { size, .. } => scales.sd / size,
            _ => scales.sd,
        };
        let decay = (self.in_time == InTime::Autoregressive)
            .then(|| Parameter::positive(DECAY, scales.decay, [0.05 * step, 1e4 * step]));
        // At any shorter range, the nodes are as good as independent.
        let shortest = (0.7 * self.fine_edge()).min(extent / 4.0);
        let range = Parameter::positive(RANGE, scales.range, [shortest, 10.0 * extent]);
        let sd = Parameter::positive(SD, sd, [1e-3 * sd, 1e3 * sd]);
        [range, sd].into_iter().chain(decay).collect()
    }

    fn covariance(&self, at: &Parameters<Dual>) -> Result<Covariance<'_>> {
        let variance = at.read(SD)?.powi(2);
        let kappa = kappa(at)?;
        let rho = self.persistence(at)?;
        Ok(Covariance::new(move |lag| {
            vec![Part::matern(variance * lag.power(rho), kappa, 1.0.into())]
        }))
    }

    fn state_space(&self, sampling: &Sampling) -> Result<Option<StateSpace>> {
        let space = Space::new(self.mesh.clone(), None);
        let mut projector = sampling.projector(&space, 1)?;
        if let InTime::Coefficient {
            name, covariate, ..
        } = &self.in_time
        {
            let factors = sampling.series.covariates.get(*covariate);
            let factors = factors.filter(|factors| factors.len() == sampling.sites().len());
            projector
                .scale(factors.ok_or_else(|| input!("`{name}` needs its covariate at each site"))?);
        }
        let stiffness = space.stiffness(|_| [1.0, 0.0, 1.0]);
        let own = self.clone();
        Ok(Some(StateSpace {
            points: self.mesh.nodes().to_vec(),
            graph: space.pattern.clone(),
            projector,
            epochs: Vec::new(),
            matrices: Box::new(Forward(move |at: &Parameters<Dual>| {
                own.chain(&space, &stiffness, at)
            })),
        }))
    }

    fn substeps(&self) -> Option<usize> {
        Some(1)
    }

    fn scales(&self, at: &Parameters) -> Result<Option<Scales>> {
        if self.in_time.is_map() {
            return Ok(None);
        }
        let decay = if self.in_time == InTime::Autoregressive {
            at.read(DECAY)?
        } else {
            0.0
        };
        Ok(Some(Scales {
            sd: at.read(SD)?,
            decay,
            ..Scales::at_rest(at.read(RANGE)?)
        }))
    }

    fn memory(&self, at: &Parameters, fraction: f64, limit: usize) -> Result<Option<usize>> {
        let rho = self.persistence(&at.constant())?.value;
        let steps = if rho < 1.0 {
            (fraction.ln() / rho.ln()).ceil() as usize
        } else {
            limit
        };
        Ok(Some(steps.max(1).min(limit)))
    }

    fn settings(&self) -> Value {
        json!(self)
    }

    fn choices(&self) -> Value {
        match self.in_time {
            InTime::Static => json!({ "static_field": true }),
            InTime::Coefficient { .. } => Value::Null,
            _ => {
                json!({ "family": "spde", "dynamics": self.in_time, "nodes": self.mesh.nodes().len() })
            }
        }
    }
}
