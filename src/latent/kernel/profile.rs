//! Radial profiles of covariances, computed by quadrature once and then
//! interpolated.

use super::Family;
use crate::linalg::special::branchless_exp;
use crate::linalg::{Dual, Real, dispatch};

/// The spacing of a table in log ρ. Quintic pieces are then good to about
/// 1e-11.
const SPACING: f64 = 0.05;

/// ρ², with log ρ.
#[derive(Clone, Copy, Default)]
pub struct Radius {
    pub(super) squared: f64,
    pub(super) log: f64,
}

/// The least and the greatest ρ of a table, and its spacing in log ρ.
type Layout = ([f64; 2], f64);

impl Radius {
    #[inline(always)]
    pub fn new(squared: f64) -> Self {
        Self {
            squared,
            log: 0.5 * squared.ln(),
        }
    }
}

/// A function f(ρ; shape) and its derivative in the shape, as quintic pieces in
/// log ρ.
#[derive(Debug)]
pub struct Profile {
    /// log ρ at the start of the table. Below it, f is taken as linear in ρ².
    start: f64,
    pub(super) at_zero: Dual,
    pub(super) pieces: Vec<[[f64; 6]; 2]>,
}

impl Profile {
    /// One that is valid with time in a space of two or three dimensions. A
    /// diffused one can take another layout, and is then only a source of pieces.
    pub(super) fn of(
        family: Family,
        parameter: f64,
        dimensions: usize,
        layout: Option<Layout>,
    ) -> Self {
        match family {
            Family::Matern => Self::matern(parameter),
            Family::Cauchy => Self::cauchy(parameter),
            Family::Diffused(smoothness, alpha) => Self::diffused(
                f64::from_bits(smoothness),
                f64::from_bits(alpha),
                parameter,
                dimensions,
                layout,
            ),
        }
    }
    /// `sample(ρ)` is f and its first two derivatives in log ρ, each with its
    /// slope in the shape. Past the range, f is zero.
    fn tabulate(
        ([low, high], spacing): Layout,
        at_zero: Dual,
        sample: impl Fn(f64) -> [Dual; 3],
    ) -> Self {
        let start = low.ln();
        let count = ((high / low).ln() / spacing).ceil() as usize;
        let samples: Vec<[Dual; 3]> = (0..=count)
            .map(|k| sample((start + k as f64 * spacing).exp()))
            .collect();
        let piece = |ends: &[[Dual; 3]]| {
            // Hermite's quintic in t from 0 to 1, which matches f, f′ and f″/2
            // at both ends. p, q and r are what a + bt + ct² leaves of those
            // three at t = 1.
            let [[a, b, c], [d, e, f]] = [ends[0], ends[1]]
                .map(|[f, df, ddf]| [f, df * spacing, ddf * (spacing * spacing / 2.0)]);
            let p = d - a - b - c;
            let q = e - b - 2.0 * c;
            let r = f - c;
            let coefficients = [
                a,
                b,
                c,
                10.0 * p - 4.0 * q + r,
                7.0 * q - 15.0 * p - 2.0 * r,
                6.0 * p - 3.0 * q + r,
            ];
            [coefficients.map(|x| x.value), coefficients.map(|x| x.slope)]
        };
        Self {
            start,
            at_zero,
            pieces: samples.windows(2).map(piece).collect(),
        }
    }

    /// Σ weight exp(−ρ²/(4 time)), over (weight, time) in order of time.
    fn gaussian_mixture(layout: Layout, at_zero: Dual, terms: &[(Dual, Dual)]) -> Self {
        const LANES: usize = 8;
        // The weights, their slopes, the rates 1/(4 time) and theirs, for some terms at once.
        let lanes = |some: &[(Dual, Dual)]| {
            let mut columns = [[0.0; LANES]; 4];
            for (lane, &(weight, time)) in some.iter().rev().enumerate() {
                let rate = 0.25 / time;
                let numbers = [weight.value, weight.slope, rate.value, rate.slope];
                (0..4).for_each(|k| columns[k][lane] = numbers[k]);
            }
            columns
        };
        let terms = Vec::from_iter(terms.rchunks(LANES).map(lanes));
        Self::tabulate(layout, at_zero, |rho| {
            let squared = rho * rho;
            // Σ zᵏ weight exp(−z) for k = 0, 1 and 2, with z = ρ²/(4 time), and then their slopes.
            let mut sums = [[0.0; LANES]; 6];
            dispatch(
                #[inline(always)]
                || {
                    for [weights, weight_slopes, rates, rate_slopes] in &terms {
                        if rates[0] * squared > 60.0 {
                            break;
                        }
                        for lane in 0..LANES {
                            let z = (rates[lane] * squared).min(100.0);
                            let dz = rate_slopes[lane] * squared * f64::from(z < 100.0);
                            let decay = branchless_exp(-z);
                            let term = weights[lane] * decay;
                            let slope = weight_slopes[lane] * decay - dz * term;
                            sums[0][lane] += term;
                            sums[1][lane] += z * term;
                            sums[2][lane] += z * z * term;
                            sums[3][lane] += slope;
                            sums[4][lane] += z * slope + dz * term;
                            sums[5][lane] += z * (z * slope + 2.0 * dz * term);
                        }
                    }
                },
            );
            let [f, first, second] =
                [0, 1, 2].map(|k| Dual::new(sums[k].iter().sum(), sums[k + 3].iter().sum()));
            // dz/d log ρ = 2z. So the derivatives of exp(−z) in log ρ are −2z and 4z(z − 1) times itself.
            [f, -2.0 * first, 4.0 * (second - first)]
        })
    }

