//! The static components as columns of the trend.
//!
//! They never forget, so no filter could hold them in a window. Their values s
//! at some knots are coefficients instead, with the prior N(0, K), and the rows
//! read them as Z s. That serves every solver alike, and carries the map across
//! gaps, replicates and updates.

use std::collections::HashMap;

use faer::prelude::*;
use indexmap::IndexSet;
use serde::{Deserialize, Serialize};

use crate::data::{Record, Site};
use crate::error::Result;
use crate::latent::{Kernel, Sum};
use crate::linalg::{Linearised, dense};
use crate::mesh::{Bounds, Point};
use crate::parameter::Parameters;

/// Up to this many places are each a knot, which is exact.
const MOST_PLACES: usize = 1000;
/// A lattice has as many knots as keep Z within this many entries, and within
/// these limits.
const ENTRIES: usize = 20_000_000;
const LATTICE: [usize; 2] = [64, 625];

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Knots {
    Places(Vec<Point>),
    /// Between these knots the map is bilinear.
    Lattice {
        bounds: Bounds,
        counts: [usize; 2],
    },
}

/// How some places read the knots.
pub struct Interpolation {
    /// A row for each place, and a column for each knot.
    pub weights: Mat<f64>,
    /// The places that the knots do not determine, each with the variance that
    /// is left.
    pub remainders: Vec<(usize, f64)>,
}

fn distinct(points: impl IntoIterator<Item = Point>) -> Vec<Point> {
    let bits: IndexSet<_> = points
        .into_iter()
        .map(|point| point.map(f64::to_bits))
        .collect();
    bits.into_iter()
        .map(|point| point.map(f64::from_bits))
        .collect()
}

fn site(point: Point) -> (usize, Site) {
    (0, point.into())
}

impl Knots {
    pub fn new(record: &Record) -> Self {
        let places = distinct(record.points());
        if places.len() <= MOST_PLACES {
            return Self::Places(places);
        }
        let bounds = Bounds::of(places);
        let total = (ENTRIES / record.stamps.len().max(1)).clamp(LATTICE[0], LATTICE[1]);
        let [width, height] = bounds.sides();
        let across = ((total as f64 * width / height).sqrt() as usize).clamp(2, total / 2);
        let count = |side: f64, count: usize| if side > 0.0 { count } else { 1 };
        Self::Lattice {
            bounds,
            counts: [count(width, across), count(height, total / across)],
        }
    }

    /// With a knot at each new place of a record. A lattice stays as it is.
    pub fn extended(&self, record: &Record) -> Self {
        match self {
            Self::Places(points) => {
                Self::Places(distinct(points.iter().copied().chain(record.points())))
            }
            lattice => lattice.clone(),
        }
    }

    pub fn points(&self) -> Vec<Point> {
        match self {
            Self::Places(points) => points.clone(),
            Self::Lattice { bounds, counts } => bounds.lattice(*counts),
        }
    }

    pub fn count(&self) -> usize {
        match self {
            Self::Places(points) => points.len(),
            Self::Lattice {
                counts: [across, up],
                ..
            } => across * up,
        }
    }

    /// What a user should know of the approximation, if there is one.
    pub fn note(&self) -> Option<String> {
        let Self::Lattice {
            counts: [across, up],
            ..
        } = self
        else {
            return None;
        };
        Some(format!(
            "there are over {MOST_PLACES} places, so the static field is \
             bilinear between {across} x {up} knots"
        ))
    }

