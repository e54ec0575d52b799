//! A sample under a formula, checked and ready to be fitted, and the report on
//! it.

use std::sync::Arc;

use faer::prelude::*;

use super::Dataset;
use super::checks::Estimate;
use super::marginal::Progress;
use crate::data::{Record, Series, Sharing, Wind, positions};
use crate::domain::{MeshBudget, MeshRequest, Meshing};
use crate::error::{Concern, Result, Warning, input, require};
use crate::formula::Formula;
use crate::latent::Guess;
use crate::latent::spde::Variation;
use crate::likelihood::Weights;

use crate::mesh::{Mesh, PlaceSummary, Point};
use crate::model::{
    Checksum, Derived, Knots, LatentModel, Model, Normal, Regression, Report, Sample, Specification,
};
use crate::parameter::{Parameters, Parametrisation, Scales, local_name};
use crate::solver::plan::Planned;
use crate::solver::{LikelihoodKind, SolverOptions, grid_lags};

/// Laplace's method takes this many of Vecchia's neighbours. Fewer rows get more, since noisy readings
/// screen one another poorly, and the cost is then small.
const LOCAL_NEIGHBOURS: [f64; 2] = [20.0, 40.0];

/// A sample to be fitted under a formula.
pub struct Problem<'a> {
    pub dataset: &'a Dataset<'a>,
    pub formula: &'a Formula,
    pub sample: Sample,
    pub series: Arc<Series>,
    /// X = [F Z y].
    pub columns: Mat<f64>,
    /// The mesh, if the domain has a fixed one.
    pub mesh: Option<Arc<Mesh>>,
    pub place_summary: PlaceSummary,
    pub mesh_budget: MeshBudget,
    /// Whether drifting fields under Laplace's method are to do without a mesh.
    pub uses_vecchia: bool,
    /// The size of the region that the data cover.
    pub extent: f64,
    /// What varies in each of the formula's fields.
    pub variations: Vec<Variation>,
    /// The supplied wind, if it can carry the fields with no mesh, and the points that it is the mean of.
    pub uniform_wind: Option<(Arc<Wind>, Vec<Point>)>,
    /// Whether a search starts from its checkpoint, if it has one.
    pub resumes: bool,
    pub notes: Vec<String>,
}

/// Whether a series is too short, or too narrow, to say anything about a
/// parameter.
pub fn is_unidentified(name: &str, series: &Series) -> bool {
    const STILL: [&str; 15] = [
        "df",
        "dispersion",
        "power",
        "shape",
        "presence_",
        "kappa",
        "tau",
        "anisotropy",
        "smoothness",
        "sd",
        "range",
        "noise_sd",
        "correlation",
        "radius",
        "regional_",
    ];
    const SPATIAL: [&str; 6] = [
        "smoothness",
        "separability",
        "radius",
        "velocity",
        "kappa",
        "range",
    ];
    let name = local_name(name);
    let is_still = STILL.iter().any(|stem| name.starts_with(stem))
        && !["regional_scale", "regional_power"].contains(&name);
    series.longest_run() == 1 && !is_still
        || SPATIAL.contains(&name) && series.bounds().sides() == [0.0; 2]
}

