//! Tables as Parquet, a group of rows at a time.

use std::sync::Arc;

use parquet::basic::{Compression, LogicalType, Repetition, TimeUnit, Type as Physical};
use parquet::data_type::{ByteArray, ByteArrayType, DoubleType, Int64Type};
use parquet::errors::ParquetError;
use parquet::file::properties::WriterProperties;
use parquet::file::writer::SerializedFileWriter;
use parquet::schema::types::Type;

use crate::data::Table;
use crate::data::table::Column;
use crate::data::time::{self, Calendar, Expected, Style};
use crate::error::{Error, Result};
use crate::io::Output;

/// Small tables are gathered until a group has so many rows.
const GROUP: usize = 1 << 18;

#[derive(Default)]
pub struct Writer {
    /// Its bytes are moved on to the output after each group.
    file: Option<SerializedFileWriter<Vec<u8>>>,
    held: Table,
}

fn failed(cause: ParquetError) -> Error {
    Error::Numerical(format!("cannot write Parquet: {cause}"))
}

/// The times in microseconds, and whether in universal time, if a column is of dates that
/// Parquet can hold.
fn timestamps(table: &Table, column: usize) -> Option<(Vec<i64>, bool)> {
    (table.name(column) == "time").then_some(())?;
    match time::read_column(table, column, Expected::default(), &mut Vec::new()).ok()? {
        (
            times,
            Style::Dates {
                offset,
                calendar: Calendar::Gregorian,
                ..
            },
        ) if !table.is_numeric("time") => Some((
            times
                .iter()
                .map(|time| (time * 1e6).round() as i64)
                .collect(),
            offset.is_some(),
        )),
        _ => None,
    }
}

fn begin(table: &Table) -> std::result::Result<SerializedFileWriter<Vec<u8>>, ParquetError> {
    let field = |(k, (name, column)): (usize, &(String, Column))| {
        let (physical, logical) = match (column, timestamps(table, k)) {
            (Column::Numbers(_), _) => (Physical::DOUBLE, None),
            (_, Some((_, is_universal))) => (
                Physical::INT64,
                Some(LogicalType::timestamp(is_universal, TimeUnit::MICROS)),
            ),
            _ => (Physical::BYTE_ARRAY, Some(LogicalType::String)),
        };
        let builder =
            Type::primitive_type_builder(name, physical).with_repetition(Repetition::REQUIRED);
        builder.with_logical_type(logical).build().map(Arc::new)
    };
    let fields = table
        .columns
        .iter()
        .enumerate()
        .map(field)
        .collect::<std::result::Result<_, _>>()?;
    let schema = Type::group_type_builder("schema")
        .with_fields(fields)
        .build()?;
    let properties = WriterProperties::builder()
        .set_compression(Compression::SNAPPY)
        .build();
    SerializedFileWriter::new(Vec::new(), schema.into(), properties.into())
}

fn write_group(
    file: &mut SerializedFileWriter<Vec<u8>>,
    table: &Table,
) -> std::result::Result<(), ParquetError> {
    let kinds = Vec::from_iter(
        file.schema_descr()
            .columns()
            .iter()
            .map(|column| column.physical_type()),
    );
    let unlike = || {
        ParquetError::General("tables that are written together must have the same columns".into())
    };
    let mut group = file.next_row_group()?;
    for (k, (_, column)) in table.columns.iter().enumerate() {
        let mut writer = group.next_column()?.ok_or_else(unlike)?;
        match (column, kinds[k]) {
            (Column::Numbers(numbers), Physical::DOUBLE) => writer
                .typed::<DoubleType>()
                .write_batch(numbers, None, None),
            (_, Physical::INT64) => writer.typed::<Int64Type>().write_batch(
                &timestamps(table, k).ok_or_else(unlike)?.0,
                None,
                None,
            ),
            (Column::Text(text), Physical::BYTE_ARRAY) => {
                let entries = Vec::from_iter(text.entries().map(ByteArray::from));
                let cells = Vec::from_iter(
                    text.codes
                        .iter()
                        .map(|&code| entries[code as usize].clone()),
                );
                writer
                    .typed::<ByteArrayType>()
                    .write_batch(&cells, None, None)
            }
            _ => Err(unlike()),
        }?;
        writer.close()?;
    }
    group.close().map(drop)
}

impl Writer {
    pub fn append(&mut self, table: &Table, output: &mut Output) -> Result<()> {
        self.held.append(table)?;
        if self.held.rows() >= GROUP {
            self.flush(output)?;
        }
        Ok(())
    }

    /// Writes the rows that are held.
    fn flush(&mut self, output: &mut Output) -> Result<&mut SerializedFileWriter<Vec<u8>>> {
        let table = std::mem::take(&mut self.held);
        let file = match &mut self.file {
            Some(file) => file,
            none => none.insert(begin(&table).map_err(failed)?),
        };
        if table.rows() > 0 {
            write_group(file, &table).map_err(failed)?;
        }
        output.write(|out| out.write_all(&std::mem::take(file.inner_mut())))?;
        Ok(file)
    }

    pub fn finish(mut self, output: &mut Output) -> Result<()> {
        let file = self.flush(output)?;
        file.finish().map_err(failed)?;
        output.write(|out| out.write_all(file.inner_mut()))
    }
}
