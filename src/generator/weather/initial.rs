//! Estimating the margins of every station and variable.

use std::collections::HashMap;

use rayon::prelude::*;

use super::margins::{Normal, Rain, truncated};
use super::{Margin, Weather, occasion};
use crate::data::{Record, Transform};
use crate::error::{Result, require};
use crate::latent::Gneiting;
use crate::linalg::moments;

/// A margin needs this many readings, and rain this many wet ones.
const FEWEST: usize = 10;

type Points = Vec<([f64; 3], f64)>;

fn varies(points: &Points) -> bool {
    points.len() >= FEWEST && points.iter().any(|point| point.1 != points[0].1)
}

impl Weather {
    /// A place with too few readings for a margin takes that of the nearest
    /// station that has one.
    pub fn initial(
        record: &Record,
        latent: Gneiting,
        rain: Option<u16>,
        year: Option<f64>,
        transforms: Vec<Transform>,
    ) -> Result<Self> {
        let mut weather = Self {
            latent,
            rain,
            year,
            transforms,
            margins: Vec::new(),
        };
        let wetness = weather.wetness(record);
        let by_place = record.by_place();
        let points = |rows: &[usize], state: usize| -> Points {
            let chosen = rows
                .iter()
                .filter(|&&row| state == 2 || wetness[row] == state);
            let point = |&row: &usize| {
                (
                    weather.wave(record, record.stamps[row].step),
                    weather.transforms[record.variable(row)].forward(record.values[row]),
                )
            };
            chosen.map(point).collect()
        };
        let margin = |(place, rows): (usize, &Vec<usize>)| {
            let [dry, wet, all] = [0, 1, 2].map(|state| points(rows, state));
            if Some(record.places[place].variable) == rain {
                return varies(&wet)
                    .then(|| Rain::fit(&all).map(Margin::Rain))
                    .transpose();
            }
            let fit = |points: &Points| Normal::fit(if varies(points) { points } else { &all });
            varies(&all)
                .then(|| Ok(Margin::Normal([fit(&dry)?, fit(&wet)?, fit(&all)?])))
                .transpose()
        };
        weather.margins = by_place
            .par_iter()
            .enumerate()
            .map(margin)
            .collect::<Result<_>>()?;
        for variable in 0..weather.transforms.len() {
            let has_margin = |(place, margin): (&crate::data::Place, &Option<_>)| {
                usize::from(place.variable) == variable && margin.is_some()
            };
            require!(
                record.places.iter().zip(&weather.margins).any(has_margin),
                "no station has {FEWEST} different readings of {} (for rain, \
                 on wet days): give a longer record",
                record
                    .variables
                    .get(variable)
                    .map_or("the values", String::as_str)
            );
        }
        weather.allow_for_rain(record, &wetness)?;
        Ok(weather)
    }

    /// A score that is correlated with the rain's has neither a mean of 0 nor a
    /// variance of 1 on wet days, or on dry ones. The correlation is found from
    /// the amounts on wet days, and the margins are moved to suit it.
    fn allow_for_rain(&mut self, record: &Record, wetness: &[usize]) -> Result<()> {
        let readings = super::Generator::readings(self, record);
        let rows = record.by_variable();
        let Some(rain) = self.rain.map(|rain| &rows[usize::from(rain)]) else {
            return Ok(());
        };
        let margins = self.margins(record);
        let threshold = |row: usize| match margins[record.stamps[row].site as usize] {
            Margin::Rain(rain) => rain
                .threshold
                .at(self.wave(record, record.stamps[row].step)),
            Margin::Normal(_) => 0.0,
        };
        let scores: HashMap<_, _> = rain
            .iter()
            .map(|&row| {
                (
                    occasion(record, row),
                    (readings[row].value, truncated(threshold(row))),
                )
            })
            .collect();
        let correlation = |rows: &Vec<usize>| {
            let wet = rows
                .iter()
                .filter(|&&row| wetness[row] == 1)
                .map(|&row| (readings[row].value, scores[&occasion(record, row)]));
            let sums = wet.fold(
                [0.0, 1e-9, 0.0, 1e-9],
                |[product, square, variance, count], (own, (score, [_, (mean, spread)]))| {
                    [
                        product + own * (score - mean),
                        square + (score - mean).powi(2),
                        variance + spread,
                        count + 1.0,
                    ]
                },
            );
            let seen = (sums[0] / (sums[1] * sums[3]).sqrt()).clamp(-0.9, 0.9);
            let variance = sums[2] / sums[3];
            // Truncating the rain's score to the variance v takes a correlation
            // ρ to r = ρ√v / √(1 − ρ² + ρ²v). So ρ = r / √(v + r²(1 − v)).
            seen / (variance + seen * seen * (1.0 - variance)).max(1e-9).sqrt()
        };
        let (correlations, mut moved): (Vec<f64>, _) =
            (rows.iter().map(correlation).collect(), self.margins.clone());
        for ((place, rows), margin) in record.places.iter().zip(record.by_place()).zip(&mut moved) {
            let (Some(Margin::Normal(normals)), rho) =
                (margin, correlations[usize::from(place.variable)])
            else {
                continue;
            };
            for (state, normal) in normals.iter_mut().enumerate().take(2) {
                let chosen: Vec<usize> = rows
                    .iter()
                    .copied()
                    .filter(|&row| wetness[row] == state)
                    .collect();
                if chosen.len() >= FEWEST {
                    let usual = |part: fn((f64, f64)) -> f64| {
                        moments(
                            chosen
                                .iter()
                                .map(|&row| part(scores[&occasion(record, row)].1[state])),
                        )
                        .0
                    };
                    let waves: Vec<_> = chosen
                        .iter()
                        .map(|&row| self.wave(record, record.stamps[row].step))
                        .collect();
                    // If the rain's score has the mean m and the variance v in
                    // this state, this one has ρm and 1 − ρ²(1 − v).
                    *normal = normal.shifted(
                        &waves,
                        (
                            rho * usual(|given| given.0),
                            1.0 - rho * rho * (1.0 - usual(|given| given.1)),
                        ),
                    )?;
                }
            }
        }
        self.margins = moved;
        Ok(())
    }
}
