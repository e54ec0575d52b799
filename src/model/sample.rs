//! Observations ready for a likelihood: transformed, with their mean's design
//! and their runs.

use std::collections::{BTreeSet, HashSet};
use std::sync::Arc;

use faer::prelude::*;
use serde::{Deserialize, Serialize};

use super::{Climate, Knots, Omitted, Trend, power};
use crate::data::grid::{Grid, Lattice};
use crate::data::{Options, Record, Series, Site, Stamp, Stretch, Transform, Tukey};
use crate::error::Warning;
use crate::error::{Concern, Result, input, require};
use crate::formula::{Formula, Outliers, Transformation, varying};
use crate::likelihood::Response;

/// The most steps in one job, gaps included.
const MOST_STEPS: i64 = 20_000_000;
/// The variable of a place that is not in the sample's network.
const STRANGER: u16 = u16::MAX;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Sample {
    /// How the data were read, which later data are read by too.
    pub options: Options,
    pub max_gap: usize,
    /// Whether any component belongs to the stations.
    pub station_noise: bool,
    /// Where the static components are held, if there are any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub knots: Option<Knots>,
    /// The grid, if the spectral solver is to take the rows as images.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub grid: Option<Grid>,
    /// Whether the sensors move, so that few places are read twice.
    #[serde(default)]
    pub moving: bool,
    /// The stations of a family that knows no other places, and treats each as
    /// a variable of its own.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub network: Vec<u32>,
    pub outliers: Outliers,
    pub transform: Transform,
    pub trend: Trend,
    #[serde(default, skip_serializing_if = "Response::is_gaussian")]
    pub response: Response,
    /// Whether any coefficient varies in space.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub has_varying: bool,
    /// The stations' own means, and the scale. The components and the noise
    /// describe what is left.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub climate: Option<Arc<Climate>>,
    /// A variance that is added to each row's own, if some rows are not to be trusted.
    pub discounts: Option<Vec<f64>>,
    #[serde(default)]
    pub omitted: Arc<Omitted>,
    pub record: Record,
}

impl Sample {
    /// The transform that the configuration names. One that is still to be
    /// estimated stands for a straight line.
    pub fn transform_of(formula: &Formula) -> Result<Transform> {
        require!(
            formula.lambda.is_none() || formula.transform == Transformation::BoxCox,
            "model.lambda needs model.transform=box-cox"
        );
        Ok(match formula.transform {
            Transformation::None => formula.curve.map_or(Transform::None, Transform::Curve),
            Transformation::GAndH => Transform::None,
            Transformation::Sqrt => Transform::Sqrt,
            Transformation::Log => Transform::Log,
            Transformation::BoxCox => Transform::box_cox(formula.lambda.unwrap_or(1.0)),
        })
    }

