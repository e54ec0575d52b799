//! Files with random damage are read or refused, and never cause a panic.
//! `FUZZ_ROUNDS` makes the run longer.

use std::path::Path;

use driftfield::{Mesh, Result};
use rand::{RngExt, SeedableRng};

use super::files::{MODEL, daily, long};
use super::*;

const PIECES: &str = "|,|\n|\"|-|9|1e308|é|T|:| |/|99999999999999999999|0|;|$|\0|nan|\x7f\x7f|[";

/// The sample itself must be read, and some of its damaged copies refused.
#[track_caller]
fn fuzz(sample: impl AsRef<[u8]>, rounds: usize, read: impl Fn(&Path) -> Result<()>) {
    let rounds = std::env::var("FUZZ_ROUNDS").map_or(rounds, |text| text.parse().unwrap());
    let folder = Folder::new();
    let mut random = rand_chacha::ChaCha8Rng::seed_from_u64(0);
    let pieces: Vec<&str> = PIECES.split('|').collect();
    read(&folder.write("whole", &sample)).unwrap();
    let is_refused = |_: &usize| {
        let mut bytes = sample.as_ref().to_vec();
        for _ in 0..random.random_range(1..4) {
            let start = random.random_range(0..bytes.len());
            let piece = pieces[random.random_range(0..pieces.len())];
            // A binary format is read much further if nothing in it moves.
            let length = if random.random_bool(0.5) {
                piece.len()
            } else {
                random.random_range(0..4)
            };
            bytes.splice(start..bytes.len().min(start + length), piece.bytes());
        }
        read(&folder.write("damaged", bytes)).is_err()
    };
    assert!((0..rounds).filter(is_refused).count() > rounds / 20);
}

fn fixture(name: &str) -> Vec<u8> {
    std::fs::read(root().join(name)).unwrap()
}

fn evaluate(data: &Path, config: &Config) -> Result<()> {
    driftfield::loglik(&Data::read(data)?, config, false)
        .map(|report| assert!(report.loglik.is_finite()))
}

#[test]
fn tables() {
    for sample in [
        daily(),
        long(|step, _| format!("2020-03-{:02}T10:00:00+01:00", step + 5)),
        long(|step, _| format!("{}/03/20 1:30 PM UTC-6", step + 13)),
        long(|step, _| format!("2020,3,{},1330", step + 5)).replacen(
            "time",
            "year,month,day,hhmm",
            1,
        ),
    ] {
        fuzz(sample, 300, |path| evaluate(path, &config(MODEL)));
    }
    let several = config(
        "model.family=gneiting-multivariate parameters.sd=1 \
         parameters.kappa=0.02 parameters.smoothness=0.5 \
         parameters.time_scale=1 parameters.time_power=0.5 \
         parameters.decay=0.5 parameters.separability=0.5 \
         parameters.velocity=[0,0] parameters.noise_sd=0.1 \
         parameters.correlation=[[1,0.3],[0.3,1]]",
    );
    let text = long(|step, _| format!("{},{}", step / 2, ["a", "b"][step % 2])).replacen(
        "time",
        "time,variable",
        1,
    );
    fuzz(text, 150, |path| evaluate(path, &several));
}

#[test]
fn binary_tables() {
    for name in [
        "formats.xlsx",
        "grid-classic.nc",
        "grid-4.nc",
        "stations-classic.nc",
        "stations-4.nc",
        "ragged.nc",
        "formats.parquet",
        "formats.zip",
    ] {
        fuzz(fixture(&format!("tests/fixtures/{name}")), 300, |path| {
            Table::read(path).map(drop)
        });
    }
}

#[test]
fn meshes_boundaries_and_checkpoints() {
    for format in ["2.2", "4.1", "2.2-binary", "4.1-binary"] {
        fuzz(
            fixture(&format!("tests/fixtures/gmsh-{format}.msh")),
            300,
            |path| Mesh::read(path).map(drop),
        );
    }
    fuzz(fixture("meshes/lake.geojson"), 300, |path| {
        Config::default()
            .set(&format!("mesh.boundary={}", path.display()))
            .map(drop)
    });
    fuzz(
        r#"{"driftfield_checkpoint":{"7":{"kappa":0.5,"gamma":[1,2]}}}"#,
        100,
        |path| Config::default().checkpoint(path).map(drop),
    );
}

#[test]
fn winds_and_covariates() {
    let folder = Folder::new();
    folder.network(5, 4.0, 4);
    let model = "mesh.grid={x=[-1,5],y=[-1,5],nodes=[4,4]} model.scheme=crank-nicolson \
         model.substeps=1 model.outliers=ignore parameters.kappa=0.5 \
         parameters.c=2 parameters.tau=1 parameters.noise_sd=0.1";
    for (sample, key, more) in [
        (
            "time,x,y,u,v\n0,0,0,1,2\n0,4,0,2,1\n0,0,4,1,1\n3,0,0,-1,2\n3,4,4,0,1\n",
            "wind",
            "parameters.wind_scale=1 parameters.wind_turn=0",
        ),
        (
            "x,y,height\n0,0,10\n4,0,20\n0,4,35\n4,4,12\n",
            "covariates",
            "model.tau_by=height parameters.tau_effects=0.2 \
             parameters.gamma=[1,0]",
        ),
    ] {
        fuzz(sample, 200, |path| {
            evaluate(
                &folder.path("layout.csv"),
                &config(&format!("{model} {more}"))
                    .set(&format!("model.{key}={}", path.display()))?,
            )
        });
    }
}
