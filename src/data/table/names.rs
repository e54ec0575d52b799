//! The names of columns and of stations, which have more than one spelling.

use std::borrow::Cow;

use unicode_normalization::UnicodeNormalization;

pub const STATION: &[&str] = &[
    "station",
    "station_id",
    "site",
    "site_id",
    "sensor",
    "sensor_id",
];
pub const LONGITUDE: &[&str] = &["lon", "longitude", "long", "lng"];
pub const LATITUDE: &[&str] = &["lat", "latitude"];
pub const EASTING: &[&str] = &["x", "easting", "utm_x", "utm_e"];
pub const NORTHING: &[&str] = &["y", "northing", "utm_y", "utm_n"];
/// The usual names of the columns that say where a reading is.
pub const OF_PLACES: [&[&str]; 5] = [STATION, LONGITUDE, LATITUDE, EASTING, NORTHING];

/// One spelling of all those that look alike: with ordinary spaces and none at the ends, with
/// accents joined to their letters, and without the marks that have no width.
pub fn normalised(name: &str) -> Cow<'_, str> {
    const UNSEEN: [char; 6] = [
        '\u{ad}', '\u{200b}', '\u{200e}', '\u{200f}', '\u{2060}', '\u{feff}',
    ];
    if name.bytes().all(|byte| matches!(byte, b' '..=b'~')) {
        return name.trim().into();
    }
    let seen = name.nfc().filter(|character| !UNSEEN.contains(character));
    let spaced = seen.map(|own| if own.is_whitespace() { ' ' } else { own });
    String::from_iter(spaced).trim().to_owned().into()
}

/// A header without its case, spaces, or a unit in brackets.
pub fn plain_name(header: &str) -> String {
    let name = header.split(['(', '[']).next().unwrap_or_default();
    normalised(name)
        .to_lowercase()
        .replace([' ', '-', '.'], "_")
}

/// What a header has in brackets.
pub fn bracketed(header: &str) -> Option<&str> {
    let (_, rest) = header.split_once(['(', '['])?;
    rest.trim_end().strip_suffix([')', ']'])
}