    /// The Matérn correlation 2^(1−ν) ρ^ν K_ν(ρ) / Γ(ν), which is the mean of
    /// exp(−ρ²/4s) over s ~ Gamma(ν). The shape is ν.
    pub fn matern(smoothness: f64) -> Self {
        const LOWEST: f64 = -48.0;
        let nu = Dual::new(smoothness, 1.0);
        let step = 0.25_f64.min(0.6 / smoothness.sqrt());
        let nodes = (0..)
            .map(|k| LOWEST + f64::from(k) * step)
            .take_while(|x| x.exp() < 120.0 + 4.0 * smoothness);
        // The trapezium rule in x = log s, where s^(ν−1) e^(−s) ds is
        // exp(νx − eˣ) dx. Dividing by the total stands for 1/Γ(ν).
        let terms: Vec<(Dual, Dual)> = nodes
            .map(|x| ((nu * x - x.exp()).exp(), x.exp().into()))
            .collect();
        // The nodes below the lowest count at ρ = 0 alone, and there they are a
        // geometric series.
        let total = terms.iter().map(|term| term.0).sum::<Dual>()
            + (nu * LOWEST).exp() / ((nu * step).exp() - 1.0);
        Self::gaussian_mixture(
            ([1e-9, 100.0], SPACING),
            1.0.into(),
            &terms
                .iter()
                .map(|&(weight, time)| (weight / total, time))
                .collect::<Vec<_>>(),
        )
    }

    /// (1 + ρ²)^(−ν). The shape is ν.
    pub fn cauchy(smoothness: f64) -> Self {
        let nu = Dual::new(smoothness, 1.0);
        Self::tabulate(([1e-6, 1e12], SPACING), 1.0.into(), |rho| {
            let value = (-nu * (rho * rho).ln_1p()).exp();
            // With q = ρ²/(1 + ρ²), the derivatives in log ρ are f′ = −2νq f
            // and f″ = 4νq (νq + q − 1) f.
            let share = rho * rho / (1.0 + rho * rho);
            [
                value,
                -2.0 * share * nu * value,
                4.0 * share * nu * value * (share * nu + share - 1.0),
            ]
        })
    }

    /// A Matérn field's correlation with itself after its waves have decayed by
    /// exp(−age (1 + k²)^α). The shape is the age.
    fn diffused(
        smoothness: f64,
        alpha: f64,
        age: f64,
        dimensions: usize,
        layout: Option<Layout>,
    ) -> Self {
        let half = dimensions as f64 / 2.0;
        let low = (1e-3 * age.powf(0.5 / alpha).min(1.0)).max(1e-9);
        let b = Dual::new(age, 1.0);
        let nu = smoothness;
        if alpha != 1.0 {
            // In d dimensions, the spectrum is (1 + k²)^(−ν−d/2) exp(−b (1 + k²)^α)
            // times 2Γ(ν + d/2) / (Γ(ν) Γ(d/2)).
            let height = 2.0 * libm::tgamma(nu + half) / (libm::tgamma(nu) * libm::tgamma(half));
            let spectrum = |k: f64| {
                let log = (k * k).ln_1p();
                (-b * (alpha * log).exp() - (nu + half) * log).exp()
                    * height
                    * k.powi(dimensions as i32 - 2)
            };
            return Self::hankel(
                layout.unwrap_or(([low, 40.0], SPACING)),
                alpha.max(1.0),
                dimensions,
                spectrum,
            );
        }
        const STEP: f64 = 0.3;
        // f(ρ) = ∫ s^(ν−1) e^(−b−s) (s/(b + s))^(d/2) exp(−ρ²/(4(b + s))) ds / Γ(ν)
        // at the age b, by the trapezium rule in log s.
        let first = age.ln().min(0.0) - 30.0 / (nu + 1.0);
        let nodes = (0..)
            .map(|k| (first + f64::from(k) * STEP).exp())
            .take_while(|&s| s < 80.0 + 4.0 * nu);
        let term = |s: f64| {
            let measure = STEP * s.powf(nu + half) / libm::tgamma(nu);
            ((-b - s).exp() / (b + s).powf(half) * measure, b + s)
        };
        let mut terms = Vec::from_iter(nodes.map(term));
        // The terms whose times are all but the age itself act as one, at their mean time.
        let alike = terms.partition_point(|term| term.1.value < 1.001 * age);
        let weight: Dual = terms[..alike].iter().map(|term| term.0).sum();
        if weight.value > 1e-100 {
            let moment: Dual = terms[..alike].iter().map(|term| term.0 * term.1).sum();
            terms.splice(..alike, [(weight, moment / weight)]);
        }
        let layout = layout.unwrap_or(([low, 100.0], SPACING));
        Self::gaussian_mixture(layout, terms.iter().map(|term| term.0).sum(), &terms)
    }

