//! Files as people have them give the clean file's result.

use std::io::Write;

use driftfield::{Mesh, Model};

use super::*;

pub const MODEL: &str = "model.family=continuum parameters.kappa=0.02 parameters.gamma=[0.01,0] \
     parameters.c=0.001 parameters.tau=0.002 parameters.noise_sd=0.2";
const PLACES: [(&str, f64, f64); 3] = [
    ("Århus", 10.25, 56.15),
    ("Vejle", 9.5, 55.75),
    ("Ry", 9.75, 56.1),
];

/// A long table of 12 steps, with each step's time written by `time`.
pub fn long(time: impl Fn(usize, usize) -> String) -> String {
    let row = |k: usize| {
        let (name, lon, lat) = PLACES[k % 3];
        format!(
            "{name},{lon},{lat},{},{:.2}\n",
            time(k / 3, k % 3),
            (k as f64).sin()
        )
    };
    format!(
        "station,lon,lat,time,value\n{}",
        (0..36).map(row).collect::<String>()
    )
}

pub fn daily() -> String {
    long(|step, _| format!("2020-03-{:02}", step + 5))
}

fn loglik(contents: impl AsRef<[u8]>, options: &str) -> Value {
    let folder = Folder::new();
    folder.write("data.csv", contents);
    folder.write(
        "stations.csv",
        PLACES
            .iter()
            .fold("station,lon,lat\n".to_owned(), |text, (name, lon, lat)| {
                text + &format!("{name},{lon},{lat}\n")
            }),
    );
    folder.run(&format!("loglik data.csv {options}{}", flags(MODEL)))
}

#[track_caller]
fn assert_same(what: &str, found: &Value, expected: &Value) {
    assert_relative(
        what,
        &numbers(&found["loglik"]),
        &numbers(&expected["loglik"]),
        1e-10,
    );
}

#[test]
fn dialects_of_a_table_give_one_result() {
    let clean = daily();
    let expected = loglik(daily(), "");
    let (header, body) = clean.split_once('\n').unwrap();
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    gzip.write_all(clean.as_bytes()).unwrap();
    let variants: Vec<(&str, Vec<u8>)> = vec![
        ("byte-order mark", format!("\u{feff}{clean}").into()),
        (
            "UTF-16",
            format!("\u{feff}{clean}")
                .encode_utf16()
                .flat_map(u16::to_le_bytes)
                .collect(),
        ),
        (
            "code page",
            encoding_rs::WINDOWS_1252.encode(&clean).0.into(),
        ),
        (
            "decimal commas",
            clean.replace(',', ";").replace('.', ",").into(),
        ),
        (
            "tabs and CRLF",
            clean.replace(',', "\t").replace('\n', "\r\n").into(),
        ),
        ("spaces", clean.replace(',', "   ").into()),
        (
            "titles, units, blanks",
            format!(
                "Wind place_summary,,,,\n# exported \
                 today\n\n{header}\n,deg,deg,UTC,m/s\n{body},,,,\n\n"
            )
            .into(),
        ),
        (
            "other names",
            format!("Site, Longitude (deg),LATITUDE,Timestamp,Speed\n{body}").into(),
        ),
        (
            "missing values",
            format!("{clean}Ry,9.75,56.1,2020-03-20,NA\nRy,9.75,56.1,2020-03-21,\n").into(),
        ),
        (
            "unsorted",
            format!(
                "{header}\n{}",
                body.lines().rev().collect::<Vec<_>>().join("\n")
            )
            .into(),
        ),
        (
            "compact dates",
            long(|step, _| format!("202003{:02}", step + 5)).into(),
        ),
        (
            "named months",
            long(|step, _| format!("{} Mar 2020", step + 5)).into(),
        ),
        (
            "day first",
            long(|step, _| format!("{}/03/2020", step + 5)).into(),
        ),
        (
            "month first",
            long(|step, _| format!("3/{}/2020 12:00 AM", step + 5)).into(),
        ),
        (
            "jitter",
            long(|step, k| {
                format!(
                    "2020-03-{:02} 06:00:{:02}",
                    step + 5,
                    (7 * step + 13 * k) % 23
                )
            })
            .into(),
        ),
        (
            "summer time",
            long(|step, _| {
                format!(
                    "2020-03-{:02}T{}",
                    step + 5,
                    ["12:00+01:00", "13:00:00+0200"][step / 6]
                )
            })
            .into(),
        ),
        (
            "date line",
            clean
                .replace("9.75", "179.75")
                .replace("9.5,", "179.5,")
                .replace("10.25", "-179.75")
                .into(),
        ),
        ("gzip", gzip.finish().unwrap()),
    ];
    for (name, contents) in variants {
        assert_relative(
            name,
            &numbers(&loglik(contents, "")["loglik"]),
            &numbers(&expected["loglik"]),
            if name == "date line" { 1e-6 } else { 1e-10 },
        );
    }
    assert_same(
        "fill value",
        &loglik(
            format!("{clean}Ry,9.75,56.1,2020-03-20,-9999\n"),
            "--set data.missing=-9999",
        ),
        &expected,
    );

    let cells: Vec<Vec<&str>> = body.lines().map(|line| line.split(',').collect()).collect();
    let wide: String = cells
        .chunks(3)
        .map(|rows| {
            format!(
                "{},{},{},{}\n",
                rows[0][3], rows[0][4], rows[1][4], rows[2][4]
            )
        })
        .collect();
    assert_same(
        "wide",
        &loglik(
            format!("date,Århus,Vejle,Ry\n{wide}"),
            "--stations stations.csv",
        ),
        &expected,
    );
    let named: String = cells
        .iter()
        .map(|row| format!("{},{},{}\n", row[0], row[3], row[4]))
        .collect();
    assert_same(
        "by name",
        &loglik(
            format!("station,time,value\n{named}"),
            "--stations stations.csv",
        ),
        &expected,
    );
}

