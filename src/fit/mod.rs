//! Maximum likelihood, written once for every family.

mod checks;
mod guess;
mod mesh;
mod pilot;
mod screen;
mod search;
mod specify;

use std::sync::Arc;

use faer::prelude::*;

pub use mesh::mesh;
use search::{Surface, maximise};

use crate::config::Config;
use crate::data::{Data, Record, Request, Rows, Series};
use crate::engine::Accuracy;
use crate::engine::plan::{Job, Planned, Task};
use crate::error::{Result, input, require};
use crate::family::{Character, Chart, Family, Warning};
use crate::linalg::{Linearised, dense};
use crate::mesh::Mesh;
use crate::model::{Derived, Model, Normal, Report, Sample, Specification, Trend};
use crate::parameters::Parameters;
use crate::spde::choose;

/// Estimates a model. Whatever the configuration leaves open is chosen from the data, and reported.
pub fn fit(data: &Data, config: &Config) -> Result<Model> {
    let source = Source::read(data, config)?;
    source.fit(source.record.clone())
}

/// The log-likelihood at the configuration's parameters, which must all be given, and its gradient if asked.
pub fn loglik(data: &Data, config: &Config, gradient: bool) -> Result<Report> {
    let config = config.clone().fix(["all"]);
    let source = Source::read(data, &config)?;
    let problem = Problem::new(&source, source.record.clone())?;
    let specification = problem.specify()?;
    let (family, value) = (specification.family(), problem.given(&specification)?);
    let directions = if gradient { value.components().count() } else { 0 };
    let at = Linearised {
        tangents: (0..directions).map(|k| value.map(|i, _| f64::from(i == k))).collect(),
        value,
    };
    let mut planned = problem.plan(
        &*family,
        &at.value,
        if gradient { Task::Gradient(Accuracy::Full) } else { Task::Likelihood },
    )?;
    config.monitor.say("evaluating the likelihood")?;
    let normal = Normal::new(planned.engine.as_mut(), &at, Accuracy::Full, problem.columns.as_ref())?;
    let mut report = problem.report(&specification, &*family, &at.value, &planned, &normal)?;
    if gradient {
        let slopes = planned
            .engine
            .gradient(dense::product(problem.columns.as_ref(), normal.gls()?.contrast.as_ref()).as_ref())?;
        report.gradient = Some(at.value.map(|k, _| slopes[k]));
    }
    Ok(report)
}

/// Data that have been read, with what is needed to point back at their rows.
pub struct Source<'a> {
    data: &'a Data,
    pub config: &'a Config,
    pub record: Record,
    /// The first row of the table at each place.
    first_rows: Vec<usize>,
    notes: Vec<String>,
}

impl<'a> Source<'a> {
    pub fn read(data: &'a Data, config: &'a Config) -> Result<Self> {
        let covariates = Trend::covariates_of(&config.keys.mean.terms);
        let request = Request {
            options: &config.keys.data,
            covariates: &covariates,
            values: true,
            geographic: false,
            style: None,
        };
        let (rows, mut notes) = (Rows::read(&data.table, data.stations.as_ref(), &request)?, Vec::new());
        Sample::check_domain(Sample::transform_of(config)?, &rows, &data.table)?;
        let record = Record::new(&rows, &data.table, config.keys.time.step()?, &mut notes)?;
        let mut first_rows = vec![0; record.places.len()];
        rows.place.iter().zip(&rows.origin).rev().for_each(|(&place, &row)| first_rows[place as usize] = row);
        Ok(Self { data, config, record, first_rows, notes })
    }

    /// Fits some of the rows. The mesh covers every place, so that the rest can be predicted.
    pub fn fit(&self, record: Record) -> Result<Model> {
        let mut problem = Problem::new(self, record)?;
        let mut pilot = specify::first(&problem)?;
        let findings = screen::run(&mut problem, &mut pilot)?;
        let (equation, guess) = pilot;
        let mut model = problem.estimate(
            problem.checked(specify::for_field(&problem, equation, &guess)?)?,
            &guess,
            None,
        )?;
        let field = model.specification.family().character(&model.report.parameters);
        if specify::has_moved(&problem, &guess, &field) {
            let revised = problem.checked(specify::for_field(&problem, equation, &field)?)?;
            if revised != model.specification {
                problem
                    .notes
                    .push("the fit moved far from its start, so the discretisation was chosen again".into());
                model = problem.estimate(revised, &field, Some(&model.report))?;
            }
        }
        findings.report(&model.sample, &mut model.report);
        Ok(model)
    }
}

