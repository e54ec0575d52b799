//! Results as NetCDF, in little memory. A record of the file is one member of an ensemble,
//! or else one horizon or one time.

mod classic;
mod describe;
mod places;
mod spool;

use std::fs::File;
use std::hash::Hash;

use indexmap::IndexSet;

use classic::{Header, Variable, text};
use places::{Places, Site};
use spool::Spool;

use crate::data::grid::Attribute;
use crate::data::time::{self, Expected, Style};
use crate::data::{Axes, Table};
use crate::error::{Error, Result, input, require};
use crate::io::Output;
use crate::memory::Memory;

/// The numbers that are put in order at once, unless one record has more.
const WINDOW: usize = 1 << 22;
/// The numbers that are written at once.
const WRITTEN: usize = 1 << 13;

type Set<T> = IndexSet<T, foldhash::fast::RandomState>;

/// The distinct values in order, and each value's place among them.
pub fn levels(values: &[f64]) -> (Vec<f64>, Vec<usize>) {
    let mut levels = values.to_vec();
    levels.sort_unstable_by(f64::total_cmp);
    levels.dedup();
    let places = values
        .iter()
        .map(|value| levels.partition_point(|level| level < value))
        .collect();
    (levels, places)
}

/// The number of an item in a set, which gains it if need be. Rows come in
/// order, so a guess from the row before spares most of them a hash.
#[inline]
fn number<T: Hash + Eq>(
    set: &mut Set<T>,
    guess: u32,
    is_item: impl FnOnce(&T) -> bool,
    item: impl FnOnce() -> T,
) -> u32 {
    match set.get_index(guess as usize).is_some_and(is_item) {
        true => guess,
        false => set.insert_full(item()).0 as u32,
    }
}

/// With AVX-512, the C library takes a hundred times longer to compare two empty strings.
#[inline]
fn is_same(a: &str, b: &str) -> bool {
    a.len() == b.len() && (a.is_empty() || a == b)
}

fn unsuited() -> Error {
    input!("NetCDF holds numbers by time and place, and this table has more: write it as .csv")
}

/// What each column of the tables is for.
struct Columns {
    /// The first table, without its rows.
    table: Table,
    axes: Axes,
    /// Any member and any horizon, and the time.
    labels: Vec<usize>,
    station: Option<usize>,
    variable: Option<usize>,
    values: Vec<usize>,
}

impl Columns {
    fn of(table: &Table) -> Result<Self> {
        let axes = Axes::find(table, false).ok_or_else(unsuited)?;
        let mut labels = Vec::from_iter(
            ["member", "horizon"]
                .iter()
                .filter_map(|name| table.find(&[name])),
        );
        labels.push(table.named("time")?);
        let [station, variable] = ["station", "variable"].map(|name| table.find(&[name]));
        let is_value = |k: &usize| {
            !labels.contains(k)
                && !axes.columns.contains(k)
                && ![station, variable].contains(&Some(*k))
        };
        let values = Vec::from_iter((0..table.columns.len()).filter(is_value));
        values
            .iter()
            .all(|&k| table.is_numeric(table.name(k)))
            .then_some(())
            .ok_or_else(unsuited)?;
        Ok(Self {
            table: table.without_rows(),
            axes,
            labels,
            station,
            variable,
            values,
        })
    }
}

pub struct Writer {
    columns: Option<Columns>,
    style: Style,
    /// The bits of each label's values, the sites and the variables, in the order that they came.
    /// A row's keys are its numbers among these.
    labels: [Set<u64>; 3],
    sites: Set<Site>,
    variables: Set<String>,
    spool: Spool,
}

impl Writer {
    /// The rows wait in `scratch`.
    pub fn new(scratch: File) -> Self {
        Self {
            columns: None,
            style: Style::Numbers,
            labels: Default::default(),
            sites: Set::default(),
            variables: Set::default(),
            spool: Spool::new(scratch),
        }
    }

