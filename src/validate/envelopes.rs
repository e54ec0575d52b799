//! Statistics of the data beside their range over records simulated at the same
//! places and times.

use std::collections::HashMap;

use crate::data::Record;
use crate::error::Result;
use crate::linalg::{dot, moments, quantile};
use crate::model::{Model, Specification};
use crate::predict::Simulation;

const MEMBERS: usize = 39;
/// A longer record is judged by its first readings.
const MOST_ROWS: usize = 150_000;
const MOST_PAIRS: usize = 300;

/// A curve of the data's, with the least and the greatest of the simulated
/// ones. Each point of the data's lies outside them with a probability of 5%,
/// if the model is right.
pub struct Envelope {
    pub title: String,
    pub axes: [&'static str; 2],
    /// Each point's position along the first axis, if that is not the data's
    /// own value.
    pub positions: Option<Vec<f64>>,
    pub observed: Vec<f64>,
    pub range: Vec<[f64; 2]>,
}

type Statistic<'a> = Box<dyn Fn(&[f64]) -> Vec<f64> + 'a>;

/// Where each place's rows lie, by replicate and step.
struct Index<'a> {
    record: &'a Record,
    by_place: Vec<Vec<usize>>,
    rows: HashMap<(u32, i64, u32), usize>,
}

impl Index<'_> {
    /// The rows of one place, each with the row of another this many steps
    /// later.
    fn matched(&self, (earlier, later): (usize, usize), lag: i64) -> Vec<[usize; 2]> {
        let with = |&row: &usize| {
            let stamp = self.record.stamps[row];
            Some([
                row,
                *self
                    .rows
                    .get(&(stamp.replicate, stamp.step + lag, later as u32))?,
            ])
        };
        self.by_place[earlier].iter().filter_map(with).collect()
    }

    /// Some of the ordered pairs of places that `wanted` accepts.
    fn pairs(&self, wanted: impl Fn(usize, usize) -> bool) -> Vec<(usize, usize)> {
        let places: Vec<usize> = self.record.observed().into_iter().take(400).collect();
        let all: Vec<_> = places
            .iter()
            .flat_map(|&a| places.iter().map(move |&b| (a, b)))
            .filter(|&(a, b)| wanted(a, b))
            .collect();
        all.iter()
            .copied()
            .step_by(all.len().div_ceil(MOST_PAIRS) | 1)
            .collect()
    }

    fn correlations(&self, lag: i64, wanted: impl Fn(usize, usize) -> bool) -> Statistic<'static> {
        let matched = self
            .pairs(wanted)
            .into_iter()
            .map(|pair| self.matched(pair, lag));
        let matched: Vec<_> = matched.filter(|rows| rows.len() >= 10).collect();
        let correlation = |rows: &Vec<[usize; 2]>, values: &[f64]| {
            let [a, b] = [0, 1].map(|k| moments(rows.iter().map(|pair| values[pair[k]])));
            moments(
                rows.iter()
                    .map(|pair| (values[pair[0]] - a.0) * (values[pair[1]] - b.0)),
            )
            .0 / (a.1 * b.1).max(f64::MIN_POSITIVE)
        };
        Box::new(move |values| {
            matched
                .iter()
                .map(|rows| correlation(rows, values))
                .collect()
        })
    }

    /// The share of the wet or the dry spells of one variable that last at
    /// least 1, 2, ... steps.
    fn spells(&self, variable: usize, wet: bool, longest: usize) -> Statistic<'_> {
        Box::new(move |values| {
            let stamps = &self.record.stamps;
            let mut counts = vec![0.0_f64; longest];
            for rows in self.by_place.iter().filter(|rows| {
                rows.first()
                    .is_some_and(|&row| self.record.variable(row) == variable)
            }) {
                let joined = |&a: &usize, &b: &usize| {
                    (stamps[a].replicate, stamps[a].step + 1, values[a] > 0.0)
                        == (stamps[b].replicate, stamps[b].step, values[b] > 0.0)
                };
                for spell in rows
                    .chunk_by(joined)
                    .filter(|spell| (values[spell[0]] > 0.0) == wet)
                {
                    counts
                        .iter_mut()
                        .take(spell.len())
                        .for_each(|count| *count += 1.0);
                }
            }
            counts
                .iter()
                .map(|count| count / counts[0].max(1.0))
                .collect()
        })
    }

    /// At each lag, the probability that the later place of a pair exceeds its
    /// threshold, given that the earlier one did.
    fn following(
        &self,
        pairs: &[(usize, usize)],
        lags: i64,
        thresholds: Vec<f64>,
    ) -> Statistic<'_> {
        let rows: Vec<Vec<[usize; 2]>> = (0..=lags)
            .map(|lag| {
                pairs
                    .iter()
                    .flat_map(|&pair| self.matched(pair, lag))
                    .collect()
            })
            .collect();
        Box::new(move |values| {
            let exceeds =
                |row: usize| values[row] > thresholds[self.record.stamps[row].site as usize];
            let share = |rows: &Vec<[usize; 2]>| {
                let given = || rows.iter().filter(|pair| exceeds(pair[0]));
                given().filter(|pair| exceeds(pair[1])).count() as f64
                    / given().count().max(1) as f64
            };
            rows.iter().map(share).collect()
        })
    }
}

