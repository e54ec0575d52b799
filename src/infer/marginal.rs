//! Maximum likelihood for a sum of components. The mean's coefficients and the
//! overall variance are profiled out at every point.

use std::sync::Arc;

use faer::prelude::*;

use super::checks::{self, Estimate};
use super::priors::LogPrior;
use super::searched::Searched;
use super::{Checkpoint, Monitor, Problem, smoothing, vast};
use crate::error::Result;
use crate::formula::{Extent, Priors};
use crate::generator::regional::{Estimated, Regional, Setting};
use crate::latent::Guess;
use crate::linalg::{Linearised, dense};
use crate::model::{Evaluation, LatentModel, Model, Normal, Regression, Report, Specification};
use crate::parameter::{Parameters, Parametrisation};
use crate::search::{Iterate, Surface, Tolerances, maximise};
use crate::solver::plan::Planned;
use crate::solver::{Accuracy, Marginal, Task};

/// With more working values than this, the Hessian is not worth a gradient for
/// each.
pub const FEW: usize = 24;

/// How far below its maximum a search on an approximate likelihood may end.
const ROUGHLY: f64 = 1e-3;
/// A long record's may end this far below for each reading, which no forecast would show. A ridge in its
/// likelihood can otherwise take dozens of steps.
const SLACK_PER_READING: f64 = 1e-6;
/// Vecchia's likelihood changes by far more than this with its neighbours.
const VECCHIA_SLACK: f64 = 0.05;

const SEARCH: &str = "estimating the parameters";
/// The evaluations that a search is expected to take.
const USUAL_EVALUATIONS: f64 = 8.0;

/// Who hears of a search's best point.
pub struct Progress {
    pub monitor: Monitor,
    pub checkpoint: Option<(Arc<dyn Checkpoint>, u32)>,
}

impl Progress {
    pub fn standard_errors(&self, k: usize, count: usize) -> Result<()> {
        self.monitor
            .count("finding the errors", "standard errors:", k, count)
    }

    fn has_resumed(&self) -> bool {
        let kept = self.checkpoint.as_ref();
        kept.is_some_and(|(file, key)| file.recall(*key).is_some())
    }
    pub fn reached(
        &self,
        evaluations: usize,
        done: Extent,
        loglik: f64,
        at: &Parameters,
    ) -> Result<()> {
        self.checkpoint
            .iter()
            .try_for_each(|(file, key)| file.keep(*key, at))?;
        let detail = format!("evaluation {evaluations}: log-likelihood {loglik:.3}");
        self.monitor.advance(SEARCH, Some(detail), done)
    }
}

/// The profile log-likelihood, as a function of the working values.
pub struct ProfileLikelihood<'a> {
    marginal: &'a mut dyn Marginal,
    regression: Regression<'a>,
    parametrisation: &'a Parametrisation,
    /// The working value that is profiled out, if the variance can be.
    scale: Option<usize>,
    accuracy: Accuracy,
    /// The search ends when a step promises less than this.
    enough: f64,
    progress: &'a Progress,
    /// The last evaluation, and the factor by which the profile then multiplied
    /// every covariance.
    last: Option<(Evaluation, f64)>,
    priors: Priors,
    prior: LogPrior,
}

impl<'a> ProfileLikelihood<'a> {
    pub fn new(
        planned: &'a mut Planned,
        regression: Regression<'a>,
        parametrisation: &'a Parametrisation,
        accuracy: Accuracy,
        progress: &'a Progress,
    ) -> Self {
        // Known error variances do not scale with the rest.
        let scale = parametrisation
            .scale()
            .filter(|_| regression.series.variances.is_none());
        let is_rough = accuracy == Accuracy::Rough
            || ["conditional", "whittle"].contains(&planned.offer.likelihood);
        Self {
            enough: if planned.offer.likelihood == "vecchia" {
                VECCHIA_SLACK
            } else if is_rough {
                (SLACK_PER_READING * regression.series.count() as f64).clamp(ROUGHLY, VECCHIA_SLACK)
            } else {
                Tolerances::default().enough
            },
            marginal: planned.marginal.as_mut(),
            regression,
            parametrisation,
            scale,
            accuracy,
            progress,
            last: None,
            priors: Priors::default(),
            prior: LogPrior::zero(parametrisation.origin().len()),
        }
    }

    /// The same for a search that can end this far below the maximum.
    pub fn within(self, enough: f64) -> Self {
        Self { enough, ..self }
    }

    /// The same with priors, under which the variance has no closed form.
    pub fn under(self, priors: Priors) -> Self {
        Self {
            scale: self.scale.filter(|_| priors.is_empty()),
            priors,
            ..self
        }
    }

