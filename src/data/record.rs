//! Observations on a plane and on a regular axis of steps, sorted for the
//! engines.

use std::ops::Range;
use std::sync::Arc;

use foldhash::{HashMap, HashSet, HashSetExt};
use rayon::prelude::*;
use serde::Deserialize;

use super::clock::{Clock, Tick, Timing};
use super::frame::Frame;
use super::places::{Place, PlaceIndex, positions};
use super::quantity::Quantity;
use super::rows::Rows;
use super::series::Site;
use super::slabs::Columns;
use super::stamp::{Stamp, Stretch};
use super::table::Table;
use super::time::{Duration, Style};
use super::unit::AXES;
use super::{Earth, blocks};
use crate::communicator::Communicator;
use crate::error::{Result, input, require};
use crate::text::counted;

#[derive(Clone, Debug, PartialEq, Deserialize)]
pub struct Record {
    pub frame: Frame,
    pub clock: Clock,
    pub places: Vec<Place>,
    /// The label of each replicate. Empty if the data have no such column.
    pub replicates: Vec<String>,
    /// The name of each variable. Empty if there is only one.
    #[serde(default)]
    pub variables: Vec<String>,
    /// Sorted. A stamp's site is its place.
    #[serde(with = "blocks")]
    pub stamps: Vec<Stamp>,
    #[serde(with = "blocks")]
    pub values: Vec<f64>,
    /// A column for each covariate of the mean.
    #[serde(deserialize_with = "blocks::several")]
    pub covariates: Vec<Vec<f64>>,
    /// The levels that each covariate's numbers stand for: none if it is a
    /// quantity. Empty if all are.
    #[serde(default)]
    pub levels: Vec<Vec<String>>,
    #[serde(default, deserialize_with = "blocks::optional")]
    pub variances: Option<Vec<f64>>,
    #[serde(default)]
    pub quantity: Arc<Quantity>,
    /// The ranks among which the rows are divided. The columns above hold this
    /// rank's alone.
    #[serde(skip)]
    pub comm: Communicator,
    /// The same ranks if `places` too holds only this one's, as for moving
    /// sensors.
    #[serde(skip)]
    pub place_comm: Communicator,
}

impl Record {
    /// Finds the plane and the axis of steps for these observations, which it takes as
    /// [`Self::with_rows`] does. With `any_times`, they need lie on no axis. Notes say what
    /// was changed.
    pub fn new(
        rows: &mut Rows,
        table: &Table,
        step: Option<Duration>,
        any_times: bool,
        notes: &mut Vec<String>,
    ) -> Result<Self> {
        let positions = positions(&rows.place_index.places);
        let first = rows.place_comm.span(positions.len()).start;
        let (times, style) = rows.times.as_ref().expect("observations have times");
        let in_table = |error: crate::Error| error.within(&table.source);
        let mut frame = Frame::new(
            rows.axis_names.clone(),
            rows.geographic,
            &positions,
            rows.place_comm,
        );
        frame.length = rows.quantity.units.get(AXES[0]).cloned();
        frame.earth = Earth::new(&rows.anchors, frame.metres()).map(Arc::new);
        let mut clock =
            Clock::detect(times, &rows.place, first, *style, step, table.comm).map_err(in_table);
        // A satellite's track may lie on an axis, whose steps are far too short to model.
        let is_orbit =
            || frame.needs_sphere(&positions, table.comm) && Clock::is_track(times, &rows.place);
        if any_times && step.is_none() && table.comm.is_alone() && (clock.is_err() || is_orbit()) {
            let own = Clock::irregular(times, &rows.place, *style);
            notes.push(format!(
                "{}: the times are not evenly spaced, and each is taken as it is. A step of a \
                 forecast is {}. Set time.step to average over steps instead",
                table.source,
                counted(crate::text::short(own.step()), own.unit().0)
            ));
            clock = Ok(own);
        }
        let mut clock = clock?;
        let is_on_step = |same: &[f64]| {
            clock
                .locate(same[0], false)
                .is_some_and(|tick| !tick.is_moved)
        };
        if !clock.is_irregular()
            && table
                .comm
                .all(times.chunk_by(|a, b| a == b).all(is_on_step))
        {
            clock.timing = Timing::Exact;
        }
        let mut record = Self {
            frame,
            clock,
            places: Vec::new(),
            replicates: Vec::new(),
            variables: rows.variables.clone(),
            stamps: Vec::new(),
            values: Vec::new(),
            covariates: vec![Vec::new(); rows.covariates.len()],
            levels: rows.levels.clone(),
            variances: rows.variances.as_ref().map(|_| Vec::new()),
            quantity: rows.quantity.clone().into(),
            comm: table.comm,
            place_comm: rows.place_comm,
        };
        record = record.with_rows(rows, table, notes)?;
        let strays = record.place_summary().strays.len();
        if strays > 0 {
            notes.push(format!(
                "{}: {strays} places lie very far from the rest: check their \
                 coordinates",
                table.source
            ));
        }
        Ok(record)
    }

