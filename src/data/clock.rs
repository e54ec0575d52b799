//! The regular axis of steps that the times are placed on, or between.

use std::f64::consts::TAU;

use foldhash::HashSet;
use serde::{Deserialize, Serialize};

use super::scans::Scans;
use super::table::{Column, Text};
use super::time::{DAY, Duration, Style, Zone};
use crate::communicator::Communicator;
use crate::error::{Result, input, require};
use crate::linalg::quantile;

/// A time may be this many steps from the axis and still be snapped to it.
const SNAP: f64 = 0.25;
/// A time that is this close to a step is on it.
const ROUNDING: f64 = 1e-4;
/// The most steps that the readings of moving sensors are spread over.
const MOST_IRREGULAR_STEPS: f64 = 200.0;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Clock {
    pub style: Style,
    /// Step 0 and the length of a step: in the data's numbers, in seconds, or
    /// in months if `day` is set.
    origin: f64,
    step: f64,
    /// For a monthly axis, the day of the month that it is stamped on. Short
    /// months use their last.
    day: Option<u32>,
    /// Each step stands for the readings from its time up to the next, which
    /// are averaged.
    pub averages: bool,
    #[serde(default, skip_serializing_if = "Timing::is_near")]
    pub timing: Timing,
    /// Whether the steps keep to the wall clock of a zone, so that a day may have 23 or 25 hours.
    /// The axis is then laid out as if the clocks always had their largest offset.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    is_civil: bool,
    /// The times of the steps, if they are those of uneven scans.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    scans: Option<Scans>,
}

/// Where the data's times lie.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Timing {
    /// Near the steps, to which they are snapped.
    #[default]
    Near,
    /// On the steps.
    Exact,
    /// Anywhere. Each is kept as it is.
    Irregular,
}

impl Timing {
    fn is_near(&self) -> bool {
        *self == Self::Near
    }
}

/// A time as its step, and its offset from that in steps.
#[derive(Clone, Copy)]
pub struct Tick {
    pub step: i64,
    pub offset: f64,
    /// Whether it had to be moved.
    pub is_moved: bool,
}

fn distinct(times: &[f64]) -> Vec<f64> {
    let runs = times.chunk_by(|a, b| a == b);
    let seen: HashSet<u64> = runs.map(|same| same[0].to_bits()).collect();
    let mut times = Vec::from_iter(seen.into_iter().map(f64::from_bits));
    times.sort_unstable_by(f64::total_cmp);
    times.dedup();
    times
}

fn gaps(sorted: &[f64]) -> Vec<f64> {
    sorted.windows(2).map(|pair| pair[1] - pair[0]).collect()
}

fn months(style: Style, time: f64) -> f64 {
    style.date(time).months() as f64
}

