//! Sparse matrices in the Matrix Market format.

use std::path::Path;

use crate::error::Result;
use crate::predict::Matrix;

impl Matrix {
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
            sprs::io::write_matrix_market_to_bufwrite(out, &self.sparse)
        })
    }
}

#[cfg(test)]
mod tests {
    use rand::RngExt;
    use sprs::TriMat;

    use super::*;

    #[test]
    fn every_value_reads_back_exactly() {
        let mut random = crate::linalg::stream(0, 0);
        let extremes = [f64::MAX, f64::MIN_POSITIVE, 5e-324, -0.0, 0.1 + 0.2];
        let drawn = (0..2000)
            .map(|_| f64::from_bits(random.random()))
            .filter(|value| value.is_finite());
        let values = extremes.into_iter().chain(drawn);
        let values = Vec::from_iter(values);
        let rows = 0..values.len();
        let columns = rows.clone().map(|row| row % 3).collect();
        let written = TriMat::from_triplets((rows.len(), 3), rows.collect(), columns, values);
        let matrix = Matrix {
            name: "A",
            sparse: written.to_csr(),
        };
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("A.mtx");
        matrix.write(&path).unwrap();

        let read: TriMat<f64> = sprs::io::read_matrix_market(&path).unwrap();
        let bits = |own: &TriMat<f64>| {
            Vec::from_iter(
                own.triplet_iter()
                    .map(|(value, cell)| (cell, value.to_bits())),
            )
        };
        assert_eq!(
            (read.shape(), bits(&read)),
            (written.shape(), bits(&written))
        );
    }
}
