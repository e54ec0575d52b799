//! Tables in memory: what is read from files, and what predictions come back
//! as.

mod build;
mod join;
mod lines;
pub mod names;
mod notation;
mod text;

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use rayon::prelude::*;

pub use join::Part;
pub use lines::Lines;
pub use names::{normalised, plain_name};
pub use notation::{Certainty, Evidence, Mark, Notation, is_number};
pub use text::{Content, Dictionary, Text, write_duration};

use super::grid::Georeference;
use super::time::{Calendar, Zone};
use super::{Anchor, Axes, Unit};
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
    pub(crate) lines: Lines,
    /// The files of a table that was joined from several.
    pub(crate) parts: Vec<Part>,
    /// A list of stations that lay beside those, which serves if no other is given.
    pub(crate) stations: Option<Box<Table>>,
    /// The calendar of its dates, and the zone of those that have an offset.
    pub(crate) calendar: Calendar,
    pub(crate) zone: Option<Zone>,
    /// The units that its file gives apart from the header, by column.
    pub(crate) units: BTreeMap<String, String>,
    /// For a NetCDF file on a plane, where some of its points are on the Earth.
    pub(crate) anchors: Vec<Anchor>,
    /// Whether its wind is along the axes of its plane, and not to the east and the north.
    pub(crate) has_wind_along_axes: bool,
    /// Whether only some places of its grid were read.
    pub(crate) is_thinned: bool,
    pub(crate) notes: Vec<String>,
    /// The ranks among which the file's rows are divided, in its order.
    pub(crate) comm: Communicator,
    /// How many of the first rows are another rank's. They are here so that
    /// every rank reads the columns alike.
    pub(crate) borrowed: usize,
    /// For a NetCDF file, how it describes each column of values.
    pub(crate) georeferences: Vec<(String, Arc<Georeference>)>,
    /// For a NetCDF file, its dimensions that are neither place nor time. Each has a
    /// column.
    pub(crate) dimensions: Vec<String>,
    /// The names in `data.select` that its reader has already selected by.
    pub(crate) selected: Vec<String>,
    /// For a result, how the data's file described them.
    pub(crate) georeference: Option<Arc<Georeference>>,
    /// For a result, its coordinates, whatever its other columns are called.
    pub(crate) axes: Option<Axes>,
}

#[derive(Clone, Debug)]
pub enum Column {
    /// NaN stands for a missing value.
    Numbers(Vec<f64>),
    Text(Text),
}

