//! What a fit tells its user.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::{Gls, Health, Specification, Trend};
use crate::data::Record;
use crate::error::{Concern, Result, Warning};
use crate::faults::{self, Fault};
use crate::mesh::sphere;
use crate::parameter::{Parameters, Scales, local_name};
use crate::text::printable;

/// The result of a fit. It serialises to the JSON that `driftfield fit --json`
/// prints.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Report {
    /// The log-likelihood of the data as given, with the mean at its estimate.
    pub loglik: f64,
    /// Its Monte Carlo standard error, for an engine that samples.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub loglik_se: Option<f64>,
    /// The kind of likelihood: `exact`, `monte-carlo`, `conditional`,
    /// `laplace`, `whittle`, `vecchia` or `pairwise`. The second estimates the first, with
    /// `loglik_se`.
    /// Values of the other kinds cannot be compared with them.
    pub likelihood: String,
    /// The steps before each that a conditional or Whittle likelihood looks
    /// back.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lags: Option<usize>,
    /// The number of parameters and coefficients that were estimated. A
    /// penalised spline counts for less than its size.
    pub degrees_of_freedom: f64,
    /// Akaike's criterion, unless the likelihood is Vecchia's, Whittle's or
    /// pairwise.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub aic: Option<f64>,
    /// Schwarz's criterion, likewise.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bic: Option<f64>,
    /// The composite likelihood information criterion, for a pairwise fit. It
    /// ranks fits to the same pairs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub clic: Option<f64>,
    /// The number of pairs in a pairwise likelihood.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pairs: Option<u64>,
    /// For each spline, the degrees of freedom that its penalty leaves it.
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    pub smoothing: IndexMap<String, f64>,
    /// What the entries of a parameter's list stand for: the variables or, in
    /// the regional family, the stations.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub components: Vec<String>,
    /// Whether the search reached a maximum.
    pub converged: bool,
    /// The parameters, free and fixed. Those of the first field have plain
    /// names, and the others have a scope.
    pub parameters: Parameters,
    /// The standard errors of the free parameters.
    pub standard_errors: Parameters,
    /// The derivative of `loglik` in each parameter, if it was asked for.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gradient: Option<Parameters>,
    /// The coefficients of the mean, by term.
    pub coefficients: IndexMap<String, f64>,
    /// Their standard errors.
    pub coefficient_errors: IndexMap<String, f64>,
    /// The first field in physical terms. Unless its parameters were given, it
    /// is the one that changes most in a step. After an update, it is as it now stands.
    pub derived: Derived,
    /// Each drifting field.
    pub fields: Vec<FieldReport>,
    /// The family and its discretisation, under the keys of the configuration's
    /// `[model]` table.
    pub model: serde_json::Map<String, serde_json::Value>,
    /// What was chosen from the data and why, in plain words.
    pub choices: Vec<String>,
    /// The engine, as `solver.engine` names it.
    pub engine: String,
    /// The form that the engine took, in words.
    pub method: String,
    /// The number of observations.
    pub observations: usize,
    /// The number of steps from the first observation to the last, summed over
    /// replicates.
    pub steps: usize,
    /// The number of independent replicates.
    pub replicates: usize,
    /// The number of likelihoods that the search evaluated.
    pub evaluations: usize,
    /// The checks that failed, each as `name: what to do`.
    pub warnings: Vec<String>,
    /// The stations that have a fault, beyond single readings.
    pub faulty_sensors: Vec<String>,
    /// The number of suspect readings.
    pub outliers: usize,
    /// Each fault, with its times.
    pub faults: Vec<Fault>,
    /// After an update, how the model fares.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub health: Option<Health>,
    /// What each column of the data was taken for.
    pub reading: Vec<String>,
    /// What was snapped, merged, left out or revised.
    pub notes: Vec<String>,
}

/// One of a model's drifting fields.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct FieldReport {
    /// `field1`, `field2` and so on, or a component's own name.
    pub name: String,
    /// Its parameters, without their scope.
    pub parameters: Parameters,
    /// The standard errors of the free ones.
    pub standard_errors: Parameters,
    /// It in physical terms.
    pub derived: Derived,
    /// Its share of the variance of all the fields.
    pub share: f64,
    /// Its share of the variance of their change over one step.
    pub step_share: f64,
    /// Its family and its discretisation.
    pub model: serde_json::Value,
}

