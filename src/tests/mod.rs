//! The numerics against independent answers: dense algebra, closed forms,
//! finite differences and a peer. The tests of the public interface are in
//! `tests/suite`.

mod algebra;
mod conditional;
mod discretisation;
mod fractional;
mod generators;
mod kernels;
mod laws;
mod limits;
mod meshes;
mod multivariate;
mod preconditioners;
mod progress;
mod shares;
mod solvers;
mod special;
mod spectral;
mod sphere;
mod sums;
mod times;
mod truth;
mod variation;
mod writing;

use faer::prelude::*;

use std::sync::Arc;

use crate::communicator::Communicator;
use crate::data::{Frame, Series};
use crate::domain::{Domain, MeshRequest, Plane};
use crate::latent::spde::{Boundary, Discretisation, Scheme, Stabilisation};
use crate::latent::{Component, Equation, Kernel, StationNoise, Sum, Term};
use crate::likelihood::{Gaussian, Weights};
use crate::linalg::Linearised;
use crate::linalg::Sparse;
use crate::memory::Memory;
use crate::mesh::{Bounds, Mesh, PlaceSummary, Point};
use crate::parameter::Parameters;
use crate::parameter::Scales;
use crate::solver::System;

/// The covariance of some sites under a chain, each at its own step.
fn chain_covariance(
    sum: &Sum,
    at: &Parameters,
    sites: Vec<(usize, crate::data::Site)>,
) -> Mat<f64> {
    let count = sites.len();
    let series = Series::listing(sites[count - 1].0 + 1, sites, Vec::new());
    let system = system(sum, &series.into(), at);
    system.sweeps().covariance_product(
        system.rows(),
        Mat::identity(count, count).as_ref(),
        system.rows(),
    )
}

fn to_dense(matrix: &Sparse) -> Mat<f64> {
    Mat::from_fn(matrix.pattern.size(), matrix.pattern.size(), |i, j| {
        matrix.get(i, j)
    })
}

/// By faer's pivoted LU, which the library itself never uses.
fn inverse(matrix: &Mat<f64>) -> Mat<f64> {
    matrix
        .partial_piv_lu()
        .solve(Mat::<f64>::identity(matrix.nrows(), matrix.nrows()))
}

fn log_det(matrix: &Mat<f64>) -> f64 {
    matrix
        .partial_piv_lu()
        .U()
        .diagonal()
        .column_vector()
        .iter()
        .map(|pivot| pivot.abs().ln())
        .sum()
}

#[track_caller]
fn assert_close(
    what: &str,
    found: impl IntoIterator<Item = f64>,
    expected: impl IntoIterator<Item = f64>,
    tolerance: f64,
) {
    let (found, expected): (Vec<f64>, Vec<f64>) =
        (found.into_iter().collect(), expected.into_iter().collect());
    assert!(
        found.len() == expected.len() && !found.is_empty(),
        "{what}: {} values, not {}",
        found.len(),
        expected.len()
    );
    let scale = expected
        .iter()
        .fold(0.0, |largest: f64, x| largest.max(x.abs()));
    for (k, (a, b)) in found.iter().zip(&expected).enumerate() {
        assert!(
            (a - b).abs() <= tolerance * scale,
            "{what}, entry {k}: {a} is not {b}"
        );
    }
}

fn entries(matrix: &Mat<f64>) -> Vec<f64> {
    matrix
        .col_iter()
        .flat_map(|column| column.iter().copied())
        .collect()
}

fn place_summary(places: &[Point]) -> PlaceSummary {
    PlaceSummary::of(places, Communicator::ALONE)
}

fn equation(alpha: impl Into<f64>, alpha_s: f64) -> Equation {
    Equation {
        alpha: alpha.into(),
        spins: false,
        alpha_s,
        step: 1.0,
        drifts: true,
        anisotropic: false,
    }
}

/// The first number of a parameter.
fn number(at: &Parameters, name: &str) -> f64 {
    at.get(name).unwrap()[0]
}

/// One field, with or without station noise.
fn sum_of(field: impl Component, step: f64, stations: bool) -> Sum {
    let mut sum = Sum::of_field(field, step);
    sum.terms
        .extend(stations.then(|| Term::other(Arc::new(StationNoise::ar1()))));
    sum
}

fn kernel_of(field: impl Component, step: f64, at: &Parameters, lags: usize) -> Kernel {
    Sum::of_field(field, step)
        .kernel(&Linearised::constant(at.clone()), lags)
        .unwrap()
}

fn weights(sum: &Sum, at: &Linearised<Parameters>, series: &Series) -> Weights {
    Weights::new(&Gaussian::default(), at, sum.variables(), series).unwrap()
}

fn system(sum: &Sum, series: &Arc<Series>, at: &Parameters) -> System {
    System::new(
        sum,
        series.clone(),
        at,
        &weights(sum, &Linearised::constant(at.clone()), series),
    )
    .unwrap()
}

/// The plane's mesh for a field that is read at these places, one unit of time
/// apart.
fn mesh_for(plane: Plane, places: &[Point], scales: Scales) -> Mesh {
    try_mesh(plane, places, scales).unwrap()
}

fn try_mesh(plane: Plane, places: &[Point], scales: Scales) -> crate::Result<Mesh> {
    let frame = Frame::default();
    plane.mesh(&MeshRequest {
        places: &place_summary(places),
        frame: &frame,
        scales,
        step: 1.0,
        budget: Default::default(),
        memory: Memory::new(None),
    })
}

fn parameters(kappa: f64, gamma: [f64; 2], c: f64) -> Parameters {
    Parameters::default()
        .with("kappa", &[kappa])
        .with("c", &[c])
        .with("gamma", &gamma)
        .with("tau", &[1.0])
        .with("noise_sd", &[0.1])
}

/// Adds Gneiting's parameters, anywhere in the region where they are valid.
fn random_gneiting(random: &mut impl rand::Rng, at: Parameters) -> Parameters {
    use rand::RngExt;
    let ranges = [
        ("sd", 0.3, 1.0),
        ("smoothness", 0.3, 3.0),
        ("time_scale", 0.1, 3.0),
        ("time_power", 0.05, 1.0),
        ("decay", 0.0, 1.0),
        ("separability", 0.0, 1.0),
    ];
    let at = ranges.into_iter().fold(at, |at, (name, low, high)| {
        at.with(name, &[random.random_range(low..high)])
    });
    at.with("velocity", &[0; 2].map(|_| random.random_range(-1.0..1.0)))
}

/// Crank-Nicolson with nothing added, on a square grid from the origin.
fn on_grid(side: f64, nodes: usize) -> Discretisation {
    let region = Bounds {
        low: [0.0; 2],
        high: [side; 2],
    };
    let mesh = Mesh::grid(region, [nodes; 2]).unwrap().into();
    Discretisation {
        scheme: Scheme::CrankNicolson,
        substeps: 1,
        stabilisation: Stabilisation::None,
        boundary: Boundary::Neumann,
        region,
        mesh,
        variation: Default::default(),
    }
}
