//! Directions in degrees, which are modelled as vectors since 359° lies beside 1°.
//!
//! A wind of the speed s from the direction θ, clockwise from north, has the parts
//!
//! ```text
//! u = −s sin θ,    v = −s cos θ.
//! ```
//!
//! A direction with no speed has a unit vector.

use super::Record;
use super::bounds::changes;
use super::table::plain_name;

pub const PARTS: [&str; 2] = ["u", "v"];

/// u and v, unless the speed or the direction is a code for a missing one. A calm needs no direction.
pub fn parts(speed: f64, degrees: Option<f64>) -> Option<[f64; 2]> {
    if speed == 0.0 {
        return Some([0.0; 2]);
    }
    let is_code = !(0.0..999.0).contains(&speed) || [99.0, 99.9].contains(&speed);
    let degrees = degrees.filter(|own| !is_code && (-180.0..=360.0).contains(own))?;
    let (sine, cosine) = degrees.to_radians().sin_cos();
    Some([-speed * sine, -speed * cosine])
}

/// The direction that a wind comes from.
pub fn degrees([u, v]: [f64; 2]) -> f64 {
    (-u).atan2(-v).to_degrees().rem_euclid(360.0)
}

/// The same direction within half a turn of another.
pub fn near(degrees: f64, other: f64) -> f64 {
    degrees - 360.0 * ((degrees - other) / 360.0).round()
}

/// Whether a record's values are directions: by their column's name, or since they pass through north.
pub fn is_circular(record: &Record, column: Option<&str>) -> bool {
    const NAMES: [&str; 7] = [
        "direction",
        "dir",
        "wd",
        "wdir",
        "winddir",
        "winddirection",
        "bearing",
    ];
    let values = || record.values.iter();
    if record.variables.len() > 1
        || !record.comm.is_alone()
        || !values().all(|value| (0.0..=360.0).contains(value))
    {
        return false;
    }
    // `dir` is also short for the direct beam, which is zero all night.
    let is_spread = 4 * values()
        .filter(|&&value| value > 0.0 && value < 360.0)
        .count()
        > 3 * values().len();
    if is_spread
        && column.is_some_and(|name| {
            plain_name(name)
                .split('_')
                .any(|word| NAMES.contains(&word))
        })
    {
        return true;
    }
    // Other quantities make ever fewer jumps of each greater size.
    let changes = changes(record);
    let jumps = |low: f64| {
        changes
            .iter()
            .filter(|own| (low..low + 40.0).contains(&own[1]))
            .count()
    };
    is_spread && jumps(320.0) > 4 + jumps(240.0)
}
