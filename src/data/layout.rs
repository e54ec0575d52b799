//! Making sense of a table: which columns are the places, the times and the
//! values, long or wide.

use std::borrow::Cow;

use super::columns::{Variables, time_columns, value_columns, variable_column, without_times};
use super::stations::{LABEL, Stations};
use super::table::names::STATION;
use super::table::{Certainty, normalised};
use super::time::{Expected, Times, is_time};
use super::{Axes, Options, Request, Role, Table, categories, direction};
use crate::error::{Result, input, require};
use crate::text::some_of;

/// What makes one reading or target of each row.
#[derive(Clone, Copy, Default)]
pub struct ValueColumn {
    /// Targets have no column of values.
    pub column: Option<usize>,
    /// In a wide table, the row of the column's station.
    pub station: Option<usize>,
    pub variable: u16,
}

#[derive(Clone, Copy)]
pub enum Covariate {
    InTable(usize),
    OfStation(usize),
    /// Targets may lack an auxiliary column.
    Absent(Role),
}

pub struct Layout<'a> {
    pub table: &'a Table,
    pub stations: Option<Stations<'a>>,
    /// The coordinates, and the table that has them.
    pub axes: (Axes, &'a Table),
    pub has_coordinates: bool,
    /// The columns of the stations' names, the replicates' labels, the error
    /// variances and the variables' names.
    pub names: Option<usize>,
    pub replicate: Option<usize>,
    pub variance: Option<usize>,
    pub label: Option<usize>,
    /// Whether each value gives the parts of a vector, and the column of its direction unless it is one.
    pub is_of_vectors: bool,
    direction: Option<usize>,
    pub covariates: Vec<Covariate>,
    pub roles: Vec<Option<Role>>,
    pub times: Option<Times>,
    time_columns: Vec<usize>,
    pub sources: Vec<ValueColumn>,
    /// The columns that have none of these roles.
    pub unused: Vec<usize>,
    /// The variables' names, as far as they are known before the rows are read.
    pub variables: Vec<String>,
    pub notes: Vec<String>,
}

/// The names of some columns, for a message.
fn quoted(table: &Table, columns: &[usize]) -> String {
    let name = |&column: &usize| format!("`{}`", table.name(column));
    some_of(&Vec::from_iter(columns.iter().map(name)))
}

/// The column that `data.station` names. It may be the stations' table alone that has it, and
/// later tables may do without.
fn named_stations(
    table: &Table,
    stations: Option<&Stations>,
    request: &Request,
) -> Result<Option<usize>> {
    let Some(name) = &request.options.station else {
        return Ok(None);
    };
    let is_elsewhere = stations.is_some_and(|own| own.table.find(&[name]).is_some());
    match request.values && request.style.is_none() && !is_elsewhere {
        true => table.named(name).map(Some),
        false => Ok(table.find(&[name])),
    }
}

