//! Several tables as one, as a month of daily files is.

use std::borrow::Cow;

use super::{Certainty, Column, Dictionary, Notation, Table};
use crate::error::{Result, input, require};

impl Table {
    /// The rows of some tables, one after another. Columns are matched by name,
    /// and are empty in the rows of a table that lacks them.
    ///
    /// ```
    /// use driftfield::Table;
    ///
    /// let monday = Table::new("monday").with_numbers("Birr", vec![0.4])?;
    /// let tuesday = Table::new("tuesday")
    ///     .with_numbers("Clones", vec![2.5])?
    ///     .with_numbers("Birr", vec![0.0])?;
    /// let both = Table::joined(vec![monday, tuesday])?;
    /// assert_eq!(both.numbers("Birr")?, [0.4, 0.0]);
    /// assert!(both.numbers("Clones")?[0].is_nan());
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn joined(mut tables: Vec<Self>) -> Result<Self> {
        let [first, rest @ ..] = &tables[..] else {
            return Err(input!("there are no tables to read: give at least one"));
        };
        if rest.is_empty() {
            return Ok(tables.swap_remove(0));
        }
        let mut joined = Self::new(&format!("{} and {} more", first.source, rest.len()));
        joined.calendar = first.calendar;
        joined.georeferences.clone_from(&first.georeferences);
        joined.dimensions.clone_from(&first.dimensions);
        joined.selected.clone_from(&first.selected);
        let mut names: Vec<&str> = Vec::new();
        let mut rows = 0;
        for table in &tables {
            require!(
                table.calendar == first.calendar,
                "{}: its calendar is {}, and that of {} is {}: convert one",
                table.source,
                table.calendar.name(),
                first.source,
                first.calendar.name()
            );
            let own = [(0, table.source.clone())];
            let parts = if table.parts.is_empty() {
                &own
            } else {
                &table.parts[..]
            };
            joined
                .parts
                .extend(parts.iter().map(|(row, name)| (rows + row, name.clone())));
            joined.lines.append(rows, &table.lines);
            rows += table.rows();
            joined.notes.extend(table.notes.iter().cloned());
            let is_new = |name: &&str| !names.iter().any(|known| known.eq_ignore_ascii_case(name));
            names.extend(Vec::from_iter(table.names().filter(is_new)));
        }
        for name in names {
            let find = |table: &Self| {
                table
                    .names()
                    .position(|own| own == name)
                    .or_else(|| table.names().position(|own| own.eq_ignore_ascii_case(name)))
            };
            let found = Vec::from_iter(tables.iter().map(|table| (table, find(table))));
            joined.columns.push((name.into(), joined_column(&found)));
        }
        Ok(joined)
    }
}

/// One column from each table that has it: numbers if all are, and otherwise text.
fn joined_column(parts: &[(&Table, Option<usize>)]) -> Column {
    let columns = || {
        parts
            .iter()
            .map(|&(table, column)| (table.rows(), column.map(|k| &table.columns[k].1)))
    };
    let notations = Vec::from_iter(columns().filter_map(|(_, column)| match column? {
        Column::Text(text) => Some(text.notation()),
        Column::Numbers(_) => None,
    }));
    if notations.is_empty() {
        let mut numbers = Vec::with_capacity(columns().map(|part| part.0).sum());
        for (rows, column) in columns() {
            match column {
                Some(Column::Numbers(own)) => numbers.extend(own),
                _ => numbers.resize(numbers.len() + rows, f64::NAN),
            }
        }
        return Column::Numbers(numbers);
    }
    // Cells that are ambiguous in their own file stay as they are, for a file that
    // shows its notation to settle.
    let shown = notations
        .iter()
        .find(|own| own.certainty == Certainty::Shown);
    let ambiguous = notations
        .iter()
        .find(|own| own.certainty == Certainty::Ambiguous);
    let notation = *shown.or(ambiguous).unwrap_or(&notations[0]);
    let mut joined = Dictionary::default();
    for (rows, column) in columns() {
        match column {
            Some(Column::Text(text)) => {
                joined.append(text, |cell| rewritten(cell, text.notation(), notation))
            }
            Some(Column::Numbers(own)) => own.iter().for_each(|&x| joined.push(&notation.write(x))),
            None => (0..rows).for_each(|_| joined.push("")),
        }
    }
    joined.text.set_notation(notation);
    Column::Text(joined.text)
}

/// A cell that means in one notation what it did in another.
fn rewritten(cell: &str, from: Notation, to: Notation) -> Cow<'_, str> {
    match from
        .parse(cell)
        .filter(|&number| from != to && to.parse(cell) != Some(number))
    {
        Some(number) => to.write(number).into(),
        None => cell.into(),
    }
}
