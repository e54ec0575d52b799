//! One date, with any time of day and offset, as it is written.

use serde::{Deserialize, Serialize};

use super::{Calendar, DAY, Date};

/// How a date such as 03/04/2020 or 03/04/20 is meant.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum DateOrder {
    Dmy,
    Mdy,
    Ymd,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Written {
    /// It may not exist in a given calendar.
    pub date: Date,
    /// Whether the year has only its last two digits.
    pub lacks_century: bool,
    /// Since midnight.
    pub seconds: f64,
    /// What stands between the date and the time of day, if there is one.
    pub separator: Option<char>,
    /// Seconds east of Greenwich.
    pub offset: Option<i32>,
}

fn is_digits(text: &str) -> bool {
    !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit())
}

fn whole(text: &str, most: u32) -> Option<u32> {
    text.parse()
        .ok()
        .filter(|&number| is_digits(text) && number <= most)
}

/// A month's number, from that or from its English name.
pub fn month(text: &str) -> Option<u32> {
    let named = || {
        text.parse()
            .ok()
            .map(|month: chrono::Month| month.number_from_month())
    };
    whole(text, 12).or_else(named).filter(|&month| month > 0)
}

/// The year, the month and the day of a date with no time.
fn date_fields(date: &str, order: DateOrder) -> Option<[&str; 3]> {
    let is_dotted = date.contains('.');
    let is_name = |field: &str| !is_digits(field);
    Some(match date.split(['-', '/', '.']).collect::<Vec<_>>()[..] {
        [all] if all.len() == 8 && is_digits(all) => [&all[..4], &all[4..6], &all[6..]],
        [year, month] if year.len() == 4 && !is_dotted && !is_name(year) => [year, month, "1"],
        [month, year] if year.len() == 4 && !is_dotted => [year, month, "1"],
        [month, day, year] if is_name(month) => [year, month, day],
        [year, month, day] if year.len() == 4 => [year, month, day],
        [day, month, year] if is_name(month) => [year, month, day],
        [year, month, day] if order == DateOrder::Ymd => [year, month, day],
        [month, day, year] if order == DateOrder::Mdy && !is_dotted => [year, month, day],
        [day, month, year] => [year, month, day],
        _ => return None,
    })
}

/// `14:30:05.5`, `14:30`, `14`, `1430` or `143005`, as the hour and the seconds past it.
fn clock(text: &str) -> Option<(u32, f64)> {
    let fields = match text.find(['.', ',']).unwrap_or(text.len()) {
        _ if text.contains(':') => text.split(':').collect(),
        4 if text.len() == 4 => vec![&text[..2], &text[2..]],
        6 => vec![&text[..2], &text[2..4], &text[4..]],
        _ => vec![text],
    };
    let minutes = fields.get(1).map_or(Some(0), |field| whole(field, 59))?;
    let seconds = fields
        .get(2)
        .map_or(Some(0.0), |field| field.replace(',', ".").parse().ok())?;
    (seconds < 61.0 && fields.len() <= 3)
        .then_some((whole(fields[0], 24)?, f64::from(60 * minutes) + seconds))
}

/// `Z`, `UTC`, `+01:00`, `+0100`, `-6:00`, `UTC+1` or CF's `0:00`, in seconds.
pub fn offset(zone: &str) -> Option<i32> {
    let names = ["UTC", "GMT", "Z"];
    let rest = names
        .iter()
        .find_map(|name| zone.strip_prefix(name).or(zone.strip_suffix(name)));
    let signed = rest.unwrap_or(zone).trim();
    if signed.is_empty() {
        return Some(0);
    }
    let digits = signed.strip_prefix(['+', '-', '\u{2212}']);
    let digits = digits
        .or(signed.contains(':').then_some(signed))?
        .trim_start();
    let (hours, minutes) = match digits.split_once(':') {
        Some(both) => both,
        None if digits.len() <= 2 => (digits, "00"),
        None => digits.split_at_checked(digits.len() - 2)?,
    };
    let seconds =
        3600 * whole(hours, 14)? + 60 * whole(minutes, 59).filter(|_| minutes.len() == 2)?;
    Some(if signed.starts_with(['-', '\u{2212}']) {
        -(seconds as i32)
    } else {
        seconds as i32
    })
}

