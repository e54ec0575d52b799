//! A model file's text with only some of its observations.

use std::io::{self, Read, Seek, SeekFrom};

use super::outline::{Block, Quoting};
use crate::model::Checksum;

#[derive(Default)]
pub struct Sifted {
    pub text: Vec<u8>,
    /// These two are of the whole model.
    pub checksum: Checksum,
    pub rows: usize,
}

/// The lists that grow with the data.
#[derive(Clone, Copy, PartialEq)]
pub enum List {
    Rows,
    Places,
}

impl List {
    /// The one that opens under these keys, if any does.
    fn under(keys: &[Vec<u8>]) -> Option<Self> {
        let keys: Vec<&[u8]> = keys.iter().take(6).map(Vec::as_slice).collect();
        match keys.strip_prefix(&[b"model".as_slice(), b"sample", b"record"])? {
            [b"stamps" | b"values" | b"variances"] | [b"covariates", b""] => Some(Self::Rows),
            [b"places"] => Some(Self::Places),
            _ => None,
        }
    }
}

/// A reader's place in one of those lists.
struct Cursor {
    list: List,
    item: usize,
    /// The brackets that are open within the item.
    depth: i64,
    kept: bool,
    /// Whether this item or an earlier one was kept.
    begun: bool,
}

struct Sieve<F> {
    keep: F,
    sifted: Sifted,
    quoting: Quoting,
    /// The last string outside the lists.
    string: Vec<u8>,
    /// For each bracket that is open, the key whose value is being read. A list
    /// has none.
    keys: Vec<Vec<u8>>,
    cursor: Option<Cursor>,
}

impl<F: Fn(List, usize) -> bool> Sieve<F> {
    /// Moves over a block that lies within a list, if its items are all kept or all
    /// left out, and says which.
    fn pass_over(&mut self, block: &Block) -> Option<bool> {
        let cursor = self.cursor.as_mut()?;
        let least = cursor.depth + block.least;
        if self.quoting.quoted || block.ends_quoted || least < 0 {
            return None;
        }
        let last = cursor.item + if least == 0 { block.commas } else { 0 };
        if (cursor.item..=last).any(|item| (self.keep)(cursor.list, item) != cursor.kept) {
            return None;
        }
        cursor.item = last;
        cursor.depth += block.depth;
        self.sifted.checksum.append(&block.checksum);
        Some(cursor.kept)
    }

    fn read(&mut self, text: &[u8]) {
        let mut summed = Vec::with_capacity(text.len());
        for &byte in text {
            let depth = self.keys.len();
            self.quoting.take(byte);
            let copied = self.within_list(byte).unwrap_or_else(|| {
                self.outside_lists(byte);
                true
            });
            self.sifted.text.extend(copied.then_some(byte));
            let in_model = depth.max(self.keys.len()) > 1 && self.keys[0] == b"model";
            summed.extend(in_model.then_some(byte));
        }
        self.sifted.checksum.add(&summed);
    }

    /// Whether a byte is kept. `None` if it is of no list, or closes one.
    fn within_list(&mut self, byte: u8) -> Option<bool> {
        let cursor = self.cursor.as_mut()?;
        match (byte, cursor.depth) {
            _ if self.quoting.quoted => (),
            (b',', 0) => {
                let follows = cursor.begun;
                cursor.item += 1;
                cursor.kept = (self.keep)(cursor.list, cursor.item);
                cursor.begun |= cursor.kept;
                return Some(follows && cursor.kept);
            }
            (b']' | b'}', 0) => {
                if cursor.list == List::Rows {
                    self.sifted.rows = cursor.item + 1;
                }
                self.cursor = None;
                return None;
            }
            (b'[' | b'{', _) => cursor.depth += 1,
            (b']' | b'}', _) => cursor.depth -= 1,
            _ => (),
        }
        Some(cursor.kept)
    }

    fn outside_lists(&mut self, byte: u8) {
        match (byte, self.keys.last_mut()) {
            (b'"', _) if self.quoting.quoted => self.string.clear(),
            _ if self.quoting.quoted => self.string.push(byte),
            (b':', Some(key)) => key.clone_from(&self.string),
            (b'[' | b'{', _) => {
                self.cursor = List::under(&self.keys).map(|list| {
                    let kept = (self.keep)(list, 0);
                    Cursor {
                        list,
                        item: 0,
                        depth: 0,
                        kept,
                        begun: kept,
                    }
                });
                self.keys.push(Vec::new());
            }
            (b']' | b'}', _) => _ = self.keys.pop(),
            _ => (),
        }
    }
}

/// Keeps the items of those lists that `keep` asks for, and reads few of the
/// others. Text that is not JSON passes through, for the parser to refuse.
pub fn sift(
    mut file: impl Read + Seek,
    outline: &[Block],
    keep: impl Fn(List, usize) -> bool,
) -> io::Result<Sifted> {
    let mut sieve = Sieve {
        keep,
        sifted: Sifted::default(),
        quoting: Quoting::default(),
        string: Vec::new(),
        keys: Vec::new(),
        cursor: None,
    };
    let mut text = Vec::new();
    for block in outline {
        let kept = sieve.pass_over(block);
        if kept == Some(false) {
            continue;
        }
        text.resize((block.bytes.end - block.bytes.start) as usize, 0);
        file.seek(SeekFrom::Start(block.bytes.start))?;
        file.read_exact(&mut text)?;
        match kept {
            Some(_) => sieve.sifted.text.extend(&text),
            None => sieve.read(&text),
        }
    }
    Ok(sieve.sifted)
}