impl<'a> Problem<'a> {
    pub fn new(dataset: &'a Dataset<'a>, record: Record) -> Result<Self> {
        let formula = &dataset.formula;
        let file = dataset.data.source.name();
        let mut sample = Sample::new(record, formula).map_err(|error| error.within(file))?;
        sample.omitted = dataset.omitted.clone();
        let series = sample.series()?;
        let columns = sample.design();
        let record = &sample.record;
        let place_summary = record.place_summary();
        let region = place_summary.region;
        let extent = match record.frame.is_spherical {
            true => record.extent(),
            false => formula.domain.distance(region.low, region.high),
        };
        let mut notes = dataset.notes.clone();
        notes.extend(sample.knots.as_ref().and_then(Knots::note));
        notes.extend(sample.scattered_note());
        if !formula.is_fixed("all") {
            let count = record.count();
            let comm = record.comm;
            if let Some(value) = record.constant() {
                return Err(input!(
                    "{file}: the response is constant, at {value}, so there is \
                     nothing to fit: check --value"
                ));
            }
            let squares = record
                .values
                .iter()
                .map(|&value| sample.transform.forward(value).powi(2));
            require!(
                !formula.response.has_identity_link()
                    || comm.norm(columns.col(columns.ncols() - 1).norm_l2())
                        > 1e-12 * comm.sum(squares.sum()).sqrt(),
                "{file}: the mean's terms explain the response exactly: remove \
                 the response from mean.terms"
            );
            require!(
                count >= sample.trend.count() + 8,
                "{file}: {count} observations are too few to fit: give more, \
                 or set [parameters] and use --fix all"
            );
            require!(
                extent > 0.0 || formula.is_fixed("kappa") || formula.generator.is_some(),
                "{file}: all the data are at one place, which says nothing \
                 about a field in space: add stations, or set [parameters] and \
                 --fix kappa,gamma"
            );
            if series.longest_run() == 1 && series.steps() > 1 && formula.response.is_gaussian() {
                notes.push(
                    "no two steps are in one run, so the dynamics were not \
                     estimated and forecasts mean nothing"
                        .into(),
                );
            }
        }
        if series.runs.len() > record.replicates.len().max(1) {
            notes.push(format!(
                "gaps of over {} steps (time.max_gap) split the data into {} \
                 independent replicates",
                sample.max_gap,
                series.runs.len()
            ));
        }
        let extent = if extent > 0.0 {
            extent
        } else {
            formula
                .parameters
                .get("kappa")
                .map_or(1.0, |kappa| kappa[0].abs().recip().min(1e100))
        };
        let mut problem = Self {
            dataset,
            formula,
            sample,
            series,
            columns,
            mesh: None,
            mesh_budget: MeshBudget::default(),
            uses_vecchia: formula.solver.likelihood == LikelihoodKind::Vecchia,
            place_summary,
            extent,
            variations: Vec::new(),
            uniform_wind: None,
            resumes: true,
            notes,
        };
        if formula.domain.meshing() == Meshing::Fixed {
            problem.mesh = Some(problem.mesh_for(Scales::at_rest(extent))?);
        }
        Ok(problem)
    }

    /// Whether it is of a fixed network, at which each variable of a station counts as a station.
    pub fn is_network(&self) -> bool {
        let is_of_size = |stations: usize| (3..=super::MOST_STATIONS).contains(&stations);
        self.formula.regional.is_none()
            && self.formula.generator.is_none()
            && !self.formula.is_multivariate()
            && !self.sample.moving
            && self.series.network().is_some_and(is_of_size)
    }

    /// The same, with a run that is long enough to tell each station's own from the weather,
    /// and a covariance that depends on the lag alone.
    pub fn is_long_network(&self) -> bool {
        const FEWEST_STEPS: usize = 8;
        self.is_network()
            && self.series.longest_run() >= FEWEST_STEPS
            && self.uniform_wind.is_none()
    }

    /// Whether its readings lie on no grid, and at no network that dense algebra can take.
    pub fn is_scattered(&self) -> bool {
        let is_too_wide = |stations: usize| stations > super::MOST_STATIONS;
        self.sample.grid.is_none() && self.series.network().is_none_or(is_too_wide)
    }

    /// Takes the series and the columns afresh from the sample.
    pub fn refresh(&mut self) -> Result<()> {
        self.series = self.sample.series()?;
        self.columns = self.sample.design();
        Ok(())
    }

    /// The options under which Laplace's method takes a model of it.
    pub fn solver_for(&self, model: &LatentModel) -> SolverOptions {
        let mut options = self.formula.solver.clone();
        if self.uses_vecchia && model.sum.substeps().is_none() {
            options.likelihood = LikelihoodKind::Vecchia;
            let affordable = 2e4 / self.series.count() as f64;
            options
                .neighbours
                .get_or_insert(affordable.clamp(LOCAL_NEIGHBOURS[0], LOCAL_NEIGHBOURS[1]) as usize);
        }
        options
    }

    /// The domain's mesh for a field of these scales.
    pub fn mesh_for(&self, scales: Scales) -> Result<Arc<Mesh>> {
        if let Some(mesh) = &self.mesh {
            return Ok(mesh.clone());
        }
        let record = &self.sample.record;
        let request = MeshRequest {
            places: &self.place_summary,
            frame: &record.frame,
            scales,
            step: record.clock.step(),
            memory: self.formula.solver.memory(),
            budget: self.mesh_budget,
        };
        let mesh = self.formula.domain.mesh(&request)?;
        self.check_covered(&mesh)?;
        Ok(mesh.into())
    }

    fn check_covered(&self, mesh: &Mesh) -> Result<()> {
        let record = &self.sample.record;
        let data = self.dataset.data;
        // The rows are not kept, so the one that is to be named is found by
        // reading them again.
        record.check_within(mesh, &Vec::from_iter(0..record.places.len()), |place| {
            let (table, rows) = Dataset::rows(data, self.formula, Sharing::Rows)?;
            Ok(rows.origin_of(place, &table))
        })
    }

