//! Scoring a model on data that its fit has not seen.

mod asymmetry;
mod compare;
mod daylight;
mod envelopes;
mod held;
mod persistence;
mod polar;
mod rolling;
mod scores;
mod totals;
mod windows;

use std::fmt;

use serde::Serialize;

pub use asymmetry::Asymmetry;
use asymmetry::Trained;
pub use compare::{Comparison, Difference, Entry, compare};
pub use envelopes::{Envelope, envelopes};
use held::held_out;
pub use held::left_out;
pub use rolling::forecasts;
pub use scores::{Baselines, Outcome, Scores};
pub use windows::{Windows, windows};

use crate::config::Config;
use crate::data::table::normalised;
use crate::data::{Data, Place, Record, Stamp, Table};
use crate::error::{Result, input, require};
use crate::formula::{Baseline, Formula};
use crate::infer::Dataset;
use crate::mesh::geometry::{centroid, divide};
use crate::model::Report;
use crate::predict::{labels, quantile_name};
use crate::text::short;

/// How to divide the data into those that are fitted and those that are scored.
///
/// ```
/// use driftfield::Split;
///
/// let forecasts = Split::Rolling("1961-01-15".into(), vec![1, 2, 3]);
/// let stations = Split::HoldOut(vec!["BIR".into(), "MUL".into()]);
/// let regions = Split::SpaceFolds(4);
/// ```
#[derive(Clone, Debug, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Split {
    /// Fit up to this time. Then forecast from it and from every later step,
    /// this many steps ahead.
    Rolling(String, Vec<usize>),
    /// Predict these stations from the rest.
    HoldOut(Vec<String>),
    /// Predict each of this many compact groups of places from the others.
    SpaceFolds(usize),
    /// Predict each of this many stretches of time from the others.
    TimeFolds(usize),
    /// Predict the rows that have a 1 in this column from those that have a 0.
    TestColumn(String),
    /// Fit all the data and score none, which is enough to compare likelihoods.
    Whole,
}

/// The result of a validation. It serialises to the JSON that
/// `driftfield validate --json` prints.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Validation {
    /// The fit to the training data. With folds, the first of them.
    pub fit: Report,
    /// The scores at each horizon.
    /// Those of sunlight are of the day alone.
    pub scores: Vec<Scores>,
    /// The same for [the sum over the stations](Config::with_total), if that was asked for.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub total: Vec<Scores>,
    /// In a comparison, the asymmetry of the lagged correlations.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub asymmetry: Vec<Asymmetry>,
    /// Every prediction, with `horizon`, `observed`, `mean`, `sd_obs` and any
    /// [quantiles](Config::with_quantiles).
    #[serde(skip)]
    pub predictions: Table,
    #[serde(skip)]
    pub(crate) outcomes: Vec<Outcome>,
}

/// Fits to a part of the data, and scores the predictions of the rest.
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
/// // Of 20 days at 12 stations, fit 15 and forecast the other five.
/// let split = Split::Rolling("1961-01-15".into(), vec![1, 2]);
/// let validation = driftfield::validate(&data, &config, &split)?;
/// assert_eq!(validation.scores.len(), 2);
/// assert_eq!(validation.scores[0].count, 5 * 12);
/// # Ok::<(), driftfield::Error>(())
/// ```
pub fn validate(data: &Data, config: &Config, split: &Split) -> Result<Validation> {
    config.formula()?.validate(data, split)
}

