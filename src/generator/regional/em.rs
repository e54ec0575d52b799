//! Maximum likelihood by EM, from the method of moments.
//!
//! Every third step starts from an extrapolation of the two before it (Varadhan
//! and Roland's SQUAREM), which is kept only if it is higher. The likelihood
//! therefore never falls.

use faer::prelude::*;

use super::filter::{Moments, Readings};
use super::{LOADINGS, PERSISTENCE, Regional, start};
use crate::data::Series;
use crate::error::{Result, require};
use crate::linalg::dense;
use crate::mesh::Bounds;
use crate::parameter::Parameters;
use crate::parameter::{Key, Parametrisation};

const MOST_ROUNDS: usize = 1500;
/// The search ends when this many rounds gain less than this.
const STALL: (usize, f64) = (10, 1e-4);

/// What EM is given.
pub struct Setting<'a> {
    pub series: &'a Series,
    pub residual: MatRef<'a, f64>,
    /// The values that the user or a checkpoint gave, and which of them are
    /// held.
    pub given: &'a Parameters,
    pub is_fixed: &'a (dyn Fn(&str) -> bool + Sync),
    /// Hears of each iteration's count, log-likelihood and parameters, and may
    /// stop the work with an error.
    pub report: &'a (dyn Fn(usize, f64, &Parameters) -> Result<()> + Sync),
}

/// Where it ended.
pub struct Estimated {
    pub at: Parameters,
    pub iterations: usize,
    pub converged: bool,
}

struct Em<'a> {
    family: &'a Regional,
    setting: &'a Setting<'a>,
    readings: Readings,
    basis: Mat<f64>,
}

impl Em<'_> {
    fn loadings(&self, at: &Parameters) -> Result<Mat<f64>> {
        let loaded = self.family.loaded(at)?;
        Ok(Mat::from_fn(loaded.len(), 3, |i, k| loaded[i][k]))
    }

    fn expect(&self, at: &Parameters) -> Result<Moments> {
        let rho = Some(at.read(PERSISTENCE)?)
            .filter(|rho| rho.abs() < 1.0)
            .ok_or_else(dense::not_positive_definite)?;
        self.readings.expect(
            rho,
            &self.loadings(at)?,
            &self.family.errors.matrix(at, &self.family.points)?,
        )
    }

    /// Sets the errors' parameters to suit these mean products, starting from
    /// those that `at` has.
    fn fit_errors(&self, at: &mut Parameters, products: Mat<f64>, steps: f64) -> Result<()> {
        let Regional {
            errors,
            points,
            spread,
            ..
        } = self.family;
        let own = at
            .clone()
            .only(|name| name != PERSISTENCE.name() && !is_loading(name));
        let extent = Bounds::of(points.iter().copied()).diagonal();
        let parametrisation = Parametrisation::new(
            errors.parameters(points.len(), *spread, extent),
            &own,
            self.setting.is_fixed,
        )?;
        *at = std::mem::take(at).overridden(&errors.most_likely(
            &parametrisation,
            points,
            products,
            steps,
        )?);
        Ok(())
    }

    /// Raises the expected log-density in the persistence, then the loadings,
    /// then the errors.
    fn maximise(&self, mut at: Parameters, moments: &Moments) -> Result<Parameters> {
        let Moments {
            joint,
            steps,
            transitions: [pairs, later, both, earlier],
            ..
        } = moments;
        let count = self.basis.nrows();
        if !(self.setting.is_fixed)(PERSISTENCE.name()) {
            // Q(ρ) = −(n/2) log(1 − ρ²) − Σ E(X_(t+1) − ρX_t)² / (2(1 − ρ²))
            // over n transitions. This is Q′(ρ) > 0 times (1 − ρ²)², and
            // bisection finds where it changes sign.
            let rises = |rho: f64| {
                (pairs * rho + both - rho * earlier) * (1.0 - rho * rho)
                    > rho * (later - 2.0 * rho * both + rho * rho * earlier)
            };
            let halve = |[low, high]: [f64; 2], _| {
                if rises((low + high) / 2.0) {
                    [(low + high) / 2.0, high]
                } else {
                    [low, (low + high) / 2.0]
                }
            };
            at.set(
                PERSISTENCE.name(),
                &[(0..55).fold([-0.9993, 0.9993], halve)[0]],
            );
        }
        let free = (0..3)
            .filter(|&k| !(self.setting.is_fixed)(LOADINGS[k].name()))
            .collect::<Vec<_>>();
        let second = joint.get(count.., count..);
        let weighted = self.basis.transpose()
            * dense::inverse(
                self.family
                    .errors
                    .matrix(&at, &self.family.points)?
                    .as_ref(),
            )?;
        let unexplained = dense::rows(
            (joint.get(..count, count..) - self.loadings(&at)? * second).transpose(),
            &free,
        );
        // For the loadings Λ = Φβ on the basis Φ, and the state x, the free
        // columns of β move by
        // (ΦᵀΓ⁻¹Φ)⁻¹ ΦᵀΓ⁻¹ (Σ E[y xᵀ] − Λ Σ E[x xᵀ]) (Σ E[x xᵀ])⁻¹,
        // where the last two factors are cut down to those columns.
        let steps_in_free = dense::inverse((&weighted * &self.basis).as_ref())?
            * weighted
            * unexplained.transpose()
            * dense::inverse(
                Mat::from_fn(free.len(), free.len(), |k, l| second[(free[k], free[l])]).as_ref(),
            )?;
        for (column, &which) in free.iter().enumerate() {
            let moved: Vec<f64> = at
                .read(LOADINGS[which])?
                .iter()
                .zip(steps_in_free.col(column).iter())
                .map(|(x, step)| x + step)
                .collect();
            at.set(LOADINGS[which].name(), &moved);
        }
        // e = y − Λx = [I, −Λ] z, so Σ E[e eᵀ] = [I, −Λ] Σ E[z zᵀ] [I, −Λ]ᵀ.
        let residual = faer::concat![[Mat::<f64>::identity(count, count), -self.loadings(&at)?]];
        self.fit_errors(
            &mut at,
            Scale(steps.recip()) * &residual * joint * residual.transpose(),
            *steps,
        )?;
        Ok(at)
    }

    fn start(&self) -> Result<Parameters> {
        let Setting {
            series,
            residual,
            given,
            ..
        } = self.setting;
        let spread = self.family.spread;
        let covariances = start::covariances(
            series,
            (Scale(spread.recip()) * *residual).as_ref(),
            self.basis.nrows(),
        );
        let (rho, loadings) = start::by_moments(&covariances, series.steps())?;
        // β = (ΦᵀΦ)⁻¹ΦᵀΛ on the basis Φ, back in the data's units.
        let coefficients = Scale(spread)
            * dense::inverse((self.basis.transpose() * &self.basis).as_ref())?
            * self.basis.transpose()
            * &loadings;
        let mut at = (0..3).fold(
            Parameters::default().with(PERSISTENCE.name(), &[rho]),
            |at, k| at.with(LOADINGS[k].name(), coefficients.col_as_slice(k)),
        );
        // The errors take what is left of the variance, with its eigenvalues
        // kept clear of zero.
        let left = &covariances[0] - &loadings * &start::of_state(rho, 0)[0] * loadings.transpose();
        let eigen = left
            .self_adjoint_eigen(faer::Side::Lower)
            .map_err(|_| dense::not_positive_definite())?;
        let root = Mat::from_fn(left.nrows(), left.nrows(), |i, k| {
            spread * eigen.U()[(i, k)] * eigen.S()[k].max(0.02).sqrt()
        });
        at = at.overridden(given);
        self.fit_errors(&mut at, &root * root.transpose(), series.steps() as f64)?;
        Ok(at.overridden(given))
    }

    fn step(&self, at: &Parameters, moments: &Moments) -> Result<(Parameters, Moments)> {
        let next = self.maximise(at.clone(), moments)?;
        self.expect(&next).map(|moments| (next, moments))
    }

    /// The size of each component, in which extrapolation does not depend on
    /// the data's units.
    fn units(&self, at: &Parameters) -> Vec<f64> {
        let unit = |name: &str, value: f64| match name {
            "error_covariance" => self.family.spread.powi(2),
            "error_range" => value,
            _ if name == "error_sd" || is_loading(name) => self.family.spread,
            _ => 1.0,
        };
        at.iter()
            .flat_map(|(name, values)| values.iter().map(move |&value| unit(name, value)))
            .collect()
    }
}

