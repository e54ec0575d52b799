//! The first sheet of a workbook that has anything on it.

use calamine::{Data, Reader, Xlsx};

use super::table::Builder;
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
                format!("{year:04}-{month:02}-{day:02}T{hour:02}:{minute:02}:{second:02}.{milli:03}")
            }
        },
        other => other.to_string().trim().into(),
    }
}

pub fn parse(source: &str, bytes: Vec<u8>) -> Result<Table> {
    let damaged =
        |cause| input!("{source}: it cannot be read as an xlsx workbook ({cause}): save the sheet as CSV");
    let mut workbook = Xlsx::new(std::io::Cursor::new(bytes)).map_err(damaged)?;
    let (names, mut builder) = (workbook.sheet_names(), Builder::new(source));
    for name in &names {
        let sheet = workbook.worksheet_range(name).map_err(damaged)?;
        let Some((top, _)) = sheet.start() else { continue };
        for (line, row) in (top as usize + 1..).zip(sheet.rows()) {
            let cells: Vec<String> = row.iter().map(text).collect();
            builder.push(line, &cells.iter().map(String::as_str).collect::<Vec<_>>())?;
        }
        let mut table = builder.finish()?;
        table.notes.extend((names.len() > 1).then(|| format!("{source}: only the sheet `{name}` was read")));
        return Ok(table);
    }
    Err(input!("{source}: every sheet is empty"))
}
