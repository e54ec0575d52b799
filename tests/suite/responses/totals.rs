//! Means and totals over cells and regions.

use super::*;

#[test]
fn a_total_has_the_variance_that_the_joint_posterior_gives() {
    let folder = Folder::new();
    let settings = format!("{DRIFTING} parameters.noise_sd=0.4 model.family=continuum");
    folder.readings([12, 5], &settings, 1);
    folder.run(&format!(
        "fit data.csv --fix all --out model.json {}",
        flags(&settings)
    ));
    // One place twice is wholly correlated with itself. Far places share only the mean.
    folder.write(
        "cells.csv",
        "x,y,size,region\n3,4,2,same\n3,4,1,same\n900,0,1,apart\n-900,0,-1,apart\n",
    );
    folder.run("forecast model.json --at cells.csv --steps 1 --out cells_ahead.csv");
    folder.run("aggregate model.json --at cells.csv --steps 1 --weight size --statistic total --out total.csv");
    let [mean, sd] = ["mean", "sd"].map(|name| folder.column("cells_ahead.csv", name));
    assert!(
        folder
            .table("total.csv")
            .names()
            .eq(["time", "region", "mean", "sd", "q05", "q95"])
    );
    assert_near(
        "mean",
        &folder.column("total.csv", "mean"),
        &[3.0 * mean[0], 0.0],
        1e-9,
    );
    assert_relative(
        "sd",
        &folder.column("total.csv", "sd"),
        &[3.0 * sd[0], 0.8 * 2_f64.sqrt()],
        0.04,
    );
}

#[test]
fn a_region_is_integrated_over_its_area_on_the_readings_scale() {
    let folder = Folder::new();
    let settings = format!("{AT_REST} mesh.nodes=100 {}", RESPONSES[6]);
    folder.readings([30, 3], &settings, 2);
    folder.run(&format!(
        "fit data.csv --fix all --out model.json {}",
        flags(&settings)
    ));
    let feature = |name: &str, ring: &str| {
        format!(
            r#"{{"type":"Feature","properties":{{"name":"{name}"}},"geometry":{{"type":"Polygon","coordinates":[{ring}]}}}}"#
        )
    };
    let features = [
        feature("box", "[[1,1],[7,1],[7,5],[1,5],[1,1]]"),
        feature("wedge", "[[6,6],[11,6],[11,11],[6,6]]"),
    ];
    folder.write(
        "regions.json",
        format!(
            r#"{{"type":"FeatureCollection","features":[{}]}}"#,
            features.join(",")
        ),
    );
    let cell = |k: i32| {
        format!(
            "{},{},0.25\n",
            1.25 + f64::from(k % 12) / 2.0,
            1.25 + f64::from(k / 12) / 2.0
        )
    };
    folder.write(
        "cells.csv",
        format!("x,y,area\n{}", (0..96).map(cell).collect::<String>()),
    );
    folder.run("aggregate model.json --region regions.json --statistic total --out total.csv");
    folder.run("aggregate model.json --region regions.json --out mean.csv");
    let [total, mean] = ["total.csv", "mean.csv"].map(|file| folder.column(file, "mean"));
    assert_relative(
        "areas",
        &[total[0] / mean[0], total[1] / mean[1]],
        &[24.0, 12.5],
        1e-9,
    );

    folder.run("simulate model.json --at cells.csv --members 2000 --seed 5 --out members.csv");
    let mut sums = Vec::from_iter(
        folder
            .column("members.csv", "value")
            .chunks(96)
            .map(|own| own.iter().sum::<f64>() / 4.0),
    );
    sums.sort_by(f64::total_cmp);
    let found = ["mean", "q05", "q95"].map(|name| folder.column("total.csv", name)[4]);
    assert_relative(
        "box",
        &found,
        &[sums.iter().sum::<f64>() / 2000.0, sums[100], sums[1900]],
        0.05,
    );
    folder.refuses(
        "aggregate model.json --at cells.csv --region regions.json --out no.csv",
        &["no cell", "wedge"],
    );
    folder.refuses(
        "aggregate model.json --region regions.json --weight area --out no.csv",
        &["--at"],
    );
}

