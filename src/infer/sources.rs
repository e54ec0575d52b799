//! A formula's guidance and other readings, from their files to the guide of its mean.

use std::sync::Arc;

use super::Dataset;
use crate::data::sources::Predictor;
use crate::data::{Record, Table};
use crate::error::{Result, require};
use crate::faults::looks_like_code;
use crate::formula::{Formula, Transformation};
use crate::model::{Guide, Sample, Scene};

pub fn predictors(
    formula: &Formula,
    record: &Record,
    stations: Option<&Table>,
) -> Result<Vec<Predictor>> {
    if formula.sources.is_empty() {
        return Ok(Vec::new());
    }
    let is_estimated = match formula.transform {
        Transformation::BoxCox => formula.lambda.is_none(),
        other => other == Transformation::GAndH,
    };
    let objections = [
        (
            formula.is_generalised() || formula.generator.is_some(),
            "this response or family",
        ),
        (formula.solver.is_spectral(), "readings that are images"),
        (is_estimated, "a transform whose shape is estimated"),
        (record.replicates.len() > 1, "replicates"),
        (!record.comm.is_alone(), "rows that are divided among ranks"),
    ];
    for (holds, what) in objections {
        require!(
            !holds,
            "--guidance and --with cannot serve {what}: join their variables to the readings, and name them in mean.terms"
        );
    }
    formula.monitor.say("reading the sources")?;
    formula.sources.read(
        record,
        stations,
        (&formula.data, formula.solver.memory()),
        looks_like_code,
    )
}

/// What each file gave, in words.
pub fn describe(predictors: &[Predictor]) -> Vec<String> {
    let of_file = |own: &[Predictor]| {
        let names = Vec::from_iter(own.iter().map(|own| format!("`{}`", own.name)));
        let kind = if own[0].is_read {
            "other readings"
        } else {
            "guidance"
        };
        format!("{kind} from {} of {}", names.join(", "), own[0].source)
    };
    predictors
        .chunk_by(|a, b| a.source == b.source)
        .map(of_file)
        .collect()
}

impl Dataset<'_> {
    /// Regresses its rows on any predictors.
    pub(super) fn add_guide(&mut self) -> Result<()> {
        if self.predictors.is_empty() {
            return Ok(());
        }
        let transform = Sample::transform_of(&self.formula)?;
        let mut record = self.record.clone();
        record
            .values
            .iter_mut()
            .for_each(|value| *value = transform.forward(*value));
        let scene = Scene {
            record: &record,
            envelope: self.omitted.envelope.as_ref(),
        };
        let guide = Guide::new(self.predictors.clone(), scene, &mut self.choices)?;
        Arc::make_mut(&mut self.omitted).guide = Some(guide.into());
        Ok(())
    }
}
