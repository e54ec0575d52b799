//! Exceedances of a high threshold, after Bacro, Gaetan, Opitz and Toulemonde.
//!
//! Λ(s, t) is the mass of a Gamma random measure in a slanted elliptical
//! cylinder, scaled to be Gamma(1, 1). Given Λ, the V(s, t) are independent
//! exponentials with rate Λ, so P(V > v) = 1/(1 + v). If two cylinders share a
//! fraction c of their volume, the Laplace transform of the two Λ gives
//!
//! ```text
//! P(V₁ > v₁, V₂ > v₂) = ((1 + v₁)(1 + v₂))^−(1−c) (1 + v₁ + v₂)^−c.
//! ```
//!
//! A reading exceeds its threshold when V does. The rival is a Gaussian copula
//! in the same moving frame.

mod margins;
mod storms;

use std::f64::consts::{FRAC_2_PI, TAU};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use margins::{FEWEST, Margin};

use super::{DrawRequest, Drawer, Generator, nearest_margins};
use crate::data::{Record, Site};
use crate::error::Result;
use crate::latent::equation::{self, ANISOTROPY, determinant, normalised};
use crate::latent::{Continuum, Equation, Sum};
use crate::solver::{SolverOptions, sampler};

use crate::linalg::special::{normal_cdf, normal_quantile};
use crate::linalg::{Dual, Linearised, Real};
use crate::pairwise::{self, Law, Numbers, Reading};
use crate::parameter::{Pair, Parameter, Parameters, Scalar, Scales, Start};

const RADIUS: Scalar = Scalar("radius");
const DURATION: Scalar = Scalar("duration");
const VELOCITY: Pair = Pair("velocity");

/// The shape of a storm.
pub struct Cylinder<T> {
    radius: T,
    duration: T,
    velocity: [T; 2],
    /// The xx, xy and yy entries of the ellipse's H.
    tensor: [T; 3],
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Exceedance {
    /// The dependence is a Gaussian copula's, with the correlation
    /// exp(−distance/radius − |u|/duration).
    pub gaussian: bool,
    pub step: f64,
    pub drifts: bool,
    pub anisotropic: bool,
    /// For each place of the data, its margin.
    pub margins: Vec<Option<Margin>>,
}

/// The log-density of a pair of V, where a censored one is known only to be
/// below its value. The last number is c.
pub fn gamma_pair(&[.., shared]: &Numbers, a: &Reading, b: &Reading) -> (f64, Numbers) {
    let c = Dual::new(shared, 1.0);
    let [x, y] = [1.0 + a.value, 1.0 + b.value];
    let both = 1.0 + a.value + b.value;
    // S = P(V₁ > v₁, V₂ > v₂) = (xy/(1 + v₁ + v₂))^c / (xy), with x = 1 + v₁
    // and y = 1 + v₂.
    let joint = (c * (x * y / both).ln()).exp() / (x * y);
    // Minus the slope of the log of that survival function, in one of its
    // arguments.
    let hazard = |own: f64| (1.0 - c) / own + c / both;
    let found = match (a.censored, b.censored) {
        // P(V₁ ≤ v₁, V₂ ≤ v₂) = 1 − 1/x − 1/y + S.
        (true, true) => joint + (1.0 - x.recip() - y.recip()),
        // Its derivative in the value that is seen.
        (false, true) => x.powi(-2) - joint * hazard(x),
        (true, false) => y.powi(-2) - joint * hazard(y),
        // ∂²S/∂v₁∂v₂.
        (false, false) => joint * (hazard(x) * hazard(y) + c / (both * both)),
    }
    .ln();
    (found.value, [0.0, 0.0, found.slope])
}

impl Exceedance {
    pub fn cylinder<T: Real>(&self, at: &Parameters<T>) -> Result<Cylinder<T>> {
        Ok(Cylinder {
            radius: at.read(RADIUS)?,
            duration: at.read(DURATION)?,
            velocity: equation::flow(at, VELOCITY, self.drifts)?,
            tensor: equation::tensor(at, self.anisotropic)?,
        })
    }

