//! Replays what each release did, as `tests/fixtures/released/record.py` kept
//! it.
//!
//! A failure here breaks a script or a model file that worked with a release.
//! Mend the code, and leave the recording as it is.

use std::collections::BTreeMap;
use std::path::Path;

use driftfield::Model;
use rayon::prelude::*;
use serde::Deserialize;

use super::*;

const TOLERANCE: f64 = 1e-7;
/// A difference this small is rounding, even in a number that is about zero.
const ROUNDING: f64 = 1e-12;
/// The keys whose numbers measure the work, or rest on random draws.
const UNHELD: [&str; 4] = ["seconds", "evaluations", "differences", "clic"];
const OF_MESH: [&str; 5] = ["scheme", "substeps", "stabilisation", "boundary", "nodes"];
/// How far a mean of 400 members may lie from another, in standard deviations
/// of one member. That is four standard errors of the difference.
const MEAN_SLACK: f64 = 0.28;
/// The same for a standard deviation, with room for heavy tails.
const SD_SLACK: f64 = 0.3;

/// What must be reproduced of a command's output.
#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Keep {
    /// The JSON keys with their types, and the columns.
    Shape,
    /// Also the numbers.
    Numbers,
    /// Also an ensemble's moments, within their sampling error.
    Moments,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Contents {
    Columns(BTreeMap<String, Vec<String>>),
    Json(Value),
    Words(Vec<String>),
}

#[derive(Deserialize)]
struct Step {
    line: String,
    keep: Keep,
    status: i32,
    json: Value,
    files: BTreeMap<String, Contents>,
}

impl Step {
    /// Runs the command, and lists what differs from the recording.
    fn replay(&self, folder: &Folder) -> Vec<String> {
        let (status, out, errors) = folder.attempt(&self.line);
        if status != self.status {
            return vec![format!(
                "the status is {status}, not {}: {errors}",
                self.status
            )];
        }
        let json = serde_json::from_str(&out).unwrap_or_default();
        let mut faults = json_faults("", &self.json, &json, self.keep);
        for (name, contents) in &self.files {
            let own = file_faults(&folder.path(name), contents, self.keep);
            faults.extend(own.iter().map(|fault| format!("{name}: {fault}")));
        }
        faults
    }
}

fn is_close(old: f64, new: f64) -> bool {
    (new - old).abs() <= TOLERANCE * old.abs() + ROUNDING
}

/// What `old` has and `new` lacks. New keys, other words, and a value in place
/// of a null are all allowed.
fn json_faults(path: &str, old: &Value, new: &Value, keep: Keep) -> Vec<String> {
    let is_kept = match (old, new) {
        (Value::Object(old), Value::Object(new)) => {
            let entry = |(key, old): (&String, &Value)| {
                let keep = if UNHELD.contains(&key.as_str()) {
                    Keep::Shape
                } else {
                    keep
                };
                match new.get(key) {
                    Some(new) => json_faults(&format!("{path}.{key}"), old, new, keep),
                    // The changelog has the upgrade step for these keys of a model with no mesh.
                    None if path.ends_with(".model")
                        && !new.contains_key("nodes")
                        && OF_MESH.contains(&key.as_str()) =>
                    {
                        Vec::new()
                    }
                    None => vec![format!("{path}.{key} is gone")],
                }
            };
            return old.iter().flat_map(entry).collect();
        }
        (Value::Array(old), Value::Array(new)) => {
            // Notes and warnings may come and go.
            let is_prose = old.iter().all(Value::is_string);
            let is_resized = if keep == Keep::Numbers {
                new.len() != old.len()
            } else {
                new.is_empty()
            };
            if is_resized && !is_prose {
                return vec![format!("{path} has {} items, not {}", new.len(), old.len())];
            }
            let item = |(k, (old, new))| json_faults(&format!("{path}[{k}]"), old, new, keep);
            return old.iter().zip(new).enumerate().flat_map(item).collect();
        }
        (Value::Number(old), Value::Number(new)) => {
            keep != Keep::Numbers || is_close(old.as_f64().unwrap(), new.as_f64().unwrap())
        }
        (Value::Null, _)
        | (Value::String(_), Value::String(_))
        | (Value::Bool(_), Value::Bool(_)) => true,
        _ => false,
    };
    if is_kept {
        Vec::new()
    } else {
        vec![format!("{path} is {new}, not {old}")]
    }
}

