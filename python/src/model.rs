//! A fitted model.

use std::path::PathBuf;
use std::sync::Arc;

use driftfield::{Aggregation, Regions, Simulation, Statistic, Targets};
use pyo3::prelude::*;

use crate::inputs::{Data, Mesh, Table};
use crate::results::{Bins, Outcome};
use crate::work::{Runner, raise};

#[derive(FromPyObject)]
pub enum Places {
    At(Data),
    Grid((usize, usize)),
}

fn targets(places: Option<Places>) -> Targets {
    match places {
        Some(Places::At(data)) => Targets::At(data.0.as_ref().clone()),
        Some(Places::Grid((east, north))) => Targets::Grid(east, north),
        None => Targets::Stations,
    }
}

/// A name, a shape, and each entry's row, column and value.
type Matrix = (&'static str, [usize; 2], Vec<(usize, usize, f64)>);

#[pyclass(frozen)]
pub struct Model(Arc<driftfield::Model>);

#[pyfunction]
pub fn fit(py: Python<'_>, runner: &Runner, data: Data) -> PyResult<Model> {
    runner
        .run(py, move |config, _| driftfield::fit(&data.0, &config))
        .map(|model| Model(model.into()))
}

#[pyfunction]
pub fn load(py: Python<'_>, path: PathBuf) -> PyResult<Model> {
    py.detach(|| driftfield::Model::load(path))
        .map(|model| Model(model.into()))
        .map_err(raise)
}

#[pyfunction]
pub fn parse(text: &str) -> PyResult<Model> {
    driftfield::Model::from_json(text)
        .map(|model| Model(model.into()))
        .map_err(raise)
}

impl Model {
    fn run<T: Send + 'static>(
        &self,
        py: Python<'_>,
        runner: &Runner,
        work: impl FnOnce(driftfield::Model) -> driftfield::Result<T> + Send + 'static,
    ) -> PyResult<T> {
        let model = self.0.clone();
        runner.run(py, move |config, _| {
            work(model.as_ref().clone().configured(&config)?)
        })
    }
}

/// The tables that `work` hands over.
fn collected(
    work: impl FnOnce(
        &mut dyn FnMut(driftfield::Table) -> driftfield::Result<()>,
    ) -> driftfield::Result<()>,
) -> driftfield::Result<Vec<Table>> {
    let mut tables = Vec::new();
    work(&mut |table| {
        tables.push(Table(table));
        Ok(())
    })?;
    Ok(tables)
}

#[pymethods]
impl Model {
    fn to_json(&self) -> String {
        self.0.to_json()
    }

    fn save(&self, py: Python<'_>, path: PathBuf) -> PyResult<()> {
        py.detach(|| self.0.save(path)).map_err(raise)
    }

    /// The same model, which counts steps from any time `now`, and gives these quantiles of totals.
    fn asking(&self, now: Option<&str>, quantiles: Vec<f64>) -> PyResult<Self> {
        let model = self.0.as_ref().clone().with_quantiles(&quantiles);
        let model =
            model.and_then(|model| now.iter().try_fold(model, |model, now| model.with_now(now)));
        model.map(|model| Self(model.into())).map_err(raise)
    }

    fn summary(&self) -> Outcome {
        Outcome::of_report(self.0.report())
    }

    fn covariance(&self) -> PyResult<Table> {
        self.0.covariance().map(Table).map_err(raise)
    }

    /// With `steps`, a forecast.
    fn predict(
        &self,
        py: Python<'_>,
        runner: &Runner,
        places: Option<Places>,
        steps: Option<usize>,
        quantiles: Vec<f64>,
        columns: (bool, bool),
    ) -> PyResult<Table> {
        let (means_only, by_component) = columns;
        self.run(py, runner, move |model| {
            let model = if by_component {
                model.by_component()
            } else {
                model
            };
            let model = if means_only {
                model.means_only()
            } else {
                model.with_quantiles(&quantiles)
            }?;
            let targets = targets(places);
            steps
                .map_or_else(
                    || model.predict(&targets),
                    |steps| model.forecast(steps, &targets),
                )
                .map(Table)
        })
    }

    fn flow(&self, py: Python<'_>, runner: &Runner, places: Option<Places>) -> PyResult<Table> {
        self.run(py, runner, move |model| {
            model.flow(&targets(places)).map(Table)
        })
    }

