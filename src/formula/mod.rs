//! The typed model: what is to be fitted, with whatever is left open to be
//! chosen from the data.

mod field;
mod monitor;
mod options;
mod priors;

use std::sync::Arc;

pub use field::{Field, FieldFamily, Velocity};
pub use monitor::{Checkpoint, Extent, Monitor, Notice};
pub use options::{
    Baseline, Dynamics, GeneratorKind, GeneratorOptions, Mean, Open, Outliers, TimeOptions, Total,
    Transformation, checked_levels, varying,
};
pub use priors::{Priors, Tail};

use crate::data::{self, Sharing};
use crate::domain::{Domain, Meshing, Plane};
use crate::generator::regional::{Errors, Loadings};
use crate::latent::Component;
use crate::likelihood::{Family, Gaussian, Likelihood, Response};
use crate::mesh::Polygon;
use crate::parameter::Parameters;
use crate::solver::{Engine, LikelihoodKind, Solver, SolverOptions};

/// A model as a sentence: reading ~ likelihood(mean + Σ components), on a
/// domain.
///
/// A [`Config`](crate::Config) is parsed into one of these.
///
/// ```
/// use driftfield::{Data, Field, Formula, Gaussian, Mean, Plane};
/// use driftfield::{StationNoise, Table, Targets};
///
/// let stations = Table::read("examples/data/irish_stations.csv")?;
/// let data = Data::read("examples/data/irish_wind.csv")?.with_stations(stations);
/// let model = Formula::new()
///     .mean([Mean::Stations])
///     .field(Field::drifting())
///     .field(Field::drifting().sharing_flow())
///     .plus(StationNoise::ar1())
///     .likelihood(Gaussian::default())
///     .on(Plane::continuum())
///     .until("1961-06-30")
///     .fit(&data)?;
/// assert_eq!(model.report().fields.len(), 2);
///
/// let forecast = model.by_component().forecast(1, &Targets::Stations)?;
/// assert_eq!(forecast.numbers("mean_field2")?.len(), 12);
/// # Ok::<(), driftfield::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Formula {
    /// The drifting fields, and the other components.
    pub(crate) fields: Vec<Field>,
    pub(crate) components: Vec<Arc<dyn Component>>,
    /// A model that takes the place of those.
    pub(crate) regional: Option<(Loadings, Errors)>,
    pub(crate) generator: Option<GeneratorOptions>,
    pub(crate) baseline: Option<Baseline>,
    /// What is left to the data, if anything is.
    pub(crate) open: Option<Open>,
    /// Whether forecasts are corrected. An automatic model's are, unless this
    /// says otherwise.
    pub(crate) correction: Option<bool>,
    /// Whether a corrected model follows new readings.
    pub(crate) adapts: bool,
    /// The levels that a validation gives the quantiles at.
    pub(crate) quantiles: Vec<f64>,
    pub(crate) likelihood: Arc<dyn Likelihood>,
    /// The likelihood's kind of reading.
    pub(crate) response: Response,
    pub(crate) dynamics: Dynamics,
    pub(crate) priors: Priors,
    pub(crate) domain: Arc<dyn Domain>,
    /// Whether the plane gives way to the sphere where the data need that.
    pub(crate) is_domain_open: bool,
    pub(crate) mean: Vec<String>,
    pub(crate) transform: Transformation,
    /// Whether a bounded quantity may get a curve in the place of a transform, and the one that it got.
    pub(crate) is_transform_open: bool,
    pub(crate) curve: Option<data::Curve>,
    /// Whether a validation scores the sum over the stations too.
    pub(crate) total: Option<Total>,
    /// Whether a validation is part of a comparison, which also wants the asymmetry.
    pub(crate) is_compared: bool,
    /// Box and Cox's power, unless it is estimated.
    pub(crate) lambda: Option<f64>,
    pub(crate) outliers: Outliers,
    /// Whether the readings are divided by the daily envelope of sunlight, unless
    /// that is left to them.
    pub(crate) envelope: Option<bool>,
    pub(crate) data: data::Options,
    /// What informs the readings, beside them.
    pub(crate) sources: data::sources::Sources,
    pub(crate) time: TimeOptions,
    pub(crate) solver: SolverOptions,
    /// Starting values, and the names of those that are held.
    pub(crate) parameters: Parameters,
    pub(crate) fixed: Vec<String>,
    pub(crate) monitor: Monitor,
    pub(crate) checkpoint: Option<Arc<dyn Checkpoint>>,
}

