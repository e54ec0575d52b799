//! How a component states its covariance: a few numbers at each lag in time.

use crate::latent::equation::determinant;
use crate::linalg::{Dual, Real};

/// The time from one reading to another that is made no earlier.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Lag {
    /// In steps, rounded up if the readings lie between them.
    pub steps: usize,
    /// In the data's unit of time.
    pub time: f64,
    /// The variable of the later reading, and that of the earlier one.
    pub variables: [usize; 2],
    /// In steps, as it is.
    length: f64,
}

impl Lag {
    pub(crate) fn new(steps: f64, step: f64, variables: [usize; 2]) -> Self {
        Self {
            steps: steps.ceil() as usize,
            time: steps * step,
            variables,
            length: steps,
        }
    }

    /// What a factor for each step comes to.
    pub(crate) fn power(&self, factor: Dual) -> Dual {
        match self.length.fract() == 0.0 {
            true => factor.powi(self.steps as i32),
            false => factor.powf(self.length),
        }
    }
}

/// A covariance C(h, u), as some parts that add up at each lag u. Every lag has
/// the same number of parts.
pub struct Covariance<'a>(Box<dyn Fn(Lag) -> Vec<Part> + 'a>);

impl<'a> Covariance<'a> {
    /// From the parts at each lag.
    pub fn new(parts: impl Fn(Lag) -> Vec<Part> + 'a) -> Self {
        Self(Box::new(parts))
    }

    /// The parts at one lag.
    pub fn at(&self, lag: Lag) -> Vec<Part> {
        self.0(lag)
    }
}

/// How a part depends on the two places.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Shape {
    /// A profile f(ρ), with the one parameter that may be estimated.
    Radial(Family, Dual),
    /// One between readings of one station, and otherwise zero.
    Station,
    Uniform,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Family {
    Matern,
    Cauchy,
    /// With the bits of the smoothness ν, and those of α.
    Diffused(u64, u64),
}

/// An amplitude times a function of the separation h, which is the later place
/// less the earlier.
///
/// For a radial part that function is f(ρ), with ρ² = (h − shift)ᵀ metric
/// (h − shift). On the [`Sphere`](crate::Sphere), a part must be isotropic. Its
/// shift is that of the data's centre under a rotation, and h − shift is a chord.
///
/// ```
/// use driftfield::{Dual, Part};
///
/// // 4 exp(−‖h − (3, 0)‖ / 10), after a drift of 3 to the east.
/// let [variance, kappa, smoothness] = [4.0, 0.1, 0.5].map(Dual::from);
/// let drift = [3.0, 0.0].map(Dual::from);
/// let part = Part::matern(variance, kappa, smoothness).shifted(drift);
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Part {
    pub(crate) amplitude: Dual,
    pub(crate) shift: [Dual; 2],
    /// On the sphere, the angle that the drift turns through about the centre.
    pub(crate) turn: Dual,
    /// The xx, xy and yy entries.
    pub(crate) metric: [Dual; 3],
    pub(crate) shape: Shape,
    /// Whether the shift is the factors a and b on a wind's travel between the two readings.
    pub(crate) is_borne: bool,
}

impl Part {
    pub(crate) fn new(amplitude: Dual, kappa: Dual, shape: Shape) -> Self {
        let metric = [kappa * kappa, Dual::default(), kappa * kappa];
        Self {
            amplitude,
            shift: [Dual::default(); 2],
            turn: Dual::default(),
            metric,
            shape,
            is_borne: false,
        }
    }

    /// Matérn's f(ρ) = 2^(1−ν) ρ^ν K_ν(ρ) / Γ(ν), at ρ = κ‖h‖. Its range is
    /// √(8ν)/κ.
    pub fn matern(amplitude: Dual, kappa: Dual, smoothness: Dual) -> Self {
        Self::new(amplitude, kappa, Shape::Radial(Family::Matern, smoothness))
    }

    /// Cauchy's f(ρ) = (1 + ρ²)^−ν, at ρ = κ‖h‖.
    pub fn cauchy(amplitude: Dual, kappa: Dual, exponent: Dual) -> Self {
        Self::new(amplitude, kappa, Shape::Radial(Family::Cauchy, exponent))
    }

    /// The same at any distance.
    pub fn uniform(amplitude: Dual) -> Self {
        Self::new(amplitude, Dual::default(), Shape::Uniform)
    }

    /// Between readings of one station alone. The component must be [by
    /// station](crate::Component::is_by_station).
    pub fn station(amplitude: Dual) -> Self {
        Self::new(amplitude, Dual::default(), Shape::Station)
    }

    /// Centred on the distance that the field drifts over the lag.
    pub fn shifted(self, shift: [Dual; 2]) -> Self {
        Self { shift, ..self }
    }

    /// The same, carried by a supplied wind under these factors.
    pub(crate) fn borne(self, shift: [Dual; 2]) -> Self {
        Self {
            shift,
            is_borne: true,
            ..self
        }
    }

    pub(crate) fn turned(self, turn: Dual) -> Self {
        Self { turn, ..self }
    }

    /// An isotropic part stretched by the xx, xy and yy entries of H, so that
    /// ρ² = κ² hᵀH⁻¹h.
    pub fn anisotropic(self, [xx, xy, yy]: [Dual; 3]) -> Self {
        // κ²H⁻¹ = (κ²/det H) [yy, −xy; −xy, xx].
        let factor = self.metric[0] / determinant([xx, xy, yy]);
        Self {
            metric: [yy, -xy, xx].map(|entry| entry * factor),
            ..self
        }
    }

    /// One part of each of its dual numbers.
    pub(super) fn numbers(&self, on_sphere: bool, part: fn(Dual) -> f64) -> super::Numbers {
        let Self {
            amplitude,
            shift: [east, north],
            turn,
            metric: [xx, xy, yy],
            shape,
            ..
        } = *self;
        let shape = if let Shape::Radial(_, parameter) = shape {
            parameter
        } else {
            Dual::default()
        };
        let [fifth, sixth] = if on_sphere {
            [turn, Dual::default()]
        } else {
            [xy, yy]
        };
        [amplitude, east, north, xx, fifth, sixth, shape].map(part)
    }
}
