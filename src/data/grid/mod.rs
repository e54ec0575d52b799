//! Readings on a regular grid: its frames as arrays, and the flow that they
//! follow.

mod flow;
mod georeference;
mod image;
mod lattice;
mod motion;
pub mod optical;
mod shore;

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use serde::{Deserialize, Serialize};

pub use flow::Flow;
pub use georeference::{Attribute, Attributes, Coordinate, Georeference};
pub use image::{Image, corner};
pub use lattice::Lattice;
pub use motion::{Motion, Steering, TRACKED_FRAMES};
pub use shore::Shore;

use super::{Schedule, Series, Site};
use crate::mesh::{Point, Polygon};

/// What a model knows of its grid.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Grid {
    pub lattice: Lattice,
    pub motion: Option<Motion>,
    /// Whether its flow was left to the data, and is to be tracked once new frames contradict it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub may_track: bool,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub barrier: Option<Arc<Polygon>>,
}

/// The rows of a series as a stack of images.
#[derive(Clone, Debug)]
pub struct Stack {
    pub grid: Grid,
    pub shore: Option<Shore>,
    runs: Vec<Range<usize>>,
    /// Each step as the record numbers it.
    pub clock: Vec<i64>,
    /// The length of the transition into each step, in usual steps.
    pub durations: Vec<f64>,
    /// The rows of each step, with cells for their sites.
    cells: Schedule,
    /// The response at each row, which flows are found from.
    response: Vec<f64>,
    /// The flow at each step, if it changes, once it has been wanted.
    flows: Vec<OnceLock<Arc<Flow>>>,
    /// The optical flow of the transition into each step alone, if both its frames are there.
    transitions: Vec<OnceLock<Option<Flow>>>,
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
            shore: grid
                .barrier
                .as_ref()
                .map(|barrier| Shore::new(barrier, &grid.lattice)),
            grid,
            clock: series.clock(),
            runs: series.runs.clone(),
            flows: vec![OnceLock::new(); cells.steps()],
            transitions: vec![OnceLock::new(); cells.steps()],
            durations: vec![1.0; cells.steps()],
            cells,
            response,
        })
    }

    /// The same frames under another motion.
    pub fn following(&self, motion: Motion) -> Self {
        let steps = self.clock.len();
        Self {
            grid: Grid {
                motion: Some(motion),
                ..self.grid.clone()
            },
            flows: vec![OnceLock::new(); steps],
            transitions: vec![OnceLock::new(); steps],
            ..self.clone()
        }
    }

    /// The steps of the run that holds this one.
    pub fn run(&self, step: usize) -> Range<usize> {
        self.runs[self.runs.partition_point(|run| run.end <= step)].clone()
    }

    pub fn has_frame(&self, step: usize) -> bool {
        !self.cells.at(step).is_empty()
    }

    /// The share of the readings whose cells the frame before lacks. A mask that stays put has none.
    pub fn unpaired_share(&self) -> f64 {
        let mut last_read = vec![usize::MAX; self.grid.lattice.cells()];
        let [mut unpaired, mut count] = [0.0, f64::MIN_POSITIVE];
        for step in 0..self.cells.steps() {
            let follows_frame = self.run(step).start < step && self.has_frame(step - 1);
            for &cell in &self.cells.sites[self.cells.at(step)] {
                let last = std::mem::replace(&mut last_read[cell as usize], step);
                if follows_frame && last != step {
                    unpaired += f64::from(last != step - 1);
                    count += 1.0;
                }
            }
        }
        unpaired / count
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

    /// The response at two steps, if both have frames in one run.
    pub fn pair(&self, earlier: usize, later: usize) -> Option<optical::Pair> {
        let is_pair =
            self.run(later).start <= earlier && self.has_frame(earlier) && self.has_frame(later);
        is_pair.then(|| optical::Pair {
            images: [earlier, later].map(|step| self.image(step, |row| self.response[row])),
            duration: self.durations[earlier + 1..=later].iter().sum(),
        })
    }

    /// The same for each two of these steps that follow one another.
    pub fn pairs(&self, steps: Range<usize>) -> Vec<optical::Pair> {
        steps
            .skip(1)
            .filter_map(|step| self.pair(step - 1, step))
            .collect()
    }

    /// The mean of the optical flows between some steps, if two in a row have frames.
    fn mean_flow(&self, steps: Range<usize>, window: f64) -> Option<Flow> {
        let transition = |step: usize| {
            let find = || Some(optical::varying(&[self.pair(step - 1, step)?], window));
            self.transitions[step].get_or_init(find).as_ref()
        };
        let flows = Vec::from_iter(steps.skip(1).filter_map(transition));
        (!flows.is_empty()).then(|| Flow::sum(&flows, 1.0 / flows.len() as f64))
    }

    /// The flow of the transition into a step, if there is a motion. No frame
    /// after the origin bears on it.
    pub fn flow(&self, step: usize, origin: usize) -> Option<&Arc<Flow>> {
        let lattice = &self.grid.lattice;
        Some(match self.grid.motion.as_ref()? {
            Motion::Steady(flow) => flow,
            &Motion::Tracked {
                window,
                usual,
                pyramid,
            } => self.flows[origin].get_or_init(|| {
                let first = (origin + 1).saturating_sub(TRACKED_FRAMES);
                let steps = first.max(self.run(origin).start)..origin + 1;
                let found = match pyramid {
                    true => self.mean_flow(steps, window),
                    false => optical::at_one_scale(&self.pairs(steps), window),
                };
                Arc::new(found.unwrap_or_else(|| Flow::uniform(lattice.shape, usual)))
            }),
            Motion::Steered(steering) => {
                let period = |step: usize| steering.wind.leading_to(self.clock[step]);
                let first = (0..step).find(|&own| period(own) == period(step));
                self.flows[first.unwrap_or(step)]
                    .get_or_init(|| steering.flow(lattice, self.clock[step]).into())
            }
        })
    }

    /// Moves positions at one step to where their parcels are at another, along
    /// the flow that is known at an origin.
    pub fn carry(&self, positions: &mut [Point], [from, to]: [usize; 2], origin: usize) {
        let backwards = (to + 1..=from).rev().map(|step| (step, -1.0));
        let forwards = (from + 1..=to).map(|step| (step, 1.0));
        for (step, sign) in backwards.chain(forwards) {
            if let Some(flow) = self.flow(step, origin) {
                flow.carry(positions, sign * self.durations[step]);
            }
        }
    }

    /// For each of some rising steps, where the parcels at its scheduled sites
    /// are at an origin, in cells.
    pub fn departures(
        &self,
        sites: &[Site],
        schedule: &Schedule,
        steps: &[usize],
        origin: usize,
    ) -> Vec<Vec<Point>> {
        let is_held = !matches!(self.grid.motion, Some(Motion::Steered(_)));
        let listed = |step: usize| &schedule.sites[schedule.at(step)];
        let position = |&site: &u32| self.grid.lattice.position(sites[site as usize].point);
        let mut all: Vec<Vec<Point>> = Vec::new();
        for (k, &step) in steps.iter().enumerate() {
            // Under a flow that is held, a path continues that of an earlier step.
            let shares_path = |&last: &usize| {
                is_held && steps[last] >= origin && listed(steps[last]) == listed(step)
            };
            let (mut positions, end) = match k.checked_sub(1).filter(shares_path) {
                Some(last) => (all[last].clone(), steps[last]),
                None => (listed(step).iter().map(position).collect(), origin),
            };
            self.carry(&mut positions, [step, end], origin);
            all.push(positions);
        }
        all
    }
}
