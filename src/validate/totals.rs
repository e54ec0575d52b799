//! Forecasts of the sum over the stations, as `aggregate` would give them.
//!
//! Each station has its own forecast, with any transform and bounds. Draws of those are joined by
//! the model's correlations of the errors, and summed.

use std::collections::{BTreeMap, BTreeSet};

use faer::prelude::*;

use super::scores::{self, Outcome};
use crate::data::{ByTails, Listed, Record, Stamp};
use crate::error::{Result, input};
use crate::formula::Total;

use crate::linalg::{dense, gaussian, stream};
use crate::model::{Model, Sample};
use crate::predict::{Hindcast, Kriged, Kriging, quantile_of};

/// The site of a total's stamp.
pub const SITE: u32 = u32::MAX;
/// These give a 90% interval its share to within 1.5%.
const DRAWS: usize = 500;

/// The lead whose correlations serve for one. They change slowly, so few are needed.
fn rounded(lead: usize) -> usize {
    if lead <= 4 { lead } else { 1 << lead.ilog2() }
}

pub struct Totals<'a> {
    model: &'a Model,
    listed: &'a Listed,
    weight: Option<&'a str>,
    stations: Vec<u32>,
    /// For each lead, standard errors with a column for each station. Every origin takes the same.
    errors: BTreeMap<usize, Mat<f64>>,
    stretches: Vec<ByTails>,
}

impl<'a> Totals<'a> {
    pub fn new(
        model: &'a Model,
        sample: &'a Sample,
        total: &'a Total,
        hindcasts: &[Hindcast],
    ) -> Result<Self> {
        let correction = model.correction.as_ref().ok_or_else(|| {
            input!("--total needs a fixed network whose forecasts are corrected: leave the model automatic, and train on 30 steps or more")
        })?;
        let stations = sample.record.observed_stations();
        let leads = BTreeSet::from_iter(hindcasts.iter().map(|own| rounded(own.lead)));
        let kriging = Kriging::new(model, sample, Vec::new(), 0)?;
        let network = kriging.network(
            &model.report.parameters,
            &stations,
            correction.lags,
            leads.last().map_or(1, |&lead| lead),
        )?;
        let mut random = stream(model.solver.seed, 0);
        let half = Mat::from_fn(DRAWS / 2, stations.len(), |_, _| gaussian(&mut random));
        let white = faer::concat![[&half], [-&half]];
        let of_lead = |lead: usize| {
            Ok((
                lead,
                &white * dense::root(network.error_correlations(lead))?.transpose(),
            ))
        };
        Ok(Self {
            model,
            listed: &sample.omitted.listed,
            weight: total.weight.as_deref(),
            errors: leads.into_iter().map(of_lead).collect::<Result<_>>()?,
            stretches: (0..DRAWS)
                .map(|k| ByTails::stretches((k as f64 + 0.5) / DRAWS as f64))
                .collect(),
            stations,
        })
    }

    /// The total of each step of some targets, from the stations' `own` outcomes. It is over the
    /// stations that have a reading there.
    pub fn outcomes(
        &self,
        targets: &Record,
        kriged: &Kriged,
        lead: usize,
        own: &[Outcome],
    ) -> Result<Vec<Outcome>> {
        let weights = self.listed.weights(self.weight, targets)?;
        let numbers = targets.among(&self.stations);
        let errors = &self.errors[&rounded(lead)];
        let mut first = 0;
        let of_step = |same: &[Stamp]| {
            let rows = first..first + same.len();
            first = rows.end;
            let mut draws = vec![0.0; DRAWS];
            for k in rows.clone() {
                let law = kriged.at(k, self.model)[1];
                let station =
                    numbers[targets.stamps[k].site as usize].expect("every target is a station");
                let each = draws
                    .iter_mut()
                    .zip(errors.col_as_slice(station))
                    .zip(&self.stretches);
                each.for_each(|((sum, z), stretch)| {
                    *sum += weights[k] * law.at(z * stretch.of(law.tails))
                });
            }
            let sum = |of: fn(&Outcome) -> f64| {
                rows.clone().map(|k| weights[k] * of(&own[k])).sum::<f64>()
            };
            let observed = sum(|own| own.observed);
            draws.sort_unstable_by(f64::total_cmp);
            let predicted = scores::of_draws(&draws, sum(|own| own.predicted.mean), observed);
            let quantile = |&level: &f64| quantile_of(&draws, level);
            Outcome {
                variable: None,
                stamp: Stamp {
                    site: SITE,
                    ..same[0]
                },
                horizon: own[0].horizon,
                observed,
                coverage: scores::coverage(&predicted),
                predicted,
                quantiles: self.model.columns.quantiles.iter().map(quantile).collect(),
                uncorrected: None,
                persistence: sum(|own| own.persistence),
                climatology: sum(|own| own.climatology),
            }
        };
        Ok(targets
            .stamps
            .chunk_by(Stamp::same_step)
            .map(of_step)
            .collect())
    }
}
