//! How far an automatic mesh has moved the estimates from the equation's own.
//!
//! A mesh's error does not shrink as the record grows, and the standard errors
//! do. With R a square root of the estimates' covariance, one Newton step on the
//! likelihood ℓ of the same equation with no mesh moves them by R Rᵀ ∇ℓ.

use std::sync::Arc;

use crate::domain::Meshing;
use crate::error::{Concern, Error, Result, Warning};
use crate::infer::Problem;
use crate::latent::{Continuum, Spde};
use crate::linalg::Linearised;
use crate::model::{LatentModel, Model};
use crate::solver::{Accuracy, Engine, LikelihoodKind, SolverOptions, Task};

/// Up to this many readings, the exact likelihood is quick enough.
const FEW: usize = 1500;
/// Ranks do not gather more readings than this for the test.
const MOST_GATHERED: usize = 200_000;

/// The model with no meshes, if each has an equation that has a covariance.
fn without_meshes(model: &LatentModel) -> Option<LatentModel> {
    let mut terms = model.sum.terms.clone();
    for term in &mut terms {
        let Some(Spde {
            equation,
            discretisation,
            ..
        }) = term.get()
        else {
            continue;
        };
        (discretisation.variation.is_uniform() && equation.smoothness() > 0.0).then_some(())?;
        term.component = Arc::new(Continuum::new(*equation));
    }
    Some(model.with_terms(terms))
}

/// The slope of that model's likelihood along each column of R.
fn slopes(problem: &Problem, model: &Model, continuum: &LatentModel) -> Result<Vec<f64>> {
    let series = &problem.series;
    let options = SolverOptions {
        engine: Engine::Auto,
        ..problem.formula.solver.clone()
    };
    let options = match series.count() {
        ..=FEW => options,
        _ if problem.is_network() => options.conditional(options.lags_for(series)),
        _ => SolverOptions {
            likelihood: LikelihoodKind::Vecchia,
            ..options
        },
    };
    let at = Linearised {
        value: model.report.parameters.clone(),
        tangents: model.spread.clone(),
    };
    let regression = problem.regression(continuum);
    let mut planned = regression.plan(&at.value, Task::Gradient(Accuracy::Search), &options)?;
    let evaluation = regression.evaluate(planned.marginal.as_mut(), &at, Accuracy::Search)?;
    regression.gradient(planned.marginal.as_mut(), &evaluation, 1.0)
}

/// A warning if some parameter is biased by more than its standard error.
pub fn of_mesh(problem: &Problem, model: &Model) -> Result<Option<Warning>> {
    let formula = problem.formula;
    let series = &problem.series;
    let is_tested = formula.domain.meshing() == Meshing::Auto
        && model.specification.meshes().next().is_some()
        && !model.spread.is_empty()
        && (series.comm.is_alone() || series.count() <= MOST_GATHERED);
    let Some(continuum) = without_meshes(model.specification.latent()?).filter(|_| is_tested)
    else {
        return Ok(None);
    };
    formula.monitor.say("measuring the mesh's bias")?;
    let slopes = match slopes(problem, model, &continuum) {
        Err(Error::Numerical(_) | Error::TooLarge { .. }) => return Ok(None),
        other => other?,
    };
    let mut biased = Vec::new();
    for (name, errors) in model.report.standard_errors.iter() {
        let bias = |k: usize| {
            let moves = model
                .spread
                .iter()
                .zip(&slopes)
                .filter_map(|(column, slope)| Some(column.get(name)?[k] * slope));
            moves.sum::<f64>().abs() / errors[k]
        };
        let worst = (0..errors.len()).map(bias).fold(0.0, f64::max);
        biased.extend((worst > 1.0).then(|| name.to_string()));
    }
    Ok((!biased.is_empty()).then(|| Warning {
        check: Concern::MeshBias,
        message: format!(
            "the mesh and the time step bias the estimates of {} by more than their standard \
             errors. Forecasts suffer little. For the equation's own parameters, set \
             model.family=continuum, or lower mesh.max_edge",
            biased.join(", ")
        ),
    }))
}
