//! Gneiting's non-separable covariances, at rest or in a moving frame, for one variable or several:
//!
//! C_ij(h, u) = s_ij / (D_ij(decay) D_ij(separability)) f(κ_ij ‖h − velocity u‖ / √D_ij(separability); ν_ij),
//! D_ij(b) = ψ^b − A_i A_j χ^−b,   ψ = 1 + time_scale |u|^(2 time_power),   χ = 1 + own_scale |u|^(2 own_power).
//!
//! A is `own_share`, which is zero unless the form is fully non-separable. The profile f is a mixture of
//! Gaussians, and s_ij, κ_ij and ν_ij are those that make the mixture's weights a positive definite matrix.
//! The coordinates keep every exponent in the range where D is a valid variogram.

mod waves;

use std::sync::Arc;

use rayon::prelude::*;
use serde::{Deserialize, Serialize};

use super::sampler;
use crate::engine::Stationary;
use crate::engine::plan::{self, Job, Planned};
use crate::error::Result;
use crate::family::noise::Noise;
use crate::family::{Character, Coordinate, Equation, Family, Parametric, Sampler};
use crate::kernel::{Kernel, Lag, Profile};
use crate::linalg::special::log_gamma;
use crate::linalg::{Dual, Linearised, Real};
use crate::parameters::Parameters;

