//! Predictions of a response that is not Gaussian.
//!
//! Near the mode, its readings are as good as Gaussian ones of η. Those are kriged like any
//! others, and the response's law then takes the result to the data's scale.

use std::borrow::Cow;
use std::sync::Arc;

use rayon::prelude::*;

use super::{Kriged, Kriging, Simulation, labels, quantile_name};
use crate::data::{Record, Table};
use crate::error::Result;
use crate::infer::laplace::{CoefficientPrior, Laplace};
use crate::likelihood::{Gaussian, Likelihood, Prediction};
use crate::linalg::{Linearised, stream};
use crate::model::{LatentModel, Model, Sample, Specification};
use crate::solver::{Engine, LikelihoodKind, Task};

/// The first stream of random numbers for the readings of an ensemble's members.
const READING_STREAMS: u64 = 3 << 40;

impl Model {
    /// The Gaussian model that stands for it, which may be itself.
    pub(super) fn linearised(&self) -> Cow<'_, Self> {
        let (Some(working), Specification::Latent(latent)) = (&self.working, &self.specification)
        else {
            return Cow::Borrowed(self);
        };
        let record = Record {
            values: working.values.clone(),
            variances: Some(working.variances.clone()),
            ..self.sample.record.clone()
        };
        let mut model = self.of(self.sample.of(record));
        let likelihood = Arc::new(Gaussian {
            known_sd: Some(0.0),
        });
        model.specification = Specification::Latent(LatentModel {
            likelihood,
            ..latent.clone()
        });
        model.working = None;
        model.solver = self.solver.local();
        if model.solver.engine == Engine::Auto && model.solver.likelihood != LikelihoodKind::Vecchia
        {
            // The filters need noise that the rows share.
            model.solver.engine = if self.report.loglik_se.is_some() {
                Engine::MatrixFree
            } else {
                Engine::Cholesky
            };
        }
        Cow::Owned(model)
    }

    /// Finds the mode again, for its sample and its parameters as they now are.
    pub(super) fn find_mode(&mut self, prior: Option<CoefficientPrior>) -> Result<()> {
        let at = &self.report.parameters;
        let mut laplace = Laplace::new(
            self.specification.latent()?,
            &self.sample,
            at,
            Task::Kriging,
            &self.solver,
            prior,
        )?;
        self.report.loglik = laplace.evaluate(&Linearised::constant(at.clone()))?;
        let (working, normal) = laplace.linearise()?;
        self.working = Some(working.into());
        self.normal = normal;
        Ok(())
    }

    /// Kriges from other rows. If they are only the last of a record, what the fit found of
    /// the mean stands for the rest.
    pub(super) fn krige_from(
        &self,
        sample: Sample,
        is_whole: bool,
        targets: &Record,
    ) -> Result<Kriged> {
        let count = self.sample.trend.count();
        let prior = CoefficientPrior {
            centre: self.normal.gls()?.coefficients(),
            precision: self.normal.products().get(..count, ..count).to_owned(),
        };
        let mut model = self.of(sample);
        model.find_mode((!is_whole).then_some(prior))?;
        model.linearised().kriging(targets)?.krige(targets)
    }

    /// A function of the predictive distribution at each target.
    pub(crate) fn each_prediction<T: Send>(
        &self,
        family: &Arc<dyn Likelihood>,
        targets: &Record,
        kriged: &Kriged,
        of: impl Fn(usize, Prediction) -> T + Sync,
    ) -> Result<Vec<T>> {
        let law = family.law(&self.report.parameters.constant())?;
        let one = |(k, reading)| {
            of(
                k,
                Prediction::new(
                    &*law,
                    reading,
                    [kriged.means[k], kriged.variances[k] + kriged.noise[k]],
                ),
            )
        };
        Ok(self
            .sample
            .readings(targets)
            .into_par_iter()
            .enumerate()
            .map(one)
            .collect())
    }

    /// `mean`, `sd`, `sd_obs` and any quantiles.
    pub(super) fn response_table(
        &self,
        family: &Arc<dyn Likelihood>,
        targets: &Record,
        notes: &mut Vec<String>,
    ) -> Result<Table> {
        let at_point = |model: &Self| {
            let kriged = model.linearised().kriging(targets)?.krige(targets)?;
            Ok((
                model.each_prediction(family, targets, &kriged, |_, own| own.moments())?,
                kriged,
            ))
        };
        let (parts, kriged): (Vec<_>, _) = self.over_design(at_point)?.into_iter().unzip();
        let kriged = &Kriged::mixture(kriged);
        notes.extend(kriged.notes());
        let mixed = |k: usize| {
            let (mean, between) = crate::linalg::moments(parts.iter().map(|own| own[k][0]));
            let within = |which: usize| {
                crate::linalg::moments(parts.iter().map(|own| own[k][which].powi(2)))
                    .0
                    .sqrt()
            };
            [mean, between.hypot(within(1)), between.hypot(within(2))]
        };
        let moments = Vec::from_iter((0..targets.stamps.len()).map(mixed));
        crate::error::require!(
            moments.as_flattened().iter().all(|x| x.is_finite()),
            "the prediction overflows: check that the targets' covariates and offset are like the data's"
        );
        let mut table = labels(targets)?;
        let names = if self.columns.means_only {
            &["mean"][..]
        } else {
            &["mean", "sd", "sd_obs"]
        };
        for (k, name) in names.iter().enumerate() {
            table = table.with_numbers(name, moments.iter().map(|own| own[k]).collect())?;
        }
        for &level in &self.columns.quantiles {
            let quantile = |_, own: Prediction| own.quantile(level, family.response().is_count());
            table = table.with_numbers(
                &quantile_name(level),
                self.each_prediction(family, targets, kriged, quantile)?,
            )?;
        }
        Ok(table)
    }

    /// Members whose η is drawn from the Gaussian model.
    pub(super) fn response_members(
        &self,
        family: &Arc<dyn Likelihood>,
        simulation: &Simulation,
        targets: &Record,
        take: &mut dyn FnMut(usize, Vec<f64>) -> Result<()>,
    ) -> Result<()> {
        let law = family.law(&self.report.parameters.constant())?;
        let readings = self.sample.readings(targets);
        let of_field = Simulation {
            noisy: false,
            ..simulation.clone()
        };
        self.linearised()
            .members_as_fitted(&of_field, targets, &mut |member, mut values| {
                if simulation.noisy {
                    let mut random = stream(self.solver.seed, READING_STREAMS + member as u64);
                    values
                        .iter_mut()
                        .zip(&readings)
                        .for_each(|(eta, reading)| *eta = law.draw(reading, *eta, &mut random));
                } else {
                    let each = values.par_iter_mut().zip(&readings).with_min_len(4096);
                    each.for_each(|(eta, reading)| *eta = law.mean(reading, *eta));
                }
                take(member, values)
            })
    }

    /// η at each of its own rows, given all the others.
    pub(crate) fn left_out(&self) -> Result<Kriged> {
        let model = self.linearised();
        let record = &model.sample.record;
        let mut kriged =
            Kriging::new(&model, &model.sample, model.sample.runs(), i64::MIN)?.krige(record)?;
        for (row, error) in record.variances.iter().flatten().enumerate() {
            // Without its own reading z of variance d: 1/v′ = 1/v − 1/d, and m′/v′ = m/v − z/d.
            let share = (kriged.variances[row] / error).min(0.999);
            kriged.means[row] = (kriged.means[row] - share * record.values[row]) / (1.0 - share);
            kriged.variances[row] /= 1.0 - share;
        }
        Ok(kriged)
    }
}
