//! One number for each station and step, with gaps.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{Record, Stretch};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Panel {
    /// The number of stations.
    pub width: usize,
    /// The steps of each run. They lie end to end.
    pub runs: Vec<Range<usize>>,
    /// Step after step, with NaN in the gaps.
    #[serde(with = "packed")]
    pub values: Vec<f64>,
}

impl Panel {
    /// The values of a record's rows at these stations, within some stretches.
    /// Repeated readings are averaged, and NaN is left out.
    pub fn new(record: &Record, values: &[f64], stations: &[u32], stretches: &[Stretch]) -> Self {
        let width = stations.len();
        let runs = Stretch::end_to_end(stretches);
        let numbers = record.among(stations);
        let mut sums = vec![[0.0; 2]; width * runs.last().map_or(0, |run| run.end)];
        for (Stretch { replicate, steps }, run) in stretches.iter().zip(&runs) {
            let rows = record.during(*replicate, steps.clone());
            for row in rows.filter(|&row| !values[row].is_nan()) {
                let stamp = record.stamps[row];
                if let Some(station) = numbers[stamp.site as usize] {
                    let step = run.start + (stamp.step - steps.start) as usize;
                    let [sum, count] = &mut sums[step * width + station];
                    *sum += values[row];
                    *count += 1.0;
                }
            }
        }
        Self {
            width,
            runs,
            values: sums.iter().map(|[sum, count]| sum / count).collect(),
        }
    }

    pub fn steps(&self) -> usize {
        self.values.len() / self.width
    }

    pub fn during(&self, steps: Range<usize>) -> &[f64] {
        &self.values[steps.start * self.width..steps.end * self.width]
    }

    /// The stations that have a value at a step, each with that value.
    pub fn at(&self, step: usize) -> impl Iterator<Item = (usize, f64)> + Clone + '_ {
        self.during(step..step + 1)
            .iter()
            .copied()
            .enumerate()
            .filter(|cell| !cell.1.is_nan())
    }

    /// The run that holds a step.
    pub fn run_of(&self, step: usize) -> &Range<usize> {
        &self.runs[self.runs.partition_point(|run| run.end <= step)]
    }
}

/// Numbers as Base64 of their little-endian bytes, since JSON has no NaN.
mod packed {
    use base64::prelude::*;
    use serde::de::Error;
    use serde::{Deserialize, Deserializer, Serializer};

    pub fn serialize<S: Serializer>(values: &[f64], serializer: S) -> Result<S::Ok, S::Error> {
        // Platforms differ in the sign of 0/0.
        let bytes = |x: &f64| if x.is_nan() { f64::NAN } else { *x }.to_le_bytes();
        serializer
            .serialize_str(&BASE64_STANDARD.encode(Vec::from_iter(values.iter().flat_map(bytes))))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<f64>, D::Error> {
        let bytes = BASE64_STANDARD
            .decode(String::deserialize(deserializer)?)
            .map_err(D::Error::custom)?;
        Ok(bytes
            .as_chunks()
            .0
            .iter()
            .map(|&bytes| f64::from_le_bytes(bytes))
            .collect())
    }
}
