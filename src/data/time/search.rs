//! Finding the columns of a table that hold its times, by their names and their cells.

use foldhash::{HashMap, HashMapExt};

use super::parts::{ClockParts, DateParts, TimeColumns};
use super::written::month;
use super::{DateOrder, Written, is_time};
use crate::data::table::{Column, Table, is_missing, plain_name};
use crate::error::{Result, input};

const WHOLE: &[&str] = &[
    "time",
    "datetime",
    "date_time",
    "timestamp",
    "time_stamp",
    "date",
    "time_utc",
    "t",
    "valid_time",
];
const DATE: &[&str] = &[
    "date",
    "yyyymmdd",
    "yyyymm",
    "date_utc",
    "date_local",
    "datum",
    "day",
];
const CLOCK: &[&str] = &[
    "time",
    "time_utc",
    "time_local",
    "time_of_day",
    "hhmm",
    "hhmmss",
    "hrmn",
];
const DAY_OF_YEAR: &[&str] = &[
    "doy",
    "day_of_year",
    "dayofyear",
    "yday",
    "jday",
    "julian_day",
];
/// The names of a part: the first is sure to mean it, and the rest do if their cells fit.
const YEAR: &[&str] = &["year", "yyyy", "yr", "yy"];
const MONTH: &[&str] = &["month", "mon", "mo", "mth", "MM"];
const DAY: &[&str] = &["day", "dy", "dd", "day_of_month"];
const HOUR: &[&str] = &["hour", "hh", "hr", "hour_utc", "hour_of_day", "hour_ending"];
const MINUTE: &[&str] = &["minute", "mm", "mn", "mi", "min"];
const SECOND: &[&str] = &["second", "sec", "ss"];

/// The columns that could still be a part of the time.
struct Search<'a> {
    table: &'a Table,
    free: Vec<usize>,
}

impl Search<'_> {
    fn first_cell(&self, column: usize) -> String {
        let mut cells = (0..self.table.rows()).map(|row| self.table.cell(row, column));
        let own = cells.find(|cell| !is_missing(cell)).map(String::from);
        self.table.comm.first(own).unwrap_or_default()
    }

    /// The largest number in a column, or infinity if it has words or negative numbers.
    fn largest(&self, column: usize) -> f64 {
        let table = self.table;
        let number = |row| {
            table
                .number(row, column)
                .ok()
                .map(|x| x.unwrap_or(0.0))
                .filter(|&x| x >= 0.0)
        };
        let own = (0..table.rows()).try_fold(0.0, |most: f64, row| Some(most.max(number(row)?)));
        let all = table.comm.collect(own).into_iter();
        all.map(|own| own.unwrap_or(f64::INFINITY))
            .fold(0.0, f64::max)
    }

    fn take(&mut self, names: &[&str], fits: impl Fn(&Self, usize) -> bool) -> Option<usize> {
        let called = |name: &&str| {
            let with = |spelt: fn(&str) -> String| {
                let free = self.free.iter().copied();
                Vec::from_iter(free.filter(|&column| spelt(self.table.name(column)) == spelt(name)))
            };
            [with(str::to_owned), with(plain_name)].concat()
        };
        let column = names
            .iter()
            .flat_map(called)
            .find(|&column| fits(self, column))?;
        self.free.retain(|&other| other != column);
        Some(column)
    }

    /// A part whose numbers go up to `most`.
    fn take_part(&mut self, names: &[&str], most: f64) -> Option<usize> {
        let is_whole = |cell: String| cell.parse::<f64>().is_ok_and(|x| x.fract() == 0.0);
        self.take(&names[..1], |_, _| true).or_else(|| {
            self.take(names, |own, k| {
                is_whole(own.first_cell(k)) && own.largest(k) <= most
            })
        })
    }

    /// Whether some cell of a column stands beside two different dates, as a time of day
    /// does and a count of steps does not.
    fn recurs(&self, column: usize, date: &[usize]) -> bool {
        let table = self.table;
        let mut firsts = HashMap::new();
        table.comm.any((0..table.rows()).any(|row| {
            let first = *firsts.entry(table.key(row, column)).or_insert(row);
            date.iter()
                .any(|&part| table.cell(row, part) != table.cell(first, part))
        }))
    }

    /// Whether a column has dates, and none with a time of day.
    fn is_date_alone(&self, column: usize) -> bool {
        let is_midnight = |cell: &str| {
            let mut readings = [DateOrder::Dmy, DateOrder::Mdy]
                .into_iter()
                .filter_map(|order| Written::parse(cell, order));
            readings
                .next()
                .is_none_or(|date| date.seconds == 0.0 && date.offset.is_none())
        };
        let are_midnights = match &self.table.columns[column].1 {
            Column::Text(text) => text.entries().all(is_midnight),
            Column::Numbers(numbers) => numbers.iter().all(|&digits| digits < 1e8),
        };
        is_time(&self.first_cell(column)) && self.table.comm.all(are_midnights)
    }

    fn date(&mut self) -> Option<DateParts> {
        if let Some(date) = self.take(DATE, Self::is_date_alone) {
            return Some(DateParts::Whole(date));
        }
        let year = self.take_part(YEAR, 9999.0)?;
        // Months and days that count on through the years are times in themselves.
        let is_month =
            |own: &Self, k| month(&own.first_cell(k)).is_some() || own.largest(k) <= 12.0;
        let counts_on = |own: &Self, k, most| own.largest(k) > most && !own.recurs(k, &[year]);
        if let Some(month) = self.take(MONTH, |own, k| {
            is_month(own, k) && (own.largest(k).is_infinite() || !counts_on(own, k, 12.0))
        }) {
            return Some(
                match (
                    self.take_part(DAY, 31.0),
                    self.take(DAY_OF_YEAR, |_, _| true),
                ) {
                    (None, Some(day)) => DateParts::Ordinal(year, day),
                    (day, _) => DateParts::Split(year, month, day),
                },
            );
        }
        let day = self
            .take(DAY_OF_YEAR, |_, _| true)
            .or_else(|| self.take(DAY, |own, k| !counts_on(own, k, 366.0)))?;
        Some(DateParts::Ordinal(year, day))
    }

    fn clock(&mut self, date: &[usize]) -> Option<ClockParts> {
        let has_colon = |own: &Self, column| {
            let cell = own.first_cell(column);
            cell.contains(':') && is_time(&format!("2000-01-01 {cell}"))
        };
        if let Some(column) = self.take(&[CLOCK, HOUR].concat(), has_colon) {
            return Some(ClockParts::Whole(column));
        }
        let is_time_of_day = |own: &Self, column| {
            let table = own.table;
            let has_minutes = |row| table.required(row, column).is_ok_and(|x| x % 100.0 < 60.0);
            let largest = own.largest(column);
            let is_packed = table.comm.all((0..table.rows()).all(has_minutes)) && largest >= 100.0;
            largest <= 240_000.0 && (is_packed || own.recurs(column, date))
        };
        let hour = self
            .take(&CLOCK[4..], |_, _| true)
            .or_else(|| self.take_part(HOUR, 24.0))
            .or_else(|| self.take(CLOCK, is_time_of_day))?;
        let name = plain_name(self.table.name(hour));
        Some(match self.largest(hour) {
            largest if name == "hhmmss" || largest > 2400.0 => ClockParts::Packed(hour, 6),
            largest if CLOCK[4..].contains(&name.as_str()) || largest >= 100.0 => {
                ClockParts::Packed(hour, 4)
            }
            _ => {
                // Beside `max`, `min` is a statistic.
                let names =
                    &MINUTE[..MINUTE.len() - usize::from(self.table.find(&["max"]).is_some())];
                let minute = self.take_part(names, 59.0);
                ClockParts::Split(
                    hour,
                    [minute, minute.and_then(|_| self.take_part(SECOND, 60.0))],
                )
            }
        })
    }
}

