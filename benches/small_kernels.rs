//! The short functions that inner loops call: a polygon's tests, which mesh
//! generation and barriers use, and the special functions of the likelihoods.

use std::f64::consts::TAU;
use std::hint::black_box;

use divan::Bencher;

#[allow(dead_code, unused_imports)]
#[path = "../src/communicator/mod.rs"]
mod communicator;
#[allow(dead_code, unused_imports, unused_macros)]
#[path = "../src/error.rs"]
mod error;
#[allow(dead_code)]
#[path = "../src/mesh/geometry.rs"]
mod geometry;
#[allow(dead_code, unused_imports)]
#[path = "../src/limits.rs"]
mod limits;
#[allow(dead_code, unused_imports)]
#[path = "../src/linalg/mod.rs"]
mod linalg;
#[allow(dead_code)]
#[path = "../src/memory.rs"]
mod memory;
#[allow(dead_code)]
#[path = "../src/text.rs"]
mod text;

use geometry::{Bounds, Point, Polygon};
use linalg::{Dual, special};

/// The edges of a hull, and of a coastline.
const EDGES: [u32; 2] = [16, 1000];

/// Times a question about a regular polygon, from points in and around it.
fn ask<T>(bencher: Bencher, edges: u32, question: impl Fn(&Polygon, Point) -> T) {
    let angles = (0..edges).map(|k| TAU * f64::from(k) / f64::from(edges));
    let polygon = Polygon {
        rings: vec![angles.map(|angle| [angle.cos(), angle.sin()]).collect()],
    };
    let points = Bounds {
        low: [-2.0; 2],
        high: [2.0; 2],
    }
    .lattice([10, 10]);
    bencher.counter(points.len()).bench_local(|| {
        for &point in &points {
            black_box(question(&polygon, black_box(point)));
        }
    });
}

#[divan::bench(args = EDGES)]
fn contains(bencher: Bencher, edges: u32) {
    ask(bencher, edges, Polygon::contains);
}

#[divan::bench(args = EDGES)]
fn distance(bencher: Bencher, edges: u32) {
    ask(bencher, edges, Polygon::distance);
}

#[divan::bench(args = EDGES)]
fn cuts(bencher: Bencher, edges: u32) {
    ask(bencher, edges, |polygon, [x, y]| {
        polygon.cuts(&[[[x, y], [x + 0.1, y + 0.1]]])
    });
}

#[divan::bench(args = [1e-9, 0.05, 0.4])]
fn normal_quantile(p: f64) -> f64 {
    special::normal_quantile(black_box(p))
}

#[divan::bench]
fn bivariate_normal_cdf() -> Dual {
    special::bivariate_normal_cdf(
        black_box(0.3),
        black_box(-1.2),
        black_box(Dual::new(0.6, 1.0)),
    )
}

#[divan::bench]
fn log_gamma() -> Dual {
    special::log_gamma(black_box(Dual::new(1.5, 1.0)))
}

fn main() {
    divan::main();
}
