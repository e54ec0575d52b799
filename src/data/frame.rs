//! The data's own coordinates, and the plane that the models work in.

use std::ops::RangeInclusive;
use std::sync::Arc;

use nalgebra::{Matrix2, Vector2};
use serde::{Deserialize, Serialize};

use super::earth::{Earth, on_sphere, tangent_map};
use super::grid::Georeference;
use super::table::names::{EASTING, LATITUDE, LONGITUDE, NORTHING};
use super::{Table, Unit};
use crate::communicator::Communicator;
use crate::error::Result;
use crate::mesh::sphere::{self, RADIUS, Vector};
use crate::mesh::{Bounds, Point, Polygon};

/// A plane may distort distances by this share.
pub const DISTORTION: f64 = 0.01;
/// Places that reach this many kilometres from their centre count as global.
const GLOBAL: f64 = 12_000.0;
/// No plane can hold those that reach this far.
const BEYOND_PLANE: f64 = 15_000.0;
/// Records of the oceans count a whole turn from 20°E or 30°E, so as to cut none in two.
const LONGITUDES: RangeInclusive<f64> = -360.0..=390.0;

/// The columns of a table that hold positions.
#[derive(Clone, Copy, Debug)]
pub struct Axes {
    pub columns: [usize; 2],
    pub geographic: bool,
}

impl Axes {
    /// A table with both kinds gives longitudes if `prefer_geographic`, and
    /// otherwise `x` and `y`.
    pub fn find(table: &Table, prefer_geographic: bool) -> Option<Self> {
        let pair = |east: &[&str], north: &[&str], geographic| {
            Some(Self {
                columns: [table.find(east)?, table.find(north)?],
                geographic,
            })
        };
        let geographic = pair(LONGITUDE, LATITUDE, true);
        let compass = || {
            let own = pair(&["east"], &["north"], false)?;
            geographic
                .is_none_or(|axes| !own.varies_at(axes, table))
                .then_some(own)
        };
        let planar = || pair(EASTING, NORTHING, false).or_else(compass);
        table
            .axes
            .or(geographic.filter(|_| prefer_geographic))
            .or_else(planar)
            .or(geographic)
    }

    /// Whether these columns change at the first place of others, as the parts of a wind do.
    fn varies_at(self, places: Self, table: &Table) -> bool {
        let is_alike = |axes: Self, row| {
            axes.columns
                .iter()
                .all(|&k| table.cell(row, k) == table.cell(0, k))
        };
        table
            .comm
            .any((0..table.rows()).any(|row| is_alike(places, row) && !is_alike(self, row)))
    }

    #[inline]
    pub fn read(&self, table: &Table, row: usize) -> Result<Point> {
        let [east, north] = [
            table.required(row, self.columns[0])?,
            table.required(row, self.columns[1])?,
        ];
        if self.geographic && north.abs() > 90.0 {
            return Err(table.bad_cell(
                row,
                self.columns[1],
                "is not a latitude: check for swapped columns, and call \
                 projected coordinates x and y",
            ));
        }
        if self.geographic && !LONGITUDES.contains(&east) {
            return Err(table.bad_cell(
                row,
                self.columns[0],
                "is not a longitude: keep those between -360 and 390, and call \
                 projected coordinates x and y",
            ));
        }
        Ok([east, north])
    }

    pub fn names(&self, table: &Table) -> [String; 2] {
        self.columns.map(|column| table.name(column).into())
    }
}

/// The names of the coordinates and, for longitudes, the centre of their
/// azimuthal equidistant projection.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Frame {
    pub names: [String; 2],
    pub centre: Option<Point>,
    /// Whether the projection is equirectangular instead, which keeps a grid of
    /// longitudes and latitudes regular.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_cylindrical: bool,
    /// Whether the points stand for places on the sphere, and whether those
    /// cover so much of it that the centre is at 0°E, 0°N.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_spherical: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_global: bool,
    /// How the data's file described them, if it was NetCDF.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub georeference: Option<Arc<Georeference>>,
    /// The unit of the data's own plane, and how that lies on the Earth, if the data say.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub length: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub earth: Option<Arc<Earth>>,
}

impl Frame {
    /// The coordinates' names, whatever the data call them.
    pub fn standard_names(&self) -> [&'static str; 2] {
        [["x", "y"], ["lon", "lat"]][usize::from(self.centre.is_some())]
    }

