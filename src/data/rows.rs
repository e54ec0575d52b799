//! The observations or the targets that a table holds.

use foldhash::HashMap;
use indexmap::IndexMap;

use super::categories::Levels;
use super::columns::{MOST_VARIABLES, Variables, without_times};
use super::earth::anchor_rows;
use super::layout::{Covariate, Layout, ValueColumn};
use super::places::{Place, PlaceIndex, most_repeats, repeats};
use super::selection::Selection;
use super::stations::Stations;
use super::table::{Lines, Table, is_missing, normalised};
use super::time::{Style, Times};
use super::{Anchor, Axes, Quantity, Request, Role, Sharing};
use crate::communicator::Communicator;
use crate::error::{Result, input, require};
use crate::memory::READ_LESS;

/// What a reading takes here and in a record, and what each covariate adds.
pub const BYTES_PER_READING: f64 = 48.0;
const BYTES_PER_COVARIATE: f64 = 16.0;

/// A reading's row in the table of stations, and its place unless that is outside the region.
#[derive(Clone, Copy)]
struct Found {
    station: Option<usize>,
    place: Option<u32>,
}

/// What has been found for the cells that say where a reading is, by [`Layout::key`].
#[derive(Default)]
struct KnownPlaces {
    found: IndexMap<[u64; 5], Found, foldhash::fast::RandomState>,
    /// A fixed network lists its places in the same order at each step.
    expected: usize,
    of_station: HashMap<(usize, u16), u32>,
}

impl KnownPlaces {
    /// Moving sensors have more, and would not come back to them.
    const MOST: usize = 1 << 19;

    #[inline(always)]
    fn get(&mut self, key: [u64; 5]) -> Option<Found> {
        let is_it = |own: &[u64; 5]| {
            own.iter()
                .zip(key)
                .fold(0, |differ, (a, b)| differ | (a ^ b))
                == 0
        };
        let (index, found) = match self.found.get_index(self.expected) {
            Some((own, &found)) if is_it(own) => (self.expected, found),
            _ => self
                .found
                .get_full(&key)
                .map(|(index, _, &found)| (index, found))?,
        };
        self.expected = index + 1;
        Some(found)
    }

    fn insert(&mut self, key: [u64; 5], found: Found) -> Found {
        if self.found.len() < Self::MOST {
            self.found.insert(key, found);
        }
        found
    }
}

/// 1 for a row that is marked to be held out, and 0 for any other.
fn mark(table: &Table, row: usize, column: usize) -> Result<f64> {
    match table.cell(row, column).to_lowercase().as_str() {
        "true" => Ok(1.0),
        "false" => Ok(0.0),
        _ => match table.number(row, column) {
            Ok(Some(mark @ (0.0 | 1.0))) => Ok(mark),
            _ => Err(table.bad_cell(row, column, "must be 1 to hold the row out, or 0 to fit it")),
        },
    }
}

/// The longitudes and latitudes of some places, if their table has those beside a plane's axes.
fn anchors(axes: Axes, table: &Table) -> Vec<Anchor> {
    let degrees = Axes::find(table, true).filter(|own| own.geographic && !axes.geographic);
    let Some(degrees) = degrees else {
        return table.anchors.clone();
    };
    let anchor = |row| Some([axes.read(table, row).ok()?, degrees.read(table, row).ok()?]);
    let mut anchors = table
        .comm
        .concat(anchor_rows(table.rows()).filter_map(anchor).collect());
    anchors.sort_by_key(|anchor: &Anchor| anchor[0].map(f64::to_bits));
    anchors.dedup_by_key(|anchor| anchor[0]);
    anchors
}