    /// For each point, its knots with their weights. One outside a lattice
    /// takes those of the nearest point in it.
    fn support(&self, points: &[Point]) -> Vec<Vec<(usize, f64)>> {
        match self {
            Self::Places(knots) => {
                let numbers: HashMap<_, _> = knots
                    .iter()
                    .map(|knot| knot.map(f64::to_bits))
                    .zip(0..)
                    .collect();
                let own = |point: &Point| {
                    Vec::from_iter(
                        numbers
                            .get(&point.map(f64::to_bits))
                            .map(|&knot| (knot, 1.0)),
                    )
                };
                points.iter().map(own).collect()
            }
            Self::Lattice { bounds, counts } => {
                let along = |point: &Point, axis: usize| {
                    let cells = counts[axis] - 1;
                    let share = (point[axis] - bounds.low[axis])
                        / bounds.sides()[axis].max(f64::MIN_POSITIVE);
                    let position = share.clamp(0.0, 1.0) * cells as f64;
                    let low = position as usize;
                    [
                        (low, 1.0 - position.fract()),
                        (cells.min(low + 1), position.fract()),
                    ]
                };
                let corners = |point| {
                    along(point, 1)
                        .map(|(j, b)| along(point, 0).map(|(i, a)| (j * counts[0] + i, a * b)))
                        .concat()
                };
                points.iter().map(corners).collect()
            }
        }
    }

    /// Z, for a record's rows.
    pub fn design(&self, record: &Record) -> Mat<f64> {
        let support = self.support(&record.points());
        let mut design = Mat::zeros(record.stamps.len(), self.count());
        for (row, stamp) in record.stamps.iter().enumerate() {
            support[stamp.site as usize]
                .iter()
                .for_each(|&(knot, weight)| design[(row, knot)] += weight);
        }
        design
    }

    fn covariance(&self, kernel: &Kernel) -> Mat<f64> {
        let points = self.points();
        Mat::from_fn(points.len(), points.len(), |i, j| {
            kernel.between(&site(points[i]), &site(points[j]))
        })
    }

    /// K and its tangents.
    pub fn prior(&self, sum: &Sum, at: &Linearised<Parameters>) -> Result<Linearised<Mat<f64>>> {
        let kernel = sum.kernel(at, 1)?;
        let points = self.points();
        let mut tangents = vec![Mat::zeros(points.len(), points.len()); at.tangents.len()];
        for (i, &a) in points
            .iter()
            .enumerate()
            .filter(|_| !at.tangents.is_empty())
        {
            for (j, &b) in points[..=i].iter().enumerate() {
                for (tangent, slope) in tangents
                    .iter_mut()
                    .zip(kernel.slopes_between(&site(a), &site(b)))
                {
                    tangent[(i, j)] = slope;
                    tangent[(j, i)] = slope;
                }
            }
        }
        Ok(Linearised {
            value: self.covariance(&kernel),
            tangents,
        })
    }

    /// Places away from the knots, or outside their lattice, are kriged from
    /// them.
    pub fn interpolation(
        &self,
        sum: &Sum,
        at: &Parameters,
        places: &[Point],
    ) -> Result<Interpolation> {
        let kernel = sum.kernel(&Linearised::constant(at.clone()), 1)?;
        let knots = self.points();
        let mut weights = Mat::zeros(places.len(), knots.len());
        let mut away = Vec::new();
        for (place, support) in self.support(places).into_iter().enumerate() {
            let is_outside = matches!(self, Self::Lattice { bounds, .. } if bounds.distance(places[place]) > 0.0);
            if support.is_empty() || is_outside {
                away.push(place);
            } else {
                support
                    .into_iter()
                    .for_each(|(knot, weight)| weights[(place, knot)] += weight);
            }
        }
        // With K = L Lᵀ and k the covariances with a place: the variance falls
        // by ‖L⁻¹k‖², and the weights are K⁻¹k.
        let root = dense::root(self.covariance(&kernel))?;
        let mut cross = Mat::from_fn(knots.len(), away.len(), |i, k| {
            kernel.between(&site(knots[i]), &site(places[away[k]]))
        });
        dense::solve_lower(root.as_ref(), cross.as_mut());
        let left = |(&place, explained): (&usize, ColRef<'_, f64>)| {
            (
                place,
                (kernel.between(&site(places[place]), &site(places[place]))
                    - explained.squared_norm_l2())
                .max(0.0),
            )
        };
        let remainders = away.iter().zip(cross.col_iter()).map(left).collect();
        dense::solve_upper(root.as_ref(), cross.as_mut());
        away.iter()
            .zip(cross.col_iter())
            .for_each(|(&place, own)| weights.row_mut(place).copy_from(own.transpose()));
        Ok(Interpolation {
            weights,
            remainders,
        })
    }
}