    pub fn new(record: Record, formula: &Formula) -> Result<Self> {
        let mut transform = Self::transform_of(formula)?;
        let runs = record.runs(formula.time.max_gap());
        let record = record.divided_by_step(&runs);
        let trend_under = |transform: Transform| {
            let response: std::borrow::Cow<[f64]> = match transform {
                _ if !formula.response.is_gaussian() => {
                    formula.response.start(&formula.data, &record).into()
                }
                Transform::None => record.values.as_slice().into(),
                _ => record
                    .values
                    .iter()
                    .map(|&value| transform.forward(value))
                    .collect(),
            };
            Trend::new(formula, &record, &response)
        };
        let regional = formula.regional.is_some();
        transform = match (formula.transform, formula.lambda) {
            (Transformation::BoxCox, None) if regional => {
                power::by_symmetry(&record, &record.by_place())
            }
            (Transformation::BoxCox, None) => {
                power::by_likelihood(&record, &trend_under(transform)?)
            }
            (Transformation::GAndH, _) if record.constant().is_none() => {
                Transform::Tukey(Tukey::of(&record.values, record.comm)?)
            }
            _ => transform,
        };
        let of_place = record.stations();
        let [first, last] = record.ends();
        let network = record
            .observed()
            .into_iter()
            .filter(|_| regional)
            .map(|place| of_place[place]);
        let station_noise = formula.has(|component| component.is_by_station());
        let has_knots = formula.has(|component| component.is_static()) && !formula.is_generalised();
        let knots = has_knots.then(|| Knots::new(&record));
        if let Some(knots) = &knots {
            // Z is held with its solve, with its product in the gradient, and
            // in a solver's own tables.
            let bytes = 48.0 * (record.stamps.len() * knots.count()) as f64;
            let job = format!("a static field with {} knots", knots.count());
            formula.solver.memory().check(
                bytes,
                &job,
                "take fewer steps, or set model.static_field=false",
            )?;
        }
        let stations = || record.stations().into_iter().collect::<HashSet<_>>().len();
        require!(
            !station_noise || 2 * stations() <= record.count(),
            "model.station_noise=ar1 needs stations that report more than \
             once: add a `station` column, or set it to none"
        );
        let sensors = match record.clock.is_irregular() {
            true => record
                .observed()
                .into_iter()
                .map(|place| record.places[place].position.map(f64::to_bits))
                .collect::<HashSet<_>>()
                .len(),
            false => record.place_comm.count(record.observed().len()),
        };
        let grid = formula
            .solver
            .is_spectral()
            .then(|| Lattice::of(&record.points()));
        require!(
            grid != Some(None),
            "the places do not lie on a regular grid, which solver.engine=spectral and an \
             optical flow need: remove that key"
        );
        Ok(Self {
            grid: grid.flatten().map(|lattice| Grid {
                lattice,
                motion: None,
                may_track: false,
                barrier: formula
                    .barrier()
                    .map(|parts| record.frame.region(parts).into()),
            }),
            options: Options {
                from: None,
                until: None,
                ..formula.data.clone()
            },
            max_gap: formula.time.max_gap(),
            station_noise,
            knots,
            moving: 3 * sensors > 2 * record.count() && first.step != last.step,
            network: network.collect::<BTreeSet<_>>().into_iter().collect(),
            outliers: formula.outliers,
            trend: trend_under(transform)?,
            response: formula.response,
            has_varying: formula.mean.iter().any(|term| varying(term).is_some()),
            transform,
            climate: None,
            omitted: Arc::default(),
            discounts: None,
            record,
        })
    }

    /// The choices that are not the default, under the keys of the
    /// configuration's `[model]` table.
    pub fn choices(&self) -> Vec<(String, serde_json::Value)> {
        let (name, shape) = match self.transform {
            Transform::None => (None, None),
            Transform::Curve(_) => (Some("curve"), None),
            Transform::Sqrt => (Some("sqrt"), None),
            Transform::Log => (Some("log"), None),
            Transform::BoxCox(lambda) => (Some("box-cox"), Some(("lambda", lambda.into()))),
            Transform::Tukey(tukey) => (Some("g-and-h"), Some(("tukey", serde_json::json!(tukey)))),
        };
        let all = [
            (
                "response",
                (!self.response.is_gaussian()).then(|| self.response.name().into()),
            ),
            ("transform", name.map(Into::into)),
            shape.map_or(("", None), |(key, value)| (key, Some(value))),
            (
                "envelope",
                self.omitted.envelope.as_ref().map(|_| "daylight".into()),
            ),
        ];
        all.into_iter()
            .filter_map(|(key, value)| Some((key.into(), value?)))
            .collect()
    }

    /// The same model of other rows, on the same plane and axis.
    pub fn of(&self, record: Record) -> Self {
        Self {
            options: self.options.clone(),
            trend: self.trend.clone(),
            climate: self.climate.clone(),
            knots: self.knots.clone(),
            grid: self.grid.clone(),
            network: self.network.clone(),
            omitted: self.omitted.clone(),
            discounts: None,
            record,
            ..*self
        }
    }

    /// The sample with all its rows on every rank. One with discounts is never
    /// divided.
    pub fn on_every_rank(&self) -> Self {
        Self {
            discounts: self.discounts.clone(),
            ..self.of(self.record.on_every_rank().into_owned())
        }
    }

    /// Some of the rows, with their discounts.
    pub fn select(&self, keep: impl Fn(&Stamp) -> bool) -> Self {
        let kept = |all: &Vec<f64>| {
            all.iter()
                .zip(&self.record.stamps)
                .filter(|pair| keep(pair.1))
                .map(|pair| *pair.0)
                .collect()
        };
        Self {
            discounts: self.discounts.as_ref().map(kept),
            ..self.of(self.record.select(&keep))
        }
    }

    /// The sample with further rows, which have no discounts.
    pub fn joined(&self, later: Record) -> Self {
        let Some(discounts) = &self.discounts else {
            return self.of(self.record.joined(later));
        };
        let record = self.record.followed_by(later);
        let order = record.order();
        let discount = |&row: &usize| discounts.get(row).copied().unwrap_or(0.0);
        Self {
            discounts: Some(order.iter().map(discount).collect()),
            ..self.of(record.pick(&order))
        }
    }

