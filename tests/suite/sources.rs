//! A weather model's forecasts and other readings, beside a network.

use super::*;

const STATIONS: usize = 15;
const STEPS: usize = 240;
const SPLIT: &str = "--train-until 159";

fn place(station: usize) -> [f64; 2] {
    let [x, y, _] = evenly(station);
    [x, y].map(|share| (100.0 * share).round())
}

/// A field at each step and station, which drifts east.
fn drifting(decay: f64, seed: u64) -> Vec<Vec<f64>> {
    let mut waves = Waves::new(60.0, 1.0, decay, seed);
    waves.0.truncate(500);
    let at = |step: usize, [x, y]: [f64; 2]| waves.at([x - 6.0 * step as f64, y, 0.0], step as f64);
    let of_step = |step| {
        (0..STATIONS)
            .map(|station| at(step, place(station)))
            .collect()
    };
    (0..STEPS + 30).map(of_step).collect()
}

/// Readings that are a part which a weather model foresees, its error, and each station's bias.
struct Case {
    folder: Folder,
    foreseen: Vec<Vec<f64>>,
    error: Vec<Vec<f64>>,
}

impl Case {
    fn new() -> Self {
        let case = Self {
            folder: Folder::new(),
            foreseen: drifting(30.0, 1),
            error: drifting(8.0, 2),
        };
        case.readings("data.csv", 0..STEPS);
        case.runs("runs.csv", |_, value| value);
        case
    }

    fn readings(&self, name: &str, steps: std::ops::Range<usize>) {
        let mut text = String::from("station,x,y,time,value\n");
        for (step, station) in steps.flat_map(|step| (0..STATIONS).map(move |k| (step, k))) {
            let [x, y] = place(station);
            let value = 10.0
                + 0.1 * station as f64
                + 2.0 * self.foreseen[step][station]
                + 0.6 * self.error[step][station];
            text += &format!("S{station},{x},{y},{step},{value:.4}\n");
        }
        self.folder.write(name, text);
    }

    /// A run every 12 steps, of 24 steps, in another unit. `change` takes its issue and a value.
    fn runs(&self, name: &str, change: impl Fn(usize, f64) -> f64) {
        let mut text = String::from("issued,time,station,model\n");
        for issued in (0..=STEPS).step_by(12) {
            for (step, station) in
                (issued..=issued + 24).flat_map(|step| (0..STATIONS).map(move |k| (step, k)))
            {
                let value =
                    280.0 + 5.0 * self.foreseen[step][station] + 0.01 * (step - issued) as f64;
                text += &format!("{issued},{step},S{station},{:.4}\n", change(issued, value));
            }
        }
        self.folder.write(name, text);
    }

    fn column(&self, file: &str, name: &str) -> Vec<f64> {
        self.folder.table(file).numbers(name).unwrap()
    }
}

fn scores(validation: &Value, key: &str) -> Vec<f64> {
    let each = validation["scores"].as_array().unwrap().iter();
    each.map(|own| own[key].as_f64().unwrap()).collect()
}

#[test]
fn guidance_leaves_only_its_error_and_a_useless_source_does_no_harm() {
    let case = Case::new();
    let validate = |more: &str| {
        case.folder
            .run(&format!("validate data.csv {SPLIT} --horizons 1,12 {more}"))
    };
    let [alone, guided] = ["", "--guidance runs.csv"].map(validate);
    let [before, after] = [&alone, &guided].map(|own| scores(own, "rmse"));
    // Far ahead, the error's own standard deviation is 0.6.
    assert!(
        after[0] < 0.6 * before[0] && after[1] < 0.7,
        "{after:?} {before:?}"
    );
    assert_near("coverage", &scores(&guided, "coverage90"), &[0.9; 2], 0.05);
    let said = guided["fit"]["choices"].to_string();
    let slope = said
        .split("slope of ")
        .nth(1)
        .unwrap()
        .split(".\"")
        .next()
        .unwrap();
    assert_relative(&said, &[slope.parse().unwrap()], &[0.4], 0.1);

    let other = Case {
        foreseen: drifting(30.0, 3),
        ..Case::new()
    };
    other.runs("noise.csv", |_, value| value);
    let useless = validate(&format!(
        "--guidance {}",
        other.folder.path("noise.csv").display()
    ));
    assert_relative("useless", &scores(&useless, "rmse"), &before, 0.02);
}

