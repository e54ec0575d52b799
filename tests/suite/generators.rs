//! The weather generators: simulated, and then fitted again.

use super::*;

const IRISH: &str = "~/examples/data/irish_wind_residuals.csv --stations \
     ~/examples/data/irish_stations.csv --set \
     model.family=regional-state-space";

/// The same-day correlations among some series, and the asymmetries of their
/// correlations a day apart.
fn dependence(series: &[Vec<f64>]) -> [Vec<f64>; 2] {
    let pairs = || (0..series.len()).flat_map(|i| (0..i).map(move |j| (i, j)));
    let lagged =
        |i: usize, j: usize| correlation(&series[i][1..], &series[j][..series[j].len() - 1]);
    [
        pairs()
            .map(|(i, j)| correlation(&series[i], &series[j]))
            .collect(),
        pairs().map(|(i, j)| lagged(i, j) - lagged(j, i)).collect(),
    ]
}

#[test]
fn the_regional_model_reproduces_the_irish_correlations_and_their_asymmetry() {
    let folder = Folder::new();
    let fit = folder.run(&format!("fit {IRISH} --out m.json"));
    folder.run("simulate m.json --steps 20000 --unconditional --out s.csv");
    let data = Table::read(root().join("examples/data/irish_wind_residuals.csv")).unwrap();
    let drawn = folder.table("s.csv").numbers("value").unwrap();
    let observed = dependence(
        &data
            .names()
            .skip(1)
            .map(|name| data.numbers(name).unwrap())
            .collect::<Vec<_>>(),
    );
    let simulated = dependence(
        &(0..11)
            .map(|k| drawn[k..].iter().step_by(11).copied().collect())
            .collect::<Vec<_>>(),
    );
    let worst = observed[0]
        .iter()
        .zip(&simulated[0])
        .map(|(a, b)| (a - b).abs())
        .fold(0.0, f64::max);
    let agreement = correlation(&observed[1], &simulated[1]);
    println!(
        "same-day correlations within {worst:.3}; asymmetries correlate at \
         {agreement:.3}"
    );
    assert!(fit["converged"] == true && worst < 0.05 && agreement > 0.8);

    let reduced = folder.run(&format!(
        "fit {IRISH} --until 1963-12-31 {}",
        flags("model.loadings=linear model.errors=gauss")
    ));
    assert_eq!(reduced["degrees_of_freedom"], 1.0 + 9.0 + 15.0 + 11.0);
    let scores = &folder.run(&format!(
        "validate {IRISH} --until 1966-12-31 --train-until 1964-12-31"
    ))["scores"][0];
    assert!(
        scores["rmse"].as_f64() < scores["persistence_rmse"].as_f64()
            && (scores["coverage90"].as_f64().unwrap() - 0.9).abs() < 0.03
    );
    folder.refuses(
        "forecast m.json --steps 1 --grid 3x3 --out f.csv",
        &["knows only the stations"],
    );
}

/// Made-up readings with usable margins: rain on two days in five, and a spread
/// of the rest.
fn made_up(row: usize, cells: &str) -> f64 {
    let share = ((row as f64 * 0.618_033_988_75).fract() + (row as f64).sqrt().fract()).fract();
    if cells.ends_with("rain") {
        (-6.0 * (share / 0.4).max(1e-4).ln()).max(0.0)
    } else {
        10.0 + 6.0 * share
    }
}

const WEATHER: &str = "model.family=weather parameters.smoothness=[0.5,0.8,0.5] \
     parameters.kappa=[0.01,0.02,0.015] parameters.time_scale=1.2 \
     parameters.time_power=0.8 parameters.separability=0.6 \
     parameters.correlation=[[1,0.4,-0.3],[0.4,1,0.2],[-0.3,0.2,1]] \
     parameters.regional_share=[0.4,0.15,0.3] \
     parameters.regional_correlation=[[1,0,-0.3],[0,1,0],[-0.3,0,1]] \
     parameters.regional_scale=0.4 parameters.regional_power=0.9 \
     parameters.noise_sd=0.1";

