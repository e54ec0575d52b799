//! The parameters of Gneiting's covariances: their keys, their limits and their
//! values.

use super::{Form, Gneiting};
use crate::error::Result;
use crate::latent::equation::{self, ANISOTROPY};
use crate::linalg::Real;
use crate::parameter::{List, Pair, Parameter, Parameters, Scalar, Start};

const SMOOTHNESS: List = List("smoothness");
const KAPPA: List = List("kappa");
const SD: List = List("sd");
const DECAY: Scalar = Scalar("decay");
const SEPARABILITY: Scalar = Scalar("separability");
pub const VELOCITY: Pair = Pair("velocity");
const CORRELATION: List = List("correlation");
const OWN_SHARE: List = List("own_share");
const REGIONAL_SHARE: List = List("regional_share");
const REGIONAL_CORRELATION: List = List("regional_correlation");
/// In the regional form, the share of a unit variance that is left to the
/// noise.
const NOISE_SD: List = List("noise_sd");
/// The scale and the power of ψ, of χ, and of the regional process's own
/// function.
const TIME: [Scalar; 2] = [Scalar("time_scale"), Scalar("time_power")];
const OWN: [Scalar; 2] = [Scalar("own_scale"), Scalar("own_power")];
const REGIONAL: [Scalar; 2] = [Scalar("regional_scale"), Scalar("regional_power")];

/// 1 + scale |u|^(2 power).
#[derive(Clone, Copy)]
pub struct Growth<T> {
    pub scale: T,
    pub power: T,
}

impl<T: Real> Growth<T> {
    fn read(at: &Parameters<T>, [scale, power]: [Scalar; 2]) -> Result<Self> {
        Ok(Self {
            scale: at.read(scale)?,
            power: at.read(power)?,
        })
    }

    /// Its logarithm at the lag u.
    pub fn log(&self, time: f64) -> T {
        if time == 0.0 {
            T::default()
        } else {
            (self.scale * (self.power * 2.0 * time.ln()).exp() + 1.0).ln()
        }
    }
}

/// A process that is the same at every place.
pub struct RegionalValues<T> {
    pub sd: Vec<T>,
    pub correlation: Vec<T>,
    pub growth: Growth<T>,
}

/// A list has a number for each variable, and a correlation is a matrix by
/// rows.
pub struct Values<T> {
    pub smoothness: Vec<T>,
    pub kappa: Vec<T>,
    pub sd: Vec<T>,
    pub correlation: Vec<T>,
    pub tensor: [T; 3],
    pub velocity: [T; 2],
    pub spin: T,
    /// ψ.
    pub growth: Growth<T>,
    /// The power of ψ that does not change the range, and the one that does.
    pub decay: T,
    pub separability: T,
    /// A and χ, in the fully non-separable form.
    pub own: Option<(Vec<T>, Growth<T>)>,
    pub regional: Option<RegionalValues<T>>,
}

/// κ times the range.
pub fn reach<T: Real>(cauchy: bool, nu: T) -> T {
    // Cauchy's (1 + ρ²)^−ν is e⁻² at ρ = √(e^(2/ν) − 1). Matérn's correlation
    // is about the same at ρ = √(8ν).
    if cauchy {
        ((T::from(2.0) / nu).exp() - 1.0).sqrt()
    } else {
        (nu * 8.0).sqrt()
    }
}

