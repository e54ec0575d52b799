//! Finding a table's header among its titles, comments and units.

use std::collections::BTreeMap;

use crate::data::table::names::OF_PLACES;
use crate::data::table::{is_missing, is_number, plain_name};
use crate::data::{Unit, time};
use crate::error::{Location, Result, input};

pub fn is_datum(cell: &str) -> bool {
    !is_missing(cell) && (is_number(cell) || time::is_time(cell))
}

/// Whether a row gives units, though some of them are numbers: the `1` of a ratio, or
/// the `1e-3` of salinity. Others stand where the next row has data.
fn has_numeric_units(row: &[String], next: &[String]) -> bool {
    let is_unit = |cell: &String| ["1", "1e-3", "1e-6", "1e-9", "0.001"].contains(&cell.as_str());
    let is_word = |k: usize| !is_datum(&row[k]) && (k == 0 || !is_missing(&row[k]));
    row.iter().filter(|cell| is_datum(cell)).all(is_unit)
        && (0..row.len().min(next.len())).any(|k| is_word(k) && is_datum(&next[k]))
}

/// Whether a line, or its first cell, starts a comment. `#12` may be a station.
pub fn is_comment(start: &[u8]) -> bool {
    start
        .strip_prefix(b"#")
        .is_some_and(|rest| rest.first().is_none_or(|next| b" \t\r\n#".contains(next)))
}

/// The number of cells up to the last that is filled.
pub fn width(cells: &[String]) -> usize {
    cells
        .iter()
        .rposition(|cell| !cell.is_empty())
        .map_or(0, |last| last + 1)
}

fn filled(cells: &[String]) -> usize {
    cells.iter().filter(|cell| !cell.is_empty()).count()
}

fn data(cells: &[String]) -> usize {
    cells.iter().filter(|cell| is_datum(cell)).count()
}

/// How many of some cells are usual names of columns.
fn usual_names(cells: &[String]) -> usize {
    const OTHERS: [&str; 8] = [
        "time",
        "date",
        "datetime",
        "timestamp",
        "year",
        "yy",
        "yyyymmdd",
        "value",
    ];
    let is_usual = |cell: &&String| {
        let name = plain_name(cell);
        OF_PLACES
            .concat()
            .iter()
            .chain(&OTHERS)
            .any(|usual| *usual == name)
    };
    cells.iter().filter(is_usual).count()
}

pub struct Header {
    /// Its position among the rows.
    pub row: usize,
    pub names: Vec<String>,
    /// The rows between it and the data, and the known units that they give.
    pub unit_rows: usize,
    pub units: BTreeMap<String, String>,
}

impl Header {
    /// It is the first row that is about as full as the data below it. If that row holds data
    /// itself, it is a comment above with a name for each cell, as weather services write it.
    /// Each row has its line. Where `is_spaced`, a comment's mark is a cell of its own.
    pub fn find(source: &str, rows: &[(usize, Vec<String>)], is_spaced: bool) -> Result<Self> {
        let unmarked = |row: usize| {
            let mut cells = rows[row].1.clone();
            let was_comment = is_comment(cells[0].as_bytes());
            cells[0] = cells[0].trim_start_matches(['#', ' ']).into();
            if is_spaced && was_comment && cells.len() > 1 {
                cells.remove(0);
            }
            cells
        };
        let is_plain = |row: &usize| !is_comment(rows[*row].1[0].as_bytes());
        let plain = Vec::from_iter((0..rows.len()).filter(is_plain));
        let later = plain[plain.len() / 2..].iter();
        let full = later.map(|&row| filled(&rows[row].1)).min().unwrap_or(0);
        let usual = plain.last().map_or(0, |&row| width(&rows[row].1));
        let is_full = |cells: &[String]| {
            filled(cells) + usize::from(cells[0].is_empty() && filled(cells) > 1) >= full.max(usual)
        };
        let first = plain.iter().copied().find(|&row| is_full(&rows[row].1));
        let first = first.or(plain.first().copied());
        let mut row = first.ok_or_else(|| input!("{source}: the file has no rows"))?;
        if data(&rows[row].1) > 0 && usual_names(&unmarked(row)) == 0 {
            let count = rows[row].1.len();
            let names_all =
                |own: &usize| (usual..=count.max(usual)).contains(&width(&unmarked(*own)));
            let comments = (0..plain[0]).filter(names_all);
            row = comments
                .max_by_key(|&own| usual_names(&unmarked(own)))
                .unwrap_or(row);
        }
        let names = unmarked(row);
        if data(&names) >= filled(&names) && !names[0].is_empty() {
            let problem = "the first row holds data: add a header that names the columns";
            return Err(Location::bad_row(source, rows[row].0, problem));
        }
        // Rows of units have no number or date in them, though the rows below do.
        let below = &rows[row + 1..];
        let has_data =
            |own: &(usize, Vec<String>)| data(&own.1) > 0 && !is_comment(own.1[0].as_bytes());
        let mut unit_rows = below.iter().position(has_data).unwrap_or(0);
        if let [own, next, ..] = &below[unit_rows..] {
            unit_rows += usize::from(has_numeric_units(&own.1, &next.1));
        }
        let units =
            (row + 1..=row + unit_rows).flat_map(|own| names.iter().cloned().zip(unmarked(own)));
        Ok(Self {
            row,
            units: units.filter(|own| Unit::parse(&own.1).is_some()).collect(),
            names,
            unit_rows,
        })
    }
}
