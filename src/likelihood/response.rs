//! The responses that are not Gaussian: their names, their parameters and the values
//! that each can take.

use serde::{Deserialize, Serialize};

use super::law::{self, Law, Reading};
use super::{Likelihood, Prediction, Random};
use crate::error::Result;
use crate::linalg::Dual;
use crate::parameter::{Parameter, Parameters, Scalar, Start};
use crate::text::counted;

const NOISE_SD: Scalar = Scalar("noise_sd");
const DF: Scalar = Scalar("df");
const DISPERSION: Scalar = Scalar("dispersion");
const POWER: Scalar = Scalar("power");
const SHAPE: Scalar = Scalar("shape");
const PRESENCE_INTERCEPT: Scalar = Scalar("presence_intercept");
const PRESENCE_SLOPE: Scalar = Scalar("presence_slope");

/// What kind of reading the data hold: the value of `model.response`. η is the sum of the
/// offset, the trend and the components.
///
/// ```
/// use driftfield::{Field, Formula, Response};
///
/// let formula = Formula::new()
///     .field(Field::drifting())
///     .response(Response::NegativeBinomial)
///     .offset("log_effort")
///     .automatic();
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Response {
    /// η plus Gaussian noise.
    #[default]
    Gaussian,
    /// η plus `noise_sd` times Student's t, with `df` degrees of freedom.
    Student,
    /// η plus Gaussian noise, held between a floor and a ceiling.
    Censored,
    /// Successes whose log-odds are η.
    Binomial,
    /// A count with the mean μ = exp η.
    Poisson,
    /// A count with the variance μ + μ² / `dispersion`.
    NegativeBinomial,
    /// A positive amount with the variance μ² / `shape`.
    Gamma,
    /// An amount that may be zero, with the variance `dispersion` × μ^`power`.
    Tweedie,
    /// Zero, or else a gamma amount. The log-odds of an amount are linear in η.
    DeltaGamma,
}

impl Response {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Gaussian => "gaussian",
            Self::Student => "student",
            Self::Censored => "censored",
            Self::Binomial => "binomial",
            Self::Poisson => "poisson",
            Self::NegativeBinomial => "negative-binomial",
            Self::Gamma => "gamma",
            Self::Tweedie => "tweedie",
            Self::DeltaGamma => "delta-gamma",
        }
    }

    pub(crate) fn is_gaussian(&self) -> bool {
        *self == Self::Gaussian
    }

    /// Whether η is in the readings' own unit.
    pub(crate) fn has_identity_link(self) -> bool {
        matches!(self, Self::Gaussian | Self::Student | Self::Censored)
    }

    pub(crate) fn is_count(self) -> bool {
        matches!(
            self,
            Self::Binomial | Self::Poisson | Self::NegativeBinomial
        )
    }

    /// What is wrong with a reading, and what to do, if this response cannot take it.
    pub(crate) fn objection(self, reading: &Reading) -> Option<String> {
        let &Reading {
            value,
            trials,
            limits: [floor, ceiling],
        } = reading;
        let name = self.name();
        let objection = match self {
            _ if floor >= ceiling => {
                format!("the floor is {floor}, and the ceiling is {ceiling}: correct one")
            }
            _ if trials < 0.0 || trials.fract() != 0.0 => {
                format!("there are {trials} trials: give a whole number of zero or more")
            }
            _ if self.has_identity_link() => return None,
            _ if value < 0.0 => format!(
                "the value is {value}, and a {name} response cannot be negative: correct it, \
                 or list it in data.missing if it is a code"
            ),
            Self::Binomial if value.fract() != 0.0 || value > trials => format!(
                "the value is {value}, in {}: give the number of successes, \
                 and name the column of the trials in data.trials",
                counted(trials, "trial")
            ),
            _ if self.is_count() && value.fract() != 0.0 => format!(
                "the value is {value}, and a {name} response is a whole number: give the count \
                 with the logarithm of the effort as data.offset, or set model.response=tweedie"
            ),
            Self::Gamma if value == 0.0 => "the value is 0, and a gamma response is above zero: \
                 set model.response to tweedie or delta-gamma"
                .into(),
            _ => return None,
        };
        Some(objection)
    }
}

