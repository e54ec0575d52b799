//! Predictions and draws that integrate over the parameters, by a small design of them.

use super::{Kriged, Kriging, Simulation};
use crate::data::{Record, Stretch};
use crate::error::Result;
use crate::infer::ParameterPosterior;
use crate::model::Model;
use crate::parameter::Parameters;

impl Kriged {
    /// The Gaussian with the moments of an equal mixture.
    pub fn mixture(mut parts: Vec<Self>) -> Self {
        if parts.len() == 1 {
            return parts.remove(0);
        }
        let before = parts.iter_mut().map(|part| Some(*part.uncorrected.take()?));
        let before: Option<Vec<Self>> = before.collect();
        let average = |of: &dyn Fn(&Self, usize) -> f64| {
            let at =
                |k: usize| parts.iter().map(|part| of(part, k)).sum::<f64>() / parts.len() as f64;
            Vec::from_iter((0..parts[0].means.len()).map(at))
        };
        let means = average(&|part, k| part.means[k]);
        Self {
            // The mean of the variances, and the variance of the means.
            variances: average(&|part, k| part.variances[k] + (part.means[k] - means[k]).powi(2)),
            noise: average(&|part, k| part.noise[k]),
            means,
            uncorrected: before.map(|all| Self::mixture(all).into()),
            ..parts.swap_remove(0)
        }
    }
}

impl Model {
    /// Makes predictions, draws and totals carry the uncertainty of the parameters. That
    /// takes two solves for each parameter.
    ///
    /// ```
    /// use driftfield::Targets;
    ///
    /// # use driftfield::{Config, Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// # let config = Config::parse("data.until = '1961-01-20'
    /// #     model = { family = 'continuum', alpha = 0, alpha_s = 2 }")?;
    /// # let model = driftfield::fit(&data, &config)?;
    /// let forecast = model.with_parameter_uncertainty().forecast(1, &Targets::Stations)?;
    /// assert_eq!(forecast.rows(), 12);
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn with_parameter_uncertainty(mut self) -> Self {
        self.solver.parameter_uncertainty = true;
        self
    }

    /// The points to integrate over. There are none if the estimates are taken as known.
    fn design(&self) -> Result<Vec<Parameters>> {
        let posterior = self
            .solver
            .parameter_uncertainty
            .then(|| ParameterPosterior::of(self));
        posterior
            .transpose()?
            .flatten()
            .map_or(Ok(Vec::new()), |posterior| posterior.design())
    }

    /// A word, if the parameters' uncertainty is wanted and unknown.
    pub(super) fn uncertainty_note(&self) -> Option<String> {
        let is_known = !self.spread.is_empty() && self.specification.latent().is_ok();
        (self.solver.parameter_uncertainty && !is_known).then(|| {
            "the model has no covariance of its parameters, so they are taken as known".into()
        })
    }

    fn at_parameters(&self, at: Parameters) -> Result<Self> {
        let mut model = self.clone();
        model.report.parameters = at;
        if model.working.is_some() {
            model.find_mode(None)?;
        } else if self.exact_from.is_none() && !self.solver.is_by_frames() {
            // The mean's coefficients are less sure, or more, under other parameters.
            model.normal = model.normal_of(self.sample.clone())?;
        }
        Ok(model)
    }

    /// What the model gives at each point of the design, or else at its estimates.
    pub(crate) fn over_design<T>(&self, work: impl Fn(&Self) -> Result<T>) -> Result<Vec<T>> {
        let design = self.design()?;
        if design.is_empty() {
            return Ok(vec![work(self)?]);
        }
        let count = design.len();
        let at_point = |(k, at)| {
            let stage = "averaging over the parameters";
            self.monitor.count(stage, "point", k, count)?;
            work(&Self {
                monitor: Default::default(),
                ..self.at_parameters(at)?
            })
        };
        design.into_iter().enumerate().map(at_point).collect()
    }

    /// The sum at some targets. `runs` and `last` are as in [`Kriging::new`].
    pub(crate) fn kriged(&self, targets: &Record, runs: &[Stretch], last: i64) -> Result<Kriged> {
        let krige = |model: &Self| {
            let model = model.linearised();
            Kriging::new(&model, &model.sample, runs.to_vec(), last)?.krige(targets)
        };
        self.over_design(krige).map(Kriged::mixture)
    }

    /// Passes `take` each member's number and its values. Each point of the design has an equal share of them.
    pub(crate) fn members(
        &self,
        simulation: &Simulation,
        targets: &Record,
        mut take: impl FnMut(usize, Vec<f64>) -> Result<()>,
    ) -> Result<()> {
        let mut design = self.design()?;
        if design.is_empty() {
            return self.members_as_fitted(simulation, targets, &mut take);
        }
        let count = design.len();
        // With fewer members than points, the seed picks among those.
        design.rotate_left(self.solver.seed as usize % count);
        for (number, at) in design.into_iter().enumerate() {
            let [first, end] = [number, number + 1].map(|k| k * simulation.members / count);
            if first < end {
                let mut model = self.at_parameters(at)?;
                model.solver.seed ^= (number as u64 + 1) << 48;
                let own = Simulation {
                    members: end - first,
                    ..simulation.clone()
                };
                model.members_as_fitted(&own, targets, &mut |member, values| {
                    take(first + member, values)
                })?;
            }
        }
        Ok(())
    }
}
