//! The library and the command, as a user meets them.

mod automatic;
mod damage;
mod errors;
mod extending;
mod files;
mod fitting;
mod flows;
mod following;
mod forecasting;
mod generators;
mod globe;
mod grids;
mod irregular;
mod layers;
mod maps;
mod messy;
mod outputs;
#[cfg(feature = "mpi")]
mod ranks;
mod reference;
mod released;
mod responses;
mod rivals;
mod shapes;
mod simulation;
mod situations;
mod smoothness;
mod sources;
mod streams;
mod sums;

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

    /// Runs a command line, in which `~` stands for the repository. Returns the
    /// status and both outputs.
    fn attempt(&self, line: &str) -> (i32, String, String) {
        let words = line
            .split_whitespace()
            .map(|word| word.replace('~', root().to_str().unwrap()));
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
        assert!(
            phrases.iter().all(|phrase| errors.contains(phrase)),
            "{line}: {errors}"
        );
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
        assert!(
            (a - b).abs() <= tolerance * b.abs(),
            "{what}: {a} is not {b}"
        );
    }
}

#[track_caller]
fn assert_near(what: &str, found: &[f64], expected: &[f64], tolerance: f64) {
    assert!(found.len() == expected.len() && !found.is_empty(), "{what}");
    assert!(
        found
            .iter()
            .zip(expected)
            .all(|(a, b)| (a - b).abs() <= tolerance),
        "{what}: {found:?} is not {expected:?}"
    );
}

fn config(settings: &str) -> Config {
    settings
        .split_whitespace()
        .fold(Config::default(), |config, setting| {
            config.set(setting).unwrap()
        })
}

/// Settings as they are written on the command line.
fn flags(settings: &str) -> String {
    settings
        .split_whitespace()
        .map(|setting| format!(" --set {setting}"))
        .collect()
}

/// A field with a range of 8 and a standard deviation of 0.56, which moves at
/// (1.5, -0.5).
const TRUTH: &str = "parameters.kappa=0.5 parameters.gamma=[3,-1] parameters.c=2 \
     parameters.tau=1 parameters.noise_sd=0.1";

/// Columns x, y, time and value: a draw from the continuum model at scattered
/// stations, with a mean of 5.
fn sample(stations: usize, steps: usize, seed: u64) -> [Vec<f64>; 4] {
    let rows =
        || (0..steps).flat_map(|step| (0..stations).map(move |k| (step as f64, k as f64 + 1.0)));
    let spread = |ratio: f64| {
        rows()
            .map(|(_, k)| (120.0 * (k * ratio).fract()).round() / 10.0)
            .collect::<Vec<f64>>()
    };
    let mut columns = [
        spread(0.754_877_666),
        spread(0.569_840_291),
        rows().map(|row| row.0).collect(),
        vec![0.0; stations * steps],
    ];
    let mut draws = Vec::new();
    // A field with almost no range or memory is white noise.
    for settings in [
        "",
        "parameters.kappa=1000 parameters.tau=709000 parameters.c=1",
    ] {
        let settings = config(&format!(
            "{TRUTH} {settings} model.family=continuum mean.terms=[] \
             solver.seed={}",
            2 * seed + draws.len() as u64
        ));
        let model = driftfield::fit(&data(&columns), &settings.fix(["all"])).unwrap();
        let mut simulation = Simulation::default();
        simulation.targets = Targets::At(data(&columns));
        simulation.conditional = false;
        model
            .simulate(&simulation, |member| {
                member.numbers("value").map(|values| draws.push(values))
            })
            .unwrap();
    }
    columns[3] = draws[0]
        .iter()
        .zip(&draws[1])
        .map(|(field, noise)| 5.0 + field + noise)
        .collect();
    columns
}

fn rows(columns: &[Vec<f64>; 4], keep: impl Fn(usize) -> bool) -> [Vec<f64>; 4] {
    columns.each_ref().map(|column| {
        (0..column.len())
            .filter(|&row| keep(row))
            .map(|row| column[row])
            .collect()
    })
}

fn table(columns: &[Vec<f64>; 4]) -> Table {
    ["x", "y", "time", "value"]
        .into_iter()
        .zip(columns)
        .fold(Table::new("sample"), |table, (name, values)| {
            table.with_numbers(name, values.clone()).unwrap()
        })
}

fn data(columns: &[Vec<f64>; 4]) -> Data {
    Data::new(table(columns))
}

impl Folder {
    /// Writes `name`: a draw with noise, at the rows of the table `layout`,
    /// from the model that these settings give in full.
    fn draw(&self, name: &str, layout: &str, settings: &str, seed: u64) {
        self.run(&format!(
            "fit {layout} --fix all --out truth.json {}",
            flags(settings)
        ));
        self.run(&format!(
            "simulate truth.json --at {layout} --unconditional --noisy --seed \
             {seed} --out {name}"
        ));
    }

