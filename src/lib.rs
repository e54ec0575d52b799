//! Fit, map, forecast and simulate fields that drift and spread.
//!
//! From scattered measurements, [`fit`] estimates an advection-diffusion SPDE.
//! The [`Model`] that it returns predicts, forecasts and simulates, with
//! standard deviations.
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

mod auto;
mod communicator;
mod config;
mod data;
mod domain;
mod error;
mod faults;
mod fem;
mod formula;
mod generator;
mod infer;
mod inspection;
mod io;
mod latent;
mod likelihood;
mod limits;
mod linalg;
mod memory;
mod mesh;
mod model;
mod pairwise;
mod parameter;
mod plot;
mod predict;
mod search;
mod solver;
#[cfg(test)]
mod tests;
mod text;
mod validate;
mod variogram;

pub use auto::{fit, loglik, mesh};
pub use communicator::Ranks;
pub use config::{Config, Status, Watch};
pub use data::{Data, Site, Table};
pub use domain::{Domain, MeshRequest, Meshing, Plane, Sphere};
pub use error::{Error, Location, Result};
pub use faults::Fault;
pub use formula::{Dynamics, Field, Formula, Mean, Tail, Transformation, Velocity};
pub use inspection::{Check, Gap, check};
pub use io::{TableWriter, is_standard_output};
pub use latent::spde::Scheme;
pub use latent::{
    Component, Covariance, Kernel, Lag, Part, Sampling, StateSpace, StaticField, StationNoise, Sum,
    Transition,
};
pub use likelihood::{Gaussian, Likelihood, Random, Response, Weights};
pub use linalg::{Dual, Linearised, Real};
pub use mesh::Mesh;
pub use model::{Derived, FieldReport, Health, Intervals, Model, Origin, Report, Rotation};
pub use parameter::{Key, List, Pair, Parameter, Parameters, Scalar, Scales, Start};
pub use predict::{Aggregation, Matrix, Regions, Simulation, Statistic, Targets};
pub use solver::{
    Accuracy, Diagnostics, Engine, Filter, Forecasts, Job, Marginal, Offer, Posterior, Solver,
    Task, Workspace,
};
pub use text::printable;
pub use validate::{
    Asymmetry, Comparison, Difference, Entry, Scores, Split, Validation, Windows, compare,
    validate, windows,
};
pub use variogram::{Bins, Variogram, variogram};
/// The dense and the sparse matrices that the traits take and give.
pub use {faer, sprs};
