//! The covariance of two readings at any times, and its derivatives.

use super::form::Pair;
use super::separation::{Located, Separation};
use super::{Entry, Kernel, Numbers, Partials};
use crate::latent::windborne::carried;
use crate::linalg::dot;
use crate::linalg::packed::Packed;
use crate::mesh::Point;

/// The classes that a pair's numbers come from.
#[derive(Clone, Copy)]
enum Classes {
    Whole(usize),
    /// The first of four knots in the lag, and their weights.
    Between(usize, [f64; 4]),
}

impl Default for Classes {
    fn default() -> Self {
        Self::Whole(0)
    }
}

/// The derivatives of one pair's covariance.
#[derive(Clone, Default)]
pub struct Derivatives {
    classes: Classes,
    partials: Partials,
}

impl Kernel {
    #[inline(always)]
    fn pair<'a>(&self, a: &'a Located, b: &'a Located) -> (Pair<'a>, Classes, Point) {
        let steps = a.step as isize - b.step as isize;
        let fraction = a.site.offset - b.site.offset;
        let lag = steps as f64 + fraction;
        let (later, earlier) = if lag >= 0.0 { (a, b) } else { (b, a) };
        let class = |lag: usize| self.class(&later.site, &earlier.site, lag);
        let classes = match self.knots {
            Some(knots) if fraction != 0.0 || steps.unsigned_abs() >= self.lags => {
                let stencil = knots.around(lag.abs());
                Classes::Between(class(self.lags + stencil.first), stencil.weights())
            }
            _ => Classes::Whole(class(steps.unsigned_abs())),
        };
        let pair = Pair {
            later: &later.site,
            earlier: &earlier.site,
            separation: Separation::new(later, earlier),
        };
        (
            pair,
            classes,
            [0, 1].map(|axis| later.travel[axis] - earlier.travel[axis]),
        )
    }

    /// The class of a further knot.
    #[inline(always)]
    fn next_class(&self, first: usize, knots: usize) -> usize {
        first + knots * self.variables * self.variables
    }

    /// One part's numbers between four knots.
    #[inline(always)]
    fn interpolated(&self, first: usize, weights: [f64; 4], part: usize) -> Numbers {
        let mut sum = [0.0; 7];
        for (knot, weight) in weights.into_iter().enumerate() {
            let numbers = &self.entries[self.next_class(first, knot) * self.parts + part].numbers;
            for k in 0..7 {
                sum[k] += weight * numbers[k];
            }
        }
        sum
    }

    /// One part's numbers for a pair, between whose times any supplied wind has this travel.
    #[inline(always)]
    fn numbers(&self, entry: &Entry, classes: Classes, part: usize, travel: Point) -> Numbers {
        let mut numbers = match classes {
            Classes::Whole(_) => entry.numbers,
            Classes::Between(first, weights) => self.interpolated(first, weights, part),
        };
        if entry.is_borne {
            [numbers[1], numbers[2]] = carried([numbers[1], numbers[2]], travel);
        }
        numbers
    }

    /// The covariance of two rows or targets of one run, without the noise.
    #[inline]
    pub(crate) fn covariance(&self, a: &Located, b: &Located) -> f64 {
        let (pair, classes, travel) = self.pair(a, b);
        let (Classes::Whole(first) | Classes::Between(first, _)) = classes;
        // C(h, u) = Σ amplitude × f(ρ), over the parts that both sites read.
        let mut covariance = 0.0;
        for (part, entry) in self.entries(first).iter().enumerate() {
            if entry.joins(&pair) {
                let numbers = self.numbers(entry, classes, part, travel);
                covariance += entry.form.covariance(&numbers, &pair);
            }
        }
        covariance
    }

    /// The same, with its derivatives written `out`. It has the noise if they are the `same` reading.
    #[inline]
    pub(crate) fn linearised(
        &self,
        a: &Located,
        b: &Located,
        same: bool,
        out: &mut Derivatives,
    ) -> f64 {
        let (pair, classes, travel) = self.pair(a, b);
        let (Classes::Whole(first) | Classes::Between(first, _)) = classes;
        let mut covariance = if same { self.noise(&a.site) } else { 0.0 };
        if out.partials.parts.len() != self.parts {
            out.partials = Partials::zeros(self.parts, 0.0);
        }
        (out.classes, out.partials.noise) = (classes, f64::from(same));
        let parts = self
            .entries(first)
            .iter()
            .zip(out.partials.parts.as_mut_slice());
        for (part, (entry, partials)) in parts.enumerate() {
            if entry.joins(&pair) {
                let numbers = self.numbers(entry, classes, part, travel);
                *partials = entry.form.partials(&numbers, &pair);
                if entry.is_borne {
                    // The shift is linear in a and b.
                    let [east, north] = [partials[1], partials[2]];
                    (partials[1], partials[2]) = (
                        east * travel[0] + north * travel[1],
                        east * travel[1] - north * travel[0],
                    );
                }
                covariance += numbers[0] * partials[0];
            } else {
                *partials = [0.0; 7];
            }
        }
        covariance
    }

    /// Fills the covariance of a set of rows, and the derivatives of each of its entries in
    /// their order. Each row has its noise, if `noise` gives what it adds to the kernel's.
    pub(crate) fn linearise_set(
        &self,
        rows: &[Located],
        set: &[u32],
        noise: impl Fn(u32) -> Option<f64>,
        covariance: &mut Packed,
        pairs: &mut Vec<Derivatives>,
    ) {
        pairs.resize(set.len() * (set.len() + 1) / 2, Derivatives::default());
        covariance.fill(set.len(), |i, j| {
            let own = if i == j { noise(set[i]) } else { None };
            let out = &mut pairs[i * (i + 1) / 2 + j];
            self.linearised(
                &rows[set[i] as usize],
                &rows[set[j] as usize],
                own.is_some(),
                out,
            ) + own.unwrap_or(0.0)
        });
    }

    /// Adds a multiple of some derivatives to [`Self::sums`].
    #[inline]
    pub(crate) fn accumulate(&self, sums: &mut [Partials], weight: f64, own: &Derivatives) {
        match own.classes {
            Classes::Whole(class) => sums[class].add(weight, &own.partials),
            Classes::Between(first, shares) => {
                for (k, share) in shares.into_iter().enumerate() {
                    sums[self.next_class(first, k)].add(weight * share, &own.partials);
                }
            }
        }
    }

    /// The pair's derivative along each tangent.
    #[inline]
    pub(crate) fn slopes_of(&self, own: &Derivatives, out: &mut [f64]) {
        out.fill(0.0);
        let (first, shares) = match &own.classes {
            Classes::Whole(class) => (*class, &[1.0][..]),
            Classes::Between(first, shares) => (*first, &shares[..]),
        };
        for &(tangent, part) in &self.moved {
            let partials = &own.partials.parts[part];
            if partials[0] == 0.0 {
                continue;
            }
            for (knot, share) in shares.iter().enumerate() {
                let numbers = self.tangent(tangent, self.next_class(first, knot), part);
                out[tangent] += share * dot(partials, numbers);
            }
        }
        if let Some(noise) = self.noise.as_ref().filter(|_| own.partials.noise != 0.0) {
            let each = out.iter_mut().zip(&noise.tangents);
            each.for_each(|(slope, tangent)| *slope += tangent[first % self.variables]);
        }
    }
}
