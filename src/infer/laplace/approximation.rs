//! Laplace's approximation to the likelihood, its exact gradient, and the Gaussian
//! problem that predictions are made from.
//!
//! ℓ = log p(y | η) − ½ αᵀK α − ½ log det(I + K W), at the mode.

use std::sync::Arc;

use faer::prelude::*;
use rayon::prelude::*;

use super::laws::Laws;
use super::local::Local;
use super::mode::{CoefficientPrior, Mode};
use crate::error::{Error, Result};
use crate::likelihood::{Law, Reading, Weights};
use crate::linalg::{Dual, Linearised, dense, dot, moments};
use crate::model::{LatentModel, Normal, Sample, Working};
use crate::parameter::Parameters;
use crate::solver::{
    Accuracy, Job, LikelihoodKind, Offer, Reweighted, SolverOptions, Task, Vecchia, plan,
};

/// A search sets the cavity anew at most this often, since one at the edge of a power could go to and fro.
const CAVITY_CHANGES: usize = 4;

pub struct Laplace {
    laws: Laws,
    cavity_changes: usize,
    pub mode: Mode,
    /// The likelihood, if it is Vecchia's. The mode then serves predictions alone.
    local: Option<Local>,
    /// The solver's name, and its offer.
    pub engine: (&'static str, Offer),
    at: Linearised<Parameters>,
    law: Box<dyn Law>,
}

/// The gradient along each tangent, and an estimate of minus the Hessian.
#[derive(Clone)]
pub struct Derivatives {
    pub gradient: Vec<f64>,
    pub information: Mat<f64>,
}

impl Laplace {
    pub fn new(
        model: &LatentModel,
        sample: &Sample,
        at: &Parameters,
        task: Task,
        options: &SolverOptions,
        prior: Option<CoefficientPrior>,
    ) -> Result<Self> {
        let laws = Laws::new(model.likelihood.clone());
        let law = laws.at(&at.constant())?;
        let mut mode = Mode::new(sample, prior);
        let weights = mode.expand(&*law, &mode.base).weights;
        let mut series = sample.series()?;
        Arc::make_mut(&mut series).variances = Some(weights.iter().map(|w| w.recip()).collect());
        let job = Job::new(
            series,
            model.sum.clone(),
            at,
            Weights::known(&weights, 0),
            task,
            &options.local(),
        );
        let planned = plan::reweighted(&job)?;
        let mut local = None;
        if options.likelihood == LikelihoodKind::Vecchia {
            mode.find(&*law, &Linearised::constant(at.clone()))?;
            local = Some(Local::new(Vecchia::of_job(&job), &mode));
        }
        mode.solver = Some(planned.marginal);
        let mut laplace = Self {
            laws,
            cavity_changes: 0,
            mode,
            local,
            engine: (planned.name, planned.offer),
            at: Linearised::constant(at.clone()),
            law,
        };
        if laplace.law.stand_in(laplace.law.scale()).is_some() {
            // The cavity depends a little on the weight, and that on the cavity.
            for _ in 0..2 {
                laplace.find_cavity(true)?;
            }
        }
        Ok(laplace)
    }

    /// Sets the mean variance s² of a row's η given the other readings, and says whether that changed
    /// the law. `is_stale` if the solver
    /// lacks the last parameters and weight.
    fn find_cavity(&mut self, is_stale: bool) -> Result<bool> {
        let readings = &self.mode.readings;
        let spread = moments(readings.iter().map(|own| own.value))
            .1
            .max(f64::MIN_POSITIVE);
        let (count, weight) = (
            readings.len(),
            self.law.kernel(&readings[0], Dual::default()).weight.value,
        );
        let at = Linearised::constant(self.at.value.clone());
        if is_stale {
            self.solver()
                .reweigh(&at, &Weights::known(&vec![weight; count], 0))?;
        }
        // 1/v = 1/s² + w, for the posterior variance v.
        let variance = moments(self.solver().row_variances()?.into_iter()).0;
        let mut cavity = (variance.recip() - weight).max(spread.powi(-2)).recip();
        if self.uses_vecchia() {
            // A row is also the last of its own set, given earlier rows alone. There log det C = Σ log(s² + 1/w).
            let last = (self.solver().log_det() / count as f64).exp() - weight.recip();
            cavity = (cavity * last.max(cavity)).sqrt();
        }
        let is_changed = self.laws.set_cavity(cavity, spread);
        self.law = self.laws.at(&at.value.constant())?;
        Ok(is_changed)
    }

    pub fn solver(&mut self) -> &mut dyn Reweighted {
        self.mode
            .solver
            .as_deref_mut()
            .expect("there are components")
    }

    pub fn uses_vecchia(&self) -> bool {
        self.local.is_some()
    }

    /// Raises the effort if the last evaluation missed this accuracy, and says whether it did.
    pub fn refine(&mut self, accuracy: Accuracy) -> bool {
        let is_raised = match &mut self.local {
            Some(local) => local.refine(accuracy),
            None => self.solver().refine(accuracy),
        };
        let may_change = self.laws.has_stand_in() && self.cavity_changes < CAVITY_CHANGES;
        let is_changed = may_change
            && self
                .find_cavity(is_raised || self.uses_vecchia())
                .unwrap_or(false);
        self.cavity_changes += usize::from(is_changed);
        is_raised || is_changed
    }

