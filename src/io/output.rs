//! Outputs that take the place of any earlier file only when they are complete.

use std::fs::File;
use std::io::{BufWriter, Seek, Write};
use std::path::{Path, PathBuf};

use crate::communicator::Ranks;
use crate::error::{Error, Result, require};

pub struct Output {
    path: PathBuf,
    /// `None` on every rank but the first.
    writer: Option<BufWriter<File>>,
    /// A device or a pipe is written in place. Anything else goes to a file
    /// with no name, so that a process which is killed leaves nothing behind.
    in_place: bool,
}

fn folder(path: &Path) -> &Path {
    path.parent()
        .filter(|folder| !folder.as_os_str().is_empty())
        .unwrap_or(Path::new("."))
}

impl Output {
    pub fn create(path: &Path) -> Result<Self> {
        if Ranks::place().0 > 0 {
            return Ok(Self {
                path: path.into(),
                writer: None,
                in_place: true,
            });
        }
        require!(
            !path.is_dir(),
            "cannot write {}: it is a folder. Give a file's name",
            path.display()
        );
        let in_place = path.exists() && !path.is_file();
        let target = std::fs::canonicalize(path)
            .ok()
            .filter(|_| !in_place)
            .unwrap_or(path.into());
        require!(
            folder(&target).is_dir(),
            "cannot write {}: there is no folder {}. Make it first",
            path.display(),
            folder(&target).display()
        );
        let file = if in_place {
            File::create(path)
        } else {
            tempfile::tempfile_in(folder(&target))
        };
        let file = file.map_err(|source| Error::Write {
            path: path.into(),
            source,
        })?;
        Ok(Self {
            path: target,
            writer: Some(BufWriter::with_capacity(1 << 16, file)),
            in_place,
        })
    }

    pub fn write(
        &mut self,
        write: impl FnOnce(&mut dyn Write) -> std::io::Result<()>,
    ) -> Result<()> {
        let done = self.writer.as_mut().map_or(Ok(()), |file| write(file));
        done.map_err(|cause| self.failed(cause))
    }

    /// A file with no name, on the disk that the output is for.
    pub fn scratch(&self) -> Result<File> {
        let file = if self.in_place {
            tempfile::tempfile()
        } else {
            tempfile::tempfile_in(folder(&self.path))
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
        let Some(mut writer) = self.writer.take() else {
            return Ok(());
        };
        let done = writer.flush().and_then(|()| {
            if self.in_place {
                Ok(())
            } else {
                self.publish(writer.get_ref())
            }
        });
        done.map_err(|cause| self.failed(cause))
    }
}

/// Writes a whole file.
pub fn write(path: &Path, write: impl FnOnce(&mut dyn Write) -> std::io::Result<()>) -> Result<()> {
    let mut output = Output::create(path)?;
    output.write(write)?;
    output.finish()
}
