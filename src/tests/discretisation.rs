use std::sync::Arc;

use super::*;
use crate::data::{Schedule, Series, Site};
use crate::latent::Continuum;
use crate::latent::spde::{Spde, Waves};
use crate::linalg::Panel;
use crate::mesh::Point;

/// Cov(`later` at the last of `steps` steps, `earlier` at `lag` steps before),
/// pair by pair.
fn covariances(
    spde: &Spde,
    at: &Parameters,
    steps: usize,
    lag: usize,
    later: &[Point],
    earlier: &[Point],
) -> Vec<f64> {
    let count = later.len() as u32;
    let sites = later
        .iter()
        .chain(earlier)
        .map(|&point| Site::from(point))
        .collect();
    let rows = Schedule::new(steps, (0..count).map(|site| (steps - 1, site)));
    let targets = Schedule::new(
        steps,
        (count..2 * count).map(|site| (steps - 1 - lag, site)),
    );
    let system = system(
        &Sum::of_field(spde.clone(), spde.equation.step),
        &Arc::new(Series::of_run(sites, rows, targets)),
        at,
    );
    let identity = Mat::identity(later.len(), later.len());
    let product =
        system
            .sweeps()
            .covariance_product(system.rows(), identity.as_ref(), system.targets());
    product.diagonal().column_vector().iter().copied().collect()
}

/// The nodal values of `start` after one step with no noise.
fn evolve(
    equation: Equation,
    discretisation: &Discretisation,
    at: &Parameters,
    start: impl Fn(Point) -> f64,
) -> Vec<f64> {
    let nothing = Arc::new(Series::empty());
    let system = system(
        &Sum::of_field(Spde::new(equation, discretisation.clone()), 1.0),
        &nothing,
        at,
    );
    let nodes = discretisation.mesh.nodes();
    let mut x = Panel::from_columns(Mat::from_fn(nodes.len(), 1, |i, _| start(nodes[i])).as_ref());
    let mut scratch = x.zeros_like();
    (0..discretisation.substeps).for_each(|_| system.steppers[0].advance(&mut x, &mut scratch));
    x.view(1).col(0).iter().copied().collect()
}

#[test]
fn a_manufactured_solution_converges_at_second_order() {
    let kappa = 0.7;
    let gamma = [3.0, -2.0];
    let c = 2.0;
    let [xx, xy, yy] = [1.3, 0.3, 0.8];
    let at = parameters(kappa, gamma, c).with("anisotropy", &[xx, xy, xy, yy]);
    // A Gaussian that drifts at γ/c, spreads by H/c and fades at κ²/c solves
    // the equation for α = 1.
    let exact = |[x, y]: Point, t: f64| {
        let x = x - 9.0 - gamma[0] * t / c;
        let y = y - 10.0 - gamma[1] * t / c;
        let spread = 0.6 + t / c;
        (-kappa * kappa * t / c
            - (yy * x * x - 2.0 * xy * x * y + xx * y * y) / (xx * yy - xy * xy) / (4.0 * spread))
            .exp()
            / spread
    };
    for scheme in [Scheme::CrankNicolson, Scheme::BlendedMass] {
        let errors = [2, 4, 8].map(|refinement| {
            let discretisation = Discretisation {
                scheme,
                substeps: 2 * refinement,
                ..on_grid(20.0, 20 * refinement + 1)
            };
            let found = evolve(
                Equation {
                    anisotropic: true,
                    ..equation(1, 1.0)
                },
                &discretisation,
                &at,
                |p| exact(p, 0.0),
            );
            found
                .iter()
                .zip(discretisation.mesh.nodes())
                .map(|(u, &p)| (u - exact(p, 1.0)).abs())
                .fold(0.0, f64::max)
        });
        assert!(
            errors
                .windows(2)
                .all(|pair| ((pair[0] / pair[1]).log2() - 2.0).abs() < 0.15),
            "{scheme:?}: {errors:?}"
        );
    }
}

