//! What a sample knows of the readings that are not among its rows.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Guide, Intake, Sample};
use crate::data::accumulated::Total;
use crate::data::{Envelope, Listed, Record, Role, Stamp, ValueBounds};
use crate::faults::Verdict;

/// A reading that a model keeps only to judge later ones by.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Suspect {
    pub stamp: Stamp,
    value: f64,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    covariates: Vec<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    variance: Option<f64>,
    verdict: Verdict,
}

impl Suspect {
    pub fn new(record: &Record, row: usize, verdict: Verdict) -> Self {
        Self {
            stamp: record.stamps[row],
            value: record.values[row],
            covariates: record.covariates.iter().map(|column| column[row]).collect(),
            variance: record.variances.as_ref().map(|column| column[row]),
            verdict,
        }
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Omitted {
    /// The rows are the readings over this, and leave out the nights.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub envelope: Option<Envelope>,
    /// The fields are of what this leaves of the rows.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub guide: Option<Arc<Guide>>,
    #[serde(skip_serializing_if = "ValueBounds::is_empty")]
    pub bounds: ValueBounds,
    #[serde(skip_serializing_if = "Listed::is_empty")]
    pub listed: Listed,
    /// The last running total of each place, if the rows are the differences of those.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub totals: Vec<Total>,
    /// Those of a fixed network that were set aside, in order.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub suspects: Vec<Suspect>,
    /// The step of the last reading of all, if that may not be the last row.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub latest: Option<Stamp>,
}

impl Sample {
    /// The rows in the readings' own unit.
    pub fn in_units(&self) -> Cow<'_, Record> {
        let mut record = Cow::Borrowed(&self.record);
        if let Some(envelope) = &self.omitted.envelope {
            let Record {
                values, variances, ..
            } = record.to_mut();
            for (row, light) in envelope.lights(&self.record).into_iter().enumerate() {
                values[row] = light.reading(values[row]);
                variances
                    .iter_mut()
                    .for_each(|all| all[row] *= light.scale.powi(2));
            }
        }
        record
    }

    /// Those, and the readings that were set aside.
    pub fn as_read(&self) -> Intake {
        let Omitted {
            envelope, suspects, ..
        } = &*self.omitted;
        let mut record = self.in_units().into_owned();
        let kept = record.stamps.len();
        for suspect in suspects {
            record.stamps.push(suspect.stamp);
            record.values.push(suspect.value);
            record
                .covariates
                .iter_mut()
                .zip(&suspect.covariates)
                .for_each(|(column, &value)| column.push(value));
            record
                .variances
                .iter_mut()
                .for_each(|column| column.extend(suspect.variance));
        }
        Intake {
            verdicts: (kept..)
                .zip(suspects.iter().map(|suspect| suspect.verdict))
                .collect(),
            envelope: envelope.clone(),
            transform: self.transform,
            ..Intake::whole(record)
        }
        .sorted()
    }

    /// A record in which every station has rows, even one that was set aside.
    pub fn with_suspects(&self) -> Cow<'_, Record> {
        match self.omitted.suspects.is_empty() {
            true => Cow::Borrowed(&self.record),
            false => Cow::Owned(self.as_read().record),
        }
    }

    /// The least and the most that each target can be, by what was known `lead` steps before it.
    /// Empty if nothing bounds them. Sunlight is never negative, and it is zero at night.
    pub fn bounds(&self, targets: &Record, lead: usize) -> Vec<[f64; 2]> {
        if !self.is_bounded() {
            return Vec::new();
        }
        let Omitted {
            envelope, bounds, ..
        } = &*self.omitted;
        let options = &self.options;
        let is_given = [&options.floor, &options.ceiling].map(Option::is_some);
        let given =
            [Role::Floor, Role::Ceiling].map(|role| options.in_role(role, &targets.covariates));
        let lights = envelope.as_ref().map(|own| own.lights(targets));
        let stations = targets.stations();
        let of_target = |(k, stamp): (usize, &Stamp)| {
            let found = bounds.at(stations[stamp.site as usize], stamp.step - lead as i64);
            let [floor, ceiling] = [0, 1].map(|side| {
                if is_given[side] {
                    given[side](k)
                } else {
                    found[side]
                }
            });
            match lights.as_ref().map(|all| all[k].is_day()) {
                None => [floor, ceiling],
                Some(true) => [floor.max(0.0), ceiling],
                Some(false) => [0.0; 2],
            }
        };
        targets.stamps.iter().enumerate().map(of_target).collect()
    }

    /// Whether anything bounds its predictions.
    pub fn is_bounded(&self) -> bool {
        let is_given = self.options.floor.is_some() || self.options.ceiling.is_some();
        self.response.is_gaussian()
            && (is_given || self.omitted.envelope.is_some() || !self.omitted.bounds.is_empty())
    }

    /// The last reading, whether or not it is among the rows.
    pub fn latest(&self) -> Stamp {
        let last = self.record.ends()[1];
        self.omitted.latest.map_or(last, |latest| last.max(latest))
    }

    /// The sample without the rows or the suspects at some stamps.
    pub fn without(&self, is_gone: impl Fn(&Stamp) -> bool) -> Self {
        let mut sample = self.select(|stamp| !is_gone(stamp));
        let omitted = Arc::make_mut(&mut sample.omitted);
        omitted.suspects.retain(|suspect| !is_gone(&suspect.stamp));
        let last_step = |record: &Record| record.stamps.last().map(|stamp| stamp.step);
        if last_step(&sample.record) != last_step(&self.record) {
            // The last reading of all may have gone with the last row.
            omitted
                .latest
                .take_if(|latest| Some(latest.step) == last_step(&self.record));
        }
        sample
    }

    /// The last stamp of each place, among the rows and among the suspects.
    pub fn lasts(&self) -> [HashMap<u32, Stamp>; 2] {
        let by_place = |stamp: Stamp| (stamp.site, stamp);
        [
            self.record.stamps.iter().copied().map(by_place).collect(),
            self.omitted
                .suspects
                .iter()
                .map(|suspect| by_place(suspect.stamp))
                .collect(),
        ]
    }
}
