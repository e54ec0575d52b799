//! Readings that lie between the steps.

use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use super::solvers::{random_equation, random_spde, settings};
use super::truth::{Truth, covariance};
use super::*;
use crate::data::Site;
use crate::latent::{Continuum, Gneiting, Spde};
use crate::linalg::stream;
use crate::solver::each::{Cholesky, Dense, LocalKriging, MatrixFree, Vecchia};

/// One run of rows and targets at any times, over a square of this side. A few lie on
/// two neighbouring steps: solvers differ in which longer lags they interpolate.
pub fn scattered_series(random: &mut ChaCha8Rng, side: f64) -> Arc<Series> {
    let mut at_steps = |count: usize| {
        let mut site = |step: usize, k: usize| Site {
            offset: if k == 0 && step < 3 {
                0.0
            } else {
                -random.random::<f64>()
            },
            ..Site::from([0; 2].map(|_| random.random_range(0.0..side)))
        };
        Vec::from_iter(
            (1..5)
                .flat_map(|step| (0..count).map(move |k| (step, k)))
                .map(|(step, k)| (step, site(step, k))),
        )
    };
    Series::listing(5, at_steps(5), at_steps(2)).into()
}

#[test]
fn a_covariance_between_the_steps_is_that_of_shorter_steps() {
    const PARTS: usize = 37;
    let at = random_gneiting(&mut stream(0, 0), parameters(0.8, [0.7, -0.4], 3.0));
    let field = |kind: usize, step: f64| match kind {
        0 => sum_of(
            Gneiting {
                step,
                drifts: true,
                ..Gneiting::default()
            },
            step,
            false,
        ),
        _ => {
            let (alpha, alpha_s) = [(0.0, 1.5), (1.0, 0.5), (1.0, 2.0), (0.6, 1.7)][kind - 1];
            sum_of(
                Continuum::new(Equation {
                    step,
                    ..equation(alpha, alpha_s)
                }),
                step,
                false,
            )
        }
    };
    for (kind, tolerance) in [1e-6, 1e-6, 3e-5, 3e-5, 3e-5].into_iter().enumerate() {
        let at = Linearised::constant(at.clone());
        let coarse = Sum {
            has_offsets: true,
            ..field(kind, 1.0)
        }
        .kernel(&at, 3)
        .unwrap();
        let fine = field(kind, 1.0 / PARTS as f64)
            .kernel(&at, 2 * PARTS)
            .unwrap();
        let origin = (0, Site::from([0.0; 2]));
        let pairs = (0..2 * PARTS)
            .flat_map(|lag| [0.0, 0.03, 0.8, 3.0].map(|east| (lag, Site::from([east, 0.0]))));
        let between = |(lag, site): (usize, Site)| {
            let step = lag.div_ceil(PARTS);
            let offset = lag as f64 / PARTS as f64 - step as f64;
            coarse.between(&origin, &(step, Site { offset, ..site }))
        };
        let expected = pairs.clone().map(|later| fine.between(&later, &origin));
        assert_close(
            &format!("kind {kind}"),
            pairs.map(between),
            expected,
            tolerance,
        );
    }
}

#[test]
fn the_solvers_for_covariances_take_any_times() {
    for seed in 0..6 {
        let mut random = stream(seed, 8);
        let (equation, at) = random_equation(&mut random, false);
        let series = scattered_series(&mut random, 4.0);
        let sum = Sum::of_field(Continuum::new(equation), equation.step).read_by(&series);
        let truth = Truth::new(&mut random, &sum, &series, at);
        truth.check("dense", &mut Dense::new(sum.clone(), series.clone()));
        // With every row for a neighbour, both are exact.
        truth.check_likelihood(
            "vecchia",
            &mut Vecchia::new(sum.clone(), series.clone(), 20),
        );
        truth.check_kriging("local", &mut LocalKriging::new(sum, series, 20), 1e-7);
    }
}

#[test]
fn a_chain_is_read_linearly_between_its_states() {
    for seed in 0..6 {
        let mut random = stream(seed, 9);
        let (equation, at) = random_equation(&mut random, false);
        let spde = random_spde(&mut random, equation, Default::default());
        let series = scattered_series(&mut random, 4.0);

        // The same chain with each substep as a step, read at the states on both sides.
        let substeps = spde.discretisation.substeps;
        let step = equation.step / substeps as f64;
        let plain = Spde::new(
            Equation { step, ..equation },
            Discretisation {
                substeps: 1,
                ..spde.discretisation.clone()
            },
        );
        let all = [
            series.located(&series.rows),
            series.located(&series.targets),
        ]
        .concat();
        let states = 4 * substeps + 1;
        let everywhere = (0..states)
            .flat_map(|state| all.iter().map(move |own| (state, Site::from(own.1.point))));
        let on_states = Arc::new(Series::listing(states, everywhere.collect(), Vec::new()));
        let shares = Mat::from_fn(all.len(), states * all.len(), |entry, cell| {
            let time = (all[entry].0 as f64 + all[entry].1.offset) * substeps as f64;
            f64::from(cell % all.len() == entry)
                * (1.0 - (time - (cell / all.len()) as f64).abs()).max(0.0)
        });
        let plain = Sum::of_field(plain, step);
        let joint =
            |at: &Parameters| &shares * covariance(&plain, &on_states, at) * shares.transpose();

        let sum = Sum::of_field(spde, equation.step).read_by(&series);
        let truth = Truth::of(&mut random, &sum, &series, at.clone(), joint);
        truth.check("cholesky", &mut Cholesky::new(system(&sum, &series, &at)));
        let settings = crate::solver::each::Settings {
            target_blocks: false,
            ..settings(seed, None)
        };
        let mut free = MatrixFree::new(system(&sum, &series, &at), &sum, settings).unwrap();
        truth.check_solve("matrix-free", &mut free);
        truth.check_kriging("matrix-free", &mut free, 0.2);
    }
}
