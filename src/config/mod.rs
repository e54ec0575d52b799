//! A model as text keys, which are parsed into a [`Formula`](crate::Formula).

mod formula;
mod keys;
mod watch;

pub use watch::{Status, Watch};

use std::sync::Arc;

pub use keys::{FamilyName, Keys};

use crate::data::sources::Sources;
use crate::data::{Data, Table};
use crate::error::Result;
use crate::formula::{Checkpoint, Monitor, checked_levels};
use crate::mesh::{Mesh, Polygon};

/// What to fit and how. The default leaves every choice to the data.
///
/// ```
/// use driftfield::Config;
///
/// let config = Config::read("examples/data/irish_wind.toml")?
///     .set("data.until=1961-12-31")?
///     .set("parameters.noise_sd=0.2")?
///     .fix(["noise_sd"]);
/// # Ok::<(), driftfield::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Config {
    /// The keys as they were given, which later ones are merged into.
    pub(crate) source: toml::Table,
    pub(crate) keys: Keys,
    /// The contents of the files that keys name, in the data's coordinates.
    pub(crate) mesh: Option<Mesh>,
    pub(crate) boundary: Option<Vec<Polygon>>,
    pub(crate) barrier: Option<Vec<Polygon>>,
    pub(crate) wind: Option<Arc<Table>>,
    pub(crate) covariates: Option<Arc<Table>>,
    pub(crate) sources: Sources,
    pub(crate) checkpoint: Option<Arc<dyn Checkpoint>>,
    pub(crate) fixed: Vec<String>,
    pub(crate) quantiles: Vec<f64>,
    pub(crate) total: Option<crate::formula::Total>,
    pub(crate) monitor: Monitor,
}

impl Config {
    /// Makes a validation of forecasts also score the sum over the stations. `weight` names a
    /// column of the stations' table.
    pub fn with_total(self, weight: Option<&str>) -> Self {
        let weight = weight.map(String::from);
        Self {
            total: Some(crate::formula::Total { weight }),
            ..self
        }
    }
    /// Makes a validation's predictions also give these quantiles, in columns such as `q05`.
    pub fn with_quantiles(self, levels: &[f64]) -> Result<Self> {
        Ok(Self {
            quantiles: checked_levels(levels)?,
            ..self
        })
    }

    /// Holds these parameters at their configured values. The name `all` holds
    /// every one.
    ///
    /// ```
    /// use driftfield::Scalar;
    ///
    /// # use driftfield::{Config, Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// # let config = Config::parse("data.until = '1961-01-20'
    /// #     model = { family = 'continuum', alpha = 0, alpha_s = 2 }")?;
    /// let config = config.set("parameters.noise_sd=1.3")?.fix(["noise_sd"]);
    /// let model = driftfield::fit(&data, &config)?;
    /// let noise = model.report().parameters.read(Scalar("noise_sd"))?;
    /// assert!((noise - 1.3).abs() < 1e-9);
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn fix<S: Into<String>>(mut self, names: impl IntoIterator<Item = S>) -> Self {
        self.fixed.extend(names.into_iter().map(Into::into));
        self
    }

    /// Calls `report` with a line of progress now and then. Returning `false`
    /// stops the work with [`Error::Interrupted`](crate::Error::Interrupted).
    ///
    /// ```
    /// use driftfield::Error;
    ///
    /// # use driftfield::{Config, Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// # let config = Config::parse("data.until = '1961-01-20'
    /// #     model = { family = 'continuum', alpha = 0, alpha_s = 2 }")?;
    /// let config = config.monitor(|line| {
    ///     eprintln!("{line}");
    ///     false
    /// });
    /// let stopped = driftfield::fit(&data, &config);
    /// assert!(matches!(stopped, Err(Error::Interrupted)));
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn monitor(mut self, report: impl Fn(&str) -> bool + Send + Sync + 'static) -> Self {
        self.monitor = Monitor::of_messages(report);
        self
    }

    /// Makes the flow follow the wind in this table, as `model.wind` does with
    /// a file.
    ///
    /// ```
    /// use driftfield::{Config, Table};
    ///
    /// // With no places and no times, it is the same everywhere and always.
    /// let wind = Table::new("wind")
    ///     .with_numbers("u", vec![5.0])?
    ///     .with_numbers("v", vec![1.0])?;
    /// let config = Config::default().with_wind(wind);
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn with_wind(self, wind: Table) -> Self {
        Self {
            wind: Some(wind.into()),
            ..self
        }
    }

    /// Adds a weather model's forecasts, as `--guidance` does: a table at stations or places, or a
    /// grid. The fields are then of their error. [`Model::configured`](crate::Model::configured)
    /// takes newer runs.
    ///
    /// ```
    /// use driftfield::{Config, Data, Table};
    ///
    /// let run = Table::new("run")
    ///     .with_text("issued", ["2024-06-01T00:00"; 2])?
    ///     .with_text("time", ["2024-06-01T03:00", "2024-06-01T06:00"])?
    ///     .with_text("station", ["mast"; 2])?
    ///     .with_numbers("temperature", vec![11.2, 13.9])?;
    /// let config = Config::default().with_guidance(Data::new(run));
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn with_guidance(mut self, forecasts: Data) -> Self {
        self.sources.guidance.push(forecasts);
        self
    }

    /// Adds other readings of the same weather, as `--with` does, such as radar beside gauges. A
    /// forecast sees them only up to its origin.
    pub fn with_readings(mut self, others: Data) -> Self {
        self.sources.readings.push(others);
        self
    }

    /// Fits on this mesh, as `mesh.file` does with a file.
    ///
    /// ```
    /// use driftfield::{Config, Data};
    ///
    /// let places = Data::read("examples/data/irish_stations.csv")?;
    /// let coarse = Config::default().set("mesh.nodes=100")?;
    /// let mesh = driftfield::mesh(Some(&places), &coarse)?;
    /// let config = Config::default().with_mesh(mesh);
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn with_mesh(self, mesh: Mesh) -> Self {
        Self {
            mesh: Some(mesh),
            ..self
        }
    }
}
