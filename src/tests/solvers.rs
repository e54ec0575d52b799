//! Every solver against dense algebra, on random fields and random patterns of
//! gaps.

use rand::RngExt;
use rand::seq::IndexedRandom;
use rand_chacha::ChaCha8Rng;

use super::truth::Truth;
use super::*;
use crate::data::{Site, Stamp, Stretch};
use crate::latent::spde::Variation;
use crate::latent::{Continuum, Gneiting, Spde};
use crate::linalg::stream;
use crate::solver::each::{
    Apart, ChainCovariance, ChainCross, Cholesky, Kalman, LocalKriging, MatrixFree, Settings,
    Vecchia, Window,
};
use crate::solver::{Marginal, Workspace};

/// A few sites with gaps and repeats, in one to three runs, some with known
/// error variances.
pub fn random_series(random: &mut ChaCha8Rng, steps: i64, stations: bool) -> Arc<Series> {
    let site = |k: u32| Site {
        station: (stations && k < 3).then_some(k),
        ..Site::from([0; 2].map(|_| random.random_range(0.0..4.0)))
    };
    let sites: Vec<Site> = (0..5).map(site).collect();
    let presence = *[1.0, 0.9, 0.5].choose(random).unwrap();
    let runs = random.random_range(1..=3);
    let stretches: Vec<Stretch> = (0..runs)
        .map(|replicate| Stretch {
            replicate,
            steps: 0..[steps, 3, steps / 2][replicate as usize],
        })
        .collect();
    let mut rows = Vec::new();
    let mut targets = Vec::new();
    for (stretch, step) in stretches
        .iter()
        .flat_map(|stretch| stretch.steps.clone().map(move |step| (stretch, step)))
    {
        let stamp = |site| Stamp {
            replicate: stretch.replicate,
            step,
            site,
        };
        rows.extend(
            [0, 1, 1, 2, 3]
                .into_iter()
                .filter(|_| random.random_bool(presence))
                .map(stamp),
        );
        targets.extend(
            [2, 4]
                .into_iter()
                .filter(|_| step == 1 || random.random_bool(0.1))
                .map(stamp),
        );
    }
    let variances: Vec<f64> = rows
        .iter()
        .map(|_| random.random_range(-0.1_f64..0.1).max(0.0))
        .collect();
    Arc::new(
        Series::arrange(
            &sites,
            &stretches,
            &rows,
            random.random_bool(0.5).then_some(&variances),
            &targets,
            Communicator::ALONE,
        )
        .0,
    )
}

pub fn random_equation(random: &mut ChaCha8Rng, stations: bool) -> (Equation, Parameters) {
    let (alpha, alpha_s) = *[(0, 2.0), (1, 1.0), (1, 2.0), (2, 0.0), (2, 1.0), (0, 3.0)]
        .choose(random)
        .unwrap();
    let equation = Equation {
        step: 0.8,
        anisotropic: random.random(),
        ..equation(alpha, alpha_s)
    };
    let mut at = parameters(
        random.random_range(0.9..1.2),
        [0; 2].map(|_| random.random_range(-1.0..1.0)),
        random.random_range(0.7..1.2),
    );
    if equation.anisotropic {
        at.set("anisotropy", &[1.2, -0.3, -0.3, 0.7]);
    }
    (
        equation,
        if stations {
            at.with("station_sd", &[0.1])
                .with("station_correlation", &[0.4])
        } else {
            at
        },
    )
}

pub fn random_spde(random: &mut ChaCha8Rng, equation: Equation, variation: Variation) -> Spde {
    let discretisation = Discretisation {
        scheme: *[
            Scheme::ImplicitEuler,
            Scheme::CrankNicolson,
            Scheme::BlendedMass,
        ]
        .choose(random)
        .unwrap(),
        substeps: random.random_range(1..=2),
        stabilisation: *[
            Stabilisation::None,
            Stabilisation::Streamline,
            Stabilisation::Smooth,
        ]
        .choose(random)
        .unwrap(),
        boundary: *[Boundary::Neumann, Boundary::Inflow, Boundary::Sponge]
            .choose(random)
            .unwrap(),
        region: Bounds {
            low: [1.0; 2],
            high: [3.0; 2],
        },
        variation,
        ..on_grid(4.0, 4)
    };
    Spde::new(equation, discretisation)
}

/// The matrix-free solver's settings. It works in the states' space if
/// `sweeps`, unless that is weak.
pub fn settings(seed: u64, sweeps: Option<f64>) -> Settings {
    Settings {
        comm: Communicator::ALONE,
        seed,
        loglik_se: 0.3,
        most_probes: 1024,
        max_iterations: 500,
        least_eigenvalue: sweeps,
        target_blocks: true,
    }
}

pub fn window(sum: &Sum, series: &Arc<Series>, at: &Parameters, span: usize) -> Window {
    let covariance = ChainCovariance::new(system(sum, series, at), &series.slots());
    Window::new(covariance, series.clone(), series.slots(), span, 1000)
}

fn random_field(
    random: &mut ChaCha8Rng,
    steps: i64,
    stations: bool,
) -> (Sum, Arc<Series>, Parameters) {
    let (equation, at) = random_equation(random, stations);
    let series = random_series(random, steps, stations);
    (
        sum_of(
            random_spde(random, equation, Variation::default()),
            equation.step,
            stations,
        ),
        series,
        at,
    )
}

