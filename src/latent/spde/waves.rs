//! Choosing a time scheme by what it does to plane waves.
//!
//! Over one step the equation multiplies a wave by exp(−z), and a scheme by
//! something else. The gap, summed over the waves that the mesh carries and
//! weighted by their variance, is set beside the error that a one-step forecast
//! has anyway.

use std::f64::consts::PI;

use faer::c64;

use super::Scheme;
use crate::latent::Equation;
use crate::mesh::{Mesh, PlaceSummary};
use crate::parameter::Scales;

const MOST_SUBSTEPS: usize = 8;

struct Wave {
    /// Its share of the field's variance.
    variance: f64,
    /// z: its decay and its change of phase over one step.
    exponent: c64,
    /// The share of its speed that lumping the mass matrix takes away, (kh)²/8.
    slowing: f64,
    /// How much the stations learn from it about the velocity.
    information: f64,
}

pub struct Waves {
    waves: Vec<Wave>,
    /// The variance of a one-step forecast's error when the field is known, as
    /// a share of the field's.
    forecast_error: f64,
}

impl Waves {
    pub fn new(
        equation: &Equation,
        field: &Scales,
        noise_sd: f64,
        mesh: &Mesh,
        places: &PlaceSummary,
    ) -> Self {
        const RATIO: f64 = 1.2;
        let edge = mesh.edge_within(places.region);
        // The usual distance between stations.
        let spacing = places.region.diagonal() / (2.0 * places.count as f64).sqrt();
        let nu = equation.smoothness().max(0.5);
        // range = √(8ν)/κ.
        let kappa = (8.0 * nu).sqrt() / field.range;
        let mut waves = Vec::new();
        let drifts = field.local_speed() * field.decay > 0.3 * field.range;
        // Wavenumbers are in units of κ, from the shortest that the mesh
        // carries well.
        for k in std::iter::successors(Some(2.0 / (edge * kappa)), |k| Some(k / RATIO))
            .take_while(|&k| k > 0.01)
            .take(200)
        {
            let symbol = 1.0 + k * k;
            // z = (1 + k²)^α step/decay + i kκ speed step cos φ, for a wave at
            // the angle φ to the flow.
            let phase = k * kappa * field.local_speed() * equation.step;
            let decay = symbol.powi(equation.alpha as i32) * equation.step / field.decay;
            // Waves count by their number and their persistence, and fade from
            // view below the spacing.
            let seen = if drifts {
                k * k / (2.0 * decay).exp_m1() / (1.0 + (k * kappa * spacing / PI).powi(8))
            } else {
                0.0
            };
            // φ takes the midpoints of eight equal parts of a quadrant.
            let phases =
                (0..8).map(|direction| phase * ((f64::from(direction) + 0.5) * PI / 16.0).cos());
            waves.extend(phases.map(|phase| Wave {
                // The Matérn spectrum 2νk (1 + k²)^(−ν−1) dk, with
                // dk = k log RATIO, shared among the eight directions.
                variance: nu * k * k * RATIO.ln() * symbol.powf(-nu - 1.0) / 4.0,
                exponent: c64::new(decay, phase),
                information: seen * phase * phase,
                slowing: (k * kappa * edge).powi(2) / 8.0,
            }));
        }
        // Σ variance (1 − |exp(−z)|²) is what the forcing adds in one step.
        let renewed: f64 = waves
            .iter()
            .map(|wave| wave.variance * (1.0 - (-2.0 * wave.exponent.re).exp()))
            .sum();
        Self {
            waves,
            forecast_error: renewed + (noise_sd / field.sd).powi(2),
        }
    }

    /// The mean gap to this power, where `factor` is what a scheme multiplies a
    /// wave by.
    fn error(&self, power: i32, factor: impl Fn(&Wave) -> c64) -> f64 {
        // Σ variance |factor − exp(−z)|^power.
        self.waves
            .iter()
            .map(|wave| wave.variance * (factor(wave) - (-wave.exponent).exp()).norm().powi(power))
            .sum()
    }

    /// The share by which a fit would overstate the speed, to make up for waves
    /// that are slowed by these shares.
    fn bias(&self, slowing: impl Fn(&Wave) -> f64) -> f64 {
        // Σ information × slowing / Σ information.
        let total: f64 = self.waves.iter().map(|wave| wave.information).sum();
        self.waves
            .iter()
            .map(|wave| wave.information * slowing(wave))
            .sum::<f64>()
            / total.max(f64::MIN_POSITIVE)
    }

    /// Lumping keeps the variance best, so it is given up only where it would
    /// spoil forecasts or the speed.
    pub fn scheme(&self) -> Scheme {
        // exp(−Re z − i (1 − (kh)²/8) Im z).
        let lumped = |wave: &Wave| {
            (-c64::new(wave.exponent.re, wave.exponent.im * (1.0 - wave.slowing))).exp()
        };
        if self.error(2, lumped) > self.forecast_error / 8.0
            || self.bias(|wave| wave.slowing) > 0.06
        {
            Scheme::BlendedMass
        } else {
            Scheme::CrankNicolson
        }
    }

    /// The fewest substeps that add under 3% to a forecast's error and to the
    /// speed, and move no correlation by over 0.04.
    pub fn substeps(&self, scheme: Scheme) -> usize {
        let enough = |&substeps: &usize| {
            let factor = |wave: &Wave| {
                // ((1 − (1 − θ) z/n) / (1 + θ z/n))^n, over n substeps.
                let z = wave.exponent / substeps as f64;
                ((1.0 - (1.0 - scheme.theta()) * z) / (1.0 + scheme.theta() * z))
                    .powi(substeps as i32)
            };
            // With θ = ½, a substep turns a wave by 2 atan(ω/2) in place of
            // ω = Im z/n, which slows it by the share ω²/12.
            self.error(2, factor) <= 0.03 * self.forecast_error
                && self.error(1, factor) <= 0.04
                && self.bias(|wave| (wave.exponent.im / substeps as f64).powi(2) / 12.0) <= 0.03
        };
        // With θ = ½, a substep flips the sign of a wave that decays within it.
        // An even count flips it back.
        let stiffest = self
            .waves
            .iter()
            .map(|wave| wave.exponent.re)
            .fold(0.0, f64::max);
        let keeps_signs = |substeps: &usize| {
            substeps.is_multiple_of(2) || (1.0 - scheme.theta()) * stiffest < *substeps as f64
        };
        (1..MOST_SUBSTEPS)
            .filter(keeps_signs)
            .find(enough)
            .unwrap_or(MOST_SUBSTEPS)
    }
}
