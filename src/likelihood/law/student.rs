//! η plus noise with heavy tails.
//!
//! Laplace's method sees only the peak of Student's density, so the field would take up the variance of
//! its tails, and its range would come out short. It is given another kernel k instead, for which it is
//! exact whenever the other readings leave η Gaussian with the standard deviation s:
//!
//! ```text
//! max_e [k(e) − (r − e)²/(2s²)] − ½ log(1 + s²w) = L(r),    L = log(t ∗ N(0, s²)).
//! ```
//!
//! With g = −L′, that has k(r − s²g) = L + ½ s²g² + ½ log(1 + s²w), and k′ = −g there. It is the optimal
//! loss of Bean, Bickel, El Karoui and Yu (2013), whose mode is the posterior mean. The one weight
//! w = E g² / (1 − s² E g²) leaves the score of the field's variance unbiased.

use std::f64::consts::{PI, TAU};

use rand_chacha::ChaCha8Rng;

use super::{Kernel, Law, Reading, beta_cdf, draw_gamma};
use crate::linalg::special::log_gamma;
use crate::linalg::{Dual, Real, gaussian};

/// k is tabulated at r = √(σ² + s²) sinh(j × spacing). The last knot is 600 of those units out, where
/// s no longer shows.
const KNOTS: u32 = 60;
const SPACING: f64 = 0.12;

/// η + σ t, for Student's t with ν > 2 degrees of freedom.
pub struct Student {
    scale: Dual,
    freedom: Dual,
    /// The logarithm of the density at y = η.
    peak: Dual,
    /// The curvature is negative in the tails, so one weight serves for all the rows.
    weight: Dual,
    /// Empty if the kernel is Student's own.
    knots: Vec<Knot>,
}

/// An error e, with k and g there.
#[derive(Clone, Copy)]
struct Knot {
    error: Dual,
    value: Dual,
    pull: Dual,
}

impl Student {
    pub fn new(scale: Dual, freedom: Dual) -> Self {
        Self {
            scale,
            freedom,
            peak: log_gamma((freedom + 1.0) / 2.0)
                - log_gamma(freedom / 2.0)
                - (scale * (PI * freedom).sqrt()).ln(),
            // Fisher's information, which is w at s = 0.
            weight: (freedom + 1.0) / ((freedom + 3.0) * scale * scale),
            knots: Vec::new(),
        }
    }

    /// t as a mixture of Gaussians with the variances σ²/λ, by the trapezoid rule in log λ. Each comes
    /// after the logarithm of its share. The widest serves errors of this size.
    fn mixture(&self, furthest: f64) -> Vec<[Dual; 2]> {
        let shape = self.freedom / 2.0;
        let step = (0.6 / shape.value.sqrt()).min(0.4);
        let [first, last] =
            [2.0 * (self.scale.value / furthest).ln() - 10.0, 4.0].map(|end| (end / step) as i32);
        let constant = shape * shape.ln() - log_gamma(shape) + step.ln();
        let node = |x: f64| {
            [
                constant + shape * (x - x.exp()),
                self.scale.powi(2) / x.exp(),
            ]
        };
        (first..=last).map(|k| node(f64::from(k) * step)).collect()
    }

    /// k and −k′ at an error that is not negative, by Hermite's cubic.
    fn interpolated(&self, error: Dual) -> [Dual; 2] {
        let next = self
            .knots
            .partition_point(|knot| knot.error.value <= error.value)
            .max(1);
        let low = self.knots[next - 1];
        let Some(high) = self.knots.get(next) else {
            let power = self.freedom + 1.0;
            return [low.value - power * (error / low.error).ln(), power / error];
        };
        let width = high.error - low.error;
        let (t, fall) = (
            (error - low.error) / width,
            (low.value - high.value) / width,
        );
        let [square, cube] = [
            3.0 * fall - 2.0 * low.pull - high.pull,
            low.pull + high.pull - 2.0 * fall,
        ];
        [
            low.value - width * t * (low.pull + t * (square + t * cube)),
            low.pull + t * (2.0 * square + 3.0 * t * cube),
        ]
    }
}

/// At a residual r: e = r − s²g, L and g, from a mixture and s².
fn convolved(mixture: &[[Dual; 2]], cavity: f64, residual: Dual) -> Knot {
    let log_density = |&[share, variance]: &[Dual; 2]| {
        let total = variance + cavity;
        share - 0.5 * (residual * residual / total + (TAU * total).ln())
    };
    let logs = Vec::from_iter(mixture.iter().map(log_density));
    let largest = logs.iter().fold(f64::MIN, |most, own| most.max(own.value));
    let [mut density, mut precision, mut of_noise] = [Dual::default(); 3];
    for (&log, &[_, variance]) in logs.iter().zip(mixture) {
        let own = (log - largest).exp();
        density += own;
        precision += own / (variance + cavity);
        of_noise += own * variance / (variance + cavity);
    }
    Knot {
        error: residual * of_noise / density,
        value: density.ln() + largest,
        pull: residual * precision / density,
    }
}

