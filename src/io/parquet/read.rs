//! A Parquet file as a table. Dates and timestamps become text, as in any other file.

use std::fs::File;

use parquet::basic::{ConvertedType, LogicalType, TimeUnit, Type};
use parquet::column::reader::get_typed_column_reader;
use parquet::data_type::{self as kinds, DataType};
use parquet::errors::ParquetError;
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::schema::types::ColumnDescriptor;

use crate::data::Table;
use crate::data::table::{Column, Dictionary, Text};
use crate::data::time::{Calendar, DAY, Style};
use crate::error::{Result, input};
use crate::io::builder::MOST_ROWS;
use crate::io::guard::guarded;
use crate::memory::{Memory, READ_LESS};

type Outcome<T> = std::result::Result<T, ParquetError>;

/// The rows that are decoded at once.
const BATCH: usize = 1 << 16;

/// One column of a file.
struct Leaf<'a> {
    file: &'a SerializedFileReader<File>,
    number: usize,
    description: &'a ColumnDescriptor,
    rows: usize,
}

/// What a column's whole numbers count.
enum Meaning {
    /// Multiples of the reciprocal of this.
    Quantity(f64),
    /// So many to a second, since 1970 began, and whether in universal time.
    Instant(f64, bool),
    /// So many to a second, since midnight.
    TimeOfDay(f64),
}

fn per_second(unit: &TimeUnit) -> f64 {
    match unit {
        TimeUnit::MILLIS => 1e3,
        TimeUnit::MICROS => 1e6,
        TimeUnit::NANOS => 1e9,
    }
}

/// A two's complement number with its largest byte first.
fn big_endian(bytes: &[u8]) -> f64 {
    let sign = -i128::from(bytes.first().is_some_and(|&first| first >= 0x80));
    bytes
        .iter()
        .fold(sign, |number, &byte| number << 8 | i128::from(byte)) as f64
}

