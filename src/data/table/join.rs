//! Several tables as one, as a month of daily files is.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ops::Range;

use super::names::{OF_PLACES, bracketed};
use super::{Certainty, Column, Dictionary, Notation, Table, normalised, plain_name};
use crate::data::Unit;
use crate::error::{Result, input, require};

/// One of the files that a table was joined from.
#[derive(Clone, Debug)]
pub struct Part {
    pub source: String,
    pub rows: Range<usize>,
    /// The columns that it has, by their names in the whole, each with any unit.
    pub columns: BTreeMap<String, Option<String>>,
}

/// What the spellings of one column of a long table have in common.
fn meaning(header: &str) -> String {
    let plain = plain_name(header);
    match OF_PLACES
        .iter()
        .find(|names| names.contains(&plain.as_str()))
    {
        Some(names) => names[0].into(),
        None if bracketed(header).is_none_or(|unit| Unit::parse(unit).is_some()) => plain,
        None => header.into(),
    }
}

impl Table {
    /// The rows of some tables, one after another. Columns are matched by name,
    /// and are empty in the rows of a table that lacks them. A job that reads
    /// the result converts each table's numbers to the units of the first.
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
        joined.zone = first.zone;
        joined.georeferences.clone_from(&first.georeferences);
        joined.anchors.clone_from(&first.anchors);
        joined.selected.clone_from(&first.selected);
        let lists = Vec::from_iter(
            tables
                .iter()
                .filter_map(|table| table.stations.as_deref().cloned()),
        );
        joined.stations = (!lists.is_empty())
            .then(|| Self::joined(lists).map(Box::new))
            .transpose()?;
        let mut names: Vec<&str> = Vec::new();
        for table in &tables {
            require!(
                table.calendar == first.calendar,
                "{}: its calendar is {}, and that of {} is {}: convert one",
                table.source,
                table.calendar.name(),
                first.source,
                first.calendar.name()
            );
            let mut is_new = vec![true; table.columns.len()];
            for column in table.counterparts(&names).into_iter().flatten() {
                is_new[column] = false;
            }
            names.extend(
                table
                    .names()
                    .zip(is_new)
                    .filter(|own| own.1)
                    .map(|own| own.0),
            );
        }
        let found = Vec::from_iter(tables.iter().map(|table| table.counterparts(&names)));
        let mut rows = 0;
        for (table, columns) in tables.iter().zip(&found) {
            let renamed = |part: Part| {
                let entry = |(&name, column): (&&str, &Option<usize>)| {
                    Some((
                        name.into(),
                        part.columns.get(table.name((*column)?))?.clone(),
                    ))
                };
                Part {
                    columns: names.iter().zip(columns).filter_map(entry).collect(),
                    rows: rows + part.rows.start..rows + part.rows.end,
                    source: part.source,
                }
            };
            joined
                .parts
                .extend(table.files().iter().cloned().map(renamed));
            joined.lines.append(rows, &table.lines);
            joined.notes.extend(table.notes.iter().cloned());
            joined.dimensions.extend(table.dimensions.iter().cloned());
            rows += table.rows();
        }
        joined.dimensions.sort();
        joined.dimensions.dedup();
        for (k, &name) in names.iter().enumerate() {
            let parts = Vec::from_iter(tables.iter().zip(found.iter().map(|columns| columns[k])));
            joined.columns.push((name.into(), joined_column(&parts)));
        }
        Ok(joined)
    }

    /// The files that it was joined from, or else itself.
    pub(crate) fn files(&self) -> Cow<'_, [Part]> {
        if !self.parts.is_empty() {
            return Cow::Borrowed(&self.parts);
        }
        let column = |k: usize| (self.name(k).into(), self.unit(k).map(String::from));
        Cow::Owned(vec![Part {
            source: self.source.clone(),
            rows: 0..self.rows(),
            columns: (0..self.columns.len()).map(column).collect(),
        }])
    }

    /// The column that stands for each of some names: the one spelt so or, failing that, one that
    /// means the same. In a wide table the names are stations', and only their case may differ.
    fn counterparts(&self, names: &[&str]) -> Vec<Option<usize>> {
        let is_long = OF_PLACES.iter().any(|names| self.find(names).is_some());
        let loosely = |name: &str| match is_long {
            true => meaning(name),
            false => normalised(name).to_lowercase(),
        };
        let exact = foldhash::HashMap::from_iter(self.names().zip(0..));
        let listed = foldhash::HashSet::from_iter(names);
        let unlisted = self.names().zip(0..).filter(|own| !listed.contains(&own.0));
        let mut loose = foldhash::HashMap::default();
        for (name, column) in unlisted {
            loose.entry(loosely(name)).or_insert(column);
        }
        let find = |name: &&str| {
            exact
                .get(name)
                .copied()
                .or_else(|| loose.remove(&loosely(name)))
        };
        names.iter().map(find).collect()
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
    let content = columns().find_map(|(_, column)| match column? {
        Column::Text(text) => Some(text.content()),
        Column::Numbers(_) => None,
    });
    joined.text.set_content(content.unwrap_or_default());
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
