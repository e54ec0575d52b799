//! The log-density of the priors, as a function of the working values.

use faer::prelude::*;

use crate::error::Result;
use crate::formula::Priors;
use crate::latent::{InTime, Matern, Sum};
use crate::parameter::{Parameters, Parametrisation};

/// The logarithms of a range and of a standard deviation are all but linear in the working
/// values, so differences of this size give their slopes.
const SHIFT: f64 = 1e-4;

/// What the priors add to a height, to its gradient and to minus its Hessian.
pub struct LogPrior {
    pub height: f64,
    pub gradient: Vec<f64>,
    pub curvature: Mat<f64>,
}

/// log(λ/range) and log(λ sd) of each term, where those have a prior.
fn exponents(rates: [Option<f64>; 2], sum: &Sum, at: &Parameters) -> Result<Vec<f64>> {
    let mut all = Vec::new();
    for term in &sum.terms {
        let own = at.scope(&term.scope);
        let named = |name: &str| {
            own.get(name)
                .filter(|_| !term.scope.is_empty())
                .map(|value| value[0])
        };
        let [range, sd] = match term.scales(at)? {
            Some(scales) => [scales.range, scales.sd].map(Some),
            None => ["range", "sd"].map(named),
        };
        // A coefficient is not in the unit that the prior is.
        let is_coefficient = term
            .get()
            .is_some_and(|own: &Matern| matches!(own.in_time, InTime::Coefficient { .. }));
        all.extend(rates[0].zip(range).map(|(rate, range)| (rate / range).ln()));
        all.extend(
            rates[1]
                .zip(sd)
                .filter(|_| !is_coefficient)
                .map(|(rate, sd)| (rate * sd).ln()),
        );
    }
    Ok(all)
}

impl LogPrior {
    pub fn zero(count: usize) -> Self {
        Self {
            height: 0.0,
            gradient: vec![0.0; count],
            curvature: Mat::zeros(count, count),
        }
    }

    pub fn new(
        priors: &Priors,
        sum: &Sum,
        parametrisation: &Parametrisation,
        working: &[f64],
    ) -> Result<Self> {
        let count = working.len();
        let mut prior = Self::zero(count);
        if priors.is_empty() {
            return Ok(prior);
        }
        let moved = |k: usize, shift: f64| {
            let working = working
                .iter()
                .enumerate()
                .map(|(l, w)| w + f64::from(k == l) * shift);
            exponents(
                priors.rates()?,
                sum,
                &parametrisation.value(&Vec::from_iter(working))?,
            )
        };
        let sides: Vec<_> = (0..count)
            .map(|k| Ok([moved(k, SHIFT)?, moved(k, -SHIFT)?]))
            .collect::<Result<_>>()?;
        for (term, x) in moved(0, 0.0)?.into_iter().enumerate() {
            let slopes = Col::from_fn(count, |k| {
                (sides[k][0][term] - sides[k][1][term]) / (2.0 * SHIFT)
            });
            // The logarithm x of a standard exponential variable has the log-density x − eˣ.
            prior.height += x - x.exp();
            (0..count).for_each(|k| prior.gradient[k] += (1.0 - x.exp()) * slopes[k]);
            prior.curvature += Scale(x.exp()) * &slopes * slopes.transpose();
        }
        Ok(prior)
    }

    pub fn added_to(&self, gradient: Vec<f64>) -> Vec<f64> {
        gradient
            .iter()
            .zip(&self.gradient)
            .map(|(a, b)| a + b)
            .collect()
    }
}
