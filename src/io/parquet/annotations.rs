//! What Arrow and pandas note of a Parquet file's columns, which its own types cannot say.

use std::collections::BTreeMap;

use base64::Engine;
use parquet::file::metadata::KeyValue;
use polars_arrow_format::ipc::planus::ReadAsRoot;
use polars_arrow_format::ipc::{FieldRef, MessageHeaderRef, MessageRef, TimeUnit, TypeRef};
use serde::Deserialize;

use crate::data::time::{Calendar, DAY, Zone, month};

#[derive(Clone, Debug)]
pub enum Annotation {
    /// That of some timestamps.
    Zone(Zone),
    /// Lengths of time, of which so many make a second.
    Duration(f64),
    /// pandas' periods of this frequency, counted from 1970.
    Period(String),
    Category,
}

fn entry<'a>(entries: &'a [KeyValue], key: &str) -> Option<&'a str> {
    entries.iter().find(|own| own.key == key)?.value.as_deref()
}

fn annotation(field: FieldRef) -> Option<Annotation> {
    #[derive(Deserialize)]
    struct Period {
        freq: String,
    }
    let entries = field
        .custom_metadata()
        .ok()?
        .into_iter()
        .flatten()
        .flatten();
    let mut values = entries.filter_map(|entry| entry.value().ok()?);
    if let Some(Period { freq }) = values.find_map(|value| serde_json::from_str(value).ok()) {
        return Some(Annotation::Period(freq));
    }
    match field.type_().ok()?? {
        TypeRef::Timestamp(stamp) => Zone::parse(stamp.timezone().ok()??).map(Annotation::Zone),
        TypeRef::Duration(duration) => Some(Annotation::Duration(match duration.unit().ok()? {
            TimeUnit::Second => 1.0,
            TimeUnit::Millisecond => 1e3,
            TimeUnit::Microsecond => 1e6,
            TimeUnit::Nanosecond => 1e9,
        })),
        _ => field.dictionary().ok()?.map(|_| Annotation::Category),
    }
}

/// The annotations by column, if the file has Arrow's schema.
pub fn annotations(entries: &[KeyValue]) -> Option<BTreeMap<String, Annotation>> {
    /// A marker and a length stand before the message.
    const PREFIX: usize = 8;
    let encoded = entry(entries, "ARROW:schema")?;
    let bytes = base64::engine::general_purpose::STANDARD
        .decode(encoded)
        .ok()?;
    let message = MessageRef::read_as_root(bytes.get(PREFIX..)?).ok()?;
    let MessageHeaderRef::Schema(schema) = message.header().ok()?? else {
        return None;
    };
    let named = |field: FieldRef| Some((field.name().ok()??.into(), annotation(field)?));
    Some(
        schema
            .fields()
            .ok()??
            .into_iter()
            .flatten()
            .filter_map(named)
            .collect(),
    )
}

/// An index of evenly spaced whole numbers, which pandas stores as no column.
#[derive(Deserialize)]
pub struct RangeIndex {
    pub name: String,
    pub start: f64,
    pub step: f64,
}

/// The file's index of that kind, if it has a name.
pub fn range_index(entries: &[KeyValue]) -> Option<RangeIndex> {
    let pandas: serde_json::Value = serde_json::from_str(entry(entries, "pandas")?).ok()?;
    RangeIndex::deserialize(&pandas["index_columns"][0]).ok()
}

/// What gives the start of a period from its number, in seconds since 1970. A frequency is as
/// `15min`, `D`, `W-SUN` or `Q-DEC`, where the suffix is the last day or month of a cycle.
pub fn period_starts(frequency: &str) -> Option<impl Fn(f64) -> f64> {
    let (unit, end) = frequency.split_once('-').unwrap_or((frequency, "DEC"));
    let months_early = month(end).map(|last| f64::from(last) - 12.0);
    // Week 0 begins on 22 December 1969 if weeks end on Sundays, and a day later for each later end.
    let weekday = end.parse::<chrono::Weekday>().ok();
    let first_day = weekday.map(|last| f64::from(last.num_days_from_sunday()) - 10.0);
    let (is_in_months, length, start) = match unit.trim_start_matches(char::is_numeric) {
        "Y" | "A" => (true, 12.0, months_early?),
        "Q" => (true, 3.0, months_early?),
        "M" => (true, 1.0, 0.0),
        "W" => (false, 7.0 * DAY, first_day? * DAY),
        "D" => (false, DAY, 0.0),
        "h" | "H" => (false, 3600.0, 0.0),
        "min" | "T" => (false, 60.0, 0.0),
        "s" | "S" => (false, 1.0, 0.0),
        "ms" | "L" => (false, 1e-3, 0.0),
        _ => return None,
    };
    Some(move |number: f64| match start + number * length {
        months if is_in_months && months.is_finite() => {
            Calendar::Gregorian.day_in((12.0 * 1970.0 + months) as i64, 1) as f64 * DAY
        }
        seconds => seconds,
    })
}
