//! Estimates, scores, updates and refusals.

use super::*;

#[test]
fn each_response_recovers_its_parameters_and_covers_held_out_rows() {
    for (number, response) in RESPONSES.into_iter().enumerate() {
        let folder = Folder::new();
        let truth = format!("{DRIFTING} {response}");
        folder.readings([40, 25], &truth, 10 + number as u64);
        let orders = flags("model.alpha=0 model.alpha_s=2");
        let result = folder.run(&format!(
            "validate data.csv --test-column test {orders}{}",
            unknown(response)
        ));
        let names = [
            "kappa",
            "gamma",
            "noise_sd",
            "dispersion",
            "power",
            "shape",
            "presence_slope",
        ];
        let names = names
            .into_iter()
            .filter(|name| truth.contains(&format!(".{name}=")));
        let names = Vec::from_iter(names);
        assert_near(
            response,
            &numbers(&result["fit"]["derived"]["velocity"]),
            &[1.5, -0.5],
            0.6,
        );
        assert_recovered(&result["fit"], &truth, &names, 3.5);
        let scores = &result["scores"][0];
        assert_eq!(
            (scores["horizon"].as_u64(), scores["count"].as_u64()),
            (Some(0), Some(143))
        );
        assert_near(response, &numbers(&scores["coverage90"]), &[0.9], 0.1);
    }
}

#[test]
fn a_flow_is_found_in_thousands_of_counts_with_no_mesh() {
    let folder = Folder::new();
    let truth = format!("{DRIFTING} model.response=poisson");
    folder.readings([250, 10], &truth, 7);
    let fit = folder.run("fit data.csv --set model.response=poisson");
    assert_eq!(fit["engine"], "vecchia", "{}", fit["choices"]);
    // The orders are chosen too, so of the parameters only γ/c compares with the truth.
    let c = fit["parameters"]["c"].as_f64().unwrap();
    let velocity = numbers(&fit["derived"]["velocity"]);
    let errors = numbers(&fit["standard_errors"]["gamma"]);
    let misses = [0, 1].map(|k| (velocity[k] - [1.5, -0.5][k]) * c / errors[k]);
    assert_near("velocity, in standard errors", &misses, &[0.0; 2], 2.0);
    assert!(errors.iter().all(|error| error / c < 0.5), "{errors:?}");
}

#[test]
fn a_long_record_gets_a_static_field_only_where_a_pattern_lasts() {
    let folder = Folder::new();
    for (sd, lasts) in [(0.01, false), (0.8, true)] {
        let truth = format!("{AT_REST} parameters.static.sd={sd} model.response=poisson");
        folder.readings([34, 130], &truth, 6);
        let fit = folder.run("fit data.csv --set model.response=poisson --set model.velocity=none");
        let choices = fit["choices"].to_string();
        assert_eq!(choices.contains("each third"), !lasts, "{choices}");
        assert_eq!(fit["model"]["static_field"] == true, lasts, "{choices}");
    }
}

#[test]
fn the_automatic_model_finds_a_flow_only_where_there_is_one() {
    let folder = Folder::new();
    let fit = || folder.run("fit data.csv --set model.response=poisson");
    folder.readings([40, 15], &format!("{DRIFTING} model.response=poisson"), 3);
    let drifting = fit();
    assert_near(
        "velocity",
        &numbers(&drifting["derived"]["velocity"]),
        &[1.5, -0.5],
        0.6,
    );
    let speeds = numbers(&drifting["derived"]["intervals"]["speed"]);
    assert!(
        speeds[0] < drifting["derived"]["speed"].as_f64().unwrap() && speeds[1] > 1.4,
        "{speeds:?}"
    );
    folder.readings(
        [60, 10],
        &format!("{AT_REST} parameters.decay=0.05 parameters.static.sd=1 model.response=poisson"),
        4,
    );
    let model = &fit()["model"];
    assert!(
        model["dynamics"] == "independent" && model["static_field"] == true,
        "{model}"
    );
}

