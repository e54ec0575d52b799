//! The parts of a formula that are not components.

use serde::{Deserialize, Serialize};

use super::Velocity;
use crate::data::time::Duration;
use crate::error::{Result, input, require};

/// A term of the mean.
///
/// ```
/// use driftfield::{Formula, Mean};
///
/// let height = Mean::Covariate("height".into());
/// let formula = Formula::new().mean([Mean::Intercept, Mean::Annual(2), height]);
/// ```
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Mean {
    /// A constant.
    Intercept,
    /// A constant for each station.
    Stations,
    /// A linear trend in time.
    Time,
    /// A constant for each step that has readings.
    Steps,
    /// A covariate whose coefficient varies in space, as a static field does.
    Varying(String),
    /// This many harmonics of the year. The times must be dates.
    Annual(usize),
    /// This many harmonics of the day.
    Daily(usize),
    /// A period, in the data's unit of time, and how many of its harmonics.
    Harmonics(f64, usize),
    /// A column of the data or of the stations, or one of the coordinates.
    Covariate(String),
}

impl Mean {
    /// As `mean.terms` writes it, which is also how its coefficients are named.
    pub(crate) fn term(&self) -> String {
        match self {
            Self::Intercept => "intercept".into(),
            Self::Stations => "station".into(),
            Self::Time => "time".into(),
            Self::Steps => "factor(time)".into(),
            Self::Varying(name) => format!("varying({name})"),
            Self::Annual(count) => format!("annual({count})"),
            Self::Daily(count) => format!("daily({count})"),
            Self::Harmonics(period, count) => {
                format!("harmonics({period},{count})")
            }
            Self::Covariate(name) => name.clone(),
        }
    }
}

/// The covariate of a term such as `varying(depth)`.
pub fn varying(term: &str) -> Option<&str> {
    Some(term.strip_prefix("varying(")?.strip_suffix(')')?.trim())
}

/// How the field goes on from one step to the next: the value of `model.dynamics`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Dynamics {
    /// `Drifting` for Gaussian readings, and otherwise chosen from the data.
    #[default]
    Auto,
    /// It is new at each step.
    Independent,
    /// It fades where it is.
    Autoregressive,
    /// It follows the advection-diffusion equation.
    Drifting,
}

/// The scale on which readings are modelled: the value of `model.transform`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Transformation {
    /// Their own.
    #[default]
    None,
    /// The square root.
    Sqrt,
    /// The logarithm.
    Log,
    /// Box and Cox's, with an estimated power.
    BoxCox,
    /// Tukey's g-and-h, for skewed data with heavy tails.
    GAndH,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Outliers {
    /// Name the faults, and do without the readings that are worse than none.
    #[serde(alias = "downweight")]
    SetAside,
    /// Name the faults, and fit as if there were none.
    Flag,
    Ignore,
}

/// The `[time]` table of the configuration.
#[derive(Clone, Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct TimeOptions {
    step: Option<String>,
    max_gap: Option<usize>,
}

impl TimeOptions {
    pub fn step(&self) -> Result<Option<Duration>> {
        let read = |text: &String| {
            Duration::parse(text).ok_or_else(|| {
                input!(
                    "time.step is `{text}`: give a number above zero, or a \
                 duration such as 10s, 15min, 1h or 1d"
                )
            })
        };
        self.step.as_ref().map(read).transpose()
    }

    /// Data on the two sides of a longer gap are independent replicates.
    pub fn max_gap(&self) -> usize {
        self.max_gap.unwrap_or(300)
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum GeneratorKind {
    Weather,
    GammaExceedance,
    GaussianExceedance,
}

/// The parts of a model that are left to the data, beyond its orders and its
/// discretisation.
#[derive(Clone, Copy, Debug, Default)]
pub struct Open {
    /// Cycles, a trend, and what each station has of its own.
    pub mean: bool,
    pub static_field: bool,
    /// Whether to add more fields like the first.
    pub fields: bool,
    pub shared_flow: bool,
    pub anisotropy: bool,
    pub station_noise: bool,
}

/// A forecast with no physics in it, to compare a model with.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Baseline {
    /// Each station's last reading.
    Persistence,
    /// A ridge vector autoregression: the automatic model with no field.
    Autoregression,
}

/// A generator, which transforms a latent field and so has no Gaussian
/// likelihood.
#[derive(Clone, Debug)]
pub struct GeneratorOptions {
    pub kind: GeneratorKind,
    pub velocity: Option<Velocity>,
    pub anisotropic: bool,
    pub rain: Option<String>,
    pub skewed: Vec<String>,
    pub period: Option<String>,
    pub threshold: Option<f64>,
    pub threshold_quantile: Option<f64>,
}

/// The levels of some quantiles, which must be probabilities.
pub fn checked_levels(levels: &[f64]) -> Result<Vec<f64>> {
    require!(
        levels
            .iter()
            .all(|level| (1e-9..=1.0 - 1e-9).contains(level)),
        "quantiles must lie between 0 and 1, such as 0.05,0.95"
    );
    Ok(levels.to_vec())
}

/// The sum over the stations, with the column of their weights if they have any.
#[derive(Clone, Debug)]
pub struct Total {
    pub weight: Option<String>,
}
