//! Vecchia's approximation: each row is conditioned on a few earlier ones, so that C⁻¹ ≈ GᵀG with G sparse.
//!
//! It is a likelihood for covariance families, and a preconditioner for the matrix-free engine.

mod neighbours;

use std::sync::Arc;

use faer::prelude::*;
use rayon::prelude::*;

use neighbours::{BANDS, Finder, REACH, USUAL, shares};

use super::{Accuracy, Doubts, Engine, Stationary};
use crate::data::{Series, Site};
use crate::error::Result;
use crate::kernel::{Kernel, Partials};
use crate::linalg::packed::Packed;
use crate::linalg::{Linearised, dense, dot};
use crate::parameters::Parameters;

/// Rows are shared among threads in lots of this size, so that sums do not depend on the threads.
const LOT: usize = 512;

pub struct Vecchia {
    family: Arc<dyn Stationary>,
    series: Arc<Series>,
    rows: Vec<(usize, Site)>,
    count: usize,
    /// For each band, the share of a row's neighbours that come from its own step, and whether the covariance decides it.
    shares: [f64; BANDS],
    balanced: bool,
    kernel: Kernel,
    /// For each row, its neighbours and then itself, with its row of G on them.
    sets: Vec<Vec<u32>>,
    roots: Vec<Vec<f64>>,
    /// Whether the neighbours have been chosen again since the start of a search.
    rechosen: bool,
}

impl Vecchia {
    /// Each row gets `count` neighbours, chosen by the drift at the first parameters.
    pub fn new(family: Arc<dyn Stationary>, series: Arc<Series>, count: usize) -> Self {
        let rows = series.located(&series.rows);
        Self {
            family,
            series,
            rows,
            count,
            shares: [USUAL; BANDS],
            balanced: false,
            kernel: Kernel::default(),
            sets: Vec::new(),
            roots: Vec::new(),
            rechosen: false,
        }
    }

    /// Takes more care than a preconditioner needs: each step's rows go from coarse to fine, and the covariance decides
    /// how many of a row's neighbours come from its own step.
    pub fn balanced(self) -> Self {
        Self { balanced: true, ..self }
    }

    /// A row's neighbours, and then itself.
    fn set(&self, finder: &Finder, row: usize, share: f64) -> Vec<u32> {
        [finder.earlier(row, self.rows[row], self.count, share), vec![row as u32]].concat()
    }

    /// For each band, the share that leaves a sample of its rows the least variance, which brings the approximation
    /// closest to the model. A choice for each row would make the likelihood jump as the parameters move.
    fn best_shares(&self, finder: &Finder) -> [f64; BANDS] {
        let mut bands: [Vec<usize>; BANDS] = Default::default();
        (0..self.rows.len()).filter(|_| self.balanced).for_each(|row| bands[finder.band(row)].push(row));
        std::array::from_fn(|band| {
            let (rows, shares) = (&bands[band], shares(band));
            let loss = |&share: &f64| {
                let mut factor = Packed::default();
                let log_sd = |&row: &usize| {
                    self.covariance(&self.set(finder, row, share), &mut factor);
                    factor.factorise().map_or(f64::INFINITY, |()| factor.last_pivot().ln())
                };
                rows.iter().step_by(rows.len().div_ceil(200) | 1).map(log_sd).sum::<f64>()
            };
            let losses: Vec<f64> = shares.par_iter().map(loss).collect();
            // A later share must be better by more than rounding.
            shares
                [(0..losses.len()).fold(0, |best, k| if losses[k] < losses[best] - 1e-6 { k } else { best })]
        })
    }

    fn covariance(&self, set: &[u32], into: &mut Packed) {
        into.fill(set.len(), |i, j| {
            let between = self.kernel.between(&self.rows[set[i] as usize], &self.rows[set[j] as usize]);
            if i == j {
                between
                    + self.kernel.nugget(&self.rows[set[i] as usize].1)
                    + self.series.variance(set[i] as usize)
            } else {
                between
            }
        });
    }

