//! The scaled distance ρ between two places, once the earlier one has drifted.

use super::Numbers;
use crate::data::Site;
use crate::mesh::Point;
use crate::mesh::sphere::{self, RADIUS, Turn, Vector};

/// A row or a target, with what each of its covariances needs.
#[derive(Clone, Copy)]
pub struct Located {
    pub step: usize,
    pub site: Site,
    /// On the sphere.
    pub direction: Option<Vector>,
    /// How far any supplied wind has blown by its time.
    pub travel: Point,
}

impl Located {
    pub fn new((step, site): (usize, Site), on_sphere: bool) -> Self {
        Self {
            step,
            site,
            travel: [0.0; 2],
            direction: on_sphere.then(|| sphere::direction(site.point)),
        }
    }

    /// In steps.
    #[inline]
    pub fn time(&self) -> f64 {
        self.step as f64 + self.site.offset
    }
}

#[derive(Clone, Copy)]
pub enum Separation {
    /// The later place less the earlier.
    Plane(Point),
    /// The later and the earlier.
    Sphere(Vector, Vector),
}

impl Separation {
    #[inline(always)]
    pub fn of_sites(later: &Site, earlier: &Site, on_sphere: bool) -> Self {
        match on_sphere {
            true => Self::Sphere(
                sphere::direction(later.point),
                sphere::direction(earlier.point),
            ),
            false => Self::Plane([
                later.point[0] - earlier.point[0],
                later.point[1] - earlier.point[1],
            ]),
        }
    }

    #[inline(always)]
    pub fn new(later: &Located, earlier: &Located) -> Self {
        match later.direction.zip(earlier.direction) {
            Some((later, earlier)) => Self::Sphere(later, earlier),
            None => Self::of_sites(&later.site, &earlier.site, false),
        }
    }

    /// ρ².
    #[inline(always)]
    pub fn squared(&self, numbers: &Numbers) -> f64 {
        match (*self, numbers) {
            (Self::Sphere(later, earlier), [_, 0.0, 0.0, metric, 0.0, ..]) => {
                metric * RADIUS * RADIUS * (later - earlier).norm_squared()
            }
            _ => self.with_slopes(numbers).0,
        }
    }

    /// ρ², and its derivatives in the five numbers of the shift and the metric.
    #[inline(always)]
    pub fn with_slopes(&self, numbers: &Numbers) -> (f64, [f64; 5]) {
        match *self {
            Self::Plane(h) => {
                let [_, east, north, xx, xy, yy, _] = *numbers;
                let x = h[0] - east;
                let y = h[1] - north;
                // ρ² = (h − shift)ᵀ metric (h − shift).
                let squared = xx * x * x + 2.0 * xy * x * y + yy * y * y;
                // ∂ρ²/∂shift = −2 metric (h − shift).
                let east = -2.0 * (xx * x + xy * y);
                let north = -2.0 * (xy * x + yy * y);
                (squared, [east, north, x * x, 2.0 * x * y, y * y])
            }
            Self::Sphere(later, earlier) => {
                let [_, east, north, metric, angle, ..] = *numbers;
                let turn = Turn::new(sphere::rotation([east, north], angle));
                let drifted = turn.of(earlier);
                // ρ² = κ² R² ‖a − T b‖², for the turn T.
                let chord = RADIUS * RADIUS * (later - drifted).norm_squared();
                // A further small turn w changes that by 2κ² R² w·(a × T b).
                let pull = turn.pull_back(2.0 * metric * RADIUS * RADIUS * later.cross(&drifted));
                (
                    metric * chord,
                    [
                        pull.y * RADIUS.recip(),
                        -pull.x * RADIUS.recip(),
                        chord,
                        pull.z,
                        0.0,
                    ],
                )
            }
        }
    }
}