impl Leaf<'_> {
    /// Hands over each cell, or `None` for a null.
    fn each<K: DataType>(&self, mut take: impl FnMut(Option<&K::T>)) -> Outcome<()> {
        let full = self.description.max_def_level();
        let (mut levels, mut values) = (Vec::new(), Vec::new());
        let mut count = 0;
        for group in 0..self.file.num_row_groups() {
            let reader = self
                .file
                .get_row_group(group)?
                .get_column_reader(self.number)?;
            let mut reader = get_typed_column_reader::<K>(reader);
            while count <= self.rows
                && let (rows @ 1.., ..) =
                    reader.read_records(BATCH, Some(&mut levels), None, &mut values)?
            {
                levels.resize(rows, full);
                let mut present = values.iter();
                for level in levels.drain(..) {
                    take(if level == full { present.next() } else { None });
                }
                values.clear();
                count += rows;
            }
        }
        (count == self.rows)
            .then_some(())
            .ok_or_else(|| ParquetError::General("a column has the wrong length".into()))
    }

    fn numbers<K: DataType>(&self, number: impl Fn(&K::T) -> f64) -> Outcome<Vec<f64>> {
        let mut numbers = Vec::with_capacity(self.rows);
        self.each::<K>(|cell| numbers.push(cell.map_or(f64::NAN, &number)))?;
        Ok(numbers)
    }

    fn meaning(&self) -> Meaning {
        let own = self.description;
        match (own.logical_type_ref(), own.converted_type()) {
            _ if own.physical_type() == Type::INT96 => Meaning::Instant(1e6, false),
            (Some(LogicalType::Timestamp(stamp)), _) => {
                Meaning::Instant(per_second(&stamp.unit), stamp.is_adjusted_to_u_t_c)
            }
            (Some(LogicalType::Time(time)), _) => Meaning::TimeOfDay(per_second(&time.unit)),
            (_, ConvertedType::TIMESTAMP_MILLIS) => Meaning::Instant(1e3, true),
            (_, ConvertedType::TIMESTAMP_MICROS) => Meaning::Instant(1e6, true),
            (_, ConvertedType::DATE) => Meaning::Instant(1.0 / DAY, false),
            (_, ConvertedType::DECIMAL) => Meaning::Quantity(10_f64.powi(own.type_scale())),
            _ => Meaning::Quantity(1.0),
        }
    }

    /// `None` for a type that is neither number, time nor text.
    fn column(&self) -> Outcome<Option<Column>> {
        let mut numbers = match (
            self.description.physical_type(),
            self.description.converted_type(),
        ) {
            _ if self.description.max_rep_level() > 0 => return Ok(None),
            (Type::BOOLEAN, _) => self.numbers::<kinds::BoolType>(|&x| x.into()),
            (Type::INT32, ConvertedType::UINT_32) => {
                self.numbers::<kinds::Int32Type>(|&x| (x as u32).into())
            }
            (Type::INT32, _) => self.numbers::<kinds::Int32Type>(|&x| x.into()),
            (Type::INT64, ConvertedType::UINT_64) => {
                self.numbers::<kinds::Int64Type>(|&x| x as u64 as f64)
            }
            (Type::INT64, _) => self.numbers::<kinds::Int64Type>(|&x| x as f64),
            (Type::INT96, _) => self.numbers::<kinds::Int96Type>(|x| x.to_micros() as f64),
            (Type::FLOAT, _) => self.numbers::<kinds::FloatType>(|&x| x.into()),
            (Type::DOUBLE, _) => self.numbers::<kinds::DoubleType>(|&x| x),
            (Type::FIXED_LEN_BYTE_ARRAY, ConvertedType::DECIMAL) => {
                self.numbers::<kinds::FixedLenByteArrayType>(|x| big_endian(x.data()))
            }
            (Type::BYTE_ARRAY, ConvertedType::DECIMAL) => {
                self.numbers::<kinds::ByteArrayType>(|x| big_endian(x.data()))
            }
            (Type::BYTE_ARRAY, ConvertedType::UTF8 | ConvertedType::ENUM) => {
                let mut cells = Dictionary::default();
                self.each::<kinds::ByteArrayType>(|cell| {
                    cells.push(String::from_utf8_lossy(cell.map_or(&[], |cell| cell.data())).trim())
                })?;
                return Ok(Some(Column::Text(cells.text)));
            }
            _ => return Ok(None),
        }?;
        let written = |numbers: &[f64], write: &dyn Fn(f64) -> String| {
            Column::Text(Text::of_numbers(numbers, write))
        };
        let meaning = self.meaning();
        let (Meaning::Quantity(scale) | Meaning::Instant(scale, _) | Meaning::TimeOfDay(scale)) =
            meaning;
        numbers.iter_mut().for_each(|number| *number /= scale);
        Ok(Some(match meaning {
            Meaning::Quantity(_) => Column::Numbers(numbers),
            Meaning::TimeOfDay(_) => written(&numbers, &|seconds| {
                format!(
                    "{:02}:{:02}:{:09.6}",
                    (seconds / 3600.0).floor(),
                    (seconds / 60.0).floor() % 60.0,
                    seconds % 60.0
                )
            }),
            Meaning::Instant(_, is_universal) => {
                let has_clock = is_universal
                    || numbers
                        .iter()
                        .any(|time| (time / DAY - (time / DAY).round()).abs() > 1e-11);
                let style = Style::Dates {
                    separator: has_clock.then_some('T'),
                    offset: is_universal.then_some(0),
                    calendar: Calendar::Gregorian,
                };
                written(&numbers, &|time| style.write(time))
            }
        }))
    }
}

pub fn read(source: &str, file: File, memory: Memory) -> Result<Table> {
    let damaged = |cause: String| {
        input!(
            "{source}: the Parquet file cannot be read ({cause}): write it again, with snappy, zstd or gzip"
        )
    };
    let file = guarded(|| SerializedFileReader::new(file)).map_err(damaged)?;
    let metadata = file.metadata().file_metadata();
    let leaves = metadata.schema_descr().columns();
    let rows = usize::try_from(metadata.num_rows())
        .unwrap_or(0)
        .min(MOST_ROWS);
    memory.check(
        8.0 * rows as f64 * (leaves.len() + 1) as f64,
        &format!("reading {source}"),
        READ_LESS,
    )?;
    let leaf = |(number, description): (usize, &std::sync::Arc<ColumnDescriptor>)| {
        Leaf {
            file: &file,
            number,
            description,
            rows,
        }
        .column()
    };
    let columns = guarded(|| {
        leaves
            .iter()
            .enumerate()
            .map(leaf)
            .collect::<Outcome<Vec<_>>>()
    })
    .map_err(damaged)?;
    let mut table = Table::new(source);
    for (description, column) in leaves.iter().zip(columns) {
        let name = description.path().string();
        let is_time = |column: &Column| matches!(column, Column::Text(text) if text.entries().take(1).any(crate::data::time::is_time));
        match column {
            None => table.notes.push(format!("{source}: the column `{name}` holds neither numbers, times nor text, and was left out")),
            Some(column) if !name.starts_with("__index_level_") => table = table.with(&name, column)?,
            // pandas' index matters only if it holds the times.
            Some(column) if is_time(&column) && table.find(&["time"]).is_none() => table = table.with("time", column)?,
            Some(_) => (),
        }
    }
    Ok(table)
}