#[test]
fn the_exact_solvers_agree_with_dense_algebra() {
    let mut filtered = 0;
    for seed in 0..24 {
        let mut random = stream(seed, 0);
        let (sum, series, at) =
            random_field(&mut random, [6, 70][seed as usize % 2], seed % 3 == 0);
        let truth = Truth::new(&mut random, &sum, &series, at.clone());
        truth.check(
            &format!("cholesky {seed}"),
            &mut Cholesky::new(system(&sum, &series, &at)),
        );
        truth.check(
            &format!("kalman {seed}"),
            &mut Kalman::new(system(&sum, &series, &at)),
        );
        let mut window = window(&sum, &series, &at, 4);
        truth.check(&format!("window {seed}"), &mut window);
        filtered += usize::from(window.span() < series.longest_run());
        let slots = series.row_slots();
        let covariance = ChainCovariance::new(system(&sum, &series, &at), &slots);
        let cross = ChainCross::new(system(&sum, &series, &at), &slots);
        let window = Window::new(covariance, series.clone(), slots, 4, 1000);
        let mut apart = Apart::new(window, cross);
        truth.check_kriging(&format!("apart {seed}"), &mut apart, 1e-7);
    }
    assert!(
        filtered >= 4,
        "too few cases reached the converged filter: {filtered}"
    );
}

#[test]
fn the_solvers_for_covariances_agree_with_dense_algebra() {
    for seed in 0..10 {
        let mut random = stream(seed, 1);
        let stations = seed % 3 == 0;
        let steps = [6, 50][seed as usize % 2];
        let (equation, at) = random_equation(&mut random, stations);
        let series = random_series(&mut random, steps, stations);
        let Equation {
            step,
            drifts,
            anisotropic,
            ..
        } = equation;
        let gneiting = Gneiting {
            cauchy: seed == 8,
            step,
            drifts,
            anisotropic,
            ..Gneiting::default()
        };
        let (sum, at) = match seed % 4 {
            0 => (
                sum_of(gneiting, step, stations),
                random_gneiting(&mut random, at),
            ),
            _ => (sum_of(Continuum::new(equation), step, stations), at),
        };
        let truth = Truth::checking(&mut random, &sum, &series, at, 4);
        if steps == 6 {
            // With every earlier row as a neighbour, Vecchia's approximation is
            // exact.
            truth.check_likelihood(
                &format!("vecchia {seed}"),
                &mut Vecchia::new(sum.clone(), series.clone(), 30),
            );
            truth.check_kriging(
                &format!("vecchia {seed}"),
                &mut LocalKriging::new(sum, series, 30),
                1e-7,
            );
        }
    }
}

#[test]
fn the_matrix_free_solver_agrees_within_its_stated_errors() {
    let mut scores = Vec::new();
    let mut methods = std::collections::HashSet::new();
    for seed in 0..16 {
        let mut random = stream(seed, 2);
        let (sum, series, at) = random_field(&mut random, 8, seed % 3 == 0);
        let truth = Truth::new(&mut random, &sum, &series, at.clone());
        let settings = Settings {
            target_blocks: seed % 4 < 3,
            ..settings(seed, (seed % 2 == 0).then_some(0.15))
        };
        let mut solver = MatrixFree::new(system(&sum, &series, &at), &sum, settings).unwrap();
        let error = truth.check_solve(&format!("matrix-free {seed}"), &mut solver) - truth.log_det;
        scores.push(error / 2.0 / (solver.diagnostics().standard_error.unwrap() + 0.01));
        truth.check_kriging(&format!("matrix-free {seed}"), &mut solver, 0.15);
        assert!(solver.diagnostics().sd_error.unwrap() <= 0.023);
        methods.insert(solver.method());
    }
    assert_eq!(methods.len(), 2);
    assert!(scores.iter().all(|score| score.abs() < 4.0), "{scores:?}");
}

#[test]
fn a_workspace_takes_new_weights_for_its_rows() {
    for seed in 0..4 {
        let mut random = stream(seed, 3);
        let (sum, series, at) = random_field(&mut random, 6, true);
        // The workspaces are made for rows of one weight, and then each row is
        // given its own.
        let plain = Arc::new(Series {
            variances: None,
            ..Series::clone(&series)
        });
        let variances = (0..series.rows.count())
            .map(|_| random.random_range(0.0..0.5))
            .collect();
        let truth = Truth::new(
            &mut random,
            &sum,
            &Arc::new(Series {
                variances: Some(variances),
                ..Series::clone(&series)
            }),
            at.clone(),
        );
        let mut kalman = Kalman::new(system(&sum, &plain, &at));
        truth.check("kalman", &mut kalman);
        truth.check("cholesky", &mut Cholesky::new(system(&sum, &plain, &at)));
        truth.check("window", &mut window(&sum, &plain, &at, 6));
        let mut sampled =
            MatrixFree::new(system(&sum, &plain, &at), &sum, settings(seed, Some(0.0))).unwrap();
        truth.check_kriging("matrix-free", &mut sampled, 0.15);

        truth.check_solve("kalman", &mut kalman);
        let information = kalman.information(truth.data.get(.., ..1)).unwrap();
        assert_close(
            "information",
            entries(&information),
            entries(&truth.average_information()),
            1e-6,
        );
    }
}
