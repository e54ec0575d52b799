//! Making sense of a table: which columns are the places, the times and the values, long or wide.

use foldhash::{HashMap, HashMapExt};
use serde::{Deserialize, Serialize};

use super::columns::{MOST_VARIABLES, Times, Variables, read_times, value_columns, variable_column};
use super::frame::Axes;
use super::table::{Table, is_missing};
use super::time::{DateOrder, Style};
use crate::error::{Result, input, require};
use crate::mesh::Point;
use crate::team::Team;

const STATION: &[&str] = &["station", "station_id", "site", "site_id", "sensor", "sensor_id"];
/// Names that mean a station only where nothing else says where a row is.
const LABEL: &[&str] = &["id", "code", "name", "station_name"];

/// The `[data]` table of the configuration.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Options {
    /// The columns of the response, of the times, of the replicates' labels and of known error variances.
    pub value: Option<String>,
    pub time: Option<String>,
    pub replicate: Option<String>,
    pub error_variance: Option<String>,
    /// The column that names each row's variable, in a table of several.
    pub variable: Option<String>,
    /// Numbers that stand for a missing value.
    #[serde(deserialize_with = "one_or_many")]
    pub missing: Vec<f64>,
    pub date_order: Option<DateOrder>,
    /// The first and the last time to use.
    pub from: Option<String>,
    pub until: Option<String>,
}

fn one_or_many<'de, D: serde::Deserializer<'de>>(deserializer: D) -> std::result::Result<Vec<f64>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "data.missing is a number or a list of numbers")]
    enum Numbers {
        One(f64),
        Many(Vec<f64>),
    }
    Ok(match Numbers::deserialize(deserializer)? {
        Numbers::One(number) => vec![number],
        Numbers::Many(numbers) => numbers,
    })
}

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
}

fn is_first(variable: &u16) -> bool {
    *variable == 0
}

/// A list of places without repeats.
#[derive(Clone, Debug, Default)]
pub struct Gazetteer {
    pub places: Vec<Place>,
    numbers: HashMap<(Option<String>, [u64; 2], u16), u32>,
    /// A fixed network lists its places in the same order at each step, so this is the one to try first.
    expected: usize,
}

impl Gazetteer {
    pub fn of(places: &[Place]) -> Self {
        let mut gazetteer = Self::default();
        for place in places {
            gazetteer.number(place.clone());
        }
        gazetteer
    }

    /// The number of a place, which is added if it is new.
    pub fn number(&mut self, place: Place) -> u32 {
        let number = match self.places.get(self.expected) == Some(&place) {
            true => self.expected as u32,
            false => *self
                .numbers
                .entry((place.name.clone(), place.position.map(|x| (x + 0.0).to_bits()), place.variable))
                .or_insert_with(|| {
                    self.places.push(place);
                    self.places.len() as u32 - 1
                }),
        };
        self.expected = number as usize + 1;
        number
    }
}

/// A table of stations, by name.
struct Stations<'a> {
    table: &'a Table,
    axes: Axes,
    rows: HashMap<String, usize>,
}

impl<'a> Stations<'a> {
    fn new(table: &'a Table, prefer_geographic: bool) -> Result<Self> {
        let lacks =
            |what: &str| input!("{}: a table of stations needs {what}. {}", table.source, table.listing());
        let names =
            table.find(STATION).or_else(|| table.find(LABEL)).ok_or_else(|| lacks("a column `station`"))?;
        let axes = Axes::find(table, prefer_geographic)
            .ok_or_else(|| lacks("columns `x` and `y`, or `lon` and `lat`"))?;
        let mut rows = HashMap::new();
        for row in 0..table.rows() {
            if let Some(first) = rows.insert(table.cell(row, names).into_owned(), row)
                && axes.read(table, first)? != axes.read(table, row)?
            {
                return Err(table.complaint(
                    row,
                    names,
                    "is listed twice, at different places: give each station its own name",
                ));
            }
        }
        Ok(Self { table, axes, rows })
    }

