//! Faulty sensors, spikes, codes and copies of rows.

use super::*;

const STATIONS: usize = 25;
const STEPS: usize = 120;
const FAULTS: [&str; 7] = [
    "stuck", "drift", "level", "gain", "units", "position", "clock",
];

/// The record with one fault, which begins at the time `from` if it can.
fn corrupted(clean: &Network, fault: &str, station: usize, from: f64) -> Network {
    clean.changed(|own| {
        let age = own.time - from;
        match fault {
            _ if own.station != station => (),
            "position" => [own.x, own.y] = [own.x, own.y].map(|at| (at + 50.0) % 100.0),
            "clock" => own.time += 4.0,
            _ if age < 0.0 => (),
            "stuck" => own.value = 4.0,
            "drift" => own.value += 0.08 * age,
            "level" => own.value += 3.0,
            "gain" => own.value *= 4.0,
            _ => own.value = 32.0 + 1.8 * own.value,
        }
    })
}

/// The station with the nearest four neighbours, which can best be judged.
fn most_central(network: &Network) -> usize {
    let places = &network.0[..STATIONS];
    let reach = |own: &Reading| {
        let mut distances =
            Vec::from_iter(places.iter().map(|to| (to.x - own.x).hypot(to.y - own.y)));
        distances.sort_by(f64::total_cmp);
        distances[4]
    };
    let best = places.iter().min_by(|a, b| reach(a).total_cmp(&reach(b)));
    best.unwrap().station
}

#[test]
fn each_kind_of_fault_is_named_and_leaves_the_flow() {
    for (seed, fault) in (0..14).zip(FAULTS.iter().cycle()) {
        let clean = Network::new(STATIONS, STEPS, seed);
        let mut random = ChaCha8Rng::seed_from_u64(seed);
        let station = match *fault {
            "position" | "clock" => most_central(&clean),
            _ => random.random_range(0..STATIONS),
        };
        let from = f64::from(random.random_range(20..80));
        let fit = corrupted(&clean, fault, station, from).fit("");
        let case = format!(
            "{fault} of S{station} from {from}, seed {seed}: {}",
            fit["faults"]
        );
        assert_eq!(
            fit["faulty_sensors"],
            serde_json::json!([format!("S{station}")]),
            "{case}"
        );
        assert!(flow_error(&fit) < 1.5, "{case}: {}", fit["derived"]);
        if ["stuck", "level", "units"].contains(fault) {
            let began: f64 = fit["faults"][0]["from"].as_str().unwrap().parse().unwrap();
            assert!((began - from).abs() <= 5.0, "{case}");
        }
    }
}

#[test]
fn under_one_sound_sensor_in_a_hundred_is_named() {
    let named = |seed: u64| {
        let network = Network::new([8, 15, 25, 30][seed as usize % 4], 100, 100 + seed);
        let check = driftfield::check(&network.data(), &Config::default()).unwrap();
        (check.faulty_sensors.len(), check.stations)
    };
    let (named, stations): (Vec<_>, Vec<_>) = (0..100).map(named).unzip();
    let [named, stations] = [named, stations].map(|counts| counts.iter().sum::<usize>());
    assert!(100 * named < stations, "{named} of {stations}");
}

#[test]
fn a_fit_without_its_spikes_and_codes_is_that_of_the_other_rows() {
    let clean = Network::new(12, 60, 1);
    let is_bad =
        |own: &Reading| [(3, 10.0), (5, 31.0), (5, 47.0)].contains(&(own.station, own.time));
    let expected = clean.only(|own| !is_bad(own)).fit("");
    for value in [999.9, -9999.0, 25.0] {
        let spoilt = clean.changed(|own| own.value = if is_bad(own) { value } else { own.value });
        let fit = spoilt.fit("");
        assert_eq!(fit["outliers"], 3, "{value}");
        assert!(
            warning(&fit, "outliers")
                .unwrap()
                .contains(&value.to_string())
        );
        assert_eq!(fit["loglik"], expected["loglik"], "{value}");
    }
}

#[test]
fn every_repair_can_be_turned_off() {
    let stuck = corrupted(&Network::new(12, 60, 2), "stuck", 4, 30.0);
    let [mended, flagged, ignored] = ["set-aside", "flag", "ignore"].map(|choice| {
        stuck.fit(&format!(
            "model.family=continuum model.automatic=false model.outliers={choice}"
        ))
    });
    assert_eq!(mended["observations"], 12 * 60 - 30);
    assert_eq!(flagged["observations"], 12 * 60);
    assert_eq!(flagged["faulty_sensors"], mended["faulty_sensors"]);
    assert_eq!(ignored["faulty_sensors"], serde_json::json!([]));
    assert_eq!(ignored["loglik"], flagged["loglik"]);
}

