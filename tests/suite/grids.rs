//! Stacks of images, with no options.

use driftfield::{Model, Split, Validation};
use rand::{RngExt, SeedableRng};

use super::*;

const SHAPE: [usize; 2] = [48, 40];
const CELLS: usize = SHAPE[0] * SHAPE[1];

/// Plane waves that each fade at their own rate, with some noise. `origin` says
/// where the parcel at a place and a step was at step zero.
fn images(steps: usize, origin: impl Fn([f64; 2], f64) -> [f64; 2]) -> [Vec<f64>; 4] {
    let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(1);
    let mut uniform = || random.random_range(-1.0..1.0_f64);
    let wave = |_| {
        let number = (0.06 * 40.0_f64.powf(uniform().abs()), 4.0 * uniform());
        (number.0, number.1.sin_cos(), 4.0 * uniform())
    };
    let mut waves: Vec<_> = (0..400).map(wave).collect();
    let mut columns: [Vec<f64>; 4] = Default::default();
    for step in (0..steps).map(|step| step as f64) {
        for cell in 0..CELLS {
            let place = [cell % SHAPE[0], cell / SHAPE[0]].map(|k| k as f64);
            let [x, y] = origin(place, step);
            let term = |&(k, (sin, cos), phase): &(f64, (f64, f64), f64)| {
                (k * (x * cos + y * sin) + phase).cos() / (1.0 + 8.0 * k)
            };
            let value = waves.iter().map(term).sum::<f64>() + 0.2 * uniform();
            let row = [2.0 * place[0], 2.0 * place[1], step, value];
            columns
                .iter_mut()
                .zip(row)
                .for_each(|(column, cell)| column.push(cell));
        }
        waves
            .iter_mut()
            .for_each(|wave| wave.2 += (0.15 + 0.6 * wave.0) * uniform());
    }
    columns
}

/// At (3, −1.4) in the units of the data.
fn drifting(steps: usize) -> [Vec<f64>; 4] {
    images(steps, |[x, y], t| [x - 1.5 * t, y + 0.7 * t])
}

/// Anticlockwise about the centre, ever faster.
fn turning(steps: usize) -> [Vec<f64>; 4] {
    images(steps, |[x, y], t| {
        let (sin, cos) = (0.03 * t + 0.002 * t * t).sin_cos();
        [
            (x - 24.0) * cos + (y - 20.0) * sin,
            (y - 20.0) * cos - (x - 24.0) * sin,
        ]
    })
}

fn until(columns: &[Vec<f64>; 4], step: usize) -> [Vec<f64>; 4] {
    rows(columns, |row| columns[2][row] <= step as f64)
}

fn fit(columns: &[Vec<f64>; 4]) -> Model {
    driftfield::fit(&data(columns), &Config::default()).unwrap()
}

fn rolling(columns: &[Vec<f64>; 4], settings: &str) -> Validation {
    let split = Split::Rolling("11".into(), vec![1, 3]);
    driftfield::validate(&data(columns), &config(settings), &split).unwrap()
}

fn forecast(model: &Model, steps: usize, column: &str) -> Vec<f64> {
    model
        .forecast(steps, &Targets::Stations)
        .unwrap()
        .numbers(column)
        .unwrap()
}

