//! Standard errors, and the named checks that every family shares.

use faer::prelude::*;

use crate::data::{Record, Series};
use crate::error::{Concern, Result, Warning};
use crate::generator::Generator;
use crate::latent::{Spde, Sum};
use crate::linalg::dense;
use crate::mesh::Bounds;
use crate::model::Sample;
use crate::parameter::{Parameters, Parametrisation, local_name};
use crate::search::Iterate;

/// A working value with a larger standard error than this is as good as
/// unknown.
const VAGUE: f64 = 3.0;

fn named<'a>(names: impl Iterator<Item = &'a str>) -> String {
    let mut names: Vec<&str> = names.collect();
    names.dedup();
    names.join(", ")
}

/// Where a search ended, and how well that is known.
#[derive(Default)]
pub struct Estimate {
    pub at: Parameters,
    /// The standard errors of the free parameters, by the delta method, and a
    /// square root of their covariance.
    pub errors: Parameters,
    pub spread: Vec<Parameters>,
    /// The effective number of parameters.
    pub freedom: f64,
    /// That of each spline.
    pub smoothing: indexmap::IndexMap<String, f64>,
    pub warnings: Vec<Warning>,
    /// Whether nothing is at a limit but a white noise of zero, or a field that
    /// does not decay.
    pub limits_are_harmless: bool,
    pub converged: bool,
    pub evaluations: usize,
}

impl Estimate {
    pub fn fixed(at: Parameters) -> Self {
        Self {
            at,
            converged: true,
            ..Self::default()
        }
    }
}

pub fn unconverged() -> Warning {
    let message = "the search stopped short of a maximum: raise solver.max_iterations, \
         give starting values in [parameters], or --fix one that the data \
         cannot tell";
    Warning {
        check: Concern::Convergence,
        message: message.into(),
    }
}

/// `information` is minus the Hessian at the iterate. For a composite
/// likelihood, `variability` is the variance of its gradient, and the
/// covariance is Godambe's sandwich.
pub fn examine(
    parametrisation: &Parametrisation,
    iterate: &Iterate,
    information: &Mat<f64>,
    variability: Option<&Mat<f64>>,
) -> Result<Estimate> {
    let working = &iterate.working;
    let names = parametrisation.names();
    let limits = parametrisation.limits();
    let mut warnings = Vec::from_iter((!iterate.converged).then(unconverged));
    let mut warn = |check, message: String| warnings.push(Warning { check, message });
    // The smallest ridge that makes the information positive definite. The
    // first is too small to matter.
    let with_ridge = |ridge: f64| {
        dense::inverse(
            (information + Scale(ridge) * Mat::<f64>::identity(working.len(), working.len()))
                .as_ref(),
        )
        .ok()
    };
    let (ridge, covariance) = (-6..12)
        .map(|power| 10.0_f64.powi(power))
        .find_map(|ridge| Some((ridge, with_ridge(ridge)?)))
        .unwrap_or((f64::INFINITY, Mat::zeros(working.len(), working.len())));
    let vague = |k: usize| covariance[(k, k)] > VAGUE * VAGUE && !names[k].ends_with("_spline");
    // A standard deviation on its way to zero stops short of its limit, once it
    // no longer matters.
    let at_limit = |k: usize| {
        working[k] <= limits[k][0]
            || working[k] >= limits[k][1]
            || (names[k].ends_with("_sd")
                || names[k].contains('.') && parametrisation.is_sd(names[k]))
                && vague(k)
                && working[k] < -3.0
    };
    let limits_are_harmless =
        (0..working.len())
            .filter(|&k| at_limit(k))
            .all(|k| match local_name(names[k]) {
                "noise_sd" => working[k] < limits[k][1],
                "c" => working[k] >= limits[k][1],
                _ => false,
            });
    let bounded = named(
        (0..working.len())
            .filter(|&k| at_limit(k))
            .map(|k| names[k]),
    );
    if !bounded.is_empty() {
        warn(
            Concern::Bound,
            format!(
                "{bounded} ran to a limit, where standard errors mean little. A variance \
                 near zero, or a decay too slow to see, does no harm. Otherwise check \
                 the data for wild values, or --fix it"
            ),
        );
    }
    let unknown = named(
        (0..working.len())
            .filter(|&k| vague(k) && !at_limit(k))
            .map(|k| names[k]),
    );
    if ridge > 0.1 {
        warn(
            Concern::Hessian,
            "the Hessian is not negative definite, so the standard errors \
             cannot be trusted: try other starting values, or --fix a \
             parameter"
                .into(),
        );
    } else if !unknown.is_empty() {
        warn(
            Concern::Hessian,
            format!(
                "the likelihood is nearly flat in {unknown}: add data, or \
                 --fix it"
            ),
        );
    }

    let at = parametrisation.at(working)?;
    let count = working.len();
    // tr(H⁻¹J), for the information H and the variability J. A full likelihood
    // has J = H, and this is the number of working values.
    let freedom = variability.map_or(count as f64, |variability| {
        dense::inner(covariance.as_ref(), variability.as_ref())
    });
    // V = H⁻¹ J H⁻¹.
    let covariance = variability.map_or(covariance.clone(), |variability| {
        &covariance * variability * &covariance
    });
    // A sandwich may be singular, so its root comes from its eigenvectors.
    let root = covariance.self_adjoint_eigen(faer::Side::Lower).map_or(
        Mat::zeros(count, count),
        |eigen| {
            Mat::from_fn(count, count, |k, l| {
                eigen.U()[(k, l)] * eigen.S()[l].max(0.0).sqrt()
            })
        },
    );
    let slopes: Vec<f64> = at
        .tangents
        .iter()
        .flat_map(Parameters::components)
        .collect();
    // The delta method: the parameters θ(w) have the covariance D V Dᵀ, for
    // D = ∂θ/∂w. A standard error is the norm of a row of D V^½.
    let spread =
        MatRef::from_column_major_slice(&slopes, at.value.components().count(), count) * root;
    let errors = at.value.map(|i, _| spread.row(i).norm_l2());
    let moves = |name: &str| {
        errors
            .get(name)
            .is_some_and(|errors| errors.iter().any(|&error| error > 0.0))
    };
    Ok(Estimate {
        errors: errors
            .clone()
            .only(|name| names.contains(&name) || parametrisation.is_tied(name) && moves(name)),
        smoothing: Default::default(),
        spread: (0..count)
            .map(|k| at.value.map(|i, _| spread[(i, k)]))
            .collect(),
        at: at.value,
        freedom,
        warnings,
        limits_are_harmless,
        converged: iterate.converged,
        evaluations: iterate.evaluations,
    })
}

