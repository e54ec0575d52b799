//! Several fields, a static field and station noise, from the command.

use super::*;

/// A small, quick field that moves at (1.5, -0.5), and a large, slow one that
/// moves at (-0.5, 0.5).
pub const TWO: &str = "model.fields=2 parameters.kappa=1 parameters.c=3 \
     parameters.gamma=[4.5,-1.5] parameters.tau=5 parameters.field2.kappa=0.25 \
     parameters.field2.c=0.75 parameters.field2.gamma=[-0.375,0.375] \
     parameters.field2.tau=0.45 parameters.noise_sd=0.1";
pub const STATIONS: &str = "model.station_noise=ar1 parameters.station_sd=0.3 \
     parameters.station_correlation=0.7";
const STATIC: &str = "model.static_field=true parameters.static.range=9 \
     parameters.static.sd=1.5";
const MESH: &str = "mesh.grid={x=[-6,18],y=[-6,18],nodes=[9,9]} model.substeps=2";
const ORDERS: &str = "model.alpha=1 model.alpha_s=2";

fn column(folder: &Folder, file: &str, name: &str) -> Vec<f64> {
    folder.table(file).numbers(name).unwrap()
}

/// Writes `data.csv` and `model.json`: every kind of component on a coarse
/// mesh, at its true parameters.
fn everything(folder: &Folder, steps: usize) -> String {
    let settings = format!("{TWO} {STATIONS} {STATIC} {MESH}");
    folder.network(10, 12.0, steps);
    folder.draw("data.csv", "layout.csv", &settings, 1);
    folder.run(&format!(
        "fit data.csv --fix all --out model.json {}",
        flags(&settings)
    ));
    flags(&settings)
}

#[test]
fn two_fields_and_station_noise_are_recovered_with_their_own_flows() {
    let folder = Folder::new();
    folder.network(30, 12.0, 200);
    folder.draw("data.csv", "layout.csv", &format!("{TWO} {STATIONS}"), 0);
    let fit = folder.run(&format!(
        "fit data.csv --out model.json {}",
        flags(&format!("model.fields=2 model.station_noise=ar1 {ORDERS}"))
    ));
    let names = [
        "kappa",
        "c",
        "gamma",
        "tau",
        "field2.kappa",
        "field2.c",
        "field2.gamma",
        "field2.tau",
        "station_sd",
        "station_correlation",
    ];
    assert_recovered(&fit, &format!("{TWO} {STATIONS}"), &names, 3.5);

    let fields = fit["fields"].as_array().unwrap();
    assert_eq!((fields.len(), &fields[0]["derived"]), (2, &fit["derived"]));
    assert_eq!(
        fields[1]["parameters"]["kappa"],
        fit["parameters"]["field2.kappa"]
    );
    assert!(fields[0]["step_share"].as_f64() > fields[1]["step_share"].as_f64());
    let variances: Vec<f64> = fields
        .iter()
        .map(|field| field["derived"]["sd"].as_f64().unwrap().powi(2))
        .collect();
    assert_relative(
        "share",
        &numbers(&fields[0]["share"]),
        &[variances[0] / (variances[0] + variances[1])],
        1e-8,
    );

    // The fit needed no mesh, and one is made for what asks for it.
    folder.run("matrices model.json --out matrices");
    assert!(
        fit["model"]["nodes"].is_null() && folder.text("matrices/J.mtx").lines().count() > 1000
    );
}

#[test]
fn the_field_that_changes_most_comes_first_whatever_its_size() {
    let folder = Folder::new();
    let truth = "model.family=continuum model.fields=2 model.alpha=0 model.alpha_s=2 \
         parameters.noise_sd=0.1 parameters.kappa=0.2 parameters.c=1 \
         parameters.gamma=[2,0] parameters.tau=1 parameters.field2.kappa=1.2 \
         parameters.field2.c=30 parameters.field2.gamma=[0,0] \
         parameters.field2.tau=4";
    folder.network(25, 12.0, 120);
    folder.draw("data.csv", "layout.csv", truth, 0);
    let fit = folder.run(&format!(
        "fit data.csv {}",
        flags(
            "model.family=continuum model.fields=2 model.alpha=0 \
             model.alpha_s=2"
        )
    ));
    assert_recovered(&fit, truth, &["kappa", "c", "tau", "field2.kappa"], 3.5);
    assert!(fit["fields"][0]["step_share"].as_f64().unwrap() > 0.8);
}

