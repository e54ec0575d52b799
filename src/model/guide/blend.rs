//! The guide of one variable: a sum with a part for each predictor.
//!
//! ```text
//! f(x) = a x + b x̄ + Σ_k c_k max(x − q_k, 0),
//! ```
//!
//! where x̄ is the network's mean of x, and the q_k are the quartiles of x. The b and the c_k are
//! shrunk harder than the a, so they count only where they clearly help.

use std::collections::BTreeMap;

use faer::prelude::*;
use serde::{Deserialize, Serialize};

use super::leads::{Lead, Outlook, Training};
use super::regression::{Regression, Rows};
use super::term::{Term, Value};
use super::{Guided, Scene};
use crate::data::sources::{AsOf, Predictor, Support};
use crate::data::{Place, Stamp};
use crate::error::{Result, input};
use crate::linalg::{dense, dot, moments, quantile};
use crate::text::short;

/// The network's mean is that of this many of its places.
const PLACES: usize = 16;
const FEATURES: usize = 5;
/// No ensemble is believed to be unsure by more than this many times its usual variance.
const WIDEST: f64 = 9.0;

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Part {
    term: Term,
    quartiles: [f64; 3],
    /// a, b and the c_k.
    coefficients: [f64; FEATURES],
    /// That of f about each station's usual value.
    variance: f64,
}

impl Part {
    fn features(&self, value: f64, network: f64) -> [f64; FEATURES] {
        let [low, middle, high] = self.quartiles.map(|quartile| (value - quartile).max(0.0));
        [value, network, low, middle, high]
    }
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Blend {
    parts: Vec<Part>,
    network: Vec<Place>,
    constant: f64,
    /// The coefficient of E / √(E (E + 2c)), which lets a ratio to the clear sky count less at dawn.
    twilight: f64,
    /// That of g about each station's mean.
    variance: f64,
    leads: Vec<Lead>,
}

fn twilight(scene: Scene) -> Option<Vec<f64>> {
    let lights = scene.envelope?.lights(scene.record).into_iter();
    Some(
        lights
            .map(|own| {
                if own.is_day() {
                    own.level / own.scale
                } else {
                    0.0
                }
            })
            .collect(),
    )
}

impl Blend {
    /// The support that it gives a predictor, if it uses that one.
    pub fn support(&self, predictor: usize) -> Option<Support> {
        let mut terms = self.parts.iter().map(|part| &part.term);
        Some(terms.find(|term| term.predictor == predictor)?.support)
    }

    /// Each row's value of a term, and the network's mean of it at that step.
    fn values(
        &self,
        term: &Term,
        predictors: &[Predictor],
        scene: Scene,
        as_of: AsOf,
    ) -> Vec<(Value, f64)> {
        let rows = &scene.record.stamps;
        let mut steps = Vec::from_iter(rows.iter().map(|stamp| stamp.step));
        steps.sort_unstable();
        steps.dedup();
        let sites = (scene.record.places.len() as u32..).take(self.network.len());
        let further = steps.iter().flat_map(|&step| {
            sites.clone().map(move |site| Stamp {
                replicate: 0,
                step,
                site,
            })
        });
        let mut both = scene.at(rows.iter().copied().chain(further).collect());
        both.places.extend(self.network.iter().cloned());
        let values = term.at(predictors, scene.of(&both), as_of);
        let means = Vec::from_iter(
            values[rows.len()..]
                .chunks(self.network.len())
                .map(|own| moments(own.iter().map(|own| own.value)).0),
        );
        let mean = |stamp: &Stamp| means[steps.partition_point(|&step| step < stamp.step)];
        rows.iter()
            .zip(values)
            .map(|(stamp, own)| (own, mean(stamp)))
            .collect()
    }

