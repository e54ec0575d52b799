//! Families that are given by their covariance, and need no mesh.

mod continuum;
mod gneiting;
pub mod sampler;

pub use continuum::Continuum;
pub use gneiting::{Form, Gneiting};
