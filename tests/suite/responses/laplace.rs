//! The approximation itself, against quadrature and finite differences.

use super::*;

const MESH: &str = "mesh.grid={x=[-6,18],y=[-6,18],nodes=[9,9]}";

/// The likelihood of two counts, and the posterior mean of the first one's rate, by the trapezoid rule.
fn by_quadrature(counts: [u32; 2], variance: f64, correlation: f64) -> [f64; 2] {
    const STEP: f64 = 0.01;
    let nodes = || (-900..900).map(|k| f64::from(k) * STEP);
    let chances = counts.map(|count| {
        let divisor: f64 = (1..=count).map(|k| f64::from(k).ln()).sum();
        Vec::from_iter(nodes().map(|eta| (f64::from(count) * eta - eta.exp() - divisor).exp()))
    });
    let left = 1.0 - correlation * correlation;
    let mut sums = [0.0; 2];
    for (a, first) in nodes().zip(&chances[0]) {
        for (b, second) in nodes().zip(&chances[1]) {
            let prior =
                (-(a * a - 2.0 * correlation * a * b + b * b) / (2.0 * variance * left)).exp();
            sums[0] += prior * first * second;
            sums[1] += prior * first * second * a.exp();
        }
    }
    [
        (sums[0] * STEP * STEP / (std::f64::consts::TAU * variance * left.sqrt())).ln(),
        sums[1] / sums[0],
    ]
}

#[test]
fn two_counts_agree_with_quadrature() {
    // An exponential covariance with κ = ½ and the variance τ²/(4πκ) = 1.
    let tau = std::f64::consts::TAU.sqrt();
    let settings = flags(&format!(
        "model.response=poisson model.family=continuum model.alpha=0 model.alpha_s=1.5 mean.terms=[] \
         parameters.kappa=0.5 parameters.c=1 parameters.gamma=[0,0] parameters.tau={tau}"
    ));
    // Laplace's error falls as one over the counts.
    for (counts, tolerance) in [([2, 5], 0.02), ([300, 500], 5e-4)] {
        let folder = Folder::new();
        folder.write(
            "data.csv",
            format!("x,y,time,value\n0,0,0,{}\n2,0,0,{}\n", counts[0], counts[1]),
        );
        let fit = folder.run(&format!(
            "fit data.csv --fix all --out model.json {settings}"
        ));
        let [loglik, rate] = by_quadrature(counts, 1.0, (-1_f64).exp());
        assert_near("loglik", &numbers(&fit["loglik"]), &[loglik], tolerance);
        folder.run("predict model.json --out map.csv");
        assert_relative(
            "rate",
            &folder.column("map.csv", "mean")[..1],
            &[rate],
            tolerance,
        );
    }
}

#[test]
fn the_gradient_is_that_of_the_likelihood() {
    let varying = "mean.terms=factor(time),varying(depth) \
         parameters.varying_depth.range=7 parameters.varying_depth.sd=0.3";
    let models = [
        format!("{AT_REST} {MESH} {varying}"),
        format!("{DRIFTING} {MESH} model.substeps=2 model.scheme=consistent-mass"),
        format!(
            "{DRIFTING} model.static_field=true parameters.static.range=9 parameters.static.sd=0.5"
        ),
    ];
    for (number, response) in RESPONSES
        .into_iter()
        .chain(["parameters.noise_sd=0.4"])
        .enumerate()
    {
        let folder = Folder::new();
        folder.readings([12, 5], &format!("{DRIFTING} {response}"), number as u64);
        let data = Data::read(folder.path("data.csv")).unwrap();
        for model in &models {
            let settings = format!("{model} {response}");
            let report = driftfield::loglik(&data, &config(&settings), true).unwrap();
            for (name, values) in report.parameters.iter() {
                let moved = |shift: f64| {
                    let own = Vec::from_iter(
                        values
                            .iter()
                            .enumerate()
                            .map(|(k, x)| x + f64::from(k == 0) * shift),
                    );
                    let own = if own.len() == 1 {
                        own[0].to_string()
                    } else {
                        format!("{own:?}").replace(' ', "")
                    };
                    driftfield::loglik(
                        &data,
                        &config(&format!("{settings} parameters.{name}={own}")),
                        false,
                    )
                    .unwrap()
                    .loglik
                };
                let shift = 1e-3 * values[0];
                let slope = (moved(shift) - moved(-shift)) / (2.0 * shift);
                let found = report.gradient.as_ref().unwrap().get(name).unwrap()[0];
                assert!(
                    (found - slope).abs() * values[0] < 5e-4,
                    "{settings}: {name}: {found} is not {slope}"
                );
            }
        }
    }
}

