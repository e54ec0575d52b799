//! Where a plane of the data's own lies on the Earth.
//!
//! Whatever the projection, the unit vector n(x, y) from the Earth's centre is smooth. So it is
//! fitted to some known points by a sum of Chebyshev's polynomials, Σ c_ij T_i(x) T_j(y), whose
//! derivatives give the true east and north.

use faer::Mat;
use nalgebra::Matrix2;
use serde::{Deserialize, Serialize};

use crate::linalg::dense;
use crate::mesh::sphere::{self, RADIUS, Vector};
use crate::mesh::{Bounds, Point};

/// A point of the plane, and its longitude and latitude.
pub type Anchor = [Point; 2];

/// With this many anchors and this degree, a polar grid of a hemisphere is true to a degree.
pub const MOST_ANCHORS: usize = 1000;
const HIGHEST_DEGREE: usize = 10;
/// Coordinates that miss their longitudes by more of their spread are not of the same places.
const LARGEST_MISS: f64 = 0.05;
/// No projection in use stretches one way this many times more than another. A fit to places on
/// a line does.
const LARGEST_STRETCH: f64 = 4.0;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Earth {
    bounds: Bounds,
    degree: usize,
    coefficients: Vec<[f64; 3]>,
    /// The metres in a unit of the plane: as stated, or else as they are at its centre.
    pub metres: f64,
}

/// The unit vector of a longitude and a latitude.
pub fn on_sphere([lon, lat]: Point) -> [f64; 3] {
    let lon = lon.to_radians();
    let lat = lat.to_radians();
    [lat.cos() * lon.cos(), lat.cos() * lon.sin(), lat.sin()]
}

/// Which of so many rows to take anchors from. An even stride could keep step with the stations or
/// a grid's columns, and see only one of them: the golden ratio keeps step with nothing.
pub fn anchor_rows(count: usize) -> impl Iterator<Item = usize> {
    (0..count.min(MOST_ANCHORS)).map(move |k| match count <= MOST_ANCHORS {
        true => k,
        false => ((k as f64 * 0.618_033_988_749_895).fract() * count as f64) as usize,
    })
}

/// The kilometres to the east and the north for a unit along each axis of a plane, whose points
/// lie in the directions that `place` gives. The derivative is a central difference.
pub fn tangent_map(place: impl Fn(Point) -> Vector, [x, y]: Point, step: f64) -> Matrix2<f64> {
    let place = |point: Point| place(point).normalize();
    let along = [[step, 0.0], [0.0, step]]
        .map(|[dx, dy]| (place([x + dx, y + dy]) - place([x - dx, y - dy])) / (2.0 * step));
    let compass = sphere::compass(Vector::z(), place([x, y]));
    Matrix2::from_fn(|row, column| RADIUS * compass[row].dot(&along[column]))
}

impl Earth {
    /// T_i(x) T_j(y) for i + j up to the degree, with the bounds at ±1.
    fn basis(&self, point: Point) -> Vec<f64> {
        let [across, up] = [0, 1].map(|axis| {
            let x = 2.0 * (point[axis] - self.centre()[axis]) / self.bounds.sides()[axis];
            let mut values = [1.0; HIGHEST_DEGREE + 1];
            values[1] = x;
            for k in 2..=self.degree {
                values[k] = 2.0 * x * values[k - 1] - values[k - 2];
            }
            values
        });
        let with = |i: usize| (0..=self.degree - i).map(move |j| across[i] * up[j]);
        (0..=self.degree).flat_map(with).collect()
    }

    fn place(&self, point: Point) -> Vector {
        let terms = self.basis(point).into_iter().zip(&self.coefficients);
        terms.map(|(value, &own)| value * Vector::from(own)).sum()
    }

    /// The least-squares fit of one degree, and its mean squared miss.
    fn of_degree(anchors: &[Anchor], degree: usize) -> Option<(Self, f64)> {
        let mut earth = Self {
            bounds: Bounds::of(anchors.iter().map(|anchor| anchor[0])),
            degree,
            coefficients: Vec::new(),
            metres: 1000.0,
        };
        let rows = Vec::from_iter(anchors.iter().map(|anchor| earth.basis(anchor[0])));
        let design = Mat::from_fn(rows.len(), rows[0].len(), |row, k| rows[row][k]);
        // Measured from the first anchor, a small region loses no digits.
        let place = |row: usize| Vector::from(on_sphere(anchors[row][1]));
        let moves = Mat::from_fn(rows.len(), 3, |row, axis| (place(row) - place(0))[axis]);
        let found = dense::least_squares(design.as_ref(), moves.as_ref()).ok()?;
        let coefficient = |k: usize| {
            [0, 1, 2].map(|axis| found[(k, axis)] + if k == 0 { place(0)[axis] } else { 0.0 })
        };
        earth.coefficients = (0..found.nrows()).map(coefficient).collect();
        let miss = (design * found - moves).squared_norm_l2() / rows.len() as f64;
        Some((earth, miss))
    }

    /// The fit with the least BIC, if the anchors tell how the plane lies.
    pub fn new(anchors: &[Anchor], metres: Option<f64>) -> Option<Self> {
        let sides = Bounds::of(anchors.iter().map(|anchor| anchor[0])).sides();
        (anchors.len() >= 3 && sides[0] * sides[1] > 0.0).then_some(())?;
        let count = anchors.len() as f64;
        let terms = |degree: usize| ((degree + 1) * (degree + 2) / 2) as f64;
        let bic =
            |(earth, miss): &(Self, f64)| count * miss.ln() + terms(earth.degree) * count.ln();
        let degrees = (1..=HIGHEST_DEGREE).filter(|&k| k == 1 || 4.0 * terms(k) <= count);
        let fits = degrees.filter_map(|degree| Self::of_degree(anchors, degree));
        let (mut earth, miss) = fits.min_by(|a, b| bic(a).total_cmp(&bic(b)))?;
        let scales = earth.true_axes(earth.centre()).singular_values();
        earth.metres = metres.unwrap_or(1000.0 * scales.product().sqrt());
        let spread = Self::of_degree(anchors, 0)?.1;
        let is_sound = miss.sqrt() < LARGEST_MISS * spread.sqrt()
            && scales.max() < LARGEST_STRETCH * scales.min();
        is_sound.then_some(earth)
    }

    pub fn centre(&self) -> Point {
        self.bounds.centre()
    }

    /// The true east and north of a unit along each axis, in that unit. Beyond the anchors they
    /// are those of the nearest point among them.
    pub fn true_axes(&self, point: Point) -> Matrix2<f64> {
        let Bounds { low, high } = self.bounds;
        let point = [0, 1].map(|axis| point[axis].clamp(low[axis], high[axis]));
        let step = 1e-4 * self.bounds.diagonal();
        tangent_map(|at| self.place(at), point, step) * 1000.0 / self.metres
    }
}
