//! Random waves whose covariance is Gneiting's.
//!
//! Given the mixing variable, the profile is exp(−‖h‖² w²/(2D))/D. That is the
//! mean of cos(w Ω·h) exp(−‖Ω‖²(D − 1)/2) over standard normal Ω, and the
//! second factor is the mean cosine of a change of phase. The substitution
//! algorithm makes the phase a Gaussian process in time. The spectral one makes
//! it a straight line with a random slope, so it needs no matrix in time.

use std::f64::consts::PI;

use faer::Mat;
use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use super::{Form, Gneiting, Values};
use crate::error::{Result, require};
use crate::latent::spectrum::{Simulator, Wave, Waves, gamma, stretched};
use crate::linalg::{dense, gaussian};

/// Up to this many steps times variables, `auto` takes the substitution
/// algorithm.
const SHORT: usize = 200;

/// A positive stable number, with Laplace transform exp(−x^index), by Kanter's
/// formula.
fn stable(index: f64, random: &mut ChaCha8Rng) -> f64 {
    // sin(aU) (sin U)^(−1/a) (sin((1 − a)U)/E)^((1−a)/a) for the index a, with
    // U uniform on (0, π) and E ~ Exp(1).
    let angle = PI * random.random_range(1e-12..1.0);
    let wait = gamma(1.0, random);
    let rest = (1.0 - index) / index * (((1.0 - index) * angle).sin() / wait).ln();
    if index >= 1.0 {
        1.0
    } else {
        ((index * angle).sin().ln() - angle.sin().ln() / index + rest).exp()
    }
}

/// A number with Laplace transform exp(−size ((1 + x)^index − 1)), as a sum of
/// parts that are easy to accept.
fn tilted_stable(index: f64, size: f64, random: &mut ChaCha8Rng) -> f64 {
    let parts = if index > 1e-3 { size.ceil() } else { 0.0 };
    // Each of n parts is a stable X scaled by (size/n)^(1/index), and accepted
    // with probability e^(−X). The mean of that is e^(−size/n) ≥ 1/e.
    let mut part = || loop {
        let candidate = (size / parts).powf(index.recip()) * stable(index, random);
        if candidate < gamma(1.0, random) {
            break candidate;
        }
    };
    (0..parts as usize).map(|_| part()).sum()
}

fn correlated(root: &Mat<f64>, random: &mut ChaCha8Rng) -> Mat<f64> {
    dense::product(
        root.as_ref(),
        Mat::from_fn(root.ncols(), 1, |_, _| gaussian(random)).as_ref(),
    )
}