/// The correlation fades only as a power of the lag, so predictions look this many steps back and no further.
const MEMORY: usize = 400;

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Form {
    /// Every variable has the same dynamics.
    #[default]
    Proportional,
    /// Each has a share of its own.
    Full,
    /// The variances are one, and a share of each belongs to a process that is the same at every place.
    Regional,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Gneiting {
    /// f is (1 + ρ²)^−ν, and not Matérn's correlation.
    pub cauchy: bool,
    /// There is no `separability`, which is then zero.
    pub separable: bool,
    pub step: f64,
    pub drifts: bool,
    pub anisotropic: bool,
    pub station_noise: bool,
    #[serde(default)]
    pub form: Form,
    /// The unit of each variable's `sd`. Empty if there is only one.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub spreads: Vec<f64>,
}

/// κ times the range.
fn reach(cauchy: bool, nu: Dual) -> Dual {
    if cauchy { ((2.0 / nu).exp() - 1.0).sqrt() } else { (8.0 * nu).sqrt() }
}

/// log(1 + scale |u|^(2 power)).
fn growth<T: Real>(at: &Parameters<T>, [scale, power]: [&str; 2], time: f64) -> T {
    if time == 0.0 {
        T::default()
    } else {
        (at.number(scale) * (at.number(power) * 2.0 * time.ln()).exp() + 1.0).ln()
    }
}

impl Gneiting {
    pub fn variables(&self) -> usize {
        self.spreads.len().max(1)
    }

    /// D_ij at a lag, for the exponent b.
    fn dilation<T: Real>(&self, at: &Parameters<T>, (lag, i, j): (usize, usize, usize), b: T) -> T {
        let time = lag as f64 * self.step;
        (b * growth(at, ["time_scale", "time_power"], time)).exp()
            - at.of("own_share", i)
                * at.of("own_share", j)
                * (-b * growth(at, ["own_scale", "own_power"], time)).exp()
    }

    /// The power of ψ that does not change the range. The regional form fades as 1/ψ in all.
    fn decay<T: Real>(&self, at: &Parameters<T>) -> T {
        if self.form == Form::Regional { -at.number("separability") + 1.0 } else { at.number("decay") }
    }

    /// The standard deviations of a variable's local and regional parts.
    fn sds(&self, at: &Parameters<Dual>, i: usize) -> [Dual; 2] {
        let (share, signal) = (at.of("regional_share", i), 1.0 - at.of("noise_sd", i).powi(2));
        match self.form {
            Form::Regional => [1.0 - share, share].map(|share| (share * signal).sqrt()),
            _ => [at.of("sd", i), Dual::default()],
        }
    }

    /// The rate of the Gamma law that mixes a variable's Gaussians.
    fn rate<T: Real>(&self, at: &Parameters<T>, i: usize) -> T {
        at.of("kappa", i).powi(if self.cauchy { -2 } else { 2 })
    }

    fn lag(&self, at: &Parameters<Dual>, class @ (lag, i, j): (usize, usize, usize)) -> Lag {
        let (time, ([xx, xy, yy], determinant), noise) =
            (lag as f64 * self.step, Equation::tensor(at), Noise::of(at, i));
        let [a, b] = [i, j].map(|k| (at.of("smoothness", k), self.rate(at, k)));
        let (nu, rate) = ((a.0 + b.0) / 2.0, (a.1 + b.1) / 2.0);
        let constant = |(nu, rate): (Dual, Dual)| nu * rate.ln() - log_gamma(nu);
        let overlap = ((constant(a) + constant(b)) / 2.0 - constant((nu, rate))).exp();
        let correlation = |name| at.get(name).map_or(1.0.into(), |all| all[i * self.variables() + j]);
        let ([local, regional], [other_local, other_regional]) = (self.sds(at, i), self.sds(at, j));
        let own = (1.0 - at.of("own_share", i).powi(2)) * (1.0 - at.of("own_share", j).powi(2));
        let [fading, spread] =
            [self.decay(at), at.number("separability")].map(|b| self.dilation(at, class, b));
        let squared = if self.cauchy { 1.0 / rate } else { rate };
        Lag {
            amplitude: local * other_local * correlation("correlation") * overlap * own / (fading * spread),
            shift: at.pair("velocity").map(|v| v * time),
            metric: [yy, -xy, xx].map(|entry| entry * squared / (spread * determinant)),
            shape: nu,
            station: noise.station_covariance(lag),
            nugget: noise.sd.powi(2),
            regional: regional * other_regional * correlation("regional_correlation")
                / growth(at, ["regional_scale", "regional_power"], time).exp(),
        }
    }

    /// The time in which the correlation along the drift falls to this fraction.
    fn fading(&self, at: &Parameters, fraction: f64) -> f64 {
        let psi = fraction.powf(-(self.decay(at) + at.number("separability")).recip());
        ((psi - 1.0) / at.number("time_scale")).powf(0.5 / at.number("time_power")).min(1e100)
    }

    /// The exponent and the scale of a function like ψ.
    fn clock(&self, [scale, power]: [&'static str; 2], guess: &Character) -> [Coordinate; 2] {
        const POWER: f64 = 0.75;
        let (step, start) = (self.step, 1.7 * (self.step / guess.decay).max(0.02).powf(2.0 * POWER));
        [
            Coordinate::between(power, POWER, [0.001, 1.0]),
            Coordinate::positive(scale, start, [1e-6, 1e4])
                .in_units(move |at, _| (-2.0 * step.ln() * at.number(power)).exp()),
        ]
    }
}

impl Stationary for Gneiting {
    fn kernel(&self, at: &Linearised<Parameters>, lags: usize) -> Kernel {
        let (count, nu) = (self.variables(), |i| at.value.of("smoothness", i));
        let pairs: Vec<_> = (0..count).flat_map(|i| (0..=i).map(move |j| (nu(i) + nu(j)) / 2.0)).collect();
        let profile = if self.cauchy { Profile::cauchy } else { Profile::matern };
        let profiles: Vec<_> = pairs.into_par_iter().map(|nu| Arc::new(profile(nu))).collect();
        let classes = || Kernel::listing(count, lags);
        Kernel::new(
            count,
            at.build(|at, part| classes().map(|class| self.lag(at, class).numbers(part)).collect()),
            classes().map(|(_, i, j)| profiles[i.max(j) * (i.max(j) + 1) / 2 + i.min(j)].clone()).collect(),
        )
    }
}

impl Parametric for Gneiting {
    fn coordinates(&self, guess: &Character, extent: f64) -> Vec<Coordinate> {
        let (count, cauchy, pace) = (self.variables(), self.cauchy, guess.range.min(extent) / self.step);
        let kappa = Coordinate::positive("kappa", guess.range.recip(), [1e-3 / extent, 1e4 / extent]);
        let mut all = vec![
            Coordinate::between("smoothness", 1.0, [0.02, 25.0]).repeated(count),
            kappa.repeated(count).in_units(move |at, i| reach(cauchy, at.of("smoothness", i))),
        ];
        all.extend(self.anisotropic.then(|| Coordinate::tensor("anisotropy", guess.anisotropy)));
        all.extend(self.clock(["time_scale", "time_power"], guess));
        all.extend(match self.form {
            Form::Proportional => {
                Some(Coordinate::between("decay", if self.separable { 1.0 } else { 0.5 }, [0.0, 20.0]))
            }
            Form::Full => Some(Coordinate::between("decay", 0.5, [0.0, 1.0])),
            Form::Regional => None,
        });
        all.extend((!self.separable).then(|| Coordinate::between("separability", 0.5, [0.0, 1.0])));
        if self.form == Form::Full {
            all.push(Coordinate::between("own_share", 0.5, [0.0, 0.995]).repeated(count));
            all.extend(self.clock(["own_scale", "own_power"], guess));
        }
        if self.drifts {
            let (start, largest) = (guess.velocity.map(|v| v / pace), 10.0 * extent / (pace * self.step));
            all.push(Coordinate::plain("velocity", &start, largest).in_units(move |_, _| pace.into()));
        }
        all.extend((count > 1).then(|| Coordinate::correlation("correlation", count)));
        if self.form == Form::Regional {
            all.push(Coordinate::between("regional_share", 0.3, [0.0, 1.0]).repeated(count));
            all.extend((count > 1).then(|| Coordinate::correlation("regional_correlation", count)));
            all.extend(self.clock(["regional_scale", "regional_power"], guess));
            all.push(Coordinate::between("noise_sd", 0.2, [0.001, 1.0]).repeated(count));
            return all;
        }
        let spreads = self.spreads.clone();
        let sd = Coordinate::scale("sd", guess.sd).repeated(count);
        all.push(sd.in_units(move |_, i| spreads.get(i).copied().unwrap_or(1.0).into()));
        all.extend(guess.noise.coordinates(self.station_noise, count, guess.sd, |at, i| at.of("sd", i)));
        all
    }

    /// That of the first variable.
    fn character(&self, at: &Parameters) -> Character {
        let [local, regional] = self.sds(&at.constant(), 0).map(|sd| sd.value);
        let narrowing = self.dilation(at, (0, 0, 0), at.number("separability")).sqrt();
        Character {
            range: narrowing * reach(self.cauchy, at.number("smoothness").into()).value / at.number("kappa"),
            sd: local.hypot(regional),
            decay: self.fading(at, (-1.0_f64).exp()),
            velocity: at.pair("velocity"),
            swirl: 0.0,
            anisotropy: Equation::shape(at),
            noise: Noise::of(at, 0),
        }
    }
}

impl Family for Gneiting {
    fn stationary(&self) -> Arc<dyn Stationary> {
        Arc::new(self.clone())
    }

    fn engine(&self, job: &Job) -> Result<Planned> {
        plan::for_kernel(
            self.stationary(),
            (self.fading(job.at, 0.01) / self.step).min(48.0) as usize,
            plan::Fading::PowerLaw,
            job,
        )
    }

    fn sampler(&self, job: &Job) -> Result<Sampler> {
        sampler::choose(self, (self.form != Form::Regional).then_some(self), job)
    }

    fn memory(&self, at: &Parameters, limit: usize) -> Result<usize> {
        let steps = (self.fading(at, 1e-9) / self.step).max(Noise::of(at, 0).memory(1e-9));
        Ok((steps.min(MEMORY as f64).ceil() as usize).min(limit))
    }
}
