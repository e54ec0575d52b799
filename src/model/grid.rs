//! What a sample has of its own when it lies on a grid.

use std::sync::Arc;

use super::Sample;
use crate::data::Series;
use crate::data::grid::{Motion, Stack, Steering};
use crate::error::{Result, input};
use crate::mesh::Polygon;

impl Sample {
    /// Whether its grid follows an optical flow.
    pub fn has_motion(&self) -> bool {
        self.grid.as_ref().is_some_and(|grid| grid.motion.is_some())
    }

    /// The wind that its grid follows, if it follows one.
    pub fn steering(&self) -> Option<&Steering> {
        match &self.grid.as_ref()?.motion {
            Some(Motion::Steered(steering)) => Some(steering),
            _ => None,
        }
    }

    /// The barrier on its grid, if there is one.
    pub fn barrier(&self) -> Option<&Polygon> {
        self.grid.as_ref()?.barrier.as_deref()
    }

    /// The images of a series that holds these rows, if there is a grid.
    pub(super) fn stack(&self, series: &Series, rows: &[usize]) -> Result<Option<Arc<Stack>>> {
        let Some(grid) = &self.grid else {
            return Ok(None);
        };
        let record = &self.record;
        let response = rows
            .iter()
            .map(|&row| self.transform.forward(record.values[row]));
        let outside = |row: usize| {
            let stamp = record.stamps[rows[row]];
            input!(
                "the reading at {}, time {}, lies outside the model's grid: remove it, or \
                 fit again with it",
                record.label(stamp.site as usize),
                record.clock.write(stamp.step)
            )
        };
        let mut stack = Stack::new(grid.clone(), series, response.collect()).map_err(outside)?;
        stack.durations = stack
            .clock
            .iter()
            .map(|&step| record.clock.duration(step))
            .collect();
        Ok(Some(stack.into()))
    }

    /// A word on the places that are not nodes of the grid, if there is one.
    pub fn scattered_note(&self) -> Option<String> {
        let lattice = &self.grid.as_ref()?.lattice;
        let points = self.record.points();
        let observed = self
            .record
            .observed()
            .into_iter()
            .map(|place| points[place]);
        let count = lattice.scattered(&Vec::from_iter(observed));
        (count > 0).then(|| {
            format!(
                "{count} places lie between the grid's nodes: each is averaged with the cell \
                 that it lies in"
            )
        })
    }
}
