//! Penalised-complexity priors (Fuglstad, Simpson, Lindgren and Rue, 2019).

use serde::Deserialize;

use crate::error::{Result, require};

/// The probability that a quantity lies to one side of a value.
///
/// ```
/// use driftfield::{Formula, Tail};
///
/// let formula = Formula::new()
///     .range_prior(Tail::below(10.0, 0.05))
///     .sd_prior(Tail::above(2.0, 0.05));
/// ```
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tail {
    below: Option<f64>,
    above: Option<f64>,
    probability: f64,
}

impl Tail {
    /// P(quantity < `value`) = `probability`.
    pub fn below(value: f64, probability: f64) -> Self {
        Self {
            below: Some(value),
            above: None,
            probability,
        }
    }

    /// P(quantity > `value`) = `probability`.
    pub fn above(value: f64, probability: f64) -> Self {
        Self {
            below: None,
            above: Some(value),
            probability,
        }
    }

    /// The value, and the probability below it.
    fn point(self, key: &str) -> Result<[f64; 2]> {
        let value = self.below.xor(self.above).unwrap_or(f64::NAN);
        require!(
            value > 0.0 && value.is_finite() && self.probability > 0.0 && self.probability < 1.0,
            "priors.{key} needs `below` or `above`, with a number above zero, and a \
             `probability` between 0 and 1, such as {{ below = 10, probability = 0.05 }}"
        );
        Ok([
            value,
            if self.below.is_some() {
                self.probability
            } else {
                1.0 - self.probability
            },
        ])
    }
}

/// The `[priors]` table of the configuration.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Priors {
    pub range: Option<Tail>,
    pub sd: Option<Tail>,
}

impl Priors {
    pub fn is_empty(&self) -> bool {
        self.range.is_none() && self.sd.is_none()
    }

    /// On the plane, 1/range and sd are each exponential. These are their rates.
    pub fn rates(&self) -> Result<[Option<f64>; 2]> {
        let range = self.range.map(|tail| tail.point("range")).transpose()?;
        let sd = self.sd.map(|tail| tail.point("sd")).transpose()?;
        // P(range < a) = exp(−λ/a), and P(sd < a) = 1 − exp(−λa).
        Ok([
            range.map(|[a, p]| -a * p.ln()),
            sd.map(|[a, p]| -(1.0 - p).ln() / a),
        ])
    }
}
