use driftfield::{Model, Split};

use super::*;

const MESH: &str = "mesh.grid={x=[-4,16],y=[-4,16],nodes=[11,11]} model.substeps=2 \
     model.scheme=crank-nicolson model.boundary=inflow";
const STATIONS: &str = "model.station_noise=ar1 parameters.station_sd=0.2 \
     parameters.station_correlation=0.6";

fn fixed(columns: &[Vec<f64>; 4], settings: &str) -> Model {
    driftfield::fit(
        &data(columns),
        &config(&format!("{TRUTH} {settings}")).fix(["all"]),
    )
    .unwrap()
}

fn forecast(model: &Model) -> Vec<f64> {
    let table = model.forecast(3, &Targets::Stations).unwrap();
    ["mean", "sd", "sd_obs"]
        .iter()
        .flat_map(|name| table.numbers(name).unwrap())
        .collect()
}

#[test]
fn updates_give_the_forecasts_of_a_batch_run_and_keep_a_bounded_history() {
    let all = rows(&sample(5, 420, 10), |row| row % 17 != 3);
    for settings in [
        format!("{MESH} mean.terms=station,harmonics(50,1)"),
        format!("{MESH} {STATIONS}"),
        "model.family=continuum parameters.c=1".into(),
    ] {
        let mut model = fixed(&rows(&all, |row| all[2][row] < 30.0), &settings);
        let mut sizes = Vec::new();
        for span in [30.0..31.0, 31.0..250.0, 250.0..330.0, 330.0..420.0] {
            model = model
                .update(&data(&rows(&all, |row| span.contains(&all[2][row]))), false)
                .unwrap();
            model = Model::from_json(&model.to_json()).unwrap();
            sizes.push(model.to_json().len() as f64);
        }
        let batch = fixed(&all, &settings);
        assert_relative(&settings, &forecast(&model), &forecast(&batch), 1e-7);
        assert_relative(
            &settings,
            &[model.report().loglik],
            &[batch.report().loglik],
            1e-7,
        );
        assert!(
            sizes[3] < 1.05 * sizes[2] && sizes[3] < 0.8 * batch.to_json().len() as f64,
            "{sizes:?}"
        );
        assert!(
            model
                .update(&data(&all), false)
                .unwrap_err()
                .to_string()
                .contains("the first step that the model has kept")
        );
        assert!(
            model
                .predict(&Targets::At(data(&all)))
                .unwrap_err()
                .to_string()
                .contains("--keep-history")
        );
    }
}

#[test]
fn stations_outlive_an_outage() {
    let all = sample(5, 401, 10);
    let early = |row| row < 100;
    let late = |row| row == 2000;
    let updated = fixed(&rows(&all, early), MESH)
        .update(&data(&rows(&all, late)), false)
        .unwrap();
    // A fit takes a lone reading so far out for one with a wrong time.
    let trusting = format!("{MESH} model.outliers=flag");
    assert_relative(
        "forecast",
        &forecast(&updated),
        &forecast(&fixed(
            &rows(&all, |row| early(row) || late(row)),
            &trusting,
        )),
        1e-7,
    );
}

#[test]
fn rolling_forecasts_are_those_made_afresh_at_each_origin() {
    let all = rows(&sample(5, 40, 11), |row| row < 5 || row % 7 != 3);
    for settings in [
        format!("{MESH} {STATIONS}"),
        format!("{MESH} solver.engine=cholesky"),
        "model.family=continuum".into(),
    ] {
        // With no mean to estimate, the fit adds nothing, and only the origin
        // matters.
        let settings = format!("{settings} mean.terms=[]");
        let split = Split::Rolling("29".into(), vec![1, 3]);
        let validation = driftfield::validate(
            &data(&all),
            &config(&format!("{TRUTH} {settings}")).fix(["all"]),
            &split,
        )
        .unwrap();
        let [x, y, time, horizon, mean, sd] = ["x", "y", "time", "horizon", "mean", "sd_obs"]
            .map(|name| validation.predictions.numbers(name).unwrap());
        assert_eq!(
            (time[0], time[time.len() - 1], horizon[horizon.len() - 1]),
            (30.0, 39.0, 3.0)
        );
        for k in (0..time.len()).step_by(9) {
            let model = fixed(
                &rows(&all, |row| all[2][row] <= time[k] - horizon[k]),
                &settings,
            );
            let afresh = model
                .predict(&Targets::At(data(&[
                    vec![x[k]],
                    vec![y[k]],
                    vec![time[k]],
                    vec![0.0],
                ])))
                .unwrap();
            assert_relative(
                &settings,
                &[mean[k], sd[k]],
                &["mean", "sd_obs"].map(|name| afresh.numbers(name).unwrap()[0]),
                1e-6,
            );
        }
    }
}

