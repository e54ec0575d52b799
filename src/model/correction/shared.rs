//! The first stage: a regression of the model's errors that all the stations
//! share.

use std::ops::Range;

use faer::prelude::*;

use super::predictors::{Errors, Predictors};
use crate::error::Result;
use crate::linalg::{dense, t_statistic};

/// The penalties to choose among, as multiples of the errors' sum of squares.
const PENALTIES: [f64; 6] = [100.0, 10.0, 1.0, 0.1, 1e-2, 1e-3];
/// A record holds few independent running means, so their gain must be this
/// many standard errors.
const CLEARLY: f64 = 2.0;

/// A row for each origin and station. The columns are in two halves: a
/// station's departure from its variable's mean, and that mean. Each half has
/// the model's forecast, each lag, and then each running mean.
pub struct Design {
    columns: Mat<f64>,
    stations: usize,
    networks: Vec<Vec<usize>>,
    /// The columns of a half before its running means.
    recent: usize,
}

pub struct Fitted {
    pub coefficients: Vec<f64>,
    /// Those that put an autoregression in the place of the model's forecast.
    pub plain: Vec<f64>,
    /// The prediction of each fold from the others.
    pub held_out: Mat<f64>,
}

impl Design {
    pub fn new(predictors: &Predictors) -> Self {
        let Predictors {
            stations,
            windows,
            means,
            ..
        } = predictors;
        let lags = windows.nrows() / stations;
        let mut design = Self {
            columns: Mat::zeros(stations * windows.ncols(), 2 * (1 + lags + means.len())),
            stations: *stations,
            networks: predictors.networks.clone(),
            recent: 1 + lags,
        };
        let past = (0..lags).map(|lag| windows.subrows(lag * stations, *stations));
        for (pair, values) in (1..).zip(past.chain(means.iter().map(Mat::as_ref))) {
            design.set(pair, values);
        }
        design
    }

    fn half(&self) -> usize {
        self.columns.ncols() / 2
    }

    fn set(&mut self, pair: usize, values: MatRef<'_, f64>) {
        let half = self.half();
        let (departures, means) = self.columns.as_mut().two_cols_mut(pair, half + pair);
        let [departures, means] = [departures, means].map(|column| {
            let column = column
                .try_as_col_major_mut()
                .expect("a column is contiguous");
            column.as_slice_mut().chunks_mut(self.stations)
        });
        for ((departures, means), own) in departures.zip(means).zip(values.col_iter()) {
            for network in &self.networks {
                let mean = network.iter().map(|&k| own[k]).sum::<f64>() / network.len() as f64;
                network
                    .iter()
                    .for_each(|&k| (departures[k], means[k]) = (own[k] - mean, mean));
            }
        }
    }

    pub fn set_forecasts(&mut self, forecasts: &Mat<f64>) {
        self.set(0, forecasts.as_ref());
    }

    fn origins(&self) -> usize {
        self.columns.nrows() / self.stations
    }

    fn rows(&self, origins: &Range<usize>) -> MatRef<'_, f64> {
        self.columns
            .subrows(origins.start * self.stations, origins.len() * self.stations)
    }

    fn apply_to(&self, origins: &Range<usize>, coefficients: &[f64]) -> Mat<f64> {
        let fitted = dense::product(self.rows(origins), dense::column(coefficients));
        MatRef::from_column_major_slice(fitted.col_as_slice(0), self.stations, origins.len())
            .to_owned()
    }

    /// The fitted errors, with a row for each station.
    pub fn apply(&self, coefficients: &[f64]) -> Mat<f64> {
        self.apply_to(&(0..self.origins()), coefficients)
    }

    /// [A e]ᵀ[A e], over the errors e of some origins that were seen.
    fn gram(&self, origins: &Range<usize>, errors: &Errors) -> Mat<f64> {
        let count = self.columns.ncols();
        let flat = |all: &Mat<f64>| {
            Vec::from_iter(origins.clone().flat_map(|k| all.col_as_slice(k)).copied())
        };
        let seen = flat(&errors.seen);
        let mut rows = faer::concat![[self.rows(origins), dense::column(&flat(&errors.values))]];
        for column in 0..count {
            rows.col_as_slice_mut(column)
                .iter_mut()
                .zip(&seen)
                .for_each(|(x, seen)| *x *= seen);
        }
        dense::product(rows.transpose(), rows.as_ref())
    }

    /// The regression of some errors, cross-validated in these folds.
    ///
    /// The two halves are orthogonal, and the first has many times the readings
    /// of the second, so each is fitted by itself.
    ///
    /// Cross-validation seldom tells two penalties apart, and choosing between
    /// them would only add noise. So their fits are averaged, with the weight
    /// exp(−t²/2) for one that is t standard errors worse than the best.
    ///
    /// Far ahead, the running means need no test. They then say more than the last few steps do.
    pub fn fit(&self, errors: &Errors, folds: &[Range<usize>], is_far: bool) -> Result<Fitted> {
        let grams = Grams::new(folds.iter().map(|fold| self.gram(fold, errors)).collect());
        let mut fits = Mat::<f64>::zeros(self.columns.ncols(), folds.len() + 1);
        let mut plain = fits.clone();
        for first in [0, self.half()] {
            let [short, long] = [self.recent, self.half()].map(|count| first..first + count);
            let recent = grams.penalised(short.clone(), true)?;
            let all = grams.penalised(long.clone(), true)?;
            let has_means = is_far || grams.excess(&recent, &all) > CLEARLY;
            fits += if has_means { all } else { recent };
            plain += grams.penalised(if has_means { long } else { short }, false)?;
        }
        let mut held_out = Mat::zeros(self.stations, self.origins());
        for (k, fold) in folds.iter().enumerate() {
            held_out
                .subcols_mut(fold.start, fold.len())
                .copy_from(self.apply_to(fold, fits.col_as_slice(k)));
        }
        Ok(Fitted {
            coefficients: fits.col_as_slice(folds.len()).to_vec(),
            plain: plain.col_as_slice(folds.len()).to_vec(),
            held_out,
        })
    }
}

