//! The estimated flow, with the uncertainty that the parameters give it.

use rayon::prelude::*;

use super::{Resolved, Steps, Targets, labels};
use crate::data::table::plain_name;
use crate::data::{Frame, Stamp, Table};
use crate::error::Result;
use crate::mesh::Point;
use crate::model::Model;
use crate::parameter::Parameters;

/// Gives a flow at a point along other axes than the models'.
pub type Turn = fn(&Frame, Point, Point) -> Point;

impl Model {
    /// The velocity at points of the plane, as a map draws it.
    pub(crate) fn velocities(&self, points: &[Point], step: i64) -> Result<Vec<Point>> {
        let flow = match self.optical_velocities(points, step)? {
            Some(velocities) => velocities,
            None => self.specification.flow(
                self.flow_at(step)
                    .map_or(&self.report.parameters, |own| &own.parameters),
                points,
                step,
            )?,
        };
        Ok(self.turned(points, flow, Frame::on_map))
    }

    fn turned(&self, points: &[Point], flow: Vec<Point>, turn: Turn) -> Vec<Point> {
        let frame = &self.sample.record.frame;
        let each = points.iter().zip(flow);
        each.map(|(&point, own)| turn(frame, point, own)).collect()
    }

    /// The velocities, each with the xx, yy and xy entries of its error's covariance.
    pub(crate) fn arrows(
        &self,
        points: &[Point],
        step: i64,
        turn: Turn,
    ) -> Result<Vec<(Point, [f64; 3])>> {
        // The velocity is linear in all but c and a wind's turn, so a small
        // difference gives its slope.
        const SMALL: f64 = 1e-6;
        let certain = |flow: Vec<Point>| flow.into_iter().map(|velocity| (velocity, [0.0; 3]));
        if let Some(flow) = self.optical_velocities(points, step)? {
            return Ok(certain(self.turned(points, flow, turn)).collect());
        }
        let flow_at = |at: &Parameters| {
            let flow = self.specification.flow(at, points, step)?;
            Result::Ok(self.turned(points, flow, turn))
        };
        if let Some(tracked) = self.flow_at(step) {
            let flow = flow_at(&tracked.parameters)?.into_iter();
            return Ok(flow
                .map(|velocity| (velocity, tracked.covariance))
                .collect());
        }
        let at = &self.report.parameters;
        let moved =
            |change: &Parameters| flow_at(&at.along(change).map(|_, x| x.value + SMALL * x.slope));
        let mut arrows = Vec::from_iter(certain(flow_at(at)?));
        for moved in self
            .spread
            .chunks(16)
            .flat_map(|changes| changes.par_iter().map(moved).collect::<Vec<_>>())
        {
            for ((mean, sum), moved) in arrows.iter_mut().zip(moved?) {
                let [x, y] = [0, 1].map(|axis| (moved[axis] - mean[axis]) / SMALL);
                *sum = [sum[0] + x * x, sum[1] + y * y, sum[2] + x * y];
            }
        }
        Ok(arrows)
    }

    /// The velocity at targets, as `east` and `north`, with their standard
    /// errors `east_sd` and `north_sd` and the `correlation` of those errors.
    /// Targets with no times of their own are taken at the last step.
    ///
    /// ```
    /// use driftfield::Targets;
    ///
    /// # use driftfield::{Config, Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// # let config = Config::parse("data.until = '1961-01-20'
    /// #     model = { family = 'continuum', alpha = 0, alpha_s = 2 }")?;
    /// # let model = driftfield::fit(&data, &config)?;
    /// let flow = model.flow(&Targets::Stations)?;
    /// assert_eq!(flow.numbers("east")?.len(), 12);
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn flow(&self, targets: &Targets) -> Result<Table> {
        let Resolved {
            mut record,
            mut notes,
            ..
        } = self.resolve(targets, Steps::Last)?;
        let points = record.points();
        let of_step = |same: &[Stamp]| {
            self.arrows(
                &same
                    .iter()
                    .map(|stamp| points[stamp.site as usize])
                    .collect::<Vec<_>>(),
                same[0].step,
                Frame::compass,
            )
        };
        let arrows = record
            .stamps
            .chunk_by(|a, b| a.step == b.step)
            .map(of_step)
            .collect::<Result<Vec<_>>>()?
            .concat();
        let row = |([east, north], [xx, yy, xy]): (Point, [f64; 3])| {
            [
                east,
                north,
                xx.sqrt(),
                yy.sqrt(),
                xy / (xx * yy).sqrt().max(f64::MIN_POSITIVE),
            ]
        };
        // The flow's own columns are called `east` and `north`.
        if record
            .frame
            .names
            .iter()
            .any(|name| ["east", "north"].contains(&plain_name(name).as_str()))
        {
            record.frame.names = ["x", "y"].map(String::from);
        }
        let mut table = labels(&record)?;
        for (k, name) in ["east", "north", "east_sd", "north_sd", "correlation"]
            .into_iter()
            .enumerate()
        {
            table =
                table.with_numbers(name, arrows.iter().map(|&arrow| row(arrow)[k]).collect())?;
        }
        if self.sample.has_motion() {
            notes.push("an optical flow has no standard errors, so they are given as zero".into());
        } else if self.spread.is_empty() && self.report.evaluations > 0 {
            notes.push(
                "this model holds no covariance of its estimates, so the \
                 errors are given as zero"
                    .into(),
            );
        }
        Ok(Table { notes, ..table })
    }
}
