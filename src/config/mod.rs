//! A model as text keys, which are parsed into a [`Formula`](crate::Formula).

mod formula;
mod keys;

use std::sync::Arc;

pub use keys::{FamilyName, Keys};

use crate::data::Table;
use crate::formula::{Checkpoint, Monitor};
use crate::mesh::{Mesh, Polygon};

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
    /// Holds these parameters at their configured values. The name `all` holds
    /// every one.
    pub fn fix<S: Into<String>>(mut self, names: impl IntoIterator<Item = S>) -> Self {
        self.fixed.extend(names.into_iter().map(Into::into));
        self
    }

    /// Calls `report` with a line of progress now and then. Returning `false`
    /// stops the work with [`Error::Interrupted`](crate::Error::Interrupted).
    pub fn monitor(mut self, report: impl Fn(&str) -> bool + Send + Sync + 'static) -> Self {
        self.monitor = Monitor::new(report);
        self
    }

    /// Makes the flow follow the wind in this table, as `model.wind` does with
    /// a file.
    pub fn with_wind(self, wind: Table) -> Self {
        Self {
            wind: Some(wind.into()),
            ..self
        }
    }

    /// Fits on this mesh, as `mesh.file` does with a file.
    pub fn with_mesh(self, mesh: Mesh) -> Self {
        Self {
            mesh: Some(mesh),
            ..self
        }
    }
}
