//! Tensor products of uniform B-splines over a box. Outside it they keep their
//! values at its edge.

use faer::Mat;

use crate::linalg::Real;
use crate::mesh::{Bounds, Point};

/// The splines that are not zero at one point, each with its value there.
pub type Row = Vec<(usize, f64)>;

/// Σ coefficient × value.
pub fn combine<T: Real>(row: &Row, coefficients: &[T]) -> T {
    row.iter().fold(T::default(), |sum, &(k, value)| {
        sum + coefficients[k] * value
    })
}

#[derive(Clone, Copy)]
pub struct Splines {
    pub bounds: Bounds,
    /// The number along each axis, from 3. They are cubic from 4.
    pub count: usize,
}

/// The B-spline of this degree on the knots 0, 1, ..., degree + 1.
fn cardinal(degree: usize, x: f64) -> f64 {
    let n = degree as f64;
    // B_n(x) = (x B_(n−1)(x) + (n + 1 − x) B_(n−1)(x − 1)) / n.
    match degree {
        0 => f64::from((0.0..1.0).contains(&x)),
        _ => (x * cardinal(degree - 1, x) + (n + 1.0 - x) * cardinal(degree - 1, x - 1.0)) / n,
    }
}

impl Splines {
    /// The box's sides, in which a short one counts as a tenth of the diagonal.
    fn sides(self) -> [f64; 2] {
        self.bounds.sides().map(|side| {
            side.max(self.bounds.diagonal() / 10.0)
                .max(f64::MIN_POSITIVE)
        })
    }

    /// The values at a point or, along an axis, their slopes times the mean
    /// spacing of the knots.
    pub fn row(self, point: Point, slope: Option<usize>) -> Row {
        let degree = (self.count - 1).min(3);
        let sides = self.sides();
        let [across, up] = [0, 1].map(|axis| {
            let share =
                (0.5 + (point[axis] - self.bounds.centre()[axis]) / sides[axis]).clamp(0.0, 1.0);
            let x = |k: usize| share * (self.count - degree) as f64 + degree as f64 - k as f64;
            let value = |k: usize| match slope == Some(axis) {
                true => {
                    // B_n′(x) = B_(n−1)(x) − B_(n−1)(x − 1).
                    (cardinal(degree - 1, x(k)) - cardinal(degree - 1, x(k) - 1.0))
                        * (sides[1 - axis] / sides[axis]).sqrt()
                }
                false => cardinal(degree, x(k)),
            };
            (0..self.count)
                .filter(|&k| 0.0 < x(k) && x(k) < degree as f64 + 1.0)
                .map(|k| (k, value(k)))
                .collect::<Row>()
        });
        // The value of spline (i, j) is B_i(x) B_j(y).
        up.iter()
            .flat_map(|&(j, b)| {
                across
                    .iter()
                    .map(move |&(i, a)| (j * self.count + i, a * b))
            })
            .collect()
    }

    /// The sum of the squares of all differences of this order, for `copies`
    /// surfaces one after another. A ridge, as weak as the smoothest wave's
    /// penalty, leaves polynomials to the model's other terms.
    pub fn penalty(self, order: usize, copies: usize) -> Mat<f64> {
        let m = self.count;
        let [width, height] = self.sides();
        let choose = |n: usize, k: usize| {
            (0..k)
                .map(|i| (n - i) as f64 / (i + 1) as f64)
                .product::<f64>()
        };
        // Δ_pᵀΔ_p, where a row of the difference matrix Δ_p of order p holds
        // (−1)^k C(p, k) for k = 0 to p.
        let gram = |order: usize| {
            let entry = |row: usize, k: usize| {
                k.checked_sub(row)
                    .filter(|&k| k <= order)
                    .map_or(0.0, |k| choose(order, k) * (-1.0_f64).powi(k as i32))
            };
            Mat::from_fn(m, m, |i, j| {
                (0..m.saturating_sub(order))
                    .map(|row| entry(row, i) * entry(row, j))
                    .sum::<f64>()
            })
        };
        let grams: Vec<Mat<f64>> = (0..=order).map(gram).collect();
        // ¼ (π/m)^(2p).
        let ridge = 0.25 * (std::f64::consts::PI / m as f64).powi(2 * order as i32);
        Mat::from_fn(copies * m * m, copies * m * m, |k, l| {
            // Σ_e C(p, e) (height/width)^(2e−p) Δ_(p−e)ᵀΔ_(p−e) ⊗ Δ_eᵀΔ_e,
            // with e differences to the east and p − e to the north.
            let term = |east: usize| {
                let weight =
                    choose(order, east) * (height / width).powi(2 * east as i32 - order as i32);
                weight * grams[east][(k % m, l % m)] * grams[order - east][(k / m % m, l / m % m)]
            };
            if k / (m * m) == l / (m * m) {
                (0..=order).map(term).sum::<f64>() + ridge * f64::from(k == l)
            } else {
                0.0
            }
        })
    }
}
