//! Readings that should not be believed: codes, spikes, stray times and faulty sensors.
//!
//! Nothing here fits a model, so no fault can spoil the test that is to find it.

mod episodes;
mod fence;
mod frames;
mod kind;
mod layout;
mod network;
mod times;
mod values;

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

pub use episodes::{Fault, episodes, sensors, warnings};
pub use frames::failed as failed_frames;
pub use kind::Kind;
pub use times::strays;
pub use values::{codes, looks_like_code, without_coded_covariates};

use self::layout::Layout;
use self::network::Witnesses;
use crate::data::Record;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Verdict {
    pub kind: Kind,
    /// Whether the fault is too slight to be worth the reading, which is kept.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_slight: bool,
}

impl From<Kind> for Verdict {
    fn from(kind: Kind) -> Self {
        Self {
            kind,
            is_slight: false,
        }
    }
}

/// A record's readings, as far as they have been judged.
pub struct Evidence<'a> {
    pub record: &'a Record,
    /// Each row on the model's scale, or NaN if it has no value there.
    pub values: Cow<'a, [f64]>,
    /// The suspect rows, in order.
    pub verdicts: Vec<(usize, Verdict)>,
}

impl Evidence<'_> {
    /// The values of the rows that are not suspect, and NaN for the others.
    fn sound(&self) -> Cow<'_, [f64]> {
        let mut values = Cow::from(&*self.values);
        for (row, _) in self.verdicts.iter().filter(|own| !own.1.is_slight) {
            values.to_mut()[*row] = f64::NAN;
        }
        values
    }

    /// A row keeps its first verdict, unless that was slight.
    fn add(&mut self, verdicts: Vec<(usize, Verdict)>) {
        self.verdicts.extend(verdicts);
        self.verdicts
            .sort_by_key(|(row, verdict)| (*row, verdict.is_slight));
        self.verdicts.dedup_by_key(|own| own.0);
    }

    /// Whether the record's sensors can be compared with one another.
    pub fn is_network(record: &Record) -> bool {
        Layout::suits(record)
    }

    /// Judges every reading in the light of the whole record.
    pub fn judge(&mut self) {
        if !Layout::suits(self.record) {
            return self.add(values::spikes(self, self, |_| 0.0));
        }
        let comm = self.record.comm;
        let whole = self.record.on_every_rank();
        let layout = Layout::new(&whole, &whole.stamps);
        let sensors = match comm.is_alone() {
            true => layout.sensors(&[(&whole, &self.sound())]),
            false => layout.sensors(&[(&whole, &comm.concat(self.sound().into()))]),
        };
        let findings = comm.agree(sensors.clone().faults());
        self.add(layout.verdicts(self, &findings));
        let centres = sensors.centres(&findings);
        self.add(self.lone_spikes(self, &layout, &centres, &Witnesses::new(&sensors, None)));
    }

    /// Judges each reading by the earlier evidence, and by what had been read
    /// up to its own step. The places extend those of the earlier record.
    pub fn judge_after(&mut self, earlier: &Evidence) {
        if !Layout::suits(earlier.record) {
            return self.add(values::spikes(self, earlier, |_| 0.0));
        }
        let layout = Layout::after(self.record, &earlier.record.stamps);
        let sound = layout.sensors(&[(earlier.record, &earlier.sound())]);
        let all = layout.sensors(&[
            (earlier.record, &earlier.values),
            (self.record, &self.sound()),
        ]);
        let findings = all
            .clone()
            .further_faults(&sound, &layout.findings(earlier));
        self.add(layout.verdicts(self, &findings));
        self.add(self.lone_spikes(
            earlier,
            &layout,
            &sound.centres(&[]),
            &Witnesses::new(&all, Some(&sound)),
        ));
    }

    /// The spikes by value, but for those that neighbours share. No weather is of another order
    /// than all the known readings, however many loggers write it.
    fn lone_spikes(
        &self,
        known: &Evidence,
        layout: &Layout,
        centres: &[f64],
        witnesses: &Witnesses,
    ) -> Vec<(usize, Verdict)> {
        /// The sun is about this many times as bright as an overcast sky.
        const ORDER: f64 = 5.0;
        let centres = layout.by_place(centres);
        let mut spikes = values::spikes(self, known, |place| centres[place]);
        let comm = known.record.comm;
        if comm.all(spikes.is_empty()) {
            return spikes;
        }
        let sizes = known.record.values.iter().map(|value| value.abs());
        let [high] = comm.quantiles(sizes.collect(), [0.9]).unwrap_or_default();
        spikes.retain(|&(row, _)| match layout.cell(&self.record.stamps[row]) {
            Some((station, Some(step))) if self.record.values[row].abs() <= ORDER * high => {
                !witnesses.share(station, step)
            }
            _ => true,
        });
        spikes
    }
}
