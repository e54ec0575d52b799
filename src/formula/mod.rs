//! The typed model: what is to be fitted, with whatever is left open to be
//! chosen from the data.

mod field;
mod monitor;
mod options;

use std::sync::Arc;

pub use field::{Field, FieldFamily, Velocity};
pub use monitor::{Checkpoint, Monitor};
pub use options::{GeneratorKind, GeneratorOptions, Mean, Outliers, TimeOptions, Transformation};

use crate::data::{self, Sharing};
use crate::domain::{Domain, Meshing, Plane};
use crate::generator::regional::{Errors, Loadings};
use crate::latent::Component;
use crate::likelihood::{Gaussian, Likelihood};
use crate::parameter::Parameters;
use crate::solver::{Engine, Solver, SolverOptions};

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
    pub(crate) likelihood: Arc<dyn Likelihood>,
    pub(crate) domain: Arc<dyn Domain>,
    pub(crate) mean: Vec<String>,
    pub(crate) transform: Transformation,
    /// Box and Cox's power, unless it is estimated.
    pub(crate) lambda: Option<f64>,
    pub(crate) outliers: Outliers,
    pub(crate) data: data::Options,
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
            likelihood: Arc::new(Gaussian::default()),
            domain: Arc::new(Plane::default()),
            mean: vec![Mean::Intercept.term()],
            transform: Transformation::None,
            lambda: None,
            outliers: Outliers::Flag,
            data: data::Options::default(),
            time: TimeOptions::default(),
            solver: SolverOptions::default(),
            parameters: Parameters::default(),
            fixed: Vec::new(),
            monitor: Monitor::default(),
            checkpoint: None,
        }
    }

    /// The terms of the mean, in place of the intercept.
    pub fn mean(self, terms: impl IntoIterator<Item = Mean>) -> Self {
        Self {
            mean: terms.into_iter().map(|term| term.term()).collect(),
            ..self
        }
    }

    /// Adds a drifting field. The first one's parameters have plain names, and
    /// the second's are `field2.kappa` and so on.
    pub fn field(mut self, field: Field) -> Self {
        self.fields.push(field);
        self
    }

    /// Adds any other component. Its parameters are in the scope of its name,
    /// as `static.sd` is.
    pub fn plus(mut self, component: impl Component) -> Self {
        self.components.push(Arc::new(component));
        self
    }

    /// What a reading is, given the sum.
    pub fn likelihood(self, likelihood: impl Likelihood) -> Self {
        Self {
            likelihood: Arc::new(likelihood),
            ..self
        }
    }

    /// Where the fields live.
    pub fn on(self, domain: impl Domain) -> Self {
        Self {
            domain: Arc::new(domain),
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
        Self { transform, ..self }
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
            monitor: Monitor::new(report),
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

    /// What a fit may leave divided among ranks.
    pub(crate) fn sharing(&self) -> Sharing {
        let in_slabs = self
            .fields
            .first()
            .is_some_and(|field| field.family == FieldFamily::Equation)
            && self.domain.meshing() != Meshing::None
            && !self.has(|component| component.is_static())
            && matches!(self.solver.engine, Engine::Auto | Engine::MatrixFree)
            && self.outliers != Outliers::Downweight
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
