//! Whether a faulty sensor's readings are worse than none.
//!
//! Shade, a hilltop and a failing sensor all take one station away from its neighbours, and a model
//! gives each station some noise of its own to take that up. A sound reading that is lost costs far
//! more. So a fault in the values is set aside only if it is large, and leaves the range of the
//! weather that the sound stations have read.
//!
//! How large depends on how well the neighbours stand in for a station. That is told by ω: the usual
//! miss of a station's reference, over its usual change in a step. Where ω > 1, a station's own last
//! reading says more than all the others do.

use super::{Finding, Kind, StationSeries, centre_and_spread, median, sound_most};

/// In standard deviations of the field, a large fault is 2 ω², within these ends. Weather often takes
/// a station as far as the first from its reference, and never as far as the second.
const LIMITS: [f64; 2] = [2.0, 8.0];
/// The share of a fault's readings that must be out of range. Chance leaves a hundredth there.
const OUT_OF_RANGE: f64 = 0.2;

pub struct Worth {
    /// Each station's median, and the usual one.
    centres: Vec<f64>,
    centre: f64,
    /// The standard deviation of each station's changes in a step, and the usual one.
    changes: Vec<f64>,
    change: f64,
    /// The field's standard deviation.
    spread: f64,
    omega: f64,
    /// At each step, how far below and above their medians the sound stations have read by then.
    reaches: Vec<[f64; 2]>,
}

/// The standard deviation of the changes from step to step, within some parts of a series.
fn usual_change(parts: &[&[f64]]) -> f64 {
    let mut changes = Vec::new();
    for part in parts {
        changes.extend(part.windows(2).map(|pair| pair[1] - pair[0]));
    }
    centre_and_spread(&changes)[1]
}

/// Whether half of a new level came or went in one step. Weather takes a station there by degrees.
fn is_sudden(size: f64, finding: &Finding, values: &StationSeries) -> bool {
    let series = &values[finding.station];
    let is_read = |value: &&f64| !value.is_nan();
    [finding.steps.start, finding.steps.end].iter().any(|&end| {
        let (before, after) = series.split_at(end);
        let mut near = Vec::from_iter(before.iter().rev().filter(is_read).take(3));
        near.reverse();
        near.extend(after.iter().filter(is_read).take(3));
        (near.windows(2)).any(|pair| 2.0 * (pair[1] - pair[0]).abs() > size.abs())
    })
}

fn reaches(values: &StationSeries, centres: &[f64]) -> Vec<[f64; 2]> {
    let mut furthest = vec![[f64::NAN; 2]; values.len()];
    let mut reach = [f64::NAN; 2];
    let at_step = |step: usize| {
        let mut has_grown = false;
        for ((own, series), centre) in furthest.iter_mut().zip(values).zip(centres) {
            let anomaly = series[step] - centre;
            if !(-own[0]..=own[1]).contains(&anomaly) && !anomaly.is_nan() {
                *own = [own[0].max(-anomaly), own[1].max(anomaly)];
                has_grown = true;
            }
        }
        if has_grown {
            reach = [0, 1].map(|side| sound_most(furthest.iter().map(|own| own[side])));
        }
        reach
    };
    (0..values[0].len()).map(at_step).collect()
}

impl Worth {
    /// `sound` has the values that are known to be so, and `all` has any later ones too. `misses`
    /// are the stations' standard deviations about their references.
    pub fn new(
        sound: &StationSeries,
        all: &StationSeries,
        misses: impl Iterator<Item = f64>,
    ) -> Self {
        let changes = Vec::from_iter(sound.iter().map(|series| usual_change(&[series])));
        let change = median(changes.iter().copied());
        let own = Vec::from_iter(sound.iter().map(|series| centre_and_spread(series)));
        let [centre, spread] = [0, 1].map(|part| median(own.iter().map(|own| own[part])));
        let centres = Vec::from_iter(own.iter().map(|own| own[0]));
        Self {
            changes,
            change,
            spread,
            // Stations that never change give 0 / 0.
            omega: (median(misses) / change).max(0.0),
            reaches: reaches(all, &centres),
            centres,
            centre,
        }
    }

    /// How many times as much as usual a station changes apart from a fault, if that is more. A
    /// summit has weather of its own, and its faults are measured against that.
    fn exposure(&self, finding: &Finding, values: &StationSeries) -> f64 {
        let Finding { station, steps, .. } = finding;
        let series = &values[*station];
        let own = match finding.kind.lasts() && steps.len() > 1 {
            true => usual_change(&[&series[..steps.start], &series[steps.end..]]),
            false => self.changes[*station],
        };
        (own / self.change).max(1.0)
    }

    /// Whether a finding's values leave the range that had been read by the step `known`.
    pub fn is_out_of_range(&self, finding: &Finding, values: &StationSeries, known: usize) -> bool {
        let exposure = self.exposure(finding, values);
        let [below, above] = self.reaches[known].map(|reach| exposure * reach);
        let Finding { station, steps, .. } = finding;
        let series = &values[*station];
        // A station with no sound reading has its own level all the same, if the fault is not all of it.
        let apart = series[..steps.start].iter().chain(&series[steps.end..]);
        let own = Some(self.centres[*station]).filter(|centre| !centre.is_nan());
        let centre = (own.or_else(|| Some(median(apart.copied()))))
            .filter(|centre| !centre.is_nan())
            .unwrap_or(self.centre);
        let anomalies = series[steps.clone()].iter().map(|value| value - centre);
        let anomalies = anomalies.filter(|x| !x.is_nan());
        let outside = anomalies
            .clone()
            .filter(|&anomaly| anomaly < -below || anomaly > above);
        outside.count() as f64 > OUT_OF_RANGE * anomalies.count() as f64
    }

    /// Whether a fault is too slight to be worth its readings, by what had been read by the step `known`.
    pub fn is_slight(&self, finding: &Finding, values: &StationSeries, known: usize) -> bool {
        let limit = (LIMITS[0] * self.omega.powi(2)).clamp(LIMITS[0], LIMITS[1]);
        let is_in_range = || !self.is_out_of_range(finding, values, known);
        match finding.kind {
            Kind::Level(size) if !is_sudden(size, finding, values) => true,
            Kind::Drift(size) | Kind::Level(size) | Kind::Spell(size) => {
                size.abs() < limit * self.spread * self.exposure(finding, values) || is_in_range()
            }
            // A sensor that hardly moves is never out of range.
            Kind::Gain(ratio) if ratio < 1.0 => ratio * LIMITS[1] > 1.0,
            Kind::Gain(ratio) => ratio < limit || is_in_range(),
            // These bias the range and the flow, however plausible their values are.
            Kind::Position(_) | Kind::Clock(_) | Kind::Unrelated => self.omega > 1.0,
            Kind::Code(_)
            | Kind::Spike(_)
            | Kind::Time
            | Kind::Stuck(_)
            | Kind::Outage
            | Kind::Frame => false,
        }
    }
}
