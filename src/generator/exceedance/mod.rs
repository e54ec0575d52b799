//! Exceedances of a high threshold, after Bacro, Gaetan, Opitz and Toulemonde.
//!
//! Λ(s, t) is the mass of a Gamma random measure in a slanted elliptical cylinder, scaled to be Gamma(1, 1).
//! Given Λ, the V(s, t) are independent exponentials with rate Λ, so P(V > v) = 1/(1 + v). If two cylinders
//! share a fraction c of their volume, the Laplace transform of the two Λ gives
//!
//! ```text
//! P(V₁ > v₁, V₂ > v₂) = ((1 + v₁)(1 + v₂))^−(1−c) (1 + v₁ + v₂)^−c.
//! ```
//!
//! A reading exceeds its threshold when V does. The rival is a Gaussian copula in the same moving frame.

mod margins;
mod storms;

use std::f64::consts::{FRAC_2_PI, TAU};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use margins::{FEWEST, Margin};

use super::{Drawer, Generator, Scene, stand_ins};
use crate::covariance::Continuum;
use crate::data::{Record, Site};
use crate::engine::plan::{Job, Solver, Task};
use crate::error::Result;
use crate::family::{Character, Coordinate, Equation, Family, Parametric};
use crate::linalg::special::{normal_cdf, normal_quantile};
use crate::linalg::{Dual, Linearised, Real};
use crate::pairwise::{self, Law, Numbers, Reading};
use crate::parameters::Parameters;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Exceedance {
    /// The dependence is a Gaussian copula's, with the correlation exp(−distance/radius − |u|/duration).
    pub gaussian: bool,
    pub step: f64,
    pub drifts: bool,
    pub anisotropic: bool,
    /// For each place of the data, its margin.
    pub margins: Vec<Option<Margin>>,
}

/// The log-density of a pair of V, where a censored one is known only to be below its value. The last number is c.
pub fn gamma_pair(&[.., shared]: &Numbers, a: &Reading, b: &Reading) -> (f64, Numbers) {
    let (c, [x, y], both) = (Dual::new(shared, 1.0), [1.0 + a.value, 1.0 + b.value], 1.0 + a.value + b.value);
    let joint = (c * (x * y / both).ln()).exp() / (x * y);
    // Minus the slope of the log of that survival function, in one of its arguments.
    let hazard = |own: f64| (1.0 - c) / own + c / both;
    let found = match (a.censored, b.censored) {
        (true, true) => joint + (1.0 - x.recip() - y.recip()),
        (false, true) => x.powi(-2) - joint * hazard(x),
        (true, false) => y.powi(-2) - joint * hazard(y),
        (false, false) => joint * (hazard(x) * hazard(y) + c / (both * both)),
    }
    .ln();
    (found.value, [0.0, 0.0, found.slope])
}

impl Exceedance {
    /// The share of two cylinders that is common, or the copula's correlation.
    fn dependence(&self, at: &Parameters<Dual>) -> impl Fn([f64; 2], usize) -> Dual + use<> {
        let (([xx, xy, yy], determinant), gaussian, step) = (Equation::tensor(at), self.gaussian, self.step);
        let ([east, north], duration, area) =
            (at.pair("velocity"), at.number("duration"), determinant * at.number("radius").powi(2));
        move |h, lag| {
            let time = lag as f64 * step;
            let (x, y) = (h[0] - east * time, h[1] - north * time);
            let radii = ((yy * x * x - 2.0 * xy * x * y + xx * y * y) / area + 1e-24).sqrt();
            if gaussian {
                return (-radii - time / duration).exp();
            }
            let half = (radii.value / 2.0).min(1.0);
            let chord = (1.0 - half * half).sqrt();
            radii.chain(FRAC_2_PI * (half.acos() - half * chord), -FRAC_2_PI * chord)
                * (1.0 - time / duration).positive_part()
        }
    }

    pub fn margins(&self, record: &Record) -> Vec<&Margin> {
        stand_ins(record, &self.margins).into_iter().flat_map(|place| &self.margins[place]).collect()
    }

    /// The reading for a value that is exceeded with this probability. Its offset puts the density on a uniform scale.
    pub fn reading(&self, survival: f64, censored: bool) -> Reading {
        let value = if self.gaussian { -normal_quantile(survival) } else { survival.recip() - 1.0 };
        let offset = if self.gaussian { 0.5 * (value * value + TAU.ln()) } else { -2.0 * survival.ln() };
        Reading { value, censored, variance: 0.0, offset: if censored { 0.0 } else { offset } }
    }

