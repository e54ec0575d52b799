//! One number for each station and step, with gaps.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::{Record, Stamp, Stretch};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Panel {
    /// The number of stations.
    pub width: usize,
    /// The steps of each run. They lie end to end.
    pub runs: Vec<Range<usize>>,
    /// Step after step, with NaN in the gaps.
    #[serde(with = "packed")]
    pub values: Vec<f64>,
    /// The variable of each station, if there are several.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub variables: Vec<u16>,
}

impl Panel {
    /// The values of a record's rows at these stations, within some stretches.
    /// Repeated readings are averaged, and NaN is left out.
    pub fn new(record: &Record, values: &[f64], stations: &[u32], stretches: &[Stretch]) -> Self {
        let width = stations.len();
        let runs = Stretch::end_to_end(stretches);
        let mut cells = vec![f64::NAN; width * runs.last().map_or(0, |run| run.end)];
        Self::visit(
            record,
            |row| values[row],
            stations,
            stretches,
            |step, station, mean| {
                cells[step * width + station] = mean;
            },
        );
        let variable = |&station: &u32| record.places[station as usize].variable;
        let are_several = record.variables.len() > 1;
        Self {
            width,
            runs,
            values: cells,
            variables: stations
                .iter()
                .filter(|_| are_several)
                .map(variable)
                .collect(),
        }
    }

    /// Hands over the step, the station and the value of each cell that such a panel would fill.
    pub fn visit(
        record: &Record,
        value: impl Fn(usize) -> f64,
        stations: &[u32],
        stretches: &[Stretch],
        mut visit: impl FnMut(usize, usize, f64),
    ) {
        let numbers = record.among(stations);
        let mut sums = vec![[0.0; 2]; stations.len()];
        for (Stretch { replicate, steps }, run) in
            stretches.iter().zip(Stretch::end_to_end(stretches))
        {
            let mut rows = record.during(*replicate, steps.clone());
            for same in record.stamps[rows.clone()].chunk_by(Stamp::same_step) {
                let station = |stamp: &Stamp| numbers[stamp.site as usize];
                for (stamp, value) in same.iter().zip(rows.by_ref().map(&value)) {
                    if let Some(k) = station(stamp).filter(|_| !value.is_nan()) {
                        sums[k] = [sums[k][0] + value, sums[k][1] + 1.0];
                    }
                }
                let step = run.start + (same[0].step - steps.start) as usize;
                for k in same.iter().filter_map(station) {
                    let [sum, count] = std::mem::take(&mut sums[k]);
                    if count > 0.0 {
                        visit(step, k, sum / count);
                    }
                }
            }
        }
    }

    /// The stations of each variable. Only within one does a network's mean make sense.
    pub fn networks(&self) -> Vec<Vec<usize>> {
        let variable = |station: usize| self.variables.get(station);
        let mut stations = Vec::from_iter(0..self.width);
        stations.sort_by_key(|&station| variable(station));
        stations
            .chunk_by(|&a, &b| variable(a) == variable(b))
            .map(Vec::from)
            .collect()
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