#[test]
fn fields_that_share_a_flow_have_one_velocity_and_its_gradient() {
    let folder = Folder::new();
    let shared = TWO.replace(
        "parameters.field2.gamma=[-0.375,0.375]",
        "model.shared_flow=true",
    );
    folder.network(20, 12.0, 60);
    folder.draw("data.csv", "layout.csv", &shared, 2);
    let fit = folder.run(&format!(
        "fit data.csv {}",
        flags(&format!("model.fields=2 model.shared_flow=true {ORDERS}"))
    ));
    let [first, second] = [0, 1].map(|k| numbers(&fit["fields"][k]["derived"]["velocity"]));
    assert_relative("one velocity", &second, &first, 1e-12);
    assert_near("velocity", &first, &[1.5, -0.5], 0.3);
    assert_eq!(fit["degrees_of_freedom"], 10.0);

    let loglik = |more: &str| {
        folder.run(&format!(
            "loglik data.csv --gradient {} {more}",
            flags(&format!("{shared} {MESH}"))
        ))
    };
    let [above, below] = ["3.0001", "2.9999"].map(|c| {
        loglik(&format!("--set parameters.c={c}"))["loglik"]
            .as_f64()
            .unwrap()
    });
    let gradient = &loglik("")["gradient"];
    assert_relative(
        "gradient",
        &numbers(&gradient["c"]),
        &[(above - below) / 2e-4],
        1e-5,
    );
    assert!(gradient.get("field2.gamma").is_none());
    folder.refuses(
        &format!(
            "loglik data.csv {} --set model.shared_flow=true",
            flags(TWO)
        ),
        &["field2.gamma", "remove it"],
    );
}

#[test]
fn a_static_field_is_recovered_and_predicts_stations_that_were_held_out() {
    let folder = Folder::new();
    let truth = format!("model.family=continuum {TRUTH} {STATIC}");
    folder.network(40, 20.0, 40);
    folder.draw("data.csv", "layout.csv", &truth, 3);
    let validate = |more: &str| {
        folder.run(&format!(
            "validate data.csv --hold-out S3,S8,S13,S21,S27,S34 {}",
            flags(&format!("model.family=continuum {ORDERS} {more}"))
        ))
    };
    let [with, without] = ["model.static_field=true", "mean.terms=station"].map(validate);
    assert_recovered(
        &with["fit"],
        &truth,
        &["kappa", "c", "gamma", "static.range", "static.sd"],
        3.5,
    );
    let [with, without] = [with, without].map(|run| run["scores"][0]["rmse"].as_f64().unwrap());
    assert!(with < 0.8 * without, "{with} against {without}");
}

#[test]
fn every_engine_gives_one_answer_for_a_sum() {
    let folder = Folder::new();
    let settings = everything(&folder, 12);
    let [exact, sequential, sampled] = ["cholesky", "sequential", "matrix-free"].map(|engine| {
        let engine = format!("--set solver.engine={engine}");
        folder.run(&format!(
            "forecast model.json --steps 2 --grid 4x4 --out found.csv {engine}"
        ));
        (
            folder.run(&format!("loglik data.csv --gradient {settings} {engine}")),
            folder.table("found.csv"),
        )
    });
    for key in ["loglik", "gradient"] {
        assert_relative(
            key,
            &numbers(&sequential.0[key]),
            &numbers(&exact.0[key]),
            1e-6,
        );
    }
    for (name, other, tolerance) in [
        ("mean", &sequential, 1e-7),
        ("sd", &sequential, 1e-7),
        ("mean", &sampled, 1e-5),
        ("sd", &sampled, 0.08),
    ] {
        assert_near(
            name,
            &other.1.numbers(name).unwrap(),
            &exact.1.numbers(name).unwrap(),
            tolerance,
        );
    }
    assert_near(
        "loglik",
        &numbers(&sampled.0["loglik"]),
        &numbers(&exact.0["loglik"]),
        4.0 * sampled.0["loglik_se"].as_f64().unwrap(),
    );
    assert_eq!(
        (&exact.0["likelihood"], &sampled.0["likelihood"]),
        (&"exact".into(), &"monte-carlo".into())
    );
}

#[test]
fn the_components_of_a_prediction_add_up_to_it() {
    let folder = Folder::new();
    everything(&folder, 12);
    for command in [
        "forecast model.json --steps 2",
        "predict model.json --grid 3x3 --from 11",
    ] {
        folder.run(&format!("{command} --by-component --out split.csv"));
        let mut total = vec![0.0; folder.table("split.csv").rows()];
        for name in ["trend", "field1", "field2", "station_noise", "static"] {
            total
                .iter_mut()
                .zip(column(&folder, "split.csv", &format!("mean_{name}")))
                .for_each(|(sum, part)| *sum += part);
            assert!(
                column(&folder, "split.csv", &format!("sd_{name}"))
                    .iter()
                    .all(|sd| (0.0..3.0).contains(sd))
            );
        }
        assert_near(command, &total, &column(&folder, "split.csv", "mean"), 1e-7);
    }
}

