//! Writing tables, in the format that the file's name asks for.

use std::io::Write;
use std::path::Path;

use serde_json::{Map, Value, json};

use super::vtk::Grid;
use super::{Output, csv, netcdf, parquet};
use crate::data::table::Column;
use crate::data::{Axes, Table};
use crate::error::{Result, input, require};
use crate::memory::Memory;

impl Table {
    /// Writes NetCDF if the name ends in `.nc`, Parquet for `.parquet`, GeoJSON for
    /// `.geojson`, VTK for `.vtu` and `.vtk`, and otherwise CSV.
    ///
    /// ```
    /// use driftfield::Table;
    ///
    /// let stations = Table::read("examples/data/irish_stations.csv")?;
    /// let path = std::env::temp_dir().join("driftfield-doc-stations.csv");
    /// stations.write(&path)?;
    /// assert_eq!(Table::read(&path)?.rows(), 12);
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn write(&self, path: impl AsRef<Path>) -> Result<()> {
        let mut writer = TableWriter::create(path)?;
        writer.append(self)?;
        writer.finish()
    }
}

enum Format {
    Csv,
    /// With the number of features so far.
    GeoJson(usize),
    NetCdf(Box<netcdf::Writer>),
    Parquet(Box<parquet::Writer>),
    /// These cannot be written until all the rows are known.
    Vtu,
    Vtk,
    /// A name that suits a figure or a page, and so no table.
    Picture,
}

/// Writes tables with the same columns one under another, in the formats of
/// [`Table::write`]. The file appears when [`Self::finish`] is called.
///
/// ```
/// use driftfield::{Table, TableWriter};
///
/// let stations = Table::read("examples/data/irish_stations.csv")?;
/// let path = std::env::temp_dir().join("driftfield-doc-writer.csv");
/// let mut writer = TableWriter::create(&path)?;
/// writer.append(&stations)?;
/// writer.append(&stations)?;
/// writer.finish()?;
/// assert_eq!(Table::read(&path)?.rows(), 2 * 12);
/// # Ok::<(), driftfield::Error>(())
/// ```
pub struct TableWriter {
    output: Output,
    format: Format,
    started: bool,
    /// The rows so far, for a format that needs them all.
    held: Table,
}

impl TableWriter {
    /// Fails at once if the file could not be written, so it is worth calling
    /// before long work.
    pub fn create(path: impl AsRef<Path>) -> Result<Self> {
        let (path, ending) = (path.as_ref(), super::extension(path.as_ref()));
        let foreign =
            ["xlsx", "xls", "zip", "zst", "gz", "tif", "tiff", "shp"].contains(&ending.as_str());
        require!(
            !foreign,
            "{}: that format is not written: end the name in .csv, .nc, \
             .parquet, .geojson or .vtu",
            path.display()
        );
        let output = Output::create(path)?;
        let format = match ending.as_str() {
            "nc" | "nc4" => Format::NetCdf(netcdf::Writer::new(output.scratch()?).into()),
            "parquet" | "pq" => Format::Parquet(Box::default()),
            "vtu" => Format::Vtu,
            "vtk" => Format::Vtk,
            "geojson" => Format::GeoJson(0),
            "png" | "svg" | "gif" | "html" => Format::Picture,
            _ => Format::Csv,
        };
        Ok(Self {
            output,
            format,
            started: false,
            held: Table::default(),
        })
    }

    /// Adds a table's rows.
    pub fn append(&mut self, table: &Table) -> Result<()> {
        let first = !std::mem::replace(&mut self.started, true);
        match &mut self.format {
            Format::NetCdf(writer) => writer.append(table, &self.output),
            Format::Parquet(writer) => writer.append(table, &mut self.output),
            Format::Csv => self.output.write(|out| csv::write(out, table, first)),
            Format::Vtu | Format::Vtk => {
                // The arrays are held beside the rows, and then encoded.
                let needed = 4.0 * (self.held.bytes() + table.bytes());
                Memory::new(None).check(
                    needed,
                    "a VTK file of these rows",
                    "write them as .nc or .parquet",
                )?;
                self.held.append(table)
            }
            Format::Picture => Err(input!(
                "a table cannot be written as a picture or a page: end the \
                 name in .csv, or use `report`"
            )),
            Format::GeoJson(count) => {
                let axes = Axes::find(table, true).ok_or_else(|| {
                    input!(
                        "GeoJSON needs a table with coordinates: write it as \
                         .csv"
                    )
                })?;
                let before = std::mem::replace(count, *count + table.rows());
                self.output.write(|out| {
                    if first {
                        write!(out, r#"{{"type":"FeatureCollection","features":["#)?;
                    }
                    features(out, table, axes, before)
                })
            }
        }
    }

    /// Puts the file in place.
    pub fn finish(mut self) -> Result<()> {
        match self.format {
            Format::GeoJson(_) if self.started => {
                self.output.write(|out| writeln!(out, "\n]}}"))?
            }
            Format::NetCdf(writer) => writer.finish(&mut self.output)?,
            Format::Parquet(writer) => writer.finish(&mut self.output)?,
            Format::Vtu => Grid::new(&self.held)
                .and_then(|grid| self.output.write(|out| grid.write_xml(out)))?,
            Format::Vtk => Grid::new(&self.held)
                .and_then(|grid| self.output.write(|out| grid.write_legacy(out)))?,
            _ => (),
        }
        self.output.finish()
    }
}

/// A point for each row, with the other columns as its properties, after so many others.
fn features(out: &mut dyn Write, table: &Table, axes: Axes, before: usize) -> std::io::Result<()> {
    for row in 0..table.rows() {
        let cell = |column: usize| match &table.columns[column].1 {
            Column::Numbers(numbers) => Value::from(numbers[row]),
            Column::Text(text) => text.get(row).into(),
        };
        let others = (0..table.columns.len()).filter(|column| !axes.columns.contains(column));
        let properties: Map<String, Value> = others
            .map(|column| (table.name(column).into(), cell(column)))
            .collect();
        let mut position = axes
            .columns
            .map(|column| table.number(row, column).ok().flatten());
        if let Some(longitude) = position[0]
            .as_mut()
            .filter(|east| axes.geographic && east.abs() > 180.0)
        {
            *longitude -= 360.0 * (*longitude / 360.0).round();
        }
        let feature = json!({ "type": "Feature", "geometry": { "type": "Point", "coordinates": position }, "properties": properties });
        write!(
            out,
            "{}\n{feature}",
            if before + row == 0 { "" } else { "," }
        )?;
    }
    Ok(())
}
