//! Flows that are constant, tracked, fitted or supplied, and barriers.

use super::*;

#[test]
fn a_constant_flow_is_found_through_land_speckle_and_a_missing_frame() {
    let all = drifting(18);
    let is_land = |row: usize| (all[0][row] - 20.0).hypot(all[1][row]) < 25.0;
    let masked = rows(&all, |row| {
        !is_land(row) && row % 23 != 0 && row / CELLS != 5
    });
    for columns in [&all, &masked] {
        let found = rolling(columns, "");
        let fit = &found.fit;
        assert_eq!((&*fit.engine, &*fit.likelihood), ("spectral", "whittle"));
        assert!(!fit.model.contains_key("velocity"), "{fit}");
        // The waves' random phases move the sample's own velocity by about
        // 0.07.
        assert_near("velocity", &fit.derived.velocity, &[3.0, -1.4], 0.2);
        for scores in &found.scores {
            assert!(scores.rmse < 0.6 * scores.persistence_rmse, "{found}");
            // Over records like this one, the coverage has a standard deviation
            // of 0.015 for each step ahead.
            assert_near(
                "coverage",
                &[scores.coverage90],
                &[0.9],
                0.04 * scores.horizon as f64,
            );
        }
    }
}

#[test]
fn a_flow_that_changes_is_tracked_and_followed_in_each_update() {
    let all = turning(18);
    let found = rolling(&all, "");
    assert_eq!(found.fit.model["velocity"], "tracked");
    let constant = rolling(&all, "model.velocity=constant model.adapt=none");
    assert!(found.scores[0].rmse < 0.8 * constant.scores[0].rmse);

    let saved = Model::from_json(&fit(&until(&all, 11)).to_json()).unwrap();
    let new = data(&rows(&all, |row| (12..17).contains(&(row / CELLS))));
    let updated = saved.update(&new, false).unwrap();
    let last = &found.predictions.numbers("mean").unwrap()[5 * CELLS..][..CELLS];
    assert_near("update", &forecast(&updated, 1, "mean"), last, 1e-6);
    let unsure = forecast(&updated.clone().with_parameter_uncertainty(), 1, "mean");
    assert!(rmse(&unsure, last) < 0.2 * found.scores[0].rmse);
    // The rate of turning, over steps 14 to 16.
    let flow = updated.flow(&Targets::Stations).unwrap();
    let [x, north] = ["x", "north"].map(|name| flow.numbers(name).unwrap());
    let rate = mean(x.iter().zip(&north).map(|(x, v)| (x - 47.0) * v))
        / mean(x.iter().map(|x| (x - 47.0).powi(2)));
    assert_relative("rate", &[rate], &[0.09], 0.15);
}

#[test]
fn an_affine_or_a_spline_flow_on_a_large_grid_needs_no_mesh() {
    let columns = images(12, |[x, y], t| {
        let (sin, cos) = (0.05 * t).sin_cos();
        [
            (x - 24.0) * cos + (y - 20.0) * sin,
            (y - 20.0) * cos - (x - 24.0) * sin,
        ]
    });
    for kind in ["affine", "splines"] {
        let model =
            driftfield::fit(&data(&columns), &config(&format!("model.velocity={kind}"))).unwrap();
        let report = model.report();
        assert_eq!(
            (&*report.engine, &report.model["velocity"]),
            ("spectral", &kind.into())
        );
        let north = model
            .flow(&Targets::Stations)
            .unwrap()
            .numbers("north")
            .unwrap();
        assert!(correlation(&north, &columns[0][..CELLS]) > 0.97);
        if let Some(gradient) = report.parameters.get("gamma_gradient") {
            let c = report.parameters.get("c").unwrap()[0];
            assert_near(
                "gradient",
                &Vec::from_iter(gradient.iter().map(|x| x / c)),
                &[0.0, -0.05, 0.05, 0.0],
                0.006,
            );
        }
        assert_eq!(
            report.parameters.get("gamma_gradient").is_some(),
            kind == "affine"
        );
    }
}

