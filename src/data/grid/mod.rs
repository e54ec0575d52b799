//! Readings on a regular grid: its frames as arrays, and the flow that they
//! follow.

mod flow;
mod georeference;
mod image;
mod lattice;
pub mod optical;

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

pub use flow::Flow;
pub use georeference::{Attribute, Attributes, Coordinate, Georeference};
pub use image::Image;
pub use lattice::Lattice;

use super::{Schedule, Series};
use crate::mesh::Point;

/// A tracked flow comes from this many frames, the last of which is the origin.
pub const TRACKED_FRAMES: usize = 3;

/// A flow that is taken from the images themselves. The components are
/// stationary in the coordinates that move with it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Motion {
    Steady(Arc<Flow>),
    /// Found afresh at each origin, over a window of this many cells. With too
    /// few frames it is the usual velocity, in cells a step.
    Tracked {
        window: f64,
        usual: Point,
    },
}

/// What a model knows of its grid.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Grid {
    pub lattice: Lattice,
    pub motion: Option<Motion>,
}

/// The rows of a series as a stack of images.
#[derive(Debug)]
pub struct Stack {
    pub grid: Grid,
    runs: Vec<Range<usize>>,
    /// The rows of each step, with cells for their sites.
    cells: Schedule,
    /// The response at each row, which flows are found from.
    response: Vec<f64>,
    /// The tracked flow at each step, once it has been wanted.
    flows: Vec<OnceLock<Arc<Flow>>>,
}

impl Stack {
    /// Fails with the first row that lies outside the grid.
    pub fn new(grid: Grid, series: &Series, response: Vec<f64>) -> Result<Self, usize> {
        let of_site: Vec<_> = series
            .sites
            .iter()
            .map(|site| grid.lattice.cell(site.point))
            .collect();
        let mut cells = series.rows.clone();
        for (row, site) in cells.sites.iter_mut().enumerate() {
            *site = of_site[*site as usize].ok_or(row)? as u32;
        }
        Ok(Self {
            grid,
            runs: series.runs.clone(),
            flows: vec![OnceLock::new(); cells.steps()],
            cells,
            response,
        })
    }

    /// The steps of the run that holds this one.
    pub fn run(&self, step: usize) -> Range<usize> {
        self.runs[self.runs.partition_point(|run| run.end <= step)].clone()
    }

    pub fn has_frame(&self, step: usize) -> bool {
        !self.cells.at(step).is_empty()
    }

    /// One step of a column that has a value for each row. A cell with several
    /// rows has their mean.
    pub fn image(&self, step: usize, column: impl Fn(usize) -> f64) -> Image {
        let mut image = Image::filled(self.grid.lattice.shape, f64::NAN);
        let mut counts = vec![0.0_f32; image.values.len()];
        for row in self.cells.at(step) {
            let cell = self.cells.sites[row] as usize;
            let mean = &mut image.values[cell];
            counts[cell] += 1.0;
            *mean = match counts[cell] {
                1.0 => column(row),
                count => *mean + (column(row) - *mean) / f64::from(count),
            };
        }
        image
    }

    /// The response at each two of these steps that follow one another in a
    /// run.
    pub fn pairs(&self, steps: Range<usize>) -> Vec<optical::Pair> {
        let is_pair = |&step: &usize| {
            self.run(step).start < step && self.has_frame(step - 1) && self.has_frame(step)
        };
        let pair =
            |step: usize| [step - 1, step].map(|step| self.image(step, |row| self.response[row]));
        steps.skip(1).filter(is_pair).map(pair).collect()
    }

    /// Where the parcels at some points and a step are at an origin, in cells.
    pub fn departures(
        &self,
        points: impl Iterator<Item = Point>,
        step: usize,
        origin: usize,
    ) -> Vec<Point> {
        let mut positions = Vec::from_iter(points.map(|point| self.grid.lattice.position(point)));
        if let Some(flow) = self.flow(origin) {
            flow.carry(&mut positions, origin as isize - step as isize);
        }
        positions
    }

    /// The flow that a forecast from this step follows, if there is a motion.
    /// No later frame bears on it.
    pub fn flow(&self, origin: usize) -> Option<&Arc<Flow>> {
        Some(match self.grid.motion.as_ref()? {
            Motion::Steady(flow) => flow,
            &Motion::Tracked { window, usual } => self.flows[origin].get_or_init(|| {
                let first = (origin + 1)
                    .saturating_sub(TRACKED_FRAMES)
                    .max(self.run(origin).start);
                Arc::new(match &self.pairs(first..origin + 1)[..] {
                    [] => Flow::uniform(self.grid.lattice.shape, usual),
                    pairs => optical::varying(pairs, window),
                })
            }),
        })
    }
}
