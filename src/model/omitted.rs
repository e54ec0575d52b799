//! What a sample knows of the readings that are not among its rows.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Intake, Sample};
use crate::data::{Envelope, Record, Stamp};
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
            for (row, level) in envelope.levels(&self.record).into_iter().enumerate() {
                values[row] *= level;
                variances
                    .iter_mut()
                    .for_each(|all| all[row] *= level * level);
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

    /// The least that a prediction can be. Sunlight is never negative.
    pub fn least(&self) -> f64 {
        self.omitted
            .envelope
            .as_ref()
            .map_or(f64::NEG_INFINITY, |_| 0.0)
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
