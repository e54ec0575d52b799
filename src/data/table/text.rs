//! A column of text. Times, names and coordinates recur, so a row holds only the
//! number of its entry, and each entry is parsed once.

use std::hash::BuildHasher;
use std::sync::OnceLock;

use hashbrown::HashTable;
use rayon::prelude::*;

use super::is_missing;
use super::notation::Notation;

/// What a column's source says that it holds.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Content {
    #[default]
    Unknown,
    /// Levels, even if they are digits. The entries are in their order.
    Category,
    /// Lengths of time as `h:mm:ss`. As numbers, they count units of this many seconds.
    Duration(f64),
}

/// A length of time as `h:mm:ss`, which beside a date is a time of day.
pub fn write_duration(seconds: f64) -> String {
    let sign = if seconds < 0.0 { "-" } else { "" };
    let micros = (seconds.abs() * 1e6).round() as u64;
    let minutes = micros / 60_000_000;
    let rest = (micros % 60_000_000) as f64 / 1e6;
    format!("{sign}{:02}:{:02}:{rest:09.6}", minutes / 60, minutes % 60)
}

/// The inverse of that.
fn parse_duration(cell: &str) -> Option<f64> {
    let (sign, size) = cell
        .strip_prefix('-')
        .map_or((1.0, cell), |size| (-1.0, size));
    let add = |sum: f64, part: &str| Some(60.0 * sum + part.parse::<f64>().ok()?);
    Some(sign * size.split(':').try_fold(0.0, add)?)
}

#[derive(Clone, Debug, Default)]
pub struct Text {
    /// The entries, end to end. They need not differ.
    buffer: String,
    ends: Vec<usize>,
    /// The entry of each row.
    pub codes: Vec<u32>,
    notation: Notation,
    content: Content,
    numbers: OnceLock<Vec<f64>>,
}

impl Text {
    /// Each number as it is written. NaN is an empty cell.
    pub fn of_numbers(numbers: &[f64], write: impl Fn(f64) -> String) -> Self {
        let mut text = Self::default();
        let mut codes = foldhash::HashMap::default();
        for same in numbers.chunk_by(|a, b| a == b) {
            let cell = || {
                if same[0].is_nan() {
                    String::new()
                } else {
                    write(same[0])
                }
            };
            let code = *codes
                .entry(same[0].to_bits())
                .or_insert_with(|| text.add(&cell()));
            text.codes.extend(std::iter::repeat_n(code, same.len()));
        }
        text
    }

    /// Adds an entry that no row has yet.
    pub fn add(&mut self, entry: &str) -> u32 {
        self.numbers.take();
        self.buffer.push_str(entry);
        self.ends.push(self.buffer.len());
        self.ends.len() as u32 - 1
    }

    /// Adds a row. It shares an entry only with the row before.
    pub fn push(&mut self, cell: &str) {
        let last = self
            .codes
            .last()
            .copied()
            .filter(|&last| self.entry(last) == cell);
        let code = last.unwrap_or_else(|| self.add(cell));
        self.codes.push(code);
    }

    #[inline]
    fn span(&self, code: u32) -> std::ops::Range<usize> {
        let code = code as usize;
        code.checked_sub(1).map_or(0, |before| self.ends[before])..self.ends[code]
    }

    #[inline]
    pub fn entry(&self, code: u32) -> &str {
        &self.buffer[self.span(code)]
    }

    pub fn entries(&self) -> impl ExactSizeIterator<Item = &str> + Clone {
        (0..self.ends.len() as u32).map(|code| self.entry(code))
    }

    /// A function of each entry.
    pub fn map<T: Send>(&self, function: impl Fn(&str) -> T + Sync) -> Vec<T> {
        let codes = (0..self.ends.len() as u32).into_par_iter();
        codes
            .with_min_len(1 << 12)
            .map(|code| function(self.entry(code)))
            .collect()
    }

    #[inline]
    pub fn get(&self, row: usize) -> &str {
        self.entry(self.codes[row])
    }

    /// A cell as a number: NaN if it is missing, and infinity if it is no number.
    #[inline(always)]
    pub fn number(&self, row: usize) -> f64 {
        self.numbers.get().unwrap_or_else(|| self.parsed())[self.codes[row] as usize]
    }

    #[cold]
    fn parsed(&self) -> &Vec<f64> {
        let number = |entry: &str| match self.content {
            Content::Duration(unit) if entry.contains(':') => Some(parse_duration(entry)? / unit),
            _ => self.notation.parse(entry),
        };
        let parse = |entry: &str| match number(entry) {
            Some(number) if !number.is_nan() => number,
            _ if is_missing(entry) => f64::NAN,
            _ => f64::INFINITY,
        };
        self.numbers
            .get_or_init(|| self.entries().map(parse).collect())
    }

    /// Lengths of time, which count as seconds.
    pub fn of_durations(seconds: &[f64]) -> Self {
        let mut text = Self::of_numbers(seconds, write_duration);
        text.set_content(Content::Duration(1.0));
        text
    }

