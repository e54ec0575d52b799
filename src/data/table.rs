//! Tables in memory: what is read from files, and what predictions come back
//! as.

use std::borrow::Cow;
use std::sync::Arc;

use rayon::prelude::*;

use super::grid::Georeference;
use crate::communicator::Communicator;
use crate::error::{Error, Location, Result, input, require};

/// Named columns of numbers or text, all of one length.
///
/// ```
/// use driftfield::Table;
///
/// let table = Table::new("gauges")
///     .with_text("station", ["Birr", "Clones"])?
///     .with_numbers("rain", vec![0.4, 2.5])?;
/// assert_eq!(table.rows(), 2);
/// assert!(table.names().eq(["station", "rain"]));
/// assert_eq!(table.text("station")?, ["Birr", "Clones"]);
/// assert_eq!(table.numbers("rain")?, [0.4, 2.5]);
/// assert!(table.is_numeric("rain") && !table.is_numeric("station"));
/// # Ok::<(), driftfield::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct Table {
    /// The file that it came from, for messages.
    pub(crate) source: String,
    pub(crate) columns: Vec<(String, Column)>,
    /// The line of the file that each row came from. Empty if there was no
    /// file.
    pub(crate) lines: Vec<u32>,
    /// For a table of several files, the first row and the name of each.
    pub(crate) parts: Vec<(usize, String)>,
    /// Whether numbers in its text are written with a decimal comma.
    pub(crate) decimal_comma: bool,
    pub(crate) notes: Vec<String>,
    /// The ranks among which the file's rows are divided, in its order.
    pub(crate) comm: Communicator,
    /// How many of the first rows are another rank's. They are here so that
    /// every rank reads the columns alike.
    pub(crate) borrowed: usize,
    /// For a NetCDF file, the grid of each column that fills one.
    pub(crate) grids: Vec<(String, Arc<Georeference>)>,
    /// For a result, the grid of the data.
    pub(crate) georeference: Option<Arc<Georeference>>,
}

#[derive(Clone, Debug)]
pub enum Column {
    /// NaN stands for a missing value.
    Numbers(Vec<f64>),
    Text(Text),
}

/// Cells stored end to end.
#[derive(Clone, Debug, Default)]
pub struct Text {
    buffer: String,
    ends: Vec<usize>,
}

impl Text {
    pub fn push(&mut self, cell: &str) {
        self.buffer.push_str(cell);
        self.ends.push(self.buffer.len());
    }

    /// Whether any cell has this character.
    pub fn holds(&self, character: char) -> bool {
        self.buffer.contains(character)
    }

    #[inline]
    pub fn get(&self, row: usize) -> &str {
        &self.buffer[if row == 0 { 0 } else { self.ends[row - 1] }..self.ends[row]]
    }
}

impl<S: AsRef<str>> FromIterator<S> for Text {
    fn from_iter<I: IntoIterator<Item = S>>(cells: I) -> Self {
        let mut text = Self::default();
        cells.into_iter().for_each(|cell| text.push(cell.as_ref()));
        text
    }
}

impl Column {
    fn len(&self) -> usize {
        match self {
            Self::Numbers(numbers) => numbers.len(),
            Self::Text(text) => text.ends.len(),
        }
    }
}

/// A table serialises as its columns by name.
impl serde::Serialize for Table {
    fn serialize<S: serde::Serializer>(
        &self,
        serializer: S,
    ) -> std::result::Result<S::Ok, S::Error> {
        let cells = |column: &Column| match column {
            Column::Numbers(numbers) => serde_json::json!(numbers),
            Column::Text(text) => (0..self.rows()).map(|row| text.get(row)).collect(),
        };
        serializer.collect_map(
            self.columns
                .iter()
                .map(|(name, column)| (name, cells(column))),
        )
    }
}

/// Whether a cell is one of the usual ways to write a missing value.
pub fn is_missing(cell: &str) -> bool {
    cell.len() <= 7
        && [
            "", "na", "n/a", "#n/a", "nan", "-nan", "null", "none", "missing", "-", "--", ".", "?",
        ]
        .iter()
        .any(|marker| cell.eq_ignore_ascii_case(marker))
}