    /// The share of two cylinders that is common, or the copula's correlation.
    fn dependence(&self, cylinder: Cylinder<Dual>) -> impl Fn([f64; 2], usize) -> Dual + use<> {
        let Self { gaussian, step, .. } = *self;
        let Cylinder {
            radius,
            duration,
            velocity: [east, north],
            tensor: tensor @ [xx, xy, yy],
        } = cylinder;
        let area = determinant(tensor) * radius.powi(2);
        move |h, lag| {
            let time = lag as f64 * step;
            let x = h[0] - east * time;
            let y = h[1] - north * time;
            // d = √((h − velocity u)ᵀ H⁻¹ (h − velocity u)) / radius.
            let radii = ((yy * x * x - 2.0 * xy * x * y + xx * y * y) / area + 1e-24).sqrt();
            if gaussian {
                return (-radii - time / duration).exp();
            }
            // Two unit discs a distance d apart share the fraction
            // (2/π)(acos(d/2) − (d/2)√(1 − d²/4)), whose slope in d is
            // −(2/π)√(1 − d²/4). Two lifetimes share (1 − u/duration)₊.
            let half = (radii.value / 2.0).min(1.0);
            let chord = (1.0 - half * half).sqrt();
            radii.chain(FRAC_2_PI * (half.acos() - half * chord), -FRAC_2_PI * chord)
                * (1.0 - time / duration).positive_part()
        }
    }

    pub fn margins(&self, record: &Record) -> Vec<&Margin> {
        nearest_margins(record, &self.margins)
    }

    /// The reading for a value that is exceeded with this probability. Its
    /// offset puts the density on a uniform scale.
    pub fn reading(&self, survival: f64, censored: bool) -> Reading {
        // z = −Φ⁻¹(p) or v = 1/p − 1, for the probability p.
        let value = if self.gaussian {
            -normal_quantile(survival)
        } else {
            survival.recip() - 1.0
        };
        // Minus the log of the margin's density, φ(z) or (1 + v)⁻² = p².
        let offset = if self.gaussian {
            0.5 * (value * value + TAU.ln())
        } else {
            -2.0 * survival.ln()
        };
        Reading {
            value,
            censored,
            variance: 0.0,
            offset: if censored { 0.0 } else { offset },
        }
    }

    /// The copula's field: the continuum model with α = 0 and ν = ½, and its
    /// parameters.
    fn copula(
        &self,
        Cylinder {
            radius,
            duration,
            velocity,
            tensor: [xx, xy, yy],
        }: Cylinder<f64>,
    ) -> Result<(Sum, Parameters)> {
        let equation = Equation {
            alpha: 0.0,
            spins: false,
            alpha_s: 1.5,
            step: self.step,
            drifts: true,
            anisotropic: true,
        };
        let field = Parameters::default()
            .with("kappa", &[radius.recip()])
            .with("anisotropy", &[xx, xy, xy, yy])
            .with("c", &[duration])
            .with("gamma", &velocity.map(|v| v * duration))
            .with("tau", &[1.0]);
        // The standard deviation is proportional to τ, and is to be one.
        let tau = equation.sd(&equation.coefficients(&field)?).recip();
        Ok((
            Sum::of_field(Continuum::new(equation), self.step),
            field.with("tau", &[tau]),
        ))
    }
}

impl Generator for Exceedance {
    fn parameters(&self, start: &Start) -> Vec<Parameter> {
        let Start {
            scales,
            extent,
            step,
        } = *start;
        let all = [
            Some(Parameter::positive(
                RADIUS,
                scales.range / 2.0,
                [1e-4 * extent, 100.0 * extent],
            )),
            self.anisotropic
                .then(|| Parameter::tensor(ANISOTROPY, scales.anisotropy)),
            Some(Parameter::positive(
                DURATION,
                (1.5 * scales.decay).max(1.7 * step),
                [0.1 * step, 1e4 * step],
            )),
            self.drifts.then(|| Parameter::velocity(VELOCITY, start)),
        ];
        all.into_iter().flatten().collect()
    }

