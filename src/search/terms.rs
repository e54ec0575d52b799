//! Small problems, whose gradient and curvature come from dual numbers.

use faer::Mat;

use super::{Surface, maximise};
use crate::error::Result;
use crate::linalg::{Dual, dense};

struct Terms<F> {
    limits: Vec<[f64; 2]>,
    log_densities: F,
    /// The derivative of each term in each working value.
    scores: Mat<f64>,
}

impl<F: Fn(&[Dual]) -> Vec<Dual>> Surface for Terms<F> {
    fn limits(&self) -> Vec<[f64; 2]> {
        self.limits.clone()
    }

    fn evaluate(&mut self, working: &mut [f64]) -> Result<f64> {
        let along = |k: usize| {
            let duals: Vec<Dual> = (0..working.len())
                .map(|l| Dual::new(working[l], f64::from(l == k)))
                .collect();
            (self.log_densities)(&duals)
        };
        let columns: Vec<Vec<Dual>> = (0..working.len()).map(along).collect();
        self.scores = Mat::from_fn(columns[0].len(), columns.len(), |i, k| columns[k][i].slope);
        Ok(columns[0].iter().map(|term| term.value).sum())
    }

    fn gradient(&mut self) -> Result<Vec<f64>> {
        Ok(self.scores.col_iter().map(|column| column.sum()).collect())
    }

    fn curvature(&mut self) -> Result<Mat<f64>> {
        // Σ_i g_i g_iᵀ over the terms' scores (Berndt, Hall, Hall and Hausman).
        Ok(dense::product(
            self.scores.transpose(),
            self.scores.as_ref(),
        ))
    }
}

/// The values, each given as its start and its limits, under which some
/// independent readings are most likely.
pub fn most_likely<const N: usize>(
    unknowns: [(f64, [f64; 2]); N],
    log_densities: impl Fn([Dual; N]) -> Vec<Dual>,
) -> Result<[f64; N]> {
    let mut terms = Terms {
        limits: unknowns.iter().map(|unknown| unknown.1).collect(),
        log_densities: |duals: &[Dual]| log_densities(std::array::from_fn(|k| duals[k])),
        scores: Mat::new(),
    };
    let iterate = maximise(&mut terms, unknowns.map(|unknown| unknown.0).to_vec(), 200)?;
    Ok(std::array::from_fn(|k| iterate.working[k]))
}