    /// `request` is the steps, the members, and whether they are conditional and
    /// noisy. `summary` is quantiles and thresholds.
    fn simulate(
        &self,
        py: Python<'_>,
        runner: &Runner,
        places: Option<Places>,
        request: (Option<usize>, usize, bool, bool),
        summary: [Vec<f64>; 2],
    ) -> PyResult<Vec<Table>> {
        let mut simulation = Simulation::default();
        simulation.targets = targets(places);
        (
            simulation.steps,
            simulation.members,
            simulation.conditional,
            simulation.noisy,
        ) = request;
        self.run(py, runner, move |model| {
            match summary.iter().all(Vec::is_empty) {
                true => collected(|take| model.simulate(&simulation, take)),
                false => Ok(vec![Table(model.summarise(
                    &simulation,
                    &summary[0],
                    &summary[1],
                )?)]),
            }
        })
    }

    /// `request` is the column of weights, whether a total is wanted, and the steps.
    fn aggregate(
        &self,
        py: Python<'_>,
        runner: &Runner,
        cells: Option<Data>,
        regions: Option<PathBuf>,
        request: (Option<String>, bool, Option<usize>),
    ) -> PyResult<Table> {
        let (weight, is_total, steps) = request;
        let mut aggregation = Aggregation::default();
        aggregation.cells = cells.map(|cells| cells.0.as_ref().clone());
        aggregation.regions = regions.map(Regions::read).transpose().map_err(raise)?;
        aggregation.weight = weight;
        aggregation.statistic = if is_total {
            Statistic::Total
        } else {
            Statistic::Mean
        };
        aggregation.steps = steps;
        self.run(py, runner, move |model| {
            model.aggregate(&aggregation).map(Table)
        })
    }

    fn disaggregate(
        &self,
        py: Python<'_>,
        runner: &Runner,
        totals: Data,
        steps: Option<usize>,
        members: usize,
    ) -> PyResult<Vec<Table>> {
        self.run(py, runner, move |model| {
            collected(|take| model.disaggregate(&totals.0, steps, members, take))
        })
    }

    fn update(
        &self,
        py: Python<'_>,
        runner: &Runner,
        data: Option<Data>,
        keep_history: bool,
        replace: bool,
    ) -> PyResult<Self> {
        let take = if replace {
            driftfield::Model::replace
        } else {
            driftfield::Model::update
        };
        self.run(py, runner, move |model| match &data {
            Some(data) => take(&model, &data.0, keep_history),
            None => Ok(model.without_spent_guidance()),
        })
        .map(|model| Self(model.into()))
    }

    fn remove(&self, py: Python<'_>, runner: &Runner, data: Data) -> PyResult<Self> {
        self.run(py, runner, move |model| model.remove(&data.0))
            .map(|model| Self(model.into()))
    }

    fn variogram(
        &self,
        py: Python<'_>,
        runner: &Runner,
        data: Option<Data>,
        bins: Bins,
    ) -> PyResult<Outcome> {
        self.run(py, runner, move |model| {
            model
                .variogram(data.as_ref().map(|data| &*data.0), &bins.into())
                .map(Outcome::of_variogram)
        })
    }

    /// With no figure, the whole report.
    fn draw(
        &self,
        py: Python<'_>,
        runner: &Runner,
        figure: Option<String>,
        path: PathBuf,
        steps: usize,
    ) -> PyResult<()> {
        self.run(py, runner, move |model| {
            figure.map_or_else(
                || model.write_report(&path, steps),
                |figure| model.plot(&figure, &path, steps),
            )
        })
    }

    fn mesh(&self) -> PyResult<Mesh> {
        self.0.mesh().map(Mesh).map_err(raise)
    }

    fn matrices(&self, py: Python<'_>, runner: &Runner) -> PyResult<Vec<Matrix>> {
        self.run(py, runner, |model| {
            Ok(model
                .matrices()?
                .into_iter()
                .map(|driftfield::Matrix { name, sparse, .. }| {
                    let entries = sparse
                        .iter()
                        .map(|(&value, (row, column))| (row, column, value));
                    (name, sparse.shape().into(), entries.collect())
                })
                .collect())
        })
    }
}
