//! Data that no plane can hold.

use nalgebra::{Rotation3, Vector3};

use super::*;

const AXIS: [f64; 2] = [140.0, 35.0];
/// In degrees for each unit of time.
const RATE: f64 = 9.0;

fn direction([lon, lat]: [f64; 2]) -> Vector3<f64> {
    let [lon, lat] = [lon, lat].map(f64::to_radians);
    Vector3::new(lat.cos() * lon.cos(), lat.cos() * lon.sin(), lat.sin())
}

/// A field in solid rotation.
fn turning() -> impl Fn([f64; 2], f64) -> f64 {
    let waves = Waves::new(3000.0, 1.0, 12.0, 1);
    move |position, time| {
        let back = Rotation3::new(-time * RATE.to_radians() * direction(AXIS));
        waves.at((6371.0 * (back * direction(position))).into(), time)
    }
}

/// Writes readings of it, each at the place of one number and at a time.
fn write(folder: &Folder, name: &str, rows: impl Iterator<Item = (usize, f64)>) -> Vec<f64> {
    let field = turning();
    let mut text = String::from("lon,lat,time,value\n");
    let mut values = Vec::new();
    for (k, time) in rows {
        let [a, b, _] = evenly(k);
        let position @ [lon, lat] = [360.0 * a, (2.0 * b - 1.0).asin().to_degrees()];
        values.push(field(position, time));
        text += &format!("{lon},{lat},{time},{}\n", values[values.len() - 1]);
    }
    folder.write(name, text);
    values
}

#[track_caller]
fn assert_rotation(fit: &Value) {
    let rotation = &fit["derived"]["rotation"];
    let axis = direction(numbers(&rotation["axis"]).try_into().unwrap());
    assert!(
        axis.angle(&direction(AXIS)).to_degrees() < 5.0,
        "{rotation}"
    );
    assert_relative("rate", &numbers(&rotation["rate"]), &[RATE], 0.05);
    assert_eq!(fit["model"]["domain"], "sphere");
}

#[test]
fn a_rotation_is_found_from_readings_at_any_places_and_times() {
    let folder = Folder::new();
    let any = |k: usize| {
        (
            k,
            (10_000.0 * evenly(k)[2]).round() / 1000.0 + 1e-5 * (k as f64).sin(),
        )
    };
    write(&folder, "data.csv", (0..1500).map(any));
    assert_rotation(&folder.run("fit data.csv --set model.fields=1 --out model.json"));

    let truth = write(
        &folder,
        "later.csv",
        (2000..2200).map(|k| (k, 10.0 + evenly(k)[2] / 2.0)),
    );
    folder.run("predict model.json --at later.csv --out out.csv");
    let out = folder.table("out.csv");
    assert_near(
        "times",
        &out.numbers("time").unwrap(),
        &folder.table("later.csv").numbers("time").unwrap(),
        1e-12,
    );
    let error = rmse(&out.numbers("mean").unwrap(), &truth);
    assert!(error < 0.65, "{error}");
    assert_relative(
        "spread",
        &[rmse(&out.numbers("sd_obs").unwrap(), &[0.0; 200])],
        &[error],
        0.2,
    );

    // Each pair is one place.
    folder.write(
        "same.csv",
        "lon,lat\n0,90\n77,90\n-20,-90\n180,-90\n180,0\n-180,0\n350,40\n-10,40\n375,9\n15,9\n",
    );
    folder.run("forecast model.json --steps 1 --at same.csv --out out.csv");
    for pair in folder.table("out.csv").numbers("mean").unwrap().chunks(2) {
        assert_near("one place", &pair[..1], &pair[1..], 1e-6);
    }

    // With so many values, members are drawn by neighbours.
    folder.run("simulate model.json --grid 100x50 --steps 1 --members 8 --out members.csv");
    folder.run("forecast model.json --grid 100x50 --steps 1 --out out.csv --map map.png");
    let out = folder.table("out.csv");
    let means = out.numbers("mean").unwrap().repeat(8);
    let spread = rmse(
        &folder.table("members.csv").numbers("value").unwrap(),
        &means,
    );
    assert_relative(
        "members",
        &[spread],
        &[rmse(&out.numbers("sd").unwrap(), &[0.0; 5000])],
        0.1,
    );
    assert!(std::fs::metadata(folder.path("map.png")).unwrap().len() > 20_000);

    folder.run("update model.json later.csv --out model.json");
    folder.run("predict model.json --at later.csv --out out.csv");
    assert!(rmse(&folder.table("out.csv").numbers("mean").unwrap(), &truth) < 0.15);
}

