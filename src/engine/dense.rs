//! A stationary covariance between all pairs of rows, for small records of any shape.

use std::ops::Range;
use std::sync::Arc;

use faer::prelude::*;
use rayon::prelude::*;

use super::{Engine, Stationary, average_information};
use crate::data::{Series, Site};
use crate::error::Result;
use crate::kernel::{Kernel, Partials};
use crate::linalg::{Linearised, dense};
use crate::parameters::Parameters;

pub struct Dense {
    family: Arc<dyn Stationary>,
    series: Arc<Series>,
    /// The step and the site of each row.
    rows: Vec<(usize, Site)>,
    kernel: Kernel,
    /// The Cholesky factor of each run's covariance.
    factors: Vec<Mat<f64>>,
}

impl Dense {
    pub fn new(family: Arc<dyn Stationary>, series: Arc<Series>) -> Self {
        let rows = series.located(&series.rows);
        Self { family, series, rows, kernel: Kernel::default(), factors: Vec::new() }
    }

    /// The rows of each run.
    fn runs(&self) -> Vec<Range<usize>> {
        self.series.runs.iter().map(|run| self.series.rows.during(run.clone())).collect()
    }

    /// Calls `visit(j, class, partials)` for each row j from `first` to i.
    fn pairs(&self, first: usize, i: usize, mut visit: impl FnMut(usize, usize, &Partials)) {
        for j in first..=i {
            let ((step, site), (earlier, other)) = (&self.rows[i], &self.rows[j]);
            let class = self.kernel.class(site, other, step - earlier);
            visit(j, class, &self.kernel.with_partials(site, other, class, i == j).1);
        }
    }

    fn tangent_products(&self, x: &[f64]) -> Vec<Mat<f64>> {
        let count = self.kernel.tangents();
        let zeros = || Mat::<f64>::zeros(count, x.len());
        let rows: Vec<(usize, usize)> =
            self.runs().into_iter().flat_map(|run| run.clone().map(move |i| (run.start, i))).collect();
        let add = |mut sums: Mat<f64>, &(first, i): &(usize, usize)| {
            self.pairs(first, i, |j, class, partials| {
                for k in 0..count {
                    let slope = self.kernel.slope(partials, class, k);
                    sums[(k, i)] += slope * x[j];
                    sums[(k, j)] += if i == j { 0.0 } else { slope * x[i] };
                }
            });
            sums
        };
        let sums = rows.par_iter().with_min_len(256).fold(zeros, add).reduce(zeros, |a, b| a + b);
        (0..count).map(|k| sums.subrows(k, 1).transpose().to_owned()).collect()
    }

    /// Applies `act(run, targets, Cov(the run's rows, targets))` to the targets, some at a time, in order.
    fn with_targets<U: Send>(&self, act: impl Fn(usize, &[(usize, Site)], Mat<f64>) -> U + Sync) -> Vec<U> {
        const LOT: usize = 128;
        let (series, runs) = (&self.series, self.runs());
        let targets = series.located(&series.targets);
        let lots = |(run, steps): (usize, &Range<usize>)| {
            targets[series.targets.during(steps.clone())].chunks(LOT).map(move |lot| (run, lot))
        };
        let lots: Vec<_> = series.runs.iter().enumerate().flat_map(lots).collect();
        let cross = |&(run, lot): &(usize, &[(usize, Site)])| {
            let rows = &self.rows[runs[run].clone()];
            act(run, lot, Mat::from_fn(rows.len(), lot.len(), |i, k| self.kernel.between(&rows[i], &lot[k])))
        };
        lots.par_iter().map(cross).collect()
    }
}

impl Engine for Dense {
    fn factorise(&mut self, at: &Linearised<Parameters>) -> Result<f64> {
        self.kernel = self.family.kernel(at, self.series.longest_run());
        let factor = |run: Range<usize>| {
            let (rows, mut covariance) = (&self.rows[run.clone()], Mat::zeros(run.len(), run.len()));
            covariance.par_col_iter_mut().enumerate().for_each(|(j, mut column)| {
                (j..rows.len()).for_each(|i| column[i] = self.kernel.between(&rows[i], &rows[j]));
                column[j] += self.kernel.nugget(&rows[j].1) + self.series.variance(run.start + j);
            });
            Ok((dense::cholesky(covariance.as_mut())?, covariance))
        };
        let log_dets: Vec<f64>;
        (log_dets, self.factors) = self.runs().into_par_iter().map(factor).collect::<Result<_>>()?;
        Ok(log_dets.iter().sum())
    }

    fn solve(&self, x: MatRef<'_, f64>) -> Result<Mat<f64>> {
        let mut solution = x.to_owned();
        self.runs()
            .into_iter()
            .zip(&self.factors)
            .for_each(|(run, factor)| dense::solve(factor.as_ref(), solution.get_mut(run, ..)));
        Ok(solution)
    }

    fn gradient(&mut self, residual: MatRef<'_, f64>) -> Result<Vec<f64>> {
        let weights = self.solve(residual)?;
        let (weights, zeros) = (weights.col_as_slice(0), || self.kernel.sums());
        let of_run = |(run, factor): (Range<usize>, &Mat<f64>)| {
            let inverse = dense::invert(factor.as_ref());
            let add = |mut sums: Vec<Partials>, i: usize| {
                self.pairs(run.start, i, |j, class, partials| {
                    let weight = weights[i] * weights[j] - inverse[(j - run.start, i - run.start)];
                    sums[class].add(if i == j { 0.5 * weight } else { weight }, partials);
                });
                sums
            };
            run.clone().into_par_iter().fold(zeros, add).reduce(zeros, Partials::sum)
        };
        Ok(self
            .kernel
            .slopes(&self.runs().into_par_iter().zip(&self.factors).map(of_run).reduce(zeros, Partials::sum)))
    }

    fn information(&self, residual: MatRef<'_, f64>) -> Result<Mat<f64>> {
        average_information(self, residual, |weights| {
            self.tangent_products(weights.to_owned().col_as_slice(0))
        })
    }

    fn means(&self, x: MatRef<'_, f64>) -> Result<Mat<f64>> {
        let (weights, runs) = (self.solve(x)?, self.runs());
        let lots = self.with_targets(|run, _, cross| {
            dense::product(cross.transpose(), weights.get(runs[run].clone(), ..))
        });
        Ok(dense::stack(&lots, x.ncols()))
    }

    fn variances(&mut self) -> Result<Vec<f64>> {
        let lots = self.with_targets(|run, targets, mut cross| {
            dense::solve_lower(self.factors[run].as_ref(), cross.as_mut());
            let each = targets.iter().zip(cross.col_iter());
            each.map(|(target, explained)| self.kernel.between(target, target) - explained.squared_norm_l2())
                .collect::<Vec<_>>()
        });
        Ok(lots.concat())
    }
}
