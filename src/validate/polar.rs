//! The outcomes of a wind's speed and direction, from those of its parts.

use rayon::prelude::*;

use super::scores::{self, Outcome};
use crate::data::direction::near;
use crate::data::{Record, Stamp};
use crate::infer::Dataset;
use crate::predict::{Polar, Row, quantile_of};

/// Some sorted outcomes with their speeds and directions, and the places of all those. `None`
/// unless the readings were turned into vectors.
pub fn outcomes(own: &[Outcome], dataset: &Dataset) -> Option<(Vec<Outcome>, Record)> {
    let mut all = Vec::new();
    let mut places = None;
    for same in own.chunk_by(|a, b| a.horizon == b.horizon) {
        let targets = Record {
            stamps: same.iter().map(|own| own.stamp).collect(),
            ..dataset.record.blank()
        };
        let Polar { record, rows } = Polar::of(&targets, &dataset.formula.data)?;
        let outcome = |(&row, &stamp): (&Row, &Stamp)| {
            let ([u, v], variable) = match row {
                Row::Part(k) => return Some(same[k].clone()),
                Row::Speed(parts) => (parts, 2),
                Row::Direction(parts) => (parts, 3),
            };
            // A calm has no direction.
            if row.is_direction() && same[u].observed == 0.0 && same[v].observed == 0.0 {
                return None;
            }
            let observed = row.value(|k| same[k].observed);
            let (mean, mut draws) = row.law(|k| [same[k].predicted.mean, same[k].predicted.sd]);
            let quantiles = dataset
                .formula
                .quantiles
                .iter()
                .map(|&level| row.written(quantile_of(&draws, level)))
                .collect();
            // An error in a direction is the shorter way round.
            let beside = |value: f64| {
                if row.is_direction() {
                    near(value, observed)
                } else {
                    value
                }
            };
            draws
                .iter_mut()
                .for_each(|draw| *draw += beside(mean) - mean);
            let predicted = scores::of_draws(&draws, beside(mean), observed);
            Some(Outcome {
                variable: Some(variable).filter(|_| !record.variables.is_empty()),
                stamp,
                horizon: same[u].horizon,
                observed,
                coverage: scores::coverage(&predicted),
                predicted,
                quantiles,
                uncorrected: None,
                persistence: beside(row.value(|k| same[k].persistence)),
                climatology: beside(row.value(|k| same[k].climatology)),
            })
        };
        all.par_extend(rows.par_iter().zip(&record.stamps).filter_map(outcome));
        places = Some(record);
    }
    Some((all, places?))
}
