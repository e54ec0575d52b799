//! One frame of a grid, as an array.

use crate::linalg::{dispatch, dot};
use crate::mesh::Point;

/// A value for each cell, along x first. NaN stands for a missing one.
#[derive(Clone, Debug)]
pub struct Image {
    pub shape: [usize; 2],
    pub values: Vec<f64>,
}

/// The cell at the lower left of the four around a position, and how far across
/// them that lies. A position outside is moved to the edge.
#[inline(always)]
pub fn corner(shape: [usize; 2], position: Point) -> ([usize; 2], Point) {
    let (x, east) = interval(shape[0], position[0]);
    let (y, north) = interval(shape[1], position[1]);
    ([x, y], [east, north])
}

/// The same along one axis.
#[inline(always)]
fn interval(nodes: usize, position: f64) -> (usize, f64) {
    let first = (position as i32).max(0).min(nodes as i32 - 2);
    (
        first as usize,
        (position - f64::from(first)).clamp(0.0, 1.0),
    )
}

/// Keys's weights for the four nodes around a point that lies the fraction t
/// from the second to the third.
#[inline]
fn cubic_weights(t: f64) -> [f64; 4] {
    let s = 1.0 - t;
    [
        -0.5 * t * s * s,
        1.0 + t * t * (1.5 * t - 2.5),
        1.0 + s * s * (1.5 * s - 2.5),
        -0.5 * s * t * t,
    ]
}

/// out_i = Σ_k weights_k values_(i + k stride), a register's worth at a time.
#[inline(always)]
fn weighted_sums(out: &mut [f64], weights: &[f64], values: &[f64], stride: usize) {
    const LANES: usize = 32;
    let (blocks, rest) = out.as_chunks_mut::<LANES>();
    let done = blocks.len() * LANES;
    for (number, block) in blocks.iter_mut().enumerate() {
        let mut sums = [0.0; LANES];
        for (k, weight) in weights.iter().enumerate() {
            let row = &values[number * LANES + k * stride..][..LANES];
            sums.iter_mut()
                .zip(row)
                .for_each(|(sum, value)| *sum += weight * value);
        }
        *block = sums;
    }
    rest.fill(0.0);
    for (k, weight) in weights.iter().enumerate() {
        let sums = rest.iter_mut().zip(&values[done + k * stride..]);
        sums.for_each(|(sum, value)| *sum += weight * value);
    }
}

impl Image {
    pub fn filled(shape: [usize; 2], value: f64) -> Self {
        Self {
            shape,
            values: vec![value; shape[0] * shape[1]],
        }
    }

    /// The image with this value at each position.
    pub fn from_fn(shape: [usize; 2], mut value: impl FnMut(Point) -> f64) -> Self {
        let mut values = Vec::with_capacity(shape[0] * shape[1]);
        for y in 0..shape[1] as u32 {
            values.extend((0..shape[0] as u32).map(|x| value([x.into(), y.into()])));
        }
        Self { shape, values }
    }

    pub fn map(&self, change: impl Fn(f64) -> f64) -> Self {
        Self {
            shape: self.shape,
            values: self.values.iter().map(|&value| change(value)).collect(),
        }
    }

    pub fn is_complete(&self) -> bool {
        !self
            .values
            .iter()
            .fold(false, |has_gap, value| has_gap | value.is_nan())
    }

    /// One where there is a value, and zero elsewhere.
    pub fn mask(&self) -> Self {
        self.map(|value| f64::from(!value.is_nan()))
    }

    /// The same with zeros for the missing values.
    pub fn zero_filled(&self) -> Self {
        self.map(|value| if value.is_nan() { 0.0 } else { value })
    }

    /// Whether there is a cell here, with a value.
    #[inline]
    pub fn has(&self, [x, y]: [isize; 2]) -> bool {
        let [width, height] = self.shape;
        (x as usize) < width
            && (y as usize) < height
            && !self.values[y as usize * width + x as usize].is_nan()
    }

    /// Whether a position lies in one of the cells.
    #[inline(always)]
    fn covers(&self, [x, y]: Point) -> bool {
        let within = |nodes: usize| -0.5..f64::from(nodes as i32) - 0.5;
        within(self.shape[0]).contains(&x) && within(self.shape[1]).contains(&y)
    }

    /// Bilinear interpolation, which is missing outside and beside a gap.
    #[inline(always)]
    pub fn linear(&self, position: Point) -> f64 {
        if !self.covers(position) {
            return f64::NAN;
        }
        let ([x, y], [east, north]) = corner(self.shape, position);
        let cell = y * self.shape[0] + x;
        let along = |first: usize| {
            self.values[first] + east * (self.values[first + 1] - self.values[first])
        };
        let below = along(cell);
        below + north * (along(cell + self.shape[0]) - below)
    }

    /// Cubic convolution, which blurs far less. Near a gap it is bilinear, and
    /// beside one it is the nearest cell's value.
    #[inline]
    pub fn cubic(&self, position: Point) -> f64 {
        let [width, height] = self.shape;
        let [x, y] = position.map(|x| x as i32);
        // Most positions have all of their 16 nodes, which then need no clamping.
        if (1..width as i32 - 2).contains(&x) && (1..height as i32 - 2).contains(&y) {
            let east = cubic_weights(position[0] - f64::from(x));
            let north = cubic_weights(position[1] - f64::from(y));
            let first = (y as usize - 1) * width + x as usize - 1;
            let mut columns = [0.0; 4];
            for (j, weight) in north.iter().enumerate() {
                let row = &self.values[first + j * width..][..4];
                (0..4).for_each(|i| columns[i] += weight * row[i]);
            }
            let value = dot(&east, &columns);
            if !value.is_nan() {
                return value;
            }
        }
        self.cubic_at_edge(position)
    }

