//! Vecchia's approximation: each row is conditioned on a few earlier ones, so
//! that C⁻¹ ≈ GᵀG with G sparse.
//!
//! It is a likelihood for covariance families, and a preconditioner for the
//! matrix-free engine.

mod correlated;
mod draws;
mod kriging;
mod neighbours;
mod reweighted;

use std::sync::Arc;

use faer::prelude::*;
use rayon::prelude::*;

use correlated::ByCovariance;
pub use draws::sampler;
pub use kriging::LocalKriging;
use neighbours::{BANDS, Finder, REACH, USUAL, shares};

use super::cost::PAIR_TIME;
use super::{
    Accuracy, Diagnostics, Job, Marginal, Offer, Posterior, Reweighted, Solver, Workspace,
};
use crate::data::Series;
use crate::error::Result;
use crate::latent::Sum;
use crate::latent::kernel::{Derivatives, Kernel, Located};
use crate::likelihood::Weights;
use crate::linalg::packed::Packed;
use crate::linalg::{Linearised, dot};
use crate::parameter::Parameters;

/// Rows are shared among threads in lots of this size, so that sums do not
/// depend on the threads.
const LOT: usize = 256;
/// Scattered rows' neighbours are chosen again if over this share would change.
const STALE: f64 = 0.1;

/// A neighbour is an index and a weight, and a row has its site and two vectors
/// besides.
const BYTES_PER_NEIGHBOUR: f64 = 12.0;
const BYTES_PER_ROW: f64 = 150.0;

fn bytes(rows: f64, neighbours: f64) -> f64 {
    rows * (BYTES_PER_NEIGHBOUR * neighbours + BYTES_PER_ROW)
}

#[derive(Debug)]
pub struct VecchiaSolver;

impl Solver for VecchiaSolver {
    fn name(&self) -> &'static str {
        "vecchia"
    }

    fn takes_any_times(&self) -> bool {
        true
    }

    fn offer(&self, job: &Job) -> Result<Option<Offer>> {
        let count = job.options.neighbours() as f64;
        let rows = job.series.rows.count() as f64;
        let sets = match job.series.targets.count() {
            0 => rows,
            targets => (kriging::WIDER.pow(2) * targets) as f64,
        };
        let offer = Offer::exact(
            "each reading given its nearest earlier ones",
            job.passes() * sets * count * count / 2.0 * PAIR_TIME,
            bytes(rows, count)
                + bytes(
                    job.series.targets.count() as f64,
                    kriging::WIDER as f64 * count,
                ),
        );
        Ok(job.stationary().map(|_| offer.approximate("vecchia")))
    }

    fn marginal(&self, job: &Job) -> Result<Box<dyn Marginal>> {
        Ok(Box::new(Vecchia::of_job(job)))
    }

    fn posterior(&self, job: &Job) -> Result<Box<dyn Posterior>> {
        Ok(Box::new(LocalKriging::new(
            job.sum.clone(),
            job.series.clone(),
            job.options.neighbours(),
        )))
    }
}

/// The rows of a series, with their covariance at the last parameters.
struct Rows {
    sum: Sum,
    series: Arc<Series>,
    located: Vec<Located>,
    kernel: Kernel,
    /// The part of each one's error variance that the kernel lacks, unless all
    /// are zero.
    own: Option<Arc<[f64]>>,
    /// Whether neighbours are chosen by their covariance, and not step by step.
    is_scattered: bool,
}

impl Rows {
    fn new(sum: Sum, series: Arc<Series>) -> Self {
        Self {
            located: sum.located(&series, &series.rows),
            is_scattered: sum.is_on_sphere() || sum.has_offsets,
            sum,
            series,
            kernel: Kernel::default(),
            own: None,
        }
    }

    /// `lags` is how many steps a set may span, if it is chosen step by step.
    fn set(&mut self, at: &Linearised<Parameters>, weights: &Weights, lags: usize) -> Result<()> {
        const WHOLE_LAGS: usize = 8;
        let steps = self.series.longest_run();
        let kernel = match self.is_scattered {
            true if self.sum.has_offsets => Kernel::new(&self.sum, at, 2, Some(steps))?,
            true => Kernel::new(&self.sum, at, WHOLE_LAGS, Some(steps))?,
            false => self.sum.kernel(at, steps.min(lags))?,
        };
        self.kernel = kernel.with_noise(&weights.shared);
        self.own = weights.own.clone();
        Ok(())
    }

    fn own(&self, row: u32) -> f64 {
        self.own.as_ref().map_or(0.0, |own| own[row as usize])
    }