#[test]
fn netcdf_and_workbooks_give_the_result_of_their_csv() {
    let read = |name: &str| {
        loglik(
            std::fs::read(root().join("tests/fixtures").join(name)).unwrap(),
            "",
        )
    };
    for name in [
        "formats.xlsx",
        "grid-classic.nc",
        "grid-4.nc",
        "stations-classic.nc",
        "stations-4.nc",
        "ragged.nc",
        "formats.parquet",
        "formats.zip",
    ] {
        assert_same(name, &read(name), &read("formats.csv"));
    }
}

#[test]
fn netcdf_and_geojson_hold_what_the_csv_does() {
    let folder = Folder::new();
    folder.write("data.csv", daily());
    folder.run(&format!(
        "fit data.csv --fix all --out model.json{}",
        flags(MODEL)
    ));
    for (command, column) in [
        ("forecast --grid 4x3", "sd"),
        ("forecast", "mean"),
        ("simulate --members 3", "value"),
    ] {
        for ending in ["csv", "nc", "geojson"] {
            folder.run(&format!(
                "{command} model.json --steps 2 --out out.{ending}"
            ));
        }
        let plain = folder.table("out.csv");
        let packed = folder.table("out.nc");
        for name in ["lon", "lat", column] {
            assert_eq!(plain.numbers(name).unwrap(), packed.numbers(name).unwrap());
        }
        assert_eq!(
            (
                plain.text("station").ok(),
                packed.text("time").unwrap()[0].as_str()
            ),
            (packed.text("station").ok(), "2020-03-17T00:00:00Z")
        );
        let features: Value = serde_json::from_str(&folder.text("out.geojson")).unwrap();
        let found: Vec<f64> = features["features"]
            .as_array()
            .unwrap()
            .iter()
            .flat_map(|feature| numbers(&feature["properties"][column]))
            .collect();
        assert_eq!(found, plain.numbers(column).unwrap());
    }
    folder.refuses(
        "forecast model.json --steps 1 --out out.xlsx",
        &[".csv, .nc, .parquet, .geojson or .vtu"],
    );
}

#[test]
fn an_ambiguous_date_needs_its_option() {
    let folder = Folder::new();
    let dates = long(|step, _| format!("{:02}/04/2020", step + 1));
    folder.write("data.csv", &dates);
    folder.refuses("fit data.csv", &["data.csv, row 2", "data.date_order"]);
    assert_same(
        "days",
        &loglik(&dates, "--set data.date_order=dmy"),
        &loglik(daily(), ""),
    );
    assert_eq!(
        loglik(&dates, "--set data.date_order=mdy")["derived"]["time_unit"],
        "month"
    );
}

#[test]
fn a_spreadsheets_serial_dates_get_a_note() {
    let serial = long(|step, _| (43_900 + step).to_string());
    let has_note = |text: &str| {
        loglik(text, "")["notes"]
            .to_string()
            .contains("spreadsheet")
    };
    assert!(has_note(&serial.replacen("time", "date", 1)));
    assert!(!has_note(&serial));
}

#[test]
fn a_longer_step_averages_the_readings() {
    let clean = long(|step, _| format!("2020-03-05T00:00:{:02}Z", 10 + 2 * step));
    let pair = |line: &str| {
        let (start, value) = line.rsplit_once(',').unwrap();
        let second = start[start.len() - 3..start.len() - 1]
            .parse::<u32>()
            .unwrap();
        let value = value.parse::<f64>().unwrap();
        format!(
            "{start},{}\n{}{}Z,{}\n",
            value - 0.5,
            &start[..start.len() - 3],
            second + 1,
            value + 0.5
        )
    };
    let averaged = loglik(
        format!(
            "station,lon,lat,time,value\n{}",
            clean.lines().skip(1).map(pair).collect::<String>()
        ),
        "--set time.step=2s",
    );
    assert_same("averages", &averaged, &loglik(clean, ""));
    assert!(
        averaged["notes"][0]
            .as_str()
            .unwrap()
            .contains("72 readings were averaged into 36")
    );
}

