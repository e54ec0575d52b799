//! Tables, data, meshes and configurations.

use std::path::PathBuf;
use std::sync::Arc;

use pyo3::prelude::*;
use pyo3::types::PyBytes;

use crate::work::raise;

/// Numbers cross as the bytes of a float64 array.
#[derive(FromPyObject, IntoPyObject)]
pub enum Column<'py> {
    Numbers(Bound<'py, PyBytes>),
    Text(Vec<String>),
}

/// A column that goes in may also be a category, as its levels and each row's position among
/// them, or lengths of time, as the bytes of their seconds.
#[derive(FromPyObject)]
pub enum Input<'py> {
    Plain(Column<'py>),
    Category(Vec<String>, Vec<i64>),
    Durations {
        #[pyo3(item)]
        seconds: Bound<'py, PyBytes>,
    },
}

fn numbers(bytes: &Bound<'_, PyBytes>) -> Vec<f64> {
    let each = bytes.as_bytes().as_chunks().0.iter();
    each.copied().map(f64::from_ne_bytes).collect()
}

#[pyclass(frozen)]
pub struct Table(pub driftfield::Table);

#[pymethods]
impl Table {
    #[new]
    fn new(name: &str, columns: Vec<(String, Input<'_>)>, zone: &str) -> PyResult<Self> {
        let add = |table: driftfield::Table, (name, column): (String, Input<'_>)| match column {
            Input::Plain(Column::Numbers(bytes)) => table.with_numbers(&name, numbers(&bytes)),
            Input::Plain(Column::Text(cells)) => table.with_text(&name, cells),
            Input::Category(levels, codes) => {
                let rows = codes.into_iter().map(|code| code.try_into().ok());
                table.with_category(&name, levels, rows)
            }
            Input::Durations { seconds } => table.with_durations(&name, &numbers(&seconds)),
        };
        columns
            .into_iter()
            .try_fold(driftfield::Table::new(name).in_zone(zone), add)
            .map(Self)
            .map_err(raise)
    }

    #[staticmethod]
    fn from_netcdf(name: &str, bytes: &[u8]) -> PyResult<Self> {
        driftfield::Table::from_netcdf(name, bytes.into())
            .map(Self)
            .map_err(raise)
    }

    fn zone(&self) -> Option<String> {
        self.0.zone()
    }

    #[staticmethod]
    fn read(py: Python<'_>, path: PathBuf) -> PyResult<Self> {
        py.detach(|| driftfield::Table::read(path))
            .map(Self)
            .map_err(raise)
    }

    fn columns<'py>(&self, py: Python<'py>) -> PyResult<Vec<(&str, Column<'py>)>> {
        let bytes = |numbers: Vec<f64>| {
            PyBytes::new(
                py,
                &numbers
                    .into_iter()
                    .flat_map(f64::to_ne_bytes)
                    .collect::<Vec<_>>(),
            )
        };
        let column = |name| match self.0.is_numeric(name) {
            true => self
                .0
                .numbers(name)
                .map(|numbers| (name, Column::Numbers(bytes(numbers)))),
            false => self.0.text(name).map(|cells| (name, Column::Text(cells))),
        };
        self.0
            .names()
            .map(column)
            .collect::<Result<_, _>>()
            .map_err(raise)
    }

    fn notes(&self) -> Vec<String> {
        self.0.notes().to_vec()
    }
}

#[pyclass(frozen, from_py_object)]
#[derive(Clone)]
pub struct Data(pub Arc<driftfield::Data>);

#[pymethods]
impl Data {
    /// Some parts as one.
    #[new]
    fn new(parts: Vec<Self>, stations: Option<&Table>) -> PyResult<Self> {
        let parts = parts.into_iter().map(|part| Arc::unwrap_or_clone(part.0));
        let data = driftfield::Data::joined(parts.collect()).map_err(raise)?;
        let add = |data: driftfield::Data, stations: &Table| data.with_stations(stations.0.clone());
        Ok(Self(stations.into_iter().fold(data, add).into()))
    }

    #[staticmethod]
    fn of(table: &Table) -> Self {
        Self(driftfield::Data::new(table.0.clone()).into())
    }

    #[staticmethod]
    fn open(path: PathBuf) -> PyResult<Self> {
        Ok(Self(driftfield::Data::open([path]).map_err(raise)?.into()))
    }

    #[staticmethod]
    fn from_netcdf(name: &str, bytes: &[u8]) -> PyResult<Self> {
        let data = driftfield::Data::from_netcdf(name, bytes.into());
        Ok(Self(data.map_err(raise)?.into()))
    }
}

#[pyclass(frozen)]
pub struct Mesh(pub driftfield::Mesh);

#[pymethods]
impl Mesh {
    #[new]
    fn new(nodes: Vec<[f64; 2]>, triangles: Vec<[u32; 3]>) -> PyResult<Self> {
        driftfield::Mesh::new(nodes, triangles)
            .map(Self)
            .map_err(raise)
    }

    #[staticmethod]
    fn read(path: PathBuf) -> PyResult<Self> {
        driftfield::Mesh::read(path).map(Self).map_err(raise)
    }

    fn parts(&self) -> (Vec<[f64; 2]>, Vec<[u32; 3]>) {
        (self.0.nodes().to_vec(), self.0.triangles().to_vec())
    }

    fn save(&self, path: PathBuf) -> PyResult<()> {
        let ending = path.extension().unwrap_or_default().to_ascii_lowercase();
        let saved = match ending.to_str() {
            Some("png" | "svg") => self.0.plot(path),
            Some("vtu" | "vtk") => self.0.write_vtk(path),
            _ => self.0.write(path),
        };
        saved.map_err(raise)
    }
}

#[pyclass(frozen, from_py_object)]
#[derive(Clone)]
pub struct Config(pub driftfield::Config);

#[pymethods]
impl Config {
    #[new]
    fn new(
        path: Option<PathBuf>,
        settings: Vec<String>,
        fix: Vec<String>,
        wind: Option<&Table>,
        mesh: Option<&Mesh>,
        checkpoint: Option<PathBuf>,
    ) -> PyResult<Self> {
        let mut config = path
            .map(driftfield::Config::read)
            .transpose()
            .map_err(raise)?
            .unwrap_or_default();
        config = settings
            .iter()
            .try_fold(config, |config, setting| config.set(setting))
            .map_err(raise)?;
        config = wind
            .into_iter()
            .fold(config, |config, wind| config.with_wind(wind.0.clone()));
        config = mesh
            .into_iter()
            .fold(config, |config, mesh| config.with_mesh(mesh.0.clone()));
        checkpoint
            .into_iter()
            .try_fold(config.fix(fix), driftfield::Config::checkpoint)
            .map(Self)
            .map_err(raise)
    }

    fn with_sources(&self, guidance: Vec<Data>, others: Vec<Data>) -> Self {
        let own = |data: Data| Arc::unwrap_or_clone(data.0);
        let config = guidance
            .into_iter()
            .map(own)
            .fold(self.0.clone(), driftfield::Config::with_guidance);
        Self(
            others
                .into_iter()
                .map(own)
                .fold(config, driftfield::Config::with_readings),
        )
    }

    fn named(&self, name: &str) -> PyResult<Vec<(String, Self)>> {
        Ok(self
            .0
            .named(name)
            .map_err(raise)?
            .into_iter()
            .map(|(name, config)| (name, Self(config)))
            .collect())
    }
}
