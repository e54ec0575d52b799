//! The calls that need no model, and what they return.

use std::path::{Path, PathBuf};

use driftfield::{Report, Split, Variogram};
use pyo3::prelude::*;

use crate::inputs::{Config, Data, Mesh, Table};
use crate::work::{InputError, Runner, raise};

type Plot = Box<dyn Fn(&Path) -> driftfield::Result<()> + Send + Sync>;

/// What a command would print, as text and as JSON, with any tables and figure.
#[pyclass(frozen)]
#[derive(Default)]
pub struct Outcome {
    #[pyo3(get)]
    text: String,
    #[pyo3(get)]
    json: String,
    #[pyo3(get)]
    html: Option<String>,
    tables: Vec<driftfield::Table>,
    plot: Option<Plot>,
}

impl Outcome {
    fn new(text: impl ToString, json: serde_json::Value) -> Self {
        Self {
            text: driftfield::printable(&text.to_string()),
            json: json.to_string(),
            ..Self::default()
        }
    }

    pub fn of_report(report: &Report) -> Self {
        Self {
            html: Some(report.to_html()),
            ..Self::new(report, serde_json::json!(report))
        }
    }

    pub fn of_variogram(variogram: Variogram) -> Self {
        let outcome = Self {
            tables: vec![variogram.table.clone()],
            ..Self::new(&variogram, serde_json::json!(variogram))
        };
        Self {
            plot: Some(Box::new(move |path| variogram.plot(path))),
            ..outcome
        }
    }
}

#[pymethods]
impl Outcome {
    fn tables(&self) -> Vec<Table> {
        self.tables.iter().cloned().map(Table).collect()
    }

    fn draw(&self, path: PathBuf) -> PyResult<()> {
        self.plot
            .as_ref()
            .ok_or_else(|| InputError::new_err("this result has no figure"))?(&path)
        .map_err(raise)
    }
}

/// The lags, the bins, the greatest distance, the directions, and whether the
/// estimator is robust.
#[derive(FromPyObject)]
pub struct Bins(usize, usize, Option<f64>, usize, bool);

impl From<Bins> for driftfield::Bins {
    fn from(Bins(lags, count, max_distance, directions, robust): Bins) -> Self {
        let mut bins = Self::default();
        bins.lags = lags;
        bins.bins = count;
        bins.max_distance = max_distance;
        bins.directions = directions;
        bins.robust = robust;
        bins
    }
}

/// The last time to fit, the horizons, the stations to hold out, the folds,
/// whether those are in time, and a test column.
#[derive(FromPyObject)]
pub struct Splitting(
    Option<String>,
    Vec<usize>,
    Vec<String>,
    Option<usize>,
    bool,
    Option<String>,
);

impl From<Splitting> for Split {
    fn from(Splitting(until, horizons, stations, folds, in_time, test): Splitting) -> Self {
        if let Some(name) = test {
            return Self::TestColumn(name);
        }
        match (until, folds) {
            (Some(until), _) => Self::Rolling(until, horizons),
            (_, Some(count)) if in_time => Self::TimeFolds(count),
            (_, Some(count)) => Self::SpaceFolds(count),
            _ if stations.is_empty() => Self::Whole,
            _ => Self::HoldOut(stations),
        }
    }
}

#[pyfunction]
pub fn check(py: Python<'_>, runner: &Runner, data: Data) -> PyResult<Outcome> {
    runner.run(py, move |config, _| {
        let check = driftfield::check(&data.0, &config)?;
        let outcome = Outcome::new(&check, serde_json::json!(check));
        Ok(Outcome {
            tables: vec![check.suspects.clone()],
            plot: Some(Box::new(move |path| check.plot(path))),
            ..outcome
        })
    })
}

#[pyfunction]
pub fn loglik(py: Python<'_>, runner: &Runner, data: Data, gradient: bool) -> PyResult<Outcome> {
    runner.run(py, move |config, _| {
        driftfield::loglik(&data.0, &config, gradient).map(|report| Outcome::of_report(&report))
    })
}

#[pyfunction]
pub fn validate(
    py: Python<'_>,
    runner: &Runner,
    data: Data,
    split: Splitting,
    quantiles: Vec<f64>,
    total: bool,
    weight: Option<String>,
) -> PyResult<Outcome> {
    runner.run(py, move |config, _| {
        let mut config = config.with_quantiles(&quantiles)?;
        if total || weight.is_some() {
            config = config.with_total(weight.as_deref());
        }
        let validation = driftfield::validate(&data.0, &config, &split.into())?;
        let outcome = Outcome::new(&validation, serde_json::json!(validation));
        Ok(Outcome {
            tables: vec![validation.predictions],
            ..outcome
        })
    })
}

#[pyfunction]
pub fn compare(
    py: Python<'_>,
    runner: &Runner,
    data: Data,
    models: Vec<(String, Config)>,
    split: Splitting,
    quantiles: Vec<f64>,
) -> PyResult<Outcome> {
    runner.run(py, move |_, watch| {
        let models: Vec<_> = models
            .into_iter()
            .map(|(name, config)| Ok((name, watch.over(config.0).with_quantiles(&quantiles)?)))
            .collect::<driftfield::Result<_>>()?;
        let comparison = driftfield::compare(&data.0, &models, &split.into())?;
        let tables = comparison.predictions().collect::<Result<_, _>>()?;
        let outcome = Outcome::new(&comparison, serde_json::json!(comparison));
        Ok(Outcome {
            tables,
            plot: Some(Box::new(move |path| comparison.plot(path))),
            ..outcome
        })
    })
}

#[pyfunction]
pub fn variogram(
    py: Python<'_>,
    runner: &Runner,
    data: Data,
    bins: Bins,
    fit: bool,
) -> PyResult<Outcome> {
    runner.run(py, move |config, _| {
        driftfield::variogram(&data.0, &config, &bins.into(), fit).map(Outcome::of_variogram)
    })
}

#[pyfunction]
pub fn windows(
    py: Python<'_>,
    runner: &Runner,
    data: Data,
    length: usize,
    stride: Option<usize>,
    horizons: Vec<usize>,
) -> PyResult<Table> {
    let mut windows = driftfield::Windows::new(length);
    windows.stride = stride.unwrap_or(windows.stride);
    windows.horizons = horizons;
    runner.run(py, move |config, _| {
        driftfield::windows(&data.0, &config, &windows).map(Table)
    })
}

#[pyfunction]
pub fn mesh(py: Python<'_>, runner: &Runner, data: Option<Data>) -> PyResult<Mesh> {
    runner.run(py, move |config, _| {
        driftfield::mesh(data.as_ref().map(|data| &*data.0), &config).map(Mesh)
    })
}
