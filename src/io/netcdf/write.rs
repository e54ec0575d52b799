//! Any predictions as NetCDF: a grid if the places form one, and else a set of
//! stations.

use std::io::Write;

use indexmap::{IndexMap, IndexSet};

use super::classic::{CHAR, Header, Variable, text, time_attributes};
use crate::data::grid::Attributes;
use crate::data::time;
use crate::data::{Axes, Table};
use crate::error::{Result, input, require};

#[derive(Default)]
pub struct Dataset {
    dimensions: Vec<(String, usize)>,
    variables: Vec<Variable>,
    stations: bool,
}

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

impl Dataset {
    fn add(
        &mut self,
        name: &str,
        dimensions: Vec<usize>,
        attributes: Attributes,
        values: impl IntoIterator<Item = f64>,
    ) {
        self.variables
            .push(Variable::numbers(name, dimensions, attributes, values));
    }

    /// Adds a dimension with the distinct values as its coordinate. Returns
    /// each row's place along it.
    fn add_axis(&mut self, name: &str, attributes: Attributes, values: &[f64]) -> Vec<usize> {
        let (levels, places) = levels(values);
        self.dimensions.push((name.into(), levels.len()));
        self.add(name, vec![self.dimensions.len() - 1], attributes, levels);
        places
    }

    pub fn new(table: &Table) -> Result<Self> {
        let unsuited = || {
            input!(
                "NetCDF holds numbers by time and place, and this table has \
                 more: write it as .csv"
            )
        };
        let axes = Axes::find(table, false).ok_or_else(unsuited)?;
        let mut dataset = Self::default();
        let mut places = Vec::new();
        let names = axes.names(table);
        let rows = table.rows();
        for name in ["member", "horizon"]
            .into_iter()
            .filter(|name| table.find(&[name]).is_some())
        {
            places.push(dataset.add_axis(name, Vec::new(), &table.numbers(name)?));
        }
        let (times, style) = time::read_column(table, table.named("time")?, None, None)?;
        places.push(dataset.add_axis("time", time_attributes(style), &times));

        let described = |axis: usize| match axes.geographic {
            true => vec![
                text("units", ["degrees_east", "degrees_north"][axis]),
                text("standard_name", ["longitude", "latitude"][axis]),
            ],
            false => {
                vec![text(
                    "standard_name",
                    ["projection_x_coordinate", "projection_y_coordinate"][axis],
                )]
            }
        };
        let coordinates = [table.numbers(&names[0])?, table.numbers(&names[1])?];
        let labels = table.text("station").ok();
        let key = |row: usize| {
            (
                labels.as_ref().map_or("", |labels| &labels[row]),
                coordinates.each_ref().map(|axis| axis[row].to_bits()),
            )
        };
        let sites: IndexSet<_> = (0..rows).map(key).collect();
        let [across, up] = coordinates.each_ref().map(|axis| levels(axis).0.len());
        dataset.stations = labels.is_some()
            || across.min(up) < 3 && across * up != sites.len()
            || across * up > 2 * sites.len();
        let mut attributes = Vec::new();
        if dataset.stations {
            let station = dataset.dimensions.len();
            let width = sites.iter().map(|site| site.0.len()).max().unwrap_or(0);
            dataset.dimensions.push(("station".into(), sites.len()));
            places.push(
                (0..rows)
                    .filter_map(|row| sites.get_index_of(&key(row)))
                    .collect(),
            );
            (0..2).for_each(|axis| {
                dataset.add(
                    &names[axis],
                    vec![station],
                    described(axis),
                    sites.iter().map(|site| f64::from_bits(site.1[axis])),
                )
            });
            attributes.push(text("coordinates", &names.join(" ")));
            if width > 0 {
                dataset.dimensions.push(("name_length".into(), width));
                let data = sites
                    .iter()
                    .flat_map(|site| site.0.bytes().chain(std::iter::repeat(0)).take(width))
                    .collect();
                let attributes = vec![text("cf_role", "timeseries_id"), text("_Encoding", "utf-8")];
                dataset.variables.push(Variable {
                    name: "station".into(),
                    dimensions: vec![station, station + 1],
                    attributes,
                    kind: CHAR,
                    data,
                });
            }
        } else {
            places.extend(
                [1, 0].map(|axis| {
                    dataset.add_axis(&names[axis], described(axis), &coordinates[axis])
                }),
            );
        }

        let sizes: Vec<usize> = dataset.dimensions[..places.len()]
            .iter()
            .map(|dimension| dimension.1)
            .collect();
        let cells: f64 = sizes.iter().map(|&size| size as f64).product();
        require!(
            cells <= (1e6 + 20.0 * rows as f64).min(5e8),
            "as NetCDF, these {rows} rows would fill {cells} cells: write them \
             as .csv"
        );
        let labelled = [
            "member", "horizon", "time", "station", "variable", &names[0], &names[1],
        ];
        let variables = table.text("variable").ok();
        for name in table.names().filter(|name| !labelled.contains(name)) {
            // Several variables give `mean_rain`, `mean_wind` and so on.
            let mut arrays = IndexMap::new();
            for (row, value) in table
                .numbers(name)
                .ok()
                .filter(|_| table.is_numeric(name))
                .ok_or_else(unsuited)?
                .into_iter()
                .enumerate()
            {
                let values = arrays
                    .entry(variables.as_ref().map(|all| &all[row]))
                    .or_insert_with(|| vec![f64::NAN; cells as usize]);
                values[sizes
                    .iter()
                    .zip(&places)
                    .fold(0, |cell, (size, places)| cell * size + places[row])] = value;
            }
            for (variable, values) in arrays {
                let name = variable.map_or(name.into(), |variable| {
                    format!(
                        "{name}_{}",
                        variable.replace(|c: char| !c.is_alphanumeric(), "_")
                    )
                });
                dataset.add(
                    &name,
                    (0..places.len()).collect(),
                    attributes.clone(),
                    values,
                );
            }
        }
        Ok(dataset)
    }

    pub fn write(&self, out: &mut dyn Write) -> std::io::Result<()> {
        let feature = self.stations.then(|| text("featureType", "timeSeries"));
        let header = Header {
            dimensions: &self.dimensions,
            attributes: Vec::from_iter(feature),
            variables: &self.variables,
        };
        header.write(out)
    }
}
