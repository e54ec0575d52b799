//! The expectation step: Kalman's filter and smoother on the state (X_(t+1),
//! X_t, X_(t−1)).
//!
//! A step's readings reach the state only through ΛᵀΓ⁻¹Λ and ΛᵀΓ⁻¹y, so the
//! recursions are 3 × 3 however many stations there are.

use std::collections::HashMap;
use std::f64::consts::TAU;
use std::ops::Range;

use faer::prelude::*;
use nalgebra::{Matrix3, Vector3};

use crate::data::Series;
use crate::error::{Result, require};
use crate::linalg::dense;

/// The steps at which the same stations report.
struct Pattern {
    seen: Vec<usize>,
    steps: Vec<usize>,
    /// A column for each step, and the sum of those columns' squares.
    values: Mat<f64>,
    squares: Mat<f64>,
}

pub struct Readings {
    stations: usize,
    runs: Vec<Range<usize>>,
    patterns: Vec<Pattern>,
}

/// What the maximisation step needs.
pub struct Moments {
    pub loglik: f64,
    /// The sum over the steps with any reading of E[z zᵀ], where z is every
    /// station's value and then the state.
    pub joint: Mat<f64>,
    pub steps: f64,
    /// Over all the transitions of X: their number, and the sums of E[later²],
    /// E[later × earlier] and E[earlier²].
    pub transitions: [f64; 4],
}

impl Readings {
    pub fn new(series: &Series, residual: MatRef<'_, f64>, stations: usize) -> Result<Self> {
        let mut numbers = HashMap::new();
        let mut found = Vec::<(Vec<usize>, Vec<usize>, Vec<f64>)>::new();
        for step in (0..series.steps()).filter(|&step| !series.rows.at(step).is_empty()) {
            let mut readings: Vec<(usize, f64)> = series
                .rows
                .at(step)
                .map(|row| (series.site(row).variable.into(), residual[(row, 0)]))
                .collect();
            readings.sort_by_key(|reading| reading.0);
            require!(
                readings.windows(2).all(|pair| pair[0].0 != pair[1].0),
                "a station has two readings at one time, and this family takes \
                 one: remove the repeats, or average them with a longer \
                 time.step"
            );
            let seen: Vec<usize> = readings.iter().map(|reading| reading.0).collect();
            let number = *numbers.entry(seen.clone()).or_insert(found.len());
            found.extend((number == found.len()).then(|| (seen, Vec::new(), Vec::new())));
            found[number].1.push(step);
            found[number]
                .2
                .extend(readings.iter().map(|reading| reading.1));
        }
        let pattern = |(seen, steps, values): (Vec<usize>, Vec<usize>, Vec<f64>)| {
            let values =
                MatRef::from_column_major_slice(&values, seen.len(), steps.len()).to_owned();
            Pattern {
                squares: dense::product(values.as_ref(), values.transpose()),
                seen,
                steps,
                values,
            }
        };
        Ok(Self {
            stations,
            runs: series.runs.clone(),
            patterns: found.into_iter().map(pattern).collect(),
        })
    }

    pub fn expect(&self, rho: f64, loadings: &Mat<f64>, errors: &Mat<f64>) -> Result<Moments> {
        let count = self.stations;
        let steps = self.runs.last().map_or(0, |run| run.end);
        let mut evidence = vec![Evidence::default(); steps];
        let mut loglik = 0.0;
        let mut precisions = Vec::new();
        for Pattern {
            seen,
            steps,
            values,
            squares,
        } in &self.patterns
        {
            let mut factor =
                Mat::from_fn(seen.len(), seen.len(), |i, j| errors[(seen[i], seen[j])]);
            let log_det = dense::cholesky(factor.as_mut())?;
            let own = dense::rows(loadings.as_ref(), seen);
            let precision = dense::invert(factor.as_ref());
            let weights = own.transpose() * &precision;
            let information = &weights * &own;
            let information = Matrix3::from_fn(|i, j| information[(i, j)]);
            let scores = dense::product(weights.as_ref(), values.as_ref());
            for (k, &step) in steps.iter().enumerate() {
                evidence[step] = Evidence {
                    score: Vector3::from_fn(|i, _| scores[(i, k)]),
                    information,
                };
            }
            // −½ Σ_t (m log 2π + log det Γ + y_tᵀΓ⁻¹y_t) on the m stations that
            // report. The filter adds the state's part.
            loglik -= 0.5
                * (steps.len() as f64 * (seen.len() as f64 * TAU.ln() + log_det)
                    + dense::inner(precision.as_ref(), squares.as_ref()));
            precisions.push(precision);
        }
        let mut states = Vec::with_capacity(steps);
        let mut transitions = [0.0; 4];
        for run in &self.runs {
            loglik += smooth(rho, &evidence[run.clone()], &mut states)
                .ok_or_else(dense::not_positive_definite)?;
            // Each step adds the transition to X_(t+1), and the first adds the
            // one before that too.
            for (step, k) in run.clone().map(|step| (step, 0)).chain([(run.start, 1)]) {
                let second = states[step].second_moment();
                let terms = [
                    1.0,
                    second[(k, k)],
                    second[(k, k + 1)],
                    second[(k + 1, k + 1)],
                ];
                transitions
                    .iter_mut()
                    .zip(terms)
                    .for_each(|(sum, term)| *sum += term);
            }
        }

        let mut joint = Mat::zeros(count + 3, count + 3);
        for (
            Pattern {
                seen,
                steps,
                values,
                squares,
            },
            precision,
        ) in self.patterns.iter().zip(&precisions)
        {
            let means = Mat::from_fn(steps.len(), 3, |k, i| states[steps[k]].mean[i]);
            let cross = values * means;
            let second: Matrix3<f64> = steps.iter().map(|&step| states[step].second_moment()).sum();
            // Σ_t E[(y_o, x)(y_o, x)ᵀ], for the readings y_o and the state x.
            let known = faer::concat![
                [squares, &cross],
                [cross.transpose(), Mat::from_fn(3, 3, |i, j| second[(i, j)])]
            ];
            // Given the state, every station's value is a regression on the
            // readings, with an error of its own.
            // E[y | y_o, x] = G y_o + (Λ − GΛ_o) x, with G = Γ_·o Γ_oo⁻¹.
            let shared = dense::rows(errors.as_ref(), seen);
            let regression = shared.transpose() * precision;
            let on_state = loadings - &regression * dense::rows(loadings.as_ref(), seen);
            let map = faer::concat![
                [&regression, on_state],
                [Mat::<f64>::zeros(3, seen.len()), Mat::<f64>::identity(3, 3)]
            ];
            joint += &map * known * map.transpose();
            let mut own = joint.get_mut(..count, ..count);
            // Var(y | y_o, x) = Γ − G Γ_o·, at each step.
            own += Scale(steps.len() as f64) * (errors - regression * shared);
        }
        let steps = self
            .patterns
            .iter()
            .map(|pattern| pattern.steps.len() as f64)
            .sum();
        Ok(Moments {
            loglik,
            joint,
            steps,
            transitions,
        })
    }
}