impl Written {
    pub fn parse(text: &str, order: DateOrder) -> Option<Self> {
        if is_digits(text) {
            return Self::compact(text);
        }
        // `31 March 2020` and `March 31, 2020`.
        if let [a, b, rest] = text.splitn(3, ' ').collect::<Vec<_>>()[..]
            && [a, b]
                .iter()
                .any(|word| !is_digits(word) && month(word).is_some())
        {
            return Self::spaceless(&format!("{a}-{}-{rest}", b.trim_end_matches(',')), order);
        }
        Self::spaceless(text, order)
    }

    /// Weather services write 202003, 20200331, 2020033114 with the hour, and so on.
    fn compact(digits: &str) -> Option<Self> {
        let (year, rest) = digits.split_at_checked(4)?;
        let text = match rest.len() {
            _ if !("1850".."2100").contains(&year) => return None,
            2 => format!("{year}-{rest}"),
            4 => digits.into(),
            6 | 8 | 10 => format!("{}T{}", &digits[..8], &digits[8..]),
            _ => return None,
        };
        Self::spaceless(&text, DateOrder::Ymd)
    }

    /// For a date with no space within it.
    fn spaceless(text: &str, order: DateOrder) -> Option<Self> {
        let ends_date = |&(k, c): &(usize, char)| {
            k >= 6 && (c == ' ' || "TZ_".contains(c) && text.as_bytes()[k - 1].is_ascii_digit())
        };
        let end = text
            .char_indices()
            .find(ends_date)
            .map_or(text.len(), |found| found.0);
        let (date, rest) = text.split_at(end);
        let [year, month_name, day] = date_fields(date.trim_end_matches(','), order)?;
        let date = Date {
            year: whole(year, 9999).filter(|_| [2, 4].contains(&year.len()))? as i32,
            month: month(month_name)?,
            day: whole(day, 31).filter(|&day| day > 0)?,
        };
        let time = rest.strip_prefix(['T', '_']).unwrap_or(rest).trim_start();
        let is_clock = |c: char| c.is_ascii_digit() || ":.,".contains(c);
        let (digits, suffix) = time.split_at(time.find(|c| !is_clock(c)).unwrap_or(time.len()));
        let (mut hour, past) = if digits.is_empty() {
            (0, 0.0)
        } else {
            clock(digits)?
        };
        let suffix = suffix.trim().to_ascii_uppercase();
        let mut zone = suffix.as_str();
        for (half, first) in [("AM", 0), ("PM", 12)] {
            if let Some(rest) = zone.strip_prefix(half).filter(|_| hour <= 12) {
                hour = hour % 12 + first;
                zone = rest.trim_start();
            }
        }
        Some(Self {
            date,
            lacks_century: year.len() == 2,
            seconds: f64::from(3600 * hour) + past,
            separator: (!digits.is_empty()).then_some(if rest.starts_with(' ') {
                ' '
            } else {
                'T'
            }),
            offset: if zone.is_empty() {
                None
            } else {
                Some(offset(zone)?)
            },
        })
    }

    /// Seconds since 1970 began on the writer's own clock, if the calendar has the date.
    pub fn local(&self, calendar: Calendar) -> Option<f64> {
        Some(calendar.days(self.date)? as f64 * DAY + self.seconds)
    }
}

pub fn is_time(text: &str) -> bool {
    [DateOrder::Dmy, DateOrder::Mdy, DateOrder::Ymd]
        .iter()
        .any(|&order| Written::parse(text, order).is_some())
}