fn file_faults(path: &Path, contents: &Contents, keep: Keep) -> Vec<String> {
    let bytes = std::fs::read(path).unwrap_or_default();
    if bytes.is_empty() {
        return vec!["it was not written".into()];
    }
    let text = String::from_utf8_lossy(&bytes);
    match contents {
        Contents::Columns(columns) => table_faults(columns, &text, keep),
        Contents::Json(old) => json_faults(
            "",
            old,
            &serde_json::from_str(&text).unwrap_or_default(),
            keep,
        ),
        Contents::Words(words) => words
            .iter()
            .filter(|word| !text.contains(*word))
            .map(|word| format!("it lacks `{word}`"))
            .collect(),
    }
}

/// The first fault of each column of a CSV file.
fn table_faults(columns: &BTreeMap<String, Vec<String>>, text: &str, keep: Keep) -> Vec<String> {
    let lines: Vec<Vec<&str>> = text.lines().map(|line| line.split(',').collect()).collect();
    let is_kept = |name: &str, row: usize, old: &str, new: &str| {
        let (Ok(old), Ok(new)) = (old.parse::<f64>(), new.parse::<f64>()) else {
            return old == new;
        };
        let sd = || columns["sd"][row].parse::<f64>().unwrap();
        match (keep, name) {
            (Keep::Moments, "mean") => (new - old).abs() <= MEAN_SLACK * sd() + ROUNDING,
            (Keep::Moments, "sd" | "q50") => (new - old).abs() <= SD_SLACK * sd() + ROUNDING,
            _ => is_close(old, new),
        }
    };
    let fault = |(name, old): (&String, &Vec<String>)| {
        let Some(column) = lines[0].iter().position(|header| header == name) else {
            return Some(format!("the column `{name}` is gone"));
        };
        let new: Vec<&str> = lines[1..].iter().map(|cells| cells[column]).collect();
        if keep != Keep::Shape && new.len() != old.len() {
            return Some(format!(
                "`{name}` has {} rows, not {}",
                new.len(),
                old.len()
            ));
        }
        let row = (0..old.len()).find(|&row| !is_kept(name, row, &old[row], new[row]))?;
        Some(format!(
            "`{name}` is {} in row {}, not {}",
            new[row],
            row + 2,
            old[row]
        ))
    };
    columns.iter().filter_map(fault).collect()
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    std::fs::read_dir(folder)
        .unwrap()
        .map(|entry| entry.unwrap().path())
}

fn releases() -> Vec<PathBuf> {
    let releases: Vec<_> = entries(&root().join("tests/fixtures/released"))
        .filter(|path| path.join("inputs").is_dir())
        .collect();
    assert!(!releases.is_empty());
    releases
}

/// Steps that run one after another in one folder.
struct Scenario {
    release: PathBuf,
    file: PathBuf,
}

impl Scenario {
    /// Those of every release that are in this subfolder.
    fn all(kind: &str) -> Vec<Self> {
        let of_release = |release: PathBuf| {
            entries(&release.join(kind))
                .filter(|file| file.extension().is_some_and(|ending| ending == "jsonl"))
                .map(move |file| Self {
                    release: release.clone(),
                    file,
                })
        };
        let scenarios: Vec<_> = releases().into_iter().flat_map(of_release).collect();
        assert!(!scenarios.is_empty());
        scenarios
    }

    /// The model file of the same name, here or among the other fixtures.
    fn model(&self) -> PathBuf {
        let own = self.file.with_extension("json");
        if own.exists() {
            own
        } else {
            root().join("tests/fixtures").join(own.file_name().unwrap())
        }
    }

    fn folder(&self) -> Folder {
        let folder = Folder::new();
        for input in entries(&self.release.join("inputs")) {
            std::fs::copy(&input, folder.0.path().join(input.file_name().unwrap())).unwrap();
        }
        folder
    }

    fn replay(&self, folder: &Folder) -> Vec<String> {
        let step = |text: &str| {
            let step: Step = serde_json::from_str(text).unwrap();
            let faults = step.replay(folder);
            (!faults.is_empty())
                .then(|| format!("driftfield {}\n    {}", step.line, faults.join("\n    ")))
        };
        std::fs::read_to_string(&self.file)
            .unwrap()
            .lines()
            .filter_map(step)
            .collect()
    }
}