impl Gneiting {
    pub(super) fn values<T: Real>(&self, at: &Parameters<T>) -> Result<Values<T>> {
        let one = T::from(1.0);
        let correlation = |key| {
            if self.count() > 1 {
                at.read(key)
            } else {
                Ok(vec![one])
            }
        };
        let separability = if self.separable {
            T::default()
        } else {
            at.read(SEPARABILITY)?
        };
        let (sd, decay, regional) = match self.form {
            Form::Regional => {
                // The local part, the regional part and the noise have a
                // variance of one in all.
                let shares = at.read(REGIONAL_SHARE)?;
                let noise = at.read(NOISE_SD)?;
                // sd² = (1 − noise²) × share for the regional part, and
                // (1 − noise²)(1 − share) for the local one.
                let sd = |part: &dyn Fn(T) -> T| {
                    shares
                        .iter()
                        .zip(&noise)
                        .map(|(&share, &noise)| (part(share) * (one - noise * noise)).sqrt())
                        .collect()
                };
                let regional = RegionalValues {
                    sd: sd(&|share| share),
                    correlation: correlation(REGIONAL_CORRELATION)?,
                    growth: Growth::read(at, REGIONAL)?,
                };
                (sd(&|share| one - share), one - separability, Some(regional))
            }
            _ => (at.read(SD)?, at.read(DECAY)?, None),
        };
        Ok(Values {
            smoothness: at.read(SMOOTHNESS)?,
            kappa: at.read(KAPPA)?,
            sd,
            correlation: correlation(CORRELATION)?,
            tensor: equation::tensor(at, self.anisotropic)?,
            velocity: equation::flow(at, VELOCITY, self.drifts)?,
            spin: equation::spin(at, self.drifts && self.spins)?,
            growth: Growth::read(at, TIME)?,
            decay,
            separability,
            own: if self.form == Form::Full {
                Some((at.read(OWN_SHARE)?, Growth::read(at, OWN)?))
            } else {
                None
            },
            regional,
        })
    }

    /// The limits keep every exponent in the range where D is a valid
    /// variogram.
    pub(super) fn declared(&self, start: &Start) -> Vec<Parameter> {
        let Start { scales, extent, .. } = *start;
        let count = self.count();
        let cauchy = self.cauchy;
        let kappa = Parameter::positive(KAPPA, scales.range.recip(), [1e-3 / extent, 1e4 / extent]);
        let mut all = vec![
            Parameter::between(SMOOTHNESS, 1.0, [0.02, 25.0]).repeated(count),
            kappa
                .repeated(count)
                .in_units(move |at, i| Ok(reach(cauchy, at.read(SMOOTHNESS)?[i]))),
        ];
        all.extend(
            self.anisotropic
                .then(|| Parameter::tensor(ANISOTROPY, scales.anisotropy)),
        );
        all.extend(growth(TIME, start));
        all.extend(match self.form {
            Form::Proportional => Some(Parameter::between(
                DECAY,
                if self.separable { 1.0 } else { 0.5 },
                [0.0, 20.0],
            )),
            Form::Full => Some(Parameter::between(DECAY, 0.5, [0.0, 1.0])),
            Form::Regional => None,
        });
        all.extend((!self.separable).then(|| Parameter::between(SEPARABILITY, 0.5, [0.0, 1.0])));
        if self.form == Form::Full {
            all.push(Parameter::between(OWN_SHARE, 0.5, [0.0, 0.995]).repeated(count));
            all.extend(growth(OWN, start));
        }
        all.extend(self.drifts.then(|| Parameter::velocity(VELOCITY, start)));
        all.extend((self.drifts && self.spins).then(|| Parameter::spin(equation::SPIN, start)));
        all.extend((count > 1).then(|| Parameter::correlation(CORRELATION, count)));
        if self.form == Form::Regional {
            all.push(Parameter::between(REGIONAL_SHARE, 0.3, [0.0, 1.0]).repeated(count));
            all.extend((count > 1).then(|| Parameter::correlation(REGIONAL_CORRELATION, count)));
            all.extend(growth(REGIONAL, start));
            all.push(Parameter::between(NOISE_SD, 0.2, [0.001, 1.0]).repeated(count));
            return all;
        }
        let sd = Parameter::sd(SD, scales.sd).repeated(count);
        all.push(if self.spreads.is_empty() {
            sd
        } else {
            sd.times(&self.spreads)
        });
        all
    }
}

/// The power and the scale of a [`Growth`]. The scale is searched as its value
/// at one step.
fn growth([scale, power]: [Scalar; 2], &Start { scales, step, .. }: &Start) -> [Parameter; 2] {
    const POWER: f64 = 0.75;
    // With e − 1 ≈ 1.7, 1/ψ falls to 1/e at the decay time.
    let start = 1.7 * (step / scales.decay).max(0.02).powf(2.0 * POWER);
    [
        Parameter::between(power, POWER, [0.001, 1.0]),
        Parameter::positive(scale, start, [1e-6, 1e4])
            .in_units(move |at, _| Ok((-2.0 * step.ln() * at.read(power)?).exp())),
    ]
}
