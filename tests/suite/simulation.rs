use driftfield::Model;

use super::*;

const MEMBERS: usize = 4000;

/// The members' means and covariances at some (x, y, time).
fn moments(model: &Model, targets: &[[f64; 3]], conditional: bool) -> (Vec<f64>, Vec<Vec<f64>>) {
    let mut simulation = Simulation::default();
    let mut members = Vec::new();
    simulation.targets = at(targets);
    simulation.members = MEMBERS;
    simulation.conditional = conditional;
    model
        .simulate(&simulation, |member| {
            member.numbers("value").map(|values| members.push(values))
        })
        .unwrap();
    let average =
        |f: &dyn Fn(&Vec<f64>) -> f64| members.iter().map(f).sum::<f64>() / MEMBERS as f64;
    let means: Vec<f64> = (0..targets.len())
        .map(|i| average(&|member| member[i]))
        .collect();
    let covariance =
        |i: usize, j: usize| average(&|member| (member[i] - means[i]) * (member[j] - means[j]));
    let covariances = (0..targets.len())
        .map(|i| (0..targets.len()).map(|j| covariance(i, j)).collect())
        .collect();
    (means, covariances)
}

fn at(targets: &[[f64; 3]]) -> Targets {
    Targets::At(data(
        &[0, 1, 2, 2].map(|k| targets.iter().map(|target| target[k]).collect()),
    ))
}

#[test]
fn ensembles_match_the_exact_posterior() {
    let columns = sample(8, 5, 20);
    let targets = [[5.0, 6.0, 3.0], [6.5, 5.5, 4.0], [8.0, 5.0, 6.0]];
    let mesh = "mesh.grid={x=[-2,14],y=[-2,14],nodes=[9,9]} model.substeps=1 \
         model.boundary=inflow";
    let engines = ["cholesky", "sequential", "matrix-free"]
        .map(|engine| format!("{mesh} solver.engine={engine}"));
    for (settings, noise) in engines
        .iter()
        .map(String::as_str)
        .chain(["model.family=continuum"])
        .flat_map(|settings| [(settings, 0.1), (settings, 1.0)])
    {
        let fit = |columns: &[Vec<f64>; 4], more: &str| {
            driftfield::fit(
                &data(columns),
                &config(&format!(
                    "{TRUTH} {settings} parameters.noise_sd={noise} {more}"
                ))
                .fix(["all"]),
            )
            .unwrap()
        };
        let exact = |columns: &[Vec<f64>; 4]| {
            let table = fit(columns, "solver.engine=auto")
                .predict(&at(&targets))
                .unwrap();
            (table.numbers("mean").unwrap(), table.numbers("sd").unwrap())
        };
        let (means, sds) = exact(&columns);
        let (found, covariances) = moments(&fit(&columns, ""), &targets, true);
        // One more reading at the first target moves each mean by its
        // covariance with that target.
        let reading = [targets[0][0], targets[0][1], targets[0][2], means[0] + 1.0];
        let moved = exact(&std::array::from_fn(|k| {
            [&columns[k][..], &[reading[k]]].concat()
        }))
        .0;
        for k in 0..targets.len() {
            let error = 4.0 / (MEMBERS as f64).sqrt();
            let covariance = (moved[k] - means[k]) * (sds[0].powi(2) + noise * noise);
            assert!(
                (found[k] - means[k]).abs() < error * sds[k],
                "{settings}: mean {k}"
            );
            assert!(
                (covariances[k][k].sqrt() / sds[k] - 1.0).abs() < error / 2.0_f64.sqrt(),
                "{settings}: sd {k}"
            );
            assert!(
                (covariances[0][k] - covariance).abs() < 1.4 * error * sds[0] * sds[k],
                "{settings}: covariance {k}"
            );
        }
    }
}

#[test]
fn unconditional_draws_match_the_continuum_covariance() {
    let model = driftfield::fit(
        &data(&sample(8, 2, 21)),
        &config(&format!("{TRUTH} mesh.nodes=900")).fix(["all"]),
    )
    .unwrap();
    let targets = [
        [4.0, 6.0, 8.0],
        [7.0, 6.0, 8.0],
        [5.5, 5.5, 9.0],
        [2.5, 6.5, 9.0],
        [9.0, 4.0, 11.0],
    ];
    let (_, covariances) = moments(&model, &targets, false);
    for (target, found) in targets.iter().zip(&covariances[0]) {
        // The integral for α = 1 and α_S = 2.
        let u = target[2] - 8.0;
        let squared = (target[0] - 4.0 - 1.5 * u).powi(2) + (target[1] - 6.0 + 0.5 * u).powi(2);
        let integrand = |s: f64, t: f64| {
            s * s * (-0.25 * t - squared / (4.0 * t)).exp() / (16.0 * std::f64::consts::PI * t)
        };
        let expected: f64 = (0..20_000)
            .map(|k| (f64::from(k) + 0.5) / 100.0)
            .map(|s| integrand(s, s + u / 2.0) / 100.0)
            .sum();
        assert!(
            (found - expected).abs() < 0.1 / std::f64::consts::PI,
            "{target:?}: {found} is not {expected}"
        );
    }
}

#[test]
fn a_seed_gives_the_same_members_on_any_number_of_threads() {
    let folder = Folder::new();
    table(&sample(8, 5, 22))
        .write(folder.path("data.csv"))
        .unwrap();
    folder.run(&format!(
        "fit data.csv --fix all --out model.json --set mesh.nodes=200{}",
        flags(TRUTH)
    ));
    let [one, three, other] =
        ["--seed 5 --threads 1", "--seed 5 --threads 3", "--seed 6"].map(|options| {
            assert_eq!(
                folder.run(&format!(
                    "simulate model.json --grid 3x2 --steps 2 --members 30 --out \
                 out.csv {options}"
                ))["rows"],
                360
            );
            assert!(
                folder
                    .text("out.csv")
                    .starts_with("x,y,time,member,value\n")
            );
            folder.table("out.csv").numbers("value").unwrap()
        });
    assert_relative("threads", &three, &one, 1e-10);
    assert!(one.iter().zip(&other).all(|(a, b)| a != b));

    folder.run(
        "simulate model.json --grid 3x2 --steps 2 --members 30 --seed 5 \
         --quantiles 1 --exceed 5 --out summary.csv",
    );
    let summary = folder.table("summary.csv");
    let first = || one.iter().step_by(12);
    let expected = [
        first().fold(0.0, |a: f64, &b| a.max(b)),
        first().filter(|&&value| value > 5.0).count() as f64 / 30.0,
    ];
    assert_relative(
        "summary",
        &["q100", "p_above_5"].map(|name| summary.numbers(name).unwrap()[0]),
        &expected,
        1e-10,
    );
}

#[test]
fn unconditional_draws_have_the_stations_own_noise() {
    let folder = Folder::new();
    folder.network(10, 12.0, 100);
    let noise =
        "model.station_noise=ar1 parameters.station_sd=3 parameters.station_correlation=0.2";
    for family in [
        "model.family=continuum",
        "mesh.grid={x=[-6,18],y=[-6,18],nodes=[13,13]}",
    ] {
        folder.draw(
            "data.csv",
            "layout.csv",
            &format!("{TRUTH} {noise} {family}"),
            0,
        );
        let values = folder.table("data.csv").numbers("value").unwrap();
        let square = values.iter().map(|x| x * x).sum::<f64>() / values.len() as f64;
        assert_near(family, &[square.sqrt()], &[3.0_f64.hypot(0.57)], 0.3);
    }
}
