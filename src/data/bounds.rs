//! Floors and ceilings that the readings show, as those of power, humidity and rain do.
//!
//! An end of the readings' range is a bound if they crowd against it. A tail thins out instead.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::Record;
use crate::linalg::{moments, quantile};

/// The readings crowd an end if this share of them, and this many, are near it.
const CROWD: f64 = 0.01;
const FEWEST: usize = 20;
/// Near is within these shares of the range: for all the stations, and for one, where chance has many
/// more tries. It is also within a usual step's change, since a slow field lingers at its extremes.
const NEAR: [f64; 2] = [0.03, 0.01];
/// A later reading that is beyond a bound by this share of the range shows that it was none.
const PASSED: f64 = 0.02;

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
struct Bound {
    value: f64,
    /// How far beyond it a reading may lie, and the step of the first that lay further.
    tolerance: f64,
    passed: Option<i64>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ValueBounds {
    floor: Option<Bound>,
    ceiling: Option<Bound>,
    /// The stations that have ceilings of their own.
    ceilings: Vec<(u32, Bound)>,
}

/// The middle and the size of each change from one step to the next at a place.
pub fn changes(record: &Record) -> Vec<[f64; 2]> {
    let mut last = vec![None; record.places.len()];
    let change = |(stamp, &value): (&super::Stamp, &f64)| {
        let (step, before): (i64, f64) = last[stamp.site as usize].replace((stamp.step, value))?;
        (step + 1 == stamp.step).then_some([(value + before) / 2.0, (value - before).abs()])
    };
    record
        .stamps
        .iter()
        .zip(&record.values)
        .filter_map(change)
        .collect()
}

/// The floor and the ceiling of some values, if they crowd against those.
fn crowded(values: &[f64], near: f64, change: f64) -> [Option<Bound>; 2] {
    let [low, high] = [0.01, 0.99].map(|level| quantile(values.to_vec(), level));
    let band = (near * (high - low)).min(change);
    [f64::min, f64::max].map(|extreme| {
        let end = values.iter().copied().fold(f64::NAN, extreme);
        let count = values
            .iter()
            .filter(|&value| (value - end).abs() <= band)
            .count();
        let is_crowded = count >= FEWEST && count as f64 >= CROWD * values.len() as f64;
        // A quantity that comes so near zero can reach it.
        let value = if end < low.max(band) && end > 0.0 && end <= band {
            0.0
        } else {
            end
        };
        (is_crowded && high > low).then_some(Bound {
            value,
            tolerance: PASSED * (high - low),
            passed: None,
        })
    })
}

impl ValueBounds {
    pub fn of(record: &Record) -> Self {
        let some = record.comm.thinned(record.values.iter().copied(), 4000);
        let is_crowded = |values: &[f64]| {
            crowded(values, 2.0 * NEAR[0], f64::INFINITY)
                .iter()
                .any(Option::is_some)
        };
        if some.len() < FEWEST || !is_crowded(&some) {
            return Self::default();
        }
        let record = record.on_every_rank();
        // With no changes to go by, the mean is NaN, and sets no limit.
        let change = moments(changes(&record).into_iter().map(|own| own[1])).0;
        let [floor, ceiling] = crowded(&record.values, NEAR[usize::from(change.is_nan())], change);
        let stations = record.stations();
        let mut of_station = BTreeMap::<u32, Vec<f64>>::new();
        for (stamp, &value) in record.stamps.iter().zip(&record.values) {
            of_station
                .entry(stations[stamp.site as usize])
                .or_default()
                .push(value);
        }
        let own = |(station, values): (u32, Vec<f64>)| {
            Some((station, crowded(&values, NEAR[1], change)[1]?))
        };
        let is_lower =
            |own: &(u32, Bound)| ceiling.is_none_or(|all| own.1.value < all.value - all.tolerance);
        Self {
            floor,
            ceiling,
            ceilings: of_station
                .into_iter()
                .filter_map(own)
                .filter(is_lower)
                .collect(),
        }
    }

    /// Gives some stations these ceilings, where they are the lower.
    pub fn cap(&mut self, ceilings: impl IntoIterator<Item = (u32, f64)>) {
        let bound = |(station, value): (u32, f64)| {
            (
                station,
                Bound {
                    value,
                    tolerance: PASSED * value,
                    passed: None,
                },
            )
        };
        self.ceilings
            .extend(ceilings.into_iter().filter(|own| own.1 > 0.0).map(bound));
        self.ceilings
            .sort_by(|a, b| a.0.cmp(&b.0).then(a.1.value.total_cmp(&b.1.value)));
    }

    pub fn is_empty(&self) -> bool {
        self.floor.is_none() && self.ceiling.is_none() && self.ceilings.is_empty()
    }

    fn own(&self, station: u32) -> std::ops::Range<usize> {
        self.ceilings.partition_point(|own| own.0 < station)
            ..self.ceilings.partition_point(|own| own.0 <= station)
    }

    /// Lifts each bound that a reading passes, from that reading's step on.
    pub fn watch(&mut self, record: &Record) {
        let stations = record.stations();
        for (stamp, &value) in record.stamps.iter().zip(&record.values) {
            let own = self.own(stations[stamp.site as usize]);
            let ceilings = self.ceilings[own]
                .iter_mut()
                .map(|own| &mut own.1)
                .chain(&mut self.ceiling);
            for (bound, side) in ceilings
                .map(|own| (own, 1.0))
                .chain(self.floor.as_mut().map(|own| (own, -1.0)))
            {
                if side * (value - bound.value) > bound.tolerance {
                    bound.passed.get_or_insert(stamp.step);
                }
            }
        }
    }

    /// A station's floor and ceiling, by what is known at a step.
    pub fn at(&self, station: u32, step: i64) -> [f64; 2] {
        let standing = |bound: &Bound| {
            bound
                .passed
                .is_none_or(|passed| step < passed)
                .then_some(bound.value)
        };
        let ceilings = self.ceilings[self.own(station)]
            .iter()
            .map(|own| &own.1)
            .chain(&self.ceiling);
        [
            self.floor
                .as_ref()
                .and_then(standing)
                .unwrap_or(f64::NEG_INFINITY),
            ceilings.filter_map(standing).fold(f64::INFINITY, f64::min),
        ]
    }

    /// The bounds in words, if there are any.
    pub fn describe(&self) -> Option<String> {
        let shared = [("floor", self.floor), ("ceiling", self.ceiling)].into_iter();
        let mut parts = Vec::from_iter(shared.filter_map(|(name, bound)| {
            Some(format!("a {name} at {}", crate::text::short(bound?.value)))
        }));
        let count = self.ceilings.chunk_by(|a, b| a.0 == b.0).count();
        parts.extend(
            (count > 0).then(|| format!("a ceiling of its own at each of {count} stations")),
        );
        (!parts.is_empty()).then(|| {
            format!(
                "The readings have {}. No prediction passes a bound, unless a later reading has.",
                parts.join(", and ")
            )
        })
    }
}
