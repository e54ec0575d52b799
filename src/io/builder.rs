//! Collecting the rows of a sheet or of delimited text into a table.

use indexmap::IndexSet;
use rayon::prelude::*;

use super::cells::Cells;
use super::header::{Header, is_comment, is_datum, width};
use crate::communicator::Communicator;
use crate::data::table::{Column, Evidence};
use crate::data::{Table, time};
use crate::error::{Location, Result, require};

/// The header is sought among this many rows.
pub const PREAMBLE: usize = 60;
pub const MOST_ROWS: usize = 2_000_000_000;
const MOST_COLUMNS: usize = 100_000;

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
    /// The comments before those, which were let go.
    dropped: usize,
    names: Vec<String>,
    /// How many columns there are up to the last that has a name.
    named: usize,
    columns: Vec<Cells>,
    rows: usize,
}

impl Builder {
    /// A workbook has no delimiter.
    pub fn new(source: &str, delimiter: Option<u8>) -> Self {
        Self {
            table: Table::new(source),
            delimiter,
            pending: Some(Vec::new()),
            dropped: 0,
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
            // Any number of comments may stand above the header.
            if pending.len() == PREAMBLE / 2
                && pending.iter().all(|row| is_comment(row.1[0].as_bytes()))
            {
                pending.remove(0);
                self.dropped += 1;
            }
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

    /// Finds the header among the rows that were kept aside, and takes those below it.
    fn start(&mut self) -> Result<()> {
        let rows = self.pending.take().unwrap_or_default();
        let source = self.table.source.clone();
        let header = Header::find(&source, &rows, self.delimiter == Some(b' '))?;
        require!(
            header.names.len() <= MOST_COLUMNS,
            "{source}: there are {} columns, and the limit is {MOST_COLUMNS}: give a row for each \
             reading",
            header.names.len()
        );
        let above = self.dropped + header.row;
        if above + header.unit_rows > 0 {
            self.table.notes.push(format!(
                "{source}: {above} rows above the header and {} rows of units below it were left \
                 out",
                header.unit_rows
            ));
        }
        self.named = width(&header.names);
        self.columns = vec![Cells::default(); header.names.len()];
        self.names = header.names;
        self.table.units = header.units;
        let below = &rows[header.row + 1 + header.unit_rows..];
        below.iter().try_for_each(|(line, cells)| {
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