    fn row(&self, name: &str) -> Option<usize> {
        let alike = || {
            let mut alike = self.rows.iter().filter(|entry| entry.0.eq_ignore_ascii_case(name));
            alike.next().filter(|_| alike.next().is_none()).map(|entry| entry.1)
        };
        self.rows.get(name).or_else(alike).copied()
    }
}

/// What to take from a table.
pub struct Request<'a> {
    pub options: &'a Options,
    pub covariates: &'a [String],
    /// Observations have values. Targets have none, and may have no times.
    pub values: bool,
    /// The kinds of coordinate and of time that the model has, if there is one already.
    pub geographic: bool,
    pub style: Option<Style>,
    pub variables: Variables<'a>,
    /// Whether the table may be divided among ranks.
    pub shared: bool,
}

impl<'a> Request<'a> {
    /// Places with any times, and nothing else.
    pub fn places(options: &'a Options) -> Self {
        Self {
            options,
            covariates: &[],
            values: false,
            geographic: false,
            style: None,
            variables: Variables::Known(&[]),
            shared: false,
        }
    }
}

/// One entry for each observation or target, in the table's order.
#[derive(Debug, Default)]
pub struct Rows {
    pub axis_names: [String; 2],
    pub geographic: bool,
    pub gazetteer: Gazetteer,
    pub place: Vec<u32>,
    /// The table's row, for messages.
    pub origin: Vec<usize>,
    /// `None` for targets with no time column.
    pub times: Option<Times>,
    pub values: Vec<f64>,
    pub covariates: Vec<Vec<f64>>,
    pub variances: Option<Vec<f64>>,
    pub replicates: Option<Vec<String>>,
    /// The variables' names. Empty if there is only one.
    pub variables: Vec<String>,
    pub notes: Vec<String>,
}

/// A column of values, with its station's row in a wide table, and its variable in a table of several.
type Source = (Option<usize>, Option<usize>, u16);