    /// The covariance of two members of a set, its partial derivatives, and their class.
    fn pair(&self, set: &[u32], i: usize, j: usize) -> (f64, Partials, usize) {
        let (a, b) = (&self.rows[set[i] as usize], &self.rows[set[j] as usize]);
        let (later, earlier) = if a.0 >= b.0 { (a, b) } else { (b, a) };
        let class = self.kernel.class(&later.1, &earlier.1, later.0 - earlier.0);
        let (value, partials) = self.kernel.with_partials(&later.1, &earlier.1, class, i == j);
        (value + if i == j { self.series.variance(set[i] as usize) } else { 0.0 }, partials, class)
    }

    /// Factorises a set's covariance, and keeps the partials of each pair in the order of its entries.
    fn linearise(&self, set: &[u32], factor: &mut Packed, pairs: &mut Vec<(Partials, usize)>) -> Result<()> {
        pairs.clear();
        factor.fill(set.len(), |i, j| {
            let (value, partials, class) = self.pair(set, i, j);
            pairs.push((partials, class));
            value
        });
        factor.factorise()
    }

    /// G x.
    pub fn whiten(&self, x: MatRef<'_, f64>) -> Mat<f64> {
        let entry = |row: usize, j: usize| {
            self.sets[row].iter().zip(&self.roots[row]).map(|(&k, root)| root * x[(k as usize, j)]).sum()
        };
        Mat::from_fn(x.nrows(), x.ncols(), entry)
    }

    /// Gᵀ x.
    pub fn whiten_transposed(&self, x: MatRef<'_, f64>) -> Mat<f64> {
        let mut product = Mat::zeros(x.nrows(), x.ncols());
        for j in 0..x.ncols() {
            let column = product.col_as_slice_mut(j);
            for (row, (set, roots)) in self.sets.iter().zip(&self.roots).enumerate() {
                set.iter().zip(roots).for_each(|(&k, root)| column[k as usize] += root * x[(row, j)]);
            }
        }
        product
    }

    /// For each target, `finish(its neighbours, their kriging weights, the variance left)`.
    fn krige<U: Send>(&self, finish: impl Fn(&[u32], &[f64], f64) -> U + Sync) -> Result<Vec<U>> {
        let finder = Finder::new(&self.series, &self.kernel, false);
        let targets = self.series.located(&self.series.targets);
        let one = |factor: &mut Packed, target: &(usize, Site)| {
            let set = finder.around(*target, 3 * self.count);
            self.covariance(&set, factor);
            factor.factorise()?;
            let mut weights: Vec<f64> =
                set.iter().map(|&row| self.kernel.between(target, &self.rows[row as usize])).collect();
            factor.solve_lower(&mut weights);
            let variance = self.kernel.between(target, target) - dot(&weights, &weights);
            factor.solve_upper(&mut weights);
            Ok(finish(&set, &weights, variance))
        };
        targets.par_iter().map_init(Packed::default, one).collect()
    }
}

impl Engine for Vecchia {
    fn factorise(&mut self, at: &Linearised<Parameters>) -> Result<f64> {
        self.kernel = self.family.kernel(
            at,
            self.series.longest_run().min(if self.series.targets.count() > 0 { 2 * REACH } else { REACH }),
        );
        if self.series.targets.count() > 0 {
            return Ok(0.0);
        }
        if self.sets.is_empty() {
            let finder = Finder::new(&self.series, &self.kernel, self.balanced);
            self.shares = self.best_shares(&finder);
            let set = |row: usize| self.set(&finder, row, self.shares[finder.band(row)]);
            self.sets = (0..self.rows.len()).into_par_iter().map(set).collect();
        }
        let mut roots = std::mem::take(&mut self.roots);
        roots.resize(self.sets.len(), Vec::new());
        roots.par_iter_mut().zip(&self.sets).try_for_each_init(Packed::default, |factor, (roots, set)| {
            self.covariance(set, factor);
            factor.factorise()?;
            roots.clear();
            roots.extend((1..=set.len()).map(|k| f64::from(k == set.len())));
            factor.solve_upper(roots);
            Ok(())
        })?;
        self.roots = roots;
        Ok(self.roots.iter().map(|roots| -2.0 * roots[roots.len() - 1].ln()).sum())
    }

    fn solve(&self, x: MatRef<'_, f64>) -> Result<Mat<f64>> {
        Ok(self.whiten_transposed(self.whiten(x).as_ref()))
    }

