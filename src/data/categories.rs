//! Covariates that are text. A reading holds the number of its level.

use foldhash::HashMap;
use indexmap::IndexSet;

use super::table::{Column, Content, Table, is_missing, is_number, normalised};
use crate::error::Result;

/// Whether a cell of plain text names a level. `none` is one, as of a treatment.
fn is_level(cell: &str) -> bool {
    cell.eq_ignore_ascii_case("none") || !is_missing(cell)
}

/// The levels of a column, in order. Plain text that is mostly numbers, some perhaps beyond a
/// limit such as `<0.5`, has none, so that a typing error in it is reported.
pub fn levels(table: &Table, column: usize) -> Vec<String> {
    let comm = table.comm;
    let mut content = Content::Unknown;
    // Each entry that is used, with the number of its rows.
    let mut cells = Vec::new();
    if let Column::Text(text) = &table.columns[column].1 {
        let mut counts = vec![0; text.entries().len()];
        for &code in &text.codes[table.borrowed..] {
            counts[code as usize] += 1;
        }
        content = text.content();
        let is_used = |&(cell, count): &(&str, usize)| match content {
            Content::Category => count > 0 && !cell.is_empty(),
            _ => count > 0 && is_level(cell),
        };
        cells.extend(text.entries().zip(counts).filter(is_used));
    }
    let count = |is_counted: fn(&str) -> bool| {
        let counted = cells.iter().filter(|cell| is_counted(cell.0));
        comm.count(counted.map(|cell| cell.1).sum())
    };
    let names = cells.iter().map(|cell| normalised(cell.0).into_owned());
    match content {
        Content::Category => IndexSet::<_>::from_iter(names).into_iter().collect(),
        Content::Duration(_) => Vec::new(),
        Content::Unknown => {
            let numeric = count(|cell| is_number(cell.trim_start_matches(['<', '>', '=', ' '])));
            match count(is_number) > 0 && 2 * numeric >= count(|_| true) {
                true => Vec::new(),
                false => comm.distinct(names.collect()),
            }
        }
    }
}

/// The levels of one covariate, by name.
pub struct Levels<'a> {
    names: &'a [String],
    numbers: HashMap<&'a str, usize>,
}

impl<'a> Levels<'a> {
    /// A quantity has none.
    pub fn new(names: &'a [String]) -> Option<Self> {
        (!names.is_empty()).then(|| Self {
            names,
            numbers: names.iter().map(String::as_str).zip(0..).collect(),
        })
    }

    /// The number of a cell's level, unless the cell is missing. `2` and `2.0` are one level.
    pub fn number(&self, table: &Table, row: usize, column: usize) -> Result<Option<f64>> {
        let cell = table.cell(row, column);
        let as_number = || {
            let own = cell.parse::<f64>().ok()?;
            self.names.iter().position(|name| name.parse() == Ok(own))
        };
        match self
            .numbers
            .get(&*normalised(&cell))
            .copied()
            .or_else(as_number)
        {
            Some(number) => Ok(Some(number as f64)),
            None if !is_level(&cell) => Ok(None),
            None => {
                let problem = format!(
                    "is a level that the fit did not see: use one of {}, or fit again with it",
                    crate::text::some_of(self.names)
                );
                Err(table.bad_cell(row, column, &problem))
            }
        }
    }
}
