//! The configuration: every key is optional, and an unknown one is an error.

use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::data::time::Duration;
use crate::engine::plan::Solver;
use crate::error::{Error, Result, input, require};
use crate::mesh::{Mesh, Polygon};
use crate::parameters::Parameters;
use crate::spde::{Boundary, Scheme, Stabilisation};

/// What to fit and how. The default leaves every choice to the data.
#[derive(Clone, Debug, Default)]
pub struct Config {
    /// The keys as they were given, which later ones are merged into.
    pub(crate) source: toml::Table,
    pub(crate) keys: Keys,
    /// The contents of `mesh.file` and `mesh.boundary`, in the data's coordinates.
    pub(crate) mesh: Option<Mesh>,
    pub(crate) boundary: Option<Polygon>,
    pub(crate) fixed: Vec<String>,
    pub(crate) monitor: Monitor,
}

impl Config {
    /// Holds these parameters at their configured values. The name `all` holds every one.
    pub fn fix<S: Into<String>>(mut self, names: impl IntoIterator<Item = S>) -> Self {
        self.fixed.extend(names.into_iter().map(Into::into));
        self
    }

    /// Calls `report` with a line of progress now and then. Returning `false` stops the work with
    /// [`Error::Interrupted`].
    pub fn monitor(mut self, report: impl Fn(&str) -> bool + Send + Sync + 'static) -> Self {
        self.monitor = Monitor(Some(Arc::new(report)));
        self
    }

    pub(crate) fn is_fixed(&self, name: &str) -> bool {
        self.fixed.iter().any(|fixed| fixed == "all" || fixed == name)
    }
}

type Report = dyn Fn(&str) -> bool + Send + Sync;

#[derive(Clone, Default)]
pub struct Monitor(Option<Arc<Report>>);

impl Monitor {
    /// A monitor that names a stage before each message.
    pub fn during(&self, stage: &str) -> Self {
        let (outer, stage) = (self.clone(), stage.to_owned());
        Self(Some(Arc::new(move |message| outer.say(&format!("{stage}, {message}")).is_ok())))
    }

    pub fn say(&self, message: &str) -> Result<()> {
        if self.0.as_ref().is_none_or(|report| report(message)) { Ok(()) } else { Err(Error::Interrupted) }
    }
}

impl std::fmt::Debug for Monitor {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Monitor")
    }
}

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
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Velocity {
    #[default]
    Constant,
    None,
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
}

#[derive(Clone, Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct MeanKeys {
    pub terms: Vec<String>,
}

impl Default for MeanKeys {
    fn default() -> Self {
        Self { terms: vec!["intercept".into()] }
    }
}

impl Keys {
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
        Ok(())
    }
}
