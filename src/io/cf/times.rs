//! Times such as `hours since 2020-01-01`, by section 4.4 of the CF conventions.

use crate::data::time::{Calendar, DAY, Date, DateOrder, Duration, Style, Written};
use crate::error::{Result, input};

/// The first day of the Gregorian calendar. The standard one is Julian before it.
const REFORM: Date = Date {
    year: 1582,
    month: 10,
    day: 15,
};
/// The units of CDO's absolute times, such as 20200331.5.
const ABSOLUTE: &str = "day as %y%m%d.%f";

pub fn is_unit_of_instants(units: &str) -> bool {
    split(units).is_some() || units.eq_ignore_ascii_case(ABSOLUTE)
}

/// The unit and the origin.
fn split(units: &str) -> Option<(&str, &str)> {
    let lower = units.to_ascii_lowercase();
    let at = |word: &&str| {
        lower
            .find(word)
            .map(|k| (units[..k].trim(), units[k + word.len()..].trim()))
    };
    [" since ", " after ", " from ", " ref ", "@"]
        .iter()
        .find_map(at)
        .filter(|(unit, _)| length(unit).is_some())
}

/// The length of a unit. Months and years are the calendar's, as their writers mean them.
pub fn length(unit: &str) -> Option<Duration> {
    let unit = unit.to_lowercase();
    let singular = unit
        .strip_suffix('s')
        .filter(|rest| rest.len() > 1 && *rest != "µ")
        .unwrap_or(&unit);
    Some(Duration::Seconds(match singular {
        "nanosecond" | "nanosec" | "nsec" | "ns" => 1e-9,
        "microsecond" | "microsec" | "usec" | "us" | "µs" => 1e-6,
        "millisecond" | "millisec" | "msec" => 1e-3,
        "common_year" => 365.0 * DAY,
        "yr" => return Some(Duration::Months(12.0)),
        _ => {
            return Duration::parse(singular)
                .filter(|length| !matches!(length, Duration::Plain(_)));
        }
    }))
}

/// A date whose year may have few digits, or a sign.
fn origin(text: &str) -> Option<Written> {
    let text = text.split_whitespace().collect::<Vec<_>>().join(" ");
    let end = text
        .char_indices()
        .skip(1)
        .find(|(_, c)| !c.is_ascii_digit())
        .map_or(text.len(), |found| found.0);
    let (year, rest) = text.split_at(end);
    if year.len() > 5 {
        return Written::parse(&text, DateOrder::Ymd);
    }
    let mut written = Written::parse(
        &format!("2000{}", if rest.is_empty() { "-1-1" } else { rest }),
        DateOrder::Ymd,
    )?;
    written.date.year = year.parse().ok()?;
    Some(written)
}

/// Turns a variable's numbers into seconds since 1970, with NaN where there is no time, and
/// says how to write them.
pub fn instants(numbers: &mut [f64], units: &str, calendar: &str) -> Result<Style> {
    let name = calendar.to_lowercase();
    let is_mixed = ["", "standard", "gregorian"].contains(&name.as_str());
    let calendar = match name.as_str() {
        _ if is_mixed => Calendar::Gregorian,
        "proleptic_gregorian" | "utc" | "tai" => Calendar::Gregorian,
        "julian" => Calendar::Julian,
        "noleap" | "no_leap" | "365_day" => Calendar::NoLeap,
        "all_leap" | "366_day" => Calendar::AllLeap,
        "360_day" => Calendar::Day360,
        _ => {
            return Err(input!(
                "its calendar is `{name}`, which has no dates: convert it to the standard one, or drop \
                 the times' units so that they count as numbers"
            ));
        }
    };
    if units.eq_ignore_ascii_case(ABSOLUTE) {
        for number in numbers {
            let digits = *number as u32;
            let date = Date {
                year: (digits / 10_000) as i32,
                month: digits / 100 % 100,
                day: digits % 100,
            };
            *number = calendar.days(date).map_or(f64::NAN, |days| {
                (DAY * (days as f64 + number.fract())).round()
            });
        }
        return Ok(Style::universal(calendar));
    }
    let unreadable = || {
        input!("the times' units are `{units}`: write seconds, minutes, hours or days since a date")
    };
    let (unit, mut origin) = split(units)
        .and_then(|(unit, date)| length(unit).zip(origin(date)))
        .ok_or_else(unreadable)?;
    let of_origin = if is_mixed && origin.date < REFORM {
        Calendar::Julian
    } else {
        calendar
    };
    // The year before 1 is −1 in the Julian calendar.
    origin.date.year += i32::from(of_origin == Calendar::Julian && origin.date.year < 0);
    let past_midnight = origin.seconds - f64::from(origin.offset.unwrap_or(0));
    let first_day = of_origin.days(origin.date).ok_or_else(unreadable)?;
    let after_months = |months: f64| {
        let day = |whole: f64| {
            calendar.day_in(origin.date.months() + whole as i64, origin.date.day) as f64
        };
        let whole = months.floor().clamp(-1e7, 1e7);
        day(whole) + (months - whole) * (day(whole + 1.0) - day(whole))
    };
    for number in numbers.iter_mut() {
        let time = past_midnight
            + match unit {
                Duration::Months(months) => DAY * after_months(months * *number),
                Duration::Seconds(seconds) | Duration::Plain(seconds) => {
                    DAY * first_day as f64 + seconds * *number
                }
            };
        // xarray writes a missing time as the least whole number, which is far off in any unit but nanoseconds.
        let is_time = time.abs() < 1e12 && *number > i64::MIN as f64;
        *number = if is_time {
            (time * 1e3).round() / 1e3
        } else {
            f64::NAN
        };
    }
    let reform = DAY * Calendar::Gregorian.days(REFORM).unwrap_or_default() as f64;
    let is_early =
        numbers.iter().any(|&time| time < reform) && !numbers.iter().any(|&time| time >= reform);
    let is_julian = is_mixed && is_early && !matches!(unit, Duration::Months(_));
    Ok(Style::universal(if is_julian {
        Calendar::Julian
    } else {
        calendar
    }))
}