impl<'a> Layout<'a> {
    pub fn new(table: &'a Table, stations: Option<&'a Table>, request: &Request) -> Result<Self> {
        let source = &table.source;
        let options = request.options;
        let is_of_vectors = request.values && options.is_of_vectors();
        let request = &Request {
            variables: if is_of_vectors {
                Variables::Known(&[])
            } else {
                request.variables
            },
            ..*request
        };
        let listing = table.listing();
        let mut notes = [table.notes(), stations.map_or(&[], Table::notes)].concat();
        let stations = stations
            .map(|stations| Stations::new(stations, request))
            .transpose()?;
        // A wide table may have a station called East, Day or Site.
        let is_station = |column: &usize| {
            stations
                .as_ref()
                .is_some_and(|own| own.row(table.name(*column)).is_some())
        };
        let names = named_stations(table, stations.as_ref(), request)?;
        let names = names.or(table.find(STATION).filter(|column| !is_station(column)));
        let has_other_use = |column: &usize| names.is_some() || !is_station(column);
        let value = options.value.as_ref().and_then(|name| table.find(&[name]));
        // Beside longitudes, `y` may be the response.
        let is_value = |axes: &Axes| axes.columns.iter().any(|&column| Some(column) == value);
        let own_axes = Axes::find(table, request.geographic)
            .filter(|axes| !is_value(axes))
            .or_else(|| Axes::find(table, true))
            .filter(|axes| axes.columns.iter().all(has_other_use));
        let names = names.or_else(|| {
            own_axes.is_none().then_some(())?;
            let by_cells = || stations.as_ref()?.column_of_names(table);
            table.find(LABEL).filter(has_other_use).or_else(by_cells)
        });
        let axes = own_axes.map(|axes| (axes, table)).or(stations
            .as_ref()
            .map(|stations| (stations.axes, stations.table)));
        let axes = axes.ok_or_else(|| {
            input!(
                "{source}: there are no columns `x` and `y`, or `lon` and \
                 `lat`: add them, or give the stations' places with --stations \
                 FILE. {listing}"
            )
        })?;
        let wide = own_axes.is_none() && names.is_none();
        require!(
            request.values || !wide,
            "{source}: targets need columns `x` and `y`, `lon` and `lat`, or \
             `station`. {listing}"
        );
        let optional = |name: &Option<String>| match name {
            Some(name) if request.values => table.named(name).map(Some),
            _ => Ok(name.as_ref().and_then(|name| table.find(&[name]))),
        };
        let replicate = optional(&options.replicate)?.or_else(|| table.find(&["replicate"]));
        let variance = optional(&options.error_variance)?.filter(|_| request.values);
        let direction = optional(&options.direction)?.filter(|_| request.values);
        let is_free = |&column: &usize| {
            let is_of_station = wide && column > 0 && is_station(&column);
            !is_of_station && ![replicate, value].contains(&Some(column))
        };
        let found = time_columns(
            table,
            request,
            &Vec::from_iter((0..table.columns.len()).filter(is_free)),
            wide && !is_station(&0),
        )?;
        if found.is_none() && request.values {
            // A first table may be one map, unless it has dates under a name that is not known.
            let has_dates = |column: &usize| {
                table.is_of_words(*column)
                    && table
                        .comm
                        .any(table.rows() > 0 && is_time(&table.cell(0, *column)))
            };
            if let Some(column) = (0..table.columns.len()).find(has_dates) {
                return Err(without_times(
                    table,
                    &format!(", though `{}` has dates", table.name(column)),
                ));
            } else if wide || request.style.is_some() {
                return Err(without_times(table, ""));
            }
        }
        let label = variable_column(table, request)?;
        let sensor = |row: usize| {
            let place = own_axes.iter().flat_map(|axes| axes.columns);
            let place = place.filter(|_| names.is_none());
            let columns = [names, label, replicate].into_iter().flatten().chain(place);
            Vec::from_iter(columns.map(|column| table.cell(row, column))).join("\t")
        };
        let expected = Expected {
            order: options.date_order,
            zone: options.zone,
            sensor: Some(&sensor),
            style: request.style,
        };
        let times = found
            .map(|found| found.read(table, expected, &mut notes))
            .transpose()?;
        let time_columns = found.map_or(Vec::new(), |found| found.columns());
        let roles = options.roles(request.covariates.len());
        let covariate = |(name, &role): (&String, &Option<Role>)| {
            let of_station = || {
                stations
                    .as_ref()?
                    .table
                    .find(&[name])
                    .map(Covariate::OfStation)
            };
            let found = table
                .find(&[name])
                .map(Covariate::InTable)
                .or_else(of_station);
            let absent = role.filter(|_| !request.values).map(Covariate::Absent);
            found.or(absent).ok_or_else(|| match role {
                Some(_) => input!("{source}: there is no column `{name}`. {listing}"),
                None => input!(
                    "{source}: the mean has the term `{name}`, and there is no \
                     such column. {listing}"
                ),
            })
        };
        let covariates: Vec<Covariate> = request
            .covariates
            .iter()
            .zip(&roles)
            .map(covariate)
            .collect::<Result<_>>()?;

        let mut taken: Vec<usize> = [names, replicate, variance, label, direction]
            .into_iter()
            .flatten()
            .chain(time_columns.iter().copied())
            .collect();
        taken.extend(own_axes.iter().flat_map(|axes| axes.columns));
        taken.extend(covariates.iter().filter_map(|&covariate| match covariate {
            Covariate::InTable(column) => Some(column),
            _ => None,
        }));
        let is_unused = |column: &usize| !taken.contains(column) && !table.name(*column).is_empty();
        let unused = Vec::from_iter((0..table.columns.len()).filter(is_unused));
        let selectors = table.dimensions.iter().chain(options.select.keys());
        let selectors = Vec::from_iter(selectors.filter_map(|name| table.find(&[name])));
        let others = Vec::from_iter(
            unused
                .iter()
                .copied()
                .filter(|own| !selectors.contains(own)),
        );
        let variables = if let Variables::Known(names) = request.variables {
            names.to_vec()
        } else {
            Vec::new()
        };
        let has_coordinates = own_axes.is_some();
        let sources = Vec::new();
        let layout = Self {
            table,
            stations,
            axes,
            has_coordinates,
            names,
            replicate,
            variance,
            label,
            is_of_vectors,
            direction,
            covariates,
            roles,
            times,
            time_columns,
            sources,
            unused,
            variables,
            notes,
        };
        layout.with_sources(request, others)
    }

