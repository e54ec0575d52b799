//! A network's model that is left running, while the weather changes.

use std::f64::consts::{PI, TAU};

use driftfield::{Aggregation, Model, Split, Statistic};
use rand::{RngExt, SeedableRng};
use rand_distr::StandardNormal;

use super::*;

const STATIONS: usize = 25;
const SPEED: f64 = 8.5;

/// Readings by step and station, of a field with a range of 50 and a decay time of 8.
#[derive(Clone)]
struct Weather {
    places: Vec<[f64; 2]>,
    values: Vec<Vec<f64>>,
}

/// A flow that turns through 180° over some steps.
fn turning(start: usize, length: usize) -> impl Fn(usize) -> [f64; 2] {
    move |step| {
        let angle = 0.4 + PI * ((step + 1).saturating_sub(start) as f64 / length as f64).min(1.0);
        [SPEED * angle.cos(), SPEED * angle.sin()]
    }
}

impl Weather {
    /// A sum of waves, each of which fades and is carried by the flow of each step.
    fn new(seed: u64, steps: usize, flow: impl Fn(usize) -> [f64; 2]) -> Self {
        const WAVES: usize = 400;
        let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(seed);
        let places = Vec::from_iter(
            (0..STATIONS).map(|_| [0; 2].map(|_| random.random_range(0..100).into())),
        );
        let mut wave = |k: usize| {
            let share = (k as f64 + random.random::<f64>()) / WAVES as f64;
            let (sine, cosine) = random.random_range(0.0..TAU).sin_cos();
            [cosine, sine].map(|part| part * (8.0 * share / (1.0 - share)).sqrt() / 50.0)
        };
        let mut waves = Vec::from_iter((0..WAVES).map(|k| (wave(k), [0.0_f64; 2])));
        let mut normal = || random.sample::<f64, _>(StandardNormal);
        let mut travel = [0.0; 2];
        let mut values = Vec::new();
        for step in 0..steps {
            let kept = if step == 0 {
                0.0
            } else {
                (-1.0_f64 / 8.0).exp()
            };
            for height in waves.iter_mut().flat_map(|wave| &mut wave.1) {
                *height = kept * *height + ((1.0 - kept * kept) / WAVES as f64).sqrt() * normal();
            }
            travel = [0, 1].map(|axis| travel[axis] + flow(step)[axis]);
            let at = |[x, y]: &[f64; 2]| {
                let term = |([east, north], [a, b]): &([f64; 2], [f64; 2])| {
                    let (sine, cosine) =
                        (east * (x - travel[0]) + north * (y - travel[1])).sin_cos();
                    a * cosine + b * sine
                };
                waves.iter().map(term).sum::<f64>() + 0.15 * normal()
            };
            values.push(places.iter().map(at).collect());
        }
        Self { places, values }
    }

    fn changed(mut self, change: impl Fn(usize, usize, f64) -> f64) -> Self {
        for (step, values) in self.values.iter_mut().enumerate() {
            (0..STATIONS)
                .for_each(|station| values[station] = change(step, station, values[station]));
        }
        self
    }

    fn table(&self, steps: std::ops::Range<usize>) -> Table {
        let cells = steps.flat_map(|step| (0..STATIONS).map(move |station| (step, station)));
        let cells =
            Vec::from_iter(cells.filter(|&(step, station)| !self.values[step][station].is_nan()));
        let column = |of: &dyn Fn(usize, usize) -> f64| {
            cells.iter().map(|cell| of(cell.0, cell.1)).collect()
        };
        let table = || {
            Table::new("weather")
                .with_text(
                    "station",
                    cells.iter().map(|cell| format!("S{:02}", cell.1)),
                )?
                .with_numbers("x", column(&|_, station| self.places[station][0]))?
                .with_numbers("y", column(&|_, station| self.places[station][1]))?
                .with_numbers("time", column(&|step, _| step as f64))?
                .with_numbers("value", column(&|step, station| self.values[step][station]))
        };
        table().unwrap()
    }

    fn data(&self, steps: std::ops::Range<usize>) -> Data {
        Data::new(self.table(steps))
    }

    fn fitted(&self, steps: usize) -> Model {
        driftfield::fit(&self.data(0..steps), &Config::default()).unwrap()
    }

