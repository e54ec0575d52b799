//! The debiased Whittle likelihood of each frame, given the p before it.
//!
//! The waves of a tile count as independent. Each is a complex Gaussian vector
//! over p + 1 frames, whose covariance S(k) is the exact mean of the
//! periodogram, with its edges, gaps, taper and aliasing. So the gradient has a
//! mean of zero at the truth (Guillaumin, Sykulski, Olhede and Simons, 2022).
//!
//! ```text
//! ℓ = −½ Σ_frames (its rows) × mean_k [log 2πσ²(k) + (mean square error)/σ²(k)].
//! ```

use std::f64::consts::SQRT_2;
use std::sync::{Arc, OnceLock};

use faer::c64;
use faer::prelude::*;
use rayon::prelude::*;

use super::MOST_LAGS;
use super::periodogram::{Periodogram, Square};
use crate::data::grid::Stack;
use crate::data::{Series, Site};
use crate::error::{Result, input};
use crate::latent::{Kernel, Sum};
use crate::likelihood::Weights;
use crate::linalg::{self, Linearised, dense};
use crate::parameter::Parameters;
use crate::solver::{Diagnostics, Marginal, Workspace};

/// The side of a tile, in cells. An evaluation costs in proportion to its area, whatever the size of
/// the grid. Models that share their periodograms are only being compared. On a grid of several tiles
/// they have readings enough to do with tiles of half the side.
const TILE: usize = 64;

type Row = [c64; MOST_LAGS + 1];

/// The periodogram of each column of X, once it has been wanted. Fits of several
/// models to one X may share them.
pub type Periodograms = Arc<OnceLock<Vec<Periodogram>>>;

pub struct Whittle {
    sum: Sum,
    series: Arc<Series>,
    stack: Arc<Stack>,
    lags: usize,
    tile: usize,
    periodograms: Periodograms,
    /// Along each tangent, B = W ∂S Wᴴ of every factor, flattened.
    tangents: Vec<Vec<f64>>,
    /// W = L⁻¹ for each wave, where S = L Lᴴ.
    whiteners: Vec<Square>,
}

/// The inverse of the Cholesky factor of a Hermitian matrix.
fn whitener(size: usize, entry: impl Fn(usize, usize) -> c64) -> Option<Square> {
    let mut inverse = Square::default();
    for a in 0..size {
        // Frame a, less its regression on the whitened frames before it.
        let mut row = Row::default();
        let mut variance = entry(a, a).re;
        row[a] = 1.0.into();
        for (b, earlier) in inverse[..a].iter().enumerate() {
            let covariance: c64 = (0..=b).map(|c| entry(a, c) * earlier[c].conj()).sum();
            variance -= covariance.norm_sqr();
            (0..=b).for_each(|c| row[c] -= covariance * earlier[c]);
        }
        let sd = Some(variance.sqrt()).filter(|&sd| sd > 0.0)?;
        inverse[a] = row.map(|weight| weight / sd);
    }
    Some(inverse)
}

/// The last row of W M Wᴴ, from the lower triangle of a Hermitian M.
#[inline(always)]
fn last_row(whitener: &Square, size: usize, entry: impl Fn(usize, usize) -> c64) -> Row {
    let whole = |a: usize, b: usize| {
        if a >= b {
            entry(a, b)
        } else {
            entry(b, a).conj()
        }
    };
    let mut row = Row::default();
    for b in 0..size {
        let mut product = c64::default();
        for (a, weight) in whitener[size - 1][..size].iter().enumerate() {
            product += weight * whole(a, b);
        }
        for c in b..size {
            row[c] += product * whitener[c][b].conj();
        }
    }
    row
}

/// The last row of a Hermitian matrix as 2 `size` − 1 real numbers. The inner
/// product of two is tr(A B), less the same without the last frame.
#[inline]
fn flatten(row: Row, size: usize, out: &mut Vec<f64>, weight: f64) {
    out.push(weight * row[size - 1].re);
    for entry in &row[..size - 1] {
        out.extend([entry.re, entry.im].map(|part| SQRT_2 * weight * part));
    }
}

impl Whittle {
    pub fn new(sum: Sum, series: Arc<Series>, lags: usize, shared: Option<Periodograms>) -> Self {
        let stack = series.stack.clone().expect("the series is on a grid");
        let is_halved = shared.is_some() && stack.grid.lattice.cells() > 2 * TILE * TILE;
        Self {
            stack,
            sum,
            series,
            lags,
            tile: if is_halved { TILE / 2 } else { TILE },
            periodograms: shared.unwrap_or_default(),
            tangents: Vec::new(),
            whiteners: Vec::new(),
        }
    }