#[test]
fn simulated_weather_gives_back_its_parameters_and_fills_its_gaps() {
    let folder = Folder::new();
    let cells: Vec<String> = (0..30)
        .flat_map(|year| ["heat", "wind", "rain"].map(|name| format!(",{year},{name}")))
        .collect();
    folder.layout((8, 200.0), 31, (",replicate,variable", &cells), made_up);
    folder.draw("data.csv", "layout.csv", WEATHER, 1);
    let held = "--fix noise_sd,smoothness --set parameters.noise_sd=0.1 --set \
         parameters.smoothness=[0.5,0.8,0.5]";
    let fit = folder.run(&format!(
        "fit data.csv --set model.family=weather --set solver.max_lag=2 {held}"
    ));
    assert_eq!(fit["converged"], true);
    assert_recovered(
        &fit,
        WEATHER,
        &[
            "kappa",
            "correlation",
            "regional_share",
            "regional_correlation",
            "time_scale",
        ],
        4.0,
    );

    // One station is lost for most of the last month, and is filled in from the
    // rest.
    let text = folder.text("data.csv");
    let (gap, kept): (Vec<&str>, Vec<&str>) = text
        .lines()
        .partition(|line| line.starts_with("S3,") && line.split(',').nth(4) == Some("29"));
    folder.write("kept.csv", kept.join("\n"));
    folder.write("gap.csv", [&kept[..1], &gap].concat().join("\n"));
    folder.run(&format!(
        "fit kept.csv --fix all --out m.json {}",
        flags(WEATHER)
    ));
    folder.run(
        "simulate m.json --at gap.csv --members 16 --quantiles 0.5 --out \
         filled.csv",
    );
    let [mean, sd] = ["mean", "sd"].map(|name| folder.table("filled.csv").numbers(name).unwrap());
    let truth = folder.table("gap.csv").numbers("value").unwrap();
    let spread = ((0..62)
        .map(|k| ((truth[k] - mean[k]) / sd[k]).powi(2))
        .sum::<f64>()
        / 62.0)
        .sqrt();
    assert!(
        correlation(&mean[..31], &truth[..31]) > 0.6
            && correlation(&mean[62..], &truth[62..]) > 0.4
            && (0.7..1.5).contains(&spread),
        "{spread}"
    );
    folder.run("simulate m.json --from 30 --out same.csv");
    assert!(
        folder
            .text("same.csv")
            .lines()
            .filter(|line| !line.starts_with("S3,"))
            .all(|line| text.contains(line))
    );
    folder.refuses(
        "validate data.csv --set model.family=weather --folds 2",
        &["CLIC"],
    );
}

#[test]
fn daily_rain_is_split_into_hours_that_keep_the_totals_and_the_persistence() {
    let folder = Folder::new();
    folder.layout(
        (2, 30.0),
        24 * 40,
        (",variable", &[",rain".into()]),
        made_up,
    );
    let model = "model.family=weather parameters.smoothness=0.5 parameters.kappa=0.03 \
         parameters.time_scale=0.15 parameters.time_power=0.8 \
         parameters.separability=0.5 parameters.regional_share=0.2 \
         parameters.regional_scale=0.1 parameters.regional_power=0.8 \
         parameters.noise_sd=0.1";
    folder.draw("hours.csv", "layout.csv", model, 1);
    let hours = folder.table("hours.csv").numbers("value").unwrap();
    let day = |k: usize| {
        (0..24)
            .map(|hour| hours[(k / 2 * 24 + hour) * 2 + k % 2])
            .collect::<Vec<_>>()
    };
    let totals: String = (0..80)
        .map(|k| {
            format!(
                "S{},{},{}\n",
                k % 2 + 1,
                k / 2 * 24,
                day(k).iter().sum::<f64>()
            )
        })
        .collect();
    folder.write("days.csv", format!("station,time,rain\n{totals}"));
    folder.run("disaggregate truth.json days.csv --out split.csv");
    let split = folder.table("split.csv").numbers("value").unwrap();
    let truth = (0..80).flat_map(day).collect::<Vec<_>>();
    let sums = |all: &[f64]| {
        all.chunks(24)
            .map(|day| day.iter().sum())
            .collect::<Vec<f64>>()
    };
    assert_relative("totals", &sums(&split), &sums(&truth), 1e-12);
    let texture = |all: &[f64]| {
        [
            all.iter().filter(|&&rain| rain > 0.0).count() as f64,
            correlation(&all[1..], &all[..all.len() - 1]),
        ]
    };
    assert_relative(
        "wet hours and persistence",
        &texture(&split),
        &texture(&truth),
        0.12,
    );
}

#[test]
fn the_velocity_of_simulated_storms_is_recovered_and_clic_prefers_their_own_model() {
    let folder = Folder::new();
    let storms = "parameters.radius=4 parameters.duration=3.5 \
         parameters.velocity=[2,-1]";
    folder.layout((14, 12.0), 8000, (",kind", &[",rain".into()]), made_up);
    folder.draw(
        "data.csv",
        "layout.csv",
        &format!("model.family=gamma-exceedance {storms}"),
        1,
    );
    let found = folder.run(
        "compare data.csv --models \
         gamma-exceedance,gamma-exceedance-at-rest,gaussian-exceedance --set \
         model.threshold_quantile=0.9",
    );
    let fit = &found["models"][0]["fit"];
    let clic = [0, 1, 2].map(|k| found["models"][k]["clic"].as_f64().unwrap());
    assert_recovered(fit, storms, &["radius", "duration", "velocity"], 3.5);
    assert!(
        clic[0] < clic[1]
            && clic[0] < clic[2]
            && numbers(&fit["standard_errors"]["velocity"])
                .iter()
                .all(|&error| error < 0.3),
        "{clic:?}"
    );
    folder.refuses(
        "forecast truth.json --steps 1 --out f.csv",
        &["use `simulate`"],
    );
}

#[test]
fn a_station_that_borrows_its_margins_is_named() {
    let folder = Folder::new();
    folder.layout(
        (4, 50.0),
        120,
        (",variable", &[",rain".into()]),
        |row, cells| {
            if row % 4 == 0 {
                0.0
            } else {
                made_up(row, cells)
            }
        },
    );
    let fit = folder.run("fit layout.csv --set model.family=weather --set solver.max_lag=1");
    assert!(
        fit["warnings"].to_string().contains("borrowed_margins: S1"),
        "{}",
        fit["warnings"]
    );
}
