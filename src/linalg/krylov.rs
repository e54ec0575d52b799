//! What can be learnt about a positive definite operator B from its products
//! alone.

use faer::prelude::*;

use super::dot;
use crate::communicator::Communicator;
use crate::error::{Error, Result};

#[derive(Clone, Copy)]
pub struct Operator<'a> {
    /// x ↦ B x, for a few columns at once.
    pub apply: &'a (dyn Fn(MatRef<'_, f64>) -> Mat<f64> + Sync),
    /// The ranks that each hold some of a vector's rows.
    pub comm: Communicator,
}

impl Operator<'_> {
    /// The inner product of each column of one matrix with the same column of
    /// another.
    fn products(self, a: &Mat<f64>, b: &Mat<f64>) -> Vec<f64> {
        self.comm.sums(
            (0..a.ncols())
                .map(|j| dot(a.col_as_slice(j), b.col_as_slice(j)))
                .collect(),
        )
    }
}

/// Replaces each entry x of column j by `f(j, x, the same entry of other)`.
fn combine(x: &mut Mat<f64>, other: &Mat<f64>, f: impl Fn(usize, f64, f64) -> f64) {
    for j in 0..x.ncols() {
        x.col_as_slice_mut(j)
            .iter_mut()
            .zip(other.col_as_slice(j))
            .for_each(|(x, &other)| *x = f(j, *x, other));
    }
}

/// B⁻¹ b by conjugate gradients, to this relative residual in every column, and
/// the iterations taken.
pub fn conjugate_gradients(
    operator: Operator,
    b: Mat<f64>,
    tolerance: f64,
    limit: usize,
) -> Result<(Mat<f64>, usize)> {
    let mut x = Mat::zeros(b.nrows(), b.ncols());
    let mut direction = b.clone();
    let mut residual = b;
    let mut squares = operator.products(&residual, &residual);
    let goals: Vec<f64> = squares
        .iter()
        .map(|square| square * tolerance * tolerance)
        .collect();
    for iteration in 0..=limit {
        // A column that has converged stands still, so that it does not depend
        // on the others.
        let active: Vec<bool> = squares
            .iter()
            .zip(&goals)
            .map(|(square, goal)| square > goal)
            .collect();
        if squares.iter().any(|square| !square.is_finite()) {
            break;
        } else if !active.contains(&true) {
            return Ok((x, iteration));
        }
        let product = (operator.apply)(direction.as_ref());
        let curvatures = operator.products(&direction, &product);
        // α = rᵀr / pᵀBp, for the residual r and the direction p.
        let lengths: Vec<f64> = (0..x.ncols())
            .map(|j| {
                if active[j] {
                    squares[j] / curvatures[j]
                } else {
                    0.0
                }
            })
            .collect();
        // x ← x + α p, and r ← r − α B p.
        combine(&mut x, &direction, |j, x, direction| {
            x + lengths[j] * direction
        });
        combine(&mut residual, &product, |j, residual, product| {
            residual - lengths[j] * product
        });
        let before = std::mem::replace(&mut squares, operator.products(&residual, &residual));
        // p ← r + β p, where β is the new rᵀr over the old.
        combine(&mut direction, &residual, |j, direction, residual| {
            if active[j] {
                residual + squares[j] / before[j] * direction
            } else {
                0.0
            }
        });
    }
    Err(Error::Numerical(format!(
        "conjugate gradients did not converge in {limit} iterations: raise \
         solver.max_cg_iterations, or use an exact solver.engine"
    )))
}

/// The least and the greatest eigenvalue of the tridiagonal matrix with these
/// (diagonal, entry above it) pairs.
fn extremes(rows: &[(f64, f64)]) -> [f64; 2] {
    let below = |shift: f64| {
        // d_k = a_k − shift − b_k² / d_(k−1) are the pivots of T − shift I. By
        // Sylvester's law of inertia, as many are negative as T has eigenvalues
        // below the shift.
        let pivots = rows
            .iter()
            .scan(1.0, |pivot: &mut f64, &(diagonal, above)| {
                *pivot = diagonal - shift - above * above / *pivot;
                Some(*pivot)
            });
        pivots.filter(|&pivot| pivot < 0.0).count()
    };
    let top = rows
        .iter()
        .map(|row| row.0 + 2.0 * row.1)
        .fold(0.0, f64::max)
        * 3.0;
    [1, rows.len()].map(|rank| {
        let halve = |[low, high]: [f64; 2], _| {
            if below((low + high) / 2.0) >= rank {
                [low, (low + high) / 2.0]
            } else {
                [(low + high) / 2.0, high]
            }
        };
        (0..60).fold([0.0, top], halve)[1]
    })
}