    /// The normal equations at the last point.
    fn normal(&self) -> Normal {
        self.last
            .as_ref()
            .map_or_else(Normal::default, |(last, factor)| {
                last.normal.scaled(*factor)
            })
    }

    /// Minus the Hessian: the solver's information, or differences of the
    /// gradient where that is rough.
    fn information(&mut self, optimum: &mut Iterate) -> Result<(Mat<f64>, Normal)> {
        optimum.revisit(self)?;
        let normal = self.normal();
        let count = optimum.working.len();
        let diagnostics = self.marginal.diagnostics();
        let is_rough = diagnostics.rough_information
            || self.regression.knots.is_some() && diagnostics.standard_error.is_none();
        if !is_rough || count > FEW {
            let efficiency = diagnostics.efficiency.unwrap_or(1.0);
            return Ok((Scale(efficiency) * self.curvature()?, normal));
        }
        let scale = self.scale.take();
        let mut information = optimum.differences(scale, |k, working| {
            self.progress.standard_errors(k, count)?;
            self.evaluate(working).and_then(|_| self.gradient())
        })?;
        // ℓ = −n log σ − n σ̂²/(2σ²) has the curvature 2n in log σ.
        scale.inspect(|&scale| information[(scale, scale)] = 2.0 * normal.count as f64);
        Ok((information, normal))
    }
}

impl Surface for ProfileLikelihood<'_> {
    fn limits(&self) -> Vec<[f64; 2]> {
        self.parametrisation.limits()
    }

    fn evaluate(&mut self, working: &mut [f64]) -> Result<f64> {
        let last = self.regression.evaluate(
            self.marginal,
            &self.parametrisation.at(working)?,
            Accuracy::Rough,
        )?;
        let mut factor = 1.0;
        if let Some(scale) = self.scale {
            // The best factor on the covariance is rᵀC⁻¹r / n.
            factor = Some(last.gls.quadratic / last.normal.count as f64)
                .filter(|&factor| factor > 0.0)
                .ok_or_else(dense::not_positive_definite)?;
            // log σ̂ = log σ + ½ log factor.
            working[scale] += 0.5 * factor.ln();
        }
        self.last = Some((last, factor));
        self.prior = LogPrior::new(
            &self.priors,
            &self.regression.model.sum,
            self.parametrisation,
            working,
        )?;
        Ok(self.normal().loglik()? + self.prior.height)
    }

    /// The solver holds the covariance from before the profile, so the response
    /// is scaled to that.
    fn gradient(&mut self) -> Result<Vec<f64>> {
        let (last, factor) = self
            .last
            .as_ref()
            .expect("a gradient follows an evaluation");
        Ok(self.prior.added_to(
            self.regression
                .gradient(self.marginal, last, factor.sqrt())?,
        ))
    }

    fn curvature(&mut self) -> Result<Mat<f64>> {
        let (last, factor) = self
            .last
            .as_ref()
            .expect("a curvature follows an evaluation");
        Ok(self
            .regression
            .information(self.marginal, last, factor.sqrt())?
            + &self.prior.curvature)
    }

    fn tolerances(&self) -> Tolerances {
        let noise = self.marginal.diagnostics().standard_error;
        let enough = if noise.is_some() {
            self.enough.max(ROUGHLY)
        } else {
            self.enough
        };
        let count = self.last.as_ref().map_or(0, |(last, _)| last.normal.count);
        Tolerances {
            enough,
            rounding: 1e-13 * count as f64,
            noise,
        }
    }

    fn refine(&mut self) -> bool {
        self.marginal.refine(self.accuracy)
    }

    fn reached(&self, iterate: &Iterate) -> Result<()> {
        self.progress.reached(
            iterate.evaluations,
            Extent::Done(iterate.done),
            iterate.height,
            &self.parametrisation.value(&iterate.working)?,
        )
    }
}

/// The likelihood at full accuracy, with the solver that gave it.
pub fn at_full_accuracy(
    problem: &Problem,
    model: &LatentModel,
    at: &Linearised<Parameters>,
) -> Result<(Planned, Evaluation)> {
    let task = if at.tangents.is_empty() {
        Task::Likelihood
    } else {
        Task::Gradient(Accuracy::Full)
    };
    let regression = problem.regression(model);
    let mut planned = regression.plan(&at.value, task, &problem.formula.solver)?;
    let expected = Extent::Expected(planned.offer.seconds);
    problem
        .formula
        .monitor
        .advance("evaluating the likelihood", None, expected)?;
    let evaluation = regression.evaluate(planned.marginal.as_mut(), at, Accuracy::Full)?;
    Ok((planned, evaluation))
}

