//! The automatic model of a network, and the correction of its forecasts.

use std::f64::consts::TAU;

use driftfield::{Model, Split, Validation};

use super::*;

const STATIONS: usize = 16;
/// A station that repeats a distant one would be set aside as misplaced.
const KEEP_ALL: &str = "model.outliers=flag";

/// A sample whose readings are changed by `change(station, step, reading)`.
fn changed(steps: usize, seed: u64, change: impl Fn(usize, f64, f64) -> f64) -> [Vec<f64>; 4] {
    let mut columns = sample(STATIONS, steps, seed);
    for (row, value) in columns[3].iter_mut().enumerate() {
        *value = change(row % STATIONS, (row / STATIONS) as f64, *value);
    }
    columns
}

/// Stations with levels of their own and a cycle of 12 steps. The first repeats
/// what the last read a step before, as no stationary field would.
fn uneven(steps: usize, seed: u64) -> [Vec<f64>; 4] {
    let plain = sample(STATIONS, steps, seed);
    changed(steps, seed, |station, step, value| {
        let value = match station == 0 && step > 0.0 {
            true => 0.2 * value + 0.8 * plain[3][STATIONS * step as usize - 1],
            false => value,
        };
        value + 2.0 * (station as f64).sin() + 1.5 * (TAU * step / 12.0).cos()
    })
}

fn fit(columns: &[Vec<f64>; 4]) -> Model {
    driftfield::fit(&data(columns), &Config::default()).unwrap()
}

fn report(model: &Model) -> Value {
    serde_json::to_value(model.report()).unwrap()
}

fn rolling(columns: &[Vec<f64>; 4], until: usize, settings: &str) -> Validation {
    let split = Split::Rolling(until.to_string(), vec![1, 2]);
    driftfield::validate(&data(columns), &config(settings), &split).unwrap()
}

#[track_caller]
fn assert_chosen(model: &Model, phrases: &[&str]) {
    let choices = model.report().choices.join("\n");
    for phrase in phrases {
        assert!(choices.contains(phrase), "{phrase}: {choices}");
    }
}

#[track_caller]
fn assert_flow(model: &Model) {
    let velocity = numbers(&report(model)["derived"]["velocity"]);
    assert_near("velocity", &velocity, &[1.5, -0.5], 0.3);
}

#[test]
fn one_field_is_given_nothing_more() {
    let model = fit(&sample(STATIONS, 300, 1));
    assert_chosen(
        &model,
        &[
            "No cycle and no trend",
            "No second drifting field",
            "One mean for all",
            "No anisotropy",
            "No lasting noise",
        ],
    );
    assert_flow(&model);
    let report = report(&model);
    assert_eq!(report["likelihood"], "conditional");
    assert_eq!(report["warnings"], serde_json::json!([]));
}

#[test]
fn levels_cycles_and_a_trend_are_found_and_so_is_the_flow() {
    let model = fit(&changed(400, 2, |station, step, value| {
        let angle = TAU * step / 12.0;
        let spread = (0.5 * angle.sin()).exp();
        spread * (value - 5.0) + 2.0 * (station as f64).sin() + 1.5 * angle.cos() + step / 50.0
    }));
    assert_chosen(
        &model,
        &[
            "A cycle of 12",
            "in the variance",
            "A linear trend",
            "A mean for each station",
        ],
    );
    assert_flow(&model);
}

#[test]
fn two_fields_and_station_noise_are_found() {
    let folder = Folder::new();
    folder.network(30, 12.0, 200);
    folder.draw(
        "data.csv",
        "layout.csv",
        &format!("{} {}", sums::TWO, sums::STATIONS),
        0,
    );
    let fit = folder.run("fit data.csv --out model.json");
    assert_eq!(fit["fields"].as_array().unwrap().len(), 2);
    assert_near(
        "velocity",
        &numbers(&fit["derived"]["velocity"]),
        &[1.5, -0.5],
        0.2,
    );
    assert_relative(
        "station_sd",
        &numbers(&fit["parameters"]["station_sd"]),
        &[0.3],
        0.3,
    );

    // What needs a mesh gets one.
    folder.run("matrices model.json --out matrices");
    folder.run("predict model.json --out map.vtu");
    folder.run("report model.json --out report.html");
    assert!(
        folder
            .text("report.html")
            .contains("A second drifting field")
    );

    let released = folder.run("fit data.csv --until 20 --set model.automatic=false");
    assert_eq!(released["fields"].as_array().unwrap().len(), 1);
    assert!(released["parameters"]["station_sd"].is_null());
    assert_eq!(released["choices"], serde_json::json!([]));
}

