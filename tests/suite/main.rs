//! The library and the command, as a user meets them.

mod errors;
mod files;
mod fitting;
mod forecasting;
mod reference;
mod simulation;

use std::path::PathBuf;
use std::process::Command;

use driftfield::{Config, Data, Simulation, Table, Targets};
use serde_json::Value;

fn root() -> PathBuf {
    env!("CARGO_MANIFEST_DIR").into()
}

/// A temporary folder that the command runs in.
struct Folder(tempfile::TempDir);

impl Folder {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) -> PathBuf {
        std::fs::write(self.path(name), contents).unwrap();
        self.path(name)
    }

    fn text(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }

    fn table(&self, name: &str) -> Table {
        Table::read(self.path(name)).unwrap()
    }

    /// Runs a command line, in which `~` stands for the repository. Returns the status and both outputs.
    fn attempt(&self, line: &str) -> (i32, String, String) {
        let words = line.split_whitespace().map(|word| word.replace('~', root().to_str().unwrap()));
        let output = Command::new(env!("CARGO_BIN_EXE_driftfield"))
            .args(words)
            .current_dir(self.0.path())
            .output()
            .unwrap();
        (
            output.status.code().unwrap(),
            String::from_utf8(output.stdout).unwrap(),
            String::from_utf8(output.stderr).unwrap(),
        )
    }

    #[track_caller]
    fn run(&self, line: &str) -> Value {
        let (status, out, errors) = self.attempt(&format!("{line} --json"));
        assert_eq!(status, 0, "{line}: {errors}");
        serde_json::from_str(&out).unwrap()
    }

    /// The command must exit with 2, and say each of these things.
    #[track_caller]
    fn refuses(&self, line: &str, phrases: &[&str]) {
        let (status, out, errors) = self.attempt(line);
        assert_eq!((status, out.as_str()), (2, ""), "{line}: {errors}");
        assert!(phrases.iter().all(|phrase| errors.contains(phrase)), "{line}: {errors}");
    }
}

/// Every number in a JSON value, in order.
fn numbers(value: &Value) -> Vec<f64> {
    match value {
        Value::Array(items) => items.iter().flat_map(numbers).collect(),
        Value::Object(entries) => entries.values().flat_map(numbers).collect(),
        other => other.as_f64().into_iter().collect(),
    }
}

#[track_caller]
fn assert_relative(what: &str, found: &[f64], expected: &[f64], tolerance: f64) {
    assert_eq!(found.len(), expected.len(), "{what}");
    for (a, b) in found.iter().zip(expected) {
        assert!((a - b).abs() <= tolerance * b.abs(), "{what}: {a} is not {b}");
    }
}

fn config(settings: &str) -> Config {
    settings.split_whitespace().fold(Config::default(), |config, setting| config.set(setting).unwrap())
}

/// Settings as they are written on the command line.
fn flags(settings: &str) -> String {
    settings.split_whitespace().map(|setting| format!(" --set {setting}")).collect()
}

/// A field with a range of 8 and a standard deviation of 0.56, which moves at (1.5, -0.5).
const TRUTH: &str =
    "parameters.kappa=0.5 parameters.gamma=[3,-1] parameters.c=2 parameters.tau=1 parameters.noise_sd=0.1";

/// Columns x, y, time and value: a draw from the continuum model at scattered stations, with a mean of 5.
fn sample(stations: usize, steps: usize, seed: u64) -> [Vec<f64>; 4] {
    let rows = || (0..steps).flat_map(|step| (0..stations).map(move |k| (step as f64, k as f64 + 1.0)));
    let spread =
        |ratio: f64| rows().map(|(_, k)| (120.0 * (k * ratio).fract()).round() / 10.0).collect::<Vec<f64>>();
    let mut columns = [
        spread(0.754_877_666),
        spread(0.569_840_291),
        rows().map(|row| row.0).collect(),
        vec![0.0; stations * steps],
    ];
    let mut draws = Vec::new();
    // A field with almost no range or memory is white noise.
    for settings in ["", "parameters.kappa=1000 parameters.tau=709000 parameters.c=1"] {
        let settings = config(&format!(
            "{TRUTH} {settings} model.family=continuum mean.terms=[] solver.seed={}",
            2 * seed + draws.len() as u64
        ));
        let (model, mut simulation) =
            (driftfield::fit(&data(&columns), &settings.fix(["all"])).unwrap(), Simulation::default());
        (simulation.targets, simulation.conditional) = (Targets::At(data(&columns)), false);
        model
            .simulate(&simulation, |member| member.numbers("value").map(|values| draws.push(values)))
            .unwrap();
    }
    columns[3] = draws[0].iter().zip(&draws[1]).map(|(field, noise)| 5.0 + field + noise).collect();
    columns
}

fn table(columns: &[Vec<f64>; 4]) -> Table {
    ["x", "y", "time", "value"]
        .into_iter()
        .zip(columns)
        .fold(Table::new("sample"), |table, (name, values)| table.with_numbers(name, values.clone()).unwrap())
}

fn data(columns: &[Vec<f64>; 4]) -> Data {
    Data::new(table(columns))
}
