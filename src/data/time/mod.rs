//! Reading and writing times: plain numbers, or calendar dates as seconds since
//! 1970.

mod calendar;
mod column;
mod duration;
mod parts;
mod search;
mod written;
mod zone;

use chrono::NaiveTime;
use serde::{Deserialize, Serialize};

pub use calendar::{Calendar, Date};
pub use column::{Expected, read_column};
pub use duration::Duration;
pub use parts::TimeColumns;
pub use written::{DateOrder, Written, is_time, month};
pub use zone::Zone;

use crate::error::{Result, input};

pub const DAY: f64 = 86_400.0;

/// A time for each row, and how they were written.
pub type Times = (Vec<f64>, Style);

/// How the data write their times.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Style {
    Numbers,
    Dates {
        /// What stands between the date and the time of day, if there is one.
        separator: Option<char>,
        /// Seconds east of Greenwich, if the times say. Of several, it is the largest.
        offset: Option<i32>,
        /// The zone, if its offset may change. With no `offset`, the times showed only when its clocks
        /// change, and any zone with that rule stands for it.
        #[serde(default, skip_serializing_if = "Option::is_none")]
        zone: Option<Zone>,
        #[serde(default, skip_serializing_if = "Calendar::is_gregorian")]
        calendar: Calendar,
    },
}

impl Style {
    /// ISO 8601's, in universal time.
    pub fn universal(calendar: Calendar) -> Self {
        Self::Dates {
            separator: Some('T'),
            offset: Some(0),
            zone: None,
            calendar,
        }
    }

    /// Seconds east of Greenwich.
    pub fn offset(self) -> i32 {
        match self {
            Self::Dates { offset, .. } => offset.unwrap_or(0),
            Self::Numbers => 0,
        }
    }

    /// The zone whose clocks and calendar the dates follow, if the times say.
    pub fn zone(self) -> Option<Zone> {
        match self {
            Self::Dates { offset, zone, .. } => zone.or(offset.map(Zone::Fixed)),
            Self::Numbers => None,
        }
    }

    /// The same, unless it is only known when its clocks change.
    pub fn stated_zone(self) -> Option<Zone> {
        self.zone().filter(|_| {
            matches!(
                self,
                Self::Dates {
                    offset: Some(_),
                    ..
                }
            )
        })
    }

    /// The same for dates in another zone, which has this offset at most.
    pub fn in_zone(mut self, other: Zone, largest: i32) -> Self {
        if let Self::Dates { offset, zone, .. } = &mut self {
            *offset = Some(largest);
            *zone = matches!(other, Zone::Named(_)).then_some(other);
        }
        self
    }

    /// What the data's clocks show at an instant, in seconds since they showed 1970.
    pub fn wall_clock(self, time: f64) -> f64 {
        time + f64::from(self.zone().map_or(0, |zone| zone.offset_at(time)))
    }

    /// The inverse of that.
    pub fn instant(self, wall_clock: f64) -> f64 {
        self.zone()
            .map_or(wall_clock, |zone| zone.instant(wall_clock))
    }

    pub fn calendar(self) -> Calendar {
        match self {
            Self::Dates { calendar, .. } => calendar,
            Self::Numbers => Calendar::default(),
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
        let (date, local) = Written::parse(text, DateOrder::Ymd)
            .filter(|_| text.bytes().take(4).all(|byte| byte.is_ascii_digit()))
            .and_then(|date| Some((date, date.local(self.calendar())?)))
            .ok_or_else(|| {
                input!(
                    "{option} is `{text}`: write a date such as 2020-03-31 or 2020-03-31T14:30:00"
                )
            })?;
        let instant = |local: f64| match date.offset {
            Some(offset) => local - f64::from(offset),
            None => self.instant(local),
        };
        let last = match date.separator {
            Some(_) => instant(local),
            None => instant(local + DAY) - 1e-3,
        };
        Ok([instant(local), last])
    }

    /// The date and the time of day on the data's own clock.
    fn local(self, time: f64) -> (Date, NaiveTime) {
        let micros = (self.wall_clock(time) * 1e6).round() as i64;
        let day = (DAY * 1e6) as i64;
        let since_midnight = chrono::TimeDelta::microseconds(micros.rem_euclid(day));
        (
            self.calendar().date(micros.div_euclid(day)),
            NaiveTime::MIN + since_midnight,
        )
    }

    pub fn date(self, time: f64) -> Date {
        self.local(time).0
    }

    pub fn write(self, time: f64) -> String {
        let Self::Dates { separator, .. } = self else {
            return time.to_string();
        };
        let (date, clock) = self.local(time);
        let Some(separator) = separator.or((clock != NaiveTime::MIN).then_some('T')) else {
            return date.to_string();
        };
        let zone = match self.stated_zone().map(|zone| zone.offset_at(time)) {
            None => String::new(),
            Some(0) => "Z".into(),
            Some(offset) => Zone::Fixed(offset).to_string(),
        };
        format!("{date}{separator}{clock}{zone}")
    }
}
