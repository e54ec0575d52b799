//! Estimation, written once for every family.

mod checks;
mod composite;
mod fallback;
mod generators;
mod guess;
mod likelihood;
mod mesh;
mod pilot;
mod problem;
mod screen;
mod smoothing;
mod specify;
mod variation;

pub use mesh::mesh;
use problem::Problem;

use crate::config::Config;
use crate::data::{Data, Record, Request, Rows, Sharing, Variables};
use crate::engine::plan::Likelihood;
use crate::error::Result;
use crate::family::{Character, Chart, Coordinate};
use crate::linalg::Linearised;
use crate::model::{Model, Report, Sample, Specification, Trend};
use crate::parameters::Parameters;

/// Estimates a model. Whatever the configuration leaves open is chosen from the data, and reported.
pub fn fit(data: &Data, config: &Config) -> Result<Model> {
    let source = Source::shared(data, config, config.keys.sharing())?;
    source.fit(source.record.clone())
}

/// The log-likelihood at the configuration's parameters, which must all be given, and its gradient if asked.
pub fn loglik(data: &Data, config: &Config, gradient: bool) -> Result<Report> {
    let config = config.clone().fix(["all"]);
    let source = Source::shared(data, &config, config.keys.sharing())?;
    let mut problem = Problem::new(&source, source.record.clone())?;
    let (specification, guess) = specify::whole(&mut problem)?;
    let value =
        problem.chart(&specification, &guess, &config.keys.parameters, &Parameters::default())?.0.start;
    let directions = if gradient { value.components().count() } else { 0 };
    let at = Linearised {
        tangents: (0..directions).map(|k| value.map(|i, _| f64::from(i == k))).collect(),
        value,
    };
    config.monitor.say("evaluating the likelihood")?;
    let (mut report, slopes) =
        if problem.is_pairwise() { composite::evaluate } else { likelihood::evaluate }(
            &problem,
            &specification,
            &at,
        )?;
    report.gradient = gradient.then(|| at.value.map(|k, _| slopes[k]));
    Ok(report)
}

impl Problem<'_> {
    fn is_pairwise(&self) -> bool {
        self.config.keys.solver.likelihood == Likelihood::Pairwise
            || self.config.keys.model.family.is_generator()
    }

    /// Maximises from `start`, and from `guess` where that has no value.
    fn estimate(
        &mut self,
        specification: Specification,
        guess: &Character,
        start: &Parameters,
        held: &Parameters,
    ) -> Result<Model> {
        let (chart, progress) = self.chart(&specification, guess, start, held)?;
        match self.is_pairwise() {
            true => composite::estimate(self, specification, &chart, &progress),
            false => likelihood::estimate(self, specification, guess, &chart, &progress),
        }
    }

    /// The fit itself or, if it ended far from the field that its discretisation was chosen for, one on a new one.
    fn revised(&mut self, model: Model, chosen_for: &Character) -> Result<Model> {
        let (Specification::Spde { equation, .. }, Report { parameters, evaluations, .. }) =
            (&model.specification, &model.report)
        else {
            return Ok(model);
        };
        let field = model.specification.parametric().character(parameters);
        let moved = specify::has_moved(self, chosen_for, &field)
            .then(|| specify::for_field(self, *equation, &field))
            .transpose()?;
        let Some(revised) = moved.filter(|revised| *revised != model.specification) else { return Ok(model) };
        self.notes.push("the fit moved far from its start, so the discretisation was chosen again".into());
        let held = self.config.keys.parameters.clone().only(|name| self.config.is_fixed(name));
        let start = specify::carried(&model.specification, &revised, parameters).overridden(&held);
        let mut again = self.estimate(revised, &field, &start, &Parameters::default())?;
        again.report.evaluations += evaluations;
        Ok(again)
    }
}

/// Data that have been read under a configuration.
pub struct Source<'a> {
    pub data: &'a Data,
    pub config: &'a Config,
    pub record: Record,
    pub notes: Vec<String>,
}

impl<'a> Source<'a> {
    pub fn read(data: &'a Data, config: &'a Config) -> Result<Self> {
        Self::shared(data, config, Sharing::None)
    }

