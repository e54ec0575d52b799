//! A flow on a grid, and the paths along it.

use serde::{Deserialize, Serialize};

use super::image::{Image, corner};
use crate::mesh::Point;

/// The velocity at each cell, in cells a step.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Flow {
    pub shape: [usize; 2],
    pub velocities: Vec<Point>,
}

impl Flow {
    pub fn uniform(shape: [usize; 2], velocity: Point) -> Self {
        Self {
            shape,
            velocities: vec![velocity; shape[0] * shape[1]],
        }
    }

    pub fn mean(&self) -> Point {
        let count = self.velocities.len() as f64;
        [0, 1].map(|axis| self.velocities.iter().map(|v| v[axis]).sum::<f64>() / count)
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
    #[inline]
    pub fn at(&self, position: Point) -> Point {
        let ([x, y], [east, north]) = corner(self.shape, position);
        let cell = y * self.shape[0] + x;
        let between =
            |a: Point, b: Point, t: f64| [a[0] + t * (b[0] - a[0]), a[1] + t * (b[1] - a[1])];
        let along =
            |first: usize| between(self.velocities[first], self.velocities[first + 1], east);
        between(along(cell), along(cell + self.shape[0]), north)
    }

    /// Moves each position to where its parcel is this many steps later, or
    /// earlier.
    pub fn carry(&self, positions: &mut [Point], steps: isize) {
        let sign = steps.signum() as f64;
        let moved =
            |from: Point, time: f64, v: Point| [from[0] + time * v[0], from[1] + time * v[1]];
        let mut middles = Vec::new();
        for _ in 0..steps.unsigned_abs() {
            // The midpoint rule: s ← s + v(s + v(s)/2).
            middles.clear();
            middles.extend(
                positions
                    .iter()
                    .map(|&from| moved(from, 0.5 * sign, self.at(from))),
            );
            for (position, &middle) in positions.iter_mut().zip(&middles) {
                *position = moved(*position, sign, self.at(middle));
            }
        }
    }

    /// The value in an image of each cell's parcel, where that is this many
    /// steps later.
    pub fn aligned(&self, image: &Image, steps: isize) -> Image {
        if steps == 0 {
            return image.clone();
        }
        let [east, north] = self.shape.map(|n| (0..n as u32).map(f64::from));
        let mut positions = Vec::from_iter(north.flat_map(|y| east.clone().map(move |x| [x, y])));
        self.carry(&mut positions, steps);
        Image {
            shape: self.shape,
            values: positions
                .into_iter()
                .map(|position| image.cubic(position))
                .collect(),
        }
    }
}
