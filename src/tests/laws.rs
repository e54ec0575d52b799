//! Each response's law against its own density, summed by brute force.

use crate::likelihood::{Family, Law, Prediction, Reading, Response};
use crate::linalg::{Dual, moments, stream};
use crate::parameter::Parameters;

const RESPONSES: [Response; 8] = [
    Response::Student,
    Response::Censored,
    Response::Binomial,
    Response::Poisson,
    Response::NegativeBinomial,
    Response::Gamma,
    Response::Tweedie,
    Response::DeltaGamma,
];

fn law(response: Response, dispersion: f64) -> (Box<dyn Law>, Reading) {
    let named = [
        ("noise_sd", 0.6),
        ("df", 9.0),
        ("dispersion", dispersion),
        ("power", 1.4),
        ("shape", 2.5),
        ("presence_intercept", 0.3),
        ("presence_slope", 1.2),
    ];
    let at = named
        .iter()
        .fold(Parameters::default(), |at, (name, value)| {
            at.with(name, &[*value])
        });
    let limits = if response == Response::Censored {
        [0.0, 1.5]
    } else {
        Reading::of(0.0).limits
    };
    let law = Family {
        response,
        unit: 2.0,
    }
    .law(&at.constant())
    .unwrap();
    (
        law,
        Reading {
            value: 0.0,
            trials: 12.0,
            limits,
        },
    )
}

/// The values that a reading can take, each with its probability.
fn masses(response: Response, law: &dyn Law, reading: Reading, eta: f64) -> Vec<(f64, f64)> {
    const STEP: f64 = 0.002;
    let between = |low: f64, high: f64| {
        (0..((high - low) / STEP).round() as usize)
            .map(move |k| (low + (k as f64 + 0.5) * STEP, STEP))
    };
    let cells: Vec<(f64, f64)> = match response {
        Response::Binomial => (0..=12).map(|k| (f64::from(k), 1.0)).collect(),
        Response::Poisson | Response::NegativeBinomial => {
            (0..300).map(|k| (f64::from(k), 1.0)).collect()
        }
        Response::Student => between(-80.0, 80.0).collect(),
        Response::Censored => between(0.0, 1.5).chain([(0.0, 1.0), (1.5, 1.0)]).collect(),
        Response::Gamma => between(0.0, 60.0).collect(),
        _ => between(0.0, 60.0).chain([(0.0, 1.0)]).collect(),
    };
    let mass = |(value, width): (f64, f64)| {
        let reading = Reading { value, ..reading };
        (
            value,
            width
                * (law.normaliser(&reading) + law.kernel(&reading, eta.into()).value)
                    .value
                    .exp(),
        )
    };
    cells.into_iter().map(mass).collect()
}

#[test]
fn a_density_sums_to_one_and_gives_the_moments_the_distribution_and_the_draws() {
    let long_series = [(Response::Tweedie, 0.004)];
    for (response, dispersion) in RESPONSES
        .map(|response| (response, 1.3))
        .into_iter()
        .chain(long_series)
    {
        let (law, reading) = law(response, dispersion);
        let eta = 0.7;
        let masses = masses(response, &*law, reading, eta);
        let expected =
            |of: &dyn Fn(f64) -> f64| masses.iter().map(|&(y, mass)| of(y) * mass).sum::<f64>();
        let mean = law.mean(&reading, eta);
        let variance = law.variance(&reading, eta);
        let cut = if response.is_count() || dispersion < 1.0 {
            2.0
        } else {
            1.0
        };
        let below = law.below(
            &Reading {
                value: cut,
                ..reading
            },
            eta,
        );
        let pairs = [
            (expected(&|_| 1.0), 1.0),
            (expected(&|y| y), mean),
            (expected(&|y| (y - mean).powi(2)), variance),
            (expected(&|y| f64::from(y < cut)), below[0]),
            (expected(&|y| f64::from(y <= cut)), below[1]),
        ];
        assert!(
            pairs.iter().all(|(a, b)| (a - b).abs() < 1e-4),
            "{response:?}: {pairs:?}"
        );
        let mut random = stream(1, 0);
        let draws = Vec::from_iter((0..40_000).map(|_| law.draw(&reading, eta, &mut random)));
        let (centre, sd) = moments(draws.iter().copied());
        assert!(
            (centre - mean).abs() < 0.02 * sd && (sd / variance.sqrt() - 1.0).abs() < 0.03,
            "{response:?}"
        );
    }
}

#[test]
fn a_kernel_has_the_slopes_of_its_value() {
    for response in RESPONSES {
        let (law, reading) = law(response, 1.3);
        for (value, eta) in [(0.0, -1.0), (1.0, 0.4), (3.0, 2.5), (0.0, 12.0)] {
            let kernel = law.kernel(&Reading { value, ..reading }, Dual::new(eta, 1.0));
            let near = |a: f64, b: f64| (a - b).abs() < 1e-8 * (1.0 + b.abs());
            assert!(near(kernel.value.slope, kernel.slope.value), "{response:?}");
            assert!(
                response == Response::Student || near(-kernel.slope.slope, kernel.weight.value),
                "{response:?}"
            );
        }
    }
}

#[test]
fn a_prediction_agrees_with_many_draws() {
    for response in RESPONSES {
        let (law, reading) = law(response, 1.3);
        let reading = Reading {
            value: 1.0,
            ..reading
        };
        let mut random = stream(2, 0);
        let mut draw = || {
            let eta = 0.5 + 0.6 * crate::linalg::gaussian(&mut random);
            law.draw(&reading, eta, &mut random)
        };
        let draws = Vec::from_iter((0..100_000).map(|_| draw()));
        let average = |of: &dyn Fn(f64) -> f64| moments(draws.iter().map(|&y| of(y))).0;
        let prediction = Prediction::new(&*law, reading, [0.5, 0.36]);
        let scored = prediction.scored(&mut stream(3, 0));
        let (mean, sd) = moments(draws.iter().copied());
        assert!(
            (scored.mean - mean).abs() < 0.015 * sd && (scored.sd / sd - 1.0).abs() < 0.03,
            "{response:?}"
        );
        assert!(
            (scored.below[1] - average(&|y| f64::from(y <= 1.0))).abs() < 0.006,
            "{response:?}"
        );
        let high = prediction.quantile(0.8, response.is_count());
        assert!(
            average(&|y| f64::from(y < high)) < 0.806 && average(&|y| f64::from(y <= high)) > 0.794,
            "{response:?}"
        );
        let apart = moments(draws.windows(2).map(|pair| (pair[0] - pair[1]).abs())).0;
        let crps = average(&|y| (y - 1.0).abs()) - apart / 2.0;
        assert!((scored.crps / crps - 1.0).abs() < 0.15, "{response:?}");
        let width = if response.is_count() { 1.0 } else { 0.1 };
        let density = average(&|y| f64::from((y - 1.0).abs() < width / 2.0)) / width;
        assert!(
            (scored.log_score + density.ln()).abs() < 0.08,
            "{response:?}"
        );
    }
}
