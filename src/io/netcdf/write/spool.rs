//! Rows that wait on the disk until the shape of their file is known.

use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};

/// The rows in a block.
const BLOCK: usize = 1 << 14;

/// Each row is some keys and some values. Its first key is that of its record.
pub struct Spool {
    file: BufWriter<File>,
    keys: usize,
    values: usize,
    rows: usize,
    /// The records that each block has.
    blocks: Vec<Vec<u32>>,
}

impl Spool {
    pub fn new(file: File) -> Self {
        Self {
            file: BufWriter::with_capacity(1 << 16, file),
            keys: 0,
            values: 0,
            rows: 0,
            blocks: Vec::new(),
        }
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn push(&mut self, keys: &[u32], values: &[f64]) -> io::Result<()> {
        (self.keys, self.values) = (keys.len(), values.len());
        if self.rows.is_multiple_of(BLOCK) {
            self.blocks.push(Vec::new());
        }
        if let Some(records) = self.blocks.last_mut()
            && let Err(place) = records.binary_search(&keys[0])
        {
            records.insert(place, keys[0]);
        }
        self.rows += 1;
        keys.iter()
            .try_for_each(|key| self.file.write_all(&key.to_ne_bytes()))?;
        values
            .iter()
            .try_for_each(|value| self.file.write_all(&value.to_ne_bytes()))
    }

    /// Hands over the rows of some records.
    pub fn each(
        &mut self,
        is_wanted: impl Fn(u32) -> bool,
        mut take: impl FnMut(&[u32], &[f64]),
    ) -> io::Result<()> {
        self.file.flush()?;
        let width = 4 * self.keys + 8 * self.values;
        let mut file = self.file.get_ref();
        let mut bytes = Vec::new();
        let mut keys = vec![0; self.keys];
        let mut values = vec![0.0; self.values];
        for (block, _) in self
            .blocks
            .iter()
            .enumerate()
            .filter(|block| block.1.iter().any(|&record| is_wanted(record)))
        {
            file.seek(SeekFrom::Start((block * BLOCK * width) as u64))?;
            bytes.resize(width * BLOCK.min(self.rows - block * BLOCK), 0);
            file.read_exact(&mut bytes)?;
            for row in bytes.chunks(width) {
                let (front, back) = row.split_at(4 * self.keys);
                for (key, bytes) in keys.iter_mut().zip(front.as_chunks().0) {
                    *key = u32::from_ne_bytes(*bytes);
                }
                for (value, bytes) in values.iter_mut().zip(back.as_chunks().0) {
                    *value = f64::from_ne_bytes(*bytes);
                }
                if is_wanted(keys[0]) {
                    take(&keys, &values);
                }
            }
        }
        Ok(())
    }
}
