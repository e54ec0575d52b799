//! Reading and writing times: plain numbers, or calendar dates as seconds since
//! 1970.

use chrono::{DateTime, NaiveDate, NaiveDateTime};
use serde::{Deserialize, Serialize};

use super::table::{Column, Table, Text, is_missing};
use crate::error::{Error, Result, input};

pub const DAY: f64 = 86_400.0;

/// How a date such as 03/04/2020 is meant.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DateOrder {
    Dmy,
    Mdy,
}

/// How the data write their times.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Style {
    Numbers,
    Dates {
        /// What stands between the date and the time of day, if there is one.
        separator: Option<char>,
        /// Seconds east of Greenwich, if the times say.
        offset: Option<i32>,
    },
}

/// A date as written.
#[derive(Clone, Copy, Debug)]
struct Written {
    /// Seconds since 1970 on the writer's own clock.
    local: f64,
    separator: Option<char>,
    offset: Option<i32>,
}

/// The date at the start of some text, and the rest.
fn parse_date(text: &str, order: DateOrder) -> Option<(NaiveDate, &str)> {
    let dated = text.char_indices().find(|&(k, c)| {
        k >= 6 && (c == ' ' || c == 'T' && text.as_bytes()[k - 1].is_ascii_digit())
    });
    let (date, rest) = text.split_at(dated.map_or(text.len(), |(k, _)| k));
    let month = |name: &str| {
        name.parse().ok().or_else(|| {
            name.parse::<chrono::Month>()
                .ok()
                .map(|month| month.number_from_month())
        })
    };
    let (year, month, day) = match date.split(['-', '/', '.']).collect::<Vec<_>>()[..] {
        [all] if all.len() == 8 && !rest.is_empty() => {
            (all.get(..4)?, month(all.get(4..6)?)?, all.get(6..)?)
        }
        [year, number] if year.len() == 4 && !date.contains('.') => (year, month(number)?, "1"),
        [year, number, day] if year.len() == 4 => (year, month(number)?, day),
        [day, name, year]
            if year.len() == 4
                && (order == DateOrder::Dmy || name.len() > 2 || date.contains('.')) =>
        {
            (year, month(name)?, day)
        }
        [number, day, year] if year.len() == 4 => (year, month(number)?, day),
        _ => return None,
    };
    Some((
        NaiveDate::from_ymd_opt(year.parse().ok()?, month, day.parse().ok()?)?,
        rest,
    ))
}

fn parse(text: &str, order: DateOrder) -> Option<Written> {
    // Weather services write 20200331, or 2020033114 with the hour, and so on.
    if [8, 10, 12, 14].contains(&text.len())
        && text.bytes().all(|byte| byte.is_ascii_digit())
        && ("1850".."2100").contains(&&text[..4])
    {
        let written = parse(&format!("{}T{:0<6}", &text[..8], &text[8..]), order)?;
        return Some(Written {
            separator: written.separator.filter(|_| text.len() > 8),
            ..written
        });
    }
    if let [day, month, rest] = text.splitn(3, ' ').collect::<Vec<_>>()[..]
        && month.parse::<chrono::Month>().is_ok()
    {
        return parse(&format!("{day}-{month}-{rest}"), order);
    }
    let (date, rest) = parse_date(text, order)?;
    let midnight = date.and_hms_opt(0, 0, 0)?.and_utc().timestamp() as f64;
    let Some(separator) = rest.chars().next() else {
        return Some(Written {
            local: midnight,
            separator: None,
            offset: None,
        });
    };
    let rest = rest[1..].trim_start();
    let (clock, suffix) = rest.split_at(
        rest.find(|c: char| !c.is_ascii_digit() && !":.,".contains(c))
            .unwrap_or(rest.len()),
    );
    let fields: Vec<&str> = match clock.len() {
        4 | 6 if !clock.contains(':') => (0..clock.len())
            .step_by(2)
            .map(|k| &clock[k..k + 2])
            .collect(),
        _ => clock.split(':').collect(),
    };
    let whole = |k: usize, limit: u32| {
        fields
            .get(k)
            .map_or(Some(0), |field| field.parse().ok())
            .filter(|&value| value <= limit)
    };
    let seconds = fields
        .get(2)
        .map_or(Some(0.0), |field| {
            field.replace(',', ".").parse::<f64>().ok()
        })
        .filter(|&s| s < 61.0 && fields.len() <= 3)?;
    let (hour, offset) = match suffix.trim().to_ascii_uppercase().as_str() {
        "" => (whole(0, 24)?, None),
        "AM" => (whole(0, 12)? % 12, None),
        "PM" => (whole(0, 12)? % 12 + 12, None),
        "Z" | "UTC" | "GMT" => (whole(0, 24)?, Some(0)),
        zone => {
            let (sign, digits) = zone
                .strip_prefix("UTC")
                .unwrap_or(zone)
                .split_at_checked(1)?;
            let digits = format!("{:0<4}", digits.replace(':', ""));
            let sign = ["-", "", "+"].iter().position(|&s| s == sign)? as i32 - 1;
            let [hours, minutes] = [digits.get(..2)?, digits.get(2..)?]
                .map(|part| part.parse::<u8>().ok().map(i32::from));
            (
                whole(0, 24)?,
                Some(
                    sign * (3600 * hours.filter(|&h| h <= 14)?
                        + 60 * minutes.filter(|&m| m < 60)?),
                ),
            )
        }
    };
    Some(Written {
        local: midnight + f64::from(3600 * hour + 60 * whole(1, 59)?) + seconds,
        separator: Some(separator),
        offset,
    })
}