impl Default for Formula {
    fn default() -> Self {
        Self::new()
    }
}

impl Formula {
    /// An intercept and Gaussian noise on the plane, with no components yet.
    pub fn new() -> Self {
        Self {
            fields: Vec::new(),
            components: Vec::new(),
            regional: None,
            generator: None,
            baseline: None,
            open: None,
            correction: None,
            adapts: true,
            quantiles: Vec::new(),
            likelihood: Arc::new(Gaussian::default()),
            response: Response::Gaussian,
            dynamics: Dynamics::Auto,
            priors: Priors::default(),
            domain: Arc::new(Plane::default()),
            is_domain_open: true,
            mean: vec![Mean::Intercept.term()],
            transform: Transformation::None,
            is_transform_open: true,
            curve: None,
            total: None,
            is_compared: false,
            lambda: None,
            outliers: Outliers::SetAside,
            envelope: None,
            data: data::Options::default(),
            sources: Default::default(),
            time: TimeOptions::default(),
            solver: SolverOptions::default(),
            parameters: Parameters::default(),
            fixed: Vec::new(),
            monitor: Monitor::default(),
            checkpoint: None,
        }
    }

    /// Adds a weather model's forecasts, as [`Config::with_guidance`](crate::Config::with_guidance) does.
    pub fn guided_by(mut self, forecasts: data::Data) -> Self {
        self.sources.guidance.push(forecasts);
        self
    }

    /// Adds other readings of the same weather, as [`Config::with_readings`](crate::Config::with_readings) does.
    pub fn with_readings(mut self, others: data::Data) -> Self {
        self.sources.readings.push(others);
        self
    }

    /// Leaves to the data whatever the formula has not named so far, as a
    /// default [`Config`](crate::Config) does: the cycles and the stations'
    /// means, further fields like its one, anisotropy and station noise.
    /// Forecasts are then corrected from the stations' own record.
    ///
    /// That needs fields whose orders and parameters are open.
    /// Otherwise the formula is fitted as it stands.
    ///
    /// ```
    /// use driftfield::{Data, Field, Formula, Table};
    ///
    /// let stations = Table::read("examples/data/irish_stations.csv")?;
    /// let data = Data::read("examples/data/irish_wind.csv")?.with_stations(stations);
    /// let formula = Formula::new().field(Field::drifting()).automatic();
    /// let model = formula.until("1961-06-30").fit(&data)?;
    /// assert!(!model.report().choices.is_empty());
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn automatic(self) -> Self {
        let open = Open {
            mean: self.mean == [Mean::Intercept.term()],
            static_field: true,
            fields: self.fields.len() == 1,
            shared_flow: self.fields.len() == 1,
            anisotropy: self.fields.iter().all(|field| !field.anisotropic),
            station_noise: !self.has(|component| component.is_by_station()),
        };
        Self {
            open: Some(open),
            ..self
        }
    }

    /// Whether forecasts at a fixed network are corrected from the stations'
    /// own record, and those on a grid are calibrated.
    pub fn corrected(self, is_corrected: bool) -> Self {
        Self {
            correction: Some(is_corrected),
            ..self
        }
    }

    /// Whether the flow, the levels and the spread at a fixed network follow new readings, as
    /// they do by default wherever forecasts are corrected.
    pub fn adaptive(self, adapts: bool) -> Self {
        Self { adapts, ..self }
    }

    /// The terms of the mean, in place of the intercept.
    pub fn mean(self, terms: impl IntoIterator<Item = Mean>) -> Self {
        Self {
            mean: terms.into_iter().map(|term| term.term()).collect(),
            open: self.open.map(|open| Open {
                mean: false,
                ..open
            }),
            ..self
        }
    }

