//! The advection-diffusion equation and its parameters, with or without a mesh:
//!
//! ∂X/∂t + (1/c)(κ² − ∇·H∇)^α X + (1/c) γ·∇X = (τ/√c) Z.

use std::f64::consts::PI;

use serde::{Deserialize, Serialize, Serializer};
use serde_json::{Value, json};

use crate::error::{Result, input};
use crate::linalg::Real;
use crate::parameter::{Key, List, Pair, Parameter, Parameters, Scalar, Scales, Start};

pub const KAPPA: Scalar = Scalar("kappa");
pub const C: Scalar = Scalar("c");
pub const GAMMA: Pair = Pair("gamma");
pub const TAU: Scalar = Scalar("tau");
/// How fast a flow on the sphere turns about the data's centre, anticlockwise
/// and in radians for each unit of time.
pub const SPIN: Scalar = Scalar("spin");
/// H by rows.
pub const ANISOTROPY: List = List("anisotropy");

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Equation {
    /// α, the order of the diffusion. On a mesh it is a whole number.
    #[serde(serialize_with = "as_order")]
    pub alpha: f64,
    /// α_S, the order of the forcing's smoothness in space.
    pub alpha_s: f64,
    /// The time between observations.
    pub step: f64,
    /// Whether γ and H are parameters. Otherwise they are zero and the
    /// identity.
    pub drifts: bool,
    pub anisotropic: bool,
    /// Whether a field that drifts has a spin, as it may on the sphere.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub spins: bool,
}

/// An order in JSON, with no decimal point if it is whole.
fn order(order: f64) -> Value {
    match order.fract() == 0.0 {
        true => json!(order as u64),
        false => json!(order),
    }
}

fn as_order<S: Serializer>(value: &f64, serializer: S) -> std::result::Result<S::Ok, S::Error> {
    order(*value).serialize(serializer)
}

/// The values of the equation's symbols.
#[derive(Clone, Copy)]
pub struct Coefficients<T> {
    pub kappa: T,
    pub c: T,
    pub gamma: [T; 2],
    pub spin: T,
    pub tau: T,
    /// The xx, xy and yy entries of H.
    pub tensor: [T; 3],
}

/// The xx, xy and yy entries of H, which is the identity unless the model is
/// anisotropic.
pub fn tensor<T: Real>(at: &Parameters<T>, anisotropic: bool) -> Result<[T; 3]> {
    if !anisotropic {
        return Ok([1.0, 0.0, 1.0].map(T::from));
    }
    match at.read(ANISOTROPY)?[..] {
        [xx, xy, yx, yy] => Ok([xx, (xy + yx) / 2.0, yy]),
        _ => Err(input!("the parameter `anisotropy` must be a 2 x 2 matrix")),
    }
}

pub fn determinant<T: Real>([xx, xy, yy]: [T; 3]) -> T {
    xx * yy - xy * xy
}

/// H by rows, scaled to a determinant of one.
pub fn normalised(tensor @ [xx, xy, yy]: [f64; 3]) -> [f64; 4] {
    [xx, xy, xy, yy].map(|h| h / determinant(tensor).sqrt())
}

/// A flow's parameter, which is zero in a model at rest.
pub fn flow<T: Real>(at: &Parameters<T>, key: Pair, drifts: bool) -> Result<[T; 2]> {
    if drifts {
        at.read(key)
    } else {
        Ok([T::default(); 2])
    }
}

/// The same for its spin.
pub fn spin<T: Real>(at: &Parameters<T>, spins: bool) -> Result<T> {
    if spins {
        at.read(SPIN)
    } else {
        Ok(T::default())
    }
}

impl Equation {
    pub fn coefficients<T: Real>(&self, at: &Parameters<T>) -> Result<Coefficients<T>> {
        Ok(Coefficients {
            kappa: at.read(KAPPA)?,
            c: at.read(C)?,
            gamma: flow(at, GAMMA, self.drifts)?,
            spin: spin(at, self.drifts && self.spins)?,
            tau: at.read(TAU)?,
            tensor: tensor(at, self.anisotropic)?,
        })
    }

    /// ν, the Matérn smoothness of a time slice.
    pub fn smoothness(&self) -> f64 {
        self.alpha + self.alpha_s - 1.0
    }

    /// ν where it is positive. Otherwise ½ stands in, to give the parameters a
    /// scale.
    fn nominal_smoothness(&self) -> f64 {
        if self.smoothness() > 0.0 {
            self.smoothness()
        } else {
            0.5
        }
    }

