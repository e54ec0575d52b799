//! The regression of a cell on those of some neighbours that have readings.
//!
//! By stationarity it depends only on which they are, so most cells share one.

use faer::prelude::*;
use indexmap::IndexSet;

use super::covariances::Covariances;
use crate::data::grid::Image;
use crate::linalg::{dense, dot};
use crate::mesh::Point;

/// This share of the variance is added to each neighbour's, so that a smooth
/// field with no noise can be factorised.
const JITTER: f64 = 1e-9;

#[derive(Clone, Copy)]
pub struct Neighbour {
    /// Its frame, and that frame's steps before the cell.
    pub frame: usize,
    pub lag: isize,
    pub offset: [isize; 2],
}

#[derive(Default)]
pub struct Regression {
    pub weights: Vec<(Neighbour, f64)>,
    /// The variance that is left.
    pub variance: f64,
}

pub struct Stencil {
    /// At most 128, in order of preference.
    neighbours: Vec<Neighbour>,
    /// Their covariance, that with the cell, and the cell's variance.
    among: Mat<f64>,
    cross: Vec<f64>,
    variance: f64,
}

/// Which cells of some frames have readings.
#[derive(Default)]
pub struct Masks {
    /// Missing where the frames are.
    pub frames: Vec<Image>,
    shape: [usize; 2],
    clearances: Vec<u32>,
}

impl Masks {
    pub fn new(shape: [usize; 2], frames: Vec<Image>) -> Self {
        let mut all = Image::filled(shape, 0.0);
        for frame in &frames {
            all.values
                .iter_mut()
                .zip(&frame.values)
                .for_each(|(all, own)| *all += own);
        }
        Self {
            frames,
            shape,
            clearances: all.clearances(),
        }
    }

    /// The distance to the nearest cell that any frame lacks. Zero outside the grid.
    #[inline]
    pub fn clearance(&self, [x, y]: [isize; 2]) -> usize {
        let [width, height] = self.shape;
        match (x as usize) < width && (y as usize) < height {
            true => self.clearances[y as usize * width + x as usize] as usize,
            false => 0,
        }
    }
}

impl Neighbour {
    /// Its covariance with a point that lies this far from the cell.
    fn covariance(&self, of_cell: &Covariances, shift: Point) -> f64 {
        of_cell.at(
            [0, 1].map(|axis| shift[axis] - self.offset[axis] as f64),
            self.lag,
        )
    }

    /// Where it lies, for a cell.
    #[inline]
    pub fn of(&self, [x, y]: [isize; 2]) -> [isize; 2] {
        [x + self.offset[0], y + self.offset[1]]
    }
}

impl Stencil {
    /// `of_cell` differs from `of_rows` if the cell reads one term alone.
    pub fn new(neighbours: Vec<Neighbour>, of_rows: &Covariances, of_cell: &Covariances) -> Self {
        let nugget = of_rows.noise() + JITTER * of_rows.at([0.0; 2], 0);
        let entry = |i: usize, j: usize| {
            let [a, b] = [neighbours[i], neighbours[j]];
            let shift = [0, 1].map(|axis| (a.offset[axis] - b.offset[axis]) as f64);
            of_rows.at(shift, b.lag - a.lag) + if i == j { nugget } else { 0.0 }
        };
        let cross = |own: &Neighbour| own.covariance(of_cell, [0.0; 2]);
        Self {
            among: Mat::from_fn(neighbours.len(), neighbours.len(), entry),
            cross: neighbours.iter().map(cross).collect(),
            variance: of_cell.at([0.0; 2], 0),
            neighbours,
        }
    }

    /// A bit for each of the first `most` neighbours that can be used.
    #[inline]
    pub fn pattern(&self, most: usize, is_usable: impl Fn(&Neighbour) -> bool) -> u128 {
        self.neighbours
            .iter()
            .enumerate()
            .filter(|(_, own)| is_usable(own))
            .take(most)
            .fold(0, |bits, (k, _)| bits | 1 << k)
    }

    /// w = C⁻¹c, which leaves the variance σ² − cᵀw.
    fn regression(&self, pattern: u128, cross: impl Fn(usize) -> f64) -> Regression {
        let chosen: Vec<usize> = (0..self.neighbours.len())
            .filter(|k| pattern >> k & 1 == 1)
            .collect();
        let mut factor = Mat::from_fn(chosen.len(), chosen.len(), |i, j| {
            self.among[(chosen[i], chosen[j])]
        });
        if chosen.is_empty() || dense::cholesky(factor.as_mut()).is_err() {
            return Regression {
                weights: Vec::new(),
                variance: self.variance,
            };
        }
        let cross: Vec<f64> = chosen.iter().map(|&k| cross(k)).collect();
        let mut weights = dense::column(&cross).to_owned();
        dense::solve(factor.as_ref(), weights.as_mut());
        let weights = weights.col_as_slice(0);
        Regression {
            variance: (self.variance - dot(&cross, weights)).max(JITTER * self.variance),
            weights: chosen
                .iter()
                .map(|&k| self.neighbours[k])
                .zip(weights.iter().copied())
                .collect(),
        }
    }

    /// That of a point that lies this far from the cell.
    pub fn regression_at(&self, pattern: u128, of_cell: &Covariances, shift: Point) -> Regression {
        self.regression(pattern, |k| self.neighbours[k].covariance(of_cell, shift))
    }

    /// The distinct regressions of some cells on at most `most` neighbours, and
    /// which is each cell's.
    pub fn regressions(
        &self,
        masks: &Masks,
        cells: impl Iterator<Item = [isize; 2]>,
        most: usize,
    ) -> (Vec<Regression>, Vec<usize>) {
        // A cell that is clear of every gap by this much has the first neighbours.
        let offsets = self.neighbours.iter().take(most).flat_map(|own| own.offset);
        let reach = offsets.map(isize::unsigned_abs).max().unwrap_or(0);
        let mut patterns = IndexSet::<u128, foldhash::fast::FixedState>::default();
        patterns.insert(self.pattern(most, |_| true));
        let number = |cell| match masks.clearance(cell) > reach {
            true => 0,
            false => {
                patterns
                    .insert_full(
                        self.pattern(most, |own| masks.frames[own.frame].has(own.of(cell))),
                    )
                    .0
            }
        };
        let numbers = cells.map(number).collect();
        (
            patterns
                .into_iter()
                .map(|pattern| self.regression(pattern, |k| self.cross[k]))
                .collect(),
            numbers,
        )
    }
}
