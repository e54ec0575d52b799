//! Apache Parquet, for flat tables.

mod annotations;
mod read;
mod write;

pub use read::read;
pub use write::Writer;
