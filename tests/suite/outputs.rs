//! Figures, the report, exports, and work that is cut short.

use std::sync::atomic::{AtomicUsize, Ordering};

use super::*;

/// A small SPDE model, `m.json`, whose stations have hostile names.
fn fitted() -> Folder {
    let folder = Folder::new();
    folder.network(10, 12.0, 14);
    folder.write(
        "layout.csv",
        folder
            .text("layout.csv")
            .replace("S1,", "<script>alert(1)</script>,")
            .replace("S2,", "=1+1,"),
    );
    folder.draw(
        "data.csv",
        "layout.csv",
        &format!("{TRUTH} mesh.nodes=150"),
        1,
    );
    folder.run(
        "fit data.csv --out m.json --set mesh.nodes=150 --set \
         mean.terms=station",
    );
    folder
}

#[test]
fn the_report_is_one_page_in_which_names_stay_text() {
    let folder = fitted();
    folder.run("report m.json --out r.html --steps 2");
    let page = folder.text("r.html");
    for heading in [
        "Maps",
        "Forecasts",
        "The model",
        "Variogram",
        "Skill and calibration",
        "Mesh and stations",
    ] {
        assert!(page.contains(&format!("<h2>{heading}</h2>")), "{heading}");
    }
    assert!(
        !page.contains("Not drawn")
            && page.contains("&lt;script&gt;alert(1)")
            && page.matches("<script").count() == 1
    );
    assert_eq!(
        (
            page.matches("class=\"frame\"").count(),
            page.matches("src=").count()
        ),
        (8, page.matches("src=\"data:image/png").count())
    );
    let [answer, estimates] =
        ["The field moves towards the", "<h2>Estimates"].map(|own| page.find(own).unwrap());
    assert!(answer < page.find("<h2>").unwrap() && page.find("<h2>Maps").unwrap() < estimates);
    assert!(!page.contains("(s)") && !page.contains("^0<"));
    folder.run("report m.json --figure forecast --out f.svg");
    assert!(
        folder.text("f.svg").contains("&lt;script&gt;")
            && !folder.text("f.svg").contains("<script")
    );
    folder.run("report m.json --figure envelopes --out e.png");
    folder.run("report m.json --out a.gif --steps 2");
    let mut frames = gif::DecodeOptions::new()
        .read_info(std::fs::File::open(folder.path("a.gif")).unwrap())
        .unwrap();
    assert_eq!(
        std::iter::from_fn(|| frames.read_next_frame().unwrap().map(drop)).count(),
        8
    );
    folder.refuses("report m.json --figure flow --out f.gif", &["only the map"]);
}

#[test]
fn vtk_holds_the_grid_and_its_times() {
    let folder = fitted();
    ["g.vtu", "g.vtk", "g.csv"].iter().for_each(|name| {
        drop(folder.run(&format!(
            "forecast m.json --steps 2 --grid 4x3 --out {name}"
        )))
    });
    let parts = [
        "NumberOfPoints=\"12\" NumberOfCells=\"6\"",
        "Name=\"mean_step0\"",
        "Name=\"sd_step1\"",
    ];
    assert!(parts.iter().all(|part| folder.text("g.vtu").contains(part)));
    let legacy = std::fs::read(folder.path("g.vtk")).unwrap();
    let label = b"mean_step1 1 12 double\n";
    let start = legacy
        .windows(label.len())
        .position(|bytes| bytes == label)
        .unwrap()
        + label.len();
    let values: Vec<f64> = legacy[start..start + 96]
        .as_chunks()
        .0
        .iter()
        .copied()
        .map(f64::from_be_bytes)
        .collect();
    assert_eq!(values, folder.table("g.csv").numbers("mean").unwrap()[12..]);
    folder.run("matrices m.json --out matrices");
    let projector = folder.text("matrices/A.mtx");
    assert!(projector.starts_with("%%MatrixMarket matrix coordinate real general\n"));
    assert!(
        projector
            .lines()
            .find(|line| !line.starts_with('%'))
            .unwrap()
            .starts_with("10 ")
    );
}