/// A sample to be fitted under a configuration.
struct Problem<'a> {
    source: &'a Source<'a>,
    config: &'a Config,
    sample: Sample,
    series: Arc<Series>,
    columns: Mat<f64>,
    /// The mesh, if the configuration gives it outright.
    mesh: Option<Arc<Mesh>>,
    /// The size of the region that the data cover.
    extent: f64,
    notes: Vec<String>,
}

/// Whether a series is too short to say anything about a parameter.
fn is_unseen(name: &str, series: &Series) -> bool {
    series.longest_run() == 1
        && !["kappa", "anisotropy", "smoothness", "tau", "sd", "noise_sd"].contains(&name)
}

impl<'a> Problem<'a> {
    fn new(source: &'a Source<'a>, record: Record) -> Result<Self> {
        let (config, file) = (source.config, &source.data.table.source);
        let sample = Sample::new(record, config).map_err(|error| error.within(file))?;
        let (series, columns, record) = (sample.series()?, sample.columns(), &sample.record);
        let (mesh, extent) =
            (specify::given_mesh(config, &record.frame)?, choose::region(&record.points()).diagonal());
        let mut notes = source.notes.clone();
        if !config.is_fixed("all") {
            let (count, size) = (
                record.values.len(),
                record
                    .values
                    .iter()
                    .map(|&value| sample.transform.forward(value).powi(2))
                    .sum::<f64>()
                    .sqrt(),
            );
            require!(
                record.values.iter().any(|&value| value != record.values[0]),
                "{file}: the response is constant, at {}, so there is nothing to fit: check --value",
                record.values[0]
            );
            require!(
                columns.col(sample.trend.count()).norm_l2() > 1e-12 * size,
                "{file}: the mean's terms explain the response exactly: remove the response from mean.terms"
            );
            require!(
                count >= sample.trend.count() + 8,
                "{file}: {count} observations are too few to fit: give more, or set [parameters] and use --fix all"
            );
            require!(
                extent > 0.0 || config.is_fixed("kappa"),
                "{file}: all the data are at one place, which says nothing about a field in space: add stations, or set [parameters] and --fix kappa,gamma"
            );
            if series.longest_run() == 1 {
                notes.push("no two steps are in one run, so the dynamics were not estimated and forecasts mean nothing".into());
            }
        }
        if series.runs.len() > record.replicates.len().max(1) {
            notes.push(format!(
                "gaps of over {} steps (time.max_gap) split the data into {} independent replicates",
                sample.max_gap,
                series.runs.len()
            ));
        }
        let extent = if extent > 0.0 {
            extent
        } else {
            config.keys.parameters.get("kappa").map_or(1.0, |kappa| kappa[0].abs().recip().min(1e100))
        };
        let problem = Self { source, config, sample, series, columns, mesh, extent, notes };
        problem.mesh.iter().try_for_each(|mesh| problem.check_covered(mesh))?;
        Ok(problem)
    }

    fn check_covered(&self, mesh: &Mesh) -> Result<()> {
        let record = &self.sample.record;
        record.check_within(mesh, &(0..record.places.len()).collect::<Vec<_>>(), |place| {
            self.source.data.table.place(self.source.first_rows[place])
        })
    }

    fn checked(&self, specification: Specification) -> Result<Specification> {
        specification
            .mesh()
            .filter(|_| self.mesh.is_none())
            .iter()
            .try_for_each(|mesh| self.check_covered(mesh))?;
        Ok(specification)
    }

    fn specify(&self) -> Result<Specification> {
        let (equation, field) = specify::first(self)?;
        self.checked(specify::for_field(self, equation, &field)?)
    }

    /// Every parameter that is to be fixed must exist and have a value.
    fn check_fixed(&self, all: &Parameters) -> Result<()> {
        let names: Vec<&str> = all.iter().map(|entry| entry.0).collect();
        if let Some(name) =
            self.config.fixed.iter().find(|name| *name != "all" && !names.contains(&name.as_str()))
        {
            return Err(input!("--fix names `{name}`, but this model's parameters are {}", names.join(", ")));
        }
        let lacking: Vec<&str> = names
            .into_iter()
            .filter(|name| self.config.is_fixed(name) && self.config.keys.parameters.get(name).is_none())
            .collect();
        require!(
            lacking.is_empty(),
            "there is no value for {}: give it under [parameters] in --config, or with --set parameters.{}=VALUE",
            lacking.join(", "),
            lacking[0]
        );
        Ok(())
    }

    /// The configuration's parameters, in the family's order.
    fn given(&self, specification: &Specification) -> Result<Parameters> {
        let (family, given) = (specification.family(), &self.config.keys.parameters);
        Ok(Chart::new(family.coordinates(&family.character(given), self.extent), given, |_| true)?.start)
    }

