//! Fit, map, forecast and simulate fields that drift and spread.
//!
//! From scattered measurements, [`fit`] estimates an advection-diffusion SPDE. The [`Model`] that it
//! returns predicts, forecasts and simulates, with standard deviations.
//!
//! ```
//! use driftfield::{Config, Data, Table, Targets};
//!
//! let data = Data::read("examples/data/irish_wind.csv")?.with_stations(Table::read("examples/data/irish_stations.csv")?);
//! let config = Config::default().set("data.until=1961-02-28")?.set("mean.terms=station")?;
//! let model = driftfield::fit(&data, &config)?;
//! println!("{}", model.report());
//!
//! let forecast = model.forecast(3, &Targets::Stations)?;
//! assert_eq!(forecast.rows(), 3 * 12);
//! # Ok::<(), driftfield::Error>(())
//! ```
//!
//! Work runs on rayon's current thread pool.

#![forbid(unsafe_code)]
#![warn(missing_docs)]

mod config;
mod covariance;
mod data;
mod engine;
mod error;
mod family;
mod fem;
mod fit;
mod generator;
mod gmrf;
mod io;
mod kernel;
mod linalg;
mod memory;
mod mesh;
mod model;
mod pairwise;
mod parameters;
mod plot;
mod predict;
mod search;
mod spde;
mod team;
#[cfg(test)]
mod tests;
mod validate;
mod variogram;

pub use config::Config;
pub use data::{Data, Table};
pub use error::{Error, Location, Result};
pub use fit::{fit, loglik, mesh};
pub use io::TableWriter;
pub use mesh::Mesh;
pub use model::{Derived, Model, Report};
pub use parameters::Parameters;
pub use predict::{Matrix, Simulation, Targets};
pub use team::Ranks;
pub use validate::{
    Comparison, Difference, Entry, Scores, Split, Validation, Windows, compare, validate, windows,
};
pub use variogram::{Bins, Variogram, variogram};
