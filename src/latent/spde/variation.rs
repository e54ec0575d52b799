//! Coefficients that vary in space, and a flow that may vary in time too.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::splines::{Row, Splines, combine};
use super::tangent;
use crate::data::{Samples, Wind};
use crate::error::Result;
use crate::latent::Equation;
use crate::latent::equation::{C, Coefficients, determinant};
use crate::linalg::{Real, moments};
use crate::mesh::sphere::{self, RADIUS, Vector};
use crate::mesh::{Bounds, Point, Polygon, geodesic, interpolate};
use crate::parameter::{List, Parameter, Parameters, Scalar, Scales, Start};

/// The slopes of an affine γ by rows, and the coefficients of its spline.
const GAMMA_GRADIENT: List = List("gamma_gradient");
const GAMMA_SPLINE: List = List("gamma_spline");
/// On the sphere, the weights of a zonal γ and those of its stream function.
const GAMMA_ZONAL: List = List("gamma_zonal");
const GAMMA_STREAM: List = List("gamma_stream");
/// The velocity over a supplied wind, and its turn from that wind in degrees
/// clockwise.
pub const WIND_SCALE: Scalar = Scalar("wind_scale");
pub const WIND_TURN: Scalar = Scalar("wind_turn");

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Flow {
    #[default]
    Uniform,
    Affine,
    /// An affine flow, plus a spline for each component or the curl of one
    /// spline. On the sphere, a solid rotation plus the curl of some harmonics.
    Splines,
    /// On the sphere, eastward at a speed that depends on the latitude.
    Zonal,
    /// A supplied wind, scaled and turned.
    Wind(Arc<Wind>),
}

impl Flow {
    /// The equation with a constant flow only if this kind adds to one.
    fn level(&self, equation: Equation) -> Equation {
        let drifts = equation.drifts && !matches!(self, Self::Wind(_) | Self::Zonal);
        Equation { drifts, ..equation }
    }
}

/// What the logarithm of a coefficient varies with.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Terms {
    pub splines: bool,
    /// Each is standardised over the region.
    pub covariates: Vec<(String, Samples<1>)>,
}