    fn plan(&self, family: &dyn Family, at: &Parameters, task: Task) -> Result<Planned> {
        family.engine(&Job { series: self.series.clone(), at, task, solver: self.config.keys.solver })
    }

    /// Maximises from `guess`, or from where an earlier fit ended.
    fn estimate(
        &self,
        specification: Specification,
        guess: &Character,
        earlier: Option<&Report>,
    ) -> Result<Model> {
        let (config, family) = (self.config, specification.family());
        let start = earlier.map_or(&config.keys.parameters, |report| &report.parameters);
        let chart = Chart::new(family.coordinates(guess, self.extent), start, |name| {
            config.is_fixed(name) || is_unseen(name, &self.series)
        })?;
        let (mut at, mut searched) = (chart.start.clone(), None);
        if !chart.origin().is_empty() {
            let mut planned = self.plan(&*family, &at, Task::Gradient(Accuracy::Search))?;
            let mut surface = Surface {
                engine: planned.engine.as_mut(),
                chart: &chart,
                columns: self.columns.as_ref(),
                scale: chart.scale().filter(|_| self.series.variances.is_none()),
                accuracy: Accuracy::Search,
                monitor: &config.monitor,
            };
            let mut summit = maximise(&mut surface, config.keys.solver.max_iterations)?;
            let information = summit.information(&mut surface)?;
            at = chart.at(&summit.height.working).value;
            searched = Some((checks::examine(&chart, &summit, &information), summit, planned));
        }
        let (mut outcome, mut exact) = (None, None);
        if let Some((examined, summit, planned)) = searched {
            exact =
                (!planned.engine.doubts().rough_information).then(|| (planned, summit.height.normal.clone()));
            outcome = Some((examined, summit.converged, summit.evaluations));
        }
        let (planned, normal) = match exact {
            Some(exact) => exact,
            None => {
                config.monitor.say("the likelihood at full accuracy")?;
                let mut planned = self.plan(&*family, &at, Task::Likelihood)?;
                let normal = Normal::new(
                    planned.engine.as_mut(),
                    &Linearised::constant(at.clone()),
                    Accuracy::Full,
                    self.columns.as_ref(),
                )?;
                (planned, normal)
            }
        };
        let mut report = self.report(&specification, &*family, &at, &planned, &normal)?;
        drop(planned);
        if let Some(((errors, warnings), converged, evaluations)) = outcome {
            (report.standard_errors, report.converged) = (errors, converged);
            report.evaluations = evaluations + earlier.map_or(0, |report| report.evaluations);
            report.warn(warnings);
        }
        let (count, squares) =
            (normal.count as f64, self.columns.col(self.sample.trend.count()).squared_norm_l2());
        let independent = -0.5 * count * ((std::f64::consts::TAU * squares / count).ln() + 1.0);
        report.warn(checks::of_data(&self.sample, normal.loglik()? - independent, chart.origin().len()));
        report.warn(family.checks(&at, &self.series)?);
        let (solver, sample, monitor) = (config.keys.solver, self.sample.clone(), config.monitor.clone());
        Ok(Model {
            report,
            specification,
            solver,
            normal,
            exact_from: None,
            sample,
            monitor,
            columns: Default::default(),
        })
    }

    fn report(
        &self,
        specification: &Specification,
        family: &dyn Family,
        at: &Parameters,
        planned: &Planned,
        normal: &Normal,
    ) -> Result<Report> {
        let (record, doubts) = (&self.sample.record, planned.engine.doubts());
        let mut report = Report {
            loglik: normal.loglik()? + self.sample.log_jacobian(),
            loglik_se: doubts.standard_error,
            converged: true,
            parameters: at.clone(),
            derived: Derived::new(family, at, record),
            model: specification.choices(),
            engine: planned.name.into(),
            method: planned.method.into(),
            observations: normal.count,
            steps: self.series.steps(),
            replicates: self.series.runs.len(),
            notes: self.notes.clone(),
            ..Report::default()
        };
        report.model.extend(self.sample.choices());
        report.set_coefficients(&self.sample.trend, &normal.gls()?);
        report.warn(doubts.shortfall.map(|message| Warning { check: "accuracy", message }));
        let distortion =
            record.frame.distortion(&record.places.iter().map(|place| place.position).collect::<Vec<_>>());
        report.warn((distortion > 0.01).then(|| Warning {
            check: "projection",
            message: format!("the region is too large for a plane, and distances are off by up to {:.0}%: fit smaller regions", 100.0 * distortion),
        }));
        Ok(report)
    }
}
