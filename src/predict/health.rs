//! The running skill of a model, and the signs that its feed has gone wrong.

use std::collections::BTreeSet;

use super::Kriging;
use crate::data::sources::AsOf;
use crate::data::{Record, Stamp};
use crate::error::{Concern, Result, Warning};
use crate::linalg::moments;
use crate::model::{Health, Intake, Model};
use crate::text::short;

/// The scores are of the forecasts from this many of the last steps.
const ORIGINS: i64 = 48;
/// Skill has decayed if the RMSE is this many times persistence's, over this many forecasts.
/// In a calm the two are level, and chance parts them by less.
const DECAYED: f64 = 1.2;
const ENOUGH: usize = 200;
/// A feed has changed its unit if this share of the stations jump at once: by this factor, or
/// to beyond all that the model has by the whole of its range.
const MOST: f64 = 0.8;
const JUMP: f64 = 20.0;

fn names(record: &Record) -> BTreeSet<String> {
    let named = record
        .observed()
        .into_iter()
        .filter_map(|place| record.places[place].name.clone());
    named.collect()
}

impl Model {
    /// Its health, when it has come from an `earlier` model by these `new` readings.
    pub(super) fn health(
        &self,
        earlier: &Self,
        new: &Record,
        skipped: Vec<String>,
    ) -> Result<Health> {
        let [known, heard] = [&earlier.sample.with_suspects(), new].map(names);
        let mut health = Health {
            skipped,
            joined: heard.difference(&known).cloned().collect(),
            silent: known
                .difference(&heard)
                .filter(|_| !heard.is_empty())
                .cloned()
                .collect(),
            ..Health::default()
        };
        if self.correction.is_none() {
            return Ok(health);
        }
        let sample = &self.sample;
        let readings = sample.in_units();
        let last = readings.ends()[1].step;
        let mut scored = Vec::new();
        for own in Kriging::new(self, sample, sample.runs(), last)?.rolling(
            &readings,
            last - ORIGINS,
            &[1],
        )? {
            let kriged = own.kriged.in_units(sample, &own.targets, AsOf::lead(1));
            for (k, (stamp, &value)) in own
                .targets
                .stamps
                .iter()
                .zip(&own.targets.values)
                .enumerate()
            {
                if let Ok(before) = readings.stamps.binary_search(&Stamp {
                    step: stamp.step - 1,
                    ..*stamp
                }) {
                    let forecast = kriged.at(k, self)[1];
                    scored.push([
                        forecast.moments().0 - value,
                        readings.values[before] - value,
                        f64::from(forecast.covers(value)),
                    ]);
                }
            }
        }
        let [errors, persistence, inside] = [0, 1, 2]
            .map(|k| (!scored.is_empty()).then(|| moments(scored.iter().map(|own| own[k]))));
        health.count = scored.len();
        [health.rmse, health.persistence_rmse] =
            [errors, persistence].map(|own| own.map(|(mean, sd)| mean.hypot(sd)));
        [health.bias, health.coverage90] = [errors, inside].map(|own| own.map(|(mean, _)| mean));
        Ok(health)
    }

    /// A warning, if nearly all the stations jump between its last readings and their next.
    pub(super) fn changed_unit(&self, intake: &Intake) -> Option<Warning> {
        let record = &self.sample.record;
        let (mut lasts, mut firsts) = (
            vec![f64::NAN; record.places.len()],
            vec![f64::NAN; intake.record.places.len()],
        );
        for (stamp, &value) in record.stamps.iter().zip(&record.values) {
            lasts[stamp.site as usize] = value;
        }
        for (stamp, value) in intake.record.stamps.iter().zip(intake.indices()).rev() {
            firsts[stamp.site as usize] = value;
        }
        let [low, high] =
            [f64::min, f64::max].map(|pick| record.values.iter().copied().fold(f64::NAN, pick));
        let pairs = Vec::from_iter(
            lasts
                .into_iter()
                .zip(firsts)
                .filter(|(old, new)| (old + new).is_finite()),
        );
        let jumps = |&&(old, new): &&(f64, f64)| {
            let is_scaled = old * new != 0.0 && (new / old).abs().ln().abs() > JUMP.ln();
            is_scaled || !(2.0 * low - high..=2.0 * high - low).contains(&new)
        };
        let count = pairs.iter().filter(jumps).count();
        (count >= 3 && count as f64 >= MOST * pairs.len() as f64).then(|| Warning {
            check: Concern::Unit,
            message: format!(
                "{count} of {} stations jump at once, as if the feed had changed its unit: if so, \
                 take these readings out with --remove, and convert them",
                pairs.len()
            ),
        })
    }
}

impl Health {
    /// A warning, if the forecasts have become worse than persistence's.
    pub(super) fn decayed(&self) -> Option<Warning> {
        let (rmse, persistence) = self.rmse.zip(self.persistence_rmse)?;
        (self.count >= ENOUGH && persistence > 0.0 && rmse > DECAYED * persistence).then(|| {
            Warning {
                check: Concern::Skill,
                message: format!(
                    "the recent forecasts are no longer as good as repeating each station's last \
                 reading (RMSE {} against {}): check the feed, and fit again",
                    short(rmse),
                    short(persistence)
                ),
            }
        })
    }
}