impl Gneiting {
    pub(super) fn waves(
        &self,
        own: Values<f64>,
        steps: usize,
        simulator: Simulator,
    ) -> Result<Waves> {
        let Self { cauchy, step, .. } = *self;
        let count = self.count();
        let b = own.separability;
        let spectral = match simulator {
            Simulator::Auto => self.form != Form::Full && steps * count > SHORT,
            chosen => chosen == Simulator::Spectral,
        };
        require!(
            !spectral || self.form != Form::Full,
            "the fully non-separable family has no spectral algorithm: set \
             solver.simulation=substitution"
        );
        let size = if spectral { count } else { steps * count };
        require!(
            size <= 10_000,
            "the substitution algorithm takes up to 10,000 steps times \
             variables: ask for fewer steps"
        );
        // Entry k is variable k % count at step k / count.
        let dilation = |k: usize, l: usize, b: f64| {
            own.dilation(
                (k / count).abs_diff(l / count) as f64 * step,
                [k % count, l % count],
                b,
            )
        };
        let narrowest = (0..count).map(|i| dilation(i, i, b)).fold(1.0, f64::min);
        let excess: Vec<f64> = (0..count).map(|i| dilation(i, i, b) - narrowest).collect();
        // The heights of entries k and l have the covariance
        // sd_k sd_l correlation_kl D_kk(b) D_ll(b) / D_kl(decay).
        let heights = dense::root(Mat::from_fn(size, size, |k, l| {
            let scale = |k: usize| own.sd[k % count] * dilation(k, k, b);
            let correlation = own.correlation[k % count * count + l % count];
            scale(k) * scale(l) * correlation / dilation(k, l, own.decay)
        }))?;
        // A phase that all the entries share does no harm, and keeps this
        // matrix well away from singular.
        let variogram =
            |k: usize, l: usize| dilation(k, l, b) - (dilation(k, k, b) + dilation(l, l, b)) / 2.0;
        // Cov(φ_k, φ_l) = 1 + (g_k0 + g_l0 − g_kl)/2 for the variogram g, so
        // that Var(φ_k − φ_l) = g_kl.
        let phases = dense::root(Mat::from_fn(size, size, |k, l| {
            1.0 + (variogram(k, 0) + variogram(l, 0) - variogram(k, l)) / 2.0
        }))?;

        Ok(Box::new(move |random: &mut ChaCha8Rng| {
            // One variable's own law gives the mixing variable, and the others
            // take it with a weight.
            let law = |i: usize| (own.smoothness[i], own.rate(cauchy, i));
            let (shape, rate) = law(random.random_range(0..count));
            let mixing = gamma(shape, random) / rate;
            // log(s p(s)) = ν log(rate s) − rate s − log Γ(ν). The factor s
            // cancels in the ratios.
            let log_density = |(nu, rate): (f64, f64)| {
                nu * (rate * mixing).ln() - rate * mixing - libm::lgamma(nu)
            };
            let densities: Vec<f64> = (0..count)
                .map(|i| (log_density(law(i)) - log_density((shape, rate))).exp())
                .collect();
            // Ω ~ N(0, I/d), where d is the least D_ii(b) at lag zero, or one.
            let direction = [gaussian(random), gaussian(random)].map(|x| x / narrowest.sqrt());
            let length = direction[0].hypot(direction[1]);
            let usual = densities.iter().sum::<f64>() / count as f64 * narrowest;
            // weight_i² = p_i(s) exp(−‖Ω‖²(D_ii(b) − d)/2) / (d mean_j p_j(s)).
            let weight = |i: usize| {
                (densities[i] / usual).sqrt() * (-length * length * excess[i] / 4.0).exp()
            };
            let weights = (0..count).map(weight).collect::<Vec<_>>();
            let heights = correlated(&heights, random);

            let history = if spectral {
                // Given this sum S, the correlation in time is exp(−S
                // time_scale |u|^(2 time_power)).
                let sum =
                    tilted_stable(b, length * length / 2.0, random) + gamma(own.decay, random);
                let power = own.growth.power;
                // ω = (S time_scale)^(1/2a) √(2X) Z, for a = time_power, X
                // stable with the index a and Z standard normal. Then
                // E cos ωu is that correlation.
                let frequency = (sum * own.growth.scale).powf(0.5 / power)
                    * (2.0 * stable(power, random)).sqrt();
                let turn = (frequency * gaussian(random) * step).clamp(-1e9, 1e9);
                let turn = if turn.abs() < 1e9 {
                    turn
                } else {
                    random.random_range(-PI..PI)
                };
                (0..steps * count)
                    .map(|k| {
                        (
                            weights[k % count] * heights[(k % count, 0)],
                            turn * (k / count) as f64,
                        )
                    })
                    .collect()
            } else {
                let phases = correlated(&phases, random);
                (0..size)
                    .map(|k| {
                        (
                            weights[k % count] * heights[(k, 0)],
                            length * phases[(k, 0)],
                        )
                    })
                    .collect()
            };
            // exp(−w²‖h‖²/2) is exp(−s‖h‖²) for Cauchy's profile, and
            // exp(−‖h‖²/4s) for Matérn's.
            let width = if cauchy {
                (2.0 * mixing).sqrt()
            } else {
                (2.0 * mixing).sqrt().recip()
            };
            let drift = own.velocity.map(|v| v * step);
            Wave {
                number: stretched(direction.map(|x| x * width), own.tensor),
                drift,
                history,
            }
        }))
    }
}
