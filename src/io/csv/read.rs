//! Delimited text as a table. The file is never held whole, and its blocks are parsed
//! in parallel.

use std::io::Read;

use rayon::prelude::*;

use super::blocks::{Block, Blocks, LONGEST_ROW, Unended};
use super::restored;
use crate::data::{BYTES_PER_READING, Table};
use crate::error::{Error, Location, Result, input, require};
use crate::io::builder::{Builder, SkippedLines};
use crate::io::counted::Progress;
use crate::io::header::is_comment;
use crate::io::{decode, is_utf16};
use crate::memory::{Memory, READ_LESS};

/// What is known of some text beside its bytes.
#[derive(Clone, Copy, Default)]
pub struct Context<'a> {
    pub gap: SkippedLines,
    /// How far the reading of its file has come. The file may be compressed.
    pub progress: Option<&'a Progress>,
    pub memory: Option<Memory>,
    /// Whether every row is to become a reading.
    pub is_all_wanted: bool,
}

fn reader(text: &[u8], delimiter: u8) -> csv::Reader<&[u8]> {
    csv::ReaderBuilder::new()
        .has_headers(false)
        .flexible(true)
        .delimiter(delimiter)
        .from_reader(text)
}

/// The delimiter that cuts most of the first lines into one number of cells. A
/// comma may be a decimal mark, so it loses a tie.
fn delimiter(text: &[u8]) -> Option<u8> {
    let lines = text.split_inclusive(|&byte| byte == b'\n');
    let comments = lines.take_while(|line| is_comment(line) || line.trim_ascii().is_empty());
    let text = &text[comments.map(<[u8]>::len).sum()..];
    let agreement = |delimiter: u8| {
        let widths: Vec<usize> = reader(text, delimiter)
            .byte_records()
            .take(60)
            .flatten()
            .map(|record| record.len())
            .collect();
        widths
            .iter()
            .filter(|&&width| width > 1)
            .map(|width| widths.iter().filter(|other| *other == width).count())
            .max()
            .unwrap_or(0)
    };
    [b',', b'|', b';', b'\t']
        .map(|delimiter| (agreement(delimiter), delimiter))
        .into_iter()
        .max_by_key(|found| found.0)
        .filter(|found| found.0 > 0)
        .map(|found| found.1)
}

/// Hands a block's rows to a builder. With no delimiter, columns are lined up with spaces.
fn parse(
    block: Block,
    delimiter: Option<u8>,
    gap: SkippedLines,
    builder: &mut Builder,
) -> Result<()> {
    let mut text =
        String::from_utf8(block.bytes).unwrap_or_else(|error| decode(error.into_bytes()));
    if delimiter.is_none() {
        let tabbed = |line: &str| line.split_whitespace().collect::<Vec<_>>().join("\t") + "\n";
        text = text.lines().map(tabbed).collect();
    }
    let delimiter = delimiter.unwrap_or(b'\t');
    if !text.contains('"') {
        return parse_unquoted(
            &text,
            delimiter,
            |line| gap.line(block.line + line),
            builder,
        );
    }
    let mut reader = reader(text.as_bytes(), delimiter);
    let mut record = csv::StringRecord::new();
    while reader
        .read_record(&mut record)
        .map_err(|cause| input!("{}: {cause}", builder.source()))?
    {
        // A record's position is where the one before it ended.
        let (start, line) = record
            .position()
            .map_or((0, 1), |at| (at.byte() as usize, at.line() as usize));
        let breaks = text.as_bytes()[start..]
            .iter()
            .take_while(|byte| b"\r\n".contains(byte));
        let line = block.line + line - 1 + breaks.filter(|&&byte| byte == b'\n').count();
        let cells: smallvec::SmallVec<[&str; 16]> = record.iter().map(restored).collect();
        builder.push(gap.line(line), &cells)?;
    }
    Ok(())
}

/// Visits the position of each byte that is one of three, eight bytes at a time. Cells are
/// so short that a search for each would cost more to start than to run.
#[inline]
fn each_of(marks: [u8; 3], text: &[u8], mut visit: impl FnMut(usize) -> Result<()>) -> Result<()> {
    const LOW: u64 = u64::from_le_bytes([0x7f; 8]);
    let marks = marks.map(|mark| u64::from_le_bytes([mark; 8]));
    // The top bit of each byte that is not zero.
    let nonzero = |word: u64| ((word & LOW) + LOW) | word;
    let (words, rest) = text.as_chunks();
    let mut last = [0; 8];
    last[..rest.len()].copy_from_slice(rest);
    for k in 0..=words.len() {
        let word = u64::from_le_bytes(*words.get(k).unwrap_or(&last));
        let mut found =
            !(nonzero(word ^ marks[0]) & nonzero(word ^ marks[1]) & nonzero(word ^ marks[2]) | LOW);
        while found != 0 {
            visit(8 * k + found.trailing_zeros() as usize / 8)?;
            found &= found - 1;
        }
    }
    Ok(())
}

