//! The eight cases with answers from dense algebra, through the command, on
//! every engine.

use super::*;

fn each_case(engine: &str, check: impl Fn(&str, &Value, &Value, &Table)) {
    let cases = std::env::var_os("DRIFTFIELD_REFERENCE")
        .map_or(root().join("tests/reference"), PathBuf::from);
    let cases: Vec<PathBuf> = std::fs::read_dir(cases)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    assert_eq!(cases.len(), 8);
    for case in cases {
        let folder = Folder::new();
        let expected = std::fs::read_to_string(case.join("expected.json")).unwrap();
        for file in std::fs::read_dir(&case).unwrap().map(Result::unwrap) {
            std::fs::copy(file.path(), folder.path(file.file_name().to_str().unwrap())).unwrap();
        }
        let data = format!("data.csv --config model.toml --set solver.engine={engine}");
        let found = folder.run(&format!("loglik {data} --gradient"));
        assert!(engine == "auto" || found["engine"] == engine);
        folder.run(&format!("fit {data} --fix all --out model.json"));
        folder.run("predict model.json --at targets.csv --out found.csv");
        check(
            &case.display().to_string(),
            &serde_json::from_str(&expected).unwrap(),
            &found,
            &folder.table("found.csv"),
        );
    }
}

#[test]
fn the_exact_engines_match() {
    for engine in ["cholesky", "sequential", "auto"] {
        each_case(engine, |case, expected, found, predictions| {
            for key in ["loglik", "coefficients"] {
                assert_relative(case, &numbers(&found[key]), &numbers(&expected[key]), 1e-7);
            }
            for (name, slopes) in expected["gradient"].as_object().unwrap() {
                assert_relative(
                    case,
                    &numbers(&found["gradient"][name]),
                    &numbers(slopes),
                    1e-5,
                );
            }
            for column in ["mean", "sd"] {
                assert_relative(
                    case,
                    &predictions.numbers(column).unwrap(),
                    &numbers(&expected[column]),
                    1e-7,
                );
            }
        });
    }
}

#[test]
fn the_matrix_free_engine_matches_within_its_errors() {
    each_case("matrix-free", |case, expected, found, predictions| {
        let [loglik, error] = ["loglik", "loglik_se"].map(|key| found[key].as_f64().unwrap());
        assert!(
            error <= 0.5 && (loglik - expected["loglik"].as_f64().unwrap()).abs() < 4.0 * error,
            "{case}: {loglik} ± {error}"
        );
        assert_relative(
            case,
            &predictions.numbers("mean").unwrap(),
            &numbers(&expected["mean"]),
            1e-5,
        );
        assert_relative(
            case,
            &predictions.numbers("sd").unwrap(),
            &numbers(&expected["sd"]),
            0.08,
        );
    });
}
