//! The tables in a zip archive, as one.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::extension;
use super::table::{Format, Reader};
use crate::data::Table;
use crate::data::time::TimeColumns;
use crate::error::{Error, Result, input, require};
use crate::text::some_of;

/// The endings of tables. A file that ends otherwise is one if it reads as one, or looks like one.
const TABLES: [&str; 9] = [
    "csv", "tsv", "nc", "nc4", "cdf", "parquet", "xlsx", "gz", "zst",
];

/// Whether a file starts as a table does: in one of the binary formats, or as text with far more
/// digits than prose or a page has.
fn looks_like_table(head: &[u8]) -> bool {
    let count = |is_such: fn(&u8) -> bool| head.iter().filter(|byte| is_such(byte)).count();
    let is_markup = matches!(head.trim_ascii_start().first(), Some(b'<' | b'{' | b'%'));
    Format::of(head) != Format::Text && Format::of(head) != Format::Zip
        || !is_markup && 4 * count(u8::is_ascii_digit) > count(u8::is_ascii_graphic)
}

/// Whether a table has the columns of another, but for at most one that is spelt otherwise.
fn is_like(table: &Table, other: &Table) -> bool {
    let unlike = table.names().filter(|name| other.find(&[name]).is_none());
    table.columns.len() == other.columns.len() && unlike.count() <= 1
}

/// Whether a table has rows with times, in the usual columns or the one that `data.time` names.
fn has_readings(table: &Table, reader: Reader) -> bool {
    let named = reader
        .request
        .and_then(|request| request.options.time.as_deref());
    let is_timed = match named.and_then(|names| names.split(',').next()) {
        Some(name) => table.find(&[name.trim()]).is_some(),
        None => TimeColumns::are_in(table),
    };
    is_timed && table.rows() > 0
}

pub fn read(source: &str, file: File, reader: Reader) -> Result<Table> {
    let damaged = |cause| {
        input!("{source}: the zip file cannot be read ({cause}): unpack it, or copy it again")
    };
    let mut archive = zip::ZipArchive::new(file).map_err(damaged)?;
    let mut names = Vec::new();
    for k in 0..archive.len() {
        let name = archive
            .by_index_raw(k)
            .map_err(damaged)?
            .name_raw()
            .to_vec();
        names.push((String::from_utf8_lossy(&name).into_owned(), k));
    }
    let is_hidden = |part: &str| {
        part.is_empty() || part.starts_with("._") || ["__MACOSX", ".DS_Store"].contains(&part)
    };
    names.retain(|(name, _)| !name.split('/').any(is_hidden));
    names.sort();
    let mut tables = Vec::new();
    let mut left_out = Vec::new();
    let mut held = 0.0;
    for (name, k) in names {
        /// Enough of a file to see past its comments.
        const HEAD: u64 = 1 << 16;
        let mut part = archive.by_index(k).map_err(damaged)?;
        let (size, inner) = (part.size(), format!("{source}/{name}"));
        let mut head = Vec::new();
        let begun = (&mut part).take(HEAD).read_to_end(&mut head);
        begun.map_err(|cause| super::damaged(&inner, cause))?;
        let is_named_so = TABLES.contains(&extension(Path::new(&name)).as_str());
        let is_readme = !is_named_so && name.to_lowercase().contains("readme");
        let is_table = is_named_so || looks_like_table(&head) && !is_readme;
        let table = match reader.stream(&inner, &mut head.chain(part), Some(size)) {
            Ok(table) if is_table || !is_readme && has_readings(&table, reader) => table,
            Err(error) if is_table || matches!(error, Error::TooLarge { .. }) => return Err(error),
            _ => {
                left_out.push(name);
                continue;
            }
        };
        held += table.bytes();
        reader
            .memory
            .check(held, &format!("reading {source}"), crate::memory::READ_LESS)?;
        tables.push((name, table));
    }
    require!(!tables.is_empty(), "{source}: the zip file holds no table");
    // A list of stations may lie beside their readings.
    let timed = Vec::from_iter(
        tables
            .iter()
            .map(|own| &own.1)
            .filter(|own| has_readings(own, reader)),
    );
    let is_kept = |table: &Table| {
        let is_like_one = timed.iter().any(|own| is_like(table, own));
        timed.is_empty() || is_like_one || has_readings(table, reader)
    };
    let mut is_kept = Vec::from_iter(tables.iter().map(|own| is_kept(&own.1))).into_iter();
    let (kept, others): (Vec<_>, Vec<_>) = tables
        .into_iter()
        .partition(|_| is_kept.next() == Some(true));
    left_out.extend(others.into_iter().map(|own| own.0));
    let mut table = Table::joined(kept.into_iter().map(|own| own.1).collect())?;
    if !left_out.is_empty() {
        table.notes.push(format!(
            "{source}: these files hold no readings, and were left out: {}",
            some_of(&left_out)
        ));
    }
    Ok(table)
}
