//! A model and its data: what a fit makes, and everything that a prediction
//! needs.

mod calibration;
mod checksum;
mod climate;
mod correction;
mod covariance;
mod grid;
mod guide;
mod health;
mod intake;
mod knots;
mod latent;
mod migration;
mod normal;
mod omitted;
mod origin;
pub mod power;
mod reading;
mod readings;
mod regression;
mod report;
mod sample;
mod specification;
mod stored;
mod summary;
mod track;
mod trend;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

pub use calibration::{Calibration, Change, Extrapolated, Outlook, Trial};
pub use checksum::Checksum;
pub use climate::{Climate, Companion, Harmonic, LevelledTrend, Map};
pub use correction::{Adjustment, Correction, Learning, Network, Regimes, smoother};
pub use guide::{Guide, Guided, Scene};
pub use intake::{Intake, Received};
pub use knots::{Interpolation, Knots};
pub use latent::LatentModel;
pub use normal::{Gls, Normal};
pub use omitted::Omitted;
pub use origin::Origin;
pub use reading::steady_covariates;
pub use readings::find_limits;
pub use regression::{Evaluation, Regression};
pub use report::{Derived, FieldReport, Intervals, Report, Rotation};
pub use sample::Sample;
pub use specification::{Kind, Specification};
pub use stored::Stored;

pub use health::Health;
pub use track::{Epoch, Estimate, Newcomer, Regime, Track, TrackedFlow};
pub use trend::Trend;

use crate::config::Config;
use crate::data::Wind;
use crate::data::grid::{Motion, Steering};
use crate::error::{Result, input, require};
use crate::formula::Monitor;
use crate::latent::spde::Flow;
use crate::latent::{Spde, Windborne};
use crate::mesh::Polygon;
use crate::parameter::Parameters;
use crate::solver::SolverOptions;

/// A fitted model, with the data that it predicts from.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Model {
    pub(crate) report: Report,
    pub(crate) specification: Specification,
    pub(crate) solver: SolverOptions,
    /// Empty for a generator. If there is a `working` response, they are of that.
    pub(crate) normal: Normal,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) working: Option<Arc<Working>>,
    /// Independent changes to the parameters, each of one standard error, that
    /// add up to their covariance.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) spread: Vec<Parameters>,
    /// The first step that can be predicted, once `update` has let earlier data
    /// go.
    pub(crate) exact_from: Option<i64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) correction: Option<Arc<Correction>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) calibration: Option<Calibration>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) track: Option<Arc<Track>>,
    pub(crate) sample: Sample,
    #[serde(skip)]
    pub(crate) monitor: Monitor,
    #[serde(skip)]
    pub(crate) columns: Columns,
    #[serde(skip)]
    pub(crate) origin: Option<Arc<Origin>>,
}

/// Gaussian readings of η that stand for those of another response, near the mode.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Working {
    pub values: Vec<f64>,
    pub variances: Vec<f64>,
}

/// What predictions give beyond, or short of, the usual columns.
#[derive(Clone, Debug, Default)]
pub struct Columns {
    pub quantiles: Vec<f64>,
    pub means_only: bool,
    pub by_component: bool,
    /// The step that forecasts count from, if it is not the last reading's.
    pub now: Option<i64>,
    pub notes: Vec<String>,
}

impl Model {
    /// The estimates, and how they were reached.
    ///
    /// ```
    /// # use driftfield::{Config, Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// # let config = Config::parse("data.until = '1961-01-20'
    /// #     model = { family = 'continuum', alpha = 0, alpha_s = 2 }")?;
    /// # let model = driftfield::fit(&data, &config)?;
    /// let report = model.report();
    /// println!("{report}");
    /// assert_eq!(report.observations, 20 * 12);
    /// assert!(report.parameters.get("kappa").is_some());
    /// assert!(report.derived.speed >= 0.0);
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn report(&self) -> &Report {
        &self.report
    }

    /// The model with all its rows on every rank, if they are divided now.
    pub(crate) fn on_every_rank(&self) -> Option<Self> {
        (!self.sample.record.comm.is_alone()).then(|| self.of(self.sample.on_every_rank()))
    }

    /// The same model, set to predict from another sample.
    pub(crate) fn of(&self, sample: Sample) -> Self {
        Self {
            report: self.report.clone(),
            specification: self.specification.clone(),
            solver: self.solver.clone(),
            normal: self.normal.clone(),
            working: self.working.clone(),
            spread: self.spread.clone(),
            exact_from: self.exact_from,
            correction: self.correction.clone(),
            calibration: self.calibration.clone(),
            track: self.track.clone(),
            sample,
            monitor: self.monitor.clone(),
            columns: self.columns.clone(),
            origin: self.origin.clone(),
        }
    }

