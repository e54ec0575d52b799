//! The places that are measured or predicted, and what a record knows of its
//! own.

use std::hash::BuildHasher;

use foldhash::{HashMap, HashMapExt};
use hashbrown::HashTable;
use serde::{Deserialize, Serialize};

use super::table::Column;
use super::{Record, Stamp};
use crate::communicator::Communicator;
use crate::error::{Result, input};
use crate::mesh::sphere::RADIUS;
use crate::mesh::{Bounds, Locator, Mesh, PlaceSummary, Point};

/// Somewhere that is measured or predicted, in the data's own coordinates.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Place {
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    #[serde(rename = "at")]
    pub position: Point,
    /// With several variables, each has places of its own.
    #[serde(default, skip_serializing_if = "is_first")]
    pub variable: u16,
    /// A time between two steps belongs to the later one, and makes a place of
    /// its own. This is that time less the step's, in steps.
    #[serde(default, skip_serializing_if = "is_zero")]
    pub offset: f64,
}

fn is_zero(offset: &f64) -> bool {
    *offset == 0.0
}

fn is_first(variable: &u16) -> bool {
    *variable == 0
}

/// What tells places apart.
type Key<'a> = (Option<&'a str>, [u64; 3], u16);

fn key(name: Option<&str>, [east, north]: Point, offset: f64, variable: u16) -> Key<'_> {
    (
        name,
        [east, north, offset].map(|x| (x + 0.0).to_bits()),
        variable,
    )
}

impl Place {
    /// The same on every rank.
    pub(super) fn hash(&self) -> usize {
        crc32fast::hash(self.key().1.map(u64::to_le_bytes).as_flattened()) as usize
    }

    fn key(&self) -> Key<'_> {
        key(
            self.name.as_deref(),
            self.position,
            self.offset,
            self.variable,
        )
    }
}

pub fn positions(places: &[Place]) -> Vec<Point> {
    places.iter().map(|place| place.position).collect()
}

/// Among the ranks' places in one list, the position of each that is there
/// already, with that of its first copy. A place is sent only to the rank that
/// its hash names.
pub fn repeats(own: &[Place], comm: Communicator) -> Vec<[usize; 2]> {
    let mut parts = vec![Vec::new(); comm.size];

    for (k, place) in comm.span(own.len()).zip(own) {
        parts[place.hash() % comm.size].push((k, place));
    }
    let received = comm.deal(|rank| {
        let owned = |&(k, place): &(usize, &Place)| {
            (k, (place.name.clone(), place.key().1, place.variable))
        };
        Vec::from_iter(parts[rank].iter().map(owned))
    });
    let mut firsts = HashMap::new();
    let pairs = received
        .into_iter()
        .flatten()
        .map(|(k, key)| [k, *firsts.entry(key).or_insert(k)]);
    comm.distinct(pairs.filter(|[k, first]| k != first).collect())
}

/// A generous bound on the number of those repeats, from a sample that has all of a
/// place's copies or none.
pub fn most_repeats(own: &[Place], comm: Communicator) -> usize {
    const ONE_IN: usize = 61;
    let sample = own.iter().filter(|place| place.hash() % ONE_IN == 0);
    let found = repeats(&Vec::from_iter(sample.cloned()), comm).len();
    ONE_IN * (2 * found + 100 * comm.size)
}

/// A list of places without repeats.
#[derive(Clone, Debug, Default)]
pub struct PlaceIndex {
    pub places: Vec<Place>,
    /// Each place's number with its hash, so that the table grows without reading the places.
    numbers: HashTable<(u32, u32)>,
    hasher: foldhash::fast::RandomState,
}

impl PlaceIndex {
    pub fn with_capacity(count: usize) -> Self {
        Self {
            places: Vec::with_capacity(count),
            numbers: HashTable::with_capacity(count),
            ..Self::default()
        }
    }

    pub fn of(places: &[Place]) -> Self {
        let mut place_index = Self::with_capacity(places.len());
        for place in places {
            place_index.number(place);
        }
        place_index
    }

    /// The number of a place, which is added if it is new.
    pub fn number(&mut self, place: &Place) -> u32 {
        self.number_at(place, place.offset)
    }

    /// The same at another offset.
    pub fn number_at(&mut self, place: &Place, offset: f64) -> u32 {
        self.number_of(
            place.name.as_deref(),
            place.position,
            offset,
            place.variable,
        )
    }

    pub fn number_of(
        &mut self,
        name: Option<&str>,
        position: Point,
        offset: f64,
        variable: u16,
    ) -> u32 {
        let Self {
            places,
            numbers,
            hasher,
        } = self;
        let wanted = key(name, position, offset, variable);
        let hash = hasher.hash_one(wanted) as u32;
        let entry = numbers.entry(
            widened(hash),
            |&(k, other)| other == hash && places[k as usize].key() == wanted,
            |&(_, hash)| widened(hash),
        );
        let (number, _) = *entry.or_insert((places.len() as u32, hash)).get();
        if number as usize == places.len() {
            places.push(Place {
                name: name.map(String::from),
                position,
                variable,
                offset,
            });
        }

        number
    }

    /// The number of a place, if it is there.
    pub fn find(&self, place: &Place) -> Option<u32> {
        let hash = self.hasher.hash_one(place.key()) as u32;
        let is_it = |&(k, _): &(u32, u32)| self.places[k as usize].key() == place.key();
        self.numbers.find(widened(hash), is_it).map(|found| found.0)
    }
}

/// A table reads both ends of a hash.
fn widened(hash: u32) -> u64 {
    u64::from(hash).wrapping_mul(0x9E37_79B9_7F4A_7C15)
}

