//! The predictors of a cell's next value: the last frames at several scales, along the flow and at rest.

use crate::data::grid::{Flow, Image, TRACKED_FRAMES, corner};
use crate::linalg::moments;
use crate::mesh::Point;

/// The blurs in cells. Each is twice the last, as in a cascade of scales.
const BLURS: [f64; 5] = [1.0, 2.0, 4.0, 8.0, 16.0];
const SCALES: usize = 1 + BLURS.len();
/// The frames that are also read where they lie, at every other scale.
const STILL_FRAMES: usize = 2;
/// What comes from this many cells outside the grid is half new.
const HALF_NEW: f64 = 3.0;
const OF_INFLOW: usize = 3;
/// The first is the last frame, carried along the flow, and the last is a constant.
pub const FEATURES: usize = TRACKED_FRAMES * SCALES + STILL_FRAMES * SCALES / 2 + OF_INFLOW + 1;

/// A frame with its blurs, which lie side by side since they are read together.
pub struct Scales {
    pub image: Image,
    blurs: Vec<[f64; BLURS.len()]>,
    mean: f64,
}

impl Scales {
    pub fn new(image: Image) -> Self {
        let blurred = BLURS.map(|sd| image.blurred(sd).values);
        let of_cell = |cell: usize| std::array::from_fn(|scale| blurred[scale][cell]);
        Self {
            blurs: (0..image.values.len()).map(of_cell).collect(),
            mean: moments(image.values.iter().copied().filter(|own| !own.is_nan())).0,
            image,
        }
    }

    /// Each scale at a position within the grid. The blurred ones are smooth enough to be bilinear.
    #[inline(always)]
    fn at(&self, position: Point) -> [f64; SCALES] {
        let width = self.image.shape[0];
        let ([x, y], [east, north]) = corner(self.image.shape, position);
        let [below, above] = [y, y + 1].map(|y| &self.blurs[y * width + x..][..2]);
        let mut scales = [self.image.cubic(position); SCALES];
        for (k, own) in scales[1..].iter_mut().enumerate() {
            let low = below[0][k] + east * (below[1][k] - below[0][k]);
            let high = above[0][k] + east * (above[1][k] - above[0][k]);
            *own = low + north * (high - low);
        }
        scales
    }

    /// Every other scale, at a cell.
    #[inline(always)]
    fn still(&self, cell: usize) -> [f64; SCALES / 2] {
        [
            self.image.values[cell],
            self.blurs[cell][1],
            self.blurs[cell][3],
        ]
    }
}

/// The frames up to an origin, from the last back, and their flow.
pub struct Origin<'a> {
    pub frames: [&'a Scales; TRACKED_FRAMES],
    pub flow: Flow,
}

impl Origin<'_> {
    /// Passes `take` the number of each of some cells and its features, which have NaN if a gap hides
    /// one. `durations` are those of the steps from the target's back to the earliest frame.
    pub fn features(
        &self,
        cells: &[usize],
        durations: &[f64],
        mut take: impl FnMut(usize, &[f64; FEATURES]),
    ) {
        let shape @ [width, _] = self.flow.shape;
        let mut path = Vec::from_iter(
            cells
                .iter()
                .map(|cell| [(cell % width) as f64, (cell / width) as f64]),
        );
        let (ahead, behind) = durations.split_at(durations.len() - TRACKED_FRAMES);
        ahead
            .iter()
            .for_each(|time| self.flow.carry(&mut path, -time));
        let paths: [_; TRACKED_FRAMES] = std::array::from_fn(|lag| {
            self.flow.carry(&mut path, -behind[lag]);
            path.clone()
        });
        let last = shape.map(|cells| (cells - 1) as f64);
        let inside = |[x, y]: Point| [x.clamp(0.0, last[0]), y.clamp(0.0, last[1])];
        let mut features = [1.0; FEATURES];
        for (k, &cell) in cells.iter().enumerate() {
            let (carried, rest) = features.split_at_mut(TRACKED_FRAMES * SCALES);
            for (lag, own) in carried.as_chunks_mut().0.iter_mut().enumerate() {
                *own = self.frames[lag].at(inside(paths[lag][k]));
            }
            let (still, inflow) = rest.split_at_mut(STILL_FRAMES * SCALES / 2);
            for (own, frame) in still.as_chunks_mut().0.iter_mut().zip(self.frames) {
                *own = frame.still(cell);
            }
            // What flows in is first taken to be like the edge. These let it be like the edge's
            // surroundings, like the whole frame, or like what was at the cell.
            let ([x, y], edge) = (paths[0][k], inside(paths[0][k]));
            let away = (x - edge[0]).abs().max((y - edge[1]).abs());
            let (share, mean) = (away / (away + HALF_NEW), self.frames[0].mean);
            inflow[0] = share * (carried[1] - carried[4]);
            inflow[1] = share * (carried[4] - mean);
            inflow[2] = share * (still[1] - mean);
            take(k, &features);
        }
    }
}
