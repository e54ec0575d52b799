//! A NetCDF file, classic or version 4, as a long table with a row for each
//! cell of its largest variable.

use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

use netcdf_reader::{NcAttribute, NcFile, NcSliceInfo, NcSliceInfoElem, NcType, NcVariable};

use crate::communicator::Communicator;
use crate::data::grid::{Attribute, Attributes, Coordinate, Georeference};
use crate::data::table::Column;
use crate::data::time::{Duration, Style};
use crate::data::{Axes, Table};
use crate::error::{Error, Result, input, require};
use crate::memory::Memory;

/// What each cell of each column takes, with the rows that are made of it.
const BYTES_PER_CELL: f64 = 45.0;

fn attribute(variable: &NcVariable, name: &str) -> String {
    variable
        .attribute(name)
        .and_then(|attribute| attribute.value.as_string())
        .unwrap_or_default()
        .trim_end_matches('\0')
        .into()
}

/// The dimensions that index a variable's values. The last one of a character
/// array runs along each text.
fn axes(variable: &NcVariable) -> Vec<(&str, usize)> {
    let count = variable
        .ndim()
        .saturating_sub(usize::from(*variable.dtype() == NcType::Char));
    variable.dimensions()[..count]
        .iter()
        .map(|dimension| (dimension.name.as_str(), dimension.size as usize))
        .collect()
}

fn cells(variable: &NcVariable) -> f64 {
    axes(variable).iter().map(|axis| axis.1 as f64).product()
}

/// The table's name for a variable that the conventions give a role.
fn role(variable: &NcVariable) -> Option<&'static str> {
    let [standard, units, role] =
        ["standard_name", "units", "cf_role"].map(|name| attribute(variable, name));
    match (standard.as_str(), units.as_str(), role.as_str()) {
        ("longitude", ..) | (_, "degrees_east", _) => Some("lon"),
        ("latitude", ..) | (_, "degrees_north", _) => Some("lat"),
        ("projection_x_coordinate", ..) => Some("x"),
        ("projection_y_coordinate", ..) => Some("y"),
        (.., "timeseries_id") => Some("station"),
        _ if variable.name() == "station_name" => Some("station"),
        _ => units.contains(" since ").then_some("time"),
    }
}

/// Times such as `hours since 2020-01-01`, as dates.
fn dates(variable: &NcVariable, offsets: &[f64]) -> Result<Vec<String>> {
    let units = attribute(variable, "units");
    let calendar = attribute(variable, "calendar").to_lowercase();
    require!(
        ["", "standard", "gregorian", "proleptic_gregorian"].contains(&calendar.as_str()),
        "its calendar is `{calendar}`: convert it to the standard one, or drop \
         the times' units so that they count as numbers"
    );
    let unreadable = || {
        input!(
            "the times' units are `{units}`: write seconds, minutes, hours or \
             days since a date"
        )
    };
    let (unit, origin) = units.split_once(" since ").ok_or_else(unreadable)?;
    let Some(Duration::Seconds(seconds)) = Duration::parse(unit) else {
        return Err(unreadable());
    };
    let style = Style::Dates {
        separator: Some('T'),
        offset: Some(0),
    };
    let origin = style.bound("", origin).map_err(|_| unreadable())?[0];
    let date = |offset: &f64| {
        if offset.abs() * seconds < 1e12 {
            style.write(((origin + offset * seconds) * 1e3).round() / 1e3)
        } else {
            String::new()
        }
    };
    Ok(offsets.iter().map(date).collect())
}

fn damaged(cause: netcdf_reader::Error) -> Error {
    input!(
        "the NetCDF file cannot be read ({cause}): write it again, or export \
         it as CSV"
    )
}

pub fn parse(source: &str, bytes: Vec<u8>) -> Result<Table> {
    let table = NcFile::from_vec(bytes)
        .map_err(damaged)
        .and_then(|file| table(source, &file, Communicator::ALONE));
    table.map_err(|error| error.within(source))
}

/// This rank's share of the rows, without reading the rest.
pub fn read_share(path: &Path, comm: Communicator) -> Result<Table> {
    let source = path.display().to_string();
    let table = NcFile::open(path)
        .map_err(damaged)
        .and_then(|file| table(&source, &file, comm));
    table.map_err(|error| error.within(source))
}

