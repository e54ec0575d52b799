//! The method of moments: the persistence and the loadings that best match the
//! covariances at lags 1 to 3.

use faer::prelude::*;

use crate::data::Series;
use crate::error::Result;
use crate::linalg::dense;
use crate::search::{Surface, maximise};

/// Cov(Y_t, Y_(t−lag)) for lags 0 to 3, each entry from the steps that have
/// both of its readings.
pub fn covariances(series: &Series, residual: MatRef<'_, f64>, stations: usize) -> Vec<Mat<f64>> {
    let [mut values, mut seen] = [(); 2].map(|()| Mat::<f64>::zeros(stations, series.steps()));
    for (row, (step, site)) in series.located(&series.rows).into_iter().enumerate() {
        values[(site.variable.into(), step)] = residual[(row, 0)];
        seen[(site.variable.into(), step)] = 1.0;
    }
    let at = |lag: usize| {
        let [sums, counts] = [&values, &seen].map(|table| {
            let runs = series.runs.iter().filter(|run| run.len() > lag);
            runs.fold(Mat::zeros(stations, stations), |sum: Mat<f64>, run| {
                sum + table.get(.., run.start + lag..run.end)
                    * table.get(.., run.start..run.end - lag).transpose()
            })
        });
        Mat::from_fn(stations, stations, |i, j| {
            sums[(i, j)] / counts[(i, j)].max(1.0)
        })
    };
    (0..4).map(at).collect()
}

/// The state's covariance with itself `lag` steps earlier, and its derivative
/// in ρ.
pub fn of_state(rho: f64, lag: usize) -> [Mat<f64>; 2] {
    // P_ij = Cov(X_(t+1−i), X_(t+1−lag−j)) = ρ^|lag + j − i|.
    let power = |i: usize, j: usize| (lag + j).abs_diff(i) as i32;
    [
        Mat::from_fn(3, 3, |i, j| rho.powi(power(i, j))),
        Mat::from_fn(3, 3, |i, j| {
            f64::from(power(i, j)) * rho.powi((power(i, j) - 1).max(0))
        }),
    ]
}

/// Least squares in ρ and then the loadings by columns. The weight puts it on
/// the scale of a log-likelihood.
struct Match<'a> {
    covariances: &'a [Mat<f64>],
    weight: f64,
    rho: f64,
    loadings: Mat<f64>,
}

impl Match<'_> {
    /// For each lag: what is left to match, the state's covariance, and the
    /// model's derivative in ρ.
    fn lags(&self) -> impl Iterator<Item = [Mat<f64>; 3]> {
        (1..4).map(|lag| {
            let [state, slope] = of_state(self.rho, lag);
            let loadings = &self.loadings;
            [
                &self.covariances[lag] - loadings * &state * loadings.transpose(),
                state,
                loadings * slope * loadings.transpose(),
            ]
        })
    }

    /// The inner product of a matrix with the model's derivative in each
    /// unknown.
    fn project(&self, matrix: &Mat<f64>, [_, state, slope]: &[Mat<f64>; 3]) -> Mat<f64> {
        let count = self.loadings.nrows();
        // ∂ tr(Aᵀ Λ P Λᵀ)/∂Λ = A Λ Pᵀ + Aᵀ Λ P.
        let on_loadings = matrix * &self.loadings * state.transpose()
            + matrix.transpose() * &self.loadings * state;
        let on_rho = dense::inner(matrix.as_ref(), slope.as_ref());
        Mat::from_fn(1 + 3 * count, 1, |k, _| {
            self.weight
                * k.checked_sub(1)
                    .map_or(on_rho, |k| on_loadings[(k % count, k / count)])
        })
    }
}

impl Surface for Match<'_> {
    fn limits(&self) -> Vec<[f64; 2]> {
        std::iter::once([-0.98, 0.98])
            .chain(std::iter::repeat_n(
                [-10.0, 10.0],
                3 * self.loadings.nrows(),
            ))
            .collect()
    }

    fn evaluate(&mut self, working: &mut [f64]) -> Result<f64> {
        self.rho = working[0];
        self.loadings =
            MatRef::from_column_major_slice(&working[1..], working.len() / 3, 3).to_owned();
        // −(weight/2) Σ_lag ‖C_lag − Λ P_lag Λᵀ‖², in Frobenius's norm.
        Ok(-0.5 * self.weight * self.lags().map(|lag| lag[0].squared_norm_l2()).sum::<f64>())
    }

    fn gradient(&mut self) -> Result<Vec<f64>> {
        let parts = self.lags().map(|lag| self.project(&lag[0], &lag));
        Ok(parts
            .reduce(|a, b| a + b)
            .expect("there are three lags")
            .col_as_slice(0)
            .to_vec())
    }

    fn curvature(&mut self) -> Result<Mat<f64>> {
        let count = self.loadings.nrows();
        // Gauss-Newton: weight Σ_lag tr(D_kᵀD_l), for D_k = ∂(Λ P Λᵀ)/∂θ_k.
        let mut curvature = Mat::zeros(1 + 3 * count, 1 + 3 * count);
        for lag in self.lags() {
            let sides = [
                &self.loadings * lag[1].transpose(),
                &self.loadings * &lag[1],
            ];
            for k in 0..=3 * count {
                let of_loading = |k: usize| {
                    let station = k % count;
                    let which = k / count;
                    Mat::from_fn(count, count, |i, j| {
                        f64::from(i == station) * sides[0][(j, which)]
                            + f64::from(j == station) * sides[1][(i, which)]
                    })
                };
                let mut column = curvature.subcols_mut(k, 1);
                column += self.project(&k.checked_sub(1).map_or(lag[2].clone(), of_loading), &lag);
            }
        }
        Ok(curvature)
    }
}

/// ρ and the loadings, for covariances whose variances are near one.
pub fn by_moments(covariances: &[Mat<f64>], steps: usize) -> Result<(f64, Mat<f64>)> {
    let count = covariances[0].nrows();
    let lagged = &covariances[1];
    // From lag 2 on, C_(lag+1) = ρ C_lag.
    let rho = (covariances[3].sum() / covariances[2].sum()).clamp(0.2, 0.9);
    let rho = if rho.is_nan() { 0.5 } else { rho };
    // A station that the others follow a step later starts with more weight on
    // the step ahead.
    let level = |i: usize| {
        (lagged[(i, i)].max(0.01) / rho)
            .min(0.8 * covariances[0][(i, i)])
            .sqrt()
    };
    let lead = |i: usize| (lagged.col(i).sum() - lagged.row(i).sum()) / count as f64;
    let loadings = (0..3).flat_map(|which| {
        (0..count).map(move |i| {
            [
                0.1 * level(i) + lead(i),
                0.8 * level(i),
                0.1 * level(i) - lead(i),
            ][which]
        })
    });
    let mut surface = Match {
        covariances,
        weight: steps as f64 / count as f64,
        rho,
        loadings: Mat::zeros(count, 3),
    };
    let iterate = maximise(
        &mut surface,
        std::iter::once(rho).chain(loadings).collect(),
        30,
    )?;
    Ok((
        iterate.working[0],
        MatRef::from_column_major_slice(&iterate.working[1..], count, 3).to_owned(),
    ))
}
