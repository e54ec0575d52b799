//! Files: tables, meshes, configurations and models. Every write is atomic.

mod boundary;
mod checkpoint;
mod config;
pub(crate) mod csv;
mod gmsh;
mod market;
mod model;
mod netcdf;
mod output;
pub(crate) mod share;
mod table;
mod vtk;
mod writer;
pub(crate) mod xlsx;

use std::fs::File;
use std::io::Read;
use std::path::Path;

use output::Output;
pub use output::write;
#[cfg(test)]
pub use table::Gap;
pub use writer::TableWriter;

use crate::error::{Location, Result, input};
use crate::memory::Memory;

/// The most bytes that are read from one file, after decompression, if memory
/// allows.
const LARGEST_FILE: f64 = 8e9;
/// Reading takes up to this many times a file's size in memory.
const EXPANSION: f64 = 8.0;

/// The most bytes that one file may hold.
fn limit() -> u64 {
    LARGEST_FILE.min(Memory::new(None).bytes() / EXPANSION) as u64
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

fn is_gzip(head: &[u8]) -> bool {
    head.starts_with(&[0x1f, 0x8b])
}

/// The whole of a file, decompressed if it is gzip.
fn read(path: &Path) -> Result<Vec<u8>> {
    read_within(path, limit())
}

pub(crate) fn read_within(path: &Path, limit: u64) -> Result<Vec<u8>> {
    let name = path.display();
    let too_large = || too_large(&name, limit);
    let file = File::open(path).map_err(unreadable(path))?;
    let mut bytes = Vec::new();
    let size = file.metadata().map_err(unreadable(path))?.len();
    if size > limit {
        return Err(too_large());
    }
    bytes.reserve(size as usize);
    file.take(limit + 1)
        .read_to_end(&mut bytes)
        .map_err(unreadable(path))?;
    if is_gzip(&bytes) {
        // Count first, so that a file that inflates without end costs no
        // memory.
        let damaged = |cause| input!("{name}: the gzip file is damaged ({cause}): copy it again");
        let inflated = || flate2::read::MultiGzDecoder::new(bytes.as_slice()).take(limit + 1);
        let size = std::io::copy(&mut inflated(), &mut std::io::sink()).map_err(damaged)?;
        if size > limit {
            return Err(too_large());
        }
        let mut plain = Vec::with_capacity(size as usize);
        inflated().read_to_end(&mut plain).map_err(damaged)?;
        bytes = plain;
    }
    if bytes.len() as u64 > limit {
        Err(too_large())
    } else {
        Ok(bytes)
    }
}

/// Text in UTF-8 or UTF-16, with or without a byte-order mark, or else in the
/// Windows code page.
fn decode(bytes: Vec<u8>) -> String {
    let zeros = |first: usize| {
        bytes
            .iter()
            .take(400)
            .skip(first)
            .step_by(2)
            .filter(|&&byte| byte == 0)
            .count()
            > bytes.len().min(400) / 4
    };
    let wide = [(1, encoding_rs::UTF_16LE), (0, encoding_rs::UTF_16BE)]
        .into_iter()
        .find(|guess| zeros(guess.0))
        .map(|guess| guess.1);
    match encoding_rs::Encoding::for_bom(&bytes)
        .map(|found| found.0)
        .or(wide)
    {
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