    fn covariance(&self, set: &[u32], into: &mut Packed) {
        into.fill(set.len(), |i, j| {
            let row = &self.located[set[i] as usize];
            let between = self.kernel.covariance(row, &self.located[set[j] as usize]);
            if i == j {
                between + self.kernel.noise(&row.site) + self.own(set[i])
            } else {
                between
            }
        });
    }

    /// Factorises a set's covariance, and keeps the derivatives of
    /// each pair in the order of its entries.
    fn linearise(
        &self,
        set: &[u32],
        factor: &mut Packed,
        pairs: &mut Vec<Derivatives>,
    ) -> Result<()> {
        self.kernel
            .linearise_set(&self.located, set, |row| Some(self.own(row)), factor, pairs);
        factor.factorise()
    }
}

/// Each row's neighbours and then itself, with what gives their covariances.
pub struct Neighbourhoods<'a> {
    pub sets: &'a [Vec<u32>],
    pub located: &'a [Located],
    pub kernel: &'a Kernel,
}

pub struct Vecchia {
    rows: Rows,
    count: usize,
    /// For each band, the share of a row's neighbours that come from its own
    /// step, and whether the covariance decides it.
    shares: [f64; BANDS],
    balanced: bool,
    /// One row in this many has a term, which counts for them all.
    stride: usize,
    /// For each row, its neighbours and then itself, with its row of G on them.
    sets: Vec<Vec<u32>>,
    roots: Vec<Vec<f64>>,
    /// Whether the neighbours have been chosen again since the start of a
    /// search.
    rechosen: bool,
}

impl Vecchia {
    /// Each row gets `count` neighbours, chosen by the drift at the first
    /// parameters.
    pub fn new(sum: Sum, series: Arc<Series>, count: usize) -> Self {
        Self {
            rows: Rows::new(sum, series),
            count,
            shares: [USUAL; BANDS],
            balanced: false,
            stride: 1,
            sets: Vec::new(),
            roots: Vec::new(),
            rechosen: false,
        }
    }

    /// For a job's likelihood.
    pub fn of_job(job: &Job) -> Self {
        let whole = Self::new(
            job.sum.clone(),
            job.series.clone(),
            job.options.neighbours(),
        );
        Self {
            stride: job.options.stride,
            ..whole.balanced()
        }
    }

    /// Takes more care than a preconditioner needs: each step's rows go from
    /// coarse to fine, and the covariance decides how many of a row's
    /// neighbours come from its own step.
    pub fn balanced(self) -> Self {
        Self {
            balanced: true,
            ..self
        }
    }

    /// A row's neighbours, and then itself.
    fn set(&self, finder: &Finder, row: usize, share: f64) -> Vec<u32> {
        [
            finder.earlier(row, &self.rows.located[row], self.count, share),
            vec![row as u32],
        ]
        .concat()
    }

    /// For each band, the share that leaves a sample of its rows the least
    /// variance, which brings the approximation closest to the model. A choice
    /// for each row would make the likelihood jump as the parameters move.
    fn best_shares(&self, finder: &Finder) -> [f64; BANDS] {
        let mut bands: [Vec<usize>; BANDS] = Default::default();
        (0..self.rows.located.len())
            .filter(|_| self.balanced)
            .for_each(|row| bands[finder.band(row)].push(row));
        std::array::from_fn(|band| {
            let rows = &bands[band];
            let shares = shares(band);
            // Σ log sd(row | its neighbours). Up to a constant, that is the
            // Kullback-Leibler divergence of these rows' conditionals.
            let loss = |&share: &f64| {
                let mut factor = Packed::default();
                let log_sd = |&row: &usize| {
                    self.rows
                        .covariance(&self.set(finder, row, share), &mut factor);
                    factor
                        .factorise()
                        .map_or(f64::INFINITY, |()| factor.last_pivot().ln())
                };
                rows.iter()
                    .step_by(rows.len().div_ceil(200) | 1)
                    .map(log_sd)
                    .sum::<f64>()
            };
            let losses: Vec<f64> = shares.par_iter().map(loss).collect();
            // A later share must be better by more than rounding.
            shares[(0..losses.len()).fold(0, |best, k| {
                if losses[k] < losses[best] - 1e-6 {
                    k
                } else {
                    best
                }
            })]
        })
    }