    pub fn new(
        names: [String; 2],
        geographic: bool,
        positions: &[Point],
        comm: Communicator,
    ) -> Self {
        let median = |axis: usize| {
            comm.quantiles(
                positions.iter().map(|&p| on_sphere(p)[axis]).collect(),
                [0.5],
            )
            .unwrap_or_default()[0]
        };
        let centre = geographic.then(|| [0, 1, 2].map(median)).map(|[x, y, z]| {
            let lon = y.atan2(x).to_degrees();
            // Stay with the data's habit of counting longitudes to 360, if
            // they have it.
            [
                if comm.any(positions.iter().any(|p| p[0] > 180.0)) {
                    lon.rem_euclid(360.0)
                } else {
                    lon
                },
                z.atan2(x.hypot(y)).to_degrees(),
            ]
        });
        Self {
            names,
            centre,
            ..Self::default()
        }
    }

    pub fn needs_sphere(&self, positions: &[Point], comm: Communicator) -> bool {
        self.distortion(positions, comm) > DISTORTION
    }

    pub fn fits_plane(&self, positions: &[Point], comm: Communicator) -> bool {
        self.reach(positions, comm) < BEYOND_PLANE
    }

    /// Lets its points stand for places on the sphere.
    pub fn move_to_sphere(&mut self, positions: &[Point], comm: Communicator) {
        self.is_spherical = true;
        self.is_global = self.reach(positions, comm) > GLOBAL;
        if self.is_global {
            self.centre = Some([0.0; 2]);
        }
    }

    /// The direction of the north pole, on the sphere.
    pub fn pole(&self) -> Option<Vector> {
        self.is_spherical
            .then(|| sphere::direction(self.project([0.0, 90.0])))
    }

    /// The matrix that takes a flow at a point from the axes that the models use there to its
    /// true east and north, in the same unit. A plane that is nowhere has its y axis for north.
    fn true_axes(&self, point: Point) -> Matrix2<f64> {
        if let Some(pole) = self.pole() {
            let place = sphere::direction(point);
            let [own, compass] = [sphere::tangents(place), sphere::compass(pole, place)];
            return Matrix2::from_fn(|row, column| compass[row].dot(&own[column]));
        }
        match (&self.earth, self.centre) {
            (Some(earth), _) => earth.true_axes(point),
            (None, Some(_)) => {
                // In kilometres, this is short beside the Earth and long beside rounding.
                const STEP: f64 = 0.05;
                tangent_map(|at| on_sphere(self.unproject(at)).into(), point, STEP)
            }
            (None, None) => Matrix2::identity(),
        }
    }

    /// The true east and north of a flow at a point.
    pub fn compass(&self, point: Point, flow: Point) -> Point {
        (self.true_axes(point) * Vector2::from(flow)).into()
    }

    /// The inverse of [`Self::compass`].
    pub fn on_plane(&self, point: Point, flow: Point) -> Point {
        let inverse = self.true_axes(point).try_inverse();
        inverse.map_or(flow, |inverse| (inverse * Vector2::from(flow)).into())
    }

    /// A flow as a map in the data's own coordinates draws it.
    pub fn on_map(&self, point: Point, flow: Point) -> Point {
        self.centre.map_or(flow, |_| self.compass(point, flow))
    }

    /// The true east and north of a flow amid the data. A projection of longitudes is true there.
    pub fn central_compass(&self, flow: Point) -> Point {
        let earth = self.earth.as_ref();
        earth.map_or(flow, |earth| self.compass(earth.centre(), flow))
    }

    /// The inverse of that.
    pub fn central_on_plane(&self, flow: Point) -> Point {
        let earth = self.earth.as_ref();
        earth.map_or(flow, |earth| self.on_plane(earth.centre(), flow))
    }

    /// The distance in kilometres from the projection's centre to the furthest
    /// position, or zero on a plane.
    fn reach(&self, positions: &[Point], comm: Communicator) -> f64 {
        let radii = positions
            .iter()
            .filter(|_| self.centre.is_some())
            .map(|&p| self.project(p))
            .map(|[x, y]| x.hypot(y));
        comm.collect(radii.fold(0.0, f64::max))
            .into_iter()
            .fold(0.0, f64::max)
    }