impl Rows {
    pub fn read(table: &Table, stations: Option<&Table>, request: &Request) -> Result<Self> {
        let (source, options) = (&table.source, request.options);
        require!(
            request.shared || table.team.is_alone(),
            "{source}: each rank has read only a share of it, and this work needs all of it: use Data::read"
        );
        require!(table.rows() > 0, "{source}: there are no rows below the header");
        let stations = stations.map(|stations| Stations::new(stations, request.geographic)).transpose()?;
        let own_axes = Axes::find(table, request.geographic);
        let names = table.find(STATION).or_else(|| table.find(LABEL).filter(|_| own_axes.is_none()));
        let (axes, located) = match (own_axes, &stations) {
            (Some(axes), _) => (axes, table),
            (None, Some(stations)) => (stations.axes, stations.table),
            (None, None) => {
                return Err(input!(
                    "{source}: there are no columns `x` and `y`, or `lon` and `lat`: add them, or give the stations' places with \
                     --stations FILE. {}",
                    table.listing()
                ));
            }
        };
        let wide = own_axes.is_none() && names.is_none();
        require!(
            request.values || !wide,
            "{source}: targets need columns `x` and `y`, `lon` and `lat`, or `station`. {}",
            table.listing()
        );
        let optional = |name: &Option<String>| {
            name.as_ref().map(|name| {
                if request.values { table.named(name).map(Some) } else { Ok(table.find(&[name])) }
            })
        };
        let replicate =
            optional(&options.replicate).transpose()?.flatten().or_else(|| table.find(&["replicate"]));
        let variance = optional(&options.error_variance).transpose()?.flatten().filter(|_| request.values);
        let ((time_columns, times), label) =
            (read_times(table, request, wide)?, variable_column(table, request)?);

        let covariates = request.covariates.iter().map(|name| match (table.find(&[name]), &stations) {
            (None, Some(stations)) if stations.table.find(&[name]).is_some() => {
                Ok((stations.table.named(name)?, true))
            }
            (found, _) => found.map(|column| (column, false)).ok_or_else(|| {
                input!(
                    "{source}: the mean has the term `{name}`, and there is no such column. {}",
                    table.listing()
                )
            }),
        });
        let covariates: Vec<(usize, bool)> = covariates.collect::<Result<_>>()?;
        let mut taken: Vec<usize> =
            time_columns.into_iter().chain(names).chain(replicate).chain(variance).chain(label).collect();
        taken.extend(
            own_axes
                .iter()
                .flat_map(|axes| axes.columns)
                .chain(covariates.iter().filter(|c| !c.1).map(|c| c.0)),
        );
        let others = (0..table.columns.len())
            .filter(|column| !taken.contains(column) && !table.name(*column).is_empty());

        let mut rows = Self {
            axis_names: axes.names(located),
            geographic: axes.geographic,
            covariates: vec![Vec::new(); covariates.len()],
            variances: variance.map(|_| Vec::new()),
            replicates: replicate.map(|_| Vec::new()),
            notes: [table.notes(), stations.as_ref().map_or(&[], |stations| stations.table.notes())].concat(),
            ..Self::default()
        };
        if let Variables::Known(names) = request.variables {
            rows.variables = names.to_vec();
        }
        let columns: Vec<Source> = match &stations {
            Some(stations) if wide => others
                .map(|column| Ok((Some(column), Some(station_of_column(table, column, stations)?), 0)))
                .collect::<Result<_>>()?,
            _ if request.values => {
                let found = value_columns(table, request, others.collect(), &mut rows.notes)?;
                if found.len() > 1 && rows.variables.is_empty() {
                    rows.variables = found.iter().map(|&column| table.name(column).into()).collect();
                }
                found.into_iter().zip(0..).map(|(column, variable)| (Some(column), None, variable)).collect()
            }
            _ if label.is_some() => vec![(None, None, 0)],
            _ => (0..rows.variables.len().max(1) as u16).map(|variable| (None, None, variable)).collect(),
        };
        require!(
            !wide || label.is_some() || rows.variables.is_empty(),
            "{source}: the model has several variables: add a column `variable` that names each row's"
        );
        let window = window(options, times.as_ref().map(|times| times.1).filter(|_| request.values))?;
        let inside = (table.borrowed..table.rows()).filter(|&row| {
            times.as_ref().is_none_or(|times| (window[0]..=window[1]).contains(&times.0[row]))
        });
        let candidates = inside.flat_map(|row| columns.iter().map(move |&source| (row, source)));

        let count = table.rows() * columns.len();
        (rows.place, rows.origin, rows.values) =
            (Vec::with_capacity(count), Vec::with_capacity(count), Vec::with_capacity(count));
        let (mut empty, mut by_station) = (0, HashMap::new());
        for (row, (column, mut station, variable)) in candidates {
            if let Some(column) = column {
                match table.number(row, column)?.filter(|value| !options.missing.contains(value)) {
                    Some(value) => rows.values.push(value),
                    None => {
                        empty += 1;
                        continue;
                    }
                }
            }
            let variable = label.map_or(Ok(variable), |label| rows.variable(table, row, label, request))?;
            let name = || {
                if wide {
                    column.map(|column| table.name(column).into())
                } else {
                    names.map(|names| table.cell(row, names).into_owned())
                }
            };
            if let Some((names, stations)) = names.zip(stations.as_ref()) {
                station = stations.row(&table.cell(row, names));
                if station.is_none() && (own_axes.is_none() || covariates.iter().any(|c| c.1)) {
                    return Err(table.complaint(
                        row,
                        names,
                        &format!("is not a station of {}: add it there", stations.table.source),
                    ));
                }
            }
            let mut number = |row| {
                Ok(rows.gazetteer.number(Place {
                    name: name().filter(|name| !name.is_empty()),
                    position: axes.read(located, row)?,
                    variable,
                }))
            };
            let place = match station.filter(|_| own_axes.is_none()) {
                Some(station) => match by_station.get(&(station, variable)) {
                    Some(&place) => place,
                    None => *by_station.entry((station, variable)).or_insert(number(station)?),
                },
                None => number(row)?,
            };
            rows.place.push(place);
            rows.origin.push(row);
            for (values, &(column, by_station)) in rows.covariates.iter_mut().zip(&covariates) {
                let (table, row) = stations
                    .as_ref()
                    .zip(station)
                    .filter(|_| by_station)
                    .map_or((table, row), |(stations, row)| (stations.table, row));
                values.push(
                    table
                        .number(row, column)?
                        .filter(|value| !options.missing.contains(value))
                        .ok_or_else(|| table.missing(row, column))?,
                );
            }
            if let Some((variances, column)) = rows.variances.as_mut().zip(variance) {
                let variance = table.required(row, column)?;
                variances.push(if variance >= 0.0 {
                    variance
                } else {
                    return Err(table.complaint(row, column, "is negative, and a variance cannot be"));
                });
            }
            if let Some((labels, column)) = rows.replicates.as_mut().zip(replicate) {
                labels.push(
                    Some(table.cell(row, column))
                        .filter(|label| !is_missing(label))
                        .ok_or_else(|| table.missing(row, column))?
                        .into_owned(),
                );
            }
        }
        let (team, empty) = (table.team, table.team.count(empty));
        if let (true, Some((times, style))) = (team.all(rows.place.is_empty()), &times) {
            let [first, last] =
                team.quantiles(times.clone(), [0.0, 1.0]).unwrap_or_default().map(|time| style.write(time));
            return Err(input!(
                "{source}: there are no values to use: they are all missing, or outside --from and --until. The times run from {first} to {last}"
            ));
        }
        rows.number_alike(team);
        if empty > 0 {
            rows.notes.push(format!("{source}: {empty} missing values were left out"));
        }
        rows.times = times.map(|(times, style)| (rows.origin.iter().map(|&row| times[row]).collect(), style));
        require!(
            rows.variables.len() <= MOST_VARIABLES,
            "{source}: there are {} variables, and the limit is {MOST_VARIABLES}: pick some with --value A,B,...",
            rows.variables.len()
        );
        Ok(rows)
    }