    #[cold]
    fn cubic_at_edge(&self, position: Point) -> f64 {
        if !self.covers(position) {
            return f64::NAN;
        }
        let [width, height] = self.shape;
        let ([x, y], fractions) = corner(self.shape, position);
        let east = cubic_weights(fractions[0]);
        let north = cubic_weights(fractions[1]);
        let around = |k: usize, n: usize| [k.saturating_sub(1), k, k + 1, (k + 2).min(n - 1)];
        let columns = around(x, width);
        let rows = around(y, height);
        let along = |row: usize| -> f64 {
            (0..4)
                .map(|i| east[i] * self.values[row * width + columns[i]])
                .sum()
        };
        let value: f64 = (0..4).map(|j| north[j] * along(rows[j])).sum();
        if !value.is_nan() {
            return value;
        }
        let [right, up] = fractions.map(|fraction| usize::from(fraction >= 0.5));
        Some(self.linear(position))
            .filter(|value| !value.is_nan())
            .unwrap_or(self.values[(y + up) * width + x + right])
    }

    /// The image whose cells have this one's values at some positions.
    pub fn resampled(&self, positions: &[Point]) -> Self {
        Self {
            shape: self.shape,
            values: positions
                .iter()
                .map(|&position| self.cubic(position))
                .collect(),
        }
    }

    /// The mean of the values in each block of two by two cells.
    pub fn halved(&self) -> Self {
        let [width, height] = self.shape;
        let shape = self.shape.map(|cells| cells.div_ceil(2));
        let mut values = Vec::with_capacity(shape[0] * shape[1]);
        for y in (0..height).step_by(2) {
            let [below, above] =
                [y, (y + 1).min(height - 1)].map(|y| &self.values[y * width..][..width]);
            values.extend((0..width).step_by(2).map(|x| {
                let right = (x + 1).min(width - 1);
                (below[x] + below[right] + above[x] + above[right]) / 4.0
            }));
        }
        Self { shape, values }
    }

    /// For each cell, how many cells away the nearest gap or edge is, along the further axis.
    pub fn clearances(&self) -> Vec<u32> {
        let [width, height] = self.shape;
        let mut all = Vec::from_iter(
            self.values
                .iter()
                .map(|own| if own.is_nan() { 0 } else { u32::MAX }),
        );
        // Rosenfeld and Pfaltz's two sweeps. The second is the first on the image turned round.
        for _ in 0..2 {
            for (x, y) in (0..height).flat_map(|y| (0..width).map(move |x| (x, y))) {
                let cell = y * width + x;
                let nearest = match x == 0 || y == 0 || x + 1 == width {
                    true => 0,
                    false => all[cell - 1]
                        .min(all[cell - width - 1])
                        .min(all[cell - width])
                        .min(all[cell - width + 1]),
                };
                all[cell] = all[cell].min(nearest + 1);
            }
            all.reverse();
        }
        all
    }

    /// The convolution with a Gaussian of this standard deviation in cells,
    /// with zeros outside.
    pub fn convolved(&self, sd: f64) -> Self {
        let [width, height] = self.shape;
        let reach = (2.5 * sd).ceil() as usize;
        let mut weights: Vec<f64> = (0..=2 * reach)
            .map(|k| (-0.5 * (k.abs_diff(reach) as f64 / sd).powi(2)).exp())
            .collect();
        let total: f64 = weights.iter().sum();
        weights.iter_mut().for_each(|weight| *weight /= total);

        let mut result = Self::filled(self.shape, 0.0);
        let mut padded = vec![0.0; width + 2 * reach];
        for (y, out) in result.values.chunks_mut(width).enumerate() {
            let rows = y.saturating_sub(reach)..height.min(y + reach + 1);
            let within = &weights[rows.start + reach - y..][..rows.len()];
            let values = &self.values[rows.start * width..];
            dispatch(
                #[inline(always)]
                || {
                    weighted_sums(&mut padded[reach..][..width], within, values, width);
                    weighted_sums(out, &weights, &padded, 1);
                },
            );
        }
        result
    }

    /// The weighted mean of the values around each cell. Small gaps are filled,
    /// and large ones stay.
    pub fn blurred(&self, sd: f64) -> Self {
        const SUPPORT: f64 = 0.4;
        if self.is_complete() {
            // The weights within the grid are a product of those along each axis.
            let [east, north] = self
                .shape
                .map(|n| Self::filled([n, 1], 1.0).convolved(sd).values);
            let middle = Self::filled([1, 1], 1.0).convolved(sd).values[0];
            let mut result = self.convolved(sd);
            for (row, north) in result.values.chunks_mut(self.shape[0]).zip(north) {
                let sums = row.iter_mut().zip(&east);
                sums.for_each(|(sum, east)| *sum /= east * north / middle);
            }
            return result;
        }
        let mut result = self.zero_filled().convolved(sd);
        let weights = self.mask().convolved(sd);
        for ((sum, weight), own) in result
            .values
            .iter_mut()
            .zip(weights.values)
            .zip(&self.values)
        {
            *sum = if own.is_nan() && weight < SUPPORT {
                f64::NAN
            } else {
                *sum / weight
            };
        }
        result
    }
}
