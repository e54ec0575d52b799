//! What the predictions of a grid have of their own: the motion, the floor, and
//! intervals that are calibrated on the last training frames.

use std::sync::Arc;

use rayon::prelude::*;

use super::activity::outlooks;
use super::correct::{Shift, Shifts};
use super::extrapolation::Frames;
use super::rolling::origins_before;
use super::{Kriged, Kriging};
use crate::data::grid::{Flow, Steering, TRACKED_FRAMES};
use crate::data::{Record, Stamp};
use crate::error::Result;
use crate::latent::spde::{WIND_SCALE, WIND_TURN};
use crate::mesh::Point;
use crate::model::{Calibration, Model, Outlook, Trial};
use crate::parameter::Key;
use crate::text::short;

/// Errors are measured at these horizons, from this many of the last origins or
/// from as many as have this many readings.
const HORIZONS: [usize; 3] = [1, 2, 4];
const ORIGINS: usize = 6;
const READINGS: usize = 100_000;

impl Model {
    /// The flow of the grid's motion at a step. An optical one is held after the last.
    fn optical_flow(&self, step: i64) -> Result<Option<Arc<Flow>>> {
        let Some(grid) = self
            .sample
            .grid
            .as_ref()
            .filter(|_| self.sample.has_motion())
        else {
            return Ok(None);
        };
        if let Some(steering) = self.sample.steering() {
            return Ok(Some(steering.flow(&grid.lattice, step).into()));
        }
        let stamps = &self.sample.record.stamps;
        let replicate = stamps[stamps.len() - 1].replicate;
        let reached =
            stamps.partition_point(|stamp| (stamp.replicate, stamp.step) <= (replicate, step));
        let last = stamps[reached.max(1) - 1];
        let is_recent = |stamp: &Stamp| {
            stamp.replicate == last.replicate
                && (0..TRACKED_FRAMES as i64).contains(&(last.step - stamp.step))
        };
        let series = self.sample.select(is_recent).series()?;
        let origin = series.steps() - 1;
        Ok(series
            .stack
            .as_ref()
            .and_then(|stack| stack.flow(origin, origin))
            .cloned())
    }

    /// A velocity in cells a step, in the units of the report.
    fn on_plane(&self, velocity: Point) -> Point {
        let length = self
            .sample
            .grid
            .as_ref()
            .map_or(velocity, |grid| grid.lattice.length(velocity));
        length.map(|length| length / self.sample.record.clock.step())
    }

    /// The velocity of that flow at points of the plane.
    pub(super) fn optical_velocities(
        &self,
        points: &[Point],
        step: i64,
    ) -> Result<Option<Vec<Point>>> {
        let Some((flow, grid)) = self.optical_flow(step)?.zip(self.sample.grid.as_ref()) else {
            return Ok(None);
        };
        Ok(Some(
            points
                .iter()
                .map(|&point| self.on_plane(flow.at(grid.lattice.position(point))))
                .collect(),
        ))
    }

    /// Reports the mean of the last optical flow as the fields' velocity, with
    /// the γ, or the wind's scale and turn, that it stands for. No prediction reads those.
    pub(crate) fn report_motion(&mut self) -> Result<()> {
        let Some(flow) = self.optical_flow(self.sample.latest().step)? else {
            return Ok(());
        };
        let velocity = self.on_plane(flow.mean());
        let report = &mut self.report;
        if let Some(&Steering {
            carry: [along, right],
            ..
        }) = self.sample.steering()
        {
            let scale = along.hypot(right) / self.sample.record.clock.step();
            report.parameters.set(WIND_SCALE.name(), &[scale]);
            report
                .parameters
                .set(WIND_TURN.name(), &[right.atan2(along).to_degrees()]);
        } else if let Some((&[c], grid)) = report.parameters.get("c").zip(self.sample.grid.as_ref())
        {
            report.parameters.set("gamma", &velocity.map(|v| c * v));
            if report
                .model
                .get("velocity")
                .is_some_and(|kind| kind == "affine")
            {
                let spacing = grid.lattice.spacing;
                let slopes = flow.gradient();
                let entry = |k: usize| {
                    c * slopes[k] * spacing[k / 2] / spacing[k % 2] / report.derived.step
                };
                report
                    .parameters
                    .set("gamma_gradient", &[0, 1, 2, 3].map(entry));
            }
        }
        let fields = self
            .report
            .fields
            .iter_mut()
            .map(|field| &mut field.derived);
        for derived in fields.chain([&mut self.report.derived]) {
            derived.set_velocity(velocity, &self.sample.record);
        }
        Ok(())
    }