impl FieldReport {
    /// Its shares, in words.
    pub(crate) fn shares(&self) -> String {
        let [variance, change] = [self.share, self.step_share].map(|share| 100.0 * share);
        match self.derived.is_map {
            true => format!("{variance:.0}% of the fields' variance"),
            false => format!(
                "{variance:.0}% of the fields' variance, and {change:.0}% of their change in a step"
            ),
        }
    }
}

/// The field in the data's units: kilometres for longitudes, and `time_unit`
/// for dates.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Derived {
    /// The distance at which the correlation is about 0.13. A field too rough
    /// to have a variance has none.
    pub range: Option<f64>,
    /// The field's standard deviation, on the transformed scale if there is
    /// one.
    pub sd: Option<f64>,
    /// East and north amid the data. They are the true ones if the data say where they are.
    pub velocity: [f64; 2],
    /// The same in metres a second, for dates and a known unit of length.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub velocity_m_s: Option<[f64; 2]>,
    /// The length of `velocity`.
    pub speed: f64,
    /// Where the field moves to, in degrees clockwise from north.
    pub direction: f64,
    /// The time in which the largest features, followed as they drift, fade by
    /// a factor of e.
    pub decay_time: f64,
    /// Whether the readings are of one time, and so say nothing of a flow or a decay.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_map: bool,
    /// The length of a step.
    pub step: f64,
    /// The unit of length.
    pub length_unit: String,
    /// The unit of time.
    pub time_unit: String,
    /// How well the data tell these.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub intervals: Option<Intervals>,
    /// On the sphere, the solid rotation that is nearest to the flow.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rotation: Option<Rotation>,
}

/// A flow on the sphere, as a turn about an axis.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Rotation {
    /// The longitude and the latitude of the pole that it is anticlockwise about.
    pub axis: [f64; 2],
    /// In degrees for each unit of time.
    pub rate: f64,
    /// The longitude and the latitude of the place that [`Derived::velocity`] is of.
    pub centre: [f64; 2],
}

/// The 5% and the 95% quantile of each derived quantity, under the posterior of the parameters.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Intervals {
    /// Those of the range.
    pub range: [f64; 2],
    /// Those of the standard deviation.
    pub sd: [f64; 2],
    /// Those of the decay time.
    pub decay_time: [f64; 2],
    /// Those of the velocity to the east, and then to the north.
    pub velocity: [[f64; 2]; 2],
    /// Those of the speed.
    pub speed: [f64; 2],
    /// From the first direction clockwise to the second. They may lie outside 0 to 360.
    pub direction: [f64; 2],
}

impl Derived {
    /// A model with no field has no range, and is at rest.
    pub(crate) fn new(field: Option<Scales>, record: &Record) -> Self {
        let field = field.unwrap_or(Scales {
            has_variance: false,
            decay: 0.0,
            ..Scales::at_rest(0.0)
        });
        let mut derived = Self {
            range: field.has_variance.then_some(field.range),
            sd: field.has_variance.then_some(field.sd),
            decay_time: field.decay,
            step: record.clock.step(),
            length_unit: record.frame.unit().into(),
            time_unit: record.clock.unit().0.into(),
            ..Self::default()
        };
        derived.set_velocity(field.velocity, record);
        let frame = &record.frame;
        let axis = field
            .rotation()
            .try_normalize(0.0)
            .filter(|_| frame.is_spherical);
        derived.rotation = axis.zip(frame.centre).map(|(axis, centre)| Rotation {
            axis: frame.unproject(sphere::point(axis)),
            rate: field.rotation().norm().to_degrees(),
            centre,
        });
        derived
    }

    /// From a velocity on the plane.
    pub(crate) fn set_velocity(&mut self, velocity: [f64; 2], record: &Record) {
        let velocity @ [east, north] = record.frame.central_compass(velocity);
        let units = record.frame.metres().zip(record.clock.unit().1);
        self.velocity = velocity;
        self.velocity_m_s = units.map(|(metres, seconds)| velocity.map(|v| metres * v / seconds));
        self.speed = east.hypot(north);
        self.direction = east.atan2(north).to_degrees().rem_euclid(360.0);
    }
}

