//! Delimited text, as spreadsheets and loggers write it.

mod blocks;
mod read;

use std::io::Write;

pub use read::{Context, read};

use crate::data::Table;
use crate::data::table::Column;

/// Whether a spreadsheet would run this text as a formula.
fn is_formula(cell: &str) -> bool {
    cell.starts_with(['=', '+', '-', '@', '\t', '\r']) && cell.parse::<f64>().is_err()
}

/// A cell without its padding, and without the apostrophe that [`write`] puts
/// before a formula.
#[inline]
fn restored(cell: &str) -> &str {
    let is_bare = |byte: &u8| byte.is_ascii_graphic() && *byte != b'\'';
    if cell.as_bytes().first().is_none_or(is_bare) && cell.as_bytes().last().is_none_or(is_bare) {
        return cell;
    }
    let cell = cell.trim();
    cell.strip_prefix('\'')
        .filter(|rest| is_formula(rest))
        .unwrap_or(cell)
}

fn write_text(out: &mut dyn Write, cell: &str) -> std::io::Result<()> {
    let guard = if is_formula(cell) { "'" } else { "" };
    match cell.contains([',', ';', '"', '\n', '\r', '\t']) {
        true => write!(out, "\"{guard}{}\"", cell.replace('"', "\"\"")),
        false => write!(out, "{guard}{cell}"),
    }
}

/// Numbers are written in the fewest digits that read back exactly.
pub fn write(out: &mut dyn Write, table: &Table, header: bool) -> std::io::Result<()> {
    let end = |column: usize| {
        if column + 1 == table.columns.len() {
            b"\n"
        } else {
            b","
        }
    };
    for (k, name) in table.names().enumerate().filter(|_| header) {
        write_text(out, name)?;
        out.write_all(end(k))?;
    }
    for row in 0..table.rows() {
        for (k, (_, column)) in table.columns.iter().enumerate() {
            match column {
                Column::Text(text) => write_text(out, text.get(row))?,
                Column::Numbers(numbers) => match numbers[row] {
                    number if number.is_nan() => (),
                    number if number == 0.0 || (1e-5..1e16).contains(&number.abs()) => {
                        write!(out, "{number}")?
                    }
                    number => write!(out, "{number:e}")?,
                },
            }
            out.write_all(end(k))?;
        }
    }
    Ok(())
}
