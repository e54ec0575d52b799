//! Maps, forecasts and simulations from a fitted model, and new data taken into
//! one.

mod activity;
mod aggregate;
mod changes;
mod climate;
mod conditional;
mod correct;
mod extrapolation;
mod flow;
mod follow;
mod gaps;
mod generate;
mod health;
mod krige;
mod kriged;
mod matrices;
mod neighbourhood;
mod nowcast;
mod polar;
mod response;
mod rolling;
mod simulate;
mod split;
mod steps;
mod targets;
mod tracking;
mod uncertainty;
mod update;

use rayon::prelude::*;

pub use aggregate::{Aggregation, Regions, Statistic};
pub use krige::Kriging;
pub use kriged::Kriged;
pub use matrices::Matrix;
pub use polar::{Polar, Row, quantile_of};
pub use rolling::Hindcast;
pub use simulate::Simulation;
pub use steps::Steps;
pub use targets::{Resolved, Targets, labels};

use crate::data::{ByTails, Record, Table, Transform};
use crate::error::{Result, require};
use crate::formula::checked_levels;
use crate::model::{Kind, Model};

/// A generator's predictions are the moments of this many members.
const MEMBERS: usize = 100;

impl Model {
    /// The mean and the standard deviations at targets: at their own times if
    /// they have them, and otherwise at the steps that `data.from` and
    /// `data.until` name, or at the recent ones.
    ///
    /// ```
    /// use driftfield::Targets;
    ///
    /// # use driftfield::{Config, Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// # let config = Config::parse("data.until = '1961-01-20'
    /// #     model = { family = 'continuum', alpha = 0, alpha_s = 2 }")?;
    /// # let model = driftfield::fit(&data, &config)?;
    /// // The model has 20 days of data.
    /// let map = model.predict(&Targets::Grid(4, 3))?;
    /// assert_eq!(map.rows(), 20 * 4 * 3);
    /// assert!(map.names().eq(["lon", "lat", "time", "mean", "sd", "sd_obs"]));
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn predict(&self, targets: &Targets) -> Result<Table> {
        self.answer(targets, Steps::Observed)
    }

    /// The same at each of the next `steps` steps after the last observation.
    ///
    /// ```
    /// use driftfield::Targets;
    ///
    /// # use driftfield::{Config, Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// # let config = Config::parse("data.until = '1961-01-20'
    /// #     model = { family = 'continuum', alpha = 0, alpha_s = 2 }")?;
    /// # let model = driftfield::fit(&data, &config)?;
    /// // The model has 12 stations, and its data end on 20 January.
    /// let forecast = model.forecast(2, &Targets::Stations)?;
    /// assert_eq!(forecast.rows(), 2 * 12);
    /// assert_eq!(forecast.text("time")?[0], "1961-01-21");
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn forecast(&self, steps: usize, targets: &Targets) -> Result<Table> {
        self.answer(targets, Steps::Ahead(steps))
    }

    /// Makes predictions also give these quantiles of a new measurement, in
    /// columns such as `q05`. A model with a transform gives the 5%, 50% and
    /// 95% ones unless others are set.
    ///
    /// ```
    /// use driftfield::Targets;
    ///
    /// # use driftfield::{Config, Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// # let config = Config::parse("data.until = '1961-01-20'
    /// #     model = { family = 'continuum', alpha = 0, alpha_s = 2 }")?;
    /// # let model = driftfield::fit(&data, &config)?;
    /// let model = model.with_quantiles(&[0.1, 0.9])?;
    /// let forecast = model.forecast(1, &Targets::Stations)?;
    /// assert!(forecast.numbers("q10")?[0] < forecast.numbers("q90")?[0]);
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn with_quantiles(mut self, levels: &[f64]) -> Result<Self> {
        self.columns.quantiles = checked_levels(levels)?;
        Ok(self)
    }

