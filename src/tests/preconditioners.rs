//! Counts of solver work, where Gauss-Seidel is strong and where it is weak.

use std::sync::Arc;

use rand::RngExt;

use super::solvers::settings;
use super::*;
use crate::data::{Schedule, Series, Site};
use crate::latent::spde::Spde;
use crate::linalg::stream;
use crate::solver::Posterior;
use crate::solver::each::MatrixFree;

/// The iterations under Gauss-Seidel, in the data's space, and by the engine's
/// own choice.
fn iterations(c: f64, substeps: usize, sensors: u32, moving: bool) -> [usize; 3] {
    const STEPS: usize = 12;
    let mut random = stream(0, 0);
    let sites = (0..sensors * STEPS as u32)
        .map(|_| Site::from([0; 2].map(|_| random.random_range(10.0..30.0))))
        .collect();
    let entries = (0..STEPS).flat_map(|step| {
        (0..sensors).map(move |k| (step, k + if moving { sensors * step as u32 } else { 0 }))
    });
    let rows = Schedule::new(STEPS, entries);
    let targets = Schedule::new(STEPS, []);
    let series = Arc::new(Series::of_run(sites, rows, targets));
    let spde = Spde::new(
        equation(1, 2.0),
        Discretisation {
            substeps,
            boundary: Boundary::Sponge,
            region: Bounds {
                low: [10.0; 2],
                high: [30.0; 2],
            },
            ..on_grid(40.0, 41)
        },
    );
    let at = parameters(0.5, [0.5 * c; 2], c);
    let sum = Sum::of_field(spde, 1.0);
    [Some(0.0), None, Some(0.15)].map(|least_eigenvalue| {
        let system = system(&sum, &series, &at);
        let weights = system.weights.clone();
        let mut solver = MatrixFree::new(system, &sum, settings(0, least_eigenvalue)).unwrap();
        solver.condition(&at, &weights).unwrap();
        solver.iterations().unwrap()
    })
}

#[test]
fn the_engine_leaves_gauss_seidel_where_it_is_weak() {
    for (case, counts) in [
        ("250 fixed sensors", iterations(1.0, 1, 250, false)),
        ("50 fixed sensors", iterations(1.0, 1, 50, false)),
        ("sensors that move", iterations(1.0, 1, 50, true)),
        ("slow decay", iterations(30.0, 1, 50, false)),
        ("six substeps", iterations(1.0, 6, 50, false)),
        ("slow decay and 10 sensors", iterations(30.0, 1, 10, false)),
    ] {
        println!("{case}: {counts:?}");
        assert!(
            counts[2] <= counts[0].min(2 * counts[1]),
            "{case}: {counts:?}"
        );
    }
}