    /// A row with innovation e = ψᵀy adds zψᵀ + ψzᵀ to twice the weights on dC, where z = e C⁻¹y − ½(e² + 1)ψ.
    fn gradient(&mut self, residual: MatRef<'_, f64>) -> Result<Vec<f64>> {
        let lot = |(sets, roots): (&[Vec<u32>], &[Vec<f64>])| {
            let (mut sums, mut factor, mut pairs) = (self.kernel.sums(), Packed::default(), Vec::new());
            for (set, psi) in sets.iter().zip(roots) {
                self.linearise(set, &mut factor, &mut pairs)?;
                let mut z: Vec<f64> = set.iter().map(|&row| residual[(row as usize, 0)]).collect();
                factor.solve_lower(&mut z);
                let innovation = z[set.len() - 1];
                factor.solve_upper(&mut z);
                z.iter_mut()
                    .zip(psi)
                    .for_each(|(z, psi)| *z = innovation * *z - 0.5 * (innovation * innovation + 1.0) * psi);
                for ((i, j), (partials, class)) in Packed::entries(set.len()).zip(&pairs) {
                    sums[*class].add(z[i] * psi[j] + if i == j { 0.0 } else { z[j] * psi[i] }, partials);
                }
            }
            Ok(sums)
        };
        let lots: Vec<_> =
            self.sets.par_chunks(LOT).zip(self.roots.par_chunks(LOT)).map(lot).collect::<Result<_>>()?;
        Ok(self.kernel.slopes(&lots.into_iter().reduce(Partials::sum).unwrap_or_default()))
    }

    /// The Fisher information of the conditional densities, from an even sample of the rows.
    fn information(&self, _: MatRef<'_, f64>) -> Result<Mat<f64>> {
        let (count, stride) = (self.kernel.tangents(), self.sets.len().div_ceil(4000) | 1);
        let one = |(factor, pairs): &mut (Packed, Vec<_>), (set, psi): (&Vec<u32>, &Vec<f64>)| {
            self.linearise(set, factor, pairs)?;
            let whitened = |tangent: usize| {
                let mut product = vec![0.0; set.len()];
                for ((i, j), (partials, class)) in Packed::entries(set.len()).zip(&*pairs) {
                    let slope = self.kernel.slope(partials, *class, tangent);
                    product[i] += slope * psi[j];
                    product[j] += if i == j { 0.0 } else { slope * psi[i] };
                }
                factor.solve_lower(&mut product);
                product[set.len() - 1] *= 0.5_f64.sqrt();
                product
            };
            let products: Vec<Vec<f64>> = (0..count).map(whitened).collect();
            Ok(Mat::from_fn(count, count, |k, l| dot(&products[k], &products[l])))
        };
        let parts: Vec<Mat<f64>> = self
            .sets
            .par_iter()
            .zip(&self.roots)
            .step_by(stride)
            .map_init(Default::default, one)
            .collect::<Result<_>>()?;
        Ok(Scale(self.sets.len() as f64 / parts.len() as f64)
            * parts.into_iter().fold(Mat::zeros(count, count), |sum, part| sum + part))
    }

    fn means(&self, x: MatRef<'_, f64>) -> Result<Mat<f64>> {
        let row = |set: &[u32], weights: &[f64], _| {
            Mat::from_fn(1, x.ncols(), |_, j| {
                set.iter().zip(weights).map(|(&k, weight)| weight * x[(k as usize, j)]).sum()
            })
        };
        Ok(dense::stack(&self.krige(row)?, x.ncols()))
    }

    fn variances(&mut self) -> Result<Vec<f64>> {
        self.krige(|_, _, variance| variance)
    }

    /// Near the maximum, the neighbours are chosen once more, for the drift and the correlations that have been found.
    fn sharpen(&mut self, accuracy: Accuracy) -> bool {
        let again = accuracy == Accuracy::Search
            && !std::mem::replace(&mut self.rechosen, true)
            && (self.kernel.shift(self.series.longest_run().min(2) - 1) != [0.0; 2]
                || self.best_shares(&Finder::new(&self.series, &self.kernel, self.balanced)) != self.shares);
        if again {
            self.sets.clear();
        }
        again
    }

    fn doubts(&self) -> Doubts {
        let nearby = format!(
            "each target was kriged from its {} nearest readings (solver.neighbours)",
            3 * self.count
        );
        Doubts { shortfall: (self.series.targets.count() > 0).then_some(nearby), ..Doubts::default() }
    }
}
