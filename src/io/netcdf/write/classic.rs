//! The bytes of classic NetCDF with 64-bit offsets.

use std::io::{self, Write};

use crate::data::grid::{Attribute, Attributes};

/// The format's tags for its lists and types.
const DIMENSIONS: u32 = 10;
const VARIABLES: u32 = 11;
const ATTRIBUTES: u32 = 12;
pub const CHAR: u32 = 2;
const DOUBLE: u32 = 6;

pub struct Variable {
    pub name: String,
    pub dimensions: Vec<usize>,
    pub attributes: Attributes,
    pub kind: u32,
    /// Empty if the first dimension is that of the records.
    pub data: Vec<u8>,
}

impl Variable {
    pub fn numbers(
        name: &str,
        dimensions: Vec<usize>,
        attributes: Attributes,
        values: impl IntoIterator<Item = f64>,
    ) -> Self {
        Self {
            name: name.into(),
            dimensions,
            attributes,
            kind: DOUBLE,
            data: values.into_iter().flat_map(f64::to_be_bytes).collect(),
        }
    }
}

pub fn text(name: &str, value: &str) -> (String, Attribute) {
    (name.into(), Attribute::Text(value.into()))
}

fn number(number: usize) -> Vec<u8> {
    (number as u32).to_be_bytes().to_vec()
}

fn string(text: &str) -> Vec<u8> {
    let padding = vec![0; text.len().next_multiple_of(4) - text.len()];
    [number(text.len()), text.into(), padding].concat()
}

fn list(tag: u32, items: impl Iterator<Item = Vec<u8>>) -> Vec<u8> {
    let items: Vec<Vec<u8>> = items.collect();
    let tag = if items.is_empty() { 0 } else { tag as usize };
    [number(tag), number(items.len()), items.concat()].concat()
}

fn attributes(attributes: &[(String, Attribute)]) -> Vec<u8> {
    let attribute = |(name, value): &(String, Attribute)| match value {
        Attribute::Text(text) => [string(name), number(CHAR as usize), string(text)].concat(),
        Attribute::Numbers(values) => {
            let bytes = values
                .iter()
                .flat_map(|value| value.to_be_bytes())
                .collect();
            [
                string(name),
                number(DOUBLE as usize),
                number(values.len()),
                bytes,
            ]
            .concat()
        }
    };
    list(ATTRIBUTES, attributes.iter().map(attribute))
}

/// A dimension of size zero is that of the records. Its variables are listed
/// last, and hold numbers.
pub struct Header<'a> {
    pub dimensions: &'a [(String, usize)],
    pub records: usize,
    pub attributes: Attributes,
    pub variables: &'a [Variable],
}

impl Header<'_> {
    /// The bytes of a variable, or of its part of one record.
    fn size(&self, variable: &Variable) -> usize {
        let sizes = variable.dimensions.iter().map(|&k| self.dimensions[k].1);
        match sizes.clone().next() {
            Some(0) => size_of::<f64>() * sizes.skip(1).product::<usize>(),
            _ => variable.data.len().next_multiple_of(4),
        }
    }

    /// For data that begin at this offset.
    fn bytes(&self, mut offset: usize) -> Vec<u8> {
        let variable = |variable: &Variable| {
            let size = self.size(variable);
            let begin = offset;
            offset += size;
            [
                string(&variable.name),
                number(variable.dimensions.len()),
                variable
                    .dimensions
                    .iter()
                    .flat_map(|&k| number(k))
                    .collect(),
                attributes(&variable.attributes),
                number(variable.kind as usize),
                number(size),
                (begin as u64).to_be_bytes().into(),
            ]
            .concat()
        };
        let dimension = |(name, size): &(String, usize)| [string(name), number(*size)].concat();
        [
            b"CDF\x02".into(),
            number(self.records),
            list(DIMENSIONS, self.dimensions.iter().map(dimension)),
            attributes(&[&[text("Conventions", "CF-1.8")], &self.attributes[..]].concat()),
            list(VARIABLES, self.variables.iter().map(variable)),
        ]
        .concat()
    }

    /// Writes all that comes before the first record.
    pub fn write(&self, out: &mut dyn Write) -> io::Result<()> {
        out.write_all(&self.bytes(self.bytes(0).len()))?;
        self.variables.iter().try_for_each(|Variable { data, .. }| {
            out.write_all(data)?;
            out.write_all(&[0; 3][..data.len().next_multiple_of(4) - data.len()])
        })
    }
}
