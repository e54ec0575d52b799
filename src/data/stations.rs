//! A table of the stations' places.

use foldhash::{HashMap, HashMapExt};

use super::{Axes, Table};
use crate::error::{Location, Result, input};

pub const STATION: &[&str] = &[
    "station",
    "station_id",
    "site",
    "site_id",
    "sensor",
    "sensor_id",
];
/// Names that mean a station only where nothing else says where a row is.
pub const LABEL: &[&str] = &["id", "code", "name", "station_name"];

/// A table of stations, by name.
pub struct Stations<'a> {
    pub table: &'a Table,
    pub axes: Axes,
    rows: HashMap<String, usize>,
}

impl<'a> Stations<'a> {
    pub fn new(table: &'a Table, prefer_geographic: bool) -> Result<Self> {
        let lacks = |what: &str| {
            input!(
                "{}: a table of stations needs {what}. {}",
                table.source,
                table.listing()
            )
        };
        let names = table
            .find(STATION)
            .or_else(|| table.find(LABEL))
            .ok_or_else(|| lacks("a column `station`"))?;
        let axes = Axes::find(table, prefer_geographic)
            .ok_or_else(|| lacks("columns `x` and `y`, or `lon` and `lat`"))?;
        let mut rows = HashMap::new();
        for row in 0..table.rows() {
            if let Some(first) = rows.insert(table.cell(row, names).into_owned(), row)
                && axes.read(table, first)? != axes.read(table, row)?
            {
                return Err(table.bad_cell(
                    row,
                    names,
                    "is listed twice, at different places: give each station \
                     its own name",
                ));
            }
        }
        Ok(Self { table, axes, rows })
    }

    pub fn row(&self, name: &str) -> Option<usize> {
        let alike = || {
            let mut alike = self
                .rows
                .iter()
                .filter(|entry| entry.0.eq_ignore_ascii_case(name));
            alike
                .next()
                .filter(|_| alike.next().is_none())
                .map(|entry| entry.1)
        };
        self.rows.get(name).or_else(alike).copied()
    }

    /// The row of the station that a column of a wide table is named after.
    pub fn of_column(&self, table: &Table, column: usize) -> Result<usize> {
        self.row(table.name(column)).ok_or_else(|| {
            let problem = format!(
                "is not a station of {}: add it there, or remove the column",
                self.table.source
            );
            Location::bad_column(&table.source, table.name(column), problem)
        })
    }
}
