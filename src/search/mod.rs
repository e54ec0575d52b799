//! Maximisation by scoring: Newton steps on an information matrix, within a
//! trust region, with BFGS corrections once the steps are short.

mod terms;

use argmin::core::{Executor, IterState, KV, Problem, Solver, State, TerminationReason};
use faer::prelude::*;

pub use terms::most_likely;

use crate::error::{Error, Result};
use crate::linalg::{dense, dot};

/// The longest step in any working value.
const LONGEST: f64 = 1.5;
/// After a longer step than this, the information is computed afresh.
const STALE: f64 = 0.25;

/// A function on the scale of a log-likelihood, of working values that are free
/// of units. Every method after [`Self::evaluate`] refers to the point that it
/// was last given.
pub trait Surface {
    fn limits(&self) -> Vec<[f64; 2]>;

    /// The height. A value that can be maximised in closed form may be moved to
    /// its best.
    fn evaluate(&mut self, working: &mut [f64]) -> Result<f64>;

    fn gradient(&mut self) -> Result<Vec<f64>>;

    /// A positive semidefinite estimate of minus the Hessian.
    fn curvature(&mut self) -> Result<Mat<f64>>;

    fn tolerances(&self) -> Tolerances {
        Tolerances::default()
    }

    /// Raises the accuracy of later heights if they need it, and says whether
    /// it did.
    fn refine(&mut self) -> bool {
        false
    }

    /// Hears of the best point so far, and may stop the search with an error.
    fn reached(&self, _iterate: &Iterate) -> Result<()> {
        Ok(())
    }
}

/// How far a surface's heights can be trusted.
#[derive(Clone, Copy, Debug)]
pub struct Tolerances {
    /// The search ends when a Newton step promises less than this.
    pub enough: f64,
    pub rounding: f64,
    /// The standard error of a height that is sampled.
    pub noise: Option<f64>,
}

impl Default for Tolerances {
    fn default() -> Self {
        Self {
            enough: 1e-5,
            rounding: 1e-10,
            noise: None,
        }
    }
}

/// Where a search stands.
#[derive(Clone)]
pub struct Iterate {
    pub working: Vec<f64>,
    pub height: f64,
    pub gradient: Vec<f64>,
    /// The search's estimate of minus the Hessian.
    pub curvature: Mat<f64>,
    /// Whether the surface was last evaluated here.
    current: bool,
    radius: f64,
    /// The greatest gain that a step has promised.
    greatest: f64,
    /// How far the promised gain has fallen from that towards enough, on a log scale.
    pub done: f64,
    pub evaluations: usize,
    pub converged: bool,
}

fn finite(gradient: Vec<f64>) -> Result<Vec<f64>> {
    Some(gradient)
        .filter(|all| all.iter().all(|g| g.is_finite()))
        .ok_or_else(dense::not_positive_definite)
}

impl Iterate {
    pub fn start(surface: &mut dyn Surface, mut working: Vec<f64>) -> Result<Self> {
        let height = surface.evaluate(&mut working)?;
        let gradient = finite(surface.gradient()?)?;
        let curvature = surface.curvature()?;
        Ok(Self {
            working,
            height,
            gradient,
            curvature,
            current: true,
            radius: LONGEST,
            greatest: 0.0,
            done: 0.0,
            evaluations: 1,
            converged: false,
        })
    }

