//! The names and the attributes that the CF conventions ask of a result's variables.

use super::classic::text;
use crate::data::grid::{Attributes, Georeference};
use crate::data::time::Style;

/// A name of letters, digits and underscores, which starts with a letter and is not `taken`.
/// `q97.5` becomes `q97_5`, and `p_above_-1` becomes `p_above_minus1`.
pub fn legal(name: &str, taken: &mut Vec<String>) -> String {
    let spelt = name.replace("_-", "_minus");
    let words = spelt
        .split(|c: char| !c.is_ascii_alphanumeric() && c != '_')
        .filter(|word| !word.is_empty());
    let mut legal = Vec::from_iter(words).join("_");
    if !legal.starts_with(|c: char| c.is_ascii_alphabetic()) {
        legal.insert(0, 'v');
    }
    while taken.contains(&legal) {
        legal.push('_');
    }
    taken.push(legal.clone());
    legal
}

pub fn time(style: Style) -> Attributes {
    match style {
        Style::Numbers => vec![
            text("long_name", "time, in the data's own unit"),
            text("units", "1"),
        ],
        _ => vec![
            text("units", "seconds since 1970-01-01 00:00:00"),
            text("calendar", style.calendar().name()),
            text("standard_name", "time"),
        ],
    }
}

/// For `member` and `horizon`.
pub fn label(name: &str) -> Attributes {
    let meaning = match name {
        "member" => text("standard_name", "realization"),
        _ => text("long_name", "steps ahead"),
    };
    vec![meaning, text("units", "1")]
}

/// The data's own attributes of a coordinate, and those that they lack.
pub fn coordinate(
    axis: usize,
    geographic: bool,
    is_axis: bool,
    georeference: Option<&Georeference>,
) -> Attributes {
    let mut attributes = georeference.map_or(Vec::new(), |own| own.axes[axis].attributes.clone());
    let has_units = attributes.iter().any(|own| own.0 == "units");
    let mut usual = match geographic {
        true => vec![
            text("units", ["degrees_east", "degrees_north"][axis]),
            text("standard_name", ["longitude", "latitude"][axis]),
        ],
        false if has_units => vec![text(
            "standard_name",
            ["projection_x_coordinate", "projection_y_coordinate"][axis],
        )],
        false => vec![text(
            "long_name",
            ["distance to the east", "distance to the north"][axis],
        )],
    };
    usual.extend((is_axis && (geographic || has_units)).then(|| text("axis", ["X", "Y"][axis])));
    let replaces = |name: &str| geographic && usual.iter().any(|own| own.0 == name);
    attributes.retain(|own| !replaces(&own.0) && (is_axis || own.0 != "axis"));
    for attribute in usual {
        if attributes.iter().all(|own| own.0 != attribute.0) {
            attributes.push(attribute);
        }
    }
    attributes
}

/// For the column of results that has this name.
pub fn values(name: &str, georeference: Option<&Georeference>) -> Attributes {
    let after = |stem: &str| {
        name.strip_prefix(stem)
            .filter(|rest| rest.parse::<f64>().is_ok())
    };
    let of_data = georeference.and_then(|own| own.units.as_deref());
    let (meaning, units) = match (name, after("q"), after("p_above_")) {
        ("mean", ..) => ("predictive mean".into(), of_data),
        ("sd", ..) => ("standard deviation of trend plus field".into(), of_data),
        ("sd_obs", ..) => ("standard deviation of a new measurement".into(), of_data),
        ("value", ..) => ("simulated value".into(), of_data),
        ("observed", ..) => ("observed value".into(), of_data),
        (_, Some(level), _) => (
            format!("quantile at {} percent", level.trim_start_matches('0')),
            of_data,
        ),
        (.., Some(threshold)) => (
            format!("probability of a value above {threshold}"),
            Some("1"),
        ),
        _ => (
            name.replace('_', " "),
            of_data.filter(|_| name.starts_with("mean_")),
        ),
    };
    [text("long_name", &meaning)]
        .into_iter()
        .chain(units.map(|units| text("units", units)))
        .collect()
}

pub fn file(is_of_stations: bool) -> Attributes {
    let mut attributes = vec![
        text("title", "Results of a space-time model"),
        text(
            "history",
            concat!("Written by driftfield ", env!("CARGO_PKG_VERSION")),
        ),
    ];
    attributes.extend(is_of_stations.then(|| text("featureType", "timeSeries")));
    attributes
}
