//! A Parquet file as a table. Dates and timestamps become text, as in any other file.

use std::collections::BTreeSet;
use std::fs::File;

use parquet::basic::{ConvertedType, LogicalType, TimeUnit, Type};
use parquet::column::reader::get_typed_column_reader;
use parquet::data_type::{self as kinds, DataType};
use parquet::errors::ParquetError;
use parquet::file::reader::{FileReader, SerializedFileReader};
use parquet::schema::types::ColumnDescriptor;

use super::annotations::{Annotation, annotations, period_starts, range_index};
use crate::data::Table;
use crate::data::table::{Column, Content, Dictionary, Text};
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
    annotation: Option<&'a Annotation>,
    rows: usize,
}

/// What a column's whole numbers count.
enum Meaning {
    /// Multiples of the reciprocal of this.
    Quantity(f64),
    /// So many to a second, since 1970 began, and whether in universal time.
    Instant(f64, bool),
    /// So many to a second, of a length of time or since midnight.
    Duration(f64),
}

fn per_second(unit: &TimeUnit) -> f64 {
    match unit {
        TimeUnit::MILLIS => 1e3,
        TimeUnit::MICROS => 1e6,
        TimeUnit::NANOS => 1e9,
    }
}

/// A two's complement number with its largest byte first.
fn big_endian(bytes: &[u8]) -> i128 {
    let sign = -i128::from(bytes.first().is_some_and(|&first| first >= 0x80));
    bytes
        .iter()
        .fold(sign, |number, &byte| number << 8 | i128::from(byte))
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

    /// Whole numbers that may be too long for a float. Such are names, and become text.
    fn whole_numbers<K: DataType>(&self, whole: impl Fn(&K::T) -> i128) -> Outcome<Column> {
        const EXACT: f64 = (1_u64 << f64::MANTISSA_DIGITS) as f64;
        let numbers = self.numbers::<K>(|cell| whole(cell) as f64)?;
        if !matches!(self.meaning(), Meaning::Quantity(1.0))
            || !numbers.iter().any(|x| x.abs() >= EXACT)
        {
            return Ok(Column::Numbers(numbers));
        }
        let mut cells = Dictionary::default();
        self.each::<K>(|cell| {
            cells.push(&cell.map_or(String::new(), |own| whole(own).to_string()))
        })?;
        Ok(Column::Text(cells.text))
    }

    fn meaning(&self) -> Meaning {
        let own = self.description;
        if let Some(&Annotation::Duration(scale)) = self.annotation {
            return Meaning::Duration(scale);
        }
        match (own.logical_type_ref(), own.converted_type()) {
            _ if own.physical_type() == Type::INT96 => Meaning::Instant(1e6, false),
            (Some(LogicalType::Timestamp(stamp)), _) => {
                Meaning::Instant(per_second(&stamp.unit), stamp.is_adjusted_to_u_t_c)
            }
            (Some(LogicalType::Time(time)), _) => Meaning::Duration(per_second(&time.unit)),
            (_, ConvertedType::TIMESTAMP_MILLIS) => Meaning::Instant(1e3, true),
            (_, ConvertedType::TIMESTAMP_MICROS) => Meaning::Instant(1e6, true),
            (_, ConvertedType::DATE) => Meaning::Instant(1.0 / DAY, false),
            (_, ConvertedType::DECIMAL) => Meaning::Quantity(10_f64.powi(own.type_scale())),
            _ => Meaning::Quantity(1.0),
        }
    }

    /// The cells as they are stored. `None` for a type that is neither number nor text.
    fn stored(&self) -> Outcome<Option<Column>> {
        let own = self.description;
        let numbers = match (own.physical_type(), own.converted_type()) {
            _ if own.max_rep_level() > 0 => return Ok(None),
            (Type::BOOLEAN, _) => self.numbers::<kinds::BoolType>(|&x| x.into()),
            (Type::INT32, ConvertedType::UINT_32) => {
                self.numbers::<kinds::Int32Type>(|&x| (x as u32).into())
            }
            (Type::INT32, _) => self.numbers::<kinds::Int32Type>(|&x| x.into()),
            (Type::INT96, _) => self.numbers::<kinds::Int96Type>(|x| x.to_micros() as f64),
            (Type::FLOAT, _) => self.numbers::<kinds::FloatType>(|&x| x.into()),
            (Type::DOUBLE, _) => self.numbers::<kinds::DoubleType>(|&x| x),
            _ => return self.stored_exactly(),
        };
        numbers.map(Column::Numbers).map(Some)
    }

    /// The same for the types that a float may not hold.
    fn stored_exactly(&self) -> Outcome<Option<Column>> {
        let own = self.description;
        match (own.physical_type(), own.converted_type()) {
            (Type::INT64, ConvertedType::UINT_64) => {
                self.whole_numbers::<kinds::Int64Type>(|&x| (x as u64).into())
            }
            (Type::INT64, _) => self.whole_numbers::<kinds::Int64Type>(|&x| x.into()),
            (Type::FIXED_LEN_BYTE_ARRAY, ConvertedType::DECIMAL) => {
                self.whole_numbers::<kinds::FixedLenByteArrayType>(|x| big_endian(x.data()))
            }
            (Type::BYTE_ARRAY, ConvertedType::DECIMAL) => {
                self.whole_numbers::<kinds::ByteArrayType>(|x| big_endian(x.data()))
            }
            (Type::BYTE_ARRAY, ConvertedType::UTF8 | ConvertedType::ENUM) => {
                let mut cells = Dictionary::default();
                self.each::<kinds::ByteArrayType>(|cell| {
                    cells.push(String::from_utf8_lossy(cell.map_or(&[], |cell| cell.data())).trim())
                })?;
                Ok(Column::Text(cells.text))
            }
            _ => return Ok(None),
        }
        .map(Some)
    }

    /// The cells as they are meant.
    fn column(&self) -> Outcome<Option<Column>> {
        let column = match (self.stored()?, self.annotation) {
            (Some(Column::Numbers(mut numbers)), Some(Annotation::Period(frequency))) => {
                let unknown = || ParquetError::General(format!("it has periods of `{frequency}`"));
                let start = period_starts(frequency).ok_or_else(unknown)?;
                numbers.iter_mut().for_each(|own| *own = start(*own));
                dates(&numbers, false)
            }
            (Some(Column::Numbers(mut numbers)), _) => {
                let meaning = self.meaning();
                let (Meaning::Quantity(scale)
                | Meaning::Instant(scale, _)
                | Meaning::Duration(scale)) = meaning;
                numbers.iter_mut().for_each(|number| *number /= scale);
                match meaning {
                    Meaning::Quantity(_) => Column::Numbers(numbers),
                    Meaning::Duration(_) => Column::Text(Text::of_durations(&numbers)),
                    Meaning::Instant(_, is_universal) => dates(&numbers, is_universal),
                }
            }
            (Some(text), _) => text,
            (None, _) => return Ok(None),
        };
        Ok(Some(match self.annotation {
            Some(Annotation::Category) => category(column),
            _ => column,
        }))
    }
}