    /// X = [F Z y]: the columns below, with those of the knots before the
    /// response.
    pub fn design(&self) -> Mat<f64> {
        let columns = self.columns();
        let Some(knots) = &self.knots else {
            return columns;
        };
        let (trend, response) = columns.split_at_col(self.trend.count());
        faer::concat![[trend, knots.design(&self.record), response]]
    }

    /// The mean's design on its basis, then the transformed response.
    pub fn columns(&self) -> Mat<f64> {
        self.columns_of(&self.record, self.response())
    }

    /// The same for any rows. The stations' own means are taken from the
    /// response, and each row is divided by its scale.
    pub fn columns_of(&self, record: &Record, response: impl Fn(usize) -> f64) -> Mat<f64> {
        let Some(climate) = &self.climate else {
            return self.trend.columns(record, response);
        };
        let offsets = climate.offsets(record);
        let scales = climate.scales(record);
        let mut columns = self
            .trend
            .columns(record, |row| response(row) - offsets[row]);
        for k in 0..columns.ncols() {
            columns
                .col_as_slice_mut(k)
                .iter_mut()
                .zip(&scales)
                .for_each(|(x, scale)| *x /= scale);
        }
        columns
    }

    /// A number for each row, with NaN for the rows that have a discount.
    pub fn trusted(&self, values: &[f64]) -> Vec<f64> {
        let is_doubted = |row: usize| self.discounts.as_ref().is_some_and(|all| all[row] > 0.0);
        (0..values.len())
            .map(|row| {
                if is_doubted(row) {
                    f64::NAN
                } else {
                    values[row]
                }
            })
            .collect()
    }

    /// The scale of each row of a record.
    pub fn scales(&self, record: &Record) -> Vec<f64> {
        match &self.climate {
            Some(climate) => climate.scales(record),
            None => vec![1.0; record.stamps.len()],
        }
    }

    /// What the transform, the scale and the envelope add to the log-likelihood.
    pub fn log_jacobian(&self) -> f64 {
        let mut scales = self.scales(&self.record);
        if let Some(envelope) = &self.omitted.envelope {
            scales
                .iter_mut()
                .zip(envelope.lights(&self.record))
                .for_each(|(scale, light)| *scale *= light.scale);
        }
        let rows = self.record.values.iter().zip(scales);
        self.record.comm.sum(
            rows.map(|(&value, scale)| self.transform.log_slope(value) - scale.ln())
                .sum(),
        )
    }

    /// Names the worst of `other`'s values if it is absurdly far from this
    /// sample's, as a code for a missing value is.
    pub fn wild_values(&self, other: &Self) -> Option<Warning> {
        let mut variables = self
            .record
            .by_variable()
            .into_iter()
            .zip(other.record.by_variable());
        variables.find_map(|(own, rows)| {
            self.wild_among(&own, other, &rows)
                .filter(|_| self.outliers != Outliers::Ignore)
                .filter(|_| self.response.is_gaussian())
        })
    }

    fn wild_among(&self, own: &[usize], other: &Self, rows: &[usize]) -> Option<Warning> {
        const SPREADS: f64 = 8.0;
        /// So many readings tell the deciles well enough.
        const ENOUGH: usize = 500_000;
        let values = own
            .iter()
            .step_by((own.len() / ENOUGH) | 1)
            .map(|&row| self.transform.forward(self.record.values[row]))
            .collect();
        let [low, middle, high] = self.record.comm.quantiles(values, [0.1, 0.5, 0.9])?;
        let record = &other.record;
        let away = |value: f64| (self.transform.forward(value) - middle).abs();
        let readings = rows
            .iter()
            .map(|&row| (record.values[row], record.stamps[row]));
        let wild =
            readings.filter(|reading| high > low && away(reading.0) > SPREADS * (high - low));
        let own = wild.clone().max_by(|a, b| away(a.0).total_cmp(&away(b.0)));
        let all = record.comm.collect(
            own.map(|(value, stamp)| (value, record.label(stamp.site as usize), stamp.step)),
        );
        let (value, place, step) = all
            .into_iter()
            .flatten()
            .max_by(|a, b| away(a.0).total_cmp(&away(b.0)))?;
        let message = format!(
            "the value {value} at {place}, time {}, is far beyond the rest ({} \
             in all), and will distort the results: declare a code for missing \
             values in data.missing, or set model.transform",
            record.clock.write(step),
            record.comm.count(wild.count()),
        );
        Some(Warning {
            check: Concern::Outliers,
            message,
        })
    }