impl Terms {
    pub fn is_empty(&self) -> bool {
        !self.splines && self.covariates.is_empty()
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Variation {
    pub flow: Flow,
    pub divergence_free: bool,
    /// The number of B-splines along each axis, or the harmonics' highest degree.
    pub splines: usize,
    pub kappa: Terms,
    pub tau: Terms,
    pub anisotropy: Terms,
    pub barrier: Option<Polygon>,
    /// The direction of the north pole, if the field is on the sphere.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pole: Option<[f64; 3]>,
}

/// For κ, τ and H: the names of the covariates' effects and of the spline, and
/// the number of surfaces.
const SURFACES: [([List; 2], usize); 3] = [
    ([List("kappa_effects"), List("kappa_spline")], 1),
    ([List("tau_effects"), List("tau_spline")], 1),
    ([List("anisotropy_effects"), List("anisotropy_spline")], 2),
];

impl Variation {
    pub fn is_uniform(&self) -> bool {
        self.flow == Flow::Uniform
            && self.terms().iter().all(|terms| terms.is_empty())
            && self.barrier.is_none()
    }

    pub fn wind(&self) -> Option<&Wind> {
        if let Flow::Wind(wind) = &self.flow {
            Some(wind)
        } else {
            None
        }
    }

    fn terms(&self) -> [&Terms; 3] {
        [&self.kappa, &self.tau, &self.anisotropy]
    }

    /// The equation's own parameters, and then those of what varies.
    pub fn parameters(&self, equation: Equation, region: Bounds, start: &Start) -> Vec<Parameter> {
        let mut all = self.flow.level(equation).parameters(start);
        let splines = Splines {
            bounds: region,
            count: self.splines,
        };
        let speed = start.unit_speed();
        let largest = start.fastest();
        if let Some(pole) = self.pole {
            all.extend(self.tangent_parameter(pole.into(), start));
            return all;
        }
        if matches!(self.flow, Flow::Affine | Flow::Splines) {
            let gradient = match self.divergence_free {
                true => Parameter::traceless(GAMMA_GRADIENT, largest),
                false => Parameter::plain(GAMMA_GRADIENT, &[0.0; 4], largest),
            };
            all.push(
                gradient
                    .times(&[3.0 * speed / start.extent])
                    .of_flow(Some(C)),
            );
        }
        if self.flow == Flow::Splines {
            // Third differences of a stream function are second differences of
            // its flow.
            let penalty = if self.divergence_free {
                splines.penalty(3, 1)
            } else {
                splines.penalty(2, 2)
            };
            all.push(
                Parameter::smooth(GAMMA_SPLINE, penalty, largest)
                    .times(&[speed])
                    .of_flow(Some(C)),
            );
        }
        if let Some(wind) = self.wind() {
            all.push(
                Parameter::positive(WIND_SCALE, 1.0, [1e-4, largest])
                    .times(&[speed / wind.speed])
                    .of_flow(None),
            );
            all.push(
                Parameter::plain(WIND_TURN, &[0.0], 7.0)
                    .times(&[1.0_f64.to_degrees()])
                    .of_flow(None),
            );
        }
        for (terms, ([effects, spline], surfaces)) in self.terms().into_iter().zip(SURFACES) {
            let count = surfaces * terms.covariates.len();
            all.extend((count > 0).then(|| Parameter::plain(effects, &vec![0.0; count], 3.0)));
            all.extend(
                terms
                    .splines
                    .then(|| Parameter::smooth(spline, splines.penalty(2, surfaces), 6.0)),
            );
        }
        all
    }

    /// What a flow on the sphere has beyond a solid rotation.
    fn tangent_parameter(&self, pole: Vector, start: &Start) -> Option<Parameter> {
        let speed = start.unit_speed();
        let parameter = match self.flow {
            Flow::Zonal => {
                let mut weights = [0.0; tangent::ZONAL_TERMS];
                weights[0] = RADIUS * start.scales.rotation().dot(&pole) / speed;
                Parameter::plain(GAMMA_ZONAL, &weights, start.fastest())
            }
            Flow::Splines => {
                // The penalty is the mean square of the vorticity.
                let degrees = Vec::from_iter(tangent::degrees(self.splines));
                let entry = |i: usize, j: usize| {
                    f64::from(i == j) * (degrees[i] * (degrees[i] + 1)) as f64 / 6.0
                };
                let penalty = faer::Mat::from_fn(degrees.len(), degrees.len(), entry);
                Parameter::smooth(GAMMA_STREAM, penalty, start.fastest())
            }
            _ => return None,
        };
        Some(parameter.times(&[speed]).of_flow(Some(C)))
    }

    /// γ/c at some points, in one period of any supplied wind. An affine flow
    /// is measured from `centre`.
    pub fn velocities(
        &self,
        equation: Equation,
        at: &Parameters,
        region: Bounds,
        centre: Point,
        points: &[Point],
        period: usize,
    ) -> Result<Vec<Point>> {
        let flow = Self {
            flow: self.flow.clone(),
            divergence_free: self.divergence_free,
            pole: self.pole,
            splines: self.splines,
            ..Self::default()
        };
        let wind = self
            .wind()
            .map_or(Vec::new(), |wind| wind.at(period, points));
        let Local { gamma, c, .. } =
            Fields::new(&flow, region, centre, points).at(equation, at, &wind)?;
        Ok(gamma
            .into_iter()
            .map(|gamma| gamma.map(|gamma| gamma / c))
            .collect())
    }

    /// The equation's scales, with the flow averaged over the region and over
    /// time.
    pub fn scales(
        &self,
        equation: Equation,
        at: &Parameters,
        region: Bounds,
        centre: Point,
    ) -> Result<Scales> {
        if self.flow == Flow::Uniform {
            return Ok(equation.scales(&equation.coefficients(at)?));
        }
        let points = match self.pole {
            Some(_) => geodesic::nodes(&geodesic::faces(4))
                .into_iter()
                .map(sphere::point)
                .collect(),
            None => region.lattice([7, 7]),
        };
        let periods = self.wind().map_or(1, Wind::periods);
        let mut all = Vec::new();
        for period in (0..periods).step_by(periods.div_ceil(24)) {
            all.extend(self.velocities(equation, at, region, centre, &points, period)?);
        }
        let [east, north] = [0, 1].map(|axis| moments(all.iter().map(|velocity| velocity[axis])));
        let at_rest = equation.scales(
            &Equation {
                drifts: false,
                ..equation
            }
            .coefficients(at)?,
        );
        if self.pole.is_some() {
            // The nearest solid rotation has ω = (3/2R) mean(n × v).
            let moment = |(&point, &[u, v]): (&Point, &Point)| {
                let [first, second] = sphere::tangents(sphere::direction(point));
                u * second - v * first
            };
            let total: Vector = points.iter().zip(&all).map(moment).sum();
            let rotation = total * 1.5 / (RADIUS * points.len() as f64);
            let (velocity, spin) = sphere::velocity_and_spin(rotation);
            let square = moments(all.iter().map(|[u, v]| u * u + v * v)).0;
            let velocity_sd = (square - (RADIUS * rotation.norm()).powi(2) / 1.5)
                .max(0.0)
                .sqrt();
            return Ok(Scales {
                velocity,
                spin,
                velocity_sd,
                ..at_rest
            });
        }
        Ok(Scales {
            velocity: [east.0, north.0],
            // √(Var v_east + Var v_north).
            velocity_sd: east.1.hypot(north.1),
            ..at_rest
        })
    }

    /// Adds the choices, under the keys of the configuration's `[model]` table.
    pub fn add_choices(&self, choices: &mut serde_json::Value) {
        match self.flow {
            Flow::Uniform => (),
            Flow::Affine => choices["velocity"] = "affine".into(),
            Flow::Splines => choices["velocity"] = "splines".into(),
            Flow::Zonal => choices["velocity"] = "zonal".into(),
            Flow::Wind(_) => choices["velocity"] = "wind".into(),
        }
        if self.divergence_free {
            choices["divergence_free"] = true.into();
        }
        for (terms, key) in self
            .terms()
            .into_iter()
            .zip(["kappa_by", "tau_by", "anisotropy_by"])
            .filter(|pair| !pair.0.is_empty())
        {
            choices[key] = terms
                .covariates
                .iter()
                .map(|term| term.0.as_str())
                .chain(terms.splines.then_some("splines"))
                .collect();
        }
        if self.flow == Flow::Splines || self.terms().iter().any(|terms| terms.splines) {
            choices["splines"] = self.splines.into();
        }
        if self.barrier.is_some() {
            choices["barrier"] = true.into();
        }
    }
}

/// The coefficients at some points. The tensor is H's xx, xy and yy entries.
pub struct Local<T> {
    pub c: T,
    pub gamma: Vec<[T; 2]>,
    pub kappa: Vec<[T; 1]>,
    pub tau: Vec<[T; 1]>,
    pub tensor: Vec<[T; 3]>,
}

/// What does not depend on the parameters, at each of some points.
pub struct Fields {
    kind: Flow,
    /// For each of κ, τ and H, whether it has covariates and whether it has a
    /// spline.
    varies: [[bool; 2]; 3],
    /// From the centre of an affine flow.
    offsets: Vec<Point>,
    is_spherical: bool,
    /// The rows that give each component of γ, if it has a spline or is on the sphere.
    flow: Vec<[Row; 2]>,
    /// The splines' values, and the covariates of each of κ, τ and H.
    splines: Vec<Row>,
    covariates: [Vec<Row>; 3],
}

impl Fields {
    pub fn new(variation: &Variation, region: Bounds, centre: Point, points: &[Point]) -> Self {
        let splines = Splines {
            bounds: region,
            count: variation.splines,
        };
        let size = variation.splines.pow(2);
        let rows = |&point: &Point| {
            let changed = |slope, change: fn((usize, f64), usize) -> (usize, f64)| {
                splines
                    .row(point, slope)
                    .into_iter()
                    .map(|entry| change(entry, size))
                    .collect()
            };
            match variation.divergence_free {
                // (∂f/∂y, −∂f/∂x) for a stream function f, so ∇·γ = 0.
                true => [
                    splines.row(point, Some(1)),
                    changed(Some(0), |(k, value), _| (k, -value)),
                ],
                false => [
                    splines.row(point, None),
                    changed(None, |(k, value), size| (k + size, value)),
                ],
            }
        };
        let covariates = variation.terms().map(|terms| {
            let columns: Vec<_> = terms
                .covariates
                .iter()
                .map(|(_, samples)| interpolate(&samples.listed(), points))
                .collect();
            let row = |i: usize| {
                columns
                    .iter()
                    .map(|column| column[i][0])
                    .enumerate()
                    .collect()
            };
            (0..points.len())
                .filter(|_| !columns.is_empty())
                .map(row)
                .collect()
        });
        let smooth = variation.terms().iter().any(|terms| terms.splines);
        Self {
            kind: variation.flow.clone(),
            varies: variation
                .terms()
                .map(|terms| [!terms.covariates.is_empty(), terms.splines]),
            offsets: points
                .iter()
                .map(|point| [point[0] - centre[0], point[1] - centre[1]])
                .collect(),
            is_spherical: variation.pole.is_some(),
            flow: match variation.pole {
                Some(pole) => {
                    let rows = |&point| {
                        tangent::rows(
                            &variation.flow,
                            variation.splines,
                            pole.into(),
                            sphere::direction(point),
                        )
                    };
                    points.iter().map(rows).collect()
                }
                None if variation.flow == Flow::Splines => points.iter().map(rows).collect(),
                None => Vec::new(),
            },
            splines: points
                .iter()
                .filter(|_| smooth)
                .map(|&point| splines.row(point, None))
                .collect(),
            covariates,
        }
    }

    /// One of the surfaces that κ, τ or H has, if it has any.
    fn surface<T: Real>(
        &self,
        at: &Parameters<T>,
        which: usize,
        part: usize,
    ) -> Result<Option<Vec<T>>> {
        let (keys, surfaces) = SURFACES[which];
        let mut surface: Option<Vec<T>> = None;
        let terms = keys
            .into_iter()
            .zip([&self.covariates[which], &self.splines])
            .zip(self.varies[which]);
        for ((key, rows), _) in terms.filter(|term| term.1) {
            let all = at.read(key)?;
            let own = &all[part * all.len() / surfaces..];
            // Σ_k effect_k covariate_k(s) + Σ_k coefficient_k B_k(s).
            let sums = surface.get_or_insert_with(|| vec![T::default(); rows.len()]);
            sums.iter_mut()
                .zip(rows)
                .for_each(|(sum, row)| *sum += combine(row, own));
        }
        Ok(surface)
    }

    /// γ at each point.
    fn gamma<T: Real>(
        &self,
        at: &Parameters<T>,
        level: &Coefficients<T>,
        wind: &[Point],
    ) -> Result<Vec<[T; 2]>> {
        if let Flow::Wind(_) = self.kind {
            // γ = c × scale × the wind, turned clockwise.
            let (sin, cos) = (at.read(WIND_TURN)? * 1.0_f64.to_radians()).sin_cos();
            let scale = at.read(WIND_SCALE)? * level.c;
            let [sin, cos] = [sin, cos].map(|x| x * scale);
            return Ok(wind
                .iter()
                .map(|&[u, v]| [cos * u + sin * v, cos * v - sin * u])
                .collect());
        }
        if self.is_spherical {
            let rotation = vec![level.gamma[0], level.gamma[1], level.c * level.spin];
            let weights = match self.kind {
                Flow::Zonal => at.read(GAMMA_ZONAL)?,
                Flow::Splines => [rotation, at.read(GAMMA_STREAM)?].concat(),
                _ => rotation,
            };
            let at_point = |rows: &[Row; 2]| rows.each_ref().map(|row| combine(row, &weights));
            return Ok(self.flow.iter().map(at_point).collect());
        }
        let mut gamma = vec![level.gamma; self.offsets.len()];
        if self.kind != Flow::Uniform {
            // γ(s) = γ + gradient (s − centre).
            let slopes = at.read(GAMMA_GRADIENT)?;
            for (gamma, &[x, y]) in gamma.iter_mut().zip(&self.offsets) {
                (0..2).for_each(|axis| {
                    gamma[axis] += slopes[2 * axis] * x + slopes[2 * axis + 1] * y
                });
            }
        }
        if self.kind == Flow::Splines {
            let coefficients = at.read(GAMMA_SPLINE)?;
            for (gamma, rows) in gamma.iter_mut().zip(&self.flow) {
                (0..2).for_each(|axis| gamma[axis] += combine(&rows[axis], &coefficients));
            }
        }
        Ok(gamma)
    }

    pub fn at<T: Real>(
        &self,
        equation: Equation,
        at: &Parameters<T>,
        wind: &[Point],
    ) -> Result<Local<T>> {
        let count = self.offsets.len();
        let level = self.kind.level(equation).coefficients(at)?;
        // log κ(s) = log κ + its surface, and τ likewise.
        let varying = |level: T, surface: Option<Vec<T>>| match surface {
            Some(surface) => surface.into_iter().map(|x| [level * x.exp()]).collect(),
            None => vec![[level]; count],
        };
        // The surfaces add to half the difference of H's diagonal and to its
        // corner, and keep its determinant.
        let [xx, xy, yy] = level.tensor;
        let determinant = determinant(level.tensor);
        let stretched = |(a, b): (T, T)| {
            let half_difference = a * determinant.sqrt() + (xx - yy) / 2.0;
            let corner = b * determinant.sqrt() + xy;
            // H = [m + d, e; e, m − d] has det H = m² − d² − e².
            let middle = (determinant + half_difference * half_difference + corner * corner).sqrt();
            [middle + half_difference, corner, middle - half_difference]
        };
        let tensor = match self.surface(at, 2, 0)?.zip(self.surface(at, 2, 1)?) {
            Some((a, b)) => a.into_iter().zip(b).map(stretched).collect(),
            None => vec![level.tensor; count],
        };
        Ok(Local {
            c: level.c,
            gamma: self.gamma(at, &level, wind)?,
            kappa: varying(level.kappa, self.surface(at, 0, 0)?),
            tau: varying(level.tau, self.surface(at, 1, 0)?),
            tensor,
        })
    }
}
