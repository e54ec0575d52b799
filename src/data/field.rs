//! Fields that the user supplies: a wind, and covariates over the region.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::time::Style;
use super::{Frame, Options, Record, Request, Rows, Sharing, Table};
use crate::error::{Result, input, require};
use crate::linalg::moments;
use crate::mesh::geometry::distance;
use crate::mesh::{Bounds, Point, interpolate};

/// N numbers at each of some points of the plane.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Samples<const N: usize> {
    points: Vec<Point>,
    values: Vec<f64>,
}

impl<const N: usize> Samples<N> {
    pub fn push(&mut self, point: Point, values: [f64; N]) {
        self.points.push(point);
        self.values.extend(values);
    }

    fn is_single_valued(&self) -> bool {
        let mut firsts = BTreeMap::new();
        let mut listed = self.listed().into_iter();
        listed.all(|(point, values)| {
            *firsts.entry(point.map(f64::to_bits)).or_insert(values) == values
        })
    }

    pub fn listed(&self) -> Vec<(Point, [f64; N])> {
        self.points
            .iter()
            .copied()
            .zip(self.values.as_chunks().0.iter().copied())
            .collect()
    }
}

impl Samples<1> {
    /// With a mean of zero and a standard deviation of one over a region, if it
    /// varies there.
    pub fn standardised(mut self, region: Bounds) -> Option<Self> {
        self.points.first()?;
        let (mean, sd) = moments(
            interpolate(&self.listed(), &region.lattice([20, 20]))
                .iter()
                .map(|value| value[0]),
        );
        self.values
            .iter_mut()
            .for_each(|value| *value = (*value - mean) / sd);
        (sd > 1e-9 * mean.abs()).then_some(self)
    }
}

impl Samples<2> {
    /// Turns a wind from the true east and north to the axes of a plane. One that is the same
    /// all over a region is not so on the plane, and gets samples across it if that shows.
    fn turn(&mut self, frame: &Frame, region: Bounds) {
        /// As a share of the speed, this is a turn of about a degree.
        const SLIGHT: f64 = 0.02;
        let mut listed = self.listed();
        if let [(_, wind)] = listed[..] {
            let central = frame.on_plane(region.centre(), wind);
            let differs = |&corner: &Point| {
                distance(frame.on_plane(corner, wind), central) > SLIGHT * wind[0].hypot(wind[1])
            };
            let points = match region.corners().iter().any(differs) {
                true => region.lattice([7, 7]),
                false => vec![region.centre()],
            };
            listed = points.into_iter().map(|point| (point, wind)).collect();
        }
        *self = Self::default();
        for (point, wind) in listed {
            self.push(point, frame.on_plane(point, wind));
        }
    }
}

/// Some columns of a table of places, by time. Times are in the record's steps,
/// and rows with a gap are left out.
pub fn read<const N: usize>(
    table: &Table,
    stations: Option<&Table>,
    columns: [usize; N],
    record: &Record,
    options: &Options,
) -> Result<Vec<(f64, Samples<N>)>> {
    let source = &table.source;
    let Record { frame, clock, .. } = record;
    let request = Request {
        geographic: frame.centre.is_some(),
        style: Some(clock.style),
        quantity: Some(&record.quantity),
        sharing: Sharing::Places,
        ..Request::places(options)
    };
    let table = &*table.with_decimal(options.decimal);
    let rows = Rows::read(table, stations, &request)?;
    require!(
        rows.geographic == request.geographic,
        "{source}: give its places in the data's coordinates, `{}`",
        frame.names.join("` and `")
    );
    require!(
        rows.times
            .as_ref()
            .is_none_or(|times| (times.1 == Style::Numbers) == (clock.style == Style::Numbers)),
        "{source}: write its times as the data's are, both as numbers or both \
         as dates"
    );
    let mut by_time = BTreeMap::<i64, Samples<N>>::new();
    for (k, (row, &place)) in rows.origins().zip(&rows.place).enumerate() {
        let values = columns
            .iter()
            .map(|&column| options.number(table, row, column));
        if let Some(values) = values.collect::<Result<Option<Vec<f64>>>>()? {
            let time = rows
                .times
                .as_ref()
                .map_or(0.0, |times| clock.position(times.0[k]));
            let point = frame.project(rows.place_index.places[place as usize].position);
            by_time
                .entry((time * 1e3).round() as i64)
                .or_default()
                .push(point, std::array::from_fn(|k| values[k]));
        }
    }
    require!(
        table.comm.any(!by_time.is_empty()),
        "{source}: every row has a missing value"
    );
    let known = Bounds::of(
        by_time
            .values()
            .flat_map(|samples| samples.points.iter().copied()),
    )
    .joined(table.comm);
    let data = Bounds::of(record.points()).joined(record.place_comm);
    require!(
        known.diagonal() == 0.0
            || known.distance(data.centre()) <= data.diagonal()
                && 50.0 * known.diagonal() > data.diagonal(),
        "{source}: on the plane its places span {known}, and the data's span \
         {data}: check their units"
    );
    Ok(by_time
        .into_iter()
        .map(|(time, samples)| (time as f64 / 1e3, samples))
        .collect())
}

/// A wind in any unit, along the axes of the plane, in periods that each have one time.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Wind {
    periods: Vec<(f64, Samples<2>)>,
    /// The root mean square of its speed.
    pub speed: f64,
}

