//! Files: tables, meshes, configurations and models. Every write is atomic.

mod archive;
pub(crate) mod boundary;
pub(crate) mod builder;
mod cells;
mod cf;
mod checkpoint;
mod config;
mod counted;
pub(crate) mod csv;
mod data;
mod exports;
pub(crate) mod gmsh;
mod guard;
mod header;
mod lock;
mod market;
mod model;
mod netcdf;
mod output;
mod paper;
mod parquet;
mod raster;
pub(crate) mod share;
mod stream;
pub(crate) mod table;
mod vtk;
mod writer;
pub(crate) mod xlsx;

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use output::Output;
pub use output::write;
pub use stream::is_standard_output;
use table::Format;
pub use writer::TableWriter;

use crate::error::{Location, Result, input};
use crate::memory::Memory;

/// The most bytes that are read from one file, after decompression, if memory
/// allows.
const LARGEST_FILE: f64 = 8e9;
/// Reading takes up to this many times a file's size in memory.
const EXPANSION: f64 = 8.0;

/// The most bytes that a file may hold if it is read whole.
fn limit(memory: Memory) -> u64 {
    LARGEST_FILE.min(memory.bytes() / EXPANSION) as u64
}

fn too_large(name: impl std::fmt::Display, limit: u64) -> crate::Error {
    input!(
        "{name}: it holds over {} MB, which is the limit here: split it, or \
         average it to a longer step",
        limit / 1_000_000
    )
}

fn unreadable(path: &Path) -> impl Fn(std::io::Error) -> crate::Error {
    move |cause| Location::unreadable(path.display(), cause)
}

/// For a file that opened, and failed later.
fn damaged(source: &str, cause: std::io::Error) -> crate::Error {
    input!("{source}: the file is damaged ({cause}): copy it again")
}

/// A file's first bytes, if it can be read again from its start. A pipe cannot.
fn head(path: &Path) -> Option<Vec<u8>> {
    let file = path.is_file().then(|| File::open(path))?.ok()?;
    BufReader::new(file).fill_buf().ok().map(<[u8]>::to_vec)
}

/// The whole of a file, decompressed if it is gzip.
fn read(path: &Path) -> Result<Vec<u8>> {
    read_within(path, limit(Memory::new(None)))
}

fn read_all(source: &str, from: impl Read, limit: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    from.take(limit + 1)
        .read_to_end(&mut bytes)
        .map_err(|cause| damaged(source, cause))?;
    if bytes.len() as u64 > limit {
        return Err(too_large(source, limit));
    }
    Ok(bytes)
}

pub(crate) fn read_within(path: &Path, limit: u64) -> Result<Vec<u8>> {
    let source = path.display().to_string();
    let mut file = BufReader::new(File::open(path).map_err(unreadable(path))?);
    if file.get_ref().metadata().map_err(unreadable(path))?.len() > limit {
        return Err(too_large(source, limit));
    }
    match Format::of(file.fill_buf().map_err(unreadable(path))?) {
        Format::Gzip => read_all(&source, flate2::read::MultiGzDecoder::new(file), limit),
        _ => read_all(&source, file, limit),
    }
}

/// The encoding that a byte-order mark or the zeros of UTF-16 show.
fn marked_encoding(bytes: &[u8]) -> Option<&'static encoding_rs::Encoding> {
    let head = &bytes[..bytes.len().min(400)];
    let has_zeros = |first: usize| {
        head.iter()
            .skip(first)
            .step_by(2)
            .filter(|&&byte| byte == 0)
            .count()
            > head.len() / 4
    };
    let wide = [(1, encoding_rs::UTF_16LE), (0, encoding_rs::UTF_16BE)]
        .into_iter()
        .find(|guess| has_zeros(guess.0));
    encoding_rs::Encoding::for_bom(bytes)
        .map(|found| found.0)
        .or(wide.map(|guess| guess.1))
}

fn is_utf16(head: &[u8]) -> bool {
    marked_encoding(head).is_some_and(|encoding| encoding != encoding_rs::UTF_8)
}

/// Text in UTF-8 or UTF-16, with or without a byte-order mark, or else in the
/// Windows code page.
fn decode(bytes: Vec<u8>) -> String {
    match marked_encoding(&bytes) {
        Some(encoding) => encoding.decode(&bytes).0.into_owned(),
        None => String::from_utf8(bytes).unwrap_or_else(|error| {
            encoding_rs::WINDOWS_1252
                .decode(error.as_bytes())
                .0
                .into_owned()
        }),
    }
}

fn read_text(path: &Path) -> Result<String> {
    read(path).map(decode)
}

/// A path's extension in lower case.
pub fn extension(path: &Path) -> String {
    path.extension().map_or(String::new(), |extension| {
        extension.to_string_lossy().to_lowercase()
    })
}
