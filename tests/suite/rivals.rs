//! The covariance families against GPBoost and gstat, and their other ways of
//! being fitted.

use super::*;

fn fixture(name: &str) -> Value {
    serde_json::from_slice(&std::fs::read(root().join("tests/fixtures").join(name)).unwrap())
        .unwrap()
}

#[test]
fn the_exact_gneiting_likelihood_is_gpboosts() {
    let data = Data::read(root().join("tests/fixtures/peers.csv")).unwrap();
    for case in fixture("gpboost.json")["cases"].as_array().unwrap() {
        let given: String = case["parameters"]
            .as_object()
            .unwrap()
            .iter()
            .map(|(name, value)| format!(" parameters.{name}={value}"))
            .collect();
        for engine in ["cholesky", "sequential"] {
            let found = driftfield::loglik(
                &data,
                &config(&format!(
                    "model.family=gneiting mean.terms=[] \
                     solver.engine={engine} {given}"
                )),
                false,
            )
            .unwrap();
            assert!(
                (found.loglik - case["loglik"].as_f64().unwrap()).abs() < 1e-8,
                "{}",
                found.loglik
            );
        }
    }
}

#[test]
fn variograms_and_separable_kriging_are_gstats() {
    let folder = Folder::new();
    let gstat = fixture("gstat.json");
    let found = folder.run(
        "variogram ~/tests/fixtures/peers.csv --bins 4 --max-distance 8 \
             --directions 1 --out v.csv",
    );
    for column in ["lag", "distance", "pairs", "semivariance"] {
        assert_relative(
            column,
            &numbers(&found["variogram"][column]),
            &numbers(&gstat["variogram"][column]),
            1e-12,
        );
    }
    let [x, y, time, mean, variance] =
        ["x", "y", "time", "mean", "variance"].map(|column| numbers(&gstat["kriging"][column]));
    table(&[x, y, time, mean.clone()])
        .write(folder.path("targets.csv"))
        .unwrap();
    // Matérn with ν = 3/2 and a variance of 0.8, times an exponential in time.
    let tau = (0.8 * 12.0 * std::f64::consts::PI * 0.4_f64.powi(3)).sqrt();
    let model = format!(
        "model.family=continuum model.alpha=0 model.alpha_s=2.5 \
         model.velocity=none parameters.kappa=0.4 parameters.c=2 \
         parameters.tau={tau} parameters.noise_sd=1e-7"
    );
    folder.run(&format!(
        "fit ~/tests/fixtures/peers.csv --fix all --out m.json {}",
        flags(&format!(
            "{model} solver.engine=cholesky model.outliers=ignore"
        ))
    ));
    folder.run("predict m.json --at targets.csv --out p.csv");
    assert_relative(
        "mean",
        &folder.table("p.csv").numbers("mean").unwrap(),
        &mean,
        1e-6,
    );
    assert_relative(
        "sd",
        &folder.table("p.csv").numbers("sd").unwrap(),
        &variance.iter().map(|v| v.sqrt()).collect::<Vec<_>>(),
        1e-6,
    );
}

const MOVING: &str = "model.family=gneiting parameters.smoothness=1 parameters.kappa=0.6 \
     parameters.time_scale=0.3 parameters.time_power=0.8 parameters.decay=1 \
     parameters.separability=0.5 parameters.velocity=[1.5,0] parameters.sd=2 \
     parameters.noise_sd=0.4";

#[test]
fn a_variogram_shows_the_drift_and_least_squares_finds_it() {
    let folder = Folder::new();
    folder.network(30, 10.0, 400);
    folder.draw("data.csv", "layout.csv", MOVING, 1);
    let found = folder.run("variogram data.csv --fit --bins 6 --plot v.svg");
    let velocity = numbers(&found["parameters"]["velocity"]);
    let table = &found["variogram"];
    assert!(
        (velocity[0] - 1.5).abs() < 0.25 && velocity[1].abs() < 0.25,
        "{velocity:?}"
    );
    let eastward = (0..numbers(&table["lag"]).len())
        .filter(|&row| table["lag"][row] == 1.0 && table["direction"][row] == "90");
    assert!(
        eastward
            .map(|row| table["asymmetry"][row].as_f64().unwrap())
            .fold(0.0, f64::max)
            > 0.25
    );
    let overlaid = folder.run("variogram data.csv --model truth.json --bins 6 --directions 1");
    assert_relative(
        "overlay",
        &numbers(&overlaid["variogram"]["model_semivariance"]),
        &numbers(&overlaid["variogram"]["semivariance"]),
        0.12,
    );
    assert!(folder.text("v.svg").contains("Asymmetry"));
}