#[test]
fn no_forecast_changes_with_a_run_that_is_issued_after_its_origin() {
    let case = Case::new();
    case.runs("changed.csv", |issued, value| {
        value + if issued >= 204 { 3.0 } else { 0.0 }
    });
    let [same, changed] = ["runs", "changed"].map(|name| {
        case.folder.run(&format!(
            "validate data.csv {SPLIT} --horizons 1,6 --guidance {name}.csv --out out.csv"
        ));
        ["mean", "sd_obs"].map(|column| case.column("out.csv", column))
    });
    let [times, horizons] = ["time", "horizon"].map(|column| case.column("out.csv", column));
    for row in 0..times.len() {
        let is_same = (0..2).all(|k| same[k][row] == changed[k][row]);
        assert_eq!(is_same, times[row] - horizons[row] < 204.0, "row {row}");
    }
}

#[test]
fn a_saved_model_that_is_updated_forecasts_as_validation_does() {
    let case = Case::new();
    let folder = &case.folder;
    folder.run(&format!(
        "validate data.csv {SPLIT} --horizons 3 --guidance runs.csv --out scored.csv"
    ));
    let runs = folder.text("runs.csv");
    let (early, late) = runs.split_at(runs.find("\n168,168,").unwrap());
    folder.write("early.csv", early);
    folder.write("late.csv", format!("issued,time,station,model{late}"));
    case.readings("first.csv", 0..160);
    case.readings("next.csv", 160..180);
    folder.run("fit first.csv --guidance early.csv --out model.json");
    folder.run("update model.json --guidance late.csv --out model.json");
    folder.run("update model.json next.csv --out model.json");
    folder.run("forecast model.json --steps 3 --out forecast.csv");
    for name in ["mean", "sd_obs"] {
        let at_time = |file: &str| {
            let each = case
                .column(file, "time")
                .into_iter()
                .zip(case.column(file, name));
            Vec::from_iter(each.filter(|own| own.0 == 182.0).map(|own| own.1))
        };
        assert_near(name, &at_time("forecast.csv"), &at_time("scored.csv"), 1e-5);
    }
}

#[test]
fn a_guided_map_is_the_guide_and_the_kriging_of_its_errors() {
    let case = Case::new();
    let folder = &case.folder;
    case.readings("short.csv", 0..12);
    let settings = flags(&format!(
        "{TRUTH} parameters.kappa=0.05 model.family=continuum model.outliers=ignore"
    ));
    folder.run(&format!(
        "fit short.csv --guidance runs.csv --fix all --out guided.json {settings}"
    ));
    folder.run("predict guided.json --at short.csv --by-component --out parts.csv");
    let errors = case
        .column("short.csv", "value")
        .into_iter()
        .zip(case.column("parts.csv", "mean_guidance"));
    let [x, y, time] = ["x", "y", "time"].map(|name| case.column("short.csv", name));
    let errors = table(&[
        x,
        y,
        time,
        errors.map(|(value, guide)| value - guide).collect(),
    ]);
    errors.write(folder.path("errors.csv")).unwrap();
    folder.run(&format!(
        "fit errors.csv --fix all --out plain.json {settings}"
    ));
    folder.write("at.csv", "x,y,time\n31,47,4\n80,12,11\n");
    for name in ["guided", "plain"] {
        folder.run(&format!(
            "predict {name}.json --at at.csv --by-component --out {name}.csv"
        ));
    }
    let less_guide = case
        .column("guided.csv", "mean")
        .into_iter()
        .zip(case.column("guided.csv", "mean_guidance"));
    assert_near(
        "means",
        &Vec::from_iter(less_guide.map(|(mean, guide)| mean - guide)),
        &case.column("plain.csv", "mean"),
        1e-4,
    );
    // Between the stations, the guidance itself is unsure.
    let with_guide = case
        .column("plain.csv", "sd")
        .into_iter()
        .zip(case.column("guided.csv", "sd_guidance"));
    assert_relative(
        "sds",
        &case.column("guided.csv", "sd"),
        &Vec::from_iter(with_guide.map(|(a, b)| a.hypot(b))),
        1e-4,
    );
    assert!(case.column("guided.csv", "sd_guidance")[0] > 0.1);
}

