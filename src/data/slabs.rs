//! A record whose rows are divided among ranks: moving them, and writing them
//! as one.
//!
//! Each rank holds the rows of some consecutive steps, and the ranks are in
//! order of time. The plane and the clock are the same on all. So are the
//! places of a fixed network, while those of moving sensors go with their rows.

use std::borrow::Cow;

use foldhash::HashMap;
use serde::{Serialize, Serializer};

use super::blocks::Parts;
use super::places::{PlaceIndex, repeats};
use super::{Clock, Frame, Place, Record, Stamp, Stretch};
use crate::communicator::Communicator;

/// The stamps, values, covariates and variances of some rows.
pub(super) type Columns = (Vec<Stamp>, Vec<f64>, Vec<Vec<f64>>, Option<Vec<f64>>);

/// Rows on their way to a rank, each with its place if those are divided.
type Parcel = (Columns, Vec<Place>);

/// Moves the parcels' places to one index, and numbers their stamps by it.
fn index_places(parcels: &mut [Parcel]) -> PlaceIndex {
    let mut index = PlaceIndex::with_capacity(parcels.iter().map(|parcel| parcel.1.len()).sum());
    for ((stamps, ..), places) in parcels {
        for (stamp, place) in stamps.iter_mut().zip(std::mem::take(places)) {
            stamp.site = index.number(&place);
        }
    }
    index
}

impl Record {
    fn parcel(&self, rows: impl Iterator<Item = usize> + Clone) -> Parcel {
        let places = rows.clone().filter(|_| !self.place_comm.is_alone());
        (
            self.columns(rows),
            places
                .map(|row| self.places[self.stamps[row].site as usize].clone())
                .collect(),
        )
    }

    /// Takes these rows in place of its own.
    fn replace_rows(&mut self, parts: impl IntoIterator<Item = Columns>) {
        (self.stamps, self.values, self.covariates, self.variances) = self.columns(0..0);
        for (stamps, values, covariates, variances) in parts {
            self.stamps.extend(stamps);
            self.values.extend(values);
            let own = self.covariates.iter_mut().chain(&mut self.variances);
            for (to, from) in own.zip(covariates.into_iter().chain(variances)) {
                to.extend(from);
            }
        }
    }

    pub(super) fn columns(&self, rows: impl Iterator<Item = usize> + Clone) -> Columns {
        let pick = |column: &Vec<f64>| rows.clone().map(|row| column[row]).collect();
        (
            rows.clone().map(|row| self.stamps[row]).collect(),
            pick(&self.values),
            self.covariates.iter().map(pick).collect(),
            self.variances.as_ref().map(pick),
        )
    }

    /// The record with each rank holding its share of the steps of these
    /// stretches. Other rows stay where they are.
    pub fn divided_by_step(mut self, stretches: &[Stretch]) -> Self {
        let comm = self.comm;
        if comm.is_alone() {
            return self;
        }
        let runs = Stretch::end_to_end(stretches);
        let owner = |stamp: &Stamp| {
            Stretch::holding(stretches, stamp).map_or(comm.rank, |k| {
                let step = runs[k].start + (stamp.step - stretches[k].steps.start) as usize;
                comm.owner(step, runs[runs.len() - 1].end)
            })
        };
        let mut rows = vec![Vec::new(); comm.size];
        self.stamps
            .iter()
            .enumerate()
            .for_each(|(row, stamp)| rows[owner(stamp)].push(row));
        if comm.all(rows[comm.rank].len() == self.stamps.len()) {
            return self;
        }
        let staying = std::mem::take(&mut rows[comm.rank]);
        let mut parcels = comm.deal(|rank| self.parcel(rows[rank].iter().copied()));
        let is_divided = !self.place_comm.is_alone();
        if is_divided {
            self.add_places(&mut parcels);
        }
        let mut parts = Vec::from_iter(parcels.into_iter().map(|parcel| parcel.0));
        parts[comm.rank] = self.columns(staying.into_iter());
        self.replace_rows(parts);
        if is_divided {
            self.renumber_places();
        }
        self.sorted()
    }

    /// Adds the parcels' new places to its own, and numbers their stamps by that list.
    /// Only theirs are indexed, since most rows of a table in order of time stay.
    fn add_places(&mut self, parcels: &mut [Parcel]) {
        let arrivals = index_places(parcels);
        let mut numbers = vec![None; arrivals.places.len()];
        for (own, place) in (0..).zip(&self.places) {
            if let Some(arrival) = arrivals.find(place) {
                numbers[arrival as usize] = Some(own);
            }
        }
        let number = |(known, place): (Option<u32>, Place)| {
            known.unwrap_or_else(|| {
                self.places.push(place);
                self.places.len() as u32 - 1
            })
        };
        let numbers = Vec::from_iter(numbers.into_iter().zip(arrivals.places).map(number));
        for stamp in parcels.iter_mut().flat_map(|((stamps, ..), _)| stamps) {
            stamp.site = numbers[stamp.site as usize];
        }
    }

