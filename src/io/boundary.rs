//! Boundary polygons, from GeoJSON or from a table of points.

use std::path::Path;

use geojson::{GeometryValue, Position};
use serde_json::Value;

use crate::data::{Axes, Table};
use crate::error::{Result, input, require};
use crate::mesh::{Point, Polygon};
use crate::predict::Regions;

/// The types of GeoJSON object that are polygons or may hold them.
const AREAL: [&str; 5] = [
    "Polygon",
    "MultiPolygon",
    "Feature",
    "FeatureCollection",
    "GeometryCollection",
];

const WITHOUT_AREA: [&str; 4] = ["point", "multipoint", "linestring", "multilinestring"];

/// The parts of a region, which may touch or overlap.
pub fn read(path: &Path) -> Result<Vec<Polygon>> {
    parse(&path.display().to_string(), &super::read_text(path)?)
}

impl Regions {
    /// Reads GeoJSON. Each feature that has an area is a region, which is named by its property
    /// `region`, `name` or `id`, or else by its number. Features of one name are one region.
    pub fn read(path: impl AsRef<Path>) -> Result<Self> {
        let mut regions = indexmap::IndexMap::<String, Vec<Polygon>>::new();
        for (name, parts) in read_named(path.as_ref())? {
            regions.entry(name).or_default().extend(parts);
        }
        Ok(Self(regions.into_iter().collect()))
    }
}

/// Anything but a collection of features is one region.
fn read_named(path: &Path) -> Result<Vec<(String, Vec<Polygon>)>> {
    let source = path.display().to_string();
    let text = super::read_text(path)?;
    let whole = parse(&source, &text)?;
    let json: Value = serde_json::from_str(&text).unwrap_or_default();
    let Some(features) = json["features"].as_array() else {
        return Ok(vec![("1".into(), whole)]);
    };
    let named = |(feature, number): (&Value, usize)| {
        let properties = feature["properties"].as_object();
        let property = |key: &str| {
            properties?
                .iter()
                .find(|own| own.0.eq_ignore_ascii_case(key))
                .map(|own| own.1)
        };
        let names = ["region", "name", "id"]
            .into_iter()
            .filter_map(property)
            .chain([&feature["id"]]);
        let mut names = names.filter(|name| !name.is_null());
        let name = names.next().map_or(number.to_string(), |name| {
            name.as_str().map_or(name.to_string(), String::from)
        });
        // The whole file is sound, so a feature can fail only by having no area.
        Some((name, parse(&source, &feature.to_string()).ok()?))
    };
    Ok(features.iter().zip(1..).filter_map(named).collect())
}

pub fn parse(source: &str, text: &str) -> Result<Vec<Polygon>> {
    let parts = match text.trim_start().starts_with('{') {
        true => from_geojson(text).map_err(|error| error.within(source))?,
        false => vec![from_table(&super::csv::read(
            source,
            text.as_bytes(),
            Default::default(),
        )?)?],
    };
    let parts = Vec::from_iter(parts.into_iter().map(|rings| Polygon { rings }));
    match parts.iter().find_map(Polygon::crossing) {
        Some([x, y]) => Err(input!(
            "{source}: the boundary crosses itself near ({x}, {y}): list each \
             ring's points in order round it"
        )),
        None => Ok(parts),
    }
}

/// The ring without its repeats and its closing point, if three points remain.
fn corners(mut ring: Vec<Point>) -> Option<Vec<Point>> {
    ring.dedup();
    if ring.first() == ring.last() {
        ring.pop();
    }
    (ring.len() >= 3).then_some(ring)
}

/// A row for each point. A `ring` column, if there is one, tells the outline
/// from its holes.
fn from_table(table: &Table) -> Result<Vec<Vec<Point>>> {
    let axes = Axes::find(table, false).ok_or_else(|| {
        input!(
            "{}: a boundary needs columns `x` and `y`, or `lon` and `lat`, or \
             else GeoJSON that starts with `{{`. {}",
            table.source,
            table.listing()
        )
    })?;
    require!(
        table.rows() > 0,
        "{}: there are no points below the header",
        table.source
    );
    let label = table.find(&["ring", "part"]);
    let ring = |rows: &[usize]| {
        let points = rows
            .iter()
            .map(|&row| axes.read(table, row))
            .collect::<Result<_>>()?;
        corners(points).ok_or_else(|| match label {
            Some(label) => table.bad_cell(
                rows[0],
                label,
                "starts a ring of fewer than three distinct points: keep a \
                 ring's rows together, under one label",
            ),
            None => input!(
                "{}: the ring has fewer than three distinct points",
                table.source
            ),
        })
    };
    let rows: Vec<usize> = (0..table.rows()).collect();
    rows.chunk_by(|&a, &b| label.is_none_or(|label| table.cell(a, label) == table.cell(b, label)))
        .map(ring)
        .collect()
}

/// The rings of each polygon.
fn from_geojson(text: &str) -> Result<Vec<Vec<Vec<Point>>>> {
    let json =
        serde_json::from_str(text).map_err(|cause| input!("this is not valid GeoJSON: {cause}"))?;
    let mut polygons = Vec::new();
    collect(json, &mut polygons)?;
    polygons.retain(|rings| !rings.is_empty());
    require!(
        !polygons.is_empty(),
        "there is no Polygon or MultiPolygon in it"
    );
    let mut number = 0;
    let mut ring = |positions: Vec<Position>| {
        number += 1;
        let points = positions
            .iter()
            .map(|position| Point::try_from(position.as_slice()));
        let points: Vec<Point> = points
            .collect::<std::result::Result<_, _>>()
            .map_err(|_| input!("ring {number} has a point that is not [x, y]"))?;
        require!(
            points.as_flattened().iter().all(|x| x.abs() < 1e100),
            "ring {number} has a point too far off to use"
        );
        corners(points).ok_or_else(|| input!("ring {number} has fewer than three distinct points"))
    };
    polygons
        .into_iter()
        .map(|rings| rings.into_iter().map(&mut ring).collect())
        .collect()
}