    /// Checks the user's values and `--fix` against a model's parameters.
    /// Returns the values in full, if all are given.
    pub fn given(
        &self,
        specification: &Specification,
        guess: &Guess,
    ) -> Result<Option<Parameters>> {
        let Formula {
            parameters: given,
            fixed,
            ..
        } = self.formula;
        let declared =
            specification.parameters(guess, self.extent, self.sample.record.clock.step());
        let parametrisation = Parametrisation::new(declared, given, |_| false)?;
        let start = &parametrisation.start;
        if let Specification::Latent(latent) = specification {
            Weights::check_gaussian(&*latent.likelihood, start, latent.sum.variables())?;
        }
        let names: Vec<&str> = start.iter().map(|entry| entry.0).collect();
        if let Some(name) = fixed
            .iter()
            .find(|name| *name != "all" && !names.contains(&name.as_str()))
        {
            return Err(input!(
                "--fix names `{name}`, but this model's parameters are {}",
                names.join(", ")
            ));
        }
        for (name, tied) in start
            .iter()
            .filter(|entry| parametrisation.is_tied(entry.0))
        {
            let agrees = |own: &[f64]| {
                own.len() == tied.len()
                    && own
                        .iter()
                        .zip(tied)
                        .all(|(a, b)| (a - b).abs() <= 1e-9 * b.abs())
            };
            require!(
                given.get(name).is_none_or(agrees),
                "parameters.{name} follows the flow that its field shares: \
                 remove it"
            );
        }
        let open = || {
            names
                .iter()
                .copied()
                .filter(|name| given.get(name).is_none() && !parametrisation.is_tied(name))
        };
        let lacking: Vec<&str> = open().filter(|name| self.formula.is_fixed(name)).collect();
        require!(
            lacking.is_empty(),
            "there is no value for {}: give it under [parameters] in --config, \
             or with --set parameters.{}=VALUE",
            lacking.join(", "),
            lacking[0]
        );
        Ok(open().next().is_none().then(|| start.clone()))
    }

