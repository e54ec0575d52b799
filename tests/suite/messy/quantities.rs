//! Sunlight, quantities that cannot be negative, transforms and categories.

use std::f64::consts::PI;

use super::*;

/// Hourly irradiance at the equinox, with a time of day and an index in each row.
fn sunlight(days: usize, has_seasons: bool) -> (Network, Table) {
    let network = Network::new(8, 24 * days, 9).changed(|own| {
        // At 30°N, the sun's declination adds half of itself to its height, and grows by 0.4° a day.
        let season = f64::from(has_seasons) * (0.2 * (own.time / 24.0 - 5.4)).to_radians();
        let sun = 800.0 * (((own.time % 24.0 - 6.0) * PI / 12.0).sin() + season / 0.866).max(0.0);
        own.value = (sun * (0.65 + 0.15 * own.value).clamp(0.05, 1.1)).round();
    });
    let date = |own: &Reading| {
        format!(
            "2021-03-{}T{:02}:00:00",
            15 + own.time as usize / 24,
            own.time % 24.0
        )
    };
    let table = Table::new("sunlight")
        .with_numbers("lon", network.column(|own| own.x / 110.0))
        .and_then(|table| table.with_numbers("lat", network.column(|own| 30.0 + own.y / 110.0)))
        .and_then(|table| table.with_text("time", network.0.iter().map(date)))
        .and_then(|table| table.with_numbers("value", network.column(|own| own.value)));
    (network, table.unwrap())
}

#[test]
fn irradiance_is_zero_by_night_and_covered_by_day() {
    let folder = Folder::new();
    let (network, dated) = (sunlight(12, false).0, sunlight(12, true).1);
    network.save(&folder, "numbers.csv");
    dated.write(folder.path("dates.csv")).unwrap();
    for split in [
        "numbers.csv --train-until 191",
        "dates.csv --train-until 2021-03-22",
    ] {
        folder.run(&format!("validate {split} --horizons 1,6 --out v.csv"));
        let [mean, sd, observed] =
            ["mean", "sd_obs", "observed"].map(|name| folder.table("v.csv").numbers(name).unwrap());
        let (day, night): (Vec<usize>, Vec<usize>) =
            (0..mean.len()).partition(|&k| observed[k] > 0.0);
        assert!(night.iter().all(|&k| mean[k] < 20.0), "{split}");
        let covered = day
            .iter()
            .filter(|&&k| (mean[k] - observed[k]).abs() < 1.645 * sd[k]);
        let share = covered.count() as f64 / day.len() as f64;
        assert!((0.83..0.96).contains(&share), "{split}: {share}");
    }
    let plain = folder.run("fit dates.csv --set model.envelope=none");
    assert_eq!(plain["observations"], network.0.len());
}

#[test]
fn a_night_of_zeros_moves_a_model_of_irradiance_on() {
    let folder = Folder::new();
    let (network, _) = sunlight(7, false);
    network
        .only(|own| own.time < 140.0)
        .save(&folder, "old.csv");
    network
        .only(|own| (140.0..146.0).contains(&own.time))
        .save(&folder, "night.csv");
    folder.run("fit old.csv --out model.json");
    folder.run("update model.json night.csv --out model.json");
    folder.run("forecast model.json --steps 11 --quantiles 0.05 --out f.csv");
    let [time, mean, low] =
        ["time", "mean", "q05"].map(|name| folder.table("f.csv").numbers(name).unwrap());
    assert_eq!((time[0], mean[0], time[87]), (146.0, 0.0, 156.0));
    assert!((400.0..650.0).contains(&mean[87]), "{}", mean[87]);
    assert!(low.iter().all(|&low| low >= 0.0));
}

#[test]
fn a_negative_quantile_of_a_positive_quantity_comes_with_the_option_to_use() {
    let folder = Folder::new();
    Network::new(12, 40, 10)
        .changed(|own| own.value = own.value.exp())
        .save(&folder, "data.csv");
    for (transform, is_negative) in [("none", true), ("log", false)] {
        folder.run(&format!(
            "fit data.csv --set model.transform={transform} --set model.automatic=false --out m.json" ));
        let (_, _, notes) =
            folder.attempt("forecast m.json --steps 3 --quantiles 0.05 --out f.csv");
        let low = folder.table("f.csv").numbers("q05").unwrap();
        assert_eq!(low.iter().any(|&low| low < 0.0), is_negative);
        assert_eq!(notes.contains("model.transform="), is_negative, "{notes}");
    }
}

#[test]
fn forecasts_maps_and_ensembles_have_one_mean_under_a_transform() {
    let folder = Folder::new();
    let rough =
        |own: &mut Reading| own.value = (own.value + (97.0 * own.x * (own.time + 1.0)).sin()).exp();
    Network::new(12, 40, 11)
        .changed(rough)
        .save(&folder, "data.csv");
    for transform in ["log", "sqrt", "box-cox"] {
        folder.run(&format!(
            "fit data.csv --set model.transform={transform} --out m.json"
        ));
        let average = |line: &str, column: &str| {
            folder.run(&format!("{line} --out out.csv"));
            mean(&folder.table("out.csv").numbers(column).unwrap())
        };
        let forecast = average("forecast m.json --steps 1", "mean");
        let map = average("predict m.json --from 40 --until 40", "mean");
        assert_relative(transform, &[map], &[forecast], 1e-9);
        for noise in ["", "--noisy"] {
            let ensemble = average(
                &format!("simulate m.json --steps 1 --members 4000 {noise}"),
                "value",
            );
            assert_relative(transform, &[ensemble], &[forecast], 0.04);
        }
    }
}

#[test]
fn a_text_covariate_is_a_category_and_a_new_level_is_refused() {
    let folder = Folder::new();
    let level = |own: &Reading| (own.station + own.time as usize * own.station / 3) % 3;
    let network = Network::new(12, 40, 12).changed(|own| own.value += [0.0, 3.0, 1.0][level(own)]);
    let names = network
        .0
        .iter()
        .map(|own| ["rural", "traffic", "urban"][level(own)]);
    let table = network.table().with_text("setting", names).unwrap();
    let dummy = |k: usize| network.column(|own| f64::from(level(own) == k));
    let table = table
        .with_numbers("a", dummy(1))
        .and_then(|table| table.with_numbers("b", dummy(2)));
    table.unwrap().write(folder.path("data.csv")).unwrap();
    let [dummies, category] = ["intercept,a,b", "intercept,setting"].map(|terms| {
        folder.run(&format!(
            "fit data.csv --out m.json --fix all {} --set mean.terms={terms}",
            flags(FIELD)
        ))
    });
    let [expected, found] = [&dummies, &category].map(|fit| numbers(&fit["coefficients"]));
    assert_near("coefficients", &found, &expected, 1e-9);
    folder.write("at.csv", "x,y,time,setting\n5,5,39,urban\n5,5,39,coastal\n");
    folder.refuses(
        "predict m.json --at at.csv --out p.csv",
        &["at.csv", "row 3", "coastal", "rural, traffic"],
    );
}
