//! Solar and wind power, as they are logged.

use std::f64::consts::TAU;

use super::*;

const CAPACITIES: [f64; 8] = [3.0, 5.0, 10.0, 20.0, 40.0, 100.0, 200.0, 250.0];
/// This plant faces east, and the next clips at 70% of its modules' power.
const EASTERN: usize = 5;

fn date(hours: f64) -> String {
    format!(
        "2021-05-{:02}T{:02}:00:00Z",
        1 + hours as usize / 24,
        hours as usize % 24
    )
}

/// The share of its capacity that a plant at 45°N gives under a clear sky, in May.
fn clear(own: &Reading) -> f64 {
    let (declination, latitude) = (
        (23.44 * (TAU * (40.0 + own.time / 24.0) / 365.0).sin()).to_radians(),
        TAU / 8.0,
    );
    let hour = TAU * (own.time / 24.0 - 0.5) + (own.x / 79.0).to_radians();
    let up = latitude.sin() * declination.sin() + latitude.cos() * declination.cos() * hour.cos();
    let east = -declination.cos() * hour.sin();
    let facing = if own.station == EASTERN {
        0.8 * up + 0.6 * east
    } else {
        up
    };
    f64::from(up > 0.0) * (0.9 * facing.max(0.0) * up.abs().powf(0.25) + 0.2 * up)
}

/// Hourly power under the field's clouds.
fn fleet(days: usize) -> Network {
    Network::new(8, 24 * days, 4).changed(|own| {
        let share = clear(own) * (0.7 + 0.15 * own.value).clamp(0.05, 1.1);
        own.value = CAPACITIES[own.station]
            * if own.station == EASTERN + 1 {
                share.min(0.55)
            } else {
                share
            };
    })
}

/// Writes a file for each plant, with no rows at night, and the list of the plants.
fn log(folder: &Folder, name: &str, fleet: &Network) {
    std::fs::create_dir(folder.path(name)).unwrap();
    for station in 0..8 {
        let own = fleet.only(|own| own.station == station && clear(own) > 0.0);
        let text = own.text("time,kw", |own| {
            format!("{},{:.4}", date(own.time), own.value)
        });
        folder.write(&format!("{name}/export_S{station}_may.csv"), text);
    }
    let line = |own: &Reading| {
        format!(
            "S{},{},{},{}",
            own.station,
            own.x / 79.0,
            45.0 + own.y / 111.0,
            own.station % 2
        )
    };
    folder.write(
        "plants.csv",
        Network(fleet.0[..8].to_vec()).text("station,lon,lat,share", line),
    );
}

fn share(is_so: impl Iterator<Item = bool>) -> f64 {
    mean(&Vec::from_iter(is_so.map(f64::from)))
}

#[test]
fn each_plant_has_its_own_curve_from_dawn_to_dusk() {
    let (folder, fleet) = (Folder::new(), fleet(25));
    log(
        &folder,
        "loggers",
        &fleet.only(|own| own.time < 24.0 * 24.0),
    );
    let fit = folder.run("fit loggers --stations plants.csv --out model.json");
    assert!(
        fit["faulty_sensors"].as_array().unwrap().is_empty(),
        "{}",
        fit["warnings"]
    );
    folder.run(
        "forecast model.json --now 2021-05-24T23:00Z --steps 24 --quantiles 0.05,0.95 --out f.csv",
    );
    let table = folder.table("f.csv");
    let [mean, low, high] = ["mean", "q05", "q95"].map(|name| table.numbers(name).unwrap());
    for (k, own) in fleet
        .only(|own| own.time >= 24.0 * 24.0)
        .0
        .iter()
        .enumerate()
    {
        let (size, clear) = (CAPACITIES[own.station], clear(own));
        let is_clipped = own.station == EASTERN + 1;
        assert!(
            low[k] >= 0.0 && (!is_clipped || high[k] < 0.551 * size),
            "{own:?}"
        );
        assert!(
            !(3.5..19.5).contains(&(own.time % 24.0)) <= (high[k] == 0.0),
            "{own:?}"
        );
        assert!(clear < 0.03 || mean[k] > 0.0, "{own:?}");
        assert!(
            is_clipped || (mean[k] / size - 0.7 * clear).abs() < 0.07,
            "{own:?}: {}",
            mean[k]
        );
    }
}

