//! Stacks of images, with no options.

mod flows;
mod nowcasts;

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
