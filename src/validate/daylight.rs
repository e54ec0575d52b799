//! Sunlight is scored by day alone, beside baselines that know where the sun is.

use super::scores::{Baselines, Outcome};
use super::totals;
use crate::data::{Envelope, Record};
use crate::error::Result;
use crate::infer::Dataset;

/// The envelope of a whole record, so that every model is scored on the same readings.
pub fn envelope(dataset: &Dataset) -> Option<Envelope> {
    let is_sought = dataset.formula.is_of_sensors() && dataset.record.variables.len() <= 1;
    is_sought.then(|| Envelope::of(&dataset.record, &dataset.omitted.listed, &mut Vec::new()))?
}

/// Keeps the sorted outcomes that are of daylight. For forecasts from the step `cut` on, persistence and
/// climatology become those of the clear-sky index.
pub fn by_day(
    outcomes: &mut Vec<Outcome>,
    envelope: &Envelope,
    dataset: &Dataset,
    cut: Option<i64>,
) -> Result<()> {
    let record = &dataset.record;
    let each = record.values.iter().zip(envelope.lights(record));
    let indices = Record {
        values: each.map(|(&value, light)| light.index(value)).collect(),
        ..record.clone()
    };
    let indices = indices.filter(|row| !indices.values[row].is_nan());
    let baselines =
        cut.map(|cut| Baselines::new(&indices, &indices.select(|stamp| stamp.step <= cut)));
    let is_total = |own: &Outcome| own.stamp.site == totals::SITE;
    let stamps = outcomes
        .iter()
        .filter(|own| !is_total(own))
        .map(|own| own.stamp);
    let targets = Record {
        stamps: stamps.collect(),
        ..record.blank()
    };
    let weight = dataset
        .formula
        .total
        .as_ref()
        .and_then(|total| total.weight.as_deref());
    let mut details = envelope
        .lights(&targets)
        .into_iter()
        .zip(dataset.omitted.listed.weights(weight, &targets)?);
    // A step's total follows its stations.
    let (mut sums, mut is_day) = ([0.0; 2], false);
    outcomes.retain_mut(|own| {
        if is_total(own) {
            [own.persistence, own.climatology] = std::mem::take(&mut sums);
            return std::mem::take(&mut is_day);
        }
        let (light, weight) = details.next().expect("each outcome has its light");
        if let Some(baselines) = &baselines {
            let indices = [
                baselines.persistence(own.stamp, own.horizon),
                baselines.climatology(own.stamp),
            ];
            [own.persistence, own.climatology] = indices.map(|index| light.reading(index).max(0.0));
        }
        sums = [
            sums[0] + weight * own.persistence,
            sums[1] + weight * own.climatology,
        ];
        is_day |= light.is_day();
        light.is_day()
    });
    Ok(())
}
