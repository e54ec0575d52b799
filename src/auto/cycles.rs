//! Cycles and a trend in one series, such as a network's average.
//!
//! Weather persists, and mimics both. So each term is tested in a regression
//! that also has the series' own last few values.

use std::ops::Range;

use faer::prelude::*;
use rustfft::FftPlanner;
use rustfft::num_complex::Complex;

use crate::data::time::{DAY, Duration};
use crate::data::{Clock, Record, Stretch};
use crate::error::Result;
use crate::formula::{Formula, Mean};
use crate::linalg::{dense, moments};
use crate::model::{Harmonic, Sample};
use crate::text::{counted, short};

/// The series' own values in the regression.
const ORDER: usize = 3;
const FEWEST_STEPS: usize = 20;
/// The calendar's cycles are expected in a mean, so a coefficient of one need
/// only take this much off the deviance. A first harmonic then passes by chance
/// one time in twenty.
const CALENDAR_PRICE: f64 = 3.0;
/// A random walk seldom gives a trend half of this deviance.
const TREND_DEVIANCE: f64 = 25.0;
/// Up to this many periods are sought beyond the calendar's. Each must recur
/// this often, and costs this many coefficients, for the search among them all.
const OTHER_PERIODS: usize = 2;
const RECURRENCES: f64 = 4.0;
const SEARCH_PRICE: f64 = 3.0;
const MOST_HARMONICS: usize = 8;

/// A number at each step, with NaN in the gaps.
pub struct Average {
    pub values: Vec<f64>,
    /// In the data's unit.
    pub times: Vec<f64>,
    pub runs: Vec<Range<usize>>,
}

impl Average {
    /// The mean of each step's readings, on the transformed scale.
    pub fn of_steps(record: &Record, formula: &Formula) -> Result<Self> {
        let transform = Sample::transform_of(formula)?;
        let runs = record.runs(formula.time.max_gap());
        let steps = || {
            runs.iter()
                .flat_map(|run| run.steps.clone().map(|step| (run.replicate, step)))
        };
        let mean = |(replicate, step): (u32, i64)| {
            let values = &record.values[record.during(replicate, step..step + 1)];
            values
                .iter()
                .map(|&value| transform.forward(value))
                .sum::<f64>()
                / values.len() as f64
        };
        Ok(Self {
            values: steps().map(mean).collect(),
            times: steps()
                .map(|(_, step)| record.clock.elapsed(step))
                .collect(),
            runs: Stretch::end_to_end(&runs),
        })
    }
}

#[derive(Clone)]
pub struct Cycle {
    pub period: f64,
    pub count: usize,
    pub term: Mean,
    pub name: String,
}

impl Cycle {
    pub fn harmonics(cycles: &[Self]) -> Vec<Harmonic> {
        cycles
            .iter()
            .flat_map(|cycle| Harmonic::of(cycle.period, cycle.count))
            .collect()
    }

    /// The same cycle with this many harmonics.
    fn with(&self, count: usize) -> Self {
        let term = match self.term {
            Mean::Annual(_) => Mean::Annual(count),
            Mean::Daily(_) => Mean::Daily(count),
            _ => Mean::Harmonics(self.period, count),
        };
        Self {
            count,
            term,
            ..self.clone()
        }
    }

    fn of_period(period: f64, clock: &Clock) -> Self {
        Self {
            period,
            count: MOST_HARMONICS,
            term: Mean::Harmonics(period, MOST_HARMONICS),
            name: format!("cycle of {} {}s", short(period), clock.unit().0),
        }
    }

    /// The calendar's cycles that a record this long can tell, each with the
    /// most harmonics that it may have.
    fn of_calendar(clock: &Clock, length: f64) -> Vec<Self> {
        let cycles = [
            ("yearly", 365.25, 0.9, 3, Some(Mean::Annual(0))),
            ("daily", 1.0, 2.0, MOST_HARMONICS, Some(Mean::Daily(0))),
            ("weekly", 7.0, 3.0, 3, None),
        ];
        let cycle =
            |(name, days, recurrences, count, term): (&str, f64, f64, usize, Option<Mean>)| {
                let period = clock.measure(Duration::Seconds(days * DAY)).ok()?;
                (length >= recurrences * period).then(|| Self {
                    period,
                    count,
                    term: term.unwrap_or(Mean::Harmonics(period, count)),
                    name: format!("{name} cycle"),
                })
            };
        cycles.into_iter().filter_map(cycle).collect()
    }
}

/// Regressions of a series on its own past and on functions of time.
struct Tests<'a> {
    series: &'a Average,
    step: f64,
    /// The steps that have a value, as have the few before them.
    rows: Vec<usize>,
    /// The cycles that have been accepted.
    cycles: Vec<Cycle>,
}