impl Column {
    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        match self {
            Self::Numbers(numbers) => size_of_val(&numbers[..]),
            Self::Text(text) => text.bytes(),
        }
    }
    fn len(&self) -> usize {
        match self {
            Self::Numbers(numbers) => numbers.len(),
            Self::Text(text) => text.codes.len(),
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

impl Table {
    /// How its file describes the column of values, which has this name if there is a
    /// choice.
    pub(crate) fn georeference_of(&self, value: Option<&str>) -> Option<Arc<Georeference>> {
        let name = self
            .find(&[value.unwrap_or("value")])
            .map(|column| self.name(column));
        let found = self
            .georeferences
            .iter()
            .find(|(own, _)| name.is_none_or(|name| name == own));
        found.map(|(_, grid)| grid.clone())
    }

    /// Adds the rows of a table with the same columns.
    pub(crate) fn append(&mut self, other: &Self) -> Result<()> {
        if self.columns.is_empty() {
            self.clone_from(other);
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

    /// The names of its columns, and what it says of them.
    pub(crate) fn without_rows(&self) -> Self {
        Self {
            columns: self
                .names()
                .map(|name| (name.into(), Column::Numbers(Vec::new())))
                .collect(),
            georeference: self.georeference.clone(),
            ..Self::new(&self.source)
        }
    }

    /// Keeps the rows of one file that are marked.
    pub(crate) fn retain(&mut self, is_kept: &[bool]) {
        fn retain<T>(cells: &mut Vec<T>, is_kept: &[bool]) {
            let mut marks = is_kept.iter();
            cells.retain(|_| marks.next() == Some(&true));
            cells.shrink_to_fit();
        }
        let lines = std::mem::take(&mut self.lines);
        for (row, before) in (0..is_kept.len()).filter(|&row| is_kept[row]).enumerate() {
            self.lines.set(row, lines.of(before));
        }
        for (_, column) in &mut self.columns {
            match column {
                Column::Numbers(numbers) => retain(numbers, is_kept),
                Column::Text(text) => retain(&mut text.codes, is_kept),
            }
        }
    }

    /// The number of rows.
    pub fn rows(&self) -> usize {
        self.columns.first().map_or(0, |column| column.1.len())
    }

    /// The memory that it takes.
    pub(crate) fn bytes(&self) -> f64 {
        self.columns
            .iter()
            .map(|column| column.1.bytes() as f64)
            .sum()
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

    /// The name of its times' zone, if they have one whose clocks may change.
    pub fn zone(&self) -> Option<String> {
        let named = self.zone.filter(|zone| matches!(zone, Zone::Named(_)));
        named.map(String::from)
    }

    /// The unit that is given for a column, or else a known one in its header's brackets.
    pub(crate) fn unit(&self, column: usize) -> Option<&str> {
        let name = self.name(column);
        let in_header = || names::bracketed(name).filter(|unit| Unit::parse(unit).is_some());
        self.units.get(name).map(String::as_str).or_else(in_header)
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

    /// A number that two cells of a column share only if they are the same.
    #[inline]
    pub(crate) fn key(&self, row: usize, column: usize) -> u64 {
        match &self.columns[column].1 {
            Column::Text(text) => text.codes[row].into(),
            Column::Numbers(numbers) => numbers[row].to_bits(),
        }
    }

    /// A cell as a number, or `None` if it is missing.
    #[inline(always)]
    pub(crate) fn number(&self, row: usize, column: usize) -> Result<Option<f64>> {
        let number = match &self.columns[column].1 {
            Column::Numbers(numbers) => numbers[row],
            Column::Text(text) => text.number(row),
        };
        if number.abs() >= 1e100 {
            return Err(self.unusable(row, column));
        }
        Ok((!number.is_nan()).then_some(number))
    }

    #[cold]
    fn unusable(&self, row: usize, column: usize) -> Error {
        let problem = if notation::is_ambiguous(&self.cell(row, column)) {
            "could have three decimals or a separator of thousands: set data.decimal to \
             point or comma, whichever is the decimal mark"
        } else {
            "is not a usable number: correct it, or leave the cell empty if it is missing"
        };
        self.bad_cell(row, column, problem)
    }

    /// Whether a column has words and no numbers, as one of remarks does.
    pub(crate) fn is_of_words(&self, column: usize) -> bool {
        let [has_numbers, has_words] = match &self.columns[column].1 {
            Column::Text(text) => [
                text.entries().any(is_number),
                !text.entries().all(is_missing),
            ],
            Column::Numbers(_) => [true, false],
        };
        !self.comm.any(has_numbers) && self.comm.any(has_words)
    }

    pub(crate) fn notation(&self, column: usize) -> Notation {
        match &self.columns[column].1 {
            Column::Text(text) => text.notation(),
            Column::Numbers(_) => Notation::default(),
        }
    }

    /// Takes the user's word on the decimal mark.
    pub(crate) fn set_decimal(&mut self, mark: Mark) {
        for (_, column) in &mut self.columns {
            if let Column::Text(text) = column {
                text.set_notation(text.notation().with_decimal(mark));
            }
        }
    }

    /// The same for a table that is shared.
    pub(crate) fn with_decimal(&self, mark: Option<Mark>) -> Cow<'_, Self> {
        let mut table = Cow::Borrowed(self);
        let is_news = |&mark: &Mark| {
            self.columns.iter().any(|(_, column)| {
                matches!(column, Column::Text(text) if text.notation().with_decimal(mark) != text.notation())
            })
        };
        if let Some(mark) = mark.filter(is_news) {
            table.to_mut().set_decimal(mark);
        }
        table
    }

    /// One column in place of this table's own, for the same rows.
    pub(crate) fn with_only(&self, name: &str, column: Column) -> Self {
        Self {
            columns: vec![(name.into(), column)],
            lines: self.lines.clone(),
            parts: self.parts.clone(),
            calendar: self.calendar,
            zone: self.zone,
            comm: self.comm,
            borrowed: self.borrowed,
            ..Self::new(&self.source)
        }
    }

    /// A cell that may not be missing.
    #[inline]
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
        Location::missing_cell(self.source_of(row), self.lines.of(row), self.name(column))
    }

    fn source_of(&self, row: usize) -> &str {
        let begun = &self.parts[..self.parts.partition_point(|part| part.rows.start <= row)];
        begun.last().map_or(&self.source, |part| &part.source)
    }

    /// A note with its files called by their names alone. A model keeps its notes and a report
    /// shows them, and neither should tell of its maker's folders.
    pub(crate) fn without_folders(&self, note: &str) -> String {
        let sources = self.parts.iter().map(|part| &part.source);
        // A file in an archive is named after the archive.
        let paths = sources.chain([&self.source]).flat_map(|source| {
            let archives = Path::new(source).ancestors().filter(|path| path.is_file());
            std::iter::once(Path::new(source)).chain(archives)
        });
        paths.fold(note.into(), |note: String, path| match path.file_name() {
            Some(name) => note.replace(&*path.to_string_lossy(), &name.to_string_lossy()),
            None => note,
        })
    }

    /// The file and the row, for messages. A colon must follow.
    pub(crate) fn place(&self, row: usize) -> String {
        Location::place(self.source_of(row), self.lines.of(row))
    }

    /// An error about one cell. `problem` follows the cell's text.
    pub(crate) fn bad_cell(&self, row: usize, column: usize, problem: &str) -> Error {
        Location::bad_cell(
            self.source_of(row),
            self.lines.of(row),
            self.name(column),
            &self.cell(row, column),
            problem,
        )
    }
}
