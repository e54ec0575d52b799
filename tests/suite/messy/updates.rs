//! Further readings that are wrong, known already, or corrections.

use super::*;

/// A folder with `model.json`, fitted to all steps but the last, and that step.
fn before_the_last_step(settings: &str) -> (Folder, Network) {
    let folder = Folder::new();
    let network = Network::new(15, 61, 7);
    network.only(|own| own.time < 60.0).save(&folder, "old.csv");
    folder.run(&format!("fit old.csv --out model.json {}", flags(settings)));
    (folder, network.only(|own| own.time == 60.0))
}

/// The report of an update, and the forecast after it.
fn updated(folder: &Folder, new: &Network, line: &str) -> (Value, Vec<f64>) {
    new.save(folder, "new.csv");
    let report = folder.run(&format!("update {line} new.csv --out next.json"));
    folder.run("forecast next.json --steps 1 --out f.csv");
    (report, folder.table("f.csv").numbers("mean").unwrap())
}

fn with_value(step: &Network, value: f64) -> Network {
    step.changed(|own| own.value = if own.station == 3 { value } else { own.value })
}

#[test]
fn a_spike_in_an_update_is_reported_and_moves_no_forecast() {
    for settings in ["", "model.family=continuum model.automatic=false"] {
        let (folder, last) = before_the_last_step(settings);
        let (_, expected) = updated(&folder, &last.only(|own| own.station != 3), "model.json");
        for value in [999.9, 40.0] {
            let (report, found) = updated(&folder, &with_value(&last, value), "model.json");
            assert_near(settings, &found, &expected, 0.02);
            assert!(
                report["notes"].to_string().contains(&value.to_string()),
                "{report}"
            );
        }
    }
}

#[test]
fn a_correction_replaces_a_reading_only_when_asked() {
    for settings in ["", "model.family=continuum model.automatic=false"] {
        let (folder, last) = before_the_last_step(settings);
        let (report, expected) = updated(&folder, &last, "model.json");
        let correction = last.only(|own| own.station == 3);
        for wrong in [correction.0[0].value + 0.5, 40.0] {
            updated(&folder, &with_value(&last, wrong), "model.json");
            std::fs::rename(folder.path("next.json"), folder.path("wrong.json")).unwrap();
            correction.save(&folder, "new.csv");
            folder.refuses(
                "update wrong.json new.csv --out m.json",
                &["S3 at 60", "--replace"],
            );
            let (mended, found) = updated(&folder, &correction, "--replace wrong.json");
            assert_near(settings, &found, &expected, 1e-9);
            assert_eq!(mended["observations"], report["observations"]);
        }
    }
}

#[test]
fn readings_that_the_model_has_count_once() {
    let (folder, last) = before_the_last_step("");
    let (once, expected) = updated(&folder, &last, "model.json");
    let (twice, found) = updated(&folder, &last, "next.json");
    assert_eq!(
        (found, &twice["observations"]),
        (expected, &once["observations"])
    );
    assert!(
        twice["notes"]
            .to_string()
            .contains("15 of these readings already")
    );
}

#[test]
fn a_sensor_that_is_stuck_stays_aside_in_an_update() {
    let folder = Folder::new();
    let is_stuck = |own: &Reading| own.station == 3 && own.time >= 40.0;
    let network = Network::new(15, 61, 8)
        .changed(|own| own.value = if is_stuck(own) { 1.5 } else { own.value });
    network.only(|own| own.time < 60.0).save(&folder, "old.csv");
    folder.run("fit old.csv --out model.json");
    let last = network.only(|own| own.time == 60.0);
    let (_, expected) = updated(&folder, &last.only(|own| !is_stuck(own)), "model.json");
    let (report, found) = updated(&folder, &last, "model.json");
    assert_eq!((found.len(), &found), (15, &expected));
    assert!(report["notes"].to_string().contains("S3 was stuck"));
}
