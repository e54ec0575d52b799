//! The automatic model of Gaussian readings, whatever their layout.
//!
//! 1. `cycles` finds the terms of the mean.
//! 2. `structure` chooses the components, by pilot fits.
//! 3. All the readings are fitted once.
//!
//! The layout picks the likelihood. A fixed network also has a record of each station,
//! which gives it a climate and a correction. `grid` adds the choice of an optical flow.

use super::cycles::{self, Average};
use super::fallback;
use super::network::{self, Estimates};
use super::structure::Selection;
use super::trial::Trial;
use crate::data::Record;
use crate::domain::Meshing;
use crate::error::{Result, require};
use crate::formula::{Baseline, FieldFamily, Formula, Mean, Open};
use crate::infer::Problem;
use crate::model::{Climate, Model, Specification};
use crate::parameter::Parameters;
use crate::solver::{Engine, LikelihoodKind, SolverOptions};
use crate::text::counted;

/// The exact likelihood of this many cells costs no more than the conditional one, and
/// that of this many rows no more than Vecchia's.
const FEW_CELLS: usize = 600;
const FEW_ROWS: usize = 1000;
/// Vecchia's likelihood costs rows × neighbours². A few rows can afford enough neighbours to be all
/// but exact, which their standard errors need. For many, ten more would double the time, and move no
/// estimate by a standard error.
const PAIRS: f64 = 2.5e6;
const NEIGHBOURS: [usize; 2] = [20, 40];
/// In fewer steps, a station's level and spread cannot be told from its weather. Station noise then
/// carries the level, and goes on learning it.
const CLIMATE_STEPS: usize = 24;

/// Whether the formula leaves the model open, and needs no mesh.
pub fn suits(problem: &Problem) -> Result<bool> {
    let formula = problem.formula;
    let is_network = problem.is_long_network();
    let has_its_likelihood = match formula.solver.likelihood {
        LikelihoodKind::Auto => true,
        LikelihoodKind::Exact | LikelihoodKind::Conditional => is_network,
        LikelihoodKind::Vecchia => !is_network,
        LikelihoodKind::Pairwise => false,
    };
    let suits = formula.is_automatic()
        && formula.regional.is_none()
        && formula.generator.is_none()
        && matches!(formula.domain.meshing(), Meshing::Auto | Meshing::None)
        && (problem.uniform_wind.is_some()
            || problem.variations.iter().all(|own| own.is_uniform()))
        && (problem.sample.record.variables.len() <= 1 || takes_several_variables(problem))
        && !formula.has(|component| component.is_static())
        && formula.solver.engine == Engine::Auto
        && has_its_likelihood
        && (is_network || !formula.fields.is_empty() && formula.correction != Some(true));
    require!(
        suits && is_network || formula.baseline != Some(Baseline::Autoregression),
        "the family var needs one variable at a fixed network of 3 or more stations, over \
         8 or more steps, and no parameters, mesh, orders or engine"
    );
    Ok(suits)
}

/// The variables share their fields, so they need one scale. A network's climate gives them that, and
/// the parts of a wind have it already.
fn takes_several_variables(problem: &Problem) -> bool {
    let formula = problem.formula;
    formula
        .fields
        .iter()
        .all(|field| field.family == FieldFamily::Equation)
        && problem.uniform_wind.is_none()
        && (problem.is_long_network() || formula.data.is_of_vectors())
}

/// The options with the cheapest likelihood that the layout allows, unless they name one.
fn with_likelihood(problem: &Problem) -> SolverOptions {
    let series = &problem.series;
    let mut options = problem.formula.solver.clone();
    let is_open = options.likelihood == LikelihoodKind::Auto;
    if problem.is_long_network() {
        let cells = series.network().unwrap_or(0) * series.steps();
        if is_open && cells > FEW_CELLS {
            options = options.conditional(options.lags_for(series));
        }
        return options;
    }
    let affordable = (PAIRS / series.count() as f64).sqrt() as usize;
    options
        .neighbours
        .get_or_insert(affordable.clamp(NEIGHBOURS[0], NEIGHBOURS[1]));
    if is_open && series.count() > FEW_ROWS {
        options.likelihood = LikelihoodKind::Vecchia;
    }
    options.local()
}

/// Adds to the mean those of the calendar's cycles that the average of each step shows.
pub fn add_calendar(
    formula: &mut Formula,
    record: &Record,
    choices: &mut Vec<String>,
) -> Result<()> {
    for cycle in cycles::of_calendar(&Average::of_steps(record, formula)?, &record.clock)? {
        choices.push(format!(
            "A {} in the mean, with {}.",
            cycle.name,
            counted(cycle.count, "harmonic")
        ));
        formula.mean.push(cycle.term.term());
    }
    Ok(())
}

