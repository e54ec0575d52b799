//! What a record's numbers are of, and in which units. Further files and updates are converted to
//! those units, and refused if they are of something else.

use std::collections::BTreeMap;
use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::extent::Extent;
use super::layout::{Covariate, Layout};
use super::table::names::bracketed;
use super::table::{Column, Part, plain_name};
use super::unit::{AXES, VALUE};
use super::{Options, Request, Rows, Table, Unit, labels};
use crate::communicator::Communicator;
use crate::error::{Result, input, require};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Quantity {
    /// The column of the values, if it was taken for being the only one.
    pub column: Option<String>,
    /// The units that were stated: of the values or each variable, the axes and the covariates.
    pub units: BTreeMap<String, String>,
    /// The columns that say what was measured, such as `level`, with the cell that all rows had.
    labels: BTreeMap<String, String>,
    extent: Option<Extent>,
}

impl Quantity {
    /// The unit of the values, or of one variable.
    pub fn unit_of(&self, variable: Option<&String>) -> Option<&String> {
        variable
            .and_then(|name| self.units.get(name))
            .or(self.units.get(VALUE))
    }
}

/// A column of numbers that may have a unit.
struct Measured {
    key: String,
    /// Whether it is of the stations' table.
    is_of_stations: bool,
    column: usize,
}

fn measured(layout: &Layout, request: &Request) -> Vec<Measured> {
    let column = |key: &str, is_of_stations, column| Measured {
        key: key.into(),
        is_of_stations,
        column,
    };
    // The parts of a vector come from one column.
    let sources = layout
        .sources
        .iter()
        .step_by(1 + usize::from(layout.is_of_vectors));
    let values = sources.filter_map(|source| {
        let name = layout.variables.get(usize::from(source.variable));
        let key = name.filter(|_| layout.label.is_none());
        // The brackets in a station's name hold no unit.
        let is_stated =
            |&own: &usize| !layout.is_wide() || bracketed(layout.table.name(own)).is_none();
        let own = source.column.filter(is_stated)?;
        Some(column(key.map_or(VALUE, String::as_str), false, own))
    });
    let axes = layout.axes.0;
    let axes = (0..2)
        .filter(|_| !axes.geographic)
        .map(|k| column(AXES[k], !layout.has_coordinates, axes.columns[k]));
    let covariates = layout.covariates.iter().zip(request.covariates);
    let covariates = covariates.filter_map(|(covariate, name)| match *covariate {
        Covariate::InTable(own) => Some(column(name, false, own)),
        Covariate::OfStation(own) => Some(column(name, true, own)),
        Covariate::Absent(_) => None,
    });
    values.chain(axes).chain(covariates).collect()
}

impl Table {
    /// Converts some rows of a column. A code for a missing value stays one.
    fn convert(
        &mut self,
        column: usize,
        rows: Range<usize>,
        conversion: impl Fn(f64) -> f64,
        options: &Options,
    ) -> Result<()> {
        if let Column::Text(_) = self.columns[column].1 {
            self.columns[column].1 = Column::Numbers(self.numbers(self.name(column))?);
        }
        let convert = |row| {
            Ok(options
                .number(self, row, column)?
                .map_or(f64::NAN, &conversion))
        };
        let converted = rows.clone().map(convert).collect::<Result<Vec<_>>>()?;
        if let Column::Numbers(numbers) = &mut self.columns[column].1 {
            numbers[rows].copy_from_slice(&converted);
        }
        Ok(())
    }
}

/// The table and the stations' table in a quantity's units, each if it was in others.
pub type Converted = [Option<Table>; 2];

