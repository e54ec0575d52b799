//! The flow that carries each image to the next, by Lucas and Kanade's least
//! squares.

use faer::c64;
use nalgebra::{Matrix2, SMatrix, SVector, Vector2};

use super::Flow;
use super::image::Image;
use crate::linalg::fourier::{Torus, fast_length};
use crate::linalg::moments;
use crate::mesh::Point;

/// The blur of the images at each Gauss-Newton step, in cells. A step can mend
/// an error of about that size.
const UNIFORM_BLURS: [f64; 2] = [2.0, 2.0];
const LOCAL_BLURS: [f64; 3] = [2.0, 1.0, 1.0];
/// The weight of the prior flow, over the mean weight of the images. It rules
/// where they have no texture.
const RIDGE: f64 = 0.05;

/// An image, and the one a step later.
pub type Pair = [Image; 2];

fn blurred(pairs: &[Pair], sd: f64) -> Vec<Pair> {
    let both = |pair: &Pair| pair.each_ref().map(|image| image.blurred(sd));
    pairs.iter().map(both).collect()
}

/// The shift in whole cells, up to a quarter of the grid, at which the images'
/// details agree best.
fn best_shift(pairs: &[Pair]) -> Point {
    let shape = pairs[0][0].shape;
    let torus = Torus::new(shape.map(|n| fast_length(n + n / 4)));
    let details = |image: &Image| {
        let mut rest = image.blurred(4.0);
        rest.values
            .iter_mut()
            .zip(&image.values)
            .for_each(|(smooth, value)| *smooth = value - *smooth);
        torus.forward(&rest.zero_filled().values, shape[0])
    };
    // Σ_s later(s + h) earlier(s) has the spectrum L(k) conj E(k).
    let mut cross = vec![c64::default(); torus.waves()];
    for [earlier, later] in pairs {
        for ((sum, later), earlier) in cross.iter_mut().zip(details(later)).zip(details(earlier)) {
            *sum += later * earlier.conj();
        }
    }
    let products = torus.inverse(cross, [0; 2], torus.shape);
    let is_near = |(lag, _): &([isize; 2], f64)| {
        (0..2).all(|axis| 4 * lag[axis].unsigned_abs() <= shape[axis])
    };
    let near = torus.lags().zip(products).filter(is_near);
    let best = near.reduce(|best, next| if next.1 > best.1 { next } else { best });
    best.map_or([0.0; 2], |(lag, _)| lag.map(|cells| cells as f64))
}

/// At each cell, the xx, xy and yy entries of Σ g gᵀ, then Σ g e. Here g is the
/// gradient, and e = g·v for the true flow v, to first order about this one.
fn normal_equations(pairs: &[Pair], flow: &Flow) -> [Image; 5] {
    let shape @ [width, height] = flow.shape;
    let mut sums = [(); 5].map(|()| Image::filled(shape, 0.0));
    for pair in pairs {
        // Both images are carried to the middle of the step.
        let [earlier, later] = [(&pair[0], -0.5), (&pair[1], 0.5)].map(|(image, time)| {
            let carried = |[x, y]: Point| {
                let v = flow.velocities[y as usize * width + x as usize];
                image.linear([x + time * v[0], y + time * v[1]])
            };
            Image::from_fn(shape, carried).values
        });
        let mean = |cell: usize| 0.5 * (earlier[cell] + later[cell]);
        for cell in (1..height - 1).flat_map(|y| y * width + 1..(y + 1) * width - 1) {
            let [x, y] = [1, width].map(|stride| 0.5 * (mean(cell + stride) - mean(cell - stride)));
            let v = flow.velocities[cell];
            let e = earlier[cell] - later[cell] + x * v[0] + y * v[1];
            if !e.is_nan() {
                for (sum, term) in sums.iter_mut().zip([x * x, x * y, y * y, x * e, y * e]) {
                    sum.values[cell] += term;
                }
            }
        }
    }
    sums
}

/// (Σ g gᵀ + ridge I)⁻¹ (Σ g e + ridge × prior).
fn solved([xx, xy, yy, east, north]: [f64; 5], ridge: f64, prior: Point) -> Point {
    let [xx, yy] = [xx + ridge, yy + ridge];
    let [east, north] = [east + ridge * prior[0], north + ridge * prior[1]];
    let determinant = xx * yy - xy * xy;
    let v = [
        (yy * east - xy * north) / determinant,
        (xx * north - xy * east) / determinant,
    ];
    if v.iter().all(|x| x.is_finite()) {
        v
    } else {
        prior
    }
}

