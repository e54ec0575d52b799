//! What one plant or pyranometer gives under a clear sky.
//!
//! With u the direction of the sun and s the sine of its height,
//!
//! ```text
//! E = size × min(clip, diffuse × s^power + B(s) max(panel · u, 0)),    B = 0.7^(s^−0.678),
//! ```
//!
//! where B is Meinel's direct beam. The direction of `panel` is the normal of the modules.

use nalgebra::{Matrix4, Vector3, Vector4};
use serde::{Deserialize, Serialize};

use crate::linalg::quantile;

/// The clear sky is this quantile of the readings. Higher ones follow the bright edges of clouds.
const CLEAR: f64 = 0.9;
/// Residuals below this share of a plant's bright readings count by their squares, which lets
/// reweighted least squares settle within these rounds.
const SMOOTHING: f64 = 0.02;
const ROUNDS: usize = 20;
/// The curve is drawn towards its start as if by this many readings, which matters only in the
/// directions that a short record cannot tell.
const PRIOR_READINGS: f64 = 2.0;
/// Inverters clip if this share of the readings lie within this share of the highest. A clear
/// summer's noons put a third as many there.
const CLIPPED: f64 = 0.03;
const PLATEAU: f64 = 0.01;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Plant {
    /// Relative to the network's usual plant.
    pub size: f64,
    pub diffuse: f64,
    pub panel: [f64; 3],
    pub clip: Option<f64>,
}

impl Default for Plant {
    fn default() -> Self {
        Self {
            size: 1.0,
            diffuse: 1.0,
            panel: [0.0; 3],
            clip: None,
        }
    }
}

/// A reading by day, over its plant's bright ones.
#[derive(Clone, Copy)]
pub struct Sighting {
    /// s^power, and then B u.
    terms: Vector4<f64>,
    pub value: f64,
}

impl Sighting {
    pub fn new([east, north, up]: [f64; 3], power: f64, value: f64) -> Self {
        let terms = match up > 0.0 {
            true => {
                let beam = 0.7_f64.powf(up.powf(-0.678));
                Vector4::new(up.powf(power), beam * east, beam * north, beam * up)
            }
            false => Vector4::zeros(),
        };
        Self { terms, value }
    }
}

/// The normal of modules with a tilt and an azimuth, in degrees from the level and clockwise from north.
pub fn normal(tilt: f64, azimuth: f64) -> [f64; 3] {
    let (across, up) = tilt.to_radians().sin_cos();
    let (east, north) = azimuth.to_radians().sin_cos();
    [across * east, across * north, up]
}

/// The level at which some readings are clipped, if they are.
pub fn plateau(sightings: &[Sighting]) -> Option<f64> {
    let values = Vec::from_iter(sightings.iter().map(|own| own.value));
    let top = quantile(values.clone(), 1.0 - CLIPPED / 10.0);
    let count = values
        .iter()
        .filter(|&&value| (value - top).abs() <= PLATEAU * top)
        .count();
    (count >= 8 && count as f64 >= CLIPPED * values.len() as f64).then_some(top)
}

impl Plant {
    /// Level modules, under a sky with a usual share of diffuse light.
    pub const LEVEL: Self = Self {
        size: 1.0,
        diffuse: 0.3,
        panel: [0.0, 0.0, 1.0],
        clip: None,
    };

    fn direct(&self, sighting: &Sighting) -> f64 {
        Vector3::from(self.panel).dot(&sighting.terms.fixed_rows::<3>(1))
    }

    fn unclipped(&self, sighting: &Sighting) -> f64 {
        self.diffuse * sighting.terms[0] + self.direct(sighting).max(0.0)
    }

    /// E, before its size.
    pub fn at(&self, sighting: &Sighting) -> f64 {
        self.unclipped(sighting)
            .min(self.clip.unwrap_or(f64::INFINITY))
    }

    /// The pinball loss of its curve.
    pub fn loss(&self, sightings: &[Sighting]) -> f64 {
        let misses = sightings.iter().map(|own| own.value - self.at(own));
        misses
            .map(|miss| (CLEAR * miss).max((CLEAR - 1.0) * miss))
            .sum()
    }

    /// The quantile regression from here, by reweighted least squares. `facing` holds the modules' normal.
    pub fn fitted(mut self, sightings: &[Sighting], facing: Option<[f64; 3]>) -> Self {
        let start = Vector4::new(self.diffuse, self.panel[0], self.panel[1], self.panel[2]);
        let mut across = Matrix4::zeros();
        if let Some(normal) = facing.map(Vector3::from) {
            let projection = nalgebra::Matrix3::identity() - normal * normal.transpose();
            across
                .fixed_view_mut::<3, 3>(1, 1)
                .copy_from(&(1e6 * sightings.len() as f64 * projection));
        }
        for _ in 0..ROUNDS {
            let mut gram = PRIOR_READINGS * Matrix4::identity() + across;
            let mut products = PRIOR_READINGS * start;
            let clip = self.clip.unwrap_or(f64::INFINITY);
            for own in sightings {
                let level = self.unclipped(own);
                // Past the clip the curve is flat, and tells nothing of the modules.
                if level > clip && own.value > (1.0 - PLATEAU) * clip {
                    continue;
                }
                let miss = own.value - level;
                let weight =
                    if miss > 0.0 { CLEAR } else { 1.0 - CLEAR } / miss.abs().max(SMOOTHING);
                let mut terms = own.terms;
                if self.direct(own) <= 0.0 {
                    terms.fixed_rows_mut::<3>(1).fill(0.0);
                }
                gram += weight * terms * terms.transpose();
                products += weight * own.value * terms;
            }
            let Some(factor) = gram.cholesky() else { break };
            let mut found = factor.solve(&products);
            // Some light is diffuse, so that no plant is dark while the sun is up.
            let shortfall = (0.05 - found[0]).max(0.0);
            let along = factor.solve(&Vector4::x());
            found += shortfall / along[0] * along;
            (self.diffuse, self.panel) = (found[0], [found[1], found[2], found[3]]);
        }
        self
    }

    /// The same curve at the height that suits some readings.
    pub fn rescaled(self, sightings: &[Sighting]) -> Self {
        let high = sightings
            .iter()
            .filter(|own| self.unclipped(own) > 0.3 && self.at(own) == self.unclipped(own));
        let ratios = Vec::from_iter(high.map(|own| own.value / self.unclipped(own)));
        let factor = if ratios.is_empty() {
            1.0
        } else {
            quantile(ratios, CLEAR).max(0.1)
        };
        Self {
            diffuse: factor * self.diffuse,
            panel: self.panel.map(|own| factor * own),
            ..self
        }
    }
}