#[test]
fn nothing_after_an_origin_reaches_its_forecast_or_the_fit() {
    let plain = sample(12, 50, 12);
    let settings = config("model.family=continuum");
    let mut changed = plain.clone();
    changed[3][12 * 40..]
        .iter_mut()
        .for_each(|value| *value *= 3.0);
    let [a, b] = [plain, changed].map(|columns| {
        driftfield::validate(
            &data(&columns),
            &settings,
            &Split::Rolling("29".into(), vec![2]),
        )
        .unwrap()
    });
    assert_eq!(a.fit.parameters, b.fit.parameters);
    let [a, b] = [a, b].map(|validation| validation.predictions.numbers("mean").unwrap());
    assert_eq!(a[..12 * 11], b[..12 * 11]);
    assert_ne!(a[12 * 11], b[12 * 11]);
}

#[test]
fn every_split_is_calibrated_and_beats_the_baselines() {
    let columns = sample(30, 40, 13);
    let named = Data::new(
        table(&columns)
            .with_text("station", (0..1200).map(|row| format!("S{}", row % 30)))
            .unwrap(),
    );
    let held = Split::HoldOut((0..6).map(|k| format!("S{k}")).collect());
    for (split, count) in [
        (Split::Rolling("19".into(), vec![1]), 600),
        (held, 240),
        (Split::SpaceFolds(3), 1200),
        (Split::TimeFolds(20), 1200),
    ] {
        let validation = driftfield::validate(
            &named,
            &config(&format!("{TRUTH} model.family=continuum")).fix(["all"]),
            &split,
        )
        .unwrap();
        let scores = &validation.scores[0];
        assert_eq!(
            (scores.count, validation.predictions.rows()),
            (count, count)
        );
        assert!(
            (scores.coverage90 - 0.9).abs() < 0.06,
            "{split:?}: {scores:?}"
        );
        assert!(
            scores.rmse < scores.persistence_rmse.min(scores.climatology_rmse),
            "{split:?}: {scores:?}"
        );
        // For a calibrated Gaussian forecast, the expected CRPS is the expected
        // absolute error over √2.
        assert_relative("crps", &[scores.crps], &[scores.mae / 2.0_f64.sqrt()], 0.04);
    }
}

#[test]
fn transformed_predictions_come_back_by_their_closed_forms() {
    let gaussian = sample(6, 8, 14);
    let plain = fixed(&gaussian, MESH)
        .forecast(1, &Targets::Stations)
        .unwrap();
    let centre = plain.numbers("mean").unwrap()[0];
    let spread = plain.numbers("sd_obs").unwrap()[0];
    let variance = spread * spread;
    let upper = centre + 1.644_853_626_951_472_2 * spread;
    let check = |settings: &str, back: fn(f64) -> f64, mean: f64, sd: f64| {
        let mut columns = gaussian.clone();
        columns[3]
            .iter_mut()
            .for_each(|value| *value = back(*value));
        let table = fixed(&columns, &format!("{MESH} {settings}"))
            .forecast(1, &Targets::Stations)
            .unwrap();
        assert_relative(
            settings,
            &["mean", "sd_obs", "q50", "q95"].map(|name| table.numbers(name).unwrap()[0]),
            &[mean, sd, back(centre), back(upper)],
            1e-8,
        );
    };
    let of_square = |centre: f64, variance: f64| {
        (
            centre * centre + variance,
            (4.0 * centre * centre * variance + 2.0 * variance * variance).sqrt(),
        )
    };
    let root = of_square(centre, variance);
    let half = of_square(1.0 + centre / 2.0, variance / 4.0);
    let mean = (centre + variance / 2.0).exp();
    check(
        "model.transform=log",
        f64::exp,
        mean,
        mean * variance.exp_m1().sqrt(),
    );
    check("model.transform=sqrt", |z| z * z, root.0, root.1);
    check(
        "model.transform=box-cox model.lambda=0.5",
        |z| (1.0 + z / 2.0).powi(2),
        half.0,
        half.1,
    );
}