impl Wind {
    /// A table with no coordinates gives a wind that is the same everywhere.
    pub fn read(
        table: &Table,
        stations: Option<&Table>,
        record: &Record,
        options: &Options,
    ) -> Result<Self> {
        let names = [
            ["u", "u10", "east", "eastward_wind", "wind_u", "uwnd"],
            ["v", "v10", "north", "northward_wind", "wind_v", "vwnd"],
        ];
        let lacking = || {
            input!(
                "{}: a wind needs columns `u` and `v`, towards the east and \
                 the north. {}",
                table.source,
                table.listing()
            )
        };
        let columns = [
            table.find(&names[0]).ok_or_else(lacking)?,
            table.find(&names[1]).ok_or_else(lacking)?,
        ];
        let mut table = Table {
            axes: None,
            ..table.clone()
        };
        (0..2).for_each(|axis| table.columns[columns[axis]].0 = names[axis][0].into());
        if super::Axes::find(&table, false).is_none()
            && (stations.is_none() || table.find(&["station"]).is_none())
        {
            for (name, value) in record
                .frame
                .names
                .iter()
                .zip(record.frame.unproject(record.place_summary().sample[0]))
            {
                table = table
                    .clone()
                    .with_numbers(name, vec![value; table.rows()])?;
            }
        }
        let mut periods = read(&table, stations, columns, record, options)?;
        require!(
            periods.iter().all(|period| period.1.is_single_valued()),
            "{}: there are two winds at one place and time, as on two levels: keep the rows of \
             one, as with --set data.select.level=850. {}",
            table.source,
            table.listing()
        );
        let is_on_earth = record.frame.centre.is_some() || record.frame.earth.is_some();
        if is_on_earth && !table.has_wind_along_axes {
            let region = Bounds::of(record.points()).joined(record.place_comm);
            periods
                .iter_mut()
                .for_each(|period| period.1.turn(&record.frame, region));
        }
        let (mean, sd) = moments(
            periods
                .iter()
                .flat_map(|period| period.1.values.iter().copied()),
        );
        require!(
            mean != 0.0 || sd > 0.0,
            "{}: the wind is zero everywhere: check the columns `u` and `v`",
            table.source
        );
        Ok(Self {
            periods,
            speed: mean.hypot(sd) * std::f64::consts::SQRT_2,
        })
    }

    /// This wind with a newer one in force from that one's first time on.
    pub fn continued(&self, newer: Self) -> Self {
        let earlier = self
            .periods
            .iter()
            .filter(|period| period.0 < newer.periods[0].0)
            .cloned();
        Self {
            periods: earlier
                .collect::<Vec<_>>()
                .into_iter()
                .chain(newer.periods)
                .collect(),
            speed: self.speed,
        }
    }

    /// Its mean over some points in each period, and the root mean square of what that leaves out.
    pub fn averaged(&self, points: &[Point]) -> (Self, f64) {
        let mut squares = 0.0;
        let mean = |(period, (time, _)): (usize, &(f64, _))| {
            let winds = self.at(period, points);
            let [east, north] = [0, 1].map(|axis| moments(winds.iter().map(|wind| wind[axis])));
            squares += east.1.powi(2) + north.1.powi(2);
            let mut samples = Samples::default();
            samples.push(points[0], [east.0, north.0]);
            (*time, samples)
        };
        let periods = self.periods.iter().enumerate().map(mean).collect();
        (
            Self {
                periods,
                speed: self.speed,
            },
            (squares / self.periods.len() as f64).sqrt(),
        )
    }

    /// The mean of a wind that is the same everywhere. One that cancels itself still has a direction.
    pub fn usual(&self) -> Point {
        let mean =
            |axis: usize| moments((0..self.periods()).map(|period| self.uniform(period)[axis])).0;
        [mean(0) + 1e-9 * self.speed, mean(1)]
    }

    /// A period of a wind that is the same everywhere.
    pub fn uniform(&self, period: usize) -> Point {
        let values = &self.periods[period].1.values;
        [values[0], values[1]]
    }

    pub fn periods(&self) -> usize {
        self.periods.len()
    }

    /// The period whose time is nearest the middle of the transition into a
    /// step. A tie goes to the later.
    pub fn leading_to(&self, step: i64) -> usize {
        let middle = step as f64 - 0.5;
        let later = self
            .periods
            .partition_point(|period| period.0 < step as f64 - 0.5);
        let is_nearer = |period: &(f64, _)| {
            later == 0 || period.0 - middle <= middle - self.periods[later - 1].0
        };
        if self.periods.get(later).is_some_and(is_nearer) {
            later
        } else {
            later - 1
        }
    }

    /// Whether a wind that changes in time has a time within one of its own
    /// spacings of the transition into a step.
    pub fn covers(&self, step: i64) -> bool {
        let first = self.periods[0].0;
        let last = self.periods[self.periods.len() - 1].0;
        let slack = ((last - first) / (self.periods.len() - 1) as f64).max(1.0);
        first == last || (first - slack..=last + slack).contains(&(step as f64 - 0.5))
    }

    pub fn at(&self, period: usize, points: &[Point]) -> Vec<Point> {
        interpolate(&self.periods[period].1.listed(), points)
    }
}
