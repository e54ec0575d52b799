//! A ridge regression with a random level for each station, cross-validated in blocks of time.
//!
//! With the share θ = 1 − (1 + n σ²_level / σ²)^−½ of each station's means taken off, the rest is
//! ordinary least squares (Fuller and Battese, 1973). A long record is then judged by its changes
//! alone, and a short one by the stations' differences too.

use faer::prelude::*;

use crate::error::Result;
use crate::linalg::{dense, moments, t_statistic};

const FOLDS: usize = 5;
/// For columns of unit variance, as multiples of the rows' number. The first leaves a column out.
const PENALTIES: [f64; 6] = [1e9, 3.0, 0.3, 0.03, 3e-3, 3e-4];

pub struct Rows<'a> {
    /// The predictors, and then the response. The rows are in the order of time.
    pub columns: Mat<f64>,
    /// Their mean is one.
    pub weights: &'a [f64],
    /// The rows of each station.
    pub groups: &'a [Vec<usize>],
}

impl Rows<'_> {
    /// The weighted mean of a number over some rows.
    pub fn mean(&self, rows: impl Iterator<Item = usize>, of: impl Fn(usize) -> f64) -> f64 {
        let [sum, total] = rows.fold([0.0; 2], |[sum, total], row| {
            [sum + self.weights[row] * of(row), total + self.weights[row]]
        });
        sum / total
    }

    /// [A y]ᵀ[A y] for each fold, when the levels' variance is this many times the rest's.
    fn grams(&self, ratio: f64) -> Vec<Mat<f64>> {
        let count = self.columns.nrows();
        let mut centred = self.columns.clone();
        for k in 0..centred.ncols() {
            let own = self.columns.col_as_slice(k);
            let whole = self.mean(0..count, |row| own[row]);
            for rows in self.groups {
                let share = 1.0 - (1.0 + rows.len() as f64 * ratio).sqrt().recip();
                let level =
                    whole + share * (self.mean(rows.iter().copied(), |row| own[row]) - whole);
                rows.iter().for_each(|&row| {
                    centred[(row, k)] = self.weights[row].sqrt() * (own[row] - level)
                });
            }
        }
        let fold = |k: usize| centred.get(k * count / FOLDS..(k + 1) * count / FOLDS, ..);
        (0..FOLDS)
            .map(|k| dense::product(fold(k).transpose(), fold(k)))
            .collect()
    }

    /// σ²_level / σ², from the residuals of some coefficients.
    fn ratio(&self, coefficients: &[f64]) -> f64 {
        let residual = dense::product(
            self.columns.as_ref(),
            dense::column(&[coefficients, &[-1.0]].concat()),
        );
        let repeated = self.groups.iter().filter(|rows| rows.len() > 1);
        let each = Vec::from_iter(repeated.map(|rows| {
            (
                rows.len() as f64,
                moments(rows.iter().map(|&row| residual[(row, 0)])),
            )
        }));
        let within = moments(
            each.iter()
                .map(|(count, own)| own.1.powi(2) * count / (count - 1.0)),
        )
        .0;
        let between = moments(each.iter().map(|own| own.1.0)).1.powi(2)
            - within * moments(each.iter().map(|own| own.0.recip())).0;
        // Places that are read once have no levels to tell.
        if within > 0.0 {
            (between / within).clamp(0.0, 1e6)
        } else {
            0.0
        }
    }
}

/// ‖Aβ − y‖² = cᵀ [A y]ᵀ[A y] c, for c = (β, −1).
fn residual(gram: &Mat<f64>, mut coefficients: Vec<f64>) -> f64 {
    coefficients.push(-1.0);
    let contrast = dense::column(&coefficients);
    dense::inner(contrast, (gram * contrast).as_ref())
}

pub struct Regression {
    folds: Vec<Mat<f64>>,
    whole: Mat<f64>,
}

impl Regression {
    pub fn new(rows: &Rows) -> Result<Self> {
        let with = |ratio: f64| {
            let folds = rows.grams(ratio);
            let whole = folds[1..]
                .iter()
                .fold(folds[0].clone(), |sum, own| sum + own);
            Self { folds, whole }
        };
        let pooled = with(0.0);
        let penalties = vec![PENALTIES[3]; rows.columns.ncols() - 1];
        Ok(with(rows.ratio(&pooled.coefficients(&penalties)?)))
    }