#[test]
fn members_and_totals_follow_the_forecast_past_the_end_of_its_guidance() {
    let case = Case::new();
    let folder = &case.folder;
    folder.run("fit data.csv --guidance runs.csv --out model.json");
    // The last run that is issued by step 239 ends 13 steps later.
    let (_, _, notes) = folder.attempt("forecast model.json --steps 30 --out forecast.csv");
    assert!(
        notes.contains("lack some") && notes.contains("--now"),
        "{notes}"
    );
    let [means, sds] = ["mean", "sd_obs"].map(|name| case.column("forecast.csv", name));
    assert!(sds[29 * STATIONS] > 2.0 * sds[12 * STATIONS]);
    folder.run(
        "simulate model.json --steps 30 --members 2000 --noisy --quantiles 0.5 --out members.csv",
    );
    assert_near("means", &case.column("members.csv", "mean"), &means, 0.2);
    assert_relative("sds", &case.column("members.csv", "sd"), &sds, 0.12);

    let later = "model.json --now 240 --steps 20";
    folder.run(&format!("forecast {later} --out later.csv"));
    assert!(case.column("later.csv", "sd_obs")[19 * STATIONS] < 1.2 * sds[12 * STATIONS]);
    folder.run(&format!(
        "aggregate {later} --statistic total --out total.csv"
    ));
    let sums = Vec::from_iter(
        case.column("later.csv", "mean")
            .chunks(STATIONS)
            .map(|own| own.iter().sum()),
    );
    assert_relative("totals", &case.column("total.csv", "mean"), &sums, 1e-5);
}

#[test]
fn guidance_is_the_same_in_each_layout_and_is_refused_where_it_is_unclear() {
    let case = Case::new();
    let folder = &case.folder;
    case.readings("data.csv", 0..40);
    let write = |name: &str, header: &str, line: &dyn Fn(usize, usize, f64) -> String| {
        let cells = (0..50)
            .step_by(2)
            .flat_map(|step| (0..STATIONS).map(move |k| (step, k)));
        let lines =
            cells.map(|(step, k)| line(step, k, (64.0 * case.foreseen[step][k]).round() / 64.0));
        folder.write(name, format!("{header}\n{}", String::from_iter(lines)));
    };
    write("long.csv", "time,station,value", &|t, k, value| {
        format!("{t},S{k},{value}\n")
    });
    write("placed.csv", "x,y,time,t2m", &|t, k, value| {
        format!("{},{},{t},{value}\n", place(k)[0], place(k)[1])
    });
    write(
        "labelled.csv",
        "time,station,variable,value",
        &|t, k, value| format!("{t},S{k},t2m,{value}\n{t},elsewhere,t2m,1\n"),
    );
    write(
        "members.csv",
        "time,station,member,value",
        &|t, k, value| format!("{t},S{k},1,{}\n{t},S{k},2,{}\n", value - 1.0, value + 1.0),
    );
    write("coded.csv", "time,station,value", &|t, k, value| {
        format!("{t},S{k},{value}\n{},S{k},-9999\n", t + 1)
    });
    let names = Vec::from_iter((0..STATIONS).map(|k| format!("S{k}"))).join(",");
    write(
        "wide.csv",
        &format!("time,{names}"),
        &|t, k, value| match k {
            0 => format!("{t},{value}"),
            _ => format!(",{value}{}", if k + 1 == STATIONS { "\n" } else { "" }),
        },
    );
    let forecast = |name: &str| {
        let fit = folder.run(&format!(
            "fit data.csv --guidance {name}.csv --out model.json"
        ));
        folder.run("forecast model.json --steps 3 --out forecast.csv");
        [
            vec![fit["loglik"].as_f64().unwrap()],
            case.column("forecast.csv", "mean"),
        ]
        .concat()
    };
    let expected = forecast("long");
    for name in ["placed", "labelled", "members", "coded", "wide"] {
        assert_relative(name, &forecast(name), &expected, 1e-4);
    }

    write("late.csv", "time,station,value", &|t, k, value| {
        format!("{},S{k},{value}\n", t + 100)
    });
    write("far.csv", "x,y,time,value", &|t, k, value| {
        format!("{},{},{t},{value}\n", 5e5 + place(k)[0], place(k)[1])
    });
    write("degrees.csv", "lon,lat,time,value", &|t, k, value| {
        format!("{k},50,{t},{value}\n")
    });
    write("levels.csv", "time,station,level,value", &|t, k, value| {
        format!("{t},S{k},850,{value}\n{t},S{k},500,7\n")
    });
    write("leads.csv", "time,station,lead,value", &|t, k, value| {
        format!("{t},S{k},6,{value}\n")
    });
    write("others.csv", "time,station,value", &|t, k, value| {
        format!("{t},T{k},{value}\n")
    });
    for (name, cause) in [
        ("late", "from 100 to 148"),
        ("far", "coordinates"),
        ("degrees", "`x` and `y`"),
        ("levels", "two values"),
        ("leads", "`issued`"),
        ("others", "none of its stations"),
    ] {
        folder.refuses(
            &format!("fit data.csv --guidance {name}.csv"),
            &[&format!("{name}.csv"), cause],
        );
    }
    folder.refuses(
        "forecast model.json --steps 1 --guidance placed.csv --out f.csv",
        &["`t2m`", "`value`"],
    );
    folder.refuses(
        "fit data.csv --guidance long.csv --out long.csv",
        &["is an input"],
    );
    folder.run("fit data.csv --out plain.json");
    folder.refuses(
        "forecast plain.json --steps 1 --guidance long.csv --out f.csv",
        &["fit again"],
    );
}

