//! The regular axis of steps that the times are placed on, or between.

mod detect;

use foldhash::HashSet;
use serde::{Deserialize, Serialize};

use super::scans::Scans;
use super::table::{Column, Text};
use super::time::{DAY, Duration, Style};
use crate::error::{Result, require};

/// A time may be this many steps from the axis and still be snapped to it.
const SNAP: f64 = 0.25;
/// A time that is this close to a step is on it.
const ROUNDING: f64 = 1e-4;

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

fn months(style: Style, time: f64) -> f64 {
    style.date(time).months() as f64
}

/// A number without the rounding errors in its last digits.
fn tidy(number: f64) -> f64 {
    format!("{number:.12e}").parse().unwrap_or(number)
}

fn distinct(times: &[f64]) -> Vec<f64> {
    let runs = times.chunk_by(|a, b| a == b);
    let seen: HashSet<u64> = runs.map(|same| same[0].to_bits()).collect();
    let mut times = Vec::from_iter(seen.into_iter().map(f64::from_bits));
    times.sort_unstable_by(f64::total_cmp);
    times.dedup();
    times
}

/// The unit of the model's parameters for a step of this many seconds: its name
/// and its seconds.
fn calendar_unit(step: f64) -> (&'static str, f64) {
    [("day", DAY), ("hour", 3600.0), ("minute", 60.0)]
        .into_iter()
        .find(|unit| step >= unit.1)
        .unwrap_or(("second", 1.0))
}

impl Clock {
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

    pub fn is_irregular(&self) -> bool {
        self.timing == Timing::Irregular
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
