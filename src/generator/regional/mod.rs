//! The `regional-state-space` family of Bessac, Ailliot and Monbet:
//!
//! Y_t = a X_(t+1) + b X_t + c X_(t−1) + e_t,   X_(t+1) = ρ X_t + √(1 − ρ²) ε,
//! e_t ~ N(0, Γ).
//!
//! A station that loads on X_(t+1) sees the regional wind before one that loads
//! on X_(t−1).

mod em;
mod errors;
mod filter;
mod start;

use faer::Mat;
use serde::{Deserialize, Serialize};

pub use em::{Estimated, Setting};
pub use errors::Errors;

use crate::error::Result;
use crate::latent::{Component, Covariance, Part};
use crate::likelihood::Gaussian;
use crate::linalg::{Dual, Real, dense};
use crate::mesh::geometry::centroid;
use crate::mesh::{Bounds, Point};
use crate::parameter::{List, Parameter, Parameters, Scalar, Scales, Start};

/// ρ.
const PERSISTENCE: Scalar = Scalar("persistence");
/// a, b and c.
const LOADINGS: [List; 3] = [
    List("loading_ahead"),
    List("loading_now"),
    List("loading_behind"),
];

/// How a loading may vary among the stations.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Loadings {
    #[default]
    Free,
    /// A polynomial in the coordinates, measured from the middle of the network
    /// in units of half its diagonal.
    Linear,
    Quadratic,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Regional {
    pub step: f64,
    pub loadings: Loadings,
    pub errors: Errors,
    /// The stations, each of which is a variable of the kernel.
    pub points: Vec<Point>,
    /// The standard deviation of the data, as the unit of the loadings.
    pub spread: f64,
}

impl Regional {
    /// The matrix that takes a loading's coefficients to its values at the
    /// stations.
    pub fn basis(&self) -> Mat<f64> {
        let bounds = Bounds::of(self.points.iter().copied());
        let count = self.points.len();
        let monomial = |i: usize, k: usize| {
            let [x, y] = [0, 1].map(|axis| {
                2.0 * (self.points[i][axis] - bounds.centre()[axis]) / bounds.diagonal()
            });
            [1.0, x, y, x * x, x * y, y * y][k]
        };
        match self.loadings {
            Loadings::Free => Mat::identity(count, count),
            Loadings::Linear => Mat::from_fn(count, 3, monomial),
            Loadings::Quadratic => Mat::from_fn(count, 6, monomial),
        }
    }

    /// Each station's three loadings.
    fn loaded<T: Real>(&self, at: &Parameters<T>) -> Result<Vec<[T; 3]>> {
        let basis = self.basis();
        let [a, b, c] = LOADINGS.map(|key| at.read(key));
        let coefficients = [a?, b?, c?];
        let value = |i: usize, own: &Vec<T>| {
            own.iter()
                .zip(basis.row(i).iter())
                .fold(T::default(), |sum, (&x, &weight)| sum + x * weight)
        };
        Ok((0..self.points.len())
            .map(|i| coefficients.each_ref().map(|own| value(i, own)))
            .collect())
    }

    /// A solver needs a trace of noise to tell a target from a reading at the
    /// same place and time. It is taken out of Γ.
    fn trace_sd(&self) -> f64 {
        1e-4 * self.spread
    }

    /// The likelihood that makes the readings' covariance the model's.
    pub fn likelihood(&self) -> Gaussian {
        Gaussian {
            known_sd: Some(self.trace_sd()),
        }
    }
}

impl Component for Regional {
    fn name(&self) -> &str {
        "regional"
    }

    fn parameters(&self, start: &Start) -> Vec<Parameter> {
        let zeros = vec![0.0; self.basis().ncols()];
        let mut all = vec![Parameter::between(PERSISTENCE, 0.5, [-1.0, 1.0])];
        all.extend(LOADINGS.map(|key| Parameter::plain(key, &zeros, 1e6).times(&[self.spread])));
        all.extend(
            self.errors
                .parameters(self.points.len(), self.spread, start.extent),
        );
        all
    }

    fn covariance(&self, at: &Parameters<Dual>) -> Result<Covariance<'_>> {
        let rho = at.read(PERSISTENCE)?;
        let loaded = self.loaded(at)?;
        let errors = self.errors.covariance(at, &self.points)?;
        Ok(Covariance::new(move |lag| {
            let [i, j] = lag.variables;
            // Σ_kl Λ_ik Λ_jl ρ^|lag + l − k|, and Γ at lag 0.
            let powers: [Dual; 5] =
                std::array::from_fn(|shift| rho.powi((lag.steps + shift).abs_diff(2) as i32));
            let term = |(k, l): (usize, usize)| loaded[i][k] * loaded[j][l] * powers[2 + l - k];
            let mut covariance: Dual = (0..9).map(|kl| term((kl / 3, kl % 3))).sum();
            if lag.steps == 0 {
                covariance +=
                    errors[i * self.points.len() + j] - f64::from(i == j) * self.trace_sd().powi(2);
            }
            vec![Part::uniform(covariance)]
        }))
    }

    /// Ten steps more than the regional process, for the errors' echo of it.
    fn memory(&self, at: &Parameters, fraction: f64, _: usize) -> Result<Option<usize>> {
        Ok(Some(
            (fraction.ln() / at.read(PERSISTENCE)?.abs().ln()).min(1e6) as usize + 10,
        ))
    }

    fn variables(&self) -> usize {
        self.points.len()
    }

    fn settings(&self) -> serde_json::Value {
        serde_json::json!(self)
    }

    fn choices(&self) -> serde_json::Value {
        serde_json::json!({ "family": "regional-state-space", "loadings": self.loadings, "errors": self.errors })
    }

    /// The velocity is that of a front which reaches each station at the peak
    /// of its correlation with the regional process.
    fn scales(&self, at: &Parameters) -> Result<Option<Scales>> {
        let loaded = self.loaded(at)?;
        let count = self.points.len();
        let centre = centroid(&self.points);
        let rho = at.read(PERSISTENCE)?;
        let delay = |&[a, b, c]: &[f64; 3]| {
            // The covariances of Y_t with X_(t+1), X_t and X_(t−1).
            let [early, now, late] = [
                a + rho * (b + rho * c),
                b + rho * (a + c),
                c + rho * (b + rho * a),
            ];
            // The peak of the parabola through them, at −1, 0 and 1.
            (late - early) / (2.0 * (2.0 * now - early - late))
        };
        let delays = Mat::from_fn(count, 1, |i, _| {
            self.step * delay(&loaded[i]).clamp(-1.0, 1.0)
        });
        let offsets = Mat::from_fn(count, 2, |i, axis| self.points[i][axis] - centre[axis]);
        // Least squares for p in delay_i = pᵀ(s_i − centre). The velocity is
        // p/‖p‖².
        let slowness = dense::inverse((offsets.transpose() * &offsets).as_ref())
            .map(|inverse| inverse * offsets.transpose() * delays);
        let velocity = slowness.map_or([0.0; 2], |slowness| {
            [0, 1].map(|axis| slowness[(axis, 0)] / slowness.squared_norm_l2())
        });
        Ok(Some(Scales {
            // |ρ| = exp(−step/decay).
            decay: -self.step / rho.abs().max(1e-9).ln(),
            velocity: velocity.map(|v| if v.is_finite() { v } else { 0.0 }),
            has_variance: false,
            ..Scales::at_rest(Bounds::of(self.points.iter().copied()).diagonal())
        }))
    }
}