/// The cells that are read: a range along each named dimension.
struct Block<'a>(Vec<(&'a str, Range<usize>)>);

impl<'a> Block<'a> {
    fn whole(variable: &'a NcVariable) -> Self {
        Self(
            axes(variable)
                .into_iter()
                .map(|(name, size)| (name, 0..size))
                .collect(),
        )
    }

    fn along(&self, name: &str) -> Range<usize> {
        self.0
            .iter()
            .find(|axis| axis.0 == name)
            .map_or(0..1, |axis| axis.1.clone())
    }

    /// For each of this block's cells, its position in another block that
    /// covers it and may lack dimensions.
    fn cells_in(&self, other: &Self) -> impl Iterator<Item = usize> + use<> {
        let along = |(name, own): &(&str, Range<usize>)| {
            let found = other.0.iter().position(|axis| axis.0 == *name);
            let stride: usize = found.map_or(0, |k| {
                other.0[k + 1..].iter().map(|axis| axis.1.len()).product()
            });
            (own.len(), own.start - other.along(name).start, stride)
        };
        let (axes, count): (Vec<_>, usize) =
            (self.0.iter().rev().map(along).collect(), self.count());
        (0..count).map(move |row| {
            let step = |(rest, cell), &(size, first, stride): &(usize, usize, usize)| {
                (rest / size, cell + (first + rest % size) * stride)
            };
            axes.iter().fold((row, 0), step).1
        })
    }

    fn count(&self) -> usize {
        self.0.iter().map(|axis| axis.1.len()).product()
    }
}

/// A variable's value at each of the cells.
fn column(file: &NcFile, variable: &NcVariable, cells: &Block) -> Result<Column> {
    let spread = |texts: Vec<String>, read: &Block| {
        Column::Text(
            cells
                .cells_in(read)
                .map(|cell| texts.get(cell).map_or("", |text| text.trim()))
                .collect(),
        )
    };
    let whole = Block::whole(variable);
    if matches!(variable.dtype(), NcType::Char | NcType::String) {
        return Ok(spread(
            file.read_variable_as_strings(variable.name())
                .map_err(damaged)?,
            &whole,
        ));
    }
    let read = Block(
        whole
            .0
            .iter()
            .map(|axis| (axis.0, cells.along(axis.0)))
            .collect(),
    );
    let slice = |(_, range): &(&str, Range<usize>)| NcSliceInfoElem::Slice {
        start: range.start as u64,
        end: range.end as u64,
        step: 1,
    };
    let values = match read.0 == whole.0 {
        true => file.read_variable_unpacked_masked(variable.name()),
        false => file.read_variable_slice_unpacked_masked(
            variable.name(),
            &NcSliceInfo {
                selections: read.0.iter().map(slice).collect(),
            },
        ),
    };
    let values: Vec<f64> = values.map_err(damaged)?.iter().copied().collect();
    Ok(match role(variable) {
        Some("time") => spread(dates(variable, &values)?, &read),
        _ => Column::Numbers(
            cells
                .cells_in(&read)
                .map(|cell| values.get(cell).copied().unwrap_or(f64::NAN))
                .collect(),
        ),
    })
}

/// A variable's attributes, but for those on how it is stored or on variables
/// that a result lacks.
fn description(variable: &NcVariable) -> Attributes {
    const LEFT_OUT: [&str; 7] = [
        "_",
        "valid_",
        "missing_value",
        "scale_factor",
        "add_offset",
        "actual_range",
        "bounds",
    ];
    let value = |own: &NcAttribute| match own.value.as_string() {
        Some(text) => Some(Attribute::Text(text.trim_end_matches('\0').into())),
        None => own
            .value
            .as_f64_vec()
            .filter(|all| all.iter().all(|x| x.is_finite()))
            .map(Attribute::Numbers),
    };
    let kept = variable
        .attributes()
        .iter()
        .filter(|own| !LEFT_OUT.iter().any(|stem| own.name.starts_with(stem)));
    kept.filter_map(|own| Some((own.name.clone(), value(own)?)))
        .collect()
}

