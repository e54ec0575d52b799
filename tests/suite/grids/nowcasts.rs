//! Forecasts with their intervals, members and totals.

use super::*;

#[test]
fn what_flows_in_falls_back_to_the_mean_with_a_wider_interval() {
    let model = fit(&drifting(10));
    let table = model.forecast(20, &Targets::Stations).unwrap();
    let [means, sds] = ["mean", "sd"].map(|name| table.numbers(name).unwrap());
    let centre = model.report().coefficients["intercept"];
    let column = |x: usize| (0..SHAPE[1]).map(move |y| 19 * CELLS + y * SHAPE[0] + x);
    let spread = |x| mean(column(x).map(|row| (means[row] - centre).abs()));
    assert!(spread(0) < 0.5 * spread(44));
    assert!(mean(column(0).map(|row| sds[row])) > 1.1 * mean(column(44).map(|row| sds[row])));
}

#[test]
fn intervals_hold_in_the_lively_part_of_a_grid_as_in_the_quiet_one() {
    let mut columns = images(18, |place, _| place);
    // The amplitude grows fourfold from west to east.
    for row in 0..columns[3].len() {
        columns[3][row] *= 4.0_f64.powf(columns[0][row] / 94.0);
    }
    let table = rolling(&columns, "").predictions;
    let [x, observed, means, sds] =
        ["x", "observed", "mean", "sd_obs"].map(|name| table.numbers(name).unwrap());
    for third in [0.0..32.0, 64.0..96.0] {
        let rows = (0..x.len()).filter(|&row| third.contains(&x[row]));
        let is_within = |row: usize| (observed[row] - means[row]).abs() < 1.645 * sds[row];
        let coverage = mean(rows.map(|row| f64::from(is_within(row))));
        assert_near("coverage", &[coverage], &[0.9], 0.06);
    }
}

#[test]
fn each_replicate_is_calibrated_from_its_own_last_frames() {
    let all = drifting(11);
    let with_replicates = |columns: &[Vec<f64>; 4]| {
        let count = columns[0].len();
        let twice = columns.clone().map(|column| column.repeat(2));
        let labels = [1.0, 2.0].map(|label| vec![label; count]).concat();
        Data::new(table(&twice).with_numbers("replicate", labels).unwrap())
    };
    let model = driftfield::fit(&with_replicates(&until(&all, 9)), &Config::default()).unwrap();
    let targets = with_replicates(&rows(&all, |row| row >= 10 * CELLS));
    let found = model.predict(&Targets::At(targets)).unwrap();
    let sds = found.numbers("sd_obs").unwrap();
    assert_relative("sd", &sds[..CELLS], &sds[CELLS..], 1e-9);
}

#[test]
fn no_forecast_sees_the_frames_after_its_origin() {
    let mut all = turning(16);
    let means = |columns: &[Vec<f64>; 4]| rolling(columns, "").predictions.numbers("mean").unwrap();
    let before = means(&all);
    all[3][13 * CELLS..].reverse();
    let after = means(&all);
    // One step ahead from steps 11 to 14, then three ahead from 11 and 12.
    let changes = Vec::from_iter(
        before
            .chunks(CELLS)
            .zip(after.chunks(CELLS))
            .map(|(a, b)| a != b),
    );
    assert_eq!(changes, [false, false, true, true, false, false]);
}

#[test]
fn nowcasts_depend_on_neither_units_nor_threads() {
    let plain = turning(10);
    let mut scaled = plain.clone();
    for (column, factor) in scaled.iter_mut().zip([1000.0, 1000.0, 300.0, 0.01]) {
        column.iter_mut().for_each(|x| *x *= factor);
    }
    let means = |columns: &[Vec<f64>; 4], threads| {
        let pool = rayon::ThreadPoolBuilder::new()
            .num_threads(threads)
            .build()
            .unwrap();
        pool.install(|| forecast(&fit(columns), 2, "mean"))
    };
    let expected = means(&plain, 1);
    assert_near("threads", &means(&plain, 3), &expected, 1e-9);
    let found = Vec::from_iter(means(&scaled, 2).iter().map(|x| 100.0 * x));
    assert_near("units", &found, &expected, 1e-3);
}

#[test]
fn members_agree_with_the_forecast() {
    for columns in [drifting(10), turning(10)] {
        let model = fit(&columns);
        let mut simulation = Simulation::default();
        simulation.steps = Some(3);
        simulation.members = 40;
        let summary = model.summarise(&simulation, &[], &[]).unwrap();
        let [means, sds] = ["mean", "sd"].map(|name| forecast(&model, 3, name));
        let [own_means, own_sds] = ["mean", "sd"].map(|name| summary.numbers(name).unwrap());
        let cells = 0..means.len();
        let error = mean(
            cells
                .clone()
                .map(|k| ((own_means[k] - means[k]) / sds[k]).powi(2)),
        );
        assert!(error < 2.0 / 40.0, "{error}");
        assert_near(
            "sd",
            &[mean(cells.map(|k| own_sds[k] / sds[k]))],
            &[1.0],
            0.1,
        );
    }
}

