//! Maximum likelihood for a Gaussian family. The mean's coefficients and the overall variance are profiled
//! out at every point.

use std::sync::Arc;

use faer::prelude::*;

use super::checks::{self, Estimate};
use super::{Problem, smoothing};
use crate::config::{Checkpoint, Monitor};
use crate::data::Series;
use crate::engine::plan::{Planned, Task};
use crate::engine::{Accuracy, Engine};
use crate::error::Result;
use crate::family::{Character, Chart, Climb, Climbed, Family};
use crate::linalg::{Linearised, dense};
use crate::model::{Model, Normal, Report, Specification};
use crate::parameters::Parameters;
use crate::search::{Manner, Summit, Surface, maximise};

/// With more working values than this, the Hessian is not worth a gradient for each.
pub const FEW: usize = 24;

/// Who hears of a search's best point.
pub struct Progress {
    pub monitor: Monitor,
    pub checkpoint: Option<(Arc<dyn Checkpoint>, u32)>,
}

impl Progress {
    pub fn reached(&self, evaluations: usize, loglik: f64, at: &Parameters) -> Result<()> {
        self.checkpoint.iter().try_for_each(|(file, key)| file.keep(*key, at))?;
        self.monitor.say(&format!("evaluation {evaluations}: log-likelihood {loglik:.3}"))
    }
}

/// The log-likelihood as a function of a chart's working values.
pub struct Likelihood<'a> {
    engine: &'a mut dyn Engine,
    chart: &'a Chart,
    columns: MatRef<'a, f64>,
    /// The working value that is profiled out, if the variance can be.
    scale: Option<usize>,
    accuracy: Accuracy,
    progress: &'a Progress,
    normal: Normal,
    /// The residual in the scale that the engine was factorised at.
    residual: Mat<f64>,
}

impl<'a> Likelihood<'a> {
    pub fn new(
        engine: &'a mut dyn Engine,
        chart: &'a Chart,
        series: &Series,
        columns: MatRef<'a, f64>,
        accuracy: Accuracy,
        progress: &'a Progress,
    ) -> Self {
        let scale = chart.scale().filter(|_| series.variances.is_none());
        Self {
            engine,
            chart,
            columns,
            scale,
            accuracy,
            progress,
            normal: Normal::default(),
            residual: Mat::new(),
        }
    }

    /// Minus the Hessian: the engine's information, or differences of the gradient where that is rough.
    fn information(&mut self, summit: &mut Summit) -> Result<Mat<f64>> {
        summit.revisit(self)?;
        if !self.engine.doubts().rough_information || summit.working.len() > FEW {
            return self.curvature();
        }
        let (scale, count, normal) = (self.scale.take(), summit.working.len(), self.normal.clone());
        let mut information = summit.differences(scale, |k, working| {
            self.progress.monitor.say(&format!("standard errors: {} of {count}", k + 1))?;
            self.evaluate(working).and_then(|_| self.gradient())
        })?;
        scale.inspect(|&scale| information[(scale, scale)] = 2.0 * normal.count as f64);
        Ok(information)
    }
}