/// Seconds since 1970 began, as text.
fn dates(times: &[f64], is_universal: bool) -> Column {
    let is_within_day = |time: &f64| (time / DAY - (time / DAY).round()).abs() > 1e-11;
    let style = Style::Dates {
        separator: (is_universal || times.iter().any(is_within_day)).then_some('T'),
        offset: is_universal.then_some(0),
        zone: None,
        calendar: Calendar::Gregorian,
    };
    Column::Text(Text::of_numbers(times, |time| style.write(time)))
}

/// A column as a category, with its levels in the order of their names.
fn category(column: Column) -> Column {
    let text = match column {
        Column::Numbers(numbers) => Text::of_numbers(&numbers, |number| number.to_string()),
        Column::Text(text) => text,
    };
    let mut cells = Dictionary::default();
    for level in BTreeSet::from_iter(text.entries()) {
        cells.code(level);
    }
    cells.append(&text, |cell| cell);
    cells.text.set_content(Content::Category);
    Column::Text(cells.text)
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
    let entries = metadata.key_value_metadata().map_or(&[][..], Vec::as_slice);
    let annotations = annotations(entries).unwrap_or_default();
    let leaf = |(number, description): (usize, &std::sync::Arc<ColumnDescriptor>)| {
        Leaf {
            file: &file,
            number,
            description,
            annotation: annotations.get(description.name()),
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
        if let Some(&Annotation::Zone(zone)) = annotations.get(&name) {
            table.zone.get_or_insert(zone);
        }
        let is_time = |column: &Column| matches!(column, Column::Text(text) if text.entries().take(1).any(crate::data::time::is_time));
        match column {
            None => table.notes.push(format!("{source}: the column `{name}` holds neither numbers, times nor text, and was left out")),
            Some(column) if !name.starts_with("__index_level_") => table = table.with(&name, column)?,
            // pandas' index matters only if it holds the times.
            Some(column) if is_time(&column) && table.find(&["time"]).is_none() => table = table.with("time", column)?,
            Some(_) => (),
        }
    }
    if let Some(index) = range_index(entries).filter(|index| table.find(&[&index.name]).is_none()) {
        let numbers = (0..rows).map(|row| index.start + index.step * row as f64);
        table = table.with_numbers(&index.name, numbers.collect())?;
        // It stands first, as in the CSV file of the same frame.
        table.columns.rotate_right(1);
    }
    Ok(table)
}
