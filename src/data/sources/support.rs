//! The part of an image that stands for a place.
//!
//! A pixel is a noisy mean over its cell, and a weather model's smallest features are seldom in the
//! right place. So a predictor is a weighted mean of some views of its image:
//!
//! ```text
//! x(s, t) = w₀ x₀(s, t) + Σ_k w_(k+1) x̄(s − k d, t − k τ),
//! ```
//!
//! where x₀ is interpolated, x̄ is the mean of the pixels around, τ is the time between two images,
//! and d is their drift over it. The weights w are those that suit the readings best.

use nalgebra::{SMatrix, SVector};
use serde::{Deserialize, Serialize};

use crate::mesh::Point;

/// x₀, and x̄ in the image of the time and in the two before it.
pub const VIEWS: usize = 4;
/// Other views than x₀ must take this share off its squared errors. Each reads five times the pixels.
const WORTHWHILE: f64 = 0.03;
/// Chance takes this many readings' worth off them one time in a hundred.
const BY_CHANCE: f64 = 11.0;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Support {
    /// w, whose sum is one.
    pub weights: [f64; VIEWS],
    /// τ in steps, and d.
    pub interval: f64,
    pub drift: Point,
}

impl Default for Support {
    /// x₀ alone.
    fn default() -> Self {
        Self {
            weights: std::array::from_fn(|view| f64::from(view == 0)),
            interval: 1.0,
            drift: [0.0; 2],
        }
    }
}

impl Support {
    /// The same with one view alone.
    pub fn only(self, view: usize) -> Self {
        Self {
            weights: std::array::from_fn(|own| f64::from(own == view)),
            ..self
        }
    }

    /// The same with the weights of a least-squares fit to some readings, each beside its views and all
    /// about their means. No weight is negative, so a missing pixel can simply be left out.
    pub fn fitted(self, rows: &[([f64; VIEWS], f64)]) -> Self {
        let (mut gram, mut products, mut squares) =
            (SMatrix::<f64, VIEWS, VIEWS>::zeros(), SVector::zeros(), 0.0);
        for &(views, reading) in rows {
            let views = SVector::from(views);
            gram += views * views.transpose();
            products += views * reading;
            squares += reading * reading;
        }
        // The errors and the weights of the views whose bits are set, if their slopes have one sign.
        let of_subset = |bits: usize| {
            let used = SVector::<f64, VIEWS>::from_fn(|view, _| f64::from(bits >> view & 1 == 1));
            let normal = gram.component_mul(&(used * used.transpose()))
                + SMatrix::from_diagonal(&used.map(|own| 1.0 - own));
            let slopes = normal.cholesky()?.solve(&products.component_mul(&used));
            let weights = slopes / slopes.sum();
            let is_current = weights[0] + weights[1] > 0.0;
            (is_current && weights.min() >= 0.0)
                .then(|| (squares - slopes.dot(&products), weights.into()))
        };
        let plain = of_subset(1).map_or(squares, |own| own.0);
        let needed = WORTHWHILE.max(BY_CHANCE / rows.len() as f64);
        let best = (2..1 << VIEWS)
            .filter_map(of_subset)
            .min_by(|a, b| a.0.total_cmp(&b.0));
        best.filter(|own| own.0 < (1.0 - needed) * plain)
            .map_or_else(Self::default, |(_, weights)| Self { weights, ..self })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::{gaussian, stream};

    /// Independent errors are best weighed by their precisions, whatever the image's sign.
    #[test]
    fn views_are_weighed_by_their_precisions() {
        let mut random = stream(0, 0);
        let mut rows = |sds: [f64; VIEWS]| {
            let row = |_| {
                let truth = gaussian(&mut random);
                (
                    sds.map(|sd| sd * gaussian(&mut random) - truth),
                    truth + 0.1 * gaussian(&mut random),
                )
            };
            Vec::from_iter((0..4000).map(row))
        };
        let found = Support::default()
            .fitted(&rows([0.4, 0.2, 0.4, 50.0]))
            .weights;
        for (found, expected) in found.into_iter().zip([1.0, 4.0, 1.0, 0.0]) {
            assert!((found - expected / 6.0).abs() < 0.03, "{found}");
        }
        assert_eq!(
            Support::default().fitted(&rows([0.01, 1.0, 1.0, 1.0])),
            Support::default()
        );
    }
}
