//! Which variables hold the values, and which say where and when they were taken, by
//! chapters 4 and 5 of the CF conventions.

use super::cells::Cells;
use super::times::is_unit_of_instants;
use super::variable::Variable;
use crate::data::sources::ISSUED;
use crate::data::table::plain_name;
use crate::data::{Request, Variables};
use crate::error::{Result, input, require};
use crate::text::some_of;

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    /// With the axis: east or north.
    Degrees(usize),
    Projected(usize),
    Time,
    /// When a forecast was made, and how far ahead it looks.
    Reference,
    Period,
    Station,
}

impl Role {
    /// The role that a variable's attributes give it.
    pub fn declared(variable: &Variable) -> Option<Self> {
        let [standard, units, axis, kind] =
            ["standard_name", "units", "axis", "cf_role"].map(|name| variable.attribute(name));
        let degrees = units.to_lowercase().replace(['_', ' '], "");
        let towards = ["degrees", "degree", "deg", "°"]
            .iter()
            .find_map(|word| degrees.strip_prefix(word));
        let axis = ["X", "Y"]
            .iter()
            .position(|name| name.eq_ignore_ascii_case(&axis));
        Some(match (standard.as_str(), towards) {
            _ if kind == "timeseries_id" || variable.name() == "station_name" => Self::Station,
            _ if variable.is_text() => return None,
            ("projection_x_coordinate" | "grid_longitude", _) => Self::Projected(0),
            ("projection_y_coordinate" | "grid_latitude", _) => Self::Projected(1),
            ("longitude", _) | (_, Some("east" | "e")) => Self::Degrees(0),
            ("latitude", _) | (_, Some("north" | "n")) => Self::Degrees(1),
            ("forecast_reference_time", _) => Self::Reference,
            ("forecast_period", _) => Self::Period,
            _ if is_unit_of_instants(&units) => Self::Time,
            (_, Some("")) => Self::Degrees(axis?),
            _ => Self::Projected(axis.filter(|_| Self::named(variable).is_none())?),
        })
    }

    fn named(variable: &Variable) -> Option<Self> {
        Some(match plain_name(variable.name()).as_str() {
            "lon" | "longitude" | "long" | "lng" | "nav_lon" | "xlong" => Self::Degrees(0),
            "lat" | "latitude" | "nav_lat" | "xlat" => Self::Degrees(1),
            "x" | "easting" | "utm_x" | "utm_e" => Self::Projected(0),
            "y" | "northing" | "utm_y" | "utm_n" => Self::Projected(1),
            "east" if variable.dimensions.len() == 1 => Self::Projected(0),
            "north" if variable.dimensions.len() == 1 => Self::Projected(1),
            "time" | "times" | "valid_time" | "datetime" | "timestamp" | "date" | "t" => Self::Time,
            name if ISSUED.contains(&name) => Self::Reference,
            "station" | "station_id" | "site" | "site_id" | "sensor" | "sensor_id" => Self::Station,
            _ => return None,
        })
    }

    pub fn of(variable: &Variable) -> Option<Self> {
        match (Self::declared(variable), Self::named(variable)) {
            (Some(Self::Time), Some(Self::Reference)) => Some(Self::Reference),
            // `t` is also the temperature.
            (None, Some(Self::Time))
                if variable.dimensions.len() > 1 && plain_name(variable.name()) == "t" =>
            {
                None
            }
            (declared, named) => declared.or(named),
        }
    }
}

/// The variables with this name or path.
pub fn called<'a, 'b>(all: &'b [Variable<'a>], name: &str) -> Vec<&'b Variable<'a>> {
    let name = name.trim().trim_start_matches('/');
    let with = |is_it: &dyn Fn(&Variable) -> bool| {
        Vec::from_iter(all.iter().filter(|variable| is_it(variable)))
    };
    let found = [
        with(&|own| own.path() == name),
        with(&|own| own.name() == name),
        with(&|own| plain_name(own.name()) == plain_name(name)),
    ];
    found
        .into_iter()
        .find(|found| !found.is_empty())
        .unwrap_or_default()
}

