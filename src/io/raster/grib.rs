//! GRIB2. Each parameter at each level is a variable, over the runs, the members and the steps.
//! Octets are numbered within their section, as in the WMO's manual.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::BufReader;
use std::rc::Rc;

use grib::{Grib2, Grib2SubmessageDecoder, GribError, LatLons, SeekableGrib2Reader, SubMessage};

use super::{EPOCH, Raster, time_in};
use crate::error::{Error, Result, input, require};
use crate::io::guard::guarded;
use crate::memory::{Memory, READ_LESS};

type Decoded<T> = std::result::Result<T, GribError>;
type Reader = SeekableGrib2Reader<BufReader<File>>;

/// The usual parameters of discipline 0, by category and number, with their short names and units.
const PARAMETERS: [([u8; 2], [&str; 2]); 17] = [
    ([0, 0], ["t", "K"]),
    ([0, 6], ["d", "K"]),
    ([1, 0], ["q", ""]),
    ([1, 1], ["r", "%"]),
    ([1, 7], ["prate", ""]),
    ([1, 8], ["tp", "mm"]),
    ([1, 52], ["tprate", ""]),
    ([2, 0], ["wdir", "degrees"]),
    ([2, 1], ["ws", "m/s"]),
    ([2, 2], ["u", "m/s"]),
    ([2, 3], ["v", "m/s"]),
    ([2, 22], ["gust", "m/s"]),
    ([3, 0], ["pres", "Pa"]),
    ([3, 1], ["prmsl", "Pa"]),
    ([3, 5], ["gh", "m"]),
    ([4, 7], ["dswrf", ""]),
    ([6, 1], ["tcc", "%"]),
];

fn damaged(cause: impl std::fmt::Display) -> Error {
    input!(
        "the GRIB file cannot be read ({cause}): it must be of edition 2, on a grid with rows of one length"
    )
}

/// The number in some octets of a section, whose payload starts at the sixth.
fn octets<'a>(payload: impl Iterator<Item = &'a u8>, first: usize, count: usize) -> u32 {
    payload
        .skip(first - 6)
        .take(count)
        .fold(0, |number, &octet| number << 8 | u32::from(octet))
}

/// What one image is of.
struct Field {
    name: String,
    unit: &'static str,
    /// The start of its run, its member and its period, with times in seconds.
    key: [i64; 3],
}

impl Field {
    fn of(message: &SubMessage<Reader>) -> Option<Self> {
        let (product, discipline) = (message.prod_def(), message.indicator().discipline);
        let code = [product.parameter_category()?, product.parameter_number()?];
        let known = PARAMETERS
            .iter()
            .find(|own| discipline == 0 && own.0 == code);
        let parameter = known.map_or(format!("p{discipline}_{}_{}", code[0], code[1]), |own| {
            own.1[0].into()
        });
        let surface = product
            .fixed_surfaces()
            .map(|own| (own.0.surface_type, own.0.value()));
        let level = match surface {
            None | Some((1 | 10 | 101 | 255, _)) => String::new(),
            Some((100, pascals)) => format!("{}hpa", pascals / 100.0),
            Some((103, metres)) => format!("{metres}m"),
            Some((kind, value)) if value.is_nan() => format!("_l{kind}"),
            Some((kind, value)) => format!("_l{kind}_{value}"),
        };
        let times = message.temporal_info();
        let issued = times.ref_time?.timestamp();
        let template = product.prod_tmpl_num();
        let number = |first, count| octets(product.iter(), first, count);
        // A total or a mean belongs to the end of its interval.
        let end = |year: usize| {
            let [month, day, hour, minute, second] = [2, 3, 4, 5, 6].map(|k| number(year + k, 1));
            time_in(&format!(
                "{}{month:02}{day:02}{hour:02}{minute:02}{second:02}",
                number(year, 2)
            ))
        };
        let (valid, statistic) = match template {
            8 => (end(35)? as i64, number(47, 1)),
            11 => (end(38)? as i64, number(50, 1)),
            _ => (times.forecast_time_target?.timestamp(), u32::MAX),
        };
        let statistic = ["_mean", "_total", "_max", "_min"].get(statistic as usize);
        let member = if [1, 11].contains(&template) {
            number(36, 1)
        } else {
            0
        };
        Some(Self {
            name: format!("{parameter}{level}{}", statistic.unwrap_or(&"")),
            unit: known.map_or("", |own| own.1[1]),
            key: [issued, member.into(), valid - issued],
        })
    }
}

/// Some values of a message's points, in rows.
fn in_rows(cells: &[usize], values: impl Iterator<Item = f64>) -> Vec<f64> {
    let mut image = vec![f64::NAN; cells.len()];
    cells
        .iter()
        .zip(values)
        .for_each(|(&cell, value)| image[cell] = value);
    image
}

