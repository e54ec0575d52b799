//! The observations or the targets that a table holds.

use foldhash::{HashMap, HashMapExt};

use super::columns::{MOST_VARIABLES, Times, Variables};
use super::layout::{Covariate, Layout};
use super::places::{Gazetteer, Place, repeats};
use super::table::{Table, is_missing};
use super::{Request, Sharing, categories};
use crate::communicator::Communicator;
use crate::error::{Result, input, require};

/// One entry for each observation or target, in the table's order.
#[derive(Debug, Default)]
pub struct Rows {
    pub axis_names: [String; 2],
    pub geographic: bool,
    pub gazetteer: Gazetteer,
    /// The ranks among which its places are divided.
    pub place_comm: Communicator,
    pub place: Vec<u32>,
    /// The table's row, for messages.
    pub origin: Vec<usize>,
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
    /// What each column was taken for.
    pub reading: Vec<String>,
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
        let mut layout = Layout::new(table, stations, request)?;
        let times = layout.times.take();
        let (axes, located) = layout.axes;
        let count = table.rows() * layout.sources.len();
        let mut rows = Self {
            axis_names: axes.names(located),
            geographic: axes.geographic,
            place: Vec::with_capacity(count),
            origin: Vec::with_capacity(count),
            values: Vec::with_capacity(count),
            covariates: vec![Vec::new(); layout.covariates.len()],
            levels: request
                .levels
                .map_or_else(|| layout.levels(), <[_]>::to_vec),
            variances: layout.variance.map(|_| Vec::new()),
            replicates: layout.replicate.map(|_| Vec::new()),
            variables: layout.variables.clone(),
            reading: layout.description(),
            notes: layout.notes.clone(),
            ..Self::default()
        };
        let [from, until] = options.window(
            times
                .as_ref()
                .map(|times| times.1)
                .filter(|_| request.values),
        )?;
        let inside = (table.borrowed..table.rows()).filter(|&row| {
            times
                .as_ref()
                .is_none_or(|times| (from..=until).contains(&times.0[row]))
        });
        let mut empty = 0;
        let mut by_station = HashMap::new();
        for (row, cell) in
            inside.flat_map(|row| layout.sources.iter().map(move |&cell| (row, cell)))
        {
            if let Some(column) = cell.column {
                let Some(value) = options.number(table, row, column)? else {
                    empty += 1;
                    continue;
                };
                rows.values.push(value);
            }
            let variable = layout.label.map_or(Ok(cell.variable), |label| {
                rows.variable(table, row, label, request)
            })?;
            let station = layout.station(row, cell)?;
            let mut number = |at: usize| {
                Ok(rows.gazetteer.number(Place {
                    name: layout.name(row, cell),
                    position: axes.read(located, at)?,
                    variable,
                }))
            };
            let place = match station.filter(|_| !layout.has_coordinates) {
                Some(station) => match by_station.get(&(station, variable)) {
                    Some(&place) => place,
                    None => *by_station
                        .entry((station, variable))
                        .or_insert(number(station)?),
                },
                None => number(row)?,
            };
            rows.place.push(place);
            rows.origin.push(row);
            rows.add_details(&layout, row, station, request)?;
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
                 or outside --from and --until. The times run from {first} to \
                 {last}"
            ));
        }
        rows.settle_places(comm, request.sharing);
        if empty > 0 {
            rows.notes
                .push(format!("{source}: {empty} missing values were left out"));
        }
        rows.times = times
            .map(|(times, style)| (rows.origin.iter().map(|&row| times[row]).collect(), style));
        require!(
            rows.variables.len() <= MOST_VARIABLES,
            "{source}: there are {} variables, and the limit is \
             {MOST_VARIABLES}: pick some with --value A,B,...",
            rows.variables.len()
        );
        Ok(rows)
    }

    /// Adds a reading's covariates, error variance and replicate.
    fn add_details(
        &mut self,
        layout: &Layout,
        row: usize,
        station: Option<usize>,
        request: &Request,
    ) -> Result<()> {
        let table = layout.table;
        for (k, (&covariate, name)) in layout.covariates.iter().zip(request.covariates).enumerate()
        {
            let (table, row, column) = match (covariate, layout.stations.as_ref().zip(station)) {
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
            let value = match self.levels.get(k).filter(|levels| !levels.is_empty()) {
                Some(levels) => categories::number(table, row, column, levels)?,
                None => request.options.number(table, row, column)?,
            };
            self.covariates[k].push(value.ok_or_else(|| table.missing(row, column))?);
        }
        if let Some((variances, column)) = self.variances.as_mut().zip(layout.variance) {
            let negative = || table.complaint(row, column, "is negative, and a variance cannot be");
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

    /// Whether these rows have more than one text in a column.
    pub fn differ_in(&self, table: &Table, column: usize) -> bool {
        let first = table.comm.first(
            self.origin
                .first()
                .map(|&row| table.cell(row, column).into_owned()),
        );
        table.comm.any(
            self.origin
                .iter()
                .any(|&row| Some(&*table.cell(row, column)) != first.as_deref()),
        )
    }

    /// The file and the row at which a place first appears.
    pub fn origin_of(&self, place: &Place, table: &Table) -> String {
        let first = self
            .place
            .iter()
            .position(|&k| self.gazetteer.places[k as usize] == *place);
        table
            .comm
            .first(first.map(|k| table.place(self.origin[k])))
            .unwrap_or_default()
    }

    /// Leaves moving sensors' places with their rows. Otherwise gives every
    /// rank all, numbered as one reader would have.
    fn settle_places(&mut self, comm: Communicator, sharing: Sharing) {
        if comm.is_alone() {
            return;
        }
        let places = &self.gazetteer.places;
        let rows = comm.count(self.place.len());
        let listed = comm.count(places.len());
        let move_about = |places: usize| 3 * places > 2 * rows;
        if sharing == Sharing::Places
            && move_about(listed)
            && move_about(listed - repeats(places, comm).len())
        {
            self.place_comm = comm;
            return;
        }
        let own = std::mem::take(&mut self.gazetteer).places;
        let span = comm.span(own.len());
        let numbers: Vec<u32> = comm
            .chain(&own)
            .map(|place| self.gazetteer.number(place))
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
        let name = table.cell(row, column);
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
            return Err(table.complaint(row, column, &problem));
        }
        self.variables.push(name.into());
        Ok(self.variables.len() as u16 - 1)
    }
}
