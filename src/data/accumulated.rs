//! Running totals, as rain gauges and energy meters keep them. The model is of each step's amount.

use super::Record;

/// A place's last total, with its step.
pub type Total = (u32, i64, f64);

/// A place has a say if its total has changed this often.
const FEWEST_CHANGES: usize = 10;
/// A counter that is reset every day, and read every hour, falls at this share of the steps.
const RESETS: f64 = 0.05;

/// Whether the readings of most places never fall, but to start again, and rise by fits and starts.
/// A trend rises evenly, or falls a little now and then.
pub fn are_totals(record: &Record) -> bool {
    if !record.comm.is_alone() || record.values.iter().any(|&value| value < 0.0) {
        return false;
    }
    // For each place: its last value; its steps, rises, resets and other falls; the sums of its rises and their squares.
    let mut tallies = vec![(f64::NAN, [0_usize; 4], [0.0; 2]); record.places.len()];
    for (stamp, &value) in record.stamps.iter().zip(&record.values) {
        let (last, counts, sums) = &mut tallies[stamp.site as usize];
        let before = std::mem::replace(last, value);
        let kinds = [
            !before.is_nan(),
            value > before,
            value < before / 10.0,
            value < before && value >= before / 10.0,
        ];
        counts
            .iter_mut()
            .zip(kinds)
            .for_each(|(count, is_so)| *count += usize::from(is_so));
        let rise = (value - before).max(0.0);
        *sums = [sums[0] + rise, sums[1] + rise * rise];
    }
    tallies.retain(|(_, [_, rises, resets, falls], _)| rises + resets + falls >= FEWEST_CHANGES);
    let is_total =
        |&&(_, [steps, rises, resets, falls], [sum, squares]): &&(f64, [usize; 4], [f64; 2])| {
            // The rises' standard deviation is over half of their mean.
            let is_uneven = squares * steps as f64 > 1.25 * sum * sum;
            falls == 0 && 4 * resets <= rises && resets as f64 <= RESETS * steps as f64 && is_uneven
        };
    5 * tallies.iter().filter(is_total).count() > 4 * tallies.len()
}

/// The amount of each step that follows a reading, at its place or among the `known` totals. Those
/// are brought up to date. After a reset the amount is the new total.
pub fn amounts(mut record: Record, known: &mut Vec<Total>) -> Record {
    let mut last = vec![None; record.places.len()];
    known
        .iter()
        .for_each(|&(place, step, total)| last[place as usize] = Some((step, total)));
    let mut latest = last.clone();
    for (stamp, value) in record.stamps.iter().zip(&mut record.values) {
        let (place, own) = (stamp.site as usize, Some((stamp.step, *value)));
        if latest[place].is_none_or(|(step, _)| step <= stamp.step) {
            latest[place] = own;
        }
        *value = match std::mem::replace(&mut last[place], own) {
            Some((step, before)) if step + 1 == stamp.step && *value < before / 2.0 => *value,
            // Rounding drops the error of the subtraction, so that equal amounts stay equal.
            Some((step, before)) if step + 1 == stamp.step => {
                ((*value - before).max(0.0) as f32).into()
            }
            _ => f64::NAN,
        };
    }
    *known = (0..)
        .zip(latest)
        .filter_map(|(place, own)| Some((place, own?.0, own?.1)))
        .collect();
    record.filter(|row| !record.values[row].is_nan())
}
