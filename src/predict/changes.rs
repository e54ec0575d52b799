//! What an update asks of a model's readings, checked before anything is changed.

use crate::data::{Data, Record, Request, Stamp};
use crate::error::{Result, input, require};
use crate::faults::Kind;
use crate::model::{Model, Received};

#[derive(Clone, Copy, PartialEq)]
pub enum Change {
    Add,
    Replace,
    Remove,
}

impl Model {
    /// The readings that come in, and the stamps at which any of the model's own go out, in order.
    pub(super) fn changes(
        &self,
        data: &Data,
        change: Change,
        notes: &mut Vec<String>,
    ) -> Result<(Received, Vec<Stamp>)> {
        if change == Change::Remove {
            let nothing = Received {
                record: self.sample.record.blank(),
                codes: None,
            };
            return Ok((nothing, self.held(data, notes)?));
        }
        let received = self.fresh(data, change == Change::Replace, notes)?;
        let stamps = received.record.stamps.clone();
        Ok((received, stamps))
    }

    /// The stamps that some data list, and at which the model has readings.
    fn held(&self, data: &Data, notes: &mut Vec<String>) -> Result<Vec<Stamp>> {
        let request = |values: bool| Request {
            covariates: &[],
            quantity: None,
            ..self.request(values)
        };
        // A wide table is no list of targets: its values say which stations are meant.
        let (table, rows) = self
            .rows_of(data, &request(false))
            .or_else(|_| self.rows_of(data, &request(true)))?;
        let source = &table.source;
        require!(
            rows.times.is_some(),
            "{source}: there is no column `time`: give the time of each reading to take out"
        );
        let known = self.sample.as_read().record;
        let mut listed = known.blank();
        let mut stamps = listed.locate(&rows, &table, false, notes)?;
        stamps.sort_unstable();
        stamps.dedup();
        let count = stamps.len();
        stamps.retain(|stamp| known.stamps.binary_search(stamp).is_ok());
        require!(
            !stamps.is_empty(),
            "{source}: the model has no reading at any of these stations and times: check them. \
             It does not keep old readings, nor all that it set aside"
        );
        self.check_kept(stamps[0], &listed, source)?;
        let absent = count - stamps.len();
        notes.extend(
            (absent > 0)
                .then(|| format!("{source}: the model does not have {absent} of these readings")),
        );
        data.drop_folders(&table, notes);
        Ok(stamps)
    }

    /// Refuses a change at a step that `update` has let go.
    fn check_kept(&self, stamp: Stamp, record: &Record, source: &str) -> Result<()> {
        let last = self.sample.latest();
        let earliest = self.exact_from.unwrap_or(i64::MIN);
        require!(
            stamp.replicate > last.replicate || stamp.step >= earliest,
            "{source}: the time {} is before {}, the first step that the model has kept: add \
             --from {}, or fit again with all the data. If the model's last time, {}, is wrong, \
             take its readings out with --remove",
            record.clock.write(stamp.step),
            record.clock.write(earliest),
            record.clock.write(last.step + 1),
            record.clock.write(last.step)
        );
        Ok(())
    }

    /// The readings that the model does not have yet, which it must be able to take.
    fn fresh(&self, data: &Data, replaces: bool, notes: &mut Vec<String>) -> Result<Received> {
        let (table, rows, Received { record, codes }) = self.further(data, notes)?;
        let table = &*table;
        let source = &table.source;
        let only_strays = codes.as_ref().filter(|own| {
            record.stamps.is_empty() && own.verdicts.iter().any(|own| own.1.kind == Kind::Time)
        });
        if let Some(strays) = only_strays {
            return Err(input!(
                "{source}: its time, {}, lies far from the model's last, {}, as with a wrong year: \
                 correct it or, if it is right, add --set model.outliers=flag",
                record.clock.write(strays.record.stamps[0].step),
                record.clock.write(self.sample.latest().step)
            ));
        }
        for mesh in self.specification.meshes() {
            record.check_within(mesh, &record.observed(), |place| {
                Ok(rows.origin_of(place, table))
            })?;
        }
        let known = self.sample.as_read().record;
        let at = |stamp: Stamp| {
            known.stamps.partition_point(|&own| own < stamp)
                ..known.stamps.partition_point(|&own| own <= stamp)
        };
        let is_copy = Vec::from_iter(
            (0..record.stamps.len())
                .map(|row| at(record.stamps[row]).any(|with| record.agrees(row, &known, with))),
        );
        // One of two readings at a stamp cannot be replaced without the other.
        let differing = record.filter(|row| !is_copy[row]).stamps;
        let fresh = record.select(|stamp| differing.binary_search(stamp).is_ok());
        let copies = record.stamps.len() - fresh.stamps.len();
        notes.extend((copies > 0).then(|| {
            format!(
                "{source}: the model has {copies} of these readings already, and they count once"
            )
        }));

        let clock = &record.clock;
        let last = self.sample.latest();
        let clashes = Vec::from_iter(fresh.stamps.iter().filter(|&&stamp| !at(stamp).is_empty()));
        match clashes.first() {
            Some(stamp) if !replaces => {
                return Err(input!(
                    "{source}: the model already has {} at {}, with another value: add --replace if \
this is a correction, or --from {} for the new readings alone",
                    record.label(stamp.site as usize),
                    clock.write(stamp.step),
                    clock.write(last.step + 1)
                ));
            }
            Some(_) => notes.push(format!(
                "{source}: {} reading(s) replaced the model's own",
                clashes.len()
            )),
            None => (),
        }
        if let Some((&first, newest)) = fresh.stamps.first().zip(fresh.stamps.last()) {
            self.check_kept(first, &record, source)?;
            let is_behind = newest.replicate == last.replicate
                && last.step - newest.step > self.sample.max_gap as i64;
            notes.extend((is_behind && clashes.is_empty()).then(|| {
                format!(
                    "{source}: the model has readings of {}, long after these, and forecasts from \
                     there: if that time is wrong, take them out with --remove",
                    clock.write(last.step)
                )
            }));
        }
        data.drop_folders(table, notes);
        Ok(Received {
            record: fresh,
            codes,
        })
    }
}