/// One entry for each observation or target, in the table's order.
#[derive(Debug, Default)]
pub struct Rows {
    pub axis_names: [String; 2],
    pub geographic: bool,
    pub place_index: PlaceIndex,
    /// The ranks among which its places are divided.
    pub place_comm: Communicator,
    pub place: Vec<u32>,
    /// The table's row, for messages.
    origins: Lines,
    /// `None` for targets with no time column.
    pub times: Option<Times>,
    pub values: Vec<f64>,
    pub covariates: Vec<Vec<f64>>,
    /// As in a record.
    pub levels: Vec<Vec<String>>,
    pub variances: Option<Vec<f64>>,
    pub replicates: Option<Vec<String>>,
    /// The variables' names. Empty if there is only one.
    pub variables: Vec<String>,
    pub quantity: Quantity,
    /// Where some places on a plane are on the Earth, if the tables say.
    pub anchors: Vec<Anchor>,
    /// What each column was taken for.
    pub reading: Vec<String>,
    /// A note on each auxiliary column that targets lack.
    pub absent: Vec<String>,
    pub notes: Vec<String>,
}

impl Rows {
    pub fn read(table: &Table, stations: Option<&Table>, request: &Request) -> Result<Self> {
        let source = &table.source;
        let options = request.options;
        require!(
            request.sharing != Sharing::None || table.comm.is_alone(),
            "{source}: each rank has read only a share of it, and this work \
             needs all of it: use Data::read"
        );
        require!(
            table.rows() > 0,
            "{source}: there are no rows below the header"
        );
        let stations = stations
            .or(table.stations.as_deref())
            .map(|stations| stations.with_decimal(options.decimal));
        let listed = stations
            .as_deref()
            .map(|own| Stations::new(own, request))
            .transpose()?;
        let named = listed
            .map(|own| own.named_by_files(table, request))
            .transpose()?
            .flatten();
        let table = named.as_ref().unwrap_or(table);
        let layout = Layout::new(table, stations.as_deref(), request)?;
        let (quantity, converted) = Quantity::with_units(&layout, request)?;
        let mut layout = match &converted {
            [None, None] => layout,
            [own, listed] => {
                let stations = listed.as_ref().or(stations.as_deref());
                Layout::new(own.as_ref().unwrap_or(table), stations, request)?
            }
        };
        let table = layout.table;
        let is_map = request.values && layout.times.is_none();
        let times = layout
            .times
            .take()
            .or_else(|| is_map.then(|| (vec![0.0; table.rows()], Style::Numbers)));
        let (axes, located) = layout.axes;
        let selection = Selection::new(
            table,
            options,
            &Vec::from_iter(layout.replicate.into_iter().chain(layout.label)),
        )?;

        let [from, until] = options.window(
            times
                .as_ref()
                .map(|times| times.1)
                .filter(|_| request.values),
        )?;
        let inside = (table.borrowed..table.rows()).filter(|&row| {
            selection.keeps(row)
                && times
                    .as_ref()
                    .is_none_or(|times| (from..=until).contains(&times.0[row]))
        });
        let count = inside.clone().count() * layout.sources.len();
        let each = BYTES_PER_READING + BYTES_PER_COVARIATE * layout.covariates.len() as f64;
        request.memory.check(
            table.bytes() + each * count as f64,
            &format!("holding the {count} readings of {source}"),
            READ_LESS,
        )?;
        let absent = |(covariate, name): (&Covariate, &String)| match covariate {
            Covariate::Absent(role) => Some(role.note(name)),
            _ => None,
        };
        let levels = request
            .levels
            .map_or_else(|| layout.levels(), <[_]>::to_vec);
        let categories = Vec::from_iter(levels.iter().map(|names| Levels::new(names)));
        let mut rows = Self {
            axis_names: axes.names(located),
            geographic: axes.geographic,
            place: Vec::with_capacity(count),

            values: Vec::with_capacity(count),
            covariates: vec![Vec::new(); layout.covariates.len()],
            levels: levels.clone(),
            variances: layout.variance.map(|_| Vec::new()),
            replicates: layout.replicate.map(|_| Vec::new()),
            variables: layout.variables.clone(),
            reading: layout.description(),
            absent: layout
                .covariates
                .iter()
                .zip(request.covariates)
                .filter_map(absent)
                .collect(),
            notes: layout
                .notes
                .iter()
                .cloned()
                .chain(layout.grouping_note())
                .collect(),
            ..Self::default()
        };
        let mut empty = 0;
        let mut known = KnownPlaces::default();

        for (row, cell) in
            inside.flat_map(|row| layout.sources.iter().map(move |&cell| (row, cell)))
        {
            let value = cell
                .column
                .map(|column| layout.value(row, column, cell.variable, options))
                .transpose()?;
            if value == Some(None) {
                empty += 1;
                continue;
            }
            let key = layout.key(row, cell);
            let found = match known.get(key) {
                Some(found) => found,
                None => {
                    let found = rows.locate(&layout, row, cell, request, &mut known.of_station)?;
                    known.insert(key, found)
                }
            };
            let Found {
                station,
                place: Some(place),
            } = found
            else {
                continue;
            };
            rows.values.extend(value.flatten());
            rows.origins.set(rows.place.len(), row);
            rows.place.push(place);
            rows.add_details(&layout, row, station, &categories, request)?;
        }
        let comm = table.comm;
        let empty = table.comm.count(empty);
        if let (true, Some((times, style))) = (comm.all(rows.place.is_empty()), &times) {
            let [first, last] = comm
                .quantiles(times.clone(), [0.0, 1.0])
                .unwrap_or_default()
                .map(|time| style.write(time));
            return Err(input!(
                "{source}: there are no values to use: they are all missing, \
                 or outside --from, --until and data.region. The times run from {first} to \
                 {last}"
            ));
        }
        rows.settle_places(comm, request.sharing);
        if is_map
            && layout.replicate.is_none()
            && comm.count(rows.place.len())
                >= 2 * rows.place_comm.count(rows.place_index.places.len())
        {
            return Err(without_times(
                table,
                ", though the places are read again and again",
            ));
        }
        if empty > 0 {
            rows.notes
                .push(format!("{source}: {empty} missing values were left out"));
        }
        rows.times = times.map(|(times, style)| match rows.origins().eq(0..times.len()) {
            true => (times, style),
            false => (rows.origins().map(|row| times[row]).collect(), style),
        });
        require!(
            rows.variables.len() <= MOST_VARIABLES,
            "{source}: there are {} variables, and the limit is \
             {MOST_VARIABLES}: pick some with --value A,B,...",
            rows.variables.len()
        );
        if request.values {
            rows.quantity = quantity.of_rows(&layout, &rows, request)?;
            rows.anchors = anchors(axes, located);
        }
        Ok(rows)
    }

