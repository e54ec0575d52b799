//! What a record cannot tell, because of where and when it was read.
//!
//! The curvature at a maximum does not show that another flow fits as well. So
//! the standard errors are widened here to cover it.

use super::checks::Estimate;
use crate::data::Record;
use crate::error::{Concern, Result, Warning};
use crate::latent::{Sum, Term};
use crate::linalg::moments;
use crate::mesh::Point;
use crate::parameter::{Parameters, scoped_name};
use crate::text::{counted, short};

/// Places lie on a line if they spread across it by under this share of their
/// spread along it, or by under the second share of both that and the range.
const THIN: f64 = 0.02;
const NARROW: [f64; 2] = [0.15, 0.03];
/// A record with fewer changes from one step to the next is short.
const FEWEST_CHANGES: usize = 7;
/// A standard error of this share of its estimate leaves that in doubt.
const VAGUE: f64 = 0.25;
/// A field is gone by the next step if it fades by this many factors of e.
const FADED: f64 = 2.5;

/// The principal axes of the places.
struct Shape {
    /// The unit vector across the longer axis.
    across: Point,
    /// The standard deviations along it and across it.
    spreads: [f64; 2],
}

impl Shape {
    fn of(record: &Record) -> Self {
        let all = record.points();
        let own = record.observed().into_iter().map(|place| all[place]);
        let points = record.place_comm.thinned(own, 10_000);
        let spread =
            |[east, north]: Point| moments(points.iter().map(|p| east * p[0] + north * p[1])).1;
        let [xx, yy, sum] = [[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]].map(|axis| spread(axis).powi(2));
        // tan 2θ = 2 Cov(x, y) / (Var x − Var y).
        let (sine, cosine) = ((sum - xx - yy).atan2(xx - yy) / 2.0).sin_cos();
        Self {
            across: [-sine, cosine],
            spreads: [[cosine, sine], [-sine, cosine]].map(spread),
        }
    }

    fn is_line(&self, range: f64) -> bool {
        let [along, across] = self.spreads;
        across < THIN * along || across < (NARROW[0] * along).min(NARROW[1] * range)
    }
}

fn line() -> Warning {
    Warning {
        check: Concern::Line,
        message: "the places lie on a line, and a transect cannot tell to which side the flow \
             crosses it. Trust only the velocity along the line, and maps near it: add a station \
             off the line, or give the flow with --fix"
            .into(),
    }
}

/// The number of steps that follow another, if they are few.
fn few_changes(record: &Record) -> Option<usize> {
    let changes = record
        .runs(0)
        .iter()
        .map(|run| (run.steps.end - run.steps.start) as usize - 1)
        .sum();
    (1..FEWEST_CHANGES).contains(&changes).then_some(changes)
}

fn few_steps(changes: usize) -> Warning {
    Warning {
        check: Concern::FewSteps,
        message: format!(
            "there are too few steps to tell the velocity and the decay time well, with only \
             {} from one to the next: add more, or give them with --fix",
            counted(changes, "change")
        ),
    }
}

/// The warnings that need no fit.
pub fn of_record(record: &Record) -> Vec<Warning> {
    let line = Shape::of(record).is_line(0.0).then(line);
    line.into_iter()
        .chain(few_changes(record).map(few_steps))
        .collect()
}

/// The estimated parameter that is a multiple of a field's velocity.
struct Flow {
    name: String,
    multiple: f64,
}

impl Flow {
    fn of(term: &Term, estimate: &Estimate) -> Option<Self> {
        let c = estimate
            .at
            .get(&scoped_name(&term.scope, "c"))
            .map_or(1.0, |c| c[0]);
        let flows = [("gamma", c), ("velocity", 1.0)].map(|(name, multiple)| Self {
            name: scoped_name(&term.scope, name),
            multiple,
        });
        flows.into_iter().find(|flow| {
            estimate
                .errors
                .get(&flow.name)
                .is_some_and(|errors| errors.len() == 2)
        })
    }
}

impl Estimate {
    /// Adds an independent error of this size to a velocity.
    fn widen(&mut self, flow: &Flow, change: Point) {
        let change = change.map(|speed| speed * flow.multiple);
        let errors = self.errors.get(&flow.name).expect("the flow is estimated");
        self.errors.set(
            &flow.name,
            &[0, 1].map(|axis| errors[axis].hypot(change[axis])),
        );
        if !self.spread.is_empty() {
            self.spread.push(
                self.at
                    .map(|_, _| 0.0)
                    .overridden(&Parameters::default().with(&flow.name, &change)),
            );
        }
    }

    /// Whether a parameter is estimated, and poorly.
    fn is_vague(&self, name: &str) -> bool {
        let size = |values: &[f64]| {
            values
                .iter()
                .fold(0.0, |size: f64, &value| size.hypot(value))
        };
        self.errors
            .get(name)
            .zip(self.at.get(name))
            .is_some_and(|(error, value)| size(error) > VAGUE * size(value))
    }

    /// Warns of what the design leaves open, and widens the errors to show it.
    /// `extent` is the size of the network.
    pub fn heed_design(&mut self, sum: &Sum, record: &Record, extent: f64) -> Result<()> {
        let shape = Shape::of(record);
        let step = record.clock.step();
        let mut is_line = false;
        let mut is_vague = false;
        let mut lost = Vec::new();
        for term in sum.fields() {
            let Some((scales, flow)) = term.scales(&self.at)?.zip(Flow::of(term, self)) else {
                continue;
            };
            let is_unsure =
                self.is_vague(&flow.name) || self.is_vague(&scoped_name(&term.scope, "c"));
            is_vague |= is_unsure;
            let [east, north] = scales.velocity;
            if shape.is_line(scales.range) {
                // The mirror image of the flow is two of these errors away.
                let across = east * shape.across[0] + north * shape.across[1];
                self.widen(&flow, shape.across.map(|part| part * across));
                is_line = true;
            }
            // With no link from step to step, a fit can settle on a chance likeness of two
            // stations far apart.
            let reach = if is_unsure { extent / 2.0 } else { extent };
            let is_lost = east.hypot(north) * step > reach || step > FADED * scales.decay;
            // Irregular readings are also closer in time than a step.
            let is_lost = is_lost && !record.clock.is_irregular();
            lost.push(is_lost.then_some(flow));
        }
        self.warnings.extend(is_line.then(line));
        self.warnings
            .extend(few_changes(record).filter(|_| is_vague).map(few_steps));
        // A quick field beside one that lasts is small weather, and no fault of the design.
        if let Some(flows) = lost
            .into_iter()
            .collect::<Option<Vec<_>>>()
            .filter(|flows| !flows.is_empty())
        {
            let crossing = extent / step;
            for flow in &flows {
                self.widen(flow, [crossing, 0.0]);
                self.widen(flow, [0.0, crossing]);
            }
            self.warnings.push(Warning {
                check: Concern::LongStep,
                message: format!(
                    "the field crosses the network or fades within one step, so the data cannot \
                     tell its velocity, which may be anything over {} {} per {}: use a shorter \
                     step or a wider network",
                    short(crossing),
                    record.frame.unit(),
                    record.clock.unit().0
                ),
            });
        }
        Ok(())
    }
}