    /// Takes the monitor from `config`, and the `solver` and `data` keys that
    /// it sets, for later predictions, and `model.outliers` for later updates.
    /// A model that follows a wind, or has [guidance](Config::with_guidance), also takes newer values of those.
    ///
    /// ```
    /// use driftfield::{Config, Targets};
    ///
    /// # use driftfield::{Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// # let config = Config::parse("data.until = '1961-01-20'
    /// #     model = { family = 'continuum', alpha = 0, alpha_s = 2 }")?;
    /// # let model = driftfield::fit(&data, &config)?;
    /// let last_day = Config::default().set("data.from=1961-01-20")?;
    /// let map = model.configured(&last_day)?.predict(&Targets::Stations)?;
    /// assert_eq!(map.rows(), 12);
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn configured(mut self, config: &Config) -> Result<Self> {
        let mut keys = config.source.clone();
        let mut settled = keys
            .remove("model")
            .and_then(|table| table.as_table().cloned())
            .unwrap_or_default();
        if let Some(table) = config.wind.as_ref().filter(|_| self.wind().is_some()) {
            self.continue_wind(Wind::read(
                table,
                None,
                &self.sample.record,
                &self.sample.options,
            )?)?;
            settled.remove("wind");
        }
        if let Some(outliers) = config.keys.model.outliers {
            self.sample.outliers = outliers;
            settled.remove("outliers");
        }
        let others = keys
            .keys()
            .map(String::as_str)
            .filter(|table| !["solver", "data"].contains(table));
        let settled = others.chain((!settled.is_empty()).then_some("model"));
        self.columns.notes = settled
            .map(|table| {
                format!(
                    "the `{table}` keys were settled by the fit, and have no \
                 effect here"
                )
            })
            .collect();
        let solver = merged(&self.solver, config.source.get("solver"))?;
        require!(
            solver.is_spectral() == self.solver.is_spectral(),
            "solver.engine=spectral is chosen by the fit, and cannot be changed after it: \
             remove that key, or fit again"
        );
        self.solver = SolverOptions {
            solvers: self.solver.solvers,
            ..solver
        };
        let options = merged(&self.sample.options, config.source.get("data"))?;
        require!(
            options.auxiliary() == self.sample.options.auxiliary(),
            "the columns of the offset, the trials and the limits were settled by the fit: remove \
             that key, or fit again"
        );
        require!(
            options.zone.is_none()
                || self.sample.record.clock.style.zone().is_some()
                || options.zone == self.sample.options.zone,
            "the model's times have no time zone, so data.zone would shift the new ones against \
             them: remove that key, or fit again with it"
        );
        self.sample.options = options;
        self.extend_guide(&config.sources)?;
        self.monitor = config.monitor.clone();
        Ok(self)
    }

    /// The supplied wind that a field follows.
    pub(crate) fn wind(&self) -> Option<&Wind> {
        let mut meshed = self.specification.discretisations();
        let on_mesh = meshed.find_map(|own| own.variation.wind());
        let borne = self
            .specification
            .latent()
            .ok()
            .and_then(|latent| latent.sum.each::<Windborne>().next());
        on_mesh
            .or(borne.map(|own| &*own.wind))
            .or(self.sample.steering().map(|steering| &*steering.wind))
    }

    pub(crate) fn is_windborne(&self) -> bool {
        self.specification
            .latent()
            .is_ok_and(|latent| latent.sum.is_windborne())
    }

    /// The barrier of the fields, on their meshes or on the grid.
    pub(crate) fn barrier(&self) -> Option<&Polygon> {
        let mut meshed = self.specification.discretisations();
        let on_mesh = meshed.find_map(|own| own.variation.barrier.as_ref());
        on_mesh.or(self.sample.barrier())
    }

    /// Gives a newer wind to each field that follows one.
    fn continue_wind(&mut self, newer: Wind) -> Result<()> {
        let motion = self
            .sample
            .grid
            .as_mut()
            .and_then(|grid| grid.motion.as_mut());
        if let Some(Motion::Steered(Steering { wind, .. })) = motion {
            *wind = wind.continued(newer).into();
            return Ok(());
        }
        let latent = self.specification.latent()?;
        let mut terms = latent.sum.terms.clone();
        for term in &mut terms {
            if let Some(borne) = term.get::<Windborne>() {
                term.component = Arc::new(borne.continued(&newer));
            }
            let Some(Spde {
                equation,
                discretisation,
                ..
            }) = term.get()
            else {
                continue;
            };
            let mut discretisation = discretisation.clone();
            if let Flow::Wind(wind) = &mut discretisation.variation.flow {
                *wind = wind.continued(newer.clone()).into();
                term.component = Arc::new(Spde::new(*equation, discretisation));
            }
        }
        self.specification = Specification::Latent(latent.with_terms(terms));
        Ok(())
    }
}

/// `settings` with the keys of a configuration table in place of its own.
fn merged<T: Serialize + serde::de::DeserializeOwned>(
    settings: &T,
    keys: Option<&toml::Value>,
) -> Result<T> {
    let mut table = toml::Table::try_from(settings).map_err(|cause| input!("{cause}"))?;
    table.extend(
        keys.and_then(toml::Value::as_table)
            .cloned()
            .unwrap_or_default(),
    );
    table.try_into().map_err(|cause| input!("{cause}"))
}
