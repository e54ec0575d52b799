//! The advection-diffusion equation and its parameters, with or without a mesh:
//!
//! ∂X/∂t + (1/c)(κ² − ∇·H∇)^α X + (1/c) γ·∇X = (τ/√c) Z.

use std::f64::consts::PI;

use serde::{Deserialize, Serialize};

use super::noise::Noise;
use super::{Character, Coordinate};
use crate::linalg::{Dual, Real};
use crate::parameters::Parameters;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Equation {
    /// α, the order of the diffusion.
    pub alpha: usize,
    /// α_S, the order of the forcing's smoothness in space. On a mesh it is a whole number.
    pub alpha_s: f64,
    /// The time between observations.
    pub step: f64,
    /// Which optional parameters the model has.
    pub drifts: bool,
    pub anisotropic: bool,
    pub station_noise: bool,
}

impl Equation {
    /// ν, the Matérn smoothness of a time slice.
    pub fn smoothness(&self) -> f64 {
        self.alpha as f64 + self.alpha_s - 1.0
    }

    /// ν where it is positive. Otherwise ½ stands in, to give the parameters a scale.
    fn order(&self) -> f64 {
        if self.smoothness() > 0.0 { self.smoothness() } else { 0.5 }
    }

    /// This equation or, if its field is too rough to have a variance, the one with ν = ½.
    pub fn with_variance(self) -> Self {
        if self.smoothness() > 0.0 { self } else { Self { alpha_s: 1.5 - self.alpha as f64, ..self } }
    }

    /// The xx, xy and yy entries of H, and its determinant.
    pub fn tensor<T: Real>(at: &Parameters<T>) -> ([T; 3], T) {
        let [xx, xy, yy] =
            at.get("anisotropy").map_or([1.0, 0.0, 1.0].map(T::from), |h| [h[0], (h[1] + h[2]) / 2.0, h[3]]);
        ([xx, xy, yy], xx * yy - xy * xy)
    }

    /// H by rows, scaled to a determinant of one.
    pub fn shape(at: &Parameters) -> [f64; 4] {
        let ([xx, xy, yy], determinant) = Self::tensor(at);
        [xx, xy, xy, yy].map(|h| h / determinant.sqrt())
    }

    /// The τ that gives the field a variance of one.
    fn unit_tau(&self, at: &Parameters<Dual>) -> Dual {
        (8.0 * PI * self.order() * Self::tensor(at).1.sqrt()).sqrt()
            * at.number("kappa").powf(self.smoothness())
    }

    pub fn sd(&self, at: &Parameters<Dual>) -> Dual {
        at.number("tau") / self.unit_tau(at)
    }

    /// κ^(2α), which is c over the decay time.
    pub fn damping<T: Real>(&self, at: &Parameters<T>) -> T {
        at.number("kappa").powi(2 * self.alpha as i32)
    }

    /// γ/c.
    pub fn velocity(at: &Parameters<Dual>) -> [Dual; 2] {
        at.pair("gamma").map(|gamma| gamma / at.number("c"))
    }

    pub fn character(&self, at: &Parameters) -> Character {
        let (noise, anisotropy, at) = (Noise::of(at, 0), Self::shape(at), at.constant());
        Character {
            range: (8.0 * self.order()).sqrt() / at.number("kappa").value,
            sd: self.sd(&at).value,
            decay: (at.number("c") / self.damping(&at)).value,
            velocity: Self::velocity(&at).map(|v| v.value),
            anisotropy,
            swirl: 0.0,
            noise,
        }
    }

    /// The working values are the logarithms of the range, the decay time and the standard deviation,
    /// and the velocity in ranges a step.
    pub fn coordinates(self, guess: &Character, extent: f64) -> Vec<Coordinate> {
        let (root, pace) = ((8.0 * self.order()).sqrt(), guess.range.min(extent) / self.step);
        let mut coordinates = vec![Coordinate::positive(
            "kappa",
            root / guess.range,
            [root / (30.0 * extent), 1e4 * root / extent],
        )];
        if self.anisotropic {
            coordinates.push(Coordinate::tensor("anisotropy", guess.anisotropy));
        }
        coordinates.push(
            Coordinate::positive("c", guess.decay, [0.02 * self.step, 1e5 * self.step])
                .in_units(move |at, _| self.damping(at)),
        );
        if self.drifts {
            let start = guess.velocity.map(|v| v / pace);
            coordinates.push(
                Coordinate::plain("gamma", &start, 10.0 * extent / (pace * self.step))
                    .in_units(move |at, _| at.number("c") * pace),
            );
        }
        coordinates.push(Coordinate::scale("tau", guess.sd).in_units(move |at, _| self.unit_tau(at)));
        coordinates
            .extend(guess.noise.coordinates(self.station_noise, 1, guess.sd, move |at, _| self.sd(at)));
        coordinates
    }
}
