//! What a table is read for, and how.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::repeats::Repeats;
use super::selection::{Choice, Region};
use super::table::Mark;
use super::time::{DateOrder, Style, Zone};
use super::{Limit, Quantity, Table, Variables};
use crate::error::Result;
use crate::memory::Memory;
use crate::mesh::Point;

/// The `[data]` table of the configuration.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Options {
    /// The columns of the response, of the times, of the replicates' labels and
    /// of known error variances.
    pub value: Option<String>,
    pub time: Option<String>,
    pub replicate: Option<String>,
    pub error_variance: Option<String>,
    /// The column that names each row's variable, in a table of several.
    pub variable: Option<String>,
    /// The column of the stations' names.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub station: Option<String>,
    /// The zone of times that have no offset, and whose calendar all the times follow.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub zone: Option<Zone>,
    /// Numbers that stand for a missing value.
    #[serde(deserialize_with = "one_or_many")]
    pub missing: Vec<f64>,
    pub date_order: Option<DateOrder>,
    /// Whether rows that are copies of others count again.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub repeats: Option<Repeats>,
    /// The first and the last time to use.
    pub from: Option<String>,
    pub until: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub region: Option<Region>,
    /// The value that each of some columns or dimensions must have.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub select: BTreeMap<String, Choice>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub decimal: Option<Mark>,
    /// The sheet of a workbook.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sheet: Option<String>,
    /// The columns of a known part of η, and of a binomial reading's trials.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub offset: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub trials: Option<String>,
    /// The column of the degrees that a wind comes from. The values are then its speed.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub direction: Option<String>,
    /// Whether the values themselves are directions. If it is not given, they tell.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub circular: Option<bool>,
    /// Whether the readings are running totals. If it is not given, they tell.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub accumulated: Option<bool>,
    /// Where readings are censored, or the bounds of Gaussian ones.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub floor: Option<Limit>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ceiling: Option<Limit>,
    /// The column that marks the rows to hold out.
    #[serde(skip)]
    pub test: Option<String>,
}

fn one_or_many<'de, D: serde::Deserializer<'de>>(
    deserializer: D,
) -> std::result::Result<Vec<f64>, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "data.missing is a number or a list of numbers")]
    enum Numbers {
        One(f64),
        Many(Vec<f64>),
    }
    Ok(match Numbers::deserialize(deserializer)? {
        Numbers::One(number) => vec![number],
        Numbers::Many(numbers) => numbers,
    })
}

impl Options {
    /// A cell as a number, unless it is missing or stands for a missing one.
    #[inline]
    pub fn number(&self, table: &Table, row: usize, column: usize) -> Result<Option<f64>> {
        // A file in single precision has -999.9 as -999.90002.
        let is_code = |value: f64| self.missing.iter().any(|&code| value as f32 == code as f32);
        Ok(table.number(row, column)?.filter(|&value| !is_code(value)))
    }

    /// Whether each reading becomes the east and the north part of a vector.
    pub fn is_of_vectors(&self) -> bool {
        self.direction.is_some() || self.circular == Some(true)
    }

    /// Whether every row of a table is wanted.
    pub fn takes_all(&self) -> bool {
        self.from.is_none()
            && self.until.is_none()
            && self.region.is_none()
            && self.select.is_empty()
    }

    /// The first and the last time to use.
    pub fn window(&self, style: Option<Style>) -> Result<[f64; 2]> {
        let bound = |option: &str, text: &Option<String>| {
            style
                .zip(text.as_ref())
                .map(|(style, text)| style.bound(option, text))
                .transpose()
        };
        let from = bound("--from", &self.from)?;
        let until = bound("--until", &self.until)?;
        Ok([
            from.map_or(f64::NEG_INFINITY, |from| from[0]),
            until.map_or(f64::INFINITY, |until| until[1]),
        ])
    }
}

/// What may stay divided among ranks, if the table is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sharing {
    None,
    /// The rows, with every rank listing all the places.
    Rows,
    /// The places too, if most are read only once.
    Places,
}

/// Which of a grid's positions to read, given their unit and the number of all the values.
pub type Thinning<'a> = &'a (dyn Fn(&[Point], Option<String>, f64) -> Result<Vec<bool>> + Sync);

/// What to take from a table.
pub struct Request<'a> {
    pub options: &'a Options,
    pub covariates: &'a [String],
    /// Further columns that will be looked up, if the table has them.
    pub extras: &'a [String],
    /// The model's levels of each covariate, if there is a model already.
    pub levels: Option<&'a [Vec<String>]>,
    /// What that model's readings are of.
    pub quantity: Option<&'a Quantity>,
    /// Observations have values. Targets have none, and may have no times.
    pub values: bool,
    /// The kinds of coordinate and of time that the model has, if there is one
    /// already.
    pub geographic: bool,
    pub style: Option<Style>,
    pub variables: Variables<'a>,
    pub sharing: Sharing,
    pub thinning: Option<Thinning<'a>>,
    pub memory: Memory,
}

impl<'a> Request<'a> {
    /// Places with any times, and nothing else.
    pub fn places(options: &'a Options) -> Self {
        Self {
            options,
            covariates: &[],
            extras: &[],
            levels: None,
            quantity: None,
            values: false,
            geographic: false,
            style: None,
            variables: Variables::Known(&[]),
            sharing: Sharing::None,
            thinning: None,
            memory: Memory::new(None),
        }
    }
}
