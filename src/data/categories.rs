//! Covariates that are text. A reading holds the number of its level.

use super::table::{Column, Table, is_missing, is_number};
use crate::error::Result;

/// The level that a cell names. `none` is one, as of a treatment.
fn level(cell: &str) -> Option<&str> {
    (cell.eq_ignore_ascii_case("none") || !is_missing(cell)).then_some(cell)
}

/// The levels of a column, in order. A column that is mostly numbers has none,
/// so that a typing error in it is reported.
pub fn levels(table: &Table, column: usize) -> Vec<String> {
    let rows = table.borrowed..table.rows();
    // Each entry that is a level, with the number of its rows.
    let cells = match &table.columns[column].1 {
        Column::Text(text) => {
            let mut counts = vec![0; text.entries().len()];
            text.codes[rows]
                .iter()
                .for_each(|&code| counts[code as usize] += 1);
            let used = text.entries().zip(counts).filter(|entry| entry.1 > 0);
            Vec::from_iter(used.filter_map(|(cell, count)| Some((level(cell)?, count))))
        }
        Column::Numbers(_) => Vec::new(),
    };
    let count = |is_counted: fn(&str) -> bool| {
        let counted = cells.iter().filter(|cell| is_counted(cell.0));
        table.comm.count(counted.map(|cell| cell.1).sum())
    };
    // A number with a unit or a stray sign is no level either.
    if 2 * count(|cell| !is_number(cell) && !cell.starts_with(['<', '>'])) <= count(|_| true) {
        return Vec::new();
    }
    table
        .comm
        .distinct(cells.iter().map(|cell| cell.0.into()).collect())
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
            Err(table.bad_cell(row, column, &problem))
        }
    };
    level(&cell).map(number).transpose()
}
