//! Outputs that take the place of any earlier file only when they are complete.

use std::fs::File;
use std::io::{BufWriter, IsTerminal, Seek, Write};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::{Path, PathBuf};

use super::stream::descriptor;
use crate::communicator::Ranks;
use crate::error::{Error, Result, require};
use crate::text::printable;

/// A writer that leaves a `TableWriter` as safe to share as a file does.
trait Stream: Write + Send + Sync + UnwindSafe + RefUnwindSafe {}

impl<T: Write + Send + Sync + UnwindSafe + RefUnwindSafe> Stream for T {}

enum Sink {
    /// A file with no name, so that a process which is killed leaves nothing behind.
    Draft(BufWriter<File>),
    /// A device, a pipe or an open descriptor, which is added to and never replaced.
    Stream(BufWriter<Box<dyn Stream>>),
    /// That of every rank but the first.
    Nowhere,
}

pub struct Output {
    path: PathBuf,
    sink: Sink,
}

/// Standard output where a person reads it.
struct Terminal;

impl Write for Terminal {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        let text = String::from_utf8_lossy(bytes);
        std::io::stdout().write_all(printable(&text).as_bytes())?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        std::io::stdout().flush()
    }
}

pub fn folder(path: &Path) -> &Path {
    path.parent()
        .filter(|folder| !folder.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}

/// The file that an output of this name replaces, unless it goes to a stream.
pub fn replaced_file(path: &Path) -> Result<Option<PathBuf>> {
    let is_descriptor = descriptor(path).is_some();
    require!(
        is_descriptor || !path.is_dir(),
        "cannot write {}: it is a folder. Give a file's name",
        path.display()
    );
    if is_descriptor || path.exists() && !path.is_file() {
        return Ok(None);
    }
    let file = path.canonicalize().unwrap_or(path.into());
    require!(
        folder(&file).is_dir(),
        "cannot write {}: there is no folder {}. Make it first",
        path.display(),
        folder(&file).display()
    );
    Ok(Some(file))
}

fn stream(path: &Path) -> std::io::Result<Box<dyn Stream>> {
    Ok(match descriptor(path) {
        Some(1) if std::io::stdout().is_terminal() => Box::new(Terminal),
        Some(1) => Box::new(std::io::stdout()),
        Some(2) => Box::new(std::io::stderr()),
        _ => Box::new(File::options().append(true).open(path)?),
    })
}

impl Output {
    pub fn create(path: &Path) -> Result<Self> {
        const BUFFER: usize = 1 << 16;
        if Ranks::place().0 > 0 {
            return Ok(Self {
                path: path.into(),
                sink: Sink::Nowhere,
            });
        }
        let file = replaced_file(path)?;
        let sink = match &file {
            Some(file) => tempfile::tempfile_in(folder(file))
                .map(|draft| Sink::Draft(BufWriter::with_capacity(BUFFER, draft))),
            None => stream(path).map(|to| Sink::Stream(BufWriter::with_capacity(BUFFER, to))),
        };
        Ok(Self {
            sink: sink.map_err(|source| Error::Write {
                path: path.into(),
                source,
            })?,
            path: file.unwrap_or(path.into()),
        })
    }

    pub fn write(
        &mut self,
        write: impl FnOnce(&mut dyn Write) -> std::io::Result<()>,
    ) -> Result<()> {
        let done = match &mut self.sink {
            Sink::Draft(draft) => write(draft),
            Sink::Stream(stream) => write(stream),
            Sink::Nowhere => Ok(()),
        };
        done.map_err(|cause| self.failed(cause))
    }

    /// A file with no name, on the disk that the output is for.
    pub fn scratch(&self) -> Result<File> {
        let file = match self.sink {
            Sink::Draft(_) => tempfile::tempfile_in(folder(&self.path)),
            _ => tempfile::tempfile(),
        };
        file.map_err(|cause| self.failed(cause))
    }

    pub fn failed(&self, source: std::io::Error) -> Error {
        Error::Write {
            path: self.path.clone(),
            source,
        }
    }

    /// Gives a finished file its name, by way of a copy beside it.
    fn publish(&self, mut file: &File) -> std::io::Result<()> {
        let mut named = tempfile::Builder::new()
            .prefix(".driftfield-")
            .suffix(".part")
            .make_in(folder(&self.path), |path| File::create_new(path))?;
        std::fs::metadata(&self.path)
            .into_iter()
            .try_for_each(|found| named.as_file().set_permissions(found.permissions()))?;
        file.rewind()?;
        std::io::copy(&mut file, named.as_file_mut())?;
        named.as_file().sync_all()?;
        named
            .persist(&self.path)
            .map(drop)
            .map_err(|error| error.error)
    }

    pub fn finish(mut self) -> Result<()> {
        self.write(|out| out.flush())?;
        match &self.sink {
            Sink::Draft(draft) => self
                .publish(draft.get_ref())
                .map_err(|cause| self.failed(cause)),
            _ => Ok(()),
        }
    }
}

/// Writes a whole file.
pub fn write(path: &Path, write: impl FnOnce(&mut dyn Write) -> std::io::Result<()>) -> Result<()> {
    let mut output = Output::create(path)?;
    output.write(write)?;
    output.finish()
}
