//! Observations ready for a likelihood: transformed, with their mean's design and their runs.

use std::collections::HashSet;
use std::sync::Arc;

use faer::prelude::*;
use serde::{Deserialize, Serialize};

use super::{Screen, Trend};
use crate::config::{Config, Outliers, StationNoise, TransformName};
use crate::data::{Options, Record, Rows, Series, Site, Stamp, Stretch, Table, Transform};
use crate::error::{Result, input, require};
use crate::family::Warning;
use crate::linalg::{dense, quantile};

/// The most steps in one job, gaps included.
const MOST_STEPS: i64 = 20_000_000;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sample {
    /// How the data were read, which later data are read by too.
    pub options: Options,
    pub max_gap: usize,
    pub station_noise: bool,
    /// Whether the sensors move, so that few places are read twice.
    #[serde(default)]
    pub moving: bool,
    pub outliers: Outliers,
    pub transform: Transform,
    pub trend: Trend,
    /// What outliers are found with if they are down-weighted, and the variance that this adds to each row.
    pub screen: Option<Screen>,
    pub discounts: Option<Vec<f64>>,
    pub record: Record,
}

impl Sample {
    /// The transform that the configuration names. One whose λ is still to be estimated counts as λ = 1.
    pub fn transform_of(config: &Config) -> Result<Transform> {
        let model = &config.keys.model;
        require!(
            model.lambda.is_none() || model.transform == TransformName::BoxCox,
            "model.lambda needs model.transform=box-cox"
        );
        Ok(match model.transform {
            TransformName::None => Transform::None,
            TransformName::Sqrt => Transform::Sqrt,
            TransformName::Log => Transform::Log,
            TransformName::BoxCox => Transform::box_cox(model.lambda.unwrap_or(1.0)),
        })
    }

    /// Refuses a value that the transform cannot take.
    pub fn check_domain(transform: Transform, rows: &Rows, table: &Table) -> Result<()> {
        let Some(k) = rows.values.iter().position(|&value| !transform.admits(value)) else { return Ok(()) };
        let least = if transform == Transform::Log { "above zero" } else { "of zero or more" };
        Err(input!(
            "{}: the value is {}, and the transform needs values {least}: correct it, or change model.transform",
            table.place(rows.origin[k]),
            rows.values[k]
        ))
    }

    pub fn new(record: Record, config: &Config) -> Result<Self> {
        let (keys, mut transform) = (&config.keys, Self::transform_of(config)?);
        let trend_under = |transform: Transform| {
            let response: Vec<f64> = record.values.iter().map(|&value| transform.forward(value)).collect();
            Trend::new(&keys.mean.terms, &record, &response, keys.solver.memory())
        };
        if keys.model.transform == TransformName::BoxCox && keys.model.lambda.is_none() {
            transform = best_box_cox(&record, &trend_under(transform)?);
        }
        let station_noise = keys.model.station_noise == StationNoise::Ar1;
        let stations = || record.stations().into_iter().collect::<HashSet<_>>().len();
        require!(
            !station_noise || 2 * stations() <= record.values.len(),
            "model.station_noise=ar1 needs stations that report more than once: add a `station` column, or set it to none"
        );
        Ok(Self {
            options: Options { from: None, until: None, ..keys.data.clone() },
            max_gap: keys.time.max_gap(),
            station_noise,
            moving: 3 * record.observed().len() > 2 * record.stamps.len()
                && record.stamps[0].step != record.stamps[record.stamps.len() - 1].step,
            outliers: keys.model.outliers,
            trend: trend_under(transform)?,
            transform,
            screen: None,
            discounts: None,
            record,
        })
    }

    /// The choices that are not the default, under the keys of the configuration's `[model]` table.
    pub fn choices(&self) -> Vec<(String, serde_json::Value)> {
        let (name, lambda) = match self.transform {
            Transform::None => (None, None),
            Transform::Sqrt => (Some("sqrt"), None),
            Transform::Log => (Some("log"), None),
            Transform::BoxCox(lambda) => (Some("box-cox"), Some(lambda.into())),
        };
        let all = [
            ("transform", name.map(Into::into)),
            ("lambda", lambda),
            ("station_noise", self.station_noise.then(|| "ar1".into())),
            ("outliers", (self.outliers == Outliers::Downweight).then(|| "downweight".into())),
        ];
        all.into_iter().filter_map(|(key, value)| Some((key.into(), value?))).collect()
    }

    /// The same model of other rows, on the same plane and axis.
    pub fn of(&self, record: Record) -> Self {
        Self {
            options: self.options.clone(),
            trend: self.trend.clone(),
            screen: self.screen.clone(),
            discounts: None,
            record,
            ..*self
        }
    }

    /// Some of the rows, with their discounts.
    pub fn select(&self, keep: impl Fn(&Stamp) -> bool) -> Self {
        let kept = |all: &Vec<f64>| {
            all.iter().zip(&self.record.stamps).filter(|pair| keep(pair.1)).map(|pair| *pair.0).collect()
        };
        Self { discounts: self.discounts.as_ref().map(kept), ..self.of(self.record.select(&keep)) }
    }

