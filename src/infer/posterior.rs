//! The posterior of the parameters, as a Gaussian in the working values.

use faer::Mat;

use crate::error::{Error, Result};
use crate::linalg::special::normal_quantile;
use crate::linalg::{moments, quantile, stream};
use crate::model::{Intervals, Model};
use crate::parameter::{Parameters, Parametrisation, Scales};
use crate::search::{Iterate, Surface};

/// The draws behind an interval.
const DRAWS: usize = 1000;
/// A point of the design moves no working value further than this. Along a flat
/// direction, the Gaussian is no guide.
const FURTHEST: f64 = 2.0;

/// The information of the Gaussian that falls as far as the surface does at two
/// standard deviations, along each principal axis. A small record's likelihood
/// has heavier tails than its curvature at the top says.
pub fn secant_information(
    surface: &mut dyn Surface,
    top: &Iterate,
    information: Mat<f64>,
) -> Result<Mat<f64>> {
    const DISTANCE: f64 = 2.0;
    const WIDENINGS: [f64; 2] = [0.7, 2.0];
    let Ok(eigen) = information.self_adjoint_eigen(faer::Side::Lower) else {
        return Ok(information);
    };
    let limits = surface.limits();
    let mut secant = information;
    for (axis, &curvature) in eigen.U().col_iter().zip(eigen.S().column_vector().iter()) {
        let mut widenings = Vec::new();
        for sign in [-1.0, 1.0] {
            let length = sign * DISTANCE / curvature.sqrt();
            let mut working = Vec::from_iter(
                top.working
                    .iter()
                    .zip(axis.iter())
                    .map(|(w, u)| w + length * u),
            );
            if !working
                .iter()
                .zip(&limits)
                .all(|(w, [low, high])| (low..=high).contains(&w))
            {
                continue;
            }
            match surface.evaluate(&mut working) {
                // A Gaussian that is s times as wide falls by z²/(2s²).
                Ok(height) => {
                    widenings.push(DISTANCE / (2.0 * (top.height - height).max(0.0)).sqrt())
                }
                Err(Error::Numerical(_)) => (),
                Err(other) => return Err(other),
            }
        }
        if !widenings.is_empty() {
            let widening = moments(
                widenings
                    .iter()
                    .map(|own| own.clamp(WIDENINGS[0], WIDENINGS[1])),
            )
            .0;
            secant += faer::Scale(curvature * (widening.powi(-2) - 1.0)) * axis * axis.transpose();
        }
    }
    Ok(secant)
}

pub struct ParameterPosterior {
    parametrisation: Parametrisation,
    /// Independent changes to the working values, each of one standard deviation.
    axes: Vec<Vec<f64>>,
}

impl ParameterPosterior {
    /// `None` if no parameter of a sum of components was estimated.
    pub fn of(model: &Model) -> Result<Option<Self>> {
        let Some(latent) = model
            .specification
            .latent()
            .ok()
            .filter(|_| !model.spread.is_empty())
        else {
            return Ok(None);
        };
        let at = &model.report.parameters;
        let extent = Some(model.sample.record.extent());
        let extent = extent.filter(|&extent| extent > 0.0).unwrap_or(1.0);
        let guess = latent.guess(at, extent)?;
        // The report also has the γ that an optical flow stands for.
        let declared = latent.parameters(&guess, extent);
        let own = |all: &Parameters| {
            all.clone()
                .only(|name| declared.iter().any(|own| own.name == name))
        };
        let at = &own(at);
        let around = |at: &Parameters| {
            let is_fixed = |name: &str| model.report.standard_errors.get(name).is_none();
            Parametrisation::new(latent.parameters(&guess, extent), at, is_fixed)
        };
        let parametrisation = around(at)?;
        let origin = parametrisation.origin();
        let axis = |change: &Parameters| {
            let change = Vec::from_iter(own(change).components());
            let shares = change
                .iter()
                .zip(at.components())
                .map(|(change, x)| (change / x).abs());
            let shift = 1e-5 / shares.fold(1.0, f64::max).min(1e4);
            let moved = around(&at.map(|k, x| x + shift * change[k]))?.origin();
            Ok(moved
                .iter()
                .zip(&origin)
                .map(|(a, b)| (a - b) / shift)
                .collect())
        };
        let axes = model.spread.iter().map(axis).collect::<Result<_>>()?;
        Ok(Some(Self {
            parametrisation,
            axes,
        }))
    }

