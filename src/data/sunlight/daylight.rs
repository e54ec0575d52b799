//! Whether a record is of sunlight, and the sun's path from its dawns and dusks.
//!
//! Only the lowest light counts here. Clouds change that little, and the modules' tilt not at all.

use std::f64::consts::TAU;

use super::sun::{Almanac, Moment, Path};
use crate::data::time::{DAY, Style, Zone};
use crate::data::{Record, Stamp};
use crate::linalg::{moments, quantile};

/// The path is fitted to about this many readings, which fix noon to a minute.
pub const ENOUGH: usize = 3001;
/// As shares of a plant's bright readings: darkness, and the light at which the day has begun.
const DARK: f64 = 0.02;
const DAWN: f64 = 0.12;
const FEWEST_STEPS_IN_DAY: f64 = 6.0;
/// The day is divided into this many parts at most, to find those that are never read.
const PARTS: f64 = 48.0;
/// One for each rule of summer time that many loggers keep.
const SUMMER_TIMES: [&str; 3] = ["CET", "EST5EDT", "Australia/Sydney"];

/// About `count` of some rows. A stride that kept step with the rows of a day would see one hour alone.
pub fn some_of(rows: impl ExactSizeIterator<Item = usize>, count: usize) -> Vec<usize> {
    let share = count as f64 / rows.len() as f64;
    let each = rows
        .enumerate()
        .filter(|(k, _)| (*k as f64 * 0.618_033_988_749_895).fract() < share);
    each.map(|own| own.1).collect()
}

/// The length of a day: the calendar's or, for times that are plain numbers, the usual time from
/// one dawn to the next.
fn day_length(record: &Record, shares: &[f64]) -> Option<f64> {
    if let Some(seconds) = record.clock.unit().1 {
        return Some(DAY / seconds);
    }
    let lit = record.stamps.iter().zip(shares).filter(|own| *own.1 > DAWN);
    let mut lit = Vec::from_iter(lit.map(|own| own.0.step));
    lit.dedup();
    let dawns = Vec::from_iter(
        lit.windows(2)
            .filter(|pair| pair[1] > pair[0] + 2)
            .map(|pair| pair[1]),
    );
    let days = Vec::from_iter(dawns.windows(2).map(|pair| (pair[1] - pair[0]) as f64));
    (days.len() > 1).then(|| quantile(days, 0.5) * record.clock.step())
}

/// Some steps at those times of day that have no reading on any day, as when the sun powers the loggers.
/// With them comes their share of the day.
fn unread_nights(record: &Record, day: f64) -> (Vec<i64>, f64) {
    let parts = (day / record.clock.step()).min(PARTS).round();
    let part = |step: i64| {
        ((record.clock.elapsed(step) / day * parts)
            .round()
            .rem_euclid(parts)) as usize
    };
    let mut is_read = vec![false; parts as usize];
    record
        .stamps
        .chunk_by(Stamp::same_step)
        .for_each(|same| is_read[part(same[0].step)] = true);
    let [first, last] = record.ends().map(|stamp| stamp.step);
    let spread = some_of(0..(last - first).clamp(0, 1 << 22) as usize, ENOUGH);
    let nights = Vec::from_iter(
        spread
            .iter()
            .map(|&k| first + k as i64)
            .filter(|&step| !is_read[part(step)]),
    );
    let share = nights.len() as f64 / (spread.len() + 1) as f64;
    (nights, share)
}

/// Whether a record is often near zero, or is read by day alone. It is a quick first test.
pub fn may_be_sunlight(record: &Record) -> bool {
    let values = record.comm.thinned(record.values.iter().copied(), ENOUGH);
    let [low, bright] = [0.03, 0.97].map(|level| {
        if values.is_empty() {
            0.0
        } else {
            quantile(values.clone(), level)
        }
    });
    let is_short_step = record
        .clock
        .unit()
        .1
        .is_none_or(|unit| FEWEST_STEPS_IN_DAY * record.clock.step() * unit <= DAY);
    is_short_step && bright > 0.0 && (-DARK * bright..DAWN * bright).contains(&low)
}

/// Some readings, each with its share of its plant's bright ones.
struct Seen {
    stamps: Vec<Stamp>,
    shares: Vec<f64>,
}

impl Seen {
    /// The mean of (√y − √(slope × s))², for the sine s of the sun's height, with both held at the dawn's light.
    fn misfit(&self, path: &Path, slope: f64, moments: &[Moment]) -> f64 {
        let root = |share: f64| (share / DAWN).clamp(0.0, 1.0).sqrt();
        let square = |(moment, &share): (&Moment, &f64)| {
            (root(share) - root(slope * path.direction(moment)[2])).powi(2)
        };
        // A short record cannot tell the latitude from the lift, and then the sun's own geometry should hold.
        moments.iter().zip(&self.shares).map(square).sum::<f64>() / moments.len() as f64
            + 3e-3 * path.lift.powi(2)
    }

