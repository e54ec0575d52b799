//! Readings with no times.

use super::*;

/// A table of a field with two scales, whose `test` rows lie in round holes.
fn holed(places: impl Iterator<Item = [f64; 2]>) -> String {
    let [large, small] = [(60.0, 1), (8.0, 2)].map(|(range, seed)| {
        let mut waves = Waves::new(range, 1.0, 1.0, seed);
        waves.0.truncate(600);
        waves
    });
    let row = |[x, y]: [f64; 2]| {
        let value = 2.0 * large.at([x, y, 0.0], 0.0) + small.at([x, y, 0.0], 0.0);
        let is_hidden = (x % 33.0 - 16.0).hypot(y % 33.0 - 16.0) < 10.0;
        format!("{x},{y},{value:.4},{}\n", u8::from(is_hidden))
    };
    String::from("x,y,value,test\n") + &String::from_iter(places.map(row))
}

fn scattered(count: usize) -> impl Iterator<Item = [f64; 2]> {
    (0..count)
        .map(evenly)
        .map(|[x, y, _]| [100.0 * x, 100.0 * y])
}

#[test]
fn wide_gaps_are_filled_with_honest_intervals() {
    let folder = Folder::new();
    let cells = (0..67 * 67).map(|k| [k % 67, k / 67].map(|k| 1.5 * f64::from(k)));
    for (table, engine) in [
        (holed(cells), "spectral"),
        (holed(scattered(4500)), "vecchia"),
    ] {
        folder.write("data.csv", table);
        let found = folder.run("validate data.csv --test-column test");
        assert_eq!(found["fit"]["engine"], engine);
        let [own, nearest, coverage] = ["rmse", "persistence_rmse", "coverage90"]
            .map(|name| found["scores"][0][name].as_f64().unwrap());
        assert!(own < 0.9 * nearest, "{engine}: {own} beside {nearest}");
        // Nine holes tell the coverage to about 0.03.
        assert_near(engine, &[coverage], &[0.9], 0.07);
    }
}

#[test]
fn an_image_is_predicted_whole() {
    let folder = Folder::new();
    let table = holed((0..25 * 25).map(|k| [k % 25, k / 25].map(|k| 4.0 * f64::from(k))));
    folder.write(
        "data.csv",
        Vec::from_iter(table.lines().filter(|row| !row.ends_with(",1"))).join("\n"),
    );
    let fit = folder.run("fit data.csv --out model.json");
    folder.run("predict model.json --out map.csv");
    assert!(fit["observations"].as_u64() < Some(500));
    assert_eq!(folder.table("map.csv").rows(), 25 * 25);
}

#[test]
fn a_map_says_nothing_of_time() {
    let folder = Folder::new();
    let table = holed(scattered(200));
    folder.write("data.csv", &table);
    let (_, printed, notes) = folder.attempt("fit data.csv --value value --out model.json");
    assert!(
        notes.contains("one map. If the times are among `test`"),
        "{notes}"
    );
    folder.run("report model.json --out report.html");
    let page = folder.text("report.html");
    let words = page
        .split(['<', '>'])
        .filter(|own| own.len() < 400 && !own.contains('{'))
        .chain([&*printed, &*notes]);
    for text in words {
        for word in ["flow", "decay", "drifting", "speed", "orecast"] {
            assert!(!text.contains(word), "{text}");
        }
    }
    folder.run("predict model.json --grid 5x4 --out map.csv");
    assert_eq!(folder.table("map.csv").rows(), 20);
    folder.refuses(
        "forecast model.json --steps 1 --out ahead.csv",
        &["one time"],
    );

    // A record whose times were not found is no map.
    let (header, rows) = table.split_once('\n').unwrap();
    folder.write("again.csv", format!("{header}\n{}", rows.repeat(3)));
    folder.refuses(
        "fit again.csv --value value",
        &["`time`", "again and again"],
    );
    let dated = rows.replace('\n', ",2024-06-01 12:00\n");
    folder.write("dated.csv", format!("{header},seen\n{dated}"));
    folder.refuses("fit dated.csv --value value", &["`seen` has dates"]);
}

#[test]
fn gaps_in_a_record_learn_which_stations_go_together() {
    let (stations, steps) = (12, 500);
    let [x, y, time, values] = sample(stations, steps, 1);
    let shared = &sample(stations, steps, 2)[3];
    let row = |k: usize| {
        let (step, station) = (k / stations, k % stations);
        // Stations share a valley's weather in pairs, however far apart they lie.
        let value = values[k] + shared[step * stations + station % 6];
        let is_hidden = (step + 7 * station) % 84 < 10;
        format!(
            "{},{},{},{value:.4},{}\n",
            x[k],
            y[k],
            time[k],
            u8::from(is_hidden)
        )
    };
    let folder = Folder::new();
    folder.write(
        "data.csv",
        String::from("x,y,time,value,test\n") + &String::from_iter((0..values.len()).map(row)),
    );
    let found = folder.run("validate data.csv --test-column test");
    let [own, plain, coverage] = ["rmse", "uncorrected_rmse", "coverage90"]
        .map(|name| found["scores"][0][name].as_f64().unwrap());
    assert!(own < 0.9 * plain, "{own} beside {plain}");
    assert_near("coverage", &[coverage], &[0.9], 0.05);
}
