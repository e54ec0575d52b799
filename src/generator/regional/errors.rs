//! Models for Γ, the covariance of what the regional process leaves
//! unexplained.

use faer::prelude::*;
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::latent::equation::{self, ANISOTROPY};
use crate::linalg::{Real, dense};
use crate::mesh::Point;
use crate::parameter::{List, Parameter, Parameters, Parametrisation, Scalar};
use crate::search::{Surface, maximise};

/// Γ by rows, if it is free.
const COVARIANCE: List = List("error_covariance");
/// σ_i.
const SD: List = List("error_sd");
const RANGE: Scalar = Scalar("error_range");
const NUGGET: Scalar = Scalar("error_nugget");

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Errors {
    #[default]
    Full,
    /// Γ_ij = σ_i σ_j (f(d_ij / error_range) + error_nugget δ_ij), with
    /// f(x) = exp(−x²) and an anisotropic distance d.
    Gauss,
    /// The same with f(x) = sin(x)/x.
    Wave,
    Diagonal,
}

impl Errors {
    pub fn parameters(self, count: usize, spread: f64, extent: f64) -> Vec<Parameter> {
        let sds = Parameter::positive(SD, 0.5, [1e-4, 1e2])
            .repeated(count)
            .times(&[spread]);
        match self {
            Self::Full => vec![Parameter::symmetric(COVARIANCE, count).times(&[spread * spread])],
            Self::Diagonal => vec![sds],
            Self::Gauss | Self::Wave => vec![
                sds,
                Parameter::positive(RANGE, 0.3, [1e-3, 1e2]).times(&[extent]),
                Parameter::tensor(ANISOTROPY, [1.0, 0.0, 0.0, 1.0]),
                Parameter::positive(NUGGET, 0.3, [1e-6, 1e3]),
            ],
        }
    }

    /// Γ by rows.
    pub fn covariance<T: Real>(self, at: &Parameters<T>, points: &[Point]) -> Result<Vec<T>> {
        if self == Self::Full {
            return at.read(COVARIANCE);
        }
        let count = points.len();
        let sds = at.read(SD)?;
        let scaled = |shape: &dyn Fn(usize, usize) -> T| {
            (0..count * count)
                .map(|k| sds[k / count] * sds[k % count] * shape(k / count, k % count))
                .collect()
        };
        if self == Self::Diagonal {
            return Ok(scaled(&|i, j| f64::from(i == j).into()));
        }
        let tensor @ [xx, xy, yy] = equation::tensor(at, true)?;
        let area = equation::determinant(tensor) * at.read(RANGE)?.powi(2);
        let nugget = at.read(NUGGET)?;
        Ok(scaled(&|i, j| {
            // (d / range)² = hᵀH⁻¹h / range².
            let [x, y] = [0, 1].map(|axis| points[i][axis] - points[j][axis]);
            let squared = (yy * (x * x) - xy * (2.0 * x * y) + xx * (y * y)) / area;
            match self {
                _ if [x, y] == [0.0; 2] => nugget * f64::from(i == j) + 1.0,
                Self::Wave => squared.sqrt().sin_cos().0 / squared.sqrt(),
                _ => (-squared).exp(),
            }
        }))
    }

    pub fn matrix(self, at: &Parameters, points: &[Point]) -> Result<Mat<f64>> {
        Ok(
            MatRef::from_row_major_slice(&self.covariance(at, points)?, points.len(), points.len())
                .to_owned(),
        )
    }

    /// The parameters under which `steps` errors with these mean products are
    /// most likely.
    pub fn most_likely(
        self,
        parametrisation: &Parametrisation,
        points: &[Point],
        products: Mat<f64>,
        steps: f64,
    ) -> Result<Parameters> {
        if parametrisation.origin().is_empty() {
            return Ok(parametrisation.start.clone());
        } else if self == Self::Full {
            // Γ̂ = S, read from one triangle so that it is exactly symmetric.
            let count = points.len();
            let entry =
                |k: usize| products[((k / count).max(k % count), (k / count).min(k % count))];
            return Ok(parametrisation.start.map(|k, _| entry(k)));
        }
        let mut surface = Products {
            errors: self,
            parametrisation,
            points,
            products,
            steps,
            whitened: Vec::new(),
            misfit: Mat::new(),
        };
        Ok(parametrisation
            .at(&maximise(&mut surface, parametrisation.origin(), 50)?.working)?
            .value)
    }
}

/// −(steps/2)(log det Γ + tr Γ⁻¹S).
struct Products<'a> {
    errors: Errors,
    parametrisation: &'a Parametrisation,
    points: &'a [Point],
    products: Mat<f64>,
    steps: f64,
    /// L⁻¹ ∂Γ L⁻ᵀ along each tangent, and L⁻¹ S L⁻ᵀ − I.
    whitened: Vec<Mat<f64>>,
    misfit: Mat<f64>,
}

impl Surface for Products<'_> {
    fn limits(&self) -> Vec<[f64; 2]> {
        self.parametrisation.limits()
    }

    fn evaluate(&mut self, working: &mut [f64]) -> Result<f64> {
        let at = self.parametrisation.at(working)?;
        let count = self.points.len();
        let mut factor = self.errors.matrix(&at.value, self.points)?;
        let log_det = dense::cholesky(factor.as_mut())?;
        let whiten = |mut matrix: Mat<f64>| {
            dense::solve_lower(factor.as_ref(), matrix.as_mut());
            dense::solve_lower(factor.as_ref(), matrix.as_mut().transpose_mut());
            matrix
        };
        let slope = |tangent: &Parameters| {
            let entries = self
                .errors
                .covariance(&at.value.along(tangent), self.points)?;
            Ok(whiten(Mat::from_fn(count, count, |i, j| {
                entries[i * count + j].slope
            })))
        };
        self.whitened = at.tangents.iter().map(slope).collect::<Result<_>>()?;
        self.misfit = whiten(self.products.clone()) - Mat::<f64>::identity(count, count);
        // With Γ = L Lᵀ, the misfit's trace is tr Γ⁻¹S less a constant.
        Ok(-0.5 * self.steps * (log_det + self.misfit.diagonal().column_vector().sum()))
    }

    fn gradient(&mut self) -> Result<Vec<f64>> {
        // ∂ℓ/∂θ_k = (steps/2) tr(Γ⁻¹ ∂_kΓ (Γ⁻¹S − I)).
        Ok(self
            .whitened
            .iter()
            .map(|slope| 0.5 * self.steps * dense::inner(slope.as_ref(), self.misfit.as_ref()))
            .collect())
    }

    fn curvature(&mut self) -> Result<Mat<f64>> {
        let all = &self.whitened;
        // Fisher's information, (steps/2) tr(Γ⁻¹ ∂_kΓ Γ⁻¹ ∂_lΓ).
        Ok(Mat::from_fn(all.len(), all.len(), |k, l| {
            0.5 * self.steps * dense::inner(all[k].as_ref(), all[l].as_ref())
        }))
    }
}
