//! The mode of η given the readings, by Newton's method.
//!
//! With K the covariance of the components at the rows, η = base + F c + K α. The mode has
//! α = g(η), the slope of the log-density. Each Newton step is a Gaussian problem with the
//! weights w(η), so a solver's C = K + W⁻¹ is all that is needed.

use faer::prelude::*;
use rayon::prelude::*;

use crate::error::{Error, Result};
use crate::likelihood::{Law, Reading, Weights};
use crate::linalg::{Linearised, dense, dot, moments};
use crate::model::Sample;
use crate::parameter::Parameters;
use crate::solver::{Reweighted, Solves};

/// A weight stays above this, in the law's own scale, so that its inverse keeps some digits.
const LEAST_WEIGHT: f64 = 1e-9;
const MOST_STEPS: usize = 300;
/// The iteration ends when a step promises this little. The log-determinant is then off
/// by about its square root.
const EXACTLY: f64 = 1e-17;
const ROUGHLY: f64 = 1e-7;
const VERY_ROUGHLY: f64 = 1e-5;
/// Old weights serve while each step's promise is under this share of the last.
const BRISK: f64 = 0.3;
/// Steps with no line search end when their root mean square is this share of the scale of η.
/// What is left is far less.
const SETTLED: f64 = 3e-3;

/// A Gaussian prior on the coefficients c. It is flat by default.
#[derive(Clone)]
pub struct CoefficientPrior {
    pub centre: Mat<f64>,
    pub precision: Mat<f64>,
}

/// The log-density of all the rows less its normaliser, and each row's g and w.
pub struct Expansion {
    pub value: f64,
    pub slopes: Vec<f64>,
    pub weights: Vec<f64>,
}

pub struct Mode {
    pub readings: Vec<Reading>,
    /// F.
    pub design: Mat<f64>,
    /// The offset, and the trend at the prior's centre.
    pub base: Vec<f64>,
    pub prior: CoefficientPrior,
    /// `None` if there are no components, and K = 0.
    pub solver: Option<Box<dyn Reweighted>>,
    pub eta: Vec<f64>,
    pub alpha: Vec<f64>,
    /// Whether a likelihood that is off by a hundredth will do.
    pub is_rough: bool,
    /// The weights that the solver holds.
    pub weights: Vec<f64>,
    /// C⁻¹F, and the Cholesky factor of FᵀC⁻¹F plus the prior's precision.
    solved: Mat<f64>,
    factor: Mat<f64>,
}

pub fn least_weight(law: &dyn Law) -> f64 {
    LEAST_WEIGHT / law.scale().powi(2)
}

pub fn failed() -> Error {
    Error::Numerical(
        "the inner iteration found no mode of the field: check the offset and the mean's terms, \
         bound the field with priors.sd, or try a model.response with a heavier tail"
            .into(),
    )
}

fn moved(from: &[f64], length: f64, step: &[f64]) -> Vec<f64> {
    from.iter()
        .zip(step)
        .map(|(x, step)| x + length * step)
        .collect()
}

impl Mode {
    pub fn new(sample: &Sample, prior: Option<CoefficientPrior>) -> Self {
        let count = sample.trend.count();
        let prior = prior.unwrap_or_else(|| CoefficientPrior {
            centre: Mat::zeros(count, 1),
            precision: Scale(sample.trend.ridge.unwrap_or(0.0))
                * Mat::<f64>::identity(count, count),
        });
        let columns = sample.columns_of(&sample.record, |_| 0.0);
        let (design, rest) = columns.split_at_col(count);
        let base = (design * &prior.centre - rest).col_as_slice(0).to_vec();
        Self {
            readings: sample.readings(&sample.record),
            design: design.to_owned(),
            prior,
            solver: None,
            eta: base.clone(),
            alpha: vec![0.0; base.len()],
            base,
            is_rough: false,
            weights: Vec::new(),
            solved: Mat::new(),
            factor: Mat::new(),
        }
    }

    /// Takes the trend as known: the offset and the mean's terms add up to this.
    pub fn hold_trend(&mut self, base: Vec<f64>) {
        self.design = Mat::zeros(base.len(), 0);
        self.prior = CoefficientPrior {
            centre: Mat::zeros(0, 1),
            precision: Mat::new(),
        };
        self.eta.clone_from(&base);
        self.base = base;
    }

    pub fn expand(&self, law: &dyn Law, eta: &[f64]) -> Expansion {
        let least = least_weight(law);
        let of_row = |(reading, &eta): (&Reading, &f64)| {
            let kernel = law.kernel(reading, eta.into());
            (
                kernel.value.value,
                (kernel.slope.value, kernel.weight.value.max(least)),
            )
        };
        let rows = self.readings.par_iter().zip(eta).with_min_len(4096);
        let (values, (slopes, weights)): (Vec<f64>, _) = rows.map(of_row).unzip();
        Expansion {
            value: values.iter().sum(),
            slopes,
            weights,
        }
    }

