//! Files: tables, meshes, configurations and models. Every write is atomic.

mod boundary;
mod config;
mod csv;
mod gmsh;
mod model;
mod netcdf;
mod table;
mod writer;
mod xlsx;

use std::fs::File;
use std::io::{BufWriter, Read, Write};
use std::path::{Path, PathBuf};

pub use writer::TableWriter;

use crate::error::{Error, Result, input, require};
use crate::memory::Memory;

/// The most bytes that are read from one file, after decompression, if memory allows.
const LARGEST_FILE: f64 = 8e9;
/// Reading takes up to this many times a file's size in memory.
const EXPANSION: f64 = 8.0;

/// The whole of a file, decompressed if it is gzip.
fn read(path: &Path) -> Result<Vec<u8>> {
    let name = path.display();
    let unreadable = |cause: std::io::Error| input!("cannot read {name}: {cause}");
    let limit = LARGEST_FILE.min(Memory::new(None).bytes() / EXPANSION) as u64;
    let too_large = || {
        input!(
            "{name}: it holds over {} MB, which is the limit here: split it, or average it to a longer step",
            limit / 1_000_000
        )
    };
    let (file, mut bytes) = (File::open(path).map_err(unreadable)?, Vec::new());
    let size = file.metadata().map_err(unreadable)?.len();
    if size > limit {
        return Err(too_large());
    }
    bytes.reserve(size as usize);
    file.take(limit + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    if bytes.starts_with(&[0x1f, 0x8b]) {
        // Count first, so that a file that inflates without end costs no memory.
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
    if bytes.len() as u64 > limit { Err(too_large()) } else { Ok(bytes) }
}

/// Text in UTF-8 or UTF-16, with or without a byte-order mark, or else in the Windows code page.
fn decode(bytes: Vec<u8>) -> String {
    let zeros = |first: usize| {
        bytes.iter().take(400).skip(first).step_by(2).filter(|&&byte| byte == 0).count()
            > bytes.len().min(400) / 4
    };
    let wide = [(1, encoding_rs::UTF_16LE), (0, encoding_rs::UTF_16BE)]
        .into_iter()
        .find(|guess| zeros(guess.0))
        .map(|guess| guess.1);
    match encoding_rs::Encoding::for_bom(&bytes).map(|found| found.0).or(wide) {
        Some(encoding) => encoding.decode(&bytes).0.into_owned(),
        None => String::from_utf8(bytes)
            .unwrap_or_else(|error| encoding_rs::WINDOWS_1252.decode(error.as_bytes()).0.into_owned()),
    }
}

fn read_text(path: &Path) -> Result<String> {
    read(path).map(decode)
}

/// A path's extension in lower case.
pub fn extension(path: &Path) -> String {
    path.extension().map_or(String::new(), |extension| extension.to_string_lossy().to_lowercase())
}

/// An output that takes the place of any earlier file only when it is complete.
pub struct Output {
    path: PathBuf,
    writer: BufWriter<File>,
    /// `None` for a device or a pipe, which is written in place.
    temporary: Option<tempfile::TempPath>,
}

impl Output {
    pub fn create(path: &Path) -> Result<Self> {
        let failed = |source| Error::Write { path: path.into(), source };
        let existing = std::fs::metadata(path).ok();
        require!(
            existing.as_ref().is_none_or(|found| !found.is_dir()),
            "cannot write {}: it is a folder. Give a file's name",
            path.display()
        );
        if existing.as_ref().is_some_and(|found| !found.is_file()) {
            return Ok(Self {
                path: path.into(),
                writer: BufWriter::new(File::create(path).map_err(failed)?),
                temporary: None,
            });
        }
        let target = std::fs::canonicalize(path).unwrap_or(path.into());
        let folder =
            target.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        require!(
            folder.is_dir(),
            "cannot write {}: there is no folder {}. Make it first",
            path.display(),
            folder.display()
        );
        let made = tempfile::Builder::new()
            .prefix(".driftfield-")
            .suffix(".part")
            .make_in(folder, |path| File::create_new(path));
        let (file, temporary) = made.map_err(failed)?.into_parts();
        existing
            .into_iter()
            .try_for_each(|found| file.set_permissions(found.permissions()))
            .map_err(failed)?;
        Ok(Self { path: target, writer: BufWriter::with_capacity(1 << 16, file), temporary: Some(temporary) })
    }

    pub fn write(&mut self, write: impl FnOnce(&mut dyn Write) -> std::io::Result<()>) -> Result<()> {
        write(&mut self.writer).map_err(|source| Error::Write { path: self.path.clone(), source })
    }

    pub fn finish(mut self) -> Result<()> {
        let mut done = self.writer.flush();
        if let Some(temporary) = self.temporary {
            done = done
                .and_then(|()| self.writer.get_ref().sync_all())
                .and_then(|()| temporary.persist(&self.path).map_err(|error| error.error));
        }
        done.map_err(|source| Error::Write { path: self.path, source })
    }
}

/// Writes a whole file.
pub fn write(path: &Path, write: impl FnOnce(&mut dyn Write) -> std::io::Result<()>) -> Result<()> {
    let mut output = Output::create(path)?;
    output.write(write)?;
    output.finish()
}
