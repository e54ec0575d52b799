//! Figures that judge a model: a comparison, the calibration of its forecasts,
//! and simulation envelopes.

use std::path::Path;

use super::Figure;
use super::sheet::{DARK, Mark, Panel, Sheet};
use crate::error::{Result, require};
use crate::linalg::special::normal_quantile;
use crate::validate::{Comparison, Envelope, Outcome, Scores};

impl Comparison {
    /// The data's asymmetry as the first model that has one sees it, under a line for each model.
    fn asymmetry(&self) -> Option<Panel> {
        let each = self
            .models
            .iter()
            .map(|entry| (entry, &entry.validation.asymmetry));
        let (entry, first) = each.clone().find(|own| !own.1.is_empty())?;
        let direction = first[0].direction;
        let axis = format!("distance, {}", entry.validation.fit.derived.length_unit);
        let mut panel = Panel::new(
            format!("Asymmetry towards {direction}°"),
            [&axis, "ρ(h, 1) − ρ(−h, 1)"],
        );
        panel
            .add(
                Mark::Dots,
                DARK,
                first.iter().map(|own| [own.distance, own.observed]),
            )
            .label("data");
        for (colour, (entry, rows)) in each.enumerate() {
            if rows.first().is_some_and(|own| own.direction == direction) {
                panel
                    .add(
                        Mark::Line,
                        colour,
                        rows.iter().map(|own| [own.distance, own.modelled]),
                    )
                    .label(&entry.name);
            }
        }
        Some(panel)
    }
    /// Draws the scores, and their differences from the first model's with 95%
    /// intervals, and the asymmetry of the lagged correlations. It is PNG or SVG by the name's ending.
    ///
    /// ```
    /// # use driftfield::{Config, Data, Split, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// # let config = Config::parse("data.until = '1961-01-20'
    /// #     model = { family = 'continuum', alpha = 0, alpha_s = 2 }")?;
    /// # let mut models = config.named("continuum")?;
    /// # models.extend(config.named("continuum-at-rest")?);
    /// # let split = Split::HoldOut(vec!["BIR".into(), "MUL".into()]);
    /// let comparison = driftfield::compare(&data, &models, &split)?;
    /// let path = std::env::temp_dir().join("driftfield-doc-scores.svg");
    /// comparison.plot(path)?;
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn plot(&self, path: impl AsRef<Path>) -> Result<()> {
        require!(
            self.models
                .iter()
                .all(|entry| !entry.differences.is_empty()),
            "a figure needs scores: give --train-until, --hold-out or --folds"
        );
        let models = &self.models;
        let count = self.models[0].differences.len();
        let row = |model: usize, k: usize| {
            (models.len() - 1 - model) as f64 + 0.6 * (0.5 - (k as f64 + 0.5) / count as f64)
        };
        let label = |scores: &Scores| format!("horizon {}{}", scores.horizon, scores.suffix());
        let mut panels = Vec::new();
        type Score = fn(&Scores) -> f64;
        let scores: [(&str, Score); 3] = [
            ("RMSE", |s| s.rmse),
            ("CRPS", |s| s.crps),
            ("Share in the 90% interval", |s| s.coverage90),
        ];
        for (title, score) in scores {
            let mut panel = Panel::new(title, ["", ""]);
            for k in 0..count {
                panel.add(
                    Mark::Dots,
                    k,
                    models
                        .iter()
                        .enumerate()
                        .map(|(model, entry)| [score(&entry.validation.scores[k]), row(model, k)]),
                );
            }
            panels.push(panel);
        }
        panels[2].add(
            Mark::Thin,
            DARK,
            [[0.9, -0.4], [0.9, models.len() as f64 - 0.6]],
        );
        for which in 0..2 {
            let mut panel = Panel::new(
                format!("{} less the first model's", scores[which].0),
                ["", ""],
            );
            panel.add(
                Mark::Thin,
                DARK,
                [[0.0, -0.4], [0.0, models.len() as f64 - 0.6]],
            );
            for (model, entry, k) in models
                .iter()
                .enumerate()
                .skip(1)
                .flat_map(|(model, entry)| (0..count).map(move |k| (model, entry, k)))
            {
                let [gap, low, high] =
                    [entry.differences[k].rmse, entry.differences[k].crps][which];
                panel
                    .add(Mark::Line, k, [[low, row(model, k)], [high, row(model, k)]])
                    .add(Mark::Dots, k, [[gap, row(model, k)]]);
            }
            panels.push(panel);
        }
        for (k, scores) in models[0].validation.scores.iter().enumerate() {
            panels[3].add(Mark::Dots, k, []).label(label(scores));
        }
        let mut time = Panel::new("Seconds", ["", ""]);
        for (model, entry) in models.iter().rev().enumerate() {
            time.add(
                Mark::Line,
                DARK,
                [[0.0, model as f64], [entry.seconds, model as f64]],
            );
        }
        panels.push(time);
        panels.iter_mut().for_each(|panel| {
            panel.rows = models
                .iter()
                .rev()
                .map(|entry| entry.name.clone())
                .collect()
        });
        if let Some(asymmetry) = self.asymmetry() {
            panels[5] = asymmetry;
        }
        Sheet {
            size: (420, 130 + 36 * models.len().max(4) as u32),
            panels,
        }
        .write(path.as_ref())
    }
}

