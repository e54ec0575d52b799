//! Situations that users of similar tools report, and input past the limits.

use super::*;

#[test]
fn targets_in_the_wrong_unit_are_refused_with_both_boxes() {
    let folder = Folder::new();
    folder.network(10, 12_000.0, 3);
    folder.write("kilometres.csv", "x,y\n-40.5,3.2\n-40.1,9.9\n");
    let model = format!(
        "{TRUTH} parameters.kappa=0.0005 parameters.c=1e-6 \
         parameters.gamma=[0,0] \
         mesh.grid={{x=[0,12000],y=[0,12000],nodes=[8,8]}}"
    );
    folder.run(&format!(
        "fit layout.csv --fix all --out m.json {}",
        flags(&model)
    ));
    folder.refuses(
        "predict m.json --at kilometres.csv --out p.csv",
        &[
            "[-40.5, -40.1] x [3.2, 9.9]",
            "[0, 12000] x [0, 12000]",
            "units",
        ],
    );

    // Targets that are in the wrong unit, and yet on the mesh, are noted.
    folder.write("kilometres.csv", "x,y\n0.5,3.2\n11.1,9.9\n");
    let (status, _, notes) = folder.attempt("predict m.json --at kilometres.csv --out p.csv");
    assert!(
        status == 0 && notes.contains("[0.5, 11.1] x [3.2, 9.9]") && notes.contains("units"),
        "{notes}"
    );
}

#[test]
fn a_region_too_large_for_a_plane_is_warned_of() {
    let folder = Folder::new();
    folder.write(
        "wide.csv",
        "lon,lat,time,value\n-30,10,0,1\n40,60,0,2\n0,30,1,4\n",
    );
    let found = folder.run(&format!(
        "loglik wide.csv {}",
        flags(&format!(
            "{TRUTH} model.family=continuum model.domain=plane"
        ))
    ));
    assert!(
        found["warnings"][0]
            .as_str()
            .unwrap()
            .starts_with("projection")
    );
}

#[test]
fn input_past_the_limits_is_refused() {
    let folder = Folder::new();
    folder.network(5, 10.0, 4);
    folder.write(
        "line.csv",
        format!("x,y,time,value\n1,1,0,{}\n", "1".repeat(17 << 20)),
    );
    folder.refuses("fit line.csv", &["line.csv, row 2", "16 MB"]);
    folder.refuses(
        "fit layout.csv --set \
         mesh.grid={x=[0,10],y=[0,10],nodes=[90000,90000]}",
        &["8100000000 nodes", "use fewer nodes"],
    );
    folder.write(
        "long.csv",
        folder.text("layout.csv") + "S1,7.549,5.698,90000000,1\n",
    );
    folder.refuses(
        "fit long.csv --set time.max_gap=100000000 --set model.outliers=flag",
        &["limit is 20000000"],
    );
    folder.refuses(
        "fit layout.csv --set solver.memory_gb=1e-6",
        &["needs about"],
    );
    folder.refuses(
        "fit ~/tests/fixtures/far-corner.xlsx",
        &["far-corner.xlsx", "row 1048576"],
    );
}
