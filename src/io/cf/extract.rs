//! The part of a file that is asked for: its variables, and a range along each dimension.

use std::collections::BTreeSet;

use super::cells::Cells;
use super::roles::{Coordinates, Role, Values, called};
use super::times::{instants, is_unit_of_instants};
use super::variable::Variable;
use crate::data::selection::unselected;
use crate::data::sources::MEMBER;
use crate::data::table::plain_name;
use crate::data::time::Style;
use crate::data::{Request, Variables};
use crate::error::Result;
use crate::mesh::Point;

/// ERA5's dimension of final and preliminary values, of which each time has one.
pub const VERSIONS: &str = "expver";

pub struct Extract<'a, 'b> {
    pub all: &'b [Variable<'a>],
    pub request: Option<&'b Request<'b>>,
    pub values: Values<'a, 'b>,
    pub coordinates: Coordinates<'a, 'b>,
    pub cells: Cells<'a>,
    /// The names of the further columns that are requested.
    pub others: Vec<&'b str>,
    /// The axes that are neither place nor time, and have more than one index left.
    pub kept: Vec<usize>,
    /// The names in `data.select` that have left one index of their axis.
    pub selected: Vec<String>,
}

/// A variable's numbers over some ranges, as seconds if they are dates, and how to write them.
pub fn numbers(
    variable: &Variable,
    ranges: &[std::ops::Range<usize>],
) -> Result<(Vec<f64>, Style)> {
    let mut numbers = variable.numbers(ranges)?;
    let units = variable.attribute("units");
    let is_dated = is_unit_of_instants(&units)
        || units.contains(" since ") && Role::of(variable) == Some(Role::Time);
    let style = if is_dated {
        instants(&mut numbers, &units, &variable.attribute("calendar"))?
    } else {
        Style::Numbers
    };
    Ok((numbers, style))
}

