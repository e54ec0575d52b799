//! The Fourier transform of real arrays on a two-dimensional torus.

use std::sync::Arc;

use faer::c64;
use realfft::{ComplexToReal, RealFftPlanner, RealToComplex};
use rustfft::{Fft, FftPlanner};

/// Rows are transposed this many at a time, so that writes fill cache lines.
const BAND: usize = 8;

/// Arrays run along x first. A spectrum holds the waves with k_x ≥ 0, and runs
/// along k_y first.
#[derive(Clone)]
pub struct Torus {
    pub shape: [usize; 2],
    along_x: (Arc<dyn RealToComplex<f64>>, Arc<dyn ComplexToReal<f64>>),
    along_y: [Arc<dyn Fft<f64>>; 2],
}

impl std::fmt::Debug for Torus {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_tuple("Torus").field(&self.shape).finish()
    }
}

/// The least even length from `least` on with no prime factor above 5.
pub fn fast_length(least: usize) -> usize {
    let without = |mut length: usize, prime: usize| {
        while length.is_multiple_of(prime) {
            length /= prime;
        }
        length
    };
    (least.max(2).next_multiple_of(2)..)
        .step_by(2)
        .find(|&length| [2, 3, 5].into_iter().fold(length, without) == 1)
        .expect("a power of two follows")
}

impl Torus {
    pub fn new(shape: [usize; 2]) -> Self {
        let mut real = RealFftPlanner::new();
        let mut complex = FftPlanner::new();
        Self {
            shape,
            along_x: (
                real.plan_fft_forward(shape[0]),
                real.plan_fft_inverse(shape[0]),
            ),
            along_y: [
                complex.plan_fft_forward(shape[1]),
                complex.plan_fft_inverse(shape[1]),
            ],
        }
    }

    pub fn cells(&self) -> usize {
        self.shape[0] * self.shape[1]
    }

    /// The length of a spectrum.
    pub fn waves(&self) -> usize {
        (self.shape[0] / 2 + 1) * self.shape[1]
    }

    /// How many waves an entry of a spectrum stands for: itself, and its
    /// conjugate unless that is listed too.
    pub fn multiplicity(&self, wave: usize) -> f64 {
        if (2 * (wave / self.shape[1])).is_multiple_of(self.shape[0]) {
            1.0
        } else {
            2.0
        }
    }

    /// The shortest displacement of each cell from the first.
    pub fn lags(&self) -> impl Iterator<Item = [isize; 2]> + use<> {
        let [east, north] = self
            .shape
            .map(|n| n as isize)
            .map(|n| (0..n).map(move |k| if 2 * k > n { k - n } else { k }));
        north.flat_map(move |y| east.clone().map(move |x| [x, y]))
    }

    /// The cell at a displacement from the first, of at most one turn.
    #[inline]
    pub fn cell(&self, lag: [isize; 2]) -> usize {
        let wrapped = |axis: usize| {
            let n = self.shape[axis] as isize;
            (lag[axis] + n * (isize::from(lag[axis] < 0) - isize::from(lag[axis] >= n))) as usize
        };
        wrapped(1) * self.shape[0] + wrapped(0)
    }

    /// The number of rows, from the first, that determine an array with
    /// x(−s) = x(s).
    pub fn distinct_rows(&self) -> usize {
        self.shape[1] / 2 + 1
    }

    /// Completes such an array. One that has all its rows stays as it is.
    pub fn mirror(&self, values: &mut Vec<f64>) {
        let [width, height] = self.shape;
        for y in values.len() / width..height {
            let opposite = (height - y) * width;
            values.push(values[opposite]);
            values.extend_from_within(opposite + 1..opposite + width);
            values[y * width + 1..].reverse();
        }
    }

    /// X(k) = Σ_s x(s) exp(−i k·s), for rows of this width that are padded with
    /// zeros.
    pub fn forward(&self, values: &[f64], width: usize) -> Vec<c64> {
        let transform = &self.along_x.0;
        let height = self.shape[1];
        let half = transform.complex_len();
        let mut spectrum = vec![c64::default(); self.waves()];
        let mut padded = transform.make_input_vec();
        let mut scratch = transform.make_scratch_vec();
        let mut band = vec![c64::default(); BAND * half];
        for (number, rows) in values.chunks(BAND * width).enumerate() {
            for (row, out) in rows.chunks(width).zip(band.chunks_mut(half)) {
                padded[..width].copy_from_slice(row);
                padded[width..].fill(0.0);
                transform
                    .process_with_scratch(&mut padded, out, &mut scratch)
                    .expect("the lengths are the plan's");
            }
            for (k, column) in spectrum.chunks_mut(height).enumerate() {
                let entries = &mut column[number * BAND..][..rows.len() / width];
                for (row, entry) in entries.iter_mut().enumerate() {
                    *entry = band[row * half + k];
                }
            }
        }
        self.along_y[0].process(&mut spectrum);
        spectrum
    }

    /// The inverse, on an array of this shape that starts `before` cells before
    /// the first.
    pub fn inverse(
        &self,
        mut spectrum: Vec<c64>,
        before: [usize; 2],
        shape: [usize; 2],
    ) -> Vec<f64> {
        let transform = &self.along_x.1;
        let [width, height] = self.shape;
        let half = transform.complex_len();
        let scale = (self.cells() as f64).recip();
        self.along_y[1].process(&mut spectrum);
        let mut values = vec![0.0; shape[0] * shape[1]];
        let mut whole = transform.make_output_vec();
        let mut scratch = transform.make_scratch_vec();
        let mut band = vec![c64::default(); BAND * half];
        for (number, rows) in values.chunks_mut(BAND * shape[0]).enumerate() {
            let sources: [usize; BAND] =
                std::array::from_fn(|row| (number * BAND + row + height - before[1]) % height);
            for (k, column) in spectrum.chunks(height).enumerate() {
                for (row, &source) in sources.iter().enumerate() {
                    band[row * half + k] = column[source];
                }
            }
            for (row, waves) in rows.chunks_mut(shape[0]).zip(band.chunks_mut(half)) {
                // A wave that is its own conjugate is real, but for rounding.
                waves[0].im = 0.0;
                if width.is_multiple_of(2) {
                    waves[half - 1].im = 0.0;
                }
                transform
                    .process_with_scratch(waves, &mut whole, &mut scratch)
                    .expect("the lengths are the plan's");
                whole.rotate_right(before[0]);
                row.iter_mut()
                    .zip(&whole)
                    .for_each(|(to, from)| *to = scale * from);
            }
        }
        values
    }
}