/// The report at given parameters, and the slope along each tangent.
pub fn evaluate(
    problem: &Problem,
    specification: &Specification,
    at: &Linearised<Parameters>,
) -> Result<(Report, Vec<f64>)> {
    let model = specification.latent()?;
    let (mut planned, evaluation) = at_full_accuracy(problem, model, at)?;
    let mut report = problem.report(specification, &Estimate::fixed(at.value.clone()))?;
    problem.report_likelihood(&mut report, &planned, &evaluation.normal)?;
    if at.tangents.is_empty() {
        return Ok((report, Vec::new()));
    }
    Ok((
        report,
        problem
            .regression(model)
            .gradient(planned.marginal.as_mut(), &evaluation, 1.0)?,
    ))
}

/// The regional model's estimate by EM, with standard errors if it has few
/// enough parameters to invert their information.
fn by_em(
    problem: &Problem,
    model: &LatentModel,
    regional: &Regional,
    guess: &Guess,
    parametrisation: &Parametrisation,
    progress: &Progress,
) -> Result<Estimate> {
    const MOST: usize = 300;
    let free = parametrisation.names();
    let is_fixed = |name: &str| !free.contains(&name);
    let Estimated {
        at,
        iterations: evaluations,
        converged,
    } = regional.estimate(&Setting {
        series: &problem.series,
        residual: problem.residual(),
        given: &parametrisation.given,
        is_fixed: &is_fixed,
        report: &|count, loglik, at| progress.reached(count, Extent::Unknown, loglik, at),
    })?;
    if free.len() > MOST {
        let warnings = Vec::from_iter((!converged).then(checks::unconverged));
        return Ok(Estimate {
            freedom: free.len() as f64,
            warnings,
            converged,
            evaluations,
            ..Estimate::fixed(at)
        });
    }
    let around = Parametrisation::new(model.parameters(guess, problem.extent), &at, is_fixed)?;
    let regression = problem.regression(model);
    let mut planned = regression.plan(
        &at,
        Task::Gradient(Accuracy::Search),
        &problem.formula.solver,
    )?;
    let mut surface = ProfileLikelihood::new(
        &mut planned,
        regression,
        &around,
        Accuracy::Search,
        progress,
    );
    let mut optimum = Iterate::start(&mut surface, around.origin())?;
    optimum.evaluations = evaluations;
    optimum.converged = converged;
    Ok(Estimate {
        at,
        spread: Vec::new(),
        ..checks::examine(&around, &optimum, &optimum.curvature, None)?
    })
}

/// The estimate of a model that has penalised splines.
pub fn with_splines(
    surface: &mut dyn Surface,
    parametrisation: &Parametrisation,
    start: Vec<f64>,
    limit: usize,
) -> Result<Estimate> {
    let penalties = parametrisation.penalties();
    let smoothed = smoothing::maximise(surface, &penalties, start, limit)?;
    let mut estimate = checks::examine(
        parametrisation,
        &smoothed.iterate,
        &smoothed.information,
        None,
    )?;
    for (&(first, penalty), freedom) in penalties.iter().zip(smoothed.freedoms) {
        // A spline counts by its effective degrees of freedom, in place of
        // its number of coefficients.
        estimate.freedom += freedom - penalty.nrows() as f64;
        estimate
            .smoothing
            .insert(parametrisation.names()[first].into(), freedom);
    }
    Ok(estimate)
}

