//! From a formula to a fitted model: the policy that makes every choice that is
//! left open.

mod automatic;
mod bias;
mod cycles;
mod discretise;
mod fallback;
mod generalised;
mod generators;
mod grid;
mod guess;
mod mesh;
mod network;
mod pilot;
mod rotation;

mod skill;
mod smoothness;
mod specify;
mod structure;
mod subsample;
mod trial;
mod variation;

pub use mesh::mesh;

use crate::config::Config;
use crate::data::{Data, Record};
use crate::error::{Concern, Result, require};
use crate::formula::{Baseline, Formula, Outliers};
use crate::infer::{Dataset, Problem, composite, laplace, marginal};
use crate::latent::Guess;
use crate::linalg::Linearised;
use crate::model::{Model, Report, Sample, Specification};
use crate::parameter::{Parameters, Parametrisation};
use crate::solver::SolverOptions;

/// Estimates a model. Whatever the configuration leaves open is chosen from the
/// data, and reported.
///
/// ```
/// use driftfield::{Config, Data, Table};
///
/// let data = Data::read("examples/data/irish_wind.csv")?
///     .with_stations(Table::read("examples/data/irish_stations.csv")?);
/// let config = Config::default()
///     .set("data.until=1961-01-20")?
///     .set("model.family=continuum")?
///     .set("model.alpha=0")?
///     .set("model.alpha_s=2")?;
/// let model = driftfield::fit(&data, &config)?;
/// assert_eq!(model.report().observations, 20 * 12);
/// # Ok::<(), driftfield::Error>(())
/// ```
pub fn fit(data: &Data, config: &Config) -> Result<Model> {
    config.formula()?.fit(data)
}

/// The log-likelihood at the configuration's parameters, which must all be
/// given, and its gradient if asked.
///
/// ```
/// use driftfield::Config;
///
/// # use driftfield::{Data, Table};
/// # let stations = Table::read("examples/data/irish_stations.csv")?;
/// # let data = Data::read("examples/data/irish_wind.csv")?;
/// # let data = data.with_stations(stations);
/// let config = Config::parse(
///     "data.until = '1961-01-20'
///     model = { family = 'continuum', alpha = 0, alpha_s = 2 }
///
///     [parameters]
///     kappa = 0.002
///     c = 10
///     gamma = [20, 0]
///     tau = 0.12
///     noise_sd = 1.3",
/// )?;
/// let report = driftfield::loglik(&data, &config, true)?;
/// assert!(report.loglik.is_finite());
/// assert!(report.gradient.is_some());
/// # Ok::<(), driftfield::Error>(())
/// ```
pub fn loglik(data: &Data, config: &Config, gradient: bool) -> Result<Report> {
    config.formula()?.loglik(data, gradient)
}

impl Formula {
    /// Estimates the model. Whatever it leaves open is chosen from the data,
    /// and reported.
    ///
    /// ```
    /// use driftfield::{Field, Formula, Plane};
    ///
    /// # use driftfield::{Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// let model = Formula::new()
    ///     .field(Field::drifting().orders(0, 2.0))
    ///     .on(Plane::continuum())
    ///     .until("1961-01-20")
    ///     .fit(&data)?;
    /// assert_eq!(model.report().steps, 20);
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn fit(&self, data: &Data) -> Result<Model> {
        let mut dataset = Dataset::shared(data, self, self.sharing())?;
        let record = dataset.take_record();
        Ok(dataset.fit(record)?.without_spent_guidance())
    }

    /// The log-likelihood at its parameters, which must all be given, and its
    /// gradient if asked.
    ///
    /// ```
    /// use driftfield::{Field, Formula, Plane};
    ///
    /// # use driftfield::{Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// let formula = Formula::new()
    ///     .field(Field::drifting().orders(0, 2.0))
    ///     .on(Plane::continuum())
    ///     .until("1961-01-20")
    ///     .fix("kappa", &[0.002])
    ///     .fix("c", &[10.0])
    ///     .fix("gamma", &[20.0, 0.0])
    ///     .fix("tau", &[0.12])
    ///     .fix("noise_sd", &[1.3]);
    /// assert!(formula.loglik(&data, false)?.loglik.is_finite());
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn loglik(&self, data: &Data, gradient: bool) -> Result<Report> {
        self.sources.refuse("`loglik`")?;
        let mut formula = self.clone();
        formula.fixed.push("all".into());
        let mut dataset = Dataset::shared(data, &formula, formula.sharing())?;
        let record = dataset.take_record();
        let (problem, specification, parametrisation) = dataset.specified(record)?;
        let at = if gradient {
            parametrisation.by_component()?
        } else {
            Linearised::constant(parametrisation.start.clone())
        };
        formula.monitor.say("evaluating the likelihood")?;
        let evaluate = if problem.is_pairwise() {
            composite::evaluate
        } else if !formula.response.is_gaussian() {
            laplace::evaluate
        } else {
            marginal::evaluate
        };
        let (mut report, slopes) = evaluate(&problem, &specification, &at)?;
        report.gradient = gradient.then(|| {
            at.value
                .map(|k, _| slopes[k])
                .only(|name| !parametrisation.is_tied(name))
        });
        Ok(report)
    }
}

