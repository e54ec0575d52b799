//! Gneiting's non-separable covariances, at rest or in a moving frame:
//!
//! C(h, u) = sd² ψ^−(decay + separability) f(κ ‖h − velocity u‖ / ψ^(separability/2)),
//! ψ = 1 + time_scale |u|^(2 time_power).
//!
//! It is valid for decay ≥ 0, separability in [0, 1] and time_power in (0, 1], which the coordinates enforce.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::sampler;
use crate::engine::Stationary;
use crate::engine::plan::{self, Job, Planned};
use crate::error::Result;
use crate::family::noise::Noise;
use crate::family::{Character, Coordinate, Equation, Family, Sampler};
use crate::kernel::{Kernel, Lag, Profile};
use crate::linalg::{Dual, Linearised};
use crate::parameters::Parameters;

/// The correlation fades only as a power of the lag, so predictions look this many steps back and no further.
const MEMORY: usize = 400;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Gneiting {
    /// f is (1 + ρ²)^−ν, and not Matérn's correlation.
    pub cauchy: bool,
    /// There is no `separability`, which is then zero.
    pub separable: bool,
    pub step: f64,
    pub drifts: bool,
    pub anisotropic: bool,
    pub station_noise: bool,
}

impl Gneiting {
    /// κ times the range.
    fn reach(&self, at: &Parameters<Dual>) -> Dual {
        let nu = at.number("smoothness");
        if self.cauchy { ((2.0 / nu).exp() - 1.0).sqrt() } else { (8.0 * nu).sqrt() }
    }

    fn lag(&self, at: &Parameters<Dual>, lag: usize) -> Lag {
        let (time, ([xx, xy, yy], determinant), noise) =
            (lag as f64 * self.step, Equation::tensor(at), Noise::of(at));
        let growth = if lag == 0 {
            Dual::default()
        } else {
            (1.0 + at.number("time_scale") * (2.0 * time.ln() * at.number("time_power")).exp()).ln()
        };
        let spread = (-at.number("separability") * growth).exp();
        Lag {
            amplitude: at.number("sd").powi(2) * (-at.number("decay") * growth).exp() * spread,
            shift: at.pair("velocity").map(|v| v * time),
            metric: [yy, -xy, xx].map(|entry| entry * at.number("kappa").powi(2) * spread / determinant),
            shape: at.number("smoothness"),
            station: noise.station_covariance(lag),
            nugget: noise.sd.powi(2),
        }
    }

    /// The time in which the correlation along the drift falls to this fraction.
    fn fading(at: &Parameters, fraction: f64) -> f64 {
        let psi = fraction.powf(-(at.number("decay") + at.number("separability")).recip());
        ((psi - 1.0) / at.number("time_scale")).powf(0.5 / at.number("time_power")).min(1e100)
    }
}

impl Stationary for Gneiting {
    fn kernel(&self, at: &Linearised<Parameters>, lags: usize) -> Kernel {
        let profile =
            if self.cauchy { Profile::cauchy } else { Profile::matern }(at.value.number("smoothness"));
        Kernel::new(
            at.build(|at, part| (0..lags).map(|lag| self.lag(at, lag).numbers(part)).collect()),
            std::iter::repeat_n(Arc::new(profile), lags).collect(),
        )
    }
}

impl Family for Gneiting {
    fn coordinates(&self, guess: &Character, extent: f64) -> Vec<Coordinate> {
        const POWER: f64 = 0.75;
        let (this, pace) = (*self, guess.range.min(extent) / self.step);
        let time_scale = 1.7 * (self.step / guess.decay).max(0.02).powf(2.0 * POWER);
        let wanted = [
            Some(Coordinate::between("smoothness", 1.0, [0.02, 25.0])),
            Some(
                Coordinate::positive("kappa", guess.range.recip(), [1e-3 / extent, 1e4 / extent])
                    .in_units(move |at| this.reach(at)),
            ),
            self.anisotropic.then(|| Coordinate::tensor("anisotropy", guess.anisotropy)),
            Some(Coordinate::between("time_power", POWER, [0.001, 1.0])),
            Some(
                Coordinate::positive("time_scale", time_scale, [1e-6, 1e4])
                    .in_units(move |at| (-2.0 * this.step.ln() * at.number("time_power")).exp()),
            ),
            Some(Coordinate::between("decay", if self.separable { 1.0 } else { 0.5 }, [0.0, 20.0])),
            (!self.separable).then(|| Coordinate::between("separability", 0.5, [0.0, 1.0])),
            self.drifts.then(|| {
                Coordinate::pair(
                    "velocity",
                    guess.velocity.map(|v| v / pace),
                    10.0 * extent / (pace * self.step),
                )
                .in_units(move |_| pace.into())
            }),
            Some(Coordinate::scale("sd", guess.sd)),
        ];
        wanted
            .into_iter()
            .flatten()
            .chain(guess.noise.coordinates(self.station_noise, guess.sd, |at| at.number("sd")))
            .collect()
    }

    fn character(&self, at: &Parameters) -> Character {
        Character {
            range: self.reach(&at.constant()).value / at.number("kappa"),
            sd: at.number("sd"),
            decay: Self::fading(at, (-1.0_f64).exp()),
            velocity: at.pair("velocity"),
            anisotropy: Equation::shape(&at.constant()),
            noise: Noise::of(at),
        }
    }

    fn engine(&self, job: &Job) -> Result<Planned> {
        plan::for_kernel(Arc::new(*self), (Self::fading(job.at, 0.01) / self.step).min(48.0) as usize, job)
    }

    fn sampler(&self, job: &Job) -> Result<Sampler> {
        sampler::by_cholesky(self, job)
    }

    fn memory(&self, at: &Parameters, limit: usize) -> Result<usize> {
        Ok(((Self::fading(at, 1e-9) / self.step).max(Noise::of(at).memory(1e-9)).min(MEMORY as f64).ceil()
            as usize)
            .min(limit))
    }
}
