//! The `regional-state-space` family of Bessac, Ailliot and Monbet:
//!
//! Y_t = a X_(t+1) + b X_t + c X_(t−1) + e_t,   X_(t+1) = ρ X_t + √(1 − ρ²) ε,   e_t ~ N(0, Γ).
//!
//! A station that loads on X_(t+1) sees the regional wind before one that loads on X_(t−1).

mod em;
mod errors;
mod filter;
mod start;

use std::sync::Arc;

use faer::Mat;
use serde::{Deserialize, Serialize};

pub use errors::Errors;

use crate::covariance::sampler;
use crate::engine::Stationary;
use crate::engine::plan::{self, Job, Planned};
use crate::error::Result;
use crate::family::{Character, Climb, Climbed, Coordinate, Family, Parametric, Sampler};
use crate::kernel::{Kernel, Lag, Profile};
use crate::linalg::{Dual, Linearised, Real, dense};
use crate::mesh::geometry::centroid;
use crate::mesh::{Bounds, Point};
use crate::parameters::Parameters;

/// a, b and c.
const LOADINGS: [&str; 3] = ["loading_ahead", "loading_now", "loading_behind"];

/// How a loading may vary among the stations.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Loadings {
    #[default]
    Free,
    /// A polynomial in the coordinates, measured from the middle of the network in units of half its diagonal.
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
    /// The matrix that takes a loading's coefficients to its values at the stations.
    pub fn basis(&self) -> Mat<f64> {
        let (bounds, count) = (Bounds::of(self.points.iter().copied()), self.points.len());
        let monomial = |i: usize, k: usize| {
            let [x, y] =
                [0, 1].map(|axis| 2.0 * (self.points[i][axis] - bounds.centre()[axis]) / bounds.diagonal());
            [1.0, x, y, x * x, x * y, y * y][k]
        };
        match self.loadings {
            Loadings::Free => Mat::identity(count, count),
            Loadings::Linear => Mat::from_fn(count, 3, monomial),
            Loadings::Quadratic => Mat::from_fn(count, 6, monomial),
        }
    }

    /// Each station's three loadings.
    fn loaded<T: Real>(&self, at: &Parameters<T>) -> Vec<[T; 3]> {
        let basis = self.basis();
        let value = |i: usize, name| {
            (0..basis.ncols()).fold(T::default(), |sum, k| sum + at.of(name, k) * basis[(i, k)])
        };
        (0..self.points.len()).map(|i| LOADINGS.map(|name| value(i, name))).collect()
    }

    fn lags(&self, at: &Parameters<Dual>, lags: usize) -> impl Iterator<Item = Lag> + use<> {
        // The engines need a trace of white noise to tell a target from a reading at the same place and time.
        const WHITE: f64 = 1e-7;
        let (loaded, errors, count) =
            (self.loaded(at), self.errors.covariance(at, &self.points), self.points.len());
        let powers: Vec<Dual> =
            (0..lags + 2).map(|power| at.number("persistence").powi(power as i32)).collect();
        Kernel::listing(count, lags).map(move |(lag, i, j)| {
            let term = |k: usize| loaded[i][k / 3] * loaded[j][k % 3] * powers[(lag + k % 3).abs_diff(k / 3)];
            let (error, nugget) = (
                errors[i * count + j] * f64::from(lag == 0),
                errors[i * count + j] * WHITE * f64::from(lag == 0 && i == j),
            );
            Lag { regional: (0..9).map(term).sum::<Dual>() + error - nugget, nugget, ..Lag::default() }
        })
    }

    /// The steps in which the regional process fades to this fraction, and ten more for the errors' echo of it.
    fn fading(at: &Parameters, fraction: f64) -> usize {
        (fraction.ln() / at.number("persistence").abs().ln()).min(1e6) as usize + 10
    }
}

impl Stationary for Regional {
    fn kernel(&self, at: &Linearised<Parameters>, lags: usize) -> Kernel {
        let classes =
            at.build(|at, part| self.lags(at, lags).map(|lag| lag.numbers(part)).collect::<Vec<_>>());
        let unused = std::iter::repeat_n(Arc::new(Profile::cauchy(1.0)), classes.value.len()).collect();
        Kernel::new(self.points.len(), classes, unused)
    }
}

impl Parametric for Regional {
    fn coordinates(&self, _: &Character, extent: f64) -> Vec<Coordinate> {
        let (zeros, spread) = (vec![0.0; self.basis().ncols()], self.spread);
        let loadings =
            LOADINGS.map(|name| Coordinate::plain(name, &zeros, 1e6).in_units(move |_, _| spread.into()));
        let persistence = Coordinate::between("persistence", 0.5, [-1.0, 1.0]);
        [persistence]
            .into_iter()
            .chain(loadings)
            .chain(self.errors.coordinates(self.points.len(), spread, extent))
            .collect()
    }

    /// The velocity is that of a front which reaches each station at the peak of its correlation with the regional process.
    fn character(&self, at: &Parameters) -> Character {
        let (count, centre, rho) = (self.points.len(), centroid(&self.points), at.number("persistence"));
        let delay = |&[a, b, c]: &[f64; 3]| {
            let [early, now, late] = [a + rho * (b + rho * c), b + rho * (a + c), c + rho * (b + rho * a)];
            (late - early) / (2.0 * (2.0 * now - early - late))
        };
        let delays = Mat::from_fn(count, 1, |i, _| self.step * delay(&self.loaded(at)[i]).clamp(-1.0, 1.0));
        let offsets = Mat::from_fn(count, 2, |i, axis| self.points[i][axis] - centre[axis]);
        let slowness = dense::inverse((offsets.transpose() * &offsets).as_ref())
            .map(|inverse| inverse * offsets.transpose() * delays);
        let velocity = slowness
            .map_or([0.0; 2], |slowness| [0, 1].map(|axis| slowness[(axis, 0)] / slowness.squared_norm_l2()));
        Character {
            decay: -self.step / rho.abs().max(1e-9).ln(),
            velocity: velocity.map(|v| if v.is_finite() { v } else { 0.0 }),
            ..Character::at_rest(Bounds::of(self.points.iter().copied()).diagonal())
        }
    }

    fn has_variance(&self) -> bool {
        false
    }
}

impl Family for Regional {
    fn stationary(&self) -> Arc<dyn Stationary> {
        Arc::new(self.clone())
    }

    fn climb(&self, climb: &Climb) -> Option<Result<Climbed>> {
        Some(em::climb(self, climb))
    }

    fn engine(&self, job: &Job) -> Result<Planned> {
        plan::for_kernel(self.stationary(), Self::fading(job.at, 0.01).min(48), plan::Fading::Geometric, job)
    }

    fn sampler(&self, job: &Job) -> Result<Sampler> {
        sampler::choose(self, None, job)
    }

    fn memory(&self, at: &Parameters, limit: usize) -> Result<usize> {
        Ok(Self::fading(at, 1e-9).min(limit))
    }
}
