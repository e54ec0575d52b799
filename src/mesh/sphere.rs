//! The Earth as a sphere.
//!
//! A point stands for a place by the azimuthal equidistant projection about the
//! data's centre. A direction is the same place as a unit vector, along the
//! east, the north and the vertical of that centre.

use nalgebra::Vector3;

use super::Point;

pub type Vector = Vector3<f64>;

/// The Earth's mean radius, in kilometres.
pub const RADIUS: f64 = 6371.0088;

#[inline]
pub fn direction([east, north]: Point) -> Vector {
    let length = (east * east + north * north).sqrt();
    let (sin, cos) = (length / RADIUS).sin_cos();
    let scale = if length > 0.0 { sin / length } else { 0.0 };
    Vector::new(scale * east, scale * north, cos)
}

/// The inverse of [`direction`].
pub fn point(direction: Vector) -> Point {
    let across = direction.x.hypot(direction.y);
    let length = RADIUS * across.atan2(direction.z);
    if across > 0.0 {
        [direction.x, direction.y].map(|part| length * part / across)
    } else {
        [length, 0.0]
    }
}

/// The distance along a great circle.
pub fn distance(a: Vector, b: Vector) -> f64 {
    RADIUS * a.cross(&b).norm().atan2(a.dot(&b))
}

/// The east and the north at a place, if this is the north pole. At a pole they
/// are any two at right angles.
pub fn compass(pole: Vector, place: Vector) -> [Vector; 2] {
    let east = pole.cross(&place).try_normalize(1e-9);
    let east = east.unwrap_or_else(Vector::x);
    [east, place.cross(&east)]
}

/// The great circle from one place to another, as a distance to the east and to
/// the north of the first.
pub fn displacement(pole: Vector, from: Vector, to: Vector) -> Point {
    let [east, north] = compass(pole, from).map(|axis| axis.dot(&(to - from)));
    point(Vector::new(east, north, from.dot(&to)))
}

/// The two axes that a flow's components at a place are taken along.
pub fn tangents(place: Vector) -> [Vector; 2] {
    compass(Vector::y(), place)
}

/// The angular velocity ω of the solid rotation that has this velocity at the
/// centre, and turns anticlockwise about it at this rate. A place n then moves
/// at R ω × n.
#[inline]
pub fn rotation([east, north]: Point, spin: f64) -> Vector {
    Vector::new(-north * RADIUS.recip(), east * RADIUS.recip(), spin)
}

/// The inverse of [`rotation`].
pub fn velocity_and_spin(rotation: Vector) -> (Point, f64) {
    ([RADIUS * rotation.y, -RADIUS * rotation.x], rotation.z)
}

/// A turn through the angle θ = ‖w‖ about the axis w.
#[derive(Clone, Copy)]
pub struct Turn {
    axis: Vector,
    /// (1 − cos θ)/θ² and (θ − sin θ)/θ³.
    factors: [f64; 2],
}

impl Turn {
    #[inline(always)]
    pub fn new(axis: Vector) -> Self {
        let t = axis.norm_squared();
        let factors = if t < 0.04 {
            // Taylor's series, to 1e-13.
            [
                0.5 - t
                    * (1.0 / 24.0
                        - t * (1.0 / 720.0 - t * (1.0 / 40_320.0 - t * (1.0 / 3_628_800.0)))),
                1.0 / 6.0 - t * (1.0 / 120.0 - t * (1.0 / 5040.0 - t * (1.0 / 362_880.0))),
            ]
        } else {
            let angle = t.sqrt();
            let (sin, cos) = angle.sin_cos();
            [(1.0 - cos) / t, (angle - sin) / (angle * t)]
        };
        Self { axis, factors }
    }

    /// Rodrigues's n + (sin θ/θ) w × n + ((1 − cos θ)/θ²) w × (w × n).
    #[inline(always)]
    pub fn of(&self, place: Vector) -> Vector {
        let [second, third] = self.factors;
        let across = self.axis.cross(&place);
        let sinc = 1.0 - self.axis.norm_squared() * third;
        place + sinc * across + second * self.axis.cross(&across)
    }

    /// The gradient in w, from that in a further small turn.
    #[inline(always)]
    pub fn pull_back(&self, gradient: Vector) -> Vector {
        // A change dw is the further turn J dw, for the left Jacobian
        // J = I + ((1 − cos θ)/θ²) [w]× + ((θ − sin θ)/θ³) [w]×².
        let [second, third] = self.factors;
        let across = self.axis.cross(&gradient);
        gradient - second * across + third * self.axis.cross(&across)
    }
}
