//! Coefficients that vary in space, and a flow that may vary in time too.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::splines::{Row, Splines, combine};
use crate::data::{Samples, Wind};
use crate::family::{Character, Coordinate, Equation};
use crate::linalg::{Real, moments};
use crate::mesh::{Bounds, Point, Polygon, interpolate};
use crate::parameters::Parameters;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Flow {
    #[default]
    Uniform,
    Affine,
    /// An affine flow, plus a spline for each component or the curl of one spline.
    Splines,
    /// A supplied wind, scaled and turned.
    Wind(Arc<Wind>),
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
    /// The number of B-splines along each axis.
    pub splines: usize,
    pub kappa: Terms,
    pub tau: Terms,
    pub anisotropy: Terms,
    pub barrier: Option<Polygon>,
}

/// For κ, τ and H: the names of the covariates' effects and of the spline, and the number of surfaces.
const SURFACES: [([&str; 2], usize); 3] = [
    (["kappa_effects", "kappa_spline"], 1),
    (["tau_effects", "tau_spline"], 1),
    (["anisotropy_effects", "anisotropy_spline"], 2),
];

impl Variation {
    pub fn is_uniform(&self) -> bool {
        self.flow == Flow::Uniform
            && self.terms().iter().all(|terms| terms.is_empty())
            && self.barrier.is_none()
    }

    pub fn wind(&self) -> Option<&Wind> {
        if let Flow::Wind(wind) = &self.flow { Some(wind) } else { None }
    }

    fn terms(&self) -> [&Terms; 3] {
        [&self.kappa, &self.tau, &self.anisotropy]
    }

    /// The equation's own coordinates, and then those of what varies.
    pub fn coordinates(
        &self,
        equation: Equation,
        region: Bounds,
        guess: &Character,
        extent: f64,
    ) -> Vec<Coordinate> {
        let mut all = Equation { drifts: equation.drifts && self.wind().is_none(), ..equation }
            .coordinates(guess, extent);
        let (splines, pace) =
            (Splines { bounds: region, count: self.splines }, guess.range.min(extent) / equation.step);
        let largest = 10.0 * extent / (pace * equation.step);
        if matches!(self.flow, Flow::Affine | Flow::Splines) {
            let gradient = match self.divergence_free {
                true => Coordinate::traceless("gamma_gradient", largest),
                false => Coordinate::plain("gamma_gradient", &[0.0; 4], largest),
            };
            all.push(gradient.in_units(move |at, _| at.number("c") * (3.0 * pace / extent)));
        }
        if self.flow == Flow::Splines {
            let penalty = if self.divergence_free { splines.penalty(3, 1) } else { splines.penalty(2, 2) };
            all.push(
                Coordinate::smooth("gamma_spline", penalty, largest)
                    .in_units(move |at, _| at.number("c") * pace),
            );
        }
        if let Some(wind) = self.wind() {
            let unit = pace / wind.speed;
            all.push(
                Coordinate::positive("wind_scale", 1.0, [1e-4, largest]).in_units(move |_, _| unit.into()),
            );
            all.push(
                Coordinate::plain("wind_turn", &[0.0], 7.0).in_units(|_, _| 1.0_f64.to_degrees().into()),
            );
        }
        for (terms, ([effects, spline], surfaces)) in self.terms().into_iter().zip(SURFACES) {
            let count = surfaces * terms.covariates.len();
            all.extend((count > 0).then(|| Coordinate::plain(effects, &vec![0.0; count], 3.0)));
            all.extend(terms.splines.then(|| Coordinate::smooth(spline, splines.penalty(2, surfaces), 6.0)));
        }
        all
    }

    /// γ/c at some points, in one period of any supplied wind. An affine flow is measured from `centre`.
    pub fn velocities(
        &self,
        at: &Parameters,
        region: Bounds,
        centre: Point,
        points: &[Point],
        period: usize,
    ) -> Vec<Point> {
        let flow = Self {
            flow: self.flow.clone(),
            divergence_free: self.divergence_free,
            splines: self.splines,
            ..Self::default()
        };
        let wind = self.wind().map_or(Vec::new(), |wind| wind.at(period, points));
        let gamma = Fields::new(&flow, region, centre, points).at(at, &wind).gamma;
        gamma.into_iter().map(|gamma| gamma.map(|gamma| gamma / at.number("c"))).collect()
    }

    /// The equation's character, with the flow averaged over the region and over time.
    pub fn character(&self, equation: Equation, at: &Parameters, region: Bounds, centre: Point) -> Character {
        if self.flow == Flow::Uniform {
            return equation.character(at);
        }
        let (points, periods) = (region.lattice([7, 7]), self.wind().map_or(1, Wind::periods));
        let sampled = (0..periods).step_by(periods.div_ceil(24));
        let all: Vec<Point> =
            sampled.flat_map(|period| self.velocities(at, region, centre, &points, period)).collect();
        let [east, north] = [0, 1].map(|axis| moments(all.iter().map(|velocity| velocity[axis])));
        Character { velocity: [east.0, north.0], swirl: east.1.hypot(north.1), ..equation.character(at) }
    }

