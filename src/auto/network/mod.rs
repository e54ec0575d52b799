//! What the automatic model learns from each station of a fixed network.
//!
//! `climate` estimates the station's own mean and spread, and `maps` keeps as much of
//! those as stands out from the weather. Forecasts are then corrected from their errors.

mod climate;
mod companions;
mod maps;
mod transform;

use std::sync::Arc;

pub use self::climate::Estimates;
pub use self::transform::suggestion as suggested_transform;
use super::trial::Trial;

use crate::error::Result;
use crate::formula::{Mean, Open};
use crate::infer::Problem;
use crate::model::{LevelledTrend, Model};
use crate::text::counted;

impl Estimates {
    /// Gives the problem as much of the stations' climate as the trial's fields cannot explain.
    pub fn shrink_into(
        &self,
        problem: &mut Problem,
        trial: &Trial,
        open: Open,
        choices: &mut Vec<String>,
    ) -> Result<()> {
        problem.formula.monitor.say("mapping the stations' means")?;
        let lags = problem.formula.solver.lags_for(&problem.series);
        let climate = self.shrunk(
            problem,
            &trial.kernel(lags + 1)?,
            lags,
            open.static_field,
            choices,
        )?;
        problem.sample.climate = Some(climate.into());
        problem.refresh()
    }
}

/// The model with its correction, and a word on what that gains.
pub fn corrected(model: Model, problem: &Problem) -> Result<Model> {
    let formula = problem.formula;
    let mut model = model.corrected(formula.solver.lags_for(&problem.series), formula.adapts)?;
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
         cross-validation that lowers the RMSE by {} up to {} ahead.",
        gains.join(", "),
        counted(gains.len(), "step")
    ));
    if formula.adapts
        && model.solver.is_conditional()
        && problem.sample.record.replicates.len() <= 1
    {
        model = model.tracked(problem.extent)?;
    }
    Ok(model)
}

/// Makes the mean's linear trend level off, a quarter of the record's length after its end.
pub fn level_trend(model: &mut Model) {
    let sample = &mut model.sample;
    let [start, end] = sample
        .record
        .ends()
        .map(|stamp| sample.record.elapsed(&stamp));
    let slope = model.report.coefficients.get(&Mean::Time.term());
    if let Some((climate, &slope)) = sample.climate.as_mut().zip(slope) {
        Arc::make_mut(climate).trend = Some(LevelledTrend {
            slope,
            end,
            reach: (end - start) / 4.0,
        });
    }
}