    /// Writes `layout.csv`: scattered stations on a square, read at every step.
    /// `more` gives the header and the cells of any further columns, and
    /// `value` makes up a reading from the row's number.
    fn layout(
        &self,
        (stations, side): (usize, f64),
        steps: usize,
        more: (&str, &[String]),
        value: impl Fn(usize, &str) -> f64,
    ) {
        let mut text = format!("station,x,y,time{},value\n", more.0);
        let rows = more.1.iter().flat_map(|cells| {
            (0..steps * stations).map(move |k| (cells, k / stations, k % stations + 1))
        });
        for (row, (cells, step, k)) in rows.enumerate() {
            let [x, y] =
                [0.754_877_666, 0.569_840_291].map(|ratio: f64| side * (k as f64 * ratio).fract());
            text += &format!("S{k},{x:.3},{y:.3},{step}{cells},{}\n", value(row, cells));
        }
        self.write("layout.csv", text);
    }

    fn network(&self, stations: usize, side: f64, steps: usize) {
        self.layout((stations, side), steps, ("", &[String::new()]), |row, _| {
            (row as f64).sin()
        });
    }
}

/// Each estimate of these parameters must lie within this many standard errors
/// of its value among the settings.
#[track_caller]
fn assert_recovered(fit: &Value, settings: &str, names: &[&str], errors: f64) {
    for name in names {
        let text = settings
            .split_whitespace()
            .find_map(|setting| setting.strip_prefix(&format!("parameters.{name}=")))
            .unwrap();
        let truth = numbers(&serde_json::from_str(text).unwrap());
        let found = numbers(&fit["parameters"][name]);
        let spread = numbers(&fit["standard_errors"][name]);
        assert_eq!(
            (truth.len(), truth.len()),
            (found.len(), spread.len()),
            "{name}"
        );
        for ((truth, found), spread) in truth.iter().zip(found).zip(spread) {
            assert!(
                (found - truth).abs() <= errors * spread + 1e-9,
                "{name}: {found} ± {spread} is not {truth}"
            );
        }
    }
}

/// A Matérn field of variance one in three dimensions, whose waves each fade at
/// one rate. It is a sum of random plane waves, with none of the library's code.
struct Waves(Vec<([f64; 3], f64, f64)>);

impl Waves {
    fn new(range: f64, smoothness: f64, decay: f64, seed: u64) -> Self {
        use rand_distr::{Cauchy, Distribution, Gamma, StandardNormal, Uniform};
        let random = &mut <rand_chacha::ChaCha8Rng as rand::SeedableRng>::seed_from_u64(seed);
        let mut wave = |_| {
            let mixing = Gamma::new(smoothness, 2.0).unwrap().sample(random);
            let width = (8.0 * smoothness / mixing).sqrt() / range;
            let number: [f64; 3] = [0; 3].map(|_| StandardNormal.sample(random));
            let frequency = Cauchy::new(0.0, decay.recip()).unwrap().sample(random);
            let phase = Uniform::new(0.0, std::f64::consts::TAU)
                .unwrap()
                .sample(random);
            (number.map(|k| k * width), frequency, phase)
        };
        Self((0..4000).map(&mut wave).collect())
    }

    fn at(&self, [x, y, z]: [f64; 3], time: f64) -> f64 {
        let wave = |([a, b, c], frequency, phase): &([f64; 3], f64, f64)| {
            (a * x + b * y + c * z + frequency * time + phase).cos()
        };
        self.0.iter().map(wave).sum::<f64>() * (2.0 / self.0.len() as f64).sqrt()
    }
}

/// Numbers from 0 to 1 that fill three dimensions evenly.
fn evenly(k: usize) -> [f64; 3] {
    [0.819_172_513_396, 0.671_043_606_704, 0.549_700_477_902]
        .map(|ratio: f64| ((k + 1) as f64 * ratio).fract())
}

fn rmse(found: &[f64], expected: &[f64]) -> f64 {
    let squares = found.iter().zip(expected).map(|(a, b)| (a - b).powi(2));
    (squares.sum::<f64>() / expected.len() as f64).sqrt()
}

fn correlation(a: &[f64], b: &[f64]) -> f64 {
    let centred = |x: &[f64]| {
        let mean = x.iter().sum::<f64>() / x.len() as f64;
        x.iter().map(|x| x - mean).collect::<Vec<_>>()
    };
    let (a, b, dot) = (centred(a), centred(b), |a: &[f64], b: &[f64]| {
        a.iter().zip(b).map(|(a, b)| a * b).sum::<f64>()
    });
    dot(&a, &b) / (dot(&a, &a) * dot(&b, &b)).sqrt()
}
