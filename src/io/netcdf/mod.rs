//! NetCDF under the CF conventions, for stations and for grids.

mod read;
mod write;

pub use read::Opened;
pub use write::{Writer, levels};
