//! Two ways to choose Box and Cox's power λ, each from 0 to 2.

use faer::prelude::*;

use super::Trend;
use crate::communicator::Communicator;
use crate::data::{Record, Transform};
use crate::linalg::{dense, moments, quantile};

/// The λ, to 0.02, at which a score is highest, among those that admit the
/// values.
fn best(values: &[f64], comm: Communicator, score: impl Fn(Transform) -> f64) -> f64 {
    let candidates = (0..=100).map(|k| f64::from(k) / 50.0);
    let admitted = candidates.filter(|&lambda| {
        comm.all(
            values
                .iter()
                .all(|&value| Transform::box_cox(lambda).admits(value)),
        )
    });
    let scored = admitted
        .map(|lambda| (score(Transform::box_cox(lambda)), lambda))
        .filter(|pair| !pair.0.is_nan());
    scored
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map_or(1.0, |best| best.1)
}

/// The one under which independent Gaussian errors about the trend are most
/// likely.
pub fn by_likelihood(record: &Record, trend: &Trend) -> Transform {
    let basis = trend.columns(record, |_| 0.0);
    let basis = basis.subcols(0, trend.count());
    let comm = record.comm;
    Transform::box_cox(best(&record.values, comm, |transform| {
        let mut residual = Mat::from_fn(basis.nrows(), 1, |row, _| {
            transform.forward(record.values[row])
        });
        let overlap = comm.total(dense::product(basis.transpose(), residual.as_ref()));
        dense::add_product(residual.as_mut(), -1.0, basis, overlap.as_ref());
        // Zeros have no density, so they are counted in neither term.
        let positive = || record.values.iter().filter(|&&value| value > 0.0);
        let spread = comm.norm(residual.norm_l2()).ln();
        comm.sum(
            positive()
                .map(|&value| transform.log_slope(value))
                .sum::<f64>()
                - positive().count() as f64 * spread,
        )
    }))
}

/// Hinkley's: the mean, over some groups of rows, of the power that brings the
/// group's mean to its median.
pub fn by_symmetry(record: &Record, groups: &[Vec<usize>]) -> Transform {
    let of_group = |rows: &Vec<usize>| {
        let values: Vec<f64> = rows.iter().map(|&row| record.values[row]).collect();
        let median = quantile(values.clone(), 0.5);
        best(&values, Communicator::ALONE, |transform| {
            let (mean, sd) = moments(
                values
                    .iter()
                    .map(|&value| transform.forward(value))
                    .collect::<Vec<_>>()
                    .into_iter(),
            );
            -((mean - transform.forward(median)) / sd).abs()
        })
    };
    let powers: Vec<f64> = groups
        .iter()
        .filter(|rows| !rows.is_empty())
        .map(of_group)
        .collect();
    Transform::box_cox(moments(powers.into_iter()).0)
}