    /// X: the design on its basis, then the transformed response.
    pub fn columns(&self) -> Mat<f64> {
        self.trend.columns(&self.record, |row| self.transform.forward(self.record.values[row]))
    }

    /// What the transform adds to the log-likelihood.
    pub fn log_jacobian(&self) -> f64 {
        self.record.values.iter().map(|&value| self.transform.log_slope(value)).sum()
    }

    /// Names the worst of `other`'s values if it is absurdly far from this sample's, as a code for a missing value is.
    pub fn wild_values(&self, other: &Self) -> Option<Warning> {
        const SPREADS: f64 = 8.0;
        let values = || self.record.values.iter().map(|&value| self.transform.forward(value)).collect();
        let [low, middle, high] = [0.1, 0.5, 0.9].map(|level| quantile(values(), level));
        let away = |row: &usize| (self.transform.forward(other.record.values[*row]) - middle).abs();
        let wild =
            || (0..other.record.values.len()).filter(|row| high > low && away(row) > SPREADS * (high - low));
        let worst =
            wild().max_by(|a, b| away(a).total_cmp(&away(b))).filter(|_| self.outliers == Outliers::Flag)?;
        let (record, stamp) = (&other.record, other.record.stamps[worst]);
        let message = format!(
            "the value {} at {}, time {}, is far beyond the rest ({} in all), and will distort the results: declare a code for \
             missing values in data.missing, or set model.outliers=downweight or model.transform",
            record.values[worst],
            record.label(stamp.site as usize),
            record.clock.write(stamp.step),
            wild().count(),
        );
        Some(Warning { check: "outliers", message })
    }

    pub fn runs(&self) -> Vec<Stretch> {
        Stretch::covering(&self.record.stamps, self.max_gap)
    }

    /// The places of a record that extends this sample's. Only a station with data here has noise of its own.
    pub fn sites(&self, places: &Record) -> Vec<Site> {
        let stations = if self.station_noise { places.stations() } else { Vec::new() };
        let known: HashSet<u32> =
            self.record.observed().into_iter().filter_map(|place| stations.get(place).copied()).collect();
        let site = |(place, point)| Site {
            point,
            station: stations.get(place).copied().filter(|station| known.contains(station)),
        };
        places.points().into_iter().enumerate().map(site).collect()
    }

    /// Drops the places that only moving sensors' forgotten readings were at.
    pub fn forget_places(&mut self) {
        let (record, stations) = (&mut self.record, self.trend.stations());
        let used = record.observed();
        if stations.is_empty() && record.places.len() > 2 * used.len() {
            record.stamps.iter_mut().for_each(|stamp| {
                stamp.site = used.partition_point(|&place| place < stamp.site as usize) as u32
            });
            record.places = used.iter().map(|&place| record.places[place].clone()).collect();
        }
    }

    /// The series of all the rows.
    pub fn series(&self) -> Result<Arc<Series>> {
        Ok(self.arrange(&self.runs(), &self.record, &[])?.0)
    }

    /// The series of the rows within some stretches, and their positions. `places` lists the targets' places too.
    pub fn arrange(
        &self,
        stretches: &[Stretch],
        places: &Record,
        targets: &[Stamp],
    ) -> Result<(Arc<Series>, Vec<usize>)> {
        let steps: i64 = stretches.iter().map(|stretch| stretch.steps.end - stretch.steps.start).sum();
        require!(
            steps <= MOST_STEPS,
            "the job spans {steps} steps, and the limit is {MOST_STEPS}: check the times, or set a longer time.step"
        );
        let variances = match (&self.record.variances, &self.discounts) {
            (Some(known), Some(added)) => {
                Some(known.iter().zip(added).map(|(known, added)| known + added).collect())
            }
            (known, added) => known.clone().or(added.clone()),
        };
        let (series, kept) = Series::arrange(
            &self.sites(places),
            stretches,
            &self.record.stamps,
            variances.as_deref(),
            targets,
        );
        Ok((Arc::new(series), kept))
    }
}

/// The λ in [0, 2], to 0.02, under which independent Gaussian errors about the trend are most likely.
fn best_box_cox(record: &Record, trend: &Trend) -> Transform {
    let basis = trend.columns(record, |_| 0.0);
    let basis = basis.subcols(0, trend.count());
    let loglik = |transform: Transform| {
        let mut residual = Mat::from_fn(basis.nrows(), 1, |row, _| transform.forward(record.values[row]));
        let overlap = dense::product(basis.transpose(), residual.as_ref());
        dense::add_product(residual.as_mut(), -1.0, basis, overlap.as_ref());
        // Zeros have no density, so they are counted in neither term.
        let positive = || record.values.iter().filter(|&&value| value > 0.0);
        positive().map(|&value| transform.log_slope(value)).sum::<f64>()
            - positive().count() as f64 * residual.norm_l2().ln()
    };
    let candidates = (0..=100)
        .map(|k| Transform::box_cox(f64::from(k) / 50.0))
        .filter(|transform| record.values.iter().all(|&value| transform.admits(value)));
    candidates
        .map(|transform| (loglik(transform), transform))
        .max_by(|a, b| a.0.total_cmp(&b.0))
        .map_or(Transform::BoxCox(1.0), |best| best.1)
}