/// [A e]ᵀ[A e] for each fold, and for them all.
///
/// Fits have a column of coefficients for each fold, from the other folds, and
/// then one from them all.
struct Grams {
    folds: Vec<Mat<f64>>,
    whole: Mat<f64>,
}

impl Grams {
    fn new(folds: Vec<Mat<f64>>) -> Self {
        let size = folds[0].nrows();
        let whole = folds
            .iter()
            .fold(Mat::zeros(size, size), |sum, gram| sum + gram);
        Self { folds, whole }
    }

    /// β = (AᵀA + λ eᵀe I)⁻¹ Aᵀe on some columns, and zero on the rest. The
    /// first is the model's forecast. Without the model, its coefficient of −1
    /// cancels it.
    fn fits(&self, columns: Range<usize>, has_model: bool, penalty: f64) -> Result<Mat<f64>> {
        let count = self.whole.ncols() - 1;
        let first = columns.start;
        let used = first + usize::from(!has_model)..columns.end;
        let cancelled = f64::from(!has_model);
        let mut fits = Mat::zeros(count, self.folds.len() + 1);
        fits.row_mut(first).fill(-cancelled);
        let grams = self
            .folds
            .iter()
            .map(|fold| &self.whole - fold)
            .chain([self.whole.clone()]);
        for (k, gram) in grams.enumerate() {
            let mut normal = gram.get(used.clone(), used.clone()).to_owned();
            (0..used.len()).for_each(|i| normal[(i, i)] += penalty * self.whole[(count, count)]);
            let mut coefficients = fits.get_mut(used.clone(), k..k + 1);
            coefficients.copy_from(
                gram.get(used.clone(), count..)
                    + Scale(cancelled) * gram.get(used.clone(), first..first + 1),
            );
            dense::solve(dense::root(normal)?.as_ref(), coefficients);
        }
        Ok(fits)
    }

    /// Each fold's squared errors: ‖Aβ − e‖² = cᵀ [A e]ᵀ[A e] c, for c = (β,
    /// −1).
    fn squares(&self, fits: &Mat<f64>) -> Vec<f64> {
        let of_fold = |(k, gram): (usize, &Mat<f64>)| {
            let contrast = [fits.col_as_slice(k), &[-1.0]].concat();
            let contrast = dense::column(&contrast);
            dense::inner(contrast, (gram * contrast).as_ref())
        };
        self.folds.iter().enumerate().map(of_fold).collect()
    }

    /// By how many standard errors some fits are worse than others.
    fn excess(&self, fits: &Mat<f64>, others: &Mat<f64>) -> f64 {
        t_statistic(
            self.squares(fits)
                .iter()
                .zip(&self.squares(others))
                .map(|(own, other)| own - other),
        )
    }

    /// The weighted mean of the fits under each penalty.
    fn penalised(&self, columns: Range<usize>, has_model: bool) -> Result<Mat<f64>> {
        let all = PENALTIES
            .iter()
            .map(|&penalty| self.fits(columns.clone(), has_model, penalty));
        let all: Vec<Mat<f64>> = all.collect::<Result<_>>()?;
        let total = |fits: &&Mat<f64>| self.squares(fits).iter().sum::<f64>();
        let best = all
            .iter()
            .min_by(|a, b| total(a).total_cmp(&total(b)))
            .expect("there are fits");
        let weights: Vec<f64> = all
            .iter()
            .map(|fits| (-0.5 * self.excess(fits, best).powi(2)).exp())
            .collect();
        let mut mean = Mat::zeros(best.nrows(), best.ncols());
        for (fits, weight) in all.iter().zip(&weights) {
            mean += Scale(weight / weights.iter().sum::<f64>()) * fits;
        }
        Ok(mean)
    }
}