#[test]
fn a_flow_with_no_divergence_on_a_large_grid_has_none() {
    let columns = turning(8);
    for settings in [
        "model.velocity=divergence-free",
        "model.velocity=affine model.divergence_free=true",
    ] {
        let model = driftfield::fit(&data(&columns), &config(settings)).unwrap();
        assert_eq!(model.report().engine, "spectral");
        let flow = model.flow(&Targets::Stations).unwrap();
        let [east, north] = ["east", "north"].map(|name| flow.numbers(name).unwrap());
        assert!(correlation(&north, &columns[0][..CELLS]) > 0.97);
        let width = SHAPE[0];
        for cell in (2..SHAPE[1] - 2).flat_map(|y| y * width + 2..(y + 1) * width - 2) {
            let divergence =
                east[cell + 1] - east[cell - 1] + north[cell + width] - north[cell - width];
            assert!(divergence.abs() < 1e-9, "{settings}: {divergence}");
        }
    }
}

#[test]
fn a_large_grid_follows_a_supplied_wind_that_veers() {
    // In cells a step. The file has it four times as fast, and 30° to the left.
    let velocity = |step: usize| {
        let (sin, cos) = (0.5 * step as f64).sin_cos();
        [1.5 * cos, 1.5 * sin]
    };
    let wind = |steps: std::ops::Range<usize>| {
        let (sin, cos) = 30.0_f64.to_radians().sin_cos();
        let row = |step: usize| {
            let [u, v] = velocity(step).map(|cells| 8.0 * cells);
            format!("{step},{},{}\n", cos * u - sin * v, sin * u + cos * v)
        };
        format!("time,u,v\n{}", String::from_iter(steps.map(row)))
    };
    let columns = images(14, |place, t| {
        let travel = |axis: usize| {
            (1..=t as usize)
                .map(|step| velocity(step)[axis])
                .sum::<f64>()
        };
        [0, 1].map(|axis| place[axis] - travel(axis))
    });
    let folder = Folder::new();
    table(&until(&columns, 10))
        .write(folder.path("grid.csv"))
        .unwrap();
    folder.write("wind.csv", wind(0..11));
    folder.write("newer.csv", wind(11..14));
    let fit = folder.run("fit grid.csv --set model.wind=wind.csv --out model.json");
    assert_eq!(fit["engine"], "spectral");
    let [scale, turn] =
        ["wind_scale", "wind_turn"].map(|name| fit["parameters"][name].as_f64().unwrap());
    assert_near("scale", &[scale], &[0.25], 0.01);
    assert_near("turn", &[turn], &[30.0], 2.0);
    let [held, newer] = ["", "--set model.wind=newer.csv"].map(|more| {
        folder.run(&format!(
            "forecast model.json --steps 3 --out ahead.csv {more}"
        ));
        let means = folder.table("ahead.csv").numbers("mean").unwrap();
        let errors = means
            .iter()
            .zip(&columns[3][11 * CELLS..])
            .map(|(a, b)| (a - b).powi(2));
        mean(errors).sqrt()
    });
    assert!(newer < 0.8 * held, "{newer} against {held}");
}