#[test]
fn godambe_standard_errors_are_honest_from_blocks_and_from_simulation() {
    let folder = Folder::new();
    for (stations, steps) in [(10, 400), (40, 12)] {
        folder.network(stations, 10.0, steps);
        let mut squares = Vec::new();
        for seed in 0..10 {
            folder.draw("data.csv", "layout.csv", MOVING, seed);
            let fit = folder.run(&format!(
                "fit data.csv --fix \
                 smoothness,time_power,decay,separability,noise_sd {}",
                flags(&format!(
                    "{MOVING} mean.terms=[] solver.likelihood=pairwise"
                ))
            ));
            assert!(
                fit["clic"].as_f64().unwrap() > -2.0 * fit["loglik"].as_f64().unwrap()
                    && fit.get("aic").is_none()
            );
            for (name, truth) in [("kappa", 0.6), ("sd", 2.0), ("velocity", 1.5)] {
                squares.push(
                    ((numbers(&fit["parameters"][name])[0] - truth)
                        / numbers(&fit["standard_errors"][name])[0])
                        .powi(2),
                );
            }
        }
        let spread = (squares.iter().sum::<f64>() / squares.len() as f64).sqrt();
        assert!(
            (0.6..1.6).contains(&spread),
            "{stations} stations: {spread}"
        );
    }
}

const BOUROTTE: &str = "parameters.sd=[1,1,1] parameters.smoothness=[0.7,0.8,0.4] \
     parameters.kappa=[0.004,0.005,0.002857] parameters.time_scale=0.9 \
     parameters.time_power=0.5 parameters.separability=0.8 \
     parameters.correlation=[[1,-0.4,-0.4],[-0.4,1,0.25],[-0.4,0.25,1]] \
     parameters.decay=0.2 parameters.noise_sd=0.001";

#[test]
fn bourottes_design_is_recovered_by_pairs_and_cokriging_uses_the_other_variables() {
    let folder = Folder::new();
    let model = "model.family=gneiting-multivariate model.velocity=none";
    let cells: Vec<String> = (0..10)
        .flat_map(|year| ["R", "T", "H"].map(|name| format!(",{year},{name}")))
        .collect();
    folder.layout(
        (13, 500.0),
        30,
        (",replicate,variable", &cells),
        |row, _| (row as f64).sin(),
    );
    folder.draw(
        "data.csv",
        "layout.csv",
        &format!("{model} mean.terms=[] {BOUROTTE}"),
        1,
    );
    let pairs = "solver.likelihood=pairwise solver.max_distance=500 solver.max_lag=2 \
         parameters.noise_sd=0.001";
    let fit = folder.run(&format!(
        "fit data.csv --fix noise_sd --out m.json {}",
        flags(&format!("{model} {pairs}"))
    ));
    assert!(fit["converged"] == true && fit["components"] == serde_json::json!(["R", "T", "H"]));
    assert_recovered(
        &fit,
        BOUROTTE,
        &[
            "sd",
            "smoothness",
            "kappa",
            "time_scale",
            "time_power",
            "separability",
            "decay",
            "correlation",
        ],
        3.5,
    );
    assert!(
        numbers(&fit["standard_errors"]["correlation"])
            .iter()
            .all(|&error| error < 0.12)
    );

    folder.write("at.csv", "x,y\n200,200\n");
    folder.run("forecast m.json --steps 1 --at at.csv --out f.csv");
    assert_eq!(
        folder.table("f.csv").text("variable").unwrap(),
        ["R", "T", "H"]
    );
    // With T missing at one station, a model that knows the correlation does
    // better there than one that does not.
    let kept: Vec<_> = folder
        .text("data.csv")
        .lines()
        .filter(|line| !(line.starts_with("S5,") && line.contains(",T,")))
        .map(String::from)
        .collect();
    folder.write("gap.csv", kept.join("\n"));
    folder.write("at.csv", "station,time,variable\nS5,20,T\n");
    let sd = |more: &str| {
        folder.run(&format!(
            "fit gap.csv --fix all --out m.json {}",
            flags(&format!("{model} {BOUROTTE} {more}"))
        ));
        folder.run("predict m.json --at at.csv --out p.csv");
        folder.table("p.csv").numbers("sd").unwrap()[0]
    };
    let exact = sd("");
    let nearby = sd("solver.likelihood=vecchia");
    let alone = sd("parameters.correlation=[[1,0,0],[0,1,0],[0,0,1]]");
    assert!(
        exact < 0.97 * alone && (exact..1.03 * exact).contains(&nearby),
        "{exact}, {nearby}, {alone}"
    );
    folder.refuses(
        "fit data.csv --set data.variable=variable --set model.automatic=false",
        &["several variables", "gneiting-multivariate"],
    );
    folder.refuses(
        &format!(
            "loglik data.csv {}",
            flags(&format!(
                "{model} {BOUROTTE} \
                 parameters.correlation=[[1,0.9,0],[0.9,1,0.9],[0,0.9,1]]"
            ))
        ),
        &["positive definite"],
    );
}

