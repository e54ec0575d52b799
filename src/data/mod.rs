//! Observations: from a table as a user has it to a series as an engine needs
//! it.

pub mod accumulated;
mod auxiliary;
mod blocks;
mod bounds;
mod categories;
mod clock;
mod columns;
mod curve;
pub mod direction;
pub mod earth;
mod listed;
mod predictive;
mod sunlight;

mod extent;
pub mod field;
mod frame;
pub mod grid;
pub mod labels;
mod layout;
mod panel;
mod places;
mod quantity;
mod record;
mod repeats;
mod request;
mod rows;
mod scans;
pub mod selection;
mod series;
mod slabs;
pub mod sources;
mod stamp;
mod stations;
pub mod table;
mod tails;
pub mod time;
mod transform;
pub mod unit;
mod wobble;

use std::panic::RefUnwindSafe;
use std::sync::Arc;

pub use auxiliary::{Limit, Role};
pub use bounds::ValueBounds;
pub use clock::Clock;
pub use columns::Variables;
pub use curve::Curve;
pub use earth::{Anchor, Earth};
pub use field::{Samples, Wind};
pub use frame::{Axes, Frame};
pub use listed::Listed;
pub use panel::Panel;
pub use places::{Place, positions};
pub use predictive::{Predictive, UNBOUNDED};
pub use quantity::Quantity;
pub use record::Record;
pub use request::{Options, Request, Sharing};
pub use rows::{BYTES_PER_READING, Rows};
pub use series::{Schedule, Series, Site, Slots, UNREAD};
pub use stamp::{Stamp, Stretch};
pub use sunlight::{Envelope, Light};
pub use table::Table;
pub use tails::{ByTails, Tails};
pub use transform::{Transform, Tukey};
pub use unit::Unit;

use crate::error::{Result, input};
use crate::memory::READ_LESS;

/// Where measurements come from. Files are read once it is known what is wanted of them.
pub trait Source: std::fmt::Debug + Send + Sync + RefUnwindSafe {
    /// What messages call it.
    fn name(&self) -> &str;

    /// A table with at least what is requested.
    fn table(self: Arc<Self>, request: &Request) -> Result<Arc<Table>>;
}

impl Source for Table {
    fn name(&self) -> &str {
        &self.source
    }

    fn table(self: Arc<Self>, request: &Request) -> Result<Arc<Table>> {
        Ok(match self.with_decimal(request.options.decimal) {
            std::borrow::Cow::Owned(told) => told.into(),
            _ => self.clone(),
        })
    }
}

/// Sources that are read one after another, as one.
#[derive(Debug)]
struct Joined {
    name: String,
    parts: Vec<Arc<dyn Source>>,
}

impl Source for Joined {
    fn name(&self) -> &str {
        &self.name
    }

    fn table(self: Arc<Self>, request: &Request) -> Result<Arc<Table>> {
        let mut tables = Vec::new();
        let mut held = 0.0;
        for part in &self.parts {
            let table = Arc::unwrap_or_clone(part.clone().table(request)?);
            held += table.bytes();
            tables.push(table);
            // Joining holds them twice, and the files to come are like those so far.
            let growth = self.parts.len() as f64 / tables.len() as f64;
            let job = format!("reading {} files", self.parts.len());
            request.memory.check(2.0 * growth * held, &job, READ_LESS)?;
        }
        Table::joined(tables).map(Arc::new)
    }
}

/// Measurements as a table, long or wide, with the stations' places in a second
/// table if they need one.
///
/// ```
/// use driftfield::{Data, Table};
///
/// // A long table has a row for each reading.
/// let long = Data::new(
///     Table::new("gauges")
///         .with_numbers("x", vec![0.0, 5.0, 0.0, 5.0])?
///         .with_numbers("y", vec![0.0, 2.0, 0.0, 2.0])?
///         .with_numbers("time", vec![0.0, 0.0, 1.0, 1.0])?
///         .with_numbers("value", vec![1.2, 0.7, 1.4, 1.1])?,
/// );
///
/// // A wide one has a column for each station.
/// let wide = Data::read("examples/data/irish_wind.csv")?
///     .with_stations(Table::read("examples/data/irish_stations.csv")?);
/// # Ok::<(), driftfield::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Data {
    pub(crate) source: Arc<dyn Source>,
    pub(crate) stations: Option<Box<Table>>,
}

impl Data {
    /// Measurements in this table.
    pub fn new(table: Table) -> Self {
        Self::from_source(table)
    }

    /// Several sets of measurements as one, with the stations of the first. Their columns are
    /// matched as by [`Table::joined`].
    pub fn joined(parts: Vec<Self>) -> Result<Self> {
        match &parts[..] {
            [] => Err(input!("there are no files to read: give at least one")),
            [only] => Ok(only.clone()),
            [first, others @ ..] => Ok(Self {
                stations: first.stations.clone(),
                ..Self::from_source(Joined {
                    name: format!("{} and {} more", first.source.name(), others.len()),
                    parts: parts.iter().map(|part| part.source.clone()).collect(),
                })
            }),
        }
    }

    /// Calls the files in some notes by their names alone. `table` is what was read.
    pub(crate) fn drop_folders(&self, table: &Table, notes: &mut [String]) {
        for note in notes {
            for table in std::iter::once(table).chain(self.stations.as_deref()) {
                *note = table.without_folders(note);
            }
        }
    }

    pub(crate) fn from_source(source: impl Source + 'static) -> Self {
        Self {
            source: Arc::new(source),
            stations: None,
        }
    }

    pub(crate) fn table(&self, request: &Request) -> Result<Arc<Table>> {
        self.source.clone().table(request)
    }

    /// Takes the places from a table with `station`, and `x` and `y` or `lon`
    /// and `lat`.
    pub fn with_stations(self, stations: Table) -> Self {
        Self {
            stations: Some(stations.into()),
            ..self
        }
    }
}
