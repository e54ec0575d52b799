//! Where a search starts: the fit of the mean alone, as a generalised linear model.

use std::sync::Arc;

use crate::error::{Concern, Error, Result, Warning};
use crate::infer::Problem;
use crate::infer::laplace::Mode;
use crate::latent::Guess;
use crate::likelihood::{Family, Likelihood, Response};
use crate::linalg::{Linearised, dot, moments, quantile};

use crate::parameter::{self, Parameters, Parametrisation, Scales};

/// The mean separates the readings if η at some row is this many times more uncertain than
/// any change that matters, in variance.
const UNBOUNDED: f64 = 1e3;
/// The terms then get a prior, under which each moves η by this much in the root mean square.
const PRIOR_SD: f64 = 2.5;

pub struct Start {
    /// The formula's, in the readings' unit.
    pub likelihood: Arc<dyn Likelihood>,
    /// What the mean leaves of each reading, with its tails drawn in.
    pub residuals: Vec<f64>,
    pub guess: Guess,
    pub separation: Option<Warning>,
    /// The readings' variance about the mean's fit over the law's, less one. It is zero if the law
    /// has a dispersion, which takes up whatever the fields cannot.
    pub overdispersion: f64,
}

/// Numbers about their mean, with those far out drawn in.
fn asinh_centred(values: &[f64]) -> Vec<f64> {
    let size = moments(values.iter().copied()).1.max(f64::MIN_POSITIVE);
    let drawn = values.iter().map(|value| (2.0 * value / size).asinh());
    let mean = moments(drawn.clone()).0;
    drawn.map(|value| value - mean).collect()
}

/// Numbers about zero, held within three standard deviations as their median size gives those.
fn winsorised(values: &[f64]) -> Vec<f64> {
    let limit = 3.0 * robust_sd(values);
    let held = values.iter().map(|&own| {
        if limit > 0.0 {
            own.clamp(-limit, limit)
        } else {
            own
        }
    });
    held.collect()
}

fn robust_sd(errors: &[f64]) -> f64 {
    1.48 * quantile(errors.iter().map(|error| error.abs()).collect(), 0.5)
}

impl Start {
    /// Gives the trend a prior if it needs one.
    pub fn new(problem: &mut Problem) -> Result<Self> {
        let response = problem.formula.response;
        let record = &problem.sample.record;
        let step = record.clock.step();
        let left = problem.residuals();
        let size = [robust_sd(left), moments(left.iter().copied()).1, 1.0]
            .into_iter()
            .find(|&size| size > 0.0 && response.has_identity_link());
        let field = Scales {
            sd: 0.8 * size.unwrap_or(1.0),
            decay: 2.0 * step,
            ..Scales::at_rest(problem.extent / 6.0)
        };
        let guess = Guess {
            noise_sd: size.map_or(field.sd, |size| 0.5 * size),
            ..Guess::of_field(field)
        };
        if response.is_gaussian() {
            return Ok(Self {
                likelihood: problem.formula.likelihood.clone(),
                residuals: asinh_centred(left),
                guess,
                separation: None,
                overdispersion: 0.0,
            });
        }
        let unit = moments(record.values.iter().copied().filter(|&value| value > 0.0)).0;
        let unit = if unit > 0.0 { unit } else { 1.0 };
        let likelihood: Arc<dyn Likelihood> = match Family::of(&*problem.formula.likelihood) {
            Some(family) => Arc::new(Family { unit, ..family }),
            None => problem.formula.likelihood.clone(),
        };
        let declared = likelihood.parameters(
            &parameter::Start {
                scales: field,
                extent: problem.extent,
                step,
            },
            1,
        );
        let at = Linearised::constant(
            Parametrisation::new(declared, &Parameters::default(), |_| true)?.start,
        );
        let law = likelihood.law(&at.value.constant())?;
        let mut mode = Mode::new(&problem.sample, None);
        let row = match mode.find(&*law, &at) {
            Ok(_) => mode
                .trend_variances()
                .iter()
                .position(|&variance| variance > UNBOUNDED * law.scale().powi(2)),
            Err(Error::Numerical(_)) => Some(0),
            Err(other) => return Err(other),
        };
        let separation = row.map(|row| Warning {
            check: Concern::Separation,
            message: format!(
                "the mean's terms can fit some readings perfectly, such as that at {}, time {}, as \
                 when a level has only zeros. A weak prior keeps their coefficients finite, but they \
                 are no estimates: pool that level with another, or remove the term from mean.terms",
                record.label(record.stamps[row].site as usize),
                record.clock.write(record.stamps[row].step)
            ),
        });
        if separation.is_some() {
            problem.sample.trend.ridge = Some(weak_ridge(problem, law.scale()));
            mode = Mode::new(&problem.sample, None);
            mode.find(&*law, &at)?;
        }
        // One Newton step for each row's own η, under a prior of the law's scale.
        let here = mode.expand(&*law, &mode.eta);
        let own = here.slopes.iter().zip(&here.weights);
        let own = own.map(|(g, w)| g / (w + law.scale().powi(-2)));
        // Student's slope falls again in the tails, so such a step would fold the field over.
        let residuals = match response {
            Response::Student => winsorised(problem.residuals()),
            _ => asinh_centred(&Vec::from_iter(own)),
        };
        let pearson = dot(&here.slopes, &here.slopes) / here.weights.iter().sum::<f64>();
        Ok(Self {
            overdispersion: if likelihood.names().is_empty() {
                (pearson - 1.0).max(0.0)
            } else {
                0.0
            },
            likelihood,
            residuals,
            guess,
            separation,
        })
    }
}

/// A column of the basis has a root mean square of 1/√rows.
pub fn weak_ridge(problem: &Problem, scale: f64) -> f64 {
    ((PRIOR_SD * scale).powi(2) * problem.series.count() as f64).recip()
}