    /// The choices, under the keys of the configuration's `[model]` table.
    pub fn choices(&self) -> serde_json::Value {
        let mut choices = serde_json::json!({});
        match self.flow {
            Flow::Uniform => (),
            Flow::Affine => choices["velocity"] = "affine".into(),
            Flow::Splines => choices["velocity"] = "splines".into(),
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
        choices
    }
}

/// The coefficients at some points. The tensor is H's xx, xy and yy entries.
pub struct Local<T> {
    pub gamma: Vec<[T; 2]>,
    pub kappa: Vec<[T; 1]>,
    pub tau: Vec<[T; 1]>,
    pub tensor: Vec<[T; 3]>,
}

/// What does not depend on the parameters, at each of some points.
pub struct Fields {
    /// From the centre of an affine flow.
    offsets: Vec<Point>,
    /// The rows that give each component of γ, if it has a spline.
    flow: Vec<[Row; 2]>,
    /// The splines' values, and the covariates of each of κ, τ and H.
    splines: Vec<Row>,
    covariates: [Vec<Row>; 3],
}

impl Fields {
    pub fn new(variation: &Variation, region: Bounds, centre: Point, points: &[Point]) -> Self {
        let (splines, size) =
            (Splines { bounds: region, count: variation.splines }, variation.splines.pow(2));
        let rows = |&point: &Point| {
            let changed = |slope, change: fn((usize, f64), usize) -> (usize, f64)| {
                splines.row(point, slope).into_iter().map(|entry| change(entry, size)).collect()
            };
            match variation.divergence_free {
                true => [splines.row(point, Some(1)), changed(Some(0), |(k, value), _| (k, -value))],
                false => [splines.row(point, None), changed(None, |(k, value), size| (k + size, value))],
            }
        };
        let covariates = variation.terms().map(|terms| {
            let columns: Vec<_> =
                terms.covariates.iter().map(|(_, samples)| interpolate(&samples.listed(), points)).collect();
            let row = |i: usize| columns.iter().map(|column| column[i][0]).enumerate().collect();
            (0..points.len()).filter(|_| !columns.is_empty()).map(row).collect()
        });
        let smooth = variation.terms().iter().any(|terms| terms.splines);
        Self {
            offsets: points.iter().map(|point| [point[0] - centre[0], point[1] - centre[1]]).collect(),
            flow: points.iter().filter(|_| variation.flow == Flow::Splines).map(rows).collect(),
            splines: points.iter().filter(|_| smooth).map(|&point| splines.row(point, None)).collect(),
            covariates,
        }
    }

    /// One of the surfaces that κ, τ or H has, if it has any.
    fn surface<T: Real>(&self, at: &Parameters<T>, which: usize, part: usize) -> Option<Vec<T>> {
        let (names, surfaces) = SURFACES[which];
        let terms =
            names.into_iter().zip([&self.covariates[which], &self.splines]).filter_map(|(name, rows)| {
                let all = at.get(name)?;
                Some(
                    rows.iter()
                        .map(|row| combine(row, &all[part * all.len() / surfaces..]))
                        .collect::<Vec<T>>(),
                )
            });
        terms.reduce(|a, b| a.into_iter().zip(b).map(|(a, b)| a + b).collect())
    }

    pub fn at<T: Real>(&self, at: &Parameters<T>, wind: &[Point]) -> Local<T> {
        let count = self.offsets.len();
        let mut gamma = vec![at.pair("gamma"); count];
        if let Some(slopes) = at.get("gamma_gradient") {
            for (gamma, &[x, y]) in gamma.iter_mut().zip(&self.offsets) {
                (0..2).for_each(|axis| gamma[axis] += slopes[2 * axis] * x + slopes[2 * axis + 1] * y);
            }
        }
        if let Some(coefficients) = at.get("gamma_spline") {
            for (gamma, rows) in gamma.iter_mut().zip(&self.flow) {
                (0..2).for_each(|axis| gamma[axis] += combine(&rows[axis], coefficients));
            }
        }
        let ((sin, cos), scale) = (
            (at.number("wind_turn") * 1.0_f64.to_radians()).sin_cos(),
            at.number("wind_scale") * at.number("c"),
        );
        let (sin, cos) = (sin * scale, cos * scale);
        gamma
            .iter_mut()
            .zip(wind)
            .for_each(|(gamma, &[u, v])| *gamma = [cos * u + sin * v, cos * v - sin * u]);

        let [kappa, tau] = [(0, at.number("kappa")), (1, at.number("tau"))].map(|(which, level)| match self
            .surface(at, which, 0)
        {
            Some(surface) => surface.into_iter().map(|x| [level * x.exp()]).collect(),
            None => vec![[level]; count],
        });
        // The surfaces add to half the difference of H's diagonal and to its corner, and keep its determinant.
        let (base @ [xx, xy, yy], determinant) = Equation::tensor(at);
        let stretched = |(a, b): (T, T)| {
            let (a, b) = (a * determinant.sqrt() + (xx - yy) / 2.0, b * determinant.sqrt() + xy);
            let middle = (determinant + a * a + b * b).sqrt();
            [middle + a, b, middle - a]
        };
        let tensor = match self.surface(at, 2, 0).zip(self.surface(at, 2, 1)) {
            Some((a, b)) => a.into_iter().zip(b).map(stretched).collect(),
            None => vec![base; count],
        };
        Local { gamma, kappa, tau, tensor }
    }
}