/// What one step's readings say of the state.
#[derive(Clone, Copy, Default)]
struct Evidence {
    /// b = ΛᵀΓ⁻¹y.
    score: Vector3<f64>,
    /// S = ΛᵀΓ⁻¹Λ.
    information: Matrix3<f64>,
}

/// The law of the state, N(m, P).
#[derive(Clone, Copy)]
struct Gaussian {
    mean: Vector3<f64>,
    covariance: Matrix3<f64>,
}

impl Gaussian {
    fn second_moment(&self) -> Matrix3<f64> {
        self.covariance + self.mean * self.mean.transpose()
    }
}

/// Appends each step's smoothed state, and returns what the state adds to the
/// log-likelihood.
fn smooth(rho: f64, evidence: &[Evidence], states: &mut Vec<Gaussian>) -> Option<f64> {
    let transition = Matrix3::new(rho, 0.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0, 0.0);
    // m⁺ = F m,  P⁺ = F P Fᵀ + (1 − ρ²) e₁e₁ᵀ
    let predict = |state: Gaussian| {
        let mut covariance = transition * state.covariance * transition.transpose();
        covariance[(0, 0)] += 1.0 - rho * rho;
        Gaussian {
            mean: transition * state.mean,
            covariance,
        }
    };
    let first = states.len();
    let mut loglik = 0.0;
    // Cov(X_s, X_t) = ρ^|s − t|.
    let stationary = Matrix3::from_fn(|i, j| rho.powi(i.abs_diff(j) as i32));
    let mut prior = Gaussian {
        mean: Vector3::zeros(),
        covariance: stationary,
    };
    for &Evidence { score, information } in evidence {
        // P′ = (I + P S)⁻¹ P,  r = b − S m,  m′ = m + P′ r
        let shrinkage = Matrix3::identity() + prior.covariance * information;
        let mut covariance = shrinkage.try_inverse()? * prior.covariance;
        let innovation = score - information * prior.mean;
        let shift = covariance * innovation;
        // 2 ℓ = (b + r)ᵀ m + rᵀ P′ r − log |I + P S|
        let quadratic = (score + innovation).dot(&prior.mean) + innovation.dot(&shift);
        loglik += 0.5 * (quadratic - shrinkage.determinant().ln());
        covariance.fill_upper_triangle_with_lower_triangle();
        let filtered = Gaussian {
            mean: prior.mean + shift,
            covariance,
        };
        states.push(filtered);
        prior = predict(filtered);
    }
    for step in (first..states.len() - 1).rev() {
        let filtered = states[step];
        let predicted = predict(filtered);
        let later = states[step + 1];
        // G = P Fᵀ (P⁺)⁻¹,  m += G (m_later − m⁺),  P += G (P_later − P⁺) Gᵀ
        let gain =
            filtered.covariance * transition.transpose() * predicted.covariance.try_inverse()?;
        states[step].mean += gain * (later.mean - predicted.mean);
        states[step].covariance +=
            gain * (later.covariance - predicted.covariance) * gain.transpose();
    }
    loglik.is_finite().then_some(loglik)
}