#[test]
fn a_skewed_record_is_told_of_a_transform_and_left_as_it_is() {
    let model = fit(&changed(150, 3, |_, _, value| (2.0 * value).exp()));
    assert_chosen(&model, &["transform=log"]);
    assert!(report(&model)["model"]["transform"].is_null());
}

#[test]
fn the_correction_learns_what_no_stationary_field_has_and_stays_calibrated() {
    let columns = uneven(700, 4);
    let [with, without] = ["", "model.correction=none"]
        .map(|key| rolling(&columns, 499, &format!("{KEEP_ALL} {key}")));
    let of_first = |validation: &Validation| {
        let [x, horizon, observed, mean, sd] = ["x", "horizon", "observed", "mean", "sd_obs"]
            .map(|name| validation.predictions.numbers(name).unwrap());
        let rows = (0..x.len()).filter(|&k| x[k] == columns[0][0] && horizon[k] == 1.0);
        let squares = rows.map(|k| [(observed[k] - mean[k]).powi(2), sd[k] * sd[k]]);
        squares.fold([0.0; 2], |a, b| [a[0] + b[0], a[1] + b[1]])
    };
    let [error, variance] = of_first(&with);
    assert!(error < 0.5 * of_first(&without)[0]);
    assert!(
        (0.5..1.5).contains(&(error / variance)),
        "{error} {variance}"
    );
    for (with, without) in with.scores.iter().zip(&without.scores) {
        assert_relative(
            "uncorrected",
            &[with.uncorrected_rmse.unwrap()],
            &[without.rmse],
            1e-9,
        );
        assert!(without.uncorrected_rmse.is_none());
        assert!((0.86..0.94).contains(&with.coverage90), "{with:?}");
    }
}

#[test]
fn no_corrected_forecast_changes_with_the_data_after_its_origin() {
    let plain = rows(&uneven(300, 5), |row| row % 11 != 3);
    let mut later = plain.clone();
    for row in (0..later[3].len()).filter(|&row| plain[2][row] > 250.0) {
        later[3][row] *= -3.0;
    }
    let [a, b] = [plain, later].map(|columns| rolling(&columns, 199, "").predictions);
    let [time, horizon] = ["time", "horizon"].map(|name| a.numbers(name).unwrap());
    for name in ["mean", "sd_obs"] {
        let [a, b] = [&a, &b].map(|table| table.numbers(name).unwrap());
        for k in 0..time.len() {
            let is_early = time[k] - horizon[k] <= 250.0;
            assert!(!is_early || a[k] == b[k], "{name} at {}", time[k]);
            assert!(is_early || name != "mean" || a[k] != b[k]);
        }
    }
}

#[test]
fn a_saved_correction_serves_forecasts_updates_maps_and_draws_alike() {
    let all = rows(&uneven(420, 6), |row| row % 13 != 3);
    let between = |from: f64, to: f64| rows(&all, |row| (from..to).contains(&all[2][row]));
    let reopened = |model: Model| Model::from_json(&model.to_json()).unwrap();
    let first = reopened(fit(&between(0.0, 200.0)));
    let mut updated = first.clone();
    for (from, to) in [(200.0, 201.0), (201.0, 400.0), (400.0, 410.0)] {
        updated = reopened(updated.update(&data(&between(from, to)), false).unwrap());
    }
    let validation = rolling(&all, 199, "").predictions;
    let [time, horizon] = ["time", "horizon"].map(|name| validation.numbers(name).unwrap());
    // An update also refines the coefficients of the trend.
    for (model, next, tolerance) in [(&first, 200.0, 1e-8), (&updated, 410.0, 0.05)] {
        let forecast = model
            .predict(&Targets::At(data(&between(next, next + 1.0))))
            .unwrap();
        for name in ["mean", "sd_obs"] {
            let rolled = validation.numbers(name).unwrap();
            let own = (0..time.len()).filter(|&k| time[k] == next && horizon[k] == 1.0);
            let mut rolled: Vec<f64> = own.map(|k| rolled[k]).collect();
            let mut found = forecast.numbers(name).unwrap();
            rolled.sort_by(f64::total_cmp);
            found.sort_by(f64::total_cmp);
            assert_near(name, &found, &rolled, tolerance);
        }
    }

    let forecast = updated.forecast(2, &Targets::Stations).unwrap();
    let [x, y, time, mean, sd] =
        ["x", "y", "time", "mean", "sd"].map(|name| forecast.numbers(name).unwrap());
    let mut simulation = Simulation::default();
    simulation.targets = Targets::At(data(&[x.clone(), y.clone(), time.clone(), mean.clone()]));
    simulation.members = 1000;
    let mut sums = vec![[0.0; 2]; mean.len()];
    let add = |member: Table| {
        for (k, value) in member.numbers("value")?.into_iter().enumerate() {
            let z = (value - mean[k]) / sd[k];
            sums[k] = [sums[k][0] + z / 1000.0, sums[k][1] + z * z / 1000.0];
        }
        Ok(())
    };
    updated.simulate(&simulation, add).unwrap();
    assert!(
        sums.iter()
            .all(|[z, square]| z.abs() < 0.13 && (square - 1.0).abs() < 0.18),
        "{sums:?}"
    );
}

