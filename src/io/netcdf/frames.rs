//! Predictions on the input's own grid, written as they come. A record is one
//! member of an ensemble, or else one frame.

use std::io::Write;

use foldhash::HashMap;

use super::classic::{Header, RECORD_COUNT_AT, Variable, text, time_attributes};
use super::levels;
use crate::data::grid::{Attributes, Georeference};
use crate::data::time::{self, Style};
use crate::data::{Axes, Table};
use crate::error::{Result, input, require};
use crate::io::Output;

/// A table as arrays.
pub struct Frames<'a> {
    georeference: &'a Georeference,
    /// The columns of values.
    names: Vec<&'a str>,
    member: Option<f64>,
    times: Vec<f64>,
    style: Style,
    /// The rows of each time, with their cells.
    rows: Vec<Vec<(usize, usize)>>,
}

/// What the file holds so far.
pub struct Written {
    names: Vec<String>,
    /// The times of each member, if the records are members.
    times: Option<Vec<f64>>,
    records: u32,
}

impl<'a> Frames<'a> {
    /// Unless the table has rows off the grid, or other labels than one member.
    pub fn of(table: &'a Table) -> Option<Self> {
        let georeference = table.georeference.as_ref()?;
        let [east, north] = Axes::find(table, false)?.names(table);
        let labels = [&east, &north, "time", "member"];
        let names: Vec<&str> = table
            .names()
            .filter(|name| !labels.contains(name))
            .collect();
        let members = table
            .numbers("member")
            .map_or(Vec::new(), |members| levels(&members).0);
        if members.len() > 1
            || names
                .iter()
                .any(|&name| name == "horizon" || !table.is_numeric(name))
        {
            return None;
        }
        let along = |axis: usize, name: &str| -> Option<Vec<usize>> {
            let bits = |x: &f64| (x + 0.0).to_bits();
            let nodes: HashMap<u64, usize> = georeference.axes[axis]
                .values
                .iter()
                .map(bits)
                .zip(0..)
                .collect();
            table
                .numbers(name)
                .ok()?
                .iter()
                .map(|x| nodes.get(&bits(x)).copied())
                .collect()
        };
        let cells = along(0, &east)?.into_iter().zip(along(1, &north)?);
        let (times, style) = time::read_column(table, table.find(&["time"])?, None, None).ok()?;
        let (times, steps) = levels(&times);
        let mut rows = vec![Vec::new(); times.len()];
        for (row, (step, (x, y))) in steps.into_iter().zip(cells).enumerate() {
            rows[step].push((row, y * georeference.axes[0].values.len() + x));
        }
        Some(Self {
            georeference,
            names,
            member: members.first().copied(),
            times,
            style,
            rows,
        })
    }

    /// What a column's variable is said to be.
    fn attributes(&self, name: &str) -> Attributes {
        let Georeference { units, mapping, .. } = self.georeference;
        let units = match name {
            "mean" | "sd" | "sd_obs" | "value" => units.as_deref(),
            _ if name.starts_with('q') => units.as_deref(),
            _ => name.starts_with("p_above_").then_some("1"),
        };
        let mapping = mapping.as_ref().map(|(name, _)| text("grid_mapping", name));
        units
            .map(|units| text("units", units))
            .into_iter()
            .chain(mapping)
            .collect()
    }

    /// Writes the header and the coordinates.
    pub fn begin(&self, output: &mut Output) -> Result<Written> {
        let Georeference {
            axes,
            time,
            mapping,
            ..
        } = self.georeference;
        let mut dimensions = Vec::from_iter(self.member.map(|_| ("member".to_string(), 0)));
        dimensions.push((time.clone(), self.member.map_or(0, |_| self.times.len())));
        let mut variables = Vec::new();
        let mut of_records = Vec::new();
        let time = |times: &[f64]| {
            Variable::numbers(
                time,
                vec![dimensions.len() - 1],
                time_attributes(self.style),
                times.to_vec(),
            )
        };
        if self.member.is_some() {
            variables.push(time(&self.times));
            of_records.push(Variable::numbers(
                "member",
                vec![0],
                vec![text("standard_name", "realization")],
                [],
            ));
        } else {
            of_records.push(time(&[]));
        }
        for axis in axes.iter().rev() {
            variables.push(Variable::numbers(
                &axis.name,
                vec![dimensions.len()],
                axis.attributes.clone(),
                axis.values.clone(),
            ));
            dimensions.push((axis.name.clone(), axis.values.len()));
        }
        variables.extend(
            mapping
                .iter()
                .map(|(name, own)| Variable::numbers(name, Vec::new(), own.clone(), [0.0])),
        );
        variables.append(&mut of_records);
        for name in &self.names {
            variables.push(Variable::numbers(
                name,
                (0..dimensions.len()).collect(),
                self.attributes(name),
                [],
            ));
        }
        let header = Header {
            dimensions: &dimensions,
            attributes: Vec::new(),
            variables: &variables,
        };
        output.write(|out| header.write(out))?;
        Ok(Written {
            names: self.names.iter().map(|&name| name.into()).collect(),
            times: self.member.map(|_| self.times.clone()),
            records: 0,
        })
    }

    fn write_frame(&self, out: &mut dyn Write, column: &[f64], step: usize) -> std::io::Result<()> {
        let cells = self
            .georeference
            .axes
            .iter()
            .map(|axis| axis.values.len())
            .product();
        let mut frame = vec![f64::NAN.to_be_bytes(); cells];
        self.rows[step]
            .iter()
            .for_each(|&(row, cell)| frame[cell] = column[row].to_be_bytes());
        out.write_all(frame.as_flattened())
    }
}

impl Written {
    pub fn append(&mut self, table: &Table, output: &mut Output) -> Result<()> {
        let frames = Frames::of(table)
            .ok_or_else(|| input!("tables that are written together must lie on one grid"))?;
        require!(
            self.names == frames.names
                && self.times.as_ref() == frames.member.map(|_| &frames.times),
            "tables that are written together must have the same columns, and members the same times"
        );
        let columns: Vec<Vec<f64>> = frames
            .names
            .iter()
            .map(|name| table.numbers(name))
            .collect::<Result<_>>()?;
        // Each record's coordinate, and its steps.
        let records = match frames.member {
            Some(member) => vec![(member, 0..frames.times.len())],
            None => frames
                .times
                .iter()
                .zip(0..)
                .map(|(&time, step)| (time, step..step + 1))
                .collect(),
        };
        self.records += records.len() as u32;
        output.write(|out| {
            for (coordinate, steps) in records {
                out.write_all(&coordinate.to_be_bytes())?;
                for column in &columns {
                    steps
                        .clone()
                        .try_for_each(|step| frames.write_frame(out, column, step))?;
                }
            }
            Ok(())
        })
    }

    pub fn finish(&self, output: &mut Output) -> Result<()> {
        output.overwrite(RECORD_COUNT_AT, &self.records.to_be_bytes())
    }
}