    pub fn runs(&self) -> Vec<Stretch> {
        self.record.runs(self.max_gap)
    }

    /// The places of a record that extends this sample's. Only a station with
    /// data here has noise of its own.
    pub fn sites(&self, places: &Record) -> Vec<Site> {
        let stations = if self.station_noise || !self.network.is_empty() {
            places.stations()
        } else {
            Vec::new()
        };
        let mut observed = self.record.observed();
        if observed.is_empty() {
            // Unconditional draws have no rows, and keep the stations' noise.
            observed.extend(0..self.record.places.len());
        }
        let observed = observed.into_iter().filter(|_| self.station_noise);
        let known: HashSet<u32> = observed.map(|place| stations[place]).collect();
        let site = |(place, point): (usize, _)| Site {
            point,
            term: None,
            offset: places.places[place].offset,
            station: stations
                .get(place)
                .copied()
                .filter(|station| known.contains(station)),
            variable: match self.network.is_empty() {
                true => places.places[place].variable,
                false => self
                    .network
                    .binary_search(&stations[place])
                    .map_or(STRANGER, |k| k as u16),
            },
        };
        places.points().into_iter().enumerate().map(site).collect()
    }

    /// Whether anything in the model belongs to one station.
    pub fn knows_stations(&self) -> bool {
        self.station_noise || !self.trend.stations().is_empty()
    }

    /// Drops the places that only moving sensors' forgotten readings were at.
    pub fn forget_places(&mut self) {
        let record = &mut self.record;
        let stations = self.trend.stations();
        let used = record.observed();
        if stations.is_empty()
            && self.network.is_empty()
            && self.omitted.suspects.is_empty()
            && record.places.len() > 2 * used.len()
        {
            record.stamps.iter_mut().for_each(|stamp| {
                stamp.site = used.partition_point(|&place| place < stamp.site as usize) as u32
            });
            record.places = used
                .iter()
                .map(|&place| record.places[place].clone())
                .collect();
        }
    }

    /// The series of all the rows.
    pub fn series(&self) -> Result<Arc<Series>> {
        Ok(self.arrange(&self.runs(), &self.record, &[])?.0)
    }

    /// The series of the rows within some stretches, and their positions.
    /// `places` lists the targets' places too.
    pub fn arrange(
        &self,
        stretches: &[Stretch],
        places: &Record,
        targets: &[Stamp],
    ) -> Result<(Arc<Series>, Vec<usize>)> {
        let steps: i64 = stretches
            .iter()
            .map(|stretch| stretch.steps.end - stretch.steps.start)
            .sum();
        require!(
            steps <= MOST_STEPS,
            "the job spans {steps} steps, and the limit is {MOST_STEPS}: check \
             the times, or set a longer time.step"
        );
        let known: Option<Vec<f64>> = self.record.variances.as_ref().map(|known| {
            let each = known.iter().zip(self.scales(&self.record));
            each.map(|(variance, scale)| variance / (scale * scale))
                .collect()
        });
        let variances = match (known, &self.discounts) {
            (Some(known), Some(added)) => Some(
                known
                    .iter()
                    .zip(added)
                    .map(|(known, added)| known + added)
                    .collect(),
            ),
            (known, added) => known.or(added.clone()),
        };
        let sites = self.sites(places);
        let mut used = targets
            .iter()
            .chain(&self.record.stamps)
            .map(|stamp| stamp.site as usize);
        if let Some(place) = used.find(|&place| sites[place].variable == STRANGER) {
            return Err(input!(
                "this family knows only the stations that it was fitted to, \
                 and {} is not one: use model.family=spde for other places",
                places.label(place)
            ));
        }
        let (mut series, kept) = Series::arrange(
            &sites,
            stretches,
            &self.record.stamps,
            variances.as_deref(),
            targets,
            self.record.comm,
        );
        series.stack = self.stack(&series, &kept)?;
        if self.has_varying {
            let picked = |column: &Vec<f64>| kept.iter().map(|&row| column[row]).collect();
            series.covariates = self.record.covariates.iter().map(picked).collect();
        }
        Ok((Arc::new(series), kept))
    }
}