/// The grid of each variable that fills one, if the table's coordinates are
/// axes.
/// `columns` has the variable of each of its columns.
fn grids(
    file: &NcFile,
    all: &[NcVariable],
    table: &Table,
    columns: &[(&str, &NcVariable)],
) -> Option<Vec<(String, Arc<Georeference>)>> {
    let coordinate = |column: usize| {
        let variable = Some(columns[column].1).filter(|variable| variable.ndim() == 1)?;
        let values = file.read_variable_unpacked_masked(variable.name()).ok()?;
        let values: Vec<f64> = values.iter().copied().collect();
        let is_whole = values.iter().all(|x| x.is_finite());
        is_whole.then(|| Coordinate {
            name: variable.name().into(),
            attributes: description(variable),
            values,
        })
    };
    let [east, north] = Axes::find(table, false)?.columns;
    let coordinates = [coordinate(east)?, coordinate(north)?];
    let time = table
        .find(&["time"])
        .map_or("time", |column| columns[column].1.name());
    let grid = |&(name, variable): &(&str, &NcVariable)| {
        let mapping = all
            .iter()
            .find(|other| other.name() == attribute(variable, "grid_mapping"));
        let georeference = Georeference {
            axes: coordinates.clone(),
            time: time.into(),
            units: Some(attribute(variable, "units")).filter(|units| !units.is_empty()),
            mapping: mapping.map(|mapping| (mapping.name().into(), description(mapping))),
        };
        (name.into(), Arc::new(georeference))
    };
    Some(
        columns
            .iter()
            .filter(|(_, variable)| variable.ndim() > 2)
            .map(grid)
            .collect(),
    )
}

fn table(source: &str, file: &NcFile, comm: Communicator) -> Result<Table> {
    let all = file.variables().map_err(damaged)?;
    let is_bounds = |variable: &NcVariable| {
        all.iter()
            .any(|other| attribute(other, "bounds") == variable.name())
    };
    let largest = all
        .iter()
        .filter(|variable| !is_bounds(variable))
        .max_by(|a, b| cells(a).total_cmp(&cells(b)));
    let largest =
        largest.ok_or_else(|| input!("the NetCDF file has no variables at its top level"))?;
    let frame = axes(largest);
    let rows = cells(largest);
    let fits = |variable: &&NcVariable| {
        axes(variable).iter().all(|axis| frame.contains(axis))
            && (cells(variable) > 1.0 || role(variable).is_some())
    };
    let variables: Vec<&NcVariable> = all.iter().filter(fits).collect();
    // The ranks divide the first dimension that varies, if it is long enough.
    let divided = frame
        .iter()
        .position(|axis| axis.1 > 1)
        .filter(|&k| frame[k].1 >= comm.size);
    let comm = divided.map_or(Communicator::ALONE, |_| comm);
    let mut cells = Block::whole(largest);
    Memory::new(None).check(
        BYTES_PER_CELL * rows * variables.len() as f64 / comm.size as f64,
        &format!("reading {source}"),
        "cut out a smaller region or period",
    )?;
    divided.inspect(|&k| cells.0[k].1 = comm.share(frame[k].1));
    let lines = cells
        .cells_in(&Block::whole(largest))
        .take(if comm.is_alone() { 0 } else { usize::MAX });

    let mut renamed = Vec::new();
    let mut table = Table {
        comm,
        lines: lines.map(|row| row as u32 + 1).collect(),
        ..Table::new(source)
    };
    for variable in &variables {
        let column = column(file, variable, &cells)?;
        // A variable that has a role takes the role's name from one that merely
        // numbers a dimension.
        let is_taken = |name: &str| {
            variables
                .iter()
                .any(|other| other.name() == name && role(other).is_some())
                || table.names().any(|other| other == name)
        };
        let name = role(variable)
            .filter(|name| !is_taken(name))
            .unwrap_or(variable.name());
        if role(variable).is_some() || !variables.iter().any(|other| role(other) == Some(name)) {
            table = table.with(name, column)?;
            renamed.push((name, *variable));
        }
    }
    table.grids = grids(file, all, &table, &renamed).unwrap_or_default();
    Ok(table)
}
