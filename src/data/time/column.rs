//! A column of times, whose dates are all written in one order.

use std::ops::Range;

use super::zone::{RepeatedTime, second_passes};
use super::{Calendar, DateOrder, Style, Times, Written, Zone};
use crate::data::table::{Column, Dictionary, Table, Text, is_missing};
use crate::error::{Error, Result};

/// The last of some years that are written with two digits is at most this.
const LATEST_YEAR: i32 = 2049;
/// A spreadsheet counts days from 1900. These are the years from 1927 to 2099.
const SERIAL_DATES: Range<f64> = 10_000.0..73_051.0;

/// What is known of some times before they are read.
#[derive(Clone, Copy, Default)]
pub struct Expected<'a> {
    pub order: Option<DateOrder>,
    /// The value of `data.zone`.
    pub zone: Option<Zone>,
    /// What tells a row's sensor from the others.
    pub sensor: Option<&'a dyn Fn(usize) -> String>,
    /// That of a model's times. Dates are taken in its calendar, and on its clock if
    /// they have no offset.
    pub style: Option<Style>,
}

/// The column's entries, read in one order.
struct Reading {
    dates: Vec<Option<Written>>,
    /// Seconds since 1970 on the writer's clock. NaN where there is no date.
    local: Vec<f64>,
    /// The first and the last of those, over all ranks.
    ends: [f64; 2],
}

/// The rank and the row of the first cell that is no date, and the message about it.
type Failure = ([usize; 2], String);

struct Dates<'a> {
    table: &'a Table,
    column: usize,
    text: &'a Text,
    calendar: Calendar,
}

pub fn read_column(
    table: &Table,
    column: usize,
    expected: Expected,
    notes: &mut Vec<String>,
) -> Result<Times> {
    let comm = table.comm;
    let compact;
    let text = match &table.columns[column].1 {
        Column::Text(text) => Some(text),
        Column::Numbers(numbers) => {
            compact = as_compact_dates(numbers);
            compact.as_ref()
        }
    };
    let calendar = match expected.style {
        Some(Style::Dates { calendar, .. }) => calendar,
        _ => table.calendar,
    };
    let first = (0..table.rows()).find(|&row| !is_missing(&table.cell(row, column)));
    let is_word = comm.first(first.map(|row| table.number(row, column).is_err()));
    let is_date = |cell| {
        Written::parse(cell, DateOrder::Ymd).is_some_and(|date| date.local(calendar).is_some())
    };
    let is_compact = comm.all(text.is_some_and(|text| text.entries().all(is_date)));
    match text {
        Some(text)
            if is_word == Some(true) || is_compact && expected.style != Some(Style::Numbers) =>
        {
            Dates {
                table,
                column,
                text,
                calendar,
            }
            .times(expected, notes)
        }
        _ => {
            let times = table.all_required(column)?;
            let name = table.name(column);
            let is_serial = |time: &f64| SERIAL_DATES.contains(time);
            if comm.all(times.iter().all(is_serial)) && name.to_lowercase().contains("date") {
                notes.push(format!(
                    "{}: `{name}` holds plain numbers, and is read as such. If they are a \
                     spreadsheet's dates, save them as dates, such as 2020-03-31",
                    table.source
                ));
            }
            Ok((times, Style::Numbers))
        }
    }
}

/// Numbers such as 20200331 as text, if they all have six digits or more.
fn as_compact_dates(numbers: &[f64]) -> Option<Text> {
    let mut dates = Dictionary::default();
    for same in numbers.chunk_by(|a, b| a == b) {
        let cell = same[0].to_string();
        Written::parse(&cell, DateOrder::Ymd)?;
        same.iter().for_each(|_| dates.push(&cell));
    }
    Some(dates.text)
}

/// The year that two-digit years count on from: the first after their widest gap.
fn first_year(years: &[i32]) -> Option<i32> {
    let before = |k: usize| years[(k + years.len() - 1) % years.len()];
    let first = (0..years.len()).max_by_key(|&k| (years[k] - before(k) - 1).rem_euclid(100))?;
    let last = LATEST_YEAR - (LATEST_YEAR - before(first)).rem_euclid(100);
    Some(last - (before(first) - years[first]).rem_euclid(100))
}

