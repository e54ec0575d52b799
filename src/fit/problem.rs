//! A sample under a configuration, checked and ready to be fitted, and the report on it.

use std::sync::Arc;

use faer::prelude::*;

use super::checks::Estimate;
use super::likelihood::Progress;
use super::{Source, specify, variation};
use crate::config::Config;
use crate::data::{Record, Series, Sharing, positions};
use crate::engine::plan::{Job, Planned, Task};
use crate::error::{Result, input, require};
use crate::family::{Character, Chart, Family, Parametric, Warning};
use crate::mesh::{Mesh, Survey};
use crate::model::{Checksum, Derived, Model, Normal, Report, Sample, Specification};
use crate::parameters::Parameters;
use crate::spde::Variation;

/// A sample to be fitted under a configuration.
pub struct Problem<'a> {
    pub source: &'a Source<'a>,
    pub config: &'a Config,
    pub sample: Sample,
    pub series: Arc<Series>,
    pub columns: Mat<f64>,
    /// The mesh, if the configuration gives it outright.
    pub mesh: Option<Arc<Mesh>>,
    pub survey: Survey,
    /// The size of the region that the data cover.
    pub extent: f64,
    pub variation: Variation,
    /// Starting values that a first look at the data has found.
    pub hints: Parameters,
    /// Whether a search starts from its checkpoint, if it has one.
    pub resumes: bool,
    pub notes: Vec<String>,
}

/// Whether a series is too short, or too narrow, to say anything about a parameter.
pub fn is_unseen(name: &str, series: &Series) -> bool {
    const STILL: [&str; 9] =
        ["kappa", "tau", "anisotropy", "smoothness", "sd", "noise_sd", "correlation", "radius", "regional_"];
    const SPATIAL: [&str; 5] = ["smoothness", "separability", "radius", "velocity", "kappa"];
    let is_still = STILL.iter().any(|stem| name.starts_with(stem))
        && !["regional_scale", "regional_power"].contains(&name);
    series.longest_run() == 1 && !is_still || SPATIAL.contains(&name) && series.bounds().sides() == [0.0; 2]
}

