//! A first guess at the solid rotation of a field on the globe.

use rayon::prelude::*;

use crate::data::Series;
use crate::linalg::nearest::Tree;
use crate::mesh::sphere::{self, RADIUS, Turn, Vector};
use crate::mesh::{Point, geodesic};

/// The readings that are traced back.
const READINGS: usize = 800;

/// The velocity and the spin under which readings are most like the nearest
/// ones a step upstream.
pub fn from_neighbours(series: &Series, residual: &[f64], range: f64, step: f64) -> (Point, f64) {
    let rows = series.located(&series.rows);
    let directions = Vec::from_iter(rows.iter().map(|row| sphere::direction(row.1.point)));
    let tree = |step: usize| {
        Tree::new(
            series
                .rows
                .at(step)
                .map(|row| (directions[row].into(), 0, row as u32)),
        )
    };
    let trees: Vec<Tree<3>> = (0..series.steps()).into_par_iter().map(tree).collect();
    let later = series
        .runs
        .iter()
        .flat_map(|run| series.rows.during(run.start + 1..run.end));
    let traced = Vec::from_iter(later.step_by(rows.len().div_ceil(READINGS)));
    // Σ s r r′ / √Σ s², for the correlation s at the distance that the turn leaves.
    let likeness = |turn: &Vector| {
        let back = Turn::new(-turn);
        let mut sums = [0.0, f64::MIN_POSITIVE];
        for &row in &traced {
            let origin = back.of(directions[row]);
            for other in trees[rows[row].0 - 1].nearest(origin.into(), 1, u64::MAX) {
                let chord = RADIUS * (origin - directions[other as usize]).norm();
                let shape = (-2.0 * chord / range).exp();
                sums[0] += shape * residual[row] * residual[other as usize];
                sums[1] += shape * shape;
            }
        }
        sums[0] / sums[1].sqrt()
    };
    let best = |turns: Vec<Vector>| {
        let scores: Vec<f64> = turns.par_iter().map(likeness).collect();
        turns[(0..turns.len()).fold(0, |best, k| if scores[k] > scores[best] { k } else { best })]
    };
    let around = |centre: Vector, frequency: usize, angles: &[f64]| {
        let axes = geodesic::nodes(&geodesic::faces(frequency));
        let others = angles
            .iter()
            .flat_map(|&angle| axes.iter().map(move |axis| centre + angle * axis));
        Vec::from_iter([centre].into_iter().chain(others))
    };
    let angles = Vec::from_iter((0..9).map(|k| 0.8 * 0.6_f64.powi(k)));
    let rough = best(around(Vector::zeros(), 2, &angles));
    let refine = |turn: Vector, share: f64| best(around(turn, 1, &[share * rough.norm()]));
    sphere::velocity_and_spin([0.3, 0.2, 0.1, 0.05].into_iter().fold(rough, refine) / step)
}