impl Report {
    pub(crate) fn warn(&mut self, warnings: impl IntoIterator<Item = Warning>) {
        self.warnings.extend(
            warnings
                .into_iter()
                .map(|Warning { check, message }| format!("{check}: {}", printable(&message))),
        );
    }

    /// Takes back any warnings of these checks.
    pub(crate) fn withdraw(&mut self, checks: &[Concern]) {
        self.warnings
            .retain(|warning| !checks.iter().any(|check| check.names(warning)));
    }

    /// Makes it the report of readings at one time.
    pub(crate) fn set_map(&mut self) {
        let fields = self.fields.iter_mut().map(|field| &mut field.derived);
        for derived in fields.chain([&mut self.derived]) {
            (derived.is_map, derived.decay_time) = (true, 0.0);
        }
        self.model
            .retain(|key, _| !["shared_flow", "dynamics"].contains(&key.as_str()));
    }

    /// The parameters that mean something to a reader. A map has no use for those of time.
    pub(crate) fn shown_parameters(&self) -> impl Iterator<Item = (&str, &[f64])> {
        let is_shown = |own: &(&str, &[f64])| {
            !self.derived.is_map || !["c", "gamma", "decay"].contains(&local_name(own.0))
        };
        self.parameters.iter().filter(is_shown)
    }

    /// Lists some faults, and returns the warnings of them.
    pub(crate) fn add_faults(&mut self, faults: Vec<Fault>) -> Vec<Warning> {
        let warnings = faults::warnings(&faults);
        self.outliers += faults.iter().map(|fault| fault.readings).sum::<usize>();
        self.faulty_sensors.extend(faults::sensors(&faults));
        self.faulty_sensors.sort();
        self.faulty_sensors.dedup();
        self.faults.extend(faults);
        warnings
    }

    /// Sets `fields` from the parameters.
    pub(crate) fn set_fields(
        &mut self,
        specification: &Specification,
        record: &Record,
    ) -> Result<()> {
        let Specification::Latent(latent) = specification else {
            return Ok(());
        };
        let at = &self.parameters;
        let mut fields = Vec::new();
        for term in latent
            .sum
            .terms
            .iter()
            .filter(|term| !term.component.is_static())
        {
            let Some(scales) = term.scales(at)? else {
                continue;
            };
            // One field has all of the variance, and needs no covariance to
            // tell.
            let [share, step_share] = if latent
                .dynamic
                .terms
                .iter()
                .filter(|term| !term.is_map())
                .count()
                > 1
            {
                latent.variances(term, at)?
            } else {
                [1.0; 2]
            };
            fields.push(FieldReport {
                name: term.name.clone(),
                parameters: latent.own(term, at),
                standard_errors: latent.own(term, &self.standard_errors),
                derived: Derived::new(Some(scales), record),
                share: share.max(f64::MIN_POSITIVE),
                step_share: step_share.max(f64::MIN_POSITIVE),
                model: term.component.choices(),
            });
        }
        let variance: f64 = fields.iter().map(|field| field.share).sum();
        let change: f64 = fields.iter().map(|field| field.step_share).sum();
        for field in &mut fields {
            field.share /= variance;
            field.step_share /= change;
        }
        self.fields = fields;
        Ok(())
    }

    /// Sets AIC and BIC from the log-likelihood, if it is of a kind that has
    /// them.
    pub(crate) fn set_criteria(&mut self) {
        let criterion = |price: f64| {
            ["exact", "monte-carlo", "conditional", "laplace"]
                .contains(&self.likelihood.as_str())
                .then_some(price * self.degrees_of_freedom - 2.0 * self.loglik)
        };
        (self.aic, self.bic) = (criterion(2.0), criterion((self.observations as f64).ln()));
    }

    pub(crate) fn set_coefficients(&mut self, trend: &Trend, gls: &Gls) {
        let root = trend.basis() * gls.root.subrows(0, trend.count());
        self.coefficients = trend
            .names
            .iter()
            .cloned()
            .zip(trend.coefficients(gls.coefficients().as_ref()))
            .collect();
        self.coefficient_errors = trend
            .names
            .iter()
            .enumerate()
            .map(|(k, name)| (name.clone(), root.row(k).norm_l2()))
            .collect();
    }
}
