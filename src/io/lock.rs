//! One writer of a file at a time.
//!
//! A write replaces the file itself, so the lock is on an empty file beside it. The system
//! frees the lock of a process that dies.

use std::ffi::OsString;
use std::fs::File;
use std::path::{Path, PathBuf};

use same_file::Handle;

use super::output::replaced_file;
use crate::communicator::Ranks;
use crate::error::{Error, Result};

pub struct Lock {
    path: PathBuf,
    _held: Handle,
}

impl Lock {
    /// Waits until no one else holds the lock of an output. A stream needs none, and nor do
    /// the ranks that do not write.
    pub fn of(output: &Path) -> Result<Option<Self>> {
        if Ranks::place().0 > 0 {
            return Ok(None);
        }
        let beside = |file: PathBuf| {
            let name = file.file_name().unwrap_or_default();
            file.with_file_name(OsString::from_iter([".".as_ref(), name, ".lock".as_ref()]))
        };
        let lock = replaced_file(output)?.map(beside).map(Self::at);
        lock.transpose().map_err(|source| Error::Write {
            path: output.into(),
            source,
        })
    }

    fn at(path: PathBuf) -> std::io::Result<Self> {
        loop {
            let file = File::options().append(true).create(true).open(&path)?;
            file.lock()?;
            let held = Handle::from_file(file)?;
            // The last holder removed its file, and another may have taken the name since.
            if Handle::from_path(&path).is_ok_and(|named| named == held) {
                return Ok(Self { path, _held: held });
            }
        }
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        _ = std::fs::remove_file(&self.path);
    }
}
