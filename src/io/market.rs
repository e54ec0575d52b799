//! The Matrix Market format.

use std::path::Path;

use crate::error::Result;
use crate::predict::Matrix;

impl Matrix {
    /// Writes the Matrix Market format, which SciPy, R, Julia and MATLAB read.
    pub fn write(&self, path: impl AsRef<Path>) -> Result<()> {
        super::write(path.as_ref(), |out| {
            writeln!(
                out,
                "%%MatrixMarket matrix coordinate real general\n{} {} {}",
                self.shape[0],
                self.shape[1],
                self.entries.len()
            )?;
            self.entries
                .iter()
                .try_for_each(|(row, column, value)| writeln!(out, "{} {} {value:e}", row + 1, column + 1))
        })
    }
}
