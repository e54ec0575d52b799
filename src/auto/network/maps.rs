//! A static field and a nugget, from estimates at the stations whose errors
//! have a known covariance S:
//!
//! ```text
//! b ~ N(mean, Σ),    Σ = sd² exp(−2‖h‖/range) + nugget² I + S.
//! ```

use faer::prelude::*;

use crate::error::Result;
use crate::linalg::{dense, moments};
use crate::mesh::Point;
use crate::mesh::geometry::distance;
use crate::model::Map;
use crate::search::{Surface, Tolerances, maximise};

/// What the stations' own values must gain in log-likelihood over none, for
/// each parameter. A field must then gain Akaike's price over a nugget alone.
const PRICE: f64 = 2.0;
const FIELD_PRICE: f64 = 2.0;
/// The limits of the logarithms of sd, nugget and range. The first two are in
/// units of the estimates' scatter, and the last in extents.
const LIMITS: [[f64; 2]; 3] = [[-6.0, 2.0], [-6.0, 1.0], [-5.0, 2.0]];
const MOST_ITERATIONS: usize = 20;

pub struct Fitted {
    /// One for each column of the estimates.
    pub maps: Vec<Map>,
    /// The effective number of values in them.
    pub freedom: f64,
    /// The log-likelihood over that with no field and no nugget.
    pub gain: f64,
    /// The standard deviation of the error in kriging each station's estimate from the others.
    pub sds: Vec<f64>,
}

/// The log-likelihood of some columns of estimates that share Σ.
struct Likelihood<'a> {
    distances: &'a Mat<f64>,
    extent: f64,
    estimates: MatRef<'a, f64>,
    errors: &'a Mat<f64>,
    unit: f64,
    /// At the last point: sd, nugget and range, the field's covariance, Σ⁻¹,
    /// the means, and Σ⁻¹ (b − mean).
    values: [f64; 3],
    field: Mat<f64>,
    precision: Mat<f64>,
    means: Vec<f64>,
    weights: Mat<f64>,
    /// The working values, which are the nugget's alone or all three.
    free: &'static [usize],
}

impl Likelihood<'_> {
    /// ∂Σ in the logarithm of each free value.
    fn tangents(&self) -> Vec<Mat<f64>> {
        let [_, nugget, range] = self.values;
        let n = self.field.nrows();
        let tangent = |&k: &usize| {
            Mat::from_fn(n, n, |i, j| match k {
                0 => 2.0 * self.field[(i, j)],
                1 => 2.0 * nugget * nugget * f64::from(i == j),
                _ => 2.0 * self.distances[(i, j)] / range * self.field[(i, j)],
            })
        };
        self.free.iter().map(tangent).collect()
    }

    /// The maximum over these values, where the likelihood is left.
    fn maximised(&mut self, free: &'static [usize]) -> Result<f64> {
        self.free = free;
        let start = free.iter().map(|&k| [-0.5, -1.0, -0.7][k]).collect();
        let mut working = maximise(self, start, MOST_ITERATIONS)?.working;
        self.evaluate(&mut working)
    }

    fn fitted(&self, gain: f64) -> Fitted {
        let [sd, nugget, range] = self.values;
        // E[map | b] = b − S Σ⁻¹ (b − mean).
        let values = self.estimates - self.errors * &self.weights;
        let map = |k: usize| Map {
            values: values.col_as_slice(k).to_vec(),
            mean: self.means[k],
            sd,
            range,
            nugget,
            weights: self.weights.col_as_slice(k).to_vec(),
            errors: self
                .errors
                .diagonal()
                .column_vector()
                .iter()
                .copied()
                .collect(),
            companions: Vec::new(),
        };
        // tr(I − S Σ⁻¹), for each column.
        let freedom =
            values.nrows() as f64 - dense::inner(self.errors.as_ref(), self.precision.as_ref());
        Fitted {
            maps: (0..values.ncols()).map(map).collect(),
            freedom: freedom * values.ncols() as f64,
            sds: (0..values.nrows())
                .map(|i| self.precision[(i, i)].sqrt().recip())
                .collect(),
            gain,
        }
    }
}

