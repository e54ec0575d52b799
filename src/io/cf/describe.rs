//! What a file says of an extract besides its numbers: its grid, its place on the Earth, its level.

use std::sync::Arc;

use super::extract::{Extract, numbers};
use super::mapping;
use super::roles::{Coordinates, Role};
use super::variable::Variable;
use crate::data::earth::{MOST_ANCHORS, anchor_rows};
use crate::data::grid::{Coordinate, Georeference};
use crate::data::labels::Label;
use crate::data::{Anchor, Unit};
use crate::error::Result;
use crate::mesh::{Bounds, Point};

/// The column of the time at which a forecast was made.
pub const ISSUED: &str = "issued";

impl<'a, 'b> Extract<'a, 'b> {
    /// The level, the member and the run that all the readings are of, where the file gives
    /// them. As columns, they keep files of different ones from being pooled.
    pub fn single_coordinates(&self) -> Result<Vec<(&'a str, String)>> {
        let main = self.values.main;
        let is_read = self.request.is_some_and(|request| request.values);
        let mut found = Vec::new();
        for own in self.all.iter().filter(|own| is_read && !own.is_text()) {
            let ranges = self.cells.ranges(own);
            let is_attached = own.is_axis() && self.cells.reaches(own)
                || own.dimensions.is_empty() && main.lists("coordinates", own);
            let is_time = self.coordinates.time.is_some_and(|time| time.is(own));
            if !is_attached || is_time || ranges.iter().any(|range| range.len() != 1) {
                continue;
            }
            // A lone station's height is its own, and no level of the air.
            let is_vertical = self.coordinates.station.is_none_or(|own| own.cells() > 1.0)
                && (own.attribute("axis") == "Z"
                    || !own.attribute("positive").is_empty()
                    || Label::named(own.name()) == Some(Label::Level));
            let name = match Role::of(own) {
                Some(Role::Reference) => ISSUED,
                None if is_vertical || own.attribute("standard_name") == "realization" => {
                    own.name()
                }
                _ => continue,
            };
            let (value, style) = numbers(own, &ranges)?;
            found.extend(value.first().map(|&value| (name, style.write(value))));
        }
        Ok(found)
    }

    /// Two variables at each of the places.
    fn at_places(&mut self, both: [&Variable; 2], places: [&Variable; 2]) -> Result<Vec<Point>> {
        let whole = self.cells.axes.clone();
        let of_places = places.map(|own| self.cells.axes_of(own)).concat();
        for axis in (0..whole.len()).filter(|axis| !of_places.contains(axis)) {
            self.cells.keep_first(axis);
        }
        let read = |own: &Variable| {
            own.check_size(32.0 * self.cells.count())?;
            let ranges = self.cells.ranges(own);
            let values = own.numbers(&ranges)?;
            Result::Ok(
                self.cells
                    .spread(values, &own.dimensions, &ranges, f64::NAN),
            )
        };
        let [east, north] = both.map(read);
        self.cells.axes = whole;
        Ok(east?.into_iter().zip(north?).map(Point::from).collect())
    }

    /// Some points of its plane, with the longitudes and latitudes that the file lists for them
    /// or that its grid mapping gives.
    pub fn anchors(&mut self) -> Result<Vec<Anchor>> {
        let main = self.values.main;
        let is_numeric = |both: &[&Variable; 2]| !both.iter().any(|own| own.is_text());
        let Some(axes) = self.coordinates.places.filter(is_numeric) else {
            return Ok(Vec::new());
        };
        let listed = Coordinates::find(main, &self.cells, self.all, true)?;
        let degrees = listed
            .places
            .filter(|both| listed.geographic && is_numeric(both));
        let is_mapping = |own: &&Variable| own.cells() == 1.0 && main.lists("grid_mapping", own);
        let mapping = self.all.iter().find(is_mapping);
        if self.coordinates.geographic || degrees.is_none() && mapping.is_none() {
            return Ok(Vec::new());
        }
        let points = self.at_places(axes, axes)?;
        let is_known = |anchor: &Anchor| anchor.as_flattened().iter().all(|x| x.is_finite());
        if let Some(degrees) = degrees {
            let positions = self.at_places(degrees, axes)?;
            let anchors = anchor_rows(points.len()).map(|k| [points[k], positions[k]]);
            return Ok(anchors.filter(is_known).collect());
        }
        let unit = axes[0].attribute("units");
        let metres = Unit::parse(&unit).and_then(Unit::metres);
        let Some(position) = mapping.and_then(|own| mapping::inverse(own, metres)) else {
            return Ok(Vec::new());
        };
        let known = points
            .into_iter()
            .filter(|point| (point[0] + point[1]).is_finite());
        let lattice = Bounds::of(known).lattice([MOST_ANCHORS.isqrt(); 2]);
        let anchor = |point: Point| Some([point, position(point)?]).filter(is_known);
        Ok(lattice.into_iter().filter_map(anchor).collect())
    }

    /// How the file describes each variable of values.
    pub fn georeferences(&self) -> Result<Vec<(String, Arc<Georeference>)>> {
        let Some(places @ [east, north]) = self.coordinates.places else {
            return Ok(Vec::new());
        };
        let is_grid = places
            .iter()
            .all(|own| own.dimensions.len() == 1 && !own.is_text())
            && east.dimensions != north.dimensions;
        let coordinate = |own: &Variable| {
            let values = if is_grid {
                own.numbers(&self.cells.ranges(own))?
            } else {
                Vec::new()
            };
            let values = if values.iter().all(|x| x.is_finite()) {
                values
            } else {
                Vec::new()
            };
            Result::Ok(Coordinate {
                name: own.name().into(),
                attributes: own.description(),
                values,
            })
        };
        let axes = [coordinate(east)?, coordinate(north)?];
        let described = |(name, own): &(String, &Variable)| {
            // The mapping of a projection says nothing of longitudes.
            let suits = |mapping: &&Variable| {
                !self.coordinates.geographic
                    || ["", "latitude_longitude"]
                        .contains(&mapping.attribute("grid_mapping_name").as_str())
            };
            let mapping = self
                .all
                .iter()
                .filter(|other| other.cells() == 1.0 && own.lists("grid_mapping", other))
                .find(suits);
            let georeference = Georeference {
                axes: axes.clone(),
                time: self
                    .coordinates
                    .time
                    .filter(|time| !time.is_text() && self.coordinates.period.is_none())
                    .map_or("time", Variable::name)
                    .into(),
                units: Some(own.attribute("units")).filter(|units| !units.is_empty()),
                mapping: mapping.map(|mapping| (mapping.name().into(), mapping.description())),
            };
            (name.clone(), Arc::new(georeference))
        };
        Ok(self.values.columns.iter().map(described).collect())
    }
}
