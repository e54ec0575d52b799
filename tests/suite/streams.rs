//! Where results go: files that others write too, open streams, and terminals.

use std::fs::File;
use std::io::Write;
use std::process::Stdio;

use super::*;

fn command(folder: &Folder, line: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_driftfield"));
    command
        .args(line.split_whitespace())
        .current_dir(folder.0.path());
    command.stdout(Stdio::null()).stderr(Stdio::null());
    command
}

/// A folder with `m.json`, a model of six stations over ten steps.
fn fitted() -> Folder {
    let folder = Folder::new();
    folder.network(6, 10.0, 10);
    let settings = flags(&format!(
        "{TRUTH} model.family=continuum model.outliers=ignore"
    ));
    folder.run(&format!("fit layout.csv --fix all --out m.json {settings}"));
    folder
}

#[test]
fn updates_of_one_file_at_once_all_count() {
    let folder = fitted();
    let update = |k: usize| {
        folder.write(
            &format!("{k}.csv"),
            format!("station,time,value\nS{k},10,0.{k}\n"),
        );
        command(&folder, &format!("update m.json {k}.csv --out m.json"))
            .spawn()
            .unwrap()
    };
    for mut job in Vec::from_iter((1..=6).map(update)) {
        assert!(job.wait().unwrap().success());
    }
    let model = driftfield::Model::load(folder.path("m.json")).unwrap();
    assert_eq!(model.report().observations, 66);
    assert!(!folder.path(".m.json.lock").exists());
}

#[cfg(unix)]
#[test]
fn standard_output_is_added_to_and_holds_only_the_table() {
    let folder = fitted();
    folder.run("forecast m.json --steps 1 --out f.csv");
    for name in ["-", "/dev/stdout", "/dev/fd/1"] {
        let log = File::options()
            .append(true)
            .open(folder.write("log", "earlier\n"));
        let mut forecast = command(
            &folder,
            &format!("forecast m.json --steps 1 --out {name} --json"),
        );
        assert!(forecast.stdout(log.unwrap()).status().unwrap().success());
        assert_eq!(
            folder.text("log"),
            format!("earlier\n{}", folder.text("f.csv"))
        );
    }
    folder.refuses("matrices m.json --out -", &["folder"]);
    assert!(!folder.path("-").exists());
}

#[test]
fn escapes_in_names_stay_text_and_a_report_names_no_folder() {
    let folder = fitted();
    std::fs::create_dir(folder.path("secret plans")).unwrap();
    let spoilt = folder
        .text("layout.csv")
        .replace("S3", "S\u{1b}[2J\u{9b}3")
        .replace("value", "v\u{1b}]0;x\u{7}");
    let path = folder.write("secret plans/data.csv", format!("A title\n{spoilt}"));
    let settings = flags(&format!(
        "{TRUTH} model.family=continuum mean.terms=station"
    ));
    let lines = [
        format!("fit --fix all --forecast 1 --out m.json {settings}"),
        "check --json".into(),
        "check --value none".into(),
    ];
    for line in lines {
        let mut command = command(&folder, &line);
        let output = command
            .arg(&path)
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .output()
            .unwrap();
        let said = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(
            said.contains("\\u001b") && !said.contains(['\u{1b}', '\u{9b}', '\u{7}']),
            "{said}"
        );
    }
    folder.run("report m.json --out r.html");
    let page = folder.text("r.html");
    assert!(page.contains("data.csv") && !page.contains("secret") && !page.contains('\u{1b}'));
}

#[test]
fn input_that_would_run_away_is_refused_in_a_few_words() {
    let folder = fitted();
    let packed = |text: String| {
        let mut packer = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
        packer.write_all(text.as_bytes()).unwrap();
        packer.finish().unwrap()
    };
    let rows = packed("1,2,3,4.5\n".repeat(1_000_000)).repeat(400);
    folder.write(
        "vast.csv.gz",
        [packed("time,x,y,value\n".into()), rows].concat(),
    );
    folder.write("deep.toml", format!("a = {}", "[".repeat(200_000)));
    folder.write("dotted.toml", format!("{}a = 1", "a.".repeat(200_000)));
    for (line, cause) in [
        (
            "fit vast.csv.gz --set solver.memory_gb=8".into(),
            "needs about",
        ),
        (
            "simulate m.json --members 1000000000 --out s.csv".into(),
            "limit",
        ),
        (
            "simulate m.json --members 1000000 --grid 50x50 --out s.csv".into(),
            "limit",
        ),
        (
            format!("fit layout.csv --set {}a=1", "a.".repeat(50_000)),
            "table.key=value",
        ),
        (
            format!("fit layout.csv --set model.alpha={}", "[".repeat(50_000)),
            "model.alpha",
        ),
        ("fit layout.csv --config deep.toml".into(), "line 1"),
        ("fit layout.csv --config dotted.toml".into(), "line 1"),
    ] {
        let (status, _, errors) = folder.attempt(&line);
        assert!(
            status == 2 && errors.contains(cause) && errors.len() < 2500,
            "{errors}"
        );
    }
}
