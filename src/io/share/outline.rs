//! An outline of a JSON file, by which a reader can pass over parts of a long
//! list without reading them. Each rank outlines its share of the file.

use std::io::{self, BufRead, Read, Seek, SeekFrom};
use std::ops::Range;

use serde::{Deserialize, Serialize};

use crate::model::Checksum;

/// Some bytes that end with a comma, or with the file. All but `bytes` holds
/// only if they begin outside a string.
#[derive(Serialize, Deserialize)]
pub struct Block {
    pub bytes: Range<u64>,
    /// The depth of brackets at the end and at its least, less that at the start.
    pub depth: i64,
    pub least: i64,
    /// The commas at the least depth.
    pub commas: usize,
    pub ends_quoted: bool,
    pub checksum: Checksum,
}

/// Whether some JSON has come to be within a string.
#[derive(Default)]
pub struct Quoting {
    pub quoted: bool,
    escaped: bool,
}

impl Quoting {
    pub fn take(&mut self, byte: u8) {
        self.quoted ^= byte == b'"' && !self.escaped;
        self.escaped = byte == b'\\' && !self.escaped;
    }
}

impl Block {
    fn of(text: &[u8], start: u64) -> Self {
        let mut quoting = Quoting::default();
        let mut depth = 0;
        let mut least = 0;
        let mut commas = 0;
        for &byte in text {
            quoting.take(byte);
            let is = |marks: &[u8]| !quoting.quoted & marks.contains(&byte);
            depth += i64::from(is(b"[{")) - i64::from(is(b"]}"));
            if depth < least {
                least = depth;
                commas = 0;
            }
            commas += usize::from(is(b",") & (depth == least));
        }
        let mut checksum = Checksum::default();
        checksum.add(text);
        Self {
            bytes: start..start + text.len() as u64,
            depth,
            least,
            commas,
            ends_quoted: quoting.quoted,
            checksum,
        }
    }
}

/// The blocks with these numbers. Block k begins after the first comma from byte
/// k × `length` on.
pub fn blocks(
    mut file: impl BufRead + Seek,
    numbers: Range<usize>,
    length: usize,
) -> io::Result<Vec<Block>> {
    let mut start = file.seek(SeekFrom::Start((numbers.start * length) as u64))?;
    if numbers.start > 0 {
        start += file.skip_until(b',')? as u64;
    }
    let mut blocks = Vec::new();
    let mut text = Vec::new();
    for number in numbers {
        let Some(rest) = (((number + 1) * length) as u64).checked_sub(start) else {
            continue;
        };
        text.clear();
        file.by_ref().take(rest).read_to_end(&mut text)?;
        file.read_until(b',', &mut text)?;
        blocks.push(Block::of(&text, start));
        start += text.len() as u64;
    }
    Ok(blocks)
}
