//! A stationary covariance between all pairs of rows, for small records of any
//! shape.

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use faer::prelude::*;
use rayon::prelude::*;

use super::cost::{DENSE_RATE, NUMBER, PAIR_TIME};
use super::{Job, Marginal, Offer, Posterior, Reweighted, Solver, Workspace, average_information};
use crate::data::Series;
use crate::error::Result;
use crate::latent::Sum;
use crate::latent::kernel::{Derivatives, Kernel, Located, Partials};
use crate::likelihood::Weights;
use crate::linalg::{Linearised, dense};
use crate::parameter::Parameters;

#[derive(Debug)]
pub struct DenseSolver;

impl Solver for DenseSolver {
    fn name(&self) -> &'static str {
        "cholesky"
    }

    fn takes_any_times(&self) -> bool {
        true
    }

    fn offer(&self, job: &Job) -> Result<Option<Offer>> {
        let mut offer = Offer::exact("dense covariance of all pairs", 0.0, 0.0);
        for run in job.runs() {
            let [rows, targets] = [&job.series.rows, &job.series.targets]
                .map(|schedule| schedule.during(run.clone()).len() as f64);
            // The factor takes n³/3 flops and n²/2 covariances, and each target
            // n² and about 1.5 n.
            offer.seconds += job.passes()
                * (rows / 3.0 + targets)
                * rows
                * (rows / DENSE_RATE + 1.5 * PAIR_TIME);
            offer.bytes += NUMBER * job.passes() * rows * rows;
        }
        Ok(job.stationary().map(|_| offer))
    }

    fn marginal(&self, job: &Job) -> Result<Box<dyn Marginal>> {
        Ok(Box::new(Dense::new(job.sum.clone(), job.series.clone())))
    }

    fn posterior(&self, job: &Job) -> Result<Box<dyn Posterior>> {
        Ok(Box::new(Dense::new(job.sum.clone(), job.series.clone())))
    }
}

pub struct Dense {
    sum: Sum,
    series: Arc<Series>,
    rows: Vec<Located>,
    kernel: Kernel,
    /// The Cholesky factor of each run's covariance.
    factors: Vec<Mat<f64>>,
    log_det: f64,
    /// The diagonal of D.
    errors: Vec<f64>,
    /// Cov(rows, targets) for each lot of targets, if they are few enough to keep. An
    /// ensemble needs them for every few members.
    crosses: Vec<OnceLock<Mat<f64>>>,
}

/// Targets are taken this many at a time.
const LOT: usize = 128;
/// The most covariances with targets that are kept.
const MOST_KEPT: usize = 10_000_000;

impl Dense {
    pub fn new(sum: Sum, series: Arc<Series>) -> Self {
        let rows = sum.located(&series, &series.rows);
        Self {
            sum,
            series,
            rows,
            kernel: Kernel::default(),
            factors: Vec::new(),
            log_det: 0.0,
            errors: Vec::new(),
            crosses: Vec::new(),
        }
    }

    /// The rows of each run.
    fn runs(&self) -> Vec<Range<usize>> {
        self.series
            .runs
            .iter()
            .map(|run| self.series.rows.during(run.clone()))
            .collect()
    }

    /// Calls `visit(j, derivatives)` for each row j from `first` to i.
    fn pairs(&self, first: usize, i: usize, mut visit: impl FnMut(usize, &Derivatives)) {
        let mut derivatives = Derivatives::default();
        for j in first..=i {
            self.kernel
                .linearised(&self.rows[i], &self.rows[j], i == j, &mut derivatives);
            visit(j, &derivatives);
        }
    }