    fn rows(data: &Data, config: &Config, sharing: Sharing) -> Result<Rows> {
        let covariates = Trend::covariates_of(&config.keys.terms());
        let request = Request {
            options: &config.keys.data,
            covariates: &covariates,
            values: true,
            geographic: false,
            style: None,
            variables: if config.keys.model.family.is_multivariate() {
                Variables::Detected
            } else {
                Variables::Named
            },
            sharing,
        };
        Rows::read(&data.table, data.stations.as_deref(), &request)
    }

    /// If the table is divided among ranks, the record is too.
    fn shared(data: &'a Data, config: &'a Config, sharing: Sharing) -> Result<Self> {
        specify::check_keys(config)?;
        let (rows, mut notes) = (Self::rows(data, config, sharing)?, Vec::new());
        Sample::check_domain(Sample::transform_of(config)?, &rows, &data.table)?;
        let record = Record::new(&rows, &data.table, config.keys.time.step()?, &mut notes)?;
        let (table, labels) =
            (&data.table, data.table.find(&["variable"]).filter(|_| record.variables.is_empty()));
        let differ = |column: usize| {
            let first =
                table.team.first(rows.origin.first().map(|&row| table.cell(row, column).into_owned()));
            table.team.any(rows.origin.iter().any(|&row| Some(&*table.cell(row, column)) != first.as_deref()))
        };
        if labels.is_some_and(differ) {
            notes.push("the column `variable` is ignored, and all the rows count as one variable: keep the rows of one, or set model.family=gneiting-multivariate".into());
        }
        Ok(Self { data, config, record, notes })
    }

    /// Fits some of the rows. The mesh covers every place, so that the rest can be predicted.
    pub fn fit(&self, record: Record) -> Result<Model> {
        let (mut problem, given) = (Problem::new(self, record)?, &self.config.keys.parameters);
        if let Some((specification, guess)) = generators::specify(&problem)? {
            return problem.estimate(specification, &guess, given, &Parameters::default());
        }
        let mut pilot = specify::first(&problem)?;
        let findings = screen::run(&mut problem, &mut pilot)?;
        let (specification, guess) = specify::from_pilot(&mut problem, pilot)?;
        let model = problem.estimate(specification, &guess, given, &Parameters::default())?;
        let model = problem.revised(model, &guess)?;
        let mut model = fallback::checked(&mut problem, model)?;
        findings.report(&model.sample, &mut model.report);
        Ok(model)
    }

    /// Fits other rows with no pilot, from the end of an earlier fit. `chosen_for` is the field that its
    /// discretisation suits, and changes when that does.
    pub fn refit(&self, record: Record, earlier: &Model, chosen_for: &mut Character) -> Result<Model> {
        let (mut problem, at, family) =
            (Problem::new(self, record)?, &earlier.report.parameters, earlier.specification.parametric());
        if generators::specify(&problem)?.is_some() {
            return self.fit(problem.sample.record);
        }
        let model = problem.estimate(
            earlier.specification.clone(),
            &family.character(at),
            at,
            &Parameters::default(),
        )?;
        let model = problem.revised(model, chosen_for)?;
        if model.specification != earlier.specification {
            *chosen_for = model.specification.parametric().character(&model.report.parameters);
        }
        Ok(model)
    }

    /// The configured covariance family, ready for some other way of fitting it, with the sample that it is of.
    pub fn prepare(&self) -> Result<(Sample, Specification, Chart)> {
        let mut problem = Problem::new(self, self.record.clone())?;
        let (specification, guess) = specify::whole(&mut problem)?;
        let chart =
            problem.chart(&specification, &guess, &self.config.keys.parameters, &Parameters::default())?.0;
        Ok((problem.sample, specification, chart))
    }
}

/// Checks the user's values and `--fix` against some coordinates. Returns the values in full, if all are given.
fn all_given(problem: &Problem, coordinates: Vec<Coordinate>) -> Result<Option<Parameters>> {
    let given = &problem.config.keys.parameters;
    let start = Chart::new(coordinates, given, |_| false)?.start;
    problem.check_fixed(&start)?;
    Ok(Some(start).filter(|start| start.iter().all(|(name, _)| given.get(name).is_some())))
}