    /// The table's row of an entry.
    pub fn origin(&self, entry: usize) -> usize {
        self.origins.of(entry)
    }

    pub fn origins(&self) -> impl Iterator<Item = usize> {
        self.origins.each(self.place.len())
    }

    /// Finds the station and the place of a reading.
    fn locate(
        &mut self,
        layout: &Layout,
        row: usize,
        cell: ValueColumn,
        request: &Request,
        of_station: &mut HashMap<(usize, u16), u32>,
    ) -> Result<Found> {
        let (axes, located) = layout.axes;
        let station = layout.station(row, cell)?;
        let listed = station.filter(|_| !layout.has_coordinates);
        let position = axes.read(located, listed.unwrap_or(row))?;
        let region = request.options.region.filter(|_| request.values);
        if region.is_some_and(|region| !region.contains(position, axes.geographic)) {
            return Ok(Found {
                station,
                place: None,
            });
        }
        let variable = layout.label.map_or(Ok(cell.variable), |label| {
            self.variable(layout.table, row, label, request)
        })?;
        let mut number = || {
            self.place_index
                .number_of(layout.name(row, cell).as_deref(), position, 0.0, variable)
        };
        let place = match listed {
            // A station is one place, however its name is spelt.
            Some(station) => *of_station.entry((station, variable)).or_insert_with(number),
            None => number(),
        };
        Ok(Found {
            station,
            place: Some(place),
        })
    }

