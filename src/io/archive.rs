//! The tables in a zip archive or a folder, as one.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::table::{Format, Reader};
use super::{exports, extension, unreadable};
use crate::data::table::names::STATION;
use crate::data::time::TimeColumns;
use crate::data::{Axes, Table};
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
    let mut files = Files::new(source, reader);
    names.sort();
    for (name, k) in names.into_iter().filter(|own| !is_hidden(&own.0)) {
        let part = archive.by_index(k).map_err(damaged)?;
        files.add(name, part.size(), part)?;
    }
    files.joined()
}

/// The same for the files in a folder.
pub fn read_folder(folder: &Path, reader: Reader) -> Result<Table> {
    let source = folder.display().to_string();
    let entries = folder
        .read_dir()
        .and_then(Iterator::collect::<std::io::Result<Vec<_>>>)
        .map_err(unreadable(folder))?;
    let mut paths = Vec::from_iter(
        entries
            .iter()
            .map(|entry| entry.path())
            .filter(|path| path.is_file()),
    );
    paths.sort();
    let mut files = Files::new(source.trim_end_matches('/'), reader);
    for path in paths {
        let name = path
            .file_name()
            .unwrap_or_default()
            .to_string_lossy()
            .into_owned();
        if !name.starts_with('.') {
            let file = File::open(&path).map_err(unreadable(&path))?;
            files.add(
                name,
                file.metadata().map_err(unreadable(&path))?.len(),
                file,
            )?;
        }
    }
    files.joined()
}

fn is_hidden(name: &str) -> bool {
    name.split('/').any(|part| {
        part.is_empty() || part.starts_with("._") || ["__MACOSX", ".DS_Store"].contains(&part)
    })
}

/// The files of an archive or a folder, as far as they have been read.
struct Files<'a> {
    source: &'a str,
    reader: Reader<'a>,
    tables: Vec<(String, Table)>,
    left_out: Vec<String>,
    held: f64,
}

impl<'a> Files<'a> {
    fn new(source: &'a str, reader: Reader<'a>) -> Self {
        Self {
            source,
            reader,
            tables: Vec::new(),
            left_out: Vec::new(),
            held: 0.0,
        }
    }

    fn add(&mut self, name: String, size: u64, mut file: impl Read) -> Result<()> {
        /// Enough of a file to see past its comments.
        const HEAD: u64 = 1 << 16;
        let Self { source, reader, .. } = *self;
        if exports::is_paperwork(&name) {
            return Ok(());
        }
        let inner = format!("{source}/{name}");
        let mut head = Vec::new();
        let begun = (&mut file).take(HEAD).read_to_end(&mut head);
        begun.map_err(|cause| super::damaged(&inner, cause))?;
        let is_named_so = TABLES.contains(&extension(Path::new(&name)).as_str());
        let is_readme = !is_named_so && name.to_lowercase().contains("readme");
        let is_table = is_named_so || looks_like_table(&head) && !is_readme;
        match reader.stream(&inner, &mut head.chain(file), Some(size)) {
            Ok(table) if is_table || !is_readme && has_readings(&table, reader) => {
                self.held += table.bytes();
                self.tables.push((name, table));
            }
            Err(error) if is_table || matches!(error, Error::TooLarge { .. }) => return Err(error),
            _ => self.left_out.push(name),
        }
        reader.memory.check(
            self.held,
            &format!("reading {source}"),
            crate::memory::READ_LESS,
        )
    }

    fn joined(self) -> Result<Table> {
        let Self {
            source,
            reader,
            tables,
            mut left_out,
            ..
        } = self;
        require!(!tables.is_empty(), "{source}: it holds no table");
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
        let lists_stations = |own: &(String, Table)| {
            own.1.find(STATION).is_some() && Axes::find(&own.1, false).is_some()
        };
        let (mut lists, mut others): (Vec<_>, Vec<_>) =
            others.into_iter().partition(lists_stations);
        let list = lists.pop();
        others.extend(lists);
        left_out.extend(others.into_iter().map(|own| own.0));
        let mut table = Table::joined(kept.into_iter().map(|own| own.1).collect())?;
        table.stations = list.map(|own| own.1.into()).or(table.stations);
        if !left_out.is_empty() {
            table.notes.push(format!(
                "{source}: these files hold no readings, and were left out: {}",
                some_of(&left_out)
            ));
        }
        Ok(table)
    }
}
