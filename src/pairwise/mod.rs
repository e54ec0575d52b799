//! Pairwise likelihoods: the weighted sum of the log-densities of all pairs of
//! readings within cut-offs in space and time.

mod laws;
mod pairs;

use faer::Mat;
use rayon::prelude::*;

pub use laws::{censored, gaussian};
pub use pairs::{Cutoffs, Group, Pairs};

use crate::data::{Series, Site};
use crate::linalg::{dense, dot};

/// A reading, on the scale that its law works in.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Reading {
    pub value: f64,
    /// It is known only to lie at or below `value`.
    pub censored: bool,
    /// A known error variance.
    pub variance: f64,
    /// What a change of scale adds to the log-density.
    pub offset: f64,
}

/// The reading of each row.
pub enum Readings<'a> {
    /// Values alone, which are the most usual and take the least room.
    Plain(&'a [f64]),
    Full(Vec<Reading>),
}

impl Readings<'_> {
    pub fn count(&self) -> usize {
        match self {
            Self::Plain(values) => values.len(),
            Self::Full(readings) => readings.len(),
        }
    }

    #[inline]
    pub fn at(&self, row: usize) -> Reading {
        match self {
            Self::Plain(values) => Reading {
                value: values[row],
                ..Reading::default()
            },
            Self::Full(readings) => readings[row],
        }
    }
}

/// What the law of a pair depends on.
pub type Numbers = [f64; 3];

type Between<'a> = dyn Fn(&Site, &Site, usize, &mut [Numbers]) -> Numbers + Sync + 'a;

/// The law of pairs at some parameters.
pub struct Law<'a> {
    pub tangents: usize,
    /// The numbers for (later site, earlier site, lag). Their slopes along each
    /// tangent go in the last argument.
    pub between: Box<Between<'a>>,
    /// The log-density of a later and an earlier reading, and its gradient in
    /// the numbers.
    pub log_density: fn(&Numbers, &Reading, &Reading) -> (f64, Numbers),
}

/// What a pass over the pairs finds, beside the value and the gradient.
#[derive(Clone, Copy, PartialEq)]
pub enum Extra {
    Nothing,
    /// The sum of each pair's squared score, which estimates minus the Hessian.
    Sensitivity,
    /// The gradient of each block of time, as a column.
    Blocks,
}

pub struct Totals {
    pub value: f64,
    pub gradient: Vec<f64>,
    pub extra: Mat<f64>,
}

impl Pairs {
    pub fn totals(&self, series: &Series, readings: &Readings, law: &Law, extra: Extra) -> Totals {
        let count = law.tangents;
        let columns = [0, count, self.blocks.count()][extra as usize];
        let zeros = || Totals {
            value: 0.0,
            gradient: vec![0.0; count],
            extra: Mat::zeros(count, columns),
        };
        let lot = |groups: &[Group]| {
            let mut totals = zeros();
            let mut slopes = vec![[0.0; 3]; count];
            for group in groups {
                let [later, earlier] = group.sites.map(|site| &series.sites[site as usize]);
                let numbers = (law.between)(later, earlier, group.lag as usize, &mut slopes);
                let weight = self.weight(series, group);
                let mut score = [0.0; 3];
                let mut squares = [[0.0; 3]; 3];
                let block = |member: &pairs::Member| {
                    if extra == Extra::Blocks {
                        self.blocks.of(member.rows[0])
                    } else {
                        0
                    }
                };
                for members in group.members.chunk_by(|a, b| block(a) == block(b)) {
                    let before = score;
                    for member in members {
                        let [a, b] = member.rows.map(|row| readings.at(row as usize));
                        let times = weight * f64::from(member.times);
                        let (value, own) = (law.log_density)(&numbers, &a, &b);
                        // ℓ = Σ w log p(a, b). In the three numbers, the score
                        // is Σ w g and its squares are Σ w g gᵀ, for
                        // g = ∇ log p.
                        totals.value += times * (value + a.offset + b.offset);
                        for i in 0..3 {
                            score[i] += times * own[i];
                            (0..3).for_each(|j| squares[i][j] += times * own[i] * own[j]);
                        }
                    }
                    if extra == Extra::Blocks {
                        let gained: Numbers = std::array::from_fn(|i| score[i] - before[i]);
                        let column = totals.extra.col_as_slice_mut(block(&members[0]));
                        column
                            .iter_mut()
                            .zip(&slopes)
                            .for_each(|(sum, slope)| *sum += dot(slope, &gained));
                    }
                }
                // ∂ℓ/∂θ_k = d_kᵀ Σ w g, where d_k is the numbers' slope in θ_k.
                totals
                    .gradient
                    .iter_mut()
                    .zip(&slopes)
                    .for_each(|(sum, slope)| *sum += dot(slope, &score));
                for (k, slope) in slopes
                    .iter()
                    .enumerate()
                    .filter(|entry| extra == Extra::Sensitivity && *entry.1 != [0.0; 3])
                {
                    // H_lk = d_lᵀ (Σ w g gᵀ) d_k.
                    let bent = squares.map(|row| dot(&row, slope));
                    totals
                        .extra
                        .col_as_slice_mut(k)
                        .iter_mut()
                        .zip(&slopes)
                        .for_each(|(sum, other)| *sum += dot(other, &bent));
                }
            }
            totals
        };
        // The lots are fixed, so that the sums do not depend on the threads.
        let lots: Vec<Totals> = self
            .groups
            .par_chunks(self.groups.len().div_ceil(64))
            .map(lot)
            .collect();
        lots.into_iter().fold(zeros(), |mut sum, lot| {
            sum.gradient
                .iter_mut()
                .zip(&lot.gradient)
                .for_each(|(to, from)| *to += from);
            Totals {
                value: sum.value + lot.value,
                extra: sum.extra + lot.extra,
                ..sum
            }
        })
    }
}

/// The sample covariance of some columns.
pub fn covariance(columns: &Mat<f64>) -> Mat<f64> {
    let count = columns.ncols() as f64;
    let means: Vec<f64> = columns.row_iter().map(|row| row.sum() / count).collect();
    let centred = Mat::from_fn(columns.nrows(), columns.ncols(), |i, j| {
        (columns[(i, j)] - means[i]) / (count - 1.0).max(1.0).sqrt()
    });
    dense::product(centred.as_ref(), centred.transpose())
}
