//! The tables in a zip archive, as one.

use std::fs::File;
use std::path::Path;

use super::extension;
use super::table::Reader;
use crate::data::Table;
use crate::data::time::TimeColumns;
use crate::error::{Result, input, require};
use crate::text::some_of;

/// The endings of tables. Files that end otherwise are read only if there are none such.
const TABLES: [&str; 9] = [
    "csv", "tsv", "nc", "nc4", "cdf", "parquet", "xlsx", "gz", "zst",
];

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
    let is_table = |name: &str| TABLES.contains(&extension(Path::new(name)).as_str());
    let is_any_table = names.iter().any(|(name, _)| is_table(name));
    let is_wanted =
        |name: &str| is_table(name) || !is_any_table && !name.to_lowercase().contains("readme");
    let mut tables = Vec::new();
    let mut left_out = Vec::new();
    let mut held = 0.0;
    for (name, k) in names {
        if !is_wanted(&name) {
            left_out.push(name);
            continue;
        }
        let mut part = archive.by_index(k).map_err(damaged)?;
        let size = part.size();
        let table = reader.stream(&format!("{source}/{name}"), &mut part, Some(size))?;
        held += table.bytes();
        reader
            .memory
            .check(held, &format!("reading {source}"), crate::memory::READ_LESS)?;
        tables.push((TimeColumns::are_in(&table), name, table));
    }
    require!(!tables.is_empty(), "{source}: the zip file holds no table");
    // A list of stations may lie beside their readings.
    let is_any_timed = tables.iter().any(|table| table.0);
    let (kept, others): (Vec<_>, Vec<_>) = tables
        .into_iter()
        .partition(|table| table.0 == is_any_timed);
    left_out.extend(others.into_iter().map(|table| table.1));
    let mut table = Table::joined(kept.into_iter().map(|table| table.2).collect())?;
    if !left_out.is_empty() {
        table.notes.push(format!(
            "{source}: these files hold no readings, and were left out: {}",
            some_of(&left_out)
        ));
    }
    Ok(table)
}