    pub fn append(&mut self, table: &Table, output: &Output) -> Result<()> {
        let columns = match &mut self.columns {
            Some(columns) => columns,
            none => none.insert(Columns::of(table)?),
        };
        require!(
            table.names().eq(columns.table.names()),
            "tables that are written together must have the same columns"
        );
        let (times, style) = time::read_column(
            table,
            table.named("time")?,
            Expected::default(),
            &mut Vec::new(),
        )?;
        self.style = style;
        let name =
            |row, column: Option<usize>| column.map_or("".into(), |column| table.cell(row, column));
        let mut keys = vec![0; columns.labels.len() + 2];
        let mut values = Vec::new();
        for (row, &time) in times.iter().enumerate() {
            for (k, &column) in columns.labels.iter().enumerate() {
                let label = if k + 1 == columns.labels.len() {
                    time
                } else {
                    table.required(row, column)?
                };
                let bits = (label + 0.0).to_bits();
                keys[k] = number(&mut self.labels[k], keys[k], |own| *own == bits, || bits);
            }
            let [variable, site] = [0, 1].map(|k| columns.labels.len() + k);
            let position = columns.axes.read(table, row)?.map(|x| (x + 0.0).to_bits());
            let station = name(row, columns.station);
            let is_site = |own: &Site| own.1 == position && is_same(&own.0, &station);
            let new_site = || (station.to_string(), position);
            keys[site] = number(&mut self.sites, keys[site] + 1, is_site, new_site);
            let named = name(row, columns.variable);
            keys[variable] = number(
                &mut self.variables,
                keys[variable],
                |own| is_same(own, &named),
                || named.to_string(),
            );
            values.clear();
            for &column in &columns.values {
                values.push(
                    table
                        .number(row, column)
                        .unwrap_or(Some(f64::INFINITY))
                        .unwrap_or(f64::NAN),
                );
            }
            self.spool
                .push(&keys, &values)
                .map_err(|cause| output.failed(cause))?;
        }
        Ok(())
    }

    /// Writes all that comes before the first record, given the values of each label.
    fn write_header(
        &self,
        columns: &Columns,
        sites: &[Site],
        places: &mut Places,
        axes: &[&[f64]],
        output: &mut Output,
    ) -> Result<()> {
        let Columns { table, labels, .. } = columns;
        let georeference = table.georeference.as_deref();
        let mut taken = Vec::from(["station", "place", "name_length"].map(String::from));
        let mut dimensions = Vec::new();
        let mut variables = Vec::new();
        for (k, &column) in labels.iter().enumerate() {
            let (name, attributes) = match georeference.filter(|_| places.is_of_data) {
                _ if k + 1 < labels.len() => {
                    (table.name(column), describe::label(table.name(column)))
                }
                own => (
                    own.map_or("time", |own| &own.time),
                    describe::time(self.style),
                ),
            };
            let name = describe::legal(name, &mut taken);
            let values = if k == 0 { &[] } else { axes[k] };
            variables.push(Variable::numbers(
                &name,
                vec![k],
                attributes,
                values.to_vec(),
            ));
            dimensions.push((name, values.len()));
        }
        places.names = places
            .names
            .each_ref()
            .map(|name| describe::legal(name, &mut taken));
        let (coordinates, count) = places.define(
            sites,
            columns.axes.geographic,
            georeference,
            &mut dimensions,
        );
        let mut shared = vec![("_FillValue".into(), Attribute::Numbers(vec![f64::NAN]))];
        shared.extend((!places.is_grid()).then(|| text("coordinates", &places.names.join(" "))));
        variables.extend(coordinates);
        if let Some((name, attributes)) = georeference.and_then(|own| own.mapping.as_ref()) {
            let name = describe::legal(name, &mut taken);
            variables.push(Variable::numbers(
                &name,
                Vec::new(),
                attributes.clone(),
                [0.0],
            ));
            shared.push(text("grid_mapping", &name));
        }
        // The variables of the records come last.
        variables.rotate_left(1);
        for &column in &columns.values {
            // Several variables give `mean_rain`, `mean_wind` and so on.
            for variable in &self.variables {
                let stem = table.name(column);
                let name = describe::legal(
                    &if variable.is_empty() {
                        stem.into()
                    } else {
                        format!("{stem}_{variable}")
                    },
                    &mut taken,
                );
                let attributes = [describe::values(stem, georeference), shared.clone()].concat();
                variables.push(Variable::numbers(
                    &name,
                    (0..labels.len() + count).collect(),
                    attributes,
                    [],
                ));
            }
        }
        let header = Header {
            dimensions: &dimensions,
            records: axes[0].len(),
            attributes: describe::file(!places.is_grid() && labels.len() == 1),
            variables: &variables,
        };
        output.write(|out| header.write(out))
    }

