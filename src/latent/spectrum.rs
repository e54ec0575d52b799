//! A covariance as that of one random plane wave.

use rand_chacha::ChaCha8Rng;
use serde::{Deserialize, Serialize};

use super::equation::determinant;
use crate::linalg::draw_gamma;
use crate::mesh::Point;

/// The value of `solver.simulation`, for covariance families.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Simulator {
    #[default]
    Auto,
    Cholesky,
    Spectral,
    Substitution,
}

/// √2 height cos(number·(s − drift t) + phase), less a phase that is uniform.
pub struct Wave {
    pub number: Point,
    /// The distance travelled in a step.
    pub drift: Point,
    /// The height and the phase at each step, for each variable in turn.
    pub history: Vec<(f64, f64)>,
}

pub type Waves = Box<dyn Fn(&mut ChaCha8Rng) -> Wave + Send + Sync>;

/// A draw from the Gamma law with this shape and a rate of one. It is positive if the shape is.
pub fn gamma(shape: f64, random: &mut ChaCha8Rng) -> f64 {
    draw_gamma(shape, random).max(f64::from(shape > 0.0) * 1e-200)
}

/// Takes a wavenumber of an isotropic field to that of one with the anisotropy
/// H.
pub fn stretched([a, b]: Point, [xx, xy, yy]: [f64; 3]) -> Point {
    // L (a, b)ᵀ, for the lower triangular L with L Lᵀ = H⁻¹.
    let determinant = determinant([xx, xy, yy]);
    [
        a * (yy / determinant).sqrt(),
        (b - a * xy / determinant.sqrt()) / yy.sqrt(),
    ]
}
