//! Maximum likelihood by EM, from the method of moments.
//!
//! Every third step starts from an extrapolation of the two before it (Varadhan and Roland's SQUAREM),
//! which is kept only if it is higher. The likelihood therefore never falls.

use faer::prelude::*;

use super::filter::{Moments, Readings};
use super::{LOADINGS, Regional, start};
use crate::error::{Result, require};
use crate::family::{Chart, Climb, Climbed};
use crate::linalg::dense;
use crate::mesh::Bounds;
use crate::parameters::Parameters;

const MOST_ROUNDS: usize = 1500;
/// The search ends when this many rounds gain less than this.
const STALL: (usize, f64) = (10, 1e-4);

struct Em<'a> {
    family: &'a Regional,
    climb: &'a Climb<'a>,
    readings: Readings,
    basis: Mat<f64>,
}

impl Em<'_> {
    fn expect(&self, at: &Parameters) -> Result<Moments> {
        let (family, loaded) = (self.family, self.family.loaded(at));
        Some(())
            .filter(|()| at.number("persistence").abs() < 1.0)
            .ok_or_else(dense::not_positive_definite)?;
        let loadings = Mat::from_fn(loaded.len(), 3, |i, k| loaded[i][k]);
        self.readings.expect(at.number("persistence"), &loadings, &family.errors.matrix(at, &family.points))
    }

    /// Sets the errors' parameters to suit these mean products, starting from those that `at` has.
    fn fit_errors(&self, at: &mut Parameters, products: Mat<f64>, steps: f64) -> Result<()> {
        let Regional { errors, points, spread, .. } = self.family;
        let own = at.clone().only(|name| name != "persistence" && !LOADINGS.contains(&name));
        let extent = Bounds::of(points.iter().copied()).diagonal();
        let chart = Chart::new(errors.coordinates(points.len(), *spread, extent), &own, self.climb.is_fixed)?;
        *at = std::mem::take(at).overridden(&errors.most_likely(&chart, points, products, steps)?);
        Ok(())
    }

    /// Raises the expected log-density in the persistence, then the loadings, then the errors.
    fn maximise(&self, mut at: Parameters, moments: &Moments) -> Result<Parameters> {
        let (Moments { joint, steps, transitions: [pairs, later, both, earlier], .. }, count) =
            (moments, self.basis.nrows());
        if !(self.climb.is_fixed)("persistence") {
            let rises = |rho: f64| {
                (pairs * rho + both - rho * earlier) * (1.0 - rho * rho)
                    > rho * (later - 2.0 * rho * both + rho * rho * earlier)
            };
            let halve = |[low, high]: [f64; 2], _| {
                if rises((low + high) / 2.0) { [(low + high) / 2.0, high] } else { [low, (low + high) / 2.0] }
            };
            at.set("persistence", &[(0..55).fold([-0.9993, 0.9993], halve)[0]]);
        }
        let loadings = |at: &Parameters| {
            let loaded = self.family.loaded(at);
            Mat::from_fn(count, 3, |i, k| loaded[i][k])
        };
        let (free, second) = (
            (0..3).filter(|&k| !(self.climb.is_fixed)(LOADINGS[k])).collect::<Vec<_>>(),
            joint.get(count.., count..),
        );
        let weighted = self.basis.transpose()
            * dense::inverse(self.family.errors.matrix(&at, &self.family.points).as_ref())?;
        let unexplained =
            dense::rows((joint.get(..count, count..) - loadings(&at) * second).transpose(), &free);
        let steps_in_free = dense::inverse((&weighted * &self.basis).as_ref())?
            * weighted
            * unexplained.transpose()
            * dense::inverse(
                Mat::from_fn(free.len(), free.len(), |k, l| second[(free[k], free[l])]).as_ref(),
            )?;
        for (column, &which) in free.iter().enumerate() {
            let moved: Vec<f64> = (0..self.basis.ncols())
                .map(|k| at.of(LOADINGS[which], k) + steps_in_free[(k, column)])
                .collect();
            at.set(LOADINGS[which], &moved);
        }
        let residual = faer::concat![[Mat::<f64>::identity(count, count), -loadings(&at)]];
        self.fit_errors(&mut at, Scale(steps.recip()) * &residual * joint * residual.transpose(), *steps)?;
        Ok(at)
    }

    fn start(&self) -> Result<Parameters> {
        let (Climb { series, residual, given, .. }, spread) = (self.climb, self.family.spread);
        let covariances =
            start::covariances(series, (Scale(spread.recip()) * *residual).as_ref(), self.basis.nrows());
        let (rho, loadings) = start::by_moments(&covariances, series.steps())?;
        let coefficients = Scale(spread)
            * dense::inverse((self.basis.transpose() * &self.basis).as_ref())?
            * self.basis.transpose()
            * &loadings;
        let mut at = (0..3).fold(Parameters::default().with("persistence", &[rho]), |at, k| {
            at.with(LOADINGS[k], coefficients.col_as_slice(k))
        });
        // The errors take what is left of the variance, with its eigenvalues kept clear of zero.
        let left = &covariances[0] - &loadings * &start::of_state(rho, 0)[0] * loadings.transpose();
        let eigen = left.self_adjoint_eigen(faer::Side::Lower).map_err(|_| dense::not_positive_definite())?;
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

    /// The size of each component, in which extrapolation does not depend on the data's units.
    fn units(&self, at: &Parameters) -> Vec<f64> {
        let unit = |name: &str| match name {
            "error_covariance" => self.family.spread.powi(2),
            "error_range" => at.number(name),
            _ if name == "error_sd" || LOADINGS.contains(&name) => self.family.spread,
            _ => 1.0,
        };
        at.iter().flat_map(|(name, values)| std::iter::repeat_n(unit(name), values.len())).collect()
    }
}

