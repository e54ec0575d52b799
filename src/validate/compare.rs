//! Several models on one split, with intervals on the differences in their
//! scores.

use std::fmt;
use std::time::Instant;

use rand::RngExt;
use serde::Serialize;

use super::scores::Outcome;
use super::{Split, Validation};
use crate::config::Config;
use crate::data::{Data, Table};
use crate::error::{Result, require};
use crate::formula::Formula;
use crate::linalg::{quantile, stream};
use crate::model::Report;
use crate::text::short;

const RESAMPLES: usize = 1000;

/// The result of a comparison. It serialises to the JSON that
/// `driftfield compare --json` prints.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Comparison {
    /// The models, in the order that they were given.
    pub models: Vec<Entry>,
}

/// One model of a comparison.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Entry {
    /// What the caller called it.
    pub name: String,
    /// Its fit and its scores.
    #[serde(flatten)]
    pub validation: Validation,
    /// Akaike's criterion, if the likelihood is of the same kind as the first
    /// model's that has one: exact, or conditional on as many steps.
    pub aic: Option<f64>,
    /// The composite criterion, for a pairwise fit to the same pairs as the
    /// first such fit. It cannot be ranked beside AIC.
    pub clic: Option<f64>,
    /// The time taken to fit and to predict.
    pub seconds: f64,
    /// At each horizon, this model's scores less the first model's.
    pub differences: Vec<Difference>,
}

/// A difference in scores, each as its estimate and the two ends of a 95%
/// interval.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Difference {
    /// Steps ahead, or 0 for held-out data.
    pub horizon: usize,
    /// The variable, if there are several.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub variable: Option<String>,
    /// In the root mean square error.
    pub rmse: [f64; 3],
    /// In the continuous ranked probability score.
    pub crps: [f64; 3],
}

/// Validates each named configuration on the same split.
///
/// ```
/// use driftfield::Split;
///
/// # use driftfield::{Config, Data, Table};
/// # let stations = Table::read("examples/data/irish_stations.csv")?;
/// # let data = Data::read("examples/data/irish_wind.csv")?;
/// # let data = data.with_stations(stations);
/// # let config = Config::parse("data.until = '1961-01-20'
/// #     model = { family = 'continuum', alpha = 0, alpha_s = 2 }")?;
/// // Does a flow help to predict two stations, over 20 days?
/// let mut models = config.named("continuum")?;
/// models.extend(config.named("continuum-at-rest")?);
/// let split = Split::HoldOut(vec!["BIR".into(), "MUL".into()]);
/// let comparison = driftfield::compare(&data, &models, &split)?;
/// assert_eq!(comparison.models[1].name, "continuum-at-rest");
/// for predictions in comparison.predictions() {
///     assert_eq!(predictions?.rows(), 20 * 2);
/// }
/// # Ok::<(), driftfield::Error>(())
/// ```
pub fn compare(data: &Data, models: &[(String, Config)], split: &Split) -> Result<Comparison> {
    let mut entries: Vec<Entry> = Vec::new();
    for (name, config) in models {
        let began = Instant::now();
        let config = Config {
            monitor: config.monitor.during(name),
            ..config.clone()
        };
        let validate = |formula| {
            Formula {
                is_compared: true,
                ..formula
            }
            .validate(data, split)
        };
        let validation = config
            .formula()
            .and_then(validate)
            .map_err(|error| error.within(format_args!("model `{name}`")))?;
        let fit = &validation.fit;
        let own = &validation.outcomes;
        let first = entries
            .first()
            .map_or(own, |first| &first.validation.outcomes);
        let key = |outcome: &Outcome| (outcome.horizon, outcome.stamp, outcome.observed.to_bits());
        require!(
            own.iter().map(key).eq(first.iter().map(key)),
            "model `{name}` is scored on other readings than the first: give \
             every model the same `data` and `time` keys"
        );

        let differences = own
            .chunk_by(Outcome::is_like)
            .zip(first.chunk_by(Outcome::is_like))
            .zip(&validation.scores)
            .map(|((own, first), scores)| Difference {
                variable: scores.variable.clone(),
                ..difference(own, first)
            })
            .collect();
        // CLIC ranks only fits to the same pairs on the same scale.
        let margins = |fit: &Report| {
            ["weather", "exceedance"].map(|kind| {
                fit.model["family"]
                    .as_str()
                    .is_some_and(|family| family.ends_with(kind))
            })
        };
        let mut pairwise = entries
            .iter()
            .map(|entry| &entry.validation.fit)
            .filter(|other| other.clic.is_some());
        // A conditional likelihood ranks only beside those with the same lags.
        let mut ranked = entries.iter().filter(|entry| entry.aic.is_some());
        let aic = fit.aic.filter(|_| {
            ranked
                .next()
                .is_none_or(|other| other.validation.fit.lags == fit.lags)
        });
        let clic = fit.clic.filter(|_| {
            pairwise
                .next()
                .is_none_or(|other| other.pairs == fit.pairs && margins(other) == margins(fit))
        });
        entries.push(Entry {
            name: name.clone(),
            aic,
            clic,
            seconds: began.elapsed().as_secs_f64(),
            differences,
            validation,
        });
    }
    Ok(Comparison { models: entries })
}