pub fn is_time(text: &str) -> bool {
    [DateOrder::Dmy, DateOrder::Mdy]
        .iter()
        .any(|&order| parse(text, order).is_some())
}

/// Reads a column of times. Dates with no offset are taken on the clock of
/// `like`, if that has one.
pub fn read_column(
    table: &Table,
    column: usize,
    order: Option<DateOrder>,
    like: Option<Style>,
) -> Result<(Vec<f64>, Style)> {
    let rows = 0..table.rows();
    let comm = table.comm;
    let has_dates = |text: &Text| {
        let first = rows
            .clone()
            .map(|row| text.get(row))
            .find(|cell| !is_missing(cell));
        let all_compact = || {
            rows.clone()
                .all(|row| parse(text.get(row), DateOrder::Dmy).is_some())
        };
        comm.first(first.map(|cell| table.parse(cell).is_none())) == Some(true)
            || like != Some(Style::Numbers) && comm.all(all_compact())
    };
    let text = match &table.columns[column].1 {
        Column::Text(text) if has_dates(text) => text,
        _ => return Ok((table.all_required(column)?, Style::Numbers)),
    };
    let unreadable = |row: usize| match is_missing(text.get(row)) {
        true => table.missing(row, column),
        false => table.complaint(
            row,
            column,
            "is not a time: write a number, or a date such as 2020-03-31 or \
             2020-03-31T14:30:00Z",
        ),
    };
    // The dates, or else the rank and the row of the first that cannot be read,
    // with the message about it.
    let read = |order: DateOrder| {
        let mut dates: Vec<Written> = Vec::with_capacity(rows.len());
        let failed = rows.clone().find(|&row| {
            let repeated = dates
                .last()
                .copied()
                .filter(|_| text.get(row) == text.get(row - 1));
            repeated
                .or_else(|| parse(text.get(row), order))
                .map(|date| dates.push(date))
                .is_none()
        });
        comm.first(failed.map(|row| ([comm.rank, row], unreadable(row).to_string())))
            .map_or(Ok(dates), Err)
    };
    let year_first = rows.clone().all(|row| {
        text.get(row)
            .bytes()
            .take(4)
            .filter(u8::is_ascii_digit)
            .count()
            == 4
    });
    let dates = match order.or(comm.all(year_first).then_some(DateOrder::Dmy)) {
        Some(order) => read(order).map_err(|failure| Error::Input(failure.1))?,
        None => match (read(DateOrder::Dmy), read(DateOrder::Mdy)) {
            (Ok(a), Ok(b)) => match a.iter().zip(&b).position(|(a, b)| a.local != b.local) {
                Some(row) => {
                    return Err(table.complaint(
                        row,
                        column,
                        "could be day/month or month/day: set data.date_order \
                         to dmy or mdy",
                    ));
                }
                None => a,
            },
            (Ok(dates), _) | (_, Ok(dates)) => dates,
            (Err(a), Err(b)) => return Err(Error::Input(a.max(b).1)),
        },
    };
    if let Some(row) = dates
        .iter()
        .position(|date| date.offset.is_some() != dates[0].offset.is_some())
    {
        return Err(table.complaint(
            row,
            column,
            "mixes times with and without a UTC offset: give every time one, \
             or none",
        ));
    }
    // On the clock of summer time, a winter midnight still falls on its own
    // day.
    let offset = comm
        .collect(dates.iter().filter_map(|date| date.offset).max())
        .into_iter()
        .flatten()
        .max();
    let style = Style::Dates {
        separator: comm.first(dates.iter().find_map(|date| date.separator)),
        offset,
    };
    let assumed = like.map_or(0, Style::offset);
    Ok((
        dates
            .iter()
            .map(|date| date.local - f64::from(date.offset.unwrap_or(assumed)))
            .collect(),
        style,
    ))
}

