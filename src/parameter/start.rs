//! What a first look at the data tells a component, so that it can start and
//! bound its parameters.

use serde::{Deserialize, Serialize};

use crate::mesh::sphere::{self, Vector};

/// A field in physical terms, whatever its component calls the parameters.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Scales {
    /// The distance at which the correlation has fallen to about 0.13.
    pub range: f64,
    /// The standard deviation.
    pub sd: f64,
    /// The time in which the largest features, followed as they drift, fade by
    /// a factor of e.
    pub decay: f64,
    /// East and north.
    pub velocity: [f64; 2],
    /// On the sphere, the velocity is that at the data's centre, and the flow
    /// turns anticlockwise about it by this many radians in a unit of time.
    #[serde(default)]
    pub spin: f64,
    /// How far a flow that varies departs from `velocity`, as a root mean
    /// square.
    pub velocity_sd: f64,
    /// H by rows, scaled to a determinant of one.
    pub anisotropy: [f64; 4],
    /// Whether `range` and `sd` exist. For a very rough field they only give
    /// the parameters a scale.
    pub has_variance: bool,
}

impl Scales {
    /// An isotropic field with this range and no flow. Its other scales are
    /// one.
    ///
    /// ```
    /// let mut scales = driftfield::Scales::at_rest(40.0);
    /// scales.velocity = [3.0, 4.0];
    /// assert_eq!(scales.speed(), 5.0);
    /// ```
    pub fn at_rest(range: f64) -> Self {
        Self {
            range,
            sd: 1.0,
            decay: 1.0,
            velocity: [0.0; 2],
            spin: 0.0,
            velocity_sd: 0.0,
            anisotropy: [1.0, 0.0, 0.0, 1.0],
            has_variance: true,
        }
    }

    /// The length of `velocity`.
    pub fn speed(&self) -> f64 {
        self.velocity[0].hypot(self.velocity[1])
    }

    /// The root mean square of the local speed.
    pub(crate) fn local_speed(&self) -> f64 {
        self.speed()
            .hypot(self.velocity_sd)
            .hypot(sphere::RADIUS * self.spin)
    }

    /// The angular velocity of a field on the sphere.
    pub(crate) fn rotation(&self) -> Vector {
        sphere::rotation(self.velocity, self.spin)
    }

    /// The same with no flow.
    pub(crate) fn without_flow(self) -> Self {
        Self {
            velocity: [0.0; 2],
            spin: 0.0,
            ..self
        }
    }
}

/// Where a component's search should start, in the data's units.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Start {
    /// A guess at the component.
    pub scales: Scales,
    /// The distance across the region that the data cover.
    pub extent: f64,
    /// The time between observations.
    pub step: f64,
}

impl Start {
    /// The unit of a velocity's working values: one range a step.
    pub(crate) fn unit_speed(&self) -> f64 {
        self.scales.range.min(self.extent) / self.step
    }

    /// The limit on those values: ten crossings of the region in a step.
    pub(crate) fn fastest(&self) -> f64 {
        10.0 * self.extent / (self.unit_speed() * self.step)
    }
}