    /// ½ αᵀK α, and the same of the coefficients under their prior.
    pub fn penalty(&self) -> f64 {
        0.5 * dot(&self.alpha, &moved(&self.eta, -1.0, &self.base))
    }

    /// C⁻¹x.
    pub fn solve(&self, x: MatRef<'_, f64>) -> Result<Mat<f64>> {
        match &self.solver {
            Some(solver) => solver.solve(x),
            None => Ok(ColRef::from_slice(&self.weights).as_diagonal() * x),
        }
    }

    fn reweigh(&mut self, at: &Linearised<Parameters>, weights: &[f64]) -> Result<()> {
        self.weights = weights.to_vec();
        if let Some(solver) = &mut self.solver {
            solver.reweigh(at, &Weights::known(weights, at.tangents.len()))?;
        }
        self.solved = self.solve(self.design.as_ref())?;
        self.factor =
            dense::product(self.design.transpose(), self.solved.as_ref()) + &self.prior.precision;
        dense::cholesky(self.factor.as_mut()).map(drop)
    }

    /// The coefficients c that best explain x, by generalised least squares.
    pub fn coefficients(&self, x: &[f64]) -> Mat<f64> {
        let mut coefficients = dense::product(self.solved.transpose(), dense::column(x));
        dense::solve(self.factor.as_ref(), coefficients.as_mut());
        coefficients
    }

    /// What the coefficients' uncertainty adds to the variance of η at each row.
    pub fn trend_variances(&self) -> Vec<f64> {
        // ‖L⁻¹h‖², for the information L Lᵀ and a row h of W⁻¹C⁻¹F.
        let mut whitened = self.solved.transpose().to_owned();
        dense::solve_lower(self.factor.as_ref(), whitened.as_mut());
        whitened
            .col_iter()
            .zip(&self.weights)
            .map(|(row, w)| row.squared_norm_l2() / (w * w))
            .collect()
    }

    /// How η and α move when the slopes g gain `force`. The first is Σ force, for the
    /// posterior covariance Σ of η.
    pub fn respond(&self, force: &[f64]) -> Result<[Vec<f64>; 2]> {
        // δα = C⁻¹(x − F c) for x = W⁻¹ force, and δη = x − W⁻¹δα.
        let x = Vec::from_iter(force.iter().zip(&self.weights).map(|(force, w)| force / w));
        let alpha = self.solve(dense::column(&x))? - &self.solved * self.coefficients(&x);
        let alpha = alpha.col_as_slice(0).to_vec();
        Ok([
            (0..x.len())
                .map(|row| x[row] - alpha[row] / self.weights[row])
                .collect(),
            alpha,
        ])
    }

    /// The length of a step at which the objective's slope has all but gone, with the
    /// rows' expansion there.
    fn search_line(
        &self,
        law: &dyn Law,
        [eta, alpha]: &[Vec<f64>; 2],
        first: f64,
    ) -> (f64, Expansion) {
        let [level, bend] = [dot(&self.alpha, eta), dot(alpha, eta)];
        let mut length = 1.0;
        // The longest step that still climbs, and the shortest that does not.
        let mut bracket = [(0.0, first), (f64::INFINITY, f64::NAN)];
        for attempt in 1.. {
            let there = self.expand(law, &moved(&self.eta, length, eta));
            let slope = dot(&there.slopes, eta) - level - length * bend;
            if slope.abs() <= 0.1 * first
                || first < ROUGHLY && slope.is_finite() && attempt > 1
                || attempt == 40
            {
                return (length, there);
            }
            bracket[usize::from(slope <= 0.0 || slope.is_nan())] = (length, slope);
            let [(short, rise), (long, fall)] = bracket;
            length = match long.is_finite() {
                true if fall.is_nan() => short + 0.1 * (long - short),
                true => short + (long - short) * (rise / (rise - fall)).clamp(0.1, 0.9),
                false if length >= 4.0 => return (length, there),
                false => length * (first / (first - slope)).clamp(1.2, 2.0),
            };
        }
        unreachable!("the attempts are counted")
    }

