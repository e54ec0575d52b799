//! Readings and targets at any times.

use super::*;

const VELOCITY: [f64; 2] = [1.5, -0.8];

/// Stations that each report at times of their own, which are written in this unit.
fn stations(folder: &Folder, name: &str, unit: f64) {
    let waves = Waves::new(8.0, 1.0, 10.0, 2);
    let mut text = String::from("station,x,y,time,value\n");
    for k in 0..600 {
        let [x, y, _] = evenly(k % 20).map(|share| 12.0 * share);
        let time = (k / 20) as f64 + (k as f64 * 12.9898).sin().abs();
        let value = waves.at([x - VELOCITY[0] * time, y - VELOCITY[1] * time, 0.0], time);
        text += &format!("S{},{x},{y},{},{value}\n", k % 20, unit * time);
    }
    folder.write(name, text);
}

#[test]
fn stations_that_report_at_their_own_times_give_the_flow_in_any_unit() {
    let folder = Folder::new();
    let velocity = |unit: f64| {
        stations(&folder, "data.csv", unit);
        let fit = folder.run("fit data.csv --set model.fields=1 --out model.json");
        assert_eq!(fit["observations"], 600);
        Vec::from_iter(
            numbers(&fit["derived"]["velocity"])
                .into_iter()
                .map(|v| v * unit),
        )
    };
    let [other, found] = [3600.0, 1.0].map(velocity);
    assert_near("velocity", &found, &VELOCITY, 0.15);
    assert_near("units", &other, &found, 1e-4);

    folder.run("forecast model.json --steps 2 --out out.csv");
    let out = folder.table("out.csv");
    let times = out.numbers("time").unwrap();
    assert!(
        times.len() == 40 && (30.0..32.0).contains(&times[0]),
        "{times:?}"
    );
    assert_near("step", &[times[20] - times[0]], &[1.0], 0.1);
    let scores = &folder
        .run("validate data.csv --set model.fields=1 --train-until 22 --horizons 1")["scores"][0];
    assert!(
        scores["rmse"].as_f64().unwrap() < 0.8 * scores["persistence_rmse"].as_f64().unwrap(),
        "{scores}"
    );
    assert_near("coverage", &numbers(&scores["coverage90"]), &[0.9], 0.08);
}

#[test]
fn a_mesh_is_linear_between_its_steps_and_a_covariance_is_not() {
    let folder = Folder::new();
    table(&sample(12, 8, 1))
        .write(folder.path("data.csv"))
        .unwrap();
    folder.write("at.csv", "x,y,time\n5,6,3\n5,6,3.1\n5,6,4\n5,6,9.5\n");
    let predict = |settings: &str| {
        folder.run(&format!(
            "fit data.csv --fix all --out model.json{}",
            flags(&format!("{TRUTH} {settings}"))
        ));
        folder.run("predict model.json --at at.csv --out out.csv");
        let out = folder.table("out.csv");
        assert_eq!(out.numbers("time").unwrap(), [3.0, 3.1, 4.0, 9.5]);
        ["mean", "sd"].map(|name| out.numbers(name).unwrap())
    };
    let [mean, _] = predict("mesh.nodes=200 model.substeps=1");
    assert_near(
        "linear",
        &mean[1..2],
        &[0.9 * mean[0] + 0.1 * mean[2]],
        1e-6,
    );
    // On steps of 0.1, every one of those times is a step.
    let between = predict("model.family=continuum");
    let on_steps = predict("model.family=continuum time.step=0.1");
    assert_near("covariance", &between.concat(), &on_steps.concat(), 1e-4);
}

#[test]
fn dates_come_back_as_they_were_asked_for() {
    let folder = Folder::new();
    let row = |k: usize| {
        let [a, b, c] = evenly(k);
        let second = (86_000.0 * c) as u32;
        format!(
            "{},{},2024-03-01T{:02}:{:02}:{:02}Z,{}\n",
            9.0 * a,
            9.0 * b,
            second / 3600,
            second / 60 % 60,
            second % 60,
            (3.0 * a + c).sin()
        )
    };
    folder.write(
        "data.csv",
        format!("x,y,time,value\n{}", String::from_iter((0..80).map(row))),
    );
    folder.run(&format!(
        "fit data.csv --fix all --out model.json{}",
        flags(&format!("{TRUTH} mesh.nodes=100"))
    ));
    folder.run("predict model.json --at data.csv --out out.csv");
    assert_eq!(
        folder.table("out.csv").text("time").unwrap(),
        folder.table("data.csv").text("time").unwrap()
    );
    folder.refuses("fit data.csv --set model.family=weather", &["time.step"]);
}