    /// The model of the first steps, updated with the rest.
    fn updated(&self, steps: usize) -> Model {
        self.fitted(steps)
            .update(&self.data(steps..self.values.len()), false)
            .unwrap()
    }

    fn validated(&self, steps: usize, settings: &str) -> driftfield::Validation {
        let split = Split::Rolling((steps - 1).to_string(), vec![1, 3]);
        let config = config(settings).with_quantiles(&[0.005, 0.995]).unwrap();
        driftfield::validate(&self.data(0..self.values.len()), &config, &split).unwrap()
    }
}

#[test]
fn a_flow_that_turns_is_found_thirty_steps_later() {
    for (seed, length) in [(1, 1), (2, 100)] {
        let flow = turning(160, length);
        let steps = 190 + length;
        let model = Weather::new(seed, steps, &flow).updated(120);
        let [[east, north], truth] = [model.report().derived.velocity, flow(steps)];
        assert!(
            (east - truth[0]).hypot(north - truth[1]) < 0.15 * SPEED,
            "{length}: {east}, {north}"
        );
        let arrows = model.flow(&Targets::Stations).unwrap();
        assert_near(
            "the flow",
            &arrows.numbers("east").unwrap()[..1],
            &[east],
            1e-9,
        );
        assert!((0.05..1.0).contains(&arrows.numbers("east_sd").unwrap()[0]));
    }
}

#[test]
fn following_gains_after_a_turn_and_loses_nothing_without_one() {
    for (start, most) in [(130, 0.9), (1000, 1.005)] {
        let weather = Weather::new(3, 300, turning(start, 1));
        let [following, held] =
            ["", "model.adapt=none"].map(|settings| weather.validated(120, settings).scores);
        for (own, other) in following.iter().zip(&held) {
            assert!(own.crps < most * other.crps, "{own:?} beside {other:?}");
            assert!((0.85..0.95).contains(&own.coverage90), "{own:?}");
        }
    }
}

/// The wind turns, the level drifts, readings go missing and a station joins.
fn eventful(steps: usize) -> Weather {
    Weather::new(4, steps, turning(110, 1)).changed(|step, station, value| {
        match (step * 7 + station * 3) % 41 == 0 || station == 24 && step < 130 {
            true => f64::NAN,
            false => {
                value + 0.01 * step.saturating_sub(100) as f64 + 2.0 * f64::from(station == 24)
            }
        }
    })
}

#[test]
fn validate_is_a_loop_of_update_and_forecast() {
    let weather = eventful(520);
    let scored = weather.validated(100, "model.outliers=ignore").predictions;
    let [times, horizons] = ["time", "horizon"].map(|name| scored.numbers(name).unwrap());
    let stations = scored.text("station").unwrap();
    let folder = Folder::new();
    let mut model =
        driftfield::fit(&weather.data(0..100), &config("model.outliers=ignore")).unwrap();
    let mut next = 100;
    let mut sizes = Vec::new();
    for end in [101, 107, 128, 129, 150, 203, 470, 471, 515] {
        model
            .update(&weather.data(next..end), false)
            .unwrap()
            .save(folder.path("model.json"))
            .unwrap();
        sizes.push(folder.text("model.json").len() as f64);
        (model, next) = (Model::load(folder.path("model.json")).unwrap(), end);
        let forecast = model
            .clone()
            .with_quantiles(&[0.995])
            .unwrap()
            .forecast(3, &Targets::Stations)
            .unwrap();
        let keys = Vec::from_iter(
            forecast
                .text("station")
                .unwrap()
                .into_iter()
                .zip(forecast.numbers("time").unwrap()),
        );
        let rows = (0..times.len()).filter(|&row| times[row] - horizons[row] == (end - 1) as f64);
        let pairs = rows.filter_map(|row| {
            Some((
                row,
                keys.iter()
                    .position(|key| key.0 == stations[row] && key.1 == times[row])?,
            ))
        });
        let (rows, issued): (Vec<_>, Vec<_>) = pairs.unzip();
        for name in ["mean", "sd_obs", "q99.5"] {
            let [found, expected] =
                [(&scored, &rows), (&forecast, &issued)].map(|(table, rows)| {
                    let all = table.numbers(name).unwrap();
                    Vec::from_iter(rows.iter().map(|&row| all[row]))
                });
            assert_near(&format!("{name} from {end}"), &found, &expected, 1e-8);
        }
    }
    // The file has stopped growing.
    assert!(sizes[8] < 1.03 * sizes[6], "{sizes:?}");
}