#[test]
fn a_fleets_total_is_covered_and_is_that_of_aggregate() {
    let (folder, fleet) = (Folder::new(), fleet(30));
    log(&folder, "all", &fleet);
    let options = "--weight share --quantiles 0.1,0.9";
    let line = format!(
        "validate all --stations plants.csv --train-until 2021-05-15T10:00Z --horizons 1,24 --total {options} --out v.csv"
    );
    let scored = folder.run(&line);
    for scores in ["scores", "total"]
        .iter()
        .flat_map(|key| scored[key].as_array().unwrap())
    {
        let [rmse, persistence, coverage] =
            ["rmse", "persistence_rmse", "coverage90"].map(|key| scores[key].as_f64().unwrap());
        assert!(
            rmse < persistence && persistence < 2.0 * rmse && (0.84..0.96).contains(&coverage),
            "{scores}"
        );
    }
    folder.run("fit all --stations plants.csv --until 2021-05-15T10:00Z --out model.json");
    folder.run(&format!(
        "aggregate model.json --steps 1 --statistic total {options} --out total.csv"
    ));
    let [rolling, total] = ["v.csv", "total.csv"].map(|name| folder.table(name));
    let row = rolling
        .text("station")
        .unwrap()
        .iter()
        .position(|name| name == "total")
        .unwrap();
    for (name, tolerance) in [("mean", 1e-6), ("q10", 0.04), ("q90", 0.04)] {
        assert_relative(
            name,
            &rolling.numbers(name).unwrap()[row..=row],
            &total.numbers(name).unwrap(),
            tolerance,
        );
    }
}

#[test]
fn an_outage_is_no_weather_and_ends_with_the_first_power() {
    let (folder, fleet) = (Folder::new(), fleet(16));
    log(&folder, "old", &fleet.only(|own| own.time < 336.0));
    folder.run("fit old --stations plants.csv --out model.json");
    let off = fleet.changed(|own| {
        own.value *= f64::from(own.station != 7 || !(336.0..370.0).contains(&own.time))
    });
    let next = |name: &str, readings: &Network, end: f64| {
        log(
            &folder,
            name,
            &readings.only(|own| (336.0..end).contains(&own.time)),
        );
        let report = folder.run(&format!("update model.json {name} --out new.json"));
        folder.run("forecast new.json --steps 1 --out f.csv");
        (report, folder.table("f.csv").numbers("mean").unwrap())
    };
    let (report, during) = next("during", &off, 348.0);
    assert_eq!(
        (&report["faults"][0]["sensor"], &report["faults"][0]["kind"]),
        (&"S7".into(), &"outage".into())
    );
    assert_relative(
        "the others",
        &during[..7],
        &next("sound", &fleet, 348.0).1[..7],
        0.1,
    );
    assert_relative(
        "afterwards",
        &next("after", &off, 373.0).1,
        &next("whole", &fleet, 373.0).1,
        0.03,
    );
}

/// Four turbines' power in kW, a little negative when they are idle.
fn turbines() -> Network {
    let slow = "parameters.c=60 parameters.gamma=[0,0] parameters.kappa=0.004";
    Network::laid_out(4, 1500, 2).drawn(slow, 2).changed(|own| {
        let speed = (7.5 + 3.0 * own.value).clamp(3.0, 11.0);
        own.value = 2000.0 * (speed.powi(3) - 27.0) / 1304.0 - 3.0 * own.time.sin().abs();
    })
}

#[test]
fn a_turbines_intervals_follow_its_power_curve_within_its_bounds() {
    let folder = Folder::new();
    turbines().save(&folder, "data.csv");
    folder.run("validate data.csv --train-until 800 --quantiles 0.05,0.95 --out v.csv");
    let [mean, low, high, observed] =
        ["mean", "q05", "q95", "observed"].map(|name| folder.table("v.csv").numbers(name).unwrap());
    assert!(low.iter().all(|&own| own > -3.1) && high.iter().all(|&own| own <= 2000.0));
    let mut rows = Vec::from_iter(0..mean.len());
    rows.sort_by(|&a, &b| mean[a].total_cmp(&mean[b]));
    let mut widths = Vec::new();
    for third in rows.chunks(rows.len().div_ceil(3)) {
        let inside = share(
            third
                .iter()
                .map(|&k| (low[k]..=high[k]).contains(&observed[k])),
        );
        assert!((0.85..0.96).contains(&inside), "{inside}");
        widths.push(super::mean(&Vec::from_iter(
            third.iter().map(|&k| high[k] - low[k]),
        )));
    }
    assert!(widths[1] > 2.0 * widths[0], "{widths:?}");
}

