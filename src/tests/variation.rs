//! Coefficients that vary: every engine against dense algebra, and every
//! gradient against differences.

use std::sync::Arc;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use super::solvers::{random_equation, random_series, random_spde, settings, window};
use super::truth::{self, Truth};
use super::*;
use crate::data::{Samples, Schedule, Series, Site, Wind};
use crate::fem::Space;
use crate::latent::spde::{Flow, Spde, Terms, Variation};
use crate::linalg::{Real, stream, tape};
use crate::mesh::{Point, Polygon, interpolate};
use crate::solver::each::{Cholesky, Kalman, MatrixFree};

fn samples<const N: usize>(random: &mut ChaCha8Rng) -> Samples<N> {
    let mut samples = Samples::default();
    (0..7).for_each(|_| {
        samples.push(
            [0; 2].map(|_| random.random_range(0.0..4.0)),
            [0; N].map(|_| random.random_range(-1.0..1.0)),
        )
    });
    samples
}

/// One kind of flow, with κ, τ and H varying too, and parameters for them all.
fn random_variation(
    random: &mut ChaCha8Rng,
    kind: u64,
    mut at: Parameters,
) -> (Variation, Parameters) {
    let wind = |random: &mut ChaCha8Rng| {
        let periods: Vec<(f64, Samples<2>)> =
            [0.0, 1.0, 3.0].map(|time| (time, samples(random))).into();
        Arc::new(
            serde_json::from_value::<Wind>(serde_json::json!({ "periods": periods, "speed": 1.0 }))
                .unwrap(),
        )
    };
    let (flow, lists): (_, &[(&str, usize)]) = match kind % 4 {
        0 => (Flow::Affine, &[("gamma_gradient", 4)]),
        1 => (
            Flow::Splines,
            &[("gamma_gradient", 4), ("gamma_spline", 32)],
        ),
        2 => (
            Flow::Splines,
            &[("gamma_gradient", 4), ("gamma_spline", 16)],
        ),
        _ => (Flow::Wind(wind(random)), &[]),
    };
    let surfaces = [
        ("kappa_effects", 1),
        ("kappa_spline", 16),
        ("tau_effects", 1),
        ("tau_spline", 16),
        ("anisotropy_effects", 2),
        ("anisotropy_spline", 32),
    ];
    for &(name, count) in lists.iter().chain(&surfaces) {
        at.set(
            name,
            &(0..count)
                .map(|_| random.random_range(-0.3..0.3))
                .collect::<Vec<_>>(),
        );
    }
    if lists.is_empty() {
        at = at
            .only(|name| name != "gamma")
            .with("wind_scale", &[1.3])
            .with("wind_turn", &[20.0]);
    }
    let [kappa, tau, anisotropy] = [(); 3].map(|()| Terms {
        splines: true,
        covariates: vec![("height".into(), samples(random))],
    });
    let barrier = kind.is_multiple_of(3).then(|| Polygon {
        rings: vec![vec![[1.2, -1.0], [1.5, -1.0], [1.5, 1.5], [1.2, 1.5]]],
    });
    (
        Variation {
            flow,
            divergence_free: kind % 4 == 2,
            splines: 4,
            kappa,
            tau,
            anisotropy,
            barrier,
            pole: None,
        },
        at,
    )
}

#[test]
fn every_engine_agrees_with_dense_algebra_when_the_coefficients_vary() {
    for seed in 0..16 {
        let mut random = stream(seed, 4);
        let stations = seed % 5 == 0;
        let (equation, at) = random_equation(&mut random, stations);
        let series = random_series(&mut random, 6, stations);
        let (variation, at) = random_variation(&mut random, seed, at);
        let sum = sum_of(
            random_spde(&mut random, equation, variation),
            equation.step,
            stations,
        );
        let system = || system(&sum, &series, &at);
        let truth = Truth::new(&mut random, &sum, &series, at.clone());
        assert_eq!(system().epochs(), if seed % 4 == 3 { 3 } else { 1 });
        truth.check(&format!("cholesky {seed}"), &mut Cholesky::new(system()));
        truth.check(&format!("kalman {seed}"), &mut Kalman::new(system()));
        if system().epochs() == 1 {
            truth.check(
                &format!("window {seed}"),
                &mut window(&sum, &series, &at, 6),
            );
        }
        truth.check_kriging(
            &format!("matrix-free {seed}"),
            &mut MatrixFree::new(system(), &sum, settings(seed, (seed < 8).then_some(0.0)))
                .unwrap(),
            0.15,
        );
    }
}

#[test]
fn the_tape_gives_the_gradient_of_a_closed_form() {
    let found = tape::gradient(&[0.7, 1.9], |x| {
        Ok::<_, ()>(vec![
            (2.0, (x[0] * x[1] + 3.0).ln()),
            (-1.0, x[0].sin_cos().0 / x[1]),
            (5.0, x[1] + 1.0),
        ])
    })
    .unwrap();
    let x = 0.7_f64;
    let y = 1.9;
    assert_close(
        "gradient",
        found,
        [
            2.0 * y / (x * y + 3.0) - x.cos() / y,
            2.0 * x / (x * y + 3.0) + x.sin() / (y * y) + 5.0,
        ],
        1e-14,
    );
}

