//! Reading tables, and finding the table among a sheet's titles and units.

use std::path::Path;

use indexmap::IndexSet;

use super::{csv, netcdf, xlsx};
use crate::communicator::Communicator;
use crate::data::table::{Column, Text, is_missing};
use crate::data::{Data, Table, time};
use crate::error::{Location, Result, input, require};

/// The header is sought among this many rows.
pub const PREAMBLE: usize = 60;
const MOST_ROWS: usize = 200_000_000;

#[derive(PartialEq)]
pub enum Format {
    NetCdf,
    Workbook,
    Text,
}

impl Format {
    pub fn of(head: &[u8]) -> Self {
        match head {
            [b'C', b'D', b'F', 1 | 2 | 5, ..] | [0x89, b'H', b'D', b'F', ..] => Self::NetCdf,
            [b'P', b'K', 3, 4, ..] => Self::Workbook,
            _ => Self::Text,
        }
    }
}

/// Where a rank's text lacks the lines of the ranks before it: `lines` of them,
/// after its first `after`.
#[derive(Clone, Copy, Default)]
pub struct Gap {
    pub comm: Communicator,
    pub after: usize,
    pub lines: usize,
}

impl Gap {
    /// The number that a line of the text has in the file.
    pub fn line(self, line: usize) -> usize {
        if line > self.after {
            line + self.lines
        } else {
            line
        }
    }
}

impl Table {
    /// Reads delimited text, an xlsx workbook or CF NetCDF, any of which may be
    /// gzipped. The format, the delimiter, the encoding, decimal commas and any
    /// rows of titles or units are detected.
    ///
    /// ```
    /// use driftfield::Table;
    ///
    /// let stations = Table::read("examples/data/irish_stations.csv")?;
    /// assert_eq!(stations.rows(), 12);
    /// assert_eq!(stations.text("name")?[0], "Valentia");
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        let bytes = super::read(path.as_ref())?;
        let source = path.as_ref().display().to_string();
        require!(!bytes.is_empty(), "{source}: the file is empty");
        match Format::of(&bytes) {
            Format::NetCdf => netcdf::parse(&source, bytes),
            Format::Workbook => xlsx::parse(&source, bytes, super::limit()),
            Format::Text => csv::parse(&source, &super::decode(bytes), Gap::default()),
        }
    }
}

impl Data {
    /// Reads measurements with [`Table::read`].
    ///
    /// ```
    /// use driftfield::{Data, Table};
    ///
    /// let data = Data::read("examples/data/irish_wind.csv")?
    ///     .with_stations(Table::read("examples/data/irish_stations.csv")?);
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        Table::read(path).map(Self::new)
    }
}

/// Collects rows of cells into a table.
pub struct Builder {
    table: Table,
    /// The first rows with their lines, until the header has been found among
    /// them.
    pending: Option<Vec<(usize, Vec<String>)>>,
    names: Vec<String>,
    columns: Vec<Text>,
}

fn is_datum(cell: &str) -> bool {
    !is_missing(cell) && (cell.replace(',', ".").parse::<f64>().is_ok() || time::is_time(cell))
}

impl Builder {
    pub fn new(source: &str) -> Self {
        Self {
            table: Table::new(source),
            pending: Some(Vec::new()),
            names: Vec::new(),
            columns: Vec::new(),
        }
    }

    pub fn push(&mut self, line: usize, cells: &[&str]) -> Result<()> {
        let cells = cells.iter().copied();
        let remark = cells
            .clone()
            .next()
            .is_some_and(|first| first.starts_with('#'))
            && !cells.clone().skip(1).any(is_datum);
        if cells.clone().all(str::is_empty) || remark && self.pending.is_none() {
            return Ok(());
        }
        if let Some(pending) = &mut self.pending {
            pending.push((line, cells.map(String::from).collect()));
            return if pending.len() < PREAMBLE {
                Ok(())
            } else {
                self.start()
            };
        }
        let source = &self.table.source;
        let count = cells.clone().count();
        let width = self.names.len();
        if cells.clone().eq(self.names.iter().map(String::as_str)) {
            self.table.notes.push(format!(
                "{}: a repeat of the header was left out",
                Location::place(source, line)
            ));
            return Ok(());
        }
        let named = self
            .names
            .iter()
            .rposition(|name| !name.is_empty())
            .map_or(0, |last| last + 1);
        if count < named || !cells.clone().skip(named).all(str::is_empty) {
            let problem = format!(
                "there are {count} cells, and the header has {named}: check \
                 for a line cut short, a stray delimiter or an unclosed quote"
            );
            return Err(Location::bad_row(source, line, problem));
        }
        require!(
            self.table.lines.len() < MOST_ROWS,
            "{source}: there are over {MOST_ROWS} rows, which is the limit: \
             split the file"
        );
        self.columns
            .iter_mut()
            .zip(cells.chain(std::iter::repeat_n("", width)))
            .for_each(|(column, cell)| column.push(cell));
        self.table.lines.push(line as u32);
        Ok(())
    }

