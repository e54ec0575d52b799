//! The first sheet of a workbook that has anything on it.

use std::io::{Cursor, Read};

use calamine::{Data, Reader, Xlsx};

use super::table::{Builder, Gap};
use crate::data::Table;
use crate::error::{Result, input};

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
        other => other.to_string().trim().into(),
    }
}

/// What the parts of an archive hold in all, counted as far as a limit. The
/// sizes that it declares may be false.
fn inflated(bytes: &[u8], limit: u64) -> zip::result::ZipResult<u64> {
    let mut archive = zip::ZipArchive::new(Cursor::new(bytes))?;
    let mut size = 0;
    for part in 0..archive.len() {
        size += std::io::copy(
            &mut archive.by_index(part)?.take(limit + 1 - size),
            &mut std::io::sink(),
        )?;
    }
    Ok(size)
}

/// `limit` is the most bytes that it may hold once it is decompressed.
pub fn parse(source: &str, bytes: Vec<u8>, limit: u64) -> Result<Table> {
    const COLUMNS: usize = 16_384;
    let unreadable = |cause: &dyn std::fmt::Display| {
        input!(
            "{source}: it cannot be read as an xlsx workbook ({cause}): save \
             the sheet as CSV"
        )
    };
    let damaged = |cause| unreadable(&cause);
    if inflated(&bytes, limit).map_err(|cause| unreadable(&cause))? > limit {
        return Err(super::too_large(source, limit));
    }
    let mut workbook = Xlsx::new(Cursor::new(bytes)).map_err(damaged)?;
    let names = workbook.sheet_names();
    let mut builder = Builder::new(source);
    for name in &names {
        // Cells are taken one by one, because a sheet with one far corner
        // filled would be vast as a rectangle.
        let mut reader = workbook.worksheet_cells_reader(name).map_err(damaged)?;
        let mut cells = Vec::new();
        let mut size = 0;
        while let Some(cell) = reader.next_cell().map_err(damaged)? {
            let (row, column) = cell.get_position();
            let text = text(&cell.get_value().clone().into());
            size += text.len() as u64;
            cells.extend((!text.is_empty()).then_some((row as usize, column as usize, text)));
            if size > limit {
                return Err(super::too_large(source, limit));
            }
        }
        cells.sort_by_key(|cell| (cell.0, cell.1));
        let Some((left, right)) = cells
            .iter()
            .map(|cell| cell.1)
            .min()
            .zip(cells.iter().map(|cell| cell.1).max())
        else {
            continue;
        };
        if right >= COLUMNS
            || cells.chunk_by(|a, b| a.0 == b.0).count() as u64 * (right + 1 - left) as u64
                > limit / 8
        {
            return Err(input!(
                "{source}: the sheet `{name}` reaches column {}, far beyond \
                 its table: clear the cells out there",
                right + 1
            ));
        }
        for row in cells.chunk_by(|a, b| a.0 == b.0) {
            let mut texts = vec![""; right + 1 - left];
            row.iter().for_each(|cell| texts[cell.1 - left] = &cell.2);
            builder.push(row[0].0 + 1, &texts)?;
        }
        let mut table = builder.finish(Gap::default())?;
        table.notes.extend(
            (names.len() > 1).then(|| format!("{source}: only the sheet `{name}` was read")),
        );
        return Ok(table);
    }
    Err(input!("{source}: every sheet is empty"))
}
