//! Finding the table among a sheet's titles and units, and collecting its rows.

use indexmap::IndexSet;
use rayon::prelude::*;

use super::cells::Cells;
use crate::communicator::Communicator;
use crate::data::table::{Column, Evidence, is_missing, is_number};
use crate::data::{Table, time};
use crate::error::{Location, Result, input, require};

/// The header is sought among this many rows.
pub const PREAMBLE: usize = 60;
pub const MOST_ROWS: usize = 2_000_000_000;

/// Where a rank's text lacks the lines of the ranks before it: `lines` of them,
/// after its first `after`.
#[derive(Clone, Copy, Default)]
pub struct SkippedLines {
    pub comm: Communicator,
    pub after: usize,
    pub lines: usize,
}

impl SkippedLines {
    /// The number that a line of the text has in the file.
    pub fn line(self, line: usize) -> usize {
        if line > self.after {
            line + self.lines
        } else {
            line
        }
    }
}

/// Collects rows of cells into a table.
pub struct Builder {
    table: Table,
    delimiter: Option<u8>,
    /// The first rows with their lines, until the header has been found among them.
    pending: Option<Vec<(usize, Vec<String>)>>,
    names: Vec<String>,
    /// How many columns there are up to the last that has a name.
    named: usize,
    columns: Vec<Cells>,
    rows: usize,
}

fn is_datum(cell: &str) -> bool {
    !is_missing(cell) && (is_number(cell) || time::is_time(cell))
}

/// Whether a row gives units, though some of them are numbers: the `1` of a ratio, or
/// the `1e-3` of salinity. Others stand where the next row has data.
fn has_numeric_units(row: &[String], next: &[String]) -> bool {
    let is_unit = |cell: &String| ["1", "1e-3", "1e-6", "1e-9", "0.001"].contains(&cell.as_str());
    let is_word = |k: usize| !is_datum(&row[k]) && (k == 0 || !is_missing(&row[k]));
    row.iter().filter(|cell| is_datum(cell)).all(is_unit)
        && (0..row.len().min(next.len())).any(|k| is_word(k) && is_datum(&next[k]))
}

impl Builder {
    /// A workbook has no delimiter.
    pub fn new(source: &str, delimiter: Option<u8>) -> Self {
        Self {
            table: Table::new(source),
            delimiter,
            pending: Some(Vec::new()),
            names: Vec::new(),
            named: 0,
            columns: Vec::new(),
            rows: 0,
        }
    }

    pub fn source(&self) -> &str {
        &self.table.source
    }

    /// Zero until the header has been found.
    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn bytes(&self) -> f64 {
        self.columns
            .iter()
            .map(|column| column.bytes() as f64)
            .sum()
    }

    pub fn reserve(&mut self, rows: usize) {
        self.columns
            .iter_mut()
            .for_each(|column| column.reserve(rows));
    }

    /// A builder of some rows that follow, for [`Self::extend`].
    pub fn sequel(&self) -> Self {
        Self {
            pending: None,
            names: self.names.clone(),
            named: self.named,
            columns: self.columns.iter().map(Cells::sequel).collect(),
            ..Self::new(self.source(), self.delimiter)
        }
    }

    pub fn extend(&mut self, sequels: Vec<Self>) {
        let mut by_column = vec![Vec::new(); self.columns.len()];
        for sequel in sequels
            .into_iter()
            .filter(|sequel| sequel.rows > 0 || !sequel.table.notes.is_empty())
        {
            self.table.lines.append(self.rows, &sequel.table.lines);
            self.table.notes.extend(sequel.table.notes);
            self.rows += sequel.rows;
            by_column
                .iter_mut()
                .zip(sequel.columns)
                .for_each(|(parts, part)| parts.push(part));
        }
        self.columns
            .par_iter_mut()
            .zip(by_column)
            .for_each(|(column, parts)| {
                for part in parts {
                    column.compact();
                    column.append(part);
                }
            });
    }

    #[inline]
    pub fn push(&mut self, line: usize, cells: &[&str]) -> Result<()> {
        let is_plain = cells.len() == self.named
            && cells.first().is_some_and(|first| {
                !first.is_empty() && !first.starts_with('#') && *first != self.names[0]
            });
        if !is_plain && !self.is_row(line, cells)? {
            return Ok(());
        }
        for (k, column) in self.columns.iter_mut().enumerate() {
            column.push(cells.get(k).unwrap_or(&""));
        }
        self.table.lines.set(self.rows, line);
        self.rows += 1;
        Ok(())
    }

