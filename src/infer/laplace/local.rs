//! Vecchia's likelihood of readings that are not Gaussian.
//!
//! Each reading is given its nearest earlier ones N:
//!
//! ```text
//! ℓ = Σ_i log p(y_i | y_N) = Σ_i [log p(y_N, y_i) − log p(y_N)].
//! ```
//!
//! Each of those densities is Laplace's, about a mode of its own. One mode for all the
//! rows would cost less, but its weights depend on the reading that a term explains:
//! on simulated counts, that makes the range 60% too long.

use faer::prelude::*;
use rayon::prelude::*;

use super::Derivatives;
use super::laws::{Laws, Moved};
use super::mode::{Mode, failed, least_weight};
use crate::error::Result;
use crate::latent::kernel;
use crate::likelihood::{Law, Reading, Weights};
use crate::linalg::packed::Packed;
use crate::linalg::{Dual, Linearised, dense, dot};
use crate::parameter::Parameters;
use crate::solver::{Accuracy, Neighbourhoods, Vecchia, Workspace};

/// Rows are shared among threads in lots of this size, so that sums do not depend on them.
const LOT: usize = 256;
/// Newton's method ends when it moves no η by this share of its scale.
const SETTLED: f64 = 0.002;
const MOST_STEPS: usize = 100;
/// The coefficients are taken as at their best once a step of theirs promises less than this.
const NEAR: f64 = 3.0;

/// Laplace's method on a few rows.
#[derive(Default)]
struct ConditioningSet {
    /// K, and then C = K + W⁻¹ as its factor and as its inverse.
    covariance: Packed,
    pairs: Vec<kernel::Derivatives>,
    factor: Packed,
    inverse: Packed,
    readings: Vec<Reading>,
    base: Vec<f64>,
    eta: Vec<f64>,
    /// The derivatives of a row's term: in each entry of K, and in each row's base.
    on_pairs: Vec<f64>,
    on_base: Vec<f64>,
}

/// The law, and the same along each tangent that moves it.
struct LinearisedLaw<'a> {
    law: &'a dyn Law,
    moved: Moved,
}

impl ConditioningSet {
    /// Moves the first rows' η to their mode. Returns α = K⁻¹(η − base), and the
    /// weights of the factor, which are those before the last small step.
    fn find_mode(&mut self, law: &dyn Law, size: usize) -> Result<[Vec<f64>; 2]> {
        let mut alpha = vec![0.0; size];
        let mut weights = vec![0.0; size];
        let mut working = vec![0.0; size];
        let [least, longest_move] = [least_weight(law), law.longest_move()];
        for count in 1..=MOST_STEPS {
            let mut is_reweighted = count == 1;
            for i in 0..size {
                let kernel = law.kernel(&self.readings[i], self.eta[i].into());
                let weight = kernel.weight.value.max(least);
                is_reweighted |= std::mem::replace(&mut weights[i], weight) != weight;
                working[i] = self.eta[i] - self.base[i] + kernel.slope.value / weights[i];
            }
            if is_reweighted {
                self.factor
                    .copy_leading(&self.covariance, size, |i| weights[i].recip());
                self.factor.factorise()?;
            }
            alpha.copy_from_slice(&working);
            self.factor.solve(&mut alpha);
            let mut longest = 0.0_f64;
            for i in 0..size {
                // η = base + z − W⁻¹C⁻¹z, for the working reading z.
                let step = self.base[i] + working[i] - alpha[i] / weights[i] - self.eta[i];
                self.eta[i] += step.clamp(-longest_move, longest_move);
                longest = longest.max(step.abs());
            }
            // Weights that only stand for the curvature may creep, where the density is all but flat.
            if longest < SETTLED * law.scale() || count == MOST_STEPS && longest < law.scale() {
                return Ok([alpha, weights]);
            }
        }
        Err(failed())
    }

