//! Fields on the sphere, against spherical harmonics and closed forms.

use std::f64::consts::PI;

use nalgebra::Rotation3;
use rand::RngExt;

use super::times::scattered_series;
use super::truth::{Truth, joint};
use super::*;
use crate::data::Site;
use crate::domain::Sphere;
use crate::latent::spde::{Flow, Variation};
use crate::latent::{Continuum, Gneiting, Spde};
use crate::linalg::{dense, stream};
use crate::mesh::sphere::{self, RADIUS, Vector};
use crate::mesh::{Locator, geodesic};
use crate::solver::each::{Cholesky, Dense, Vecchia};

fn frame() -> Frame {
    Frame {
        centre: Some([0.0; 2]),
        is_spherical: true,
        is_global: true,
        ..Frame::default()
    }
}

fn on_sphere(field: impl Component) -> Sum {
    Sum {
        domain: Arc::new(Sphere::default()),
        ..Sum::of_field(field, 1.0)
    }
}

fn lattice(frequency: usize) -> Vec<Point> {
    geodesic::nodes(&geodesic::faces(frequency))
        .into_iter()
        .map(sphere::point)
        .collect()
}

fn mesh(domain: Sphere, places: &[Point], range: f64) -> Mesh {
    let request = MeshRequest {
        places: &place_summary(places),
        frame: &frame(),
        scales: Scales::at_rest(range),
        step: 1.0,
        budget: Default::default(),
        memory: Memory::new(None),
    };
    domain.mesh(&request).unwrap()
}

fn spde(equation: Equation, mesh: Mesh, flow: Flow) -> Spde {
    let variation = Variation {
        flow,
        splines: 3,
        pole: frame().pole().map(Into::into),
        ..Variation::default()
    };
    Spde::new(
        Equation {
            spins: true,
            ..equation
        },
        Discretisation {
            mesh: mesh.into(),
            substeps: 2,
            variation,
            ..on_grid(1.0, 2)
        },
    )
}

/// A field of this κ that moves at (300, −200) km a step at the centre, and turns about it.
fn turning(kappa: f64, alpha: i32) -> (Parameters, Vector) {
    let c = 8.0 * kappa.powi(2 * alpha);
    let at = parameters(kappa, [300.0 * c, -200.0 * c], c).with("spin", &[0.03]);
    (at, Vector::new(200.0 / RADIUS, 300.0 / RADIUS, 0.03))
}

#[test]
fn the_mesh_has_the_covariance_of_the_harmonic_series_everywhere() {
    for (alpha, alpha_s, range) in [(1, 2.0, 5000.0), (1, 1.0, 5000.0), (0, 2.0, 8000.0)] {
        let equation = equation(alpha, alpha_s);
        let kappa = (8.0 * equation.smoothness()).sqrt() / range;
        let (at, rotation) = turning(kappa, alpha);
        let sum = on_sphere(spde(
            equation,
            mesh(Sphere::default(), &lattice(6), range),
            Flow::Uniform,
        ));
        // C = Σ (2l + 1)/(4πR²) (τ²/2) λ^−(α+α_S) exp(−λ^α u/c) P_l(cos θ).
        let series = |cosine: f64, lag: f64| {
            let mut legendre = [0.0, 1.0];
            let mut total = 0.0;
            for l in (0..3000).map(f64::from) {
                let symbol = kappa * kappa + l * (l + 1.0) / RADIUS.powi(2);
                let fading = (-symbol.powi(alpha) * lag / number(&at, "c")).exp();
                total += (2.0 * l + 1.0)
                    * symbol.powf(-equation.smoothness() - 1.0)
                    * fading
                    * legendre[1];
                legendre = [
                    legendre[1],
                    ((2.0 * l + 1.0) * cosine * legendre[1] - l * legendre[0]) / (l + 1.0),
                ];
            }
            total / (8.0 * PI * RADIUS.powi(2))
        };
        for [lon, lat] in [
            [0.0, 90.0],
            [25.0, -90.0],
            [0.0, 0.0],
            [180.0, 0.0],
            [-171.0, 43.0],
        ] {
            let first = sphere::direction(frame().project([lon, lat]));
            let axis = sphere::tangents(first)[0];
            let places = [0.0, 0.15, 0.4, 0.8].map(|angle| Rotation3::new(angle * axis) * first);
            let sites = Vec::from_iter(
                [9, 10]
                    .into_iter()
                    .flat_map(|step| places.map(|place| (step, Site::from(sphere::point(place))))),
            );
            let found = chain_covariance(&sum, &at, sites);
            let variance = series(1.0, 0.0);
            let what = format!("({alpha}, {alpha_s}) at {lon}, {lat}");
            assert_close(&what, [found[(0, 0)]], [variance], 0.03);
            let correlation = |k: usize| found[(k, 0)] / (found[(0, 0)] * found[(k, k)]).sqrt();
            let exact = |k: usize| {
                let lag = (k / 4) as f64;
                series(
                    places[k % 4].dot(&(Rotation3::new(lag * rotation) * first)),
                    lag,
                ) / variance
            };
            assert_close(&what, (0..8).map(correlation), (0..8).map(exact), 0.02);
        }
    }
}

