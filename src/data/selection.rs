//! The part of a table that the user asks for: a region, and one value along each
//! dimension that is neither place nor time.

use serde::{Deserialize, Serialize};

use super::table::normalised;
use super::time::{DateOrder, Written};
use super::{Options, Table};
use crate::error::{Error, Result, input};
use crate::mesh::Point;
use crate::text::some_of;

/// The value of `data.region`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Region {
    #[serde(alias = "lon")]
    pub(super) x: [f64; 2],
    #[serde(alias = "lat")]
    pub(super) y: [f64; 2],
}

impl Region {
    /// Whether a coordinate lies within it. Longitudes run east from the first to the second.
    pub fn spans(&self, axis: usize, x: f64, geographic: bool) -> bool {
        let [a, b] = [self.x, self.y][axis];
        // Files hold coordinates in single precision.
        let slack = f64::from(f32::EPSILON) * a.abs().max(b.abs()).max(x.abs());
        if geographic && axis == 0 {
            return b - a >= 360.0
                || (x - a + slack).rem_euclid(360.0) <= (b - a).rem_euclid(360.0) + 2.0 * slack;
        }
        (a.min(b) - slack..=a.max(b) + slack).contains(&x)
    }

    pub fn contains(&self, position: Point, geographic: bool) -> bool {
        (0..2).all(|axis| self.spans(axis, position[axis], geographic))
    }
}

/// An entry of `data.select`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(
    untagged,
    expecting = "data.select gives each name a number or some text"
)]
pub enum Choice {
    Number(f64),
    Text(String),
}

impl std::fmt::Display for Choice {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Number(number) => number.fmt(f),
            Self::Text(text) => text.fmt(f),
        }
    }
}

impl Choice {
    /// Whether a cell has this value, in single precision or as a time if it is one.
    fn is(&self, cell: &str) -> bool {
        let own = self.to_string();
        let instant =
            |text| Written::parse(text, DateOrder::Ymd).map(|time| (time.date, time.seconds));
        match (own.parse::<f64>(), cell.parse::<f64>()) {
            (Ok(a), Ok(b)) if a.fract() == 0.0 => a == b,
            (Ok(a), Ok(b)) => a as f32 == b as f32,
            _ => {
                normalised(&own) == normalised(cell)
                    || instant(&own).is_some_and(|own| Some(own) == instant(cell))
            }
        }
    }

    /// The keys of the cells of a column that have this value.
    fn keys(&self, table: &Table, column: usize) -> Result<Vec<u64>> {
        let cells = distinct(table, column, 0..table.rows());
        let chosen = Vec::from_iter(
            cells
                .iter()
                .filter(|cell| self.is(&cell.1))
                .map(|cell| cell.0),
        );
        if table.comm.any(!chosen.is_empty()) {
            return Ok(chosen);
        }
        Err(self
            .absent(table.name(column), &labels(table, cells))
            .within(&table.source))
    }

    /// From the first to the last of the values along a dimension that are this.
    pub fn span(&self, name: &str, labels: &[String]) -> Result<std::ops::Range<usize>> {
        let is_it = |label: &String| self.is(label);
        let ends = labels
            .iter()
            .position(is_it)
            .zip(labels.iter().rposition(is_it));
        ends.map(|(first, last)| first..last + 1)
            .ok_or_else(|| self.absent(name, labels))
    }

    fn absent(&self, name: &str, labels: &[String]) -> Error {
        input!(
            "data.select.{name} is {self}, and the file has only {}",
            some_of(labels)
        )
    }
}

/// The key and the text of each different cell in some rows of a column.
fn distinct(table: &Table, column: usize, rows: impl Iterator<Item = usize>) -> Vec<(u64, String)> {
    let mut cells = indexmap::IndexMap::<_, _, foldhash::fast::RandomState>::default();
    for row in rows {
        cells.entry(table.key(row, column)).or_insert_with(|| {
            let number = table.number(row, column).ok().flatten();
            number.map_or_else(|| table.cell(row, column).into_owned(), |x| x.to_string())
        });
    }
    cells.into_iter().collect()
}

fn labels(table: &Table, cells: Vec<(u64, String)>) -> Vec<String> {
    let all = table
        .comm
        .concat(cells.into_iter().map(|cell| cell.1).collect());
    indexmap::IndexSet::<String>::from_iter(all)
        .into_iter()
        .collect()
}

/// Asks for one value along a dimension.
pub fn unselected(name: &str, labels: &[String]) -> Error {
    input!(
        "the values also vary along `{name}` ({}): choose one, as with --set data.select.{name}={}",
        some_of(labels),
        labels.first().map_or("0", String::as_str)
    )
}

/// The rows of a table that `data.select` keeps.
pub struct Selection<'a> {
    table: &'a Table,
    /// Columns, with the keys that they must have.
    conditions: Vec<(usize, Vec<u64>)>,
}

impl<'a> Selection<'a> {
    /// `labels_in_use` are the columns that tell rows apart in some other way.
    pub fn new(table: &'a Table, options: &Options, labels_in_use: &[usize]) -> Result<Self> {
        let mut conditions = Vec::new();
        for (name, choice) in &options.select {
            if let Some(column) = table
                .find(&[name])
                .filter(|_| !table.selected.contains(name))
            {
                conditions.push((column, choice.keys(table, column)?));
            }
        }
        let selection = Self { table, conditions };
        let columns = table
            .dimensions
            .iter()
            .filter_map(|name| table.find(&[name]));
        for column in columns.filter(|column| !labels_in_use.contains(column)) {
            let kept = (0..table.rows()).filter(|&row| selection.keeps(row));
            let found = labels(table, distinct(table, column, kept));
            if found.len() > 1 {
                return Err(unselected(table.name(column), &found).within(&table.source));
            }
        }
        Ok(selection)
    }

    #[inline]
    pub fn keeps(&self, row: usize) -> bool {
        self.conditions
            .iter()
            .all(|(column, keys)| keys.contains(&self.table.key(row, *column)))
    }
}
