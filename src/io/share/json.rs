//! A model file's text with only some of its observations.

use std::io::{self, BufRead, BufReader, Read};

use crate::model::Checksum;

pub struct Sifted {
    pub text: Vec<u8>,
    /// These two are of the whole model.
    pub checksum: u32,
    pub rows: usize,
}

/// An object or a list that is open.
#[derive(Default)]
struct Level {
    /// The key whose value is being read. A list has none.
    key: Vec<u8>,
    commas: usize,
}

/// The lists that grow with the data.
#[derive(Clone, Copy, PartialEq)]
pub enum List {
    Rows,
    Places,
}

impl List {
    /// The one that opens within these levels, if any does.
    fn within(levels: &[Level]) -> Option<Self> {
        let keys: Vec<&[u8]> = levels
            .iter()
            .take(6)
            .map(|level| level.key.as_slice())
            .collect();
        match keys.strip_prefix(&[b"model".as_slice(), b"sample", b"record"])? {
            [b"stamps" | b"values" | b"variances"] | [b"covariates", b""] => Some(Self::Rows),
            [b"places"] => Some(Self::Places),
            _ => None,
        }
    }
}

/// Keeps the items of those lists that `keep` asks for. Text that is not JSON
/// passes through, for the parser to refuse.
pub fn sift(file: impl Read, keep: impl Fn(List, usize) -> bool) -> io::Result<Sifted> {
    let mut reader = BufReader::new(file);
    let mut text = Vec::new();
    let mut checksum = Checksum::default();
    let mut rows = 0;
    let mut levels = Vec::<Level>::new();
    let mut string = Vec::new();
    let mut quoted = false;
    let mut escaped = false;
    // The list that is open with its level, whether its present item is kept,
    // and whether an earlier one was.
    let mut open = None;
    let mut kept = true;
    let mut begun = false;
    while let bytes @ [_, ..] = reader.fill_buf()? {
        let mut summed = Vec::with_capacity(bytes.len());
        for &byte in bytes {
            let depth = levels.len();
            let mut copied = kept;
            let list = open
                .filter(|&(_, level)| level == depth)
                .map(|(list, _)| list);
            match (byte, levels.last_mut()) {
                (b'"', _) if !escaped => {
                    quoted = !quoted;
                    string.truncate(if quoted { 0 } else { string.len() });
                }
                _ if quoted => {
                    escaped = !escaped && byte == b'\\';
                    string.push(byte);
                }
                (b':', Some(level)) => level.key.clone_from(&string),
                (b',', Some(level)) => {
                    level.commas += 1;
                    if let Some(list) = list {
                        begun = begun || kept;
                        kept = keep(list, level.commas);
                        copied = begun && kept;
                    }
                }
                (b'[' | b'{', _) => {
                    if let Some(list) = open.is_none().then(|| List::within(&levels)).flatten() {
                        open = Some((list, depth + 1));
                        kept = keep(list, 0);
                        begun = false;
                    }
                    levels.push(Level::default());
                }
                (b']' | b'}', Some(level)) => {
                    if let Some(list) = list {
                        rows = if list == List::Rows {
                            level.commas + 1
                        } else {
                            rows
                        };
                        open = None;
                        kept = true;
                        copied = true;
                    }
                    levels.pop();
                }
                _ => (),
            }
            if depth.max(levels.len()) > 1 && levels.first().is_some_and(|top| top.key == b"model")
            {
                summed.push(byte);
            }
            text.extend(copied.then_some(byte));
        }
        let length = bytes.len();
        checksum.add(&summed);
        reader.consume(length);
    }
    Ok(Sifted {
        text,
        checksum: checksum.value(),
        rows,
    })
}
