//! The parameters of a network's model through time, as `predict::follow` finds them.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Model, Sample};
use crate::parameter::Parameters;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Track {
    /// The size of the region, which gives the working values their units.
    pub extent: f64,
    /// The steps in a block. Blocks start at its multiples, however the readings arrive.
    pub block: i64,
    /// The last step of the fit, and the first of the next block.
    pub fitted_until: i64,
    pub next: i64,
    /// One for each rate of forgetting, the slowest first.
    pub estimates: Vec<Estimate>,
    /// The stations that have joined since the fit.
    pub newcomers: Vec<Newcomer>,
    /// In order. Before the first, the model is as it was fitted.
    pub epochs: Vec<Epoch>,
    /// The best estimate of the first field after each block, unless the fit's is as good.
    pub course: Vec<(i64, Option<TrackedFlow>)>,
}

/// A Gaussian belief in the working values, from readings that it forgets.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Estimate {
    pub working: Vec<f64>,
    /// By columns. Empty until it has seen a block.
    pub information: Vec<f64>,
    /// The log-density that it gave the recent blocks before it saw them, less the fit's.
    pub lead: f64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Newcomer {
    pub station: u32,
    /// The sum of its departures from the network, and their number.
    pub departures: f64,
    pub count: f64,
}

/// What is in force from one origin until the next epoch's.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Epoch {
    pub origin: i64,
    /// `None` if the fit's own parameters are.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub regime: Option<Regime>,
    /// Each newcomer's station and level.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub levels: Vec<(u32, f64)>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Regime {
    pub parameters: Parameters,
    pub working: Vec<f64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct TrackedFlow {
    /// The first field's.
    pub parameters: Parameters,
    /// The xx, yy and xy entries of the covariance of its velocity.
    pub covariance: [f64; 3],
}

impl Track {
    /// The number of epochs that have begun by a step.
    fn begun(&self, step: i64) -> usize {
        self.epochs.partition_point(|epoch| epoch.origin <= step)
    }

    /// Lets the epochs go that ended before a step.
    pub fn forget(&mut self, step: i64) {
        self.epochs.drain(..self.begun(step).saturating_sub(1));
        let known = self.course.partition_point(|own| own.0 <= step);
        self.course.drain(..known.saturating_sub(1));
    }
}

impl Model {
    fn epoch_at(&self, step: i64) -> Option<&Epoch> {
        let track = self.track.as_ref()?;
        track.epochs[..track.begun(step)].last()
    }

    /// The first field as it was at a step, unless it was as fitted.
    pub(crate) fn flow_at(&self, step: i64) -> Option<&TrackedFlow> {
        let course = &self.track.as_ref()?.course;
        course[..course.partition_point(|own| own.0 <= step)]
            .last()?
            .1
            .as_ref()
    }

    /// Some steps, divided among the epochs that they lie in.
    pub(crate) fn epochs(&self, steps: Range<i64>) -> Vec<(Range<i64>, Option<&Epoch>)> {
        let origins = self
            .track
            .iter()
            .flat_map(|track| &track.epochs)
            .map(|epoch| epoch.origin);
        let within = origins.filter(|&origin| steps.start < origin && origin < steps.end);
        let edges = Vec::from_iter([steps.start].into_iter().chain(within).chain([steps.end]));
        edges
            .windows(2)
            .map(|own| (own[0]..own[1], self.epoch_at(own[0])))
            .collect()
    }

    pub(crate) fn parameters_in<'a>(&'a self, epoch: Option<&'a Epoch>) -> &'a Parameters {
        let regime = epoch.and_then(|epoch| epoch.regime.as_ref());
        regime.map_or(&self.report.parameters, |regime| &regime.parameters)
    }

    /// The parameters for predictions up to a step. Within the fitted record they are the fit's.
    pub(crate) fn parameters_until(&self, last: i64) -> &Parameters {
        let is_later = self
            .track
            .as_ref()
            .is_some_and(|track| last > track.fitted_until);
        self.parameters_in(self.epoch_at(last).filter(|_| is_later))
    }
}

impl Sample {
    /// The sample in which the stations that have joined have these levels.
    pub fn with_newcomers(&self, levels: &[(u32, f64)]) -> Cow<'_, Self> {
        let mut sample = Cow::Borrowed(self);
        if self
            .climate
            .as_ref()
            .is_some_and(|climate| climate.newcomers != levels)
            && let Some(climate) = &mut sample.to_mut().climate
        {
            Arc::make_mut(climate).newcomers = levels.to_vec();
        }
        sample
    }
}
