//! The command under `mpirun`, against the same command alone.

use super::*;

const MODEL: &str = "mesh.grid={x=[-1,13],y=[-1,13],nodes=[8,8]} model.scheme=crank-nicolson model.substeps=2 model.outliers=ignore";

impl Folder {
    /// Runs one command line for each group of ranks.
    fn launch(&self, groups: &[(usize, &str)]) -> (Option<i32>, String, String) {
        let group = |&(ranks, line): &(usize, &str)| {
            let start = ["-n".into(), ranks.to_string(), env!("CARGO_BIN_EXE_driftfield").into()];
            start
                .into_iter()
                .chain(format!("{line} --json --threads 1").split_whitespace().map(String::from))
                .collect::<Vec<_>>()
        };
        let output = Command::new("mpirun")
            .args(groups.iter().map(group).collect::<Vec<_>>().join(&String::from(":")))
            .envs(
                [
                    "OMPI_ALLOW_RUN_AS_ROOT",
                    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM",
                    "OMPI_MCA_rmaps_base_oversubscribe",
                    "OMPI_MCA_mpi_yield_when_idle",
                ]
                .map(|name| (name, "1")),
            )
            .envs([
                ("OMPI_MCA_pml", "ob1"),
                ("OMPI_MCA_btl", "self,vader"),
                ("OMPI_MCA_hwloc_base_binding_policy", "none"),
                ("MPIEXEC_TIMEOUT", "240"),
            ])
            .current_dir(self.path(""))
            .output()
            .unwrap();
        (
            output.status.code(),
            String::from_utf8(output.stdout).unwrap(),
            String::from_utf8(output.stderr).unwrap(),
        )
    }

    /// Only one rank may print, or the output would not be one JSON value.
    #[track_caller]
    fn together(&self, ranks: usize, line: &str) -> Value {
        let (status, out, errors) = self.launch(&[(ranks, line)]);
        assert_eq!(status, Some(0), "{line}: {errors}");
        serde_json::from_str(&out).unwrap()
    }

    #[track_caller]
    fn assert_same(&self, [found, expected]: [&str; 2], column: &str, tolerance: f64) {
        let [found, expected] = [found, expected].map(|name| self.table(name).numbers(column).unwrap());
        assert!(
            found.len() == expected.len()
                && found.iter().zip(&expected).all(|(a, b)| (a - b).abs() < tolerance),
            "{column}: {found:?} {expected:?}"
        );
    }
}

fn prepared() -> (Folder, String) {
    let (folder, settings) = (Folder::new(), flags(&format!("{MODEL} {TRUTH}")));
    folder.network(70, 12.0, 9);
    folder.draw("data.csv", "layout.csv", &format!("{MODEL} {TRUTH}"), 1);
    folder.run(&format!("fit data.csv --fix all --out m.json {settings}"));
    (folder, settings)
}

#[test]
fn slabs_give_the_serial_kriging_likelihood_and_fit() {
    let ((folder, settings), free) = (prepared(), "--set solver.engine=matrix-free");
    let (exact, serial) = (
        folder.run(&format!("fit data.csv {settings}")),
        folder.run(&format!("loglik data.csv {settings} {free}")),
    );
    let (map, draw) =
        ("predict m.json --grid 4x4 --until 10", "simulate m.json --grid 3x3 --steps 1 --members 3");
    folder.run(&format!("{map} --out exact.csv"));
    folder.run(&format!("{draw} --out drawn.csv"));
    for ranks in 1..=3 {
        let found = folder.together(ranks, &format!("loglik data.csv {settings} {free}"));
        let [loglik, error, expected] =
            [&found["loglik"], &found["loglik_se"], &serial["loglik"]].map(|number| number.as_f64().unwrap());
        assert!((loglik - expected).abs() <= error, "{ranks} ranks: {loglik} ± {error} is not {expected}");
        folder.together(ranks, &format!("{map} {free} --out p.csv"));
        folder.assert_same(["p.csv", "exact.csv"], "mean", 1e-6);
        assert_relative(
            "sd",
            &folder.table("p.csv").numbers("sd").unwrap(),
            &folder.table("exact.csv").numbers("sd").unwrap(),
            0.08,
        );
        folder.together(ranks, &format!("{draw} {free} --out s.csv"));
        folder.assert_same(["s.csv", "drawn.csv"], "value", 1e-6);
    }
    let found = folder.together(2, &format!("fit data.csv {settings} {free}"));
    let [estimates, expected, errors] =
        [&found["parameters"], &exact["parameters"], &exact["standard_errors"]].map(numbers);
    assert!((0..errors.len()).all(|k| (estimates[k] - expected[k]).abs() < 0.3 * errors[k]), "{found}");
    assert_relative("errors", &numbers(&found["standard_errors"]), &errors, 0.15);
}

#[test]
fn folds_windows_and_members_are_shared_out() {
    let (folder, settings) = prepared();
    for (line, column, tolerance) in [
        (format!("validate data.csv --folds 3 --fix all {settings}"), "mean", 1e-9),
        (format!("windows data.csv --length 5 --stride 2 --fix kappa,c,noise_sd {settings}"), "east", 0.01),
        ("simulate m.json --steps 2 --members 27".into(), "value", 1e-9),
    ] {
        folder.run(&format!("{line} --out alone.csv"));
        folder.together(3, &format!("{line} --out shared.csv"));
        folder.assert_same(["shared.csv", "alone.csv"], column, tolerance);
    }
}

#[test]
fn a_failing_rank_ends_the_job_with_its_message_and_no_output() {
    let (folder, line) = (prepared().0, "simulate m.json --steps 1 --members 64 --out out.csv");
    let before = std::fs::read_dir(folder.path("")).unwrap().count();
    let (status, out, errors) = folder.launch(&[(1, line), (1, &line.replace("m.json", "lost.json"))]);
    assert!(
        status == Some(2) && out.is_empty() && errors.contains("rank 1 of 2: error: cannot read lost.json"),
        "{status:?}: {errors}"
    );
    assert_eq!(std::fs::read_dir(folder.path("")).unwrap().count(), before);
}
