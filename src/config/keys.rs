//! The tables of a configuration: every key is optional, and an unknown one is
//! an error.

use std::path::PathBuf;

use serde::Deserialize;

use crate::domain::Grid;
use crate::error::{Result, require};
use crate::formula::{Dynamics, Outliers, Priors, TimeOptions, Transformation, Velocity};
use crate::generator::regional::{Errors, Loadings};
use crate::latent::spde::{Boundary, Scheme, Stabilisation};
use crate::likelihood::Response;
use crate::parameter::Parameters;
use crate::solver::SolverOptions;

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Keys {
    pub data: crate::data::Options,
    pub mesh: MeshKeys,
    pub time: TimeOptions,
    pub model: ModelKeys,
    pub mean: MeanKeys,
    pub parameters: Parameters,
    pub priors: Priors,
    pub solver: SolverOptions,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct MeshKeys {
    pub file: Option<PathBuf>,
    pub grid: Option<Grid>,
    pub boundary: Option<PathBuf>,
    pub barrier: Option<PathBuf>,
    pub max_edge: Option<f64>,
    pub margin: Option<f64>,
    pub nodes: Option<usize>,
}

/// A choice that may be left to the data, by the word `auto`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(
    rename_all = "kebab-case",
    expecting = "auto, or else a whole number for fields and true or false for \
         static_field and anisotropy"
)]
pub enum Open<T> {
    #[default]
    Auto,
    #[serde(untagged)]
    Set(T),
}

/// The value of `model.alpha_s`.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(
    rename_all = "kebab-case",
    expecting = "a number from 0 to 8, or estimate"
)]
pub enum Order {
    Estimate,
    #[serde(untagged)]
    Given(f64),
}

impl Order {
    pub fn given(self) -> Option<f64> {
        match self {
            Self::Given(order) => Some(order),
            Self::Estimate => None,
        }
    }
}

impl<T> Open<T> {
    pub fn is_auto(&self) -> bool {
        matches!(self, Self::Auto)
    }
    pub fn or(self, default: T) -> T {
        if let Self::Set(value) = self {
            value
        } else {
            default
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum FamilyName {
    #[default]
    Spde,
    Continuum,
    Gneiting,
    GneitingCauchy,
    Separable,
    GneitingMultivariate,
    GneitingFull,
    RegionalStateSpace,
    Weather,
    GammaExceedance,
    GaussianExceedance,
    Persistence,
    Var,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Switch {
    Auto,
    None,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum StationNoiseName {
    #[default]
    Auto,
    None,
    Ar1,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum DomainName {
    #[default]
    Auto,
    Plane,
    Sphere,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum EnvelopeName {
    #[default]
    Auto,
    None,
    Daylight,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ModelKeys {
    pub family: FamilyName,
    pub fields: Open<usize>,
    pub shared_flow: Option<bool>,
    pub static_field: Open<bool>,
    pub automatic: Option<bool>,
    pub correction: Option<Switch>,
    pub adapt: Option<Switch>,
    pub response: Response,
    pub dynamics: Dynamics,
    pub domain: DomainName,
    pub alpha: Option<f64>,
    pub alpha_s: Option<Order>,
    pub scheme: Option<Scheme>,
    pub substeps: Option<usize>,
    pub stabilisation: Option<Stabilisation>,
    pub boundary: Option<Boundary>,
    pub velocity: Option<Velocity>,
    pub anisotropy: Open<bool>,
    pub station_noise: StationNoiseName,
    pub transform: Option<Transformation>,
    pub lambda: Option<f64>,
    pub outliers: Option<Outliers>,
    pub envelope: EnvelopeName,
    pub divergence_free: bool,
    pub splines: Option<usize>,
    pub wind: Option<PathBuf>,
    pub covariates: Option<PathBuf>,
    pub kappa_by: Vec<String>,
    pub tau_by: Vec<String>,
    pub anisotropy_by: Vec<String>,
    pub loadings: Loadings,
    pub errors: Errors,
    pub rain: Option<String>,
    pub skewed: Vec<String>,
    pub period: Option<String>,
    pub threshold: Option<f64>,
    pub threshold_quantile: Option<f64>,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct MeanKeys {
    pub terms: Option<Vec<String>>,
}

impl Keys {
    /// The limits that the types alone do not enforce.
    pub fn check(&self) -> Result<()> {
        let Self {
            mesh,
            model,
            solver,
            time,
            ..
        } = self;
        time.step()?;
        require!(
            (1..=8).contains(&model.fields.or(1)),
            "model.fields must be auto, or a whole number from 1 to 8"
        );
        require!(
            solver.lags.is_none_or(|lags| (1..=100).contains(&lags)),
            "solver.lags must be from 1 to 100 steps"
        );
        self.priors.rates()?;

        let sources = [
            mesh.file.is_some(),
            mesh.grid.is_some(),
            mesh.boundary.is_some()
                || mesh.max_edge.is_some()
                || mesh.margin.is_some()
                || mesh.nodes.is_some(),
        ];
        require!(
            sources.iter().filter(|&&given| given).count() <= 1,
            "give only one of mesh.file, mesh.grid, and the keys of an \
             automatic mesh (boundary, max_edge, margin, nodes)"
        );
        for (key, value) in [
            ("mesh.max_edge", mesh.max_edge),
            ("mesh.margin", mesh.margin),
            ("solver.memory_gb", solver.memory_gb),
            ("solver.max_distance", solver.max_distance),
            ("solver.loglik_se", solver.loglik_se),
        ] {
            require!(
                value.is_none_or(|value| value > 0.0 && value.is_finite()),
                "{key} must be a number above zero"
            );
        }
        require!(
            (1..=500).contains(&solver.neighbours()),
            "solver.neighbours must be from 1 to 500"
        );
        require!(
            mesh.nodes.is_none_or(|nodes| nodes >= 20),
            "mesh.nodes must be at least 20"
        );
        require!(
            model.alpha.is_none_or(|order| (0.0..=8.0).contains(&order)),
            "model.alpha must be from 0 to 8"
        );
        require!(
            model
                .alpha_s
                .and_then(Order::given)
                .is_none_or(|order| (0.0..=8.0).contains(&order)),
            "model.alpha_s must be from 0 to 8"
        );
        require!(
            model
                .substeps
                .is_none_or(|count| (1..=1000).contains(&count)),
            "model.substeps must be from 1 to 1000"
        );
        require!(
            model
                .lambda
                .is_none_or(|lambda| (0.0..=4.0).contains(&lambda)),
            "model.lambda must be from 0 to 4: below zero, the forecast has no \
             mean"
        );
        require!(
            solver.max_lag.is_none_or(|lag| lag <= 1000),
            "solver.max_lag must be from 0 to 1000 steps"
        );
        require!(
            model.splines.is_none_or(|count| (3..=24).contains(&count)),
            "model.splines must be from 3 to 24"
        );
        require!(
            model.threshold.is_none_or(f64::is_finite),
            "model.threshold must be a number"
        );
        require!(
            model
                .threshold_quantile
                .is_none_or(|level| (0.5..1.0).contains(&level)),
            "model.threshold_quantile must be from 0.5 up to 1, such as 0.95"
        );
        Ok(())
    }
}