#[test]
fn a_map_beside_a_station_follows_its_corrected_forecast() {
    let plain = sample(STATIONS, 400, 7);
    let columns = changed(400, 7, |station, step, value| {
        match station == 0 && step > 0.0 {
            true => 0.2 * value + 0.8 * plain[3][STATIONS * step as usize - 1],
            false => value,
        }
    });
    let places = [
        vec![plain[0][0], plain[0][0] + 1e-3],
        vec![plain[1][0]; 2],
        vec![400.0; 2],
        vec![0.0; 2],
    ];
    let [with, without] = ["", "model.correction=none"].map(|key| {
        let settings = config(&format!(
            "model.station_noise=none mean.terms=intercept {KEEP_ALL} {key}"
        ));
        let model = driftfield::fit(&data(&columns), &settings).unwrap();
        model
            .predict(&Targets::At(data(&places)))
            .unwrap()
            .numbers("mean")
            .unwrap()
    });
    let shifts = [0, 1].map(|k| with[k] - without[k]);
    assert!(shifts[0].abs() > 0.05, "{shifts:?}");
    assert_relative(
        "the shift beside a station",
        &shifts[1..],
        &shifts[..1],
        0.35,
    );
}

#[test]
fn the_choices_do_not_depend_on_the_units_or_the_threads() {
    let plain = uneven(200, 8);
    let mut scaled = plain.clone();
    for (column, factor) in scaled.iter_mut().zip([1000.0, 1000.0, 60.0, 0.01]) {
        column.iter_mut().for_each(|x| *x *= factor);
    }
    let folder = Folder::new();
    let forecast = |columns: &[Vec<f64>; 4], threads: usize| {
        table(columns).write(folder.path("data.csv")).unwrap();
        folder.run(&format!(
            "fit data.csv --out model.json --threads {threads}"
        ));
        folder.run(&format!(
            "forecast model.json --steps 3 --out out.csv --threads {threads}"
        ));
        ["mean", "sd_obs"]
            .map(|name| folder.table("out.csv").numbers(name).unwrap())
            .concat()
    };
    let expected = forecast(&plain, 1);
    assert_relative("threads", &forecast(&plain, 3), &expected, 1e-6);
    let found: Vec<f64> = forecast(&scaled, 1).iter().map(|x| 100.0 * x).collect();
    assert_relative("units", &found, &expected, 1e-4);
}

#[test]
fn a_model_that_loses_to_persistence_says_so() {
    let columns = changed(200, 9, |station, _, value| {
        value + 3.0 * (station as f64).sin()
    });
    let loses = |settings: Config| {
        let model = driftfield::fit(&data(&columns), &settings).unwrap();
        model
            .report()
            .warnings
            .iter()
            .any(|warning| warning.starts_with("persistence:"))
    };
    let forgetful = "model.family=continuum model.alpha=0 model.alpha_s=2 parameters.c=0.2";
    assert!(loses(config(forgetful).fix(["c"])));
    assert!(!loses(Config::default()));
}

#[test]
fn persistence_and_an_autoregression_stand_beside_the_field() {
    let folder = Folder::new();
    table(&sample(STATIONS, 200, 10))
        .write(folder.path("data.csv"))
        .unwrap();
    let found =
        folder.run("compare data.csv --models spde,gneiting,var,persistence --train-until 139");
    let score = |model: usize, key: &str| found["models"][model]["scores"][0][key].as_f64();
    let [field, var, persistence] = [0, 2, 3].map(|model| score(model, "rmse").unwrap());
    assert!(
        field < var && var < persistence,
        "{field} {var} {persistence}"
    );
    assert_relative(
        "persistence",
        &[persistence],
        &[score(0, "persistence_rmse").unwrap()],
        1e-9,
    );
    assert!((0..2).all(|model| score(model, "uncorrected_rmse").is_some()));
    assert!((0..4).all(|model| (0.85..0.95).contains(&score(model, "coverage90").unwrap())));
}