fn is_loading(name: &str) -> bool {
    LOADINGS.iter().any(|key| key.name() == name)
}

impl Regional {
    pub fn estimate(&self, setting: &Setting) -> Result<Estimated> {
        estimate(self, setting)
    }
}

fn estimate(family: &Regional, setting: &Setting) -> Result<Estimated> {
    let basis = family.basis();
    let count = family.points.len();
    require!(
        dense::inverse((basis.transpose() * &basis).as_ref())
            .is_ok_and(|inverse| inverse.norm_max() < 1e8),
        "these {count} stations are too few, or too nearly in line, for a \
         polynomial: set model.loadings=free"
    );
    let em = Em {
        family,
        setting,
        readings: Readings::new(setting.series, setting.residual, count)?,
        basis,
    };
    let mut at = em.start()?;
    let mut moments = em.expect(&at)?;
    let mut history = Vec::new();
    let mut reach = 2.0;
    let stalled = |history: &[f64]| {
        history.len() > STALL.0
            && history[history.len() - 1] - history[history.len() - 1 - STALL.0] < STALL.1
    };
    while history.len() < MOST_ROUNDS && !stalled(&history) {
        (setting.report)(3 * history.len() + 1, moments.loglik, &at)?;
        history.push(moments.loglik);
        let first = em.step(&at, &moments)?;
        let mut second = em.step(&first.0, &first.1)?;
        let [a, b, c] = [&at, &first.0, &second.0].map(|at| at.components().collect::<Vec<_>>());
        // r = θ₁ − θ₀ and v = θ₂ − 2θ₁ + θ₀, from two steps of EM.
        let change = |k: usize| b[k] - a[k];
        let bend = |k: usize| c[k] - 2.0 * b[k] + a[k];
        let units = em.units(&at);
        let size = |f: &dyn Fn(usize) -> f64| {
            (0..a.len())
                .map(|k| (f(k) / units[k]).powi(2))
                .sum::<f64>()
                .sqrt()
        };
        // θ = θ₀ + 2a r + a² v, with a = ‖r‖/‖v‖ kept between 1 and the reach.
        // At a = 1 it is θ₂.
        let length = (size(&change) / size(&bend)).min(reach).max(1.0);
        let leap = at.map(|k, x| x + 2.0 * length * change(k) + length * length * bend(k));
        match em
            .expect(&leap)
            .and_then(|moments| em.step(&leap, &moments))
        {
            Ok(landed) if landed.1.loglik >= second.1.loglik => {
                (second, reach) = (landed, reach.max(2.0 * length))
            }
            _ => reach = (length / 2.0).max(2.0),
        }
        // Only rounding can undo a step of EM, so the top is then as near as it
        // can be found.
        if second.1.loglik < moments.loglik {
            return Ok(Estimated {
                at,
                iterations: 3 * history.len(),
                converged: true,
            });
        }
        (at, moments) = second;
    }
    Ok(Estimated {
        at,
        iterations: 3 * history.len(),
        converged: stalled(&history),
    })
}