    /// Gives every rank the places of all, numbered as one reader would have.
    fn number_alike(&mut self, team: Team) {
        if team.is_alone() {
            return;
        }
        let own = std::mem::take(&mut self.gazetteer).places;
        let span = team.span(own.len());
        let numbers: Vec<u32> = team.chain(&own).map(|place| self.gazetteer.number(place)).collect();
        self.place.iter_mut().for_each(|place| *place = numbers[span.start + *place as usize]);
    }

    /// The number of the variable that a cell names.
    fn variable(&mut self, table: &Table, row: usize, column: usize, request: &Request) -> Result<u16> {
        let name = table.cell(row, column);
        if let Some(known) = self.variables.iter().position(|known| *known == name) {
            return Ok(known as u16);
        } else if is_missing(&name) {
            return Err(table.missing(row, column));
        } else if matches!(request.variables, Variables::Known(_)) || self.variables.len() == MOST_VARIABLES {
            let problem =
                format!("is not among the variables, which can only be {}", self.variables.join(", "));
            return Err(table.complaint(row, column, &problem));
        }
        self.variables.push(name.into());
        Ok(self.variables.len() as u16 - 1)
    }
}

fn window(options: &Options, style: Option<Style>) -> Result<[f64; 2]> {
    let bound = |option: &str, text: &Option<String>| {
        style.zip(text.as_ref()).map(|(style, text)| style.bound(option, text)).transpose()
    };
    let (from, until) = (bound("--from", &options.from)?, bound("--until", &options.until)?);
    Ok([from.map_or(f64::NEG_INFINITY, |from| from[0]), until.map_or(f64::INFINITY, |until| until[1])])
}

fn station_of_column(table: &Table, column: usize, stations: &Stations) -> Result<usize> {
    stations.row(table.name(column)).ok_or_else(|| {
        input!(
            "{}: column `{}` is not a station of {}: add it there, or remove the column",
            table.source,
            table.name(column),
            stations.table.source
        )
    })
}
