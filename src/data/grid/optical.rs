//! The flow that carries each image to the next, by Lucas and Kanade's least squares, from coarse
//! to fine (Bouguet, 2000).

use faer::c64;
use nalgebra::{Matrix2, SMatrix, SVector, Vector2};

use super::Flow;
use super::image::Image;
use crate::linalg::fourier::{Torus, fast_length};
use crate::linalg::moments;
use crate::mesh::Point;

/// Images are halved while that leaves this many cells along each side, which still show a pattern.
const COARSEST: usize = 20;
/// The blur of each level, in its own cells, so that differences stand for gradients.
const BLUR: f64 = 0.7;
/// From each level to the next coarser one, the window covers this many times the distance.
const WIDENING: f64 = 1.5;
/// The weight of the coarser level's flow, over the mean weight of the images. It rules
/// where they have no texture.
const RIDGE: f64 = 0.05;

/// An image and the next.
#[derive(Clone)]
pub struct Pair {
    pub images: [Image; 2],
    /// The steps between them, which is one unless the scans are uneven.
    pub duration: f64,
}

fn each_image(pairs: &[Pair], change: impl Fn(&Image) -> Image) -> Vec<Pair> {
    let changed = |pair: &Pair| Pair {
        images: pair.images.each_ref().map(&change),
        ..*pair
    };
    pairs.iter().map(changed).collect()
}

/// The pairs at each level, from the finest.
fn pyramid(pairs: &[Pair]) -> Vec<Vec<Pair>> {
    // A wider blur fills scattered gaps.
    let finest = each_image(pairs, |own| {
        own.blurred(if own.is_complete() { BLUR } else { 1.5 })
    });
    let coarser = |level: &Vec<Pair>| {
        let has_room = level[0].images[0]
            .shape
            .iter()
            .all(|&cells| cells >= 2 * COARSEST);
        has_room.then(|| each_image(level, |own| own.halved().blurred(BLUR)))
    };
    std::iter::successors(Some(finest), coarser).collect()
}