#[test]
fn no_forecast_changes_when_later_readings_do() {
    let weather = eventful(200);
    let other = weather
        .clone()
        .changed(|step, _, value| if step > 170 { 1.0 - 2.0 * value } else { value });
    let [found, expected] = [other, weather].map(|own| {
        let table = own.validated(100, "").predictions;
        let [times, horizons, means, sds] =
            ["time", "horizon", "mean", "sd_obs"].map(|name| table.numbers(name).unwrap());
        let rows = (0..times.len()).filter(|&row| times[row] - horizons[row] <= 170.0);
        Vec::from_iter(rows.flat_map(|row| [means[row], sds[row]]))
    });
    assert_near("forecasts", &found, &expected, 1e-10);
}

#[test]
fn a_station_that_joins_and_a_season_that_warms_get_their_levels() {
    let rise = |step: usize, station: usize| {
        4.0 * f64::from(station == 7) + 0.008 * step.saturating_sub(150) as f64
    };
    let weather = Weather::new(5, 600, turning(1000, 1)).changed(|step, station, value| {
        match station == 7 && step < 300 {
            true => f64::NAN,
            false => value + rise(step, station),
        }
    });
    let model = weather.updated(150);
    assert_eq!(model.report().health.as_ref().unwrap().joined, ["S07"]);
    let forecast = model.forecast(30, &Targets::Stations).unwrap();
    let [means, stations] = [
        forecast.text("mean").unwrap(),
        forecast.text("station").unwrap(),
    ];
    for (mean, station) in means.iter().zip(&stations).skip(29 * STATIONS) {
        let truth = rise(630, station[1..].parse().unwrap());
        assert_near(station, &[mean.parse().unwrap()], &[truth], 1.5);
    }
}

#[test]
fn intervals_follow_a_storm_and_members_and_totals_agree_with_them() {
    let gust =
        |step: usize| (1.2 * (step as f64 / 9.0).sin() + 0.8 * (step as f64 * 2.4).sin()).exp();
    let weather = Weather::new(6, 500, turning(1000, 1))
        .changed(|step, _, value| value * gust(step) * if step < 350 { 1.0 } else { 4.0 });
    let validation = weather.validated(250, "model.outliers=ignore");
    assert!(
        validation
            .scores
            .iter()
            .all(|own| (0.85..0.95).contains(&own.coverage90)),
        "{validation}"
    );
    let [observed, low, high] =
        ["observed", "q0.5", "q99.5"].map(|name| validation.predictions.numbers(name).unwrap());
    let beyond = (0..observed.len()).filter(|&row| !(low[row]..high[row]).contains(&observed[row]));
    assert_near(
        "beyond 99%",
        &[beyond.count() as f64 / observed.len() as f64],
        &[0.0125],
        0.0085,
    );

    let model = driftfield::fit(&weather.data(0..250), &config("model.outliers=ignore")).unwrap();
    let model = model.with_quantiles(&[0.75, 0.99]).unwrap();
    let mut simulation = Simulation::default();
    (simulation.steps, simulation.members, simulation.noisy) = (Some(1), 8000, true);
    let drawn = model.summarise(&simulation, &[0.75, 0.99], &[]).unwrap();
    let forecast = model.forecast(1, &Targets::Stations).unwrap();
    let reaches = |table: &Table, name: &str| {
        let [quantiles, means] = [
            table.numbers(name).unwrap(),
            forecast.numbers("mean").unwrap(),
        ];
        quantiles
            .iter()
            .zip(means)
            .map(|(quantile, mean)| quantile - mean)
            .sum::<f64>()
    };
    // A Gaussian's ratio is 3.45.
    assert!(reaches(&forecast, "q99") > 4.0 * reaches(&forecast, "q75"));
    for name in ["q75", "q99"] {
        assert_relative(
            name,
            &[reaches(&drawn, name)],
            &[reaches(&forecast, name)],
            0.08,
        );
    }
    let mut totals = Vec::new();
    let add = |member: Table| {
        totals.push(member.numbers("value")?.iter().sum::<f64>());
        Ok(())
    };
    model.simulate(&simulation, add).unwrap();
    let mut aggregation = Aggregation::default();
    (aggregation.steps, aggregation.statistic) = (Some(1), Statistic::Total);
    let high = model
        .aggregate(&aggregation)
        .unwrap()
        .numbers("q75")
        .unwrap()[0];
    let below = totals.iter().filter(|&&total| total < high).count();
    assert_near(
        "the total's quantile",
        &[below as f64 / 8000.0],
        &[0.75],
        0.02,
    );
}

