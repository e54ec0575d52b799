//! Delimited text, as spreadsheets and loggers write it.

use std::io::Write;

use super::table::{Builder, Gap};
use crate::data::Table;
use crate::data::table::Column;
use crate::error::{Location, Result, input, require};

const LONGEST_LINE: usize = 16 << 20;

fn reader(text: &str, delimiter: u8) -> csv::Reader<&[u8]> {
    csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter)
        .from_reader(text.as_bytes())
}

/// The delimiter that cuts most of the first lines into one number of cells. A
/// comma may be a decimal mark, so it comes last.
fn delimiter(text: &str) -> Option<u8> {
    let agreement = |delimiter: u8| {
        let widths: Vec<usize> = reader(text, delimiter)
            .byte_records()
            .take(60)
            .flatten()
            .map(|record| record.len())
            .collect();
        widths
            .iter()
            .filter(|&&width| width > 1)
            .map(|width| widths.iter().filter(|other| *other == width).count())
            .max()
            .unwrap_or(0)
    };
    [b',', b'|', b';', b'\t']
        .map(|delimiter| (agreement(delimiter), delimiter))
        .into_iter()
        .max_by_key(|found| found.0)
        .filter(|found| found.0 > 0)
        .map(|found| found.1)
}

pub fn parse(source: &str, text: &str, gap: Gap) -> Result<Table> {
    require!(
        !text.bytes().take(4096).any(|byte| byte == 0),
        "{source}: this is not a text file: give CSV, xlsx or NetCDF"
    );
    let newline = if text.contains('\n') { b'\n' } else { b'\r' };
    if let Some(line) = text
        .split(newline as char)
        .position(|line| line.len() > LONGEST_LINE)
    {
        let problem = format!(
            "the line is over {} MB long: check that this is a table",
            LONGEST_LINE >> 20
        );
        return Err(Location::bad_row(source, gap.line(line + 1), problem));
    }
    // With no delimiter in sight, columns are lined up with spaces.
    let spaced;
    let (text, delimiter) = match delimiter(text) {
        Some(delimiter) => (text, delimiter),
        None => {
            spaced = text
                .lines()
                .map(|line| line.split_whitespace().collect::<Vec<_>>().join("\t") + "\n")
                .collect::<String>();
            (spaced.as_str(), b'\t')
        }
    };
    let mut reader = reader(text, delimiter);
    let mut record = csv::StringRecord::new();
    let mut builder = Builder::new(source);
    let mut line = 1;
    let mut counted = 0;
    let bytes = text.as_bytes();
    while reader
        .read_record(&mut record)
        .map_err(|cause| input!("{source}: {cause}"))?
    {
        let mut start = record
            .position()
            .map_or(counted, |position| position.byte() as usize);
        start += bytes[start..]
            .iter()
            .take_while(|byte| b"\r\n".contains(byte))
            .count();
        line += bytes[counted..start]
            .iter()
            .filter(|&&byte| byte == newline)
            .count();
        counted = start;
        builder.push(
            gap.line(line),
            &record.iter().map(restored).collect::<Vec<_>>(),
        )?;
    }
    builder.finish(gap)
}

/// Whether a spreadsheet would run this text as a formula.
fn is_formula(cell: &str) -> bool {
    cell.starts_with(['=', '+', '-', '@', '\t', '\r']) && cell.parse::<f64>().is_err()
}

/// A cell without its padding, and without the apostrophe that [`write`] puts
/// before a formula.
fn restored(cell: &str) -> &str {
    let padded = |byte: Option<u8>| byte.is_some_and(|byte| !byte.is_ascii_graphic());
    let cell = if padded(cell.bytes().next()) || padded(cell.bytes().last()) {
        cell.trim()
    } else {
        cell
    };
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
