//! A real α_S on a mesh.

use super::kernels::integral;
use super::solvers::{random_series, random_spde, window};
use super::truth::Truth;
use super::*;
use crate::data::Site;
use crate::latent::Spde;
use crate::linalg::stream;
use crate::solver::each::Cholesky;

#[test]
fn a_real_order_on_a_mesh_has_the_covariance_of_its_spectrum() {
    const STEP: f64 = 0.05;
    const STEPS: usize = 40;
    let gamma = [0.5, 0.0];
    let at = parameters(1.0, gamma, 1.0);
    let places = [0.0, 0.25, 0.5, 1.0, 2.0, 3.0].map(|east| [6.0 + east, 6.0]);
    for alpha_s in [1.3, 1.5, 2.5] {
        let spde = Spde::new(
            Equation {
                step: STEP,
                ..equation(1, alpha_s)
            },
            on_grid(12.0, 97),
        );
        // The first step is the start's alone, and the last is nearly all the forcing's.
        let sites = [0, STEPS - 4, STEPS]
            .into_iter()
            .flat_map(|step| places.map(|place| (step, Site::from(place))));
        let sites = Vec::from_iter(sites);
        let found = chain_covariance(&Sum::of_field(spde, STEP), &at, sites.clone());
        let exact = |later: usize, earlier: usize| {
            let lag = STEP * (sites[later].0 - sites[earlier].0) as f64;
            let distance = sites[later].1.point[0] - sites[earlier].1.point[0] - gamma[0] * lag;
            let wave = |k: f64| {
                let symbol = 1.0 + k * k;
                k * libm::j0(k * distance) * (-symbol * lag).exp() * symbol.powf(-1.0 - alpha_s)
            };
            integral(200.0, 20_000, wave) / (4.0 * std::f64::consts::PI)
        };
        let pairs = (0..6).flat_map(|k| [(k, 0), (12 + k, 12), (12 + k, 6)]);
        assert_close(
            &format!("alpha_s {alpha_s}"),
            pairs.clone().map(|pair| found[pair]),
            pairs.map(|(later, earlier)| exact(later, earlier)),
            0.02,
        );
    }
}

#[test]
fn the_solvers_agree_with_dense_algebra_at_a_real_order() {
    for (seed, (alpha, alpha_s)) in (0..).zip([(1, 1.4), (0, 2.3), (1, 0.7)]) {
        let mut random = stream(seed, 7);
        let spde = random_spde(&mut random, equation(alpha, alpha_s), Default::default());
        let sum = sum_of(spde, 1.0, true);
        let series = random_series(&mut random, 6, true);
        let at = parameters(1.0, [0.4, -0.7], 0.9)
            .with("station_sd", &[0.1])
            .with("station_correlation", &[0.4]);
        let truth = Truth::new(&mut random, &sum, &series, at.clone());
        truth.check("cholesky", &mut Cholesky::new(system(&sum, &series, &at)));
        truth.check("window", &mut window(&sum, &series, &at, 4));
    }
}