    /// The Newton step within the limits, damped until it fits the trust
    /// region, and the gain that it promises.
    fn step(&self, limits: &[[f64; 2]], radius: f64) -> (Vec<f64>, f64) {
        let at = &self.working;
        let gradient = &self.gradient;
        let count = self.gradient.len();
        let blocked = |k: usize, direction: f64| {
            (at[k] <= limits[k][0] && direction < 0.0) || (at[k] >= limits[k][1] && direction > 0.0)
        };
        let mut free: Vec<usize> = (0..count).filter(|&k| !blocked(k, gradient[k])).collect();
        let mut damping = 1e-8;
        // s = (B + λI)⁻¹ g on the free values, for the curvature B and the
        // gradient g. The damping λ grows until max |s_k| ≤ radius.
        let newton = loop {
            let mut damped = Mat::from_fn(free.len(), free.len(), |i, j| {
                self.curvature[(free[i], free[j])] + if i == j { damping } else { 0.0 }
            });
            let mut newton = Mat::from_fn(free.len(), 1, |i, _| gradient[free[i]]);
            let solved = dense::cholesky(damped.as_mut())
                .map(|_| dense::solve(damped.as_ref(), newton.as_mut()));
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
        free.iter()
            .zip(newton)
            .for_each(|(&k, newton)| step[k] = newton);
        // gᵀs − ½ sᵀBs.
        let promise = dot(gradient, &step) - 0.5 * dot(&step, &self.curvature_times(&step));
        (step, promise)
    }

    fn curvature_times(&self, step: &[f64]) -> Vec<f64> {
        (0..step.len())
            .map(|k| dot(self.curvature.col_as_slice(k), step))
            .collect()
    }

    /// The BFGS update, with Powell's damping to keep the curvature positive.
    fn bfgs_update(&mut self, step: &[f64], gradient: &[f64]) {
        // Bs for the step s, and the fall in the gradient, y = g_old − g_new.
        let bent = self.curvature_times(step);
        let mut fall = self
            .gradient
            .iter()
            .zip(gradient)
            .map(|(old, new)| old - new)
            .collect::<Vec<_>>();
        let expected = dot(step, &bent);
        let seen = dot(step, &fall);
        if seen < 0.2 * expected {
            // y ← θy + (1 − θ)Bs, with the θ that makes sᵀy = 0.2 sᵀBs.
            let share = 0.8 * expected / (expected - seen);
            fall.iter_mut()
                .zip(&bent)
                .for_each(|(fall, bent)| *fall = share * *fall + (1.0 - share) * bent);
        }
        if expected > 0.0 {
            let seen = dot(step, &fall);
            // B ← B + y yᵀ/sᵀy − Bs (Bs)ᵀ/sᵀBs.
            self.curvature += Mat::from_fn(step.len(), step.len(), |i, j| {
                fall[i] * fall[j] / seen - bent[i] * bent[j] / expected
            });
        }
    }

    /// Makes this the surface's last point.
    pub fn revisit(&mut self, surface: &mut dyn Surface) -> Result<()> {
        if !self.current {
            self.height = surface.evaluate(&mut self.working)?;
            self.gradient = finite(surface.gradient()?)?;
            (self.current, self.evaluations) = (true, self.evaluations + 1);
        }
        Ok(())
    }

    /// Takes one step, and says whether the search is over.
    fn advance(&mut self, surface: &mut dyn Surface) -> Result<bool> {
        let limits = surface.limits();
        let Tolerances {
            enough,
            rounding,
            noise,
        } = surface.tolerances();
        let promise = self.step(&limits, LONGEST).1;
        self.greatest = self.greatest.max(promise).max(2.0 * enough);
        let done = (self.greatest / promise.max(enough)).ln() / (self.greatest / enough).ln();
        self.done = self.done.max(done);
        surface.reached(self)?;
        let stuck = self.radius < 1e-5;
        // Close to the top is the time to ask whether the surface is accurate
        // enough.
        if (promise < enough.max(0.5) || stuck) && self.current && surface.refine() {
            self.radius = self.radius.max(STALE);
            self.current = false;
            return self.revisit(surface).map(|()| false);
        }
        if promise < enough || stuck {
            self.converged = promise < enough.max(0.02);
            return Ok(true);
        }
        let (step, promise) = self.step(&limits, self.radius);
        let moved =
            |(k, step): (usize, &f64)| (self.working[k] + step).clamp(limits[k][0], limits[k][1]);
        let mut working: Vec<f64> = step.iter().enumerate().map(moved).collect();
        let length = step
            .iter()
            .fold(0.0, |longest: f64, step| longest.max(step.abs()));
        (self.current, self.evaluations) = (false, self.evaluations + 1);
        let trial = surface.evaluate(&mut working).and_then(|height| {
            let higher = height >= self.height - rounding - noise.unwrap_or(0.0);
            higher
                .then(|| Ok((height, finite(surface.gradient()?)?)))
                .transpose()
        });
        let (height, gradient) = match trial {
            Ok(Some(accepted)) => accepted,
            Ok(None) | Err(Error::Numerical(_)) => {
                self.radius = length / 3.0;
                return Ok(false);
            }
            Err(other) => return Err(other),
        };
        // Sampled heights are too rough to tell a step that overshot, so the
        // slopes at its two ends give its gain.
        // ½ (g_old + g_new)ᵀs, which is exact for a quadratic.
        let by_slopes = (dot(&self.gradient, &step) + dot(&gradient, &step)) / 2.0;
        let gain = if noise.is_some() {
            by_slopes
        } else {
            height - self.height
        };
        self.radius = if gain / promise < 0.25 {
            length / 2.0
        } else {
            LONGEST.min(self.radius.max(2.0 * length))
        };
        if length > STALE && promise > 2.0 {
            self.curvature = surface.curvature()?;
        } else {
            let taken: Vec<f64> = working
                .iter()
                .zip(&self.working)
                .map(|(new, old)| new - old)
                .collect();
            self.bfgs_update(&taken, &gradient);
        }
        self.working = working;
        self.height = height;
        self.gradient = gradient;
        self.current = true;
        Ok(false)
    }

    pub fn maximise(mut self, surface: &mut dyn Surface, max_iterations: usize) -> Result<Self> {
        (self.converged, self.radius) = (false, self.radius.max(STALE));
        let result = Executor::new(surface, self)
            .configure(|state| state.max_iters(max_iterations as u64))
            .run();
        result.map(|result| result.solver).map_err(|error| {
            error
                .downcast()
                .unwrap_or_else(|other| Error::Numerical(other.to_string()))
        })
    }

    /// Minus the Hessian by differences of `gradient_at`, without the column
    /// that is skipped.
    pub fn differences(
        &mut self,
        skipped: Option<usize>,
        mut gradient_at: impl FnMut(usize, &mut [f64]) -> Result<Vec<f64>>,
    ) -> Result<Mat<f64>> {
        let count = self.gradient.len();
        let mut falls = Mat::zeros(count, count);
        self.current = false;
        for k in (0..count).filter(|&k| Some(k) != skipped) {
            let mut working = self.working.clone();
            // δ = 0.01/√B_kk is a hundredth of the conditional standard error.
            // Column k is (g(w) − g(w + δ e_k))/δ.
            let shift = (0.01 / self.curvature[(k, k)].sqrt()).min(0.01);
            working[k] += shift;
            for (i, slope) in finite(gradient_at(k, &mut working)?)?.iter().enumerate() {
                falls[(i, k)] = (self.gradient[i] - slope) / shift;
            }
        }
        skipped
            .into_iter()
            .for_each(|skipped| (0..count).for_each(|k| falls[(k, skipped)] = falls[(skipped, k)]));
        Ok(Scale(0.5) * (&falls + falls.transpose()))
    }
}

type ArgminState = IterState<Vec<f64>, (), (), (), (), f64>;

impl<'a, 'b> Solver<&'a mut (dyn Surface + 'b), ArgminState> for Iterate {
    fn name(&self) -> &str {
        "trust-region scoring"
    }

    fn next_iter(
        &mut self,
        problem: &mut Problem<&'a mut (dyn Surface + 'b)>,
        state: ArgminState,
    ) -> std::result::Result<(ArgminState, Option<KV>), argmin::core::Error> {
        let over = self.advance(
            *problem
                .problem
                .as_mut()
                .expect("the executor holds the problem"),
        )?;
        let state = state.param(self.working.clone()).cost(-self.height);
        Ok((
            if over {
                state.terminate_with(TerminationReason::SolverConverged)
            } else {
                state
            },
            None,
        ))
    }
}

pub fn maximise(
    surface: &mut dyn Surface,
    start: Vec<f64>,
    max_iterations: usize,
) -> Result<Iterate> {
    Iterate::start(surface, start)?.maximise(surface, max_iterations)
}