fn mean(values: impl Iterator<Item = f64> + Clone) -> f64 {
    values.clone().sum::<f64>() / values.count() as f64
}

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
fn a_station_between_the_nodes_informs_the_map_where_the_images_have_a_gap() {
    let all = drifting(8);
    let mut masked = rows(&all, |row| all[0][row] > 30.0 || all[1][row] > 30.0);
    for step in 0..8 {
        let row = [
            10.4,
            9.7,
            step as f64,
            all[3][step * CELLS + 5 * SHAPE[0] + 5],
        ];
        masked
            .iter_mut()
            .zip(row)
            .for_each(|(column, cell)| column.push(cell));
    }
    let model = fit(&masked);
    assert_eq!(model.report().engine, "spectral");
    assert!(
        model
            .report()
            .notes
            .join("")
            .contains("1 places lie between")
    );
    let row = 7 * CELLS + 5 * SHAPE[0] + 5;
    let map = model
        .predict(&Targets::At(data(&rows(&all, |own| own == row))))
        .unwrap();
    assert_near("mean", &map.numbers("mean").unwrap(), &[all[3][row]], 0.2);
}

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
fn a_daily_cycle_in_hourly_images_is_found() {
    let all = drifting(80);
    let [x, y, time, mut value] = rows(&all, |row| all[0][row] < 48.0 && all[1][row] < 40.0);
    // Each frame keeps a tenth of its own mean, and gains the cycle.
    for (hour, frame) in value.chunks_mut(480).enumerate() {
        let cycle = 15.0 * (std::f64::consts::TAU * hour as f64 / 24.0).sin();
        let shift = cycle - 0.9 * mean(frame.iter().copied());
        frame.iter_mut().for_each(|value| *value += shift);
    }
    let dates = time.iter().map(|&hour| {
        format!(
            "2024-06-0{}T{:02}:00",
            1 + hour as u32 / 24,
            hour as u32 % 24
        )
    });
    let table = [("x", x), ("y", y), ("value", value)]
        .into_iter()
        .fold(Table::new("grid"), |table, (name, column)| {
            table.with_numbers(name, column).unwrap()
        });
    let model = driftfield::fit(
        &Data::new(table.with_text("time", dates).unwrap()),
        &Config::default(),
    )
    .unwrap();
    assert!(
        model.report().choices.join("").contains("daily cycle"),
        "{}",
        model.report()
    );
    let terms = model.report().coefficients.iter();
    let first = terms.filter(|(name, _)| name.ends_with("cos1") || name.ends_with("sin1"));
    let amplitude = first.map(|(_, size)| size * size).sum::<f64>().sqrt();
    assert_relative("amplitude", &[amplitude], &[15.0], 0.03);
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
fn degrees_make_a_grid_too_and_its_speed_is_in_kilometres() {
    let [x, y, time, value] = drifting(10);
    let table = [
        (
            "lon",
            x.iter()
                .map(|x| (x / 10.0 + 175.0 + 180.0) % 360.0 - 180.0)
                .collect(),
        ),
        ("lat", y.iter().map(|y| 56.0 + y / 10.0).collect()),
        ("time", time),
        ("value", value),
    ];
    let table = table
        .into_iter()
        .fold(Table::new("grid"), |table, (name, column)| {
            table.with_numbers(name, column).unwrap()
        });
    let model = driftfield::fit(&Data::new(table), &Config::default()).unwrap();
    assert_eq!(model.report().engine, "spectral");
    assert_near(
        "velocity",
        &model.report().derived.velocity,
        &[0.15 * 111.2, -0.14 * 111.2],
        2.0,
    );
}

#[test]
fn results_go_back_on_the_files_own_grid() {
    let folder = Folder::new();
    folder.run("fit ~/tests/fixtures/images.nc --out model.json");
    folder.run("forecast model.json --steps 2 --out forecast.csv --map map.gif");
    folder.run("forecast model.json --steps 2 --out forecast.nc");
    folder.run("simulate model.json --steps 2 --members 3 --out members.csv");
    folder.run("simulate model.json --steps 2 --members 3 --out members.nc");
    folder.run("report model.json --out report.html");
    for (name, column) in [("forecast", "mean"), ("members", "value")] {
        let [rows, arrays] = ["csv", "nc"].map(|ending| folder.table(&format!("{name}.{ending}")));
        let known = |table: &Table, name: &str| {
            let all = table
                .numbers(name)
                .unwrap()
                .into_iter()
                .zip(table.numbers(column).unwrap());
            Vec::from_iter(all.filter(|pair| !pair.1.is_nan()).map(|pair| pair.0))
        };
        assert_eq!(arrays.rows() % (2 * 24 * 22), 0);
        for name in ["x", "y", column] {
            assert_relative(name, &known(&arrays, name), &known(&rows, name), 1e-12);
        }
        let bytes = std::fs::read(folder.path(&format!("{name}.nc"))).unwrap();
        let text = String::from_utf8_lossy(&bytes);
        for word in [
            "northing",
            "valid_time",
            "dBZ",
            "grid_mapping",
            "polar_stereographic",
        ] {
            assert!(text.contains(word), "{word}");
        }
    }
}

#[test]
fn the_spectral_engine_takes_a_fractional_order() {
    let settings = config("solver.engine=spectral model.alpha=1 model.alpha_s=1.7");
    let model = driftfield::fit(&data(&drifting(10)), &settings).unwrap();
    let report = model.report();
    assert_eq!(
        (&*report.likelihood, &report.model["alpha_s"]),
        ("whittle", &1.7.into())
    );
    assert_near("velocity", &report.derived.velocity, &[3.0, -1.4], 0.2);
}

#[test]
fn a_small_grid_gets_the_exact_likelihood() {
    let all = drifting(4);
    let small = data(&rows(&all, |row| {
        all[0][row] < 24.0 && all[1][row] < 20.0 && row % 7 != 0
    }));
    let loglik = |more: &str| {
        driftfield::loglik(&small, &config(&format!("{TRUTH} {more}")), false).unwrap()
    };
    let found = loglik("solver.engine=spectral");
    assert_eq!(found.likelihood, "exact");
    assert_relative(
        "loglik",
        &[found.loglik],
        &[loglik("model.family=continuum solver.engine=sequential").loglik],
        1e-7,
    );
}

#[test]
fn what_a_grid_cannot_take_is_refused_with_the_fix() {
    let folder = Folder::new();
    table(&drifting(6)).write(folder.path("grid.csv")).unwrap();
    folder.network(12, 10.0, 10);
    folder.refuses(
        "fit layout.csv --set model.velocity=tracked",
        &["layout.csv", "regular grid"],
    );
    folder.refuses(
        "fit grid.csv --set solver.engine=spectral --set model.station_noise=ar1",
        &["station noise"],
    );
    let (status, _, errors) = folder.attempt("fit grid.csv --set solver.memory_gb=0.002");
    assert!(
        status != 0 && errors.contains("1920 cells") && errors.contains("smaller region"),
        "{errors}"
    );
    folder.run("fit grid.csv --out model.json");
    folder.write("new.csv", "x,y,time,value\n310,4,6,0.5\n");
    folder.refuses(
        "update model.json new.csv --out later.json",
        &["(310, 4)", "outside the model's grid"],
    );
}

#[test]
fn a_blank_frame_a_copy_and_a_code_count_as_missing() {
    let sound = drifting(12);
    let is_corner = |row: usize| row % CELLS < 5;
    let is_lost = |row: usize| [6, 11].contains(&(row / CELLS)) || is_corner(row);
    let mut sent = sound.clone();
    sent[3].copy_within(5 * CELLS..6 * CELLS, 6 * CELLS);
    sent[3][11 * CELLS..].fill(0.0);
    (0..12 * CELLS)
        .filter(|&row| is_corner(row))
        .for_each(|row| sent[3][row] = 255.0);
    let [found, expected] = [sent, rows(&sound, |row| !is_lost(row))].map(|own| fit(&own));
    assert_near(
        "means",
        &forecast(&found, 1, "mean"),
        &forecast(&expected, 2, "mean")[CELLS - 5..],
        1e-6,
    );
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
