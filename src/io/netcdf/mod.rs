//! NetCDF under the CF conventions, for stations and for grids.

mod classic;
mod frames;
mod read;
mod write;

pub use frames::{Frames, Written};
pub use read::{parse, read_share};
pub use write::{Dataset, levels};
