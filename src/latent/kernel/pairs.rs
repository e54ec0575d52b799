//! The covariance of two readings at any times, and its derivatives.

use super::form::Pair;
use super::separation::{Located, Separation};
use super::{Kernel, Numbers, Partials};

/// The classes that a pair's numbers come from.
#[derive(Clone, Copy)]
enum Classes {
    Whole(usize),
    /// The first of four knots in the lag, and their weights.
    Between(usize, [f64; 4]),
}

/// The derivatives of one pair's covariance.
pub struct Derivatives {
    classes: Classes,
    partials: Partials,
}

impl Kernel {
    #[inline(always)]
    fn pair<'a>(&self, a: &'a Located, b: &'a Located) -> (Pair<'a>, Classes) {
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
        (pair, classes)
    }

    /// The class of a further knot.
    #[inline(always)]
    fn next_class(&self, first: usize, knots: usize) -> usize {
        first + knots * self.variables * self.variables
    }

    /// One part's numbers between four knots.
    #[inline(always)]
    fn interpolated(&self, first: usize, weights: [f64; 4], part: usize) -> Numbers {
        let [a, b, c, d] =
            [0, 1, 2, 3].map(|k| &self.entries(self.next_class(first, k))[part].numbers);
        std::array::from_fn(|k| {
            weights[0] * a[k] + weights[1] * b[k] + weights[2] * c[k] + weights[3] * d[k]
        })
    }

    /// The covariance of two rows or targets of one run, without the noise.
    #[inline]
    pub(crate) fn covariance(&self, a: &Located, b: &Located) -> f64 {
        let (pair, classes) = self.pair(a, b);
        let (Classes::Whole(first) | Classes::Between(first, _)) = classes;
        // C(h, u) = Σ amplitude × f(ρ), over the parts that both sites read.
        let mut covariance = 0.0;
        for (part, entry) in self.entries(first).iter().enumerate() {
            if pair.reads(entry.term) {
                let numbers = match classes {
                    Classes::Whole(_) => entry.numbers,
                    Classes::Between(_, weights) => self.interpolated(first, weights, part),
                };
                covariance += entry.form.covariance(&numbers, &pair);
            }
        }
        covariance
    }

    /// The same with its derivatives. It has the noise if they are the `same` reading.
    #[inline]
    pub(crate) fn linearised(&self, a: &Located, b: &Located, same: bool) -> (f64, Derivatives) {
        let (pair, classes) = self.pair(a, b);
        let (Classes::Whole(first) | Classes::Between(first, _)) = classes;
        let mut covariance = if same { self.noise(&a.site) } else { 0.0 };
        let mut partials = Partials::zeros(self.parts, f64::from(same));
        for (part, entry) in self.entries(first).iter().enumerate() {
            if pair.reads(entry.term) {
                let numbers = match classes {
                    Classes::Whole(_) => entry.numbers,
                    Classes::Between(_, weights) => self.interpolated(first, weights, part),
                };
                partials.parts[part] = entry.form.partials(&numbers, &pair);
                covariance += numbers[0] * partials.parts[part][0];
            }
        }
        (covariance, Derivatives { classes, partials })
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

    /// The pair's derivative along one tangent.
    #[inline]
    pub(crate) fn slope_of(&self, own: &Derivatives, tangent: usize) -> f64 {
        match own.classes {
            Classes::Whole(class) => self.slope(&own.partials, class, tangent),
            Classes::Between(first, shares) => {
                let at_knot =
                    |k: usize| self.slope(&own.partials, self.next_class(first, k), tangent);
                (0..4).map(|k| shares[k] * at_knot(k)).sum()
            }
        }
    }
}
