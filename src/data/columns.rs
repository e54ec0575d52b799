//! Which columns of a table hold the times, the values and the variables'
//! names.

use super::table::Table;
use super::time::TimeColumns;
use super::{Options, Request};
use crate::error::{Error, Result, input};

pub const MOST_VARIABLES: usize = 20;

/// What is known about a table's variables before it is read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Variables<'a> {
    /// There is one, unless the options name more.
    Named,
    /// The same, or one for each entry of a column `variable` that has several.
    Labelled,
    /// There may be several: in a column `variable`, or one in each column that
    /// has no other use.
    Detected,
    /// All of a source's, with its runs and members.
    Predictors,
    /// Those of a model. The list is empty if it has only one.
    Known(&'a [String]),
}

/// The column that says which variable a row holds, if there is one.
pub fn variable_column(table: &Table, request: &Request) -> Result<Option<usize>> {
    Ok(match (&request.options.variable, request.variables) {
        (_, Variables::Known([])) | (None, Variables::Named) => None,
        (None, Variables::Labelled) => table.find(&["variable"]).filter(|&column| {
            let is_selected = request
                .options
                .select
                .keys()
                .any(|name| table.find(&[name]) == Some(column));
            !is_selected
                && table.comm.is_alone()
                && (1..table.rows()).any(|row| table.key(row, column) != table.key(0, column))
        }),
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

/// The columns that hold the times, among those that are `free`. In a wide table that `may_be_first`,
/// whatever it is called.
pub fn time_columns(
    table: &Table,
    request: &Request,
    free: &[usize],
    may_be_first: bool,
) -> Result<Option<TimeColumns>> {
    if let Some(names) = &request.options.time {
        let names = match table.find(&[names]) {
            Some(_) => vec![names.as_str()],
            None => names.split(',').map(str::trim).collect(),
        };
        match names
            .iter()
            .map(|name| table.named(name))
            .collect::<Result<Vec<_>>>()
        {
            Ok(columns) => {
                // A time of day still takes its date from the column that has it.
                let found = TimeColumns::find(table, free).ok().flatten();
                let is_dated =
                    |found: &TimeColumns| columns.len() == 1 && found.columns()[1..] == columns;
                return Ok(found
                    .filter(is_dated)
                    .or(Some(TimeColumns::listed(table, &columns))));
            }
            Err(error) if request.values => return Err(error),
            Err(_) => (),
        }
    }
    Ok(TimeColumns::find(table, free)?.or(may_be_first.then(|| TimeColumns::single(0))))
}

/// The refusal of readings that have no times, and cannot be one map either.
pub fn without_times(table: &Table, doubt: &str) -> Error {
    input!(
        "{}: there is no column `time`{doubt}: add one, or name it with --set data.time=NAME. {}",
        table.source,
        table.listing()
    )
}