/// The unit of the model's parameters for a step of this many seconds: its name
/// and its seconds.
fn calendar_unit(step: f64) -> (&'static str, f64) {
    [("day", DAY), ("hour", 3600.0), ("minute", 60.0)]
        .into_iter()
        .find(|unit| step >= unit.1)
        .unwrap_or(("second", 1.0))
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

/// A number without the rounding errors in its last digits.
fn tidy(number: f64) -> f64 {
    format!("{number:.12e}").parse().unwrap_or(number)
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

    /// The axis that has a step for each of some times, with this one's usual length.
    pub fn of_scans(&self, times: &[f64]) -> Self {
        let first = times.iter().copied().fold(f64::NAN, f64::min);
        let mut clock = Self {
            timing: Timing::Exact,
            scans: Some(Scans::starting(first)),
            ..*self
        };
        clock.add_scans(times);
        clock
    }

    pub fn has_scans(&self) -> bool {
        self.scans.is_some()
    }

    /// Gives later times steps of their own, on an axis of scans.
    pub fn add_scans(&mut self, times: &[f64]) {
        self.scans = self
            .scans
            .as_ref()
            .map(|scans| scans.extended(&distinct(times), self.step));
    }

    /// Lets the times of the scans before a step go.
    pub fn forget_scans(&mut self, step: i64) {
        self.scans = self.scans.as_ref().map(|scans| scans.since(step));
    }

    /// The time from the step before to this one, in usual steps.
    pub fn duration(&self, step: i64) -> f64 {
        match self.scans {
            Some(_) => (self.along(step as f64) - self.along(step as f64 - 1.0)) / self.step,
            None => 1.0,
        }
    }

    /// A position in steps, in the unit of `origin`.
    fn along(&self, position: f64) -> f64 {
        match &self.scans {
            Some(scans) => scans.time(position, self.step),
            None => self.origin + position * self.step,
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

    pub fn is_irregular(&self) -> bool {
        self.timing == Timing::Irregular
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

    /// A time in steps.
    pub fn position(&self, time: f64) -> f64 {
        let along = match self.day {
            Some(_) => months(self.style, time),
            None if self.is_civil => self.style.wall_clock(time) - f64::from(self.style.offset()),
            None => time,
        };
        match &self.scans {
            Some(scans) => scans.position(along, self.step),
            None => (along - self.origin) / self.step,
        }
    }

    /// The instant of a point on an axis of seconds.
    fn instant(&self, along: f64) -> f64 {
        match self.is_civil {
            true => self.style.instant(along + f64::from(self.style.offset())),
            false => along,
        }
    }

    /// The first step at or after a time.
    pub fn first_from(&self, time: f64) -> i64 {
        (self.position(time) - 1e-6).ceil().clamp(-1e12, 1e12) as i64
    }

    /// The last step at or before a time.
    pub fn last_until(&self, time: f64) -> i64 {
        (self.position(time) + 1e-9).floor().clamp(-1e12, 1e12) as i64
    }

    /// `None` if a time is too far from any step, and may not lie `between` two.
    pub fn locate(&self, time: f64, between: bool) -> Option<Tick> {
        let position = self.position(time);
        let step = if self.averages {
            (position + 1e-6).floor()
        } else {
            position.round()
        };
        let miss = (position - step).abs();
        let between = between && self.day.is_none() || self.is_irregular();
        let snap = match self.timing {
            Timing::Irregular => 0.0,
            Timing::Exact if between => ROUNDING,
            _ => SNAP,
        };
        let tick = match self.averages || miss <= snap {
            true => Tick {
                step: step as i64,
                offset: 0.0,
                is_moved: miss > ROUNDING,
            },
            false if between => Tick {
                step: position.ceil() as i64,
                offset: position - position.ceil(),
                is_moved: false,
            },
            false => return None,
        };
        (step.abs() < 1e12).then_some(tick)
    }

    /// The time at an offset from a step.
    pub fn time_at(&self, step: i64, offset: f64) -> f64 {
        if offset == 0.0 {
            return self.time(step);
        }
        let time = self.along(step as f64 + offset);
        if self.style != Style::Numbers {
            return self.instant(time);
        }
        // Its last two digits are rounding errors.
        let size = time.abs().max(self.origin.abs()).max(self.step);
        let decimals = (14.0 - size.log10()).clamp(0.0, 300.0) as usize;
        format!("{time:.decimals$}").parse().unwrap_or(time)
    }

    pub fn time(&self, step: i64) -> f64 {
        let position = self.along(step as f64);
        let Some(day) = self.day else {
            return if self.style == Style::Numbers && self.step.fract() != 0.0 {
                self.rounded(position)
            } else {
                self.instant(position)
            };
        };
        let days = self.style.calendar().day_in(position.floor() as i64, day);
        self.style.instant(days as f64 * DAY)
    }

    /// A time to a billionth of a step, so that three steps of 0.1 are written
    /// as 0.3.
    fn rounded(&self, time: f64) -> f64 {
        let decimals = (9.0 - self.step.log10()).clamp(0.0, 300.0) as usize;
        format!("{time:.decimals$}").parse().unwrap_or(time)
    }

    pub fn write(&self, step: i64) -> String {
        self.style.write(self.time(step))
    }

    /// The times of some steps, written as the data's were.
    pub fn column(&self, steps: impl Iterator<Item = i64>) -> Column {
        self.column_at(steps.map(|step| (step, 0.0)))
    }

    /// The same with an offset from each.
    pub fn column_at(&self, steps: impl Iterator<Item = (i64, f64)>) -> Column {
        let steps = Vec::from_iter(steps);
        let runs = steps.chunk_by(|a, b| a == b);
        let times =
            Vec::from_iter(runs.flat_map(|same| {
                std::iter::repeat_n(self.time_at(same[0].0, same[0].1), same.len())
            }));
        match self.style {
            Style::Numbers => Column::Numbers(times),
            style => Column::Text(Text::of_numbers(&times, |time| style.write(time))),
        }
    }

    /// The seconds in a mean month.
    fn month(&self) -> f64 {
        self.style.calendar().year() / 12.0 * DAY
    }

    /// The unit of time in the model's parameters: its name and, for dates, its
    /// seconds.
    pub fn unit(&self) -> (&'static str, Option<f64>) {
        match (self.style, self.day) {
            (Style::Numbers, _) => ("time unit", None),
            (_, Some(_)) => ("month", Some(self.month())),
            _ => (calendar_unit(self.step).0, Some(calendar_unit(self.step).1)),
        }
    }

    /// The length of a step in [`Self::unit`].
    pub fn step(&self) -> f64 {
        if self.day.is_some() {
            self.step
        } else {
            self.step / self.unit().1.unwrap_or(1.0)
        }
    }

    /// The time of a step in [`Self::unit`]: the number itself, or the time
    /// since 1970 began.
    pub fn elapsed(&self, step: i64) -> f64 {
        match self.day {
            Some(_) => self.along(step as f64) - 12.0 * 1970.0,
            None => self.along(step as f64) / self.unit().1.unwrap_or(1.0),
        }
    }

    /// A duration in [`Self::unit`].
    pub fn measure(&self, duration: Duration) -> Result<f64> {
        let (seconds, unit) = match duration {
            Duration::Plain(length) => return Ok(length),
            year if year == Duration::YEAR && !self.style.calendar().is_gregorian() => {
                (12.0 * self.month(), self.unit().1)
            }
            Duration::Seconds(seconds) => (seconds, self.unit().1),
            Duration::Months(months) => (months * self.month(), self.unit().1),
        };
        require!(
            unit.is_some(),
            "the data's times are plain numbers, so a period must be one too, \
             as in harmonics(365.25, 2)"
        );
        Ok(seconds / unit.unwrap_or(1.0))
    }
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
