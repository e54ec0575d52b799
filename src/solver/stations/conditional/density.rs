//! The summed log-density of the readings in many windows of one length.
//!
//! Every window has the same covariance C, so a complete table enters only
//! through the second moment M = Σ y yᵀ of its windows. A window with gaps
//! adds a correction of their size, and windows with the same gaps share its
//! factorisation.

use std::ops::Range;

use faer::prelude::*;
use indexmap::IndexMap;
use rayon::prelude::*;

use crate::error::Result;
use crate::linalg::{Gaps, dense};
use crate::solver::stations::layout::Layout;

/// Windows are filled this many at a time.
const LOT: usize = 128;
/// The patterns of gaps are summed in this many parts, whatever the threads.
const PARTS: usize = 4;

pub struct Windows {
    stations: usize,
    /// The steps in each window.
    length: usize,
    /// The steps at which windows start, for each run.
    starts: Vec<Range<usize>>,
    /// Each pattern of gaps, with the starts of the windows that have it.
    patterns: Vec<(Gaps, Vec<usize>)>,
    /// Λ = C⁻¹, and log det C.
    pub precision: Mat<f64>,
    log_det: f64,
}

impl Windows {
    pub fn new(layout: &Layout, length: usize, starts: Vec<Range<usize>>) -> Self {
        let mut patterns = IndexMap::new();
        for start in starts.iter().cloned().flatten() {
            let gaps = layout.gaps(start..start + length);
            if gaps.entries.is_empty() {
                continue;
            }
            let bits: Vec<u64> = gaps.precisions.iter().map(|p| p.to_bits()).collect();
            let key = (gaps.entries.clone(), bits);
            patterns
                .entry(key)
                .or_insert((gaps, Vec::new()))
                .1
                .push(start);
        }
        Self {
            stations: layout.stations,
            length,
            starts,
            patterns: patterns.into_values().collect(),
            precision: Mat::new(),
            log_det: 0.0,
        }
    }

    fn count(&self) -> usize {
        self.starts.iter().map(Range::len).sum()
    }

    /// The cells in a window.
    pub fn size(&self) -> usize {
        self.length * self.stations
    }