    /// The model with its floor, and with the size of its own last errors. One that `adapts` leans
    /// towards an extrapolation, if that would have helped.
    pub(crate) fn calibrated(mut self, adapts: bool) -> Result<Self> {
        let sample = &self.sample;
        let record = &sample.record;
        let mut calibration = Calibration::of_floor(&record.values);
        let floor = calibration.floor;
        calibration.floor = floor.map(|floor| sample.transform.forward(floor));
        let run = sample.runs().pop().expect("a model has data");
        let origins = ORIGINS.max(READINGS / record.places.len()) as i64;
        let cut = (run.steps.end - 1 - origins).max(run.steps.start + TRACKED_FRAMES as i64 - 1);
        // A horizon needs two origins.
        let horizons = Vec::from_iter(
            HORIZONS
                .into_iter()
                .filter(|&horizon| cut + (horizon as i64) + 1 < run.steps.end),
        );
        if self.solver.is_by_frames() && !horizons.is_empty() {
            let last = run.steps.end - 1;
            let kriging = Kriging::new(&self, sample, vec![run], last)?;
            // An extrapolation knows of no barrier, and of no wind to come.
            let frames = Frames::new(sample)
                .filter(|_| adapts && sample.barrier().is_none() && sample.steering().is_none());
            for own in kriging.rolling(&sample.record, cut, &horizons)? {
                let origins = origins_before(&own.targets, own.horizon);
                let outlooks = outlooks(
                    sample,
                    &own.targets,
                    &origins,
                    calibration.floor,
                    frames.as_ref(),
                );
                let trial = |(k, &value): (usize, &f64)| Trial {
                    outlook: outlooks[k],
                    age: (last - own.targets.stamps[k].step) as f64,
                    mean: own.kriged.means[k],
                    variance: own.kriged.variances[k] + own.kriged.noise[k],
                    observed: sample.transform.forward(value),
                };
                calibration.learn(
                    own.horizon,
                    &Vec::from_iter(own.targets.values.iter().enumerate().map(trial)),
                );
            }
        }
        let choices = &mut self.report.choices;
        choices.extend(floor.map(|floor| {
            format!(
                "A floor at {}: many readings lie there, and no forecast goes below it.",
                short(floor)
            )
        }));
        let widenings = Vec::from_iter(
            calibration
                .widenings()
                .map(|(horizon, factor)| format!("{factor:.2} at step {horizon}")),
        );
        if !widenings.is_empty() {
            choices.push(format!(
                "Intervals follow how fast the last frames changed around each place, and are \
                 scaled to the errors on the last training frames: by {}.",
                widenings.join(", ")
            ));
        }
        let leanings = calibration.leanings();
        let leanings = Vec::from_iter(
            leanings.map(|(horizon, share)| format!("{:.0}% at step {horizon}", 100.0 * share)),
        );
        if !leanings.is_empty() {
            choices.push(format!("Forecasts lean towards a regression on the last frames, which is learnt afresh at each origin: by {}.", leanings.join(", ")));
        }
        self.calibration = Some(calibration);
        Ok(self)
    }
}

impl Kriging<'_> {
    /// The sample's frames, if the forecasts lean towards their extrapolation.
    pub(super) fn frames(&self) -> Option<Frames<'_>> {
        self.model.calibration.as_ref()?.leanings().next()?;
        Frames::new(self.sample)
    }

    /// What the model's calibration does to each prediction, with its horizon.
    pub(super) fn adjustments(
        &self,
        kriged: &Kriged,
        targets: &Record,
        horizon: Option<usize>,
        frames: Option<&Frames>,
    ) -> Option<(Shifts, Vec<usize>)> {
        let calibration = self.model.calibration.as_ref()?;
        let adjustment = |(k, outlook): (usize, Outlook)| {
            (
                Shift::from(calibration.adjustment(
                    outlook,
                    kriged.means[k],
                    kriged.variances[k] + kriged.noise[k],
                )),
                outlook.horizon,
            )
        };
        let origins = match horizon {
            Some(horizon) => origins_before(targets, horizon),
            None => self.origins(targets),
        };
        Some(
            outlooks(self.sample, targets, &origins, calibration.floor, frames)
                .into_par_iter()
                .with_min_len(4096)
                .enumerate()
                .map(adjustment)
                .unzip(),
        )
    }

    /// What a calibration with no floor does to each variance, which is the same whatever is predicted.
    pub(super) fn stretches_of(&self, targets: &Record) -> Option<Shifts> {
        let [means, variances, noise] = [(); 3].map(|()| vec![0.0; targets.stamps.len()]);
        let any = Kriged {
            means,
            variances,
            noise,
            ..Kriged::default()
        };
        self.adjustments(&any, targets, None, None).map(|own| own.0)
    }

    /// The predictions under the model's calibration, if it has one.
    pub(super) fn calibrated(
        &self,
        mut kriged: Kriged,
        targets: &Record,
        horizon: Option<usize>,
        frames: Option<&Frames>,
    ) -> Kriged {
        if let Some(((shifts, _), calibration)) = self
            .adjustments(&kriged, targets, horizon, frames)
            .zip(self.model.calibration.as_ref())
        {
            kriged.shift(shifts);
            // A shift may fall short of the floor by rounding.
            kriged
                .means
                .iter_mut()
                .for_each(|mean| *mean = calibration.floored(*mean));
        }
        kriged
    }
}
