//! Lengths of time.

use super::DAY;

/// A length of time as the configuration writes it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Duration {
    /// In the data's own unit.
    Plain(f64),
    Seconds(f64),
    Months(f64),
}

impl Duration {
    /// The period of the seasons. A clock measures it in its own calendar.
    pub const YEAR: Self = Self::Seconds(365.25 * DAY);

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