    /// Makes forecasts count their steps from this time, which is written as the data's are.
    /// It may be later than the last reading, as when a feed runs late.
    ///
    /// ```
    /// use driftfield::Targets;
    ///
    /// # use driftfield::{Config, Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// # let config = Config::parse("data.until = '1961-01-20'
    /// #     model = { family = 'continuum', alpha = 0, alpha_s = 2 }")?;
    /// # let model = driftfield::fit(&data, &config)?;
    /// // The data end on 20 January.
    /// let forecast = model.with_now("1961-01-22")?.forecast(1, &Targets::Stations)?;
    /// assert_eq!(forecast.text("time")?[0], "1961-01-23");
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn with_now(mut self, time: &str) -> Result<Self> {
        let clock = &self.sample.record.clock;
        self.columns.now = Some(clock.last_until(clock.style.bound("--now", time)?[0]));
        Ok(self)
    }

    /// Makes predictions give `mean` alone. On a large mesh, the standard
    /// deviations are most of the work.
    ///
    /// ```
    /// use driftfield::Targets;
    ///
    /// # use driftfield::{Config, Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// # let config = Config::parse("data.until = '1961-01-20'
    /// #     model = { family = 'continuum', alpha = 0, alpha_s = 2 }")?;
    /// # let model = driftfield::fit(&data, &config)?;
    /// let map = model.means_only()?.predict(&Targets::Stations)?;
    /// assert!(map.names().eq(["station", "lon", "lat", "time", "mean"]));
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn means_only(mut self) -> Result<Self> {
        require!(
            matches!(self.sample.transform, Transform::None | Transform::Curve(_))
                && self.working.is_none(),
            "under a transform or a link the mean depends on the variance, so it cannot \
             be had alone"
        );
        self.columns.means_only = true;
        Ok(self)
    }

    /// Makes predictions also give the trend and each component, in columns
    /// such as `mean_field2` and `sd_field2`. They are on the transformed
    /// scale, where their means add up to the whole.
    ///
    /// ```
    /// use driftfield::Targets;
    ///
    /// # use driftfield::{Config, Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// # let config = Config::parse("data.until = '1961-01-20'
    /// #     model = { family = 'continuum', alpha = 0, alpha_s = 2 }")?;
    /// # let model = driftfield::fit(&data, &config)?;
    /// let forecast = model.by_component().forecast(1, &Targets::Stations)?;
    /// assert_eq!(forecast.numbers("mean_trend")?.len(), 12);
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn by_component(mut self) -> Self {
        self.columns.by_component = true;
        self
    }

    /// Adds the columns of each component, if they are wanted.
    fn with_components(&self, mut table: Table, targets: &Record) -> Result<Table> {
        if !self.columns.by_component {
            return Ok(table);
        }
        let lights = self
            .sample
            .omitted
            .envelope
            .as_ref()
            .map(|own| own.lights(targets));
        for split::Contribution {
            name,
            mut means,
            mut variances,
        } in self.linearised().kriging(targets)?.contributions(targets)?
        {
            for (k, light) in lights.iter().flatten().enumerate() {
                means[k] = if name == "trend" {
                    light.reading(means[k])
                } else {
                    light.scale * means[k]
                };
                variances[k] *= light.scale.powi(2);
            }
            table = table.with_numbers(&format!("mean_{name}"), means)?;
            if !self.columns.means_only {
                table = table.with_numbers(
                    &format!("sd_{name}"),
                    variances.into_iter().map(f64::sqrt).collect(),
                )?;
            }
        }
        if self.sample.transform != Transform::None {
            table
                .notes
                .push("the components are on the transformed scale".into());
        } else if !self.sample.response.has_identity_link() {
            table
                .notes
                .push("the components are on the scale of the link".into());
        }
        Ok(table)
    }

