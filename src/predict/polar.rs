//! A wind's speed and direction, from the predictions of its east and north parts.

use std::collections::HashMap;
use std::sync::LazyLock;

use rayon::prelude::*;

use super::{labels, quantile_name};
use crate::data::direction::{degrees, near};
use crate::data::{Options, Place, Record, Stamp, Table};
use crate::error::Result;
use crate::linalg::moments;
use crate::linalg::special::normal_quantile;

/// A Fibonacci lattice of standard normal pairs. It gives a quantile to a fiftieth of a standard deviation.
static PAIRS: LazyLock<Vec<[f64; 2]>> = LazyLock::new(|| {
    let pair =
        |k: u32| [k, k * 144 % 233].map(|own| normal_quantile((f64::from(own) + 0.5) / 233.0));
    (0..233).map(pair).collect()
});

/// What a row of a result is, with the rows of the model's own that it comes from.
#[derive(Clone, Copy)]
pub enum Row {
    Part(usize),
    Speed([usize; 2]),
    Direction([usize; 2]),
}

impl Row {
    /// Its value, from those of the model's own rows.
    pub fn value(self, of: impl Fn(usize) -> f64) -> f64 {
        match self {
            Self::Part(k) => of(k),
            Self::Speed([u, v]) => of(u).hypot(of(v)),
            Self::Direction(rows) => degrees(rows.map(of)),
        }
    }

    /// Its mean and its sorted draws, for independent Gaussian parts with these means and standard
    /// deviations. A direction's mean is that of the mean vector, and its draws lie within half a turn of it.
    pub fn law(self, moments_of: impl Fn(usize) -> [f64; 2]) -> (f64, Vec<f64>) {
        let centre = self.value(|k| moments_of(k)[0]);
        let draw = |z: &[f64; 2]| match self {
            Self::Part(k) => centre + z[0] * moments_of(k)[1],
            Self::Speed([u, _]) | Self::Direction([u, _]) => {
                let value =
                    self.value(|k| moments_of(k)[0] + z[usize::from(k != u)] * moments_of(k)[1]);
                if self.is_direction() {
                    near(value, centre)
                } else {
                    value
                }
            }
        };
        let mut draws = Vec::from_iter(PAIRS.iter().map(draw));
        draws.sort_unstable_by(f64::total_cmp);
        (
            if self.is_direction() {
                centre
            } else {
                moments(draws.iter().copied()).0
            },
            draws,
        )
    }

    pub fn is_direction(self) -> bool {
        matches!(self, Self::Direction(_))
    }

    /// A value as it is written: a direction lies from 0 to 360.
    pub fn written(self, value: f64) -> f64 {
        if self.is_direction() {
            value.rem_euclid(360.0)
        } else {
            value
        }
    }
}

/// A quantile of some sorted draws.
pub fn quantile_of(draws: &[f64], level: f64) -> f64 {
    draws[((level * draws.len() as f64) as usize).min(draws.len() - 1)]
}

/// The rows of a result: the model's own, and then the speeds and the directions. A model of
/// directions alone gives only those.
pub struct Polar {
    pub record: Record,
    pub rows: Vec<Row>,
}

