//! Cutting text into blocks of whole rows, which threads can parse apart.

use std::io::{self, Read};

use memchr::{memchr_iter, memrchr};

/// The bytes in a block, unless one row is longer.
const BLOCK: u64 = 1 << 22;
pub const LONGEST_ROW: usize = 16 << 20;

pub struct Block {
    pub bytes: Vec<u8>,
    /// The number of its first line.
    pub line: usize,
}

/// Why a row has no end, and the line on which it starts.
pub enum Unended {
    Unreadable(io::Error),
    Long(usize),
    Quoted(usize),
}

pub struct Blocks<R> {
    reader: R,
    pub delimiter: u8,
    /// Whether lines end in a carriage return alone.
    has_returns: bool,
    /// What has been read and not yet handed on, and the number of its first line.
    pub rest: Vec<u8>,
    line: usize,
    is_at_end: bool,
}

/// The end of the last whole row, and whether a quote is still open.
fn last_row_end(bytes: &[u8], delimiter: u8) -> (usize, bool) {
    let mut end = 0;
    // Where the text outside quotes began, unless one is open.
    let mut outside = Some(0);
    let mut pass = |from: usize, to: usize| {
        end = memrchr(b'\n', &bytes[from..to]).map_or(end, |k| from + k + 1)
    };
    for k in memchr_iter(b'"', bytes) {
        outside = match outside {
            None => Some(k + 1),
            // A quote opens a cell at its start, or goes on with one that it has just closed.
            Some(from) if k == from || [delimiter, b'\n'].contains(&bytes[k - 1]) => {
                pass(from, k);
                None
            }
            from => from,
        };
    }
    outside.inspect(|&from| pass(from, bytes.len()));
    (end, outside.is_none())
}

impl<R: Read> Blocks<R> {
    /// Reads the first bytes into `rest`.
    pub fn new(reader: R) -> io::Result<Self> {
        let mut blocks = Self {
            reader,
            delimiter: b',',
            has_returns: false,
            rest: Vec::new(),
            line: 1,
            is_at_end: false,
        };
        blocks.fill()?;
        blocks.has_returns = !blocks.rest.contains(&b'\n');
        blocks.end_lines();
        if blocks.rest.starts_with(b"\xef\xbb\xbf") {
            blocks.rest.drain(..3);
        }
        Ok(blocks)
    }

    fn end_lines(&mut self) {
        if self.has_returns {
            self.rest
                .iter_mut()
                .filter(|byte| **byte == b'\r')
                .for_each(|byte| *byte = b'\n');
        }
    }

    fn fill(&mut self) -> io::Result<()> {
        self.rest.reserve(BLOCK as usize);
        self.is_at_end =
            (&mut self.reader).take(BLOCK).read_to_end(&mut self.rest)? < BLOCK as usize;
        self.end_lines();
        Ok(())
    }

    pub fn next(&mut self) -> Result<Option<Block>, Unended> {
        loop {
            let (end, is_open) = last_row_end(&self.rest, self.delimiter);
            let end = if self.is_at_end && !is_open {
                self.rest.len()
            } else {
                end
            };
            let is_long =
                memchr::memchr(b'\n', &self.rest).unwrap_or(self.rest.len()) > LONGEST_ROW;
            if end > 0 && !is_long {
                let rest = self.rest.split_off(end);
                let block = Block {
                    bytes: std::mem::replace(&mut self.rest, rest),
                    line: self.line,
                };
                self.line += memchr_iter(b'\n', &block.bytes).count();
                return Ok(Some(block));
            }
            match (self.is_at_end || self.rest.len() > LONGEST_ROW, is_open) {
                (false, _) => self.fill().map_err(Unended::Unreadable)?,
                (true, true) => return Err(Unended::Quoted(self.line)),
                (true, false) if self.rest.is_empty() => return Ok(None),
                (true, false) => return Err(Unended::Long(self.line)),
            }
        }
    }
}
