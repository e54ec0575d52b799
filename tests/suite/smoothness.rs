//! Real orders, given and estimated.

use super::*;

#[test]
fn alpha_s_is_estimated() {
    let folder = Folder::new();
    for (seed, truth) in [(3, 1.5), (4, 2.5)] {
        // With α = 0, the smoothness is α_S − 1.
        let waves = Waves::new(4.0, truth - 1.0, 1.0, seed);
        let row = |k: usize| {
            let [x, y, _] = evenly(k).map(|share| 12.0 * share * share);
            format!(
                "{x},{y},{},{}\n",
                k % 3,
                waves.at([x, y, 0.0], (k % 3) as f64)
            )
        };
        folder.write(
            "data.csv",
            format!("x,y,time,value\n{}", String::from_iter((0..1200).map(row))),
        );
        let settings = flags(
            "model.alpha=0 model.alpha_s=estimate model.velocity=none solver.likelihood=vecchia solver.neighbours=15",
        );
        let model = &folder.run(&format!("fit data.csv{settings}"))["model"];
        assert_near("alpha_s", &numbers(&model["alpha_s"]), &[truth], 0.15);
        assert!(model["alpha_s_se"].as_f64().unwrap() < 0.15, "{model}");
    }
    folder.refuses(
        "loglik data.csv --set model.alpha_s=estimate",
        &["needs `fit`"],
    );
    folder.refuses(
        "fit data.csv --set model.alpha=0.5 --set mesh.nodes=100",
        &["whole number", "continuum"],
    );
}

#[test]
fn a_real_alpha_s_on_a_mesh_predicts_as_the_continuum_does() {
    let folder = Folder::new();
    table(&sample(12, 5, 2))
        .write(folder.path("data.csv"))
        .unwrap();
    let predict = |settings: &str| {
        let settings = flags(&format!("{TRUTH} model.alpha_s=1.6 {settings}"));
        let fit = folder.run(&format!(
            "fit data.csv --fix all --out model.json{settings}"
        ));
        folder.run("forecast model.json --steps 1 --out out.csv");
        (
            fit["model"]["nodes"].as_u64(),
            ["mean", "sd"]
                .map(|name| folder.table("out.csv").numbers(name).unwrap())
                .concat(),
        )
    };
    let (none, exact) = predict("");
    let (nodes, found) = predict("mesh.nodes=2000");
    assert!(none.is_none() && nodes > Some(1000));
    assert_near("forecast", &found, &exact, 0.04);
}
