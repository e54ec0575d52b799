//! The calendars of the CF conventions. Each counts days from its 1 January 1970,
//! but for the Julian, whose days are those of the Gregorian.

use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Calendar {
    /// Carried back before 1582, as in ISO 8601.
    #[default]
    Gregorian,
    Julian,
    NoLeap,
    AllLeap,
    Day360,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Date {
    pub year: i32,
    pub month: u32,
    pub day: u32,
}

impl std::fmt::Display for Date {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        write!(f, "{:04}-{:02}-{:02}", self.year, self.month, self.day)
    }
}

impl Date {
    /// The months since the year 0 began.
    pub fn months(self) -> i64 {
        12 * i64::from(self.year) + i64::from(self.month) - 1
    }
}

impl Calendar {
    /// Its name in the CF conventions.
    pub fn name(self) -> &'static str {
        match self {
            Self::Gregorian => "proleptic_gregorian",
            Self::Julian => "julian",
            Self::NoLeap => "noleap",
            Self::AllLeap => "all_leap",
            Self::Day360 => "360_day",
        }
    }

    pub fn is_gregorian(&self) -> bool {
        *self == Self::Gregorian
    }

    /// The mean number of days in a year.
    pub fn year(self) -> f64 {
        match self {
            Self::Gregorian => 365.2425,
            Self::Julian => 365.25,
            Self::NoLeap => 365.0,
            Self::AllLeap => 366.0,
            Self::Day360 => 360.0,
        }
    }

    /// The number of a year's first day.
    fn new_year(self, year: i32) -> i64 {
        let year = i64::from(year);
        // How many of the years from 1970 to the one before are multiples of n.
        let every = |n: i64| (year - 1).div_euclid(n) - 1969 / n;
        let leap_days = match self {
            Self::Gregorian => every(4) - every(100) + every(400),
            Self::Julian => every(4) + 13,
            _ => 0,
        };
        (year - 1970) * self.year() as i64 + leap_days
    }

    fn month_lengths(self, year: i32) -> [u32; 12] {
        let february = self.new_year(year + 1) - self.new_year(year) - 337;
        match self {
            Self::Day360 => [30; 12],
            _ => [31, february as u32, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31],
        }
    }

    /// The number of a date's day, if the calendar has that date.
    pub fn days(self, Date { year, month, day }: Date) -> Option<i64> {
        let lengths = self.month_lengths(year);
        let (length, before) = lengths.get(..month as usize)?.split_last()?;
        (1..=*length)
            .contains(&day)
            .then(|| self.new_year(year) + i64::from(before.iter().sum::<u32>() + day - 1))
    }

    /// The inverse of [`Self::days`], within a million years.
    pub fn date(self, days: i64) -> Date {
        let days = days.clamp(-360_000_000, 360_000_000);
        let mut year = 1971 + (days as f64 / self.year()).floor() as i32;
        while self.new_year(year) > days {
            year -= 1;
        }
        let mut date = Date {
            year,
            month: 1,
            day: (days - self.new_year(year)) as u32 + 1,
        };
        for length in self.month_lengths(year) {
            if date.day <= length {
                break;
            }
            date.day -= length;
            date.month += 1;
        }
        date
    }

    /// The number of a day of the month that [`Date::months`] counts. A short month
    /// gives its last.
    pub fn day_in(self, months: i64, day: u32) -> i64 {
        let year = months.div_euclid(12).clamp(-1_000_000, 1_000_000) as i32;
        let month = months.rem_euclid(12) as usize;
        let lengths = self.month_lengths(year);
        let before: u32 = lengths[..month].iter().sum();
        self.new_year(year) + i64::from(before + day.clamp(1, lengths[month]) - 1)
    }
}