    fn periodogram(&self, column: ColRef<'_, f64>) -> Periodogram {
        Periodogram::new(
            &self.stack,
            self.series.steps(),
            self.lags,
            self.tile,
            |row| column[row],
        )
    }

    fn periodograms(&self) -> &[Periodogram] {
        self.periodograms.get().map_or(&[], Vec::as_slice)
    }

    /// The response's.
    fn last(&self) -> &Periodogram {
        self.periodograms().last().expect("X has a response")
    }

    /// S_u(k) = Σ_h A(h) C(h, u) exp(−i k·h), for the taper's overlaps A.
    fn spectrum(&self, kernel: &Kernel, lag: usize) -> Linearised<Vec<c64>> {
        let Periodogram {
            torus,
            doubled,
            overlaps,
            ..
        } = self.last();
        let lattice = &self.stack.grid.lattice;
        let origin = Site::from([0.0; 2]);
        let class = kernel.class(&origin, &origin, lag);
        let parts = kernel.parts();
        // Lags that differ by a tile's side have the same phases.
        let [width, height] = torus.shape;
        let cells = match kernel.is_even(lag) {
            true => torus.distinct_rows() * width,
            false => torus.cells(),
        };
        let mut values = vec![0.0; cells];
        let mut partials = vec![[0.0; 7]; cells * parts];
        let rows = values
            .par_chunks_mut(width)
            .zip(partials.par_chunks_mut(width * parts));
        rows.enumerate().for_each(|(y, (values, partials))| {
            let mut own = vec![[0.0; 7]; parts];
            for (x, (value, sums)) in values
                .iter_mut()
                .zip(partials.chunks_mut(parts))
                .enumerate()
            {
                for [east, north] in [[0, 0], [width, 0], [0, height], [width, height]] {
                    let shift = [x as isize - east as isize, y as isize - north as isize];
                    let overlap = overlaps[doubled.cell(shift)];
                    let site = Site::from(lattice.length([shift[0] as f64, shift[1] as f64]));
                    *value += overlap * kernel.partials_into(&site, &origin, class, &mut own);
                    let sums = sums.as_flattened_mut().iter_mut();
                    sums.zip(own.as_flattened())
                        .for_each(|(sum, own)| *sum += overlap * own);
                }
            }
        });
        let with_noise = |mut values: Vec<f64>, noise: f64| {
            values[0] += if lag == 0 { noise } else { 0.0 };
            torus.mirror(&mut values);
            torus.forward(&values, torus.shape[0])
        };
        let tangent = |tangent: usize| {
            let mut slopes = vec![0.0; cells];
            for part in (0..parts).filter(|&part| kernel.moves(tangent, part)) {
                let numbers = kernel.tangent(tangent, class, part);
                for (slope, partials) in slopes.iter_mut().zip(partials.chunks(parts)) {
                    *slope += linalg::dot(&partials[part], numbers);
                }
            }
            with_noise(slopes, kernel.noise_slope(&origin, tangent))
        };
        Linearised {
            tangents: (0..kernel.tangents()).map(tangent).collect(),
            value: with_noise(values, kernel.noise(&origin)),
        }
    }

    /// Each factor of the likelihood: its wave, the frames up to its own, and
    /// its share of the rows. The first frames of a run have fewer before them.
    fn factors(&self) -> impl Iterator<Item = (usize, usize, f64)> {
        let Periodogram { torus, span, .. } = self.last();
        let mut rows = vec![0.0; *span];
        for run in &self.series.runs {
            for (age, step) in run.clone().enumerate() {
                rows[age.min(span - 1)] += self.series.rows.at(step).len() as f64;
            }
        }
        (1..).zip(rows).flat_map(move |(size, rows)| {
            (0..torus.waves())
                .map(move |k| (k, size, rows * torus.multiplicity(k) / torus.cells() as f64))
        })
    }

    /// W M Wᴴ − `shift` of every factor, flattened and weighted. M's entries
    /// are by wave, size, row and column.
    fn whitened(&self, shift: f64, entry: impl Fn(usize, usize, usize, usize) -> c64) -> Vec<f64> {
        let mut flat = Vec::new();
        self.factors().for_each(|(k, size, share)| {
            let whitener = &self.whiteners[k];
            let entry = |a, b| entry(k, size, a, b);
            // The usual sizes are spelt out, so that their loops are unrolled.
            let mut row = match size {
                1 => last_row(whitener, 1, entry),
                2 => last_row(whitener, 2, entry),
                3 => last_row(whitener, 3, entry),
                _ => last_row(whitener, size, entry),
            };
            row[size - 1] -= shift;
            flatten(row, size, &mut flat, (0.5 * share).sqrt());
        });
        flat
    }