/// The variables that hold data, and do not describe others.
fn data<'a, 'b>(all: &'b [Variable<'a>]) -> Vec<&'b Variable<'a>> {
    const LISTS: [&str; 6] = [
        "coordinates",
        "bounds",
        "climatology",
        "ancillary_variables",
        "grid_mapping",
        "cell_measures",
    ];
    let describes = |own: &Variable| {
        own.is_axis()
            || Role::of(own).is_some()
            || ["sample_dimension", "instance_dimension"]
                .iter()
                .any(|name| !own.attribute(name).is_empty())
            || all
                .iter()
                .any(|other| LISTS.iter().any(|list| other.lists(list, own)))
    };
    all.iter()
        .filter(|own| !own.is_text() && !own.dimensions.is_empty() && !describes(own))
        .collect()
}

fn largest<'a, 'b>(variables: impl Iterator<Item = &'b Variable<'a>>) -> Option<&'b Variable<'a>> {
    variables.reduce(|a, b| if b.cells() > a.cells() { b } else { a })
}

fn paths(variables: &[&Variable]) -> String {
    some_of(&Vec::from_iter(
        variables.iter().map(|variable| variable.path()),
    ))
}

/// The variables of values, each with the name of its column, and the one that sets the rows.
pub struct Values<'a, 'b> {
    pub columns: Vec<(String, &'b Variable<'a>)>,
    pub main: &'b Variable<'a>,
}

impl<'a, 'b> Values<'a, 'b> {
    /// `others` are the names of the further columns that are requested.
    pub fn find(
        all: &'b [Variable<'a>],
        request: Option<&Request>,
        others: &[&str],
    ) -> Result<Self> {
        let data = data(all);
        let is_bounds = |own: &&Variable| all.iter().any(|other| other.lists("bounds", own));
        let main = largest(data.iter().copied())
            .or_else(|| largest(all.iter().filter(|own| !is_bounds(own))));
        let main = main.ok_or_else(|| input!("the file has no variables of numbers or text"))?;
        let Some(request) = request else {
            return Ok(Self {
                columns: Vec::from_iter(data.iter().map(|&own| (own.name().into(), own))),
                main,
            });
        };
        let has_all = |names: &[String]| names.iter().all(|name| !called(all, name).is_empty());
        let names = match (request.variables, &request.options.value) {
            (Variables::Known(names @ [_, ..]), _) if has_all(names) => names.to_vec(),
            (Variables::Predictors, _) => Vec::new(),
            (_, Some(names)) if called(all, names).is_empty() => {
                names.split(',').map(|name| name.trim().into()).collect()
            }
            (_, Some(name)) => vec![name.clone()],
            _ => Vec::from_iter(
                Some("value".into()).filter(|name: &String| !called(all, name).is_empty()),
            ),
        };
        if !request.values {
            let named = names
                .first()
                .and_then(|name| called(all, name).first().copied());
            return Ok(Self {
                columns: Vec::new(),
                main: named.unwrap_or(main),
            });
        }
        let named = |name: String| match called(all, &name)[..] {
            [only] => Ok((
                if name.contains('/') {
                    name
                } else {
                    only.name().into()
                },
                only,
            )),
            [] => Err(input!(
                "there is no variable `{name}`. The variables are: {}",
                paths(&data)
            )),
            ref several => Err(input!(
                "several groups have a variable `{name}`: name one of {} with --value",
                paths(several)
            )),
        };
        let mut columns: Vec<_> = names.into_iter().map(named).collect::<Result<_>>()?;
        if columns.is_empty() {
            let free = data.iter().copied().filter(|own| {
                !others
                    .iter()
                    .any(|name| plain_name(name) == plain_name(own.name()))
            });
            columns = Self::measured(&Vec::from_iter(free), all, request)?
                .iter()
                .map(|&own| (own.name().into(), own))
                .collect();
        }
        Ok(Self {
            main: largest(columns.iter().map(|column| column.1)).unwrap_or(main),
            columns,
        })
    }

    /// Those of some variables that vary most fully in place and time.
    fn measured(
        data: &[&'b Variable<'a>],
        all: &'b [Variable<'a>],
        request: &Request,
    ) -> Result<Vec<&'b Variable<'a>>> {
        let extent = |own: &&Variable<'a>| {
            let Coordinates {
                places,
                time,
                station,
                ..
            } = Coordinates::find(own, &Cells::of(own, all)?, all, false)?;
            let varies = time.is_some_and(|time| !time.dimensions.is_empty());
            Ok([
                places.or(station.map(|station| [station; 2])).is_some(),
                time.is_some(),
                varies,
            ])
        };
        let extents: Vec<_> = data.iter().map(extent).collect::<Result<_>>()?;
        let fullest = extents.iter().copied().max().unwrap_or_default();
        let found = Vec::from_iter(
            data.iter()
                .zip(&extents)
                .filter(|own| *own.1 == fullest)
                .map(|own| *own.0),
        );
        // With no places, each variable may be a station.
        require!(
            found.len() <= 1
                || !fullest[0]
                || matches!(
                    request.variables,
                    Variables::Detected | Variables::Predictors
                ),
            "there is no variable `value`: name the response with --value NAME. The variables are: {}",
            paths(&found)
        );
        Ok(found)
    }
}

