//! A long column as a model file holds it: a list of blocks, each the Base64 of its little-endian
//! doubles under Zstandard. A short column is a plain list.
//!
//! The columns of a record have their blocks at the same rows, so ranks can divide those as they do rows.

use base64::prelude::*;
use rayon::prelude::*;
use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use super::Stamp;
use crate::communicator::{Communicator, Message};
use crate::memory::Memory;
use crate::mesh::Point;

/// The rows of a block. Their 64 kB give the compression enough to learn from, and stay in the cache.
const ROWS: usize = 8192;
/// The blocks that the threads pack at once.
const BATCH: usize = 64;
/// A run of stamps takes this many numbers, and no item takes more.
const RUN: usize = 4;

/// What a column may hold.
pub trait Item: Copy + Send + Sync + Message + DeserializeOwned {
    fn to_numbers(items: &[Self]) -> Vec<f64>;

    fn from_numbers(numbers: Vec<f64>) -> Vec<Self>;
}

impl Item for f64 {
    fn to_numbers(items: &[Self]) -> Vec<f64> {
        items.into()
    }

    fn from_numbers(numbers: Vec<f64>) -> Vec<Self> {
        numbers
    }
}

impl Item for Point {
    fn to_numbers(items: &[Self]) -> Vec<f64> {
        items.as_flattened().into()
    }

    fn from_numbers(numbers: Vec<f64>) -> Vec<Self> {
        numbers.as_chunks().0.into()
    }
}

/// Each run of consecutive sites is its first stamp and its length.
impl Item for Stamp {
    fn to_numbers(items: &[Self]) -> Vec<f64> {
        let runs = items.chunk_by(|a, b| a.same_step(b) && a.site + 1 == b.site);
        let numbers = |run: &[Self]| {
            [
                run[0].replicate.into(),
                run[0].step as f64,
                run[0].site.into(),
                run.len() as f64,
            ]
        };
        runs.flat_map(numbers).collect()
    }

    fn from_numbers(numbers: Vec<f64>) -> Vec<Self> {
        let mut stamps = Vec::with_capacity(ROWS);
        for &[replicate, step, first, count] in numbers.as_chunks::<RUN>().0 {
            let sites = (first as u32..u32::MAX).take((count as usize).min(ROWS - stamps.len()));
            stamps.extend(sites.map(|site| Self {
                replicate: replicate as u32,
                step: step as i64,
                site,
            }));
        }
        stamps
    }
}

fn pack<T: Item>(items: &[T]) -> String {
    let bytes = Vec::from_iter(T::to_numbers(items).into_iter().map(f64::to_le_bytes));
    let packed = zstd::bulk::compress(bytes.as_flattened(), 1);
    BASE64_STANDARD.encode(packed.expect("the buffer is of the bound's size"))
}

fn unpack<T: Item>(block: &str) -> Option<Vec<T>> {
    let bytes =
        zstd::bulk::decompress(&BASE64_STANDARD.decode(block).ok()?, 8 * RUN * ROWS).ok()?;
    let numbers = bytes
        .as_chunks()
        .0
        .iter()
        .map(|&own| f64::from_le_bytes(own));
    Some(T::from_numbers(numbers.collect()))
}

/// A column to write, with every rank's part. Every rank must write it.
pub struct Parts<'a, T>(pub Communicator, pub &'a [T]);

impl<T: Item> Serialize for Parts<'_, T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let &Self(comm, own) = self;
        let (count, mut all) = (comm.count(own.len()), comm.chain(own));
        if count <= ROWS {
            return serializer.collect_seq(all);
        }
        let batch = |_| {
            let items = Vec::from_iter(all.by_ref().take(BATCH * ROWS));
            items.par_chunks(ROWS).map(pack).collect::<Vec<_>>()
        };
        serializer.collect_seq((0..count.div_ceil(BATCH * ROWS)).flat_map(batch))
    }
}

/// A column that has been read.
struct Column<T>(Vec<T>);

impl<'de, T: Item> Deserialize<'de> for Column<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged, expecting = "a column has numbers or blocks")]
        enum Entry<T> {
            Plain(T),
            Block(String),
        }
        let (mut items, mut blocks) = (Vec::new(), Vec::new());
        for entry in Vec::<Entry<T>>::deserialize(deserializer)? {
            match entry {
                Entry::Plain(item) => items.push(item),
                Entry::Block(block) => blocks.push(block),
            }
        }
        if !blocks.is_empty() {
            let bytes = (blocks.len() * ROWS * size_of::<T>()) as f64;
            Memory::new(None)
                .check(bytes, "its readings", "use a larger machine")
                .map_err(D::Error::custom)?;
            items.reserve_exact(blocks.len() * ROWS);
        }
        for batch in blocks.chunks(BATCH) {
            let parts: Option<Vec<_>> = batch.par_iter().map(|block| unpack::<T>(block)).collect();
            let parts = parts.ok_or_else(|| D::Error::custom("a block cannot be unpacked"))?;
            parts.iter().for_each(|part| items.extend_from_slice(part));
        }
        Ok(Self(items))
    }
}

pub fn serialize<T: Item, S: Serializer>(column: &[T], serializer: S) -> Result<S::Ok, S::Error> {
    Parts(Communicator::ALONE, column).serialize(serializer)
}

pub fn deserialize<'de, T: Item, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Vec<T>, D::Error> {
    Ok(Column::deserialize(deserializer)?.0)
}

pub fn several<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<Vec<f64>>, D::Error> {
    let columns = Vec::<Column<f64>>::deserialize(deserializer)?;
    Ok(columns.into_iter().map(|own| own.0).collect())
}

pub fn optional<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Vec<f64>>, D::Error> {
    Ok(Option::<Column<f64>>::deserialize(deserializer)?.map(|own| own.0))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::{gaussian, stream};

    fn copy<T: Item>(column: &[T]) -> Vec<T> {
        let text = serde_json::to_string(&Parts(Communicator::ALONE, column)).unwrap();
        serde_json::from_str::<Column<T>>(&text).unwrap().0
    }

    #[test]
    fn columns_of_any_length_come_back_as_they_were() {
        let mut random = stream(0, 0);
        for count in [0, 1, ROWS, ROWS + 1, BATCH * ROWS + 5] {
            let values = Vec::from_iter((0..count).map(|_| gaussian(&mut random)));
            assert_eq!(copy(&values), values);
            let stamp = |(row, value): (usize, &f64)| Stamp {
                replicate: (row / 5000) as u32,
                step: (row / 70) as i64 - 9,
                site: (row % 70) as u32 + u32::from(*value > 1.0),
            };
            let stamps = Vec::from_iter(values.iter().enumerate().map(stamp));
            assert_eq!(copy(&stamps), stamps);
        }
        assert!(serde_json::from_str::<Column<f64>>(r#"["AAAA"]"#).is_err());
    }
}