/// The estimate by scoring, with the normal equations there.
fn by_scoring(
    problem: &Problem,
    regression: Regression,
    planned: &mut Planned,
    parametrisation: &Parametrisation,
    progress: &Progress,
) -> Result<(Estimate, Normal)> {
    let free = parametrisation.names();
    let limit = problem.formula.solver.max_iterations;
    let mut start = parametrisation.origin();
    let mut evaluations = 0;
    // A spline's penalty is chosen from its information, which means little
    // until the rest is near its best.
    let unpenalised = parametrisation.holding(|parameter| parameter.penalty.is_some());
    if (1..free.len()).contains(&unpenalised.origin().len()) {
        let mut surface =
            ProfileLikelihood::new(planned, regression, &unpenalised, Accuracy::Rough, progress);
        let optimum = maximise(&mut surface, unpenalised.origin(), limit)?;
        let moved = start
            .iter_mut()
            .zip(&free)
            .filter(|pair| unpenalised.names().contains(pair.1));
        moved
            .zip(optimum.working)
            .for_each(|(pair, value)| *pair.0 = value);
        evaluations = optimum.evaluations;
    }
    let is_vast = vast::is_vast(&planned.offer, &problem.formula.solver)
        && parametrisation.penalties().is_empty();
    if is_vast
        && !progress.has_resumed()
        && let Some(first) = vast::start(problem, regression, parametrisation, progress)?
    {
        (start, evaluations) = first;
    }
    let seconds = planned.offer.seconds * if is_vast { 1.0 } else { USUAL_EVALUATIONS };
    progress
        .monitor
        .advance(SEARCH, None, Extent::Expected(seconds))?;
    let surface = |planned, accuracy| {
        ProfileLikelihood::new(planned, regression, parametrisation, accuracy, progress)
            .under(problem.formula.priors)
    };
    let mut surface = match is_vast {
        true => surface(planned, Accuracy::Rough).within(vast::ENOUGH),
        false => surface(planned, Accuracy::Search),
    };
    let (mut estimate, normal) = if parametrisation.penalties().is_empty() {
        let mut optimum = maximise(&mut surface, start, limit)?;
        let (information, normal) = surface.information(&mut optimum)?;
        (
            checks::examine(parametrisation, &optimum, &information, None)?,
            normal,
        )
    } else {
        (
            with_splines(&mut surface, parametrisation, start, limit)?,
            surface.normal(),
        )
    };
    estimate.evaluations += evaluations;
    Ok((estimate, normal))
}

pub fn estimate(
    problem: &Problem,
    specification: Specification,
    guess: &Guess,
    parametrisation: &Parametrisation,
    progress: &Progress,
) -> Result<Model> {
    let model = specification.latent()?;
    let mut regression = problem.regression(model);
    let options = &problem.formula.solver;
    let searched = Searched::new(&problem.series, problem.residual(), options)
        .filter(|_| regression.knots.is_none());
    if let Some(searched) = &searched {
        regression.series = &searched.series;
        regression.columns = searched.residual.as_ref();
    }
    let mut exact = None;
    let mut estimate = if parametrisation.origin().is_empty() {
        Estimate::fixed(parametrisation.start.clone())
    } else if let Some(regional) = model.sum.each::<Regional>().next() {
        by_em(problem, model, regional, guess, parametrisation, progress)?
    } else {
        let mut planned = regression.plan(
            &parametrisation.start,
            Task::Gradient(Accuracy::Search),
            searched.as_ref().map_or(options, |own| &own.options),
        )?;
        let (estimate, normal) =
            by_scoring(problem, regression, &mut planned, parametrisation, progress)?;
        let is_final = searched.is_none() && !planned.marginal.diagnostics().rough_information;
        exact = is_final.then_some((planned, normal));
        estimate
    };
    estimate.heed_design(&model.sum, &problem.sample.record, problem.extent)?;
    progress.monitor.say("the likelihood at full accuracy")?;
    let (planned, normal) = match exact {
        Some(exact) => exact,
        None => at_full_accuracy(problem, model, &Linearised::constant(estimate.at.clone()))
            .map(|(planned, last)| (planned, last.normal))?,
    };
    let mut report = problem.report(&specification, &estimate)?;
    report.smoothing = estimate.smoothing.clone();
    if let Some(searched) = searched.as_ref().filter(|_| estimate.evaluations > 0) {
        report.notes.extend(searched.note(&problem.series, options));
    }
    problem.report_likelihood(&mut report, &planned, &normal)?;
    drop(planned);
    finish(problem, specification, estimate, report, normal)
}

/// Runs the checks that every Gaussian fit gets.
pub fn finish(
    problem: &Problem,
    specification: Specification,
    estimate: Estimate,
    mut report: Report,
    normal: Normal,
) -> Result<Model> {
    // Independent errors have ℓ = −(n/2)(log(2π σ̂²) + 1).
    let independent = |rows: &Vec<usize>| {
        let comm = problem.series.comm;
        let count = comm.count(rows.len()) as f64;
        let squares = comm.sum(
            rows.iter()
                .map(|&row| problem.residual()[(row, 0)].powi(2))
                .sum(),
        );
        -0.5 * count * ((std::f64::consts::TAU * squares / count).ln() + 1.0)
    };
    let gain = normal.loglik()?
        - problem
            .sample
            .record
            .by_variable()
            .iter()
            .map(independent)
            .sum::<f64>();
    report.warn(checks::of_data(
        &problem.sample,
        gain,
        estimate
            .errors
            .components()
            .count()
            .min(estimate.freedom as usize),
    ));
    report.warn(checks::of_meshes(
        &specification.latent()?.sum,
        &estimate.at,
        &problem.series,
    )?);
    Ok(problem.model(specification, report, normal, estimate.spread))
}
