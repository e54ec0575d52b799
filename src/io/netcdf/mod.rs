//! NetCDF under the CF conventions, for stations and for grids.

mod read;
mod write;

pub use read::parse;
pub use write::{Dataset, levels};