/// A circular block bootstrap over the steps, with blocks of about twice the
/// cube root of their number.
fn difference(own: &[Outcome], first: &[Outcome]) -> Difference {
    let same_step = |a: &Outcome, b: &Outcome| {
        (a.stamp.replicate, a.stamp.step) == (b.stamp.replicate, b.stamp.step)
    };
    let squares = |outcomes: &[Outcome]| {
        outcomes
            .iter()
            .map(|one| (one.predicted.mean - one.observed).powi(2))
            .sum::<f64>()
    };
    let crps = |outcomes: &[Outcome]| outcomes.iter().map(|one| one.predicted.crps).sum::<f64>();
    let totals = |(own, first): (&[Outcome], &[Outcome])| {
        [
            own.len() as f64,
            squares(own),
            squares(first),
            crps(own) - crps(first),
        ]
    };
    let steps: Vec<[f64; 4]> = own
        .chunk_by(same_step)
        .zip(first.chunk_by(same_step))
        .map(totals)
        .collect();
    let statistics = |chosen: &mut dyn Iterator<Item = usize>| {
        let [count, own, first, crps] = chosen.fold([0.0; 4], |sums, step| {
            std::array::from_fn(|k| sums[k] + steps[step % steps.len()][k])
        });
        [(own / count).sqrt() - (first / count).sqrt(), crps / count]
    };
    let length = (2.0 * (steps.len() as f64).cbrt())
        .min(steps.len() as f64 / 4.0)
        .ceil() as usize;
    let mut random = stream(0, 0);
    let mut resample = || {
        statistics(
            &mut std::iter::repeat_with(|| random.random_range(0..steps.len()))
                .flat_map(|start| start..start + length)
                .take(steps.len()),
        )
    };
    let resampled: Vec<[f64; 2]> = (0..RESAMPLES).map(|_| resample()).collect();
    let [rmse, crps] = [0, 1].map(|k| {
        let end = |level: f64| quantile(resampled.iter().map(|pair| pair[k]).collect(), level);
        [statistics(&mut (0..steps.len()))[k], end(0.025), end(0.975)]
    });
    Difference {
        horizon: own[0].horizon,
        variable: None,
        rmse,
        crps,
    }
}