    /// This equation or, if its field is too rough to have a variance, the one
    /// with ν = ½.
    pub fn with_variance(self) -> Self {
        if self.smoothness() > 0.0 {
            self
        } else {
            Self {
                alpha_s: 1.5 - self.alpha,
                ..self
            }
        }
    }

    /// The τ that gives the field a variance of one.
    fn unit_tau<T: Real>(&self, kappa: T, tensor: [T; 3]) -> T {
        // Var X = τ² / (8πν κ^(2ν) √det H).
        (determinant(tensor).sqrt() * (8.0 * PI * self.nominal_smoothness())).sqrt()
            * kappa.powf(self.smoothness())
    }

    pub fn sd<T: Real>(&self, own: &Coefficients<T>) -> T {
        own.tau / self.unit_tau(own.kappa, own.tensor)
    }

    /// κ^(2α), which is c over the decay time.
    pub fn damping<T: Real>(&self, kappa: T) -> T {
        match self.alpha.fract() == 0.0 {
            true => kappa.powi(2 * self.alpha as i32),
            false => kappa.powf(2.0 * self.alpha),
        }
    }

    pub fn scales(&self, own: &Coefficients<f64>) -> Scales {
        // range = √(8ν)/κ, decay = c/κ^(2α) and velocity = γ/c.
        Scales {
            range: (8.0 * self.nominal_smoothness()).sqrt() / own.kappa,
            sd: self.sd(own),
            decay: own.c / self.damping(own.kappa),
            velocity: own.gamma.map(|gamma| gamma / own.c),
            spin: own.spin,
            velocity_sd: 0.0,
            anisotropy: normalised(own.tensor),
            has_variance: self.smoothness() > 0.0,
        }
    }

    /// The parameters that give these scales.
    pub fn values(&self, scales: &Scales) -> Parameters {
        let kappa = (8.0 * self.nominal_smoothness()).sqrt() / scales.range;
        let c = scales.decay * self.damping(kappa);
        let mut at = Parameters::default()
            .with(KAPPA.name(), &[kappa])
            .with(C.name(), &[c])
            .with(
                TAU.name(),
                &[scales.sd * self.unit_tau(kappa, [1.0, 0.0, 1.0])],
            );
        if self.drifts {
            at.set(GAMMA.name(), &scales.velocity.map(|v| v * c));
        }
        if self.drifts && self.spins {
            at.set(SPIN.name(), &[scales.spin]);
        }
        if self.anisotropic {
            at.set(ANISOTROPY.name(), &scales.anisotropy);
        }
        at
    }

    /// The working values are the logarithms of the range, the decay time and
    /// the standard deviation, and the velocity in ranges a step.
    pub fn parameters(self, start: &Start) -> Vec<Parameter> {
        let Start {
            scales,
            extent,
            step,
        } = *start;
        let root = (8.0 * self.nominal_smoothness()).sqrt();
        let kappa = Parameter::positive(
            KAPPA,
            root / scales.range,
            [root / (30.0 * extent), 1e4 * root / extent],
        );
        let anisotropy = self
            .anisotropic
            .then(|| Parameter::tensor(ANISOTROPY, scales.anisotropy));
        // c = decay × κ^(2α).
        let c = Parameter::positive(C, scales.decay, [0.02 * step, 1e5 * step])
            .in_units(move |at, _| Ok(self.damping(at.read(KAPPA)?)));
        let gamma = self
            .drifts
            .then(|| Parameter::velocity(GAMMA, start).of_flow(Some(C)));
        // τ = sd × κ^ν √(8πν √det H).
        let tau = Parameter::sd(TAU, scales.sd).in_units(move |at, _| {
            Ok(self.unit_tau(at.read(KAPPA)?, tensor(at, self.anisotropic)?))
        });
        let spin = (self.drifts && self.spins).then(|| Parameter::spin(SPIN, start));
        [Some(kappa), anisotropy, Some(c), gamma, spin, Some(tau)]
            .into_iter()
            .flatten()
            .collect()
    }

    /// The orders, under the keys of the configuration's `[model]` table.
    pub fn choices(&self, family: &str) -> Value {
        let [alpha, alpha_s] = [self.alpha, self.alpha_s].map(order);
        json!({ "family": family, "alpha": alpha, "alpha_s": alpha_s })
    }
}
