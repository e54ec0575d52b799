//! Finding the axis of steps that some times lie on.

use std::f64::consts::TAU;

use super::{Clock, SNAP, Timing, calendar_unit, distinct, months, tidy};
use crate::communicator::Communicator;
use crate::data::time::{DAY, Duration, Style, Zone};
use crate::error::{Result, input};
use crate::linalg::quantile;

/// The most steps that the readings of moving sensors are spread over.
const MOST_IRREGULAR_STEPS: f64 = 200.0;

fn gaps(sorted: &[f64]) -> Vec<f64> {
    sorted.windows(2).map(|pair| pair[1] - pair[0]).collect()
}

/// The longest step that these sorted times all fall on, and step 0.
fn exact_step(times: &[f64]) -> Option<(f64, f64)> {
    let span = times[times.len() - 1] - times[0];
    let rounding = 8.0 * f64::EPSILON * times[0].abs().max(times[times.len() - 1].abs());
    let shortest = gaps(times)
        .into_iter()
        .filter(|&gap| gap > rounding)
        .reduce(f64::min)?;
    let steps = (1..=12).map(|parts| span / (span / shortest * f64::from(parts)).round());
    let holds = |step: &f64| {
        times
            .iter()
            .map(|time| (time - times[0]) / step)
            .all(|k| (k - k.round()).abs() < 1e-6 + rounding / step)
    };
    steps
        .into_iter()
        .find(holds)
        .map(|step| (times[0], tidy(step)))
}

/// Step 0 of an axis with this step that every time is near, if there is one.
/// It is a round number if it can be.
fn phase(times: &[f64], step: f64, zero: f64) -> Option<f64> {
    let angles = times.iter().map(|time| TAU * (time - times[0]) / step);
    let (sine, cosine) = angles.fold((0.0, 0.0), |(sine, cosine), angle: f64| {
        (sine + angle.sin(), cosine + angle.cos())
    });
    let centre = times[0] + step * f64::atan2(sine, cosine) / TAU;
    let misses = |origin: f64| {
        times
            .iter()
            .map(move |time| (time - origin) / step)
            .map(|k| (k - k.round()).abs())
    };
    let round = zero + step * ((times[0] - zero) / step).round();
    let usual = times
        .iter()
        .take(5)
        .copied()
        .find(|&origin| 2 * misses(origin).filter(|&miss| miss < 1e-6).count() > times.len());
    usual
        .into_iter()
        .chain([round, centre])
        .find(|&origin| misses(origin).all(|miss| miss <= SNAP))
}

/// The median time from one burst of these sorted times to the next, if they
/// come in at least three.
fn burst_gap(times: &[f64]) -> Option<f64> {
    // The widest jump among the longer gaps parts those within a burst from
    // those between two.
    let mut sizes = gaps(times);
    sizes.sort_unstable_by(f64::total_cmp);
    let jumps = sizes[sizes.len() / 2..sizes.len().checked_sub(1)?].windows(2);
    let within = jumps
        .max_by(|a, b| (a[1] / a[0]).total_cmp(&(b[1] / b[0])))
        .filter(|jump| jump[1] > 4.0 * jump[0])?[0];
    let middles: Vec<f64> = times
        .chunk_by(|a, b| b - a <= within)
        .map(|burst| burst[burst.len() / 2])
        .collect();
    Some(quantile(gaps(&middles), 0.5))
}

/// The median time from one reading to the next at the same place.
fn typical_gap(
    times: &[f64],
    places: &[u32],
    first_place: usize,
    comm: Communicator,
) -> Option<f64> {
    /// So many of the first readings tell it.
    const ENOUGH: usize = 500_000;
    let of_places = |rank: usize| -> Vec<(usize, f64)> {
        let readings = places
            .iter()
            .map(|&place| first_place + place as usize)
            .zip(times.iter().copied());
        readings
            .filter(|reading| reading.0 < 200 && reading.0 % comm.size == rank)
            .take(ENOUGH)
            .collect()
    };
    let mut readings = comm.deal(of_places).concat();
    readings.sort_unstable_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1)));
    let gaps: Vec<f64> = readings
        .windows(2)
        .filter(|pair| pair[0].0 == pair[1].0)
        .map(|pair| pair[1].1 - pair[0].1)
        .filter(|&gap| gap > 0.0)
        .collect();
    let revisited = 4 * comm.count(gaps.len()) >= comm.count(readings.len());
    comm.quantiles(gaps, [0.5])
        .filter(|_| revisited)
        .map(|[median]| median)
}