#[test]
fn a_biased_image_fills_a_map_and_brings_the_weather_from_upwind() {
    let folder = Folder::new();
    let mut waves = Waves::new(50.0, 1.5, 15.0, 4);
    waves.0.truncate(300);
    let truth =
        |[x, y]: [f64; 2], step: usize| waves.at([x - 15.0 * step as f64, y, 0.0], step as f64);
    let mut random = <rand_chacha::ChaCha8Rng as rand::SeedableRng>::seed_from_u64(1);
    let mut readings = String::from("station,x,y,time,value\n");
    let mut images = String::from("x,y,time,brightness\n");
    for step in 0..120 {
        for station in 0..STATIONS {
            let [x, y] = place(station);
            let noise: f64 = rand::RngExt::sample(&mut random, rand_distr::StandardNormal);
            readings += &format!(
                "S{station},{x},{y},{step},{:.3}\n",
                truth([x, y], step) + 0.05 * noise
            );
        }
        for [x, y] in (0..34 * 22).map(|k| [5.0 * (k % 34) as f64 - 60.0, 5.0 * (k / 34) as f64]) {
            images += &format!("{x},{y},{step},{:.2}\n", 40.0 + 20.0 * truth([x, y], step));
        }
    }
    folder.write("data.csv", readings);
    folder.write("images.csv", &images);
    for (split, share) in [
        ("--hold-out S3,S8,S11", 0.4),
        ("--train-until 79 --horizons 1,3", 0.85),
    ] {
        let [alone, merged] = ["", "--with images.csv"]
            .map(|more| folder.run(&format!("validate data.csv {split} {more} --out out.csv")));
        let [before, after] = [&alone, &merged].map(|own| scores(own, "rmse"));
        assert!(
            after.iter().zip(&before).all(|(a, b)| *a < share * b),
            "{after:?} {before:?}"
        );
        let coverage = scores(&merged, "coverage90");
        assert_near("coverage", &coverage, &vec![0.9; coverage.len()], 0.08);
    }

    // A forecast sees no image that comes after its origin.
    folder.write(
        "images.csv",
        &images[..images.find("\n-60,0,100,").unwrap()],
    );
    folder.run("validate data.csv --train-until 79 --horizons 1,3 --with images.csv --out cut.csv");
    let [whole, cut] = ["out.csv", "cut.csv"].map(|name| folder.table(name));
    let [times, horizons, means] =
        ["time", "horizon", "mean"].map(|name| whole.numbers(name).unwrap());
    for (row, mean) in cut.numbers("mean").unwrap().into_iter().enumerate() {
        assert!(
            mean == means[row] || times[row] - horizons[row] >= 100.0,
            "row {row}"
        );
    }
}

