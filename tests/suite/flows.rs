//! Flows and coefficients that vary, through the command.

use super::*;

const GRID: &str = "mesh.grid={x=[-2,14],y=[-2,14],nodes=[15,15]} model.alpha=1 \
     model.alpha_s=2 model.scheme=crank-nicolson model.substeps=1 \
     model.outliers=ignore";
const FIELD: &str = "parameters.kappa=0.7 parameters.c=3 parameters.tau=1 \
     parameters.noise_sd=0.03";

/// Draws from `model` with these parameters, and fits `model` again with none
/// given.
fn refit(folder: &Folder, model: &str, parameters: &str) -> Value {
    folder.network(45, 12.0, 16);
    folder.draw(
        "data.csv",
        "layout.csv",
        &format!("{GRID} {FIELD} {model} {parameters}"),
        1,
    );
    let fit = folder.run(&format!(
        "fit data.csv --out m.json {}",
        flags(&format!("{GRID} {model}"))
    ));
    assert_eq!(fit["converged"], true);
    fit
}

#[test]
fn a_rotation_is_recovered_as_an_affine_flow_and_by_splines() {
    let folder = Folder::new();
    let rotation = "parameters.gamma=[1,0] parameters.gamma_gradient=[[0,-0.6],[0.6,0]]";
    assert_recovered(
        &refit(&folder, "model.velocity=affine", rotation),
        &format!("{FIELD} {rotation}"),
        &["gamma", "gamma_gradient", "kappa", "c"],
        3.5,
    );
    for model in [
        "model.velocity=splines",
        "model.velocity=splines model.divergence_free=true",
    ] {
        let fit = folder.run(&format!(
            "fit data.csv --out m.json {}",
            flags(&format!("{GRID} {model}"))
        ));
        assert!(
            fit["smoothing"]["gamma_spline"].as_f64().unwrap() < 8.0,
            "{}",
            fit["smoothing"]
        );
        folder.run("predict m.json --grid 5x5 --flow --out flow.csv");
        let [y, east, sd] =
            ["y", "east", "east_sd"].map(|name| folder.table("flow.csv").numbers(name).unwrap());
        assert!(
            (0..25).all(
                |k| (east[k] - (1.0 - 0.6 * (y[k] - 6.0)) / 3.0).abs() < 4.0 * sd[k] && sd[k] < 0.4
            ),
            "{east:?} {sd:?}"
        );
    }
    folder.run("report m.json --figure flow --out flow.svg");
    folder.run("simulate m.json --steps 2 --out s.csv");
    folder.refuses(
        &format!(
            "fit data.csv {}",
            flags("model.family=gneiting model.velocity=affine")
        ),
        &["needs model.family=spde"],
    );
}

#[test]
fn the_penalty_lets_through_a_flow_that_is_not_affine() {
    let jet: Vec<f64> = (0..50)
        .map(|k| if k / 5 == 2 { 14.0 } else { 0.0 })
        .collect();
    let folder = Folder::new();
    let parameters = format!(
        "parameters.gamma=[-4,0] parameters.gamma_gradient=0 \
         parameters.gamma_spline={}",
        serde_json::json!(jet)
    );
    let fit = refit(
        &folder,
        "model.velocity=splines model.splines=5",
        &parameters,
    );
    let affine = folder.run(&format!(
        "fit data.csv {}",
        flags(&format!("{GRID} model.velocity=affine"))
    ));
    assert!(
        fit["smoothing"]["gamma_spline"].as_f64().unwrap() > 2.0
            && fit["aic"].as_f64() < affine["aic"].as_f64(),
        "{fit}"
    );
}

#[test]
fn a_wind_that_turns_is_followed_with_its_scale_and_turn() {
    let folder = Folder::new();
    let truth = "parameters.wind_scale=0.1 parameters.wind_turn=25";
    let wind = |time: i32| {
        format!(
            "{time},{},{}\n",
            12.0 * (0.3 * f64::from(time)).cos(),
            12.0 * (0.3 * f64::from(time)).sin()
        )
    };
    folder.write(
        "wind.csv",
        "time,u,v\n".to_owned() + &(0..16).step_by(3).map(wind).collect::<String>(),
    );
    assert_recovered(
        &refit(&folder, "model.wind=wind.csv", truth),
        truth,
        &["wind_scale", "wind_turn"],
        3.5,
    );

    // A newer wind changes the forecast, and one that has run out is noted.
    folder.write("later.csv", "time,u,v\n15,0,30\n40,0,30\n");
    assert!(
        folder
            .attempt("forecast m.json --steps 6 --out held.csv")
            .2
            .contains("the wind ends")
    );
    assert_eq!(
        folder
            .attempt("forecast m.json --steps 6 --out new.csv --set model.wind=later.csv")
            .2,
        ""
    );
    assert_ne!(folder.text("held.csv"), folder.text("new.csv"));
    folder.write("far.csv", "time,x,y,u,v\n0,5e5,5e6,1,1\n0,6e5,5e6,1,1\n");
    folder.refuses(
        "fit data.csv --set model.wind=far.csv",
        &["far.csv", "check their units"],
    );
    folder.refuses(
        "fit data.csv --set model.wind=layout.csv",
        &["layout.csv", "`u` and `v`"],
    );
}

#[test]
fn covariates_of_the_range_and_the_variance_are_recovered() {
    let folder = Folder::new();
    let effects = "parameters.kappa_effects=0.2 parameters.tau_effects=-0.3 \
         parameters.anisotropy_effects=[0.3,0]";
    folder.write(
        "land.csv",
        "x,y,height\n0,0,0\n12,0,500\n0,12,100\n12,12,0\n6,6,900\n",
    );
    let model = "model.velocity=none model.kappa_by=x model.tau_by=height \
         model.anisotropy_by=y model.covariates=land.csv";
    assert_recovered(
        &refit(&folder, model, effects),
        effects,
        &["kappa_effects", "tau_effects", "anisotropy_effects"],
        3.5,
    );
    folder.refuses(
        "fit data.csv --set model.tau_by=depth",
        &["model.tau_by has `depth`"],
    );
}

#[test]
fn sliding_windows_follow_a_flow_that_reverses() {
    let folder = Folder::new();
    let mut columns = sample(30, 40, 3);
    // Mirroring the stations half way through reverses the flow.
    (600..1200).for_each(|row| columns[0][row] = 12.0 - columns[0][row]);
    table(&columns).write(folder.path("data.csv")).unwrap();
    folder.run(
        "windows data.csv --length 10 --stride 5 --horizons 1 --out w.csv \
             --set model.family=continuum",
    );
    let [time, east, rmse] =
        ["time", "east", "rmse_1"].map(|name| folder.table("w.csv").numbers(name).unwrap());
    assert_eq!(time, [9.0, 14.0, 19.0, 24.0, 29.0, 34.0, 39.0]);
    assert!(
        east[..3].iter().all(|v| (v - 1.5).abs() < 0.5)
            && east[4..].iter().all(|v| (v + 1.5).abs() < 0.5),
        "{east:?}"
    );
    assert!(rmse[0] < 0.5 && rmse[6].is_nan());
}