pub fn climb(family: &Regional, climb: &Climb) -> Result<Climbed> {
    let (basis, count) = (family.basis(), family.points.len());
    require!(
        dense::inverse((basis.transpose() * &basis).as_ref()).is_ok_and(|inverse| inverse.norm_max() < 1e8),
        "these {count} stations are too few, or too nearly in line, for a polynomial: set model.loadings=free"
    );
    let em = Em { family, climb, readings: Readings::new(climb.series, climb.residual, count)?, basis };
    let mut at = em.start()?;
    let (mut moments, mut history, mut reach) = (em.expect(&at)?, Vec::new(), 2.0);
    let stalled = |history: &[f64]| {
        history.len() > STALL.0 && history[history.len() - 1] - history[history.len() - 1 - STALL.0] < STALL.1
    };
    while history.len() < MOST_ROUNDS && !stalled(&history) {
        (climb.witness)(3 * history.len() + 1, moments.loglik, &at)?;
        history.push(moments.loglik);
        let first = em.step(&at, &moments)?;
        let mut second = em.step(&first.0, &first.1)?;
        let [a, b, c] = [&at, &first.0, &second.0].map(|at| at.components().collect::<Vec<_>>());
        let (change, bend, units) =
            (|k: usize| b[k] - a[k], |k: usize| c[k] - 2.0 * b[k] + a[k], em.units(&at));
        let size =
            |f: &dyn Fn(usize) -> f64| (0..a.len()).map(|k| (f(k) / units[k]).powi(2)).sum::<f64>().sqrt();
        let length = (size(&change) / size(&bend)).min(reach).max(1.0);
        let leap = at.map(|k, x| x + 2.0 * length * change(k) + length * length * bend(k));
        match em.expect(&leap).and_then(|moments| em.step(&leap, &moments)) {
            Ok(landed) if landed.1.loglik >= second.1.loglik => {
                (second, reach) = (landed, reach.max(2.0 * length))
            }
            _ => reach = (length / 2.0).max(2.0),
        }
        // Only rounding can undo a step of EM, so the top is then as near as it can be found.
        if second.1.loglik < moments.loglik {
            return Ok(Climbed { at, iterations: 3 * history.len(), converged: true });
        }
        (at, moments) = second;
    }
    Ok(Climbed { at, iterations: 3 * history.len(), converged: stalled(&history) })
}