impl Comparison {
    /// A row for each model and horizon: its scores, and their differences from the first model's,
    /// each with the ends of its 95% interval.
    pub fn scores(&self) -> Result<Table> {
        let rows = self.models.iter().flat_map(|entry| {
            entry
                .validation
                .scores
                .iter()
                .zip(&entry.differences)
                .map(move |own| (entry, own.0, own.1))
        });
        let rows = Vec::from_iter(rows);
        let mut table =
            Table::new("scores").with_text("model", rows.iter().map(|row| &row.0.name))?;
        if rows.iter().any(|row| row.1.variable.is_some()) {
            table = table.with_text(
                "variable",
                rows.iter()
                    .map(|row| row.1.variable.as_deref().unwrap_or("")),
            )?;
        }
        let numbers = Vec::from_iter(rows.iter().map(|(_, own, gap)| {
            [
                [own.horizon as f64, own.rmse, own.crps, own.coverage90].as_slice(),
                &gap.rmse,
                &gap.crps,
            ]
            .concat()
        }));
        let names = [
            "horizon",
            "rmse",
            "crps",
            "coverage90",
            "rmse_difference",
            "rmse_low",
            "rmse_high",
            "crps_difference",
            "crps_low",
            "crps_high",
        ];
        names
            .into_iter()
            .enumerate()
            .try_fold(table, |table, (k, name)| {
                table.with_numbers(name, numbers.iter().map(|row| row[k]).collect())
            })
    }

    /// Each model's predictions, with its name in a column `model`.
    pub fn predictions(&self) -> impl Iterator<Item = Result<Table>> {
        self.models.iter().map(
            |Entry {
                 name,
                 validation: Validation { predictions, .. },
                 ..
             }| {
                predictions
                    .clone()
                    .with_text("model", std::iter::repeat_n(name, predictions.rows()))
            },
        )
    }
}

impl fmt::Display for Comparison {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let suffixes = self
            .models
            .iter()
            .flat_map(|entry| &entry.validation.scores)
            .map(|scores| scores.suffix().len());
        let width = self
            .models
            .iter()
            .map(|entry| entry.name.len())
            .fold(5, usize::max)
            + suffixes.max().unwrap_or(0);
        writeln!(
            f,
            "{:width$}  Likelihood {:>14} {:>14} {:>14}  Seconds",
            "Model", "Log-lik.", "AIC", "CLIC"
        )?;
        for Entry {
            name,
            validation: Validation { fit, .. },
            aic,
            clic,
            seconds,
            ..
        } in &self.models
        {
            let [aic, clic] = [aic, clic]
                .map(|criterion| criterion.map_or("-".into(), |value| format!("{value:.1}")));
            writeln!(
                f,
                "{name:width$}  {:10} {:14.1} {aic:>14} {clic:>14} \
                 {seconds:8.1}",
                fit.likelihood, fit.loglik
            )?;
        }
        if self
            .models
            .iter()
            .any(|entry| entry.clic.is_none() && entry.validation.fit.clic.is_some())
        {
            writeln!(
                f,
                "A CLIC is left out where its pairs or its margins are not \
                 those of the first pairwise fit."
            )?;
        }
        if self
            .models
            .iter()
            .any(|entry| !entry.differences.is_empty())
        {
            writeln!(
                f,
                "\n{:width$}  Horizon      RMSE      CRPS  In 90%  RMSE less \
                 the first's, with a 95% interval",
                "Model"
            )?;
        }
        for (
            k,
            Entry {
                name,
                validation,
                differences,
                ..
            },
        ) in self.models.iter().enumerate()
        {
            for (scores, difference) in validation.scores.iter().zip(differences) {
                let [rmse, crps] = [scores.rmse, scores.crps].map(short);
                let [gap, low, high] = difference.rmse.map(short);
                let horizon = scores.horizon;
                let coverage = 100.0 * scores.coverage90;
                let gap = if k > 0 {
                    format!("  {gap} ({low}, {high})")
                } else {
                    String::new()
                };
                writeln!(
                    f,
                    "{:width$}  {horizon:7} {rmse:>9} {crps:>9} \
                     {coverage:6.1}%{gap}",
                    name.clone() + &scores.suffix()
                )?;
            }
        }
        let warnings = |entry: &'_ Entry| {
            entry
                .validation
                .fit
                .warnings
                .iter()
                .map(|warning| format!("\nWarning for {}, {warning}", entry.name))
                .collect::<Vec<_>>()
        };
        self.models
            .iter()
            .flat_map(warnings)
            .try_for_each(|warning| writeln!(f, "{warning}"))
    }
}
