//! A model file's text with only some of its observations.

use std::io::{self, BufRead, BufReader, Read};
use std::ops::Range;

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

/// Whether a list that opens within these levels has an item for each observation.
fn is_column(levels: &[Level]) -> bool {
    let keys = || levels.iter().map(|level| level.key.as_slice());
    let columns: [&[&str]; 4] = [&["stamps"], &["values"], &["variances"], &["covariates", ""]];
    columns.iter().any(|column| {
        keys().eq(["model", "sample", "record"].iter().chain(*column).map(|key| key.as_bytes()))
    })
}

/// Keeps these rows of each column. Text that is not JSON passes through, for the parser to refuse.
pub fn sift(file: impl Read, keep: Range<usize>) -> io::Result<Sifted> {
    let (mut reader, mut text, mut checksum, mut rows) =
        (BufReader::new(file), Vec::new(), Checksum::default(), 0);
    let (mut levels, mut string, mut quoted, mut escaped) = (Vec::<Level>::new(), Vec::new(), false, false);
    // The level of the column that is open.
    let mut column = None;
    while let bytes @ [_, ..] = reader.fill_buf()? {
        let mut summed = Vec::with_capacity(bytes.len());
        for &byte in bytes {
            let (depth, mut divides) = (levels.len(), false);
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
                    (level.commas, divides) = (level.commas + 1, column == Some(depth - 1))
                }
                (b'[' | b'{', _) => {
                    column = column.or_else(|| is_column(&levels).then_some(depth));
                    levels.push(Level::default());
                }
                (b']' | b'}', Some(level)) => {
                    rows = column.take_if(|own| *own == depth - 1).map_or(rows, |_| level.commas + 1);
                    levels.pop();
                }
                _ => (),
            }
            if depth.max(levels.len()) > 1 && levels.first().is_some_and(|top| top.key == b"model") {
                summed.push(byte);
            }
            // The comma before the first row that is kept goes with the rows before it.
            let row = column.filter(|&own| own < depth).map(|own| levels[own].commas);
            if row.is_none_or(|row| keep.contains(&row) && !(divides && row == keep.start)) {
                text.push(byte);
            }
        }
        let length = bytes.len();
        checksum.add(&summed);
        reader.consume(length);
    }
    Ok(Sifted { text, checksum: checksum.value(), rows })
}