impl Record {
    /// The places that have observations.
    pub fn observed(&self) -> Vec<usize> {
        let mut seen = vec![false; self.places.len()];
        self.stamps
            .iter()
            .for_each(|stamp| seen[stamp.site as usize] = true);
        let others = if self.place_comm.is_alone() {
            self.comm
        } else {
            Communicator::ALONE
        };
        others.distinct((0..seen.len()).filter(|&place| seen[place]).collect())
    }

    /// Every place on the plane.
    pub fn points(&self) -> Vec<Point> {
        self.places
            .iter()
            .map(|place| self.frame.project(place.position))
            .collect()
    }

    pub fn place_summary(&self) -> PlaceSummary {
        PlaceSummary::of(&self.points(), self.place_comm)
    }

    /// The diagonal of the box around the places or, on the sphere, at most half
    /// a great circle.
    pub fn extent(&self) -> f64 {
        let diagonal = self.place_summary().region.diagonal();
        if self.frame.is_spherical {
            diagonal.min(std::f64::consts::PI * RADIUS)
        } else {
            diagonal
        }
    }

    /// Where the places with observations are, in the data's own coordinates.
    pub fn observed_positions(&self) -> Vec<Point> {
        self.observed()
            .into_iter()
            .map(|place| self.frame.unwrapped(self.places[place].position))
            .collect()
    }

    /// The box around some places, in the data's own coordinates.
    pub fn bounds(&self, places: impl Iterator<Item = usize>) -> Bounds {
        Bounds::of(places.map(|place| self.frame.unwrapped(self.places[place].position)))
            .joined(self.place_comm)
    }

    /// Refuses the first of these places that a mesh does not cover. `origin`
    /// says where a place came from.
    pub fn check_within(
        &self,
        mesh: &Mesh,
        places: &[usize],
        origin: impl FnOnce(&Place) -> Result<String>,
    ) -> Result<()> {
        let points = self.points();
        let locator = Locator::new(mesh);
        let outside = places
            .iter()
            .find(|&&place| locator.locate(points[place]).is_none());
        let Some((place, label)) = self
            .place_comm
            .first(outside.map(|&k| (self.places[k].clone(), self.label(k))))
        else {
            return Ok(());
        };
        Err(input!(
            "{}: {label} lies outside the mesh. The points span {} and the \
             mesh {}: check their units, or fit with a larger mesh \
             (mesh.margin, mesh.grid, mesh.file)",
            origin(&place)?,
            self.bounds(places.iter().copied()),
            Bounds::of(mesh.nodes().iter().map(|&node| self.frame.unproject(node))),
        ))
    }

    /// For each place, its station: the first place with its name or, where a
    /// name is lacking, at its position.
    pub fn stations(&self) -> Vec<u32> {
        if self
            .places
            .iter()
            .all(|place| place.name.is_none() && place.offset == 0.0)
        {
            return (0..self.places.len() as u32).collect();
        }
        let mut by_name = HashMap::new();
        let mut by_position = HashMap::new();
        let station = |(k, place): (u32, &'_ Place)| {
            let named = place.name.clone().map_or(k, |name| {
                *by_name.entry((name, place.variable)).or_insert(k)
            });
            let first = *by_position
                .entry((place.position.map(f64::to_bits), place.variable))
                .or_insert(named);
            if place.name.is_none() || self.places[first as usize].name.is_none() {
                first
            } else {
                named
            }
        };
        (0..).zip(&self.places).map(station).collect()
    }

    /// The stations that have observations, in order.
    pub fn observed_stations(&self) -> Vec<u32> {
        let stations = self.stations();
        let mut observed: Vec<u32> = self
            .observed()
            .into_iter()
            .map(|place| stations[place])
            .collect();
        observed.sort_unstable();
        observed.dedup();
        observed
    }

    /// For each place, the position of its station in a sorted list.
    pub fn among(&self, stations: &[u32]) -> Vec<Option<usize>> {
        self.stations()
            .iter()
            .map(|station| stations.binary_search(station).ok())
            .collect()
    }

    /// The offset of a stamp's time from its step.
    pub fn offset(&self, stamp: &Stamp) -> f64 {
        self.places[stamp.site as usize].offset
    }

    /// A stamp's time, as [`Clock::elapsed`](super::clock::Clock::elapsed) gives a step's.
    pub fn elapsed(&self, stamp: &Stamp) -> f64 {
        self.clock.elapsed(stamp.step) + self.offset(stamp) * self.clock.step()
    }

    /// The times of its stamps, written as the data's were.
    pub fn times(&self) -> Column {
        self.clock.column_at(
            self.stamps
                .iter()
                .map(|stamp| (stamp.step, self.offset(stamp))),
        )
    }

    /// Moves each stamp to the time of its step.
    pub fn drop_offsets(&mut self) {
        if self.stamps.iter().all(|stamp| self.offset(stamp) == 0.0) {
            return;
        }
        let mut place_index = PlaceIndex::of(&self.places);
        for stamp in &mut self.stamps {
            stamp.site = place_index.number_at(&self.places[stamp.site as usize], 0.0);
        }
        self.places = place_index.places;
    }

    /// What to call a place in a message.
    pub fn label(&self, place: usize) -> String {
        let Place {
            name,
            position: [east, north],
            variable,
            ..
        } = &self.places[place];
        let place = name.clone().unwrap_or_else(|| format!("({east}, {north})"));
        self.variables
            .get(usize::from(*variable))
            .map_or(place.clone(), |variable| format!("{place}:{variable}"))
    }
}
