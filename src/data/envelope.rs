//! The daily envelope of sunlight, under which clouds come and go.
//!
//! A reading is E(s, t) k(s, t), and the model is of the index k. With the sun's
//! declination δ, its hour angle h and the latitude φ,
//!
//! ```text
//! E = peak × max(sin φ sin δ + cos φ cos δ cos h + lift, 0)^power,
//! ```
//!
//! which with no lift and a power near 1.2 is a clear-sky curve. The hour of noon
//! is fitted, so the times may be in any zone.

use std::f64::consts::TAU;

use serde::{Deserialize, Serialize};

use super::Record;
use super::time::{DAY, Style};
use crate::linalg::{moments, quantile};

/// The fit sees about this many readings.
const ENOUGH: usize = 3001;
/// As shares of the brightest readings: under the first is darkness, and under
/// the second the envelope is too low to divide by.
const DARK: f64 = 0.02;
const DIM: f64 = 0.08;
const FEWEST_STEPS_IN_DAY: f64 = 6.0;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Envelope {
    /// The length of a day, in the record's unit of time.
    day: f64,
    /// The time of noon at the network's centre, in turns of the day.
    noon: f64,
    /// The latitude of the centre, in radians.
    latitude: f64,
    lift: f64,
    power: f64,
    peak: f64,
    /// The level of the brightest readings.
    bright: f64,
    /// The root mean square of y − E, in the dark and in dim light.
    errors: [f64; 2],
}

/// When and where a reading was taken, as far as the sun is concerned.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Moment {
    /// Apparent solar time, in days, less a constant.
    days: f64,
    declination: f64,
    /// The latitude less that of the centre.
    north: f64,
}

impl Moment {
    fn of(record: &Record, row: usize, day: f64) -> Self {
        let stamp = record.stamps[row];
        let mut days = record.elapsed(&stamp) / day;
        let mut declination = 0.0;
        let mut north = 0.0;
        if record.clock.style != Style::Numbers {
            // Spencer's series, in the angle of the year.
            let year = TAU * days / record.clock.style.calendar().year();
            let [(s1, c1), (s2, c2)] = [year, 2.0 * year].map(f64::sin_cos);
            declination = 0.006918 - 0.399912 * c1 + 0.070257 * s1 - 0.006758 * c2 + 0.000907 * s2;
            days += (0.001868 * c1 - 0.032077 * s1 - 0.014615 * c2 - 0.040849 * s2) / TAU;
        }
        if let Some(centre) = record.frame.centre {
            let [longitude, latitude] = record
                .frame
                .unwrapped(record.places[stamp.site as usize].position);
            days += (longitude - centre[0]) / 360.0;
            north = (latitude - centre[1]).to_radians();
        }
        Self {
            days,
            declination,
            north,
        }
    }
}

/// The length of a day: the calendar's or, for times that are plain numbers,
/// the usual time from one dawn to the next.
fn day_length(record: &Record, bright: f64) -> Option<f64> {
    if let Some(seconds) = record.clock.unit().1 {
        return Some(DAY / seconds);
    }
    let rows = record.stamps.iter().zip(&record.values);
    let lit = rows
        .filter(|(_, value)| **value > DIM * bright)
        .map(|(stamp, _)| stamp.step);
    let mut lit = Vec::from_iter(lit);
    lit.dedup();
    let lit = record.comm.distinct(lit);
    let dawns = Vec::from_iter(
        lit.windows(2)
            .filter(|pair| pair[1] > pair[0] + 2)
            .map(|pair| pair[1]),
    );
    let days = Vec::from_iter(dawns.windows(2).map(|pair| (pair[1] - pair[0]) as f64));
    (days.len() > 1).then(|| quantile(days, 0.5) * record.clock.step())
}

impl Envelope {
    fn shape(&self, moment: &Moment) -> f64 {
        let (north, level) = (self.latitude + moment.north).sin_cos();
        let (up, across) = moment.declination.sin_cos();
        let height = north * up + level * across * (TAU * (moment.days - self.noon)).cos();
        (height + self.lift).max(0.0).powf(self.power)
    }

    /// Sets the peak, and returns the mean of (√y − √E)² over the bright level.
    /// The root lets dawn and dusk count, where clouds change little.
    fn misfit(&mut self, readings: &[(Moment, f64)]) -> f64 {
        let [mut shapes, mut products, mut squares] = [f64::MIN_POSITIVE, 0.0, 0.0];
        for (moment, value) in readings {
            let shape = self.shape(moment);
            let value = value.clamp(0.0, 1.5 * self.bright);
            shapes += shape;
            products += (shape * value).sqrt();
            squares += value;
        }
        self.peak = (products / shapes).powi(2);
        // A short record cannot tell the latitude from the lift, and then the
        // sun's own geometry should hold.
        (squares - products * products / shapes) / (readings.len() as f64 * self.bright)
            + 1e-3 * self.lift.powi(2)
    }

