//! The numbers that the stations' file gives each station, such as a capacity or a weight.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::stations::Stations;
use super::{Record, Request, Table};
use crate::error::{Result, input};

/// For each column's name in lower case, the stations that have a number there, in order.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Listed(BTreeMap<String, Vec<(u32, f64)>>);

impl Listed {
    pub fn new(table: &Table, record: &Record, request: &Request) -> Result<Self> {
        let table = table.with_decimal(request.options.decimal);
        let listed = Stations::new(&table, request)?;
        let each = record.places.iter().zip(record.stations());
        let rows =
            BTreeMap::from_iter(each.filter_map(|(place, station)| {
                Some((station, listed.row(place.name.as_deref()?)?))
            }));
        let of_column = |column: usize| {
            let number = |(&station, &row): (&u32, &usize)| {
                Some((station, request.options.number(&table, row, column).ok()??))
            };
            (
                table.name(column).to_lowercase(),
                Vec::from_iter(rows.iter().filter_map(number)),
            )
        };
        let others =
            (0..table.columns.len()).filter(|column| !listed.axes.columns.contains(column));
        Ok(Self(
            others
                .map(of_column)
                .filter(|own| !own.1.is_empty())
                .collect(),
        ))
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn column(&self, name: &str) -> impl Iterator<Item = (u32, f64)> {
        self.0.get(name).into_iter().flatten().copied()
    }

    pub fn get(&self, name: &str, station: u32) -> Option<f64> {
        let column = self.0.get(name)?;
        Some(column[column.binary_search_by_key(&station, |own| own.0).ok()?].1)
    }

    /// The weight of each row of a record: that column's number, or else one.
    pub fn weights(&self, name: Option<&str>, record: &Record) -> Result<Vec<f64>> {
        let Some(name) = name else {
            return Ok(vec![1.0; record.stamps.len()]);
        };
        let (column, stations) = (name.to_lowercase(), record.stations());
        let weight = |place: usize| {
            self.get(&column, stations[place]).ok_or_else(|| {
                input!(
                    "--weight is `{name}`, and the stations' file of the fit gave {} no number in such a \
                     column: add it there, or give `aggregate` the cells and their weights with --at",
                    record.label(place)
                )
            })
        };
        record
            .stamps
            .iter()
            .map(|stamp| weight(stamp.site as usize))
            .collect()
    }
}