#[test]
fn times_and_names_are_written_as_they_came() {
    let folder = Folder::new();
    for (time, next) in [
        (
            &(|step: usize| format!("2019-{:02}-15", step + 1)) as &dyn Fn(usize) -> String,
            "2020-01-15",
        ),
        (
            &|step: usize| format!("2020-06-01 {:02}:30:00+05:30", step + 10),
            "2020-06-01 22:30:00+05:30",
        ),
        (&|step: usize| format!("{:.1}", step as f64 / 10.0), "1.2"),
    ] {
        folder.write(
            "data.csv",
            long(|step, _| time(step)).replace("Århus", "=1+1"),
        );
        folder.run(&format!(
            "fit data.csv --fix all --out model.json{}",
            flags(MODEL)
        ));
        folder.run("forecast model.json --steps 1 --out out.csv");
        assert!(
            folder
                .text("out.csv")
                .contains(&format!("\n'=1+1,10.25,56.15,{next},")),
            "{}",
            folder.text("out.csv")
        );
        assert_eq!(folder.table("out.csv").text("station").unwrap()[0], "=1+1");
    }
}

#[test]
fn awkward_networks_are_fitted_on_a_small_mesh() {
    let plain = sample(10, 20, 40);
    let changed = |column: usize, change: &dyn Fn(usize, f64) -> f64| {
        std::array::from_fn(|k| {
            (0..200)
                .map(|row| {
                    if k == column {
                        change(row, plain[k][row])
                    } else {
                        plain[k][row]
                    }
                })
                .collect()
        })
    };
    for (name, columns, note) in [
        ("on a line", changed(1, &|_, _| 3.0), ""),
        (
            "a stray station",
            changed(0, &|row, x| if row % 10 == 0 { 5000.0 } else { x }),
            "very far",
        ),
        (
            "a stray time",
            changed(2, &|row, time| if row == 7 { 1e7 } else { time }),
            "far from all the others",
        ),
        (
            "two at one place",
            [0, 1, 2, 3].map(|k| {
                (0..200)
                    .map(|row| plain[k][if k < 2 && row % 10 == 1 { 0 } else { row }])
                    .collect()
            }),
            "repeat a place",
        ),
    ] {
        let report = driftfield::fit(&data(&columns), &config("mesh.nodes=400"))
            .unwrap()
            .report()
            .clone();
        assert!(
            report.loglik.is_finite()
                && report.steps <= 21
                && report.model["nodes"].as_u64().unwrap() < 2500,
            "{name}: {report}"
        );
        assert!(
            (report.notes.concat() + &report.warnings.concat()).contains(note),
            "{name}: {report}"
        );
    }
}

#[test]
fn meshes_pass_through_both_gmsh_formats() {
    let folder = Folder::new();
    for format in ["2.2", "4.1"] {
        let made = folder.run(&format!(
            "mesh --set mesh.boundary=~/meshes/lake.geojson --set \
             mesh.max_edge=1 --format {format} --out {format}.msh"
        ));
        assert_eq!(
            made["nodes"],
            Mesh::read(folder.path(&format!("{format}.msh")))
                .unwrap()
                .nodes()
                .len()
        );
    }
    assert_eq!(
        Mesh::read(folder.path("2.2.msh")).unwrap(),
        Mesh::read(folder.path("4.1.msh")).unwrap()
    );
    // Gmsh itself wrote these two, with points and lines beside the triangles.
    let [old, new] = ["2.2", "4.1"].map(|format| {
        Mesh::read(root().join(format!("tests/fixtures/gmsh-{format}.msh"))).unwrap()
    });
    assert!(old == new && old.triangles().len() > 20);
    for kind in ["2.2-binary", "4.1-binary", "2.2-groups"] {
        let mesh = Mesh::read(root().join(format!("tests/fixtures/gmsh-{kind}.msh"))).unwrap();
        assert_eq!(mesh.triangles(), old.triangles(), "{kind}");
        assert_near(
            kind,
            mesh.nodes().as_flattened(),
            old.nodes().as_flattened(),
            1e-14,
        );
    }

    folder.write("bow.csv", "x,y\n0,0\n2,2\n2,0\n0,2\n");
    folder.refuses(
        "mesh --set mesh.boundary=bow.csv",
        &["bow.csv", "crosses itself near (1, 1)"],
    );
}

