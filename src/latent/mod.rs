//! The Gaussian components of a model, and their sum.
//!
//! A component has up to three forms: lagged covariances (`kernel`), a sparse
//! Markov chain (`chain` and `state_space`), and random waves (`spectrum`).
//! None of them knows of the noise on a reading.

pub mod chain;
mod component;
mod continuum;
mod dynamics;
pub mod equation;
pub mod gneiting;
pub mod kernel;
mod matern;
pub mod spde;
pub mod spectrum;
mod state_space;
mod static_field;
mod station_noise;
mod sum;
pub mod windborne;

pub use component::Component;
pub use continuum::Continuum;
pub use dynamics::Dynamics;
pub use equation::Equation;
pub use gneiting::{Form, Gneiting};
pub use kernel::{Covariance, Kernel, Lag, Part};
pub use matern::{InTime, Matern};
pub use spde::Spde;
pub use state_space::{Sampling, StateSpace, Transition};
pub use static_field::StaticField;
pub use station_noise::StationNoise;
pub use sum::{Guess, Sum, Term};
pub use windborne::Windborne;