/// What is wrong with the data for this model, given the gain in log-likelihood
/// over independent errors.
pub fn of_data(sample: &Sample, gain: f64, free: usize) -> Vec<Warning> {
    let ends = sample
        .runs()
        .into_iter()
        .flat_map(|run| [run.steps.start, run.steps.end]);
    let clock = &sample.record.clock;
    let steps = Bounds::of(ends.map(|step| [step as f64; 2])).sides()[0];
    let too_long = sample
        .trend
        .longest_period()
        .filter(|&period| steps * clock.step() < 0.75 * period);
    let warnings = [
        too_long.map(|_| Warning {
            check: Concern::Harmonics,
            message: "the record is shorter than a harmonic's period, so the mean \
                 cannot be extrapolated: remove that term from mean.terms"
                .into(),
        }),
        (free > 0 && gain < 1.5 * free as f64 + 3.0).then(|| Warning {
            check: Concern::NoCorrelation,
            message: "the fit is hardly better than independent noise, so its range \
                 and velocity mean nothing: use closer stations or a shorter \
                 step"
                .into(),
        }),
        sample.wild_values(sample),
    ];
    warnings.into_iter().flatten().collect()
}

/// Whether each field's discretisation does justice to it.
pub fn of_meshes(sum: &Sum, at: &Parameters, series: &Series) -> Result<Vec<Warning>> {
    let mut all = Vec::new();
    for term in &sum.terms {
        let Some(spde) = term.get::<Spde>() else {
            continue;
        };
        let mut warnings = spde.checks(&at.scope(&term.scope), series)?;
        for warning in warnings.iter_mut().filter(|_| sum.fields().count() > 1) {
            warning.message = format!("for {}, {}", term.name, warning.message);
        }
        all.extend(warnings);
    }
    Ok(all)
}

/// Names the places whose margins are another's.
pub fn of_margins(record: &Record, family: &dyn Generator) -> Option<Warning> {
    let lacking: Vec<usize> = record
        .observed()
        .into_iter()
        .filter(|&place| !family.has_margin(place))
        .collect();
    let names: Vec<String> = lacking
        .iter()
        .take(10)
        .map(|&place| record.label(place))
        .collect();
    (!lacking.is_empty()).then(|| Warning {
        check: Concern::BorrowedMargins,
        message: format!(
            "{}{} had under 10 usable readings (wet ones, or exceedances), and \
             will be simulated with the margins of the nearest station: give a \
             longer record, or leave them out",
            names.join(", "),
            if lacking.len() > names.len() {
                " and others"
            } else {
                ""
            }
        ),
    })
}