/// Fits all of a problem's readings, from where the search for its structure ended.
pub fn estimate(problem: &mut Problem, trial: &Trial) -> Result<Model> {
    let specification = Specification::Latent(trial.model.clone());
    problem.given(&specification, &trial.guess)?;
    problem.estimate_from(&specification, &trial.at, &Parameters::default())
}

pub fn fit(problem: Problem) -> Result<Model> {
    let formula = problem.formula;
    let is_network = problem.is_long_network();
    let mut open = formula.open.expect("the formula is open");
    open.station_noise &= !problem.sample.moving && problem.series.longest_run() > 1;
    let mut choices = Vec::new();

    let record = problem.sample.record.on_every_rank().into_owned();
    let mut chosen = Formula {
        solver: with_likelihood(&problem),
        ..formula.clone()
    };
    let mut cycles = Vec::new();
    formula.monitor.say("looking for cycles")?;
    // The envelope has the cycles of sunlight. Harmonics that know only the day would run away at dawn.
    let seeks_cycles = open.mean && problem.sample.omitted.envelope.is_none();
    if seeks_cycles && is_network {
        let average = Estimates::new(&problem.sample.on_every_rank(), &[])?.average;
        let has_trend;
        (cycles, has_trend) = cycles::in_mean(&average, &record.clock, &mut choices)?;
        chosen
            .mean
            .extend(cycles.iter().map(|cycle| cycle.term.term()));
        chosen.mean.extend(has_trend.then(|| Mean::Time.term()));
    } else if seeks_cycles && !record.clock.is_irregular() {
        // Along a track, the average of a step follows the places that it passes.
        add_calendar(&mut chosen, &record, &mut choices)?;
    }
    let dataset = problem.dataset.under(chosen);
    drop(problem);
    let mut problem = dataset.problem(record)?;
    problem.sample.station_noise |= open.station_noise || is_network;
    let estimates = (open.mean && is_network && problem.series.steps() >= CLIMATE_STEPS)
        .then(|| match seeks_cycles {
            true => Estimates::of_climate(&problem.sample, &cycles),
            false => Estimates::new(&problem.sample, &[]),
        })
        .transpose()?;
    let raw = estimates.as_ref().map(Estimates::raw);
    problem.sample.climate = is_network.then(|| {
        raw.unwrap_or_else(|| Climate::of_units(&problem.sample))
            .into()
    });
    problem.refresh()?;

    let selection = Selection::new(&problem, open);
    let record = &problem.sample.record;
    let may_be_track = problem.is_scattered() && record.frame.is_spherical
        || problem.sample.moving && record.clock.is_irregular();
    let trial = match may_be_track && problem.uniform_wind.is_none() {
        true => selection.one_field_from_rest(&mut choices)?,
        false => selection.one_field()?,
    };
    let trial = selection.fields(trial, &mut choices)?;
    drop(selection);
    if let Some(estimates) = estimates {
        estimates.shrink_into(&mut problem, &trial, open, &mut choices)?;
    }
    let trial = Selection::new(&problem, open).details(&trial, &mut choices)?;
    finish(problem, &trial, open, choices)
}

/// The final fit, with its checks and any correction.
fn finish(problem: Problem, trial: &Trial, open: Open, choices: Vec<String>) -> Result<Model> {
    let dataset = problem
        .dataset
        .under(trial.structure.formula(problem.formula, open));
    let formula = &dataset.formula;
    let mut problem = Problem {
        dataset: &dataset,
        formula,
        ..problem
    };
    let model = estimate(&mut problem, trial)?;
    let mut model = fallback::checked(&mut problem, model)?;
    let report = &mut model.report;
    report.model.insert("automatic".into(), true.into());
    report.choices = choices;
    report
        .choices
        .extend(network::suggested_transform(&problem));
    if problem
        .sample
        .climate
        .as_ref()
        .is_some_and(|own| own.has_static_field())
    {
        report.model.insert("static_field".into(), true.into());
    }
    if formula.baseline.is_some() {
        report.model.insert("family".into(), "var".into());
    }
    if open.mean {
        network::level_trend(&mut model);
    }
    if formula.correction == Some(false) || !problem.is_long_network() {
        return Ok(model);
    }
    network::corrected(model, &problem)
}