impl<'a> Tests<'a> {
    fn new(series: &'a Average, clock: &Clock) -> Option<Self> {
        let later = series.runs.iter().flat_map(|run| run.clone().skip(ORDER));
        let rows: Vec<usize> = later
            .filter(|&t| series.values[t - ORDER..=t].iter().all(|x| !x.is_nan()))
            .collect();
        let varies = rows
            .iter()
            .any(|&t| series.values[t] != series.values[t - 1]);
        (rows.len() >= FEWEST_STEPS && varies).then_some(Self {
            series,
            step: clock.step(),
            rows,
            cycles: Vec::new(),
        })
    }

    /// The time that the rows cover.
    fn length(&self) -> f64 {
        let steps: usize = self.series.runs.iter().map(Range::len).sum();
        let times = || self.series.times.iter().copied();
        let span = times().fold(f64::MIN, f64::max) - times().fold(f64::MAX, f64::min) + self.step;
        span.min(steps as f64 * self.step)
    }

    /// The residuals with the accepted cycles, with this one or a trend, and with `lags` earlier values.
    fn residuals(&self, cycle: Option<&Cycle>, has_trend: bool, lags: usize) -> Result<Mat<f64>> {
        let Average { values, times, .. } = self.series;
        let mut harmonics = vec![Harmonic::Constant];
        harmonics.extend(Cycle::harmonics(&self.cycles));
        harmonics.extend(
            cycle
                .iter()
                .flat_map(|cycle| Harmonic::of(cycle.period, cycle.count)),
        );
        let (middle, _) = moments(self.rows.iter().map(|&t| times[t]));
        let count = lags + harmonics.len() + usize::from(has_trend);
        let design = Mat::from_fn(self.rows.len(), count, |row, k| {
            let t = self.rows[row];
            match k.checked_sub(lags).map(|k| harmonics.get(k)) {
                None => values[t - 1 - k],
                Some(Some(harmonic)) => harmonic.at(times[t]),
                Some(None) => times[t] - middle,
            }
        });
        let response = Mat::from_fn(self.rows.len(), 1, |row, _| values[self.rows[row]]);
        let coefficients = dense::least_squares(design.as_ref(), response.as_ref())?;
        Ok(response - design * coefficients)
    }

    /// Minus twice the log-likelihood, but for a constant.
    fn deviance(&self, cycle: Option<&Cycle>, has_trend: bool) -> Result<f64> {
        let squares = self.residuals(cycle, has_trend, ORDER)?.squared_norm_l2();
        Ok(self.rows.len() as f64 * squares.max(f64::MIN_POSITIVE).ln())
    }

    /// What one coefficient must take off the deviance, by Schwarz's criterion.
    fn price(&self) -> f64 {
        (self.rows.len() as f64).ln()
    }

    /// The cycle with its best number of harmonics, and what it gains beyond
    /// this price for each coefficient, if it gains.
    fn best(&self, cycle: &Cycle, price: f64) -> Result<Option<(Cycle, f64)>> {
        let known = Cycle::harmonics(&self.cycles);
        // A harmonic needs over two steps in a turn, and must part from every
        // other within the record.
        let is_distinct = |k: &usize| {
            let frequency = *k as f64 / cycle.period;
            (0.5 / self.step - frequency) * self.length() > 0.5
                && known
                    .iter()
                    .all(|other| (other.frequency() - frequency).abs() * self.length() > 0.5)
                && 4 * (known.len() + 2 * k + ORDER) <= self.rows.len()
        };
        let before = self.deviance(None, false)?;
        let mut best = None;
        let mut most = 0.0;
        for count in (1..=cycle.count).take_while(is_distinct) {
            let cycle = cycle.with(count);
            let gain = before - self.deviance(Some(&cycle), false)? - 2.0 * count as f64 * price;
            if gain > most {
                most = gain;
                best = Some((cycle, gain));
            }
        }
        Ok(best)
    }

    /// The period at the peak of a periodogram, over the longest run. It is of the residuals with
    /// `lags` of the series' own values.
    fn peak(&self, lags: usize) -> Result<Option<f64>> {
        const OVERSAMPLING: usize = 8;
        let run = self
            .series
            .runs
            .iter()
            .max_by_key(|run| run.len())
            .expect("there are rows");
        let size = (OVERSAMPLING * run.len()).next_power_of_two();
        let mut waves = vec![Complex::new(0.0, 0.0); size];
        let residuals = self.residuals(None, false, lags)?;
        for (&t, &residual) in self
            .rows
            .iter()
            .zip(residuals.col_as_slice(0))
            .filter(|row| run.contains(row.0))
        {
            waves[t - run.start].re = residual;
        }
        FftPlanner::new().plan_fft_forward(size).process(&mut waves);
        let lowest = (RECURRENCES * size as f64 / run.len() as f64).ceil() as usize;
        let Some(peak) =
            (lowest..size / 2).max_by(|&a, &b| waves[a].norm_sqr().total_cmp(&waves[b].norm_sqr()))
        else {
            return Ok(None);
        };
        // The top of the parabola through the peak and its two neighbours.
        let [left, top, right] = [peak - 1, peak, peak + 1].map(|k| waves[k].norm_sqr());
        let shift = 0.5 * (left - right) / (left - 2.0 * top + right);
        let shift = if shift.abs() < 1.0 { shift } else { 0.0 };
        Ok(Some(self.step * size as f64 / (peak as f64 + shift)))
    }