    /// The parameters that lie these multiples of the axes from the estimate.
    fn at(&self, multiple: impl Fn(usize) -> f64) -> Result<Parameters> {
        let mut working = self.parametrisation.origin();
        for (k, axis) in self.axes.iter().enumerate() {
            working
                .iter_mut()
                .zip(axis)
                .for_each(|(w, change)| *w += multiple(k) * change);
        }
        for (w, [low, high]) in working.iter_mut().zip(self.parametrisation.limits()) {
            *w = w.clamp(low, high);
        }
        self.parametrisation.value(&working)
    }

    /// 2d points of equal weight, at ±√d along each of the d axes. They integrate any
    /// cubic in the working values exactly.
    pub fn design(&self) -> Result<Vec<Parameters>> {
        let count = self.axes.len();
        let point = |number: usize| {
            let own = number / 2;
            let longest = self.axes[own]
                .iter()
                .fold(0.0, |longest: f64, change| longest.max(change.abs()));
            let radius = (count as f64).sqrt().min(FURTHEST / longest);
            self.at(|k| f64::from(k == own) * [radius, -radius][number % 2])
        };
        (0..2 * count).map(point).collect()
    }

    /// Latin hypercube draws.
    fn draws(&self) -> Result<Vec<Parameters>> {
        let scores =
            Vec::from_iter((0..DRAWS).map(|k| normal_quantile((k as f64 + 0.5) / DRAWS as f64)));
        let shuffled = |axis: usize| {
            let mut own = scores.clone();
            rand::seq::SliceRandom::shuffle(&mut own[..], &mut stream(0, axis as u64));
            own
        };
        let columns = Vec::from_iter((0..self.axes.len()).map(shuffled));
        (0..DRAWS)
            .map(|draw| self.at(|k| columns[k][draw]))
            .collect()
    }
}

fn intervals(draws: &[Scales], direction: f64) -> Intervals {
    let ends = |of: &dyn Fn(&Scales) -> f64| {
        [0.05, 0.95].map(|level| quantile(draws.iter().map(of).collect(), level))
    };
    let turn = |&Scales {
                    velocity: [east, north],
                    ..
                }: &Scales| {
        (east.atan2(north).to_degrees() - direction + 180.0).rem_euclid(360.0) - 180.0
    };
    Intervals {
        range: ends(&|own| own.range),
        sd: ends(&|own| own.sd),
        decay_time: ends(&|own| own.decay),
        velocity: [0, 1].map(|axis| ends(&|own| own.velocity[axis])),
        speed: ends(&Scales::speed),
        direction: ends(&turn).map(|turn| direction + turn),
    }
}

impl Model {
    /// Adds the intervals of each field's derived quantities to the report.
    pub(crate) fn report_intervals(&mut self) -> Result<()> {
        // An optical flow is no parameter.
        let Some(posterior) = ParameterPosterior::of(self)?.filter(|_| !self.sample.has_motion())
        else {
            return Ok(());
        };
        let draws = posterior.draws()?;
        let terms = &self.specification.latent()?.sum.terms;
        for field in &mut self.report.fields {
            let own = terms.iter().filter(|term| term.name == field.name);
            let scales =
                own.flat_map(|term| draws.iter().filter_map(|at| term.scales(at).transpose()));
            let mut scales = scales.collect::<Result<Vec<_>>>()?;
            for own in &mut scales {
                own.velocity = self.sample.record.frame.central_compass(own.velocity);
            }
            field.derived.intervals = Some(intervals(&scales, field.derived.direction));
        }
        self.report.derived.intervals = self
            .report
            .fields
            .first()
            .and_then(|field| field.derived.intervals.clone());
        Ok(())
    }
}
