//! The automatic model for readings that lie anywhere on the sphere, or at any
//! times.
//!
//! `auto::structure` chooses the components by pilot fits to a sample of the
//! terms of Vecchia's likelihood. All the readings are then fitted once.

use super::structure::Selection;
use crate::domain::Meshing;
use crate::error::Result;
use crate::formula::Open;
use crate::infer::Problem;
use crate::model::{Model, Specification};
use crate::parameter::Parameters;
use crate::solver::{Engine, LikelihoodKind};

/// The exact likelihood of this many rows costs no more than Vecchia's.
const FEW_ROWS: usize = 1000;
/// Neighbours that the covariance chooses need be fewer than those taken step by step.
const NEIGHBOURS: usize = 20;

/// Whether the formula leaves the model open, and the readings are of that kind.
pub fn suits(problem: &Problem) -> bool {
    let formula = problem.formula;
    formula.is_automatic()
        && problem.is_scattered()
        && !formula.fields.is_empty()
        && matches!(formula.domain.meshing(), Meshing::Auto | Meshing::None)
        && problem.variations.iter().all(|own| own.is_uniform())
        && problem.sample.record.variables.len() <= 1
        && !formula.has(|component| component.is_static())
        && formula.correction != Some(true)
        && formula.solver.engine == Engine::Auto
        && matches!(
            formula.solver.likelihood,
            LikelihoodKind::Auto | LikelihoodKind::Vecchia
        )
}

pub fn fit(problem: Problem) -> Result<Model> {
    let mut written = problem.formula.clone();
    written.solver = written.solver.local();
    written.solver.neighbours.get_or_insert(NEIGHBOURS);
    if written.solver.likelihood == LikelihoodKind::Auto && problem.series.count() > FEW_ROWS {
        written.solver.likelihood = LikelihoodKind::Vecchia;
    }
    let dataset = problem.dataset.under(written);
    let record = problem.sample.record.on_every_rank();
    drop(problem);
    let mut problem = dataset.problem(record)?;
    let open = dataset.formula.open.expect("the formula is open");
    let open = Open {
        station_noise: open.station_noise
            && !problem.sample.moving
            && problem.series.longest_run() > 1,
        ..open
    };
    problem.sample.station_noise |= open.station_noise;
    problem.refresh()?;

    let mut choices = Vec::new();
    let selection = Selection::new(&problem, &problem.series, open);
    let trial = selection.one_field_from_rest(&mut choices)?;
    let trial = selection.fields(trial, &mut choices)?;
    let trial = selection.details(&trial, &mut choices)?;
    drop(selection);

    let specification = Specification::Latent(trial.structure.model(&problem, open));
    let chosen = dataset.under(trial.structure.formula(&dataset.formula, open));
    let mut problem = Problem {
        dataset: &chosen,
        formula: &chosen.formula,
        ..problem
    };
    let mut model = problem.estimate_from(&specification, &trial.at, &Parameters::default())?;
    model.report.choices = choices;
    model.report.model.insert("automatic".into(), true.into());
    Ok(model)
}
