use driftfield::{Report, Split};

use super::*;

fn fit(columns: &[Vec<f64>; 4], settings: &str) -> Report {
    driftfield::fit(&data(columns), &config(settings))
        .unwrap()
        .report()
        .clone()
}

fn components(report: &Report) -> Vec<f64> {
    report
        .parameters
        .iter()
        .flat_map(|entry| entry.1.to_vec())
        .collect()
}

#[test]
fn a_fit_with_no_options_recovers_the_field() {
    let report = fit(&sample(30, 50, 1), "");
    let derived = &report.derived;
    let mean = report.coefficients["intercept"];
    assert!(
        report.converged && report.warnings.is_empty() && report.evaluations <= 15,
        "{report}"
    );
    assert!(
        (derived.velocity[0] - 1.5).abs() < 0.2 && (derived.velocity[1] + 0.5).abs() < 0.2,
        "{report}"
    );
    assert_relative(
        "range and sd",
        &[derived.range.unwrap(), derived.sd.unwrap()],
        &[8.0, 0.564],
        0.2,
    );
    assert!((mean - 5.0).abs() < 3.0 * report.coefficient_errors["intercept"]);
}

#[test]
fn standard_errors_on_a_mesh_are_calibrated() {
    const FITS: u64 = 40;
    let folder = Folder::new();
    let mesh = "mesh.grid={x=[-6,18],y=[-6,18],nodes=[13,13]} \
         model.scheme=crank-nicolson model.substeps=2 model.outliers=ignore";
    let truth = [0.5, 2.0, 3.0, -1.0, 1.0, 0.1];
    folder.network(20, 12.0, 40);

    let mut scores = vec![Vec::new(); truth.len()];
    for seed in 0..FITS {
        folder.draw("data.csv", "layout.csv", &format!("{mesh} {TRUTH}"), seed);
        let fit = folder.run(&format!(
            "fit data.csv {}",
            flags(&format!("{mesh} model.alpha=1 model.alpha_s=2"))
        ));
        let [found, errors] = ["parameters", "standard_errors"].map(|key| numbers(&fit[key]));
        (0..truth.len()).for_each(|k| scores[k].push((found[k] - truth[k]) / errors[k]));
    }
    let spread = |scores: &[f64]| {
        (scores.iter().map(|score| score * score).sum::<f64>() / scores.len() as f64).sqrt()
    };
    let all = scores.concat();
    let covered = all.iter().filter(|score| score.abs() < 1.96).count() as f64 / all.len() as f64;
    let spreads: Vec<f64> = scores.iter().map(|own| spread(own)).collect();
    println!(
        "error over standard error: {:.2} in all, {spreads:.2?} by parameter; \
         95% intervals cover {covered:.3}",
        spread(&all)
    );
    // The root mean square of 40 standard normals has a standard deviation of
    // 0.11.
    assert!(
        spreads.iter().all(|spread| (0.65..1.4).contains(spread)),
        "{spreads:?}"
    );
    assert!(
        (0.85..1.2).contains(&spread(&all)) && covered > 0.9,
        "{covered}"
    );
}

#[test]
fn standard_errors_are_honest() {
    let truth = [0.5, 2.0, 3.0, -1.0, 1.0, 0.1];
    let mut scores = Vec::new();
    for seed in 0..12 {
        let report = fit(
            &sample(20, 40, seed),
            "model.family=continuum model.alpha=1 model.alpha_s=2",
        );
        let errors = report
            .standard_errors
            .iter()
            .flat_map(|entry| entry.1.to_vec());
        scores.extend(
            components(&report)
                .into_iter()
                .zip(truth)
                .zip(errors)
                .map(|((found, truth), error)| (found - truth) / error),
        );
    }
    let spread =
        (scores.iter().map(|score| score * score).sum::<f64>() / scores.len() as f64).sqrt();
    assert!((0.7..1.35).contains(&spread), "{spread}");
}

#[test]
fn results_do_not_depend_on_the_units() {
    let plain = sample(12, 30, 2);
    let scales = [(1000.0, 4e5), (1000.0, 6e6), (600.0, 1e9), (1e-3, 2.0)];
    let rescaled = std::array::from_fn(|k| {
        plain[k]
            .iter()
            .map(|x| x * scales[k].0 + scales[k].1)
            .collect()
    });
    let [a, b] = [&plain, &rescaled].map(|columns| fit(columns, "mesh.nodes=500"));
    let physical = |report: &Report, length: f64, time: f64, value: f64| {
        let derived = &report.derived;
        [
            derived.range.unwrap() / length,
            derived.speed * time / length,
            derived.decay_time / time,
            derived.sd.unwrap() / value,
            report.loglik + 360.0 * value.ln(),
        ]
    };
    assert_eq!(a.model, b.model);
    assert_relative(
        "estimates",
        &physical(&b, 1000.0, 600.0, 1e-3),
        &physical(&a, 1.0, 1.0, 1.0),
        1e-6,
    );
}

