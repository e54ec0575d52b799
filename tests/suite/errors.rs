//! Bad input exits with 2, and says where it is and what to do.

use super::*;

/// A folder with `data.csv`, and that file with one line replaced.
fn with_line(line: usize, text: &str) -> Folder {
    let folder = Folder::new();
    table(&sample(6, 6, 30))
        .write(folder.path("data.csv"))
        .unwrap();
    let clean = folder.text("data.csv");
    folder.write(
        "bad.csv",
        clean
            .lines()
            .enumerate()
            .map(|(k, old)| format!("{}\n", if k + 1 == line { text } else { old }))
            .collect::<String>(),
    );
    folder
}

#[test]
fn bad_cells_are_named_by_file_and_row() {
    for (text, phrase) in [
        ("1,,0,5", "`y` is missing"),
        ("1,2,0,abc", "`abc`"),
        ("1,2,0,inf", "`inf`"),
        ("1,2,,5", "`time` is missing"),
        ("1,2,0", "3 cells"),
        ("1,2,0,5,6", "5 cells"),
    ] {
        with_line(5, text).refuses("fit bad.csv", &["bad.csv, row 5", phrase]);
    }
    with_line(5, "1,2,0,-1").refuses(
        "fit bad.csv --set model.transform=log",
        &["row 5", "above zero"],
    );
    with_line(5, "50,2,0,5").refuses(
        "fit bad.csv --set mesh.grid={x=[0,12],y=[0,12],nodes=[5,5]}",
        &["bad.csv, row 5", "outside the mesh", "[0, 12] x [0, 12]"],
    );
    with_line(1, "x,y,time,x").refuses("fit bad.csv", &["two columns"]);
    with_line(1, "a,b,time,value").refuses("fit bad.csv", &["--stations"]);
}

#[test]
fn the_readers_errors_have_a_location() {
    let folder = Folder::new();
    let stations =
        Table::read(folder.write("stations.csv", "station,x,y\nA,0,0\nB,1,0\n")).unwrap();
    let cases = [
        (
            "x,y,time,value\n0,0,0,1\n\n1,0,0,a`b\n",
            Some(4),
            Some("value"),
            Some("a`b"),
        ),
        (
            "x,y,time,value\n0,0,0,1\n1,,0,2\n",
            Some(3),
            Some("y"),
            None,
        ),
        (
            "x,y,time,value\n0,0,0,1\n1,0,0\n0,1,0,1\n",
            Some(3),
            None,
            None,
        ),
        (
            "x,y,time,value\n0,0,2020-01-01,1\n1,0,soon,2\n",
            Some(3),
            Some("time"),
            Some("soon"),
        ),
        (
            "lon,lat,time,value\n5,95,0,1\n",
            Some(2),
            Some("lat"),
            Some("95"),
        ),
        ("0,0,0,1\n1,0,0,2\n", Some(1), None, None),
        ("time,A,B,C\n0,1,2,3\n1,2,3,4\n", None, Some("C"), None),
    ];
    for (text, row, column, value) in cases {
        let path = folder.write("east, row 2.csv", text);
        let data = Data::read(&path).map(|data| {
            if text.starts_with("time") {
                data.with_stations(stations.clone())
            } else {
                data
            }
        });
        let error = data
            .and_then(|data| driftfield::fit(&data, &Config::default()))
            .unwrap_err();
        let found = error.location().unwrap_or_else(|| panic!("{error}"));
        assert_eq!(found.file, path.to_str().unwrap());
        assert_eq!(
            (found.row, found.column.as_deref(), found.value.as_deref()),
            (row, column, value),
            "{error}"
        );
    }

    let path = folder.write(
        "bad.msh",
        "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n1\n1 0\n$EndNodes\n",
    );
    let found = driftfield::Mesh::read(&path)
        .unwrap_err()
        .location()
        .unwrap();
    assert_eq!(
        (found.file.as_str(), found.row),
        (path.to_str().unwrap(), Some(6))
    );

    let found = Data::read("absent.csv").unwrap_err().location().unwrap();
    assert_eq!((found.file.as_str(), found.row), ("absent.csv", None));
    assert_eq!(
        Config::default()
            .set("model.alfa=1")
            .unwrap_err()
            .location(),
        None
    );
}

