//! Splines under roughness penalties whose weights are chosen from the data.
//!
//! A penalty λ wᵀSw/2 is a Gaussian prior. Its weight maximises Laplace's
//! approximation to the likelihood with the coefficients integrated out. On a
//! quadratic model of the surface, that needs no further likelihoods.

use faer::prelude::*;

use crate::error::Result;
use crate::linalg::{dense, dot};
use crate::search::{Iterate, Surface, Tolerances};

const ROUNDS: usize = 5;

/// Each penalty S, with the position of the first working value that it bears
/// on.
type Penalties<'a> = [(usize, &'a Mat<f64>)];

struct Penalised<'a> {
    inner: &'a mut dyn Surface,
    /// Σ λ S, on all the working values.
    precision: Mat<f64>,
    /// That times the last point.
    pull: Vec<f64>,
}

fn times(matrix: &Mat<f64>, vector: &[f64]) -> Vec<f64> {
    dense::product(matrix.as_ref(), dense::column(vector))
        .col_as_slice(0)
        .to_vec()
}

impl Surface for Penalised<'_> {
    fn limits(&self) -> Vec<[f64; 2]> {
        self.inner.limits()
    }

    fn evaluate(&mut self, working: &mut [f64]) -> Result<f64> {
        let height = self.inner.evaluate(working)?;
        // ℓ − ½ wᵀPw for P = Σ λ S. Its gradient is g − Pw, and its curvature
        // is the information plus P.
        self.pull = times(&self.precision, working);
        Ok(height - 0.5 * dot(&self.pull, working))
    }

    fn gradient(&mut self) -> Result<Vec<f64>> {
        Ok(self
            .inner
            .gradient()?
            .iter()
            .zip(&self.pull)
            .map(|(slope, pull)| slope - pull)
            .collect())
    }

    fn curvature(&mut self) -> Result<Mat<f64>> {
        Ok(self.inner.curvature()? + &self.precision)
    }

    /// A shortfall of 0.01 moves no estimate by more than a seventh of its
    /// standard error.
    fn tolerances(&self) -> Tolerances {
        Tolerances {
            enough: 0.01,
            ..self.inner.tolerances()
        }
    }

    fn refine(&mut self) -> bool {
        self.inner.refine()
    }

    fn reached(&self, iterate: &Iterate) -> Result<()> {
        self.inner.reached(iterate)
    }
}

/// Takes a penalty off the iterate's height, gradient and curvature, or puts it
/// back with a `sign` of −1.
fn penalise(iterate: &mut Iterate, precision: &Mat<f64>, sign: f64) {
    let pull = times(precision, &iterate.working);
    iterate.height -= 0.5 * sign * dot(&pull, &iterate.working);
    iterate
        .gradient
        .iter_mut()
        .zip(pull)
        .for_each(|(slope, pull)| *slope -= sign * pull);
    iterate.curvature += Scale(sign) * precision;
}

/// MacKay's fixed point, λ = (degrees of freedom) / wᵀSw, from a point with no
/// penalty on it. Returns Σ λ S and each spline's degrees of freedom.
fn choose(
    iterate: &Iterate,
    penalties: &Penalties,
    weights: &mut [f64],
    iterations: usize,
) -> Result<(Mat<f64>, Vec<f64>)> {
    let count = iterate.working.len();
    // With the gradient g and the curvature B at w, the quadratic model less
    // the penalties is highest at ŵ = (B + Σ λ S)⁻¹ (Bw + g).
    let target: Vec<f64> = times(&iterate.curvature, &iterate.working)
        .iter()
        .zip(&iterate.gradient)
        .map(|(a, b)| a + b)
        .collect();
    for left in (0..=iterations).rev() {
        let mut precision = Mat::zeros(count, count);
        for (&(first, penalty), &weight) in penalties.iter().zip(&*weights) {
            precision
                .submatrix_mut(first, first, penalty.nrows(), penalty.nrows())
                .copy_from(Scale(weight) * penalty);
        }
        // The ridge holds a parameter that has run to a limit, and so has no
        // information, where it is.
        let covariance = dense::inverse(
            (&iterate.curvature + &precision + Scale(1e-2) * Mat::<f64>::identity(count, count))
                .as_ref(),
        )?;
        let best = times(
            &covariance,
            &target
                .iter()
                .zip(&iterate.working)
                .map(|(target, w)| target + 1e-2 * w)
                .collect::<Vec<_>>(),
        );
        let mut freedoms = Vec::new();
        let mut settled = true;
        for (&(first, penalty), weight) in penalties.iter().zip(&mut *weights) {
            let size = penalty.nrows();
            let own = &best[first..first + penalty.nrows()];
            // size − λ tr(V S), where V is this spline's block of
            // (B + Σ λ S)⁻¹.
            let freedom = (size as f64
                - *weight
                    * dense::inner(
                        covariance.submatrix(first, first, size, size),
                        penalty.as_ref(),
                    ))
            .max(0.0);
            // λ ← freedom / ŵᵀSŵ.
            let next =
                (freedom.max(1e-6) / dot(own, &times(penalty, own)).max(1e-300)).clamp(1e-2, 1e9);
            settled &= (next / *weight).ln().abs() < 0.01 || freedom < 0.01 && next > *weight;
            *weight = if left > 0 { next } else { *weight };
            freedoms.push(freedom);
        }
        if settled || left == 0 {
            return Ok((precision, freedoms));
        }
    }
    unreachable!("the last iteration returns")
}

pub struct Smoothed {
    pub iterate: Iterate,
    /// With the penalties.
    pub information: Mat<f64>,
    pub freedoms: Vec<f64>,
}

/// Maximises and chooses the weights by turns, until the degrees of freedom
/// stand still.
pub fn maximise(
    surface: &mut dyn Surface,
    penalties: &Penalties,
    start: Vec<f64>,
    max_iterations: usize,
) -> Result<Smoothed> {
    let mut iterate = Iterate::start(surface, start)?;
    let mut weights = vec![10.0; penalties.len()];
    let mut precision = choose(&iterate, penalties, &mut weights, 50)?.0;
    for round in 1.. {
        let mut penalised = Penalised {
            inner: surface,
            precision,
            pull: Vec::new(),
        };
        penalise(&mut iterate, &penalised.precision, 1.0);
        iterate = iterate.maximise(&mut penalised, max_iterations)?;
        iterate.revisit(&mut penalised)?;
        iterate.curvature = penalised.curvature()?;
        let information = iterate.curvature.clone();
        penalise(&mut iterate, &penalised.precision, -1.0);
        let (freedoms, wanted);
        (_, freedoms) = choose(&iterate, penalties, &mut weights, 0)?;
        (precision, wanted) = choose(&iterate, penalties, &mut weights, 50)?;
        if round == ROUNDS
            || freedoms
                .iter()
                .zip(wanted)
                .all(|(had, wanted)| (had - wanted).abs() < 1.0 + 0.15 * had)
        {
            return Ok(Smoothed {
                iterate,
                information,
                freedoms,
            });
        }
    }
    unreachable!("the last round returns")
}