    /// The log-density of the first rows without their normalisers, times a sign. Its
    /// derivatives are added to its own, and those in the law's parameters to `score`.
    fn density(
        &mut self,
        laws: &LinearisedLaw,
        size: usize,
        sign: f64,
        score: &mut [f64],
    ) -> Result<f64> {
        let [alpha, weights] = self.find_mode(laws.law, size)?;
        self.factor.invert_into(&mut self.inverse);
        let mut density = -0.5 * self.factor.log_det();
        let mut variances = Vec::with_capacity(size);
        let mut skews = Vec::with_capacity(size);
        for (i, &weight) in weights.iter().enumerate() {
            let kernel = laws
                .law
                .kernel(&self.readings[i], Dual::new(self.eta[i], 1.0));
            let variance = (1.0 - self.inverse.get(i, i) / weight) / weight;
            // log det(I + K W) = log det C + Σ log w, which the last step moved by Σ v δw.
            density += kernel.value.value
                - 0.5 * alpha[i] * (self.eta[i] - self.base[i])
                - 0.5 * (weight.ln() + variance * (kernel.weight.value - weight));
            variances.push(variance);
            // s/w, for the slope s = −½ v ∂w/∂η of −½ log det.
            skews.push(-0.5 * variance * kernel.weight.slope / weight);
        }
        // The mode's movement adds uᵀ∂K α + uᵀ∂base + tᵀ∂g, for u = C⁻¹W⁻¹s and t = W⁻¹(s − u).
        let mut u = skews.clone();
        self.factor.solve(&mut u);
        for ((i, j), sum) in Packed::entries(size).zip(&mut self.on_pairs) {
            let both = alpha[i] * (alpha[j] + u[j]) + u[i] * alpha[j] - self.inverse.get(i, j);
            *sum += sign * if i == j { 0.5 * both } else { both };
        }
        for i in 0..size {
            self.on_base[i] += sign * (alpha[i] + u[i]);
            let t = skews[i] - u[i] / weights[i];
            for (k, law) in &laws.moved {
                let kernel = law.kernel(&self.readings[i], self.eta[i].into());
                let own = kernel.value - 0.5 * variances[i] * kernel.weight + t * kernel.slope;
                score[*k] += sign * own.slope;
            }
        }
        Ok(sign * density)
    }

    /// The term of a set's last row. `score` gets its slope along each tangent, and then
    /// in each of the mean's coefficients.
    fn term(&mut self, rows: &Rows, set: &[u32], score: &mut [f64]) -> Result<f64> {
        let Rows {
            neighbourhoods: Neighbourhoods {
                kernel, located, ..
            },
            laws,
            mode,
            base,
        } = rows;
        let size = set.len();
        let members = || set.iter().map(|&row| row as usize);
        kernel.linearise_set(
            located,
            set,
            |_| None,
            &mut self.covariance,
            &mut self.pairs,
        );
        self.readings
            .splice(.., members().map(|row| mode.readings[row]));
        self.base.splice(.., members().map(|row| base[row]));
        let starts = self.readings.iter().zip(&self.base);
        self.eta.splice(
            ..,
            starts.map(|(reading, &base)| laws.law.start(reading, base)),
        );
        self.on_pairs.splice(.., self.pairs.iter().map(|_| 0.0));
        self.on_base.splice(.., members().map(|_| 0.0));

        let own = &mode.readings[set[size - 1] as usize];
        let mut term = laws.law.normaliser(own).value;
        for (k, law) in &laws.moved {
            score[*k] += law.normaliser(own).slope;
        }
        term += self.density(laws, size, 1.0, score)?;
        term += self.density(laws, size - 1, -1.0, score)?;

        let (along, in_mean) = score.split_at_mut(kernel.tangents());
        let mut slopes = vec![0.0; along.len()];
        for (derivatives, weight) in self.pairs.iter().zip(&self.on_pairs) {
            kernel.slopes_of(derivatives, &mut slopes);
            along
                .iter_mut()
                .zip(&slopes)
                .for_each(|(sum, slope)| *sum += weight * slope);
        }
        for (sum, column) in in_mean.iter_mut().zip(mode.design.col_iter()) {
            *sum = members()
                .zip(&self.on_base)
                .map(|(row, slope)| slope * column[row])
                .sum();
        }
        Ok(term)
    }
}

/// What all the terms of an evaluation share.
struct Rows<'a> {
    neighbourhoods: Neighbourhoods<'a>,
    laws: &'a LinearisedLaw<'a>,
    mode: &'a Mode,
    base: Vec<f64>,
}