    /// The best cycle that has a periodogram's peak among its harmonics. Earlier values in the
    /// regression uncover a weak cycle. They can follow a strong one exactly, and so hide it.
    fn other(&self, clock: &Clock) -> Result<Option<Cycle>> {
        let peaks = [self.peak(ORDER)?, self.peak(0)?].into_iter().flatten();
        let mut best = None;
        let mut most = SEARCH_PRICE * self.price();
        for period in peaks
            .flat_map(|peak| (1..=3).map(move |k| f64::from(k) * peak))
            .filter(|period| RECURRENCES * period <= self.length())
        {
            // A whole number of steps is the likelier period, and goes first.
            for period in [(period / self.step).round() * self.step, period] {
                if let Some((cycle, gain)) = self
                    .best(&Cycle::of_period(period, clock), self.price())?
                    .filter(|found| found.1 > most)
                {
                    most = gain + self.price();
                    best = Some(cycle);
                }
            }
        }
        Ok(best)
    }
}

/// The cycles of a mean, and whether it has a trend. `choices` hears of them.
pub fn in_mean(
    series: &Average,
    clock: &Clock,
    choices: &mut Vec<String>,
) -> Result<(Vec<Cycle>, bool)> {
    let Some(mut tests) = Tests::new(series, clock) else {
        return Ok((Vec::new(), false));
    };
    let mut accept = |tests: &mut Tests, cycle: Cycle| {
        let gain = (tests.deviance(None, false)? - tests.deviance(Some(&cycle), false)?) / 2.0;
        choices.push(format!(
            "A {} in the mean, with {}. The log-likelihood of the network's \
             average gains {gain:.0}.",
            cycle.name,
            counted(cycle.count, "harmonic")
        ));
        tests.cycles.push(cycle);
        Result::Ok(())
    };
    for cycle in Cycle::of_calendar(clock, tests.length()) {
        if let Some((cycle, _)) = tests.best(&cycle, CALENDAR_PRICE)? {
            accept(&mut tests, cycle)?;
        }
    }
    for _ in 0..OTHER_PERIODS {
        let Some(cycle) = tests.other(clock)? else {
            break;
        };
        accept(&mut tests, cycle)?;
    }
    let gain = tests.deviance(None, false)? - tests.deviance(None, true)?;
    let has_trend = gain > TREND_DEVIANCE;
    if has_trend {
        choices.push(format!(
            "A linear trend in time. The log-likelihood of the network's average gains {:.0}.",
            gain / 2.0
        ));
    } else if tests.cycles.is_empty() {
        choices.push(
            "No cycle and no trend: none stands out from the network's own persistence.".into(),
        );
    }
    Ok((tests.cycles, has_trend))
}

/// The candidates that in turn pay Schwarz's price, or `least` if that is more.
fn worthwhile(
    mut tests: Tests,
    candidates: impl Iterator<Item = Cycle>,
    least: f64,
) -> Result<Vec<Cycle>> {
    for cycle in candidates {
        let found = tests.best(&cycle, tests.price().max(least))?;
        tests.cycles.extend(found.map(|found| found.0));
    }
    Ok(tests.cycles)
}

/// The calendar's cycles alone, at Schwarz's price. A short run of images has
/// waves of weather that would pass for others.
pub fn of_calendar(series: &Average, clock: &Clock) -> Result<Vec<Cycle>> {
    let Some(tests) = Tests::new(series, clock) else {
        return Ok(Vec::new());
    };
    let candidates = Cycle::of_calendar(clock, tests.length());
    worthwhile(tests, candidates.into_iter(), CALENDAR_PRICE)
}

/// The cycles of a log-variance, among the calendar's and those of the mean.
pub fn in_variance(series: &Average, clock: &Clock, of_mean: &[Cycle]) -> Result<Vec<Cycle>> {
    const HARMONICS: usize = 3;
    let Some(tests) = Tests::new(series, clock) else {
        return Ok(Vec::new());
    };
    let calendar = Cycle::of_calendar(clock, tests.length());
    let candidates = calendar
        .iter()
        .chain(of_mean)
        .map(|cycle| cycle.with(HARMONICS));
    worthwhile(tests, candidates, f64::NEG_INFINITY)
}
