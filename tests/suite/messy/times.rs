//! Wrong years, and clocks that change.

use super::*;

/// Hourly readings from 15 March 2021. Those that `year` gives another year have that.
fn dated(network: &Network, year: impl Fn(&Reading) -> i32) -> String {
    network.text(HEADER, |own| {
        let hours = own.time as usize;
        let time = format!("{}-03-{}T{:02}:00", year(own), 15 + hours / 24, hours % 24);
        format!("S{},{},{},{time},{}", own.station, own.x, own.y, own.value)
    })
}

/// The time and the means of a forecast of one step.
fn forecast(folder: &Folder, model: &str) -> (String, Vec<f64>) {
    folder.run(&format!("forecast {model} --steps 1 --out f.csv"));
    let table = folder.table("f.csv");
    (
        table.text("time").unwrap().swap_remove(0),
        table.numbers("mean").unwrap(),
    )
}

#[test]
fn a_row_with_a_wrong_year_moves_no_forecast() {
    let folder = Folder::new();
    let network = Network::new(8, 61, 1);
    type Choice = fn(&Reading) -> bool;
    let cases: [(i32, Choice); 3] = [
        (2031, |own| (own.station, own.time) == (3, 60.0)),
        (2012, |own| (own.station, own.time) == (3, 59.0)),
        // One row of a wide table.
        (2022, |own| own.time == 59.0),
    ];
    folder.write(
        "old.csv",
        dated(&network.only(|own| own.time < 58.0), |_| 2021),
    );
    folder.run("fit old.csv --out old.json");
    for (year, is_wrong) in cases {
        let year = |own: &Reading| if is_wrong(own) { year } else { 2021 };
        for (from, command) in [(0.0, "fit"), (58.0, "update old.json")] {
            let rows = network.only(|own| own.time >= from);
            folder.write("wrong.csv", dated(&rows, year));
            folder.write("rest.csv", dated(&rows.only(|own| !is_wrong(own)), year));
            let report = folder.run(&format!("{command} wrong.csv --out wrong.json"));
            folder.run(&format!("{command} rest.csv --out rest.json"));
            let [found, expected] =
                ["wrong.json", "rest.json"].map(|model| forecast(&folder, model));
            assert_eq!(found.0, "2021-03-17T13:00:00", "{command}");
            assert_near(command, &found.1, &expected.1, 1e-4);
            assert_eq!(report["faults"][0]["kind"], "time");
        }
    }
    folder.write(
        "lone.csv",
        dated(
            &network.only(|own| (own.station, own.time) == (3, 58.0)),
            |_| 2031,
        ),
    );
    folder.refuses(
        "update old.json lone.csv --out m.json",
        &["2031", "wrong year"],
    );
}

#[test]
fn readings_after_an_outage_count_and_can_be_taken_out_again() {
    let folder = Folder::new();
    let network = Network::new(8, 300, 2);
    let write = |name: &str, times: std::ops::Range<f64>, year: i32| {
        folder.write(
            name,
            dated(&network.only(|own| times.contains(&own.time)), |_| year),
        );
    };
    write("old.csv", 0.0..280.0, 2021);
    write("next.csv", 280.0..281.0, 2021);
    write("later.csv", 290.0..295.0, 2023);
    for settings in ["", "model.family=continuum model.automatic=false"] {
        folder.run(&format!("fit old.csv --out old.json {}", flags(settings)));
        let sound = folder.run("update old.json next.csv --out sound.json");
        folder.run("update old.json later.csv --out m.json");
        assert_eq!(forecast(&folder, "m.json").0, "2023-03-27T07:00:00");
        let notes = folder.run("update m.json next.csv --out m.json")["notes"].to_string();
        assert!(notes.contains("--remove"), "{notes}");
        let mended = folder.run("update m.json later.csv --remove --out m.json");
        let [found, expected] = ["m.json", "sound.json"].map(|model| forecast(&folder, model));
        assert_eq!(
            (found.0, &mended["observations"]),
            (expected.0, &sound["observations"])
        );
        assert_near(settings, &found.1, &expected.1, 1e-4);
        folder.refuses(
            "update m.json later.csv --remove --out m.json",
            &["no reading"],
        );
    }
}

#[test]
fn a_wall_clock_that_goes_back_is_read_as_its_offsets_would_be() {
    let folder = Folder::new();
    // Half-hourly from midnight in Berlin. At 03:00 the clocks go back to 02:00.
    let network = Network::new(5, 16, 3).only(|own| (own.station, own.time) != (2, 4.0));
    let write = |network: &Network, name: &str, has_offset: bool| {
        folder.write(
            name,
            network.text(HEADER, |own| {
                let (halves, offset) = match own.time as usize {
                    summer @ ..6 => (summer, "+02:00"),
                    winter => (winter - 2, "+01:00"),
                };
                let offset = if has_offset { offset } else { "" };
                let time = format!(
                    "2021-10-31 {:02}:{:02}{offset}",
                    halves / 2,
                    halves % 2 * 30
                );
                format!("S{},{},{},{time},{}", own.station, own.x, own.y, own.value)
            }),
        );
    };
    write(&network, "offsets.csv", true);
    let expected = loglik(&folder, "offsets.csv");
    let mut by_station = network.clone();
    by_station.0.sort_by_key(|own| own.station);
    let reversed = Network(network.0.iter().rev().copied().collect());
    for order in [network, by_station, reversed] {
        write(&order, "local.csv", false);
        let found = loglik(&folder, "local.csv --set data.zone=Europe/Berlin");
        assert_relative("the likelihood", &[found], &[expected], 1e-10);
    }
    folder.write(
        "gap.csv",
        "x,y,time,value\n0,0,2021-03-28 01:30,1\n0,0,2021-03-28 02:30,2\n",
    );
    folder.refuses(
        "check gap.csv --set data.zone=Europe/Berlin",
        &["row 3", "skipped"],
    );
    folder.refuses(
        "check gap.csv --set data.zone=Europe/Bern",
        &["no time zone"],
    );
}

#[test]
fn days_whose_offsets_vary_stay_at_midnight() {
    let folder = Folder::new();
    folder.write(
        "data.csv",
        Network::new(5, 12, 4).text(HEADER, |own| {
            let day = 19 + own.time as usize;
            let offset = if day > 25 { 1 } else { 2 };
            format!(
                "S{},{},{},2020-10-{day}T00:00+0{offset}:00,{}",
                own.station, own.x, own.y, own.value
            )
        }),
    );
    folder.run(&format!(
        "fit data.csv --fix all --out m.json {}",
        flags(FIELD)
    ));
    assert_eq!(forecast(&folder, "m.json").0, "2020-10-31T00:00:00+01:00");
}