#[test]
fn data_that_cannot_be_fitted_are_refused() {
    let folder = with_line(0, "");
    let columns = sample(6, 6, 30);
    table(&[0, 1, 2, 3].map(|k| {
        if k == 3 {
            vec![2.0; 36]
        } else {
            columns[k].clone()
        }
    }))
    .write(folder.path("constant.csv"))
    .unwrap();
    folder.refuses("fit constant.csv", &["constant.csv", "constant"]);
    table(&sample(1, 30, 31))
        .write(folder.path("one.csv"))
        .unwrap();
    folder.refuses("fit one.csv", &["one place"]);
    table(&columns)
        .with_numbers("twice", columns[0].iter().map(|x| 2.0 * x + 1.0).collect())
        .unwrap()
        .write(folder.path("collinear.csv"))
        .unwrap();
    folder.refuses(
        "fit collinear.csv --set mean.terms=intercept,x,twice",
        &["collinear", "`twice`"],
    );
    folder.refuses(
        "fit data.csv --set mesh.grid={x=[0,12],y=[0,12],nodes=[90000,90000]}",
        &["8100000000 nodes", "GB", "fewer nodes"],
    );
    folder.refuses(
        "fit data.csv --set mesh.max_edge=1e-5",
        &["nodes", "mesh.max_edge"],
    );
    let large = flags(
        "mesh.grid={x=[0,12],y=[0,12],nodes=[150,150]} solver.memory_gb=0.2 \
         solver.engine=cholesky",
    );
    folder.refuses(
        &format!("loglik data.csv{large}{}", flags(TRUTH)),
        &["needs about", "solver.engine=auto"],
    );
    folder.write("pole.csv", "lon,lat,time,value\n5,95,0,1\n");
    folder.refuses("fit pole.csv", &["row 2", "latitude"]);
}

#[test]
fn bad_settings_are_refused() {
    let folder = with_line(0, "");
    folder.write("typo.toml", "[model]\nalfa = 1\n");
    folder.refuses(
        "fit data.csv --config typo.toml",
        &["typo.toml", "alfa", "alpha"],
    );
    folder.refuses(
        "fit data.csv --set model.scheme=leapfrog",
        &["crank-nicolson"],
    );
    folder.refuses("fit data.csv --set parameters.kapa=1", &["kapa", "kappa"]);
    folder.refuses("fit data.csv --set parameters.kappa=-1", &["above zero"]);
    folder.refuses("fit data.csv --set parameters.gamma=1", &["[east, north]"]);
    folder.refuses("fit data.csv --fix tau", &["no value for tau"]);
    folder.refuses("loglik data.csv", &["no value for kappa"]);
    folder.refuses("fit data.csv --from 100", &["from 0 to 5"]);
    folder.refuses("fit data.csv --out data.csv", &["is an input"]);
    folder.refuses("fit data.csv --out nowhere/model.json", &["no folder"]);
    folder.refuses("fit absent.csv --map map", &["must end in .png"]);
    folder.refuses("validate data.csv --train-until 5", &["both sides"]);
    folder.refuses("fit absent.csv", &["absent.csv"]);
}

#[test]
fn bad_targets_and_models_are_refused_and_leave_the_output_whole() {
    let folder = with_line(0, "");
    folder.run(&format!(
        "fit data.csv --fix all --out model.json --set mesh.nodes=100{}",
        flags(TRUTH)
    ));
    folder.write("out.csv", "earlier");
    for (targets, phrase) in [
        ("5000,6000,2", "[5000, 5000] x [6000, 6000]"),
        ("5,6,-0.5", "first observation"),
        ("5,6,-1", "first observation"),
        ("5,6,2020-01-01", "dates"),
    ] {
        folder.write("targets.csv", format!("x,y,time\n{targets}\n"));
        folder.refuses(
            "predict model.json --at targets.csv --out out.csv",
            &["targets.csv", phrase],
        );
    }
    let model = folder.text("model.json");
    for (text, phrase) in [
        (&model[..model.len() / 2], "damaged"),
        (&model.replacen("0.5", "0.6", 1), "checksum"),
        (
            &model.replacen("\"version\":6", "\"version\":9", 1),
            "upgrade",
        ),
        ("x,y", "not a model"),
    ] {
        folder.write("bad.json", text);
        folder.refuses(
            "forecast bad.json --steps 1 --out out.csv",
            &["bad.json", phrase],
        );
    }
    assert_eq!(folder.text("out.csv"), "earlier");
    assert!(std::fs::read_dir(folder.path("")).unwrap().all(|entry| {
        !entry
            .unwrap()
            .file_name()
            .to_string_lossy()
            .ends_with(".part")
    }));
}

#[test]
fn a_solve_that_does_not_converge_is_a_failure() {
    let settings = flags(&format!(
        "{TRUTH} mesh.nodes=100 solver.engine=matrix-free \
         solver.max_cg_iterations=1"
    ));
    let (status, out, errors) = with_line(0, "").attempt(&format!("loglik data.csv{settings}"));
    assert!(
        status == 1 && out.is_empty() && errors.contains("did not converge"),
        "{errors}"
    );
}

#[test]
fn a_target_with_no_station_cannot_take_a_stations_covariate() {
    let folder = Folder::new();
    folder.write("data.csv", "time,A,B,C\n0,1,2,4\n1,2,2,3\n");
    folder.write(
        "stations.csv",
        "station,x,y,height\nA,0,0,5\nB,1,0,7\nC,0,1,2\n",
    );
    folder.write("at.csv", "x,y,time,other\n0.5,0.5,1,1000\n");
    let settings = flags(&format!("{TRUTH} model.family=continuum mean.terms=height"));
    folder.run(&format!(
        "fit data.csv --stations stations.csv --fix all --out m.json {settings}"
    ));
    folder.refuses(
        "predict m.json --at at.csv --out p.csv",
        &["at.csv", "`height`"],
    );
}