    /// A compass search from a path, with its misfit.
    fn fitted(&self, record: &Record, path: Path, moves_latitude: bool) -> (Path, f64) {
        let moments = path.moments(record, &self.stamps);
        let mut best = (path, 0.6);
        let mut least = self.misfit(&best.0, best.1, &moments);
        let mut stride = 0.1;
        while stride > 1e-3 {
            let before = least;
            for (axis, change) in (0..3 + usize::from(moves_latitude))
                .flat_map(|axis| [(axis, stride), (axis, -stride)])
            {
                let (mut path, mut slope) = best.clone();
                match axis {
                    0 => path.noon += change / TAU,
                    1 => path.lift = (path.lift + change).clamp(-0.8, 0.8),
                    2 => slope *= (5.0 * change).exp(),
                    _ => path.latitude = (path.latitude + 2.0 * change).clamp(-1.3, 1.3),
                }
                let misfit = self.misfit(&path, slope, &moments);
                if misfit < least * (1.0 - 1e-4) {
                    (best, least) = ((path, slope), misfit);
                }
            }
            stride /= if least < before { 1.0 } else { 2.0 };
        }
        (best.0, least)
    }

    /// Whether the nights are dark, the light grows from nothing, and the days are bright.
    fn is_sunlight(&self, record: &Record, path: &Path) -> bool {
        let heights = Vec::from_iter(
            path.moments(record, &self.stamps)
                .iter()
                .map(|own| path.direction(own)[2]),
        );
        let top = heights.iter().copied().fold(0.0, f64::max);
        let within = |low: f64, high: f64| {
            let each = heights.iter().zip(&self.shares);
            each.filter(move |own| (low..=high).contains(own.0))
                .map(|own| *own.1)
        };
        let is_dark = |share: f64| f64::from(share.abs() <= 2.0 * DARK);
        let [early, late] =
            [within(0.0, 0.35 * top), within(0.65 * top, top)].map(|own| moments(own).0);
        moments(within(-2.0, 0.0).map(is_dark)).0 > 0.95
            && moments(within(0.4 * top, top).map(is_dark)).0 < 0.3
            && 10 * within(-2.0, 0.0).count() > heights.len()
            && (early.is_nan() || early < 0.6 * late)
    }
}

/// The sun's path, if the readings are of sunlight. `shares` has each over its plant's bright ones.
pub fn path(record: &Record, shares: &[f64]) -> Option<Path> {
    let day = day_length(record, shares)?;
    let [first, last] = record.ends();
    let [start, end] = [first, last].map(|stamp| record.clock.elapsed(stamp.step));
    if day < FEWEST_STEPS_IN_DAY * record.clock.step() || end - start < 0.9 * day {
        return None;
    }
    let (nights, unread) = unread_nights(record, day);
    let rows = some_of(0..shares.len(), ((1.0 - unread) * ENOUGH as f64) as usize);
    let at_night = nights
        .iter()
        .cycle()
        .zip(rows.iter().cycle())
        .map(|(&step, &row)| {
            (
                Stamp {
                    step,
                    ..record.stamps[row]
                },
                0.0,
            )
        });
    let at_night = at_night.take((rows.len() as f64 * unread / (1.0 - unread)) as usize);
    let (stamps, shares) = rows
        .iter()
        .map(|&row| (record.stamps[row], shares[row]))
        .chain(at_night)
        .unzip();
    let seen = Seen { stamps, shares };
    let darkness = moments(
        seen.shares
            .iter()
            .map(|share| f64::from(share.abs() <= DARK)),
    )
    .0;
    if !(0.15..0.9).contains(&darkness) {
        return None;
    }

    let style = record.clock.style;
    let start_with = |summer_time: Option<Zone>| {
        let mut path = Path {
            day,
            noon: 0.0,
            latitude: record
                .frame
                .centre
                .map_or(0.0, |centre| centre[1].to_radians()),
            lift: 0.0,
            almanac: Almanac::for_calendar(style.calendar()),
            summer_time,
        };
        let moments = path.moments(record, &seen.stamps);
        let [sine, cosine] = [f64::sin, f64::cos].map(|wave| {
            let terms = moments
                .iter()
                .zip(&seen.shares)
                .map(|(own, share)| share.min(DAWN) * wave(TAU * own.days));
            terms.sum::<f64>()
        });
        path.noon = sine.atan2(cosine) / TAU;
        path
    };
    // The latitude is the places' own, and the clock a steady one, unless another is clearly better.
    let clearly_better =
        |own: (Path, f64), other: (Path, f64)| if other.1 < 0.9 * own.1 { other } else { own };
    let mut best = seen.fitted(record, start_with(None), false);
    if style != Style::Numbers && style.zone().is_none() {
        let changes = |zone: &Zone| {
            let offset = |stamp: &Stamp| zone.offset_at(record.clock.time(stamp.step));
            seen.stamps
                .iter()
                .any(|stamp| offset(stamp) != offset(&first))
        };
        for zone in SUMMER_TIMES
            .into_iter()
            .filter_map(Zone::parse)
            .filter(changes)
        {
            best = clearly_better(best, seen.fitted(record, start_with(Some(zone)), false));
        }
    }
    let elsewhere = seen.fitted(record, best.0.clone(), true);
    Some(clearly_better(best, elsewhere).0).filter(|path| seen.is_sunlight(record, path))
}