    /// Other observations on this record's plane and axis. Its places and
    /// replicates keep their numbers. The rows give up their numbers, and keep their order
    /// until [`Self::in_order`].
    pub fn with_rows(
        &self,
        rows: &mut Rows,
        table: &Table,
        notes: &mut Vec<String>,
    ) -> Result<Self> {
        let mut record = Self {
            comm: table.comm,
            place_comm: rows.place_comm,
            ..self.blank()
        };
        notes.extend(rows.notes.iter().cloned());
        if rows.place_comm.is_alone() {
            let count = self.steady(&mut rows.place_index.places);
            notes.extend((count > 0).then(|| format!("{}: the coordinates of {count} stations wobble a little, and each was held at one position", table.source)));
        }
        if let Some((times, _)) = &rows.times {
            record.clock.add_scans(times);
        }
        record.stamps = record.locate(rows, table, false, notes)?;
        rows.times = None;
        record.values = std::mem::take(&mut rows.values);
        record.covariates = std::mem::take(&mut rows.covariates);
        record.variances = rows.variances.take();
        Ok(record)
    }

    /// With its rows sorted, and each on the rank that has its step.
    pub fn in_order(self) -> Self {
        let record = self.sorted();
        let steps = record.runs(0);
        record.divided_by_step(&steps)
    }

    /// The stamps of some rows, in their order. New places and replicates are
    /// added to this record's lists. Their times may lie `between` two steps.
    pub fn locate(
        &mut self,
        rows: &Rows,
        table: &Table,
        between: bool,
        notes: &mut Vec<String>,
    ) -> Result<Vec<Stamp>> {
        let source = &table.source;
        let [east, north] = &self.frame.names;
        require!(
            rows.geographic == self.frame.centre.is_some(),
            "{source}: the model's coordinates are `{east}` and `{north}`: \
             give those"
        );
        let given = &rows.place_index.places;
        let mut place_index = PlaceIndex::of(&self.places);
        // With irregular times, a place is listed only with each reading's offset.
        let is_listed = !self.clock.is_irregular() || rows.times.is_none();
        let number = |place| {
            if is_listed {
                place_index.number(place)
            } else {
                0
            }
        };
        let numbers: Vec<u32> = given.iter().map(number).collect();
        let last = self.replicates.len().saturating_sub(1) as u32;
        let mut labels: HashMap<String, u32> = self.replicates.iter().cloned().zip(0..).collect();
        let mut stamps: Vec<Stamp> = rows
            .place
            .iter()
            .map(|&place| Stamp {
                replicate: last,
                step: 0,
                site: numbers[place as usize],
            })
            .collect();
        let mut seen = HashSet::new();
        let labelled = || rows.replicates.iter().flatten();
        for label in table.comm.concat(
            labelled()
                .filter(|&label| seen.insert(label))
                .cloned()
                .collect(),
        ) {
            labels.entry(label.clone()).or_insert_with(|| {
                self.replicates.push(label);
                self.replicates.len() as u32 - 1
            });
        }
        stamps
            .iter_mut()
            .zip(labelled())
            .for_each(|(stamp, label)| stamp.replicate = labels[label]);
        let Some((times, style)) = &rows.times else {
            self.places = place_index.places;
            return Ok(stamps);
        };
        let [theirs, own] = [*style, self.clock.style].map(|style| {
            if style == Style::Numbers {
                "numbers"
            } else {
                "dates"
            }
        });
        require!(
            theirs == own,
            "{source}: its times are {theirs}, and the model's are {own}: write \
             them as the data did"
        );
        let mut moved = 0;
        let mut last = (f64::NAN, None);
        for (((stamp, &time), row), &place) in stamps
            .iter_mut()
            .zip(times)
            .zip(rows.origins())
            .zip(&rows.place)
        {
            if time != last.0 {
                last = (time, self.clock.locate(time, between));
            }
            let Tick {
                step,
                offset,
                is_moved,
            } = last.1.ok_or_else(|| {
                let place = table.place(row);
                let time = style.write(time);
                let first = self.clock.write(0);
                let second = self.clock.write(1);
                input!(
                    "{place}: the time {time} falls between the model's steps \
                     ({first}, {second}, ...): use one of those, or fit with a \
                     shorter time.step"
                )
            })?;
            stamp.step = step;
            moved += usize::from(is_moved);
            if offset != 0.0 || !is_listed {
                stamp.site = place_index.number_at(&given[place as usize], offset);
            }
        }
        self.places = place_index.places;
        let moved = table.comm.count(moved);
        if moved > 0 && (!self.clock.averages || table.comm.all(rows.values.is_empty())) {
            notes.push(format!(
                "{source}: {moved} times were snapped to steps of {}",
                counted(self.clock.step(), self.clock.unit().0)
            ));
        }
        Ok(stamps)
    }