    /// Adds a drifting field. The first one's parameters have plain names, and
    /// the second's are `field2.kappa` and so on.
    pub fn field(mut self, field: Field) -> Self {
        self.open = self.open.map(|open| Open {
            fields: false,
            shared_flow: false,
            ..open
        });
        self.fields.push(field);
        self
    }

    /// Adds any other component. Its parameters are in the scope of its name,
    /// as `static.sd` is.
    pub fn plus(mut self, component: impl Component) -> Self {
        if let Some(open) = &mut self.open {
            open.station_noise &= !component.is_by_station();
        }
        self.components.push(Arc::new(component));
        self
    }

    /// What a reading is, given the sum.
    pub fn likelihood(self, likelihood: impl Likelihood) -> Self {
        Self {
            response: likelihood.response(),
            likelihood: Arc::new(likelihood),
            ..self
        }
    }

    /// The kind of reading, such as a count. Any but a Gaussian one is fitted by Laplace's method.
    pub fn response(self, response: Response) -> Self {
        match response {
            Response::Gaussian => self.likelihood(Gaussian::default()),
            _ => self.likelihood(Family {
                response,
                unit: 1.0,
            }),
        }
    }

    /// Adds this column to the sum, with a coefficient of one.
    pub fn offset(mut self, column: &str) -> Self {
        self.data.offset = Some(column.into());
        self
    }

    /// Takes each binomial reading's number of trials from this column.
    pub fn trials(mut self, column: &str) -> Self {
        self.data.trials = Some(column.into());
        self
    }

    /// Puts a field at rest in the place of the drifting one, or insists on that.
    pub fn dynamics(self, dynamics: Dynamics) -> Self {
        Self { dynamics, ..self }
    }

    /// Gives each field's range a penalised-complexity prior.
    pub fn range_prior(mut self, tail: Tail) -> Self {
        self.priors.range = Some(tail);
        self
    }

    /// The same for each field's standard deviation.
    pub fn sd_prior(mut self, tail: Tail) -> Self {
        self.priors.sd = Some(tail);
        self
    }

    /// Where the fields live.
    pub fn on(self, domain: impl Domain) -> Self {
        Self {
            domain: Arc::new(domain),
            is_domain_open: false,
            ..self
        }
    }

    /// Models the readings on this scale.
    ///
    /// ```
    /// use driftfield::{Field, Formula, Transformation};
    ///
    /// let formula = Formula::new()
    ///     .field(Field::drifting())
    ///     .value("rain")
    ///     .transform(Transformation::Sqrt);
    /// ```
    pub fn transform(self, transform: Transformation) -> Self {
        Self {
            transform,
            is_transform_open: false,
            ..self
        }
    }

    /// Takes the readings from this column, and not from `value`.
    pub fn value(mut self, column: &str) -> Self {
        self.data.value = Some(column.into());
        self
    }

    /// Leaves out the data before this time, which is written as theirs are.
    ///
    /// ```
    /// use driftfield::{Field, Formula, Mean, Plane, Transformation};
    ///
    /// # use driftfield::{Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// let model = Formula::new()
    ///     .field(Field::drifting().orders(0, 2.0))
    ///     .mean([Mean::Stations])
    ///     .transform(Transformation::Sqrt)
    ///     .on(Plane::continuum())
    ///     .since("1961-01-11")
    ///     .until("1961-01-20")
    ///     .fit(&data)?;
    /// assert_eq!(model.report().steps, 10);
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn since(mut self, time: &str) -> Self {
        self.data.from = Some(time.into());
        self
    }

    /// Leaves out the data after this time.
    pub fn until(mut self, time: &str) -> Self {
        self.data.until = Some(time.into());
        self
    }

    /// Starts the search for a parameter at this value.
    pub fn start(mut self, name: &str, value: &[f64]) -> Self {
        self.parameters.set(name, value);
        self
    }

