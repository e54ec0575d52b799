//! Predictions as classic NetCDF with 64-bit offsets: a grid if the places form
//! one, and else a set of stations.

use std::io::Write;

use indexmap::{IndexMap, IndexSet};

use crate::data::time::{self, Style};
use crate::data::{Axes, Table};
use crate::error::{Result, input, require};

/// The format's tags for its lists and types.
const DIMENSIONS: u32 = 10;
const VARIABLES: u32 = 11;
const ATTRIBUTES: u32 = 12;
const CHAR: u32 = 2;
const DOUBLE: u32 = 6;

struct Variable {
    name: String,
    dimensions: Vec<usize>,
    attributes: Vec<(&'static str, String)>,
    kind: u32,
    data: Vec<u8>,
}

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
        attributes: Vec<(&'static str, String)>,
        values: impl IntoIterator<Item = f64>,
    ) {
        self.variables.push(Variable {
            name: name.into(),
            dimensions,
            attributes,
            kind: DOUBLE,
            data: values.into_iter().flat_map(f64::to_be_bytes).collect(),
        });
    }

    /// Adds a dimension with the distinct values as its coordinate. Returns
    /// each row's place along it.
    fn add_axis(
        &mut self,
        name: &str,
        attributes: Vec<(&'static str, String)>,
        values: &[f64],
    ) -> Vec<usize> {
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
        let calendar = [
            ("units", "seconds since 1970-01-01 00:00:00"),
            ("calendar", "proleptic_gregorian"),
            ("standard_name", "time"),
        ];
        places.push(
            dataset.add_axis(
                "time",
                calendar
                    .iter()
                    .filter(|_| style != Style::Numbers)
                    .map(|&(key, text)| (key, text.into()))
                    .collect(),
                &times,
            ),
        );

        let described = |axis: usize| match axes.geographic {
            true => vec![
                ("units", ["degrees_east", "degrees_north"][axis].into()),
                ("standard_name", ["longitude", "latitude"][axis].into()),
            ],
            false => {
                vec![(
                    "standard_name",
                    ["projection_x_coordinate", "projection_y_coordinate"][axis].into(),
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
            attributes.push(("coordinates", names.join(" ")));
            if width > 0 {
                dataset.dimensions.push(("name_length".into(), width));
                let data = sites
                    .iter()
                    .flat_map(|site| site.0.bytes().chain(std::iter::repeat(0)).take(width))
                    .collect();
                let attributes = vec![
                    ("cf_role", "timeseries_id".into()),
                    ("_Encoding", "utf-8".into()),
                ];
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

    /// The header, for data that begin at this offset.
    fn header(&self, mut offset: usize) -> Vec<u8> {
        let number = |number: usize| (number as u32).to_be_bytes().to_vec();
        let text = |text: &str| {
            [
                number(text.len()),
                text.into(),
                vec![0; text.len().next_multiple_of(4) - text.len()],
            ]
            .concat()
        };
        let list = |tag: u32, items: Vec<Vec<u8>>| {
            [
                number(if items.is_empty() { 0 } else { tag as usize }),
                number(items.len()),
                items.concat(),
            ]
            .concat()
        };
        let attributes = |pairs: &[(&str, String)]| {
            list(
                ATTRIBUTES,
                pairs
                    .iter()
                    .map(|(name, value)| [text(name), number(CHAR as usize), text(value)].concat())
                    .collect(),
            )
        };
        let variable = |Variable {
                            name,
                            dimensions,
                            attributes: own,
                            kind,
                            data,
                        }: &Variable| {
            let size = data.len().next_multiple_of(4);
            let begin = offset;
            let shape = dimensions.iter().flat_map(|&k| number(k)).collect();
            offset += size;
            [
                text(name),
                number(dimensions.len()),
                shape,
                attributes(own),
                number(*kind as usize),
                number(size),
                (begin as u64).to_be_bytes().into(),
            ]
            .concat()
        };
        let global = [
            ("Conventions", "CF-1.8".into()),
            ("featureType", "timeSeries".into()),
        ];
        let dimensions = list(
            DIMENSIONS,
            self.dimensions
                .iter()
                .map(|(name, size)| [text(name), number(*size)].concat())
                .collect(),
        );
        let variables = list(VARIABLES, self.variables.iter().map(variable).collect());
        [
            b"CDF\x02".into(),
            number(0),
            dimensions,
            attributes(&global[..1 + usize::from(self.stations)]),
            variables,
        ]
        .concat()
    }

    pub fn write(&self, out: &mut dyn Write) -> std::io::Result<()> {
        out.write_all(&self.header(self.header(0).len()))?;
        self.variables.iter().try_for_each(|Variable { data, .. }| {
            out.write_all(data).and_then(|()| {
                out.write_all(&[0; 3][..data.len().next_multiple_of(4) - data.len()])
            })
        })
    }
}
