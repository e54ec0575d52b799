//! Sparse matrices for other libraries: as sprs's type, and in the Matrix
//! Market format.

use std::path::Path;

use sprs::{CsMat, TriMat};

use crate::error::Result;
use crate::predict::Matrix;

impl Matrix {
    /// The same matrix for [`sprs`], in compressed rows.
    ///
    /// ```
    /// use driftfield::Model;
    ///
    /// let model = Model::load("tests/fixtures/v1-spde.json")?;
    /// let matrices = model.matrices()?;
    /// let projector = matrices.iter().find(|matrix| matrix.name == "A").unwrap().to_sprs();
    ///
    /// // A row for each place, whose weights on the mesh's nodes sum to one.
    /// let nodes = model.mesh()?.nodes().len();
    /// for row in projector.outer_iterator() {
    ///     let weights = row.iter().filter(|&(column, _)| column < nodes);
    ///     assert!((weights.map(|(_, weight)| weight).sum::<f64>() - 1.0).abs() < 1e-12);
    /// }
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    ///
    /// # Panics
    ///
    /// If an entry has been moved outside the matrix's shape.
    pub fn to_sprs(&self) -> CsMat<f64> {
        let mut triplets = TriMat::with_capacity(self.shape.into(), self.entries.len());
        for &(row, column, value) in &self.entries {
            triplets.add_triplet(row, column, value);
        }
        triplets.to_csr()
    }

    /// Writes the Matrix Market format, which SciPy, R, Julia and MATLAB read.
    /// Each value has the fewest digits that read back exactly.
    ///
    /// ```
    /// # use driftfield::{Config, Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// # let config = Config::parse("data.until = '1961-01-20'
    /// #     model = { alpha = 0, alpha_s = 2 }
    /// #     mesh.nodes = 100")?;
    /// # let model = driftfield::fit(&data, &config)?;
    /// for matrix in model.matrices()? {
    ///     let name = format!("driftfield-doc-{}.mtx", matrix.name);
    ///     matrix.write(std::env::temp_dir().join(name))?;
    /// }
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn write(&self, path: impl AsRef<Path>) -> Result<()> {
        super::write(path.as_ref(), |out| {
            sprs::io::write_matrix_market_to_bufwrite(out, &self.to_sprs())
        })
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;

    use super::*;

    #[test]
    fn every_value_reads_back_exactly() {
        let mut random = crate::linalg::stream(0, 0);
        let extremes = [f64::MAX, f64::MIN_POSITIVE, 5e-324, -0.0, 0.1 + 0.2];
        let drawn = (0..2000)
            .map(|_| f64::from_bits(random.random()))
            .filter(|value| value.is_finite());
        let values = extremes.into_iter().chain(drawn);
        let entries: Vec<_> = values
            .enumerate()
            .map(|(row, value)| (row, row % 3, value))
            .collect();
        let matrix = Matrix {
            name: "A",
            shape: [entries.len(), 3],
            entries,
        };
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("A.mtx");
        matrix.write(&path).unwrap();

        let read: TriMat<f64> = sprs::io::read_matrix_market(&path).unwrap();
        assert_eq!(read.shape(), matrix.shape.into());
        let found = read
            .triplet_iter()
            .map(|(value, (row, column))| (row, column, value.to_bits()));
        assert!(found.eq(matrix.entries.iter().map(|&(row, column, value)| (
            row,
            column,
            value.to_bits()
        ))));
    }
}