#[test]
fn update_skips_bad_rows_and_tells_the_models_health() {
    let weather = Weather::new(7, 130, turning(1000, 1));
    let folder = Folder::new();
    weather
        .table(0..120)
        .write(folder.path("data.csv"))
        .unwrap();
    folder.run("fit data.csv --out model.json");
    let lines =
        (0..20).map(|station| format!("S{station:02},120,{}\n", weather.values[120][station]));
    let bad = "S20,120,oops\nS21,noon,1\nS99,120,1\nS00,119,0.123\n";
    folder.write(
        "new.csv",
        format!("station,time,value\n{}{bad}", String::from_iter(lines)),
    );
    let report = folder.run("update model.json new.csv --out model.json");
    let health = &report["health"];
    assert_eq!(report["observations"], 120 * STATIONS + 20);
    assert_eq!(health["skipped"].as_array().unwrap().len(), 4, "{health}");
    assert_eq!(
        health["silent"],
        serde_json::json!(["S20", "S21", "S22", "S23", "S24"])
    );
    assert!(health["rmse"].as_f64() < health["persistence_rmse"].as_f64());
    assert_near("coverage", &numbers(&health["coverage90"]), &[0.9], 0.05);

    folder.run("forecast model.json --steps 4 --out all.csv");
    folder.run("forecast model.json --steps 1 --now 123 --out late.csv");
    let [all, late] =
        ["all.csv", "late.csv"].map(|name| folder.table(name).numbers("mean").unwrap());
    assert_near("a late forecast", &late, &all[3 * STATIONS..], 1e-9);

    weather
        .changed(|_, _, value| value / 1000.0)
        .table(121..123)
        .write(folder.path("small.csv"))
        .unwrap();
    let warnings =
        folder.run("update model.json small.csv --out model.json")["warnings"].to_string();
    assert!(warnings.contains("changed its unit"), "{warnings}");
}

#[test]
fn a_supplied_wind_that_changes_needs_no_mesh() {
    let wind = |step: usize| {
        [0.0, 1.0].map(|phase: f64| 4.0 * (step as f64 / 7.0 + phase * PI / 2.0).cos() + phase)
    };
    // The flow is twice the wind, turned 30° clockwise.
    let (sine, cosine) = 30_f64.to_radians().sin_cos();
    let flow = |step: usize| {
        let [east, north] = wind(step);
        [
            2.0 * (cosine * east + sine * north),
            2.0 * (cosine * north - sine * east),
        ]
    };
    let weather = Weather::new(8, 100, flow);
    let folder = Folder::new();
    weather.table(0..90).write(folder.path("data.csv")).unwrap();
    for (name, steps) in [("past.csv", 0..90), ("ahead.csv", 90..100)] {
        let lines = steps.map(|step| format!("{step},{},{}\n", wind(step)[0], wind(step)[1]));
        folder.write(name, format!("time,u,v\n{}", String::from_iter(lines)));
    }
    let fit = folder.run("fit data.csv --set model.wind=past.csv --out model.json");
    assert_eq!(fit["engine"], "vecchia");
    for (name, truth) in [("wind_scale", 2.0), ("wind_turn", 30.0)] {
        let error = fit["standard_errors"][name].as_f64().unwrap();
        assert!(error < 0.05 * truth, "{fit}");
        assert_near(
            name,
            &numbers(&fit["parameters"][name]),
            &[truth],
            3.0 * error,
        );
    }
    folder.write("at.csv", "x,y,time\n50,50,95\n");
    folder.run("predict model.json --flow --at at.csv --set model.wind=ahead.csv --out flow.csv");
    let found = ["east", "north"].map(|name| folder.table("flow.csv").numbers(name).unwrap()[0]);
    assert_near("the flow", &found, &flow(95), 0.8);
    folder.run("simulate model.json --steps 2 --members 2 --out members.csv");
    folder.run("report model.json --out report.html");
}
