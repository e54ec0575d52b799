//! From R's values to the library's, and back.

use std::collections::HashMap;

use driftfield::{Error, Result, Table};
use extendr_api::prelude::*;
use serde_json::{Value, json};

use crate::request::Answer;

/// Each column is a factor, doubles, or text in which nothing is `NA`. Lengths of time are in
/// seconds, and the attribute `zone` is that of any times.
fn table(name: &str, columns: &Robj) -> Result<Table> {
    let add = |table: Table, (name, column): (&str, Robj)| {
        if let Some((levels, codes)) = column.levels().zip(column.as_integer_slice()) {
            // R counts from one, and its `NA` is negative.
            let position = |&code: &i32| usize::try_from(code).ok()?.checked_sub(1);
            return table.with_category(name, levels, codes.iter().map(position));
        }
        match column.as_real_vector() {
            Some(seconds) if column.inherits("difftime") => table.with_durations(name, &seconds),
            Some(numbers) => table.with_numbers(name, numbers),
            None => table.with_text(name, column.as_string_vector().unwrap_or_default()),
        }
    };
    let zone = columns.get_attrib("zone");
    let zone = zone.as_ref().and_then(Robj::as_str).unwrap_or_default();
    let table = Table::new(&format!("the {name}")).in_zone(zone);
    columns
        .as_list()
        .unwrap_or_default()
        .iter()
        .try_fold(table, add)
}

pub fn tables(tables: &List) -> Result<HashMap<String, Table>> {
    let named = |(name, columns): (&str, Robj)| Ok((name.into(), table(name, &columns)?));
    tables.iter().map(named).collect()
}

/// A list of numbers or of strings becomes a vector.
fn of_json(value: &Value) -> Robj {
    match value {
        Value::Null => ().into(),
        Value::Bool(truth) => (*truth).into(),
        Value::Number(number) => number.as_f64().into(),
        Value::String(text) => text.into(),
        Value::Array(items) => {
            let texts = items.iter().map(Value::as_str).collect::<Option<Vec<_>>>();
            let numbers = || items.iter().map(Value::as_f64).collect::<Option<Vec<_>>>();
            let vector = texts.map(Robj::from).or_else(|| numbers().map(Robj::from));
            vector.unwrap_or_else(|| List::from_values(items.iter().map(of_json)).into())
        }
        Value::Object(entries) => {
            let pairs = entries
                .iter()
                .map(|(key, value)| (key.as_str(), of_json(value)));
            List::from_pairs(Vec::from_iter(pairs)).into()
        }
    }
}

fn of_table(table: &Table) -> List {
    let column = |name| match table.is_numeric(name) {
        true => (name, Robj::from(table.numbers(name).unwrap_or_default())),
        false => (name, Robj::from(table.text(name).unwrap_or_default())),
    };
    let columns = List::from_pairs(Vec::from_iter(table.names().map(column)));
    list!(
        columns = columns,
        notes = table.notes().to_vec(),
        zone = Vec::from_iter(table.zone())
    )
}

pub fn answer(answer: Answer) -> List {
    list!(
        values = of_json(&answer.values),
        tables = List::from_values(answer.tables.iter().map(of_table))
    )
}

/// The fields of an R condition, with the `kind` that names its class.
pub fn condition(error: &Error) -> Robj {
    let kind = match error {
        Error::Write { .. } => "write",
        _ if error.is_input() => "input",
        _ => "numerical",
    };
    let mut fields = json!({ "kind": kind, "message": error.to_string() });
    if let Some(place) = error.location() {
        fields["file"] = json!(place.file);
        fields["row"] = json!(place.row);
        fields["column"] = json!(place.column);
        fields["value"] = json!(place.value);
    }
    of_json(&fields)
}