    /// These rows, with all of the places.
    pub fn pick(&self, rows: &[usize]) -> Self {
        self.with_columns(self.columns(rows.iter().copied()))
    }

    fn with_columns(&self, (stamps, values, covariates, variances): Columns) -> Self {
        Self {
            frame: self.frame.clone(),
            clock: self.clock.clone(),
            places: self.places.clone(),
            replicates: self.replicates.clone(),
            variables: self.variables.clone(),
            levels: self.levels.clone(),
            stamps,
            values,
            covariates,
            variances,
            quantity: self.quantity.clone(),
            comm: self.comm,
            place_comm: self.place_comm,
        }
    }

    /// The places with no rows, on each rank for itself.
    pub fn blank(&self) -> Self {
        Self {
            comm: Communicator::ALONE,
            place_comm: Communicator::ALONE,
            ..self.pick(&[])
        }
    }

    /// Some of the rows, with all of the places.
    pub fn select(&self, keep: impl Fn(&Stamp) -> bool) -> Self {
        self.filter(|row| keep(&self.stamps[row]))
    }

    /// Column by column, so that the record is never held twice.
    pub(super) fn sorted(mut self) -> Self {
        if self.stamps.is_sorted() {
            return self;
        }
        let order = self.order();
        let columns = self
            .covariates
            .iter_mut()
            .chain(&mut self.variances)
            .chain([&mut self.values]);
        for column in columns.filter(|column| !column.is_empty()) {
            *column = order.par_iter().map(|&row| column[row]).collect();
        }
        self.stamps = order.par_iter().map(|&row| self.stamps[row]).collect();
        self
    }

    /// The rows by their stamps.
    pub fn order(&self) -> Vec<usize> {
        let stamps = &self.stamps;
        let earliest = stamps.iter().map(|stamp| stamp.step).min().unwrap_or(0);
        let parts = |(row, stamp): (usize, &Stamp)| {
            [
                stamp.replicate as usize,
                stamp.step.abs_diff(earliest) as usize,
                stamp.site as usize,
                row,
            ]
        };
        let all = stamps.iter().enumerate().map(parts);
        let spans = all.clone().fold([0; 4], |spans, parts| {
            std::array::from_fn(|k| spans[k] | parts[k])
        });
        let widths = spans.map(|span| usize::BITS - span.leading_zeros());
        if widths.iter().sum::<u32>() >= usize::BITS {
            let mut order = Vec::from_iter(0..stamps.len());
            order.par_sort_by_key(|&row| stamps[row]);
            return order;
        }
        // Sorting is several times faster with all the parts in one number.
        let mut order = Vec::from_iter(
            all.map(|parts| (0..4).fold(0, |packed, k| packed << widths[k] | parts[k])),
        );
        order.par_sort_unstable();
        order
            .iter_mut()
            .for_each(|packed| *packed &= (1 << widths[3]) - 1);
        order
    }

    /// This record's rows with those of one made by [`Self::with_rows`].
    pub fn joined(&self, later: Self) -> Self {
        self.followed_by(later).sorted()
    }

