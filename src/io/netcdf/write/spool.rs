//! Rows that wait on the disk until the shape of their file is known.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom, Write};

/// The rows in a block.
const BLOCK: usize = 1 << 14;

/// Each row is some keys and some values. Its first key is that of its record,
/// and its last that of its site.
///
/// Rows mostly come in runs, in which the site counts up and the other keys stay.
/// A block holds the first keys and the length of each run, and then the values.
pub struct Spool {
    file: File,
    keys: usize,
    values: usize,
    rows: usize,
    blocks: Vec<Block>,
    /// The runs and the values of the rows that are not in a block yet.
    open_runs: Vec<u32>,
    open_values: Vec<u8>,
}

struct Block {
    records: Vec<u32>,
    /// The bytes of its runs, and of its values.
    lengths: [usize; 2],
}

impl Spool {
    pub fn new(file: File) -> Self {
        Self {
            file,
            keys: 0,
            values: 0,
            rows: 0,
            blocks: Vec::new(),
            open_runs: Vec::new(),
            open_values: Vec::new(),
        }
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn push(&mut self, keys: &[u32], values: &[f64]) -> io::Result<()> {
        self.keys = keys.len();
        self.values = values.len();
        let site = keys.len() - 1;
        let last_run = self.open_runs.rchunks_mut(keys.len() + 1).next();
        match last_run.and_then(<[u32]>::split_last_mut) {
            Some((length, first))
                if first[site] + *length == keys[site]
                    && (0..site).all(|k| first[k] == keys[k]) =>
            {
                *length += 1
            }
            _ => self.open_runs.extend(keys.iter().chain(&[1])),
        }
        for value in values {
            self.open_values.extend_from_slice(&value.to_ne_bytes());
        }
        self.rows += 1;
        if self.rows.is_multiple_of(BLOCK) {
            self.close_block()?;
        }
        Ok(())
    }

    fn close_block(&mut self) -> io::Result<()> {
        if self.open_runs.is_empty() {
            return Ok(());
        }
        let runs = Vec::from_iter(self.open_runs.iter().flat_map(|key| key.to_ne_bytes()));
        self.file.write_all(&runs)?;
        self.file.write_all(&self.open_values)?;
        let mut records = Vec::from_iter(self.open_runs.iter().copied().step_by(self.keys + 1));
        records.sort_unstable();
        records.dedup();
        self.blocks.push(Block {
            records,
            lengths: [runs.len(), self.open_values.len()],
        });
        self.open_runs.clear();
        self.open_values.clear();
        Ok(())
    }

    /// Hands over the rows of some records. No row may be pushed afterwards.
    pub fn each(
        &mut self,
        is_wanted: impl Fn(u32) -> bool,
        mut take: impl FnMut(&[u32], &[f64]),
    ) -> io::Result<()> {
        self.close_block()?;
        let mut bytes = Vec::new();
        let mut end = 0;
        for Block { records, lengths } in &self.blocks {
            let start = end;
            end += lengths[0] + lengths[1];
            if !records.iter().any(|&record| is_wanted(record)) {
                continue;
            }
            self.file.seek(SeekFrom::Start(start as u64))?;
            bytes.resize(end - start, 0);
            self.file.read_exact(&mut bytes)?;
            let (runs, values) = bytes.split_at(lengths[0]);
            let runs = runs.as_chunks().0.iter().copied().map(u32::from_ne_bytes);
            let values = values.as_chunks().0.iter().copied().map(f64::from_ne_bytes);
            let values = Vec::from_iter(values);
            let mut row = 0;
            for run in Vec::from_iter(runs).chunks_mut(self.keys + 1) {
                let (keys, length) = run.split_at_mut(self.keys);
                for _ in 0..length[0] {
                    if is_wanted(keys[0]) {
                        take(keys, &values[row * self.values..][..self.values]);
                    }
                    keys[self.keys - 1] += 1;
                    row += 1;
                }
            }
        }
        Ok(())
    }
}