#[test]
fn nothing_is_kriged_across_a_barrier_on_a_large_grid() {
    // Both basins drift north, and are unrelated. The wall is thinner than a cell.
    let columns = images(25, |[x, y], t| {
        [if x < 24.0 { x } else { x + 500.0 }, y - 0.8 * t]
    });
    let folder = Folder::new();
    let past = until(&columns, 23);
    table(&past).write(folder.path("grid.csv")).unwrap();
    let wall = "[[46.8,-99],[47.2,-99],[47.2,199],[46.8,199],[46.8,-99]]";
    folder.write(
        "wall.geojson",
        format!(r#"{{"type":"Polygon","coordinates":[{wall}]}}"#),
    );
    let fit = folder.run("fit grid.csv --set mesh.barrier=wall.geojson --out walled.json");
    assert_eq!(
        (&fit["engine"], &fit["model"]["barrier"]),
        (&"spectral".into(), &true.into())
    );
    let velocity: Vec<f64> = serde_json::from_value(fit["derived"]["velocity"].clone()).unwrap();
    assert_near("velocity", &velocity, &[0.0, 1.6], 0.1);
    folder.run("fit grid.csv --out open.json");
    let along_shore = |model: &Model| {
        let means = forecast(model, 1, "mean");
        Vec::from_iter(means.into_iter().skip(23).step_by(SHAPE[0]))
    };
    let [walled, open] =
        ["walled.json", "open.json"].map(|name| Model::load(folder.path(name)).unwrap());
    let [with, without] = [&walled, &open].map(|model| {
        let truth = columns[3][24 * CELLS + 23..].iter().step_by(SHAPE[0]);
        mean(
            along_shore(model)
                .iter()
                .zip(truth)
                .map(|(a, b)| (a - b).powi(2)),
        )
    });
    assert!(with < without, "{with} against {without}");

    // A jump in the eastern basin moves nothing on the western shore.
    let [calm, stormy] = [0.0, 50.0].map(|jump| {
        let mut last = rows(&columns, |row| columns[2][row] == 24.0);
        (0..CELLS)
            .filter(|cell| cell % SHAPE[0] >= 24)
            .for_each(|cell| last[3][cell] += jump);
        along_shore(&walled.update(&data(&last), false).unwrap())
    });
    assert_near("the western shore", &stormy, &calm, 1e-9);
}

#[test]
fn a_record_that_ends_dry_still_has_its_flow_found() {
    let mut all = drifting(70);
    for (row, value) in all[3].iter_mut().enumerate() {
        *value = if row < 14 * CELLS {
            value.max(1.0)
        } else {
            1.0
        };
    }
    let model = fit(&all);
    // The sudden end of the rain goes to a large field of its own.
    let fields = model.report().fields.iter().map(|field| &field.derived);
    let smallest = fields.min_by(|a, b| a.range.partial_cmp(&b.range).unwrap());
    assert_near("velocity", &smallest.unwrap().velocity, &[3.0, -1.4], 0.3);
    assert!(mean(forecast(&model, 1, "mean").into_iter()) < 1.1);
}

#[test]
fn a_fitted_flow_is_tracked_once_the_wind_has_turned() {
    // The flow reverses after step 13.
    let all = images(22, |[x, y], t| {
        let travel = t.min(26.0 - t);
        [x - 1.5 * travel, y + 0.7 * travel]
    });
    let later = rows(&all, |row| (12.0..21.0).contains(&all[2][row]));
    let truth = &all[3][21 * CELLS..];
    let [followed, held] = ["", "model.adapt=none"].map(|settings| {
        let model = driftfield::fit(&data(&until(&all, 11)), &config(settings)).unwrap();
        let text = model.update(&data(&later), false).unwrap().to_json();
        forecast(&Model::from_json(&text).unwrap(), 1, "mean")
    });
    assert!(rmse(&followed, truth) < 0.5 * rmse(&held, truth));
    let split = driftfield::Split::Rolling("11".into(), vec![1]);
    let validation = driftfield::validate(&data(&all), &Config::default(), &split).unwrap();
    let means = validation.predictions.numbers("mean").unwrap();
    assert_eq!(means.len(), 10 * CELLS);
    assert_near("means", &means[9 * CELLS..], &followed, 1e-3);
}

#[test]
fn uneven_scans_are_carried_each_by_its_own_time() {
    let times =
        [0, 4, 10, 17, 21, 26, 32, 36, 43, 49, 54, 60, 64, 71, 75].map(|own| f64::from(own) / 5.0);
    let mut all = images(times.len(), |[x, y], step| {
        let time = times[step as usize];
        [x - 2.5 * time, y + 0.7 * time]
    });
    let even = all.clone();
    all[2]
        .iter_mut()
        .for_each(|step| *step = times[*step as usize]);
    let scans = |steps: std::ops::Range<usize>| rows(&all, |row| steps.contains(&(row / CELLS)));
    let model = fit(&scans(0..12));
    assert_eq!(model.report().engine, "spectral");
    assert_near(
        "velocity",
        &model.report().derived.velocity,
        &[5.0, -1.4],
        0.15,
    );

    let split = Split::Rolling("12".into(), vec![1]);
    let validation = driftfield::validate(&data(&all), &Config::default(), &split).unwrap();
    let mut scored = validation.predictions.numbers("time").unwrap();
    scored.dedup();
    assert_near("times", &scored, &times[12..], 1e-9);
    // With their times they are forecast as well as even scans are, and without them they are not.
    let regular = images(times.len(), |[x, y], step| [x - 2.5 * step, y + 0.7 * step]);
    let [regular, blind] = [regular, even].map(|own| {
        driftfield::validate(&data(&own), &Config::default(), &split)
            .unwrap()
            .scores[0]
            .rmse
    });
    let timed = validation.scores[0].rmse;
    assert!(
        timed < 1.1 * regular && 1.1 * regular < blind,
        "{timed} {regular} {blind}"
    );

    // New scans keep their times too, and a forecast goes on from the last by the usual step.
    let text = model
        .update(&data(&scans(12..14)), false)
        .unwrap()
        .to_json();
    let ahead = forecast(&Model::from_json(&text).unwrap(), 1, "time")[0] - times[13];
    assert_near("step", &[ahead], &[model.report().derived.step], 1e-9);
}
