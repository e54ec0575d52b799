//! The sheet of a workbook that holds the table.

use std::fs::File;
use std::io::{BufReader, Read};

use calamine::{Data, Reader, SheetType, Xlsx};

use super::builder::{Builder, SkippedLines};
use crate::data::table::{Column, Content, write_duration};
use crate::data::time::{DAY, TimeColumns};
use crate::data::{Axes, Request, Table};
use crate::error::{Error, Result, input, require};
use crate::text::some_of;

fn text(cell: &Data) -> String {
    match cell {
        Data::DateTime(stamp) if stamp.is_datetime() => match stamp.to_ymd_hms_milli() {
            (year, month, day, 0, 0, 0, 0) if stamp.as_f64() >= 1.0 => {
                format!("{year:04}-{month:02}-{day:02}")
            }
            (_, _, _, hour, minute, second, milli) if stamp.as_f64() < 1.0 => {
                format!("{hour:02}:{minute:02}:{second:02}.{milli:03}")
            }
            (year, month, day, hour, minute, second, milli) => {
                format!(
                    "{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}.{milli:03}"
                )
            }
        },
        Data::DateTime(elapsed) => write_duration((elapsed.as_f64() * DAY * 1e3).round() / 1e3),
        other => other.to_string().trim().into(),
    }
}

/// What the parts of an archive hold in all, counted as far as a limit. The
/// sizes that it declares may be false.
fn inflated(file: &File, limit: u64) -> zip::result::ZipResult<u64> {
    let mut archive = zip::ZipArchive::new(file)?;
    let mut size = 0;
    for part in 0..archive.len() {
        size += std::io::copy(
            &mut archive.by_index(part)?.take(limit + 1 - size),
            &mut std::io::sink(),
        )?;
    }
    Ok(size)
}

pub fn is_workbook(file: &File) -> bool {
    zip::ZipArchive::new(file)
        .is_ok_and(|archive| archive.index_for_name("[Content_Types].xml").is_some())
}

fn unreadable(source: &str, cause: impl std::fmt::Display) -> Error {
    input!("{source}: it cannot be read as an xlsx workbook ({cause}): save the sheet as CSV")
}

/// A sheet's table, unless it is empty.
fn sheet(
    source: &str,
    workbook: &mut Xlsx<BufReader<File>>,
    name: &str,
    limit: u64,
) -> Result<Option<Table>> {
    const COLUMNS: usize = 16_384;
    let damaged = |cause| unreadable(source, cause);
    // Cells are taken one by one, because a sheet with one far corner filled would be vast
    // as a rectangle.
    let mut reader = workbook.worksheet_cells_reader(name).map_err(damaged)?;
    let mut cells = Vec::new();
    let mut durations = foldhash::HashSet::default();
    let mut size = 0;
    while let Some(cell) = reader.next_cell().map_err(damaged)? {
        let (row, column) = cell.get_position();
        let value = cell.get_value().clone().into();
        let text = text(&value);
        if matches!(value, Data::DateTime(own) if own.is_duration()) {
            durations.insert(text.clone());
        }
        size += text.len() as u64;
        cells.extend((!text.is_empty()).then_some((row as usize, column as usize, text)));
        if size > limit {
            return Err(super::too_large(source, limit));
        }
    }
    cells.sort_by_key(|cell| (cell.0, cell.1));
    let columns = || cells.iter().map(|cell| cell.1);
    let Some((left, right)) = columns().min().zip(columns().max()) else {
        return Ok(None);
    };
    let rows = || cells.chunk_by(|a, b| a.0 == b.0);
    require!(
        right < COLUMNS && rows().count() as u64 * (right + 1 - left) as u64 <= limit / 8,
        "{source}: the sheet `{name}` reaches column {}, far beyond its table: clear the cells out there",
        right + 1
    );
    let mut builder = Builder::new(source, None);
    for row in rows() {
        let mut texts = vec![""; right + 1 - left];
        row.iter().for_each(|cell| texts[cell.1 - left] = &cell.2);
        builder.push(row[0].0 + 1, &texts)?;
    }
    let mut table = builder.finish(SkippedLines::default())?;
    for (_, column) in &mut table.columns {
        // As a number, a cell that shows 25:30 is 25.5.
        if let Column::Text(text) = column
            && text.entries().any(|cell| durations.contains(cell))
        {
            text.set_content(Content::Duration(3600.0));
        }
    }
    Ok(Some(table))
}

/// How much a table is like one of readings, or else of places. Notes have no column of numbers.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Likeness {
    Unreadable,
    Words,
    Numbers,
    Wanted,
}

fn likeness(table: &Table, wants_readings: bool) -> Likeness {
    let is_of_numbers = |column| {
        let sample = 0..table.rows().min(1000);
        let numbers = sample
            .clone()
            .filter(|&row| matches!(table.number(row, column), Ok(Some(_))))
            .count();
        numbers
            > sample
                .filter(|&row| table.number(row, column).is_err())
                .count()
    };
    if !(1..table.columns.len()).any(is_of_numbers) {
        Likeness::Words
    } else if if wants_readings {
        TimeColumns::are_in(table)
    } else {
        Axes::find(table, false).is_some()
    } {
        Likeness::Wanted
    } else {
        Likeness::Numbers
    }
}

/// The sheet that `data.sheet` names, or else the first that is most like what is requested.
/// `limit` is the most bytes that the file may hold once it is decompressed.
pub fn read(source: &str, file: File, request: Option<&Request>, limit: u64) -> Result<Table> {
    if inflated(&file, limit).map_err(|cause| unreadable(source, cause))? > limit {
        return Err(super::too_large(source, limit));
    }
    let mut workbook =
        Xlsx::new(BufReader::new(file)).map_err(|cause| unreadable(source, cause))?;
    let sheets = workbook
        .sheets_metadata()
        .iter()
        .filter(|sheet| sheet.typ == SheetType::WorkSheet);
    let names = Vec::from_iter(sheets.map(|sheet| sheet.name.clone()));
    let request = request.filter(|request| request.values);
    let chosen = request.and_then(|request| request.options.sheet.as_ref());
    let is_chosen = |name: &&String| chosen.is_none_or(|chosen| chosen.eq_ignore_ascii_case(name));
    require!(
        chosen.is_none() || names.iter().any(|name| is_chosen(&name)),
        "{source}: data.sheet names no sheet of it. They are: {}",
        some_of(&names)
    );
    let mut best: Option<(Likeness, &str, Result<Table>)> = None;
    for name in names.iter().filter(is_chosen) {
        let Some(table) = sheet(source, &mut workbook, name, limit).transpose() else {
            continue;
        };
        let own = table.as_ref().map_or(Likeness::Unreadable, |table| {
            likeness(table, request.is_some())
        });
        // A fault in one sheet says more than the notes on another.
        let outranks = |best: &(Likeness, _, _)| match (best.0, own) {
            (Likeness::Words, Likeness::Unreadable) => true,
            (Likeness::Unreadable, Likeness::Words) => false,
            (best, own) => own > best,
        };
        if best.as_ref().is_none_or(outranks) {
            best = Some((own, name, table));
        }
        if own == Likeness::Wanted {
            break;
        }
    }
    let (_, name, table) = best.ok_or_else(|| input!("{source}: every sheet is empty"))?;
    let mut table = table?;
    if names.len() > 1 && chosen.is_none() {
        table.notes.push(format!(
            "{source}: only the sheet `{name}` was read: data.sheet names another"
        ));
    }
    Ok(table)
}