    /// Holds a parameter at this value.
    ///
    /// ```
    /// use driftfield::{Field, Formula, Plane, Scalar};
    ///
    /// # use driftfield::{Data, Table};
    /// # let stations = Table::read("examples/data/irish_stations.csv")?;
    /// # let data = Data::read("examples/data/irish_wind.csv")?;
    /// # let data = data.with_stations(stations);
    /// let model = Formula::new()
    ///     .field(Field::drifting().orders(0, 2.0))
    ///     .on(Plane::continuum())
    ///     .until("1961-01-20")
    ///     .start("kappa", &[0.002])
    ///     .fix("noise_sd", &[1.3])
    ///     .fit(&data)?;
    /// let noise = model.report().parameters.read(Scalar("noise_sd"))?;
    /// assert!((noise - 1.3).abs() < 1e-9);
    /// # Ok::<(), driftfield::Error>(())
    /// ```
    pub fn fix(mut self, name: &str, value: &[f64]) -> Self {
        self.fixed.push(name.into());
        self.start(name, value)
    }

    /// Limits the solvers that the plan may choose.
    ///
    /// ```
    /// use driftfield::{Engine, Field, Formula};
    ///
    /// let formula = Formula::new()
    ///     .field(Field::drifting())
    ///     .engine(Engine::MatrixFree)
    ///     .seed(7);
    /// ```
    pub fn engine(mut self, engine: Engine) -> Self {
        self.solver.engine = engine;
        self
    }

    /// Lets this solver offer itself beside the library's own.
    pub fn solver(mut self, solver: impl Solver + 'static) -> Self {
        self.solver.solvers.push(Arc::new(solver));
        self
    }

    /// The seed of simulations, and of any solver that samples.
    pub fn seed(mut self, seed: u64) -> Self {
        self.solver.seed = seed;
        self
    }

    /// Calls `report` with a line of progress now and then. Returning `false`
    /// stops the work.
    ///
    /// ```
    /// use driftfield::{Field, Formula};
    ///
    /// let formula = Formula::new().field(Field::drifting()).monitor(|line| {
    ///     eprintln!("{line}");
    ///     true
    /// });
    /// ```
    pub fn monitor(self, report: impl Fn(&str) -> bool + Send + Sync + 'static) -> Self {
        Self {
            monitor: Monitor::of_messages(report),
            ..self
        }
    }

    pub(crate) fn is_fixed(&self, name: &str) -> bool {
        self.fixed
            .iter()
            .any(|fixed| fixed == "all" || fixed == name)
    }

    pub(crate) fn has(&self, property: impl Fn(&dyn Component) -> bool) -> bool {
        self.components
            .iter()
            .any(|component| property(&**component))
    }

    /// Whether it expects several variables.
    pub(crate) fn is_multivariate(&self) -> bool {
        self.generator
            .as_ref()
            .is_some_and(|generator| generator.kind == GeneratorKind::Weather)
            || self.fields.iter().any(|field| {
                matches!(
                    field.family,
                    FieldFamily::Gneiting {
                        multivariate: true,
                        ..
                    }
                )
            })
            || self.has(|component| component.variables() > 1)
    }

    /// The first kind of flow that a field names, and that has a property.
    pub(crate) fn flow(&self, property: impl Fn(Velocity) -> bool) -> Option<Velocity> {
        self.fields
            .iter()
            .filter_map(|field| {
                field
                    .velocity
                    .or(field.wind.as_ref().map(|_| Velocity::Wind))
            })
            .find(|&own| property(own))
    }

    /// Whether Laplace's method can take its covariance by Vecchia's factor. That
    /// needs drifting fields alone.
    pub(crate) fn allows_vecchia(&self) -> bool {
        !self.response.is_gaussian()
            && self.components.is_empty()
            && matches!(self.dynamics, Dynamics::Auto | Dynamics::Drifting)
            && self.mean.iter().all(|term| varying(term).is_none())
    }

    /// The parts of the barrier, which its fields share.
    pub(crate) fn barrier(&self) -> Option<&[Polygon]> {
        self.fields.first()?.barrier.as_deref()
    }

    /// Whether it needs Laplace's method, or a field at rest on a mesh.
    pub(crate) fn is_generalised(&self) -> bool {
        !self.response.is_gaussian()
            || matches!(
                self.dynamics,
                Dynamics::Independent | Dynamics::Autoregressive
            )
            || self.mean.iter().any(|term| varying(term).is_some())
    }

