//! Times that are written in one column, or as a date's parts and a clock's.

use foldhash::{HashMap, HashMapExt};

use super::written::month;
use super::{Calendar, DateOrder, Expected, Times, read_column};
use crate::data::table::{Column, Dictionary, Table, is_missing};
use crate::error::Result;

#[derive(Clone, Copy, Debug)]
pub enum DateParts {
    /// A date, or a whole time of any kind.
    Whole(usize),
    /// The year, the month and any day.
    Split(usize, usize, Option<usize>),
    /// The year, and the day of the year.
    Ordinal(usize, usize),
}

#[derive(Clone, Copy, Debug)]
pub enum ClockParts {
    /// `14:30`.
    Whole(usize),
    /// `1430` or `143000`, with this many digits once zeros stand before it.
    Packed(usize, usize),
    /// The hour, and any minute and second.
    Split(usize, [Option<usize>; 2]),
}

#[derive(Clone, Copy, Debug)]
pub struct TimeColumns {
    pub(super) date: DateParts,
    pub(super) clock: Option<ClockParts>,
}

impl TimeColumns {
    pub fn single(column: usize) -> Self {
        Self {
            date: DateParts::Whole(column),
            clock: None,
        }
    }

    pub fn columns(&self) -> Vec<usize> {
        let date = match self.date {
            DateParts::Whole(date) => [Some(date), None, None],
            DateParts::Split(year, month, day) => [Some(year), Some(month), day],
            DateParts::Ordinal(year, day) => [Some(year), Some(day), None],
        };
        let clock = match self.clock {
            None => [None; 3],
            Some(ClockParts::Whole(clock) | ClockParts::Packed(clock, _)) => {
                [Some(clock), None, None]
            }
            Some(ClockParts::Split(hour, [minute, second])) => [Some(hour), minute, second],
        };
        date.into_iter().chain(clock).flatten().collect()
    }

    /// A row's parts as one cell. What is wrong with them shows in it.
    fn joined(&self, table: &Table, row: usize) -> String {
        let number = |column| table.number(row, column).ok().flatten();
        let part = |column| {
            number(column).map_or_else(
                || table.cell(row, column).into_owned(),
                |x| format!("{x:02}"),
            )
        };
        let date = match self.date {
            DateParts::Whole(date) if self.clock.is_some() => {
                // A spreadsheet gives a date the time of midnight.
                let cell = table.cell(row, date);
                let dated = cell.strip_suffix("00:00:00").or(cell.strip_suffix("00:00"));
                dated
                    .map_or(&*cell, |date| date.trim_end_matches([' ', 'T']))
                    .into()
            }
            DateParts::Whole(date) => part(date),
            DateParts::Split(year, name, day) => {
                let name =
                    month(&part(name)).map_or_else(|| part(name), |number| format!("{number:02}"));
                format!("{}-{name}-{}", part(year), day.map_or("01".into(), part))
            }
            DateParts::Ordinal(year, day) => {
                let date = number(year)
                    .zip(number(day))
                    .and_then(|(year, day)| ordinal(year, day));
                date.map_or_else(
                    || format!("day {} of {}", part(day), part(year)),
                    |date| format!("{}-{date}", part(year)),
                )
            }
        };
        let clock = match self.clock {
            None => return date,
            // A duration is a number too, in a unit of its own.
            Some(ClockParts::Whole(own) | ClockParts::Split(own, [None, _]))
                if table.cell(row, own).contains(':') =>
            {
                table.cell(row, own).into_owned()
            }
            Some(ClockParts::Whole(clock)) => part(clock),
            Some(ClockParts::Packed(clock, digits)) => format!("{:0>digits$}", part(clock)),
            Some(ClockParts::Split(hour, [None, _])) => {
                match number(hour).map(|hours| (3600.0 * hours).round() as i64) {
                    Some(seconds) => format!(
                        "{:02}:{:02}:{:02}",
                        seconds / 3600,
                        seconds / 60 % 60,
                        seconds % 60
                    ),
                    None => part(hour),
                }
            }
            Some(ClockParts::Split(hour, [Some(minute), second])) => {
                format!(
                    "{}:{}:{}",
                    part(hour),
                    part(minute),
                    second.map_or("00".into(), part)
                )
            }
        };
        format!("{date} {clock}")
    }

    pub fn read(
        &self,
        table: &Table,
        mut expected: Expected,
        notes: &mut Vec<String>,
    ) -> Result<Times> {
        let columns = self.columns();
        if let [column] = columns[..] {
            return read_column(table, column, expected, notes);
        }
        let mut cells = Dictionary::default();
        let mut codes = HashMap::new();
        for row in 0..table.rows() {
            let mut key = [0; 6];
            key.iter_mut()
                .zip(&columns)
                .for_each(|(key, &column)| *key = table.key(row, column));
            let code = match codes.get(&key) {
                Some(&code) => code,
                None => {
                    if let Some(&empty) = columns.iter().find(|&&k| is_missing(&table.cell(row, k)))
                    {
                        return Err(table.missing(row, empty));
                    }
                    *codes
                        .entry(key)
                        .or_insert(cells.code(&self.joined(table, row)))
                }
            };
            cells.text.codes.push(code);
        }
        if !matches!(self.date, DateParts::Whole(_)) {
            expected.order = Some(DateOrder::Ymd);
        }
        let names = Vec::from_iter(columns.iter().map(|&column| table.name(column)));
        read_column(
            &table.with_only(&names.join("`, `"), Column::Text(cells.text)),
            0,
            expected,
            notes,
        )
    }
}

/// The month and the day that a day of a year is.
fn ordinal(year: f64, day: f64) -> Option<String> {
    let calendar = Calendar::Gregorian;
    let date = calendar.date(calendar.day_in(12 * year as i32 as i64, 1) + day as i32 as i64 - 1);
    (f64::from(date.year) == year && day.fract() == 0.0)
        .then(|| format!("{:02}-{:02}", date.month, date.day))
}