impl Surface for Likelihood<'_> {
    fn limits(&self) -> Vec<[f64; 2]> {
        self.free.iter().map(|&k| LIMITS[k]).collect()
    }

    fn evaluate(&mut self, working: &mut [f64]) -> Result<f64> {
        let units = [self.unit, self.unit, self.extent];
        self.values = [0.0, 0.0, self.extent];
        self.free
            .iter()
            .zip(working)
            .for_each(|(&k, working)| self.values[k] = units[k] * working.exp());
        let [sd, nugget, range] = self.values;
        let n = self.errors.nrows();
        self.field = Mat::from_fn(n, n, |i, j| match i >= j && sd > 0.0 {
            true => sd * sd * (-2.0 * self.distances[(i, j)] / range).exp(),
            false => 0.0,
        });
        dense::mirror(self.field.as_mut());
        let mut covariance = &self.field + self.errors;
        (0..n).for_each(|i| covariance[(i, i)] += nugget * nugget);
        let factor = dense::root(covariance)?;
        self.precision = dense::invert(factor.as_ref());
        // mean = 1ᵀΣ⁻¹b / 1ᵀΣ⁻¹1.
        let solved = &self.precision * self.estimates;
        self.means = solved
            .col_iter()
            .map(|own| own.sum() / self.precision.sum())
            .collect();
        let residuals = Mat::from_fn(n, self.means.len(), |i, k| {
            self.estimates[(i, k)] - self.means[k]
        });
        self.weights = &self.precision * &residuals;
        let log_det: f64 = (0..n)
            .map(|i| 2.0 * (factor[(i, i)] / self.unit).ln())
            .sum();
        Ok(-0.5
            * (self.means.len() as f64 * log_det
                + dense::inner(residuals.as_ref(), self.weights.as_ref())))
    }

    fn gradient(&mut self) -> Result<Vec<f64>> {
        // ∂ℓ = ½ tr((a aᵀ − Σ⁻¹) ∂Σ) for each column's weights a.
        let excess = &self.weights * self.weights.transpose()
            - Scale(self.means.len() as f64) * &self.precision;
        Ok(self
            .tangents()
            .iter()
            .map(|tangent| 0.5 * dense::inner(excess.as_ref(), tangent.as_ref()))
            .collect())
    }

    fn curvature(&mut self) -> Result<Mat<f64>> {
        // The average information ½ aᵀ ∂Σ Σ⁻¹ ∂Σ′ a.
        let moved: Vec<Mat<f64>> = self
            .tangents()
            .iter()
            .map(|tangent| tangent * &self.weights)
            .collect();
        Ok(Mat::from_fn(moved.len(), moved.len(), |k, l| {
            0.5 * dense::inner(moved[k].as_ref(), (&self.precision * &moved[l]).as_ref())
        }))
    }

    fn tolerances(&self) -> Tolerances {
        Tolerances {
            enough: 0.02,
            ..Tolerances::default()
        }
    }
}

/// The maps of some columns of estimates, unless their errors explain them.
pub fn fit(
    points: &[Point],
    extent: f64,
    estimates: MatRef<'_, f64>,
    errors: &Mat<f64>,
    allows_field: bool,
) -> Result<Option<Fitted>> {
    let scatter = estimates
        .col_iter()
        .map(|own| moments((0..own.nrows()).map(|i| own[i])).1)
        .fold(0.0, f64::hypot);
    if scatter == 0.0 {
        return Ok(None);
    }
    let mut likelihood = Likelihood {
        distances: &Mat::from_fn(points.len(), points.len(), |i, j| {
            distance(points[i], points[j])
        }),
        extent,
        estimates,
        errors,
        unit: scatter,
        values: [0.0; 3],
        field: Mat::new(),
        precision: Mat::new(),
        means: Vec::new(),
        weights: Mat::new(),
        free: &[],
    };
    let none = likelihood.evaluate(&mut [])?;
    let nugget = likelihood.maximised(&[1])? - none;
    let without = (nugget > PRICE).then(|| likelihood.fitted(nugget));
    if !allows_field {
        return Ok(without);
    }
    let both = likelihood.maximised(&[0, 1, 2])? - none;
    let has_field = both > 3.0 * PRICE && both > nugget + FIELD_PRICE;
    Ok(if has_field {
        Some(likelihood.fitted(both))
    } else {
        without
    })
}