#[test]
fn heavy_tails_keep_wild_readings_out_of_the_map() {
    let folder = Folder::new();
    let mut columns = sample(30, 15, 5);
    let clean = columns[3].clone();
    columns[3]
        .iter_mut()
        .step_by(23)
        .for_each(|value| *value += 15.0);
    table(&columns).write(folder.path("data.csv")).unwrap();
    folder.run("fit data.csv --set model.response=student --out model.json");
    folder.run("predict model.json --at data.csv --out map.csv");
    assert_near("map", &folder.column("map.csv", "mean"), &clean, 1.3);
}

#[test]
fn a_coefficient_that_varies_in_space_is_mapped() {
    let folder = Folder::new();
    folder.readings(
        [50, 10],
        "model.dynamics=independent parameters.range=6 parameters.sd=0.3 parameters.noise_sd=0.2",
        6,
    );
    let [x, y, time, depth, noise] =
        ["x", "y", "time", "depth", "value"].map(|name| folder.column("data.csv", name));
    let effect = Vec::from_iter(
        x.iter()
            .zip(&depth)
            .map(|(x, depth)| (x / 3.0).sin() * depth),
    );
    let values = noise.iter().zip(&effect).map(|(a, b)| a + b).collect();
    table(&[x, y, time, values])
        .with_numbers("depth", depth)
        .unwrap()
        .write(folder.path("data.csv"))
        .unwrap();
    folder.run("fit data.csv --set mean.terms=intercept,varying(depth) --out model.json");
    folder.run("predict model.json --at data.csv --by-component --out map.csv");
    let [whole, trend, varying] =
        ["mean", "mean_trend", "mean_varying_depth"].map(|name| folder.column("map.csv", name));
    let found = Vec::from_iter(trend.iter().zip(&varying).map(|(a, b)| a + b));
    assert!(correlation(&found, &effect) > 0.97);
    let rest = Vec::from_iter(whole.iter().zip(&found).map(|(a, b)| a - b));
    assert!(correlation(&rest, &folder.column("map.csv", "mean_field1")) > 0.95);
}

#[test]
fn an_update_is_the_fit_to_all_the_rows_and_a_forecast_uses_only_the_past() {
    let folder = Folder::new();
    let settings = format!("{AT_REST} {} mesh.nodes=80", RESPONSES[3]);
    folder.readings([20, 8], &settings, 7);
    let keys = format!("--fix all {}", flags(&settings));
    folder.run(&format!("fit data.csv --until 5 --out early.json {keys}"));
    folder.run("update early.json data.csv --from 6 --until 6 --out updated.json");
    folder.run(&format!("fit data.csv --until 6 --out later.json {keys}"));
    folder.run(&format!(
        "validate data.csv --train-until 5 --out rolling.csv {keys}"
    ));
    let [updated, later] = ["updated", "later"].map(|name| {
        folder.run(&format!(
            "forecast {name}.json --steps 1 --at data.csv --out ahead.csv"
        ));
        folder.column("ahead.csv", "mean")
    });
    assert_relative("update", &updated, &later, 1e-5);
    assert_relative(
        "rolling",
        &folder.column("rolling.csv", "mean")[20..],
        &later,
        1e-5,
    );
}

#[test]
fn amounts_do_not_depend_on_their_unit() {
    let folder = Folder::new();
    folder.readings([30, 6], &format!("{AT_REST} {}", RESPONSES[6]), 8);
    let mut columns = ["x", "y", "time", "value"].map(|name| folder.column("data.csv", name));
    for response in ["tweedie", "delta-gamma", "student"] {
        let means = [1e3, 1e-3].map(|factor| {
            columns[3].iter_mut().for_each(|value| *value *= factor);
            let model = driftfield::fit(
                &data(&columns),
                &config(&format!("model.response={response}")),
            )
            .unwrap();
            model
                .forecast(1, &Targets::Stations)
                .unwrap()
                .numbers("mean")
                .unwrap()
        });
        assert_relative(
            response,
            &Vec::from_iter(means[0].iter().map(|mean| mean / 1e3)),
            &means[1],
            1e-3,
        );
    }
}