    pub fn finish(mut self, output: &mut Output) -> Result<()> {
        let rows = self.spool.rows();
        let columns = self
            .columns
            .take()
            .filter(|_| rows > 0)
            .ok_or_else(unsuited)?;
        let sites = Vec::from_iter(std::mem::take(&mut self.sites));
        let mut places = Places::new(
            &sites,
            columns.axes.names(&columns.table),
            columns.table.georeference.as_deref(),
        );
        let sorted =
            |seen: &Set<u64>| levels(&Vec::from_iter(seen.iter().copied().map(f64::from_bits)));
        let labels = Vec::from_iter(self.labels[..columns.labels.len()].iter().map(sorted));
        let axes = Vec::from_iter(labels.iter().map(|label| &label.0[..]));
        let cells =
            axes.iter().map(|axis| axis.len() as f64).product::<f64>() * places.count as f64;
        require!(
            places.is_of_data || cells <= 1e6 + 20.0 * rows as f64,
            "as NetCDF, these {rows} rows would fill {cells} cells: write them as .csv"
        );
        // A record is its coordinate, and then a slab of each array.
        let slab = cells as usize / axes[0].len();
        let variables = self.variables.len();
        let record = 1 + slab * variables * columns.values.len();
        require!(
            slab < 1 << 29,
            "as NetCDF, one member or time would have {slab} cells, which is too many: write them as .parquet"
        );
        Memory::new(None).check(
            8.0 * record as f64,
            "one record of a NetCDF file",
            "write it as .parquet",
        )?;
        self.write_header(&columns, &sites, &mut places, &axes, output)?;

        let together = (WINDOW / record).max(1);
        for (k, coordinates) in axes[0].chunks(together).enumerate() {
            let window = k * together..k * together + coordinates.len();
            let mut numbers = vec![f64::NAN; record * window.len()];
            numbers
                .iter_mut()
                .step_by(record)
                .zip(coordinates)
                .for_each(|(first, &own)| *first = own);
            let mut is_clash = false;
            let take = |keys: &[u32], values: &[f64]| {
                let [variable, site] = [0, 1].map(|k| keys[labels.len() + k] as usize);
                let along = |k: usize| labels[k].1[keys[k] as usize];
                let frame = (1..labels.len()).fold(0, |frame, k| frame * axes[k].len() + along(k));
                let first = (along(0) - window.start) * record
                    + 1
                    + frame * places.count
                    + places.cells[site];
                for (column, &value) in values.iter().enumerate() {
                    let before = std::mem::replace(
                        &mut numbers[first + (column * variables + variable) * slab],
                        value,
                    );
                    is_clash |= (before - value).abs() > 1e-6 * (before.abs() + value.abs());
                }
            };
            let is_wanted = |key: u32| window.contains(&labels[0].1[key as usize]);
            self.spool
                .each(is_wanted, take)
                .map_err(|cause| output.failed(cause))?;
            require!(
                !is_clash,
                "NetCDF holds one number for each time and place, and some rows here share both: write them as .csv"
            );
            for some in numbers.chunks(WRITTEN) {
                let bytes = Vec::from_iter(some.iter().map(|number| number.to_be_bytes()));
                output.write(|out| out.write_all(bytes.as_flattened()))?;
            }
        }
        Ok(())
    }
}