impl Style {
    /// Seconds east of Greenwich.
    pub fn offset(self) -> i32 {
        match self {
            Self::Dates {
                offset: Some(offset),
                ..
            } => offset,
            _ => 0,
        }
    }

    /// The first and the last instant that an option such as `--until` names. A
    /// date alone is the whole day.
    pub fn bound(self, option: &str, text: &str) -> Result<[f64; 2]> {
        let text = text.trim();
        if self == Self::Numbers {
            let number = text.parse::<f64>().ok().filter(|number| number.is_finite());
            return number
                .map(|time| [time; 2])
                .ok_or_else(|| input!("{option} is `{text}`, but the data's times are numbers"));
        }
        let date = parse(text, DateOrder::Dmy)
            .filter(|_| text.bytes().take(4).all(|byte| byte.is_ascii_digit()));
        let date = date.ok_or_else(|| {
            input!(
                "{option} is `{text}`: write a date such as 2020-03-31 or \
                 2020-03-31T14:30:00"
            )
        })?;
        let first = date.local - f64::from(date.offset.unwrap_or(self.offset()));
        Ok([
            first,
            if date.separator.is_some() {
                first
            } else {
                first + DAY - 1e-3
            },
        ])
    }

    /// The date on the data's own clock.
    pub fn local(self, time: f64) -> NaiveDateTime {
        let micros = ((time + f64::from(self.offset())) * 1e6).round() as i64;
        DateTime::from_timestamp_micros(micros)
            .unwrap_or_default()
            .naive_utc()
    }

    pub fn write(self, time: f64) -> String {
        let Self::Dates { separator, offset } = self else {
            return time.to_string();
        };
        let local = self.local(time);
        let Some(separator) = separator.or((local.time() != chrono::NaiveTime::MIN).then_some('T'))
        else {
            return local.date().to_string();
        };
        let zone = match offset {
            None => String::new(),
            Some(0) => "Z".into(),
            Some(seconds) => format!(
                "{}{:02}:{:02}",
                if seconds < 0 { '-' } else { '+' },
                seconds.abs() / 3600,
                seconds.abs() / 60 % 60
            ),
        };
        format!("{}{separator}{}{zone}", local.date(), local.time())
    }
}

/// A length of time as the configuration writes it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Duration {
    /// In the data's own unit.
    Plain(f64),
    Seconds(f64),
    Months(f64),
}

impl Duration {
    /// Reads `10`, `10s`, `5 min`, `1h`, `1 day`, `1 month`, or ISO 8601's
    /// `PT10S`.
    pub fn parse(text: &str) -> Option<Self> {
        let lower = text.trim().to_lowercase();
        if let Ok(number) = lower.parse::<f64>() {
            return (number > 0.0 && number.is_finite()).then_some(Self::Plain(number));
        }
        let iso = lower
            .strip_prefix("pt")
            .map(String::from)
            .or_else(|| Some(lower.strip_prefix('p')?.replace('m', "mo")));
        let lower = iso.unwrap_or(lower);
        let (count, unit) = lower.split_at(lower.find(char::is_alphabetic)?);
        let count = if count.is_empty() {
            1.0
        } else {
            count
                .trim()
                .parse::<f64>()
                .ok()
                .filter(|&count| count > 0.0)?
        };
        Some(match unit {
            "ms" => Self::Seconds(count / 1000.0),
            "s" | "sec" | "secs" | "second" | "seconds" => Self::Seconds(count),
            "m" | "min" | "mins" | "minute" | "minutes" => Self::Seconds(60.0 * count),
            "h" | "hr" | "hour" | "hours" => Self::Seconds(3600.0 * count),
            "d" | "day" | "days" => Self::Seconds(DAY * count),
            "w" | "week" | "weeks" => Self::Seconds(7.0 * DAY * count),
            "mo" | "month" | "months" if count.fract() == 0.0 => Self::Months(count),
            "y" | "year" | "years" if count.fract() == 0.0 => Self::Months(12.0 * count),
            _ => return None,
        })
    }
}