#[test]
fn a_bound_that_is_given_holds_and_one_that_was_found_is_lifted_when_passed() {
    let (folder, turbines) = (Folder::new(), turbines());
    turbines
        .only(|own| own.time < 1000.0)
        .save(&folder, "old.csv");
    let highest = |line: &str| {
        folder.run(&format!("{line} --out new.json"));
        folder.run("simulate new.json --steps 40 --members 50 --noisy --out m.csv");
        folder
            .table("m.csv")
            .numbers("value")
            .unwrap()
            .into_iter()
            .fold(0.0, f64::max)
    };
    assert_eq!(highest("fit old.csv --set data.ceiling=1500"), 1500.0);
    folder.run("fit old.csv --set model.outliers=ignore --out model.json");
    turbines
        .only(|own| (1000.0..1020.0).contains(&own.time))
        .changed(|own| own.value = 2300.0 + own.value / 9.0)
        .save(&folder, "more.csv");
    assert!(highest("update model.json more.csv") > 2300.0);
}

#[test]
fn running_totals_give_the_forecasts_of_their_amounts() {
    let folder = Folder::new();
    let amounts =
        Network::new(6, 120, 3).changed(|own| own.value = (4.0 * own.value).round().max(0.0));
    let mut totals = amounts.clone();
    // The counters start again after step 70.
    (6..totals.0.len())
        .filter(|k| k / 6 != 71)
        .for_each(|k| totals.0[k].value += totals.0[k - 6].value);
    let forecast = |readings: &Network, first: f64| {
        readings
            .only(|own| (first..100.0).contains(&own.time))
            .save(&folder, "old.csv");
        readings
            .only(|own| own.time >= 100.0)
            .save(&folder, "new.csv");
        folder.run("fit old.csv --out model.json");
        folder.run("update model.json new.csv --out model.json");
        folder.run("forecast model.json --steps 2 --out f.csv");
        folder.table("f.csv").numbers("mean").unwrap()
    };
    assert_near(
        "means",
        &forecast(&totals, 0.0),
        &forecast(&amounts, 1.0),
        1e-6,
    );
}

#[test]
fn a_code_in_a_covariate_is_left_out_and_a_far_target_is_named() {
    let folder = Folder::new();
    let height = |own: &Reading| 100.0 + 8.0 * own.x;
    let network = Network::new(25, 40, 1).changed(|own| own.value -= 0.0065 * height(own));
    let coded = |own: &Reading| {
        format!(
            "{},{}",
            line(own),
            if own.station == 3 {
                -999.9
            } else {
                height(own)
            }
        )
    };
    folder.write(
        "coded.csv",
        network.text("station,x,y,time,value,height", coded),
    );
    folder.write(
        "rest.csv",
        network
            .only(|own| own.station != 3)
            .text("station,x,y,time,value,height", coded),
    );
    let [rest, coded] = ["rest", "coded"].map(|name| {
        folder.run(&format!(
            "fit {name}.csv --set mean.terms=intercept,height --out model.json"
        ))
    });
    assert_relative(
        "lapse",
        &numbers(&coded["coefficients"]["height"]),
        &numbers(&rest["coefficients"]["height"]),
        0.02,
    );
    assert!(
        coded["notes"]
            .to_string()
            .contains("`height` is -999.9 at S3")
    );
    folder.write("at.csv", "x,y,height\n50,50,500\n50,50,5000\n");
    let notes = folder
        .attempt("forecast model.json --steps 1 --at at.csv --out f.csv")
        .2;
    assert!(
        notes.contains("1 targets have `height` far outside"),
        "{notes}"
    );
}
