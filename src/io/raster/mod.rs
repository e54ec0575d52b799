//! Images in the formats of weather services and of GIS. Each decoder describes its own as the
//! arrays of a CF file, and gives a plane when that is asked for.

#[cfg(feature = "geotiff")]
mod geotiff;
#[cfg(feature = "grib")]
mod grib;
pub mod odim;

use std::fs::File;
use std::ops::Range;

use netcdf_reader::{NcAttrValue, NcAttribute, NcDimension, NcGroup, NcType, NcVariable};

use super::cf::Store;
use super::table::Format;
use crate::error::{Result, input, require};
use crate::memory::Memory;

/// The values along an array's last two dimensions, by their index among the others.
type Planes<'a> = Box<dyn Fn(usize) -> Result<Vec<f64>> + 'a>;

const EPOCH: &str = "seconds since 1970-01-01";

pub struct Raster<'a> {
    root: NcGroup,
    /// One for each of the root's variables.
    contents: Vec<Planes<'a>>,
}

/// A file of one of the formats that are features of the build.
#[cfg_attr(
    not(all(feature = "geotiff", feature = "grib")),
    allow(unused_variables)
)]
pub fn open(source: &str, format: Format, file: File, memory: Memory) -> Result<Raster<'static>> {
    match format {
        #[cfg(feature = "grib")]
        Format::Grib => grib::open(file, memory),
        #[cfg(feature = "geotiff")]
        Format::Tiff => geotiff::open(source, file, memory),
        _ => Err(input!(
            "this build cannot read its format: build with the features `grib` and `geotiff`"
        )),
    }
}

impl<'a> Raster<'a> {
    fn new() -> Self {
        let root = NcGroup {
            name: String::new(),
            dimensions: Vec::new(),
            variables: Vec::new(),
            attributes: Vec::new(),
            groups: Vec::new(),
        };
        Self {
            root,
            contents: Vec::new(),
        }
    }

    /// Adds a dimension with its coordinate.
    fn axis(&mut self, name: &str, values: Vec<f64>, attributes: &[[&str; 2]]) {
        self.root.dimensions.push(NcDimension {
            name: name.into(),
            size: values.len() as u64,
            is_unlimited: false,
        });
        self.array(name, &[name], attributes, move |_| Ok(values.clone()));
    }

    /// Adds the dimensions `y` and `x`: in degrees, or else in a unit of a projection's.
    fn axes(&mut self, values: [Vec<f64>; 2], unit: Option<&str>) {
        let [east, north] = match unit {
            None => [["longitude", "degrees_east"], ["latitude", "degrees_north"]],
            Some(unit) => [
                ["projection_x_coordinate", unit],
                ["projection_y_coordinate", unit],
            ],
        };
        for ((name, values), [standard, unit]) in
            ["x", "y"].into_iter().zip(values).zip([east, north])
        {
            self.axis(
                name,
                values,
                &[["standard_name", standard], ["units", unit]],
            );
        }
    }

    /// Adds the longitude and the latitude of each cell, which are given by their axis.
    fn degrees(&mut self, along: impl Fn(usize) -> Result<Vec<f64>> + Clone + 'a) {
        for (axis, [name, unit]) in [["lon", "degrees_east"], ["lat", "degrees_north"]]
            .into_iter()
            .enumerate()
        {
            let along = along.clone();
            self.array(name, &["y", "x"], &[["units", unit]], move |_| along(axis));
        }
    }

    /// Adds an array on some of the dimensions. Empty attributes are left out.
    fn array(
        &mut self,
        name: &str,
        dimensions: &[&str],
        attributes: &[[&str; 2]],
        planes: impl Fn(usize) -> Result<Vec<f64>> + 'a,
    ) {
        let attribute = |&[name, value]: &[&str; 2]| NcAttribute {
            name: name.into(),
            value: NcAttrValue::Chars(value.into()),
        };
        let dimensions = dimensions
            .iter()
            .filter_map(|name| self.root.dimension(name).cloned())
            .collect();
        self.root.variables.push(NcVariable {
            name: name.into(),
            dimensions,
            dtype: NcType::Double,
            attributes: attributes
                .iter()
                .filter(|own| !own[1].is_empty())
                .map(attribute)
                .collect(),
            data_offset: 0,
            _data_size: 0,
            is_record_var: false,
            record_size: 0,
        });
        self.contents.push(Box::new(planes));
    }
}

/// The position in an array of this shape of each cell in some ranges.
fn positions(shape: &[u64], ranges: &[Range<usize>]) -> Vec<usize> {
    shape
        .iter()
        .zip(ranges)
        .fold(vec![0], |outer, (&size, range)| {
            let within = |position: usize| {
                range
                    .clone()
                    .map(move |index| position * size as usize + index)
            };
            outer.into_iter().flat_map(within).collect()
        })
}

impl Store for Raster<'_> {
    fn root(&self) -> Result<&NcGroup> {
        Ok(&self.root)
    }

    fn numbers(&self, path: &str, ranges: &[Range<usize>]) -> Result<Vec<f64>> {
        let mut arrays = self.root.variables.iter().zip(&self.contents);
        let (array, planes) = arrays
            .find(|own| own.0.name == path)
            .expect("the path is the root's");
        let shape = array.shape();
        let outer = shape.len().saturating_sub(2);
        let cells = positions(&shape[outer..], &ranges[outer..]);
        let mut numbers = Vec::new();
        for index in positions(&shape[..outer], &ranges[..outer]) {
            let plane = planes(index)?;
            require!(
                plane.len() as u64 == shape[outer..].iter().product::<u64>(),
                "an image of `{path}` has not as many cells as the grid: write the file again"
            );
            numbers.extend(cells.iter().map(|&cell| plane[cell]));
        }
        Ok(numbers)
    }
}

/// The seconds since 1970 of the first date in a text, with any time of day. A file's name may
/// have 2024-06-01T1315 or 202406011315.
fn time_in(text: &str) -> Option<f64> {
    let groups = Vec::from_iter(
        text.split(|own: char| !own.is_ascii_digit())
            .filter(|own| !own.is_empty()),
    );
    let parse = |digits: String| {
        let is_whole =
            [8, 10, 12, 14].contains(&digits.len()) && ("1850".."2100").contains(&&digits[..4]);
        let padded = is_whole.then(|| format!("{digits:0<14}"))?;
        chrono::NaiveDateTime::parse_from_str(&padded, "%Y%m%d%H%M%S").ok()
    };
    let from = |first: usize| {
        // After the date, a lone digit is a version or a band, and no hour.
        let count = groups[first..]
            .iter()
            .take_while(|own| own.len() % 2 == 0)
            .count();
        (1..=count)
            .rev()
            .find_map(|count| parse(groups[first..first + count].concat()))
    };
    (0..groups.len())
        .find_map(from)
        .map(|time| time.and_utc().timestamp() as f64)
}
