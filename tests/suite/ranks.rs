//! The command under `mpirun`, against the same command alone.

use super::*;

const MODEL: &str = "mesh.grid={x=[-1,13],y=[-1,13],nodes=[8,8]} model.scheme=crank-nicolson \
     model.substeps=2 model.outliers=ignore";

impl Folder {
    /// Runs one command line for each group of ranks.
    fn launch(&self, groups: &[(usize, &str)]) -> (Option<i32>, String, String) {
        let group = |&(ranks, line): &(usize, &str)| {
            let start = [
                "-n".into(),
                ranks.to_string(),
                env!("CARGO_BIN_EXE_driftfield").into(),
            ];
            start
                .into_iter()
                .chain(
                    format!("{line} --json --threads 1")
                        .split_whitespace()
                        .map(String::from),
                )
                .collect::<Vec<_>>()
        };
        let output = Command::new("mpirun")
            .args(
                groups
                    .iter()
                    .map(group)
                    .collect::<Vec<_>>()
                    .join(&String::from(":")),
            )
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
        let [found, expected] =
            [found, expected].map(|name| self.table(name).numbers(column).unwrap());
        assert!(
            found.len() == expected.len()
                && found
                    .iter()
                    .zip(&expected)
                    .all(|(a, b)| (a - b).abs() < tolerance),
            "{column}: {found:?} {expected:?}"
        );
    }
}

fn prepared() -> (Folder, String) {
    let folder = Folder::new();
    let settings = flags(&format!("{MODEL} {TRUTH}"));
    folder.network(70, 12.0, 9);
    folder.draw("data.csv", "layout.csv", &format!("{MODEL} {TRUTH}"), 1);
    folder.run(&format!("fit data.csv --fix all --out m.json {settings}"));
    (folder, settings)
}

