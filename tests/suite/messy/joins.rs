//! Files and columns that belong together, and those that only seem to.

use super::*;

/// A folder with `all.csv`, its first half as `a.csv` and that half's model, and the second half.
fn halves() -> (Folder, Network) {
    let folder = Folder::new();
    let network = Network::new(8, 20, 1).changed(|own| own.value += 12.0);
    network.save(&folder, "all.csv");
    let first = network.only(|own| own.time < 10.0);
    folder.write(
        "a.csv",
        first.text("station,x (km),y (km),time,value (°C)", line),
    );
    folder.write("bare.csv", first.text(HEADER, line));
    for name in ["a", "bare"] {
        folder.run(&format!(
            "fit {name}.csv --fix all --out {name}.json {}",
            flags(FIELD)
        ));
    }
    (folder, network.only(|own| own.time >= 10.0))
}

#[test]
fn a_file_or_an_update_in_other_units_is_converted() {
    let (folder, second) = halves();
    let expected = loglik(&folder, "all.csv");
    let other = second.changed(|own| {
        [own.x, own.y] = [own.x, own.y].map(|km| (1000.0 * km).round());
        own.value = 32.0 + 1.8 * own.value;
    });
    for header in [
        "Site,Easting [m],Northing [m],time,Value [degF]",
        "station,x,y,time,value\n,m,m,,deg F",
    ] {
        folder.write("b.csv", other.text(header, line));
        let updated = folder.run("update a.json b.csv --out m.json");
        let found = [
            loglik(&folder, "a.csv b.csv"),
            numbers(&updated["loglik"])[0],
        ];
        assert_relative(header, &found, &[expected; 2], 1e-9);
    }
    folder.write("b.csv", second.text("station,x,y,time,value (m/s)", line));
    folder.refuses("check a.csv b.csv", &["b.csv", "m/s", "°C"]);
    folder.refuses("update a.json b.csv --out m.json", &["b.csv", "m/s", "°C"]);
}

#[test]
fn values_are_never_rescaled_without_their_error_variances() {
    let folder = Folder::new();
    let network = Network::new(8, 20, 1);
    for (name, unit, is_later) in [("a.csv", "mm", false), ("b.csv", "cm", true)] {
        let half = network.only(|own| (own.time >= 10.0) == is_later);
        let header = format!("station,x,y,time,value ({unit}),known");
        folder.write(name, half.text(&header, |own| line(own) + ",0.1"));
    }
    folder.refuses(
        "check a.csv b.csv --set data.error_variance=known",
        &["b.csv", "error variances"],
    );
}

#[test]
fn a_change_of_unit_that_no_file_states_is_refused() {
    let (folder, second) = halves();
    let kelvin = second.changed(|own| own.value += 273.15);
    let metres = second.changed(|own| [own.x, own.y] = [1000.0 * own.x, 1000.0 * own.y]);
    for other in [kelvin, metres] {
        other.save(&folder, "b.csv");
        folder.refuses("check bare.csv b.csv", &["b.csv", "other units"]);
        folder.refuses(
            "update bare.json b.csv --out m.json",
            &["b.csv", "other units"],
        );
    }
    second
        .changed(|own| own.value += 30.0)
        .save(&folder, "b.csv");
    assert_eq!(folder.run("check bare.csv b.csv")["observations"], 160);
}

#[test]
fn a_file_whose_values_are_called_otherwise_is_refused() {
    let (folder, second) = halves();
    folder.write("b.csv", second.text("station,x,y,time,reading", line));
    folder.refuses(
        "check bare.csv b.csv",
        &["b.csv", "no column `value`", "reading"],
    );
}

#[test]
fn readings_that_a_column_tells_apart_are_never_pooled() {
    let folder = Folder::new();
    let [one, other] = [1, 2].map(|seed| Network::laid_out(8, 40, 1).drawn("", seed));
    one.save(&folder, "one.csv");
    let write = |name: &str, labels: [&str; 2], second: &Network| {
        let labelled = |network: &Network, label| {
            network.text(&format!("{HEADER},{name}"), |own| {
                format!("{},{label}", line(own))
            })
        };
        folder.write("a.csv", labelled(&one, labels[0]));
        folder.write("b.csv", labelled(second, labels[1]));
    };
    let later = other.changed(|own| own.time += 40.0);
    let higher = one.changed(|own| own.value += 3.0);
    for (name, labels, second) in [
        ("element", ["t", "td"], &later),
        ("Parameter", ["pm25", "o3"], &other),
        ("units", ["ug/m3", "ppm"], &later),
        ("level", ["850", "500"], &later),
        ("issued", ["2020-01-01", "2020-01-02"], &other),
        ("made", ["2020-01-01", "2020-01-02"], &other),
        ("Messgroesse", ["u", "v"], &other),
        ("channel", ["1", "2"], &higher),
    ] {
        write(name, labels, second);
        folder.refuses("check a.csv b.csv", &[&format!("`{name}`"), labels[1]]);
        let chosen = loglik(
            &folder,
            &format!("a.csv b.csv --set data.select.{name}={}", labels[0]),
        );
        assert_eq!(chosen, loglik(&folder, "one.csv"), "{name}");
        if second.0[0].time > 0.0 {
            folder.run(&format!(
                "fit a.csv --fix all --out m.json {}",
                flags(FIELD)
            ));
            folder.refuses("update m.json b.csv --out n.json", &[labels[0], labels[1]]);
        }
    }
    let again = one.changed(|own| own.value += 0.2 * (own.x + own.time).sin());
    for (name, labels) in [("sample", ["a", "b"]), ("units", ["ug/m3", "µg/m³"])] {
        write(name, labels, &again);
        assert_eq!(
            folder.run("check a.csv b.csv")["observations"],
            640,
            "{name}"
        );
    }
}

