//! A model and its data: what a fit makes, and everything that a prediction needs.

mod checksum;
mod normal;
pub mod power;
mod reading;
mod report;
mod sample;
mod screen;
mod specification;
mod trend;

use serde::{Deserialize, Serialize};

pub use checksum::Checksum;
pub use normal::{Gls, Normal, settle};
pub use reading::steady_covariates;
pub use report::{Derived, Report, listed, short};
pub use sample::Sample;
pub use screen::Screen;
pub use specification::{Kind, Specification};
pub use trend::Trend;

use crate::config::{Config, Monitor};
use crate::data::Wind;
use crate::engine::plan::Solver;
use crate::error::{Result, input};
use crate::parameters::Parameters;
use crate::spde::Flow;

/// A fitted model, with the data that it predicts from.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Model {
    pub(crate) report: Report,
    pub(crate) specification: Specification,
    pub(crate) solver: Solver,
    /// Empty for a family that is not Gaussian.
    pub(crate) normal: Normal,
    /// Independent changes to the parameters, each of one standard error, that add up to their covariance.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) spread: Vec<Parameters>,
    /// The first step that can be predicted, once `update` has let earlier data go.
    pub(crate) exact_from: Option<i64>,
    pub(crate) sample: Sample,
    #[serde(skip)]
    pub(crate) monitor: Monitor,
    #[serde(skip)]
    pub(crate) columns: Columns,
}

/// What predictions give beyond, or short of, the usual columns.
#[derive(Clone, Debug, Default)]
pub struct Columns {
    pub quantiles: Vec<f64>,
    pub means_only: bool,
    pub notes: Vec<String>,
}

impl Model {
    /// The estimates, and how they were reached.
    pub fn report(&self) -> &Report {
        &self.report
    }

    /// The model with all its rows on every rank, if they are divided now.
    pub(crate) fn gathered(&self) -> Option<Self> {
        (!self.sample.record.team.is_alone()).then(|| Self { sample: self.sample.gathered(), ..self.clone() })
    }

    /// Takes the monitor from `config`, and the `solver` and `data` keys that it sets, for later predictions.
    /// A model that follows a wind also takes a newer one, such as a forecast.
    pub fn configured(mut self, config: &Config) -> Result<Self> {
        let mut keys = config.source.clone();
        if let (Specification::Spde { discretisation, .. }, Some(table)) =
            (&mut self.specification, &config.wind)
            && let Flow::Wind(wind) = &mut discretisation.variation.flow
        {
            *wind =
                wind.continued(Wind::read(table, None, &self.sample.record, &self.sample.options)?).into();
            keys.retain(|name, table| {
                name != "model" || table.as_table().is_some_and(|table| table.len() > 1)
            });
        }
        let settled = keys.keys().filter(|table| !["solver", "data"].contains(&table.as_str()));
        self.columns.notes = settled
            .map(|table| format!("the `{table}` keys were settled by the fit, and have no effect here"))
            .collect();
        self.solver = merged(&self.solver, config.source.get("solver"))?;
        self.sample.options = merged(&self.sample.options, config.source.get("data"))?;
        self.monitor = config.monitor.clone();
        Ok(self)
    }
}

/// `settings` with the keys of a configuration table in place of its own.
fn merged<T: Serialize + serde::de::DeserializeOwned>(settings: &T, keys: Option<&toml::Value>) -> Result<T> {
    let mut table = toml::Table::try_from(settings).map_err(|cause| input!("{cause}"))?;
    table.extend(keys.and_then(toml::Value::as_table).cloned().unwrap_or_default());
    table.try_into().map_err(|cause| input!("{cause}"))
}
