//! Estimation under a response that is not Gaussian, by Laplace's method.

mod approximation;
mod laws;
mod local;
mod mode;

use faer::prelude::*;

use approximation::Derivatives;
pub use approximation::Laplace;
pub use mode::{CoefficientPrior, Mode};

use super::Problem;
use super::checks::{self, Estimate};
use super::marginal::{FEW, Progress, with_splines};
use super::posterior::secant_information;
use super::priors::LogPrior;
use crate::error::{Concern, Result, Warning, require};
use crate::formula::Extent;
use crate::formula::{Formula, Transformation};
use crate::likelihood::Response;
use crate::linalg::Linearised;
use crate::model::{LatentModel, Model, Normal, Report, Specification, Working};
use crate::parameter::{Parameters, Parametrisation};
use crate::search::{Iterate, Surface, Tolerances, maximise};
use crate::solver::{Accuracy, Engine, LikelihoodKind, Task};

/// Beyond this many rows, the Hessian is not found by differences.
const MANY_ROWS: usize = 20_000;
/// Under Vecchia's likelihood, a search ends this far below its top, and a step may lose this
/// much height for each row.
const LOCALLY: f64 = 0.05;
const LOCAL_SLACK: f64 = 2e-5;

/// Refuses keys that do not go with the formula's response.
pub fn check(formula: &Formula) -> Result<()> {
    let Formula {
        response,
        data,
        solver,
        ..
    } = formula;
    require!(
        data.trials.is_none() || *response == Response::Binomial,
        "data.trials needs model.response=binomial"
    );
    require!(
        data.floor.is_none() && data.ceiling.is_none()
            || matches!(response, Response::Censored | Response::Gaussian)
                && formula.generator.is_none(),
        "data.floor and data.ceiling need Gaussian or censored readings, and a family that is no generator"
    );
    let is_sum =
        formula.generator.is_none() && formula.regional.is_none() && formula.baseline.is_none();
    require!(
        is_sum || data.offset.is_none() || formula.baseline.is_some(),
        "this family takes no data.offset: remove that key"
    );
    // Persistence is a baseline for any response.
    if !formula.is_generalised() || formula.baseline == Some(crate::formula::Baseline::Persistence)
    {
        return Ok(());
    }
    let is_other = !response.is_gaussian();
    let obstacles = [
        (!is_sum || formula.is_multivariate(), "this model.family"),
        (formula.correction == Some(true), "model.correction"),
        (
            match solver.likelihood {
                LikelihoodKind::Auto | LikelihoodKind::Exact => false,
                LikelihoodKind::Vecchia => !formula.allows_vecchia(),
                _ => true,
            },
            "this solver.likelihood",
        ),
        (
            solver.engine == Engine::Sequential,
            "solver.engine=sequential",
        ),
        (
            is_other && formula.transform != Transformation::None,
            "model.transform",
        ),
        (
            is_other && data.error_variance.is_some(),
            "data.error_variance",
        ),
    ];
    let obstacle = obstacles
        .into_iter()
        .find_map(|(is_there, what)| is_there.then_some(what));
    require!(
        obstacle.is_none(),
        "{} cannot go with {}: remove one of them",
        if is_other {
            format!("model.response={}", response.name())
        } else {
            "model.dynamics or `varying`".into()
        },
        obstacle.unwrap_or_default()
    );
    Ok(())
}

/// ℓ and any priors, as a function of the working values.
pub struct LaplaceLikelihood<'a> {
    problem: &'a Problem<'a>,
    model: &'a LatentModel,
    parametrisation: &'a Parametrisation,
    progress: &'a Progress,
    laplace: Laplace,
    accuracy: Accuracy,
    /// The search ends when a step promises less than this.
    enough: f64,
    /// At the last point.
    loglik: f64,
    noise: Option<f64>,
    prior: LogPrior,
    information: Mat<f64>,
}

impl<'a> LaplaceLikelihood<'a> {
    pub fn new(
        problem: &'a Problem,
        model: &'a LatentModel,
        parametrisation: &'a Parametrisation,
        progress: &'a Progress,
        accuracy: Accuracy,
        enough: f64,
    ) -> Result<Self> {
        progress.monitor.say("a first estimate")?;
        let task = Task::Gradient(accuracy);
        let mut laplace = Laplace::new(
            model,
            &problem.sample,
            &parametrisation.start,
            task,
            &problem.solver_for(model),
            None,
        )?;
        laplace.mode.is_rough = accuracy == Accuracy::Rough;
        Ok(Self {
            problem,
            model,
            parametrisation,
            progress,
            laplace,
            accuracy,
            enough,
            loglik: 0.0,
            noise: None,
            prior: LogPrior::zero(0),
            information: Mat::new(),
        })
    }
}