#[test]
fn names_that_look_alike_are_one_station_or_level() {
    let folder = Folder::new();
    let network = Network::new(6, 20, 2);
    folder.write(
        "data.csv",
        network.text(&format!("{HEADER},depth"), |own| {
            let (name, depth) = match (own.time < 10.0, own.station % 2) {
                (true, 0) => ("Côte d", "<5 m"),
                (false, 0) => ("Co\u{302}te\u{a0}d\u{200b}", "<5\u{a0}m"),
                _ => ("Côte\u{202f}d", ">5 m"),
            };
            format!("{name}{},{depth}", line(own))
        }),
    );
    assert_eq!(folder.run("check data.csv")["stations"], 6);
    let fit = folder.run(&format!(
        "fit data.csv --fix all {} --set mean.terms=intercept,depth",
        flags(FIELD)
    ));
    let terms = Vec::from_iter(fit["coefficients"].as_object().unwrap().keys());
    assert_eq!(terms, ["intercept", "depth:>5 m"]);
}

#[test]
fn the_stations_column_is_named_by_a_key_or_known_by_its_cells() {
    let folder = Folder::new();
    let network = Network::new(6, 20, 3);
    network.save(&folder, "clean.csv");
    let listed = network.only(|own| own.time == 0.0);
    let place = |own: &Reading| format!("{},{},{}", 1700 + own.station, own.x, own.y);
    folder.write("usual.csv", listed.text("station,x,y", place));
    folder.write("own.csv", listed.text("STATIONS_ID,x,y", place));
    let reading = |own: &Reading| format!("{},{},3,{}", 1700 + own.station, own.time, own.value);
    folder.write(
        "data.csv",
        network.text("STATIONS_ID,time,QN,value", reading),
    );
    for options in ["usual.csv", "own.csv --set data.station=STATIONS_ID"] {
        let found = loglik(&folder, &format!("data.csv --stations {options}"));
        assert_eq!(found, loglik(&folder, "clean.csv"), "{options}");
    }
    folder.refuses("check data.csv --stations own.csv", &["data.station"]);
    folder.refuses(
        "check clean.csv --set data.station=mast",
        &["no column `mast`"],
    );
}

#[test]
fn a_header_may_be_the_comment_that_names_every_column() {
    let folder = Folder::new();
    let network = Network::new(6, 20, 4);
    network.save(&folder, "clean.csv");
    let notes = "# Hourly readings\n# 260: 5.18 52.1 1.9\n# value : in C, to 0.1\n".repeat(40);
    for (header, delimiter) in [
        ("# station,x,y,time,value", ","),
        ("# station,  x,  y,time,value\n#", ","),
        ("#station;x;y;time;value", ";"),
        ("# station x y time value\n# - km km h C", "  "),
    ] {
        let text = network.text(&format!("{notes}{header}"), |own| {
            line(own).replace(',', delimiter)
        });
        folder.write("data.txt", text);
        assert_eq!(
            loglik(&folder, "data.txt"),
            loglik(&folder, "clean.csv"),
            "{header}"
        );
    }
}

#[test]
fn a_forecast_takes_no_covariate_from_another_time() {
    let folder = Folder::new();
    let network = Network::new(6, 24, 5);
    let write = |name: &str, times: std::ops::Range<f64>| {
        let line = |own: &Reading| format!("{},{},{}", line(own), own.time % 7.0, own.station);
        let rows = network.only(|own| times.contains(&own.time));
        folder.write(name, rows.text(&format!("{HEADER},sun,height"), line));
    };
    write("data.csv", 0.0..20.0);
    for term in ["sun", "height"] {
        folder.run(&format!(
            "fit data.csv --fix all --out {term}.json {} --set mean.terms={term}",
            flags(FIELD)
        ));
    }
    for times in [22.0..24.0, 20.0..21.0, 23.0..24.0] {
        write("at.csv", times);
        folder.refuses(
            "forecast sun.json --steps 2 --at at.csv --out f.csv",
            &["`sun`", "20 to 21"],
        );
        assert_eq!(
            folder.run("forecast height.json --steps 2 --at at.csv --out f.csv")["rows"],
            12
        );
    }
    write("at.csv", 19.0..24.0);
    folder.run("predict sun.json --at at.csv --out p.csv");
    folder.run("forecast sun.json --steps 2 --at at.csv --out f.csv");
    let [ahead, all] = ["f.csv", "p.csv"].map(|name| folder.table(name).numbers("mean").unwrap());
    assert_near("the mean", &ahead, &all[6..18], 1e-9);
}