    /// Adds a reading's covariates, error variance and replicate.
    #[inline]
    fn add_details(
        &mut self,
        layout: &Layout,
        row: usize,
        station: Option<usize>,
        categories: &[Option<Levels>],
        request: &Request,
    ) -> Result<()> {
        let table = layout.table;
        for (k, (&covariate, name)) in layout.covariates.iter().zip(request.covariates).enumerate()
        {
            let (table, row, column) = match (covariate, layout.stations.as_ref().zip(station)) {
                (Covariate::Absent(role), _) => {
                    self.covariates[k].push(role.neutral());
                    continue;
                }
                (Covariate::InTable(column), _) => (table, row, column),
                (Covariate::OfStation(column), Some((stations, row))) => {
                    (stations.table, row, column)
                }
                (Covariate::OfStation(_), None) => {
                    return Err(input!(
                        "{}: the mean has the term `{name}`: add that column, \
                         or a column `station`",
                        table.source
                    ));
                }
            };
            let value = match categories.get(k).and_then(Option::as_ref) {
                Some(levels) => levels.number(table, row, column)?,
                None if layout.roles[k] == Some(Role::Test) => Some(mark(table, row, column)?),
                None => request.options.number(table, row, column)?,
            };
            let value = value.or(layout.roles[k]
                .filter(|role| role.may_be_empty())
                .map(Role::neutral));
            self.covariates[k].push(value.ok_or_else(|| table.missing(row, column))?);
        }
        if let Some((variances, column)) = self.variances.as_mut().zip(layout.variance) {
            let negative = || table.bad_cell(row, column, "is negative, and a variance cannot be");
            variances.push(
                Some(table.required(row, column)?)
                    .filter(|&variance| variance >= 0.0)
                    .ok_or_else(negative)?,
            );
        }
        if let Some((labels, column)) = self.replicates.as_mut().zip(layout.replicate) {
            let label = Some(table.cell(row, column)).filter(|label| !is_missing(label));
            labels.push(
                label
                    .ok_or_else(|| table.missing(row, column))?
                    .into_owned(),
            );
        }
        Ok(())
    }

    /// The file and the row at which a place first appears.
    pub fn origin_of(&self, place: &Place, table: &Table) -> String {
        let first = self
            .place
            .iter()
            .position(|&k| self.place_index.places[k as usize] == *place);
        table
            .comm
            .first(first.map(|k| table.place(self.origin(k))))
            .unwrap_or_default()
    }

    /// Leaves moving sensors' places with their rows. Otherwise gives every
    /// rank all, numbered as one reader would have.
    fn settle_places(&mut self, comm: Communicator, sharing: Sharing) {
        if comm.is_alone() {
            return;
        }
        let places = &self.place_index.places;
        let rows = comm.count(self.place.len());
        let listed = comm.count(places.len());
        let move_about = |places: usize| 3 * places > 2 * rows;
        if sharing == Sharing::Places
            && move_about(listed)
            && (move_about(listed.saturating_sub(most_repeats(places, comm)))
                || move_about(listed - repeats(places, comm).len()))
        {
            self.place_comm = comm;
            return;
        }
        let own = std::mem::take(&mut self.place_index).places;
        let span = comm.span(own.len());
        let numbers: Vec<u32> = comm
            .chain(&own)
            .map(|place| self.place_index.number(&place))
            .collect();
        self.place
            .iter_mut()
            .for_each(|place| *place = numbers[span.start + *place as usize]);
    }

    /// The number of the variable that a cell names.
    fn variable(
        &mut self,
        table: &Table,
        row: usize,
        column: usize,
        request: &Request,
    ) -> Result<u16> {
        let cell = table.cell(row, column);
        let name = normalised(&cell);
        if let Some(known) = self.variables.iter().position(|known| *known == name) {
            return Ok(known as u16);
        } else if is_missing(&name) {
            return Err(table.missing(row, column));
        } else if matches!(request.variables, Variables::Known(_))
            || self.variables.len() == MOST_VARIABLES
        {
            let problem = format!(
                "is not among the variables, which can only be {}",
                self.variables.join(", ")
            );
            return Err(table.bad_cell(row, column, &problem));
        }
        self.variables.push(name.into());
        Ok(self.variables.len() as u16 - 1)
    }
}