#[test]
fn results_do_not_depend_on_the_threads() {
    let folder = Folder::new();
    table(&sample(20, 12, 3))
        .write(folder.path("data.csv"))
        .unwrap();
    for engine in ["cholesky", "sequential", "matrix-free"] {
        let settings = flags(&format!(
            "solver.engine={engine} \
             mesh.grid={{x=[-4,16],y=[-4,16],nodes=[11,11]}} model.substeps=1"
        ));
        let [one, three] = [1, 3]
            .map(|threads| folder.run(&format!("fit data.csv --threads {threads}{settings}")));
        assert_relative(
            engine,
            &numbers(&three["parameters"]),
            &numbers(&one["parameters"]),
            1e-6,
        );
    }
}

#[test]
fn every_engine_finds_the_same_maximum_with_fixed_parameters_and_anisotropy() {
    let columns = sample(25, 10, 4);
    let mesh = "mesh.grid={x=[-4,16],y=[-4,16],nodes=[14,14]} model.substeps=1 \
         model.anisotropy=true";
    let [exact, sequential, sampled] = ["cholesky", "sequential", "matrix-free"].map(|engine| {
        let settings = config(&format!(
            "{mesh} solver.engine={engine} parameters.noise_sd=0.1 \
                 parameters.c=3"
        ))
        .fix(["noise_sd"]);
        driftfield::fit(&data(&columns), &settings)
            .unwrap()
            .report()
            .clone()
    });
    assert!(
        exact.converged && sampled.converged && exact.standard_errors.get("noise_sd").is_none()
    );
    assert_eq!(exact.parameters.get("noise_sd"), Some(&[0.1][..]));
    assert_relative(
        "sequential",
        &components(&sequential),
        &components(&exact),
        1e-5,
    );
    for (name, errors) in exact.standard_errors.iter() {
        let gaps = sampled
            .parameters
            .get(name)
            .unwrap()
            .iter()
            .zip(exact.parameters.get(name).unwrap())
            .zip(errors);
        assert!(
            gaps.into_iter()
                .all(|((a, b), error)| (a - b).abs() < 0.25 * error),
            "{name}: {sampled}\n{exact}"
        );
    }
}

#[test]
fn replicates_add_their_likelihoods() {
    let parts = [sample(6, 9, 5), sample(6, 14, 6)];
    let settings = format!("{TRUTH} mean.terms=[] mesh.grid={{x=[0,12],y=[0,12],nodes=[8,8]}}");
    let loglik = |data: Data| driftfield::loglik(&data, &config(&settings), false).unwrap();
    let sum: f64 = parts.iter().map(|part| loglik(data(part)).loglik).sum();
    let mut joined: [Vec<f64>; 4] =
        std::array::from_fn(|k| [&parts[0][k][..], &parts[1][k]].concat());
    let labelled = table(&joined)
        .with_text(
            "replicate",
            (0..138).map(|row| if row < 54 { "a" } else { "b" }),
        )
        .unwrap();
    joined[2][54..].iter_mut().for_each(|time| *time += 1000.0);
    for report in [loglik(Data::new(labelled)), loglik(data(&joined))] {
        assert_eq!(report.replicates, 2);
        assert_relative("sum", &[report.loglik], &[sum], 1e-10);
    }
}

#[test]
fn station_means_and_harmonics_are_recovered() {
    let mut columns = sample(8, 200, 7);
    for (row, value) in columns[3].iter_mut().enumerate() {
        *value += (row % 8) as f64 + 2.0 * (std::f64::consts::TAU * (row / 8) as f64 / 25.0).sin();
    }
    let report = fit(
        &columns,
        "model.family=continuum mean.terms=station,harmonics(25,1)",
    );
    let truth = (0..8).map(|k| 5.0 + f64::from(k)).chain([0.0, 2.0]);
    assert_eq!(report.coefficients.len(), 10);
    for ((found, error), truth) in report
        .coefficients
        .values()
        .zip(report.coefficient_errors.values())
        .zip(truth)
    {
        assert!(
            (found - truth).abs() < 3.5 * error && *error < 0.2,
            "{report}"
        );
    }
}

