//! The readings that the filter takes in at once.

use std::sync::Arc;

use faer::Mat;

use crate::data::{Series, Site};
use crate::linalg::dense;

/// A block with fewer readings says nothing of the weather.
const FEWEST_READINGS: usize = 12;

/// The readings of some steps, after the few steps that they are given.
pub struct Block {
    pub series: Arc<Series>,
    pub values: Mat<f64>,
    /// The readings beyond those given.
    pub count: f64,
}

impl Block {
    pub fn new(
        steps: usize,
        lags: usize,
        (rows, values): (Vec<(usize, Site)>, Vec<f64>),
    ) -> Option<Self> {
        let count = rows.iter().filter(|row| row.0 >= lags).count();
        (count >= FEWEST_READINGS).then(|| Self {
            series: Series::listing(steps, rows, Vec::new()).into(),
            values: dense::column(&values).to_owned(),
            count: count as f64,
        })
    }
}