/// Appends every polygon in a GeoJSON object.
///
/// Only the polygons go to `geojson`. It refuses a whole file for a fault in
/// what a boundary does not use, such as an empty Point or `"properties": []`.
fn collect(mut object: Value, polygons: &mut Vec<Vec<Vec<Position>>>) -> Result<()> {
    let kind = object["type"].as_str().unwrap_or_default().to_owned();
    match kind.as_str() {
        "FeatureCollection" | "GeometryCollection" => {
            let key = if kind == "FeatureCollection" {
                "features"
            } else {
                "geometries"
            };
            let Value::Array(members) = object[key].take() else {
                return Err(input!("a {kind} needs a list of `{key}`"));
            };
            members
                .into_iter()
                .try_for_each(|member| collect(member, polygons))?;
        }
        "Feature" => collect(object["geometry"].take(), polygons)?,
        "Polygon" | "MultiPolygon" => {
            drop_heights(&mut object["coordinates"]);
            let geometry = serde_json::from_value(object).map_err(|cause| {
                input!(
                    "a {kind}'s coordinates must be lists of [x, y] points: \
                     {cause}"
                )
            })?;
            match geometry {
                GeometryValue::Polygon { coordinates } => polygons.push(coordinates),
                GeometryValue::MultiPolygon { coordinates } => polygons.extend(coordinates),
                _ => (),
            }
        }
        // Points and lines are passed over. Passing over a polygon whose type
        // is missing or misspelt would lose a part of the region.
        "" => require!(
            object["geometry"].is_null() && object["coordinates"].is_null(),
            "a feature or a geometry has no `type`: give it one, such as \
             `Feature` or `Polygon`"
        ),
        _ => {
            if let Some(meant) = AREAL
                .iter()
                .find(|name| name.eq_ignore_ascii_case(kind.trim()))
            {
                return Err(input!("`{kind}` is not a type of GeoJSON: write `{meant}`"));
            }
            require!(
                WITHOUT_AREA.contains(&kind.trim().to_lowercase().as_str())
                    || object["geometry"].is_null() && object["coordinates"].is_null(),
                "`{kind}` is not a type of GeoJSON: write one such as `Feature` or `Polygon`"
            );
        }
    }
    Ok(())
}

/// Cuts each position to x and y. What follows them may be null.
fn drop_heights(coordinates: &mut Value) {
    match coordinates {
        Value::Array(position) if position.first().is_some_and(Value::is_number) => {
            position.truncate(2)
        }
        Value::Array(lists) => lists.iter_mut().for_each(drop_heights),
        _ => (),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TRIANGLE: &str = r#"{"type":"Polygon","coordinates":[[[0,0],[4,0],[0,3],[0,0]]]}"#;

    fn read_as_file(text: &str) -> Result<Polygon> {
        parse("shore", text).map(|parts| Polygon::union(&parts))
    }

    fn beside_triangle(member: &str) -> String {
        format!(r#"{{"type":"FeatureCollection","features":[{member},{TRIANGLE}]}}"#)
    }

    #[test]
    fn faults_in_what_a_boundary_does_not_use_are_passed_over() {
        for text in [
            format!(r#"{{"type":"Feature","id":[1],"bbox":"all","properties":[],"geometry":{TRIANGLE}}}"#),
            format!(r#"{{"type":"GeometryCollection","geometries":[null,{TRIANGLE}]}}"#),
            beside_triangle(r#"{"type":"Feature","geometry":null}"#),
            beside_triangle(r#"{"type":"Feature","geometry":{"type":"Point","coordinates":[]}}"#),
            r#"{"type":"MultiPolygon","coordinates":[[],[[[0,0,null],[4,0,7],[4,0],[0,3,1,"m"]]]]}"#.into(),
        ] {
            assert_eq!(read_as_file(&text).unwrap().rings, [[[0.0, 0.0], [4.0, 0.0], [0.0, 3.0]]], "{text}");
        }
    }

    #[test]
    fn a_refusal_names_the_file_and_the_cause() {
        let polygon = |rings: &str| format!(r#"{{"type":"Polygon","coordinates":{rings}}}"#);
        for (text, cause) in [
            (
                polygon("[[[0,0],[4],[0,3]]]"),
                "ring 1 has a point that is not [x, y]",
            ),
            (polygon(r#"[[[0,0],["4",0],[0,3]]]"#), r#"string "4""#),
            (polygon("[[0,0],[4,0],[0,3]]"), "lists of [x, y] points"),
            (polygon("[[]]"), "ring 1 has fewer than three"),
            (polygon("[]"), "no Polygon or MultiPolygon"),
            (polygon("[[[0,0],]]"), "not valid GeoJSON"),
            (
                r#"{"type":"FeatureCollection"}"#.into(),
                "a list of `features`",
            ),
            (
                beside_triangle(&TRIANGLE.replace("Polygon", "polygon")),
                "write `Polygon`",
            ),
            (
                beside_triangle(&format!(r#"{{"geometry":{TRIANGLE}}}"#)),
                "has no `type`",
            ),
            ("x,y\n".into(), "no points"),
            (
                "ring,x,y\na,0,0\na,4,0\na,0,3\nA,0,1\n".into(),
                "row 5, column `ring`: `A` starts a ring",
            ),
        ] {
            let message = read_as_file(&text).unwrap_err().to_string();
            assert!(
                message.contains("shore") && message.contains(cause),
                "{text}: {message}"
            );
        }
    }
}