#[test]
fn nothing_goes_below_a_floor_and_members_keep_the_dry_area() {
    let mut all = drifting(14);
    all[3].iter_mut().for_each(|value| *value = value.max(1.0));
    let dry = |values: &[f64]| mean(values.iter().map(|&value| f64::from(value == 1.0)));
    let model = fit(&until(&all, 11)).with_quantiles(&[0.05]).unwrap();
    for column in ["mean", "q05"] {
        assert!(
            forecast(&model, 2, column)
                .iter()
                .all(|&value| value >= 1.0)
        );
    }
    let mut simulation = Simulation::default();
    simulation.steps = Some(2);
    simulation.members = 10;
    let mut values = Vec::new();
    model
        .simulate(&simulation, |member| {
            member.numbers("value").map(|own| values.extend(own))
        })
        .unwrap();
    assert!(values.iter().all(|&value| value >= 1.0));
    let split = model
        .by_component()
        .forecast(1, &Targets::Stations)
        .unwrap();
    let mut rest = split.numbers("mean").unwrap();
    for name in split.names().filter(|name| name.starts_with("mean_")) {
        let parts = rest.iter_mut().zip(split.numbers(name).unwrap());
        parts.for_each(|(rest, part)| *rest -= part);
    }
    assert_near("the rest", &rest, &[0.0; CELLS], 1e-3);
    assert_near(
        "dry area",
        &[dry(&values)],
        &[dry(&all[3][12 * CELLS..])],
        0.06,
    );
}

#[test]
fn forecasts_learn_what_stays_put_and_use_only_the_past() {
    // The ground shows through wherever the clouds are thin.
    let mut all = drifting(20);
    for row in 0..all[3].len() {
        let ground = 3.0 * (0.35 * all[0][row]).sin() * (0.25 * all[1][row]).cos();
        all[3][row] += ground;
    }
    let [leant, held] =
        ["", "model.adapt=none"].map(|own| rolling(&all, &format!("model.fields=1 {own}")));
    for (leant, held) in leant.scores.iter().zip(&held.scores) {
        assert!(
            leant.rmse < 0.9 * held.rmse,
            "{} beside {}",
            leant.rmse,
            held.rmse
        );
    }

    // A saved model that has not seen the last frame forecasts it as the validation does.
    let model = driftfield::fit(&data(&until(&all, 11)), &config("model.fields=1")).unwrap();
    let later = rows(&all, |row| (12.0..19.0).contains(&all[2][row]));
    let text = model.update(&data(&later), false).unwrap().to_json();
    let column = |name: &str| leant.predictions.numbers(name).unwrap();
    let [times, horizons, means] = ["time", "horizon", "mean"].map(column);
    let last = (0..means.len()).filter(|&k| times[k] == 19.0 && horizons[k] == 1.0);
    let expected = Vec::from_iter(last.map(|k| means[k]));
    assert_near(
        "means",
        &forecast(&Model::from_json(&text).unwrap(), 1, "mean"),
        &expected,
        1e-3,
    );
}

#[test]
fn a_dry_record_gives_a_dry_forecast_until_it_rains() {
    let wet = drifting(9);
    let mut dry = until(&wet, 7);
    dry[3].fill(0.0);
    let model = fit(&dry);
    assert_near(
        "means",
        &forecast(&model, 2, "mean"),
        &[0.0; 2 * CELLS],
        1e-9,
    );
    let refusal = model
        .update(&data(&rows(&wet, |row| row >= 8 * CELLS)), false)
        .unwrap_err();
    assert!(refusal.to_string().contains("fit again"), "{refusal}");
}

#[test]
fn a_total_in_closed_form_agrees_with_the_members() {
    let model = fit(&turning(10));
    let mut aggregation = driftfield::Aggregation::default();
    aggregation.steps = Some(2);
    let table = model.aggregate(&aggregation).unwrap();
    assert!(table.notes().iter().all(|note| !note.contains("draws")));
    let mut simulation = Simulation::default();
    simulation.steps = Some(2);
    simulation.members = 100;
    let mut draws = Vec::new();
    let take = |member: Table| {
        draws.push(mean(member.numbers("value")?[CELLS..].iter().copied()));
        Ok(())
    };
    model.simulate(&simulation, take).unwrap();
    let [centre, sd] = ["mean", "sd"].map(|name| table.numbers(name).unwrap()[1]);
    // A hundred draws tell a standard deviation to 7%.
    assert_relative("sd", &[rmse(&draws, &[centre; 100])], &[sd], 0.2);
}