impl Surface for LaplaceLikelihood<'_> {
    fn limits(&self) -> Vec<[f64; 2]> {
        self.parametrisation.limits()
    }

    fn evaluate(&mut self, working: &mut [f64]) -> Result<f64> {
        self.loglik = self.laplace.evaluate(&self.parametrisation.at(working)?)?;
        self.noise = self.laplace.solver().diagnostics().standard_error;
        self.prior = LogPrior::new(
            &self.problem.formula.priors,
            &self.model.sum,
            self.parametrisation,
            working,
        )?;
        Ok(self.loglik + self.prior.height)
    }

    fn gradient(&mut self) -> Result<Vec<f64>> {
        let found = self.laplace.derivatives()?;
        self.information = found.information + &self.prior.curvature;
        Ok(self.prior.added_to(found.gradient))
    }

    fn curvature(&mut self) -> Result<Mat<f64>> {
        Ok(self.information.clone())
    }

    fn tolerances(&self) -> Tolerances {
        if self.laplace.uses_vecchia() {
            // Each term's mode is rough, and so are the coefficients, so slopes must judge a step.
            return Tolerances {
                enough: self.enough.max(LOCALLY),
                rounding: 0.0,
                noise: Some(LOCAL_SLACK * self.problem.series.count() as f64),
            };
        }
        let enough = if self.noise.is_some() {
            self.enough.max(0.02)
        } else {
            self.enough
        };
        let rounding = if self.laplace.mode.is_rough {
            0.01
        } else {
            1e-5
        };
        Tolerances {
            enough,
            rounding,
            noise: self.noise,
        }
    }

    fn refine(&mut self) -> bool {
        self.laplace.refine(self.accuracy)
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

/// What a fit keeps of its last evaluation.
struct Found {
    loglik: f64,
    working: Working,
    normal: Normal,
    diagnostics: crate::solver::Diagnostics,
}

impl Found {
    fn of(laplace: &mut Laplace, loglik: f64) -> Result<Self> {
        let (working, normal) = laplace.linearise()?;
        Ok(Self {
            loglik,
            working,
            normal,
            diagnostics: laplace.solver().diagnostics(),
        })
    }

    fn report(
        &self,
        problem: &Problem,
        specification: &Specification,
        estimate: &Estimate,
        laplace: &Laplace,
    ) -> Result<Report> {
        let (name, offer) = laplace.engine;
        let mut report = problem.report(specification, estimate)?;
        report.loglik = self.loglik;
        report.loglik_se = self.diagnostics.standard_error;
        report.likelihood = "laplace".into();
        report.engine = name.into();
        report.method = self.diagnostics.method.unwrap_or(offer.method).into();
        report.smoothing = estimate.smoothing.clone();
        report.set_criteria();
        report.set_coefficients(&problem.sample.trend, &self.normal.gls()?);
        report.warn(self.diagnostics.shortfall.clone().map(|message| Warning {
            check: Concern::Accuracy,
            message,
        }));
        Ok(report)
    }
}

/// The report at given parameters, and the slope along each tangent.
pub fn evaluate(
    problem: &Problem,
    specification: &Specification,
    at: &Linearised<Parameters>,
) -> Result<(Report, Vec<f64>)> {
    let task = Task::Gradient(Accuracy::Full);
    let mut laplace = Laplace::new(
        specification.latent()?,
        &problem.sample,
        &at.value,
        task,
        &problem.formula.solver,
        None,
    )?;
    let mut loglik = laplace.evaluate(at)?;
    while laplace.refine(Accuracy::Full) {
        loglik = laplace.evaluate(at)?;
    }
    let estimate = Estimate::fixed(at.value.clone());
    let report =
        Found::of(&mut laplace, loglik)?.report(problem, specification, &estimate, &laplace)?;
    let slopes = if at.tangents.is_empty() {
        Vec::new()
    } else {
        laplace.derivatives()?.gradient
    };
    Ok((report, slopes))
}

pub fn estimate(
    problem: &Problem,
    specification: Specification,
    parametrisation: &Parametrisation,
    progress: &Progress,
) -> Result<Model> {
    let latent = specification.latent()?;
    let mut surface = LaplaceLikelihood::new(
        problem,
        latent,
        parametrisation,
        progress,
        Accuracy::Search,
        1e-3,
    )?;
    let start = parametrisation.origin();
    let count = start.len();
    let limit = problem.formula.solver.max_iterations;
    let mut found = None;
    let mut estimate = if count == 0 {
        Estimate::fixed(parametrisation.start.clone())
    } else if !parametrisation.penalties().is_empty() {
        with_splines(&mut surface, parametrisation, start, limit)?
    } else {
        let mut optimum = maximise(&mut surface, start, limit)?;
        optimum.revisit(&mut surface)?;
        found = Some(Found::of(&mut surface.laplace, surface.loglik)?);
        let is_smooth = surface.tolerances().noise.is_none();
        // With many rows, the average information is close to the Hessian, and far cheaper.
        let information = if !is_smooth || count > FEW || problem.series.count() > MANY_ROWS {
            surface.curvature()?
        } else {
            optimum.differences(None, |k, working| {
                progress.standard_errors(k, count)?;
                surface.evaluate(working).and_then(|_| surface.gradient())
            })?
        };
        let information = match problem.formula.solver.parameter_uncertainty && is_smooth {
            true => secant_information(&mut surface, &optimum, information)?,
            false => information,
        };
        checks::examine(parametrisation, &optimum, &information, None)?
    };
    let laplace = &mut surface.laplace;
    let found = match found {
        Some(found) => found,
        None => {
            let loglik = laplace.evaluate(&Linearised::constant(estimate.at.clone()))?;
            Found::of(laplace, loglik)?
        }
    };
    estimate.heed_design(&latent.sum, &problem.sample.record, problem.extent)?;
    let mut report = found.report(problem, &specification, &estimate, laplace)?;
    drop(surface);
    report.warn(checks::of_meshes(
        &latent.sum,
        &estimate.at,
        &problem.series,
    )?);
    let solver = problem.solver_for(latent);
    let model = problem.model(specification, report, found.normal, estimate.spread);
    Ok(Model {
        solver,
        working: Some(found.working.into()),
        ..model
    })
}
