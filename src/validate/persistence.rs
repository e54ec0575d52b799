//! Persistence as a model to be scored: each station's last reading or, where
//! it has none, the nearest station's.

use super::scores::{Baselines, Outcome, scored};
use crate::data::{ByTails, Predictive, Record, Stamp, Tails, Transform, UNBOUNDED};
use crate::error::{Result, require};
use crate::formula::Formula;
use crate::linalg::moments;
use crate::model::{Derived, Report};

pub fn report(training: &Record, notes: &[String]) -> Report {
    Report {
        likelihood: "none".into(),
        converged: true,
        model: [("family".into(), "persistence".into())]
            .into_iter()
            .collect(),
        derived: Derived::new(None, training),
        observations: training.count(),
        notes: notes.to_vec(),
        ..Report::default()
    }
}

/// The rows that lie `horizon` steps after an origin in their own run, from the
/// step `cut` on.
pub fn after(record: &Record, max_gap: usize, cut: i64, horizon: usize) -> Record {
    let runs = record.runs(max_gap);
    record.select(|stamp| {
        let run = &runs[runs.partition_point(|run| {
            (run.replicate, run.steps.end) <= (stamp.replicate, stamp.step)
        })];
        stamp.step - horizon as i64 >= cut.max(run.steps.start)
    })
}

/// For each variable, the root mean square of the errors on the training rows.
/// At horizon 0, each half of the places is predicted from the other.
fn spreads(training: &Record, max_gap: usize, horizon: usize) -> Vec<f64> {
    let half = |stamp: &Stamp| stamp.site.is_multiple_of(2);
    let (known, targets) = match horizon {
        0 => (training.select(half), training.select(|stamp| !half(stamp))),
        _ => (
            training.clone(),
            after(training, max_gap, i64::MIN, horizon),
        ),
    };
    let baselines = Baselines::new(&known, training);
    let spread = |rows: Vec<usize>| {
        let error = |&row: &usize| {
            targets.values[row] - baselines.persistence(targets.stamps[row], horizon)
        };
        moments(rows.iter().map(|row| error(row).powi(2))).0.sqrt()
    };
    targets.by_variable().into_iter().map(spread).collect()
}

/// Predictions from the `known` rows, with Gaussian errors of the size that the
/// training rows show.
pub fn outcomes(
    known: &Record,
    training: &Record,
    targets: &Record,
    formula: &Formula,
    horizon: usize,
) -> Result<Vec<Outcome>> {
    let spreads = spreads(training, formula.time.max_gap(), horizon);
    let levels = Vec::from_iter(formula.quantiles.iter().copied().map(ByTails::quantiles));
    require!(
        spreads.iter().all(|&spread| spread > 0.0),
        "the training data are too few or too steady to give persistence an interval: \
         train on more, or leave it out"
    );
    let baselines = Baselines::new(known, training);
    let outcome = |(row, &stamp): (usize, &Stamp)| {
        let variable = targets.variable(row);
        let persistence = baselines.persistence(stamp, horizon);
        let predictive = Predictive {
            transform: &Transform::None,
            bounds: UNBOUNDED,
            centre: persistence,
            spread: spreads[variable],
            tails: Tails::GAUSSIAN,
        };
        let (predicted, coverage) = scored(&predictive, targets.values[row]);
        Outcome {
            variable: targets.variables.get(variable).map(|_| variable),
            stamp,
            horizon,
            observed: targets.values[row],
            predicted,
            coverage,
            quantiles: levels
                .iter()
                .map(|level| predictive.quantile(level))
                .collect(),
            uncorrected: None,
            persistence,
            climatology: baselines.climatology(stamp),
        }
    };
    Ok(targets.stamps.iter().enumerate().map(outcome).collect())
}
