//! Models for Γ, the covariance of what the regional process leaves unexplained.

use faer::prelude::*;
use serde::{Deserialize, Serialize};

use crate::error::Result;
use crate::family::{Chart, Coordinate, Equation};
use crate::linalg::{Real, dense};
use crate::mesh::Point;
use crate::parameters::Parameters;
use crate::search::{Surface, maximise};

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Errors {
    #[default]
    Full,
    /// Γ_ij = σ_i σ_j (f(d_ij / error_range) + error_nugget δ_ij), with f(x) = exp(−x²) and an anisotropic distance d.
    #[serde(alias = "gaussian")]
    Gauss,
    /// The same with f(x) = sin(x)/x.
    Wave,
    Diagonal,
}

impl Errors {
    pub fn coordinates(self, count: usize, spread: f64, extent: f64) -> Vec<Coordinate> {
        let sds = Coordinate::positive("error_sd", 0.5, [1e-4, 1e2])
            .repeated(count)
            .in_units(move |_, _| spread.into());
        match self {
            Self::Full => vec![
                Coordinate::symmetric("error_covariance", count)
                    .in_units(move |_, _| (spread * spread).into()),
            ],
            Self::Diagonal => vec![sds],
            Self::Gauss | Self::Wave => vec![
                sds,
                Coordinate::positive("error_range", 0.3, [1e-3, 1e2]).in_units(move |_, _| extent.into()),
                Coordinate::tensor("anisotropy", [1.0, 0.0, 0.0, 1.0]),
                Coordinate::positive("error_nugget", 0.3, [1e-6, 1e3]),
            ],
        }
    }

    /// Γ by rows.
    pub fn covariance<T: Real>(self, at: &Parameters<T>, points: &[Point]) -> Vec<T> {
        let (count, ([xx, xy, yy], determinant)) = (points.len(), Equation::tensor(at));
        let entry = |(i, j): (usize, usize)| {
            let [x, y] = [0, 1].map(|axis| points[i][axis] - points[j][axis]);
            let squared = || {
                (yy * (x * x) - xy * (2.0 * x * y) + xx * (y * y))
                    / (determinant * at.number("error_range").powi(2))
            };
            let shape = match self {
                Self::Full => return at.of("error_covariance", i * count + j),
                Self::Diagonal => f64::from(i == j).into(),
                _ if [x, y] == [0.0; 2] => at.number("error_nugget") * f64::from(i == j) + 1.0,
                Self::Gauss => (-squared()).exp(),
                Self::Wave => squared().sqrt().sin_cos().0 / squared().sqrt(),
            };
            at.of("error_sd", i) * at.of("error_sd", j) * shape
        };
        (0..count * count).map(|k| entry((k / count, k % count))).collect()
    }

    pub fn matrix(self, at: &Parameters, points: &[Point]) -> Mat<f64> {
        MatRef::from_row_major_slice(&self.covariance(at, points), points.len(), points.len()).to_owned()
    }

    /// The chart's parameters under which `steps` errors with these mean products are most likely.
    pub fn most_likely(
        self,
        chart: &Chart,
        points: &[Point],
        products: Mat<f64>,
        steps: f64,
    ) -> Result<Parameters> {
        if chart.origin().is_empty() {
            return Ok(chart.start.clone());
        } else if self == Self::Full {
            let count = points.len();
            let entry = |k: usize| products[((k / count).max(k % count), (k / count).min(k % count))];
            return Ok(chart.start.map(|k, _| entry(k)));
        }
        let mut surface = Products {
            errors: self,
            chart,
            points,
            products,
            steps,
            whitened: Vec::new(),
            misfit: Mat::new(),
        };
        Ok(chart.at(&maximise(&mut surface, chart.origin(), 50)?.working).value)
    }
}

/// −(steps/2)(log det Γ + tr Γ⁻¹S).
struct Products<'a> {
    errors: Errors,
    chart: &'a Chart,
    points: &'a [Point],
    products: Mat<f64>,
    steps: f64,
    /// L⁻¹ ∂Γ L⁻ᵀ along each tangent, and L⁻¹ S L⁻ᵀ − I.
    whitened: Vec<Mat<f64>>,
    misfit: Mat<f64>,
}

impl Surface for Products<'_> {
    fn limits(&self) -> Vec<[f64; 2]> {
        self.chart.limits()
    }

    fn evaluate(&mut self, working: &mut [f64]) -> Result<f64> {
        let (at, count) = (self.chart.at(working), self.points.len());
        let mut factor = self.errors.matrix(&at.value, self.points);
        let log_det = dense::cholesky(factor.as_mut())?;
        let whiten = |mut matrix: Mat<f64>| {
            dense::solve_lower(factor.as_ref(), matrix.as_mut());
            dense::solve_lower(factor.as_ref(), matrix.as_mut().transpose_mut());
            matrix
        };
        let slope = |tangent: &Parameters| {
            let entries = self.errors.covariance(&at.value.along(tangent), self.points);
            whiten(Mat::from_fn(count, count, |i, j| entries[i * count + j].slope))
        };
        self.whitened = at.tangents.iter().map(slope).collect();
        self.misfit = whiten(self.products.clone()) - Mat::<f64>::identity(count, count);
        Ok(-0.5 * self.steps * (log_det + self.misfit.diagonal().column_vector().sum()))
    }

    fn gradient(&mut self) -> Result<Vec<f64>> {
        Ok(self
            .whitened
            .iter()
            .map(|slope| 0.5 * self.steps * dense::inner(slope.as_ref(), self.misfit.as_ref()))
            .collect())
    }

    fn curvature(&mut self) -> Result<Mat<f64>> {
        let all = &self.whitened;
        Ok(Mat::from_fn(all.len(), all.len(), |k, l| {
            0.5 * self.steps * dense::inner(all[k].as_ref(), all[l].as_ref())
        }))
    }
}
