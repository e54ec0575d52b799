//! The native half of the Python package. It passes values through, and
//! `python/driftfield` gives them their Python form.

#[path = "../../src/bin/driftfield/command/mod.rs"]
mod command;
mod inputs;
mod model;
mod results;
mod work;

use pyo3::prelude::*;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Runs the `driftfield` command, and returns its exit status.
#[pyfunction]
fn run_command(py: Python<'_>, words: Vec<std::ffi::OsString>) -> u8 {
    py.detach(|| command::run(words))
}

#[pymodule]
mod _native {
    #[pymodule_export]
    use super::{
        inputs::{Config, Data, Mesh, Table},
        model::{Model, fit, load, parse},
        results::{Outcome, check, compare, loglik, mesh, validate, variogram, windows},
        run_command,
        work::Runner,
    };
}