/// The flow after a Gauss-Newton step for each blur. The errors are pooled over
/// a Gaussian window of this standard deviation, or else over the whole grid.
fn refined(pairs: &[Pair], prior: Point, blurs: &[f64], window: Option<f64>) -> Flow {
    let shape = pairs[0][0].shape;
    let mut flow = Flow::uniform(shape, prior);
    for same in blurs.chunk_by(|a, b| a == b) {
        let pairs = blurred(pairs, same[0]);
        for _ in same {
            let sums = normal_equations(&pairs, &flow);
            let means = sums
                .each_ref()
                .map(|sum| sum.values.iter().sum::<f64>() / sum.values.len() as f64);
            let ridge = RIDGE * 0.5 * (means[0] + means[2]);
            let Some(window) = window else {
                flow = Flow::uniform(shape, solved(means, ridge, flow.velocities[0]));
                continue;
            };
            let sums = sums.map(|sum| sum.convolved(window));
            for (cell, velocity) in flow.velocities.iter_mut().enumerate() {
                *velocity = solved(sums.each_ref().map(|sum| sum.values[cell]), ridge, prior);
            }
        }
    }
    flow
}

/// The one velocity that suits some pairs best. There must be a pair.
pub fn uniform(pairs: &[Pair]) -> Point {
    refined(pairs, best_shift(pairs), &UNIFORM_BLURS, None).velocities[0]
}

/// A flow that varies over a window of this standard deviation, in cells.
pub fn varying(pairs: &[Pair], window: f64) -> Flow {
    refined(pairs, uniform(pairs), &LOCAL_BLURS, Some(window))
}

/// The least squares for a flow v = Φ b that is linear in K coefficients.
pub struct Regression<const K: usize> {
    gram: SMatrix<f64, K, K>,
    moment: SVector<f64, K>,
}

impl<const K: usize> Regression<K> {
    pub fn new() -> Self {
        Self {
            gram: SMatrix::zeros(),
            moment: SVector::zeros(),
        }
    }

    /// Adds some pairs, by one Gauss-Newton step from a flow near theirs.
    /// `basis` gives the columns of Φ at a cell.
    pub fn add(&mut self, pairs: &[Pair], near: &Flow, basis: impl Fn(usize) -> [Point; K]) {
        let sums = normal_equations(&blurred(pairs, 1.0), near);
        // Σ Φᵀ (g gᵀ) Φ b = Σ Φᵀ g e.
        for cell in 0..near.velocities.len() {
            let [xx, xy, yy, east, north] = sums.each_ref().map(|sum| sum.values[cell]);
            let basis = SMatrix::<f64, 2, K>::from(basis(cell));
            self.gram += basis.transpose() * Matrix2::new(xx, xy, xy, yy) * basis;
            self.moment += basis.transpose() * Vector2::new(east, north);
        }
    }

    /// b, if the images determine it.
    pub fn coefficients(&self) -> Option<SVector<f64, K>> {
        Some(self.gram.cholesky()?.solve(&self.moment))
    }
}

/// The flow v(s) = Φ(s) b that suits some pairs best. The position s is from the
/// grid's middle, over its longer side.
fn linear<const K: usize>(
    pairs: &[Pair],
    window: f64,
    basis: impl Fn(Point) -> [Point; K],
) -> Flow {
    let mut flow = varying(pairs, window);
    let [width, height] = flow.shape;
    let scaled = |k: usize, n: usize| (k as f64 - n as f64 / 2.0) / width.max(height) as f64;
    let basis = |cell: usize| basis([scaled(cell % width, width), scaled(cell / width, height)]);
    let mut regression = Regression::new();
    regression.add(pairs, &flow, basis);
    let Some(coefficients) = regression.coefficients() else {
        return Flow::uniform(flow.shape, flow.mean());
    };
    for (cell, velocity) in flow.velocities.iter_mut().enumerate() {
        *velocity = (SMatrix::<f64, 2, K>::from(basis(cell)) * coefficients).into();
    }
    flow
}

/// The best flow that is affine in the position.
pub fn affine(pairs: &[Pair], window: f64) -> Flow {
    linear(pairs, window, |[x, y]| {
        [
            [1.0, 0.0],
            [0.0, 1.0],
            [x, 0.0],
            [y, 0.0],
            [0.0, x],
            [0.0, y],
        ]
    })
}

/// The same with no divergence.
pub fn traceless(pairs: &[Pair], window: f64) -> Flow {
    linear(pairs, window, |[x, y]| {
        [[1.0, 0.0], [0.0, 1.0], [x, -y], [y, 0.0], [0.0, x]]
    })
}

/// The variance of what a flow leaves of the later image. The images are
/// blurred first, or the blur of interpolation would pass for skill.
pub fn mismatch(pair: &Pair, flow: &Flow) -> f64 {
    let [earlier, later] = pair.each_ref().map(|image| image.blurred(1.0));
    let mut departures = Vec::from_iter(Flow::nodes(flow.shape));
    flow.carry(&mut departures, -1.0);
    let carried = earlier.resampled(&departures);
    let errors = later.values.iter().zip(&carried.values).map(|(a, b)| a - b);
    moments(errors.filter(|error| !error.is_nan())).1.powi(2)
}
