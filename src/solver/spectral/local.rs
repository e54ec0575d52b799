//! Kriging from a few readings around each target.
//!
//! That bounds every target's variance. Beside a barrier it gives the mean too,
//! from the readings that the target has in view.

use std::rc::Rc;

use foldhash::HashMap;

use super::covariances::Covariances;
use super::stencil::{Neighbour, Regression, Stencil};
use super::window::Window;
use crate::data::grid::{Image, Shore};
use crate::mesh::Point;

/// A target has this many readings. They are sought on rings of these radii, in
/// eight directions.
const NEIGHBOURS: usize = 40;
const RINGS: [isize; 6] = [1, 2, 4, 8, 16, 32];
const DIRECTIONS: [[isize; 2]; 8] = [
    [1, 0],
    [0, 1],
    [-1, 0],
    [0, -1],
    [1, 1],
    [-1, 1],
    [-1, -1],
    [1, -1],
];

/// A gap in a lone image has no other frame to draw on. Its rings reach further, and those beyond
/// the first have a reading between each two directions.
const WIDER_RINGS: [isize; 2] = [64, 128];

/// For the targets of one step.
pub struct Local<'a> {
    window: &'a Window<'a>,
    of_targets: &'a Covariances,
    step: usize,
    stencil: Stencil,
}

/// One target's regression, on the neighbours of a cell.
pub struct Predictor {
    cell: [isize; 2],
    pub regression: Rc<Regression>,
}

impl Predictor {
    pub fn mean(&self, frames: &[Image]) -> f64 {
        let term = |(own, weight): &(Neighbour, f64)| {
            let frame = &frames[own.frame];
            let [x, y] = own.of(self.cell);
            weight * frame.values[y as usize * frame.shape[0] + x as usize]
        };
        self.regression.weights.iter().map(term).sum()
    }
}

fn nearest_cell(position: &Point) -> [isize; 2] {
    position.map(|x| x.round().clamp(-1e9, 1e9) as isize)
}

impl<'a> Local<'a> {
    pub fn new(window: &'a Window, of_targets: &'a Covariances, step: usize) -> Self {
        let mut frames = Vec::from_iter(0..window.steps.len());
        frames.sort_by_key(|&frame| window.steps[frame].abs_diff(step));
        let ring = |radius: isize| DIRECTIONS.map(|direction| direction.map(|x| radius * x));
        let mut neighbours: Vec<_> = frames
            .iter()
            .map(|&frame| window.neighbour(frame, step, [0; 2]))
            .collect();
        for radius in RINGS {
            // The frames that are further in time get half of each ring.
            for (rank, &frame) in frames.iter().enumerate() {
                let offsets = ring(radius).into_iter().take(if rank == 0 { 8 } else { 4 });
                neighbours.extend(offsets.map(|offset| window.neighbour(frame, step, offset)));
            }
        }
        if window.steps == [step] {
            let between = |radius: isize| {
                DIRECTIONS.map(|[x, y]| [2 * x - y, x + 2 * y].map(|own| own * radius / 2))
            };
            let more = WIDER_RINGS.map(ring).into_iter().chain(
                RINGS[1..]
                    .iter()
                    .chain(&WIDER_RINGS)
                    .map(|&radius| between(radius)),
            );
            neighbours.extend(
                more.flatten()
                    .map(|offset| window.neighbour(0, step, offset)),
            );
            neighbours.sort_by_key(|own| own.offset[0].pow(2) + own.offset[1].pow(2));
        }
        Self {
            stencil: Stencil::new(neighbours, window.covariances, of_targets),
            window,
            of_targets,
            step,
        }
    }

    /// The variance at some departure points. At a node, it is an upper bound.
    pub fn variances(&self, positions: &[Point]) -> Vec<f64> {
        let cells = positions.iter().map(nearest_cell);
        let (regressions, numbers) =
            self.stencil
                .regressions(&self.window.masks, cells, NEIGHBOURS);
        let prior = self.of_targets.at([0.0; 2], 0);
        // Within a frame, a point between the nodes adds its semivariance from
        // the nearest.
        let between = |position: &Point| match self.window.steps.contains(&self.step) {
            true => prior - self.of_targets.at(position.map(|x| x - x.round()), 0),
            false => 0.0,
        };
        let variance = |(number, position): (usize, _)| {
            (regressions[number].variance + between(position)).min(prior)
        };
        numbers.into_iter().zip(positions).map(variance).collect()
    }

    /// The targets that a shore hides one of their usual readings from, by number.
    /// Each has its node and its departure point.
    pub fn beside(
        &self,
        shore: &Shore,
        nodes: impl Iterator<Item = [isize; 2]>,
        positions: &[Point],
    ) -> impl Iterator<Item = (usize, Predictor)> {
        let mut known = HashMap::default();
        let predictor = move |(number, (node, position)): (usize, (_, &Point))| {
            let cell = nearest_cell(position);
            let is_read = |own: &Neighbour| self.window.masks.frames[own.frame].has(own.of(cell));
            let is_in_view = |own: &Neighbour| is_read(own) && !shore.separates(node, own.of(cell));
            let pattern = self.stencil.pattern(NEIGHBOURS, is_in_view);
            if pattern == self.stencil.pattern(NEIGHBOURS, is_read) {
                return None;
            }
            let shift = [0, 1].map(|axis| position[axis] - cell[axis] as f64);
            let regression = known
                .entry((pattern, shift.map(f64::to_bits)))
                .or_insert_with(|| {
                    Rc::new(self.stencil.regression_at(pattern, self.of_targets, shift))
                })
                .clone();
            Some((number, Predictor { cell, regression }))
        };
        nodes.zip(positions).enumerate().filter_map(predictor)
    }
}