    /// Moves to the mode of the Gaussian problem at the last weights. The solver may have
    /// had these parameters already.
    fn regress(&mut self, law: &dyn Law, at: &Linearised<Parameters>, is_set: bool) -> Result<()> {
        let here = self.expand(law, &self.eta);
        if !is_set || here.weights != self.weights {
            self.reweigh(at, &here.weights)?;
        }
        let force =
            |row: usize| here.slopes[row] + here.weights[row] * (self.eta[row] - self.base[row]);
        let [eta, alpha] = self.respond(&Vec::from_iter((0..self.eta.len()).map(force)))?;
        self.eta = moved(&self.base, 1.0, &eta);
        self.alpha = alpha;
        Ok(())
    }

    /// Takes that mode as the start, unless the prior's centre is better.
    fn restart(&mut self, law: &dyn Law, at: &Linearised<Parameters>) -> Result<Expansion> {
        self.regress(law, at, false)?;
        let [warm, cold] = [&self.eta, &self.base].map(|eta| self.expand(law, eta));
        if warm.value - self.penalty() > cold.value {
            return Ok(warm);
        }
        self.eta.clone_from(&self.base);
        self.alpha.fill(0.0);
        Ok(cold)
    }

    /// Moves to the mode at these parameters, and leaves the solver with the weights there.
    /// Returns the log-density less its normaliser.
    pub fn find(&mut self, law: &dyn Law, at: &Linearised<Parameters>) -> Result<f64> {
        let last = self.eta.clone();
        let found = match self.solves() {
            Some(Solves::Locally) => self.regress_repeatedly(law, at),
            _ => self.iterate(law, at),
        };
        if found.is_err() {
            self.eta = last;
        }
        found
    }

    fn solves(&self) -> Option<Solves> {
        self.solver.as_ref().map(|solver| solver.solves())
    }

    /// Iteratively reweighted least squares. A K that changes with the weights leaves no
    /// objective to search a line on.
    fn regress_repeatedly(&mut self, law: &dyn Law, at: &Linearised<Parameters>) -> Result<f64> {
        for (eta, reading) in self.eta.iter_mut().zip(&self.readings) {
            *eta = law.start(reading, *eta);
        }
        let longest = law.longest_move();
        for count in 0..MOST_STEPS {
            let last = self.eta.clone();
            self.regress(law, at, count > 0)?;
            let mut step = moved(&self.eta, -1.0, &last);
            let (shift, spread) = moments(step.iter().copied());
            if shift.hypot(spread) < SETTLED * law.scale() {
                return Ok(self.expand(law, &self.eta).value);
            } else if !spread.is_finite() {
                break;
            }
            step.iter_mut()
                .for_each(|own| *own = own.clamp(-longest, longest));
            self.eta = moved(&last, 1.0, &step);
        }
        Err(failed())
    }

    /// Conjugate directions make up for weights that are old, or that only stand for the curvature.
    fn iterate(&mut self, law: &dyn Law, at: &Linearised<Parameters>) -> Result<f64> {
        let is_direct = self.solves() == Some(Solves::Directly);
        let enough = if self.is_rough {
            VERY_ROUGHLY
        } else if is_direct {
            EXACTLY * self.eta.len() as f64
        } else {
            ROUGHLY
        };
        let mut here = self.restart(law, at)?;
        let mut last: Option<([Vec<f64>; 2], Vec<f64>, f64)> = None;
        let mut is_brisk = is_direct;
        for _ in 0..MOST_STEPS {
            let change = here
                .weights
                .iter()
                .zip(&self.weights)
                .map(|(new, old)| (new / old).ln().abs());
            if !is_brisk && change.fold(0.0, f64::max) > 0.01 {
                self.reweigh(at, &here.weights)?;
                last = None;
            }
            let force = moved(&here.slopes, -1.0, &self.alpha);
            let mut step = self.respond(&force)?;
            let promise = dot(&force, &step[0]);
            let before = last.as_ref().map_or(f64::INFINITY, |last| last.2);
            if !promise.is_finite() {
                break;
            }
            if promise < enough || promise < 1e-3 * ROUGHLY && promise > before {
                if here.weights != self.weights {
                    self.reweigh(at, &here.weights)?;
                }
                return Ok(here.value);
            }
            is_brisk = is_direct && promise < BRISK * before;
            if let Some((earlier, earlier_force, _)) = &last {
                // Polak and Ribière's β.
                let share = ((promise - dot(earlier_force, &step[0])) / before).max(0.0);
                if promise + share * dot(&force, &earlier[0]) > 0.0 {
                    step = [0, 1].map(|k| moved(&step[k], share, &earlier[k]));
                }
            }
            let length;
            (length, here) = self.search_line(law, &step, dot(&force, &step[0]));
            self.eta = moved(&self.eta, length, &step[0]);
            self.alpha = moved(&self.alpha, length, &step[1]);
            last = Some((step, force, promise));
        }
        Err(failed())
    }
}
