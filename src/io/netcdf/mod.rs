//! NetCDF under the CF conventions, for stations and for grids.

mod read;
mod write;

pub use read::{parse, read_share};
pub use write::{Dataset, levels};
