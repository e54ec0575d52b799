//! A rank's share of the lines of delimited text.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::path::Path;

use crate::communicator::Communicator;
use crate::error::Result;
use crate::io::builder::{PREAMBLE, SkippedLines};
use crate::io::header::is_comment;
use crate::io::table::Format;
use crate::io::{limit, too_large, unreadable};

/// The first lines, which settle the header for every rank, and then the rows
/// that start within this rank's share of the bytes. `None` for a file that
/// cannot be cut at its line feeds.
pub fn share(
    path: &Path,
    gzip: bool,
    comm: Communicator,
) -> Result<Option<(Vec<u8>, SkippedLines)>> {
    let most = limit(crate::memory::Memory::new(None)) * comm.size as u64;
    let unreadable = unreadable(path);
    let open = || {
        let file = File::open(path).map_err(&unreadable)?;
        let plain: Box<dyn Read> = if gzip {
            Box::new(flate2::read::MultiGzDecoder::new(file))
        } else {
            Box::new(file)
        };
        Result::Ok(BufReader::with_capacity(1 << 16, plain.take(most + 1)))
    };
    let mut reader = open()?;
    let head = reader.fill_buf().map_err(&unreadable)?;
    if Format::of(head) != Format::Text || head.contains(&0) || !head.contains(&b'\n') {
        return Ok(None);
    }
    let size = if gzip {
        io::copy(&mut open()?, &mut io::sink())
    } else {
        path.metadata().map(|file| file.len())
    };
    match size.map_err(&unreadable)? {
        size if size > most => Err(too_large(path.display(), most)),
        size => cut(reader, size as usize, comm)
            .map(Some)
            .map_err(&unreadable),
    }
}

pub fn cut(
    mut reader: impl BufRead,
    size: usize,
    comm: Communicator,
) -> io::Result<(Vec<u8>, SkippedLines)> {
    let own = comm.share(size);
    let mut gap = SkippedLines {
        comm,
        ..SkippedLines::default()
    };
    let mut text = Vec::new();
    let mut position = 0;
    let mut leading = 2 * PREAMBLE;
    while leading > 0 || position < own.end {
        if leading == 0 {
            let is_own = position >= own.start;
            let end = if is_own { own.end } else { own.start };
            let rows = plain_rows(reader.fill_buf()?, end - position);
            if is_own {
                text.extend_from_slice(rows);
            } else {
                gap.lines += memchr::memchr_iter(b'\n', rows).count();
            }
            if let length @ 1.. = rows.len() {
                reader.consume(length);
                position += length;
                continue;
            }
        }
        let start = text.len();
        let lines = read_row(&mut reader, &mut text)?;
        let length = text.len() - start;
        if length == 0 {
            break;
        } else if leading > 0 {
            let row = text[start..].trim_ascii();
            leading -= usize::from(!row.is_empty() && !is_comment(row));
            gap.after += lines;
        } else if position < own.start {
            text.truncate(start);
            gap.lines += lines;
        }
        position += length;
    }
    Ok((text, gap))
}

/// The whole lines within the first `most` bytes that come before any quote. Each is a row.
fn plain_rows(bytes: &[u8], most: usize) -> &[u8] {
    let bytes = &bytes[..most.min(bytes.len())];
    let plain = &bytes[..memchr::memchr(b'"', bytes).unwrap_or(bytes.len())];
    &plain[..memchr::memrchr(b'\n', plain).map_or(0, |last| last + 1)]
}

/// Appends one row, which goes on past a line feed within quotes. Returns the
/// number of its lines.
fn read_row(reader: &mut impl BufRead, text: &mut Vec<u8>) -> io::Result<usize> {
    let mut lines = 0;
    let mut quoted = false;
    while let length @ 1.. = reader.read_until(b'\n', text)? {
        let line = &text[text.len() - length..];
        lines += 1;
        // A quote opens a cell only at its start, and is otherwise a character
        // like any other.
        for k in (0..length).filter(|&k| line[k] == b'"') {
            quoted = !quoted && (k == 0 || b",;|\t\"".contains(&line[k - 1]));
        }
        if !quoted {
            break;
        }
    }
    Ok(lines)
}
