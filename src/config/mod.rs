//! What a fit is asked for, and who hears of its progress.

mod keys;

use std::sync::Arc;

pub use keys::{FamilyName, Grid, Keys, Outliers, StationNoise, TransformName, Velocity};

use crate::data::Table;
use crate::error::{Error, Result};
use crate::mesh::{Mesh, Polygon};
use crate::parameters::Parameters;

/// What to fit and how. The default leaves every choice to the data.
#[derive(Clone, Debug, Default)]
pub struct Config {
    /// The keys as they were given, which later ones are merged into.
    pub(crate) source: toml::Table,
    pub(crate) keys: Keys,
    /// The contents of the files that keys name, in the data's coordinates.
    pub(crate) mesh: Option<Mesh>,
    pub(crate) boundary: Option<Polygon>,
    pub(crate) barrier: Option<Polygon>,
    pub(crate) wind: Option<Arc<Table>>,
    pub(crate) covariates: Option<Arc<Table>>,
    pub(crate) checkpoint: Option<Arc<dyn Checkpoint>>,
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

    /// Makes the flow follow the wind in this table, as `model.wind` does with a file.
    pub fn with_wind(self, wind: Table) -> Self {
        Self { wind: Some(wind.into()), ..self }
    }

    /// Fits on this mesh, as `mesh.file` does with a file.
    pub fn with_mesh(self, mesh: Mesh) -> Self {
        Self { mesh: Some(mesh), ..self }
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

/// Where searches leave their progress. The key tells one search from another.
pub trait Checkpoint: Send + Sync + std::fmt::Debug {
    fn recall(&self, key: u32) -> Option<Parameters>;

    fn keep(&self, key: u32, at: &Parameters) -> Result<()>;
}