/// A header without its case, spaces, or a unit in brackets.
pub fn plain_name(header: &str) -> String {
    header
        .split(['(', '['])
        .next()
        .unwrap_or_default()
        .trim()
        .to_lowercase()
        .replace([' ', '-', '.'], "_")
}

impl Table {
    /// The grid of the column of values, which has this name if there is a
    /// choice.
    pub(crate) fn grid_of(&self, value: Option<&str>) -> Option<Arc<Georeference>> {
        let name = self
            .find(&[value.unwrap_or("value")])
            .map(|column| self.name(column));
        let found = self
            .grids
            .iter()
            .find(|(own, _)| name.is_none_or(|name| name == own));
        found.map(|(_, grid)| grid.clone())
    }

    /// An empty table. Messages call it by this name.
    pub fn new(name: &str) -> Self {
        Self {
            source: name.into(),
            ..Self::default()
        }
    }

    /// Adds a column of numbers, with NaN for a missing one.
    pub fn with_numbers(self, name: &str, values: Vec<f64>) -> Result<Self> {
        self.with(name, Column::Numbers(values))
    }

    /// Adds a column of text, such as station names or dates.
    pub fn with_text<S: AsRef<str>>(
        self,
        name: &str,
        cells: impl IntoIterator<Item = S>,
    ) -> Result<Self> {
        self.with(name, Column::Text(cells.into_iter().collect()))
    }

    pub(crate) fn with(mut self, name: &str, column: Column) -> Result<Self> {
        let source = &self.source;
        let rows = self.rows();
        require!(
            self.names().all(|other| other != name),
            "{source}: two columns are called `{name}`: rename one"
        );
        if !self.columns.is_empty() && column.len() != rows {
            return Err(Location::bad_column(
                source,
                name,
                format_args!("has {} rows, not {rows}", column.len()),
            ));
        }
        self.columns.push((name.into(), column));
        Ok(self)
    }

    /// Adds the rows of a table with the same columns.
    pub(crate) fn append(&mut self, other: &Self) -> Result<()> {
        if self.columns.is_empty() {
            self.columns = other.columns.clone();
            return Ok(());
        }
        let alike = self.names().eq(other.names())
            && self
                .names()
                .all(|name| self.is_numeric(name) == other.is_numeric(name));
        require!(
            alike,
            "tables that are written together must have the same columns"
        );
        for ((_, to), (_, from)) in self.columns.iter_mut().zip(&other.columns) {
            match (to, from) {
                (Column::Numbers(to), Column::Numbers(from)) => to.extend(from),
                (Column::Text(to), Column::Text(from)) => {
                    (0..other.rows()).for_each(|row| to.push(from.get(row)))
                }
                _ => (),
            }
        }
        Ok(())
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.columns.first().map_or(0, |column| column.1.len())
    }