    fn slopes_times(&self, x: &[f64]) -> Vec<Mat<f64>> {
        let count = self.kernel.tangents();
        let zeros = || Mat::<f64>::zeros(count, x.len());
        let rows: Vec<(usize, usize)> = self
            .runs()
            .into_iter()
            .flat_map(|run| run.clone().map(move |i| (run.start, i)))
            .collect();
        let add = |mut sums: Mat<f64>, &(first, i): &(usize, usize)| {
            let mut slopes = vec![0.0; count];
            self.pairs(first, i, |j, derivatives| {
                self.kernel.slopes_of(derivatives, &mut slopes);
                for (k, slope) in slopes.iter().enumerate() {
                    // (∂C x)_i = Σ_j ∂C_ij x_j, from the pairs with j ≤ i.

                    sums[(k, i)] += slope * x[j];
                    sums[(k, j)] += if i == j { 0.0 } else { slope * x[i] };
                }
            });
            sums
        };
        let sums = rows
            .par_iter()
            .with_min_len(256)
            .fold(zeros, add)
            .reduce(zeros, |a, b| a + b);
        (0..count)
            .map(|k| sums.subrows(k, 1).transpose().to_owned())
            .collect()
    }

    /// Applies `act(run, targets, Cov(the run's rows, targets))` to the
    /// targets, some at a time, in order.
    fn with_targets<U: Send>(
        &self,
        act: impl Fn(usize, &[Located], MatRef<'_, f64>) -> U + Sync,
    ) -> Vec<U> {
        let series = &self.series;
        let runs = self.runs();
        let targets = self.sum.located(series, &series.targets);
        let lots = |(run, steps): (usize, &Range<usize>)| {
            targets[series.targets.during(steps.clone())]
                .chunks(LOT)
                .map(move |lot| (run, lot))
        };
        let lots: Vec<_> = series.runs.iter().enumerate().flat_map(lots).collect();
        let of_lot = |(number, &(run, lot)): (usize, &(usize, &[Located]))| {
            let rows = &self.rows[runs[run].clone()];
            let cross = || {
                Mat::from_fn(rows.len(), lot.len(), |i, k| {
                    self.kernel.covariance(&rows[i], &lot[k])
                })
            };
            match self.crosses.get(number) {
                Some(kept) => act(run, lot, kept.get_or_init(cross).as_ref()),
                None => act(run, lot, cross().as_ref()),
            }
        };
        lots.par_iter().enumerate().map(of_lot).collect()
    }
}

impl Reweighted for Dense {
    fn reweigh(&mut self, at: &Linearised<Parameters>, weights: &Weights) -> Result<()> {
        self.crosses.clear();
        self.errors = (0..self.rows.len())
            .map(|row| weights.variance(row))
            .collect();
        self.kernel = self
            .sum
            .kernel(at, self.series.longest_run())?
            .with_noise(&weights.shared);
        let factor = |run: Range<usize>| {
            let rows = &self.rows[run.clone()];
            let mut covariance = Mat::zeros(run.len(), run.len());
            covariance
                .par_col_iter_mut()
                .enumerate()
                .for_each(|(j, mut column)| {
                    // C_ij = Cov(row i, row j) + D_ii δ_ij, for i ≥ j.
                    (j..rows.len())
                        .for_each(|i| column[i] = self.kernel.covariance(&rows[i], &rows[j]));
                    column[j] += weights.variance(run.start + j);
                });
            Ok((dense::cholesky(covariance.as_mut())?, covariance))
        };
        let log_dets: Vec<f64>;
        (log_dets, self.factors) = self
            .runs()
            .into_par_iter()
            .map(factor)
            .collect::<Result<_>>()?;
        // Runs are independent, so C is block diagonal.
        self.log_det = log_dets.iter().sum();
        Ok(())
    }

    fn log_det(&mut self) -> f64 {
        self.log_det
    }

    fn row_variances(&mut self) -> Result<Vec<f64>> {
        let of_run = |factor: &Mat<f64>| {
            Vec::from_iter(
                dense::invert(factor.as_ref())
                    .diagonal()
                    .column_vector()
                    .iter()
                    .copied(),
            )
        };
        // K − K C⁻¹K = D − D C⁻¹D.
        let inverse = self.factors.iter().flat_map(of_run);
        Ok(inverse
            .zip(&self.errors)
            .map(|(c, d)| (d - d * d * c).max(0.0))
            .collect())
    }

