//! Score tests for a memory and for a flow, under a model whose steps are independent.
//!
//! The field of one step, moved by some shift, is tried as a covariate f of the next. With
//! α = C⁻¹r, its χ² is (αᵀf)² / fᵀC⁻¹f.

use std::f64::consts::TAU;

use faer::prelude::*;
use rayon::prelude::*;

use crate::data::Series;
use crate::error::Result;
use crate::linalg::dot;
use crate::mesh::geometry::distance;
use crate::mesh::{Bounds, Point};

/// A step's field is held on this many nodes each way.
const NODES: usize = 40;
/// A step is set beside the last one that has readings, up to this far back.
const MOST_LAG: usize = 3;

#[derive(Clone, Copy)]
pub struct Signs {
    /// The χ² with no shift.
    pub at_rest: f64,
    /// The best shift in a step, and its χ².
    pub shift: Point,
    pub moved: f64,
}

/// One step's field, up to a factor.
struct Raster {
    bounds: Bounds,
    values: Vec<f64>,
}

impl Raster {
    /// Kriging's Σ α_j k(s − s_j), with Matérn's k for ν = 3/2.
    fn new(series: &Series, step: usize, alpha: &[f64], bounds: Bounds, range: f64) -> Self {
        let kappa = 12_f64.sqrt() / range;
        let value = |node: Point| {
            let near = series
                .rows
                .at(step)
                .map(|row| (alpha[row], kappa * distance(node, series.site(row).point)));
            near.filter(|own| own.1 < 8.0)
                .map(|(alpha, r)| alpha * (1.0 + r) * (-r).exp())
                .sum()
        };
        Self {
            bounds,
            values: bounds.lattice([NODES; 2]).into_iter().map(value).collect(),
        }
    }

    /// Bilinear within its bounds, and zero beyond them.
    fn at(&self, point: Point) -> f64 {
        let last = (NODES - 1) as f64;
        let [u, v] = [0, 1]
            .map(|axis| last * (point[axis] - self.bounds.low[axis]) / self.bounds.sides()[axis]);
        if !(0.0..last).contains(&u) || !(0.0..last).contains(&v) {
            return 0.0;
        }
        let first = v as usize * NODES + u as usize;
        let along = |k: usize| self.values[k] + u.fract() * (self.values[k + 1] - self.values[k]);
        along(first) + v.fract() * (along(first + NODES) - along(first))
    }
}

impl Signs {
    /// `solve` gives C⁻¹x, and `range` is the field's.
    pub fn new(
        series: &Series,
        alpha: &[f64],
        range: f64,
        solve: impl Fn(MatRef<'_, f64>) -> Result<Mat<f64>>,
    ) -> Result<Self> {
        let region = series.bounds();
        let extent = region.diagonal();
        let range = range.max(extent / 15.0).min(extent / 2.0);
        let bounds = Bounds {
            low: region.low.map(|x| x - range / 2.0),
            high: region.high.map(|x| x + range / 2.0),
        };
        let is_read = |&step: &usize| !series.rows.at(step).is_empty();
        let pairs = series.runs.iter().flat_map(|run| {
            let read = run.clone().filter(is_read);
            read.clone()
                .zip(read.skip(1))
                .filter(|(before, step)| step - before <= MOST_LAG)
        });
        let pairs = Vec::from_iter(pairs);
        let rasters: Vec<_> = pairs
            .par_iter()
            .map(|pair| Raster::new(series, pair.0, alpha, bounds, range))
            .collect();

        let lengths = (2..12)
            .map(|k| extent * (-f64::from(k) / 2.0).exp2())
            .filter(|&length| length > range / 10.0);
        let ring = |length: f64| {
            (0..16)
                .map(|k| f64::from(k) * TAU / 16.0)
                .map(move |angle| [length * angle.cos(), length * angle.sin()])
        };
        let shifts = Vec::from_iter([[0.0; 2]].into_iter().chain(lengths.flat_map(ring)));
        let mut covariates = Mat::zeros(alpha.len(), shifts.len());
        covariates
            .par_col_iter_mut()
            .zip(&shifts)
            .for_each(|(mut column, shift)| {
                for (&(before, step), raster) in pairs.iter().zip(&rasters) {
                    let lag = (step - before) as f64;
                    for row in series.rows.at(step) {
                        let point = series.site(row).point;
                        column[row] = raster.at([0, 1].map(|axis| point[axis] - lag * shift[axis]));
                    }
                }
            });
        let solved = solve(covariates.as_ref())?;
        let square = |k: usize| {
            let f = covariates.col_as_slice(k);
            dot(alpha, f).max(0.0).powi(2) / dot(f, solved.col_as_slice(k)).max(f64::MIN_POSITIVE)
        };
        let best = (0..shifts.len())
            .map(|k| (square(k), k))
            .fold(
                (0.0, 0),
                |best, own| if own.0 > best.0 { own } else { best },
            );
        Ok(Self {
            at_rest: square(0),
            shift: shifts[best.1],
            moved: best.0,
        })
    }
}
