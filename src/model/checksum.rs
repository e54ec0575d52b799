//! The CRC-32 of some JSON without its white space, so that a file may be laid
//! out afresh.

use std::io::{self, BufWriter, Write};

use crc32fast::Hasher;
use serde::{Deserialize, Serialize};

#[derive(Default, Serialize, Deserialize)]
pub struct Checksum {
    crc: u32,
    length: u64,
}

impl Checksum {
    pub fn of(text: &[u8]) -> u32 {
        let mut checksum = Self::default();
        checksum.add(text);
        checksum.value()
    }

    pub fn add(&mut self, text: &[u8]) {
        let mut hasher = self.hasher();
        for part in text.split(u8::is_ascii_whitespace) {
            hasher.update(part);
            self.length += part.len() as u64;
        }
        self.crc = hasher.finalize();
    }

    /// Adds the text that another was made from.
    pub fn append(&mut self, other: &Self) {
        let mut hasher = self.hasher();
        hasher.combine(&other.hasher());
        self.crc = hasher.finalize();
        self.length += other.length;
    }

    fn hasher(&self) -> Hasher {
        Hasher::new_with_initial_len(self.crc, self.length)
    }

    pub fn value(self) -> u32 {
        self.crc
    }

    /// Writes a value as JSON without holding the text, and returns its
    /// checksum.
    pub fn writing(out: impl Write, value: &impl Serialize) -> io::Result<u32> {
        let mut writer = BufWriter::new(Summing(Self::default(), out));
        serde_json::to_writer(&mut writer, value)?;
        Ok(writer.into_inner()?.0.value())
    }
}

struct Summing<W>(Checksum, W);

impl<W: Write> Write for Summing<W> {
    fn write(&mut self, text: &[u8]) -> io::Result<usize> {
        self.1
            .write(text)
            .inspect(|&count| self.0.add(&text[..count]))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.1.flush()
    }
}