    /// The names of the columns.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.columns.iter().map(|column| column.0.as_str())
    }

    /// What was snapped, merged or left out on the way to this table.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// A column as numbers, with NaN for a missing one.
    pub fn numbers(&self, name: &str) -> Result<Vec<f64>> {
        let column = self.named(name)?;
        (0..self.rows())
            .map(|row| Ok(self.number(row, column)?.unwrap_or(f64::NAN)))
            .collect()
    }

    /// A column as text.
    pub fn text(&self, name: &str) -> Result<Vec<String>> {
        let column = self.named(name)?;
        Ok((0..self.rows())
            .map(|row| self.cell(row, column).into_owned())
            .collect())
    }

    /// Whether a column is held as numbers and not as text.
    pub fn is_numeric(&self, name: &str) -> bool {
        self.named(name)
            .is_ok_and(|column| matches!(self.columns[column].1, Column::Numbers(_)))
    }

    pub(crate) fn name(&self, column: usize) -> &str {
        &self.columns[column].0
    }

    /// The column with the first of these names that any has, in any letter
    /// case.
    pub(crate) fn find(&self, names: &[&str]) -> Option<usize> {
        let exact = |name: &&str| self.names().position(|other| other == *name);
        names.iter().find_map(|name| {
            exact(name).or_else(|| {
                self.names()
                    .position(|other| plain_name(other) == plain_name(name))
            })
        })
    }

    pub(crate) fn named(&self, name: &str) -> Result<usize> {
        self.find(&[name]).ok_or_else(|| {
            input!(
                "{}: there is no column `{name}`. {}",
                self.source,
                self.listing()
            )
        })
    }

    /// The columns in a sentence, for messages.
    pub(crate) fn listing(&self) -> String {
        let shown: Vec<String> = self
            .names()
            .take(12)
            .map(|name| name.chars().take(30).collect())
            .collect();
        format!(
            "The columns are: {}{}",
            shown.join(", "),
            if self.columns.len() > 12 { ", ..." } else { "" }
        )
    }

    pub(crate) fn cell(&self, row: usize, column: usize) -> Cow<'_, str> {
        match &self.columns[column].1 {
            Column::Text(text) => text.get(row).into(),
            Column::Numbers(numbers) if numbers[row].is_nan() => "".into(),
            Column::Numbers(numbers) => numbers[row].to_string().into(),
        }
    }

    /// A cell as a number, or `None` if it is missing.
    pub(crate) fn number(&self, row: usize, column: usize) -> Result<Option<f64>> {
        let number = match &self.columns[column].1 {
            Column::Numbers(numbers) if numbers[row].is_nan() => {
                return Ok(None);
            }
            Column::Numbers(numbers) => Some(numbers[row]),
            Column::Text(text) => {
                match self.parse(text.get(row)).filter(|number| !number.is_nan()) {
                    None if is_missing(text.get(row)) => return Ok(None),
                    parsed => parsed,
                }
            }
        };
        match number {
            Some(number) if number.abs() < 1e100 => Ok(Some(number)),
            _ => Err(self.complaint(
                row,
                column,
                "is not a usable number: correct it, or leave the cell empty \
                 if it is missing",
            )),
        }
    }

    pub(crate) fn parse(&self, cell: &str) -> Option<f64> {
        match self.decimal_comma {
            true if cell.contains('.') => None,
            true => cell.replace(',', ".").parse().ok(),
            false => cell
                .parse()
                .ok()
                .or_else(|| cell.replace('\u{2212}', "-").parse().ok()),
        }
    }

    /// A cell that may not be missing.
    pub(crate) fn required(&self, row: usize, column: usize) -> Result<f64> {
        self.number(row, column)?
            .ok_or_else(|| self.missing(row, column))
    }

    /// A whole column of such cells.
    pub(crate) fn all_required(&self, column: usize) -> Result<Vec<f64>> {
        let quick = |row| self.required(row, column).unwrap_or(f64::NAN);
        let numbers: Vec<f64> = (0..self.rows())
            .into_par_iter()
            .with_min_len(1 << 14)
            .map(quick)
            .collect();
        numbers
            .iter()
            .position(|number| number.is_nan())
            .map_or(Ok(0.0), |row| self.required(row, column))
            .map(|_| numbers)
    }

    pub(crate) fn missing(&self, row: usize, column: usize) -> Error {
        Location::missing_cell(self.source_of(row), self.line(row), self.name(column))
    }

    fn source_of(&self, row: usize) -> &str {
        let begun = &self.parts[..self.parts.partition_point(|part| part.0 <= row)];
        begun.last().map_or(&self.source, |part| &part.1)
    }

    /// A row's number as a spreadsheet counts, with the header as row 1.
    pub(super) fn line(&self, row: usize) -> usize {
        self.lines.get(row).map_or(row + 1, |&line| line as usize)
    }

    /// The file and the row, for messages. A colon must follow.
    pub(crate) fn place(&self, row: usize) -> String {
        Location::place(self.source_of(row), self.line(row))
    }

    /// An error about one cell. `problem` follows the cell's text.
    pub(crate) fn complaint(&self, row: usize, column: usize, problem: &str) -> Error {
        Location::bad_cell(
            self.source_of(row),
            self.line(row),
            self.name(column),
            &self.cell(row, column),
            problem,
        )
    }
}
