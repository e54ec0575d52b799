//! What an update asks of a model's readings, checked before anything is changed.

use std::sync::Arc;

use crate::data::{Data, Record, Request, Rows, Stamp, Table};
use crate::error::{Location, Result, input, require};
use crate::faults::Kind;
use crate::model::{Model, Received};
use crate::text::counted;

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
        skipped: &mut Vec<String>,
    ) -> Result<(Received, Vec<Stamp>)> {
        if change == Change::Remove {
            let nothing = Received {
                record: self.sample.record.blank(),
                codes: None,
                totals: self.sample.omitted.totals.clone(),
            };
            return Ok((nothing, self.held(data, notes)?));
        }
        let received = self.fresh(data, change == Change::Replace, notes, skipped)?;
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

    /// Further readings, without the rows that cannot be read. If those are most of a batch, or
    /// very many, the fault is the batch's, and its first error stands.
    fn sound_rows(
        &self,
        data: &Data,
        notes: &mut Vec<String>,
        skipped: &mut Vec<String>,
    ) -> Result<(Arc<Table>, Rows, Received)> {
        const MOST_SKIPPED: usize = 200;
        let noted = notes.len();
        let first = match self.further(data, notes) {
            Err(error) if error.location().is_some_and(|own| own.row.is_some()) => error,
            other => return other,
        };
        let mut table = Table::clone(&*data.table(&self.request(true))?);
        let mut last = (first.location(), first.to_string());
        for _ in 0..MOST_SKIPPED.min(table.rows().saturating_sub(1) / 2) {
            let (
                Some(Location {
                    file,
                    row: Some(line),
                    ..
                }),
                message,
            ) = last
            else {
                break;
            };
            let place = Location::place(&file, line);
            let is_kept = Vec::from_iter((0..table.rows()).map(|row| table.place(row) != place));
            if !is_kept.contains(&false) {
                break;
            }
            skipped.push(table.without_folders(&message));
            table.retain(&is_kept);
            notes.truncate(noted);
            let rest = Data {
                stations: data.stations.clone(),
                ..Data::new(table.clone())
            };
            match self.further(&rest, notes) {
                Err(error) => last = (error.location(), error.to_string()),
                found => return found,
            }
        }
        Err(first)
    }

    /// The readings that the model does not have yet, which it must be able to take.
    fn fresh(
        &self,
        data: &Data,
        replaces: bool,
        notes: &mut Vec<String>,
        skipped: &mut Vec<String>,
    ) -> Result<Received> {
        let (
            table,
            rows,
            Received {
                record,
                codes,
                totals,
            },
        ) = self.sound_rows(data, notes, skipped)?;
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
        let since = record.stamps.first().copied();
        let known = self
            .sample
            .select(|&stamp| Some(stamp) >= since)
            .as_read()
            .record;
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
        let fresh = record
            .filter(|row| !is_copy[row] || differing.binary_search(&record.stamps[row]).is_ok());
        let copies = record.stamps.len() - fresh.stamps.len();
        notes.extend((copies > 0).then(|| {
            format!(
                "{source}: the model has {copies} of these readings already, and they count once"
            )
        }));

        let clock = &record.clock;
        let last = self.sample.latest();
        let objection = |stamp: &Stamp| {
            let clashes = !replaces && !at(*stamp).is_empty();
            let clash = || {
                input!(
                    "{source}: the model already has {} at {}, with another value: add --replace if \
                 this is a correction, or --from {} for the new readings alone",
                    record.label(stamp.site as usize),
                    clock.write(stamp.step),
                    clock.write(last.step + 1)
                )
            };
            clashes
                .then(clash)
                .or_else(|| self.check_kept(*stamp, &record, source).err())
        };
        let (taken, refused): (Vec<usize>, Vec<usize>) =
            (0..fresh.stamps.len()).partition(|&row| objection(&fresh.stamps[row]).is_none());
        let mut objections = refused
            .iter()
            .filter_map(|&row| objection(&fresh.stamps[row]));
        if taken.is_empty()
            && let Some(error) = objections.next()
        {
            return Err(error);
        }
        skipped.extend(objections.map(|error| table.without_folders(&error.to_string())));
        let fresh = fresh.pick(&taken);
        let replaced = fresh
            .stamps
            .iter()
            .filter(|&&stamp| !at(stamp).is_empty())
            .count();
        notes.extend((replaced > 0).then(|| {
            format!(
                "{source}: {} replaced the model's own",
                counted(replaced, "reading")
            )
        }));
        if let Some(newest) = fresh.stamps.last() {
            let is_behind = newest.replicate == last.replicate
                && last.step - newest.step > self.sample.max_gap as i64;
            notes.extend((is_behind && replaced == 0).then(|| {
                format!(
                    "{source}: the model has readings of {}, long after these, and forecasts from \
                     there: if that time is wrong, take them out with --remove",
                    clock.write(last.step)
                )
            }));
        }
        data.drop_folders(table, notes);
        Ok(Received {
            totals,
            record: fresh,
            codes,
        })
    }
}
