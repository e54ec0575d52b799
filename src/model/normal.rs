//! The normal equations of generalised least squares: all that the likelihood
//! needs from a solver.
//!
//! X = [F Z y] holds the mean's design, the columns of any static components,
//! and the response. The coefficients b of F are estimated. Those of Z have the
//! prior N(0, K), and are integrated out.

use std::f64::consts::TAU;
use std::ops::Range;

use faer::prelude::*;
use serde::{Deserialize, Serialize};

use crate::error::{Error, Result};
use crate::linalg::dense;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Normal {
    /// G = XᵀC⁻¹X by columns, where C leaves out the static components.
    products: Vec<f64>,
    /// K by columns.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    prior: Vec<f64>,
    pub log_det: f64,
    pub count: usize,
}

/// The estimate of b, with the posterior mean of the static components at their
/// knots.
pub struct Gls {
    /// Minus the coefficients, then one: X times these is the residual r.
    pub contrast: Mat<f64>,
    /// A square root of their covariance.
    pub root: Mat<f64>,
    /// The columns of Z.
    pub knots: Range<usize>,
    /// A square root of the knots' covariance S, were b known.
    pub knot_root: Mat<f64>,
    /// The quadratic form in the likelihood, and what the static components add
    /// to its log-determinant.
    pub quadratic: f64,
    log_det: f64,
}

fn square(values: &[f64]) -> MatRef<'_, f64> {
    let size = values.len().isqrt();
    MatRef::from_column_major_slice(values, size, size)
}

fn by_columns(matrix: &Mat<f64>) -> Vec<f64> {
    (0..matrix.ncols())
        .flat_map(|k| matrix.col_as_slice(k))
        .copied()
        .collect()
}

impl Normal {
    pub fn new(products: &Mat<f64>, prior: &Mat<f64>, log_det: f64, count: usize) -> Result<Self> {
        let products = by_columns(products);
        if !products.iter().chain([&log_det]).all(|x| x.is_finite()) {
            return Err(Error::Numerical(
                "the likelihood overflows at these parameters: check them \
                 against the data's units"
                    .into(),
            ));
        }
        Ok(Self {
            products,
            prior: by_columns(prior),
            log_det,
            count,
        })
    }

    /// G.
    pub fn products(&self) -> MatRef<'_, f64> {
        square(&self.products)
    }

    fn knots(&self) -> Range<usize> {
        let count = self.products().ncols() - 1;
        count - square(&self.prior).ncols()..count
    }

    pub fn gls(&self) -> Result<Gls> {
        let products = self.products();
        let knots = self.knots();
        let count = knots.end;
        // With K = L Lᵀ, the coefficients are T u for T = diag(I, L), and the
        // prior of the knots' u is N(0, I).
        let mut change = Mat::<f64>::identity(count, count);
        change
            .get_mut(knots.clone(), knots.clone())
            .copy_from(dense::root(square(&self.prior).to_owned())?);
        let mut precision = dense::product(
            change.transpose(),
            dense::product(products.get(..count, ..count), change.as_ref()).as_ref(),
        );
        knots.clone().for_each(|k| precision[(k, k)] += 1.0);
        // For a precision P = R Rᵀ of some of the u, their coefficients'
        // covariance has the root T R⁻ᵀ.
        let root_of = |part: Range<usize>| -> Result<_> {
            let mut factor = precision.get(part.clone(), part.clone()).to_owned();
            let log_det = dense::cholesky(factor.as_mut())?;
            let mut root = change.get(part.clone(), part).to_owned();
            dense::solve_lower(factor.as_ref(), root.as_mut().transpose_mut());
            Ok((root, log_det))
        };
        let (root, _) = root_of(0..count)?;
        // log det(C + Z K Zᵀ) = log det C + log det(I + Lᵀ ZᵀC⁻¹Z L).
        let (knot_root, log_det) = root_of(knots.clone())?;
        let mut contrast = Mat::from_fn(count + 1, 1, |k, _| f64::from(k == count));
        let whitened = dense::product(root.transpose(), products.get(..count, count..));
        dense::add_product(
            contrast.subrows_mut(0, count),
            -1.0,
            root.as_ref(),
            whitened.as_ref(),
        );
        Ok(Gls {
            quadratic: dense::inner(products.get(.., count..), contrast.as_ref()),
            contrast,
            root,
            knots,
            knot_root,
            log_det,
        })
    }

    pub fn loglik(&self) -> Result<f64> {
        let gls = self.gls()?;
        Ok(-0.5 * (self.count as f64 * TAU.ln() + self.log_det + gls.log_det + gls.quadratic))
    }

    /// The same data when every covariance is `factor` times as large.
    pub fn scaled(&self, factor: f64) -> Self {
        Self {
            products: self
                .products
                .iter()
                .map(|product| product / factor)
                .collect(),
            prior: self
                .prior
                .iter()
                .map(|covariance| covariance * factor)
                .collect(),
            log_det: self.log_det + self.count as f64 * factor.ln(),
            count: self.count,
        }
    }

    /// These equations with what `longer` has over `shorter`. Those two may
    /// have more knots, which no earlier row reads.
    pub fn extended(&self, longer: &Self, shorter: &Self) -> Self {
        let known = self.knots().end;
        let response = longer.knots().end;
        let own = |k: usize| {
            if k == response {
                Some(known)
            } else {
                (k < known).then_some(k)
            }
        };
        let entry = |i: usize, j: usize| {
            own(i).zip(own(j)).map_or(0.0, |cell| self.products()[cell])
                + (longer.products()[(i, j)] - shorter.products()[(i, j)])
        };
        Self {
            products: by_columns(&Mat::from_fn(response + 1, response + 1, entry)),
            prior: longer.prior.clone(),
            log_det: self.log_det + longer.log_det - shorter.log_det,
            count: self.count + longer.count - shorter.count,
        }
    }
}

impl Gls {
    /// b on the trend's basis.
    pub fn coefficients(&self) -> Mat<f64> {
        -self.contrast.subrows(0, self.knots.start)
    }

    /// For each row g of columns like X's: g times the contrast, and the
    /// variance that the coefficients give it.
    pub fn apply(&self, columns: MatRef<'_, f64>) -> (Vec<f64>, Vec<f64>) {
        let spread = dense::product(
            self.root.transpose(),
            columns.subcols(0, self.knots.end).transpose(),
        );
        (
            dense::product(columns, self.contrast.as_ref())
                .col_as_slice(0)
                .to_vec(),
            spread
                .col_iter()
                .map(|column| column.iter().map(|x| x * x).sum())
                .collect(),
        )
    }
}
