//! The `continuum` family: the covariance of the advection-diffusion equation on the whole plane.

use std::sync::Arc;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;
use rayon::prelude::*;

use super::sampler::{self, Spectrum, Wave, Waves};
use crate::engine::Stationary;
use crate::engine::plan::{self, Job, Planned, Simulator};
use crate::error::Result;
use crate::family::noise::Noise;
use crate::family::{Character, Coordinate, Equation, Family, Parametric, Sampler};
use crate::kernel::{Kernel, Lag, Profile};
use crate::linalg::{Dual, Linearised, Real, gaussian};
use crate::parameters::Parameters;

#[derive(Clone)]
pub struct Continuum {
    equation: Equation,
    /// The Matérn profile of a time slice.
    slice: Arc<Profile>,
}

impl Continuum {
    /// The equation's smoothness must be positive.
    pub fn new(equation: Equation) -> Self {
        Self { equation, slice: Arc::new(Profile::matern(equation.smoothness())) }
    }

    /// A lag in units of the decay time.
    fn age(&self, at: &Parameters<Dual>, lag: usize) -> Dual {
        lag as f64 * self.equation.step * self.equation.damping(at) / at.number("c")
    }

    fn lag(&self, at: &Parameters<Dual>, lag: usize) -> Lag {
        let (([xx, xy, yy], determinant), noise, age) =
            (Equation::tensor(at), Noise::of(at, 0), self.age(at, lag));
        let diffuses = self.equation.alpha > 0;
        Lag {
            amplitude: self.equation.sd(at).powi(2) * if diffuses { 1.0.into() } else { (-age).exp() },
            shift: Equation::velocity(at).map(|v| v * (lag as f64 * self.equation.step)),
            metric: [yy, -xy, xx].map(|entry| entry * at.number("kappa").powi(2) / determinant),
            shape: if diffuses { age } else { Dual::default() },
            station: noise.station_covariance(lag),
            nugget: noise.sd.powi(2),
            regional: Dual::default(),
        }
    }

    /// The steps in which the field and the stations' noise fade to this fraction.
    fn fading(&self, at: &Parameters, fraction: f64, limit: usize) -> usize {
        let Character { decay, noise, .. } = self.character(at);
        ((-fraction.ln() * decay / self.equation.step).max(noise.memory(fraction)).ceil() as usize).min(limit)
    }
}

impl Stationary for Continuum {
    fn kernel(&self, at: &Linearised<Parameters>, lags: usize) -> Kernel {
        let (Equation { alpha, .. }, value) = (self.equation, at.value.constant());
        let profile = |lag: usize| match alpha == 0 || lag == 0 {
            true => self.slice.clone(),
            false => {
                Arc::new(Profile::diffused(self.equation.smoothness(), alpha, self.age(&value, lag).value))
            }
        };
        let numbers = at.build(|at, part| (0..lags).map(|lag| self.lag(at, lag).numbers(part)).collect());
        Kernel::new(1, numbers, (0..lags).into_par_iter().map(profile).collect())
    }
}

impl Parametric for Continuum {
    fn coordinates(&self, guess: &Character, extent: f64) -> Vec<Coordinate> {
        self.equation.coordinates(guess, extent)
    }

    fn character(&self, at: &Parameters) -> Character {
        self.equation.character(at)
    }
}

impl Family for Continuum {
    fn stationary(&self) -> Arc<dyn Stationary> {
        Arc::new(self.clone())
    }

    fn engine(&self, job: &Job) -> Result<Planned> {
        plan::for_kernel(Arc::new(self.clone()), self.fading(job.at, 0.01, 48), plan::Fading::Geometric, job)
    }

    fn sampler(&self, job: &Job) -> Result<Sampler> {
        sampler::choose(self, Some(self), job)
    }

    fn memory(&self, at: &Parameters, limit: usize) -> Result<usize> {
        Ok(self.fading(at, 1e-9, limit))
    }
}

impl Spectrum for Continuum {
    /// A wave decays exponentially, so its frequency is Cauchy's.
    fn waves(&self, at: &Parameters, steps: usize, _: Simulator) -> Result<Waves> {
        let (Equation { alpha, step, .. }, nu) = (self.equation, self.equation.smoothness());
        let (field, kappa, stretch) = (self.character(at), at.number("kappa"), sampler::stretch(at));
        Ok(Box::new(move |random: &mut ChaCha8Rng| {
            let width = (2.0 * sampler::gamma(nu, random)).sqrt().recip();
            let k = [gaussian(random) * width, gaussian(random) * width];
            let rate = (1.0 + k[0] * k[0] + k[1] * k[1]).powi(alpha as i32) * step / field.decay;
            let frequency = rate * (std::f64::consts::PI * (random.random::<f64>() - 0.5)).tan();
            let (height, drift) = (field.sd * gaussian(random), field.velocity.map(|v| v * step));
            let course = (0..steps).map(|t| (height, frequency * t as f64)).collect();
            Wave { number: stretch(k.map(|k| k * kappa)), drift, course }
        }))
    }
}