/// A response, as the likelihood of one data set.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Family {
    pub response: Response,
    /// What frees its parameters from the readings' unit: the mean of those above zero.
    pub unit: f64,
}

impl Family {
    /// The family that a likelihood is, if it is one.
    pub fn of(likelihood: &dyn Likelihood) -> Option<Self> {
        (likelihood as &dyn std::any::Any).downcast_ref().copied()
    }

    /// The law of a reading at some parameters.
    pub fn law(&self, at: &Parameters<Dual>) -> Result<Box<dyn Law>> {
        Ok(match self.response {
            Response::Gaussian | Response::Censored => Box::new(law::Censored {
                sd: at.read(NOISE_SD)?,
            }),
            Response::Student => Box::new(law::Student::new(at.read(NOISE_SD)?, at.read(DF)?)),
            Response::Binomial => Box::new(law::Binomial),
            Response::Poisson => Box::new(law::Poisson),
            Response::NegativeBinomial => Box::new(law::NegativeBinomial {
                dispersion: at.read(DISPERSION)?,
            }),
            Response::Gamma => Box::new(law::Gamma {
                shape: at.read(SHAPE)?,
            }),
            Response::Tweedie => Box::new(law::Tweedie::new(at.read(DISPERSION)?, at.read(POWER)?)),
            Response::DeltaGamma => {
                let slope = at.read(PRESENCE_SLOPE)?;
                Box::new(law::DeltaGamma {
                    amount: law::Gamma {
                        shape: at.read(SHAPE)?,
                    },
                    intercept: at.read(PRESENCE_INTERCEPT)? - slope * self.unit.ln(),
                    slope,
                })
            }
        })
    }
}

impl Likelihood for Family {
    fn name(&self) -> &str {
        self.response.name()
    }

    fn response(&self) -> Response {
        self.response
    }

    fn parameters(&self, start: &Start, _: usize) -> Vec<Parameter> {
        use crate::linalg::Real;
        let noise = Parameter::sd(NOISE_SD, start.scales.sd);
        let shape = Parameter::positive(SHAPE, 2.0, [1e-2, 1e4]);
        let log_unit = self.unit.ln();
        match self.response {
            Response::Gaussian | Response::Censored => vec![noise],
            // Above 2, the noise has a variance.
            Response::Student => vec![noise, Parameter::positive(DF, 5.0, [2.1, 200.0])],
            Response::Binomial | Response::Poisson => Vec::new(),
            Response::NegativeBinomial => vec![Parameter::positive(DISPERSION, 2.0, [1e-3, 1e4])],
            Response::Gamma => vec![shape],
            Response::Tweedie => vec![
                Parameter::between(POWER, 1.5, [1.01, 1.99]),
                // φ has the unit of μ^(2 − p).
                Parameter::positive(DISPERSION, 1.0, [1e-4, 1e4])
                    .in_units(move |at, _| Ok(((2.0 - at.read(POWER)?) * log_unit).exp())),
            ],
            Response::DeltaGamma => vec![
                shape,
                Parameter::plain(PRESENCE_INTERCEPT, &[0.5], 20.0),
                Parameter::plain(PRESENCE_SLOPE, &[1.0], 20.0),
            ],
        }
    }

    fn log_density(
        &self,
        at: &Parameters<Dual>,
        _: usize,
        reading: f64,
        latent: f64,
    ) -> Result<[Dual; 3]> {
        let law = self.law(at)?;
        let reading = Reading::of(reading);
        let kernel = law.kernel(&reading, latent.into());
        Ok([
            law.normaliser(&reading) + kernel.value,
            kernel.slope,
            -kernel.weight,
        ])
    }

    fn moments(&self, at: &Parameters, _: usize, latent: [f64; 2]) -> Result<[f64; 2]> {
        let law = self.law(&at.constant())?;
        let [mean, _, sd] = Prediction::new(&*law, Reading::of(0.0), latent).moments();
        Ok([mean, sd * sd])
    }

    fn draw(
        &self,
        at: &Parameters,
        _: usize,
        latent: &mut [f64],
        random: &mut Random,
    ) -> Result<()> {
        let law = self.law(&at.constant())?;
        for value in latent {
            *value = law.draw(&Reading::of(0.0), *value, random.0);
        }
        Ok(())
    }
}