#[test]
fn a_mesh_is_closed_and_finest_at_the_data() {
    let places = Vec::from_iter(
        (0..50).map(|k| frame().project([170.0 + 0.5 * f64::from(k), 60.0 + f64::from(k % 7)])),
    );
    let mesh = mesh(Sphere::default().nodes(1500), &places, 1500.0);
    assert!(
        (750..=1500).contains(&mesh.nodes().len()),
        "{}",
        mesh.nodes().len()
    );
    // Euler's formula.
    assert_eq!(mesh.triangles().len(), 2 * mesh.nodes().len() - 4);
    let locator = Locator::new(&mesh);
    let edge = |point: Point| {
        let (triangle, weights) = locator.locate(point).unwrap();
        let corners = mesh.directions(triangle);
        let found: Vector = (0..3).map(|k| weights[k] * corners[k]).sum();
        assert!(sphere::distance(found.normalize(), sphere::direction(point)) < 1e-6);
        crate::mesh::geometry::longest_edge(mesh.corners(triangle))
    };
    let coarsest = lattice(5).into_iter().map(edge).fold(0.0, f64::max);
    assert!(places.into_iter().all(|place| edge(place) < coarsest / 5.0));
}

#[test]
fn a_covariance_on_the_sphere_is_of_the_chord_after_a_rotation() {
    let mut random = stream(0, 10);
    let series = scattered_series(&mut random, 14_000.0);
    let kappa = 4e-4;
    let (at, rotation) = turning(kappa, 0);
    // Large enough for both forms of the turn.
    let at = at.with("spin", &[0.1]).with("tau", &[2e-5]);
    let rotation = Vector::new(rotation.x, rotation.y, 0.1);
    let sum = on_sphere(Continuum::new(Equation {
        spins: true,
        ..equation(0, 2.5)
    }))
    .read_by(&series);
    let matern = |(later, a): (usize, usize), (earlier, b): (usize, usize)| {
        let [a, b] = [a, b].map(|site| series.sites[site]);
        let lag = (later - earlier) as f64 + a.offset - b.offset;
        let drifted = Rotation3::new(lag * rotation) * sphere::direction(b.point);
        let rho = kappa * RADIUS * (sphere::direction(a.point) - drifted).norm();
        4e-10 / (12.0 * PI * kappa.powi(3)) * (1.0 + rho) * (-rho - lag.abs() / 8.0).exp()
    };
    let found = super::truth::covariance(&sum, &series, &at);
    assert_close(
        "covariance",
        entries(&found),
        entries(&joint(&series, matern)),
        1e-6,
    );
    let truth = Truth::new(&mut random, &sum, &series, at);
    truth.check("dense", &mut Dense::new(sum.clone(), series.clone()));
    truth.check_likelihood("vecchia", &mut Vecchia::new(sum, series, 20));
}

#[test]
fn covariances_are_positive_definite_on_the_sphere() {
    for seed in 0..24 {
        let mut random = stream(seed, 11);
        let kappa = random.random_range(0.3..3.0) / RADIUS;
        let at = random_gneiting(&mut random, turning(kappa, 1).0).with("decay", &[0.0]);
        let sum = match seed % 2 {
            0 => on_sphere(Gneiting {
                step: 1.0,
                drifts: true,
                on_sphere: true,
                spins: true,
                ..Gneiting::default()
            }),
            _ => on_sphere(Continuum::new(Equation {
                spins: true,
                ..equation(1, 0.5)
            })),
        };
        let kernel = sum.kernel(&Linearised::constant(at), 5).unwrap();
        let sites = Vec::from_iter((0..5).flat_map(|step| {
            lattice(2)
                .into_iter()
                .map(move |point| (step, Site::from(point)))
        }));
        let mut matrix = Mat::from_fn(sites.len(), sites.len(), |i, j| {
            kernel.between(&sites[i], &sites[j])
        });
        assert!(dense::cholesky(matrix.as_mut()).is_ok(), "seed {seed}");
    }
}

#[test]
fn tangent_flows_have_their_stated_speeds_and_exact_gradients() {
    let mut random = stream(0, 12);
    let coarse = || mesh(Sphere::default().nodes(42), &lattice(2), 9000.0);
    let at = turning(3e-4, 0).0.with("tau", &[2e-3]);
    let c = number(&at, "c");

    let zonal = spde(equation(0, 2.0), coarse(), Flow::Zonal);
    let of_zonal = at
        .clone()
        .only(|name| !["gamma", "spin"].contains(&name))
        .with(
            "gamma_zonal",
            &[200.0, 50.0, -90.0, 1.0, 1.0].map(|v| c * v),
        );
    let point = frame().project([140.0, 30.0]);
    let found = frame().compass(point, zonal.flow(&of_zonal, &[point], 0).unwrap()[0]);
    // Legendre's polynomials at ½.
    let east = 0.75_f64.sqrt() * (200.0 + 50.0 * 0.5 + 90.0 * 0.125 - 0.4375 - 0.2890625);
    assert_close("zonal", found, [east, 0.0], 1e-9);

    // The harmonics are orthogonal to each other and to every solid rotation.
    let eddies = spde(equation(0, 2.0), coarse(), Flow::Splines);
    let weights = Vec::from_iter((0..12).map(|_| random.random_range(-100.0..100.0)));
    let of_eddies = at.with(
        "gamma_stream",
        &Vec::from_iter(weights.iter().map(|v| c * v)),
    );
    let scales = eddies.mean_scales(&of_eddies).unwrap();
    assert_close("rotation", scales.velocity, [300.0, -200.0], 0.01);
    assert_close(
        "eddies",
        [scales.velocity_sd],
        [crate::linalg::dot(&weights, &weights).sqrt()],
        0.02,
    );

    let series = super::solvers::random_series(&mut random, 4, false);
    let spread = |site: &Site| Site::from(site.point.map(|x| 3000.0 * x));
    let series = Arc::new(Series {
        sites: series.sites.iter().map(spread).collect(),
        ..Series::clone(&series)
    });
    for (field, at) in [(zonal, of_zonal), (eddies, of_eddies)] {
        let sum = on_sphere(field);
        let truth = Truth::new(&mut random, &sum, &series, at.clone());
        truth.check("cholesky", &mut Cholesky::new(system(&sum, &series, &at)));
    }
}