impl Law for Student {
    fn normaliser(&self, _: &Reading) -> Dual {
        self.peak
    }

    fn kernel(&self, reading: &Reading, eta: Dual) -> Kernel {
        let error = reading.value - eta;
        let [value, slope] = if self.knots.is_empty() {
            let (power, width) = (self.freedom + 1.0, self.freedom * self.scale.powi(2));
            [
                -0.5 * power * (1.0 + error * error / width).ln(),
                power * error / (width + error * error),
            ]
        } else {
            let sign = error.value.signum();
            let [value, pull] = self.interpolated(sign * error);
            [value, sign * pull]
        };
        Kernel {
            value,
            slope,
            weight: self.weight,
        }
    }

    fn stand_in(&self, cavity_sd: f64) -> Option<Box<dyn Law>> {
        let cavity = cavity_sd * cavity_sd;
        let unit = (self.scale.powi(2) + cavity).sqrt();
        let angle = |j: u32| f64::from(j) * SPACING;
        let mixture = self.mixture(unit.value * angle(KNOTS).sinh());
        let mut knots =
            Vec::from_iter((0..KNOTS).map(|j| convolved(&mixture, cavity, unit * angle(j).sinh())));
        // E r g = 1, so w = E g² / E g e, in which nothing cancels.
        let expected = |of: fn(&Knot) -> Dual| {
            let each = (0..).zip(&knots);
            each.map(|(j, knot)| angle(j).cosh() * knot.value.exp() * knot.pull * of(knot))
                .sum::<Dual>()
        };
        let weight = expected(|knot| knot.pull) / expected(|knot| knot.error);
        for knot in &mut knots {
            knot.value +=
                0.5 * (cavity * knot.pull.powi(2) + (1.0 + cavity * weight).ln()) - self.peak;
        }
        Some(Box::new(Self {
            weight,
            knots,
            ..*self
        }))
    }

    fn scale(&self) -> f64 {
        self.scale.value
    }

    fn has_identity_link(&self) -> bool {
        true
    }

    fn mean(&self, _: &Reading, eta: f64) -> f64 {
        eta
    }

    fn variance(&self, _: &Reading, _: f64) -> f64 {
        self.scale.value.powi(2) * self.freedom.value / (self.freedom.value - 2.0).max(1e-9)
    }

    fn draw(&self, _: &Reading, eta: f64, random: &mut ChaCha8Rng) -> f64 {
        let half = self.freedom.value / 2.0;
        eta + self.scale.value * gaussian(random) * (half / draw_gamma(half, random)).sqrt()
    }

    fn least(&self, _: &Reading) -> f64 {
        f64::MIN
    }

    fn below(&self, reading: &Reading, eta: f64) -> [f64; 2] {
        // P(T > |t|) = ½ I_x(ν/2, ½), at x = ν/(ν + t²).
        let t = (reading.value - eta) / self.scale.value;
        let nu = self.freedom.value;
        let tail = 0.5 * beta_cdf(nu / 2.0, 0.5, nu / (nu + t * t));
        [if t < 0.0 { tail } else { 1.0 - tail }; 2]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Both the integral and Laplace's maximum are taken by brute force.
    #[test]
    fn laplaces_method_on_the_stand_in_gives_the_integral_over_a_gaussian() {
        for (scale, freedom, sd) in [(0.1, 4.0, 1.0), (1.0, 2.2, 0.3), (0.5, 60.0, 0.5)] {
            let student = Student::new(scale.into(), freedom.into());
            let stand_in = student.stand_in(sd).unwrap();
            for value in [0.0, -0.7, 2.5, 4.0, -15.0] {
                let reading = Reading::of(value);
                let joint = |law: &dyn Law, eta: f64| {
                    (law.normaliser(&reading) + law.kernel(&reading, eta.into()).value).value
                        - 0.5 * (eta / sd).powi(2)
                };
                let nodes = || (-8000..8000).map(|k| f64::from(k) * 1e-3);
                let integral = 1e-3 / (TAU.sqrt() * sd)
                    * nodes().map(|eta| joint(&student, eta).exp()).sum::<f64>();
                let top = nodes()
                    .map(|eta| joint(&*stand_in, eta))
                    .fold(f64::MIN, f64::max);
                let weight = stand_in.kernel(&reading, Dual::default()).weight.value;
                let laplace = top - 0.5 * (weight * sd * sd).ln_1p();
                assert!(
                    (laplace - integral.ln()).abs() < 0.01,
                    "{scale}, {value}: {laplace}, {}",
                    integral.ln()
                );
            }
        }
    }
}
