//! The conditional likelihood and its kriging against their definitions, by
//! dense algebra.

use std::ops::Range;

use proptest::prelude::*;

use super::sums::{Shape, cases, random_sum, shapes};
use super::truth::{self, Truth};
use super::*;
use crate::solver::each::{Conditional, WindowKriging};
use crate::solver::{Filter, Marginal, condition_fully};

proptest! {
    #![proptest_config(cases(24))]

    #[test]
    fn each_step_is_given_the_lags_before_it(shape in shapes(), lags in 1..=3_usize) {
        check_likelihood(shape, lags);
    }

    #[test]
    fn forecasts_are_kriged_from_the_lags_before_their_origin(shape in shapes(), lags in 1..=3_usize) {
        check_forecasts(shape, lags);
    }

    #[test]
    fn it_is_exact_with_as_many_lags_as_steps(shape in shapes()) {
        let (mut random, sum, series, at) = random_sum(Shape { steps: 6, ..shape }, false);
        let truth = Truth::new(&mut random, &sum, &series, at);
        let slots = series.row_slots();
        let mut likelihood = Conditional::new(sum.clone(), series.clone(), &slots, 6, &truth.weights);
        truth.check_likelihood("conditional", &mut likelihood);
        let mut kriging = WindowKriging::new(sum, series, &slots, 6, &truth.weights);
        truth.check_kriging("window", &mut kriging, 1e-7);
    }
}

fn row_covariance(sum: &Sum, series: &Arc<Series>, at: &Parameters) -> Mat<f64> {
    truth::observed(series, at, &truth::covariance(sum, series, at))
}

/// log det C and C⁻¹ of the density Π p(a step | the lags before it).
fn conditioned(series: &Series, covariance: &Mat<f64>, lags: usize) -> (f64, Mat<f64>) {
    let mut total = 0.0;
    let mut precision = Mat::zeros(covariance.nrows(), covariance.ncols());
    for run in &series.runs {
        for step in run.clone() {
            let first = step.saturating_sub(lags).max(run.start);
            for (steps, sign) in [(first..step + 1, 1.0), (first..step, -1.0)] {
                let rows = series.rows.during(steps);
                let own = covariance.get(rows.clone(), rows.clone()).to_owned();
                total += sign * log_det(&own);
                let mut block = precision.get_mut(rows.clone(), rows);
                block += Scale(sign) * inverse(&own);
            }
        }
    }
    (total, precision)
}

fn check_likelihood(shape: Shape, lags: usize) {
    let (mut random, sum, series, at) = random_sum(shape, false);
    let Truth {
        at, weights, data, ..
    } = Truth::new(&mut random, &sum, &series, at);
    let exact = |at: &Parameters| conditioned(&series, &row_covariance(&sum, &series, at), lags);
    let gradient = |x: MatRef<'_, f64>| {
        truth::differences(&at, |at| {
            let (log_det, precision) = exact(at);
            let products = x.transpose() * precision * x;
            -0.5 * (log_det + products.diagonal().column_vector().sum())
        })
    };
    let (log_det, precision) = exact(&at.value);
    let mut solver = Conditional::new(
        sum.clone(),
        series.clone(),
        &series.row_slots(),
        lags,
        &weights,
    );

    let (found, solved) = solver.evaluate(&at, &weights, data.as_ref()).unwrap();
    assert_close("log det", [found], [log_det], 1e-8);
    assert_close(
        "solve",
        entries(&solved),
        entries(&(&precision * &data)),
        1e-7,
    );
    let found = solver.gradient(data.as_ref()).unwrap();
    assert_close("gradient", found, gradient(data.as_ref()), 1e-5);

    // One column enters through its lagged moments alone.
    let column = data.get(.., ..1);
    let (found, square) = solver.products(&at, &weights, column).unwrap();
    let expected = column.transpose() * &precision * column;
    assert_close(
        "moments",
        [found, square[(0, 0)]],
        [log_det, expected[(0, 0)]],
        1e-8,
    );
    let found = solver
        .gradient_of(column, Mat::full(1, 1, 1.5).as_ref())
        .unwrap();
    let expected = gradient((Scale(1.5) * column).as_ref());
    assert_close("gradient from moments", found, expected, 1e-5);
}

fn check_forecasts(shape: Shape, lags: usize) {
    let (mut random, sum, series, at) = random_sum(shape, false);
    let Truth { weights, data, .. } = Truth::new(&mut random, &sum, &series, at.clone());
    let latent = truth::covariance(&sum, &series, &at);
    let observed = truth::observed(&series, &at, &latent);
    let column = data.get(.., ..1);
    let mut solver = WindowKriging::new(sum, series.clone(), &series.row_slots(), lags, &weights);
    condition_fully(&mut solver, &at, &weights).unwrap();
    let steps: Vec<usize> = series.rows.entries().map(|entry| entry.0).collect();
    // The window ends at the last step with a reading.
    let window = |origin: usize| -> Range<usize> {
        let start = series
            .runs
            .iter()
            .find(|run| run.contains(&origin))
            .unwrap()
            .start;
        let last = (start..=origin).rfind(|step| steps.contains(step));
        last.map_or(0..0, |last| {
            series
                .rows
                .during((last + 1).saturating_sub(lags).max(start)..last + 1)
        })
    };
    let horizons = [1, 2];
    let all = solver.forecasts(column, &|_| true, &horizons).unwrap();
    for (found, horizon) in all.into_iter().zip(horizons) {
        let kriged = |&row: &usize| {
            let past = window(steps[row] - horizon);
            let cross = latent.get(row..row + 1, past.clone());
            let weights = cross * inverse(&observed.get(past.clone(), past.clone()).to_owned());
            let mean = (&weights * column.get(past, ..))[(0, 0)];
            (
                mean,
                latent[(row, row)] - (weights * cross.transpose())[(0, 0)],
            )
        };
        let (means, variances): (Vec<f64>, Vec<f64>) = found.rows.iter().map(kriged).unzip();
        assert_close("means", found.means, means, 1e-7);
        assert_close("variances", found.variances, variances, 1e-7);
    }
}
