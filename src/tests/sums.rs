//! Every solver against dense algebra, on random sums of components.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use super::solvers::{random_equation, random_series, random_spde, settings, window};
use super::truth::{self, Truth};
use super::*;
use crate::data::Schedule;
use crate::latent::spde::Variation;
use crate::latent::{Continuum, Gneiting, Spde, StaticField};
use crate::linalg::stream;
use crate::model::{Knots, LatentModel, Regression};
use crate::parameter::scoped_name;
use crate::solver::each::{
    Cholesky, Dense, Kalman, KernelCovariance, LocalKriging, MatrixFree, Vecchia, Window,
};
use crate::solver::{Accuracy, Marginal, Posterior, Workspace, condition_fully};

#[derive(Clone, Copy, Debug)]
pub struct Shape {
    pub seed: u64,
    pub fields: usize,
    pub stations: bool,
    pub steps: i64,
}

pub fn shapes() -> impl Strategy<Value = Shape> {
    let parts = (
        any::<u64>(),
        1..=3_usize,
        any::<bool>(),
        prop_oneof![3 => Just(6), 1 => Just(40)],
    );
    parts.prop_map(|(seed, fields, stations, steps)| Shape {
        seed,
        fields,
        stations,
        steps,
    })
}

pub fn cases(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(0),
        failure_persistence: None,
        max_shrink_iters: 8,
        ..ProptestConfig::default()
    }
}

/// Fields that each have their own orders, flow, scheme and mesh, or that each
/// have their own covariance family.
pub fn random_sum(shape: Shape, on_meshes: bool) -> (ChaCha8Rng, Sum, Arc<Series>, Parameters) {
    let mut random = stream(shape.seed, 0);
    let substeps = random.random_range(1..=2);
    let mut terms = Vec::new();
    let mut at = Parameters::default();
    for number in 0..shape.fields {
        let (equation, mut own) = random_equation(&mut random, shape.stations && number == 0);
        let component: Arc<dyn Component> = if on_meshes {
            let drawn = random_spde(&mut random, equation, Variation::default()).discretisation;
            let mesh = on_grid(4.0, random.random_range(3..=4)).mesh;
            Arc::new(Spde::new(
                equation,
                Discretisation {
                    substeps,
                    mesh,
                    ..drawn
                },
            ))
        } else if random.random_bool(0.3) {
            own = random_gneiting(&mut random, own);
            let Equation {
                step,
                drifts,
                anisotropic,
                ..
            } = equation;
            Arc::new(Gneiting {
                cauchy: random.random(),
                step,
                drifts,
                anisotropic,
                ..Gneiting::default()
            })
        } else {
            Arc::new(Continuum::new(equation))
        };
        terms.push(Term::field(number, component));
        at = at.overridden(&own.renamed(|name| scoped_name(&Term::field_scope(number), name)));
    }
    terms.extend(
        shape
            .stations
            .then(|| Term::other(Arc::new(StationNoise::ar1()))),
    );
    let series = random_series(&mut random, shape.steps, shape.stations);
    (
        random,
        Sum::new(terms, 0.8, Arc::new(Plane::default())),
        series,
        at,
    )
}

/// The solvers for a sum, in whichever form it has. Vecchia's is exact with
/// every earlier row as a neighbour.
fn exact_marginals(
    sum: &Sum,
    series: &Arc<Series>,
    at: &Parameters,
) -> Vec<(&'static str, Box<dyn Marginal>)> {
    if sum.substeps().is_some() {
        return vec![
            ("cholesky", Box::new(Cholesky::new(system(sum, series, at)))),
            ("kalman", Box::new(Kalman::new(system(sum, series, at)))),
            ("window", Box::new(window(sum, series, at, 4))),
        ];
    }
    let covariance = KernelCovariance::new(sum.clone(), series, &series.slots());
    let mut all: Vec<(_, Box<dyn Marginal>)> = vec![
        ("dense", Box::new(Dense::new(sum.clone(), series.clone()))),
        (
            "window",
            Box::new(Window::new(
                covariance,
                series.clone(),
                series.slots(),
                4,
                1000,
            )),
        ),
    ];
    if series.longest_run() <= 6 {
        all.push((
            "vecchia",
            Box::new(Vecchia::new(sum.clone(), series.clone(), 30)),
        ));
    }
    all
}

