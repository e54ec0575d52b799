//! Radar images and composites in OPERA's data information model for HDF5.

use netcdf_reader::{NcAttrValue, NcGroup};
use proj4rs::Proj;
use proj4rs::adaptors::transform_xy;

use super::{EPOCH, Raster, time_in};
use crate::error::{Result, input, require};
use crate::io::cf::Store;

/// What a cell with no echo counts as: the least reflectivity that radars encode.
const NO_ECHO: f64 = -32.0;

/// A group with those around it, the outermost first. Each inherits the attributes of the one before.
struct Scope<'a>(Vec<&'a NcGroup>);

impl Scope<'_> {
    fn find(&self, section: &str, name: &str) -> Option<&NcAttrValue> {
        self.0
            .iter()
            .rev()
            .find_map(|group| Some(&group.group(section)?.attribute(name)?.value))
    }

    fn text(&self, section: &str, name: &str) -> String {
        let text = self.find(section, name).and_then(NcAttrValue::as_string);
        text.unwrap_or_default().trim_end_matches('\0').into()
    }

    fn number(&self, section: &str, name: &str) -> Option<f64> {
        self.find(section, name)?.as_f64()
    }

    /// Adds the axes of the projection, whose cells are counted from the upper left corner.
    fn add_grid(&self, raster: &mut Raster, [height, width]: [usize; 2]) -> Option<()> {
        let [dx, dy, lon, lat] =
            ["xscale", "yscale", "UL_lon", "UL_lat"].map(|name| self.number("where", name));
        let plane = Proj::from_proj_string(&self.text("where", "projdef")).ok()?;
        let globe = Proj::from_proj_string("+proj=longlat +ellps=WGS84").ok()?;
        let (left, top) = match plane.is_latlong() {
            true => (lon?, lat?),
            false => transform_xy(&globe, &plane, lon?.to_radians(), lat?.to_radians()).ok()?,
        };
        let centres = |edge: f64, size: f64, count| {
            Vec::from_iter((0..count).map(|k| edge + size * (k as f64 + 0.5)))
        };
        let [east, north] = [centres(left, dx?, width), centres(top, -dy?, height)];
        if plane.is_latlong() {
            raster.axes([east, north], None);
            return Some(());
        }
        raster.axes(
            [east.clone(), north.clone()],
            Some(if plane.units() == "km" { "km" } else { "m" }),
        );
        raster.degrees(move |axis| {
            let cells = north
                .iter()
                .flat_map(|&y| east.iter().map(move |&x| (x, y)));
            let place = |(x, y)| {
                transform_xy(&plane, &globe, x, y)
                    .map_or(f64::NAN, |(lon, lat)| [lon, lat][axis].to_degrees())
            };
            Ok(cells.map(place).collect())
        });
        Some(())
    }
}

fn numbered<'a>(group: &'a NcGroup, stem: &str) -> impl Iterator<Item = &'a NcGroup> {
    group
        .groups
        .iter()
        .filter(move |own| own.name.starts_with(stem))
}

/// Each quantity of a file as a variable, unless the file is not of this model.
pub fn images<'a>(file: &'a dyn Store) -> Result<Option<Raster<'a>>> {
    let root = file.root()?;
    let conventions = root
        .attribute("Conventions")
        .and_then(|own| own.value.as_string());
    if !conventions.is_some_and(|own| own.starts_with("ODIM")) {
        return Ok(None);
    }
    let top = Scope(vec![root]);
    let object = top.text("what", "object");
    require!(
        ["COMP", "IMAGE"].contains(&object.as_str()),
        "it holds the ODIM object `{object}`, and only images and composites are read: put polar data on a grid first"
    );
    let time = time_in(&format!(
        "{} {}",
        top.text("what", "date"),
        top.text("what", "time")
    ));
    let mut raster = Raster::new();
    raster.axis(
        "time",
        vec![time.ok_or_else(|| input!("/what has no date and time: write the file again"))?],
        &[["units", EPOCH]],
    );
    for (set, data) in
        numbered(root, "dataset").flat_map(|set| numbered(set, "data").map(move |data| (set, data)))
    {
        let scope = Scope(vec![root, set, data]);
        let quantity = scope.text("what", "quantity");
        let shape = data
            .variable("data")
            .map(|own| own.shape())
            .unwrap_or_default();
        // A quality index describes the image, and is no weather.
        let (&[height, width], false) = (&shape[..], quantity == "QIND") else {
            continue;
        };
        let shape = [height as usize, width as usize];
        if raster.root.dimension("x").is_none() {
            scope.add_grid(&mut raster, shape).ok_or_else(|| {
                input!("/where has no projection that is known, with its scales and its upper left corner: convert the file to NetCDF")
            })?;
        }
        let (unit, least) = match quantity.as_str() {
            "DBZH" | "DBZV" | "TH" | "TV" => ("dBZ", NO_ECHO),
            "RATE" => ("mm/h", 0.0),
            "ACRR" => ("mm", 0.0),
            _ => ("", f64::NAN),
        };
        let [gain, offset, missing, undetected] =
            ["gain", "offset", "nodata", "undetect"].map(|name| scope.number("what", name));
        let value = move |stored: f64| match Some(stored) {
            own if own == missing => f64::NAN,
            own if own == undetected => least,
            _ => gain.unwrap_or(1.0) * stored + offset.unwrap_or(0.0),
        };
        let path = format!("{}/{}/data", set.name, data.name);
        let name = match raster.root.variable(&quantity) {
            None if !quantity.is_empty() => quantity,
            _ => format!("{quantity}_{}_{}", set.name, data.name),
        };
        let whole = shape.map(|cells| 0..cells);
        let image = move |_| {
            Ok(file
                .numbers(&path, &whole)?
                .into_iter()
                .map(value)
                .collect())
        };
        raster.array(&name, &["time", "y", "x"], &[["units", unit]], image);
    }
    require!(
        raster.root.dimension("x").is_some(),
        "it has no image in any /datasetN/dataM/data: write the file again"
    );
    Ok(Some(raster))
}