#[test]
fn a_blob_travels_at_gamma_over_c() {
    let at = parameters(0.5, [6.0, -3.0], 3.0);
    for scheme in [
        Scheme::ImplicitEuler,
        Scheme::CrankNicolson,
        Scheme::BlendedMass,
    ] {
        for (alpha, stabilisation) in [
            (0, Stabilisation::None),
            (1, Stabilisation::Streamline),
            (1, Stabilisation::Smooth),
        ] {
            let discretisation = Discretisation {
                scheme,
                stabilisation,
                substeps: 40,
                boundary: Boundary::Inflow,
                ..on_grid(24.0, 49)
            };
            let blob = evolve(equation(alpha, 2.0), &discretisation, &at, |[x, y]| {
                (-((x - 10.0).powi(2) + (y - 12.0).powi(2)) / 4.0).exp()
            });
            let centre = |axis: usize| {
                blob.iter()
                    .zip(discretisation.mesh.nodes())
                    .map(|(u, p)| u * p[axis])
                    .sum::<f64>()
                    / blob.iter().sum::<f64>()
            };
            assert_close(
                &format!("{scheme:?}"),
                [centre(0) - 10.0, centre(1) - 12.0],
                [2.0, -1.0],
                0.01,
            );
        }
    }
}

#[test]
fn the_variances_of_the_thesis_table_4_1_are_approached() {
    for (alpha, alpha_s, variance) in [
        (0, 2.0, 0.442),
        (2, 0.0, 0.442),
        (1, 2.0, 2.456),
        (0, 4.0, 18.193),
        (2, 2.0, 18.193),
    ] {
        let equation = Equation {
            step: 0.3_f64.powi(-2 * alpha) / 2.0,
            ..equation(alpha, alpha_s)
        };
        let errors = [17, 33, 129].map(|nodes| {
            let spde = Spde::new(equation, on_grid(64.0, nodes));
            (covariances(
                &spde,
                &parameters(0.3, [0.0; 2], 1.0),
                10,
                0,
                &[[32.0; 2]],
                &[[32.0; 2]],
            )[0] / variance
                - 1.0)
                .abs()
        });
        assert!(
            errors[2] < 0.015 && errors[2] < errors[1] && errors[2] < errors[0],
            "({alpha}, {alpha_s}): {errors:?}"
        );
    }
}

/// The largest error in the variance, and in the lag-one correlation along the
/// flow, over a 30 × 30 region.
fn errors_of_the_automatic_choice(gamma: f64, c: f64, boundary: Boundary) -> [f64; 2] {
    let equation = equation(1, 2.0);
    let at = parameters(0.5, [gamma; 2], c);
    let region = Bounds {
        low: [0.0; 2],
        high: [30.0; 2],
    };
    let field = equation.scales(&equation.coefficients(&at).unwrap());
    let places = region.lattice([4, 4]);
    let mesh = mesh_for(Plane::default(), &places, field);
    let waves = Waves::new(
        &equation,
        &field,
        number(&at, "noise_sd"),
        &mesh,
        &place_summary(&places),
    );
    let scheme = waves.scheme();
    let stabilisation = Stabilisation::None;
    let spde = Spde::new(
        equation,
        Discretisation {
            scheme,
            substeps: waves.substeps(scheme),
            stabilisation,
            boundary,
            region,
            mesh: mesh.into(),
            variation: Default::default(),
        },
    );

    let later = region.lattice([6, 6]);
    let steps = 20 + 8 * c as usize;
    let earlier: Vec<Point> = later.iter().map(|p| p.map(|x| x - gamma / c)).collect();
    let [here, there, across] = [
        (0, &later, &later),
        (0, &earlier, &earlier),
        (1, &later, &earlier),
    ]
    .map(|(lag, a, b)| covariances(&spde, &at, steps, lag, a, b));
    let kernel = kernel_of(Continuum::new(equation), 1.0, &at, 2);
    let correlation =
        kernel.between(&(1, later[0].into()), &(0, earlier[0].into())) / field.sd.powi(2);
    let worst =
        |error: &dyn Fn(usize) -> f64| (0..later.len()).map(|k| error(k).abs()).fold(0.0, f64::max);
    [
        worst(&|k| here[k] / field.sd.powi(2) - 1.0),
        worst(&|k| across[k] / (here[k] * there[k]).sqrt() - correlation),
    ]
}

#[test]
fn the_automatic_choice_follows_the_continuum_under_any_advection() {
    for (gamma, c) in [(0.0, 1.0), (2.0, 1.0), (20.0, 10.0)] {
        let [variance, correlation] = errors_of_the_automatic_choice(gamma, c, Boundary::Sponge);
        println!(
            "gamma {gamma}, c {c}: variance off by {variance:.3}, correlation \
             by {correlation:.3}"
        );
        assert!(variance < 0.1 && correlation < 0.05);
    }
    let [variance, _] = errors_of_the_automatic_choice(20.0, 10.0, Boundary::Inflow);
    println!("with a plain inflow: variance off by {variance:.3}");
    assert!(variance > 0.2, "the sponge is no longer needed");
}