impl Surface for Likelihood<'_> {
    fn limits(&self) -> Vec<[f64; 2]> {
        self.chart.limits()
    }

    fn evaluate(&mut self, working: &mut [f64]) -> Result<f64> {
        let normal = Normal::new(self.engine, &self.chart.at(working), Accuracy::Rough, self.columns)?;
        let (gls, mut factor) = (normal.gls()?, 1.0);
        if let Some(scale) = self.scale {
            factor = Some(gls.quadratic / normal.count as f64)
                .filter(|&factor| factor > 0.0)
                .ok_or_else(dense::not_positive_definite)?;
            working[scale] += 0.5 * factor.ln();
        }
        self.normal = normal.scaled(factor);
        self.residual = Scale(factor.sqrt().recip()) * dense::product(self.columns, gls.contrast.as_ref());
        self.normal.loglik()
    }

    fn gradient(&mut self) -> Result<Vec<f64>> {
        self.engine.gradient(self.residual.as_ref())
    }

    fn curvature(&mut self) -> Result<Mat<f64>> {
        self.engine.information(self.residual.as_ref())
    }

    fn manner(&self) -> Manner {
        let noise = self.engine.doubts().standard_error;
        let enough =
            if self.accuracy == Accuracy::Rough || noise.is_some() { 1e-3 } else { Manner::default().enough };
        Manner { enough, rounding: 1e-13 * self.normal.count as f64, noise }
    }

    fn sharpen(&mut self) -> bool {
        self.engine.sharpen(self.accuracy)
    }

    fn reached(&self, summit: &Summit) -> Result<()> {
        self.progress.reached(summit.evaluations, summit.height, &self.chart.at(&summit.working).value)
    }
}

impl Problem<'_> {
    pub fn surface<'a>(
        &'a self,
        planned: &'a mut Planned,
        chart: &'a Chart,
        accuracy: Accuracy,
        progress: &'a Progress,
    ) -> Likelihood<'a> {
        Likelihood::new(
            planned.engine.as_mut(),
            chart,
            &self.series,
            self.columns.as_ref(),
            accuracy,
            progress,
        )
    }
}

/// The likelihood at full accuracy, with the engine that gave it.
pub fn settled(
    problem: &Problem,
    family: &dyn Family,
    at: &Linearised<Parameters>,
) -> Result<(Planned, Normal)> {
    let task = if at.tangents.is_empty() { Task::Likelihood } else { Task::Gradient(Accuracy::Full) };
    let mut planned = problem.plan(family, &at.value, task)?;
    let normal = Normal::new(planned.engine.as_mut(), at, Accuracy::Full, problem.columns.as_ref())?;
    Ok((planned, normal))
}

/// The report at given parameters, and the slope along each tangent.
pub fn evaluate(
    problem: &Problem,
    specification: &Specification,
    at: &Linearised<Parameters>,
) -> Result<(Report, Vec<f64>)> {
    let family = specification.family()?;
    let (mut planned, normal) = settled(problem, &*family, at)?;
    let mut report = problem.report(specification, &*family, &Estimate::fixed(at.value.clone()));
    problem.report_likelihood(&mut report, &planned, &normal)?;
    let residual = dense::product(problem.columns.as_ref(), normal.gls()?.contrast.as_ref());
    Ok((
        report,
        if at.tangents.is_empty() { Vec::new() } else { planned.engine.gradient(residual.as_ref())? },
    ))
}

/// Standard errors for an estimate that the family found for itself, if it has few enough parameters to invert their information.
fn examined(
    problem: &Problem,
    family: &dyn Family,
    guess: &Character,
    free: &[&str],
    climbed: Climbed,
    progress: &Progress,
) -> Result<Estimate> {
    const MOST: usize = 300;
    let Climbed { at, iterations: evaluations, converged } = climbed;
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
    let chart = Chart::new(family.coordinates(guess, problem.extent), &at, |name| !free.contains(&name))?;
    let mut planned = problem.plan(family, &at, Task::Gradient(Accuracy::Search))?;
    let mut surface = problem.surface(&mut planned, &chart, Accuracy::Search, progress);
    let mut summit = Summit::start(&mut surface, chart.origin())?;
    (summit.evaluations, summit.converged) = (evaluations, converged);
    Ok(Estimate { at, spread: Vec::new(), ..checks::examine(&chart, &summit, &summit.curvature, None) })
}