impl Rows<'_> {
    /// ℓ, the sum of the terms' scores, and the sum of their outer products.
    fn total(&self, count: usize) -> Result<(f64, Mat<f64>, Mat<f64>)> {
        let lot = |sets: &[Vec<u32>]| {
            let mut few = ConditioningSet::default();
            let mut scores = Mat::zeros(count, sets.len());
            let mut sum = 0.0;
            for (k, set) in sets.iter().enumerate() {
                sum += few.term(self, set, scores.col_as_slice_mut(k))?;
            }
            Ok((
                sum,
                Mat::from_fn(count, 1, |k, _| scores.row(k).sum()),
                dense::product(scores.as_ref(), scores.transpose()),
            ))
        };
        let lots: Vec<_> = self
            .neighbourhoods
            .sets
            .par_chunks(LOT)
            .map(lot)
            .collect::<Result<_>>()?;
        let zeros = (0.0, Mat::zeros(count, 1), Mat::zeros(count, count));
        Ok(lots.into_iter().fold(zeros, |sum, own| {
            (sum.0 + own.0, sum.1 + own.1, sum.2 + own.2)
        }))
    }
}

/// The likelihood, with the mean's coefficients at their best.
pub struct Local {
    vecchia: Vecchia,
    /// Weights like the mode's, which the neighbours are chosen under.
    weights: Vec<f64>,
    /// The coefficients less their prior's centre, and their information.
    pub shift: Mat<f64>,
    pub information: Mat<f64>,
    /// At the last parameters.
    pub derivatives: Derivatives,
}

impl Local {
    /// It starts from a mode of the mean's terms alone.
    pub fn new(vecchia: Vecchia, mode: &Mode) -> Self {
        let fitted = Vec::from_iter(
            mode.eta
                .iter()
                .zip(&mode.base)
                .map(|(eta, base)| eta - base),
        );
        Self {
            vecchia,
            weights: mode.weights.clone(),
            shift: mode.coefficients(&fitted),
            information: Mat::new(),
            derivatives: Derivatives {
                gradient: Vec::new(),
                information: Mat::new(),
            },
        }
    }

    pub fn refine(&mut self, accuracy: Accuracy) -> bool {
        self.vecchia.refine(accuracy)
    }

    /// The offset and the trend at each row.
    pub fn base(&self, mode: &Mode) -> Vec<f64> {
        let trend = dense::column(&mode.base) + &mode.design * &self.shift;
        trend.col_as_slice(0).to_vec()
    }

    pub fn evaluate(
        &mut self,
        laws: &Laws,
        mode: &Mode,
        at: &Linearised<Parameters>,
    ) -> Result<f64> {
        let tangents = at.tangents.len();
        let laws = LinearisedLaw {
            law: &*laws.at(&at.value.constant())?,
            moved: laws.moved(at)?,
        };
        let weights = Weights::known(&self.weights, tangents);
        let prior = &mode.prior.precision;
        let last = self.shift.clone();
        // The last step of the coefficients, and the slope along it when it began.
        let mut before: Option<(Mat<f64>, f64)> = None;
        for _ in 0..MOST_STEPS {
            let rows = Rows {
                base: self.base(mode),
                neighbourhoods: self.vecchia.neighbourhoods(at, &weights)?,
                laws: &laws,
                mode,
            };
            let Ok((height, score, information)) = rows.total(tangents + self.shift.nrows()) else {
                break;
            };
            let (own, cross, _, of_mean) = information.split_at(tangents, tangents);
            let pull = prior * &self.shift;
            let height = height - 0.5 * dense::inner(self.shift.as_ref(), pull.as_ref());
            let force = score.get(tangents.., ..) - pull;
            self.information = of_mean + prior;
            // A scoring step δ = I⁻¹ force gains ½ δᵀ force, and moves the gradient by −cross δ.
            let Ok(covariance) = dense::inverse(self.information.as_ref()) else {
                break;
            };
            let step = &covariance * &force;
            let gain = 0.5 * dot(step.col_as_slice(0), force.col_as_slice(0));
            let longest = (&mode.design * &step).norm_max();
            // The outer products can understate the curvature. A step that overshot is then retraced by the secant.
            let slope_along = |step: &Mat<f64>| dot(step.col_as_slice(0), force.col_as_slice(0));
            let overshoot =
                before.map_or(0.0, |(step, slope)| (-slope_along(&step) / slope).max(0.0));
            let taken =
                Scale((laws.law.longest_move() / longest).min((1.0 + overshoot).recip())) * &step;
            self.shift += &taken;
            before = Some(slope_along(&taken)).map(|slope| (taken, slope));
            if gain < NEAR {
                let gradient = score.get(..tangents, ..) - cross * step;
                self.derivatives = Derivatives {
                    gradient: gradient.col_as_slice(0).to_vec(),
                    information: own - cross * covariance * cross.transpose(),
                };
                return Ok(height + gain);
            }
        }
        self.shift = last;
        Err(failed())
    }
}
