//! Labelled arrays as a table, under the CF conventions. NetCDF follows those, and the rasters are
//! described in their terms. Only what is asked for is read.

mod cells;
mod describe;
mod extract;
mod mapping;
mod roles;
mod rows;
mod times;
mod variable;

use std::ops::Range;

use netcdf_reader::NcGroup;

use super::table::Reader;
use crate::communicator::Communicator;
use crate::data::Table;
use crate::error::Result;

/// A file's arrays. Each is named by its path among the groups.
pub trait Store {
    /// The arrays' dimensions, types and attributes.
    fn root(&self) -> Result<&NcGroup>;

    /// An array's numbers over a range of each dimension, as they are stored.
    fn numbers(&self, path: &str, ranges: &[Range<usize>]) -> Result<Vec<f64>>;

    /// All the texts of an array that has those.
    fn texts(&self, _path: &str) -> Result<Vec<String>> {
        Ok(Vec::new())
    }

    /// All the numbers of an array of 64-bit integers, and none of any other.
    fn integers(&self, _path: &str) -> Result<Vec<i128>> {
        Ok(Vec::new())
    }
}

/// This rank's share of the rows.
pub fn table(store: &dyn Store, source: &str, reader: Reader, comm: Communicator) -> Result<Table> {
    let Reader {
        request, memory, ..
    } = reader;
    let table = || {
        let all = variable::Variable::all(store, store.root()?, "", memory);
        extract::Extract::new(&all, request)?.table(source, memory, comm)
    };
    table().map_err(|error| error.within(source))
}