#[test]
fn with_no_reading_censored_it_is_the_gaussian_model() {
    let folder = Folder::new();
    folder.readings([15, 6], &format!("{DRIFTING} parameters.noise_sd=0.4"), 1);
    for model in [DRIFTING, AT_REST] {
        let results = ["", "model.response=censored data.floor=-100"].map(|response| {
            let settings = flags(&format!(
                "{model} {response} parameters.noise_sd=0.4 \
                 data.offset=effort {MESH} model.outliers=ignore"
            ));
            let fit = folder.run(&format!(
                "fit data.csv --fix all --out model.json {settings}"
            ));
            folder.run("forecast model.json --steps 2 --out ahead.csv");
            [
                numbers(&fit["loglik"]),
                folder.column("ahead.csv", "mean"),
                folder.column("ahead.csv", "sd_obs"),
            ]
            .concat()
        });
        assert_near(model, &results[0], &results[1], 1e-6);
    }
}

#[test]
fn the_matrix_free_engine_agrees_with_the_exact_one() {
    let folder = Folder::new();
    let settings = format!("{DRIFTING} {MESH} {}", RESPONSES[4]);
    folder.readings([60, 8], &settings, 2);
    let [exact, sampled] = ["cholesky", "matrix-free"].map(|engine| {
        let keys = flags(&format!("{settings} solver.engine={engine}"));
        folder.run(&format!("fit data.csv --fix all --out model.json {keys}"));
        folder.run("forecast model.json --steps 1 --out ahead.csv");
        (
            folder.run(&format!("loglik data.csv --gradient {keys}")),
            folder.column("ahead.csv", "mean"),
        )
    });
    let error = sampled.0["loglik_se"].as_f64().unwrap();
    assert_near(
        "loglik",
        &numbers(&sampled.0["loglik"]),
        &numbers(&exact.0["loglik"]),
        4.0 * error + 0.01,
    );
    let in_logs = |fit: &Value| {
        Vec::from_iter(
            numbers(&fit["gradient"])
                .iter()
                .zip(numbers(&fit["parameters"]))
                .map(|(g, x)| g * x),
        )
    };
    assert_near("gradient", &in_logs(&sampled.0), &in_logs(&exact.0), 2.5);
    assert_relative("forecast", &sampled.1, &exact.1, 0.03);
}

#[test]
fn vecchias_likelihood_with_every_earlier_reading_is_the_dense_one() {
    // Both take the mean's coefficients as known, since there are none.
    for (number, response) in RESPONSES.into_iter().enumerate().skip(2) {
        let folder = Folder::new();
        let settings = format!("{DRIFTING} {response}");
        folder.readings([10, 3], &settings, number as u64);
        let keys = flags(&format!("{settings} mean.terms=[] solver.neighbours=200"));
        let [dense, local] = ["exact", "vecchia"].map(|kind| {
            let keys = format!("{keys} --set solver.likelihood={kind}");
            folder.run(&format!("fit data.csv --fix all --out model.json {keys}"));
            folder.run("forecast model.json --steps 1 --out ahead.csv");
            let report = folder.run(&format!("loglik data.csv --gradient {keys}"));
            (report, folder.column("ahead.csv", "mean"))
        });
        assert_eq!(local.0["engine"], "vecchia");
        for (key, tolerance) in [("loglik", 0.003), ("gradient", 0.03)] {
            let [found, expected] = [&local.0, &dense.0].map(|report| numbers(&report[key]));
            assert_near(response, &found, &expected, tolerance);
        }
        assert_relative(response, &local.1, &dense.1, 0.003);
    }
}

#[test]
fn a_fit_by_vecchias_likelihood_is_near_the_dense_one_and_gives_totals() {
    let folder = Folder::new();
    let truth = format!("{DRIFTING} {}", RESPONSES[4]);
    folder.readings([40, 12], &truth, 5);
    let keys = unknown(&format!("{truth} mean.terms=intercept,depth"));
    let [dense, local] = ["exact", "vecchia"].map(|kind| {
        let fit = folder.run(&format!(
            "fit data.csv --out model.json {keys} --set solver.likelihood={kind}"
        ));
        folder.run("aggregate model.json --at data.csv --statistic total --out totals.csv");
        (
            fit,
            ["mean", "sd"].map(|name| folder.column("totals.csv", name)),
        )
    });
    let [found, expected] = [&local.0, &dense.0].map(|fit| numbers(&fit["parameters"]));
    let errors = numbers(&dense.0["standard_errors"]);
    let misses = (0..errors.len()).map(|k| (found[k] - expected[k]) / errors[k]);
    assert_near(
        "parameters",
        &Vec::from_iter(misses),
        &vec![0.0; errors.len()],
        1.0,
    );
    let [found, expected] = [&local.0, &dense.0].map(|fit| numbers(&fit["coefficients"]));
    assert_near("coefficients", &found, &expected, 0.1);
    assert_relative("totals", &local.1[0], &dense.1[0], 0.05);
    assert_relative("their sd", &local.1[1], &dense.1[1], 0.25);
}