/// Adds a message's grid, and returns the cell of each of its points.
fn add_grid(raster: &mut Raster, message: &SubMessage<Reader>) -> Decoded<Vec<usize>> {
    let (width, height) = message.grid_shape()?;
    let cells = Vec::from_iter(message.ij()?.map(|(i, j)| j * width + i));
    let places = Vec::from_iter(message.latlons_unchecked()?);
    let lons = in_rows(&cells, places.iter().map(|own| own.1));
    let lats = in_rows(&cells, places.iter().map(|own| own.0));
    let grid = message.grid_def();
    if [0, 40].contains(&grid.grid_tmpl_num()) {
        raster.axes(
            [
                lons[..width].to_vec(),
                lats.into_iter().step_by(width).collect(),
            ],
            None,
        );
        return Ok(cells);
    }
    // Polar and Lambert grids give their spacing in millimetres. The axes of others only count cells.
    let is_projected = [20, 30].contains(&grid.grid_tmpl_num());
    let mode = octets(grid.iter(), 65, 1);
    let signs = [mode & 0x80 == 0, mode & 0x40 != 0].map(|rises| if rises { 1.0 } else { -1.0 });
    let along = |axis: usize| {
        let spacing = match is_projected {
            true => signs[axis] * f64::from(octets(grid.iter(), 56 + 4 * axis, 4)) / 1e3,
            false => 1.0,
        };
        (0..[width, height][axis])
            .map(|k| spacing * k as f64)
            .collect()
    };
    raster.axes([0, 1].map(along), Some(if is_projected { "m" } else { "" }));
    let degrees = Rc::new([lons, lats]);
    raster.degrees(move |axis| Ok(degrees[axis].clone()));
    Ok(cells)
}

fn decoded(file: &Grib2<Reader>, number: usize, cells: &[usize]) -> Decoded<Vec<f64>> {
    let (_, message) = file.iter().nth(number).expect("the message was listed");
    let decoder = Grib2SubmessageDecoder::from(message)?;
    Ok(in_rows(cells, decoder.dispatch()?.map(f64::from)))
}

pub fn open(file: File, memory: Memory) -> Result<Raster<'static>> {
    let file = Rc::new(guarded(|| grib::from_reader(BufReader::new(file))).map_err(damaged)?);
    let mut raster = Raster::new();
    let mut grid: Option<(Vec<u8>, Rc<Vec<usize>>)> = None;
    let mut variables = BTreeMap::<_, BTreeMap<[i64; 3], usize>>::new();
    for (number, (_, message)) in file.iter().enumerate() {
        let definition = Vec::from_iter(message.grid_def().iter().copied());
        if grid.is_none() {
            memory.check(
                64.0 * f64::from(message.grid_def().num_points()),
                "reading this grid",
                READ_LESS,
            )?;
            let cells = guarded(|| add_grid(&mut raster, &message)).map_err(damaged)?;
            grid = Some((definition.clone(), cells.into()));
        }
        require!(
            grid.as_ref().is_some_and(|own| own.0 == definition),
            "message {} is on another grid than the first: give each grid a file of its own",
            number + 1
        );
        let field = guarded(|| Field::of(&message).ok_or("a message has no parameter or no time"));
        let Field { name, unit, key } = field.map_err(damaged)?;
        // Services repeat a field, as with totals since the start and since the last step.
        variables
            .entry((name, unit))
            .or_default()
            .entry(key)
            .or_insert(number);
    }
    let (_, cells) = grid.ok_or_else(|| damaged("it has no messages"))?;
    let axes: [Vec<i64>; 3] = std::array::from_fn(|axis| {
        let keys = variables.values().flat_map(BTreeMap::keys);
        BTreeSet::from_iter(keys.map(|key| key[axis]))
            .into_iter()
            .collect()
    });
    let described = [
        ["issued", "forecast_reference_time", EPOCH],
        ["number", "realization", ""],
        ["step", "forecast_period", "seconds"],
    ];
    for ([name, standard, unit], values) in described
        .into_iter()
        .zip(&axes)
        .filter(|own| own.0[0] != "number" || own.1 != &[0])
    {
        raster.axis(
            name,
            values.iter().map(|&own| own as f64).collect(),
            &[["standard_name", standard], ["units", unit]],
        );
    }
    for ((name, unit), messages) in variables {
        let (file, cells, [runs, members, steps]) = (file.clone(), cells.clone(), axes.clone());
        let image = move |index: usize| {
            let series = index / steps.len();
            let key = [
                runs[series / members.len()],
                members[series % members.len()],
                steps[index % steps.len()],
            ];
            match messages.get(&key) {
                Some(&number) => guarded(|| decoded(&file, number, &cells)).map_err(damaged),
                None => Ok(vec![f64::NAN; cells.len()]),
            }
        };
        raster.array(
            &name,
            &["issued", "number", "step", "y", "x"],
            &[["units", unit]],
            image,
        );
    }
    Ok(raster)
}