impl TimeColumns {
    /// Whether a table seems to have times.
    pub fn are_in(table: &Table) -> bool {
        let all = Vec::from_iter(0..table.columns.len());
        !matches!(Self::find(table, &all), Ok(None))
            || table.rows() > 0 && is_time(&table.cell(0, 0))
    }

    /// The times among some of a table's columns, if their names say which they are.
    pub fn find(table: &Table, columns: &[usize]) -> Result<Option<Self>> {
        let search = || Search {
            table,
            free: columns.to_vec(),
        };
        let mut rest = search();
        let whole = rest.take(WHOLE, |_, _| true);
        let mut parts = search();
        let date = parts.date();
        let split = date.map(|date| {
            let dated = Self { date, clock: None };
            Self {
                clock: parts.clock(&dated.columns()),
                ..dated
            }
        });
        match (whole, split) {
            (Some(whole), Some(split)) if split.columns().contains(&whole) => Ok(Some(split)),
            (Some(whole), _) if rest.is_date_alone(whole) => Ok(Some(Self {
                clock: rest.clock(&[whole]),
                ..Self::single(whole)
            })),
            (Some(whole), _) => Ok(Some(Self::single(whole))),
            (None, Some(split)) => Ok(Some(split)),
            (None, None) => Self::counted(search()),
        }
    }

    /// A count of days, months or years, with no other part of a time that it would pool.
    fn counted(mut search: Search) -> Result<Option<Self>> {
        let table = search.table;
        let Some(count) = search.take(&["day", "month", "year"], |_, _| true) else {
            return Ok(None);
        };
        let pools = |own: &Search, column| own.recurs(count, &[column]);
        match search.take(&["month", "year", "hour"], pools) {
            None => Ok(Some(Self::single(count))),
            Some(other) => Err(input!(
                "{}: the columns `{}` and `{}` are only a part of a time: give the year, the month \
                 and the day, or name the one column of times with --set data.time=NAME",
                table.source,
                table.name(count),
                table.name(other)
            )),
        }
    }

    /// The columns that `data.time` lists, from the largest part to the smallest: a date
    /// and any clock, or a year, a month, and so on.
    pub fn listed(table: &Table, columns: &[usize]) -> Self {
        let search = Search {
            table,
            free: Vec::new(),
        };
        let (date, rest) = match *columns {
            [year, day, ref rest @ ..] if !is_time(&search.first_cell(year)) => match rest {
                _ if (13.0..=366.0).contains(&search.largest(day)) => {
                    (DateParts::Ordinal(year, day), rest)
                }
                _ => (
                    DateParts::Split(year, day, rest.first().copied()),
                    rest.get(1..).unwrap_or_default(),
                ),
            },
            _ => (DateParts::Whole(columns[0]), &columns[1..]),
        };
        let clock = rest.first().map(|&hour| match search.largest(hour) {
            f64::INFINITY => ClockParts::Whole(hour),
            2401.0.. => ClockParts::Packed(hour, 6),
            100.0.. => ClockParts::Packed(hour, 4),
            _ => ClockParts::Split(hour, [1, 2].map(|k| rest.get(k).copied())),
        });
        Self { date, clock }
    }
}
