//! Making sense of a source's table: where and when each row is, its run, and its variables.

use std::collections::HashMap;

use super::conversion;
use super::runs::Site;
use crate::data::labels::Label;
use crate::data::stations::{LABEL, Stations};
use crate::data::table::names::{OF_PLACES, STATION};
use crate::data::table::{is_missing, normalised, plain_name};
use crate::data::time::{Expected, Style, TimeColumns};
use crate::data::unit::AXES;
use crate::data::{Axes, Record, Request, Table};
use crate::error::{Result, input, require};
use crate::mesh::Point;

pub const ISSUED: &[&str] = &[
    "issued",
    "issue_time",
    "init",
    "init_time",
    "reftime",
    "reference_time",
    "forecast_reference_time",
    "base_time",
];
pub const MEMBER: &[&str] = &[
    "member",
    "number",
    "realization",
    "ens",
    "ensemble",
    "ensemble_member",
];

/// The points of the stations that the record or the stations' table names.
pub fn named_points(
    record: &Record,
    stations: Option<&Table>,
    request: &Request,
) -> Result<HashMap<String, Point>> {
    let mut points = HashMap::new();
    if let Some(table) = stations {
        let listed = Stations::new(table, request)?;
        for (name, row) in listed
            .names()
            .filter(|_| listed.axes.geographic == request.geographic)
        {
            points.insert(
                name.to_owned(),
                record.frame.project(listed.axes.read(table, row)?),
            );
        }
    }
    let own = record.places.iter().zip(record.points());
    points.extend(own.filter_map(|(place, point)| Some((place.name.clone()?, point))));
    Ok(points)
}

/// From a source's coordinates, in the unit that it states, to the record's plane.
pub fn projection<'a>(
    record: &'a Record,
    source: &str,
    unit: Option<String>,
) -> Result<impl Fn(Point) -> Point + use<'a>> {
    let unit = unit.filter(|_| record.frame.centre.is_none());
    let convert = conversion(
        AXES[0],
        source,
        &unit,
        &record.quantity.units.get(AXES[0]).cloned(),
    )?;
    Ok(move |position: Point| record.frame.project(position.map(&convert)))
}

pub struct Columns<'a> {
    table: &'a Table,
    record: &'a Record,
    named: &'a HashMap<String, Point>,
    axes: Option<Axes>,
    names: Option<usize>,
    /// The column that names each row's variable.
    pub label: Option<usize>,
    /// Whether rows of one run, time and place are an ensemble. Otherwise they may be runs or levels.
    pub has_members: bool,
    /// Each row's time and that of its run, in steps.
    pub times: Vec<f64>,
    pub issued: Option<Vec<f64>>,
    /// The columns of numbers, and whether each is a station's.
    pub values: Vec<usize>,
    pub is_wide: bool,
    /// Whether it is a map with no times.
    pub is_lasting: bool,
}

