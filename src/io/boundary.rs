//! Boundary polygons, from GeoJSON or from a table of points.

use std::path::Path;

use serde_json::Value;

use crate::data::{Axes, Table};
use crate::error::{Result, input, require};
use crate::mesh::{Point, Polygon};

pub fn read(path: &Path) -> Result<Polygon> {
    let (text, source) = (super::read_text(path)?, path.display().to_string());
    let mut rings = match text.trim_start().starts_with('{') {
        true => {
            let mut rings = Vec::new();
            let json = serde_json::from_str(&text)
                .map_err(|cause| input!("{source}: this is not valid GeoJSON: {cause}"))?;
            collect(&json, &mut rings).map_err(|error| error.within(&source))?;
            rings
        }
        false => from_table(&super::csv::parse(&source, &text, Default::default())?)?,
    };
    require!(!rings.is_empty(), "{source}: there is no Polygon or MultiPolygon in it");
    for (number, ring) in (1..).zip(&mut rings) {
        ring.dedup();
        ring.truncate(ring.len() - usize::from(ring.len() > 1 && ring.first() == ring.last()));
        require!(ring.len() >= 3, "{source}: ring {number} has fewer than three distinct points");
    }
    let polygon = Polygon { rings };
    match polygon.crossing() {
        Some([x, y]) => Err(input!(
            "{source}: the boundary crosses itself near ({x}, {y}): list each ring's points in order round it"
        )),
        None => Ok(polygon),
    }
}

/// A row for each point. A `ring` column, if there is one, tells the outline from its holes.
fn from_table(table: &Table) -> Result<Vec<Vec<Point>>> {
    let axes = Axes::find(table, false).ok_or_else(|| {
        input!(
            "{}: a boundary needs columns `x` and `y`, or `lon` and `lat`. {}",
            table.source,
            table.listing()
        )
    })?;
    let (label, rows) = (table.find(&["ring", "part"]), (0..table.rows()).collect::<Vec<_>>());
    let rings =
        rows.chunk_by(|&a, &b| label.is_none_or(|label| table.cell(a, label) == table.cell(b, label)));
    rings.map(|ring| ring.iter().map(|&row| axes.read(table, row)).collect()).collect()
}

fn collect(json: &Value, rings: &mut Vec<Vec<Point>>) -> Result<()> {
    let malformed = || input!("a polygon's coordinates must be lists of [x, y] points");
    let list = |value: &Value| value.as_array().cloned().ok_or_else(malformed);
    let polygons = match json["type"].as_str() {
        Some("FeatureCollection") => {
            return list(&json["features"])?.iter().try_for_each(|feature| collect(feature, rings));
        }
        Some("GeometryCollection") => {
            return list(&json["geometries"])?.iter().try_for_each(|geometry| collect(geometry, rings));
        }
        Some("Feature") => return collect(&json["geometry"], rings),
        Some("Polygon") => vec![json["coordinates"].clone()],
        Some("MultiPolygon") => list(&json["coordinates"])?,
        _ => Vec::new(),
    };
    for polygon in &polygons {
        for ring in list(polygon)? {
            let point = |point: &Value| {
                point[0].as_f64().zip(point[1].as_f64()).map(Point::from).ok_or_else(malformed)
            };
            rings.push(list(&ring)?.iter().map(point).collect::<Result<_>>()?);
        }
    }
    Ok(())
}