    pub fn new(predictors: &[Predictor], scene: Scene, choices: &mut Vec<String>) -> Result<Self> {
        let record = scene.record;
        let terms = Vec::from_iter(
            predictors
                .iter()
                .enumerate()
                .filter_map(|(k, own)| Term::new(k, own, scene)),
        );
        let is_apart = |own: &&Predictor| {
            terms
                .iter()
                .all(|term| predictors[term.predictor].source != own.source)
        };
        if let Some(apart) = predictors.iter().find(is_apart) {
            let [[from, until], [first, last]] = [
                apart.span().map(|time| time.round() as i64),
                record.ends().map(|stamp| stamp.step),
            ];
            let [own, read] = [[from, until], [first, last]]
                .map(|ends| ends.map(|step| record.clock.write(step)).join(" to "));
            let cause = match from < last && first < until {
                _ if apart.is_lasting => "check its coordinates and their units".into(),
                true => "its times do, so check its coordinates and their units, and that its runs are issued before the times that they are for".into(),
                false => format!("its times run from {own}, and theirs from {read}"),
            };
            return Err(input!(
                "{}: it does not overlap the readings that are fitted: {cause}",
                apart.source
            ));
        }
        let (stations, mut groups) = (record.stations(), BTreeMap::<u32, Vec<usize>>::new());
        for (row, stamp) in record.stamps.iter().enumerate() {
            groups
                .entry(stations[stamp.site as usize])
                .or_default()
                .push(row);
        }
        let some = groups.keys().step_by(groups.len().div_ceil(PLACES));
        let mut blend = Self {
            network: some
                .map(|&station| Place {
                    offset: 0.0,
                    ..record.places[station as usize].clone()
                })
                .collect(),
            ..Self::default()
        };
        let groups = Vec::from_iter(groups.into_values());

        let count = record.stamps.len();
        let last = FEATURES * terms.len();
        let mut columns = Mat::zeros(count, last + 2);
        let mut all = Vec::new();
        for (k, term) in terms.into_iter().enumerate() {
            let values = blend.values(&term, predictors, scene, AsOf::lead(0));
            // Blocks of time cannot judge a curve through the stations, so a map has only its slope.
            let levels = match predictors[term.predictor].is_lasting {
                true => [1.0; 3],
                false => [0.25, 0.5, 0.75],
            };
            let quartiles =
                levels.map(|level| quantile(values.iter().map(|own| own.0.value).collect(), level));
            let part = Part {
                term,
                quartiles,
                coefficients: [0.0; FEATURES],
                variance: 0.0,
            };
            for (row, (own, network)) in values.iter().enumerate() {
                (FEATURES * k..)
                    .zip(part.features(own.value, *network))
                    .for_each(|(column, x)| columns[(row, column)] = x);
            }
            blend.parts.push(part);
            all.push(values);
        }
        twilight(scene)
            .iter()
            .for_each(|own| columns.col_as_slice_mut(last).copy_from_slice(own));
        columns
            .col_as_slice_mut(last + 1)
            .copy_from_slice(&record.values);
        let weights = &weights(scene);
        let rows = Rows {
            columns,
            weights,
            groups: &groups,
        };
        let regression = Regression::new(&rows)?;
        let penalties =
            regression.penalties(&Vec::from_iter((0..=last).map(|k| k % FEATURES == 0)))?;
        let coefficients = regression.coefficients(&penalties)?;
        for ((part, own), values) in blend
            .parts
            .iter_mut()
            .zip(coefficients.as_chunks().0)
            .zip(&all)
        {
            part.coefficients = *own;
            let usual = rows.mean(0..count, |row| values[row].1);
            let f = |value: f64, network: f64| dot(own, &part.features(value, network));
            part.variance = rows.mean(0..count, |row| {
                (f(values[row].0.value, values[row].1) - f(values[row].0.usual, usual)).powi(2)
            });
        }
        blend.twilight = coefficients[last];
        let fitted = dense::product(
            rows.columns.get(.., ..last + 1),
            dense::column(&coefficients),
        );
        blend.constant = -rows.mean(0..count, |row| fitted[(row, 0)]);
        blend.variance = moments(fitted.col_as_slice(0).iter().copied()).1.powi(2);
        let guide = Vec::from_iter(
            fitted
                .col_as_slice(0)
                .iter()
                .map(|own| own + blend.constant),
        );
        let ahead = |scene: Scene, horizon: usize| {
            blend.outlooks(predictors, scene, AsOf::lead(horizon), |_| horizon)
        };
        blend.leads = Lead::all(
            &Training {
                scene,
                guide: &guide,
                weights,
                optimism: regression.optimism(&penalties)?,
                groups: &groups,
            },
            ahead,
        );
        choices.push(blend.describe(predictors, &regression, &penalties)?);
        Ok(blend)
    }