#[test]
fn advection_by_an_affine_flow_is_integrated_exactly() {
    let mesh = on_grid(2.0, 5).mesh;
    let space = Space::new(mesh.clone(), None);
    let gamma = mesh
        .nodes()
        .iter()
        .map(|&[x, y]| [1.0 - 3.0 * y, 2.0 * x])
        .collect::<Vec<_>>();
    // ∫ y γ·∇(x + y) over [0, 2]² is ∫ y (1 − 3y + 2x) = 4 − 16 + 8.
    let total = space
        .advection(&gamma)
        .entries()
        .map(|(i, j, value)| mesh.nodes()[i][1] * value * (mesh.nodes()[j][0] + mesh.nodes()[j][1]))
        .sum();
    assert_close("advection", [total], [-4.0], 1e-12);
    // A flow (y, 0) enters by the left side alone, at the rate ∫ y dy.
    let inflow = space.inflow(
        &mesh
            .nodes()
            .iter()
            .map(|&[_, y]| [y, 0.0])
            .collect::<Vec<_>>(),
    );
    assert_close("inflow", [inflow.values.iter().sum()], [2.0], 1e-12);
}

#[test]
fn the_curl_of_a_spline_has_no_divergence() {
    let mut random = stream(0, 5);
    let region = Bounds {
        low: [0.0; 2],
        high: [4.0, 2.5],
    };
    let (variation, at) = random_variation(&mut random, 2, parameters(1.0, [0.3, 0.1], 2.0));
    let at = at.with("gamma_gradient", &[0.2, 0.5, -0.1, -0.2]);
    for _ in 0..20 {
        let [x, y] = [random.random_range(0.1..3.9), random.random_range(0.1..2.4)];
        let h = 1e-5;
        let v = variation
            .velocities(
                equation(1, 2.0),
                &at,
                region,
                [2.0; 2],
                &[[x + h, y], [x - h, y], [x, y + h], [x, y - h]],
                0,
            )
            .unwrap();
        let east = (v[0][0] - v[1][0]) / (2.0 * h);
        let north = (v[2][1] - v[3][1]) / (2.0 * h);
        assert!(
            (east + north).abs() < 1e-6 && (east - 0.1).abs() > 1e-5,
            "{east}, {north}"
        );
    }
}

#[test]
fn scattered_values_are_interpolated_linearly_and_held_outside() {
    let mut random = stream(0, 6);
    let plane = |[x, y]: Point| [1.0 + 2.0 * x - y];
    let corners = Bounds {
        low: [0.0; 2],
        high: [1.0; 2],
    }
    .corners();
    let points: Vec<Point> = corners
        .into_iter()
        .chain((0..40).map(|_| [random.random(), random.random()]))
        .collect();
    let known: Vec<_> = points[..20]
        .iter()
        .map(|&point| (point, plane(point)))
        .collect();
    assert_close(
        "inside",
        interpolate(&known, &points[20..]).concat(),
        points[20..].iter().flat_map(|&point| plane(point)),
        1e-7,
    );
    assert_close(
        "outside",
        interpolate(&known, &[[5.0, 0.25]]).concat(),
        plane([1.0, 0.25]),
        1e-7,
    );
    assert_close(
        "in line",
        interpolate(&known[..2], &[[0.25, 3.0]]).concat(),
        plane([0.25, 0.0]),
        1e-7,
    );
    assert_eq!(interpolate(&known[..1], &[[7.0, 7.0]]), [known[0].1]);
}

#[test]
fn correlation_does_not_cross_a_barrier() {
    let correlation = |barrier: Option<Polygon>| {
        let discretisation = Discretisation {
            boundary: Boundary::Inflow,
            variation: Variation {
                barrier,
                ..Variation::default()
            },
            ..on_grid(12.0, 13)
        };
        let sites = [[5.1, 6.0], [5.7, 6.0]].map(Site::from).into();
        let rows = Schedule::new(3, [(0, 0), (2, 1)]);
        let targets = Schedule::new(3, []);
        let series = Arc::new(Series::of_run(sites, rows, targets));
        let covariance = truth::covariance(
            &Sum::of_field(Spde::new(equation(1, 2.0), discretisation), 1.0),
            &series,
            &parameters(0.5, [0.5, 0.0], 2.0),
        );
        covariance[(0, 1)] / (covariance[(0, 0)] * covariance[(1, 1)]).sqrt()
    };
    // The wall is thinner than a cell, and both sites are in the cells that it
    // cuts.
    let wall = Polygon {
        rings: vec![vec![[5.35, -1.0], [5.45, -1.0], [5.45, 13.0], [5.35, 13.0]]],
    };
    assert!(correlation(None) > 0.5 && correlation(Some(wall)).abs() < 1e-12);
}