    pub fn content(&self) -> Content {
        self.content
    }

    pub fn set_content(&mut self, content: Content) {
        self.numbers.take();
        self.content = content;
    }

    pub fn notation(&self) -> Notation {
        self.notation
    }

    pub fn set_notation(&mut self, notation: Notation) {
        self.numbers.take();
        self.notation = notation;
    }

    /// The memory that it takes.
    pub fn bytes(&self) -> usize {
        self.buffer.len() + 2 * size_of_val(&self.ends[..]) + size_of_val(&self.codes[..])
    }
}

impl<S: AsRef<str>> FromIterator<S> for Text {
    fn from_iter<I: IntoIterator<Item = S>>(cells: I) -> Self {
        let mut dictionary = Dictionary::default();
        cells
            .into_iter()
            .for_each(|cell| dictionary.push(cell.as_ref()));
        dictionary.text
    }
}

/// A cell's length and some of its bytes: all of them, if it has no more than `Self::WHOLE`.
/// Two compare in a few instructions.
#[derive(Clone, Copy)]
struct Key([u64; 4]);

impl Key {
    const WHOLE: usize = 24;

    #[inline(always)]
    fn is(self, Self([a, b, c, d]): Self) -> bool {
        (self.0[0] ^ a) | (self.0[1] ^ b) | (self.0[2] ^ c) | (self.0[3] ^ d) == 0
    }

    /// Only a long cell is looked at.
    fn hash<'a>(self, hasher: &impl BuildHasher, cell: impl FnOnce() -> &'a str) -> u64 {
        let [length, first, middle, last] = self.0;
        if length as usize > Self::WHOLE {
            hasher.hash_one(cell())
        } else {
            hasher.hash_one((length, first, middle, last))
        }
    }

    #[inline(always)]
    fn of(cell: &str) -> Self {
        let bytes = cell.as_bytes();
        let length = bytes.len();
        let eight = |at: usize| {
            bytes[at..]
                .first_chunk()
                .copied()
                .map_or(0, u64::from_le_bytes)
        };
        let four = |at: usize| {
            bytes[at..]
                .first_chunk()
                .copied()
                .map_or(0, u32::from_le_bytes)
                .into()
        };
        // The first, the middle and the last, which may overlap.
        let [first, middle, last] = match length {
            0 => [0; 3],
            1..4 => [0, length / 2, length - 1].map(|at| bytes[at].into()),
            4..8 => [four(0), 0, four(length - 4)],
            _ => [eight(0), eight(length / 2 - 4), eight(length - 8)],
        };
        Self([length as u64, first, middle, last])
    }
}

/// Text that is being collected, with an index of its entries.
#[derive(Clone, Default)]
pub struct Dictionary {
    pub text: Text,
    index: HashTable<u32>,
    hasher: foldhash::fast::RandomState,
    /// For each entry in the index, its key and the entry that last followed it. Times and
    /// stations come in the same order again and again, so that one is tried first.
    known: Vec<(Key, u32)>,
}

impl Dictionary {
    /// Past this many, entries seldom recur and are not worth an index.
    const MOST_INDEXED: usize = 1 << 20;

    #[inline(always)]
    fn is(&self, code: u32, key: Key, cell: &str) -> bool {
        self.known[code as usize].0.is(key)
            && (cell.len() <= Key::WHOLE || self.text.entry(code) == cell)
    }

    pub fn code(&mut self, cell: &str) -> u32 {
        let key = Key::of(cell);
        let hash = key.hash(&self.hasher, || cell);
        if let Some(&code) = self.index.find(hash, |&code| self.is(code, key, cell)) {
            return code;
        }
        let code = self.text.add(cell);
        if self.known.len() < Self::MOST_INDEXED {
            self.known.push((key, code));
            self.index.insert_unique(hash, code, |&code| {
                self.known[code as usize]
                    .0
                    .hash(&self.hasher, || self.text.entry(code))
            });
        }
        code
    }

    #[inline]
    pub fn push(&mut self, cell: &str) {
        let last = self
            .text
            .codes
            .last()
            .map_or(usize::MAX, |&last| last as usize);
        let code = match self.known.get(last) {
            Some(&(_, next)) if self.is(next, Key::of(cell), cell) => next,
            _ => self.follow(last, cell),
        };
        self.text.codes.push(code);
    }

    /// The entry of a cell that was not expected after another.
    fn follow(&mut self, last: usize, cell: &str) -> u32 {
        let code = self.code(cell);
        if last.max(code as usize) < self.known.len() {
            self.known[last].1 = code;
        }
        code
    }

    /// Adds the rows of other text, with each entry rewritten.
    pub fn append<'a, S: AsRef<str>>(&mut self, other: &'a Text, rewrite: impl Fn(&'a str) -> S) {
        let codes = Vec::from_iter(
            other
                .entries()
                .map(|entry| self.code(rewrite(entry).as_ref())),
        );
        let rows = other.codes.iter().map(|&code| codes[code as usize]);
        self.text.codes.extend(rows);
    }
}