impl<'a, 'b> Extract<'a, 'b> {
    pub fn new(all: &'b [Variable<'a>], request: Option<&'b Request<'b>>) -> Result<Self> {
        let mut others = Vec::new();
        if let Some(Request {
            options,
            covariates,
            extras,
            ..
        }) = request
        {
            let named = [
                &options.time,
                &options.station,
                &options.replicate,
                &options.error_variance,
                &options.variable,
            ];
            let names = covariates
                .iter()
                .chain(*extras)
                .chain(named.into_iter().flatten());
            others.extend(
                names
                    .chain(options.select.keys())
                    .map(String::as_str)
                    .chain(["replicate", "variable"]),
            );
        }
        let values = Values::find(all, request, &others)?;
        let cells = Cells::of(values.main, all)?;
        let mut coordinates = Coordinates::find(
            values.main,
            &cells,
            all,
            request.is_some_and(|request| request.geographic),
        )?;
        let named = request
            .and_then(|request| called(all, request.options.time.as_ref()?).first().copied());
        if let Some(time) = named.filter(|time| cells.reaches(time)) {
            (coordinates.time, coordinates.period) = (Some(time), None);
        }
        let named = request.and_then(|request| {
            called(all, request.options.station.as_ref()?)
                .first()
                .copied()
        });
        coordinates.station = named
            .filter(|own| cells.reaches(own))
            .or(coordinates.station);
        let mut extract = Self {
            all,
            request,
            values,
            coordinates,
            cells,
            others,
            kept: Vec::new(),
            selected: Vec::new(),
        };
        extract.select()?;
        extract
            .others
            .retain(|name| !extract.selected.iter().any(|own| own == name));
        extract.settle_other_axes()?;
        if let Some(request) = request.filter(|request| request.values) {
            extract.narrow_to_region(request)?;
            extract.narrow_to_times(request)?;
        }
        Ok(extract)
    }

    /// Whether it is a source of predictors, whose runs and members are all read.
    fn is_of_sources(&self) -> bool {
        self.request
            .is_some_and(|request| request.variables == Variables::Predictors)
    }

    /// When each of a source's runs was made, if that is not all that its times say.
    pub fn issued(&self) -> Option<&'b Variable<'a>> {
        let Coordinates { time, period, .. } = self.coordinates;
        let is_issue = |own: &&Variable| {
            Role::of(own) == Some(Role::Reference)
                && self.cells.reaches(own)
                && (period.is_some() || time.is_some_and(|time| !time.is(own)))
        };
        self.all
            .iter()
            .filter(|_| self.is_of_sources())
            .find(is_issue)
    }

    /// The variables that run along an axis and no other, with its own coordinate first.
    fn along(&self, axis: usize) -> Vec<&'b Variable<'a>> {
        let mut found = Vec::from_iter(
            self.all
                .iter()
                .filter(|own| own.dimensions == [self.cells.axes[axis].0]),
        );
        found.sort_by_key(|own| !own.is_axis());
        found
    }

    /// What each index along an axis is called: by this variable, or by its coordinate, or by its number.
    pub fn labels(&self, axis: usize, variable: Option<&Variable>) -> Result<Vec<String>> {
        let is_coordinate =
            |own: &&Variable| own.is_axis() || self.values.main.lists("coordinates", own);
        match variable.or(self.along(axis).into_iter().find(is_coordinate)) {
            None => {
                let size = self.cells.axes[axis].0.size;
                self.values.main.check_size(64.0 * size as f64)?;
                Ok((0..size).map(|index| index.to_string()).collect())
            }
            Some(own) if own.is_text() => own.texts(),
            Some(own) => {
                let (numbers, style) = numbers(own, &own.whole())?;
                let is_single = |x: f64| {
                    style == Style::Numbers && f64::from(x as f32) == x && x.fract() != 0.0
                };
                Ok(numbers
                    .iter()
                    .map(|&x| {
                        if is_single(x) {
                            (x as f32).to_string()
                        } else {
                            style.write(x)
                        }
                    })
                    .collect())
            }
        }
    }

    /// Keeps the one index of each axis that `data.select` names, itself or by a variable
    /// along it. Where several rows have the value, the table is left to select.
    fn select(&mut self) -> Result<()> {
        for (name, choice) in self
            .request
            .iter()
            .flat_map(|request| &request.options.select)
        {
            for axis in 0..self.cells.axes.len() {
                let is_named = |own: &str| plain_name(own) == plain_name(name);
                let variable = self
                    .along(axis)
                    .into_iter()
                    .find(|own| is_named(own.name()));
                if variable.is_some() || is_named(self.cells.axes[axis].0.name) {
                    let span = choice.span(name, &self.labels(axis, variable)?)?;
                    self.selected
                        .extend((span.len() == 1).then(|| name.clone()));
                    self.cells.axes[axis].1 = span;
                }
            }
        }
        Ok(())
    }

    /// Asks for one index along each axis that would pool different things.
    fn settle_other_axes(&mut self) -> Result<()> {
        let Coordinates {
            places,
            time,
            period,
            station,
            ..
        } = self.coordinates;
        let axes_of = |variables: &[Option<&Variable>]| {
            Vec::from_iter(
                variables
                    .iter()
                    .flatten()
                    .flat_map(|own| self.cells.axes_of(own)),
            )
        };
        let [east, north] = places.map_or([None; 2], |both| both.map(Some));
        let of_place = axes_of(&[east, north, station]);
        let is_long = |axis: &usize| self.cells.axes[*axis].1.len() > 1 && !of_place.contains(axis);
        let long = Vec::from_iter((0..self.cells.axes.len()).filter(is_long));
        // Of a forecast's start and its step, only one can be the axis of time.
        let of_time = axes_of(&[time, period]).into_iter().filter(is_long).max();
        let of_runs = axes_of(&[time, period, self.issued()]);
        let is_told_apart = |name: &str| {
            self.request.is_none_or(
                |Request {
                     options, variables, ..
                 }| {
                    let labels = [
                        options.replicate.as_deref().or(Some("replicate")),
                        options
                            .variable
                            .as_deref()
                            .or((*variables != Variables::Named).then_some("variable")),
                    ];
                    labels
                        .iter()
                        .flatten()
                        .any(|own| plain_name(own) == plain_name(name))
                },
            )
        };
        for axis in long.into_iter().filter(|&axis| Some(axis) != of_time) {
            let name = self.cells.axes[axis].0.name;
            if name == VERSIONS || time.is_none() && plain_name(name) == "time" {
                continue;
            } else if is_told_apart(name)
                || self.is_of_sources()
                    && (of_runs.contains(&axis) || MEMBER.contains(&plain_name(name).as_str()))
                || of_place.is_empty()
                || time.is_none() && self.request.is_some_and(|request| request.values)
            {
                self.kept.push(axis);
            } else if self.request.is_some_and(|request| request.values) {
                return Err(unselected(name, &self.labels(axis, None)?));
            } else {
                self.cells.keep_first(axis);
            }
        }
        Ok(())
    }

    fn narrow_to_region(&mut self, request: &Request) -> Result<()> {
        let Some((region, places)) = request.options.region.zip(self.coordinates.places) else {
            return Ok(());
        };
        for (k, variable) in places
            .into_iter()
            .enumerate()
            .filter(|own| !own.1.is_text())
        {
            let values = variable.numbers(&self.cells.ranges(variable))?;
            if !self.cells.narrow(
                variable,
                values
                    .iter()
                    .map(|&x| region.spans(k, x, self.coordinates.geographic)),
            ) {
                self.cells
                    .axes_of(variable)
                    .into_iter()
                    .for_each(|axis| self.cells.keep_first(axis));
            }
        }
        Ok(())
    }

    /// Keeps the places of a grid that the request wants, and says whether any were left out.
    pub fn thin(&mut self) -> Result<bool> {
        let Coordinates {
            places,
            time,
            period,
            station,
            geographic,
            ..
        } = self.coordinates;
        let request = self
            .request
            .filter(|own| own.geographic == geographic && station.is_none());
        let Some((thinning, places)) = request.and_then(|own| own.thinning).zip(places) else {
            return Ok(false);
        };
        let axes = Vec::from_iter(BTreeSet::from_iter(
            places.iter().flat_map(|own| self.cells.axes_of(own)),
        ));
        let mut of_times = [time, period]
            .into_iter()
            .flatten()
            .flat_map(|own| self.cells.axes_of(own));
        let is_fixed =
            !of_times.any(|axis| axes.contains(&axis)) && !places.iter().any(|own| own.is_text());
        let Some(cells) = self.cells.across(&axes).filter(|_| is_fixed) else {
            return Ok(false);
        };
        let [east, north] = places.map(|own| {
            let ranges = cells.ranges(own);
            own.check_size(64.0 * cells.count())?;
            Result::Ok(cells.spread(own.numbers(&ranges)?, &own.dimensions, &ranges, f64::NAN))
        });
        let positions = Vec::from_iter(east?.into_iter().zip(north?).map(Point::from));
        let unit = Some(places[0].attribute("units")).filter(|unit| !unit.is_empty());
        let is_kept = thinning(&positions, unit, self.cells.count())?;
        let is_thinned = is_kept.contains(&false);
        if is_thinned {
            self.cells.thin(&axes, &is_kept);
        }
        Ok(is_thinned)
    }

    fn narrow_to_times(&mut self, request: &Request) -> Result<()> {
        let (options, own) = (request.options, request.style);
        let is_needed = (options.from.is_some() || options.until.is_some())
            && self.coordinates.period.is_none();
        let Some(time) = self
            .coordinates
            .time
            .filter(|time| is_needed && !time.is_text())
        else {
            return Ok(());
        };
        let (times, style) = numbers(time, &self.cells.ranges(time))?;
        let zone = options.zone.or(own.and_then(Style::zone));
        let style = zone.map_or(style, |zone| style.in_zone(zone, 0));
        // Numbers such as 20200331 are known for dates only later.
        let Ok([from, until]) = options.window(Some(style)) else {
            return Ok(());
        };
        if !self
            .cells
            .narrow(time, times.iter().map(|time| (from..=until).contains(time)))
        {
            // The times of one place are enough to say that none is wanted.
            let own = self.cells.axes_of(time);
            (0..self.cells.axes.len())
                .filter(|axis| !own.contains(axis))
                .for_each(|axis| self.cells.keep_first(axis));
        }
        Ok(())
    }
}