    fn window<'a>(&self, table: &'a Mat<f64>, column: usize, start: usize) -> &'a [f64] {
        &table.col_as_slice(column)[start * self.stations..][..self.size()]
    }

    /// Takes Λ, with the Cholesky factor of a window that is at least as long.
    pub fn set(&mut self, precision: Mat<f64>, factor: &Mat<f64>) {
        self.precision = precision;
        self.log_det = (0..self.size()).map(|i| 2.0 * factor[(i, i)].ln()).sum();
    }

    /// M, summed over the columns of a table that has zeros in its gaps.
    pub fn moment(&self, table: &Mat<f64>) -> Mat<f64> {
        let mut moment = Mat::zeros(self.size(), self.size());
        for column in 0..table.ncols() {
            for starts in self.starts.iter().filter(|starts| !starts.is_empty()) {
                let windows = MatRef::from_column_major_slice_with_stride(
                    &table.col_as_slice(column)[starts.start * self.stations..],
                    self.size(),
                    starts.len(),
                    self.stations,
                );
                dense::add_lower_product(moment.as_mut(), 1.0, windows, windows.transpose());
            }
        }
        dense::mirror(moment.as_mut());
        moment
    }

    /// The results of `work` on parts of the patterns.
    fn by_parts<T: Send>(
        &self,
        work: impl Fn(&[(Gaps, Vec<usize>)]) -> Result<T> + Sync + Send,
    ) -> Result<Vec<T>> {
        let size = self.patterns.len().div_ceil(PARTS).max(32);
        self.patterns.par_chunks(size).map(work).collect()
    }

    /// Σ log det C_oo and Σ y_oᵀ C_oo⁻¹ y_o, over the readings o of each
    /// window.
    pub fn sums(&self, table: &Mat<f64>, moment: &Mat<f64>) -> Result<[f64; 2]> {
        let parts = self.by_parts(|patterns| {
            let mut log_det = 0.0;
            let mut explained = 0.0;
            for (gaps, starts) in patterns {
                let filling = gaps.filling(&self.precision)?;
                log_det += starts.len() as f64 * filling.log_det;
                for column in 0..table.ncols() {
                    for &start in starts {
                        explained += filling
                            .pulls(self.window(table, column, start))
                            .squared_norm_l2();
                    }
                }
            }
            Ok([log_det, -explained])
        })?;
        // Complete windows have N log det C and tr(Λ M).
        let complete = [
            self.count() as f64 * self.log_det,
            dense::inner(self.precision.as_ref(), moment.as_ref()),
        ];
        Ok(parts
            .iter()
            .fold(complete, |a, b| [a[0] + b[0], a[1] + b[1]]))
    }

    /// Σ E[y yᵀ | the window's readings], for a table that is multiplied by
    /// √`weight`.
    fn expected(&self, table: &Mat<f64>, moment: &Mat<f64>, weight: f64) -> Result<Mat<f64>> {
        // Filling moves y by δ, and leaves the covariance B⁻¹. So y yᵀ gains
        // A + Aᵀ, where A = (y + δ/2) δᵀ + B⁻¹/2.
        let parts = self.by_parts(|patterns| {
            let mut half = Mat::<f64>::zeros(self.size(), self.size());
            let mut middle = vec![0.0; self.size()];
            for (gaps, starts) in patterns {
                let filling = gaps.filling(&self.precision)?;
                let covariance = filling.covariance();
                for (j, &entry) in gaps.entries.iter().enumerate() {
                    let to = half.col_as_slice_mut(entry);
                    for (&i, covariance) in gaps.entries.iter().zip(covariance.col_as_slice(j)) {
                        to[i] += 0.5 * starts.len() as f64 * covariance;
                    }
                }
                for (column, &start) in
                    (0..table.ncols()).flat_map(|k| starts.iter().map(move |start| (k, start)))
                {
                    middle.copy_from_slice(self.window(table, column, start));
                    let falls = filling.fill(&mut middle);
                    let falls = || gaps.entries.iter().zip(falls.col_as_slice(0));
                    falls().for_each(|(&entry, fall)| middle[entry] += 0.5 * fall);
                    for (&entry, fall) in falls() {
                        let factor = -weight * fall;
                        let to = half.col_as_slice_mut(entry).iter_mut();
                        to.zip(&middle).for_each(|(to, y)| *to += factor * y);
                    }
                }
            }
            Ok(half)
        })?;
        let mut expected = Scale(weight) * moment;
        if let Some(half) = parts.into_iter().reduce(|mut sum, part| {
            sum += part;
            sum
        }) {
            expected += &half;
            expected += half.transpose();
        }
        Ok(expected)
    }

    /// Adds `sign` times the lower triangle of G to `out`, such that the
    /// log-density changes by tr(G dC).
    pub fn add_gradient(
        &self,
        table: &Mat<f64>,
        moment: &Mat<f64>,
        weight: f64,
        sign: f64,
        out: &mut Mat<f64>,
    ) -> Result<()> {
        // By Fisher's identity, G = ½ Λ (E Λ − N I) for the expected moment E.
        let expected = self.expected(table, moment, weight)?;
        let mut excess = dense::product(expected.as_ref(), self.precision.as_ref());
        let count = self.count() as f64;
        (0..self.size()).for_each(|i| excess[(i, i)] -= count);
        dense::add_lower_product(
            out.get_mut(..self.size(), ..self.size()),
            0.5 * sign,
            self.precision.as_ref(),
            excess.as_ref(),
        );
        Ok(())
    }

    /// Adds `sign` times C_oo⁻¹ y_o to the cells of each window. That is Λ
    /// times the filled window.
    pub fn add_solves(
        &self,
        layout: &Layout,
        table: &Mat<f64>,
        sign: f64,
        out: &mut Mat<f64>,
    ) -> Result<()> {
        let columns = table.ncols();
        let starts: Vec<usize> = self.starts.iter().cloned().flatten().collect();
        for starts in starts.chunks(LOT) {
            let mut filled = vec![0.0; starts.len() * columns * self.size()];
            let fill = |(windows, &start): (&mut [f64], &usize)| {
                let gaps = layout.gaps(start..start + self.length);
                let filling = gaps.filling(&self.precision)?;
                for (column, window) in windows.chunks_mut(self.size()).enumerate() {
                    window.copy_from_slice(self.window(table, column, start));
                    filling.fill(window);
                }
                Result::Ok(())
            };
            filled
                .par_chunks_mut(columns * self.size())
                .zip(starts)
                .try_for_each(fill)?;
            let filled =
                MatRef::from_column_major_slice(&filled, self.size(), starts.len() * columns);
            let solved = dense::product(self.precision.as_ref(), filled);
            for k in 0..solved.ncols() {
                let cells =
                    &mut out.col_as_slice_mut(k % columns)[starts[k / columns] * self.stations..];
                cells
                    .iter_mut()
                    .zip(solved.col_as_slice(k))
                    .for_each(|(to, from)| *to += sign * from);
            }
        }
        Ok(())
    }
}