    /// The same with this record's rows first, whatever their stamps.
    pub fn followed_by(&self, mut later: Self) -> Self {
        let prepend = |to: &mut Vec<f64>, from: &[f64]| drop(to.splice(..0, from.iter().copied()));
        later.stamps.splice(..0, self.stamps.iter().copied());
        prepend(&mut later.values, &self.values);
        later
            .covariates
            .iter_mut()
            .zip(&self.covariates)
            .for_each(|(to, from)| prepend(to, from));
        later
            .variances
            .iter_mut()
            .zip(&self.variances)
            .for_each(|(to, from)| prepend(to, from));
        later
    }

    /// The rows for which this holds.
    pub fn filter(&self, keep: impl Fn(usize) -> bool) -> Self {
        // Rows are mostly kept in long stretches, which are copied whole.
        let mut stretches = Vec::<Range<usize>>::new();
        for row in (0..self.stamps.len()).filter(|&row| keep(row)) {
            match stretches.last_mut().filter(|last| last.end == row) {
                Some(last) => last.end += 1,
                None => stretches.push(row..row + 1),
            }
        }
        fn copied<T: Copy>(column: &[T], stretches: &[Range<usize>]) -> Vec<T> {
            Vec::from_iter(stretches.iter().map(|own| &column[own.clone()])).concat()
        }
        let numbers = |column: &Vec<f64>| copied(column, &stretches);
        self.with_columns((
            copied(&self.stamps, &stretches),
            numbers(&self.values),
            self.covariates.iter().map(numbers).collect(),
            self.variances.as_ref().map(numbers),
        ))
    }

    pub fn take_last_covariate(&mut self) -> Vec<f64> {
        self.levels
            .truncate(self.covariates.len().saturating_sub(1));
        self.covariates.pop().unwrap_or_default()
    }

    /// The levels of a covariate, which has none if it is a quantity.
    pub fn levels_of(&self, covariate: usize) -> &[String] {
        self.levels.get(covariate).map_or(&[], Vec::as_slice)
    }

    /// The rows of all the ranks. This and the next three are exchanges among
    /// them.
    pub fn count(&self) -> usize {
        self.comm.count(self.stamps.len())
    }

    /// The first and the last stamp.
    pub fn ends(&self) -> [Stamp; 2] {
        let ends = self.comm.concat(
            self.stamps
                .first()
                .into_iter()
                .chain(self.stamps.last())
                .copied()
                .collect(),
        );
        [ends[0], ends[ends.len() - 1]]
    }

    /// The one value that every row has, if they do not differ.
    pub fn constant(&self) -> Option<f64> {
        let first = self.comm.first(self.values.first().copied())?;
        self.comm
            .all(self.values.iter().all(|&value| value == first))
            .then_some(first)
    }

    /// The stretches that cover the rows, broken where more than `max_gap`
    /// steps are empty.
    pub fn runs(&self, max_gap: usize) -> Vec<Stretch> {
        let steps = self.stamps.chunk_by(Stamp::same_step);
        let mut runs = Stretch::covering(
            &self
                .comm
                .distinct(steps.map(|same| Stamp { site: 0, ..same[0] }).collect()),
            max_gap,
        );
        if self.clock.is_irregular() {
            // The first readings lie after the step before theirs.
            runs.iter_mut().for_each(|run| run.steps.start -= 1);
        }
        runs
    }

    /// The rows of some steps of a replicate.
    pub fn during(&self, replicate: u32, steps: Range<i64>) -> Range<usize> {
        Stamp::during(&self.stamps, replicate, steps)
    }

    /// A place as a solver sees it, as one of this station or of none.
    pub fn site(&self, place: usize, station: Option<u32>) -> Site {
        let Place {
            position, variable, ..
        } = self.places[place];
        Site {
            station,
            variable,
            ..self.frame.project(position).into()
        }
    }

    /// The variable that a row holds.
    pub fn variable(&self, row: usize) -> usize {
        self.places[self.stamps[row].site as usize].variable.into()
    }

    /// The rows of each variable.
    pub fn by_variable(&self) -> Vec<Vec<usize>> {
        let mut rows = vec![Vec::new(); self.variables.len().max(1)];
        (0..self.stamps.len()).for_each(|row| rows[self.variable(row)].push(row));
        rows
    }

    /// The rows of each place.
    pub fn by_place(&self) -> Vec<Vec<usize>> {
        let mut rows = vec![Vec::new(); self.places.len()];
        self.stamps
            .iter()
            .enumerate()
            .for_each(|(row, stamp)| rows[stamp.site as usize].push(row));
        rows
    }
}