    /// The largest relative error of a distance among these positions.
    pub fn distortion(&self, positions: &[Point], comm: Communicator) -> f64 {
        if let Some([_, centre]) = self.centre.filter(|_| self.is_cylindrical) {
            let error =
                |[_, lat]: &Point| (lat.to_radians().cos() / centre.to_radians().cos() - 1.0).abs();
            return positions.iter().map(error).fold(0.0, f64::max);
        }
        let angle = self.reach(positions, comm) / RADIUS;
        if angle > 0.0 && !self.is_spherical {
            angle / angle.sin().abs() - 1.0
        } else {
            0.0
        }
    }

    pub fn project(&self, position: Point) -> Point {
        let Some([lon, lat]) = self.centre else {
            return position;
        };
        if self.is_cylindrical {
            let [east, north] = self.unwrapped(position);
            return [(east - lon) * lat.to_radians().cos(), north - lat]
                .map(|x| RADIUS * x.to_radians());
        }
        let [x, east, z] = on_sphere([position[0] - lon, position[1]]);
        let (sin, cos) = lat.to_radians().sin_cos();
        let north = z * cos - x * sin;
        let up = x * cos + z * sin;
        let across = east.hypot(north);
        let scale = if across > 0.0 {
            RADIUS * across.atan2(up) / across
        } else {
            0.0
        };
        [scale * east, scale * north]
    }

    /// The inverse of [`Self::project`]. Longitudes run on across the date
    /// line.
    pub fn unproject(&self, point: Point) -> Point {
        let Some([lon, lat]) = self.centre else {
            return point;
        };
        if self.is_cylindrical {
            let [east, north] = point.map(|x| (x / RADIUS).to_degrees());
            return [lon + east / lat.to_radians().cos(), lat + north];
        }
        let angle = point[0].hypot(point[1]) / RADIUS;
        let (sin, cos) = lat.to_radians().sin_cos();
        let [east, north] = point.map(|x| {
            if angle > 0.0 {
                x / RADIUS * angle.sin() / angle
            } else {
                0.0
            }
        });
        let x = angle.cos() * cos - north * sin;
        let z = angle.cos() * sin + north * cos;
        [
            lon + east.atan2(x).to_degrees(),
            z.atan2(x.hypot(east)).to_degrees(),
        ]
    }

    /// The same position with its longitude within 180° of the centre's, unless
    /// the places are all over the globe.
    pub fn unwrapped(&self, [east, north]: Point) -> Point {
        [
            self.centre
                .filter(|_| !self.is_global)
                .map_or(east, |[lon, _]| {
                    east - 360.0 * ((east - lon) / 360.0).round()
                }),
            north,
        ]
    }

    /// A region of the data's own coordinates, on the plane.
    pub fn region(&self, parts: &[Polygon]) -> Polygon {
        if self.centre.is_none() {
            return Polygon::union(parts);
        }
        self.in_degrees(parts)
            .mapped(|position| self.project(position))
    }

    /// The same in longitude and latitude. Parts that were cut at 180° meet
    /// again on the centre's side of it.
    pub fn in_degrees(&self, parts: &[Polygon]) -> Polygon {
        Polygon::union(&Vec::from_iter(
            parts.iter().map(|part| self.beside_centre(part)),
        ))
    }

    /// A polygon whose rings each lie within a half turn of the centre, and do not jump at 180°.
    fn beside_centre(&self, polygon: &Polygon) -> Polygon {
        let ring = |ring: &Vec<Point>| {
            let mut ring = ring.clone();
            for k in 1..ring.len() {
                let turns = (ring[k][0] - ring[k - 1][0]) / 360.0;
                // An edge may run right round the globe.
                if turns.abs() < 1.0 {
                    ring[k][0] -= 360.0 * turns.round();
                }
            }
            let middle = Bounds::of(ring.iter().copied()).centre();
            let shift = 360.0 * ((self.unwrapped(middle)[0] - middle[0]) / 360.0).round();
            ring.iter()
                .map(|&[east, north]| [east + shift, north])
                .collect()
        };
        Polygon {
            rings: polygon.rings.iter().map(ring).collect(),
        }
    }

    fn known_unit(&self) -> Option<Unit> {
        let name = self.centre.map(|_| "km").or(self.length.as_deref());
        Unit::parse(name?).filter(|unit| unit.metres().is_some())
    }

    /// The unit of length on the plane.
    pub fn unit(&self) -> &'static str {
        self.known_unit().map_or("length units", |unit| unit.symbol)
    }

    /// The metres in it, if the data tell.
    pub fn metres(&self) -> Option<f64> {
        let stated = self.known_unit().and_then(Unit::metres);
        stated.or(self.earth.as_ref().map(|earth| earth.metres))
    }
}