    /// Whether a network's or a grid's automatic model may take it.
    pub(crate) fn is_automatic(&self) -> bool {
        self.is_open() && !self.is_generalised()
    }

    /// Whether its fields obey the equation, and the data are to choose their kind of flow.
    pub(crate) fn is_flow_open(&self) -> bool {
        self.fields
            .iter()
            .all(|field| field.velocity.is_none() && field.family == FieldFamily::Equation)
    }

    /// Whether its readings need lie on no regular axis of time.
    pub(crate) fn takes_any_times(&self) -> bool {
        self.is_of_sensors()
            && self.baseline != Some(Baseline::Autoregression)
            && !self.is_generalised()
            && !self.is_multivariate()
            && self.solver.engine != Engine::Sequential
            && !matches!(
                self.solver.likelihood,
                LikelihoodKind::Conditional | LikelihoodKind::Pairwise
            )
    }

    /// Whether it leaves the choice of its components to the data. A field's parameters have
    /// their meaning only under its orders, so giving one settles those. The noise's do not.
    pub(crate) fn is_open(&self) -> bool {
        let given = self.parameters.iter().map(|entry| entry.0);
        let mut named = given.chain(self.fixed.iter().map(String::as_str));
        self.open.is_some()
            && named.all(|name| self.is_of_likelihood(name))
            && self.fields.iter().all(|field| field.is_open())
    }

    fn is_of_likelihood(&self, name: &str) -> bool {
        self.likelihood.names().iter().any(|own| own == name)
    }

    /// Whether its readings are a Gaussian field's at scattered places. A grid has
    /// no sensors, and the other families have margins of their own.
    pub(crate) fn is_of_sensors(&self) -> bool {
        self.generator.is_none()
            && self.regional.is_none()
            && !self.solver.is_spectral()
            && self.response.is_gaussian()
    }

    pub(crate) fn seeks_faults(&self) -> bool {
        self.is_of_sensors() && self.outliers != Outliers::Ignore
    }

    /// A user who gives parameters has the readings' own scale in mind.
    pub(crate) fn seeks_envelope(&self) -> bool {
        let is_open = self.open.is_some() && self.parameters.iter().next().is_none();
        self.is_of_sensors()
            && self.transform == Transformation::None
            && self.data.offset.is_none()
            && self.envelope.unwrap_or(is_open)
    }

    /// Whether several variables could share its fields.
    pub(crate) fn takes_several_variables(&self) -> bool {
        let is_equation = self
            .fields
            .iter()
            .all(|field| field.family == FieldFamily::Equation);
        self.is_of_sensors()
            && self.is_automatic()
            && is_equation
            && self.transform == Transformation::None
    }

    pub(crate) fn seeks_bounds(&self) -> bool {
        self.is_of_sensors() && self.is_open()
    }

    /// Coefficients, an offset, error variances and priors all have their meaning on the readings' own scale.
    pub(crate) fn seeks_curve(&self) -> bool {
        self.is_transform_open
            && self.open.is_some_and(|open| open.mean)
            && self.parameters.iter().next().is_none()
            && self.priors.is_empty()
            && self.data.offset.is_none()
            && self.data.error_variance.is_none()
    }

    /// What a fit may leave divided among ranks.
    pub(crate) fn sharing(&self) -> Sharing {
        let in_slabs = self
            .fields
            .first()
            .is_some_and(|field| field.family == FieldFamily::Equation)
            && self.domain.meshing() != Meshing::None
            && !self.solver.is_conditional()
            && !self.is_generalised()
            && self.flow(Velocity::is_optical).is_none()
            && !self.has(|component| component.is_static())
            && matches!(self.solver.engine, Engine::Auto | Engine::MatrixFree)
            && self.data.variable.is_none();
        if !in_slabs {
            Sharing::None
        } else if self.has(|component| component.is_by_station())
            || self.mean.contains(&Mean::Stations.term())
        {
            Sharing::Rows
        } else {
            Sharing::Places
        }
    }
}
