//! Maximum likelihood by scoring: Newton steps on the engine's information matrix, within a trust
//! region, with BFGS corrections once the steps are short.
//!
//! The mean's coefficients and the overall variance are profiled out at every point.

use argmin::core::{Executor, IterState, KV, Problem, Solver, State, TerminationReason};
use faer::prelude::*;

use crate::config::Monitor;
use crate::engine::{Accuracy, Engine};
use crate::error::{Error, Result};
use crate::family::Chart;
use crate::linalg::{dense, dot};
use crate::model::Normal;

/// The search ends when a Newton step promises less log-likelihood than this.
const PROMISE: f64 = 1e-5;
/// The longest step in any working value.
const LONGEST: f64 = 1.5;
/// After a longer step than this, the information is computed afresh.
const STALE: f64 = 0.25;

/// The log-likelihood as a function of a chart's working values.
pub struct Surface<'a> {
    pub engine: &'a mut dyn Engine,
    pub chart: &'a Chart,
    pub columns: MatRef<'a, f64>,
    /// The working value that is profiled out, if the variance can be.
    pub scale: Option<usize>,
    pub accuracy: Accuracy,
    pub monitor: &'a Monitor,
}

#[derive(Clone)]
pub struct Height {
    pub working: Vec<f64>,
    pub loglik: f64,
    pub normal: Normal,
    /// The residual in the scale that the engine was factorised at.
    residual: Mat<f64>,
}

impl Surface<'_> {
    fn evaluate(&mut self, mut working: Vec<f64>, profile: bool) -> Result<Height> {
        let normal = Normal::new(self.engine, &self.chart.at(&working), Accuracy::Rough, self.columns)?;
        let (gls, mut factor) = (normal.gls()?, 1.0);
        if let Some(scale) = self.scale.filter(|_| profile) {
            factor = Some(gls.quadratic / normal.count as f64)
                .filter(|&factor| factor > 0.0)
                .ok_or_else(dense::not_positive_definite)?;
            working[scale] += 0.5 * factor.ln();
        }
        let (normal, residual) = (
            normal.scaled(factor),
            Scale(factor.sqrt().recip()) * dense::product(self.columns, gls.contrast.as_ref()),
        );
        Ok(Height { working, loglik: normal.loglik()?, normal, residual })
    }

    fn gradient(&mut self, last: &Height) -> Result<Vec<f64>> {
        Some(self.engine.gradient(last.residual.as_ref())?)
            .filter(|gradient| gradient.iter().all(|g| g.is_finite()))
            .ok_or_else(dense::not_positive_definite)
    }
}

pub struct Summit {
    pub height: Height,
    pub gradient: Vec<f64>,
    /// The search's estimate of minus the Hessian.
    curvature: Mat<f64>,
    /// Whether the engine was last factorised here.
    current: bool,
    radius: f64,
    pub evaluations: usize,
    pub converged: bool,
}

impl Summit {
    /// The Newton step within the limits, damped until it fits the trust region, and the gain that it promises.
    fn step(&self, limits: &[[f64; 2]], radius: f64) -> (Vec<f64>, f64) {
        let (at, gradient, count) = (&self.height.working, &self.gradient, self.gradient.len());
        let blocked = |k: usize, direction: f64| {
            (at[k] <= limits[k][0] && direction < 0.0) || (at[k] >= limits[k][1] && direction > 0.0)
        };
        let mut free: Vec<usize> = (0..count).filter(|&k| !blocked(k, gradient[k])).collect();
        let mut damping = 1e-8;
        let newton = loop {
            let mut damped = Mat::from_fn(free.len(), free.len(), |i, j| {
                self.curvature[(free[i], free[j])] + if i == j { damping } else { 0.0 }
            });
            let mut newton = Mat::from_fn(free.len(), 1, |i, _| gradient[free[i]]);
            let solved =
                dense::cholesky(damped.as_mut()).map(|_| dense::solve(damped.as_ref(), newton.as_mut()));
            if damping > 1e30 {
                break vec![0.0; free.len()];
            } else if solved.is_err() || newton.norm_max() > radius {
                damping *= 1.5;
            } else if let Some(i) = (0..free.len()).find(|&i| blocked(free[i], newton[(i, 0)])) {
                free.remove(i);
            } else {
                break newton.col_as_slice(0).to_vec();
            }
        };
        let mut step = vec![0.0; count];
        free.iter().zip(newton).for_each(|(&k, newton)| step[k] = newton);
        let promise = dot(gradient, &step) - 0.5 * dot(&step, &self.bend(&step));
        (step, promise)
    }

    fn bend(&self, step: &[f64]) -> Vec<f64> {
        (0..step.len()).map(|k| dot(self.curvature.col_as_slice(k), step)).collect()
    }

    /// The BFGS update, with Powell's damping to keep the curvature positive.
    fn learn(&mut self, step: &[f64], gradient: &[f64]) {
        let (bent, mut fall) = (
            self.bend(step),
            self.gradient.iter().zip(gradient).map(|(old, new)| old - new).collect::<Vec<_>>(),
        );
        let (expected, seen) = (dot(step, &bent), dot(step, &fall));
        if seen < 0.2 * expected {
            let share = 0.8 * expected / (expected - seen);
            fall.iter_mut().zip(&bent).for_each(|(fall, bent)| *fall = share * *fall + (1.0 - share) * bent);
        }
        if expected > 0.0 {
            let seen = dot(step, &fall);
            self.curvature += Mat::from_fn(step.len(), step.len(), |i, j| {
                fall[i] * fall[j] / seen - bent[i] * bent[j] / expected
            });
        }
    }