impl<'a> Problem<'a> {
    pub fn new(source: &'a Source<'a>, record: Record) -> Result<Self> {
        let (config, file) = (source.config, &source.data.table.source);
        let sample = Sample::new(record, config).map_err(|error| error.within(file))?;
        let (series, columns, record) = (sample.series()?, sample.columns(), &sample.record);
        let (mesh, survey) = (specify::given_mesh(config, &record.frame)?, record.survey());
        let (extent, mut notes) = (survey.region.diagonal(), source.notes.clone());
        if !config.is_fixed("all") {
            let (count, team) = (record.count(), record.team);
            if let Some(value) = record.constant() {
                return Err(input!(
                    "{file}: the response is constant, at {value}, so there is nothing to fit: check --value"
                ));
            }
            let squares = record.values.iter().map(|&value| sample.transform.forward(value).powi(2));
            require!(
                team.norm(columns.col(sample.trend.count()).norm_l2())
                    > 1e-12 * team.sum(squares.sum()).sqrt(),
                "{file}: the mean's terms explain the response exactly: remove the response from mean.terms"
            );
            require!(
                count >= sample.trend.count() + 8,
                "{file}: {count} observations are too few to fit: give more, or set [parameters] and use --fix all"
            );
            require!(
                extent > 0.0 || config.is_fixed("kappa") || config.keys.model.family.is_generator(),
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
        let variation = variation::configured(source, &sample.record, survey.count, &mut notes)?;
        let problem = Self {
            source,
            config,
            sample,
            series,
            columns,
            mesh,
            survey,
            extent,
            variation,
            hints: Parameters::default(),
            resumes: true,
            notes,
        };
        problem.mesh.iter().try_for_each(|mesh| problem.check_covered(mesh))?;
        Ok(problem)
    }

    fn check_covered(&self, mesh: &Mesh) -> Result<()> {
        let (record, Source { data, config, .. }) = (&self.sample.record, self.source);
        // The rows are not kept, so the one that is to be named is found by reading them again.
        record.check_within(mesh, &Vec::from_iter(0..record.places.len()), |place| {
            Ok(Source::rows(data, config, Sharing::Rows)?.origin_of(place, &data.table))
        })
    }

    pub fn checked(&self, specification: Specification) -> Result<Specification> {
        specification
            .mesh()
            .filter(|_| self.mesh.is_none())
            .iter()
            .try_for_each(|mesh| self.check_covered(mesh))?;
        Ok(specification)
    }

    /// Every parameter that is to be fixed must exist and have a value.
    pub fn check_fixed(&self, all: &Parameters) -> Result<()> {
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

    /// What the mean's least-squares fit leaves.
    pub fn residual(&self) -> MatRef<'_, f64> {
        self.columns.get(.., self.sample.trend.count()..)
    }

    pub fn plan(&self, family: &dyn Family, at: &Parameters, task: Task) -> Result<Planned> {
        family.engine(&Job { series: self.series.clone(), at, task, solver: self.config.keys.solver })
    }

    /// The chart for a search from `start`, in which `held` is fixed beside what the user holds. With a
    /// checkpoint of the same search, it starts from that.
    pub fn chart(
        &mut self,
        specification: &Specification,
        guess: &Character,
        start: &Parameters,
        held: &Parameters,
    ) -> Result<(Chart, Progress)> {
        let (config, mut start) = (self.config, self.hints.clone().overridden(start).overridden(held));
        let checkpoint = config.checkpoint.clone().map(|file| {
            let Sample { record, trend, transform, .. } = &self.sample;
            let search = (
                specification,
                record,
                trend,
                transform,
                &config.fixed,
                &config.keys.parameters,
                held,
                config.keys.solver.likelihood,
            );
            (file, Checksum::writing(std::io::sink(), &search).expect("a model has only text keys"))
        });
        if let Some(reached) =
            checkpoint.as_ref().filter(|_| self.resumes).and_then(|(file, key)| file.recall(*key))
        {
            start = reached;
            self.notes.push("the search resumed from its checkpoint".into());
        }
        let is_fixed =
            |name: &str| config.is_fixed(name) || held.get(name).is_some() || is_unseen(name, &self.series);
        let chart = Chart::new(specification.parametric().coordinates(guess, self.extent), &start, is_fixed)?;
        Ok((chart, Progress { monitor: config.monitor.clone(), checkpoint }))
    }

    /// What every kind of fit reports.
    pub fn report(
        &self,
        specification: &Specification,
        family: &dyn Parametric,
        estimate: &Estimate,
    ) -> Report {
        let (record, network) = (&self.sample.record, &self.sample.network);
        let mut report = Report {
            converged: estimate.converged,
            parameters: estimate.at.clone(),
            standard_errors: estimate.errors.clone(),
            degrees_of_freedom: estimate.freedom + self.sample.trend.count() as f64,
            components: record
                .variables
                .iter()
                .cloned()
                .chain(network.iter().map(|&place| record.label(place as usize)))
                .collect(),
            derived: Derived::new(family, &estimate.at, record),
            model: specification.choices(),
            observations: record.count(),
            steps: self.series.steps(),
            replicates: self.series.runs.len(),
            evaluations: estimate.evaluations,
            notes: self.notes.clone(),
            ..Report::default()
        };
        report.model.extend(self.sample.choices());
        report.warn(estimate.warnings.iter().cloned());
        let distortion = record.frame.distortion(&positions(&record.places), record.place_team);
        report.warn((distortion > 0.01).then(|| Warning {
            check: "projection",
            message: format!("the region is too large for a plane, and distances are off by up to {:.0}%: fit smaller regions", 100.0 * distortion),
        }));
        report
    }

    /// Adds what a Gaussian likelihood gives.
    pub fn report_likelihood(&self, report: &mut Report, planned: &Planned, normal: &Normal) -> Result<()> {
        let doubts = planned.engine.doubts();
        (report.loglik, report.loglik_se) =
            (normal.loglik()? + self.sample.log_jacobian(), doubts.standard_error);
        (report.engine, report.method) = (planned.name.into(), planned.method.into());
        report.likelihood = if planned.name == "vecchia" { "vecchia" } else { "exact" }.into();
        report.set_criteria();
        report.set_coefficients(&self.sample.trend, &normal.gls()?);
        report.warn(doubts.shortfall.map(|message| Warning { check: "accuracy", message }));
        Ok(())
    }

    pub fn model(
        &self,
        specification: Specification,
        report: Report,
        normal: Normal,
        spread: Vec<Parameters>,
    ) -> Model {
        let (solver, sample, monitor) =
            (self.config.keys.solver, self.sample.clone(), self.config.monitor.clone());
        Model {
            report,
            specification,
            solver,
            normal,
            spread,
            exact_from: None,
            sample,
            monitor,
            columns: Default::default(),
        }
    }
}