    fn finder(&self) -> Finder<'_> {
        Finder::new(&self.rows.series, &self.rows.kernel, self.balanced)
    }

    /// G x.
    pub fn whiten(&self, x: MatRef<'_, f64>) -> Mat<f64> {
        let entry = |row: usize, j: usize| {
            self.sets[row]
                .iter()
                .zip(&self.roots[row])
                .map(|(&k, root)| root * x[(k as usize, j)])
                .sum()
        };
        Mat::from_fn(self.sets.len(), x.ncols(), entry)
    }

    /// Gᵀ x.
    pub fn whiten_transposed(&self, x: MatRef<'_, f64>) -> Mat<f64> {
        let mut product = Mat::zeros(self.rows.located.len(), x.ncols());
        for j in 0..x.ncols() {
            let column = product.col_as_slice_mut(j);
            for (row, (set, roots)) in self.sets.iter().zip(&self.roots).enumerate() {
                set.iter()
                    .zip(roots)
                    .for_each(|(&k, root)| column[k as usize] += root * x[(row, j)]);
            }
        }
        product
    }

    fn choose_sets(&mut self) {
        let Rows {
            series,
            located,
            kernel,
            ..
        } = &self.rows;
        let mut rows = Vec::from_iter((0..located.len()).step_by(self.stride));
        if self.rows.is_scattered {
            let search = ByCovariance::new(series, located, kernel);
            let set = |row: usize| {
                let earlier = search.around(&located[row], self.count, search.ranks[row]);
                [earlier, vec![row as u32]].concat()
            };
            self.sets = rows.into_par_iter().map(set).collect();
        } else {
            let finder = Finder::new(series, kernel, self.balanced);
            self.shares = self.best_shares(&finder);
            if self.stride > 1 && series.steps() == 1 {
                rows = finder.at_every_scale(rows.len());
            }
            self.sets = rows
                .into_par_iter()
                .map(|row| self.set(&finder, row, self.shares[finder.band(row)]))
                .collect();
        }
    }

    /// The share of their neighbours that some scattered rows would now change.
    fn replaced(&self) -> f64 {
        let Rows {
            series,
            located,
            kernel,
            ..
        } = &self.rows;
        let search = ByCovariance::new(series, located, kernel);
        let sample = || self.sets.iter().step_by(self.sets.len().div_ceil(200) | 1);
        let new = |set: &Vec<u32>| {
            let row = set[set.len() - 1] as usize;
            let now = search.around(&located[row], self.count, search.ranks[row]);
            now.iter().filter(|row| !set.contains(row)).count()
        };
        sample().map(new).sum::<usize>() as f64 / sample().map(Vec::len).sum::<usize>() as f64
    }

    /// The rows that each term stands for.
    fn weight(&self) -> f64 {
        self.rows.located.len() as f64 / self.sets.len().max(1) as f64
    }

    /// Takes new parameters and weights. The neighbours are chosen at the first.
    pub fn neighbourhoods(
        &mut self,
        at: &Linearised<Parameters>,
        weights: &Weights,
    ) -> Result<Neighbourhoods<'_>> {
        self.rows.set(at, weights, REACH)?;
        if self.sets.is_empty() {
            self.choose_sets();
        }
        Ok(Neighbourhoods {
            sets: &self.sets,
            located: &self.rows.located,
            kernel: &self.rows.kernel,
        })
    }

    /// Finds G, and returns log det C.
    pub fn factorise(&mut self, at: &Linearised<Parameters>, weights: &Weights) -> Result<f64> {
        self.neighbourhoods(at, weights)?;
        let mut roots = std::mem::take(&mut self.roots);
        roots.resize(self.sets.len(), Vec::new());
        roots.par_iter_mut().zip(&self.sets).try_for_each_init(
            Packed::default,
            |factor, (roots, set)| {
                self.rows.covariance(set, factor);
                factor.factorise()?;
                // With C = L Lᵀ on the set, the row of G is the last of L⁻¹.
                roots.clear();
                roots.extend((1..=set.len()).map(|k| f64::from(k == set.len())));
                factor.solve_upper(roots);
                Ok(())
            },
        )?;
        self.roots = roots;
        Ok(self.log_det())
    }
}

impl Marginal for Vecchia {
    fn evaluate(
        &mut self,
        at: &Linearised<Parameters>,
        weights: &Weights,
        x: MatRef<'_, f64>,
    ) -> Result<(f64, Mat<f64>)> {
        Ok((self.factorise(at, weights)?, self.solve(x)?))
    }