    /// Whether some cells are a row of the table. Those before the header is known are kept aside.
    fn is_row(&mut self, line: usize, cells: &[&str]) -> Result<bool> {
        let is_remark = cells.first().is_some_and(|first| first.starts_with('#'))
            && !cells.iter().skip(1).any(|cell| is_datum(cell));
        if cells.iter().all(|cell| cell.is_empty()) || is_remark && self.pending.is_none() {
            return Ok(false);
        }
        if let Some(pending) = &mut self.pending {
            pending.push((line, cells.iter().map(|&cell| cell.into()).collect()));
            if pending.len() == PREAMBLE {
                self.start()?;
            }
            return Ok(false);
        }
        let source = &self.table.source;
        if cells == self.names {
            let place = Location::place(source, line);
            self.table
                .notes
                .push(format!("{place}: a repeat of the header was left out"));
            return Ok(false);
        }
        let (count, named) = (cells.len(), self.named);
        if count < named || !cells[named..].iter().all(|cell| cell.is_empty()) {
            let problem = format!(
                "there are {count} cells, and the header has {named}: check \
                 for a line cut short, a stray delimiter or an unclosed quote"
            );
            return Err(Location::bad_row(source, line, problem));
        }
        Ok(true)
    }

    /// The header is the first row of names that is about as full as the data
    /// below it.
    fn start(&mut self) -> Result<()> {
        let rows = self.pending.take().unwrap_or_default();
        let source = self.table.source.clone();
        let filled = |cells: &[String]| cells.iter().filter(|cell| !cell.is_empty()).count();
        let data = |cells: &[String]| cells.iter().filter(|cell| is_datum(cell)).count();
        let width = |cells: &[String]| {
            cells
                .iter()
                .rposition(|cell| !cell.is_empty())
                .map_or(0, |last| last + 1)
        };
        let full = rows
            .iter()
            .rev()
            .take(rows.len().div_ceil(2))
            .map(|row| filled(&row.1))
            .min()
            .unwrap_or(0);
        let usual = rows.last().map_or(0, |row| width(&row.1));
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
        self.named = width(&self.names);
        self.columns = vec![Cells::default(); names.len()];
        // Rows of units have no number or date in them, though the rows below do.
        let below = &rows[header + 1..];
        let mut units = below.iter().position(|row| data(&row.1) > 0).unwrap_or(0);
        if let [row, next, ..] = &below[units..] {
            units += usize::from(has_numeric_units(&row.1, &next.1));
        }
        if header + units > 0 {
            self.table.notes.push(format!(
                "{source}: {header} rows above the header and {units} rows of \
                 units below it were left out"
            ));
        }
        below[units..].iter().try_for_each(|(line, cells)| {
            self.push(*line, &cells.iter().map(String::as_str).collect::<Vec<_>>())
        })
    }

    pub fn finish(mut self, SkippedLines { comm, after, .. }: SkippedLines) -> Result<Table> {
        if self.pending.is_some() {
            self.start()?;
        }
        let mut table = self.table;
        let source = table.source.clone();
        require!(
            self.rows <= MOST_ROWS,
            "{source}: there are over {MOST_ROWS} rows, which is the limit: split the file"
        );
        table.comm = comm;
        table.borrowed = (0..self.rows)
            .take_while(|&row| comm.rank > 0 && table.lines.of(row) <= after)
            .count();
        table.notes = IndexSet::<_>::from_iter(comm.concat(table.notes))
            .into_iter()
            .collect();
        let own: Vec<Evidence> = self.columns.par_iter().map(Cells::evidence).collect();
        let mut evidence = vec![Evidence::default(); own.len()];
        for of_rank in comm.collect(own) {
            evidence
                .iter_mut()
                .zip(of_rank)
                .for_each(|(all, own)| *all = all.and(own));
        }
        let of_table = evidence
            .iter()
            .copied()
            .fold(Evidence::default(), Evidence::and);
        for (k, (name, cells)) in self.names.into_iter().zip(self.columns).enumerate() {
            let column = cells.into_column(evidence[k].notation(of_table, self.delimiter));
            let (is_empty, is_of_times) = match &column {
                Column::Text(text) => (
                    text.entries().all(str::is_empty),
                    text.entries().take(1).any(time::is_time),
                ),
                Column::Numbers(_) => (false, false),
            };
            // A first column with no name is an index, which matters only if it holds the times.
            if !name.is_empty() || k == 0 && is_of_times {
                table = table.with(if name.is_empty() { "time" } else { &name }, column)?;
            } else {
                require!(
                    k == 0 || is_empty,
                    "{source}: column {} has values and no name: name it in the header",
                    k + 1
                );
            }
        }
        Ok(table)
    }
}