#[test]
fn box_cox_finds_a_logarithm() {
    let mut columns = sample(20, 60, 15);
    columns[3].iter_mut().for_each(|value| *value = value.exp());
    let model = fixed(&columns, "model.family=continuum model.transform=box-cox");
    assert!(
        model
            .report()
            .model
            .get("lambda")
            .is_none_or(|lambda| lambda.as_f64().unwrap() < 0.2),
        "{}",
        model.report()
    );
}

#[test]
fn a_known_error_variance_adds_to_the_noise() {
    let columns = sample(6, 8, 16);
    let known = Data::new(
        table(&columns)
            .with_numbers("error", vec![0.08; 48])
            .unwrap(),
    );
    let found = driftfield::loglik(
        &known,
        &config(&format!("{TRUTH} {MESH} data.error_variance=error")),
        false,
    )
    .unwrap();
    assert_relative(
        "loglik",
        &[found.loglik],
        &[fixed(&columns, &format!("{MESH} parameters.noise_sd=0.3"))
            .report()
            .loglik],
        1e-10,
    );
}

#[test]
fn the_main_job_runs_on_a_season_of_irish_wind() {
    let folder = Folder::new();
    let data = "~/examples/data/irish_wind.csv --stations \
         ~/examples/data/irish_stations.csv --until 1961-03-31";
    let report = folder.run(&format!(
        "fit {data} --set mean.terms=station --set model.transform=sqrt \
         --forecast 3 --map map.png --out model.json"
    ));
    assert!(
        report["converged"] == true
            && report["derived"]["velocity_m_s"].is_array()
            && report["forecast"]["time"][35] == "1961-04-03"
    );
    assert!(
        std::fs::read(folder.path("map.png"))
            .unwrap()
            .starts_with(b"\x89PNG")
    );

    folder.write("sites.csv", "station\nMAL\nVAL\n");
    folder.run(
        "forecast model.json --steps 2 --at sites.csv --out sites_out.csv \
         --map map.svg",
    );
    assert!(folder.text("sites_out.csv").starts_with(
        "station,lon,lat,time,mean,sd,sd_obs,q05,q50,q95\nMAL,-7.3333,55.3667,1961-04-01,"
    ));
    assert!(folder.text("map.svg").contains("Mean, 1961-04-02"));
    assert_eq!(
        folder.run(
            "predict model.json --grid 5x4 --from 1961-02-01 --until \
             1961-02-02 --out grid.csv"
        )["rows"],
        40
    );
}

#[test]
fn a_comparison_finds_that_drift_matters() {
    let folder = Folder::new();
    table(&sample(20, 80, 17))
        .write(folder.path("data.csv"))
        .unwrap();
    folder.write(
        "near.toml",
        "[model]\nfamily = 'gneiting'\n[solver]\nlikelihood = 'vecchia'\n",
    );
    let comparison = folder.run(
        "compare data.csv --models \
         continuum,gneiting,gneiting-at-rest,near.toml --train-until 39 --out \
         all.csv",
    );
    let [truth, moving, resting, near] = [0, 1, 2, 3].map(|k| &comparison["models"][k]);
    assert_eq!(
        (moving["name"].as_str(), folder.table("all.csv").rows()),
        (Some("gneiting"), 4 * 800)
    );
    assert!(
        numbers(&resting["differences"][0]["rmse"])[1] > 0.0
            && numbers(&resting["aic"]) > numbers(&truth["aic"])
    );
    let asymmetry = |model: &Value, key: &str| {
        let rows = model["asymmetry"].as_array().unwrap().iter();
        rows.map(|row| row[key].as_f64().unwrap())
            .fold(0.0, f64::max)
    };
    assert_eq!(asymmetry(truth, "direction"), 90.0);
    assert_relative(
        "asymmetry",
        &[asymmetry(truth, "modelled")],
        &[asymmetry(truth, "observed")],
        0.5,
    );
    assert!(asymmetry(resting, "modelled") < 0.2 * asymmetry(resting, "observed"));
    assert!(near["aic"].is_null() && near["fit"]["engine"] == "vecchia");
    for model in [moving, near] {
        assert_relative(
            "rmse",
            &numbers(&model["scores"][0]["rmse"]),
            &numbers(&truth["scores"][0]["rmse"]),
            0.05,
        );
        assert_relative(
            "velocity",
            &numbers(&model["fit"]["derived"]["velocity"])[..1],
            &[1.5],
            0.2,
        );
    }
}
