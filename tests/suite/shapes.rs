//! One field through every shape of data, response, domain and command.

use driftfield::{Aggregation, Split, Statistic};

use super::*;

const STEPS: usize = 12;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Shape {
    Network,
    Wobbling,
    Jittered,
    Scattered,
    Grid,
}

/// A number in [0, 1) that looks random.
fn noise(k: usize) -> f64 {
    ((k as f64 * 12.9898).sin() * 43758.5453).rem_euclid(1.0)
}

/// Some steps of a field that moves east by one unit at each.
fn readings(shape: Shape, steps: std::ops::Range<usize>, axes: [&str; 2], is_count: bool) -> Data {
    let count = if shape == Shape::Grid { 144 } else { 20 };
    let row = |k: usize| {
        let place = if shape == Shape::Scattered {
            k
        } else {
            k % count
        };
        let [mut x, y] = match shape {
            Shape::Grid => [place % 12, place / 12].map(|cell| cell as f64),
            _ => [1, 2].map(|axis| 12.0 * noise(3 * place + axis)),
        };
        x += 1e-4 * noise(k) * f64::from(shape == Shape::Wobbling);
        let time = (k / count) as f64 + 0.9 * noise(k + 7) * f64::from(shape == Shape::Jittered);
        let wave = |j: usize| {
            let [east, north, phase] = [1, 2, 3].map(|part| 2.0 * noise(9000 + 4 * j + part) - 1.0);
            // The wave numbers fall off as Matérn's do, for a range of 8.
            let share = (j as f64 + 0.5) / 200.0;
            let number = 0.35 * (share / (1.0 - share)).sqrt() / east.hypot(north);
            (number * (east * (x - time) + north * y) + phase * (99.0 + 0.4 * time)).sin() / 10.0
        };
        let value = 2.0 + (0..200).map(wave).sum::<f64>() + 0.3 * noise(k + 11);
        [
            x,
            y,
            time,
            if is_count { value.exp().round() } else { value },
        ]
    };
    let rows = Vec::from_iter((steps.start * count..steps.end * count).map(row));
    let mut table = Table::new("readings");
    for (k, name) in [axes[0], axes[1], "time", "value"].into_iter().enumerate() {
        table = table
            .with_numbers(name, rows.iter().map(|row| row[k]).collect())
            .unwrap();
    }
    if !matches!(shape, Shape::Scattered | Shape::Grid) {
        table = table
            .with_text(
                "station",
                (0..rows.len()).map(|k| format!("S{}", k % count)),
            )
            .unwrap();
    }
    Data::new(table)
}

fn is_finite(table: &Table, name: &str) -> bool {
    table.rows() > 0
        && table
            .numbers(name)
            .unwrap()
            .iter()
            .all(|value| value.is_finite())
}

fn walk(shape: Shape, response: &str, domain: &str) {
    let case = format!("{shape:?}, {response}, {domain}");
    let axes = if domain == "plane" {
        ["x", "y"]
    } else {
        ["lon", "lat"]
    };
    let data = |steps| readings(shape, steps, axes, response == "poisson");
    // Laplace's method works step by step, so it takes uneven times at their steps.
    let step = if shape == Shape::Jittered && response != "gaussian" {
        "time.step=1"
    } else {
        ""
    };
    let config = config(&format!(
        "model.response={response} model.domain={domain} {step}"
    ));
    let model = driftfield::fit(&data(0..STEPS), &config).expect(&case);
    let derived = &model.report().derived;
    let speed = derived.speed / if domain == "plane" { 1.0 } else { 111.0 };
    assert!(
        (0.7..1.3).contains(&speed) && (derived.direction - 90.0).abs() < 20.0,
        "{case}: {}",
        model.report()
    );

    let model = model.update(&data(STEPS..STEPS + 1), false).expect(&case);
    let map = Targets::Grid(4, 3);
    assert!(
        is_finite(&model.predict(&map).expect(&case), "sd"),
        "{case}"
    );
    let forecast = model.forecast(1, &Targets::Stations).expect(&case);
    assert!(is_finite(&forecast, "sd_obs"), "{case}");
    assert!(shape != Shape::Wobbling || forecast.rows() == 20, "{case}");
    let mut simulation = Simulation::default();
    (simulation.targets, simulation.steps, simulation.members) = (map, Some(1), 4);
    assert!(
        is_finite(&model.summarise(&simulation, &[], &[]).expect(&case), "sd"),
        "{case}"
    );
    let mut aggregation = Aggregation::default();
    aggregation.steps = Some(1);
    assert!(
        is_finite(&model.aggregate(&aggregation).expect(&case), "q95"),
        "{case}"
    );
    if shape != Shape::Grid {
        let split = Split::Rolling("9".into(), vec![1]);
        let scores = &driftfield::validate(&data(0..STEPS), &config, &split)
            .expect(&case)
            .scores[0];
        assert!(scores.rmse < scores.climatology_rmse, "{case}: {scores:?}");
    }
}

#[test]
fn every_shape_response_and_domain_goes_through_every_command() {
    for shape in [
        Shape::Network,
        Shape::Wobbling,
        Shape::Jittered,
        Shape::Scattered,
        Shape::Grid,
    ] {
        for response in ["gaussian", "poisson"] {
            for domain in ["plane", "sphere"] {
                walk(shape, response, domain);
            }
        }
    }
}

#[test]
fn a_totals_variance_in_closed_form_is_that_of_its_draws() {
    for (shape, steps) in [(Shape::Network, 40), (Shape::Scattered, 8)] {
        let config = config("model.adapt=none solver.seed=1");
        let model =
            driftfield::fit(&readings(shape, 0..steps, ["x", "y"], false), &config).unwrap();
        for time in [3, steps + 1] {
            let column = |of: fn(f64) -> f64| (0..30).map(f64::from).map(of).collect();
            let cells = Table::new("cells")
                .with_numbers("x", column(|k| k % 6.0 * 2.0))
                .unwrap();
            let cells = cells.with_numbers("y", column(|k| k / 3.0)).unwrap();
            let cells = Data::new(cells.with_numbers("time", vec![time as f64; 30]).unwrap());
            let mut aggregation = Aggregation::default();
            (aggregation.cells, aggregation.statistic) = (Some(cells.clone()), Statistic::Total);
            let total = model.aggregate(&aggregation).unwrap();
            assert!(total.notes().iter().all(|note| !note.contains("draws")));
            let mean = total.numbers("mean").unwrap()[0];
            let mut simulation = Simulation::default();
            (simulation.targets, simulation.members) = (Targets::At(cells), 2000);
            let mut squares = 0.0;
            let add = |member: Table| {
                squares += (member.numbers("value")?.iter().sum::<f64>() - mean).powi(2);
                Ok(())
            };
            model.simulate(&simulation, add).unwrap();
            // Three standard errors of an sd from 2,000 draws.
            assert_relative(
                "sd",
                &total.numbers("sd").unwrap(),
                &[(squares / 2000.0).sqrt()],
                0.05,
            );
        }
    }
}
