//! What a response that is not Gaussian needs of the rows.

use super::Sample;
use crate::data::{Limit, Options, Record, Role, Rows, Table};
use crate::error::{Result, input, require};
use crate::likelihood::{Reading, Response};

/// Each row's value, with its trials and its limits. A target has the value zero.
fn readings<'a>(
    options: &Options,
    values: &'a [f64],
    covariates: &'a [Vec<f64>],
) -> impl Fn(usize) -> Reading + Sync + use<'a> {
    let [trials, floor, ceiling] =
        [Role::Trials, Role::Floor, Role::Ceiling].map(|role| options.in_role(role, covariates));
    move |row| Reading {
        value: values.get(row).copied().unwrap_or(0.0),
        trials: trials(row),
        limits: [floor(row), ceiling(row)],
    }
}

impl Response {
    /// Refuses the first row of a table that it cannot take.
    pub(crate) fn check(self, options: &Options, rows: &Rows, table: &Table) -> Result<()> {
        if self.is_gaussian() {
            return Ok(());
        }
        let reading = readings(options, &rows.values, &rows.covariates);
        let objection = |row: usize| {
            // A target has no value to object to.
            let own = reading(row);
            let own = if rows.values.is_empty() {
                Reading {
                    value: own.trials.min(1.0),
                    ..own
                }
            } else {
                own
            };
            Some((row, self.objection(&own)?))
        };
        match (0..rows.place.len()).find_map(objection) {
            Some((row, objection)) => Err(input!("{}: {objection}", table.place(rows.origin(row)))),
            None => Ok(()),
        }
    }

    /// Values whose least-squares fit is where a search for the mean starts: the readings
    /// themselves or, under a link, one level above the offset.
    pub(super) fn start(self, options: &Options, record: &Record) -> Vec<f64> {
        if self.has_identity_link() {
            return record.values.clone();
        }
        let rows = 0..record.values.len();
        let [offset, trials] =
            [Role::Offset, Role::Trials].map(|role| options.in_role(role, &record.covariates));
        let total: f64 = record.values.iter().sum();
        let rest = match self {
            Self::Binomial => rows.clone().map(&trials).sum::<f64>() - total,
            _ => rows.len() as f64,
        };
        let usual = crate::linalg::moments(rows.clone().map(&offset)).0;
        let level = (total / rest).ln().clamp(-700.0, 700.0) - usual;
        rows.map(|row| level + offset(row)).collect()
    }
}

/// Takes a least or a greatest value that many readings share for a limit, if none is
/// given. Returns a note of it.
pub fn find_limits(options: &mut Options, values: &[f64]) -> Result<Option<String>> {
    const FEWEST: usize = 3;
    if options.floor.is_some() || options.ceiling.is_some() {
        return Ok(None);
    }
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    let ties = Vec::from_iter(sorted.chunk_by(|a, b| a == b));
    let last = ties.len() - 1;
    // Rounded readings have ties too, but fewer at an end than beside it.
    let limit = |end: usize, next: usize| {
        let is_heap = last > 0 && ties[end].len() >= FEWEST.max(2 * ties[next].len() + 1);
        is_heap.then_some(ties[end][0])
    };
    let limits = [limit(0, last.min(1)), limit(last, last.saturating_sub(1))];
    require!(
        limits != [None; 2],
        "model.response=censored needs a limit, and the readings heap up at neither end: give \
         data.floor or data.ceiling, as a number or a column"
    );
    [options.floor, options.ceiling] = limits.map(|limit| limit.map(Limit::Number));
    let named = ["floor", "ceiling"].into_iter().zip(limits);
    let found =
        Vec::from_iter(named.filter_map(|(name, limit)| Some(format!("a {name} of {}", limit?))));
    Ok(Some(format!(
        "the readings heap up at {}, and are taken as censored there: data.floor and data.ceiling set other limits",
        found.join(" and ")
    )))
}

impl Sample {
    /// The readings of its own record, or of targets.
    pub fn readings(&self, record: &Record) -> Vec<Reading> {
        (0..record.stamps.len())
            .map(readings(&self.options, &record.values, &record.covariates))
            .collect()
    }
}
