//! A variable of a file: its attributes, and its values as numbers or text.

use std::ops::Range;

use netcdf_reader::{NcAttrValue, NcAttribute, NcGroup, NcType, NcVariable};

use super::Store;
use crate::data::grid::{Attribute, Attributes};
use crate::error::Result;
use crate::memory::{Memory, READ_LESS};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Dimension<'a> {
    pub name: &'a str,
    pub size: usize,
}

pub struct Variable<'a> {
    store: &'a dyn Store,
    own: &'a NcVariable,
    /// The groups that it lies in, each followed by a slash.
    pub group: String,
    /// Those that index its values. The last one of a character array runs along each text.
    pub dimensions: Vec<Dimension<'a>>,
    memory: Memory,
}

impl<'a> Variable<'a> {
    /// Those of a group, and of the groups within it, that hold numbers or text.
    pub fn all(store: &'a dyn Store, group: &'a NcGroup, path: &str, memory: Memory) -> Vec<Self> {
        let variable = |own: &'a NcVariable| {
            let count = own
                .ndim()
                .saturating_sub(usize::from(*own.dtype() == NcType::Char));
            let dimensions = own.dimensions()[..count].iter();
            let dimensions = Vec::from_iter(dimensions.map(|axis| Dimension {
                name: &axis.name,
                size: axis.size as usize,
            }));
            let repeats = (0..count).any(|k| dimensions[..k].contains(&dimensions[k]));
            let variable = Self {
                store,
                own,
                group: path.into(),
                dimensions,
                memory,
            };
            (!repeats && (own.dtype().is_primitive() || variable.is_text())).then_some(variable)
        };
        let within =
            |inner: &'a NcGroup| Self::all(store, inner, &format!("{path}{}/", inner.name), memory);
        group
            .variables
            .iter()
            .filter_map(variable)
            .chain(group.groups.iter().flat_map(within))
            .collect()
    }

    pub fn name(&self) -> &'a str {
        self.own.name()
    }

    pub fn path(&self) -> String {
        format!("{}{}", self.group, self.name())
    }

    pub fn is(&self, other: &Self) -> bool {
        std::ptr::eq(self.own, other.own)
    }

    pub fn is_text(&self) -> bool {
        matches!(self.own.dtype(), NcType::Char | NcType::String)
    }

    /// Whether it is the coordinate of the dimension that it is named after.
    pub fn is_axis(&self) -> bool {
        matches!(self.dimensions[..], [only] if only.name == self.name())
    }

    pub fn cells(&self) -> f64 {
        self.dimensions
            .iter()
            .map(|dimension| dimension.size as f64)
            .product()
    }

    pub fn whole(&self) -> Vec<Range<usize>> {
        self.dimensions
            .iter()
            .map(|dimension| 0..dimension.size)
            .collect()
    }

    /// An attribute's text, which is empty if there is none.
    pub fn attribute(&self, name: &str) -> String {
        let text = self
            .own
            .attribute(name)
            .and_then(|attribute| attribute.value.as_string());
        text.unwrap_or_default().trim_matches(['\0', ' ']).into()
    }

    /// Whether an attribute that lists variables has another.
    pub fn lists(&self, attribute: &str, other: &Self) -> bool {
        let is_other =
            |word: &str| word.trim_end_matches(':').rsplit('/').next() == Some(other.name());
        self.attribute(attribute).split([' ', ',']).any(is_other)
    }

    /// An attribute's numbers.
    pub fn numeric(&self, name: &str) -> Vec<f64> {
        let value = self.own.attribute(name).map(|attribute| &attribute.value);
        let numbers = value.and_then(NcAttrValue::as_f64_vec);
        numbers.unwrap_or_else(|| Vec::from_iter(self.attribute(name).parse().ok()))
    }

    /// Its attributes, but for those on how it is stored or on variables that a result lacks.
    pub fn description(&self) -> Attributes {
        const LEFT_OUT: [&str; 10] = [
            "valid_min",
            "valid_max",
            "valid_range",
            "missing_value",
            "scale_factor",
            "add_offset",
            "actual_range",
            "bounds",
            "coordinates",
            "ancillary_variables",
        ];
        let value = |own: &NcAttribute| match own.value.as_string() {
            Some(text) => Some(Attribute::Text(text.trim_end_matches('\0').into())),
            None => own
                .value
                .as_f64_vec()
                .filter(|all| all.iter().all(|x| x.is_finite()))
                .map(Attribute::Numbers),
        };
        let kept = self
            .own
            .attributes()
            .iter()
            .filter(|own| !own.name.starts_with('_') && !LEFT_OUT.contains(&own.name.as_str()));
        kept.filter_map(|own| Some((own.name.clone(), value(own)?)))
            .collect()
    }

    pub fn check_size(&self, bytes: f64) -> Result<()> {
        self.memory.check(
            bytes,
            &format!("reading the variable `{}`", self.path()),
            READ_LESS,
        )
    }

    /// Its whole numbers as text, if some have more digits than a float keeps.
    pub fn long_numbers(&self) -> Result<Option<Vec<String>>> {
        const EXACT: u128 = 1 << f64::MANTISSA_DIGITS;
        self.check_size(64.0 * self.cells())?;
        let whole = self.store.integers(&self.path())?;
        let is_long = whole.iter().any(|number| number.unsigned_abs() > EXACT);
        Ok(is_long.then(|| whole.iter().map(i128::to_string).collect()))
    }

    /// All its texts.
    pub fn texts(&self) -> Result<Vec<String>> {
        let characters: f64 = self.own.shape().iter().map(|&size| size as f64).product();
        self.check_size(64.0 * self.cells() + 2.0 * characters)?;
        let texts = self.store.texts(&self.path())?;
        Ok(texts.iter().map(|text| text.trim().into()).collect())
    }

    /// Its numbers over a range of each dimension, unpacked, with NaN for a missing one.
    pub fn numbers(&self, ranges: &[Range<usize>]) -> Result<Vec<f64>> {
        self.check_size(
            16.0 * ranges
                .iter()
                .map(|range| range.len() as f64)
                .product::<f64>(),
        )?;
        let mut numbers = self.store.numbers(&self.path(), ranges)?;
        let packing = Packing::of(self);
        numbers
            .iter_mut()
            .for_each(|number| *number = packing.unpack(*number));
        Ok(numbers)
    }
}

