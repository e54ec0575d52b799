//! The long table of a file: a row for each cell of its values that is asked for.

use std::sync::Arc;

use super::cells::Cells;
use super::roles::{Coordinates, Role, Values, called};
use super::times::{instants, is_unit_of_instants, length};
use super::variable::Variable;
use crate::communicator::Communicator;
use crate::data::grid::{Coordinate, Georeference};
use crate::data::selection::unselected;
use crate::data::table::{Column, Text, plain_name};
use crate::data::time::{Duration, Style};
use crate::data::{BYTES_PER_READING, Request, Table, Variables};
use crate::error::{Result, input, require};
use crate::io::builder::MOST_ROWS;
use crate::memory::{Memory, READ_LESS};

/// ERA5's dimension of final and preliminary values, of which each time has one.
const VERSIONS: &str = "expver";

pub struct Extract<'a, 'b> {
    all: &'b [Variable<'a>],
    request: Option<&'b Request<'b>>,
    values: Values<'a, 'b>,
    coordinates: Coordinates<'a, 'b>,
    cells: Cells<'a>,
    /// The names of the further columns that are requested.
    others: Vec<&'b str>,
    /// The axes that are neither place nor time, and have more than one index left.
    kept: Vec<usize>,
    selected: Vec<String>,
}

/// A variable's numbers over some ranges, as seconds if they are dates, and how to write them.
fn numbers(variable: &Variable, ranges: &[std::ops::Range<usize>]) -> Result<(Vec<f64>, Style)> {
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

fn column_of(numbers: Vec<f64>, style: Style) -> Column {
    match style {
        Style::Numbers => Column::Numbers(numbers),
        _ => Column::Text(Text::of_numbers(&numbers, |time| style.write(time))),
    }
}

fn is_missing(column: &Column, row: usize) -> bool {
    match column {
        Column::Numbers(numbers) => numbers[row].is_nan(),
        Column::Text(text) => text.get(row).is_empty(),
    }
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
    fn labels(&self, axis: usize, variable: Option<&Variable>) -> Result<Vec<String>> {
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

    fn narrow_to_times(&mut self, Request { options, .. }: &Request) -> Result<()> {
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

    /// A variable's value at each of the cells.
    fn column(&self, variable: &Variable) -> Result<(Column, Style)> {
        let (cells, dimensions) = (&self.cells, &variable.dimensions);
        let mut ranges = cells.ranges(variable);
        let (own, style) = if variable.is_text() {
            ranges = variable.whole();
            (
                Column::Text(variable.texts()?.iter().collect()),
                Style::Numbers,
            )
        } else {
            let (mut numbers, style) = numbers(variable, &ranges)?;
            if let Some(period) = self
                .coordinates
                .period
                .filter(|_| self.coordinates.time.is_some_and(|time| time.is(variable)))
            {
                numbers = cells.spread(numbers, dimensions, &ranges, f64::NAN);
                numbers
                    .iter_mut()
                    .zip(self.seconds(period)?)
                    .for_each(|(time, ahead)| *time += ahead);
                return Ok((column_of(numbers, style), style));
            }
            (column_of(numbers, style), style)
        };
        let column = match own {
            Column::Numbers(numbers) => {
                Column::Numbers(cells.spread(numbers, dimensions, &ranges, f64::NAN))
            }
            Column::Text(mut text) => {
                let empty = text.add("");
                text.codes =
                    cells.spread(std::mem::take(&mut text.codes), dimensions, &ranges, empty);
                Column::Text(text)
            }
        };
        Ok((column, style))
    }

    /// A forecast's period at each of the cells.
    fn seconds(&self, period: &Variable) -> Result<Vec<f64>> {
        let units = period.attribute("units");
        let Some(Duration::Seconds(unit)) = length(&units) else {
            return Err(input!(
                "the units of `{}` are `{units}`: write seconds, minutes, hours or days",
                period.name()
            ));
        };
        let ranges = self.cells.ranges(period);
        let seconds = period
            .numbers(&ranges)?
            .iter()
            .map(|count| count * unit)
            .collect();
        Ok(self
            .cells
            .spread(seconds, &period.dimensions, &ranges, f64::NAN))
    }

    /// The index along an axis at each of the cells.
    fn indices(&self, axis: usize) -> Vec<u32> {
        let (dimension, range) = self.cells.axes[axis].clone();
        self.cells.spread(
            range.clone().map(|index| index as u32).collect(),
            &[dimension],
            &[range],
            0,
        )
    }

    /// The variables of the table's columns, with their names.
    fn sources(&self) -> Vec<(String, &'b Variable<'a>)> {
        let mut sources = Vec::from_iter(
            self.coordinates
                .columns()
                .into_iter()
                .map(|(name, own)| (name.to_owned(), own)),
        );
        let is_other = |own: &&Variable| match self.request {
            Some(_) => self
                .others
                .iter()
                .any(|name| called(self.all, name).iter().any(|named| named.is(own))),
            // Of the rest, what does not vary says nothing, and an axis that lost its role would mislead.
            None => {
                own.cells() > 1.0
                    && !matches!(Role::of(own), Some(Role::Projected(_) | Role::Reference))
                    && own.name() != VERSIONS
            }
        };
        let named = Vec::from_iter(
            self.all
                .iter()
                .filter(is_other)
                .map(|own| (own.name().to_owned(), own)),
        );
        let is_dimension = |own: &Variable| {
            own.is_axis()
                && self
                    .kept
                    .iter()
                    .any(|&axis| own.dimensions[0] == self.cells.axes[axis].0)
        };
        for (name, own) in self.values.columns.iter().cloned().chain(named) {
            let is_new = sources
                .iter()
                .all(|source| source.0 != name && (!source.1.is(own) || self.request.is_some()));
            if is_new && self.cells.reaches(own) && !is_dimension(own) {
                sources.push((name, own));
            }
        }
        sources
    }

    /// This rank's share of the rows.
    pub fn table(mut self, source: &str, memory: Memory, comm: Communicator) -> Result<Table> {
        let mut table = Table::new(source);
        let sources = self.sources();
        table.georeferences = self.georeferences()?;
        // The ranks divide the first dimension that varies, if it is long enough.
        let varying = self.cells.axes.iter().position(|axis| axis.1.len() > 1);
        if let Some(k) = varying.filter(|&k| {
            self.cells.axes[k].1.len() >= comm.size && self.cells.axes[k].0.name != VERSIONS
        }) {
            let whole = self.cells.axes[k].1.clone();
            let own = comm.share(whole.len());
            table.comm = comm;
            table.lines.set(
                0,
                1 + own.start * (self.cells.count() as usize / whole.len()),
            );
            self.cells.axes[k].1 = whole.start + own.start..whole.start + own.end;
        }
        let rows = self.cells.count();
        let each = 8.0 * (sources.len() + self.kept.len()) as f64
            + self.request.map_or(0.0, |_| BYTES_PER_READING);
        memory.check(
            each * rows,
            &format!("reading {rows} cells of {source}"),
            READ_LESS,
        )?;
        require!(
            rows <= MOST_ROWS as f64,
            "there are over {MOST_ROWS} cells, which is the limit: {READ_LESS}"
        );
        require!(
            rows > 0.0,
            "`{}` has no cells: the file is empty",
            self.values.main.name()
        );
        for (name, variable) in &sources {
            let (column, style) = self.column(variable)?;
            if name == "time" {
                table.calendar = style.calendar();
            }
            table = table.with(name, column)?;
        }
        table.selected.clone_from(&self.selected);
        for &axis in &self.kept {
            let dimension = self.cells.axes[axis].0;
            if table.find(&[dimension.name]).is_none() {
                let mut text = Text::default();
                self.labels(axis, None)?
                    .iter()
                    .for_each(|label| _ = text.add(label));
                let empty = text.add("");
                text.codes = self
                    .indices(axis)
                    .into_iter()
                    .map(|index| index.min(empty))
                    .collect();
                table = table.with(dimension.name, Column::Text(text))?;
            }
            table.dimensions.push(dimension.name.into());
        }
        self.merge_versions(&mut table);
        self.drop_padding(&mut table);
        require!(
            table.comm.any(table.rows() > 0),
            "no value has both a place and a time: check the coordinates and their fill values"
        );
        Ok(table)
    }

    /// Where a cell has values in two versions, the first stands.
    fn merge_versions(&self, table: &mut Table) {
        let axes = &self.cells.axes;
        let Some(axis) = axes
            .iter()
            .position(|axis| axis.0.name == VERSIONS && axis.1.len() > 1)
        else {
            return;
        };
        let stride: usize = axes[axis + 1..].iter().map(|axis| axis.1.len()).product();
        let is_versioned = |name: &str| {
            self.values
                .columns
                .iter()
                .any(|own| own.0 == name && own.1.dimensions.contains(&axes[axis].0))
        };
        for (name, column) in &mut table.columns {
            if let (true, Column::Numbers(numbers)) = (is_versioned(name), column) {
                for block in numbers.chunks_mut(stride * axes[axis].1.len()) {
                    for k in stride..block.len() {
                        if block[k % stride].is_nan() {
                            block[k % stride] = block[k];
                        }
                    }
                }
            }
        }
        let first = axes[axis].1.start as u32;
        table.retain(&Vec::from_iter(
            self.indices(axis).into_iter().map(|index| index == first),
        ));
    }

    /// Leaves out the cells that have no place or no time, such as pad the shorter series.
    fn drop_padding(&self, table: &mut Table) {
        let columns = self.coordinates.columns();
        let needed = columns.iter().filter(|column| column.0 != "station");
        let needed = Vec::from_iter(needed.filter_map(|column| table.find(&[column.0])));
        let is_placed = |row| {
            !needed
                .iter()
                .any(|&column| is_missing(&table.columns[column].1, row))
        };
        let kept = Vec::from_iter((0..table.rows()).map(is_placed));
        let values = Vec::from_iter(
            self.values
                .columns
                .iter()
                .filter_map(|column| table.find(&[&column.0])),
        );
        let is_lost = |&row: &usize| {
            !kept[row]
                && values
                    .iter()
                    .any(|&column| !is_missing(&table.columns[column].1, row))
        };
        let lost = table.comm.count((0..table.rows()).filter(is_lost).count());
        if lost > 0 {
            table.notes.push(format!(
                "{}: {lost} values have no place or no time, and were left out",
                table.source
            ));
        }
        if kept.contains(&false) {
            table.retain(&kept);
        }
    }

    /// How the file describes each variable of values.
    fn georeferences(&self) -> Result<Vec<(String, Arc<Georeference>)>> {
        let Some(places @ [east, north]) = self.coordinates.places else {
            return Ok(Vec::new());
        };
        let is_grid = places
            .iter()
            .all(|own| own.dimensions.len() == 1 && !own.is_text())
            && east.dimensions != north.dimensions;
        let coordinate = |own: &Variable| {
            let values = if is_grid {
                own.numbers(&self.cells.ranges(own))?
            } else {
                Vec::new()
            };
            let values = if values.iter().all(|x| x.is_finite()) {
                values
            } else {
                Vec::new()
            };
            Result::Ok(Coordinate {
                name: own.name().into(),
                attributes: own.description(),
                values,
            })
        };
        let axes = [coordinate(east)?, coordinate(north)?];
        let described = |(name, own): &(String, &Variable)| {
            // The mapping of a projection says nothing of longitudes.
            let suits = |mapping: &&Variable| {
                !self.coordinates.geographic
                    || ["", "latitude_longitude"]
                        .contains(&mapping.attribute("grid_mapping_name").as_str())
            };
            let mapping = self
                .all
                .iter()
                .filter(|other| other.cells() == 1.0 && own.lists("grid_mapping", other))
                .find(suits);
            let georeference = Georeference {
                axes: axes.clone(),
                time: self
                    .coordinates
                    .time
                    .filter(|time| !time.is_text() && self.coordinates.period.is_none())
                    .map_or("time", Variable::name)
                    .into(),
                units: Some(own.attribute("units")).filter(|units| !units.is_empty()),
                mapping: mapping.map(|mapping| (mapping.name().into(), mapping.description())),
            };
            (name.clone(), Arc::new(georeference))
        };
        Ok(self.values.columns.iter().map(described).collect())
    }
}