    /// ℓ. The methods below refer to these parameters.
    pub fn evaluate(&mut self, at: &Linearised<Parameters>) -> Result<f64> {
        self.at = at.clone();
        self.law = self.laws.at(&at.value.constant())?;
        if let Some(local) = &mut self.local {
            return local.evaluate(&self.laws, &self.mode, at);
        }
        let kernels = self.mode.find(&*self.law, at)?;
        let normalisers: f64 = self
            .by_row(|_, reading| self.law.normaliser(reading).value)
            .iter()
            .sum();
        // det(I + K W) = det C det W.
        let log_det =
            self.solver().log_det() + self.mode.weights.iter().map(|w| w.ln()).sum::<f64>();
        Some(normalisers + kernels - self.mode.penalty() - 0.5 * log_det)
            .filter(|loglik| loglik.is_finite())
            .ok_or_else(|| {
                Error::Numerical(
                    "the likelihood overflows at these parameters: check the offset".into(),
                )
            })
    }

    fn by_row(&self, of: impl Fn(usize, &Reading) -> f64 + Sync) -> Vec<f64> {
        self.mode
            .readings
            .par_iter()
            .enumerate()
            .with_min_len(512)
            .map(|(row, reading)| of(row, reading))
            .collect()
    }

    /// s = −½ v ∂w/∂η, the slope of −½ log det in each row's η, for its variance v.
    fn skews(&self, variances: &[f64]) -> Vec<f64> {
        self.by_row(|row, reading| {
            -0.5 * variances[row]
                * self
                    .law
                    .kernel(reading, Dual::new(self.mode.eta[row], 1.0))
                    .weight
                    .slope
        })
    }

    /// z = η + (g + extra)/w, less the base.
    fn working_response(&self, extra: impl Fn(usize) -> f64) -> Vec<f64> {
        let Mode {
            eta,
            base,
            alpha,
            weights,
            ..
        } = &self.mode;
        (0..eta.len())
            .map(|row| eta[row] - base[row] + (alpha[row] + extra(row)) / weights[row])
            .collect()
    }

    pub fn derivatives(&mut self) -> Result<Derivatives> {
        if let Some(local) = &self.local {
            return Ok(local.derivatives.clone());
        }
        let variances = self.solver().row_variances()?;
        // With the mode and the weights held, ℓ moves as the Gaussian likelihood of z does.
        let response = self.working_response(|_| 0.0);
        let residual =
            dense::column(&response) - &self.mode.design * self.mode.coefficients(&response);
        let mut gradient = self.solver().gradient(residual.as_ref())?;
        // The mode moves by ∂η = (I − ΣW) ∂K α + Σ ∂g, which adds sᵀ∂η = uᵀ∂K α + tᵀ∂g,
        // for t = Σ s and u = s − W t.
        let [t, u] = self.mode.respond(&self.skews(&variances))?;
        let alpha = self.mode.alpha.clone();
        let products = self.solver().tangent_products(dense::column(&alpha))?;
        let products = Mat::from_fn(alpha.len(), products.len(), |row, k| products[k][(row, 0)]);
        let mut scores = Mat::<f64>::zeros(alpha.len(), gradient.len());
        for (k, law) in self.laws.moved(&self.at)? {
            // ∂ log p − ½ v ∂w + t ∂g.
            let own = self.by_row(|row, reading| {
                let kernel = law.kernel(reading, self.mode.eta[row].into());
                (law.normaliser(reading) + kernel.value - 0.5 * variances[row] * kernel.weight
                    + t[row] * kernel.slope)
                    .slope
            });
            scores.col_as_slice_mut(k).copy_from_slice(&own);
        }
        for (k, slope) in gradient.iter_mut().enumerate() {
            *slope += dot(&u, products.col_as_slice(k)) + scores.col(k).sum();
        }
        // The average information of K, and the outer product of the rows' own scores.
        let solved = self.mode.solve(products.as_ref())?;
        let information = Scale(0.5) * dense::product(products.transpose(), solved.as_ref())
            + dense::product(scores.transpose(), scores.as_ref());
        Ok(Derivatives {
            gradient,
            information,
        })
    }

    /// The Gaussian readings that stand for the real ones, and their normal equations.
    ///
    /// The posterior is skewed, and its mean lies Σ s from its mode, to first order. Adding
    /// s/w to z moves the Gaussian's mean there, which takes the bias out of totals.
    ///
    /// Under Vecchia's likelihood, no evaluation may follow.
    pub fn linearise(&mut self) -> Result<(Working, Normal)> {
        let mut fitted = None;
        if let Some(local) = &self.local {
            // The normal equations of a reading of the coefficients themselves.
            let count = local.shift.nrows();
            let columns = faer::concat![[
                Mat::<f64>::identity(count, count),
                &self.mode.prior.centre + &local.shift
            ]];
            fitted = Some(columns.transpose() * &local.information * &columns);
            self.mode.hold_trend(local.base(&self.mode));
            self.mode
                .find(&*self.law, &Linearised::constant(self.at.value.clone()))?;
        }
        let mut variances = self.solver().row_variances()?;
        variances
            .iter_mut()
            .zip(self.mode.trend_variances())
            .for_each(|(sum, own)| *sum += own);
        let skews = self.skews(&variances);
        let response = self.working_response(|row| skews[row]);
        let Mode {
            design,
            base,
            weights,
            prior,
            ..
        } = &self.mode;

        let columns = faer::concat![[design, dense::column(&response) + design * &prior.centre]];
        let mut products = dense::product(
            columns.transpose(),
            self.mode.solve(columns.as_ref())?.as_ref(),
        );
        let pull = &prior.precision * &prior.centre;
        products += faer::concat![
            [prior.precision, pull],
            [pull.transpose(), Mat::<f64>::zeros(1, 1)]
        ];

        let working = Working {
            values: response
                .iter()
                .zip(base)
                .map(|(z, base)| z + base)
                .collect(),
            variances: weights.iter().map(|w| w.recip()).collect(),
        };
        Ok((
            working,
            Normal::new(
                &fitted.unwrap_or(products),
                &Mat::new(),
                0.0,
                response.len(),
            )?,
        ))
    }
}
