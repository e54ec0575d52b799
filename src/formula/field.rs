//! A drifting field as it is asked for. What it leaves open is chosen from the
//! data.

use std::sync::Arc;

use serde::Deserialize;

use crate::data::Table;
use crate::latent::Form;
use crate::latent::spde::{Boundary, Scheme, Stabilisation};
use crate::mesh::Polygon;

/// The kind of flow: the value of `model.velocity`.
#[derive(Clone, Copy, Debug, Default, PartialEq, serde::Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
#[non_exhaustive]
pub enum Velocity {
    /// The same everywhere.
    #[default]
    Constant,
    /// At rest.
    None,
    /// Linear in the position. This and the next three need a mesh, but on a
    /// large grid.
    Affine,
    /// Affine, plus a penalised spline for each of east and north.
    Splines,
    /// Splines with no divergence.
    DivergenceFree,
    /// A supplied wind, scaled and turned.
    Wind,
    /// For a grid: the optical flow of its last frames, found again before each
    /// forecast.
    Tracked,
    /// For a grid: one optical flow for all of its frames.
    Steady,
    /// On a mesh of the sphere: eastward, at a speed that depends on the latitude.
    Zonal,
}

impl Velocity {
    /// Whether it is taken from a grid's images.
    pub(crate) fn is_optical(self) -> bool {
        matches!(self, Self::Tracked | Self::Steady)
    }

    /// Whether the spectral engine takes it from them.
    pub(crate) fn can_be_optical(self) -> bool {
        self.is_optical()
            || matches!(
                self,
                Self::Affine | Self::Splines | Self::DivergenceFree | Self::Wind
            )
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum FieldFamily {
    /// The advection-diffusion equation.
    #[default]
    Equation,
    Gneiting {
        cauchy: bool,
        separable: bool,
        form: Form,
        multivariate: bool,
    },
}

/// A field that drifts and spreads. Its orders and its discretisation are
/// chosen from the data unless they are set.
///
/// ```
/// use driftfield::{Field, Scheme, Velocity};
///
/// let clouds = Field::drifting().orders(1, 1.0).anisotropic();
/// let eddy = Field::drifting().velocity(Velocity::Affine);
/// let published = Field::drifting().scheme(Scheme::ImplicitEuler, 1);
/// let haze = Field::gneiting().velocity(Velocity::None);
/// ```
#[derive(Clone, Debug, Default)]
pub struct Field {
    pub(crate) family: FieldFamily,
    pub(crate) alpha: Option<f64>,
    pub(crate) alpha_s: Option<f64>,
    pub(crate) estimates_alpha_s: bool,
    pub(crate) velocity: Option<Velocity>,
    pub(crate) shares_flow: bool,
    pub(crate) anisotropic: bool,
    pub(crate) scheme: Option<Scheme>,
    pub(crate) substeps: Option<usize>,
    pub(crate) stabilisation: Option<Stabilisation>,
    pub(crate) boundary: Option<Boundary>,
    pub(crate) divergence_free: bool,
    pub(crate) splines: Option<usize>,
    pub(crate) wind: Option<Arc<Table>>,
    pub(crate) covariates: Option<Arc<Table>>,
    pub(crate) kappa_by: Vec<String>,
    pub(crate) tau_by: Vec<String>,
    pub(crate) anisotropy_by: Vec<String>,
    /// In the data's own coordinates.
    pub(crate) barrier: Option<Vec<Polygon>>,
}

impl Field {
    /// The advection-diffusion equation, with a constant flow.
    pub fn drifting() -> Self {
        Self::default()
    }

    /// Gneiting's covariance with a Matérn profile, in a moving frame.
    pub fn gneiting() -> Self {
        let family = FieldFamily::Gneiting {
            cauchy: false,
            separable: false,
            form: Form::Proportional,
            multivariate: false,
        };
        Self {
            family,
            ..Self::default()
        }
    }

    /// α, the order of the diffusion, and α_S, that of the forcing's
    /// smoothness. Each is from 0 to 8.
    pub fn orders(self, alpha: usize, alpha_s: f64) -> Self {
        self.exponents(alpha as f64, alpha_s)
    }

    /// The same with any real α, which needs a model with no mesh.
    ///
    /// ```
    /// // Each wave fades at a rate that is proportional to its wavenumber.
    /// let rain = driftfield::Field::drifting().exponents(0.5, 1.25);
    /// ```
    pub fn exponents(self, alpha: f64, alpha_s: f64) -> Self {
        Self {
            alpha: Some(alpha),
            alpha_s: Some(alpha_s),
            ..self
        }
    }

    /// Estimates α_S, by a fit at each of several values.
    ///
    /// ```
    /// let haze = driftfield::Field::drifting().estimating_alpha_s();
    /// ```
    pub fn estimating_alpha_s(self) -> Self {
        Self {
            estimates_alpha_s: true,
            ..self
        }
    }

    /// The kind of flow.
    pub fn velocity(self, velocity: Velocity) -> Self {
        Self {
            velocity: Some(velocity),
            ..self
        }
    }

    /// Makes the flow follow the wind in a table with `u` and `v`.
    ///
    /// ```
    /// use driftfield::{Field, Table};
    ///
    /// let wind = Table::new("wind")
    ///     .with_numbers("u", vec![5.0])?
    ///     .with_numbers("v", vec![1.0])?;
    /// let smoke = Field::drifting().following(wind);
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn following(self, wind: Table) -> Self {
        Self {
            wind: Some(wind.into()),
            ..self
        }
    }

    /// Gives it the first field's flow, and none of its own. Both must have the
    /// same kind.
    ///
    /// ```
    /// use driftfield::{Field, Formula};
    ///
    /// // Large and small features, which move together.
    /// let formula = Formula::new()
    ///     .field(Field::drifting())
    ///     .field(Field::drifting().sharing_flow());
    /// ```
    pub fn sharing_flow(self) -> Self {
        Self {
            shares_flow: true,
            ..self
        }
    }

    /// Estimates the matrix H.
    pub fn anisotropic(self) -> Self {
        Self {
            anisotropic: true,
            ..self
        }
    }

    /// The scheme on a mesh, and its transitions in one step.
    pub fn scheme(self, scheme: Scheme, substeps: usize) -> Self {
        Self {
            scheme: Some(scheme),
            substeps: Some(substeps),
            ..self
        }
    }

    /// Whether its orders and its form are left to the data.
    pub(crate) fn is_open(&self) -> bool {
        self.alpha.is_none()
            && self.alpha_s.is_none()
            && !self.estimates_alpha_s
            && !self.names_a_discretisation()
    }

    /// Whether anything about it is meant for a mesh.
    pub(crate) fn names_a_discretisation(&self) -> bool {
        self.scheme.is_some()
            || self.substeps.is_some()
            || self.stabilisation.is_some()
            || self.boundary.is_some()
    }

    pub(crate) fn is_divergence_free(&self) -> bool {
        self.divergence_free || self.velocity == Some(Velocity::DivergenceFree)
    }
}
