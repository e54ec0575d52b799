//! Maximum pairwise likelihood, with Godambe's standard errors and the
//! composite likelihood information criterion.
//!
//! A Gaussian family's mean is estimated first, by least squares.

use faer::prelude::*;

use super::Problem;
use super::checks::{self, Estimate};
use super::marginal::{self, FEW, Progress};
use crate::data::Transform;
use crate::error::{Concern, Result};
use crate::formula::Extent;
use crate::linalg::{Linearised, dense, gaussian, stream};
use crate::model::{Kind, Model, Normal, Report, Specification};
use crate::pairwise::Readings;
use crate::pairwise::{self, Cutoffs, Extra, Law, Pairs, Reading, Totals};
use crate::parameter::Parameters;
use crate::parameter::Parametrisation;
use crate::search::{Iterate, Surface, Tolerances, maximise};
use crate::solver::sampler;
use crate::text::short;

/// With fewer blocks of time than this, the variance of the gradient comes from
/// simulated data.
const FEWEST_BLOCKS: usize = 15;
const SIMULATIONS: usize = 96;

struct Composite<'a> {
    problem: &'a Problem<'a>,
    kind: Kind<'a>,
    readings: Readings<'a>,
    cutoffs: Cutoffs,
    pairs: Pairs,
    /// What brings the sum to the scale of a full likelihood, in which each
    /// reading counts once.
    weight: f64,
}

impl<'a> Composite<'a> {
    fn new(problem: &'a Problem, specification: &'a Specification) -> Result<Self> {
        let Problem {
            sample,
            series,
            formula,
            ..
        } = problem;
        let kind = specification.kind();
        let reading = |(row, &value): (usize, &f64)| Reading {
            value: problem.residual()[(row, 0)],
            censored: false,
            variance: series.variance(row),
            offset: sample.transform.log_slope(value),
        };
        let readings = match &kind {
            Kind::Latent(_)
                if sample.transform == Transform::None && series.variances.is_none() =>
            {
                Readings::Plain(problem.residuals())
            }
            Kind::Latent(_) => Readings::Full(
                sample
                    .record
                    .values
                    .iter()
                    .enumerate()
                    .map(reading)
                    .collect(),
            ),
            Kind::Generator(family) => Readings::Full(family.readings(&sample.record)),
        };
        formula.monitor.say("listing the pairs")?;
        let cutoffs = Cutoffs::new(series, &formula.solver);
        let pairs = Pairs::new(series, &readings, cutoffs, formula.solver.memory())?;
        // n / (2 Σ pair weights), since a pair holds two readings.
        let weight = readings.count() as f64 / (2.0 * pairs.total_weight(series));
        Ok(Self {
            problem,
            kind,
            readings,
            cutoffs,
            pairs,
            weight,
        })
    }

    fn law(&self, at: &Linearised<Parameters>) -> Result<Law<'_>> {
        let lags = (self.cutoffs.max_lag + 1).min(self.problem.series.longest_run());
        match &self.kind {
            Kind::Latent(latent) => Ok(pairwise::gaussian(
                latent.kernel(at, lags)?,
                latent.sum.variables(),
            )),
            Kind::Generator(family) => family.law(at, lags),
        }
    }

    fn totals(&self, at: &Linearised<Parameters>, extra: Extra) -> Result<Totals> {
        let totals = self
            .pairs
            .totals(&self.problem.series, &self.readings, &self.law(at)?, extra);
        Some(totals)
            .filter(|totals| totals.value.is_finite())
            .ok_or_else(dense::not_positive_definite)
    }

    /// The variance of the gradient, from blocks of time or else from data
    /// simulated at the estimate.
    fn variability(&self, at: &Linearised<Parameters>) -> Result<Mat<f64>> {
        let Problem {
            series, formula, ..
        } = self.problem;
        let blocks = self.pairs.blocks.count();
        let (Kind::Latent(latent), true) = (&self.kind, blocks < FEWEST_BLOCKS) else {
            // The gradient is a sum over nearly independent blocks, so its
            // variance is their number times the covariance of one.
            return Ok(
                Scale(blocks as f64) * pairwise::covariance(&self.totals(at, Extra::Blocks)?.extra)
            );
        };
        let sampler = sampler::choose(&latent.sum, &at.value, series, &formula.solver)?;
        let weights = latent.weights(at, series)?;
        let law = self.law(at)?;
        let mut scores = Mat::zeros(at.tangents.len(), SIMULATIONS);
        for k in 0..SIMULATIONS {
            formula.monitor.count(
                "finding the errors",
                "standard errors: simulation",
                k,
                SIMULATIONS,
            )?;
            let mut random = [stream(formula.solver.seed, k as u64)];
            let field = sampler(&mut random).rows;
            let simulated = |row: usize| Reading {
                value: field[(row, 0)] + weights.variance(row).sqrt() * gaussian(&mut random[0]),
                ..self.readings.at(row)
            };
            let readings = Readings::Full((0..self.readings.count()).map(simulated).collect());
            scores.col_as_slice_mut(k).copy_from_slice(
                &self
                    .pairs
                    .totals(series, &readings, &law, Extra::Nothing)
                    .gradient,
            );
        }
        Ok(pairwise::covariance(&scores))
    }

    fn describe(&self, report: &mut Report, value: f64) {
        let Cutoffs {
            max_distance,
            max_lag,
        } = self.cutoffs;
        report.loglik = value;
        report.pairs = Some(self.pairs.count as u64);
        report.engine = "pairwise".into();
        report.likelihood = "pairwise".into();
        report.method = format!(
            "{} pairs within a distance of {} and {max_lag} steps",
            self.pairs.count,
            short(max_distance)
        );
    }
}