#[test]
fn stations_with_levels_of_their_own_are_sound_and_show_the_flow() {
    let network = Network::new(STATIONS, STEPS, 3);
    let fit = network
        .changed(|own| own.value += 1.5 * (7.0 * own.station as f64).sin())
        .fit("");
    assert_eq!(fit["faulty_sensors"], serde_json::json!([]));
    assert!(flow_error(&fit) < 1.0, "{}", fit["derived"]);
}

#[test]
fn copies_of_rows_count_once_and_true_repeats_twice() {
    let folder = Folder::new();
    let network = Network::new(10, 40, 4);
    let overlap = network.only(|own| (15.0..25.0).contains(&own.time));
    network.save(&folder, "all.csv");
    network
        .only(|own| own.time < 25.0)
        .save(&folder, "early.csv");
    network
        .only(|own| own.time >= 15.0)
        .save(&folder, "late.csv");
    overlap
        .changed(|own| own.value += 0.1 * own.x.sin())
        .save(&folder, "again.csv");
    let [once, joined, kept, repeated] = [
        "all.csv",
        "early.csv late.csv",
        "early.csv late.csv --set data.repeats=keep",
        "all.csv again.csv",
    ]
    .map(|files| folder.run(&format!("loglik {files} {}", flags(FIELD))));
    assert_eq!(joined["loglik"], once["loglik"]);
    assert!(joined["notes"].to_string().contains("100 rows are copies"));
    assert_eq!(
        [&kept["observations"], &repeated["observations"]],
        [500, 500]
    );
}

#[test]
fn a_variogram_does_without_spikes_and_a_robust_one_resists_the_rest() {
    let folder = Folder::new();
    let clean = Network::new(15, 80, 5);
    let spoilt = |size: f64| {
        clean.changed(|own| own.value += size * f64::from((own.station, own.time) == (2, 9.0)))
    };
    clean.save(&folder, "clean.csv");
    spoilt(500.0).save(&folder, "spike.csv");
    let sill = |options: &str| {
        folder.run(&format!("variogram {options} --out v.csv"));
        mean(&folder.table("v.csv").numbers("semivariance").unwrap())
    };
    let expected = sill("clean.csv");
    assert_relative("set aside", &[sill("spike.csv")], &[expected], 0.01);
    assert_relative("robust", &[sill("clean.csv --robust")], &[expected], 0.1);
    assert!(sill("spike.csv --set model.outliers=ignore") > 50.0 * expected);
    assert!(sill("spike.csv --set model.outliers=ignore --robust") < 1.5 * expected);
}

#[test]
fn check_lists_the_reading_the_gaps_and_the_faults_and_so_does_the_report() {
    let folder = Folder::new();
    let network = corrupted(&Network::new(12, 80, 6), "stuck", 7, 50.0);
    network
        .only(|own| !(20.0..30.0).contains(&own.time) && (own.station != 2 || own.time < 75.0))
        .save(&folder, "data.csv");
    let check = folder.run("check data.csv --out suspects.csv --plot check.svg");
    assert_eq!(
        [&check["stations"], &check["steps"], &check["outliers"]],
        [12, 70, 30]
    );
    assert_eq!(check["step"], 1.0);
    assert!(check["reading"].to_string().contains("values from `value`"));
    assert_eq!(
        [&check["gaps"][0]["from"], &check["gaps"][0]["until"]],
        ["20", "29"]
    );
    assert_eq!(
        [&check["gaps"][1]["sensor"], &check["gaps"][1]["from"]],
        ["S2", "75"]
    );
    let fault = &check["faults"][0];
    assert_eq!(
        [&fault["sensor"], &fault["kind"], &fault["from"]],
        ["S7", "stuck", "50"]
    );
    assert_eq!(
        folder.table("suspects.csv").numbers("value").unwrap(),
        [4.0; 30]
    );
    assert!(folder.text("check.svg").contains("S7"));

    let fit = folder.run("fit data.csv --out model.json");
    assert_eq!(fit["faults"], check["faults"]);
    folder.run("report model.json --out report.html");
    assert!(
        folder
            .text("report.html")
            .contains("S7 was stuck at 4, from 50 to 79")
    );
}

#[test]
fn a_network_whose_last_station_alone_is_complete_can_be_checked() {
    let all = sample(10, 60, 1);
    let gappy = rows(&all, |row| row % 10 == 9 || (row / 10 + row % 10) % 7 != 0);
    let check = driftfield::check(&data(&gappy), &Config::default()).unwrap();
    assert_eq!(check.suspects.rows(), 0);
}
