//! How far the reading of a file has come, whatever unpacks it on the way.

use std::cell::Cell;
use std::io::Read;

pub struct Progress {
    read: Cell<u64>,
    /// A pipe has none.
    size: Option<u64>,
}

struct Counted<'a, R>(R, &'a Progress);

impl Progress {
    pub fn new(size: Option<u64>) -> Self {
        Self {
            read: Cell::new(0),
            size,
        }
    }

    /// The same bytes, counted as they are read.
    pub fn counting(&self, bytes: impl Read) -> impl Read {
        Counted(bytes, self)
    }

    /// The size of the file over that of what has been read.
    pub fn growth(&self) -> Option<f64> {
        Some((self.size? as f64 / self.read.get() as f64).max(1.0))
    }
}

impl<R: Read> Read for Counted<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        let count = self.0.read(buffer)?;
        self.1.read.set(self.1.read.get() + count as u64);
        Ok(count)
    }
}
