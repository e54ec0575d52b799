//! A model and its data: what a fit makes, and everything that a prediction needs.

mod normal;
mod report;
mod sample;
mod screen;
mod trend;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use normal::{Gls, Normal, settle};
pub use report::{Derived, Report, short};
pub use sample::Sample;
pub use screen::Screen;
pub use trend::Trend;

use crate::config::{Config, Monitor};
use crate::covariance::{Continuum, Gneiting};
use crate::engine::plan::Solver;
use crate::error::{Result, input};
use crate::family::{Equation, Family};
use crate::mesh::Mesh;
use crate::spde::{Discretisation, Spde};

/// A family with every choice made.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Specification {
    Spde { equation: Equation, discretisation: Discretisation },
    Continuum { equation: Equation },
    Gneiting(Gneiting),
}

impl Specification {
    pub fn family(&self) -> Arc<dyn Family> {
        match self {
            Self::Spde { equation, discretisation } => Arc::new(Spde::new(*equation, discretisation)),
            Self::Continuum { equation } => Arc::new(Continuum::new(*equation)),
            Self::Gneiting(family) => Arc::new(*family),
        }
    }

    pub fn mesh(&self) -> Option<&Mesh> {
        match self {
            Self::Spde { discretisation, .. } => Some(&discretisation.mesh),
            _ => None,
        }
    }

    /// The choices, under the keys of the configuration's `[model]` table.
    pub fn choices(&self) -> serde_json::Map<String, serde_json::Value> {
        let orders = |family: &str, equation: &Equation| {
            let alpha_s = if equation.alpha_s.fract() == 0.0 {
                (equation.alpha_s as u64).into()
            } else {
                serde_json::Value::from(equation.alpha_s)
            };
            serde_json::json!({ "family": family, "alpha": equation.alpha, "alpha_s": alpha_s })
        };
        let parts = match self {
            Self::Spde {
                equation,
                discretisation: Discretisation { scheme, substeps, stabilisation, boundary, mesh, .. },
            } => vec![
                orders("spde", equation),
                serde_json::json!({
                    "scheme": scheme, "substeps": substeps, "stabilisation": stabilisation, "boundary": boundary, "nodes": mesh.nodes().len(),
                }),
            ],
            Self::Continuum { equation } => vec![orders("continuum", equation)],
            Self::Gneiting(Gneiting { cauchy: true, .. }) => {
                vec![serde_json::json!({ "family": "gneiting-cauchy" })]
            }
            Self::Gneiting(Gneiting { separable: true, .. }) => {
                vec![serde_json::json!({ "family": "separable" })]
            }
            Self::Gneiting(_) => vec![serde_json::json!({ "family": "gneiting" })],
        };
        parts
            .iter()
            .filter_map(serde_json::Value::as_object)
            .flatten()
            .map(|(key, value)| (key.clone(), value.clone()))
            .collect()
    }
}

/// A fitted model, with the data that it predicts from.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Model {
    pub(crate) report: Report,
    pub(crate) specification: Specification,
    pub(crate) solver: Solver,
    pub(crate) normal: Normal,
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

    /// Takes the monitor from `config`, and the `solver` and `data` keys that it sets, for later predictions.
    pub fn configured(mut self, config: &Config) -> Result<Self> {
        let settled = config.source.keys().filter(|table| !["solver", "data"].contains(&table.as_str()));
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