    fn tangent_products(&self, x: MatRef<'_, f64>) -> Result<Vec<Mat<f64>>> {
        Ok(self.slopes_times(x.to_owned().col_as_slice(0)))
    }

    fn solve(&self, x: MatRef<'_, f64>) -> Result<Mat<f64>> {
        let mut solution = x.to_owned();
        self.runs()
            .into_iter()
            .zip(&self.factors)
            .for_each(|(run, factor)| dense::solve(factor.as_ref(), solution.get_mut(run, ..)));
        Ok(solution)
    }
}

impl Workspace for Dense {}

impl Marginal for Dense {
    fn evaluate(
        &mut self,
        at: &Linearised<Parameters>,
        weights: &Weights,
        x: MatRef<'_, f64>,
    ) -> Result<(f64, Mat<f64>)> {
        self.reweigh(at, weights)?;
        Ok((self.log_det, self.solve(x)?))
    }

    /// ∂ℓ = ½ tr((ααᵀ − C⁻¹) ∂C), where α = C⁻¹R.
    fn gradient(&mut self, residuals: MatRef<'_, f64>) -> Result<Vec<f64>> {
        let alpha = self.solve(residuals)?;
        let zeros = || self.kernel.sums();
        let of_run = |(run, factor): (Range<usize>, &Mat<f64>)| {
            // C⁻¹ − ααᵀ.
            let mut excess = dense::invert(factor.as_ref());
            let own = alpha.get(run.clone(), ..);
            dense::add_product(excess.as_mut(), -1.0, own, own.transpose());
            let add = |mut sums: Vec<Partials>, i: usize| {
                self.pairs(run.start, i, |j, derivatives| {
                    // ∂ℓ = Σ_(j < i) w_ij ∂C_ij + ½ Σ_i w_ii ∂C_ii, with
                    // w = ααᵀ − C⁻¹.
                    let weight = -excess[(j - run.start, i - run.start)];
                    let weight = if i == j { 0.5 * weight } else { weight };
                    self.kernel.accumulate(&mut sums, weight, derivatives);
                });
                sums
            };
            run.clone()
                .into_par_iter()
                .fold(zeros, add)
                .reduce(zeros, Partials::sum)
        };
        Ok(self.kernel.slopes(
            &self
                .runs()
                .into_par_iter()
                .zip(&self.factors)
                .map(of_run)
                .reduce(zeros, Partials::sum),
        ))
    }

    fn information(&self, residual: MatRef<'_, f64>) -> Result<Mat<f64>> {
        average_information(|x| self.solve(x), residual, |x| self.tangent_products(x))
    }
}

impl Posterior for Dense {
    fn condition(&mut self, at: &Parameters, weights: &Weights) -> Result<()> {
        self.reweigh(&Linearised::constant(at.clone()), weights)?;
        let targets = self.series.targets.count();
        if self.rows.len() * targets <= MOST_KEPT {
            self.crosses = vec![OnceLock::new(); targets / LOT + self.series.runs.len()];
        }
        Ok(())
    }

    fn means(&self, x: MatRef<'_, f64>) -> Result<Mat<f64>> {
        let weights = self.solve(x)?;
        let runs = self.runs();
        let lots = self.with_targets(|run, _, cross| {
            // cᵀ C⁻¹ x, where c = Cov(rows, target).
            dense::product(cross.transpose(), weights.get(runs[run].clone(), ..))
        });
        Ok(dense::stack(&lots, x.ncols()))
    }

    fn variances(&mut self) -> Result<Vec<f64>> {
        let lots = self.with_targets(|run, targets, cross| {
            let mut cross = cross.to_owned();
            // Var(target) − cᵀC⁻¹c = Var(target) − ‖L⁻¹c‖², for C = L Lᵀ.
            dense::solve_lower(self.factors[run].as_ref(), cross.as_mut());
            let each = targets.iter().zip(cross.col_iter());
            each.map(|(target, explained)| {
                self.kernel.covariance(target, target) - explained.squared_norm_l2()
            })
            .collect::<Vec<_>>()
        });
        Ok(lots.concat())
    }
}