pub fn estimate(
    problem: &Problem,
    specification: Specification,
    guess: &Character,
    chart: &Chart,
    progress: &Progress,
) -> Result<Model> {
    let (family, free, limit) =
        (specification.family()?, chart.names(), problem.config.keys.solver.max_iterations);
    let climb = Climb {
        series: &problem.series,
        residual: problem.residual(),
        given: &chart.start.clone().only(|name| chart.given.contains(&name)),
        is_fixed: &|name| !free.contains(&name),
        witness: &|count, loglik, at| progress.reached(count, loglik, at),
    };
    let (mut exact, mut splines) = (None, Vec::new());
    let estimate = if free.is_empty() {
        Estimate::fixed(chart.start.clone())
    } else if let Some(climbed) = family.climb(&climb) {
        examined(problem, &*family, guess, &free, climbed?, progress)?
    } else {
        let mut planned = problem.plan(&*family, &chart.start, Task::Gradient(Accuracy::Search))?;
        let (mut start, mut evaluations) = (chart.origin(), 0);
        // A spline's penalty is chosen from its information, which means little until the rest is near its best.
        let stiff = chart.holding(|coordinate| coordinate.penalty.is_some());
        if (1..free.len()).contains(&stiff.origin().len()) {
            let mut surface = problem.surface(&mut planned, &stiff, Accuracy::Rough, progress);
            let summit = maximise(&mut surface, stiff.origin(), limit)?;
            let moved = start.iter_mut().zip(&free).filter(|pair| stiff.names().contains(pair.1));
            moved.zip(summit.working).for_each(|(pair, value)| *pair.0 = value);
            evaluations = summit.evaluations;
        }
        let mut surface = problem.surface(&mut planned, chart, Accuracy::Search, progress);
        let (summit, information) = if chart.penalties().is_empty() {
            let mut summit = maximise(&mut surface, start, limit)?;
            surface.information(&mut summit).map(|information| (summit, information))?
        } else {
            let smoothed = smoothing::maximise(&mut surface, &chart.penalties(), start, limit)?;
            splines = chart
                .penalties()
                .iter()
                .zip(smoothed.freedoms)
                .map(|(&(first, penalty), freedom)| (free[first], penalty.nrows(), freedom))
                .collect();
            (smoothed.summit, smoothed.information)
        };
        let (normal, mut estimate) = (surface.normal, checks::examine(chart, &summit, &information, None));
        estimate.freedom += splines.iter().map(|&(_, size, freedom)| freedom - size as f64).sum::<f64>();
        estimate.evaluations += evaluations;
        exact = (!planned.engine.doubts().rough_information).then_some((planned, normal));
        estimate
    };
    progress.monitor.say("the likelihood at full accuracy")?;
    let (planned, normal) =
        exact.map_or_else(|| settled(problem, &*family, &Linearised::constant(estimate.at.clone())), Ok)?;
    let mut report = problem.report(&specification, &*family, &estimate);
    report.smoothing = splines.into_iter().map(|(name, _, freedom)| (name.into(), freedom)).collect();
    problem.report_likelihood(&mut report, &planned, &normal)?;
    drop(planned);
    finish(problem, specification, &*family, estimate, report, normal)
}

/// Runs the checks that every Gaussian fit gets.
pub fn finish(
    problem: &Problem,
    specification: Specification,
    family: &dyn Family,
    estimate: Estimate,
    mut report: Report,
    normal: Normal,
) -> Result<Model> {
    let independent = |rows: &Vec<usize>| {
        let (team, squares) =
            (problem.series.team, rows.iter().map(|&row| problem.residual()[(row, 0)].powi(2)));
        let (count, squares) = (team.count(rows.len()) as f64, team.sum(squares.sum()));
        -0.5 * count * ((std::f64::consts::TAU * squares / count).ln() + 1.0)
    };
    let gain = normal.loglik()? - problem.sample.record.by_variable().iter().map(independent).sum::<f64>();
    report.warn(checks::of_data(
        &problem.sample,
        gain,
        estimate.errors.components().count().min(estimate.freedom as usize),
    ));
    report.warn(family.checks(&estimate.at, &problem.series)?);
    Ok(problem.model(specification, report, normal, estimate.spread))
}
