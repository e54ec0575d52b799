//! Time zones, by the IANA database.

use std::fmt;

use chrono::{DateTime, NaiveDateTime, Offset, TimeZone};
use chrono_tz::{TZ_VARIANTS, Tz};
use serde::{Deserialize, Serialize};

use super::written;
use crate::error::{Error, input};

/// The value of `data.zone`.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Zone {
    Named(Tz),
    /// Seconds east of Greenwich, all the year round.
    Fixed(i32),
}

fn date_time(seconds: f64) -> NaiveDateTime {
    let known = DateTime::from_timestamp(seconds.floor() as i64, 0);
    known.unwrap_or_default().naive_utc()
}

impl Zone {
    /// Reads a name such as `Europe/Berlin`, or an offset such as `+01:00` or `UTC+1`.
    pub fn parse(text: &str) -> Option<Self> {
        let text = Some(text.trim()).filter(|text| !text.is_empty())?;
        let named = || {
            let is_it = |zone: &&Tz| zone.name().eq_ignore_ascii_case(text);
            TZ_VARIANTS.iter().find(is_it).copied().map(Self::Named)
        };
        written::offset(&text.to_uppercase())
            .map(Self::Fixed)
            .or_else(named)
    }

    /// A zone whose clocks had each of these offsets at its instant. Where several had, it is one
    /// such as `CET` that names no town.
    pub fn with_offsets(offsets: &[(f64, i32)]) -> Option<Self> {
        let is_abbreviation = |zone: &&Tz| !zone.name().contains(char::is_lowercase);
        let candidates = TZ_VARIANTS.iter().filter(is_abbreviation);
        candidates
            .chain(&TZ_VARIANTS)
            .map(|&zone| Self::Named(zone))
            .find(|zone| (offsets.iter()).all(|&(time, offset)| zone.offset_at(time) == offset))
    }

    /// A zone that explains some wall-clock times, each with its number of rows: its clocks show twice
    /// just those that have twice the rows, or skip just an hour that is missing.
    pub fn with_changes(mut counts: Vec<(f64, usize)>) -> Option<Self> {
        const HOUR: f64 = 3600.0;
        /// One for each rule in wide use.
        const ZONES: [Tz; 6] = [
            Tz::CET,
            Tz::WET,
            Tz::EET,
            Tz::EST5EDT,
            Tz::Australia__Sydney,
            Tz::Pacific__Auckland,
        ];
        counts.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let same = counts.chunk_by(|a, b| a.0 == b.0);
        let counts =
            Vec::from_iter(same.map(|own| (own[0].0, own.iter().map(|own| own.1).sum::<usize>())));
        let gaps = || {
            counts
                .windows(2)
                .map(|pair| (pair[0].0, pair[1].0 - pair[0].0))
        };
        if counts.len() < 24 {
            return None;
        }
        let step = crate::linalg::quantile(gaps().map(|own| own.1).collect(), 0.5);
        let usual = crate::linalg::quantile(counts.iter().map(|own| own.1 as f64).collect(), 0.95);
        let doubled = Vec::from_iter(
            counts
                .iter()
                .filter(|own| own.1 as f64 > 1.5 * usual)
                .map(|own| own.0),
        );
        let holes = Vec::from_iter(
            gaps()
                .filter(|own| own.1 == step + HOUR)
                .map(|own| own.0 + step),
        );
        // Few other hours may be missing, or chance could put one there.
        let is_telling = holes.len() <= 3 + counts.len() / 2000;
        let explains = |zone: &Self| {
            let is_repeated =
                |time: &f64| zone.instants(*time).is_some_and(|both| both[0] < both[1]);
            let is_skipped = |time: f64| zone.instants(time).is_none();
            let goes_back = !doubled.is_empty() && doubled.iter().all(is_repeated);
            let goes_forward = is_telling
                && holes
                    .iter()
                    .any(|&first| is_skipped(first) && is_skipped(first + HOUR - step));
            (goes_back || goes_forward) && !counts.iter().any(|own| is_skipped(own.0))
        };
        ZONES
            .into_iter()
            .filter(|_| step <= HOUR)
            .map(Self::Named)
            .find(explains)
    }

    /// Seconds east of Greenwich at an instant.
    pub fn offset_at(self, time: f64) -> i32 {
        match self {
            Self::Named(zone) => {
                let offset = zone.offset_from_utc_datetime(&date_time(time));
                offset.fix().local_minus_utc()
            }
            Self::Fixed(offset) => offset,
        }
    }

    /// The first and the last instant at which its clocks show a time. They differ when the
    /// clocks go back, and there is none in the hour that they skip.
    pub fn instants(self, local: f64) -> Option<[f64; 2]> {
        let offsets = match self {
            Self::Named(zone) => {
                let found = zone.offset_from_local_datetime(&date_time(local));
                [found.earliest()?, found.latest()?].map(|own| own.fix().local_minus_utc())
            }
            Self::Fixed(offset) => [offset; 2],
        };
        Some(offsets.map(|offset| local - f64::from(offset)))
    }

    /// The first of those. A time that the clocks skip is read on the clock before the change.
    pub fn instant(self, local: f64) -> f64 {
        let before = || local - f64::from(self.offset_at(local - super::DAY));
        self.instants(local).map_or_else(before, |both| both[0])
    }
}

impl fmt::Display for Zone {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match *self {
            Self::Named(zone) => zone.fmt(f),
            Self::Fixed(offset) => {
                let sign = if offset < 0 { '-' } else { '+' };
                let minutes = offset.abs() / 60;
                write!(f, "{sign}{:02}:{:02}", minutes / 60, minutes % 60)
            }
        }
    }
}

impl From<Zone> for String {
    fn from(zone: Zone) -> Self {
        zone.to_string()
    }
}

impl TryFrom<String> for Zone {
    type Error = Error;

    fn try_from(text: String) -> Result<Self, Error> {
        Self::parse(&text).ok_or_else(|| {
            input!("`{text}` is no time zone: give one such as Europe/Berlin, UTC or +01:00")
        })
    }
}

/// A row whose time the clocks showed twice.
#[derive(Serialize, Deserialize)]
pub struct RepeatedTime {
    /// What tells its sensor from the others.
    pub sensor: String,
    pub local: f64,
    /// Whether the row before it is such a row too.
    pub follows_one: bool,
}

/// Whether each of such rows, in the order of a table that runs forward in time, is of the second
/// pass. A sensor that has a time twice has one in each. For any other row, the second pass begins
/// where the times turn back.
pub fn second_passes(rows: &[RepeatedTime]) -> Vec<bool> {
    let key = |row: &RepeatedTime| (row.sensor.clone(), row.local.to_bits());
    let mut rows_of = foldhash::HashMap::<_, Vec<usize>>::default();
    for (k, row) in rows.iter().enumerate() {
        rows_of.entry(key(row)).or_default().push(k);
    }
    let mut is_second = Vec::<bool>::new();
    for (k, row) in rows.iter().enumerate() {
        is_second.push(match rows_of[&key(row)][..] {
            [_, second] => k == second,
            _ => k > 0 && row.follows_one && (is_second[k - 1] || row.local < rows[k - 1].local),
        });
    }
    is_second
}