/// Whether everything that one JSON value says is in another.
fn is_kept(old: &Value, new: &Value) -> bool {
    match (old, new) {
        (Value::Object(old), _) => old.iter().all(|(key, value)| is_kept(value, &new[key])),
        (Value::Array(old), Value::Array(new)) => {
            old.len() == new.len() && old.iter().zip(new).all(|(old, new)| is_kept(old, new))
        }
        _ => old == new,
    }
}

/// The same of two stored models. A family of version 1 or 2 is now the first
/// term of a sum, and its flag for station noise is the second.
fn assert_kept(name: &str, mut old: Value, new: &Value) {
    // The verdicts of `downweight` stand as the rows' discounts, and one search has taken its place.
    old["sample"].as_object_mut().unwrap().remove("screen");
    if old["sample"]["outliers"] == "downweight" {
        old["sample"]["outliers"] = "set-aside".into();
    }
    let specification = old["specification"].as_object().unwrap();
    let (family, mut settings) = specification.clone().into_iter().next().unwrap();
    if family != "sum" && new["specification"]["sum"].is_object() {
        let terms = &new["specification"]["sum"]["terms"];
        let flags = if settings["equation"].is_object() {
            &mut settings["equation"]
        } else {
            &mut settings
        };
        let station_noise = flags.as_object_mut().unwrap().remove("station_noise");
        assert_eq!(
            station_noise == Some(true.into()),
            terms[1]["kind"] == "station_noise",
            "{name}"
        );
        assert_eq!(terms[0]["kind"], family, "{name}");
        assert!(
            is_kept(&settings, &terms[0]["settings"]),
            "{name}: {settings}"
        );
        old.as_object_mut().unwrap().remove("specification");
    } else if let Some(equation) = old.pointer_mut(&format!("/specification/{family}/latent")) {
        let flag = equation.as_object_mut().unwrap().remove("station_noise");
        assert_ne!(flag, Some(true.into()), "{name}");
    }
    assert!(is_kept(&old, new), "{name}");
}

#[test]
fn a_model_file_of_each_released_version_opens_whole() {
    let path = |name: &str, ending: &str| root().join(format!("tests/fixtures/{name}.{ending}"));
    let gaussian = [
        "v1-spde",
        "v1-continuum",
        "v1-gneiting",
        "v2-flow",
        "v2-multivariate",
        "v2-regional",
        "v3-sum",
        "v3-automatic",
        "v3-grid",
        "v4-faults",
        "v4-daylight",
        "v4-counts",
        "v4-globe",
        "v5-shore",
        "v6-zoned",
    ];
    for name in gaussian.into_iter().chain(["v2-weather", "v2-exceedance"]) {
        let model = Model::load(path(name, "json")).unwrap();
        let [old, new] = [
            std::fs::read_to_string(path(name, "json")).unwrap(),
            model.to_json(),
        ]
        .map(|text| serde_json::from_str::<Value>(&text).unwrap());
        assert_kept(name, old["model"].clone(), &new["model"]);
        if !gaussian.contains(&name) {
            continue;
        }
        let found = model.forecast(2, &Targets::Stations).unwrap();
        let expected = Table::read(path(name, "csv")).unwrap();
        assert_eq!(found.text("time").unwrap(), expected.text("time").unwrap());
        for column in ["mean", "sd", "sd_obs"] {
            assert_relative(
                name,
                &found.numbers(column).unwrap(),
                &expected.numbers(column).unwrap(),
                1e-7,
            );
        }
    }
}

#[test]
fn moving_sensors_jittered_times_are_snapped_and_their_covariates_are_flagged() {
    let folder = Folder::new();
    let settings = flags(&format!("{TRUTH} model.family=continuum mean.terms=warmth"));
    for (name, jitter) in [("even.csv", 0.0), ("jittered.csv", 0.1)] {
        let row = |k: usize| {
            let [x, y, late] = [0.754_877_666, 0.569_840_291, 0.414_213_562]
                .map(|ratio: f64| (k as f64 * ratio).fract());
            format!(
                "{x},{y},{},{},{}\n",
                (k / 20) as f64 + jitter * (2.0 * late - 1.0),
                k / 20 + 1,
                k % 3
            )
        };
        folder.write(
            name,
            (0..120)
                .map(row)
                .fold(String::from("x,y,time,warmth,value\n"), |text, row| {
                    text + &row
                }),
        );
    }
    let [even, jittered] = ["even.csv", "jittered.csv"]
        .map(|data| folder.run(&format!("fit {data} --fix all --out m.json {settings}")));
    assert_same("jitter", &jittered, &even);
    assert!(
        folder
            .attempt("forecast m.json --steps 1 --out f.csv")
            .2
            .contains("keeps the warmth of its last reading")
    );
    let compared = folder.run(&format!(
        "compare even.csv --models continuum,continuum-at-rest --fix all \
             {settings}"
    ));
    assert_eq!(
        numbers(&compared["models"][1]["fit"]["derived"]["velocity"]),
        [0.0; 2]
    );
}
