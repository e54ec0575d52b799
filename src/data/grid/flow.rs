//! A flow on a grid, and the paths along it.

use std::f64::consts::PI;

use serde::{Deserialize, Serialize};

use super::image::corner;
use crate::linalg::fourier::Torus;
use crate::mesh::Point;

/// The velocity at each cell, in cells a step.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Flow {
    pub shape: [usize; 2],
    #[serde(with = "crate::data::blocks")]
    pub velocities: Vec<Point>,
}

impl Flow {
    pub fn uniform(shape: [usize; 2], velocity: Point) -> Self {
        Self {
            shape,
            velocities: vec![velocity; shape[0] * shape[1]],
        }
    }

    /// The position of each node of a grid, along x first.
    pub fn nodes(shape: [usize; 2]) -> impl Iterator<Item = Point> {
        let [east, north] = shape.map(|n| (0..n as u32).map(f64::from));
        north.flat_map(move |y| east.clone().map(move |x| [x, y]))
    }

    pub fn mean(&self) -> Point {
        let count = self.velocities.len() as f64;
        [0, 1].map(|axis| self.velocities.iter().map(|v| v[axis]).sum::<f64>() / count)
    }

    /// The same velocities on a grid of this shape, whose cells are half as wide.
    pub fn doubled(&self, shape: [usize; 2]) -> Self {
        let mut velocities = Vec::with_capacity(shape[0] * shape[1]);
        Self::nodes(shape)
            .for_each(|[x, y]| velocities.push(self.at([x / 2.0 - 0.25, y / 2.0 - 0.25])));
        Self { shape, velocities }
    }

    /// The sum of some flows on one grid, times a factor.
    pub fn sum(flows: &[&Self], factor: f64) -> Self {
        let mut sum = Self::uniform(flows[0].shape, [0.0; 2]);
        for flow in flows {
            for (sum, own) in sum.velocities.iter_mut().zip(&flow.velocities) {
                *sum = [sum[0] + factor * own[0], sum[1] + factor * own[1]];
            }
        }
        sum
    }

    /// The least-squares slopes ∂v_i/∂s_j, by rows.
    pub fn gradient(&self) -> [f64; 4] {
        let [width, height] = self.shape;
        let offset = |cell: usize, axis: usize| {
            [cell % width, cell / width][axis] as f64 - ([width, height][axis] - 1) as f64 / 2.0
        };
        let slope = |i: usize, j: usize| {
            let cells = || self.velocities.iter().enumerate();
            cells().map(|(cell, v)| v[i] * offset(cell, j)).sum::<f64>()
                / cells()
                    .map(|(cell, _)| offset(cell, j).powi(2))
                    .sum::<f64>()
        };
        [slope(0, 0), slope(0, 1), slope(1, 0), slope(1, 1)]
    }

    /// The velocity at a position. Outside, it is that of the edge.
    #[inline(always)]
    pub fn at(&self, position: Point) -> Point {
        let ([x, y], [east, north]) = corner(self.shape, position);
        let cell = y * self.shape[0] + x;
        let between =
            |a: Point, b: Point, t: f64| [a[0] + t * (b[0] - a[0]), a[1] + t * (b[1] - a[1])];
        let along =
            |first: usize| between(self.velocities[first], self.velocities[first + 1], east);
        between(along(cell), along(cell + self.shape[0]), north)
    }

    /// Moves each position to where its parcel is this many steps later. That should be about
    /// one, forwards or backwards.
    pub fn carry(&self, positions: &mut [Point], time: f64) {
        let moved =
            |from: Point, time: f64, v: Point| [from[0] + time * v[0], from[1] + time * v[1]];
        // The midpoint rule: s ← s + v(s + v(s)/2).
        let middle = |&from: &Point| moved(from, 0.5 * time, self.at(from));
        let middles = Vec::from_iter(positions.iter().map(middle));
        for (position, middle) in positions.iter_mut().zip(middles) {
            *position = moved(*position, time, self.at(middle));
        }
    }

    /// The nearest flow with no divergence: (∂ψ/∂y, −∂ψ/∂x), for the stream
    /// function ψ whose differences between the nodes fit this flow best.
    pub fn without_divergence(&self) -> Self {
        let [width, height] = self.shape;
        let strides = [1, width];
        // Least squares gives Lψ = Dᵀg, for the differences D, the slopes g that
        // they should have, and Neumann's Laplacian L = DᵀD.
        let mut sources = vec![0.0; width * height];
        for (cell, node) in Self::nodes(self.shape).enumerate() {
            for axis in (0..2).filter(|&axis| node[axis] as usize + 1 < self.shape[axis]) {
                let next = cell + strides[axis];
                let across = self.velocities[cell][1 - axis] + self.velocities[next][1 - axis];
                let slope = [-0.5, 0.5][axis] * across;
                sources[cell] -= slope;
                sources[next] += slope;
            }
        }
        // Mirrored onto a torus, L has the eigenvalues 4 − 2 cos k_x − 2 cos k_y.
        let torus = Torus::new([2 * width, 2 * height]);
        let mirrored = |k: f64, n: usize| (k as usize).min(2 * n - 1 - k as usize);
        let source = |[x, y]: Point| sources[mirrored(y, height) * width + mirrored(x, width)];
        let mut waves = torus.forward(
            &Vec::from_iter(Self::nodes(torus.shape).map(source)),
            2 * width,
        );
        let cosine = |k: usize, n: usize| (PI * k as f64 / n as f64).cos();
        for (k, wave) in waves.iter_mut().enumerate().skip(1) {
            *wave /= 4.0
                - 2.0 * cosine(k / (2 * height), width)
                - 2.0 * cosine(k % (2 * height), height);
        }
        let stream = torus.inverse(waves, [0; 2], self.shape);
        let velocity = |(cell, node): (usize, Point)| {
            let [east, north] = [0, 1].map(|axis| {
                let back = usize::from(node[axis] > 0.0);
                let forth = usize::from(node[axis] as usize + 1 < self.shape[axis]);
                let rise =
                    stream[cell + forth * strides[axis]] - stream[cell - back * strides[axis]];
                rise / (back + forth) as f64
            });
            [north, -east]
        };
        Self {
            shape: self.shape,
            velocities: Self::nodes(self.shape).enumerate().map(velocity).collect(),
        }
    }
}