fn exact_posteriors(
    sum: &Sum,
    series: &Arc<Series>,
    at: &Parameters,
) -> Vec<(&'static str, Box<dyn Posterior>)> {
    if sum.substeps().is_some() {
        return vec![
            ("cholesky", Box::new(Cholesky::new(system(sum, series, at)))),
            ("kalman", Box::new(Kalman::new(system(sum, series, at)))),
            ("window", Box::new(window(sum, series, at, 4))),
        ];
    }
    let covariance = KernelCovariance::new(sum.clone(), series, &series.slots());
    let mut all: Vec<(_, Box<dyn Posterior>)> = vec![
        ("dense", Box::new(Dense::new(sum.clone(), series.clone()))),
        (
            "window",
            Box::new(Window::new(
                covariance,
                series.clone(),
                series.slots(),
                4,
                1000,
            )),
        ),
    ];
    if series.longest_run() <= 6 {
        all.push((
            "vecchia",
            Box::new(LocalKriging::new(sum.clone(), series.clone(), 30)),
        ));
    }
    all
}

proptest! {
    #![proptest_config(cases(32))]

    #[test]
    fn every_exact_solver_agrees_with_dense_algebra(shape in shapes(), on_meshes: bool) {
        check_exact(shape, on_meshes);
    }
}

proptest! {
    #![proptest_config(cases(12))]

    #[test]
    fn the_matrix_free_solver_agrees_with_dense_algebra(shape in shapes(), sweeps: bool) {
        check_matrix_free(Shape { steps: 6, ..shape }, sweeps);
    }

    #[test]
    fn each_term_is_kriged_as_by_dense_algebra(shape in shapes(), on_meshes: bool) {
        check_terms(Shape { steps: 6, ..shape }, on_meshes);
    }

    #[test]
    fn a_static_field_is_integrated_out_by_every_solver(shape in shapes(), on_meshes: bool) {
        check_static(shape, on_meshes);
    }
}

fn check_exact(shape: Shape, on_meshes: bool) {
    let (mut random, sum, series, at) = random_sum(shape, on_meshes);
    let truth = Truth::new(&mut random, &sum, &series, at.clone());
    for (name, mut solver) in exact_marginals(&sum, &series, &at) {
        truth.check_likelihood(name, solver.as_mut());
        // A filter and Vecchia's product estimate the information in other
        // ways.
        if ["cholesky", "kalman", "dense"].contains(&name) {
            let information = solver.information(truth.data.get(.., ..1)).unwrap();
            assert_close(
                name,
                entries(&information),
                entries(&truth.average_information()),
                1e-6,
            );
        }
    }
    for (name, mut solver) in exact_posteriors(&sum, &series, &at) {
        truth.check_kriging(name, solver.as_mut(), 1e-7);
    }
}

fn check_matrix_free(shape: Shape, sweeps: bool) {
    let (mut random, sum, series, at) = random_sum(shape, true);
    let truth = Truth::new(&mut random, &sum, &series, at.clone());
    let settings = settings(shape.seed, sweeps.then_some(0.0));
    let mut solver = MatrixFree::new(system(&sum, &series, &at), &sum, settings).unwrap();
    let error = (truth.check_solve("matrix-free", &mut solver) - truth.log_det) / 2.0;
    assert!(
        error.abs() < 4.0 * (solver.diagnostics().standard_error.unwrap() + 0.01),
        "log-likelihood off by {error}"
    );

    // The simulated trace is the same for any data, so the rest of the gradient
    // is exact.
    let zeros = Mat::zeros(truth.data.nrows(), 1);
    let [found, trace] = [&truth.data, &zeros].map(|data| solver.gradient(data.as_ref()).unwrap());
    let [exact, exact_trace] = [&truth.data, &zeros].map(|data| truth.gradient(data.as_ref()));
    let less = |a: &[f64], b: &[f64]| Vec::from_iter(a.iter().zip(b).map(|(a, b)| a - b));
    assert_close(
        "the quadratic form's gradient",
        less(&found, &trace),
        less(&exact, &exact_trace),
        1e-5,
    );
    // The trace is a mean over 256 data sets, each of whose scores has Fisher's
    // information as its variance.
    for (error, information) in less(&trace, &exact_trace).into_iter().zip(truth.fisher()) {
        assert!(
            error.abs() < 4.0 * (information / 256.0).sqrt(),
            "the trace is off by {error}, with an information of {information}"
        );
    }
    let information = solver.information(truth.data.get(.., ..1)).unwrap();
    assert_close(
        "information",
        entries(&information),
        entries(&truth.average_information()),
        1e-6,
    );
    truth.check_kriging("matrix-free", &mut solver, 0.15);
}

