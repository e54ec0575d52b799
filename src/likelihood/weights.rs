//! The weight of each row: all that a solver knows of the likelihood.

use std::ops::Range;
use std::sync::Arc;

use super::Likelihood;
use crate::data::{Series, UNREAD};
use crate::error::{Error, Result, require};
use crate::linalg::{Dual, Linearised};
use crate::parameter::Parameters;

/// The weight w of each row, which is one over the variance of its error.
///
/// That variance is a part that the readings of a variable share, plus the
/// row's own.
#[derive(Clone, Debug)]
pub struct Weights {
    /// For each variable, with the same tangents as the parameters.
    pub(crate) shared: Linearised<Vec<f64>>,
    /// For each row, unless all are zero.
    pub(crate) own: Option<Arc<[f64]>>,
    /// The variable of each row. Empty if there is only one.
    variables: Vec<u16>,
}

impl Weights {
    /// The weights that a likelihood gives the rows of a series, with their
    /// known error variances.
    pub(crate) fn new(
        likelihood: &dyn Likelihood,
        at: &Linearised<Parameters>,
        variables: usize,
        series: &Series,
    ) -> Result<Self> {
        let rows = if variables > 1 {
            series.rows.count()
        } else {
            0
        };
        Ok(Self {
            shared: Self::shared(likelihood, at, variables)?,
            own: series.variances.as_deref().map(Arc::from),
            variables: (0..rows).map(|row| series.site(row).variable).collect(),
        })
    }

    /// Weights that are each row's own, and that no parameter moves.
    pub(crate) fn known(weights: &[f64], tangents: usize) -> Self {
        Self {
            shared: Linearised {
                value: vec![0.0],
                tangents: vec![vec![0.0]; tangents],
            },
            own: Some(weights.iter().map(|weight| weight.recip()).collect()),
            variables: Vec::new(),
        }
    }

    /// The error variance of each variable: −1 / (∂² log p / ∂η²).
    pub(crate) fn shared(
        likelihood: &dyn Likelihood,
        at: &Linearised<Parameters>,
        variables: usize,
    ) -> Result<Linearised<Vec<f64>>> {
        let variances = |at: &Parameters<Dual>, part: fn(Dual) -> f64| {
            let variance = |variable| {
                Ok(part(
                    -1.0 / likelihood.log_density(at, variable, 0.0, 0.0)?[2],
                ))
            };
            (0..variables).map(variance).collect::<Result<Vec<f64>>>()
        };
        let value = variances(&at.value.constant(), |x| x.value)?;
        if !value
            .iter()
            .all(|variance| (0.0..f64::INFINITY).contains(variance))
        {
            return Err(Error::Numerical(
                "the noise has no finite variance at these parameters: check \
                 them against the data's units"
                    .into(),
            ));
        }
        let tangents = at
            .tangents
            .iter()
            .map(|tangent| variances(&at.value.along(tangent), |x| x.slope));
        Ok(Linearised {
            value,
            tangents: tangents.collect::<Result<_>>()?,
        })
    }

    /// Refuses a likelihood whose weights would depend on the field.
    pub(crate) fn check_gaussian(
        likelihood: &dyn Likelihood,
        at: &Parameters,
        variables: usize,
    ) -> Result<()> {
        if !likelihood.response().is_gaussian() {
            return Ok(());
        }
        let at = at.constant();
        for variable in 0..variables {
            let weight = -likelihood.log_density(&at, variable, 0.0, 0.0)?[2].value;
            let sd = weight.sqrt().recip();
            for [reading, latent] in
                [[1.0, 0.0], [3.0, -2.0], [20.0, 19.5]].map(|pair| pair.map(|x| x * sd))
            {
                // Only a Gaussian has ∂ log p / ∂η = w (y − η) everywhere.
                let slope = likelihood.log_density(&at, variable, reading, latent)?[1].value;
                require!(
                    weight.is_infinite()
                        || (slope / (weight * (reading - latent)) - 1.0).abs() < 1e-9,
                    "the likelihood `{}` is not Gaussian about the field: name its kind of reading in \
                     `Likelihood::response`",
                    likelihood.name()
                );
            }
        }
        Ok(())
    }

    /// The weight of a row.
    pub fn weight(&self, row: usize) -> f64 {
        self.variance(row).recip()
    }

    /// The derivative of one over that weight, along a tangent of the
    /// parameters.
    pub fn slope(&self, row: usize, tangent: usize) -> f64 {
        self.shared.tangents[tangent][self.variable(row)]
    }

    #[inline]
    fn variable(&self, row: usize) -> usize {
        self.variables
            .get(row)
            .map_or(0, |&variable| variable.into())
    }

    /// The whole error variance of a row. These make up the diagonal matrix D.
    #[inline]
    pub(crate) fn variance(&self, row: usize) -> f64 {
        self.shared.value[self.variable(row)] + self.own(row)
    }

    /// That variance, if it is the same for all the rows.
    pub(crate) fn common_variance(&self) -> Option<f64> {
        (self.own.is_none() && self.variables.is_empty()).then(|| self.shared.value[0])
    }

    /// x ← D⁻¹ x.
    pub(crate) fn divide(&self, x: &mut [f64]) {
        match self.common_variance() {
            Some(variance) => x.iter_mut().for_each(|x| *x /= variance),
            None => (0..).zip(x).for_each(|(row, x)| *x /= self.variance(row)),
        }
    }

    /// The part of a row's variance that is its own.
    #[inline]
    pub(crate) fn own(&self, row: usize) -> f64 {
        self.own.as_ref().map_or(0.0, |own| own[row])
    }

    /// The same weights, with the least of the rows' own variances counted as shared.
    pub(crate) fn levelled(&self) -> Self {
        let mut weights = self.clone();
        let least = self
            .own
            .iter()
            .flat_map(|own| own.iter().copied())
            .reduce(f64::min);
        if let Some((own, least)) = self.own.as_ref().zip(least.filter(|&least| least < UNREAD)) {
            weights
                .shared
                .value
                .iter_mut()
                .for_each(|shared| *shared += least);
            weights.own = Some(own.iter().map(|own| own - least).collect());
        }
        weights
    }

    /// The weights of some rows.
    pub(crate) fn of_rows(&self, rows: Range<usize>) -> Self {
        Self {
            shared: self.shared.clone(),
            own: self.own.as_ref().map(|own| own[rows.clone()].into()),
            variables: self.variables.get(rows).unwrap_or_default().to_vec(),
        }
    }

    /// The same shared variances for rows of one variable that have these of
    /// their own.
    pub(crate) fn with_own(&self, own: Option<Vec<f64>>) -> Self {
        Self {
            own: own.map(Arc::from),
            ..self.clone()
        }
    }
}