impl Polar {
    /// `None` unless the readings were turned into vectors. Its places are the same for any
    /// targets that have the same ones.
    pub fn of(targets: &Record, options: &Options) -> Option<Self> {
        let (has_speed, count) = (options.direction.is_some(), targets.places.len() as u32);
        options.is_of_vectors().then_some(())?;
        let key = |stamp: &Stamp| {
            let place = &targets.places[stamp.site as usize];
            (
                stamp.replicate,
                stamp.step,
                place.name.as_ref(),
                place.position.map(f64::to_bits),
                place.offset.to_bits(),
            )
        };
        let of_variable = |variable: usize| {
            (0..targets.stamps.len()).filter(move |&k| targets.variable(k) == variable)
        };
        let norths =
            HashMap::<_, _>::from_iter(of_variable(1).map(|k| (key(&targets.stamps[k]), k)));
        let pairs = Vec::from_iter(
            of_variable(0).filter_map(|k| Some([k, *norths.get(&key(&targets.stamps[k]))?])),
        );
        let mut record = targets.blank();
        let mut rows = Vec::new();
        if has_speed {
            record
                .variables
                .extend(["speed", "direction"].map(String::from));
            let copies = [2, 3].map(|variable| {
                targets.places.iter().map(move |own| Place {
                    variable,
                    ..own.clone()
                })
            });
            record.places.extend(copies.into_iter().flatten());
            rows.extend(
                (0..targets.stamps.len())
                    .map(Row::Part)
                    .chain(pairs.iter().copied().map(Row::Speed)),
            );
        } else {
            record.variables.clear();
        }
        rows.extend(pairs.into_iter().map(Row::Direction));
        let stamp = |row: &Row| {
            let (k, copy) = match *row {
                Row::Part(k) => (k, 0),
                Row::Speed([k, _]) => (k, 1),
                Row::Direction([k, _]) => (k, 2 * u32::from(has_speed)),
            };
            Stamp {
                site: targets.stamps[k].site + copy * count,
                ..targets.stamps[k]
            }
        };
        record.stamps = rows.iter().map(stamp).collect();
        Some(Self { record, rows })
    }

    /// Its table, from that of the model's own predictions.
    pub fn table(&self, own: &Table, levels: &[f64]) -> Result<Table> {
        let mut table = Table {
            notes: own.notes.clone(),
            ..labels(&self.record)?
        };
        let means = own.numbers("mean")?;
        let [sds, sds_obs] = ["sd", "sd_obs"]
            .map(|name| own.numbers(name).unwrap_or_else(|_| vec![0.0; means.len()]));
        let names = ["mean", "sd", "sd_obs"]
            .map(String::from)
            .into_iter()
            .chain(levels.iter().copied().map(quantile_name));
        let names = Vec::from_iter(names);
        let summary = |&row: &Row| {
            if let Row::Part(_) = row {
                return Vec::new();
            }
            let [(_, field), (mean, readings)] =
                [&sds, &sds_obs].map(|sds| row.law(|k| [means[k], sds[k]]));
            let [sd, sd_obs] = [&field, &readings].map(|draws| moments(draws.iter().copied()).1);
            let quantiles = levels
                .iter()
                .map(|&level| row.written(quantile_of(&readings, level)));
            [mean, sd, sd_obs].into_iter().chain(quantiles).collect()
        };
        let summaries: Vec<Vec<f64>> = self.rows.par_iter().map(summary).collect();
        for name in own.names().skip_while(|&name| name != "mean") {
            let (column, position) = (own.numbers(name)?, names.iter().position(|own| own == name));
            let cell = |(row, summary): (&Row, &Vec<f64>)| match *row {
                Row::Part(k) => column[k],
                _ => position.map_or(f64::NAN, |k| summary[k]),
            };
            table =
                table.with_numbers(name, self.rows.iter().zip(&summaries).map(cell).collect())?;
        }
        Ok(table)
    }

    /// A member, from the model's own.
    pub fn member(&self, values: &[f64]) -> Vec<f64> {
        self.rows
            .iter()
            .map(|row| row.value(|k| values[k]))
            .collect()
    }

    /// Moves each direction's members to within half a turn of their circular mean. Each row's lie together.
    pub fn unwrap_members(&self, values: &mut [f64], count: usize) {
        for (_, members) in self
            .rows
            .iter()
            .zip(values.chunks_mut(count))
            .filter(|own| own.0.is_direction())
        {
            let centre = degrees([f64::sin, f64::cos].map(|part| {
                -members
                    .iter()
                    .map(|own| part(own.to_radians()))
                    .sum::<f64>()
            }));
            members.iter_mut().for_each(|own| *own = near(*own, centre));
        }
    }
}