/// How stored numbers stand for values, by sections 2.5.1 and 8.1 of the CF conventions.
struct Packing {
    /// What is added to a negative number of a type that is meant to have no sign.
    wrap: f64,
    missing: Vec<f64>,
    scale: f64,
    offset: f64,
    /// The valid numbers as they are stored, and the valid values.
    stored: [f64; 2],
    unpacked: [f64; 2],
}

impl Packing {
    fn of(variable: &Variable) -> Self {
        let kind = variable.own.dtype();
        let is_float = matches!(kind, NcType::Float | NcType::Double);
        let is_unsigned = !is_float && variable.attribute("_Unsigned").eq_ignore_ascii_case("true");
        let wrap = if is_unsigned {
            (8.0 * kind.size().unwrap_or(0) as f64).exp2()
        } else {
            0.0
        };
        let as_stored = |x: f64| match kind {
            NcType::Float => f64::from(x as f32),
            _ if x < 0.0 => x + wrap,
            _ => x,
        };
        let mut missing = variable.numeric("_FillValue");
        if missing.is_empty() {
            missing.extend(default_fill(kind).filter(|_| !is_unsigned));
        }
        missing.extend(variable.numeric("missing_value"));
        let [scale, offset] =
            ["scale_factor", "add_offset"].map(|name| variable.numeric(name).first().copied());
        let everything = [f64::NEG_INFINITY, f64::INFINITY];
        let mut packing = Self {
            wrap,
            missing: missing.into_iter().map(as_stored).collect(),
            scale: scale.unwrap_or(1.0),
            offset: offset.unwrap_or(0.0),
            stored: everything,
            unpacked: everything,
        };
        for (name, index, end) in [
            ("valid_min", 0, 0),
            ("valid_max", 0, 1),
            ("valid_range", 0, 0),
            ("valid_range", 1, 1),
        ] {
            let Some(&bound) = variable.numeric(name).get(index) else {
                continue;
            };
            let value = variable
                .own
                .attribute(name)
                .map(|attribute| &attribute.value);
            // A bound in floating point on packed whole numbers is one on the values.
            if !is_float
                && matches!(
                    value,
                    Some(NcAttrValue::Floats(_) | NcAttrValue::Doubles(_))
                )
                && scale.or(offset).is_some()
            {
                packing.unpacked[end] = bound + [-0.5, 0.5][end] * packing.scale.abs();
            } else {
                packing.stored[end] = as_stored(bound);
            }
        }
        packing
    }

    #[inline]
    fn unpack(&self, stored: f64) -> f64 {
        let stored = if stored < 0.0 {
            stored + self.wrap
        } else {
            stored
        };
        let value = self.scale * stored + self.offset;
        let within = |x: f64, [low, high]: [f64; 2]| low <= x && x <= high;
        let is_valid = within(stored, self.stored)
            && within(value, self.unpacked)
            && !self.missing.contains(&stored);
        if is_valid { value } else { f64::NAN }
    }
}

/// What the library writes where nothing was written. Bytes have no number to spare for it.
fn default_fill(kind: &NcType) -> Option<f64> {
    match kind {
        NcType::Short => Some(-32_767.0),
        NcType::UShort => Some(65_535.0),
        NcType::Int => Some(-2_147_483_647.0),
        NcType::UInt => Some(u32::MAX.into()),
        NcType::Int64 => Some(i64::MIN as f64),
        NcType::UInt64 => Some(u64::MAX as f64),
        NcType::Float | NcType::Double => Some(9.969_209_968_386_869e36),
        _ => None,
    }
}