    /// The copula's field: the continuum model with α = 0 and ν = ½, and its parameters.
    fn copula(&self, at: &Parameters) -> (Continuum, Parameters) {
        let equation = Equation {
            alpha: 0,
            alpha_s: 1.5,
            step: self.step,
            drifts: true,
            anisotropic: true,
            station_noise: false,
        };
        let (c, mut field) = (
            at.number("duration"),
            at.clone().with("kappa", &[at.number("radius").recip()]).with("tau", &[1.0]),
        );
        field = field.with("c", &[c]).with("gamma", &at.pair("velocity").map(|v| v * c));
        let tau = equation.character(&field).sd.recip();
        (Continuum::new(equation), field.with("tau", &[tau]))
    }
}

impl Parametric for Exceedance {
    fn coordinates(&self, guess: &Character, extent: f64) -> Vec<Coordinate> {
        let (pace, step) = (guess.range.min(extent) / self.step, self.step);
        let all = [
            Some(Coordinate::positive("radius", guess.range / 2.0, [1e-4 * extent, 100.0 * extent])),
            self.anisotropic.then(|| Coordinate::tensor("anisotropy", guess.anisotropy)),
            Some(Coordinate::positive(
                "duration",
                (1.5 * guess.decay).max(1.7 * step),
                [0.1 * step, 1e4 * step],
            )),
            self.drifts.then(|| {
                let start = guess.velocity.map(|v| v / pace);
                Coordinate::plain("velocity", &start, 10.0 * extent / (pace * step))
                    .in_units(move |_, _| pace.into())
            }),
        ];
        all.into_iter().flatten().collect()
    }

    fn character(&self, at: &Parameters) -> Character {
        let (decay, velocity) = (at.number("duration"), at.pair("velocity"));
        Character {
            decay,
            velocity,
            anisotropy: Equation::shape(at),
            ..Character::at_rest(2.0 * at.number("radius"))
        }
    }
}

impl Generator for Exceedance {
    fn readings(&self, record: &Record) -> Vec<Reading> {
        let margins = self.margins(record);
        let quiet: Vec<Reading> = margins.iter().map(|margin| self.reading(margin.rate, true)).collect();
        let reading = |(place, &value): (usize, &f64)| match value > margins[place].threshold {
            true => self.reading(margins[place].survival(value), false),
            false => quiet[place],
        };
        record.stamps.iter().map(|stamp| stamp.site as usize).zip(&record.values).map(reading).collect()
    }

    fn has_margin(&self, place: usize) -> bool {
        self.margins[place].is_some()
    }

    fn law(&self, at: &Linearised<Parameters>, _: usize) -> Law<'_> {
        let (value, tangents) = (
            self.dependence(&at.value.constant()),
            at.tangents.iter().map(|tangent| self.dependence(&at.value.along(tangent))),
        );
        let tangents: Vec<_> = tangents.collect();
        let between = move |later: &Site, earlier: &Site, lag: usize, slopes: &mut [Numbers]| {
            let h = [0, 1].map(|axis| later.point[axis] - earlier.point[axis]);
            slopes
                .iter_mut()
                .zip(&tangents)
                .for_each(|(slope, tangent)| *slope = [0.0, 0.0, tangent(h, lag).slope]);
            [1.0, 1.0, value(h, lag).value]
        };
        Law {
            tangents: at.tangents.len(),
            between: Box::new(between),
            log_density: if self.gaussian { pairwise::censored } else { gamma_pair },
        }
    }

    fn memory(&self) -> Option<usize> {
        None
    }

    fn drawer<'a>(&'a self, scene: Scene<'a>) -> Result<Drawer<'a>> {
        let (margins, stamps) = (self.margins(scene.targets), &scene.targets.stamps);
        let survivals: Drawer = if self.gaussian {
            let ((family, at), solver) = (
                self.copula(scene.at),
                Solver { memory_gb: Some(scene.memory.bytes() / 1e9), ..Solver::default() },
            );
            let sampler = family.sampler(&Job {
                series: Arc::new(scene.series.clone()),
                at: &at,
                task: Task::Means,
                solver,
            })?;
            Box::new(move |random| {
                sampler(std::slice::from_mut(random))
                    .targets
                    .col_as_slice(0)
                    .iter()
                    .map(|&z| normal_cdf(-z))
                    .collect()
            })
        } else {
            storms::drawer(scene.at, self.step, scene.series)?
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