#[test]
fn a_prior_moves_the_estimate_to_where_the_slopes_cancel() {
    for response in ["parameters.noise_sd=0.4", RESPONSES[4]] {
        let folder = Folder::new();
        folder.readings([20, 4], &format!("{DRIFTING} {response}"), 9);
        let model = unknown(&format!(
            "{response} model.dynamics=independent model.static_field=false"
        ));
        let priors = flags(
            "priors.range={below=10,probability=0.05} priors.sd={above=0.5,probability=0.01}",
        );
        let fit = folder.run(&format!("fit data.csv {model}{priors}"));
        let at = fit["parameters"].as_object().unwrap();
        let given: String = at
            .iter()
            .map(|(name, value)| format!(" --set parameters.{name}={value}"))
            .collect();
        let gradient =
            &folder.run(&format!("loglik data.csv --gradient {model}{given}"))["gradient"];
        let [range, sd] = ["range", "sd"].map(|name| at[name].as_f64().unwrap());
        let found = [
            range * gradient["range"].as_f64().unwrap(),
            sd * gradient["sd"].as_f64().unwrap(),
        ];
        // In the logarithms, the priors' slopes are λ/range − 1 and 1 − λ sd.
        assert_near(
            response,
            &found,
            &[
                1.0 + 10.0 * 0.05_f64.ln() / range,
                -sd * 0.01_f64.ln() / 0.5 - 1.0,
            ],
            0.3,
        );
    }
}

#[test]
fn what_a_response_cannot_take_is_refused_with_its_row() {
    let folder = Folder::new();
    let cases = [
        ("poisson", "-1", "cannot be negative"),
        ("negative-binomial", "2.5", "whole number"),
        ("binomial", "2", "data.trials"),
        ("gamma", "0", "above zero"),
        ("tweedie", "-0.1", "cannot be negative"),
    ];
    for (response, value, phrase) in cases {
        folder.write(
            "data.csv",
            format!("x,y,time,value\n0,0,0,1\n1,0,0,1\n0,1,0,{value}\n"),
        );
        folder.refuses(
            &format!("fit data.csv --set model.response={response}"),
            &["data.csv", "row 4", phrase],
        );
    }
    folder.network(10, 12.0, 4);
    let cases = [
        ("model.response=censored", "data.floor"),
        ("data.trials=x", "model.response=binomial"),
        ("data.offset=effort", "no column `effort`"),
        (
            "model.response=student model.transform=log",
            "model.transform",
        ),
        ("priors.sd={above=-1,probability=0.1}", "priors.sd"),
    ];
    for (settings, phrase) in cases {
        folder.refuses(&format!("fit layout.csv {}", flags(settings)), &[phrase]);
    }
    folder.refuses(
        "validate layout.csv --test-column x",
        &["row 2", "must be 1"],
    );
}

#[test]
fn separation_and_a_collapsed_variance_are_warned_of() {
    let folder = Folder::new();
    let warnings = |line: &str| folder.run(line)["warnings"].to_string();
    folder.layout((30, 12.0), 5, ("", &[String::new()]), |row, _| {
        if row / 30 == 2 {
            0.0
        } else {
            (3 + row * row % 2) as f64
        }
    });
    let found = warnings(
        "fit layout.csv --set model.response=poisson --set mean.terms=factor(time) --out model.json",
    );
    assert!(
        found.contains("separation") && found.contains("time 2") && found.contains("collapsed"),
        "{found}"
    );
    folder.run("aggregate model.json --out mean.csv");
    let means = folder.column("mean.csv", "mean");
    assert!(means[2] < 0.1 && (means[0] - 3.5).abs() < 0.2, "{means:?}");
    folder.run("report model.json --out report.html");
    assert!(
        folder
            .text("report.html")
            .contains("<h2>Residuals</h2>\n<p class=\"aside\">Each reading")
    );
}

/// A Gaussian fit is consistent under any noise that has a variance.
#[test]
fn heavy_tails_leave_the_range_as_a_gaussian_fit_finds_it() {
    let folder = Folder::new();
    let truth =
        format!("{DRIFTING} model.response=student parameters.noise_sd=0.3 parameters.df=4");
    folder.readings([40, 25], &truth, 3);
    let [gaussian, student] = ["gaussian", "student"].map(|response| {
        let settings = flags(&format!(
            "model.family=continuum model.alpha=0 model.alpha_s=2 model.response={response}"
        ));
        numbers(&folder.run(&format!("fit data.csv {settings}"))["derived"]["range"])
    });
    assert_relative("range", &student, &gaussian, 0.12);
}