    /// The header is the first row of names that is about as full as the data
    /// below it.
    fn start(&mut self) -> Result<()> {
        let rows = self.pending.take().unwrap_or_default();
        let source = self.table.source.clone();
        let filled = |cells: &[String]| cells.iter().filter(|cell| !cell.is_empty()).count();
        let data = |cells: &[String]| cells.iter().filter(|cell| is_datum(cell)).count();
        let full = rows
            .iter()
            .rev()
            .take(rows.len().div_ceil(2))
            .map(|row| filled(&row.1))
            .min()
            .unwrap_or(0);
        let usual = rows.last().map_or(0, |row| {
            row.1
                .iter()
                .rposition(|cell| !cell.is_empty())
                .map_or(0, |last| last + 1)
        });
        let is_header = |cells: &[String]| {
            filled(cells) + usize::from(cells[0].is_empty() && filled(cells) > 1) >= full.max(usual)
                && !cells[0].starts_with("# ")
        };
        let header = rows.iter().position(|row| is_header(&row.1)).unwrap_or(0);
        let (line, names) = rows
            .get(header)
            .ok_or_else(|| input!("{source}: the file has no rows"))?;
        if data(names) >= filled(names) && !names[0].is_empty() {
            let problem = "the first row holds data: add a header that names the columns";
            return Err(Location::bad_row(&source, *line, problem));
        }
        self.names = names.clone();
        self.names[0] = names[0].trim_start_matches(['#', ' ']).into();
        self.columns = vec![Text::default(); names.len()];
        // Rows of units have no number or date in them, though the rows below
        // do.
        let units = rows[header + 1..]
            .iter()
            .position(|row| data(&row.1) > 0)
            .unwrap_or(0);
        if header + units > 0 {
            self.table.notes.push(format!(
                "{source}: {header} rows above the header and {units} rows of \
                 units below it were left out"
            ));
        }
        rows[header + 1 + units..]
            .iter()
            .try_for_each(|(line, cells)| {
                self.push(*line, &cells.iter().map(String::as_str).collect::<Vec<_>>())
            })
    }

    pub fn finish(mut self, Gap { comm, after, .. }: Gap) -> Result<Table> {
        if self.pending.is_some() {
            self.start()?;
        }
        let rows = self.table.lines.len();
        let mut table = self.table;
        let is_number = |cell: &str, mark: char| {
            cell.contains(mark) && cell.replace(',', ".").parse::<f64>().is_ok()
        };
        let marked = |mark: char| {
            self.columns
                .iter()
                .filter(|column| column.holds(mark))
                .any(|column| (0..rows).any(|row| is_number(column.get(row), mark)))
        };
        table.decimal_comma = comm.any(marked(',')) && !comm.any(marked('.'));
        table.comm = comm;
        table.borrowed = table
            .lines
            .partition_point(|&line| comm.rank > 0 && line as usize <= after);
        table.notes = comm
            .concat(table.notes)
            .into_iter()
            .collect::<IndexSet<_>>()
            .into_iter()
            .collect();
        let first_is_time = rows > 0 && time::is_time(self.columns[0].get(0));
        for (k, (name, column)) in self.names.into_iter().zip(self.columns).enumerate() {
            // A first column with no name is an index, which matters only if it
            // holds the times.
            if !name.is_empty() || k == 0 && first_is_time {
                table = table.with(
                    if name.is_empty() { "time" } else { &name },
                    Column::Text(column),
                )?;
            } else if k > 0 {
                require!(
                    (0..rows).all(|row| column.get(row).is_empty()),
                    "{}: column {} has values and no name: name it in the \
                     header",
                    table.source,
                    k + 1
                );
            }
        }
        Ok(table)
    }
}
