//! A grid's fitted flow gives way to a tracked one, once the weather has turned.

use std::sync::Arc;

use rayon::prelude::*;

use crate::data::grid::optical::{self, Pair};
use crate::data::grid::{Flow, Grid, Motion, TRACKED_FRAMES};
use crate::error::Result;
use crate::latent::Continuum;
use crate::model::{Model, Sample, Specification};

/// The flow has failed if, in each of the last steps, it leaves this many times the variance that one
/// fresh velocity does.
const FAILED: f64 = 2.0;
/// The window of the tracked flow, in cells.
const WINDOW: f64 = 8.0;

impl Model {
    /// Its steady flow, or the flow of each field, in cells a step.
    fn fitted_flows(&self, grid: &Grid) -> Result<Vec<Flow>> {
        if let Some(Motion::Steady(flow)) = &grid.motion {
            return Ok(vec![Flow::clone(flow)]);
        }
        let latent = self.specification.latent()?;
        let mut flows = Vec::new();
        for term in &latent.sum.terms {
            let Some(Continuum { equation, .. }) = term.get() else {
                continue;
            };
            let own = equation.coefficients(&latent.own(term, &self.report.parameters))?;
            let velocity = [0, 1]
                .map(|axis| own.gamma[axis] / own.c * equation.step / grid.lattice.spacing[axis]);
            flows.push(Flow::uniform(grid.lattice.shape, velocity));
        }
        Ok(flows)
    }

    /// The first step of a sample after `since` at which its flow has failed, with the model that
    /// tracks the flow from then on.
    pub(crate) fn tracking(&self, sample: &Sample, since: i64) -> Result<Option<(i64, Self)>> {
        let Some(grid) = sample.grid.as_ref().filter(|grid| grid.may_track) else {
            return Ok(None);
        };
        let recent = sample.select(|stamp| stamp.step > since + 1 - TRACKED_FRAMES as i64);
        if recent.record.stamps.is_empty() {
            return Ok(None);
        }
        let (fitted, series) = (self.fitted_flows(grid)?, recent.series()?);
        let stack = series.stack.as_ref().expect("a grid has images");
        let turned = |last: usize| {
            let pairs = Some(stack.pairs(last + 1 - TRACKED_FRAMES..last + 1))
                .filter(|own| own.len() + 1 == TRACKED_FRAMES)?;
            let usual = optical::uniform(&pairs);
            let fresh = Flow::uniform(grid.lattice.shape, usual);
            let fails = |pair: &Pair| {
                let limit = FAILED * optical::mismatch(pair, &fresh);
                fitted
                    .iter()
                    .all(|flow| optical::mismatch(pair, flow) > limit)
            };
            pairs
                .iter()
                .all(fails)
                .then_some((stack.clock[last], usual))
        };
        let Some((step, usual)) = (TRACKED_FRAMES - 1..series.steps())
            .into_par_iter()
            .find_map_first(turned)
        else {
            return Ok(None);
        };

        // The fields come to rest in the coordinates that move with the images.
        let latent = self.specification.latent()?;
        let mut terms = latent.sum.terms.clone();
        for term in &mut terms {
            if let Some(mut field) = term.get::<Continuum>().cloned() {
                field.equation.drifts = false;
                term.component = Arc::new(field);
            }
        }
        let mut model = self.clone();
        model.specification = Specification::Latent(latent.with_terms(terms));
        model.sample.grid = Some(Grid {
            motion: Some(Motion::tracked(WINDOW, usual)),
            may_track: false,
            ..grid.clone()
        });
        model
            .report
            .model
            .insert("velocity".into(), "tracked".into());
        model.report.notes.push(format!(
            "the fitted flow no longer carried the frames at {}, so from then on it is tracked from the last frames before each forecast",
            sample.record.clock.write(step)
        ));
        Ok(Some((step, model)))
    }
}