impl Formula {
    /// Fits to a part of the data, and scores the predictions of the rest.
    ///
    /// ```
    /// use driftfield::{Field, Formula, Plane, Split};
    ///
    /// # use driftfield::{Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// let split = Split::HoldOut(vec!["BIR".into(), "MUL".into()]);
    /// let validation = Formula::new()
    ///     .field(Field::drifting().orders(0, 2.0))
    ///     .on(Plane::continuum())
    ///     .until("1961-01-20")
    ///     .validate(&data, &split)?;
    /// assert_eq!(validation.scores[0].count, 20 * 2);
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn validate(&self, data: &Data, split: &Split) -> Result<Validation> {
        let Split::TestColumn(name) = split else {
            return scored(&Dataset::read(data, self)?, split, &[]);
        };
        // The marks are read as a last covariate, so that they stay with their rows.
        let mut formula = self.clone();
        formula.data.test = Some(name.clone());
        let mut dataset = Dataset::read(data, &formula)?;
        dataset.formula.data.test = None;
        let marks = dataset.record.take_last_covariate();
        dataset
            .codes
            .iter_mut()
            .for_each(|codes| drop(codes.record.take_last_covariate()));
        require!(
            marks.contains(&0.0) && marks.contains(&1.0),
            "{}: the column `{name}` must have 1 in the rows to hold out, and 0 in those to fit",
            data.source.name()
        );
        scored(&dataset, split, &marks)
    }
}

/// `marks` are those of a test column.
fn scored(dataset: &Dataset, split: &Split, marks: &[f64]) -> Result<Validation> {
    let record = &dataset.record;
    require!(
        matches!(split, Split::Whole) || dataset.formula.generator.is_none(),
        "this family makes no Gaussian predictions to score: check it with \
         `report`, or rank it by CLIC with `compare` and no split"
    );
    require!(
        dataset.formula.total.is_none()
            || matches!(split, Split::Rolling(..))
                && dataset.formula.baseline != Some(Baseline::Persistence),
        "--total scores a model's forecasts: give --train-until, and a family other than persistence"
    );
    require!(
        dataset.formula.total.is_none() || record.variables.len() <= 1,
        "--total cannot add up several variables: choose one with --value"
    );
    let (trained, mut outcomes) = match split {
        Split::Whole => (
            Trained::new(&dataset.fit(record.clone())?, dataset.formula.is_compared),
            Vec::new(),
        ),
        Split::Rolling(until, horizons) => rolling::rolling(dataset, until, horizons)?,
        Split::TestColumn(_) => held_out(dataset, 1, |row| usize::from(marks[row] == 0.0))?,
        Split::HoldOut(names) => {
            let is_named = |name: &String, place: usize| {
                record.places[place].name.as_deref() == Some(&*normalised(name))
            };
            if let Some(name) = names
                .iter()
                .find(|name| !(0..record.places.len()).any(|place| is_named(name, place)))
            {
                let known: Vec<&str> = record
                    .places
                    .iter()
                    .filter_map(|place| place.name.as_deref())
                    .take(12)
                    .collect();
                return Err(input!(
                    "--hold-out names `{name}`, which is not a station with \
                     data. Stations include: {}",
                    known.join(", ")
                ));
            }
            held_out(dataset, 1, |row| {
                usize::from(
                    !names
                        .iter()
                        .any(|name| is_named(name, record.stamps[row].site as usize)),
                )
            })?
        }
        &Split::SpaceFolds(count) => {
            require!(
                (2..=record.places.len()).contains(&count),
                "--folds must be from 2 to the number of places, {}",
                record.places.len()
            );
            let (mut places, mut folds): (Vec<_>, _) = (
                record.points().into_iter().enumerate().collect(),
                vec![0; record.places.len()],
            );
            divide(&mut places, 0..count, &mut folds);
            held_out(dataset, count, |row| {
                folds[record.stamps[row].site as usize]
            })?
        }
        &Split::TimeFolds(count) => {
            let mut steps: Vec<(u32, i64)> = record
                .stamps
                .iter()
                .map(|stamp| (stamp.replicate, stamp.step))
                .collect();
            steps.dedup();
            require!(
                (2..=steps.len()).contains(&count),
                "--folds must be from 2 to the number of steps, {}",
                steps.len()
            );
            held_out(dataset, count, |row| {
                let stamp = record.stamps[row];
                steps.partition_point(|&step| step < (stamp.replicate, stamp.step)) * count
                    / steps.len()
            })?
        }
    };

    Outcome::sort(&mut outcomes);
    let (mut outcomes, places) =
        polar::outcomes(&outcomes, dataset).unwrap_or((outcomes, record.blank()));
    let predictions = table(&outcomes, &places, &dataset.formula)?;
    if !outcomes.is_empty()
        && let Some(envelope) = daylight::envelope(dataset)
    {
        let cut = match split {
            Split::Rolling(until, _) => Some(rolling::last_step(record, until)?),
            _ => None,
        };
        daylight::by_day(&mut outcomes, &envelope, dataset, cut)?;
    }
    let mut totals = Vec::from_iter(outcomes.extract_if(.., |own| own.stamp.site == totals::SITE));
    Ok(Validation {
        fit: trained.report,
        asymmetry: trained.asymmetry,
        scores: Scores::all(&mut outcomes, &places),
        total: Scores::all(&mut totals, record),
        predictions,
        outcomes,
    })
}

