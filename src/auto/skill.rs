//! Whether a fitted model forecasts its own data better than persistence.

use crate::data::Stamp;
use crate::error::{Concern, Error, Result, Warning};
use crate::model::Model;
use crate::predict::Kriging;
use crate::solver::usual_lags;
use crate::text::{counted, short};

/// The forecasts are from the last origins: as many as have this many readings,
/// but no fewer than this.
const READINGS: usize = 10_000;
const FEWEST_ORIGINS: usize = 8;
/// A larger network would cost as much to check as to fit.
const MOST_STATIONS: usize = 400;
const HORIZONS: [usize; 2] = [1, 3];
/// The model must be worse by this factor, so that a draw is no fault.
const CLEARLY: f64 = 1.03;

pub fn against_persistence(model: &Model) -> Result<Option<Warning>> {
    let sample = &model.sample;
    let is_checked = model.report.evaluations > 0
        && model.specification.latent().is_ok()
        && sample.record.variables.len() <= 1
        && !sample.moving
        && !model.is_windborne()
        && !sample.record.clock.is_irregular();
    if !is_checked {
        return Ok(None);
    }
    let run = sample.runs().pop().expect("a model has data");
    let per_step = model.report.observations.div_ceil(model.report.steps);
    let cut = run
        .steps
        .start
        .max(run.steps.end - (READINGS / per_step) as i64);
    if run.steps.end - cut <= FEWEST_ORIGINS as i64 || per_step > MOST_STATIONS {
        return Ok(None);
    }
    let recent = sample
        .select(|stamp| stamp.replicate == run.replicate && stamp.step >= cut)
        .on_every_rank();
    let series = recent.series()?;
    let Some(stations) = series
        .network()
        .filter(|&stations| stations <= MOST_STATIONS)
    else {
        return Ok(None);
    };
    let own = Model {
        solver: model.solver.local(),
        ..model.of(recent)
    };
    // A few lags of the stationary covariance clear most models at little cost.
    let lags = model
        .solver
        .lags
        .unwrap_or(usual_lags(stations, series.longest_run()));
    let quick = Model {
        solver: own.solver.conditional(lags),
        correction: None,
        ..own.clone()
    };
    match worst(&quick, cut) {
        Ok(None) => return Ok(None),
        Ok(Some(_)) | Err(Error::Numerical(_) | Error::TooLarge { .. }) => (),
        Err(other) => return Err(other),
    }
    let Some((horizon, error, persistence)) = worst(&own, cut)? else {
        return Ok(None);
    };
    let remedy = match sample.climate {
        Some(_) => "check the readings for faults, or try a transform or a longer time.step",
        None => {
            "leave its mean and its components to the data, or add a cycle to mean.terms, a \
             second field or station noise"
        }
    };
    Ok(Some(Warning {
        check: Concern::Persistence,
        message: format!(
            "the model forecasts its own last readings worse than repeating each station's \
             last one does (RMSE {} against {}, {} ahead): {remedy}",
            short(error),
            short(persistence),
            counted(horizon, "step")
        ),
    }))
}

/// The first horizon at which the model is clearly worse, with its RMSE and
/// persistence's on the transformed scale.
fn worst(model: &Model, cut: i64) -> Result<Option<(usize, f64, f64)>> {
    let sample = &model.sample;
    let record = &sample.record;
    let kriging = Kriging::new(model, sample, sample.runs(), record.ends()[1].step)?;
    let hindcasts = kriging.rolling(record, cut + 1, &HORIZONS)?;
    let response = sample.response();
    let at_horizon = |horizon: usize| {
        let mut squares = [0.0; 2];
        let mut count = 0.0;
        for own in hindcasts.iter().filter(|own| own.horizon == horizon) {
            for (stamp, mean) in own.targets.stamps.iter().zip(&own.kriged.means) {
                let origin = Stamp {
                    step: stamp.step - horizon as i64,
                    ..*stamp
                };
                if let [Ok(row), Ok(before)] =
                    [stamp, &origin].map(|own| record.stamps.binary_search(own))
                {
                    let [value, last] = [row, before].map(&response);
                    squares[0] += (value - mean).powi(2);
                    squares[1] += (value - last).powi(2);
                    count += 1.0;
                }
            }
        }
        let [error, persistence] = squares.map(|sum| (sum / count).sqrt());
        (error > CLEARLY * persistence).then_some((horizon, error, persistence))
    };
    Ok(HORIZONS.into_iter().find_map(at_horizon))
}
