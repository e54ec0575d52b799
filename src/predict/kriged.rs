//! Predictions on the model's scale, and their way back to the readings' own.

use crate::data::sources::AsOf;
use crate::data::{Predictive, Record, Tails, UNBOUNDED};
use crate::model::{Guided, Model, Sample};
use crate::solver::Diagnostics;

/// Predictions on the transformed scale.
#[derive(Clone, Default)]
pub struct Kriged {
    pub means: Vec<f64>,
    /// The variance of trend plus field, and what a new measurement adds to it.
    pub variances: Vec<f64>,
    pub noise: Vec<f64>,
    /// The shape of each error. Empty if all are Gaussian.
    pub tails: Vec<Tails>,
    /// The least and the most that each can be, in the readings' unit. Empty if nothing bounds them.
    pub bounds: Vec<[f64; 2]>,
    pub diagnostics: Diagnostics,
    /// The same before the model's correction, if that applied.
    pub uncorrected: Option<Box<Kriged>>,
}

impl Kriged {
    /// What a user should know of its accuracy.
    pub fn notes(&self) -> impl Iterator<Item = String> {
        let sampled = self.diagnostics.sd_error.map(|error| {
            format!(
                "each sd comes from simulation, with a standard error of up to {:.1}%",
                100.0 * error
            )
        });
        self.diagnostics
            .shortfall
            .clone()
            .into_iter()
            .chain(sampled)
    }

    pub fn pick(&self, targets: &[usize]) -> Self {
        let [means, variances, noise] = [&self.means, &self.variances, &self.noise]
            .map(|all| targets.iter().map(|&k| all[k]).collect());
        Self {
            means,
            variances,
            noise,
            tails: targets
                .iter()
                .filter_map(|&k| self.tails.get(k).copied())
                .collect(),
            bounds: targets
                .iter()
                .filter_map(|&k| self.bounds.get(k).copied())
                .collect(),
            diagnostics: self.diagnostics.clone(),
            uncorrected: self
                .uncorrected
                .as_ref()
                .map(|before| before.pick(targets).into()),
        }
    }

    /// The factor that its guide puts on each variance.
    pub(super) fn ratios(&self, guided: &[Guided]) -> Vec<f64> {
        let ratio = |(k, own): (usize, &Guided)| own.ratio(self.variances[k] + self.noise[k]);
        guided.iter().enumerate().map(ratio).collect()
    }

    /// The predictions with their guide and their bounds, as those were known when each was made.
    /// Those of a clear-sky index become those of the readings.
    pub fn in_units(mut self, sample: &Sample, targets: &Record, as_of: AsOf) -> Self {
        let guided = sample.guided(targets, as_of).unwrap_or_default();
        let lights = sample
            .omitted
            .envelope
            .as_ref()
            .map(|own| own.lights(targets));
        let bounds = sample.bounds(targets, as_of.lead);
        let ratios = self.uncorrected.as_deref().unwrap_or(&self).ratios(&guided);
        let convert = |own: &mut Self| {
            for (k, (guided, ratio)) in guided.iter().zip(&ratios).enumerate() {
                own.means[k] += guided.mean;
                own.variances[k] = own.variances[k] * ratio + guided.variance;
                own.noise[k] *= ratio;
            }
            for (k, light) in lights.iter().flatten().enumerate() {
                own.means[k] = light.reading(own.means[k]);
                own.variances[k] *= light.scale.powi(2);
                own.noise[k] = own.noise[k] * light.scale.powi(2) + light.error.powi(2);
            }
            own.bounds.clone_from(&bounds);
        };
        convert(&mut self);
        self.uncorrected
            .iter_mut()
            .for_each(|before| convert(before));
        self
    }

    /// The distribution of trend plus field at a target, and that of a new
    /// measurement.
    pub fn at<'a>(&self, k: usize, model: &'a Model) -> [Predictive<'a>; 2] {
        let transform = &model.sample.transform;
        let mut bounds = self.bounds.get(k).copied().unwrap_or(UNBOUNDED);
        if let Some(floor) = model.calibration.as_ref().and_then(|own| own.floor) {
            bounds[0] = bounds[0].max(transform.back(floor));
        }
        [0.0, self.noise[k]].map(|noise| Predictive {
            transform,
            bounds,
            centre: self.means[k],
            spread: (self.variances[k] + noise).sqrt(),
            tails: self.tails.get(k).copied().unwrap_or_default(),
        })
    }
}
