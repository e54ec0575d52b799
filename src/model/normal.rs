//! The normal equations of generalised least squares: all that the likelihood needs from an engine.

use std::f64::consts::TAU;

use faer::prelude::*;
use serde::{Deserialize, Serialize};

use crate::engine::{Accuracy, Engine};
use crate::error::{Error, Result};
use crate::linalg::{Linearised, dense};
use crate::parameters::Parameters;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Normal {
    /// XᵀC⁻¹X by columns, where X is the design and then the response.
    products: Vec<f64>,
    pub log_det: f64,
    pub count: usize,
}

/// The estimate of the mean's coefficients.
pub struct Gls {
    /// Minus the coefficients, then one: X times these is the residual r.
    pub contrast: Mat<f64>,
    pub covariance: Mat<f64>,
    /// rᵀC⁻¹r.
    pub quadratic: f64,
}

/// Factorises, with more effort until the engine meets this accuracy. Returns log det C.
pub fn settle(engine: &mut dyn Engine, at: &Linearised<Parameters>, accuracy: Accuracy) -> Result<f64> {
    loop {
        let log_det = engine.factorise(at)?;
        if !engine.sharpen(accuracy) {
            return Ok(log_det);
        }
    }
}

impl Normal {
    pub fn new(
        engine: &mut dyn Engine,
        at: &Linearised<Parameters>,
        accuracy: Accuracy,
        columns: MatRef<'_, f64>,
    ) -> Result<Self> {
        let (log_det, solution) = loop {
            let found = engine.evaluate(at, columns)?;
            if !engine.sharpen(accuracy) {
                break found;
            }
        };
        let products = engine.team().total(dense::product(columns.transpose(), solution.as_ref()));
        let products: Vec<f64> =
            (0..columns.ncols()).flat_map(|k| products.col_as_slice(k).to_vec()).collect();
        if !products.iter().chain([&log_det]).all(|x| x.is_finite()) {
            return Err(Error::Numerical(
                "the likelihood overflows at these parameters: check them against the data's units".into(),
            ));
        }
        Ok(Self { products, log_det, count: engine.team().count(columns.nrows()) })
    }

    /// The columns of X.
    pub fn width(&self) -> usize {
        self.products.len().isqrt()
    }

    pub fn gls(&self) -> Result<Gls> {
        let (products, count) =
            (MatRef::from_column_major_slice(&self.products, self.width(), self.width()), self.width() - 1);
        let covariance = dense::inverse(products.get(..count, ..count))?;
        let mut contrast = Mat::from_fn(count + 1, 1, |k, _| f64::from(k == count));
        dense::add_product(
            contrast.subrows_mut(0, count),
            -1.0,
            covariance.as_ref(),
            products.get(..count, count..),
        );
        Ok(Gls {
            quadratic: dense::inner(products.get(.., count..), contrast.as_ref()),
            contrast,
            covariance,
        })
    }

    pub fn loglik(&self) -> Result<f64> {
        Ok(-0.5 * (self.count as f64 * TAU.ln() + self.log_det + self.gls()?.quadratic))
    }

    /// The same data under the covariance `factor` C.
    pub fn scaled(&self, factor: f64) -> Self {
        let products = self.products.iter().map(|product| product / factor).collect();
        Self { products, log_det: self.log_det + self.count as f64 * factor.ln(), count: self.count }
    }

    /// Adds what `longer` has over `shorter`.
    pub fn extend(&mut self, longer: &Self, shorter: &Self) {
        self.products
            .iter_mut()
            .zip(longer.products.iter().zip(&shorter.products))
            .for_each(|(sum, (a, b))| *sum += a - b);
        (self.log_det, self.count) =
            (self.log_det + longer.log_det - shorter.log_det, self.count + longer.count - shorter.count);
    }
}

impl Gls {
    /// The coefficients on the trend's basis.
    pub fn coefficients(&self) -> Mat<f64> {
        -self.contrast.subrows(0, self.covariance.nrows())
    }

    /// For each row g of columns like X's: g times the contrast, and the variance that the estimate gives it.
    pub fn apply(&self, columns: MatRef<'_, f64>) -> (Vec<f64>, Vec<f64>) {
        let design = columns.subcols(0, self.covariance.nrows());
        let spread = dense::product(design, self.covariance.as_ref());
        let variance = |row: usize| (0..design.ncols()).map(|k| design[(row, k)] * spread[(row, k)]).sum();
        (
            dense::product(columns, self.contrast.as_ref()).col_as_slice(0).to_vec(),
            (0..columns.nrows()).map(variance).collect(),
        )
    }
}