#[test]
fn an_unsure_flow_widens_a_forecast() {
    for response in [
        "parameters.noise_sd=0.2",
        "model.response=gamma parameters.shape=20",
    ] {
        let folder = Folder::new();
        folder.readings([14, 6], &format!("{DRIFTING} {response}"), 3);
        folder.run(&format!(
            "fit data.csv --out model.json{}",
            unknown(&format!("{DRIFTING} {response} model.family=continuum"))
        ));
        let [known, unsure] = ["", "--parameter-uncertainty"].map(|flag| {
            folder.run(&format!(
                "forecast model.json --steps 1 --out ahead.csv {flag}"
            ));
            folder.column("ahead.csv", "sd")
        });
        let ratio = unsure.iter().sum::<f64>() / known.iter().sum::<f64>();
        assert!((1.01..1.6).contains(&ratio), "{response}: {ratio}");
        folder.run(
            "simulate model.json --steps 1 --members 3000 --quantiles 0.5 \
             --parameter-uncertainty --out drawn.csv",
        );
        assert_relative(response, &folder.column("drawn.csv", "sd"), &unsure, 0.12);
    }
}

#[test]
fn a_step_with_no_level_of_its_own_takes_the_spread_of_the_levels() {
    let folder = Folder::new();
    folder.layout((20, 12.0), 4, ("", &[String::new()]), |row, _| {
        [10.0, 30.0, 20.0, 40.0][row / 20] + (row as f64).sin()
    });
    let settings = flags(&format!(
        "{DRIFTING} parameters.noise_sd=0.7 mean.terms=factor(time) model.family=continuum"
    ));
    let fit = folder.run(&format!(
        "fit layout.csv --fix all --out model.json {settings}"
    ));
    assert_near(
        "levels",
        &numbers(&fit["coefficients"]),
        &[10.0, 30.0, 20.0, 40.0],
        0.4,
    );
    folder.run("aggregate model.json --steps 1 --out ahead.csv");
    let found = ["mean", "sd"].map(|name| folder.column("ahead.csv", name)[0]);
    assert_relative("ahead", &found, &[25.0, (500.0_f64 / 3.0).sqrt()], 0.05);
    folder.write("later.csv", "station,time,value\nS1,4,3\n");
    folder.refuses(
        "update model.json later.csv --out model.json",
        &["factor(time)", "time 4"],
    );
}

#[test]
fn the_total_of_a_rough_field_is_that_of_its_true_model() {
    let folder = Folder::new();
    let keys = "model.response=poisson model.dynamics=independent";
    let truth = format!("{keys} parameters.range=2.5 parameters.sd=1.5 mesh.nodes=2500");
    folder.readings([150, 1], &truth, 3);
    let cell = |k: u32| [k % 24, k / 24].map(|own| 0.25 + f64::from(own) / 2.0);
    let cells = (0..24 * 24).map(cell).map(|[x, y]| format!("{x},{y}\n"));
    folder.write("cells.csv", format!("x,y\n{}", String::from_iter(cells)));
    let total = |options: String| {
        folder.run(&format!("fit data.csv --out model.json {options}"));
        folder.run("aggregate model.json --at cells.csv --statistic total --out total.csv");
        ["mean", "sd"].map(|name| folder.column("total.csv", name)[0])
    };
    let [expected, sd] = total(format!("--fix all {}", flags(&truth)));
    assert_near("total", &total(flags(keys))[..1], &[expected], sd);
    // A node for each reading is not enough.
    let [coarse, _] = total(flags(&format!("{keys} mesh.nodes=150")));
    assert!(coarse > expected + sd, "{coarse} {expected} {sd}");
}
