//! Moving sensors, designs that cannot tell a parameter, and meshes that mislead.

use super::*;

/// The standard errors of a fit's velocity.
fn flow_errors(fit: &Value) -> Vec<f64> {
    let c = fit["parameters"]["c"].as_f64().unwrap();
    Vec::from_iter(
        numbers(&fit["standard_errors"]["gamma"])
            .iter()
            .map(|error| error / c),
    )
}

#[test]
fn a_sound_design_has_no_warning() {
    assert_eq!(
        Network::new(25, 60, 13).fit("")["warnings"],
        serde_json::json!([])
    );
}

#[test]
fn moving_sensors_need_no_mesh() {
    let driven = Network::laid_out(12, 30, 14).changed(|own| {
        let (north, east) = (own.station as f64 + own.time / 9.0).sin_cos();
        own.x += 30.0 * east;
        own.y += 30.0 * north;
    });
    let fit = driven.drawn("", 14).fit("");
    assert_eq!(fit["method"], "dense covariance of all pairs");
    assert!(flow_error(&fit) < 3.0, "{}", fit["derived"]);
}

#[test]
fn a_transect_is_warned_of_and_its_errors_cover_the_mirrored_flow() {
    let fit = Network::laid_out(12, 120, 15)
        .changed(|own| own.y = 0.0)
        .drawn("", 15)
        .fit("");
    assert!(warning(&fit, "line").is_some(), "{fit}");
    let north = numbers(&fit["derived"]["velocity"])[1];
    assert!(
        2.0 * flow_errors(&fit)[1] >= north.abs() + FLOW[1].min(north.abs()),
        "{fit}"
    );
}

#[test]
fn a_flow_that_crosses_the_network_in_a_step_is_warned_of() {
    let fit = Network::laid_out(15, 80, 16)
        .drawn("parameters.gamma=[2000,0]", 16)
        .fit("");
    assert!(warning(&fit, "long_step").is_some(), "{fit}");
    assert!(flow_errors(&fit)[0] > 50.0, "{fit}");
}

#[test]
fn too_few_steps_are_warned_of() {
    let fit = Network::new(15, 3, 17).fit("");
    assert!(warning(&fit, "few_steps").is_some(), "{fit}");
}

#[test]
fn a_mesh_that_biases_the_estimates_is_warned_of() {
    let orders = "model.automatic=false model.alpha=0 model.alpha_s=2";
    let network = Network::new(12, 300, 18);
    let meshed = network.fit(orders);
    let exact = network.fit(&format!("{orders} model.family=continuum"));
    let [found, expected, error] = [
        &meshed["parameters"],
        &exact["parameters"],
        &exact["standard_errors"],
    ]
    .map(|all| all["kappa"].as_f64().unwrap());
    assert!(
        (found - expected).abs() > 2.0 * error,
        "{found} {expected} {error}"
    );
    assert!(warning(&meshed, "mesh_bias").unwrap().contains("kappa"));
    assert_eq!(warning(&exact, "mesh_bias"), None);
}

#[test]
fn a_factorisation_that_has_lost_its_digits_is_warned_of() {
    let network = Network::new(10, 4, 19);
    for (kappa, is_lost) in [(0.1, false), (0.03, true)] {
        let [cholesky, sequential] = ["cholesky", "sequential"].map(|engine| {
            let settings = format!(
                "mesh.grid={{x=[0,100],y=[0,100],nodes=[25,25]}} model.alpha=2 model.alpha_s=2 \
                 parameters.kappa={kappa} parameters.gamma=[0,0] parameters.c=1e-6 parameters.tau=1e-4 \
                 parameters.noise_sd=0.2 solver.engine={engine}"
            );
            let model = driftfield::fit(&network.data(), &config(&settings).fix(["all"])).unwrap();
            serde_json::to_value(model.report()).unwrap()
        });
        let error = (numbers(&cholesky["loglik"])[0] - numbers(&sequential["loglik"])[0]).abs();
        assert_eq!(error > 0.01, is_lost, "{error}");
        assert_eq!(
            cholesky["warnings"].to_string().contains("lost its digits"),
            is_lost
        );
    }
}

#[test]
fn a_map_from_a_long_record_is_the_same_whichever_engine_makes_it() {
    let network =
        Network::new(10, 90, 20).only(|own| !(own.station + own.time as usize).is_multiple_of(7));
    let settings = format!(
        "{FIELD} model.family=spde mesh.nodes=120 parameters.tau=0.3 parameters.noise_sd=0.2"
    );
    let model = driftfield::fit(&network.data(), &config(&settings).fix(["all"])).unwrap();
    let [filtered, factorised] = ["sequential", "cholesky"].map(|engine| {
        let model = model
            .clone()
            .configured(&config(&format!("solver.engine={engine} data.from=20")))
            .unwrap();
        model.predict(&Targets::Grid(9, 9)).unwrap()
    });
    for column in ["mean", "sd"] {
        let [found, expected] = [&filtered, &factorised].map(|map| map.numbers(column).unwrap());
        assert_near(column, &found, &expected, 1e-5);
    }
}