    /// The levels of each covariate, or nothing if all are quantities.
    pub fn levels(&self) -> Vec<Vec<String>> {
        let of_covariate =
            |(covariate, role): (&Covariate, &Option<Role>)| match (*covariate, &self.stations) {
                (Covariate::Absent(_), _) => Vec::new(),
                _ if role.is_some() => Vec::new(),
                (Covariate::OfStation(column), Some(stations)) => {
                    categories::levels(stations.table, column)
                }
                (Covariate::InTable(column) | Covariate::OfStation(column), _) => {
                    categories::levels(self.table, column)
                }
            };
        let levels = Vec::from_iter(self.covariates.iter().zip(&self.roles).map(of_covariate));
        if levels.iter().all(Vec::is_empty) {
            Vec::new()
        } else {
            levels
        }
    }

    /// What each column was taken for, in words.
    pub fn description(&self) -> Vec<String> {
        let table = self.table;
        let (axes, located) = self.axes;
        let mut values = Vec::from_iter(self.sources.iter().filter_map(|source| source.column));
        values.dedup();
        let shape = if self.is_wide() {
            "a column for each station"
        } else {
            "a row for each reading"
        };
        let mut lines = vec![
            format!(
                "{}: {} rows, with {shape}",
                table.source,
                table.comm.count(table.rows() - table.borrowed)
            ),
            format!("values from {}", quoted(table, &values)),
            match &self.time_columns[..] {
                [] => "no times, so the readings are one map".into(),
                columns => format!("times from {}", quoted(table, columns)),
            },
            format!(
                "places from {}{}, as {}",
                quoted(located, &axes.columns),
                if self.has_coordinates {
                    String::new()
                } else {
                    format!(" of {}", located.source)
                },
                if axes.geographic {
                    "longitude and latitude"
                } else {
                    "coordinates on a plane"
                }
            ),
        ];
        let labels = [
            (self.names, "stations' names"),
            (self.replicate, "replicates"),
            (self.variance, "error variances"),
            (self.direction, "the wind's directions"),
            (self.label, "variables' names"),
        ];
        lines.extend(labels.iter().filter_map(|(column, role)| {
            Some(format!("{role} from {}", quoted(table, &[(*column)?])))
        }));
        let notations = self
            .notations()
            .filter_map(|(_, notation)| notation.description());
        lines.extend(
            indexmap::IndexSet::<_>::from_iter(notations)
                .iter()
                .map(|how| format!("numbers with {how}")),
        );
        lines
    }

    /// The name and the notation of each column of values or coordinates.
    fn notations(&self) -> impl Iterator<Item = (&str, super::table::Notation)> {
        let (axes, located) = self.axes;
        let values = self
            .sources
            .iter()
            .filter_map(|source| Some((self.table, source.column?)));
        let columns = values.chain(axes.columns.map(|column| (located, column)));
        columns.map(|(table, column)| (table.name(column), table.notation(column)))
    }

    /// A note, if separators of thousands were inferred.
    pub fn grouping_note(&self) -> Option<String> {
        let (name, notation) = self
            .notations()
            .find(|(_, own)| own.is_grouped && own.certainty == Certainty::Inferred)?;
        Some(format!(
            "{}: the numbers of `{name}` are read with {}: data.decimal sets the decimal mark",
            self.table.source,
            notation.description()?
        ))
    }

    /// Whether there is a column for each station.
    pub fn is_wide(&self) -> bool {
        !self.has_coordinates && self.names.is_none()
    }

