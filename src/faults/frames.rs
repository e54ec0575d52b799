//! Frames of a grid that the instrument failed to take: blank ones, and copies of the one before.

use super::{Kind, Verdict};
use crate::data::{Record, Stamp};
use crate::linalg::quantile;

/// A frame of one value is blank if this share of the frame before had other values, and if that is
/// this many times the share's usual change. Daily rain does vanish in a step, and a radar's does not.
const COVERED: f64 = 0.1;
const TIMES_USUAL: f64 = 5.0;
/// Blank frames that go on for longer than this many steps are a dry spell.
const LONGEST: i64 = 3;

/// The verdicts on a record's rows, which follow any `earlier` frames.
pub fn failed(record: &Record, earlier: Option<&Record>) -> Vec<(usize, Verdict)> {
    let of_record = |record: &'_ Record| {
        let lengths = record.stamps.chunk_by(Stamp::same_step).map(<[_]>::len);
        Vec::from_iter(lengths.scan(0, |end, length| {
            *end += length;
            Some(*end - length..*end)
        }))
    };
    let before = earlier
        .into_iter()
        .flat_map(|own| of_record(own).into_iter().map(|rows| &own.values[rows]));
    let mut sound = Vec::from_iter(before);
    let mut last_sound = earlier
        .and_then(|own| own.stamps.last())
        .map_or(i64::MIN, |stamp| stamp.step);
    let mut verdicts = Vec::new();
    for rows in of_record(record) {
        let (frame, step) = (&record.values[rows.clone()], record.stamps[rows.start].step);
        let share = |frame: &[f64]| {
            frame
                .iter()
                .filter(|&&value| value != record.values[rows.start])
                .count() as f64
                / frame.len() as f64
        };
        let is_uniform = frame.iter().all(|&value| value == frame[0]);
        let is_blank = || {
            let shares = Vec::from_iter(sound.iter().rev().take(12).map(|own| share(own)));
            let changes = Vec::from_iter(shares.windows(2).map(|pair| (pair[0] - pair[1]).abs()));
            changes.len() > 1
                && step - last_sound <= LONGEST
                && shares[0] > COVERED.max(TIMES_USUAL * quantile(changes, 0.9))
        };
        let is_copy = || sound.last() == Some(&frame) && share(frame) > COVERED;
        match frame.len() > 20 && if is_uniform { is_blank() } else { is_copy() } {
            true => verdicts.extend(rows.map(|row| (row, Kind::Frame.into()))),
            false => {
                sound.push(frame);
                last_sound = step;
            }
        }
    }
    verdicts
}