    /// f(ρ) = ∫ k S(k) J₀(kρ) dk, for a spectrum S that falls no more abruptly
    /// than exp(−k^(2 `order`)). In three dimensions, sin z/z stands for J₀(z).
    fn hankel(
        layout @ ([low, _], _): Layout,
        order: f64,
        dimensions: usize,
        spectrum: impl Fn(f64) -> Dual,
    ) -> Self {
        const WIDTH: f64 = 4.0;
        const TAPER: f64 = 10.0;
        let step = 0.25 / order;
        let from = |first: f64| (0..).map(move |j| first + f64::from(j) * step);
        // f(0) = ∫ k² S(k) d log k.
        let logs = from(-16.0).take_while(|&x| x < 60.0);
        let at_zero = logs
            .map(|x| spectrum(x.exp()) * (step * (2.0 * x).exp()))
            .sum();
        // With z = kρ, f = ∫ z S(z/ρ) J₀(z) dz / ρ². Far out the oscillations
        // cancel, so a smooth taper there changes the integral by about 1e-11.
        let middle = 5.0 * TAPER * order;
        let node = |x: f64| {
            // z = WIDTH log(1 + eˣ) is geometric near zero, and then even.
            let z = WIDTH * x.exp().ln_1p();
            let measure = step * WIDTH / (1.0 + (-x).exp());
            let weight = z * measure * libm::erfc((z - middle) / TAPER) / 2.0;
            // Each has its first two derivatives in log ρ.
            let (sin, cos) = z.sin_cos();
            let bessels = match dimensions {
                2 => [libm::j0(z), -z * libm::j1(z), -z * z * libm::j0(z)],
                _ => [sin / z, cos - sin / z, sin / z - cos - z * sin],
            };
            (z, bessels.map(|bessel| weight * bessel))
        };
        let nodes = from(low.ln() - 16.0).map(node);
        let nodes = Vec::from_iter(nodes.take_while(|node| node.0 < middle + 5.0 * TAPER));
        Self::tabulate(layout, at_zero, |rho| {
            let mut sums = [Dual::default(); 3];
            for (z, weights) in nodes.iter().skip_while(|node| node.0 < 1e-6 * rho) {
                let height = spectrum(z / rho) / (rho * rho);
                if height.value == 0.0 {
                    break;
                }
                (0..3).for_each(|k| sums[k] += height * weights[k]);
            }
            sums
        })
    }

    /// The piece that holds ρ² and the position in it, or how far ρ² is towards
    /// the start of the table.
    #[inline(always)]
    fn locate(&self, Radius { squared, log }: Radius) -> Result<(&[[f64; 6]; 2], f64), f64> {
        // Below the table's first radius ρ₀, the share is ρ²/ρ₀².
        let position = (log - self.start) * SPACING.recip();
        match position >= 0.0 {
            true => Ok((
                self.pieces.get(position as usize).unwrap_or(&[[0.0; 6]; 2]),
                position - (position as usize) as f64,
            )),
            false => Err(squared.max(0.0) * (-2.0 * self.start).exp()),
        }
    }

    #[inline(always)]
    pub fn at(&self, radius: Radius) -> f64 {
        match self.locate(radius) {
            Ok((piece, t)) => horner(&piece[0], t),
            Err(share) => self.at_zero.value + share * (self.pieces[0][0][0] - self.at_zero.value),
        }
    }

    /// f, and its derivatives in ρ² and in the shape.
    #[inline(always)]
    pub fn with_slopes(&self, radius: Radius) -> [f64; 3] {
        match self.locate(radius) {
            Ok(([c, reshaped], t)) => {
                // ∂f/∂ρ² = (df/dt) / (2 SPACING ρ²).
                let slope = horner(&[c[1], 2.0 * c[2], 3.0 * c[3], 4.0 * c[4], 5.0 * c[5]], t)
                    / (2.0 * SPACING * radius.squared);
                [horner(c, t), slope, horner(reshaped, t)]
            }
            Err(share) => {
                // f = f(0) + (f(ρ₀) − f(0)) ρ²/ρ₀².
                let rise = Dual::new(self.pieces[0][0][0], self.pieces[0][1][0]) - self.at_zero;
                let f = self.at_zero + rise * share;
                [f.value, rise.value * (-2.0 * self.start).exp(), f.slope]
            }
        }
    }
}

#[inline(always)]
fn horner(coefficients: &[f64], t: f64) -> f64 {
    coefficients.iter().rev().fold(0.0, |sum, c| sum * t + c)
}