#[test]
fn a_large_map_is_simulated_by_waves_and_agrees_with_the_data() {
    let folder = Folder::new();
    folder.network(12, 10.0, 6);
    folder.draw("data.csv", "layout.csv", MOVING, 1);
    folder.run(&format!(
        "fit data.csv --fix all --out m.json {}",
        flags(MOVING)
    ));
    folder.run("predict m.json --grid 90x90 --from 5 --out p.csv");
    folder.run("simulate m.json --grid 90x90 --members 4 --out s.csv");
    let [mean, sd] = ["mean", "sd"].map(|name| folder.table("p.csv").numbers(name).unwrap());
    let drawn = folder.table("s.csv").numbers("value").unwrap();
    let squares = drawn
        .iter()
        .enumerate()
        .map(|(k, value)| ((value - mean[k % 8100]) / sd[k % 8100]).powi(2))
        .sum::<f64>()
        / drawn.len() as f64;
    assert!((0.7..1.4).contains(&squares), "{squares}");
}

#[test]
fn criteria_are_not_ranked_across_kinds_of_likelihood() {
    let folder = Folder::new();
    folder.network(12, 10.0, 40);
    folder.draw("data.csv", "layout.csv", MOVING, 2);
    for (name, lag) in [("near", 1), ("far", 2)] {
        folder.write(
            &format!("{name}.toml"),
            format!(
                "model.family = 'gneiting'\nsolver = {{ likelihood = \
                 'pairwise', max_lag = {lag} }}"
            ),
        );
    }
    let found = folder.run(
        "compare data.csv --models gneiting,near.toml,far.toml --train-until \
         30 --plot c.svg --set model.transform=g-and-h",
    );
    let has = |key: &str| [0, 1, 2].map(|k| !found["models"][k][key].is_null());
    assert_eq!(
        (has("aic"), has("clic")),
        ([true, false, false], [false, true, false])
    );
    assert!(
        found["models"][0]["fit"]["parameters"]["smoothness"] != 0.5
            && folder.text("c.svg").contains("near.toml")
    );
}

#[test]
fn a_smooth_gneiting_field_keeps_its_most_likely_smoothness() {
    let folder = Folder::new();
    let model = "model.family=gneiting model.automatic=false";
    let truth = "parameters.sd=1 parameters.smoothness=1.5 parameters.kappa=0.6 \
         parameters.time_scale=0.1 parameters.time_power=0.8 \
         parameters.separability=0.5 parameters.decay=0.5 \
         parameters.velocity=[1,0] parameters.noise_sd=0.1";
    folder.network(16, 10.0, 60);
    for seed in 0..3 {
        folder.draw("data.csv", "layout.csv", &format!("{model} {truth}"), seed);
        assert_recovered(
            &folder.run(&format!("fit data.csv {}", flags(model))),
            truth,
            &["smoothness", "velocity"],
            3.5,
        );
    }
}

#[test]
fn vecchias_neighbours_come_from_the_steps_that_tell_most() {
    // With no correlation from step to step, 20 neighbours are exact for 13
    // stations only if 12 are from a row's own step.
    let folder = Folder::new();
    folder.network(13, 3.0, 8);
    let model = format!(
        "loglik layout.csv {}",
        flags(&format!(
            "{TRUTH} model.family=continuum model.alpha=0 parameters.c=0.01 \
             parameters.gamma=[0,0]"
        ))
    );
    let [exact, nearby] = ["exact", "vecchia"].map(|kind| {
        folder.run(&format!(
            "{model} --set solver.likelihood={kind} --set solver.neighbours=20"
        ))
    });
    assert_relative(
        "the likelihood",
        &numbers(&nearby["loglik"]),
        &numbers(&exact["loglik"]),
        1e-9,
    );
}
