//! The tables of a configuration: every key is optional, and an unknown one is an error.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::data::Sharing;
use crate::data::time::Duration;
use crate::engine::plan::{Choice, Solver};
use crate::error::{Result, input, require};
use crate::generator::regional::{Errors, Loadings};
use crate::parameters::Parameters;
use crate::spde::{Boundary, Scheme, Stabilisation};

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Keys {
    pub data: crate::data::Options,
    pub mesh: MeshKeys,
    pub time: TimeKeys,
    pub model: ModelKeys,
    pub mean: MeanKeys,
    pub parameters: Parameters,
    pub solver: Solver,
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

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Grid {
    pub x: [f64; 2],
    pub y: [f64; 2],
    pub nodes: [usize; 2],
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TimeKeys {
    step: Option<String>,
    max_gap: Option<usize>,
}

impl TimeKeys {
    pub fn step(&self) -> Result<Option<Duration>> {
        let read = |text: &String| {
            Duration::parse(text).ok_or_else(|| input!("time.step is `{text}`: give a number above zero, or a duration such as 10s, 15min, 1h or 1d"))
        };
        self.step.as_ref().map(read).transpose()
    }

    /// Data on the two sides of a longer gap are independent replicates.
    pub fn max_gap(&self) -> usize {
        self.max_gap.unwrap_or(300)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum FamilyName {
    #[default]
    Spde,
    Continuum,
    #[serde(alias = "gneiting-matern")]
    Gneiting,
    GneitingCauchy,
    Separable,
    #[serde(alias = "multivariate-gneiting", alias = "multivariate")]
    GneitingMultivariate,
    #[serde(alias = "fully-nonseparable")]
    GneitingFull,
    RegionalStateSpace,
    Weather,
    GammaExceedance,
    GaussianExceedance,
}

impl FamilyName {
    pub fn is_gneiting(self) -> bool {
        matches!(
            self,
            Self::Gneiting
                | Self::GneitingCauchy
                | Self::Separable
                | Self::GneitingMultivariate
                | Self::GneitingFull
        )
    }

    /// Whether it transforms a latent field, and so has no Gaussian likelihood.
    pub fn is_generator(self) -> bool {
        matches!(self, Self::Weather | Self::GammaExceedance | Self::GaussianExceedance)
    }

    /// Whether it expects several variables.
    pub fn is_multivariate(self) -> bool {
        matches!(self, Self::GneitingMultivariate | Self::GneitingFull | Self::Weather)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Velocity {
    #[default]
    Constant,
    None,
    Affine,
    #[serde(alias = "spline")]
    Splines,
    /// `Splines` with `divergence_free`.
    DivergenceFree,
    Wind,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum StationNoise {
    #[default]
    None,
    Ar1,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum TransformName {
    #[default]
    None,
    Sqrt,
    Log,
    #[serde(alias = "boxcox", alias = "box_cox")]
    BoxCox,
    #[serde(alias = "tukey", alias = "tukey-gh", alias = "tukey-g-and-h")]
    GAndH,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Outliers {
    /// Name faulty sensors, and fit as if there were none.
    #[default]
    Flag,
    #[serde(alias = "down-weight")]
    Downweight,
    Ignore,
}

#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ModelKeys {
    pub family: FamilyName,
    pub alpha: Option<usize>,
    pub alpha_s: Option<f64>,
    pub scheme: Option<Scheme>,
    pub substeps: Option<usize>,
    pub stabilisation: Option<Stabilisation>,
    pub boundary: Option<Boundary>,
    pub velocity: Option<Velocity>,
    pub anisotropy: bool,
    pub station_noise: StationNoise,
    pub transform: TransformName,
    pub lambda: Option<f64>,
    pub outliers: Outliers,
    pub divergence_free: bool,
    pub splines: Option<usize>,
    pub wind: Option<PathBuf>,
    pub covariates: Option<PathBuf>,
    pub kappa_by: Vec<String>,
    pub tau_by: Vec<String>,
    pub anisotropy_by: Vec<String>,
    pub exponential_fallback: Option<bool>,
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
    /// The terms of the mean. A generator's margins stand in for one.
    pub fn terms(&self) -> Vec<String> {
        match self.model.family {
            family if family.is_generator() => Vec::new(),
            FamilyName::RegionalStateSpace => self.mean.terms.clone().unwrap_or(vec!["station".into()]),
            _ => self.mean.terms.clone().unwrap_or(vec!["intercept".into()]),
        }
    }

    /// What a fit may leave divided among ranks.
    pub fn sharing(&self) -> Sharing {
        let in_slabs = self.model.family == FamilyName::Spde
            && matches!(self.solver.engine, Choice::Auto | Choice::MatrixFree)
            && self.model.outliers != Outliers::Downweight
            && self.data.variable.is_none();
        match self.model.station_noise == StationNoise::Ar1
            || self.terms().iter().any(|term| term == "station")
        {
            _ if !in_slabs => Sharing::None,
            true => Sharing::Rows,
            false => Sharing::Places,
        }
    }

    /// The limits that the types alone do not enforce.
    pub fn check(&self) -> Result<()> {
        let Self { mesh, model, solver, time, .. } = self;
        time.step()?;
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
            "give only one of mesh.file, mesh.grid, and the keys of an automatic mesh (boundary, max_edge, margin, nodes)"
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
        require!((1..=500).contains(&solver.neighbours), "solver.neighbours must be from 1 to 500");
        require!(mesh.nodes.is_none_or(|nodes| nodes >= 20), "mesh.nodes must be at least 20");
        require!(
            model.alpha.is_none_or(|alpha| alpha <= 8),
            "model.alpha must be a whole number from 0 to 8"
        );
        require!(
            model.alpha_s.is_none_or(|order| (0.0..=8.0).contains(&order)),
            "model.alpha_s must be from 0 to 8"
        );
        require!(
            model.substeps.is_none_or(|count| (1..=1000).contains(&count)),
            "model.substeps must be from 1 to 1000"
        );
        require!(
            model.lambda.is_none_or(|lambda| (0.0..=4.0).contains(&lambda)),
            "model.lambda must be from 0 to 4: below zero, the forecast has no mean"
        );
        require!(solver.max_lag.is_none_or(|lag| lag <= 1000), "solver.max_lag must be from 0 to 1000 steps");
        require!(
            model.splines.is_none_or(|count| (3..=24).contains(&count)),
            "model.splines must be from 3 to 24"
        );
        require!(model.threshold.is_none_or(f64::is_finite), "model.threshold must be a number");
        require!(
            model.threshold_quantile.is_none_or(|level| (0.5..1.0).contains(&level)),
            "model.threshold_quantile must be from 0.5 up to 1, such as 0.95"
        );
        Ok(())
    }
}
