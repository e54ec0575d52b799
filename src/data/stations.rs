//! A table of the stations' places.

use foldhash::{HashMap, HashMapExt};

use super::table::names::STATION;
use super::table::{Column, is_missing, normalised};
use super::{Axes, Request, Table};
use crate::error::{Location, Result, input};

/// Names that mean a station only where nothing else says where a row is.
pub const LABEL: &[&str] = &["id", "code", "name", "station_name"];

/// A table of stations, by name.
pub struct Stations<'a> {
    pub table: &'a Table,
    pub axes: Axes,
    rows: HashMap<String, usize>,
}

impl<'a> Stations<'a> {
    pub fn new(table: &'a Table, request: &Request) -> Result<Self> {
        let lacks = |what: &str| {
            input!(
                "{}: a table of stations needs {what}. {}",
                table.source,
                table.listing()
            )
        };
        let named = request.options.station.as_deref();
        let names = table
            .find(&[named.as_slice(), STATION, LABEL].concat())
            .ok_or_else(|| lacks("a column `station`, or one that data.station names"))?;
        let axes = Axes::find(table, request.geographic)
            .ok_or_else(|| lacks("columns `x` and `y`, or `lon` and `lat`"))?;
        let mut rows = HashMap::new();
        for row in 0..table.rows() {
            if let Some(first) = rows.insert(normalised(&table.cell(row, names)).into_owned(), row)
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

    /// Each station's name, with its row.
    pub fn names(&self) -> impl Iterator<Item = (&str, usize)> {
        self.rows.iter().map(|(name, &row)| (name.as_str(), row))
    }

    pub fn row(&self, name: &str) -> Option<usize> {
        let name = &*normalised(name);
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

    /// A table with a column of stations from its files' names, if nothing else says where its rows are.
    pub fn named_by_files(&self, table: &Table, request: &Request) -> Result<Option<Table>> {
        let columns = [request.options.station.as_deref().as_slice(), STATION].concat();
        let is_placed =
            table.find(&columns).is_some() || Axes::find(table, request.geographic).is_some();
        if !request.values || is_placed || table.names().any(|name| self.row(name).is_some()) {
            return Ok(None);
        }
        let files = table.files();
        let names = Vec::from_iter(files.iter().map(|file| self.in_file_name(&file.source)));
        if names.iter().all(Option::is_none) {
            return Ok(None);
        }
        let mut cells = Vec::new();
        for (file, name) in files.iter().zip(names) {
            let name = name.ok_or_else(|| {
                input!("{}: the other files are named for stations of {}, and this one is not: rename it, or add its station", file.source, self.table.source)
            })?;
            cells.extend(file.rows.clone().map(|_| name));
        }
        table.clone().with_text("station", cells).map(Some)
    }

    /// The longest run of words in a file's name that is a station's name, such as `A 2` in `plant_A 2_2024.csv`.
    fn in_file_name<'b>(&self, path: &'b str) -> Option<&'b str> {
        let file = path.rsplit(['/', '\\']).next()?;
        let breaks = Vec::from_iter(file.match_indices(['_', '-', '.', ' ']).map(|own| own.0));
        let starts = [0].into_iter().chain(breaks.iter().map(|k| k + 1));
        let runs = starts.flat_map(|start| {
            breaks
                .iter()
                .filter(move |&&end| end > start)
                .map(move |&end| &file[start..end])
        });
        runs.filter(|run| self.row(run).is_some())
            .min_by_key(|run| std::cmp::Reverse(run.len()))
    }

    /// The one column of a table whose cells all name stations, if no column is named after one.
    pub fn column_of_names(&self, table: &Table) -> Option<usize> {
        if table.names().any(|name| self.row(name).is_some()) {
            return None;
        }
        let is_listed = |cell: &str| is_missing(cell) || self.row(cell).is_some();
        let lists_stations = |&column: &usize| {
            table.comm.all(match &table.columns[column].1 {
                Column::Text(text) => {
                    text.entries().all(is_listed) && !text.entries().all(is_missing)
                }
                Column::Numbers(_) => {
                    (0..table.rows()).all(|row| self.row(&table.cell(row, column)).is_some())
                }
            })
        };
        match Vec::from_iter((0..table.columns.len()).filter(lists_stations))[..] {
            [only] => Some(only),
            _ => None,
        }
    }

    /// The row of the station that a column of a wide table is named after.
    pub fn of_column(&self, table: &Table, column: usize) -> Result<usize> {
        self.row(table.name(column)).ok_or_else(|| {
            let problem = format!(
                "is not a station of {}: add it there, or remove the column. If the table has a \
                 row for each reading, give the column of the stations' names as data.station",
                self.table.source
            );
            Location::bad_column(&table.source, table.name(column), problem)
        })
    }
}