    /// Evaluates the present point again, as after the engine has changed.
    fn refresh(&mut self, surface: &mut Surface) -> Result<()> {
        self.height = surface.evaluate(self.height.working.clone(), true)?;
        self.gradient = surface.gradient(&self.height)?;
        (self.current, self.evaluations) = (true, self.evaluations + 1);
        Ok(())
    }

    /// Takes one step, and says whether the search is over.
    fn advance(&mut self, surface: &mut Surface) -> Result<bool> {
        surface
            .monitor
            .say(&format!("evaluation {}: log-likelihood {:.3}", self.evaluations, self.height.loglik))?;
        let (limits, noise) = (surface.chart.limits(), surface.engine.doubts().standard_error);
        let enough = if surface.accuracy == Accuracy::Rough || noise.is_some() { 1e-3 } else { PROMISE };
        let (promise, stuck) = (self.step(&limits, LONGEST).1, self.radius < 1e-5);
        // Close to the top is the time to ask whether the engine is accurate enough.
        if (promise < 0.5 || stuck) && self.current && surface.engine.sharpen(surface.accuracy) {
            self.radius = self.radius.max(STALE);
            return self.refresh(surface).map(|()| false);
        }
        if promise < enough || stuck {
            self.converged = promise < 0.02;
            return Ok(true);
        }
        let (step, promise) = self.step(&limits, self.radius);
        let moved =
            |(k, step): (usize, &f64)| (self.height.working[k] + step).clamp(limits[k][0], limits[k][1]);
        let length = step.iter().fold(0.0, |longest: f64, step| longest.max(step.abs()));
        (self.current, self.evaluations) = (false, self.evaluations + 1);
        let slack = noise.unwrap_or(0.0) + 1e-13 * self.height.normal.count as f64;
        let trial =
            surface.evaluate(step.iter().enumerate().map(moved).collect(), true).and_then(
                |trial| match trial.loglik >= self.height.loglik - slack {
                    true => Ok(Some((surface.gradient(&trial)?, trial))),
                    false => Ok(None),
                },
            );
        let (gradient, trial) = match trial {
            Ok(Some(accepted)) => accepted,
            Ok(None) | Err(Error::Numerical(_)) => {
                self.radius = length / 3.0;
                return Ok(false);
            }
            Err(other) => return Err(other),
        };
        let kept = if noise.is_some() { 1.0 } else { (trial.loglik - self.height.loglik) / promise };
        self.radius = if kept < 0.25 { length / 2.0 } else { LONGEST.min(self.radius.max(2.0 * length)) };
        if length > STALE && promise > 2.0 {
            self.curvature = surface.engine.information(trial.residual.as_ref())?;
        } else {
            self.learn(
                &trial
                    .working
                    .iter()
                    .zip(&self.height.working)
                    .map(|(new, old)| new - old)
                    .collect::<Vec<_>>(),
                &gradient,
            );
        }
        (self.height, self.gradient, self.current) = (trial, gradient, true);
        Ok(false)
    }

    /// Minus the Hessian: the engine's information, or differences of the gradient where that is rough.
    pub fn information(&mut self, surface: &mut Surface) -> Result<Mat<f64>> {
        if !self.current {
            self.refresh(surface)?;
        }
        if !surface.engine.doubts().rough_information {
            return surface.engine.information(self.height.residual.as_ref());
        }
        let (count, scale) = (self.gradient.len(), surface.scale);
        let mut falls = Mat::zeros(count, count);
        for k in (0..count).filter(|&k| Some(k) != scale) {
            surface.monitor.say(&format!("standard errors: {} of {count}", k + 1))?;
            let (mut working, shift) =
                (self.height.working.clone(), (0.01 / self.curvature[(k, k)].sqrt()).min(0.01));
            working[k] += shift;
            let height = surface.evaluate(working, false)?;
            surface
                .gradient(&height)?
                .iter()
                .enumerate()
                .for_each(|(i, slope)| falls[(i, k)] = (self.gradient[i] - slope) / shift);
        }
        if let Some(scale) = scale {
            (0..count).for_each(|k| {
                falls[(k, scale)] =
                    if k == scale { 2.0 * self.height.normal.count as f64 } else { falls[(scale, k)] }
            });
        }
        self.current = false;
        Ok(Scale(0.5) * (&falls + falls.transpose()))
    }
}

type Iterate = IterState<Vec<f64>, (), (), (), (), f64>;

impl<'a, 'b> Solver<&'a mut Surface<'b>, Iterate> for Summit {
    fn name(&self) -> &str {
        "trust-region scoring"
    }

    fn next_iter(
        &mut self,
        problem: &mut Problem<&'a mut Surface<'b>>,
        state: Iterate,
    ) -> std::result::Result<(Iterate, Option<KV>), argmin::core::Error> {
        let over = self.advance(problem.problem.as_mut().expect("the executor holds the problem"))?;
        let state = state.param(self.height.working.clone()).cost(-self.height.loglik);
        Ok((if over { state.terminate_with(TerminationReason::SolverConverged) } else { state }, None))
    }
}

/// Climbs from the chart's start.
pub fn maximise(surface: &mut Surface, max_iterations: usize) -> Result<Summit> {
    let height = surface.evaluate(surface.chart.origin(), true)?;
    let (gradient, curvature) =
        (surface.gradient(&height)?, surface.engine.information(height.residual.as_ref())?);
    let start = Summit {
        height,
        gradient,
        curvature,
        current: true,
        radius: LONGEST,
        evaluations: 1,
        converged: false,
    };
    let result =
        Executor::new(surface, start).configure(|state| state.max_iters(max_iterations as u64)).run();
    result
        .map(|result| result.solver)
        .map_err(|error| error.downcast().unwrap_or_else(|other| Error::Numerical(other.to_string())))
}
