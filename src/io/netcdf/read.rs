//! A NetCDF file, classic or version 4, as a long table with a row for each cell of its largest variable.

use netcdf_reader::{NcFile, NcType, NcVariable};

use crate::data::Table;
use crate::data::table::Column;
use crate::data::time::{Duration, Style};
use crate::error::{Error, Result, input, require};
use crate::memory::Memory;

fn attribute(variable: &NcVariable, name: &str) -> String {
    variable
        .attribute(name)
        .and_then(|attribute| attribute.value.as_string())
        .unwrap_or_default()
        .trim_end_matches('\0')
        .into()
}

/// The dimensions that index a variable's values. The last one of a character array runs along each text.
fn axes(variable: &NcVariable) -> Vec<(&str, usize)> {
    let count = variable.ndim().saturating_sub(usize::from(*variable.dtype() == NcType::Char));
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
    let [standard, units, role] = ["standard_name", "units", "cf_role"].map(|name| attribute(variable, name));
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
    let (units, calendar) = (attribute(variable, "units"), attribute(variable, "calendar").to_lowercase());
    require!(
        ["", "standard", "gregorian", "proleptic_gregorian"].contains(&calendar.as_str()),
        "its calendar is `{calendar}`: convert it to the standard one, or drop the times' units so that they count as numbers"
    );
    let unreadable =
        || input!("the times' units are `{units}`: write seconds, minutes, hours or days since a date");
    let (unit, origin) = units.split_once(" since ").ok_or_else(unreadable)?;
    let Some(Duration::Seconds(seconds)) = Duration::parse(unit) else { return Err(unreadable()) };
    let style = Style::Dates { separator: Some('T'), offset: Some(0) };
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

pub fn parse(source: &str, bytes: Vec<u8>) -> Result<Table> {
    table(source, bytes).map_err(|error| error.within(source))
}

fn table(source: &str, bytes: Vec<u8>) -> Result<Table> {
    let damaged = |cause: netcdf_reader::Error| -> Error {
        input!("the NetCDF file cannot be read ({cause}): write it again, or export it as CSV")
    };
    let file = NcFile::from_vec(bytes).map_err(damaged)?;
    let all = file.variables().map_err(damaged)?;
    let is_bounds =
        |variable: &NcVariable| all.iter().any(|other| attribute(other, "bounds") == variable.name());
    let largest =
        all.iter().filter(|variable| !is_bounds(variable)).max_by(|a, b| cells(a).total_cmp(&cells(b)));
    let largest = largest.ok_or_else(|| input!("the NetCDF file has no variables at its top level"))?;
    let (frame, rows) = (axes(largest), cells(largest));
    let fits = |variable: &&NcVariable| {
        axes(variable).iter().all(|axis| frame.contains(axis))
            && (cells(variable) > 1.0 || role(variable).is_some())
    };
    let variables: Vec<&NcVariable> = all.iter().filter(fits).collect();
    Memory::new(None).check(
        100.0 * rows * variables.len() as f64,
        &format!("reading {source}"),
        "cut out a smaller region or period",
    )?;

    let mut table = Table::new(source);
    for variable in &variables {
        // How far each of the frame's dimensions moves through this variable's values.
        let own = axes(variable);
        let stride = |axis: &(&str, usize)| {
            own.iter()
                .position(|other| other == axis)
                .map_or(0, |k| own[k + 1..].iter().map(|axis| axis.1).product())
        };
        let strides: Vec<(usize, usize)> = frame.iter().rev().map(|axis| (axis.1, stride(axis))).collect();
        let cell = |row: usize| {
            strides
                .iter()
                .fold((row, 0), |(rest, cell), &(size, stride)| (rest / size, cell + rest % size * stride))
                .1
        };
        let spread = |texts: Vec<String>| {
            Column::Text(
                (0..rows as usize).map(|row| texts.get(cell(row)).map_or("", |text| text.trim())).collect(),
            )
        };
        let column = match variable.dtype() {
            NcType::Char | NcType::String => {
                spread(file.read_variable_as_strings(variable.name()).map_err(damaged)?)
            }
            _ => {
                let values: Vec<f64> = file
                    .read_variable_unpacked_masked(variable.name())
                    .map_err(damaged)?
                    .iter()
                    .copied()
                    .collect();
                match role(variable) {
                    Some("time") => spread(dates(variable, &values)?),
                    _ => Column::Numbers(
                        (0..rows as usize)
                            .map(|row| values.get(cell(row)).copied().unwrap_or(f64::NAN))
                            .collect(),
                    ),
                }
            }
        };
        // A variable that has a role takes the role's name from one that merely numbers a dimension.
        let is_taken = |name: &str| {
            variables.iter().any(|other| other.name() == name && role(other).is_some())
                || table.names().any(|other| other == name)
        };
        let name = role(variable).filter(|name| !is_taken(name)).unwrap_or(variable.name());
        if role(variable).is_some() || !variables.iter().any(|other| role(other) == Some(name)) {
            table = table.with(name, column)?;
        }
    }
    Ok(table)
}
