//! The automatic model for a fixed network of stations.
//!
//! 1. `auto::cycles` finds the terms of the mean, and of the variance, in the
//!    network's own average.
//! 2. `climate` estimates what each station has of its own, and `maps` keeps as
//!    much of that as stands out from the weather.
//! 3. `auto::structure` chooses the components, by pilot fits to some of the
//!    stations.
//! 4. The whole record is fitted once, and its forecasts are corrected.

mod climate;
mod maps;
mod transform;

use self::climate::Estimates;
use super::structure::Selection;
use super::{cycles, fallback};
use crate::domain::Meshing;
use crate::error::{Result, require};
use crate::formula::{Baseline, Formula, Mean};
use crate::infer::{MOST_STATIONS, Problem};
use crate::model::{Harmonic, Model, Specification};
use crate::parameter::Parameters;
use crate::solver::{Engine, LikelihoodKind};

/// A network has this many stations, and a run of at least this many steps.
const STATIONS: std::ops::RangeInclusive<usize> = 3..=MOST_STATIONS;
const FEWEST_STEPS: usize = 8;
/// The exact likelihood of this many cells costs no more than the conditional.
const FEW_CELLS: usize = 600;

/// Whether the problem has one variable at a fixed network.
pub fn is_network(problem: &Problem) -> bool {
    let Problem {
        sample,
        series,
        formula,
        ..
    } = problem;
    formula.regional.is_none()
        && formula.generator.is_none()
        && sample.record.variables.len() <= 1
        && !sample.moving
        && series
            .network()
            .is_some_and(|stations| STATIONS.contains(&stations))
}

/// Whether the formula leaves the model open, and the data can settle it.
pub fn suits(problem: &Problem) -> Result<bool> {
    let formula = problem.formula;
    let solver = &formula.solver;
    let suits = formula.is_automatic()
        && matches!(formula.domain.meshing(), Meshing::Auto | Meshing::None)
        && problem
            .variations
            .iter()
            .all(|variation| variation.is_uniform())
        && !formula.has(|component| component.is_static())
        && solver.engine == Engine::Auto
        && !matches!(
            solver.likelihood,
            LikelihoodKind::Vecchia | LikelihoodKind::Pairwise
        )
        && problem.series.longest_run() >= FEWEST_STEPS
        && is_network(problem);
    require!(
        suits || formula.baseline != Some(Baseline::Autoregression),
        "the family var needs one variable at a fixed network of 3 or more stations, over \
         {FEWEST_STEPS} or more steps, and no parameters, mesh, orders or engine"
    );
    Ok(suits)
}

pub fn fit(problem: Problem) -> Result<Model> {
    let formula = problem.formula;
    let open = formula.open.expect("the formula is open");
    let mut choices = Vec::new();
    let record = problem.sample.record.on_every_rank();
    let mut chosen = Formula {
        open: None,
        ..formula.clone()
    };
    let mut cycles = Vec::new();
    if open.mean {
        formula.monitor.say("looking for cycles")?;
        let average = Estimates::new(&problem.sample.on_every_rank(), &[])?.average;
        let has_trend;
        (cycles, has_trend) = cycles::in_mean(&average, &record.clock, &mut choices)?;
        chosen
            .mean
            .extend(cycles.iter().map(|cycle| cycle.term.term()));
        chosen.mean.extend(has_trend.then(|| Mean::Time.term()));
    }
    let dataset = problem.dataset.under(chosen);
    drop(problem);
    let mut problem = dataset.problem(record)?;
    problem.sample.station_noise = true;
    let estimates = open
        .mean
        .then(|| Estimates::of_climate(&problem.sample, &cycles))
        .transpose()?;
    let raw = estimates.as_ref().map(Estimates::raw);
    problem.sample.climate = Some(raw.unwrap_or_default().into());
    problem.refresh()?;

    let trial = Selection::new(&problem, &problem.series, open).one_field()?;
    let trial = Selection::new(&problem, &problem.series, open).fields(trial, &mut choices)?;
    let lags = formula.solver.lags_for(&problem.series);
    let mut has_static_field = false;
    if let Some(estimates) = estimates {
        formula.monitor.say("mapping the stations' means")?;
        let kernel = trial.kernel(lags + 1)?;
        let climate = estimates.shrunk(&problem, &kernel, lags, open.static_field, &mut choices)?;
        has_static_field = climate
            .means
            .iter()
            .any(|(harmonic, map)| *harmonic == Harmonic::Constant && map.sd > 0.0);
        problem.sample.climate = Some(climate.into());
        problem.refresh()?;
    }
    let trial = Selection::new(&problem, &problem.series, open).details(&trial, &mut choices)?;

    let mut chosen = trial.structure.formula(&dataset.formula, open);
    let cells = problem.series.network().unwrap_or(0) * problem.series.steps();
    if formula.solver.likelihood == LikelihoodKind::Auto && cells > FEW_CELLS {
        chosen.solver = chosen.solver.conditional(lags);
    }
    let specification = Specification::Latent(trial.structure.model(&problem, open));
    let dataset = dataset.under(chosen);
    let mut problem = Problem {
        dataset: &dataset,
        formula: &dataset.formula,
        ..problem
    };
    let model = problem.estimate_from(&specification, &trial.at, &Parameters::default())?;
    let mut model = fallback::checked(&mut problem, model)?;
    choices.extend(transform::suggestion(&problem));
    let report = &mut model.report;
    report.choices = choices;
    report.model.insert("automatic".into(), true.into());
    if has_static_field {
        report.model.insert("static_field".into(), true.into());
    }
    if formula.baseline.is_some() {
        report.model.insert("family".into(), "var".into());
    }
    drop(problem);
    if formula.correction != Some(false) {
        model = corrected(model, lags)?;
    }
    Ok(model)
}

/// The model with its correction, and a word on what that gains.
pub fn corrected(model: Model, lags: usize) -> Result<Model> {
    let mut model = model.corrected(lags)?;
    let Some(correction) = &model.correction else {
        model
            .report
            .choices
            .push("No correction of the forecasts: the record is too short to test one.".into());
        return Ok(model);
    };
    let gains: Vec<String> = correction
        .settings
        .iter()
        .take(3)
        .map(|setting| format!("{:.1}%", 100.0 * setting.gain.max(0.0)))
        .collect();
    model
        .report
        .model
        .insert("correction".into(), "auto".into());
    model.report.choices.push(format!(
        "Forecasts and their intervals are corrected from the stations' own record. In \
         cross-validation that lowers the RMSE by {} at the first {} step(s).",
        gains.join(", "),
        gains.len()
    ));
    Ok(model)
}