impl Quantity {
    /// The units of a model, or else the first that some tables state, and the tables in those.
    pub(super) fn with_units(layout: &Layout, request: &Request) -> Result<(Self, Converted)> {
        let mut quantity = Self::default();
        let mut converted = Converted::default();
        let tables = [
            Some(layout.table),
            layout.stations.as_ref().map(|own| own.table),
        ];
        let files = tables.map(|table| table.map(Table::files).unwrap_or_default());
        for own in measured(layout, request) {
            let side = usize::from(own.is_of_stations);
            let Some(table) = tables[side] else { continue };
            let name = table.name(own.column);
            for file in files[side].iter() {
                let Some(Some(unit)) = file.columns.get(name) else {
                    continue;
                };
                let of_model = request.quantity.and_then(|known| known.units.get(&own.key));
                // Both axes take the unit of the first.
                let of_axes = quantity.units.get(AXES[0]).filter(|_| own.key == AXES[1]);
                let wanted = of_model.or(of_axes).unwrap_or(unit).clone();
                let wanted = quantity.units.entry(own.key.clone()).or_insert(wanted);
                if Unit::is_same(unit, wanted) {
                    continue;
                }
                let both = Unit::parse(unit).zip(Unit::parse(wanted));
                let conversion = both.and_then(|(from, to)| from.conversion(to)).ok_or_else(|| {
                    input!(
                        "{}: the units of `{name}` are `{unit}`, and those of the earlier readings \
                         are `{wanted}`: convert it, or check that it is the same quantity",
                        file.source
                    )
                })?;
                // Error variances are on the transformed scale, so no one factor suits them all.
                let is_rescaled = !own.is_of_stations
                    && (layout.sources.iter()).any(|source| source.column == Some(own.column))
                    && (conversion(1.0) - conversion(0.0) - 1.0).abs() > 1e-6;
                require!(
                    !is_rescaled || layout.variance.is_none(),
                    "{}: the units of `{name}` are `{unit}`, and those of the earlier readings are \
                     `{wanted}`: convert it and its error variances",
                    file.source
                );
                let copy = converted[side].get_or_insert_with(|| table.clone());
                copy.convert(own.column, file.rows.clone(), conversion, request.options)?;
                let note = format!(
                    "{}: `{name}` was converted from {unit} to {wanted}",
                    file.source
                );
                copy.notes.extend((!layout.is_wide()).then_some(note));
            }
        }
        Ok((quantity, converted))
    }

    /// Adds what the rows that were read say of their quantity. Refuses those of more than one,
    /// and those of another than the model's.
    pub(super) fn of_rows(
        mut self,
        layout: &Layout,
        rows: &Rows,
        request: &Request,
    ) -> Result<Self> {
        let table = layout.table;
        let source = &table.source;
        layout.check_files_have_values()?;
        self.labels = labels::shared(layout, rows, request)?;
        if let Some(unit) = self.labels.remove(labels::UNIT) {
            self.units.entry(VALUE.into()).or_insert(unit);
        }
        if let ([only], None, false) = (
            &layout.sources[..],
            &request.options.value,
            layout.is_wide(),
        ) {
            self.column = only.column.map(|column| plain_name(table.name(column)));
            self.column.take_if(|name| name == VALUE);
        }
        self.extent = Extent::of(rows, 0..rows.values.len(), table.comm);
        self.check_files(layout, rows)?;
        let Some(known) = request.quantity else {
            return Ok(self);
        };
        if let Some((own, fitted)) = self.column.as_ref().zip(known.column.as_ref()) {
            require!(
                own == fitted,
                "{source}: its values are `{own}`, and the model's are `{fitted}`: if they are \
                 the same quantity, say so with --value {own}"
            );
        }
        if let Some((own, fitted)) = self.units.get(VALUE).zip(known.units.get(VALUE)) {
            require!(
                Unit::is_same(own, fitted),
                "{source}: its column of units has `{own}`, and the model's readings are in \
                 `{fitted}`: convert them"
            );
        }
        labels::check_alike(layout, rows, &known.labels)?;
        let is_stated = |key: &str| self.units.contains_key(key) && known.units.contains_key(key);
        let both = self.extent.as_ref().zip(known.extent.as_ref());
        both.map_or(Ok(()), |(own, fitted)| {
            own.check_beside(fitted, source, "the model", is_stated)
        })?;
        Ok(self)
    }

    /// Refuses a file that seems to be in other units than the first, where they do not say.
    fn check_files(&self, layout: &Layout, rows: &Rows) -> Result<()> {
        let table = layout.table;
        let [first, others @ ..] = &table.parts[..] else {
            return Ok(());
        };
        let origins = Vec::from_iter(rows.origins().map(|row| row as u32));
        let extent = |part: &Part| {
            let [start, end] = [part.rows.start, part.rows.end]
                .map(|bound| origins.partition_point(|&row| (row as usize) < bound));
            Extent::of(rows, start..end, Communicator::ALONE)
        };
        let known = extent(first);
        for part in others {
            let is_stated = |key: &str| {
                let column = match key {
                    VALUE => layout.sources[0].column,
                    _ => layout.has_coordinates.then_some(layout.axes.0.columns[0]),
                };
                let states = |part: &&Part| {
                    column.is_none_or(|k| matches!(part.columns.get(table.name(k)), Some(Some(_))))
                };
                [first, part].iter().all(states)
            };
            if let Some((own, known)) = extent(part).zip(known.as_ref()) {
                own.check_beside(known, &part.source, &first.source, is_stated)?;
            }
        }
        Ok(())
    }
}