    /// β = (AᵀA + Λ)⁻¹ Aᵀy, where Λ is each penalty times its column's sum of squares.
    fn solve(&self, gram: &Mat<f64>, penalties: &[f64]) -> Result<Vec<f64>> {
        let count = penalties.len();
        let mut normal = gram.get(..count, ..count).to_owned();
        for (k, penalty) in penalties.iter().enumerate() {
            // A column that never varies has only its rounding errors.
            normal[(k, k)] += penalty * self.whole[(k, k)] + 1e-9;
        }
        let mut solution = gram.get(..count, count..).to_owned();
        dense::solve(dense::root(normal)?.as_ref(), solution.as_mut());
        Ok(solution.col_as_slice(0).to_vec())
    }

    pub fn coefficients(&self, penalties: &[f64]) -> Result<Vec<f64>> {
        self.solve(&self.whole, penalties)
    }

    /// Each fold's sum of squared errors, when the others predict it.
    fn squares(&self, penalties: &[f64]) -> Result<Vec<f64>> {
        let of_fold = |fold: &Mat<f64>| {
            Ok(residual(
                fold,
                self.solve(&(&self.whole - fold), penalties)?,
            ))
        };
        self.folds.iter().map(of_fold).collect()
    }

    /// The cross-validated sum of squares over the fit's own, from 1 to 2.
    pub fn optimism(&self, penalties: &[f64]) -> Result<f64> {
        let own = residual(&self.whole, self.coefficients(penalties)?);
        Ok(
            (self.squares(penalties)?.iter().sum::<f64>() / own.max(f64::MIN_POSITIVE))
                .clamp(1.0, 2.0),
        )
    }

    /// The root of the cross-validated sum of squares, with some columns left out.
    pub fn error(&self, penalties: &[f64], is_out: impl Fn(usize) -> bool) -> Result<f64> {
        let penalties = Vec::from_iter(
            penalties
                .iter()
                .enumerate()
                .map(|(k, &own)| if is_out(k) { PENALTIES[0] } else { own }),
        );
        Ok(self
            .squares(&penalties)?
            .iter()
            .sum::<f64>()
            .max(0.0)
            .sqrt())
    }

    /// Each column's penalty. The main columns share the best one. The others share the heaviest that
    /// is within a standard error of the best.
    pub fn penalties(&self, is_main: &[bool]) -> Result<Vec<f64>> {
        let tried = |main: f64, other: f64| {
            let penalties =
                Vec::from_iter(is_main.iter().map(|&own| if own { main } else { other }));
            Result::Ok((self.squares(&penalties)?, penalties))
        };
        let total = |own: &(Vec<f64>, _)| own.0.iter().sum::<f64>();
        let mut each = Vec::new();
        for other in PENALTIES {
            let all = PENALTIES
                .iter()
                .map(|&main| tried(main, other))
                .collect::<Result<Vec<_>>>()?;
            each.extend(all.into_iter().min_by(|a, b| total(a).total_cmp(&total(b))));
        }
        let best = each
            .iter()
            .min_by(|a, b| total(a).total_cmp(&total(b)))
            .expect("there are penalties");
        let is_close =
            |own: &&(Vec<f64>, _)| t_statistic(own.0.iter().zip(&best.0).map(|(a, b)| a - b)) < 1.0;
        Ok(each.iter().find(is_close).unwrap_or(best).1.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::{gaussian, stream};

    /// The stations' levels rise with their mean predictor, which misleads a pooled regression.
    #[test]
    fn a_long_record_gives_the_slope_within_the_stations() {
        let (stations, count) = (8, 4000);
        let mut random = stream(1, 0);
        let mut columns = Mat::from_fn(count, 3, |_, _| gaussian(&mut random));
        for row in 0..count {
            let level = (row % stations) as f64;
            columns[(row, 0)] += level;
            columns[(row, 2)] = 0.3 * columns[(row, 2)] + 2.0 * columns[(row, 0)] - 1.5 * level;
        }
        let groups = Vec::from_iter(
            (0..stations).map(|first| Vec::from_iter((first..count).step_by(stations))),
        );
        let regression = Regression::new(&Rows {
            columns,
            weights: &vec![1.0; count],
            groups: &groups,
        })
        .unwrap();
        let found = regression
            .coefficients(&regression.penalties(&[true, false]).unwrap())
            .unwrap();
        assert!(
            (found[0] - 2.0).abs() < 0.1 && found[1].abs() < 0.02,
            "{found:?}"
        );
    }
}