impl Dates<'_> {
    /// The first row whose entry is such.
    fn row_where(&self, is_such: impl Fn(usize) -> bool) -> Option<usize> {
        self.text
            .codes
            .iter()
            .position(|&code| is_such(code as usize))
    }

    fn unreadable(&self, row: usize) -> Error {
        let problem = match Written::parse(self.text.get(row), DateOrder::Ymd) {
            _ if is_missing(self.text.get(row)) => return self.table.missing(row, self.column),
            Some(_) if !self.calendar.is_gregorian() => {
                format!(
                    "is not a date of the {} calendar: correct it",
                    self.calendar.name()
                )
            }
            _ => "is not a time: write a number, or a date such as 2020-03-31 or \
                  2020-03-31T14:30:00Z"
                .into(),
        };
        self.table.bad_cell(row, self.column, &problem)
    }

    fn read(&self, order: DateOrder) -> std::result::Result<Reading, Failure> {
        let comm = self.table.comm;
        let mut dates = self.text.map(|cell| Written::parse(cell, order));
        let short = dates.iter_mut().flatten().filter(|date| date.lacks_century);
        let short = Vec::from_iter(short.map(|written| &mut written.date.year));
        if let Some(first) = first_year(&comm.distinct(short.iter().map(|year| **year).collect())) {
            short
                .into_iter()
                .for_each(|year| *year = first + (*year - first).rem_euclid(100));
        }
        let seconds = |date: &Option<Written>| date.as_ref()?.local(self.calendar);
        let local = Vec::from_iter(dates.iter().map(|date| seconds(date).unwrap_or(f64::NAN)));
        let failed = self.row_where(|code| local[code].is_nan());
        if let Some(failure) =
            comm.first(failed.map(|row| ([comm.rank, row], self.unreadable(row).to_string())))
        {
            return Err(failure);
        }
        let ends = [f64::min, f64::max].map(|extreme| {
            let own = local.iter().copied().fold(f64::NAN, extreme);
            comm.collect(own).into_iter().fold(f64::NAN, extreme)
        });
        Ok(Reading { dates, local, ends })
    }

    /// The one reading that makes sense of every date.
    fn read_in_any_order(&self) -> Result<Reading> {
        let starts_with_year =
            |cell: &str| cell.bytes().take(4).filter(u8::is_ascii_digit).count() == 4;
        let orders: &[DateOrder] = match self
            .table
            .comm
            .all(self.text.entries().all(starts_with_year))
        {
            true => &[DateOrder::Ymd],
            false => &[DateOrder::Dmy, DateOrder::Mdy, DateOrder::Ymd],
        };
        let mut readings: Vec<Reading> = Vec::new();
        let mut furthest = Failure::default();
        for &order in orders {
            let span = |reading: &Reading| reading.ends[1] - reading.ends[0];
            match self.read(order) {
                // The days of a month can pass for years. That spreads them out.
                Ok(own)
                    if order == DateOrder::Ymd
                        && readings.iter().any(|other| span(other) < span(&own)) => {}
                Ok(own) => readings.push(own),
                Err(failure) => furthest = furthest.max(failure),
            }
        }
        let reading = readings.pop().ok_or(Error::Input(furthest.1))?;
        let differs = |code: usize| {
            readings
                .iter()
                .any(|other| other.local[code] != reading.local[code])
        };
        let Some(row) = self.row_where(differs) else {
            return Ok(reading);
        };
        let problem = if reading
            .dates
            .iter()
            .flatten()
            .any(|date| date.lacks_century)
        {
            "could start with its day, its month or its year: set data.date_order to dmy, mdy or ymd"
        } else {
            "could be day/month or month/day: set data.date_order to dmy or mdy"
        };
        Err(self.table.bad_cell(row, self.column, problem))
    }

    fn times(&self, expected: Expected, notes: &mut Vec<String>) -> Result<Times> {
        let Self {
            table, calendar, ..
        } = *self;
        let Reading {
            dates,
            mut local,
            ends,
        } = match expected.order {
            Some(order) => self
                .read(order)
                .map_err(|failure| Error::Input(failure.1))?,
            None => self.read_in_any_order()?,
        };
        let offset_of = |code: usize| dates[code].and_then(|date| date.offset);
        let has_offset = self
            .text
            .codes
            .first()
            .is_some_and(|&code| offset_of(code as usize).is_some());
        if let Some(row) = self.row_where(|code| offset_of(code).is_some() != has_offset) {
            let problem = "mixes times with and without a UTC offset: give every time one, or none";
            return Err(table.bad_cell(row, self.column, problem));
        }
        let written = || dates.iter().flatten();
        let style = Style::Dates {
            separator: table.comm.first(written().find_map(|date| date.separator)),
            offset: None,
            zone: None,
            calendar,
        };
        if table.comm.any(written().any(|date| date.lacks_century)) {
            let [first, last] = ends.map(|local| style.date(local));
            notes.push(format!(
                "{}: the years have two digits, and the dates are taken to run from {first} to {last}",
                table.source
            ));
        }
        let given = expected.zone.filter(|_| calendar.is_gregorian());
        let given = given.or(expected.style.and_then(Style::zone));
        let inferred = match (has_offset, given, expected.style) {
            (false, None, None) if calendar.is_gregorian() => self.zone_of_changes(&local),
            (false, Some(zone), Some(style))
                if style.stated_zone().is_none() && expected.zone.is_none() =>
            {
                Some(zone)
            }
            _ => None,
        };
        notes.extend(inferred.filter(|_| given.is_none()).map(|_| format!(
            "{}: an hour comes twice or is skipped when clocks change, so the times are taken to keep summer time. \
             data.zone says otherwise", table.source)));
        let given = given.or(inferred);
        let of_rows = |of_entries: &[f64]| {
            let codes = self.text.codes.iter();
            Vec::from_iter(codes.map(|&code| of_entries[code as usize]))
        };
        let (zone, times) = match (has_offset, given) {
            (false, None) => return Ok((of_rows(&local), style)),
            (false, Some(zone)) => {
                let wall_clock = of_rows(&local);
                for (time, date) in local.iter_mut().zip(&dates) {
                    *time = match date {
                        Some(date) if date.separator.is_none() => zone.instant(*time),
                        _ => zone.instants(*time).map_or(f64::NAN, |both| both[0]),
                    };
                }
                self.check_not_skipped(&local, zone)?;
                let mut times = of_rows(&local);
                self.settle_repeated_hours(&mut times, &wall_clock, zone, expected);
                (zone, times)
            }
            (true, _) => {
                let mut offsets = Vec::new();
                for (code, time) in local.iter_mut().enumerate() {
                    *time -= f64::from(offset_of(code).unwrap_or(0));
                    offsets.extend(offset_of(code).map(|offset| (*time, offset)));
                }
                let zone = given.or(table.zone);
                (
                    zone.unwrap_or_else(|| self.zone_of(offsets)),
                    of_rows(&local),
                )
            }
        };
        if inferred.is_some() {
            let separator = table.comm.first(written().find_map(|date| date.separator));
            return Ok((
                times,
                Style::Dates {
                    separator,
                    offset: None,
                    zone: inferred,
                    calendar,
                },
            ));
        }
        let offsets = local.iter().filter(|time| !time.is_nan());
        let largest = offsets.map(|&time| zone.offset_at(time)).max();
        let largest = table.comm.collect(largest).into_iter().flatten().max();
        Ok((times, style.in_zone(zone, largest.unwrap_or(0))))
    }

    /// The zone that these offsets at their instants are of. If no zone has them all, the largest
    /// holds throughout: on the clock of summer time, a winter midnight still falls on its own day.
    fn zone_of(&self, mut offsets: Vec<(f64, i32)>) -> Zone {
        let comm = self.table.comm;
        offsets.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let seasons = offsets.chunk_by(|a, b| a.1 == b.1);
        let ends = seasons.flat_map(|season| [season[0], season[season.len() - 1]]);
        let ends = comm.concat(ends.collect());
        let largest = ends.iter().map(|end| end.1).max().unwrap_or(0);
        let varies = ends.iter().any(|end| end.1 != largest);
        let found = varies.then(|| Zone::with_offsets(&ends)).flatten();
        found.unwrap_or(Zone::Fixed(largest))
    }

    /// A zone whose clocks change as these times do, which have no offsets.
    fn zone_of_changes(&self, local: &[f64]) -> Option<Zone> {
        let mut counts = vec![0; local.len()];
        self.text.codes[self.table.borrowed..]
            .iter()
            .for_each(|&code| counts[code as usize] += 1);
        let own = local.iter().copied().zip(counts).filter(|own| own.1 > 0);
        Zone::with_changes(self.table.comm.concat(own.collect()))
    }

    /// Refuses a row whose entry has no instant.
    fn check_not_skipped(&self, instants: &[f64], zone: Zone) -> Result<()> {
        let Some(row) = self.row_where(|code| instants[code].is_nan()) else {
            return Ok(());
        };
        let problem = format!(
            "was skipped when the clocks of {zone} went forward: if the logger keeps one time \
             all the year, set data.zone to its offset, such as +01:00"
        );
        Err(self.table.bad_cell(row, self.column, &problem))
    }

    /// Moves the rows that are of the second pass through an hour to their later instant.
    fn settle_repeated_hours(
        &self,
        times: &mut [f64],
        wall_clock: &[f64],
        zone: Zone,
        expected: Expected,
    ) {
        let Table { comm, borrowed, .. } = *self.table;
        let mut later = vec![None; self.text.entries().len()];
        let mut rows = Vec::new();
        for (row, &code) in self.text.codes.iter().enumerate().skip(borrowed) {
            let last = || {
                zone.instants(wall_clock[row])
                    .map_or(times[row], |both| both[1])
            };
            let last = *later[code as usize].get_or_insert_with(last);
            rows.extend((last > times[row]).then_some((row, last)));
        }
        let count = |is_so: fn(&[f64]) -> bool| {
            comm.count(wall_clock.windows(2).filter(|pair| is_so(pair)).count())
        };
        let is_reversed = count(|pair| pair[1] < pair[0]) > count(|pair| pair[1] > pair[0]);
        let is_repeated = |row: usize| rows.binary_search_by_key(&row, |own| own.0).is_ok();
        let repeated = rows.iter().map(|&(row, _)| RepeatedTime {
            sensor: expected.sensor.map_or(String::new(), |sensor| sensor(row)),
            local: wall_clock[row],
            follows_one: is_repeated(if is_reversed {
                row + 1
            } else {
                row.wrapping_sub(1)
            }),
        });
        let mut all = comm.concat(repeated.collect());
        if is_reversed {
            all.reverse();
        }
        let mut is_second = second_passes(&all);
        if is_reversed {
            is_second.reverse();
        }
        for (&(row, last), &is_second) in rows.iter().zip(&is_second[comm.span(rows.len())]) {
            if is_second {
                times[row] = last;
            }
        }
    }
}
