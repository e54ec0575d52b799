//! Grid mappings, by appendix F of the CF conventions, as PROJ's projections.

use proj4rs::Proj;

use super::variable::Variable;
use crate::mesh::Point;

const PROJECTIONS: [[&str; 2]; 12] = [
    ["albers_conical_equal_area", "aea"],
    ["azimuthal_equidistant", "aeqd"],
    ["geostationary", "geos"],
    ["lambert_azimuthal_equal_area", "laea"],
    ["lambert_conformal_conic", "lcc"],
    ["lambert_cylindrical_equal_area", "cea"],
    ["mercator", "merc"],
    ["orthographic", "ortho"],
    ["polar_stereographic", "stere"],
    ["sinusoidal", "sinu"],
    ["stereographic", "stere"],
    ["transverse_mercator", "tmerc"],
];

/// Each attribute, which of its numbers, and the parameter that this is. The Earth's flattening
/// turns a direction by under a fifth of a degree, and is left at that of WGS 84.
const PARAMETERS: [(&str, usize, &str); 10] = [
    ("latitude_of_projection_origin", 0, "lat_0"),
    ("longitude_of_projection_origin", 0, "lon_0"),
    ("longitude_of_central_meridian", 0, "lon_0"),
    ("straight_vertical_longitude_from_pole", 0, "lon_0"),
    ("standard_parallel", 0, "lat_1"),
    ("standard_parallel", 0, "lat_ts"),
    ("standard_parallel", 1, "lat_2"),
    ("scale_factor_at_projection_origin", 0, "k_0"),
    ("scale_factor_at_central_meridian", 0, "k_0"),
    ("perspective_point_height", 0, "h"),
];

type Inverse = Box<dyn Fn(Point) -> Option<Point>>;

/// The longitude and the latitude of a point that is given in degrees about a rotated pole.
fn unrotated([pole_lon, pole_lat]: Point, point: Point) -> Point {
    let [(sin_x, cos_x), (sin_y, cos_y), (sin, cos)] =
        [point[0], point[1], pole_lat].map(|angle| angle.to_radians().sin_cos());
    let lon = (sin_x * cos_y).atan2(sin * cos_x * cos_y - cos * sin_y);
    let lat = (cos * cos_x * cos_y + sin * sin_y).asin();
    [pole_lon + 180.0 + lon.to_degrees(), lat.to_degrees()]
}

/// What gives the longitude and the latitude of a point of a mapping's plane, if it is a known
/// mapping. `metres` are those in the axes' unit, if that is one of length.
pub fn inverse(mapping: &Variable, metres: Option<f64>) -> Option<Inverse> {
    let number = |name: &str| mapping.numeric(name).first().copied();
    let name = mapping.attribute("grid_mapping_name");
    if name == "rotated_latitude_longitude" {
        let pole = [
            number("grid_north_pole_longitude")?,
            number("grid_north_pole_latitude")?,
        ];
        return Some(Box::new(move |point| Some(unrotated(pole, point))));
    }
    let [_, projection] = PROJECTIONS.iter().find(|own| own[0] == name)?;
    let shape = match number("earth_radius") {
        Some(radius) => format!("+a={radius} +b={radius}"),
        None => "+ellps=WGS84".into(),
    };
    let mut definition = format!("+proj={projection} {shape}");
    for (attribute, index, parameter) in PARAMETERS {
        if let Some(value) = mapping.numeric(attribute).get(index) {
            definition += &format!(" +{parameter}={value}");
        }
    }
    // A polar projection may give its hemisphere by the standard parallel alone.
    if name == "polar_stereographic" && !definition.contains("lat_0") {
        definition += &format!(" +lat_0={}", 90f64.copysign(number("standard_parallel")?));
    }
    if mapping.attribute("sweep_angle_axis") == "x" {
        definition += " +sweep=x";
    }
    let plane = Proj::from_proj_string(&definition).ok()?;
    let globe = Proj::from_proj_string(&format!("+proj=longlat {shape}")).ok()?;
    let origin = ["false_easting", "false_northing"].map(|name| number(name).unwrap_or(0.0));
    // A satellite's axes are its angles of view.
    let scale = metres.or(number("perspective_point_height")).unwrap_or(1.0);
    Some(Box::new(move |point| {
        let [x, y] = [0, 1].map(|axis| scale * (point[axis] - origin[axis]));
        let (lon, lat) = proj4rs::adaptors::transform_xy(&plane, &globe, x, y).ok()?;
        Some([lon, lat].map(f64::to_degrees))
    }))
}