#[test]
fn members_have_the_mean_and_the_spread_of_a_sum() {
    const MEMBERS: f64 = 2000.0;
    let folder = Folder::new();
    everything(&folder, 12);
    folder.write("places.csv", "x,y\n1,1\n1.2,1\n11,6\n17,17\n");
    folder.run("forecast model.json --steps 1 --at places.csv --out exact.csv");
    folder.run(&format!(
        "simulate model.json --steps 1 --at places.csv --members {MEMBERS} \
             --out members.csv"
    ));
    let values = column(&folder, "members.csv", "value");
    for (place, (mean, sd)) in column(&folder, "exact.csv", "mean")
        .into_iter()
        .zip(column(&folder, "exact.csv", "sd"))
        .enumerate()
    {
        let scores: Vec<f64> = values
            .iter()
            .skip(place)
            .step_by(4)
            .map(|value| (value - mean) / sd)
            .collect();
        assert_near(
            "mean",
            &[scores.iter().sum::<f64>() / MEMBERS],
            &[0.0],
            4.0 / MEMBERS.sqrt(),
        );
        assert_near(
            "variance",
            &[scores.iter().map(|z| z * z).sum::<f64>() / MEMBERS],
            &[1.0],
            4.0 * (2.0 / MEMBERS).sqrt(),
        );
    }
}

#[test]
fn an_update_with_a_new_station_keeps_what_the_static_field_has_learnt() {
    let folder = Folder::new();
    let settings = flags(&format!(
        "model.family=continuum {TRUTH} parameters.c=0.25 {STATIC}"
    ));
    folder.network(8, 12.0, 120);
    folder.draw(
        "all.csv",
        "layout.csv",
        &format!("model.family=continuum {TRUTH} {STATIC}"),
        4,
    );
    let all = folder.text("all.csv");
    let time = folder.table("all.csv").numbers("time").unwrap();
    let rows = |keep: &dyn Fn(f64, &str) -> bool| {
        let kept = all
            .lines()
            .skip(1)
            .zip(&time)
            .filter(|(line, time)| keep(**time, line))
            .map(|pair| pair.0);
        all.lines()
            .take(1)
            .chain(kept)
            .collect::<Vec<_>>()
            .join("\n")
    };
    folder.write(
        "old.csv",
        rows(&|time, line| time < 100.0 && !line.contains("S8")),
    );
    folder.write("new.csv", rows(&|time, _| time >= 100.0));
    folder.write(
        "both.csv",
        rows(&|time, line| time >= 100.0 || !line.contains("S8")),
    );
    folder.run(&format!("fit old.csv --fix all --out old.json {settings}"));
    let updated = folder.run("update old.json new.csv --out updated.json");
    let whole = folder.run(&format!(
        "fit both.csv --fix all --out whole.json {settings}"
    ));
    assert_relative(
        "loglik",
        &numbers(&updated["loglik"]),
        &numbers(&whole["loglik"]),
        1e-7,
    );
    assert!(
        folder.text("updated.json").len() < folder.text("whole.json").len(),
        "the history was kept"
    );
    for name in ["updated", "whole"] {
        folder.run(&format!("forecast {name}.json --steps 30 --out {name}.csv"));
    }
    for name in ["mean", "sd"] {
        assert_near(
            name,
            &column(&folder, "updated.csv", name),
            &column(&folder, "whole.csv", name),
            1e-6,
        );
    }
}

#[test]
fn a_static_field_at_many_places_is_held_on_a_lattice() {
    let folder = Folder::new();
    let rows = (1..=1200).map(|k| {
        let [x, y] =
            [0.754_877_666, 0.569_840_291].map(|ratio: f64| 20.0 * (f64::from(k) * ratio).fract());
        format!("{x},{y},{},{}\n", k % 6, (x / 4.0).sin() + (y / 5.0).cos())
    });
    folder.write(
        "data.csv",
        "x,y,time,value\n".to_owned() + &rows.collect::<String>(),
    );
    let settings = format!("model.family=continuum {TRUTH} parameters.tau=0.01 {STATIC}");
    let fit = folder.run(&format!(
        "fit data.csv --fix all --out model.json {}",
        flags(&settings)
    ));
    assert!(fit["notes"].to_string().contains("bilinear"));
    folder.write("places.csv", "x,y\n3,4\n15,9\n200,200\n");
    folder.run("forecast model.json --steps 1 --at places.csv --out found.csv");
    let expected =
        [(3.0, 4.0), (15.0, 9.0)].map(|(x, y): (f64, f64)| (x / 4.0).sin() + (y / 5.0).cos());
    assert_near(
        "mean",
        &column(&folder, "found.csv", "mean")[..2],
        &expected,
        0.1,
    );
    assert!(column(&folder, "found.csv", "sd")[2] > 1.5);
}

#[test]
fn keys_that_cannot_make_a_sum_are_refused() {
    let folder = Folder::new();
    folder.network(10, 12.0, 30);
    for (settings, phrases) in [
        ("model.fields=0", &["model.fields", "1 to 8"][..]),
        ("model.fields=two", &["model.fields", "auto"]),
        ("model.static_field=3", &["model.static_field"]),
        (
            "model.fields=2 model.family=regional-state-space",
            &["not a sum"],
        ),
        (
            "parameters.field2.kappa=1",
            &["parameters.field2.kappa is not a parameter"],
        ),
    ] {
        folder.refuses(&format!("fit layout.csv {}", flags(settings)), phrases);
    }
    folder.refuses(
        &format!("loglik layout.csv --set model.fields=2 {}", flags(TRUTH)),
        &["no value for field2.kappa"],
    );
}
