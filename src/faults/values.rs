//! Readings that are suspect by their value alone, wherever they were taken.

use super::fence::Fence;
use super::{Evidence, Kind, Verdict};
use crate::data::{Record, Stamp};
use crate::linalg::quantile;

/// The tails are judged from about this many readings.
const ENOUGH: usize = 20_000;
/// With no neighbours to ask, a spike is this many times as far out as the fence.
const FAR: f64 = 3.0;

/// Whether a number is all nines, the end of an integer type, or a fill value.
pub fn looks_like_code(value: f64) -> bool {
    const OTHERS: [f64; 10] = [
        255.0,
        6999.0,
        7999.0,
        8888.0,
        32766.0,
        32767.0,
        32768.0,
        65535.0,
        2147483647.0,
        2147483648.0,
    ];
    let size = value.abs();
    let is_nines = || {
        let powers = std::iter::successors(Some(10.0), |power| Some(10.0 * power));
        let power = powers.take(12).find(|&power| power >= size).unwrap_or(0.0);
        [1.0, 0.1, 0.01, 0.001]
            .iter()
            .any(|short| (power - short - size).abs() < 2e-7 * size)
    };
    (size >= 99.0 || value <= -9.0) && (size >= 1e20 || OTHERS.contains(&size) || is_nines())
}

/// The rows whose value looks like a code, and lies well outside the range of
/// the other values of its variable in a `known` record.
pub fn codes(record: &Record, known: &Record) -> Vec<usize> {
    let candidates =
        Vec::from_iter((0..record.values.len()).filter(|&row| looks_like_code(record.values[row])));
    if !record.comm.any(!candidates.is_empty()) {
        return Vec::new();
    }
    let range = |rows: &Vec<usize>| {
        let others = rows.iter().map(|&row| known.values[row]);
        let levels = [0.0, 0.002, 0.1, 0.9, 0.998, 1.0];
        let [least, lowest, low, high, highest, most] = known.comm.quantiles(
            others.filter(|&value| !looks_like_code(value)).collect(),
            levels,
        )?;
        // A few spikes must not hide a code, nor a long tail pass for one.
        let below = lowest - (low - lowest).max((high - low) / 2.0) * 2.0;
        let above = highest + (highest - high).max((high - low) / 2.0) * 2.0;
        // Rain is zero at both deciles, and its few other values set the range.
        let [below, above] = if high > low {
            [below, above]
        } else {
            [2.0 * least - most, 2.0 * most - least]
        };
        // No quantity is negative only by a code.
        let is_signed = least < 0.0 || rows.len() < 100;
        Some(if is_signed { below } else { below.max(-1.0) }..=above)
    };
    let ranges = Vec::from_iter(known.by_variable().iter().map(range));
    let is_outside = |&row: &usize| {
        let range = ranges[record.variable(row)].as_ref();
        range.is_some_and(|range| !range.contains(&record.values[row]))
    };
    candidates.into_iter().filter(is_outside).collect()
}

/// A record without the rows in which one of these covariates is a code for a missing value.
pub fn without_coded_covariates(
    mut record: Record,
    known: Option<&Record>,
    names: &[String],
    notes: &mut Vec<String>,
) -> Record {
    for (k, name) in names.iter().enumerate() {
        let has_any = record.covariates[k]
            .iter()
            .any(|&value| looks_like_code(value));
        if !record.levels_of(k).is_empty() || !record.comm.any(has_any) {
            continue;
        }
        let [own, known] = [&record, known.unwrap_or(&record)].map(|all| Record {
            values: all.covariates[k].clone(),
            ..all.clone()
        });
        let rows = codes(&own, &known);
        let first = rows
            .first()
            .map(|&row| (own.values[row], own.label(own.stamps[row].site as usize)));
        if let Some((code, place)) = record.comm.first(first) {
            notes.push(format!(
                "`{name}` is {code} at {place}, which looks like a code for a missing value: the {} \
                 readings that have it were left out",
                record.comm.count(rows.len())
            ));
            record = record.filter(|row| rows.binary_search(&row).is_err());
        }
    }
    record
}

/// The rows that are far beyond the fence of the known readings, at steps when
/// few are beyond it. Each is measured from the `centre` of its place.
pub fn spikes(
    evidence: &Evidence,
    known: &Evidence,
    centre: impl Fn(usize) -> f64,
) -> Vec<(usize, Verdict)> {
    let record = evidence.record;
    let sound = known.sound();
    let anomaly = |record: &Record, values: &[f64], row: usize| {
        values[row] - centre(record.stamps[row].site as usize)
    };
    let fence = |rows: &Vec<usize>| {
        let anomalies = rows.iter().map(|&row| anomaly(known.record, &sound, row));
        Fence::of(known.record.comm.thinned(anomalies, ENOUGH))
    };
    let fences = Vec::from_iter(known.record.by_variable().iter().map(fence));
    let values = evidence.sound();
    let distance = |row: usize| {
        fences[record.variable(row)].map_or(0.0, |fence| {
            fence.position(anomaly(record, &values, row)).abs()
        })
    };
    let mut found = Vec::new();
    let mut first = 0;
    // How far the weather has carried the fence out, as a multiple of where it stood.
    let mut widened = 1.0_f64;
    for step in record.stamps.chunk_by(Stamp::same_step) {
        let beyond =
            Vec::from_iter((first..first + step.len()).filter(|&row| distance(row) > widened));
        if beyond.len() <= (step.len() / 4).max(1) {
            let far = beyond
                .into_iter()
                .filter(|&row| distance(row) > FAR * widened);
            found.extend(far.map(|row| (row, Kind::Spike(record.values[row]).into())));
        } else {
            widened = quantile(beyond.into_iter().map(distance).collect(), 0.5).min(FAR * widened);
        }
        first += step.len();
    }
    found
}