    /// A row with innovation e = ψᵀy adds zψᵀ + ψzᵀ to twice the weights on dC,
    /// where z = e C⁻¹y − ½(e² + 1)ψ.
    fn gradient(&mut self, residuals: MatRef<'_, f64>) -> Result<Vec<f64>> {
        let lot = |(sets, roots): (&[Vec<u32>], &[Vec<f64>])| {
            let mut sums = self.rows.kernel.sums();
            let mut factor = Packed::default();
            let mut pairs = Vec::new();
            for (set, psi) in sets.iter().zip(roots) {
                self.rows.linearise(set, &mut factor, &mut pairs)?;
                // z is linear in e y and e², so the columns are summed before
                // the one solve.
                let mut z = vec![0.0; set.len()];
                let mut squares = 0.0;
                for y in residuals.col_iter() {
                    // e = ψᵀy, where ψ is the row of G and y is on the set.
                    let innovation: f64 = set
                        .iter()
                        .zip(psi)
                        .map(|(&row, psi)| psi * y[row as usize])
                        .sum();
                    z.iter_mut()
                        .zip(set)
                        .for_each(|(z, &row)| *z += innovation * y[row as usize]);
                    squares += innovation * innovation;
                }
                // z = C⁻¹ (Σ e y) − ½ (Σ e² + 1) ψ, with C the set's.
                factor.solve(&mut z);
                z.iter_mut()
                    .zip(psi)
                    .for_each(|(z, psi)| *z -= 0.5 * (squares + 1.0) * psi);
                // ∂ℓ gains zᵀ (∂C) ψ, summed here over the pairs j ≤ i.
                for ((i, j), derivatives) in Packed::entries(set.len()).zip(&pairs) {
                    let weight = z[i] * psi[j] + if i == j { 0.0 } else { z[j] * psi[i] };
                    self.rows.kernel.accumulate(&mut sums, weight, derivatives);
                }
            }
            Ok(self.rows.kernel.slopes(&sums))
        };
        let lots: Vec<Vec<f64>> = self
            .sets
            .par_chunks(LOT)
            .zip(self.roots.par_chunks(LOT))
            .map(lot)
            .collect::<Result<_>>()?;
        let total =
            |tangent: usize| self.weight() * lots.iter().map(|own| own[tangent]).sum::<f64>();
        Ok((0..self.rows.kernel.tangents()).map(total).collect())
    }

    /// The Fisher information of the conditional densities, from an even sample
    /// of the rows.
    fn information(&self, _: MatRef<'_, f64>) -> Result<Mat<f64>> {
        let count = self.rows.kernel.tangents();
        let most = match self.stride {
            1 if self.rows.is_scattered => 2000,
            1 => 4000,
            _ => 600,
        };
        let stride = self.sets.len().div_ceil(most) | 1;
        let one = |(factor, pairs): &mut (Packed, Vec<_>), (set, psi): (&Vec<u32>, &Vec<f64>)| {
            self.rows.linearise(set, factor, pairs)?;
            // w_k = L⁻¹ (∂C/∂θ_k) ψ, for C = L Lᵀ on the set.
            let mut products = vec![vec![0.0; set.len()]; count];
            let mut slopes = vec![0.0; count];
            for ((i, j), derivatives) in Packed::entries(set.len()).zip(&*pairs) {
                self.rows.kernel.slopes_of(derivatives, &mut slopes);
                for (product, slope) in products.iter_mut().zip(&slopes) {
                    product[i] += slope * psi[j];
                    product[j] += if i == j { 0.0 } else { slope * psi[i] };
                }
            }
            for product in &mut products {
                factor.solve_lower(product);
                // The last entry is the slope of the conditional variance's
                // logarithm, whose square counts half.
                product[set.len() - 1] *= 0.5_f64.sqrt();
            }
            // I_kl = w_kᵀ w_l.
            Ok(Mat::from_fn(count, count, |k, l| {
                dot(&products[k], &products[l])
            }))
        };
        let parts: Vec<Mat<f64>> = self
            .sets
            .par_iter()
            .zip(&self.roots)
            .step_by(stride)
            .map_init(Default::default, one)
            .collect::<Result<_>>()?;
        Ok(Scale(self.rows.located.len() as f64 / parts.len() as f64)
            * parts
                .into_iter()
                .fold(Mat::zeros(count, count), |sum, part| sum + part))
    }
}

impl Workspace for Vecchia {
    fn diagnostics(&self) -> Diagnostics {
        Diagnostics {
            efficiency: Some(self.weight().recip()),
            ..Diagnostics::default()
        }
    }

    /// Near the maximum, the neighbours are chosen once more, for the drift and
    /// the correlations that have been found.
    fn refine(&mut self, accuracy: Accuracy) -> bool {
        let again = accuracy == Accuracy::Search
            && !std::mem::replace(&mut self.rechosen, true)
            && match self.rows.is_scattered {
                true => self.replaced() > STALE,
                false => {
                    let lag = self.rows.series.longest_run().min(2) - 1;
                    self.rows.kernel.shift(lag) != [0.0; 2]
                        || self.best_shares(&self.finder()) != self.shares
                }
            };
        if again {
            self.sets.clear();
        }
        again
    }
}