/// The weighted pairwise log-likelihood as a function of a parametrisation's
/// working values.
struct PairwiseLikelihood<'a> {
    composite: &'a Composite<'a>,
    parametrisation: &'a Parametrisation,
    progress: &'a Progress,
    at: Linearised<Parameters>,
    gradient: Vec<f64>,
}

impl Surface for PairwiseLikelihood<'_> {
    fn limits(&self) -> Vec<[f64; 2]> {
        self.parametrisation.limits()
    }

    fn evaluate(&mut self, working: &mut [f64]) -> Result<f64> {
        self.at = self.parametrisation.at(working)?;
        let totals = self.composite.totals(&self.at, Extra::Nothing)?;
        let weight = self.composite.weight;
        self.gradient = totals.gradient.iter().map(|slope| weight * slope).collect();
        Ok(weight * totals.value)
    }

    fn gradient(&mut self) -> Result<Vec<f64>> {
        Ok(self.gradient.clone())
    }

    fn curvature(&mut self) -> Result<Mat<f64>> {
        Ok(Scale(self.composite.weight)
            * self.composite.totals(&self.at, Extra::Sensitivity)?.extra)
    }

    fn tolerances(&self) -> Tolerances {
        Tolerances {
            enough: 1e-4,
            rounding: 1e-12 * self.composite.readings.count() as f64,
            noise: None,
        }
    }

    fn reached(&self, iterate: &Iterate) -> Result<()> {
        self.progress.reached(
            iterate.evaluations,
            Extent::Done(iterate.done),
            iterate.height / self.composite.weight,
            &self.parametrisation.value(&iterate.working)?,
        )
    }
}

/// The report at given parameters, and the slope along each tangent.
pub fn evaluate(
    problem: &Problem,
    specification: &Specification,
    at: &Linearised<Parameters>,
) -> Result<(Report, Vec<f64>)> {
    let composite = Composite::new(problem, specification)?;
    let totals = composite.totals(at, Extra::Nothing)?;
    let trend = &problem.sample.trend;
    let mut report = problem.report(specification, &Estimate::fixed(at.value.clone()))?;
    report.coefficients = trend
        .names
        .iter()
        .cloned()
        .zip(trend.coefficients(Mat::zeros(trend.count(), 1).as_ref()))
        .collect();
    composite.describe(&mut report, totals.value);
    Ok((report, totals.gradient))
}

pub fn estimate(
    problem: &Problem,
    specification: Specification,
    parametrisation: &Parametrisation,
    progress: &Progress,
) -> Result<Model> {
    let composite = Composite::new(problem, &specification)?;
    let mut estimate = Estimate::fixed(parametrisation.start.clone());
    if !parametrisation.origin().is_empty() {
        let mut surface = PairwiseLikelihood {
            composite: &composite,
            parametrisation,
            progress,
            at: parametrisation.at(&parametrisation.origin())?,
            gradient: Vec::new(),
        };
        let mut iterate = maximise(
            &mut surface,
            parametrisation.origin(),
            problem.formula.solver.max_iterations + 5 * parametrisation.origin().len(),
        )?;
        iterate.revisit(&mut surface)?;
        let mut sensitivity = surface.curvature()?;
        // Godambe's covariance is H⁻¹ J H⁻¹, for the sensitivity H and the
        // variability J. The weight enters H once and J twice, and so cancels.
        let variability = Scale(composite.weight.powi(2)) * composite.variability(&surface.at)?;
        // The squared scores are right only if the model is, so differences are
        // better where they can be had.
        if iterate.working.len() <= FEW {
            let differences = iterate.differences(None, |_, working| {
                surface.evaluate(working).and_then(|_| surface.gradient())
            });
            sensitivity = differences
                .ok()
                .filter(|found| dense::inverse(found.as_ref()).is_ok())
                .unwrap_or(sensitivity);
        }
        estimate = checks::examine(parametrisation, &iterate, &sensitivity, Some(&variability))?;
        if composite.pairs.blocks.count() < FEWEST_BLOCKS
            && matches!(composite.kind, Kind::Generator(_))
        {
            let message = format!(
                "the record has only {} independent blocks of time, so the \
                 standard errors and CLIC are rough: give a longer one",
                composite.pairs.blocks.count()
            );
            estimate.warnings.push(crate::error::Warning {
                check: Concern::ShortRecord,
                message,
            });
        }
    }
    if let Kind::Latent(latent) = &composite.kind {
        estimate.heed_design(&latent.sum, &problem.sample.record, problem.extent)?;
    }
    let at = Linearised::constant(estimate.at.clone());
    let value = composite.totals(&at, Extra::Nothing)?.value;
    let price = estimate.freedom / composite.weight;
    estimate.freedom = parametrisation.origin().len() as f64;
    let mut report = problem.report(&specification, &estimate)?;
    composite.describe(&mut report, value);
    // CLIC = −2ℓ + 2 tr(H⁻¹J), with the overall weight taken out of both.
    report.clic = Some(2.0 * (price - value));
    if let Kind::Generator(family) = &composite.kind {
        report.warn(checks::of_margins(&problem.sample.record, &**family));
    }
    let Kind::Latent(latent) = composite.kind else {
        return Ok(problem.model(specification, report, Normal::default(), estimate.spread));
    };
    progress
        .monitor
        .say("the mean, by generalised least squares")?;
    let normal = marginal::at_full_accuracy(problem, latent, &at)?.1.normal;
    report.set_coefficients(&problem.sample.trend, &normal.gls()?);
    marginal::finish(problem, specification, estimate, report, normal)
}
