//! What `fit`, `predict` and `validate` need from a family of models, and the parts that families share.

mod chart;
mod coordinate;
mod equation;
pub mod noise;

use std::ops::Range;
use std::sync::Arc;

use faer::{Mat, MatRef};
use rand_chacha::ChaCha8Rng;
use rayon::prelude::*;
use serde::{Deserialize, Serialize};

pub use chart::Chart;
pub use coordinate::Coordinate;
pub use equation::Equation;

use crate::data::Series;
use crate::engine::Stationary;
use crate::engine::plan::{Job, Planned};
use crate::error::Result;
use crate::mesh::Point;
use crate::parameters::Parameters;

/// A field in physical terms, whatever its family calls the parameters.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Character {
    /// The distance at which the correlation has fallen to about 0.13.
    pub range: f64,
    pub sd: f64,
    /// The time in which the largest features, followed as they drift, fade by a factor of e.
    pub decay: f64,
    pub velocity: [f64; 2],
    /// How far a flow that varies departs from `velocity`, as a root mean square.
    pub swirl: f64,
    /// H by rows, scaled to a determinant of one.
    pub anisotropy: [f64; 4],
    pub noise: noise::Noise,
}

impl Character {
    /// A plain field with this range, for when nothing else is known.
    pub fn at_rest(range: f64) -> Self {
        let noise = noise::Noise { sd: 1.0, station_sd: 1.0, station_correlation: 0.5 };
        Self {
            range,
            sd: 1.0,
            decay: 1.0,
            velocity: [0.0; 2],
            swirl: 0.0,
            anisotropy: [1.0, 0.0, 0.0, 1.0],
            noise,
        }
    }

    pub fn speed(&self) -> f64 {
        self.velocity[0].hypot(self.velocity[1])
    }

    /// The root mean square of the local speed.
    pub fn local_speed(&self) -> f64 {
        self.speed().hypot(self.swirl)
    }
}

/// A check that a fit did not pass.
#[derive(Clone, Debug)]
pub struct Warning {
    pub check: &'static str,
    pub message: String,
}

/// Draws of the field, without white noise, a column for each generator.
pub struct Draws {
    pub rows: Mat<f64>,
    pub targets: Mat<f64>,
}

impl Draws {
    pub fn zeros(series: &Series, columns: usize) -> Self {
        Self {
            rows: Mat::zeros(series.rows.count(), columns),
            targets: Mat::zeros(series.targets.count(), columns),
        }
    }

    /// Adds `field(steps into the run, site)` to one column.
    pub fn add(
        &mut self,
        series: &Series,
        run: &Range<usize>,
        column: usize,
        field: impl Fn(usize, usize) -> f64 + Sync,
    ) {
        for (schedule, draws) in [(&series.rows, &mut self.rows), (&series.targets, &mut self.targets)] {
            for step in run.clone() {
                let sums = draws.col_as_slice_mut(column)[schedule.at(step)].par_iter_mut();
                let sites = sums.zip(&schedule.sites[schedule.at(step)]).with_min_len(1024);
                sites.for_each(|(sum, &site)| *sum += field(step - run.start, site as usize));
            }
        }
    }
}

/// Makes draws over one series, one for each of at most eight generators.
pub type Sampler = Box<dyn Fn(&mut [ChaCha8Rng]) -> Draws + Send + Sync>;

/// What every family has.
pub trait Parametric: Send + Sync {
    /// The parameters, starting near `guess`, and bounded to suit data that span `extent`.
    fn coordinates(&self, guess: &Character, extent: f64) -> Vec<Coordinate>;

    fn character(&self, at: &Parameters) -> Character;

    /// Whether the range and the variance exist. Very rough fields have neither.
    fn has_variance(&self) -> bool {
        true
    }

    /// The velocity at each of some points, at a step of the data's clock.
    fn flow(&self, at: &Parameters, points: &[Point], _step: i64) -> Vec<Point> {
        vec![self.character(at).velocity; points.len()]
    }
}

/// Where a family's own way of estimating ended.
pub struct Climbed {
    pub at: Parameters,
    pub iterations: usize,
    pub converged: bool,
}

/// Hears of each iteration's count, log-likelihood and parameters, and may stop the work with an error.
pub type Witness<'a> = &'a (dyn Fn(usize, f64, &Parameters) -> Result<()> + Sync);

/// What a family's own way of estimating is given.
pub struct Climb<'a> {
    pub series: &'a Series,
    pub residual: MatRef<'a, f64>,
    /// The values that the user or a checkpoint gave, and which of them are held.
    pub given: &'a Parameters,
    pub is_fixed: &'a (dyn Fn(&str) -> bool + Sync),
    pub witness: Witness<'a>,
}

/// A Gaussian family, which the engines can condition on data.
pub trait Family: Parametric {
    /// Its covariance or, on a mesh, that of the same equation with constant coefficients on the whole plane.
    fn stationary(&self) -> Arc<dyn Stationary>;

    /// An estimate by a method of the family's own, if it has one that beats the general search.
    fn climb(&self, _climb: &Climb) -> Option<Result<Climbed>> {
        None
    }

    fn engine(&self, job: &Job) -> Result<Planned>;

    fn sampler(&self, job: &Job) -> Result<Sampler>;

    /// The steps, up to `limit`, beyond which observations have no bearing on a prediction.
    fn memory(&self, at: &Parameters, limit: usize) -> Result<usize>;

    /// The family's own checks of a fit to this series.
    fn checks(&self, _at: &Parameters, _series: &Series) -> Result<Vec<Warning>> {
        Ok(Vec::new())
    }
}