    /// `others` are the columns that have no other use.
    fn with_sources(mut self, request: &Request, mut others: Vec<usize>) -> Result<Self> {
        let table = self.table;
        let is_station = |column| {
            self.stations
                .as_ref()
                .is_some_and(|own| own.row(table.name(column)).is_some())
        };
        let remarks = Vec::from_iter(others.extract_if(.., |column| {
            !is_station(*column) && table.is_of_words(*column)
        }));
        if self.is_wide() {
            let note = |&column: &usize| {
                format!(
                    "{}: the column `{}` has no numbers, and was left out",
                    table.source,
                    table.name(column)
                )
            };
            self.notes.extend(remarks.iter().map(note));
        }
        self.sources = match &self.stations {
            Some(stations) if self.is_wide() => {
                let source = |column| {
                    Ok(ValueColumn {
                        column: Some(column),
                        station: Some(stations.of_column(table, column)?),
                        variable: 0,
                    })
                };
                others.into_iter().map(source).collect::<Result<_>>()?
            }
            _ if request.values => {
                let found = value_columns(table, request, others, &mut self.notes)?;
                if found.len() > 1 && self.variables.is_empty() {
                    self.variables = found
                        .iter()
                        .map(|&column| table.name(column).into())
                        .collect();
                }
                found
                    .into_iter()
                    .zip(0..)
                    .map(|(column, variable)| ValueColumn {
                        column: Some(column),
                        station: None,
                        variable,
                    })
                    .collect()
            }
            _ if self.label.is_some() => vec![ValueColumn::default()],
            _ => (0..self.variables.len().max(1) as u16)
                .map(|variable| ValueColumn {
                    variable,
                    ..ValueColumn::default()
                })
                .collect(),
        };
        require!(
            !self.is_wide() || self.label.is_some() || self.variables.is_empty(),
            "{}: the model has several variables: add a column `variable` that \
             names each row's",
            table.source
        );
        let values = foldhash::HashSet::from_iter(self.sources.iter().filter_map(|own| own.column));
        self.unused.retain(|column| !values.contains(column));
        if request.values && self.times.is_none() && !self.unused.is_empty() {
            self.notes.push(format!(
                "{}: there is no column `time`, so the readings are one map. If the times are \
                 among {}, name them with --set data.time=NAME",
                table.source,
                quoted(table, &self.unused)
            ));
        }
        if self.is_of_vectors {
            require!(
                self.variables.is_empty()
                    && self
                        .direction
                        .is_none_or(|own| !self.is_wide() && !values.contains(&own)),
                "{}: data.direction needs a table with a row for each reading, and one other column as --value SPEED. \
         For directions alone, set data.circular=true",
                table.source
            );
            self.variables = direction::PARTS.map(String::from).into();
            self.sources = self
                .sources
                .iter()
                .flat_map(|&own| [0, 1].map(|variable| ValueColumn { variable, ..own }))
                .collect();
        }
        Ok(self)
    }

    /// The value that a row has in a column, unless it is missing.
    #[inline]
    pub fn value(
        &self,
        row: usize,
        column: usize,
        variable: u16,
        options: &Options,
    ) -> Result<Option<f64>> {
        let value = options.number(self.table, row, column)?;
        let Some(value) = value.filter(|_| self.is_of_vectors) else {
            return Ok(value);
        };
        let parts = match self.direction {
            Some(direction) => direction::parts(value, options.number(self.table, row, direction)?),
            None => direction::parts(1.0, Some(value)),
        };
        Ok(parts.map(|both| both[usize::from(variable)]))
    }

    /// Refuses a file that has no column of values, whose rows would all count as missing.
    pub fn check_files_have_values(&self) -> Result<()> {
        let table = self.table;
        let columns = self.sources.iter().filter_map(|source| source.column);
        let names = Vec::from_iter(columns.map(|column| table.name(column).to_owned()));
        for part in table.parts.iter().filter(|part| !part.rows.is_empty()) {
            require!(
                names.iter().any(|name| part.columns.contains_key(name)),
                "{}: there is no column `{}`, which has the values in the other files: rename its \
                 own, or leave it out. Its columns are: {}",
                part.source,
                some_of(&names),
                some_of(&Vec::from_iter(part.columns.keys().cloned()))
            );
        }
        Ok(())
    }

    /// Numbers that two readings share only if they have one station, place and variable.
    #[inline(always)]
    pub fn key(&self, row: usize, source: ValueColumn) -> [u64; 5] {
        let key = |column: Option<usize>| column.map_or(0, |column| self.table.key(row, column));
        let axis = |k: usize| key(self.has_coordinates.then_some(self.axes.0.columns[k]));
        let of_column = (source.column.unwrap_or(0) as u64) << 16 | u64::from(source.variable);
        [
            key(self.names),
            axis(0),
            axis(1),
            key(self.label),
            of_column,
        ]
    }

    /// The row of the stations' table that a reading belongs to.
    pub fn station(&self, row: usize, source: ValueColumn) -> Result<Option<usize>> {
        let Some((names, stations)) = self.names.zip(self.stations.as_ref()) else {
            return Ok(source.station);
        };
        let is_needed = !self.has_coordinates
            || self
                .covariates
                .iter()
                .any(|covariate| matches!(covariate, Covariate::OfStation(_)));
        match stations.row(&self.table.cell(row, names)) {
            None if is_needed => Err(self.table.bad_cell(
                row,
                names,
                &format!(
                    "is not a station of {}: add it there",
                    stations.table.source
                ),
            )),
            found => Ok(found),
        }
    }

    /// What a reading's place is called.
    pub fn name(&self, row: usize, source: ValueColumn) -> Option<Cow<'a, str>> {
        let name = match self.names {
            Some(names) => Some(self.table.cell(row, names)),
            None => source
                .column
                .filter(|_| self.is_wide())
                .map(|column| self.table.name(column).into()),
        };
        let name = name.map(|name| match name {
            Cow::Borrowed(name) => normalised(name),
            number => number,
        });
        name.filter(|name| !name.is_empty())
    }
}