    /// What the mean's least-squares fit leaves.
    pub fn residual(&self) -> MatRef<'_, f64> {
        self.columns.get(.., self.columns.ncols() - 1..)
    }

    /// The same as a slice.
    pub fn residuals(&self) -> &[f64] {
        self.columns.col_as_slice(self.columns.ncols() - 1)
    }

    pub fn regression<'b>(&'b self, model: &'b LatentModel) -> Regression<'b> {
        Regression {
            model,
            series: &self.series,
            knots: self.sample.knots.as_ref(),
            columns: self.columns.as_ref(),
        }
    }

    /// The working values for a search from `start`, in which `held` is fixed
    /// beside what the user holds. With a checkpoint of the same search, it
    /// starts from that.
    pub fn parametrisation(
        &mut self,
        specification: &Specification,
        guess: &Guess,
        start: &Parameters,
        held: &Parameters,
    ) -> Result<(Parametrisation, Progress)> {
        let formula = self.formula;
        let mut start = start.clone().overridden(held);
        let checkpoint = formula.checkpoint.clone().map(|file| {
            let Sample {
                record,
                trend,
                transform,
                ..
            } = &self.sample;
            let search = (
                specification,
                record,
                trend,
                transform,
                &formula.fixed,
                &formula.parameters,
                held,
                formula.solver.likelihood,
            );
            (
                file,
                Checksum::writing(std::io::sink(), &search).expect("a model has only text keys"),
            )
        });
        if let Some(reached) = checkpoint
            .as_ref()
            .filter(|_| self.resumes)
            .and_then(|(file, key)| file.recall(*key))
        {
            start = reached;
            self.notes
                .push("the search resumed from its checkpoint".into());
        }
        let is_fixed = |name: &str| {
            formula.is_fixed(name)
                || held.get(name).is_some()
                || is_unidentified(name, &self.series)
        };
        let declared =
            specification.parameters(guess, self.extent, self.sample.record.clock.step());
        let parametrisation =
            Parametrisation::with_hints(declared, &guess.hints, &start, is_fixed)?;
        Ok((
            parametrisation,
            Progress {
                monitor: formula.monitor.clone(),
                checkpoint,
            },
        ))
    }

    /// What every kind of fit reports.
    pub fn report(&self, specification: &Specification, estimate: &Estimate) -> Result<Report> {
        let record = &self.sample.record;
        let network = &self.sample.network;
        let mut report = Report {
            converged: estimate.converged,
            parameters: estimate.at.clone(),
            standard_errors: estimate.errors.clone(),
            degrees_of_freedom: estimate.freedom
                + self.sample.trend.count() as f64
                + self
                    .sample
                    .climate
                    .as_ref()
                    .map_or(0.0, |climate| climate.freedom),
            components: record
                .variables
                .iter()
                .cloned()
                .chain(network.iter().map(|&place| record.label(place as usize)))
                .collect(),
            derived: Derived::new(specification.scales(&estimate.at)?, record),
            model: specification.choices(),
            observations: record.count(),
            steps: self.series.steps(),
            replicates: self.series.runs.len(),
            evaluations: estimate.evaluations,
            reading: self.dataset.reading.clone(),
            notes: self.notes.clone(),
            ..Report::default()
        };
        report.set_fields(specification, record)?;
        report.model.extend(self.sample.choices());
        // The automatic model may have a part that it can do without, and its
        // user has nothing to mend.
        let is_automatic = self.sample.climate.is_some()
            || (self.sample.grid.is_some() || self.is_scattered()) && self.formula.open.is_some();
        let changes = |rows: &Vec<usize>| {
            rows.iter()
                .any(|&row| record.values[row] != record.values[rows[0]])
        };
        let is_excused = is_automatic
            && estimate.limits_are_harmless
            && (estimate.warnings.is_empty()
                || self.is_scattered()
                || self.series.steps() == 1
                || record.by_place().iter().any(changes));
        for warning in estimate.warnings.iter().cloned() {
            match is_excused && warning.check == Concern::Bound {
                true => report.notes.push(format!(
                    "the white noise is too small to see{}, so its standard error means little",
                    if self.series.steps() > 1 {
                        ", or a field's decay too slow"
                    } else {
                        ""
                    }
                )),
                false => report.warn([warning]),
            }
        }
        let distortion = record
            .frame
            .distortion(&positions(&record.places), record.place_comm);
        // A grid's scale changes only from south to north, and its forecasts
        // use near cells alone.
        let harmless = if record.frame.is_cylindrical {
            0.2
        } else {
            0.01
        };
        if (0.01..=harmless).contains(&distortion) {
            report.notes.push(format!(
                "the grid's cells count as equal, though their widths differ by up to \
                 {:.0}% from those of its middle row",
                100.0 * distortion
            ));
        }
        report.warn((distortion > harmless).then(|| Warning {
            check: Concern::Projection,
            message: format!(
                "the region is too large for a plane, and distances are off by \
                 up to {:.0}%: fit smaller regions, or set model.domain=sphere",
                100.0 * distortion
            ),
        }));
        Ok(report)
    }

    /// Adds what a Gaussian likelihood gives.
    pub fn report_likelihood(
        &self,
        report: &mut Report,
        planned: &Planned,
        normal: &Normal,
    ) -> Result<()> {
        let diagnostics = planned.marginal.diagnostics();
        // ℓ(y) = ℓ(g(y)) + Σ log g′(y_i), for the transform g.
        report.loglik = normal.loglik()? + self.sample.log_jacobian();
        report.loglik_se = diagnostics.standard_error;
        report.engine = planned.name.into();
        report.method = diagnostics.method.unwrap_or(planned.offer.method).into();
        report.likelihood = planned.offer.likelihood.into();
        if self.formula.solver.is_conditional() {
            report.lags = Some(self.formula.solver.lags_for(&self.series));
        }
        if self.formula.solver.is_spectral() {
            report.lags = grid_lags(&self.series, &self.formula.solver);
        }
        report.set_criteria();
        report.set_coefficients(&self.sample.trend, &normal.gls()?);
        report.warn(diagnostics.shortfall.map(|message| Warning {
            check: Concern::Accuracy,
            message,
        }));
        Ok(())
    }

    pub fn model(
        &self,
        specification: Specification,
        report: Report,
        normal: Normal,
        spread: Vec<Parameters>,
    ) -> Model {
        let mut solver = self.formula.solver.clone();
        solver.lags = report.lags.or(solver.lags);
        let sample = self.sample.clone();
        let monitor = self.formula.monitor.clone();
        Model {
            report,
            specification,
            solver,
            normal,
            working: None,
            spread,
            exact_from: None,
            correction: None,
            calibration: None,
            track: None,
            origin: None,
            sample,
            monitor,
            columns: Default::default(),
        }
    }
}