    /// A compass search from here, with its misfit.
    fn fitted(mut self, readings: &[(Moment, f64)], moves_latitude: bool) -> (Self, f64) {
        let mut least = self.misfit(readings);
        let mut stride = 0.2;
        while stride > 1e-3 {
            let mut has_moved = false;
            for (axis, sign) in
                (0..3 + usize::from(moves_latitude)).flat_map(|axis| [(axis, 1.0), (axis, -1.0)])
            {
                let mut trial = self.clone();
                let change = sign * stride;
                match axis {
                    0 => trial.noon += change / TAU,
                    1 => trial.lift = (trial.lift + change).clamp(-0.8, 0.8),
                    2 => trial.power = (trial.power + 2.0 * change).clamp(0.6, 3.0),
                    _ => trial.latitude = (trial.latitude + 2.0 * change).clamp(-1.3, 1.3),
                }
                let misfit = trial.misfit(readings);
                if misfit < least * (1.0 - 1e-5) {
                    (self, least, has_moved) = (trial, misfit, true);
                }
            }
            stride /= if has_moved { 1.0 } else { 2.0 };
        }
        (self, least)
    }

    /// The envelope of a record that is zero by night and not by day.
    pub fn of(record: &Record) -> Option<Self> {
        // A stride that kept step with the rows of a day would see one hour alone.
        let first = record.comm.span(record.values.len()).start;
        let share = ENOUGH as f64 / record.count() as f64;
        let is_seen = |row: &usize| ((first + row) as f64 * 0.618_033_988_749_895).fract() < share;
        let rows = Vec::from_iter((0..record.values.len()).filter(is_seen));
        let values = record
            .comm
            .concat(rows.iter().map(|&row| record.values[row]).collect());
        let bright = (!values.is_empty()).then(|| quantile(values.clone(), 0.97))?;
        let is_dark = |value: f64| f64::from(value.abs() <= DARK * bright);
        let darkness = moments(values.iter().map(|&value| is_dark(value))).0;
        if bright <= 0.0 || !(0.15..0.9).contains(&darkness) {
            return None;
        }
        let day = day_length(record, bright)?;
        let [start, end] = record.ends().map(|stamp| record.clock.elapsed(stamp.step));
        if day < FEWEST_STEPS_IN_DAY * record.clock.step() || end - start < 0.9 * day {
            return None;
        }
        let moments_seen = record.comm.concat(
            rows.iter()
                .map(|&row| Moment::of(record, row, day))
                .collect(),
        );
        let readings = Vec::from_iter(moments_seen.into_iter().zip(values));
        let [sine, cosine] = [f64::sin, f64::cos].map(|wave| {
            let terms = readings
                .iter()
                .map(|(moment, value)| value.min(bright) * wave(TAU * moment.days));
            terms.sum::<f64>()
        });
        let guess = Self {
            day,
            noon: sine.atan2(cosine) / TAU,
            latitude: record
                .frame
                .centre
                .map_or(0.0, |centre| centre[1].to_radians()),
            lift: 0.0,
            power: 1.2,
            peak: bright,
            bright,
            errors: [0.0; 2],
        };
        // The latitude is the places' own, or none, unless another is clearly better.
        let (own, misfit) = guess.fitted(&readings, false);
        let (other, least) = own.clone().fitted(&readings, true);
        let best = if least < 0.97 * misfit { other } else { own };
        best.checked(&readings)
    }

    /// The envelope with its errors, if the nights are dark and the days are not.
    fn checked(mut self, readings: &[(Moment, f64)]) -> Option<Self> {
        let pairs = Vec::from_iter(
            readings
                .iter()
                .map(|(moment, value)| (self.at(moment), *value)),
        );
        let within = |low: f64, high: f64| {
            let levels = low * self.bright..=high * self.bright;
            pairs
                .iter()
                .copied()
                .filter(move |pair| levels.contains(&pair.0))
        };
        let is_dark = |(_, value): (f64, f64)| f64::from(value.abs() <= 2.0 * DARK * self.bright);
        let is_sunlight = moments(within(0.0, 0.0).map(is_dark)).0 > 0.95
            && moments(within(0.3, f64::INFINITY).map(is_dark)).0 < 0.2
            && within(0.0, 0.0).count() * 10 > pairs.len();
        let error = |low: f64, high: f64| {
            let misses = within(low, high)
                .map(|(level, value)| (value - level).powi(2).min((DIM * self.bright).powi(2)));
            // No forecast is certain, or its scores would be infinite.
            moments(misses).0.sqrt().max(1e-4 * self.bright)
        };
        self.errors = [error(0.0, 0.0), error(DARK, DIM)];
        is_sunlight.then_some(self)
    }

    fn at(&self, moment: &Moment) -> f64 {
        Some(self.peak * self.shape(moment))
            .filter(|&level| level > DARK * self.bright)
            .unwrap_or(0.0)
    }

    /// E at each row.
    pub fn levels(&self, record: &Record) -> Vec<f64> {
        (0..record.stamps.len())
            .map(|row| self.at(&Moment::of(record, row, self.day)))
            .collect()
    }

    /// Whether a reading under this level tells of the clouds.
    pub fn is_lit(&self, level: f64) -> bool {
        level > DIM * self.bright
    }

    /// The standard deviation that a reading has beyond its index's.
    pub fn error(&self, level: f64) -> f64 {
        match self.is_lit(level) {
            true => 0.0,
            false => self.errors[usize::from(level > 0.0)],
        }
    }
}
