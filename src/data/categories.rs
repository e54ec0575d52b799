//! Covariates that are text. A reading holds the number of its level.

use std::collections::BTreeSet;

use super::table::{Column, Table, is_missing};
use crate::error::Result;

/// The level that a cell names. `none` is one, as of a treatment.
fn level(cell: &str) -> Option<&str> {
    (cell.eq_ignore_ascii_case("none") || !is_missing(cell)).then_some(cell)
}

/// The levels of a column, in order. A column that is mostly numbers has none,
/// so that a typing error in it is reported.
pub fn levels(table: &Table, column: usize) -> Vec<String> {
    let cells = match &table.columns[column].1 {
        Column::Text(text) => {
            Vec::from_iter((table.borrowed..table.rows()).filter_map(|row| level(text.get(row))))
        }
        Column::Numbers(_) => Vec::new(),
    };
    // A number with a unit or a stray sign is no level either.
    let is_word = |cell: &&&str| table.parse(cell).is_none() && !cell.starts_with(['<', '>']);
    let words = table.comm.count(cells.iter().filter(is_word).count());
    if 2 * words <= table.comm.count(cells.len()) {
        return Vec::new();
    }
    let own = BTreeSet::from_iter(cells).into_iter().map(String::from);
    table.comm.distinct(own.collect())
}

/// The number of a cell's level, unless the cell is missing.
pub fn number(table: &Table, row: usize, column: usize, levels: &[String]) -> Result<Option<f64>> {
    let cell = table.cell(row, column);
    let number = |name: &str| match levels.binary_search_by(|known| known.as_str().cmp(name)) {
        Ok(number) => Ok(number as f64),
        Err(_) => {
            let problem = format!(
                "is a level that the fit did not see: use one of {}, or fit again with it",
                crate::text::some_of(levels)
            );
            Err(table.complaint(row, column, &problem))
        }
    };
    level(&cell).map(number).transpose()
}