/// The variables that say where and when values were taken.
pub struct Coordinates<'a, 'b> {
    pub places: Option<[&'b Variable<'a>; 2]>,
    pub geographic: bool,
    pub time: Option<&'b Variable<'a>>,
    /// What is added to the time, if that is a forecast's start.
    pub period: Option<&'b Variable<'a>>,
    pub station: Option<&'b Variable<'a>>,
}

/// Whether an axis gives lengths. Beside longitudes, one may only count the cells, or give
/// the degrees about a rotated pole.
fn is_length(axis: &Variable) -> Result<bool> {
    let units = axis.attribute("units");
    if !["", "1"].contains(&units.as_str()) || axis.is_text() {
        return Ok(!units.to_lowercase().starts_with("deg"));
    }
    let values = axis.numbers(&axis.whole())?;
    Ok(!values.iter().all(|x| x.fract() == 0.0)
        || !values
            .windows(2)
            .all(|pair| (pair[1] - pair[0]).abs() == 1.0))
}

impl<'a, 'b> Coordinates<'a, 'b> {
    pub fn find(
        values: &Variable<'a>,
        cells: &Cells,
        all: &'b [Variable<'a>],
        prefer_geographic: bool,
    ) -> Result<Self> {
        let with = |role: Role| {
            // The nearest group comes first, and then what the file itself says.
            let claim = |own: &&Variable| {
                let is_attached = own.is_axis() || values.lists("coordinates", own);
                let is_standard = !own.attribute("standard_name").is_empty()
                    || !own.attribute("cf_role").is_empty();
                let nearness = values
                    .group
                    .starts_with(&own.group)
                    .then_some(own.group.len());
                let is_first = role == Role::Station && Role::declared(own).is_some();
                (
                    is_first,
                    is_attached,
                    nearness,
                    own.cells() > 1.0,
                    is_standard,
                    Role::declared(own).is_some(),
                    Role::named(own).is_some(),
                )
            };
            let fits = |own: &&Variable| Role::of(own) == Some(role) && cells.reaches(own);
            all.iter().filter(fits).rev().max_by_key(claim)
        };
        let pair = |role: fn(usize) -> Role| Some([with(role(0))?, with(role(1))?]);
        let degrees = pair(Role::Degrees);
        let mut projected = pair(Role::Projected);
        if let (Some(_), Some([east, north])) = (degrees, projected)
            && (prefer_geographic || !is_length(east)? && !is_length(north)?)
        {
            projected = None;
        }
        let valid = with(Role::Time);
        Ok(Self {
            places: projected.or(degrees),
            geographic: projected.is_none(),
            time: valid.or_else(|| with(Role::Reference)),
            period: with(Role::Period).filter(|_| valid.is_none()),
            station: with(Role::Station),
        })
    }

    /// Each with the name of its column, in the order of the table.
    pub fn columns(&self) -> Vec<(&'a str, &'b Variable<'a>)> {
        let place = |(axis, variable): (usize, &'b Variable<'a>)| {
            // A name that tables know stands, unless attributes give the role.
            let is_known = Role::declared(variable).is_none()
                && !["nav_", "xl"]
                    .iter()
                    .any(|stem| plain_name(variable.name()).starts_with(stem));
            let usual = [["x", "y"], ["lon", "lat"]][usize::from(self.geographic)][axis];
            (if is_known { variable.name() } else { usual }, variable)
        };
        let places = self.places.into_iter().flatten().enumerate().map(place);
        self.station
            .map(|own| ("station", own))
            .into_iter()
            .chain(places)
            .chain(self.time.map(|own| ("time", own)))
            .collect()
    }
}