    /// What the sources take off the cross-validated error, together and each beside the rest.
    fn describe(
        &self,
        predictors: &[Predictor],
        regression: &Regression,
        penalties: &[f64],
    ) -> Result<String> {
        let error = regression.error(penalties, |_| false)?;
        let gain = |is_out: &dyn Fn(usize) -> bool| {
            Result::Ok((100.0 * (1.0 - error / regression.error(penalties, is_out)?)).max(0.0))
        };
        let of_part = |(k, part): (usize, &Part)| {
            let (name, slope) = (
                &predictors[part.term.predictor].name,
                short(part.coefficients[0]),
            );
            Ok(format!(
                "`{name}` {:.0}%, with a slope of {slope}",
                gain(&|column| column / FEATURES == k)?
            ))
        };
        let parts: Vec<_> = self
            .parts
            .iter()
            .enumerate()
            .map(of_part)
            .collect::<Result<_>>()?;
        Ok(format!(
            "The sources take {:.0}% off the RMSE of the mean, by cross-validation, and the fields are of their error. Each takes this off beside the rest: {}.",
            gain(&|column| column / FEATURES < self.parts.len())?,
            parts.join("; ")
        ))
    }

    /// `allowed` gives, for a lead, the age of other readings that its variance allows for already.
    fn outlooks(
        &self,
        predictors: &[Predictor],
        scene: Scene,
        as_of: AsOf,
        allowed: impl Fn(usize) -> usize,
    ) -> Vec<Outlook> {
        let stamps = &scene.record.stamps;
        let mut outlooks = vec![
            Outlook {
                mean: self.constant,
                ..Outlook::default()
            };
            stamps.len()
        ];
        for (outlook, share) in outlooks
            .iter_mut()
            .zip(twilight(scene).into_iter().flatten())
        {
            outlook.mean += self.twilight * share;
            outlook.is_dark = share == 0.0;
        }
        let mut ensembles = 0.0;
        for part in &self.parts {
            let predictor = &predictors[part.term.predictor];
            ensembles += f64::from(predictor.is_spread);
            let values = self.values(&part.term, predictors, scene, as_of);
            for ((outlook, stamp), (own, network)) in outlooks.iter_mut().zip(stamps).zip(values) {
                let lead = (stamp.step - as_of.origin(stamp.step)) as usize;
                let allowed = if predictor.is_read { allowed(lead) } else { 0 };
                // Var = σ² (ρ^2h − ρ^2a), for a value of the age a, of which h is allowed for.
                let [most, kept] =
                    [allowed as f64, own.age].map(|age| part.term.persistence.powf(2.0 * age));
                outlook.mean += dot(&part.coefficients, &part.features(own.value, network));
                outlook.variance +=
                    part.variance * ((most - kept).max(0.0) + part.term.between * own.remoteness);
                outlook.lacks |= !outlook.is_dark
                    && if predictor.is_read {
                        lead == 0 && own.age.is_infinite()
                    } else {
                        own.age > 0.0
                    };
                if predictor.is_spread {
                    outlook.spread += (own.value / part.quartiles[1]).powi(2).min(WIDEST);
                }
            }
        }
        for outlook in &mut outlooks {
            // Parts that cancel one another would count twice.
            outlook.variance = outlook.variance.min(self.variance);
            outlook.spread = if ensembles > 0.0 {
                outlook.spread / ensembles
            } else {
                1.0
            };
        }
        outlooks
    }

    pub fn at(&self, predictors: &[Predictor], scene: Scene, as_of: AsOf) -> Vec<Guided> {
        let stamps = &scene.record.stamps;
        let outlooks = self.outlooks(predictors, scene, as_of, |lead| {
            Lead::of(&self.leads, lead).horizon
        });
        let origin = |stamp: &Stamp| Stamp {
            step: as_of.origin(stamp.step),
            ..*stamp
        };
        let origins = scene.at(stamps.iter().map(origin).collect());
        let at_origins = (origins.stamps != *stamps)
            .then(|| self.outlooks(predictors, scene.of(&origins), AsOf::lead(0), |_| 0));
        let guided = |(row, stamp): (usize, &Stamp)| {
            let lead = Lead::of(
                &self.leads,
                (stamp.step - origins.stamps[row].step) as usize,
            );
            lead.apply(outlooks[row], at_origins.as_ref().unwrap_or(&outlooks)[row])
        };
        stamps.iter().enumerate().map(guided).collect()
    }
}

/// A clear-sky index counts as its reading does, for a plant of any size. The weights' mean is one.
fn weights(scene: Scene) -> Vec<f64> {
    let Some(envelope) = scene.envelope else {
        return vec![1.0; scene.record.stamps.len()];
    };
    let squares = Vec::from_iter(
        envelope
            .lights(scene.record)
            .iter()
            .map(|own| (own.scale / own.bright).powi(2)),
    );
    let mean = moments(squares.iter().copied()).0;
    squares.iter().map(|own| own / mean).collect()
}