impl Clock {
    /// Finds the axis. `places` says whose reading each time is, counted from this rank's
    /// first place, since each sensor has its own jitter.
    pub fn detect(
        times: &[f64],
        places: &[u32],
        first_place: usize,
        style: Style,
        wanted: Option<Duration>,
        comm: Communicator,
    ) -> Result<Self> {
        let universal = Self::of_even_steps(times, places, first_place, style, wanted, comm);
        let is_monthly = universal.as_ref().is_ok_and(|clock| clock.day.is_some());
        if is_monthly || !matches!(style.zone(), Some(Zone::Named(_))) {
            return universal;
        }
        let runs = || times.chunk_by(|a, b| a == b);
        let largest = style.offset();
        let as_shown = |same: &[f64]| {
            std::iter::repeat_n(style.wall_clock(same[0]) - f64::from(largest), same.len())
        };
        let shown = Vec::from_iter(runs().flat_map(as_shown));
        let unchanging = style.in_zone(Zone::Fixed(largest), largest);
        let Ok(civil) = Self::of_even_steps(&shown, places, first_place, unchanging, wanted, comm)
        else {
            return universal;
        };
        let civil = Self {
            style,
            is_civil: true,
            ..civil
        };
        // The better axis holds every time, with the longer step. Days are the calendar's.
        let merit = |clock: &Self| {
            let is_on_step = |same: &[f64]| {
                let tick = clock.locate(same[0], false);
                clock.averages || tick.is_some_and(|tick| !tick.is_moved)
            };
            let is_usual = clock.is_civil == (clock.step >= DAY);
            (comm.all(runs().all(is_on_step)), clock.step, is_usual)
        };
        Ok(universal
            .ok()
            .filter(|universal| merit(universal) > merit(&civil))
            .unwrap_or(civil))
    }

    /// The same for an axis whose steps are months, or else all of one length.
    fn of_even_steps(
        times: &[f64],
        places: &[u32],
        first_place: usize,
        style: Style,
        wanted: Option<Duration>,
        comm: Communicator,
    ) -> Result<Self> {
        let all = distinct(&comm.concat(distinct(times)));
        let dated = style != Style::Numbers;
        let clock = |(origin, step): (f64, f64), averages| Self {
            style,
            origin,
            step,
            day: None,
            averages,
            timing: Timing::Near,
            is_civil: false,
            scans: None,
        };
        let revisit = typical_gap(times, places, first_place, comm);
        let typical = revisit.or_else(|| (all.len() > 1).then(|| quantile(gaps(&all), 0.5)));
        let monthly = dated && Self::is_monthly(&all, style);
        let step = match wanted {
            Some(Duration::Months(_) | Duration::Seconds(_)) if !dated => {
                return Err(input!(
                    "time.step is a duration, but the data's times are plain \
                     numbers: give a number"
                ));
            }
            Some(Duration::Months(count)) => {
                return Ok(Self::by_months(&all, style, Some(count)));
            }
            Some(Duration::Plain(count)) if monthly => {
                return Ok(Self::by_months(&all, style, Some(count.ceil())));
            }
            None if monthly => return Ok(Self::by_months(&all, style, None)),
            Some(Duration::Seconds(seconds)) => Some(seconds),
            Some(Duration::Plain(count)) => Some(
                count
                    * if dated {
                        calendar_unit(1.05 * typical.unwrap_or(DAY)).1
                    } else {
                        1.0
                    },
            ),
            None => None,
        };
        let zero = -f64::from(style.offset());
        if let Some(step) = step {
            let finer = typical.is_some_and(|typical| {
                typical < 0.6 * step && comm.count(places.len()) > all.len()
            });
            let first_bin = if dated {
                zero + step * ((all[0] - zero) / step).floor()
            } else {
                all[0]
            };
            let origin = phase(&all, step, zero).filter(|_| !finer || all.len() == 1);
            return Ok(clock((origin.unwrap_or(first_bin), step), origin.is_none()));
        }
        let Some(typical) = typical else {
            return Ok(clock((all[0], if dated { DAY } else { 1.0 }), false));
        };
        // An exact axis is believed unless it is so fine and so empty that it
        // only measures jitter.
        let filled = |step: f64| {
            2.0 * all.len() as f64 * step > gaps(&all).iter().map(|gap| gap.min(typical)).sum()
        };
        if let Some(axis) =
            exact_step(&all).filter(|&(_, step)| step > typical / 4.5 || filled(step))
        {
            return Ok(clock(axis, false));
        }
        let units: &[f64] = if dated {
            &[DAY, 3600.0, 600.0, 60.0, 10.0, 1.0]
        } else {
            &[]
        };
        let round_near = |gap: f64| {
            let decimals =
                (0..4).map(|digits| 10.0_f64.powf(gap.log10().floor() - f64::from(digits)));
            let steps = units
                .iter()
                .copied()
                .chain(decimals)
                .map(|unit| tidy(unit * (gap / unit).round()));
            steps
                .filter(|step| (step / gap - 1.0).abs() < 0.2)
                .find_map(|step| Some((phase(&all, step, zero)?, step)))
        };
        let snapped = round_near(typical)
            .or_else(|| round_near(burst_gap(&all).filter(|_| revisit.is_none())?));
        let example = if dated {
            format!("\"{typical:.0}s\"")
        } else {
            format!("{typical:.3}")
        };
        snapped.map(|axis| clock(axis, false)).ok_or_else(|| {
            input!(
                "the times are not evenly spaced: set time.step (say, \
                 {example}), and the readings in each step will be averaged"
            )
        })
    }