/// As `parse`, for text with no quotes, whose cells need not be copied.
fn parse_unquoted(
    text: &str,
    delimiter: u8,
    number: impl Fn(usize) -> usize,
    builder: &mut Builder,
) -> Result<()> {
    let mut cells = Vec::new();
    let mut start = 0;
    let mut line = 0;
    each_of([delimiter, b'\n', b'\r'], text.as_bytes(), |end| {
        cells.push(restored(&text[start..end]));
        start = end + 1;
        let found = text.as_bytes()[end];
        if found != delimiter {
            builder.push(number(line), &cells)?;
            cells.clear();
            line += usize::from(found == b'\n');
        }
        Ok(())
    })?;
    cells.push(restored(&text[start..]));
    builder.push(number(line), &cells)
}

fn unended(source: &str, gap: SkippedLines, cause: Unended) -> Error {
    match cause {
        Unended::Unreadable(cause) => crate::io::damaged(source, cause),
        Unended::Quoted(line) => Location::bad_row(
            source,
            gap.line(line),
            "there is an unclosed quote: close it, or remove it",
        ),
        Unended::Long(line) => {
            let problem = format!(
                "the line is over {} MB long: check that this is a table",
                LONGEST_ROW >> 20
            );
            Location::bad_row(source, gap.line(line), problem)
        }
    }
}

pub fn read(source: &str, mut text: impl Read, context: Context) -> Result<Table> {
    let memory = context.memory.unwrap_or_else(|| Memory::new(None));
    let mut head = Vec::new();
    (&mut text)
        .take(4096)
        .read_to_end(&mut head)
        .map_err(|cause| crate::io::damaged(source, cause))?;
    require!(!head.is_empty(), "{source}: the file is empty");
    if is_utf16(&head) {
        let bytes = crate::io::read_all(source, head.chain(text), crate::io::limit(memory))?;
        return read_utf8(
            source,
            &mut decode(bytes).as_bytes(),
            Context {
                progress: None,
                ..context
            },
            memory,
        );
    }
    read_utf8(source, &mut head.chain(text), context, memory)
}

fn read_utf8(source: &str, text: &mut dyn Read, context: Context, memory: Memory) -> Result<Table> {
    let gap = context.gap;
    let mut blocks = Blocks::new(text).map_err(|cause| crate::io::damaged(source, cause))?;
    require!(
        !blocks.rest.iter().take(4096).any(|&byte| byte == 0),
        "{source}: this is not a text file: give CSV, xlsx, Parquet or NetCDF"
    );
    let delimiter = delimiter(&blocks.rest);
    blocks.delimiter = delimiter.unwrap_or(b' ');
    let mut builder = Builder::new(source, delimiter.or(Some(b' ')));
    let mut next = || blocks.next().map_err(|cause| unended(source, gap, cause));
    while let Some(block) = next()? {
        if builder.rows() == 0 {
            parse(block, delimiter, gap, &mut builder)?;
            continue;
        }
        let mut batch = vec![block];
        while batch.len() < 2 * rayon::current_num_threads().min(8)
            && let Some(block) = next()?
        {
            batch.push(block);
        }
        let part = |block| {
            let mut part = builder.sequel();
            parse(block, delimiter, gap, &mut part).map(|()| part)
        };
        let parts: Vec<Result<Builder>> = batch.into_par_iter().map(part).collect();
        builder.extend(parts.into_iter().collect::<Result<_>>()?);
        // The rest of the file is like what has been read.
        let growth = context.progress.and_then(Progress::growth);
        let rows = growth.unwrap_or(1.0) * builder.rows() as f64;
        // With no end in sight, a column doubles, and is held twice as it moves.
        let table = growth.unwrap_or(3.0) * builder.bytes();
        let readings = f64::from(context.is_all_wanted) * BYTES_PER_READING * rows;
        memory.check(table + readings, &format!("reading {source}"), READ_LESS)?;
        builder.reserve(rows as usize);
    }
    builder.finish(gap)
}