#[test]
fn a_rotation_is_found_at_a_network_and_on_a_mesh() {
    let folder = Folder::new();
    let rows = (0..16).flat_map(|step| (0..120).map(move |k| (k, f64::from(step))));
    write(&folder, "data.csv", rows);
    let fit = folder.run("fit data.csv --out model.json");
    assert_rotation(&fit);
    assert!(folder.run("matrices model.json --out matrices").is_object());

    // A mesh this coarse is quick, and slows the waves that it hardly carries.
    let settings = flags("mesh.nodes=700 model.alpha=0 model.alpha_s=2 model.substeps=1");
    let fit = folder.run(&format!(
        "fit data.csv --until 5 --out model.json{settings}"
    ));
    let rotation = &fit["derived"]["rotation"];
    assert!(
        direction(numbers(&rotation["axis"]).try_into().unwrap()).angle(&direction(AXIS)) < 0.4,
        "{rotation}"
    );
    folder.run("forecast model.json --steps 1 --grid 12x6 --out out.csv");
    assert_eq!(folder.table("out.csv").rows(), 72);
}

#[test]
fn a_total_over_a_hemisphere_has_its_area() {
    let folder = Folder::new();
    let rows = (0..40).map(|k| format!("{},{},0,3\n", 9 * k, 80 - 4 * k));
    folder.write(
        "data.csv",
        format!("lon,lat,time,value\n{}", String::from_iter(rows)),
    );
    let given = flags(
        "model.family=continuum model.alpha=0 parameters.kappa=0.001 parameters.c=1 parameters.gamma=[0,0] parameters.tau=1e-9 parameters.noise_sd=0.01",
    );
    folder.run(&format!("fit data.csv --fix all --out model.json{given}"));
    folder.write(
        "north.geojson",
        r#"{"type":"Polygon","coordinates":[[[-180,0],[180,0],[180,90],[-180,90],[-180,0]]]}"#,
    );
    folder.run("aggregate model.json --region north.geojson --statistic total --out total.csv");
    let area = 2.0 * std::f64::consts::PI * 6371.0_f64.powi(2);
    assert_relative(
        "total",
        &folder.table("total.csv").numbers("mean").unwrap(),
        &[3.0 * area],
        0.005,
    );
}

#[test]
fn what_the_sphere_cannot_take_is_refused_before_any_work() {
    let folder = Folder::new();
    write(&folder, "data.csv", (0..60).map(|k| (k, (k % 3) as f64)));
    for (settings, phrase) in [
        ("model.domain=plane", "model.domain=sphere"),
        ("model.anisotropy=true", "do without anisotropy"),
        (
            "model.domain=sphere model.velocity=affine",
            "the sphere cannot take",
        ),
        (
            "model.domain=sphere mesh.margin=100",
            "only max_edge or nodes",
        ),
        ("mesh.max_edge=2", "fewer nodes"),
    ] {
        folder.refuses(&format!("fit data.csv{}", flags(settings)), &[phrase]);
    }
    folder.write("wrong.csv", folder.text("data.csv") + "10,95,1,0.3\n");
    folder.refuses("fit wrong.csv", &["wrong.csv", "62", "not a latitude"]);
    folder.write("wrong.csv", folder.text("data.csv") + "400,5,1,0.3\n");
    folder.refuses("fit wrong.csv", &["wrong.csv", "62", "not a longitude"]);
    folder.network(10, 5.0, 4);
    folder.refuses(
        "fit layout.csv --set model.domain=sphere",
        &["`lon` and `lat`"],
    );
}
