//! The long table of an extract, with a row for each of its cells.

use super::describe::ISSUED;
use super::extract::{Extract, VERSIONS, numbers};
use super::roles::{Role, called};
use super::times::length;
use super::variable::Variable;
use crate::communicator::Communicator;
use crate::data::table::{Column, Text};
use crate::data::time::{Duration, Style};
use crate::data::{BYTES_PER_READING, Table};
use crate::error::{Result, input, require};
use crate::io::builder::MOST_ROWS;
use crate::memory::{Memory, READ_LESS};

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
    /// A variable's value at each of the cells.
    fn column(&self, name: &str, variable: &Variable) -> Result<(Column, Style)> {
        let (cells, dimensions) = (&self.cells, &variable.dimensions);
        let mut ranges = cells.ranges(variable);
        let texts = match self.coordinates.station {
            _ if variable.is_text() => Some(variable.texts()?),
            Some(station) if station.is(variable) => variable.long_numbers()?,
            _ => None,
        };
        let (own, style) = if let Some(texts) = texts {
            ranges = variable.whole();
            (Column::Text(texts.iter().collect()), Style::Numbers)
        } else {
            let (mut numbers, style) = numbers(variable, &ranges)?;
            if let Some(period) = self.coordinates.period.filter(|_| name == "time") {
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
        sources.extend(self.issued().map(|own| (ISSUED.into(), own)));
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
        table.anchors = self.anchors()?;
        table.is_thinned = self.thin()?;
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
            let (column, style) = self.column(name, variable)?;
            if name == "time" {
                table.calendar = style.calendar();
            }
            let unit = Some(variable.attribute("units")).filter(|unit| !unit.is_empty());
            table.units.extend(unit.map(|unit| (name.clone(), unit)));
            table.has_wind_along_axes |= ["x_wind", "grid_eastward_wind"]
                .contains(&variable.attribute("standard_name").as_str());
            table = table.with(name, column)?;
        }
        for (name, cell) in self.single_coordinates()? {
            if table.find(&[name]).is_none() {
                let mut text = Text::default();
                text.codes = vec![text.add(&cell); rows as usize];
                table = table.with(name, Column::Text(text))?;
            }
            // The runs of a weather model may follow one another, as levels cannot.
            table
                .dimensions
                .extend((name != ISSUED).then(|| name.into()));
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
}