fn check_terms(shape: Shape, on_meshes: bool) {
    let (mut random, sum, series, at) = random_sum(shape, on_meshes);
    let rows = series.rows.count();
    let data = Mat::from_fn(rows, 1, |_, _| random.random_range(-0.4..0.4));
    let precision = inverse(&truth::observed(
        &series,
        &at,
        &truth::covariance(&sum, &series, &at),
    ));
    let weights = weights(&sum, &Linearised::constant(at.clone()), &series);
    for (term, number) in sum.terms.iter().zip(0..) {
        let own = truth::of_term(&sum, term, &series, &at);
        let cross = own.get(rows.., ..rows);
        let left = own.get(rows.., rows..) - cross * &precision * cross.transpose();
        for (name, mut solver) in exact_posteriors(&sum, &Arc::new(series.targeting(number)), &at) {
            condition_fully(solver.as_mut(), &at, &weights).unwrap();
            assert_close(
                name,
                entries(&solver.means(data.as_ref()).unwrap()),
                entries(&(cross * &precision * &data)),
                1e-6,
            );
            assert_close(
                name,
                solver.variances().unwrap(),
                left.diagonal().column_vector().iter().copied(),
                1e-7,
            );
        }
    }
}

/// The static field is one map for all the runs, and the mean is an intercept.
fn check_static(shape: Shape, on_meshes: bool) {
    let (mut random, dynamic, series, at) = random_sum(shape, on_meshes);
    let series = Arc::new(Series {
        targets: Schedule::new(series.steps(), []),
        ..Series::clone(&series)
    });
    let rows = series.rows.count();
    let at = truth::random_tangents(
        &mut random,
        at.with("static.range", &[3.0]).with("static.sd", &[0.4]),
    );
    let response = Mat::from_fn(rows, 1, |_, _| random.random_range(0.0..1.0));
    let loglik = |at: &Parameters| {
        // With ν = ½ the covariance is sd² exp(−2 distance / range).
        let lasting = Mat::from_fn(rows, rows, |i, j| {
            let distance =
                crate::mesh::geometry::distance(series.site(i).point, series.site(j).point);
            number(at, "static.sd").powi(2) * (-2.0 * distance / number(at, "static.range")).exp()
        });
        let covariance =
            truth::observed(&series, at, &truth::covariance(&dynamic, &series, at)) + lasting;
        let precision = inverse(&covariance);
        let intercept = (&precision * &response).sum() / precision.sum();
        let residual = &response - Mat::full(rows, 1, intercept);
        -0.5 * (rows as f64 * std::f64::consts::TAU.ln()
            + log_det(&covariance)
            + (residual.transpose() * precision * &residual)[(0, 0)])
    };
    let mut sum = dynamic.clone();
    sum.terms
        .push(Term::other(Arc::new(StaticField::matern(0.5))));
    let model = LatentModel::new(sum, Arc::new(Gaussian::default()));
    let knots = Knots::Places(series.sites.iter().map(|site| site.point).collect());
    let design = Mat::from_fn(rows, knots.count(), |row, knot| {
        f64::from(series.rows.sites[row] as usize == knot)
    });
    let columns = faer::concat![[Mat::<f64>::ones(rows, 1), design, response]];
    let regression = Regression {
        model: &model,
        series: &series,
        knots: Some(&knots),
        columns: columns.as_ref(),
    };
    let gradient = truth::differences(&at, loglik);
    for (name, mut solver) in exact_marginals(&dynamic, &series, &at.value) {
        let evaluation = regression
            .evaluate(solver.as_mut(), &at, Accuracy::Full)
            .unwrap();
        assert_close(
            name,
            [evaluation.normal.loglik().unwrap()],
            [loglik(&at.value)],
            1e-8,
        );
        assert_close(
            name,
            regression
                .gradient(solver.as_mut(), &evaluation, 1.0)
                .unwrap(),
            gradient.clone(),
            1e-5,
        );
    }
    if on_meshes && shape.steps == 6 {
        let mut solver = MatrixFree::new(
            system(&dynamic, &series, &at.value),
            &dynamic,
            settings(shape.seed, Some(0.15)),
        )
        .unwrap();
        let evaluation = regression
            .evaluate(&mut solver, &at, Accuracy::Full)
            .unwrap();
        let error = evaluation.normal.loglik().unwrap() - loglik(&at.value);
        assert!(
            error.abs() < 4.0 * (solver.diagnostics().standard_error.unwrap() + 0.01),
            "log-likelihood off by {error}"
        );
        // With the simulated trace replaced by an exact solver's, the gradient
        // is exact.
        let mut exact = Kalman::new(system(&dynamic, &series, &at.value));
        regression
            .evaluate(&mut exact, &at, Accuracy::Full)
            .unwrap();
        let zeros = Mat::zeros(rows, 1);
        let [simulated, trace] = [
            solver.gradient(zeros.as_ref()).unwrap(),
            exact.gradient(zeros.as_ref()).unwrap(),
        ];
        let found = regression.gradient(&mut solver, &evaluation, 1.0).unwrap();
        assert_close(
            "matrix-free",
            (0..2).map(|k| found[k] - simulated[k] + trace[k]),
            gradient,
            1e-5,
        );
    }
}