/// An interval that holds the spectrum: Lanczos's extreme Ritz values once they
/// have settled, with a margin.
pub fn spectrum(operator: Operator, mut vector: Mat<f64>) -> [f64; 2] {
    vector /= operator.products(&vector, &vector)[0].sqrt();
    let mut previous = Mat::zeros(vector.nrows(), 1);
    let mut above = 0.0;
    let mut rows = Vec::new();
    let mut history: Vec<[f64; 2]> = Vec::new();
    loop {
        // Lanczos: b_(k+1) v_(k+1) = B v_k − a_k v_k − b_k v_(k−1), with
        // a_k = v_kᵀ B v_k and ‖v_(k+1)‖ = 1.
        let mut next = (operator.apply)(vector.as_ref()) - Scale(above) * &previous;
        let diagonal = operator.products(&next, &vector)[0];
        next -= Scale(diagonal) * &vector;
        rows.push((diagonal, above));
        above = operator.products(&next, &next)[0].sqrt();
        let [low, high] = extremes(&rows);
        history.push([low, high]);
        let [earlier_low, earlier_high] = history[(history.len() - 1) * 2 / 3];
        let settled = history.len() >= 3 && earlier_low < 1.04 * low && 1.02 * earlier_high > high;
        if settled || rows.len() >= 400 || above.is_nan() || above <= 1e-12 * high {
            let margin = (0.25 * (high / low).ln()).clamp(0.01, 0.3);
            return [low * (1.0 - margin), high * (1.0 + margin / 3.0)];
        }
        previous = vector;
        vector = next / above;
    }
}

/// The Chebyshev series of the logarithm on an interval, which is known in
/// closed form.
pub struct Logarithm {
    interval: [f64; 2],
    coefficients: Vec<f64>,
}

impl Logarithm {
    /// The series of the lowest even degree that is within `tolerance`
    /// everywhere on the interval.
    pub fn new(interval: [f64; 2], tolerance: f64) -> Self {
        // On [a², b²], with ρ = (b − a)/(b + a) and x mapped to t in [−1, 1]:
        // log x = 2 log((a + b)/2) − 2 Σ_(k ≥ 1) (−ρ)^k T_k(t) / k.
        let [a, b] = interval.map(f64::sqrt);
        let ratio = (b - a) / (b + a);
        let mut coefficients = vec![2.0 * ((a + b) / 2.0).ln()];
        let term = |k: usize| -2.0 * (-ratio).powi(k as i32) / k as f64;
        // The terms from k on sum to at most |term k| / (1 − ρ).
        while coefficients.len() < 20_000
            && (coefficients.len() < 3
                || term(coefficients.len()).abs() > tolerance * (1.0 - ratio))
        {
            coefficients.extend([term(coefficients.len()), term(coefficients.len() + 1)]);
        }
        Self {
            interval,
            coefficients,
        }
    }

    /// zᵀ log(B) z for each column z. Products of T_k with itself and its
    /// neighbour give two degrees for each product with B.
    pub fn quadratic_forms(&self, operator: Operator, probes: Mat<f64>) -> Vec<f64> {
        let [low, high] = self.interval;
        // B̃ = (2B − (high + low) I) / (high − low) has its spectrum in [−1,
        // 1].
        let mapped = |x: &Mat<f64>| {
            let mut product = (operator.apply)(x.as_ref());
            combine(&mut product, x, |_, product, x| {
                (2.0 * product - (high + low) * x) / (high - low)
            });
            product
        };
        let mut current = mapped(&probes);
        let mut previous = probes;
        let zeroth = operator.products(&previous, &previous);
        let first = operator.products(&previous, &current);
        let mut forms: Vec<f64> = zeroth
            .iter()
            .map(|moment| self.coefficients[0] * moment)
            .collect();
        for (k, pair) in self.coefficients[1..].chunks(2).enumerate() {
            if k > 0 {
                // T_(k+1) z = 2 B̃ T_k z − T_(k−1) z.
                combine(&mut previous, &mapped(&current), |_, previous, mapped| {
                    2.0 * mapped - previous
                });
                std::mem::swap(&mut previous, &mut current);
            }
            // zᵀ T_(2k+1) z = 2 (T_k z)ᵀ (T_(k+1) z) − zᵀ T_1 z, and
            // zᵀ T_(2k+2) z = 2 ‖T_(k+1) z‖² − zᵀz.
            let odd = operator.products(&previous, &current);
            let even = operator.products(&current, &current);
            (0..forms.len()).for_each(|j| {
                forms[j] +=
                    pair[0] * (2.0 * odd[j] - first[j]) + pair[1] * (2.0 * even[j] - zeroth[j])
            });
        }
        forms
    }
}