/// Fits a formula's components as they stand, and chooses only their orders and
/// their discretisation.
fn as_written(mut problem: Problem) -> Result<Model> {
    let formula = problem.formula;
    let given = &formula.parameters;
    if let Some((specification, guess)) = generators::specify(&problem)? {
        return problem.estimate(specification, &guess, given, &Parameters::default());
    }
    let (specification, guess) = specify::from_draft(&problem, specify::draft(&problem)?)?;
    let model = problem.estimate(specification, &guess, given, &Parameters::default())?;
    let model = discretise::revised(&mut problem, model, &guess)?.0;
    let mut model = fallback::checked(&mut problem, model)?;
    let bias = bias::of_mesh(&problem, &model)?;
    model.report.warn(bias);
    if formula.correction != Some(true) {
        return Ok(model);
    }
    require!(
        problem.is_network(),
        "model.correction=auto needs one variable at a fixed network of stations: \
         remove that key"
    );
    network::corrected(model, &problem)
}

impl Dataset<'_> {
    fn problem(&self, record: Record) -> Result<Problem<'_>> {
        let mut problem = Problem::new(self, record)?;
        for number in 0..self.formula.fields.len() {
            let variation = variation::of_field(&mut problem, number)?;
            problem.variations.push(variation);
        }
        problem.uniform_wind = variation::uniform_wind(&problem);
        Ok(problem)
    }

    /// Every choice for all the rows, with no search for their faults.
    fn specified(&self, record: Record) -> Result<(Problem<'_>, Specification, Parametrisation)> {
        require!(
            grid::optical(&self.formula).is_none(),
            "an optical flow has no parameters to give: use `fit`, with --fix all if need be"
        );
        require!(
            !smoothness::is_wanted(&self.formula),
            "model.alpha_s=estimate needs `fit`: give its value here"
        );
        let mut problem = self.problem(record)?;
        let (specification, guess) = match generators::specify(&problem)? {
            Some(generator) => generator,
            None if self.formula.is_generalised() => generalised::specify(&mut problem)?,
            None => specify::from_draft(&problem, specify::draft(&problem)?)?,
        };
        let parametrisation = problem
            .parametrisation(
                &specification,
                &guess,
                &self.formula.parameters,
                &Parameters::default(),
            )?
            .0;
        Ok((problem, specification, parametrisation))
    }

    /// Fits some of the rows. A mesh covers every place, so that the rest can
    /// be predicted.
    pub fn fit(&self, record: Record) -> Result<Model> {
        require!(
            self.formula.baseline != Some(Baseline::Persistence),
            "persistence is no model to fit: use it in `compare` or `validate`"
        );
        let (mut dataset, faults) = self.taken(record)?;
        let rows = dataset.take_record();
        let mut model = dataset.fit_rows(rows)?;
        model.columns.quantiles.clone_from(&self.formula.quantiles);
        let report = &mut model.report;
        if report.steps == 1 && self.formula.parameters.iter().next().is_none() {
            report.set_map();
        }
        report.choices.append(&mut dataset.choices);
        report.choices.extend(dataset.omitted.bounds.describe());
        report.choices.extend(dataset.formula.curve.map(|_| "Their spread depends on their level, so the model is on a scale that evens it out. Predictions are in the readings' own unit. model.transform=none turns this off.".into()));
        let warnings = report.add_faults(faults);
        if warnings
            .iter()
            .any(|warning| warning.check == Concern::Outliers)
            && self.formula.outliers == Outliers::Flag
        {
            // The same readings need no second warning.
            report.withdraw(&[Concern::Outliers]);
        }
        report.warn(warnings);
        if self.formula.solver.parameter_uncertainty
            || self.formula.is_generalised()
            || !self.formula.priors.is_empty()
        {
            model.report_intervals()?;
        }
        Ok(model)
    }

    fn fit_rows(&self, record: Record) -> Result<Model> {
        if smoothness::is_wanted(&self.formula) {
            return smoothness::fit(self, record);
        }
        if self.formula.solver.is_spectral() {
            return grid::fit(self, record);
        }
        let problem = self.problem(record)?;
        if self.formula.is_generalised() {
            return generalised::fit(problem);
        }
        let mut model = match automatic::suits(&problem)? {
            true => automatic::fit(problem)?,
            false => as_written(problem)?,
        };
        let warning = skill::against_persistence(&model)?;
        model.report.warn(warning);
        Ok(model)
    }

    /// Fits other rows with no pilot, from the end of an earlier fit.
    /// `chosen_for` has the fields that its discretisation suits, and changes
    /// when that does.
    pub fn refit(
        &self,
        record: Record,
        earlier: &Model,
        chosen_for: &mut Option<Guess>,
    ) -> Result<Model> {
        let (mut dataset, _) = self.taken(record)?;
        let rows = dataset.take_record();
        if self.formula.generator.is_some()
            || earlier
                .sample
                .grid
                .as_ref()
                .is_some_and(|grid| grid.motion.is_some())
            || self.formula.is_generalised()
        {
            return dataset.fit_rows(rows);
        }
        dataset.formula.solver = SolverOptions {
            comm: dataset.formula.solver.comm,
            ..earlier.solver.clone()
        };
        let mut problem = dataset.problem(rows)?;
        let at = &earlier.report.parameters;
        let chosen = chosen_for.get_or_insert(earlier.specification.guess(at, problem.extent)?);
        let model = problem.estimate_from(&earlier.specification, at, &Parameters::default())?;
        let (model, is_revised) = discretise::revised(&mut problem, model, chosen)?;
        if is_revised {
            *chosen_for = None;
        }
        Ok(model)
    }

    /// The model ready for some other way of fitting it, with the sample that
    /// it is of.
    pub fn prepare(&self) -> Result<(Sample, Specification, Parametrisation)> {
        let (problem, specification, parametrisation) = self.specified(self.record.clone())?;
        Ok((problem.sample, specification, parametrisation))
    }
}
