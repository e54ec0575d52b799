//! What informs a record without being part of it: a weather model's forecasts, and other readings
//! of the same weather.
//!
//! Each variable of theirs is a [`Predictor`]. Its times are in the record's steps, and its places
//! on the record's plane.

mod columns;
mod locate;
mod read;
mod runs;
mod support;
mod trim;

use std::collections::HashMap;

use serde::{Deserialize, Serialize};

pub use self::columns::{ISSUED, MEMBER};
pub use self::locate::{Locator, Stencil};
use self::runs::Site;
pub use self::support::{Support, VIEWS};
use super::{Data, Unit};
use crate::error::{Result, input, require};

/// The files, before they are read.
#[derive(Clone, Debug, Default)]
pub struct Sources {
    pub guidance: Vec<Data>,
    pub readings: Vec<Data>,
}

impl Sources {
    pub fn is_empty(&self) -> bool {
        self.guidance.is_empty() && self.readings.is_empty()
    }

    /// For a job that has no use for them.
    pub fn refuse(&self, job: &str) -> Result<()> {
        require!(
            self.is_empty(),
            "--guidance and --with cannot serve {job}: leave them out"
        );
        Ok(())
    }
}

/// When a prediction is made: `lead` steps before its own, and no later than `until`.
#[derive(Clone, Copy)]
pub struct AsOf {
    pub lead: usize,
    pub until: i64,
}

impl AsOf {
    pub fn lead(lead: usize) -> Self {
        Self {
            lead,
            until: i64::MAX,
        }
    }

    pub fn origin(self, step: i64) -> i64 {
        (step - self.lead as i64).min(self.until)
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Predictor {
    pub name: String,
    /// The name of the first file that gave it.
    pub source: String,
    /// Whether each value is known only from its own time on, as a reading is.
    pub is_read: bool,
    /// Whether it is the standard deviation of an ensemble's members.
    pub is_spread: bool,
    /// Whether it has no times, as heights have none. Its values are kept at the step zero.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_lasting: bool,
    unit: Option<String>,
    sites: Vec<Site>,
}

impl Predictor {
    pub fn is_same(&self, other: &Self) -> bool {
        self.name == other.name
            && (self.is_read, self.is_lasting) == (other.is_read, other.is_lasting)
    }

    /// Its first and its last time.
    pub fn span(&self) -> [f64; 2] {
        let runs = self.sites.iter().flat_map(|site| &site.runs);
        let times = runs.flat_map(|run| run.times.iter().copied());
        [f64::min, f64::max].map(|pick| times.clone().fold(f64::NAN, pick))
    }

    /// The usual time between two of its images, in steps. `None` unless it has many places, and no names for them.
    pub fn image_interval(&self) -> Option<f64> {
        const FEWEST_PIXELS: usize = 100;
        let first = self
            .sites
            .first()
            .filter(|own| own.name.is_none() && self.sites.len() >= FEWEST_PIXELS)?;
        let gaps = Vec::from_iter(
            first
                .runs
                .iter()
                .flat_map(|run| run.times.windows(2).map(|pair| pair[1] - pair[0])),
        );
        (!gaps.is_empty()).then(|| crate::linalg::quantile(gaps, 0.5))
    }

    /// Whether any run was issued after a step.
    pub fn has_run_after(&self, step: i64) -> bool {
        let mut lasts = self.sites.iter().filter_map(|site| site.runs.last());
        lasts.any(|run| !run.is_issued_by(step as f64))
    }

    /// Takes in newer values, which stand where both have some.
    pub fn extend(&mut self, newer: Self) -> Result<()> {
        let convert = conversion(&newer.name, &newer.source, &newer.unit, &self.unit)?;
        let zero = if self.is_spread { convert(0.0) } else { 0.0 };
        let known = HashMap::<_, usize>::from_iter(self.sites.iter().map(Site::key).zip(0..));
        for mut site in newer.sites {
            let values = site.runs.iter_mut().flat_map(|run| &mut run.values);
            values.for_each(|value| *value = convert(*value) - zero);
            match known.get(&site.key()) {
                Some(&k) => self.sites[k].extend(site.runs),
                None => self.sites.push(site),
            }
        }
        Ok(())
    }
}

/// From the unit that a file states to the one that is wanted, if both are known.
fn conversion(
    name: &str,
    source: &str,
    from: &Option<String>,
    to: &Option<String>,
) -> Result<impl Fn(f64) -> f64 + use<>> {
    let both = from.as_ref().zip(to.as_ref());
    let between = |(from, to): (&String, &String)| {
        let parsed = Unit::parse(from).zip(Unit::parse(to));
        parsed.and_then(|(from, to)| from.conversion(to)).ok_or_else(|| {
            input!("{source}: the units of `{name}` are `{from}`, where `{to}` are needed: convert it")
        })
    };
    let convert = both
        .filter(|(from, to)| !Unit::is_same(from, to))
        .map(between)
        .transpose()?;
    Ok(move |value| convert.as_ref().map_or(value, |convert| convert(value)))
}
