//! Apache Parquet, for flat tables.

mod read;
mod write;

pub use read::read;
pub use write::Writer;