/// Quantiles and correlations for any model, spells for rain, and conditional
/// probabilities for exceedances.
pub fn envelopes(model: &Model) -> Result<Vec<Envelope>> {
    let kept = model
        .sample
        .record
        .stamps
        .iter()
        .enumerate()
        .filter(|entry| model.exact_from.is_none_or(|from| entry.1.step >= from));
    let record = model.sample.record.pick(
        &kept
            .map(|entry| entry.0)
            .take(MOST_ROWS)
            .collect::<Vec<_>>(),
    );
    let rows = record
        .stamps
        .iter()
        .map(|stamp| (stamp.replicate, stamp.step, stamp.site))
        .zip(0..)
        .collect();
    let index = Index {
        record: &record,
        by_place: record.by_place(),
        rows,
    };
    let points = record.points();
    let mut statistics: Vec<(String, [&str; 2], Option<i32>, Statistic)> = Vec::new();
    let against = ["observed", "simulated"];
    let variable = |place: usize| record.places[place].variable;
    let rain = if let Specification::Weather(weather) = &model.specification {
        weather.rain.map(usize::from)
    } else {
        None
    };
    for (k, rows) in record.by_variable().into_iter().enumerate() {
        const LEVELS: [f64; 13] = [
            0.01, 0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99,
        ];
        let quantiles = move |values: &[f64]| {
            let own: Vec<f64> = rows
                .iter()
                .map(|&row| values[row])
                .filter(|&value| Some(k) != rain || value > 0.0)
                .collect();
            LEVELS
                .iter()
                .map(|&level| {
                    if own.is_empty() {
                        0.0
                    } else {
                        quantile(own.clone(), level)
                    }
                })
                .collect()
        };
        let name = record.variables.get(k).map_or("the values", String::as_str);
        statistics.push((
            format!(
                "Quantiles of {name}{}",
                if Some(k) == rain { ", when wet" } else { "" }
            ),
            against,
            None,
            Box::new(quantiles),
        ));
    }
    for (rain, (title, wet)) in rain
        .into_iter()
        .flat_map(|rain| [("Wet spells", true), ("Dry spells", false)].map(|kind| (rain, kind)))
    {
        statistics.push((
            title.into(),
            ["steps", "share that last as long"],
            Some(1),
            index.spells(rain, wet, if wet { 10 } else { 20 }),
        ));
    }
    if let Specification::Exceedance(family) = &model.specification {
        let (derived, thresholds): (_, Vec<f64>) = (
            &model.report.derived,
            family
                .margins(&record)
                .iter()
                .map(|margin| margin.threshold)
                .collect(),
        );
        let heading = if derived.speed > 0.0 {
            record
                .frame
                .central_on_plane(derived.velocity.map(|v| v / derived.speed))
        } else {
            [1.0, 0.0]
        };
        let lags = (derived.decay_time / derived.step).clamp(3.0, 12.0) as i64 + 1;
        for (title, side) in [
            ("the same station", 0.0),
            ("stations downwind", 1.0),
            ("stations upwind", -1.0),
        ] {
            let pairs = index.pairs(|a, b| {
                let h = [0, 1].map(|axis| points[b][axis] - points[a][axis]);
                if side == 0.0 {
                    a == b
                } else {
                    side * dot(&h, &heading) > 0.7 * h[0].hypot(h[1])
                }
            });
            let statistic = index.following(&pairs, lags, thresholds.clone());
            statistics.extend((!pairs.is_empty()).then(|| {
                (
                    format!("Exceedance at {title}"),
                    ["steps later", "probability, given one"],
                    Some(0),
                    statistic,
                )
            }));
        }
    } else {
        statistics.push((
            "Correlations between stations".into(),
            against,
            None,
            index.correlations(0, |a, b| a < b && variable(a) == variable(b)),
        ));
        statistics.push((
            "Correlations between variables".into(),
            against,
            None,
            index.correlations(0, |a, b| variable(a) < variable(b)),
        ));
        statistics.push((
            "Correlations a step apart".into(),
            against,
            None,
            index.correlations(1, |_, _| true),
        ));
    }

    let start =
        |(title, axes, first, statistic): &(String, [&'static str; 2], Option<i32>, Statistic)| {
            let observed = statistic(&record.values);
            let positions =
                first.map(|first| (first..).take(observed.len()).map(f64::from).collect());
            let range = vec![[f64::MAX, f64::MIN]; observed.len()];
            Envelope {
                title: title.clone(),
                axes: *axes,
                positions,
                observed,
                range,
            }
        };
    let mut envelopes: Vec<Envelope> = statistics.iter().map(start).collect();
    let simulation = Simulation {
        members: MEMBERS,
        conditional: false,
        noisy: true,
        ..Simulation::default()
    };
    model.members(&simulation, &record, |_, values| {
        for (envelope, statistic) in envelopes.iter_mut().zip(&statistics) {
            envelope
                .range
                .iter_mut()
                .zip(statistic.3(&values))
                .for_each(|(range, value)| *range = [range[0].min(value), range[1].max(value)]);
        }
        Ok(())
    })?;
    envelopes.retain(|envelope| !envelope.observed.is_empty());
    Ok(envelopes)
}