#[test]
fn a_raster_with_no_times_is_a_covariate_wherever_a_map_is_wanted() {
    let folder = Folder::new();
    let height = |[x, y]: [f64; 2]| 500.0 + 400.0 * (x / 7.0).sin() * (y / 9.0).cos();
    let cells = Vec::from_iter((0..51 * 51).map(|k| [k % 51, k / 51].map(|k| 2.0 * f64::from(k))));
    let lines = cells
        .iter()
        .map(|&[x, y]| format!("{x},{y},{:.1}\n", height([x, y])));
    let raster = format!("x,y,height\n{}", String::from_iter(lines));
    folder.write("heights.csv", &raster);
    let weather = drifting(8.0, 2);
    let reading = |(step, station): (usize, usize)| {
        let [x, y] = place(station);
        let value = 15.0 - 0.0065 * height([x, y]) + 0.2 * weather[step][station];
        format!("S{station},{x},{y},{step},{value:.3}\n")
    };
    for steps in [1, 60] {
        let rows = (0..steps).flat_map(|step| (0..STATIONS).map(move |station| (step, station)));
        folder.write(
            "data.csv",
            format!(
                "station,x,y,time,value\n{}",
                String::from_iter(rows.map(reading))
            ),
        );
        folder.run("fit data.csv --with heights.csv --out model.json");
        // A peak and a valley, with no station at either.
        folder.write("places.csv", "x,y,time\n54,56,0\n54,28,0\n");
        folder.run("predict model.json --at places.csv --out map.csv");
        let expected = [[54.0, 56.0], [54.0, 28.0]].map(|own| 15.0 - 0.0065 * height(own));
        assert_near(
            "map",
            &folder.table("map.csv").numbers("mean").unwrap(),
            &expected,
            0.6,
        );
    }
    let unnamed = raster.replace("height", "value");
    folder.write("a.csv", &unnamed);
    folder.write("b.csv", unnamed.replace("x,y", "y,x"));
    let choices = folder.run("fit data.csv --with a.csv --with b.csv")["choices"].to_string();
    assert!(
        choices.contains("`a.csv`") && choices.contains("`b.csv`"),
        "{choices}"
    );
    folder.write("heights.csv", raster + "0,0,1\n");
    folder.refuses("fit data.csv --with heights.csv", &["two values", "`time`"]);
}

/// One noisy pixel would understate the slope by half, and hand its noise on to the map.
#[test]
fn a_noisy_image_is_averaged_over_the_support_that_suits_the_readings() {
    let folder = Folder::new();
    let mut waves = Waves::new(60.0, 1.5, 15.0, 4);
    waves.0.truncate(200);
    let truth =
        |[x, y]: [f64; 2], step: usize| waves.at([x - 10.0 * step as f64, y, 0.0], step as f64);
    let mut random = <rand_chacha::ChaCha8Rng as rand::SeedableRng>::seed_from_u64(1);
    let mut noise = || rand::RngExt::sample::<f64, _>(&mut random, rand_distr::StandardNormal);
    let mut readings = String::from("station,x,y,time,value\n");
    let mut images = String::from("x,y,time,brightness\n");
    for step in 0..60 {
        for station in 0..STATIONS {
            let [x, y] = place(station).map(|own| 5.0 * (own / 5.0).round());
            readings += &format!(
                "S{station},{x},{y},{step},{:.3}\n",
                truth([x, y], step) + 0.05 * noise()
            );
        }
        for [x, y] in
            (0..28 * 24).map(|k| [5.0 * (k % 28) as f64 - 30.0, 5.0 * (k / 28) as f64 - 5.0])
        {
            images += &format!(
                "{x},{y},{step},{:.2}\n",
                7.0 - truth([x, y], step) + noise()
            );
        }
    }
    folder.write("data.csv", readings);
    folder.write("images.csv", images);
    let merged = folder.run("validate data.csv --hold-out S3,S8,S11 --with images.csv");
    let choices = merged["fit"]["choices"].to_string();
    let slope = choices.split("slope of ").nth(1).unwrap()[..5]
        .parse()
        .unwrap();
    assert_near("slope", &[slope], &[-1.0], 0.15);
    assert!(scores(&merged, "rmse")[0] < 0.35, "{}", merged["scores"]);
}

/// Each station has a height that lowers both variables, and that its neighbours say nothing of.
#[test]
fn a_variable_that_is_read_at_a_place_tells_the_level_of_one_that_is_not() {
    let folder = Folder::new();
    let mut fields = [1, 2].map(|seed| Waves::new(80.0, 1.0, 3.0, seed));
    fields.iter_mut().for_each(|own| own.0.truncate(200));
    let mut text = String::from("station,x,y,time,variable,value,test\n");
    for (step, station) in (0..30).flat_map(|step| (0..40).map(move |k| (step, k))) {
        let ([x, y], height) = (
            place(station),
            3.0 * (7.0 * (station * station) as f64).sin(),
        );
        for (name, field) in ["air", "dew"].into_iter().zip(&fields) {
            let value = 0.5 * field.at([x, y, 0.0], f64::from(step)) - height;
            let test = u8::from(name == "dew" && station % 5 == 0);
            text += &format!("S{station},{x},{y},{step},{name},{value:.3},{test}\n");
        }
    }
    folder.write("data.csv", text);
    // The heights alone have a standard deviation of 2.1.
    let found = folder.run("validate data.csv --test-column test");
    assert!(scores(&found, "rmse")[0] < 1.1, "{}", found["scores"]);
    assert!(scores(&found, "coverage90")[0] > 0.8);
}