    /// ∂ℓ = ½ Σ_k tr(B (W I Wᴴ − 1)), less the same without the last frame. I
    /// is the sum of these periodograms, times `weight`.
    fn slopes(&self, periodograms: &[Periodogram], weight: f64) -> Vec<f64> {
        let moment = |k, size, a, b| {
            weight
                * periodograms
                    .iter()
                    .map(|own| own.latest(k, size, a, b))
                    .sum::<c64>()
        };
        let excess = self.whitened(1.0, moment);
        self.tangents
            .iter()
            .map(|tangent| dense::dot(tangent, &excess))
            .collect()
    }
}

impl Marginal for Whittle {
    fn evaluate(
        &mut self,
        _: &Linearised<Parameters>,
        _: &Weights,
        _: MatRef<'_, f64>,
    ) -> Result<(f64, Mat<f64>)> {
        Err(input!(
            "Whittle's likelihood gives no residual for each row: set another solver.engine"
        ))
    }

    /// The products between columns are left at zero, so the mean keeps its
    /// least-squares fit. A likelihood that is given the last frames says
    /// little about a mean.
    fn products(
        &mut self,
        at: &Linearised<Parameters>,
        weights: &Weights,
        x: MatRef<'_, f64>,
    ) -> Result<(f64, Mat<f64>)> {
        if self.periodograms().is_empty() {
            // Not under the lock: a thread that waits within this may take up another such fit.
            let found = x
                .col_iter()
                .map(|column| self.periodogram(column))
                .collect();
            self.periodograms.get_or_init(|| found);
        }
        let Periodogram { torus, span, .. } = self.last();
        let (waves, size) = (torus.waves(), *span);
        let kernel = self.sum.kernel(at, size)?.with_noise(&weights.shared);
        let spectra: Vec<_> = (0..size)
            .into_par_iter()
            .map(|lag| self.spectrum(&kernel, lag))
            .collect();
        let whiteners = (0..waves).map(|k| whitener(size, |a, b| spectra[a - b].value[k]));
        self.whiteners = whiteners
            .collect::<Option<_>>()
            .ok_or_else(dense::not_positive_definite)?;

        let tangent = |tangent: usize| {
            let slopes = Vec::from_iter(spectra.iter().map(|own| &own.tangents[tangent][..]));
            self.whitened(0.0, |k, _, a, b| slopes[a - b][k])
        };
        self.tangents = (0..at.tangents.len())
            .into_par_iter()
            .map(tangent)
            .collect();

        let mut log_det = 0.0;
        let mut products = Mat::zeros(x.ncols(), x.ncols());
        for (k, size, share) in self.factors() {
            let whitener = &self.whiteners[k];
            // σ(k) is one over W's last entry.
            log_det -= 2.0 * share * whitener[size - 1][size - 1].re.ln();
            for (j, own) in self.periodograms().iter().enumerate() {
                products[(j, j)] +=
                    share * last_row(whitener, size, |a, b| own.latest(k, size, a, b))[size - 1].re;
            }
        }
        Ok((log_det, products))
    }

    fn gradient(&mut self, residuals: MatRef<'_, f64>) -> Result<Vec<f64>> {
        let periodograms: Vec<_> = residuals
            .col_iter()
            .map(|column| self.periodogram(column))
            .collect();
        Ok(self.slopes(&periodograms, 1.0))
    }

    fn gradient_of(&mut self, x: MatRef<'_, f64>, contrasts: MatRef<'_, f64>) -> Result<Vec<f64>> {
        let weight = contrasts.row(x.ncols() - 1).squared_norm_l2();
        Ok(self.slopes(std::slice::from_ref(self.last()), weight))
    }

    /// Fisher's: ½ Σ_k tr(B B′), less the same without the last frame.
    fn information(&self, _residual: MatRef<'_, f64>) -> Result<Mat<f64>> {
        let count = self.tangents.len();
        Ok(Mat::from_fn(count, count, |i, j| {
            dense::dot(&self.tangents[i], &self.tangents[j])
        }))
    }
}

impl Workspace for Whittle {
    fn diagnostics(&self) -> Diagnostics {
        Diagnostics {
            efficiency: self
                .periodograms()
                .last()
                .map(|own| own.effective_count / self.series.count() as f64),
            ..Diagnostics::default()
        }
    }
}