    fn scales(&self, at: &Parameters) -> Result<Scales> {
        let Cylinder {
            radius,
            duration,
            velocity,
            tensor,
        } = self.cylinder(at)?;
        Ok(Scales {
            decay: duration,
            velocity,
            anisotropy: normalised(tensor),
            ..Scales::at_rest(2.0 * radius)
        })
    }

    fn choices(&self) -> serde_json::Value {
        let family = if self.gaussian {
            "gaussian-exceedance"
        } else {
            "gamma-exceedance"
        };
        let shape = self
            .margins
            .iter()
            .flatten()
            .next()
            .map(|margin| margin.shape);
        serde_json::json!({ "family": family, "tail_shape": shape })
    }

    fn readings(&self, record: &Record) -> Vec<Reading> {
        let margins = self.margins(record);
        let quiet: Vec<Reading> = margins
            .iter()
            .map(|margin| self.reading(margin.rate, true))
            .collect();
        let reading = |(place, &value): (usize, &f64)| match value > margins[place].threshold {
            true => self.reading(margins[place].survival(value), false),
            false => quiet[place],
        };
        record
            .stamps
            .iter()
            .map(|stamp| stamp.site as usize)
            .zip(&record.values)
            .map(reading)
            .collect()
    }

    fn has_margin(&self, place: usize) -> bool {
        self.margins[place].is_some()
    }

    fn law(&self, at: &Linearised<Parameters>, _: usize) -> Result<Law<'_>> {
        let value = self.dependence(self.cylinder(&at.value.constant())?);
        let along = |tangent| Ok(self.dependence(self.cylinder(&at.value.along(tangent))?));
        let tangents: Vec<_> = at.tangents.iter().map(along).collect::<Result<_>>()?;
        let between = move |later: &Site, earlier: &Site, lag: usize, slopes: &mut [Numbers]| {
            let h = [0, 1].map(|axis| later.point[axis] - earlier.point[axis]);
            slopes
                .iter_mut()
                .zip(&tangents)
                .for_each(|(slope, tangent)| *slope = [0.0, 0.0, tangent(h, lag).slope]);
            [1.0, 1.0, value(h, lag).value]
        };
        Ok(Law {
            tangents: at.tangents.len(),
            between: Box::new(between),
            log_density: if self.gaussian {
                pairwise::censored
            } else {
                gamma_pair
            },
        })
    }

    fn memory(&self) -> Option<usize> {
        None
    }

    fn drawer<'a>(&'a self, request: DrawRequest<'a>) -> Result<Drawer<'a>> {
        let margins = self.margins(request.targets);
        let stamps = &request.targets.stamps;
        let survivals: Drawer = if self.gaussian {
            let (field, at) = self.copula(self.cylinder(request.at)?)?;
            let options = SolverOptions {
                memory_gb: Some(request.memory.bytes() / 1e9),
                ..SolverOptions::default()
            };
            let sampler =
                sampler::choose(&field, &at, &Arc::new(request.series.clone()), &options)?;
            Box::new(move |random| {
                sampler(std::slice::from_mut(random))
                    .targets
                    .col_as_slice(0)
                    .iter()
                    .map(|&z| normal_cdf(-z))
                    .collect()
            })
        } else {
            storms::drawer(self.cylinder(request.at)?, self.step, request.series)?
        };
        Ok(Box::new(move |random| {
            survivals(random)
                .into_iter()
                .zip(stamps)
                .map(|(p, stamp)| margins[stamp.site as usize].value(p))
                .collect()
        }))
    }
}