    /// An axis for times that lie on none. Its step is the time in which a sensor
    /// reports again or, if none does, that which makes as many steps as each has
    /// readings. Only for dates is it rounded: what is round in plain numbers depends on their unit.
    pub fn irregular(times: &[f64], places: &[u32], style: Style) -> Self {
        let all = distinct(times);
        let span = all[all.len() - 1] - all[0];
        let revisit = typical_gap(times, places, 0, Communicator::ALONE);
        let wanted =
            revisit.unwrap_or(span / (times.len() as f64).sqrt().min(MOST_IRREGULAR_STEPS));
        let unrounded = Self {
            style,
            origin: all[0],
            step: wanted,
            day: None,
            averages: false,
            timing: Timing::Irregular,
            is_civil: false,
            scans: None,
        };
        let decimal = |unit: f64| {
            let power = unit * 10_f64.powf((wanted / unit).log10().floor());
            [1.0, 2.0, 5.0, 10.0]
                .map(|digit| tidy(digit * power))
                .to_vec()
        };
        let steps = match style {
            Style::Numbers => return unrounded,
            _ if wanted < 1.0 => decimal(1.0),
            _ if wanted > DAY => decimal(DAY),
            _ => {
                let parts = [1.0, 2.0, 5.0, 10.0, 15.0, 30.0];
                let hours = [1.0, 2.0, 3.0, 6.0, 12.0, 24.0];
                [parts, parts.map(|k| 60.0 * k), hours.map(|k| 3600.0 * k)].concat()
            }
        };
        let miss = |step: &f64| (step / wanted).ln().abs();
        let step = steps
            .into_iter()
            .min_by(|a, b| miss(a).total_cmp(&miss(b)))
            .unwrap_or(wanted);
        let zero = -f64::from(style.offset());
        Self {
            origin: zero + step * ((all[0] - zero) / step).floor(),
            step,
            ..unrounded
        }
    }

    /// Whether some times are those of a track: each has few readings, and no
    /// place is read again.
    pub fn is_track(times: &[f64], places: &[u32]) -> bool {
        let count = distinct(times).len();
        count as f64 > MOST_IRREGULAR_STEPS
            && times.len() < 8 * count
            && typical_gap(times, places, 0, Communicator::ALONE).is_none()
    }

    fn is_monthly(times: &[f64], style: Style) -> bool {
        let step = gaps(
            &times
                .iter()
                .map(|&time| months(style, time))
                .collect::<Vec<_>>(),
        );
        let days = || times.iter().map(|&time| style.date(time).day);
        let steady = days()
            .max()
            .zip(days().min())
            .is_some_and(|(last, first)| last - first <= 3);
        let four_weekly = times.len() > 2
            && gaps(times)
                .iter()
                .all(|&gap| gap == 28.0 * DAY || gap == 30.0 * DAY)
            && days().any(|day| day != style.date(times[0]).day);
        !step.is_empty() && step.iter().all(|&months| months >= 1.0) && steady && !four_weekly
    }

    fn by_months(times: &[f64], style: Style, step: Option<f64>) -> Self {
        let counts = distinct(&Vec::from_iter(
            times.iter().map(|&time| months(style, time)),
        ));
        let natural = if counts.len() > 1 {
            exact_step(&counts).map_or(1.0, |axis| axis.1.round().max(1.0))
        } else {
            1.0
        };
        let averages = counts.len() < times.len() || step.is_some_and(|step| natural % step != 0.0);
        let day = if averages {
            1
        } else {
            times
                .iter()
                .map(|&time| style.date(time).day)
                .max()
                .unwrap_or(1)
        };
        Self {
            style,
            origin: counts[0],
            step: step.unwrap_or(natural),
            day: Some(day),
            averages,
            timing: Timing::Near,
            is_civil: false,
            scans: None,
        }
    }
}
