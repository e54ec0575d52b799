//! Cressie's weighted least squares: the sum over cells of
//! pairs × (empirical/model − 1)².

use faer::prelude::*;
use rayon::prelude::*;

use super::cells::{Cell, Key};
use crate::error::Result;
use crate::linalg::dense;
use crate::model::LatentModel;
use crate::parameter::Parameters;
use crate::parameter::Parametrisation;
use crate::search::{Surface, maximise};

struct Squares<'a> {
    latent: &'a LatentModel,
    parametrisation: &'a Parametrisation,
    cells: Vec<(&'a Key, &'a Cell)>,
    /// What brings the sum to about the scale of a log-likelihood.
    weight: f64,
    /// For each cell, its weighted residual and then that residual's
    /// derivatives.
    rows: Mat<f64>,
}

impl Surface for Squares<'_> {
    fn limits(&self) -> Vec<[f64; 2]> {
        self.parametrisation.limits()
    }

    fn evaluate(&mut self, working: &mut [f64]) -> Result<f64> {
        let kernel = self.latent.kernel(
            &self.parametrisation.at(working)?,
            1 + self.cells.iter().map(|cell| cell.0.lag).max().unwrap_or(0),
        )?;
        let row = |(key, cell): &(&Key, &Cell)| {
            let mut sums = kernel.sums();
            let root = (self.weight * cell.pairs).sqrt();
            let [model, _] = cell.modelled(&kernel, key.lag, &mut sums);
            let slopes = kernel
                .slopes(&sums)
                .into_iter()
                .map(move |slope| -root * cell.semivariance() * slope / (model * model));
            std::iter::once(root * (cell.semivariance() / model - 1.0))
                .chain(slopes)
                .collect::<Vec<f64>>()
        };
        let rows: Vec<Vec<f64>> = self.cells.par_iter().map(row).collect();
        self.rows = Mat::from_fn(rows.len(), working.len() + 1, |i, k| rows[i][k]);
        Ok(-0.5 * self.rows.col(0).squared_norm_l2())
    }

    fn gradient(&mut self) -> Result<Vec<f64>> {
        Ok(self
            .rows
            .col_iter()
            .skip(1)
            .map(|slopes| -(slopes.transpose() * self.rows.col(0)))
            .collect())
    }

    fn curvature(&mut self) -> Result<Mat<f64>> {
        Ok(dense::product(
            self.rows.get(.., 1..).transpose(),
            self.rows.get(.., 1..),
        ))
    }
}

/// The best parameters for these cells of so many readings, and whether the
/// search converged.
pub fn fit(
    latent: &LatentModel,
    parametrisation: &Parametrisation,
    cells: Vec<(&Key, &Cell)>,
    readings: usize,
) -> Result<(Parameters, bool)> {
    if parametrisation.origin().is_empty() {
        return Ok((parametrisation.start.clone(), true));
    }
    let weight = readings as f64 / cells.iter().map(|cell| cell.1.pairs).sum::<f64>();
    let iterate = maximise(
        &mut Squares {
            latent,
            parametrisation,
            cells,
            weight,
            rows: Mat::new(),
        },
        parametrisation.origin(),
        300,
    )?;
    Ok((parametrisation.value(&iterate.working)?, iterate.converged))
}
