//! Families that are given by their covariance, and need no mesh.

mod continuum;
mod sampler;

pub use continuum::Continuum;