/// A row for each outcome. A total stands at the middle of the network, as the station `total`.
fn table(outcomes: &[Outcome], places: &Record, formula: &Formula) -> Result<Table> {
    let mut rows = places.blank();
    let site = rows.places.len() as u32;
    rows.stamps = outcomes
        .iter()
        .map(|own| Stamp {
            site: own.stamp.site.min(site),
            ..own.stamp
        })
        .collect();
    if formula.total.is_some() {
        let position = rows.frame.unproject(centroid(&rows.points()));
        rows.places.push(Place {
            name: Some("total".into()),
            position,
            variable: 0,
            offset: 0.0,
        });
    }
    let column = |value: fn(&Outcome) -> f64| outcomes.iter().map(value).collect();
    let written = |own: &Outcome| match formula.data.is_of_vectors()
        && own.variable.is_none_or(|variable| variable == 3)
    {
        true => own.predicted.mean.rem_euclid(360.0),
        false => own.predicted.mean,
    };
    let mut predictions = labels(&rows)?
        .with_numbers("horizon", column(|outcome| outcome.horizon as f64))?
        .with_numbers("observed", column(|outcome| outcome.observed))?
        .with_numbers("mean", outcomes.iter().map(written).collect())?
        .with_numbers("sd_obs", column(|outcome| outcome.predicted.sd))?;
    for (k, &level) in formula.quantiles.iter().enumerate() {
        let quantiles = outcomes.iter().map(|outcome| outcome.quantiles[k]);
        predictions = predictions.with_numbers(&quantile_name(level), quantiles.collect())?;
    }
    Ok(predictions)
}

impl fmt::Display for Validation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let is_corrected = self
            .scores
            .iter()
            .any(|scores| scores.uncorrected_rmse.is_some());
        writeln!(
            f,
            "{}\nHorizon    Count      RMSE       MAE      CRPS  Log score  In \
             90%  Persistence  Climatology{}",
            self.fit,
            if is_corrected { "  Uncorrected" } else { "" }
        )?;
        let each = self.scores.iter().map(|own| (own, own.suffix()));
        for (scores, suffix) in each.chain(self.total.iter().map(|own| (own, "  total".into()))) {
            let [rmse, mae, crps, log, persistence, climatology] = [
                scores.rmse,
                scores.mae,
                scores.crps,
                scores.log_score,
                scores.persistence_rmse,
                scores.climatology_rmse,
            ]
            .map(short);
            let Scores {
                horizon,
                count,
                coverage90,
                ..
            } = scores;
            let uncorrected = scores
                .uncorrected_rmse
                .map_or(String::new(), |rmse| format!(" {:>12}", short(rmse)));
            writeln!(
                f,
                "{horizon:7} {count:8} {rmse:>9} {mae:>9} {crps:>9} {log:>10} \
                 {:6.1}% {persistence:>12} {climatology:>12}{uncorrected}{suffix}",
                100.0 * coverage90
            )?;
        }
        Ok(())
    }
}
