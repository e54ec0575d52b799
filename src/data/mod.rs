//! Observations: from a table as a user has it to a series as an engine needs
//! it.

mod clock;
mod columns;
pub mod field;
mod frame;
mod layout;
mod places;
mod record;
mod request;
mod rows;
mod series;
mod slabs;
mod stations;
pub mod table;
pub mod time;
mod transform;

pub use clock::Clock;
pub use columns::Variables;
pub use field::{Samples, Wind};
pub use frame::{Axes, Frame};
pub use places::{Place, positions};
pub use record::Record;
pub use request::{Options, Request, Sharing};
pub use rows::Rows;
pub use series::{Schedule, Series, Site, Slots, Stamp, Stretch};
pub use table::Table;
pub use transform::{Predictive, Transform, Tukey};

/// Measurements as a table, long or wide, with the stations' places in a second
/// table if they need one.
#[derive(Clone, Debug)]
pub struct Data {
    pub(crate) table: Table,
    pub(crate) stations: Option<Box<Table>>,
}

impl Data {
    /// Measurements in this table.
    pub fn new(table: Table) -> Self {
        Self {
            table,
            stations: None,
        }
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