    pub(crate) fn kriging(&self, targets: &Record) -> Result<Kriging<'_>> {
        Kriging::new(
            self,
            &self.sample,
            self.sample.runs(),
            targets
                .stamps
                .iter()
                .map(|stamp| stamp.step)
                .max()
                .unwrap_or(0),
        )
    }

    /// The model's own table, with any speeds and directions.
    fn answer(&self, targets: &Targets, steps: Steps) -> Result<Table> {
        let resolved = self.resolve(targets, steps)?;
        match Polar::of(&resolved.record, &self.sample.options) {
            Some(polar) => polar.table(&self.table_at(resolved)?, &self.columns.quantiles),
            None => self.table_at(resolved),
        }
    }

    pub(crate) fn tabulate(&self, targets: &Targets, steps: Steps) -> Result<Table> {
        self.table_at(self.resolve(targets, steps)?)
    }

    fn table_at(&self, mut resolved: Resolved) -> Result<Table> {
        if let Kind::Generator(family) = self.specification.kind() {
            require!(
                family.memory().is_some(),
                "this family cannot be conditioned on data, so it gives no \
                 predictions: use `simulate`"
            );
            require!(
                !self.columns.by_component,
                "this family is not a sum, so it has no components to give"
            );
            resolved.notes.push(format!(
                "the predictions come from {MEMBERS} simulations, so a mean is \
                 good to a tenth of its sd"
            ));
            let simulation = Simulation {
                members: MEMBERS,
                ..Simulation::default()
            };
            let levels = &self.columns.quantiles;
            let table = self.summary(
                &simulation,
                resolved,
                if levels.is_empty() {
                    &[0.05, 0.5, 0.95]
                } else {
                    levels
                },
                &[],
            )?;
            return table.clone().with_numbers("sd_obs", table.numbers("sd")?);
        }
        let Resolved {
            record, mut notes, ..
        } = resolved;
        if let Some(family) = self.specification.family() {
            let table = self.response_table(family, &record, &mut notes)?;
            return self.with_components(Table { notes, ..table }, &record);
        }
        let last = record
            .stamps
            .iter()
            .map(|stamp| stamp.step)
            .max()
            .unwrap_or(0);
        let kriged = self.kriged(&record, &self.sample.runs(), last)?.in_units(
            &self.sample,
            &record,
            self.as_of(),
        );
        notes.extend(kriged.notes());
        let each = || {
            (0..record.stamps.len())
                .into_par_iter()
                .map(|k| kriged.at(k, self))
        };
        let (mean, sd_obs) = each().map(|[_, measured]| measured.moments()).unzip();
        let mut table = labels(&record)?.with_numbers("mean", mean)?;
        if self.columns.means_only {
            notes.extend(self.negatives(&table)?);
            return self.with_components(Table { notes, ..table }, &record);
        }
        table = table
            .with_numbers(
                "sd",
                each()
                    .zip(&kriged.noise)
                    .map(|([field, _], &noise)| field.sd_of_expected(noise))
                    .collect(),
            )?
            .with_numbers("sd_obs", sd_obs)?;
        let usual: &[f64] = if self.sample.transform == Transform::None {
            &[]
        } else {
            &[0.05, 0.5, 0.95]
        };
        for &level in if self.columns.quantiles.is_empty() {
            usual
        } else {
            &self.columns.quantiles
        } {
            let standard = ByTails::quantiles(level);
            table = table.with_numbers(
                &quantile_name(level),
                each()
                    .map(|[_, measured]| measured.quantile(&standard))
                    .collect(),
            )?;
        }
        notes.extend(self.negatives(&table)?);
        self.with_components(Table { notes, ..table }, &record)
    }

    /// A caution, if a table's means, values or quantiles go below zero and the
    /// readings never do.
    fn negatives(&self, table: &Table) -> Result<Option<String>> {
        let mut count = 0;
        for name in table
            .names()
            .filter(|name| ["mean", "value"].contains(name) || name.starts_with('q'))
        {
            count += table
                .numbers(name)?
                .iter()
                .filter(|&&value| value < 0.0)
                .count();
        }
        let record = &self.sample.record;
        if count == 0
            || self.working.is_some()
            || record
                .comm
                .any(record.values.iter().any(|&value| value < 0.0))
        {
            return Ok(None);
        }
        Ok(Some(format!(
            "{count} of these numbers are negative, and no reading is. If the quantity cannot \
be, fit with model.transform=sqrt, or with log if it is never zero"
        )))
    }
}

/// `q05` for 0.05, and `q97.5` for 0.975.
pub fn quantile_name(level: f64) -> String {
    format!("q{:02}", (level * 1e11).round() / 1e9)
}