    /// Keeps only the places that have rows, in the order of their first rows.
    fn renumber_places(&mut self) {
        let mut numbers = vec![None; self.places.len()];
        let mut kept = Vec::with_capacity(self.places.len());
        for stamp in &mut self.stamps {
            let site = stamp.site as usize;
            stamp.site = *numbers[site].get_or_insert_with(|| {
                kept.push(self.places[site].clone());
                kept.len() as u32 - 1
            });
        }
        self.places = kept;
    }

    /// All the rows, on every rank.
    pub fn on_every_rank(&self) -> Cow<'_, Self> {
        if self.comm.is_alone() {
            return Cow::Borrowed(self);
        }
        let mut parcels = self.comm.collect(self.parcel(0..self.stamps.len()));
        let mut record = self.blank();
        if !self.place_comm.is_alone() {
            record.places = index_places(&mut parcels).places;
        }
        record.replace_rows(parcels.into_iter().map(|parcel| parcel.0));
        Cow::Owned(record.sorted())
    }

    /// A record that numbers the sensors' present places alike on every rank.
    /// If the places are divided, it has the last step and each named sensor's
    /// last row.
    pub fn present(&self) -> Cow<'_, Self> {
        if self.place_comm.is_alone() {
            return Cow::Borrowed(self);
        }
        let last = self.ends()[1];
        let name = |row: usize| self.places[self.stamps[row].site as usize].name.as_ref();
        let latest: HashMap<_, _> = (0..self.stamps.len())
            .filter_map(|row| Some((name(row)?, row)))
            .collect();
        let is_present = |&row: &usize| {
            Stamp {
                site: last.site,
                ..self.stamps[row]
            } == last
                || name(row).is_some_and(|name| latest[name] == row)
        };
        Cow::Owned(
            self.pick(&Vec::from_iter((0..self.stamps.len()).filter(is_present)))
                .on_every_rank()
                .into_owned(),
        )
    }

    /// The record with a list of places that serves for some targets too. They
    /// started from [`Self::present`].
    pub fn with_places_of(mut self, targets: &Self) -> Self {
        if self.place_comm.is_alone() {
            self.places.clear();
        } else {
            self.stamps
                .iter_mut()
                .for_each(|stamp| stamp.site += targets.places.len() as u32);
        }
        self.places.splice(..0, targets.places.iter().cloned());
        self
    }

    /// With its part of one list of places without repeats, and its stamps
    /// numbered by that list.
    fn numbered_as_one(&self) -> Cow<'_, Self> {
        if self.place_comm.is_alone() {
            return Cow::Borrowed(self);
        }
        let repeats = repeats(&self.places, self.place_comm);
        let own = self.place_comm.span(self.places.len());
        let find = |k: usize| repeats.binary_search_by_key(&k, |repeat| repeat[0]);
        let renumbered = |&stamp: &Stamp| {
            let listed = own.start + stamp.site as usize;
            let first = find(listed).map_or(listed, |k| repeats[k][1]);
            Stamp {
                site: (first - repeats.partition_point(|repeat| repeat[0] < first)) as u32,
                ..stamp
            }
        };
        let stamps = self.stamps.iter().map(renumbered).collect();
        let places = own
            .clone()
            .zip(&self.places)
            .filter(|place| find(place.0).is_err());
        Cow::Owned(
            Self {
                stamps,
                places: places.map(|place| place.1.clone()).collect(),
                ..self.clone()
            }
            .sorted(),
        )
    }
}

/// Every rank's places, as one list.
struct Places<'a>(Communicator, &'a [Place]);

impl Serialize for Places<'_> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0.chain(self.1))
    }
}

/// Every rank must serialise the record, and each then writes all of it.
impl Serialize for Record {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        #[derive(Serialize)]
        struct Whole<'a> {
            frame: &'a Frame,
            clock: &'a Clock,
            places: Places<'a>,
            replicates: &'a [String],
            #[serde(skip_serializing_if = "<[_]>::is_empty")]
            variables: &'a [String],
            stamps: Parts<'a, Stamp>,
            values: Parts<'a, f64>,
            covariates: Vec<Parts<'a, f64>>,
            #[serde(skip_serializing_if = "<[_]>::is_empty")]
            levels: &'a [Vec<String>],
            variances: Option<Parts<'a, f64>>,
            quantity: &'a super::Quantity,
        }
        let record = self.numbered_as_one();
        let Self {
            frame,
            clock,
            places,
            replicates,
            variables,
            stamps,
            values,
            covariates,
            levels,
            variances,
            quantity,
            comm,
            place_comm,
        } = &*record;
        let whole = Whole {
            quantity,
            levels,
            frame,
            clock,
            places: Places(*place_comm, places),
            replicates,
            variables,
            stamps: Parts(*comm, stamps),
            values: Parts(*comm, values),
            covariates: covariates
                .iter()
                .map(|column| Parts(*comm, column))
                .collect(),
            variances: variances.as_ref().map(|column| Parts(*comm, column)),
        };
        whole.serialize(serializer)
    }
}