#[test]
fn each_command_has_an_example_a_completion_and_a_part_of_the_manual() {
    let folder = Folder::new();
    let [help, script, page] =
        ["--help", "completions bash", "manual"].map(|line| folder.attempt(line).1);
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let commands = listed.map_while(|line| line.split_whitespace().next());
    let commands = Vec::from_iter(commands.filter(|&name| name != "help"));
    assert!(commands.contains(&"fit"), "{help}");
    for name in commands {
        let own = folder.attempt(&format!("{name} --help")).1;
        assert!(own.contains(&format!("\n  driftfield {name} ")), "{own}");
        assert!(script.contains(&format!("driftfield,{name})")), "{name}");
        assert!(
            page.contains(&format!("DRIFTFIELD {}", name.to_uppercase())),
            "{name}"
        );
    }
}

#[test]
fn a_long_job_writes_plain_lines_of_progress_to_a_log() {
    use std::io::BufRead;

    let folder = Folder::new();
    table(&sample(6, 5, 1))
        .write(folder.path("data.csv"))
        .unwrap();
    let settings = flags(&format!("{TRUTH} model.family=continuum"));
    folder.run(&format!("fit data.csv --fix all --out m.json {settings}"));
    let mut job = Command::new(env!("CARGO_BIN_EXE_driftfield"))
        .args("simulate m.json --members 1000000 --steps 50 --threads 1 --out /dev/null".split(' '))
        .current_dir(folder.path(""))
        .stderr(std::process::Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = std::io::BufReader::new(job.stderr.take().unwrap())
        .lines()
        .map(Result::unwrap);
    let line = lines.find(|line| line.contains("left"));
    job.kill().and_then(|()| job.wait()).unwrap();
    let line = line.expect("a line gives the time left");
    assert!(
        line.starts_with("progress: ") && line.contains("simulating [---"),
        "{line}"
    );
}

#[test]
fn the_covariance_of_the_estimates_is_the_inverse_of_the_likelihoods_curvature() {
    let data = data(&sample(20, 10, 1));
    let settings = format!("{TRUTH} model.family=continuum");
    let held = ["c", "gamma", "noise_sd"];
    let model = driftfield::fit(&data, &config(&settings).fix(held)).unwrap();
    let found = model.covariance().unwrap();
    assert_eq!(found.text("name").unwrap(), ["intercept", "kappa", "tau"]);
    let best = found.numbers("estimate").unwrap();
    let height = |[a, b]: [f64; 2]| {
        let moved = format!(
            "{settings} parameters.kappa={} parameters.tau={}",
            best[1] + 1e-3 * a,
            best[2] + 1e-3 * b
        );
        driftfield::loglik(&data, &config(&moved), false)
            .unwrap()
            .loglik
    };
    let fall = |[a, b]: [f64; 2]| 2.0 * height([0.0; 2]) - height([a, b]) - height([-a, -b]);
    let [kappa, tau, both] = [[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]].map(fall);
    let expected = -(both - kappa - tau) / 2.0 / (kappa * tau).sqrt();
    let [first, second] = ["kappa", "tau"].map(|name| found.numbers(name).unwrap());
    assert_near(
        "correlation",
        &[first[2] / (first[1] * second[2]).sqrt()],
        &[expected],
        0.05,
    );
    assert_eq!(first[0], 0.0);
}

#[test]
fn an_interrupted_fit_resumes_from_its_checkpoint() {
    let folder = Folder::new();
    let data = data(&sample(20, 10, 1));
    let settings = || {
        config("model.family=gneiting")
            .checkpoint(folder.path("progress"))
            .unwrap()
    };
    let heard = AtomicUsize::new(0);
    let whole = driftfield::fit(&data, &config("model.family=gneiting")).unwrap();
    let limit = whole.report().evaluations * 2 / 3;
    let stopping = settings().monitor(move |message| {
        !message.starts_with("evaluation") || heard.fetch_add(1, Ordering::Relaxed) < limit
    });
    assert!(matches!(
        driftfield::fit(&data, &stopping),
        Err(driftfield::Error::Interrupted)
    ));
    drop(stopping);
    let resumed = driftfield::fit(&data, &settings()).unwrap();
    assert!(
        resumed
            .report()
            .notes
            .iter()
            .any(|note| note.contains("resumed"))
            && resumed.report().evaluations < whole.report().evaluations
    );
    assert!((resumed.report().loglik - whole.report().loglik).abs() < 0.01);
    // Other data start afresh, and a file that is no checkpoint is left alone.
    assert!(
        driftfield::fit(&super::data(&sample(20, 10, 2)), &settings())
            .unwrap()
            .report()
            .notes
            .iter()
            .all(|note| !note.contains("resumed"))
    );
    assert!(
        Config::default()
            .checkpoint(folder.write("other", "{\"a\": 1}"))
            .unwrap_err()
            .to_string()
            .contains("not a checkpoint")
    );
}

#[cfg(unix)]
#[test]
fn a_full_disk_or_a_kill_leaves_the_earlier_output_whole() {
    let folder = fitted();
    folder.write("out.csv", "earlier");
    let files = || std::fs::read_dir(folder.path("")).unwrap().count();
    let before = files();
    let line = format!(
        "exec '{}' simulate m.json --grid 30x30 --members 100000 --out out.csv",
        env!("CARGO_BIN_EXE_driftfield")
    );
    // A limit on the size of files fails a write as a full disk does. Unless
    // its signal is ignored, it kills the process.
    for (trap, status) in [("trap '' XFSZ;", Some(1)), ("", None)] {
        let output = Command::new("sh")
            .args(["-c", &format!("ulimit -c 0; ulimit -f 200; {trap} {line}")])
            .current_dir(folder.path(""))
            .output()
            .unwrap();
        assert_eq!(
            (
                output.status.code(),
                folder.text("out.csv").as_str(),
                files()
            ),
            (status, "earlier", before)
        );
        assert!(
            status.is_none() || String::from_utf8_lossy(&output.stderr).contains("cannot write")
        );
    }
}

#[test]
fn a_map_shows_the_chosen_variable_and_nothing_inside_a_barrier() {
    let folder = Folder::new();
    folder.run(
        "report ~/tests/fixtures/v2-multivariate.json --value rain --steps 0 \
         --out rain.svg",
    );
    assert!(
        folder.text("rain.svg").contains("rain, ") && !folder.text("rain.svg").contains("wind, ")
    );

    folder.network(20, 12.0, 3);
    folder.write("east.csv", "x,y\n6,-2\n14,-2\n14,14\n6,14\n");
    let cells = |more: &str| {
        let settings = flags(&format!(
            "{TRUTH} mesh.grid={{x=[-1,13],y=[-1,13],nodes=[8,8]}} {more}"
        ));
        folder.run(&format!("fit layout.csv --fix all --map m.svg {settings}"));
        folder.text("m.svg").matches("<rect").count() as f64
    };
    // The stations span x from 0.23 to 10, and 59% of that lies west of the
    // barrier.
    let share = cells("mesh.barrier=east.csv") / cells("");
    assert!((share - 0.59).abs() < 0.03, "{share}");
}

#[test]
fn a_fit_prints_a_screenful_and_a_comparison_gives_a_papers_table() {
    let folder = Folder::new();
    let irish = "~/examples/data/irish_wind.csv --stations ~/examples/data/irish_stations.csv --until 1961-04-30";
    let [brief, whole] = ["", "--verbose"].map(|more| {
        folder
            .attempt(&format!("fit {irish} --out m.json {more}"))
            .1
    });
    assert!(
        brief.lines().count() <= 30 && brief.contains("range") && !brief.contains("kappa"),
        "{brief}"
    );
    assert!(whole.contains("Chosen from the data") && whole.contains("kappa"));
    folder.run("report m.json --figure forecast --out f.svg");
    assert!(folder.text("f.svg").contains("04-30"));

    folder.write("a_b&c.toml", "model.family = 'persistence'");
    let compare = |name: &str| {
        folder.run(&format!(
            "compare {irish} --models var,a_b&c.toml --train-until 1961-03-31 --table {name}"
        ))
    };
    let found = ["t.csv", "t.md", "t.tex"].map(compare);
    let difference = numbers(&found[0]["models"][1]["differences"][0]["rmse"]);
    let written = ["rmse_difference", "rmse_low", "rmse_high"]
        .map(|name| folder.table("t.csv").numbers(name).unwrap()[1]);
    assert_near("difference", &written, &difference, 1e-6);
    assert!(folder.text("t.md").contains(r"| a\_b\&c.toml | 1 |"));
    assert!(folder.text("t.tex").contains(r"a\_b\&c.toml & 1 &"));
}