#[test]
fn slabs_give_the_serial_kriging_likelihood_and_fit() {
    let (folder, settings) = prepared();
    let free = "--set solver.engine=matrix-free";
    let exact = folder.run(&format!("fit data.csv {settings}"));
    let serial = folder.run(&format!("loglik data.csv {settings} {free}"));
    let map = "predict m.json --grid 4x4 --until 10";
    let draw = "simulate m.json --grid 3x3 --steps 1 --members 3";
    folder.run(&format!("{map} --out exact.csv"));
    folder.run(&format!("{draw} --out drawn.csv"));
    for ranks in 1..=3 {
        let found = folder.together(ranks, &format!("loglik data.csv {settings} {free}"));
        let [loglik, error, expected] = [&found["loglik"], &found["loglik_se"], &serial["loglik"]]
            .map(|number| number.as_f64().unwrap());
        assert!(
            (loglik - expected).abs() <= error,
            "{ranks} ranks: {loglik} ± {error} is not {expected}"
        );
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
    let [estimates, expected, errors] = [
        &found["parameters"],
        &exact["parameters"],
        &exact["standard_errors"],
    ]
    .map(numbers);
    assert!(
        (0..errors.len()).all(|k| (estimates[k] - expected[k]).abs() < 0.3 * errors[k]),
        "{found}"
    );
    assert_relative("errors", &numbers(&found["standard_errors"]), &errors, 0.15);
}

#[test]
fn folds_windows_and_members_are_shared_out() {
    let (folder, settings) = prepared();
    for (line, column, tolerance) in [
        (
            format!("validate data.csv --folds 3 --fix all {settings}"),
            "mean",
            1e-9,
        ),
        (
            format!(
                "windows data.csv --length 5 --stride 2 --fix kappa,c,noise_sd \
                 {settings}"
            ),
            "east",
            0.01,
        ),
        (
            "simulate m.json --steps 2 --members 27".into(),
            "value",
            1e-9,
        ),
    ] {
        folder.run(&format!("{line} --out alone.csv"));
        folder.together(3, &format!("{line} --out shared.csv"));
        folder.assert_same(["shared.csv", "alone.csv"], column, tolerance);
    }
}

#[test]
fn a_failing_rank_ends_the_job_with_its_message_and_no_output() {
    let folder = prepared().0;
    let line = "simulate m.json --steps 1 --members 64 --out out.csv";
    let before = std::fs::read_dir(folder.path("")).unwrap().count();
    let (status, out, errors) =
        folder.launch(&[(1, line), (1, &line.replace("m.json", "lost.json"))]);
    assert!(
        status == Some(2)
            && out.is_empty()
            && errors.contains("rank 1 of 2: error: cannot read lost.json"),
        "{status:?}: {errors}"
    );
    assert_eq!(std::fs::read_dir(folder.path("")).unwrap().count(), before);
}

/// Settings under which nearly every sum over the rows has something to add.
const RICH: &str = "mean.terms=station,height,harmonics(7,1) model.station_noise=ar1 \
     model.transform=box-cox data.error_variance=doubt time.step=2d \
     parameters.station_sd=0.2 parameters.station_correlation=0.5 \
     model.kappa_by=slope parameters.kappa_effects=[0.1]";

/// A table by station and not by time. Its last rows alone show that days come
/// first, and that a comma is the decimal mark.
fn awkward() -> String {
    let mut text =
        String::from("PlaceSummary;;;;;;;;\nstation;x;y;time;replicate;height;slope;doubt;value\n");
    for (k, run, day) in
        (0..14).flat_map(|k| (0..2).flat_map(move |run| (1..15).map(move |day| (k, run, day))))
    {
        let row = k * 28 + run * 14 + day;
        let late = k == 13;
        let value = if row % 23 == 0 {
            "NA".into()
        } else {
            format!("{}{}", 1 + row * row % 11, if late { ",5" } else { "" })
        };
        if day <= 12 || late {
            text += &format!(
                "\"S\n{k}\";{};{};{day:02}/03/2020;run {};{};{};{};{value}\n",
                k * 5 % 12,
                k * 7 % 13,
                2 - run,
                row % 5,
                k % 4,
                row % 2
            );
        }
    }
    text
}

#[test]
fn a_table_read_in_shares_gives_the_serial_model() {
    let folder = Folder::new();
    let settings = flags(&format!("{MODEL} {TRUTH} {RICH}"));
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    std::io::Write::write_all(&mut packed, awkward().as_bytes()).unwrap();
    folder.write("data.csv", awkward());
    folder.write("data.csv.gz", packed.finish().unwrap());
    let json =
        |name: &str| serde_json::from_str::<Value>(&folder.text(name)).unwrap()["model"].take();
    for (ranks, data) in [(2, "data.csv"), (3, "data.csv.gz")] {
        let line = format!("fit {data} --fix all {settings}");
        let alone = folder.run(&format!("{line} --out alone.json"));
        let shared = folder.together(ranks, &format!("{line} --out shared.json"));
        assert_relative("the report", &numbers(&shared), &numbers(&alone), 1e-8);
        assert_eq!(
            (&shared["notes"], &shared["warnings"]),
            (&alone["notes"], &alone["warnings"])
        );
        assert_eq!(
            json("shared.json")["sample"]["record"],
            json("alone.json")["sample"]["record"]
        );
    }
    let line = format!("loglik data.csv --gradient {settings}");
    assert_relative(
        "the gradient",
        &numbers(&folder.together(3, &line)),
        &numbers(&folder.run(&line)),
        1e-7,
    );

    folder.write(
        "at.csv",
        "station,x,y,time,replicate,height\nnew,3,3,05/03/2020,run \
         2,1\n\"S\n4\",8,2,17/03/2020,run 1,2\n",
    );
    let draw = "simulate shared.json --at at.csv --members 2 --noisy";
    folder.run(&format!("{draw} --out alone.csv"));
    folder.together(
        3,
        &format!("{draw} --set solver.engine=matrix-free --out shared.csv"),
    );
    folder.assert_same(["shared.csv", "alone.csv"], "value", 1e-6);
}

#[test]
fn netcdf_is_read_in_shares() {
    let (folder, settings) = prepared();
    folder.run("simulate m.json --grid 5x4 --from 0 --out grid.nc");
    folder.run("simulate m.json --from 0 --out stations.nc");
    for line in
        ["grid.nc", "stations.nc"].map(|data| format!("loglik {data} --value value {settings}"))
    {
        assert_relative(
            &line,
            &numbers(&folder.together(3, &line)),
            &numbers(&folder.run(&line)),
            1e-9,
        );
    }
}

/// Six steps of readings at new places. A few places come again, and the last
/// step is listed first.
fn moving(folder: &Folder) {
    let row = |k: usize| {
        let [x, y] = [0.754_877_666, 0.569_840_291]
            .map(|ratio: f64| 12.0 * ((k % 887) as f64 * ratio).fract());
        format!("{x:.4},{y:.4},{},{}\n", (k / 150 + 5) % 6, k % 3)
    };
    folder.write(
        "layout.csv",
        (0..900)
            .map(row)
            .fold(String::from("x,y,time,value\n"), |text, row| text + &row),
    );
    folder.draw("data.csv", "layout.csv", &format!("{MODEL} {TRUTH}"), 2);
}

#[test]
fn moving_sensors_get_the_serial_pilot_and_estimates() {
    let folder = Folder::new();
    moving(&folder);
    let line = format!(
        "fit data.csv {}",
        flags(&MODEL.replace(" model.substeps=2", ""))
    );
    let alone = folder.run(&line);
    let shared = folder.together(2, &line);
    assert_eq!(shared["model"], alone["model"]);
    for key in ["loglik", "parameters", "standard_errors"] {
        assert_relative(key, &numbers(&shared[key]), &numbers(&alone[key]), 1e-3);
    }
}

#[test]
fn moving_sensors_places_go_with_their_rows() {
    let folder = Folder::new();
    let settings = flags(&format!("{MODEL} {TRUTH}"));
    moving(&folder);
    folder.run(&format!(
        "fit data.csv --fix all --out alone.json {settings}"
    ));
    folder.together(
        3,
        &format!("fit data.csv --fix all --out shared.json {settings}"),
    );
    let model: Value = serde_json::from_str(&folder.text("shared.json")).unwrap();
    assert_eq!(
        model["model"]["sample"]["record"]["places"]
            .as_array()
            .unwrap()
            .len(),
        887
    );
    for job in [
        "predict MODEL --at layout.csv",
        "forecast MODEL --steps 2 --grid 3x3",
        "forecast MODEL --steps 1",
    ] {
        let [alone, shared] =
            ["alone.json", "shared.json"].map(|model| job.replace("MODEL", model));
        folder.run(&format!("{alone} --out expected.csv"));
        folder.together(
            2,
            &format!("{alone} --set solver.engine=matrix-free --out found.csv"),
        );
        folder.assert_same(["found.csv", "expected.csv"], "mean", 1e-6);
        folder.run(&format!("{shared} --out found.csv"));
        let sorted = |name: &str| {
            let mut means = folder.table(name).numbers("mean").unwrap();
            means.sort_by(f64::total_cmp);
            means
        };
        assert_relative(job, &sorted("found.csv"), &sorted("expected.csv"), 1e-7);
    }
    folder.write("bad.csv", folder.text("layout.csv") + "99,1,0,0\n");
    let (status, _, errors) = folder.launch(&[(3, &format!("loglik bad.csv {settings}"))]);
    assert!(
        status == Some(2) && errors.contains("bad.csv, row 902: (99, 1) lies outside"),
        "{errors}"
    );
}

#[test]
fn a_fault_in_the_last_share_is_named_by_its_row() {
    let (folder, settings) = prepared();
    let data = folder.text("data.csv");
    let model = folder.text("m.json");
    for (row, phrase) in [
        ("S1,1,1,8,1,oops", "bad.csv, row 632, column `value`"),
        ("far,99,1,8,1,0", "bad.csv, row 632: far lies outside"),
    ] {
        folder.write("bad.csv", format!("{data}{row}\n"));
        let (status, _, errors) = folder.launch(&[(3, &format!("loglik bad.csv {settings}"))]);
        assert!(
            status == Some(2) && errors.contains(phrase),
            "{status:?}: {errors}"
        );
    }
    folder.write("bad.json", model.replace("[0,8,69]]", "[0,8,68]]"));
    let (status, _, errors) = folder.launch(&[(2, "predict bad.json --out p.csv")]);
    assert!(
        status == Some(2) && errors.contains("checksum"),
        "{status:?}: {errors}"
    );
}

#[test]
fn sparse_data_are_shared_in_their_own_space() {
    let folder = Folder::new();
    folder.network(8, 12.0, 12);
    let settings = flags(&format!(
        "{MODEL} {TRUTH} parameters.c=200 parameters.gamma=[0.3,0]"
    ));
    let exact = folder.run(&format!("fit layout.csv --fix all --out m.json {settings}"));
    folder.run("predict m.json --grid 3x3 --out exact.csv");
    let free = "--set solver.engine=matrix-free --set solver.loglik_se=2";
    let found = folder.together(3, &format!("loglik layout.csv {settings} {free}"));
    let [loglik, error, expected] = [&found["loglik"], &found["loglik_se"], &exact["loglik"]]
        .map(|number| number.as_f64().unwrap());
    assert!(
        found["method"].as_str().unwrap().contains("data's space")
            && (loglik - expected).abs() < 3.0 * error,
        "{found}"
    );
    folder.together(
        3,
        &format!("predict m.json --grid 3x3 --means-only {free} --out p.csv"),
    );
    folder.assert_same(["p.csv", "exact.csv"], "mean", 1e-6);
}