#[test]
fn the_checks_name_what_is_wrong() {
    let columns = sample(30, 12, 8);
    let has = |settings: &str, check: &str| {
        fit(&columns, settings)
            .warnings
            .iter()
            .any(|warning| warning.starts_with(check))
    };
    assert!(has(
        "mesh.grid={x=[-20,32],y=[-20,32],nodes=[7,7]} model.alpha=1",
        "mesh_too_coarse"
    ));
    assert!(has(
        "mesh.grid={x=[0,12],y=[0,12],nodes=[13,13]} model.boundary=neumann",
        "mesh_too_small"
    ));
    assert!(has(
        "mesh.grid={x=[0,12],y=[0,12],nodes=[13,13]} model.boundary=neumann",
        "continuum"
    ));
    assert!(has(
        "model.family=continuum parameters.kappa=3 parameters.c=1 \
         parameters.gamma=[0,0] parameters.tau=1 parameters.noise_sd=1 \
         solver.max_iterations=1",
        "convergence"
    ));
    assert!(has(
        "model.family=continuum mean.terms=intercept,harmonics(100,1)",
        "harmonics"
    ));
    let mut wild = columns.clone();
    let mut shuffled = columns.clone();
    wild[3][100] = -9999.0;
    shuffled[3] = (0..360).map(|row| (f64::from(row).powi(3)).sin()).collect();
    assert!(
        fit(&wild, "model.family=continuum model.outliers=flag")
            .warnings
            .concat()
            .contains("the value -9999")
    );
    assert!(
        fit(&shuffled, "model.family=continuum")
            .warnings
            .concat()
            .contains("no_correlation")
    );
    // A field that never changes has no decay time and no noise to find.
    let mut frozen = columns.clone();
    frozen[3] = columns[3][..30].repeat(12);
    assert!(
        fit(&frozen, "model.family=continuum")
            .warnings
            .iter()
            .any(|warning| warning.starts_with("bound"))
    );
}

#[test]
fn a_faulty_sensor_is_named_and_can_be_down_weighted() {
    let clean = sample(36, 70, 9);
    let settings = "model.family=continuum model.alpha=1 model.alpha_s=2";
    let mut faulty = clean.clone();
    (15..28)
        .chain(50..62)
        .for_each(|step| faulty[3][36 * step + 4] -= 3.0);
    let rmse_elsewhere = |columns: &[Vec<f64>; 4], outliers: &str| {
        let split = Split::Rolling("39".into(), vec![1]);
        let validation = driftfield::validate(
            &data(columns),
            &config(&format!("{settings} model.outliers={outliers}")),
            &split,
        )
        .unwrap();
        let [mean, observed] =
            ["mean", "observed"].map(|name| validation.predictions.numbers(name).unwrap());
        let squares: f64 = (0..mean.len())
            .filter(|row| row % 36 != 4)
            .map(|row| (mean[row] - observed[row]).powi(2))
            .sum();
        (squares.sqrt(), validation.fit.faulty_sensors)
    };
    let [(best, none), (spoilt, named), (mended, _)] =
        [(&clean, "flag"), (&faulty, "flag"), (&faulty, "set-aside")]
            .map(|(columns, outliers)| rmse_elsewhere(columns, outliers));
    assert_eq!(
        (none.len(), named),
        (0, vec![format!("({}, {})", clean[0][4], clean[1][4])])
    );
    assert!(
        mended < 1.02 * best && spoilt > 1.05 * best,
        "{best} {spoilt} {mended}"
    );
}

#[test]
fn a_start_against_a_slow_flow_does_not_end_at_the_mirrored_maximum() {
    let folder = Folder::new();
    let scheme = "--config ~/benches/peers/study/model.toml";
    let truth = "parameters.kappa=0.7 parameters.gamma=[1,-1] parameters.c=2 \
         parameters.tau=0.5 parameters.noise_sd=0.01";
    folder.network(100, 30.0, 10);
    folder.run(&format!(
        "fit layout.csv {scheme} --fix all --out m.json {}",
        flags(truth)
    ));
    folder.run(
        "simulate m.json --at layout.csv --unconditional --noisy --out \
         data.csv",
    );
    let [along, against] = ["", "--set parameters.gamma=[-0.3,0.3]"].map(|start| {
        numbers(&folder.run(&format!("fit data.csv {scheme} {} {start}", flags(truth)))["loglik"])
    });
    assert_relative("the maximum", &against, &along, 1e-5);
}