/// The velocity, up to a quarter of the grid in a step, at which the images'
/// details agree best.
fn best_shift(pairs: &[Pair]) -> Point {
    let shape = pairs[0].images[0].shape;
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
    for [earlier, later] in pairs.iter().map(|pair| &pair.images) {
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
    let duration = moments(pairs.iter().map(|pair| pair.duration)).0;
    best.map_or([0.0; 2], |(lag, _)| {
        lag.map(|cells| cells as f64 / duration)
    })
}

/// At each cell, the xx, xy and yy entries of Σ g gᵀ, then Σ g e. Here g is the
/// gradient, and e = g·v for the true flow v, to first order about this one.
fn normal_equations(pairs: &[Pair], flow: &Flow) -> [Image; 5] {
    let shape @ [width, height] = flow.shape;
    let mut sums = [(); 5].map(|()| Image::filled(shape, 0.0));
    let [mut means, mut changes] = [(); 2].map(|()| vec![0.0; width * height]);
    for Pair {
        images: [earlier, later],
        duration,
    } in pairs
    {
        // Both images are carried to the middle of the step.
        Flow::nodes(shape).enumerate().for_each(|(cell, [x, y])| {
            let [east, north] = flow.velocities[cell].map(|speed| speed * duration / 2.0);
            let before = earlier.linear([x - east, y - north]);
            let after = later.linear([x + east, y + north]);
            (means[cell], changes[cell]) = ((before + after) / 2.0, before - after);
        });
        let [xx, xy, yy, xe, ye] = sums.each_mut().map(|sum| &mut sum.values[..]);
        for row in 1..height - 1 {
            for cell in row * width + 1..(row + 1) * width - 1 {
                let x = duration * (means[cell + 1] - means[cell - 1]) / 2.0;
                let y = duration * (means[cell + width] - means[cell - width]) / 2.0;
                let v = flow.velocities[cell];
                let e = changes[cell] + x * v[0] + y * v[1];
                if !e.is_nan() {
                    xx[cell] += x * x;
                    xy[cell] += x * y;
                    yy[cell] += y * y;
                    xe[cell] += x * e;
                    ye[cell] += y * e;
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

/// The mean of each of the normal equations' entries over the grid, and the ridge that suits them.
fn overall(sums: &[Image; 5]) -> ([f64; 5], f64) {
    let means = sums
        .each_ref()
        .map(|sum| sum.values.iter().sum::<f64>() / sum.values.len() as f64);
    (means, RIDGE * (means[0] + means[2]) / 2.0)
}

/// One velocity after two Gauss-Newton steps from another.
fn refined_velocity(pairs: &[Pair], start: Point) -> Point {
    (0..2).fold(start, |velocity, _| {
        let flow = Flow::uniform(pairs[0].images[0].shape, velocity);
        let (means, ridge) = overall(&normal_equations(pairs, &flow));
        solved(means, ridge, velocity)
    })
}

/// The solution at each cell of the normal equations, pooled over a Gaussian window.
fn pooled(sums: &[Image; 5], window: f64, ridge: f64, prior: &Flow) -> Flow {
    let sums = sums.each_ref().map(|sum| sum.convolved(window));
    let mut flow = prior.clone();
    for (cell, velocity) in flow.velocities.iter_mut().enumerate() {
        *velocity = solved(
            sums.each_ref().map(|sum| sum.values[cell]),
            ridge,
            *velocity,
        );
    }
    flow
}

/// A flow after a Gauss-Newton step. The window spans several cells, so the step is taken on the halved grid, which is the `prior`'s.
fn refined_flow(pairs: &[Pair], flow: &Flow, prior: &Flow, window: f64) -> Flow {
    let sums = normal_equations(pairs, flow).map(|sum| sum.halved());
    let (_, ridge) = overall(&sums);
    pooled(&sums, window / 2.0, ridge, prior).doubled(flow.shape)
}

/// The one velocity that suits some pairs best. There must be a pair.
pub fn uniform(pairs: &[Pair]) -> Point {
    let levels = pyramid(pairs);
    let (coarsest, finer) = levels.split_last().expect("there is a level");
    let first = refined_velocity(coarsest, best_shift(coarsest));
    finer.iter().rfold(first, |coarse, level| {
        refined_velocity(level, coarse.map(|speed| 2.0 * speed))
    })
}

/// A flow that varies over a window of this standard deviation, in cells.
pub fn varying(pairs: &[Pair], window: f64) -> Flow {
    let levels = pyramid(pairs);
    let shape = |level: usize| levels[level][0].images[0].shape;
    let top = levels.len() - 1;
    let window = |level: usize| window * (WIDENING / 2.0).powi(level as i32);
    let usual = refined_velocity(&levels[top], best_shift(&levels[top]));
    let prior = Flow::uniform(shape(top).map(|cells| cells.div_ceil(2)), usual);
    let mut flow = Flow::uniform(shape(top), usual);
    for _ in 0..2 {
        flow = refined_flow(&levels[top], &flow, &prior, window(top));
    }
    for level in (0..top).rev() {
        let prior = Flow::sum(&[&flow], 2.0);
        flow = refined_flow(
            &levels[level],
            &prior.doubled(shape(level)),
            &prior,
            window(level),
        );
    }
    flow
}

/// The same with no pyramid, if there is a pair: each step is taken on the whole grid, at a
/// narrower blur. It is what a tracked flow means in a model file before version 6.
pub fn at_one_scale(pairs: &[Pair], window: f64) -> Option<Flow> {
    let shape = pairs.first()?.images[0].shape;
    let [wide, narrow] = [2.0, 1.0].map(|sd| each_image(pairs, |own| own.blurred(sd)));
    let usual = refined_velocity(&wide, best_shift(pairs));
    let mut flow = Flow::uniform(shape, usual);
    for pairs in [&wide, &narrow, &narrow] {
        let sums = normal_equations(pairs, &flow);
        let (_, ridge) = overall(&sums);
        flow = pooled(&sums, window, ridge, &Flow::uniform(shape, usual));
    }
    Some(flow)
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
        let sums = normal_equations(&each_image(pairs, |own| own.blurred(1.0)), near);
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

/// The variance of what a flow leaves of the later image, which may be several steps on. The images
/// are blurred first, or the blur of interpolation would pass for skill.
pub fn mismatch(pair: &Pair, flow: &Flow) -> f64 {
    let [earlier, later] = pair.images.each_ref().map(|image| image.blurred(1.0));
    let mut departures = Vec::from_iter(Flow::nodes(flow.shape));
    let parts = pair.duration.round().max(1.0);
    (0..parts as usize).for_each(|_| flow.carry(&mut departures, -pair.duration / parts));
    let carried = earlier.resampled(&departures);
    let errors = later.values.iter().zip(&carried.values).map(|(a, b)| a - b);
    moments(errors.filter(|error| !error.is_nan())).1.powi(2)
}