impl<'a> Columns<'a> {
    pub fn new(
        table: &'a Table,
        record: &'a Record,
        named: &'a HashMap<String, Point>,
        request: &Request,
        may_last: bool,
    ) -> Result<Self> {
        let (source, options) = (&table.source, request.options);
        require!(
            table.rows() > 0,
            "{source}: there are no rows below the header"
        );
        let is_station = |column: &usize| named.contains_key(&*normalised(table.name(*column)));
        let names = table.find(&[options.station.as_deref().as_slice(), STATION, LABEL].concat());
        let any_axes = Axes::find(table, request.geographic);
        let axes = any_axes.filter(|own| own.geographic == request.geographic);
        require!(
            axes.is_some() || any_axes.is_none() || names.is_some(),
            "{source}: give its places in the readings' coordinates, `{}`",
            record.frame.names.join("` and `")
        );
        let [issued, member, label] =
            [ISSUED, MEMBER, &["variable"]].map(|names| table.find(names));
        let mut free = Vec::from_iter(0..table.columns.len());
        free.retain(|&column| ![names, issued, member, label].contains(&Some(column)));
        let is_wide = axes.is_none() && names.is_none() && free.iter().any(is_station);
        let given = options.time.as_deref().and_then(|name| table.find(&[name]));
        let found = TimeColumns::find(table, &free)?.or(given.map(TimeColumns::single));
        let is_lasting = found.is_none();
        let has_places = axes.is_some() || names.is_some();
        require!(
            !is_lasting || may_last && has_places && issued.is_none(),
            "{source}: there is no column `time`, of the times that the values are for. A map that never changes, such as heights, goes to --with. {}",
            table.listing()
        );
        let is_lead = |&column: &usize| Label::named(table.name(column)) == Some(Label::Run);
        if let Some(column) = free
            .iter()
            .copied()
            .find(is_lead)
            .filter(|_| issued.is_none())
        {
            return Err(input!(
                "{source}: `{}` does not say when each run was known: add that time as a column `issued`",
                table.name(column)
            ));
        }
        let in_steps = |columns: TimeColumns| {
            let style = record.clock.style;
            let expected = Expected {
                order: options.date_order,
                zone: options.zone,
                sensor: None,
                style: Some(style),
            };
            let (times, own) = columns.read(table, expected, &mut Vec::new())?;
            require!(
                (own == Style::Numbers) == (style == Style::Numbers),
                "{source}: write its times as the readings' are, both as numbers or both as dates"
            );
            Ok(Vec::from_iter(times.into_iter().map(|time| {
                (record.clock.position(time) * 1e4).round() / 1e4
            })))
        };
        let has_levels = free.iter().any(|&column| {
            let name = table.name(column);
            Label::named(name).is_some_and(|label| label != Label::Run)
                && !options
                    .select
                    .keys()
                    .chain(&table.dimensions)
                    .any(|own| plain_name(own) == plain_name(name))
        });
        let has_other_use = |column: &usize| {
            let name = plain_name(table.name(*column));
            let mut selectors = table.dimensions.iter().chain(options.select.keys());
            name.is_empty()
                || name == "step"
                || OF_PLACES.concat().contains(&name.as_str())
                || selectors.any(|own| plain_name(own) == name)
                // In a map, a height or a depth is the ground's.
                || Label::named(&name).is_some_and(|label| !is_lasting || label != Label::Level)
                || table.is_of_words(*column)
        };
        free.retain(|column| {
            found
                .as_ref()
                .is_none_or(|own| !own.columns().contains(column))
        });
        free.retain(|column| {
            if is_wide {
                is_station(column)
            } else {
                !has_other_use(column)
            }
        });
        require!(
            !free.is_empty(),
            "{source}: there is no column of numbers beside the places and the times. {}",
            table.listing()
        );
        Ok(Self {
            table,
            record,
            named,
            axes,
            names,
            label,
            has_members: (member.is_some() || issued.is_some()) && !has_levels,
            times: found.map_or_else(|| Ok(vec![0.0; table.rows()]), in_steps)?,
            is_lasting,
            issued: issued.map(TimeColumns::single).map(in_steps).transpose()?,
            values: free,
            is_wide,
        })
    }

    fn station(&self, name: &str) -> Option<Site> {
        let name = normalised(name).into_owned();
        Some(Site {
            point: *self.named.get(&name)?,
            name: Some(name),
            runs: Vec::new(),
        })
    }

    /// The sites, with no runs, and the number of each row's. In a wide table they are the columns'.
    /// A station of unknown position has none, and a table with no places has one for everywhere.
    pub fn sites(&self) -> Result<(Vec<Site>, Vec<Option<u32>>)> {
        let table = self.table;
        if self.is_wide {
            let sites = self
                .values
                .iter()
                .filter_map(|&column| self.station(table.name(column)));
            return Ok((sites.collect(), Vec::new()));
        }
        let unit = self.axes.and_then(|own| table.unit(own.columns[0]));
        let project = projection(self.record, &table.source, unit.map(String::from))?;
        let site = |row: usize| {
            let name = self
                .names
                .map(|column| table.cell(row, column))
                .filter(|name| !is_missing(name));
            let point = match self.axes {
                Some(axes) => project(axes.read(table, row)?),
                None if self.names.is_some() => {
                    return Ok(name.and_then(|name| self.station(&name)));
                }
                None => self.record.points()[0],
            };
            let name = name.map(|name| normalised(&name).into_owned());
            Result::Ok(Some(Site {
                name,
                point,
                runs: Vec::new(),
            }))
        };
        let keys = [
            self.names,
            self.axes.map(|own| own.columns[0]),
            self.axes.map(|own| own.columns[1]),
        ];
        let mut known = foldhash::HashMap::default();
        let (mut sites, mut numbers) = (Vec::new(), Vec::with_capacity(table.rows()));
        for row in 0..table.rows() {
            let key = keys.map(|column| column.map_or(0, |column| table.key(row, column)));
            let number = match known.get(&key) {
                Some(&number) => number,
                None => {
                    let before = sites.len();
                    sites.extend(site(row)?);
                    *known
                        .entry(key)
                        .or_insert((sites.len() > before).then_some(before as u32))
                }
            };
            numbers.push(number);
        }
        require!(
            !sites.is_empty(),
            "{}: none of its stations is among the readings': check their names, or add their coordinates",
            table.source
        );
        Ok((sites, numbers))
    }
}
