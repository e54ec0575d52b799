//! Which columns of a table hold the times, the values and the variables'
//! names.

use super::table::Table;
use super::time::{self, Style};
use super::{Options, Request};
use crate::error::{Result, input, require};

const TIME: &[&str] = &[
    "time",
    "datetime",
    "date_time",
    "timestamp",
    "time_stamp",
    "date",
    "time_utc",
    "t",
    "day",
    "month",
];
pub const MOST_VARIABLES: usize = 20;

/// A time for each row, and how they were written.
pub type Times = (Vec<f64>, Style);

/// What is known about a table's variables before it is read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Variables<'a> {
    /// There is one, unless the options name more.
    Named,
    /// There may be several: in a column `variable`, or one in each column that
    /// has no other use.
    Detected,
    /// Those of a model. The list is empty if it has only one.
    Known(&'a [String]),
}

/// The column that says which variable a row holds, if there is one.
pub fn variable_column(table: &Table, request: &Request) -> Result<Option<usize>> {
    Ok(match (&request.options.variable, request.variables) {
        (_, Variables::Known([])) | (None, Variables::Named) => None,
        (Some(name), Variables::Known(_)) => table.find(&[name, "variable"]),
        (Some(name), _) => Some(table.named(name)?),
        (None, _) => table.find(&["variable"]),
    })
}

/// The columns of a long table that hold values: one, or one for each variable.
pub fn value_columns(
    table: &Table,
    request: &Request,
    others: Vec<usize>,
    notes: &mut Vec<String>,
) -> Result<Vec<usize>> {
    let Options { value, .. } = request.options;
    if variable_column(table, request)?.is_none() {
        match (request.variables, value) {
            (Variables::Known(names @ [_, ..]), _) => {
                return names.iter().map(|name| table.named(name)).collect();
            }
            (_, Some(names)) if names.contains(',') && table.find(&[names]).is_none() => {
                return names
                    .split(',')
                    .map(|name| table.named(name.trim()))
                    .collect();
            }
            (Variables::Detected, None) if table.find(&["value"]).is_none() && others.len() > 1 => {
                let names: Vec<&str> = others.iter().map(|&column| table.name(column)).collect();
                notes.push(format!(
                    "{}: the variables are {}. --value A,B,... picks others",
                    table.source,
                    names.join(", ")
                ));
                return Ok(others);
            }
            _ => (),
        }
    }
    match (value, table.find(&["value"]), &others[..]) {
        (Some(name), found, _) => table
            .named(name)
            .or_else(|error| found.filter(|_| name.contains(',')).ok_or(error)),
        (None, Some(column), _) => Ok(column),
        (None, None, &[only]) => {
            notes.push(format!(
                "{}: the values are taken from column `{}`",
                table.source,
                table.name(only)
            ));
            Ok(only)
        }
        _ => Err(input!(
            "{}: there is no column `value`: name the response with --value \
             COLUMN. {}",
            table.source,
            table.listing()
        )),
    }
    .map(|column| vec![column])
}

/// The columns that hold the times, and the times.
pub fn read_times(
    table: &Table,
    request: &Request,
    wide: bool,
) -> Result<(Vec<usize>, Option<Times>)> {
    let Options {
        time: name,
        date_order,
        ..
    } = request.options;
    let named = name.as_ref().and_then(|name| table.find(&[name]));
    if let (Some(name), None, true) = (name, named, request.values) {
        table.named(name)?;
    }
    let Some(column) = named.or_else(|| table.find(TIME)).or(wide.then_some(0)) else {
        require!(
            !request.values,
            "{}: there is no column `time`: add one, or name it with --set \
             data.time=NAME. {}",
            table.source,
            table.listing()
        );
        return Ok((Vec::new(), None));
    };
    // Loggers often write the date and the time of day apart.
    let time_of_day = |date: &usize| {
        *date != column
            && time::is_time(&format!(
                "{} {}",
                table.cell(0, *date),
                table.cell(0, column)
            ))
            && table.cell(0, column).contains(':')
    };
    if let Some(date) = table.find(&["date"]).filter(time_of_day) {
        let joined = (0..table.rows())
            .map(|row| format!("{} {}", table.cell(row, date), table.cell(row, column)));
        let joined = Table {
            lines: table.lines.clone(),
            parts: table.parts.clone(),
            comm: table.comm,
            ..Table::new(&table.source)
        }
        .with_text(table.name(column), joined)?;
        return Ok((
            vec![date, column],
            Some(time::read_column(&joined, 0, *date_order, request.style)?),
        ));
    }
    Ok((
        vec![column],
        Some(time::read_column(
            table,
            column,
            *date_order,
            request.style,
        )?),
    ))
}