/// Fails with the faults of every scenario, so that one run shows all that
/// broke.
#[track_caller]
fn assert_faultless(kind: &str, faults: impl Fn(&Scenario) -> Vec<String> + Sync) {
    let describe = |scenario: &Scenario| {
        let faults = faults(scenario);
        (!faults.is_empty())
            .then(|| format!("{}\n  {}", scenario.file.display(), faults.join("\n  ")))
    };
    // The global pool stays free for other tests while these wait on commands.
    let pool = rayon::ThreadPoolBuilder::new().build().unwrap();
    let broken: Vec<String> = pool.install(|| {
        Scenario::all(kind)
            .par_iter()
            .filter_map(describe)
            .collect()
    });
    assert!(broken.is_empty(), "{}", broken.join("\n"));
}

#[test]
fn command_lines_give_what_they_gave() {
    assert_faultless("commands", |scenario| scenario.replay(&scenario.folder()));
}

#[test]
fn every_flag_is_still_in_the_help() {
    let folder = Folder::new();
    for release in releases() {
        let text = std::fs::read_to_string(release.join("flags.json")).unwrap();
        for (command, flags) in
            serde_json::from_str::<BTreeMap<String, Vec<String>>>(&text).unwrap()
        {
            let (status, help, errors) = folder.attempt(&format!("{command} --help"));
            assert_eq!(status, 0, "{command}: {errors}");
            // A flag that a description only mentions is not listed.
            let listed: Vec<&str> = help
                .lines()
                .flat_map(|line| {
                    line.split_whitespace()
                        .take_while(|word| word.starts_with('-'))
                })
                .collect();
            let gone: Vec<_> = flags
                .iter()
                .filter(|flag| !listed.contains(&flag.as_str()))
                .collect();
            assert!(gone.is_empty(), "`{command} --help` lacks {gone:?}");
        }
    }
}

#[test]
fn model_files_predict_and_update_as_they_did() {
    assert_faultless("models", |scenario| {
        let folder = scenario.folder();
        std::fs::copy(scenario.model(), folder.path("model.json")).unwrap();
        scenario.replay(&folder)
    });
}

#[test]
fn model_files_lose_nothing_when_they_are_saved_again() {
    assert_faultless("models", |scenario| {
        let folder = scenario.folder();
        let copy = folder.path("model.json");
        let saved = Model::load(scenario.model()).and_then(|model| model.save(&copy));
        let reopened = match saved.and_then(|()| Model::load(&copy)) {
            Ok(model) => model,
            Err(error) => return vec![error.to_string()],
        };
        let file: Value =
            serde_json::from_slice(&std::fs::read(scenario.model()).unwrap()).unwrap();
        let report = serde_json::to_value(reopened.report()).unwrap();
        [
            json_faults("report", &file["model"]["report"], &report, Keep::Numbers),
            scenario.replay(&folder),
        ]
        .concat()
    });
}

#[test]
fn the_replay_notices_losses_and_allows_additions() {
    let json = |new: &str, keep| {
        let old = serde_json::json!({ "a": [{ "b": 1.0 }], "c": null });
        json_faults("", &old, &serde_json::from_str(new).unwrap(), keep).concat()
    };
    assert_eq!(
        json(
            r#"{"a": [{"b": 1.00000001, "d": 2}], "c": 3}"#,
            Keep::Numbers
        ),
        ""
    );
    assert_eq!(
        json(r#"{"a": [{"b": 1.000001}], "c": null}"#, Keep::Numbers),
        ".a[0].b is 1.000001, not 1.0"
    );
    assert_eq!(json(r#"{"a": [{"b": 2}]}"#, Keep::Shape), ".c is gone");
    assert_eq!(
        json(r#"{"a": [{"b": null}], "c": null}"#, Keep::Shape),
        ".a[0].b is null, not 1.0"
    );
    assert_eq!(
        json(r#"{"a": [], "c": null}"#, Keep::Shape),
        ".a has 0 items, not 1"
    );

    let old = serde_json::from_str(r#"{"mean": ["5"], "sd": ["2"]}"#).unwrap();
    let table = |new, keep| table_faults(&old, new, keep).concat();
    assert_eq!(table("sd,more,mean\n2,0,5\n", Keep::Numbers), "");
    assert_eq!(table("mean\n5\n", Keep::Numbers), "the column `sd` is gone");
    assert_eq!(
        table("mean,sd\n5.1,2\n", Keep::Numbers),
        "`mean` is 5.1 in row 2, not 5"
    );
    assert_eq!(table("mean,sd\n5.1,2.1\n", Keep::Moments), "");
    assert_eq!(
        table("mean,sd\n6,2\n", Keep::Moments),
        "`mean` is 6 in row 2, not 5"
    );
}