/// Where the readings fell in their forecasts, and how often the intervals held
/// them.
pub fn calibration(outcomes: &[Outcome]) -> Sheet {
    let mut histogram = Panel::new(
        "Rank of the reading in its forecast",
        ["probability below the reading", "density"],
    );
    let mut coverage = Panel::new("Coverage of central intervals", ["stated", "observed"]);
    histogram.add(
        Mark::Thin,
        DARK,
        [[0.0, 0.0], [0.0, 1.0], [1.0, 1.0], [1.0, 0.0]],
    );
    coverage.add(Mark::Thin, DARK, [[0.0, 0.0], [1.0, 1.0]]);
    for (k, same) in outcomes.chunk_by(|a, b| a.horizon == b.horizon).enumerate() {
        let ranks: Vec<f64> = same.iter().map(|outcome| outcome.predicted.rank).collect();
        let share = |low: f64, high: f64| {
            ranks
                .iter()
                .filter(|rank| (low..=high).contains(rank))
                .count() as f64
                / ranks.len() as f64
        };
        let bar = |k: i32| {
            [0, 1].map(|end| {
                [
                    f64::from(k + end) / 10.0,
                    10.0 * share(f64::from(k) / 10.0, f64::from(k + 1) / 10.0),
                ]
            })
        };
        histogram.add(Mark::Line, k, (0..10).flat_map(bar));
        let levels = (0..=20)
            .map(|k| f64::from(k) / 20.0)
            .map(|level| [level, share(0.5 - level / 2.0, 0.5 + level / 2.0)]);
        coverage
            .add(Mark::Line, k, levels)
            .label(format!("horizon {}", same[0].horizon));
    }
    Sheet::new(vec![histogram, coverage])
}

/// Randomised quantile residuals, which are standard normal if the model is right.
pub fn residuals(outcomes: &[Outcome]) -> Sheet {
    const MOST_DOTS: usize = 2000;
    let count = outcomes.len() as f64;
    let stride = outcomes.len().div_ceil(MOST_DOTS).max(1);
    let residual =
        |outcome: &Outcome| normal_quantile(outcome.predicted.rank.clamp(1e-9, 1.0 - 1e-9));
    let mut sorted = Vec::from_iter(outcomes.iter().map(residual));
    sorted.sort_by(f64::total_cmp);
    let expected = |k: usize| normal_quantile((k as f64 + 0.5) / count);
    let mut quantiles = Panel::new(
        "Randomised quantile residuals",
        ["normal quantile", "residual"],
    );
    quantiles.add(Mark::Thin, DARK, [[expected(0); 2], [-expected(0); 2]]);
    quantiles.add(
        Mark::Dots,
        0,
        (0..sorted.len())
            .step_by(stride)
            .map(|k| [expected(k), sorted[k]]),
    );
    let mut by_mean = Vec::from_iter(outcomes.iter().step_by(stride));
    by_mean.sort_by(|a, b| a.predicted.mean.total_cmp(&b.predicted.mean));
    let mut against = Panel::new(
        "Residuals by prediction",
        ["rank of the predicted mean", "residual"],
    );
    against.add(Mark::Thin, DARK, [[0.0, 0.0], [1.0, 0.0]]);
    let dot =
        |(k, outcome): (usize, &&Outcome)| [k as f64 / by_mean.len() as f64, residual(outcome)];
    against.add(Mark::Dots, 0, by_mean.iter().enumerate().map(dot));
    Sheet::new(vec![quantiles, against])
}

pub fn envelopes(envelopes: &[Envelope]) -> Sheet {
    let panel = |Envelope {
                     title,
                     axes,
                     positions,
                     observed,
                     range,
                 }: &Envelope| {
        let mut panel = Panel::new(title, *axes);
        match positions {
            Some(positions) => {
                panel
                    .band(0, positions.iter().copied().zip(range.iter().copied()))
                    .label("simulated");
                panel
                    .add(
                        Mark::Dots,
                        DARK,
                        positions.iter().zip(observed).map(|(&x, &y)| [x, y]),
                    )
                    .label("observed");
            }
            // A bar that crosses the diagonal holds the data's value.
            None => {
                for (&x, &[low, high]) in observed.iter().zip(range) {
                    let colour = usize::from(!(low..=high).contains(&x));
                    panel.add(
                        if observed.len() < 30 {
                            Mark::Line
                        } else {
                            Mark::Thin
                        },
                        colour,
                        [[x, low], [x, high]],
                    );
                }
                panel.add(
                    Mark::Thin,
                    DARK,
                    [f64::min, f64::max]
                        .map(|end| [observed.iter().copied().fold(observed[0], end); 2]),
                );
            }
        }
        panel
    };
    Sheet::new(envelopes.iter().map(panel).collect())
}
