//! What a fit tells its user, as JSON and as text.

use std::fmt;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::{Gls, Trend};
use crate::data::Record;
use crate::family::{Parametric, Warning};
use crate::parameters::Parameters;

/// The result of a fit. It serialises to the JSON that `driftfield fit --json` prints.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Report {
    /// The log-likelihood of the data as given, with the mean at its estimate.
    pub loglik: f64,
    /// Its Monte Carlo standard error, for an engine that samples.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub loglik_se: Option<f64>,
    /// The kind of likelihood: `exact`, `vecchia` or `pairwise`. Values of different kinds cannot be compared.
    pub likelihood: String,
    /// The number of parameters and coefficients that were estimated. A penalised spline counts for less than its size.
    pub degrees_of_freedom: f64,
    /// Akaike's criterion, for an exact likelihood.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub aic: Option<f64>,
    /// Schwarz's criterion, for an exact likelihood.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bic: Option<f64>,
    /// The composite likelihood information criterion, for a pairwise fit. It ranks fits to the same pairs.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub clic: Option<f64>,
    /// The number of pairs in a pairwise likelihood.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub pairs: Option<u64>,
    /// For each spline, the degrees of freedom that its penalty leaves it.
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    pub smoothing: IndexMap<String, f64>,
    /// What the entries of a parameter's list stand for: the variables or, in the regional family, the stations.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub components: Vec<String>,
    /// Whether the search reached a maximum.
    pub converged: bool,
    /// The parameters, free and fixed.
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
    /// The field in physical terms.
    pub derived: Derived,
    /// The family and its discretisation, under the keys of the configuration's `[model]` table.
    pub model: serde_json::Map<String, serde_json::Value>,
    /// The engine, as `solver.engine` names it.
    pub engine: String,
    /// The form that the engine took, in words.
    pub method: String,
    /// The number of observations.
    pub observations: usize,
    /// The number of steps from the first observation to the last, summed over replicates.
    pub steps: usize,
    /// The number of independent replicates.
    pub replicates: usize,
    /// The number of likelihoods that the search evaluated.
    pub evaluations: usize,
    /// The checks that failed, each as `name: what to do`.
    pub warnings: Vec<String>,
    /// The stations whose readings often disagree with their neighbours'.
    pub faulty_sensors: Vec<String>,
    /// The number of readings that are far from what the others predict.
    pub outliers: usize,
    /// What was snapped, merged, left out or revised.
    pub notes: Vec<String>,
}

/// The field in the data's units: kilometres for longitudes, and `time_unit` for dates.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Derived {
    /// The distance at which the correlation is about 0.13. A field too rough to have a variance has none.
    pub range: Option<f64>,
    /// The field's standard deviation, on the transformed scale if there is one.
    pub sd: Option<f64>,
    /// East and north.
    pub velocity: [f64; 2],
    /// The same in metres a second, for longitudes with dates.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub velocity_m_s: Option<[f64; 2]>,
    /// The length of `velocity`.
    pub speed: f64,
    /// Where the field moves to, in degrees clockwise from north.
    pub direction: f64,
    /// The time in which the largest features, followed as they drift, fade by a factor of e.
    pub decay_time: f64,
    /// The length of a step.
    pub step: f64,
    /// The unit of length.
    pub length_unit: String,
    /// The unit of time.
    pub time_unit: String,
}

impl Derived {
    pub(crate) fn new(family: &dyn Parametric, at: &Parameters, record: &Record) -> Self {
        let (field, (time_unit, seconds)) = (family.character(at), record.clock.unit());
        Self {
            range: family.has_variance().then_some(field.range),
            sd: family.has_variance().then_some(field.sd),
            velocity: field.velocity,
            velocity_m_s: record
                .frame
                .centre
                .and(seconds)
                .map(|seconds| field.velocity.map(|v| 1000.0 * v / seconds)),
            speed: field.speed(),
            direction: field.velocity[0].atan2(field.velocity[1]).to_degrees().rem_euclid(360.0),
            decay_time: field.decay,
            step: record.clock.step(),
            length_unit: record.frame.unit().into(),
            time_unit: time_unit.into(),
        }
    }
}

impl Report {
    pub(crate) fn warn(&mut self, warnings: impl IntoIterator<Item = Warning>) {
        self.warnings
            .extend(warnings.into_iter().map(|Warning { check, message }| format!("{check}: {message}")));
    }

    /// Sets AIC and BIC from the log-likelihood, if it is exact.
    pub(crate) fn set_criteria(&mut self) {
        let criterion = |price: f64| {
            (self.likelihood == "exact").then_some(price * self.degrees_of_freedom - 2.0 * self.loglik)
        };
        (self.aic, self.bic) = (criterion(2.0), criterion((self.observations as f64).ln()));
    }

    pub(crate) fn set_coefficients(&mut self, trend: &Trend, gls: &Gls) {
        let covariance = trend.basis() * &gls.covariance * trend.basis().transpose();
        self.coefficients =
            trend.names.iter().cloned().zip(trend.coefficients(gls.coefficients().as_ref())).collect();
        self.coefficient_errors = trend
            .names
            .iter()
            .enumerate()
            .map(|(k, name)| (name.clone(), covariance[(k, k)].sqrt()))
            .collect();
    }
}

/// A number to four significant digits.
pub fn short(number: f64) -> String {
    match number.abs() {
        0.0 => "0".into(),
        size if (1e-3..1e6).contains(&size) => {
            format!("{number:.*}", (3.0 - size.log10().floor()).max(0.0) as usize)
        }
        _ => format!("{number:.3e}"),
    }
}

/// Some numbers in a line. Of a long list, only the first are shown.
pub fn listed(values: &[f64]) -> String {
    let shown: Vec<String> =
        values.iter().take(if values.len() > 9 { 3 } else { 9 }).map(|&value| short(value)).collect();
    shown.join(", ")
        + &if shown.len() < values.len() { format!(", ... ({})", values.len()) } else { String::new() }
}

impl fmt::Display for Derived {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { length_unit: length, time_unit: time, .. } = self;
        match self.range.zip(self.sd) {
            Some((range, sd)) => {
                writeln!(f, "  range        {} {length}\n  sd           {}", short(range), short(sd))?
            }
            None => writeln!(
                f,
                "  range, sd    none: the field is too rough to have them, or they differ by station"
            )?,
        }
        writeln!(f, "  decay time   {} {time}s", short(self.decay_time))?;
        if self.speed > 0.0 {
            let metric = self
                .velocity_m_s
                .map_or(String::new(), |[east, north]| format!(" ({} m/s)", short(east.hypot(north))));
            let points =
                ["north", "north-east", "east", "south-east", "south", "south-west", "west", "north-west"];
            writeln!(f, "  speed        {} {length} per {time}{metric}", short(self.speed))?;
            writeln!(
                f,
                "  direction    towards {:.0}° ({})",
                self.direction,
                points[(self.direction / 45.0).round() as usize % 8]
            )?;
        }
        Ok(())
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let replicates =
            if self.replicates > 1 { format!(" in {} replicates", self.replicates) } else { String::new() };
        let Derived { step, time_unit, .. } = &self.derived;
        let plural = if *step == 1.0 { "" } else { "s" };
        let outliers =
            if self.outliers > 0 { format!(", outliers: {}", self.outliers) } else { String::new() };
        writeln!(
            f,
            "Data     {} observations, {} steps of {step} {time_unit}{plural}{replicates}{outliers}",
            self.observations, self.steps
        )?;
        let choices: Vec<String> = self
            .model
            .iter()
            .flat_map(|(key, value)| {
                value.as_object().map_or(vec![(key, value)], |parts| parts.iter().collect())
            })
            .map(|(key, value)| match value.as_f64().filter(|number| number.to_string().len() > 8) {
                Some(number) => format!("{key} {}", short(number)),
                None => format!("{key} {}", value.to_string().replace('"', "")),
            })
            .collect();
        writeln!(f, "Model    {}\nEngine   {} ({})", choices.join(", "), self.engine, self.method)?;
        let error = self.loglik_se.map_or(String::new(), |error| format!(" ± {error:.2}"));
        let outcome = match (self.evaluations, self.converged) {
            (0, _) => "at the given parameters".into(),
            (count, true) => format!("converged in {count} evaluations"),
            (count, false) => format!("NOT converged after {count} evaluations"),
        };
        let kind = if self.pairs.is_some() { "pairwise " } else { "" };
        writeln!(f, "Fit      {kind}log-likelihood {:.4}{error}, {outcome}", self.loglik)?;
        let criteria = [("AIC", self.aic), ("BIC", self.bic), ("CLIC", self.clic)].into_iter();
        let criteria = criteria.filter_map(|(name, value)| Some(format!("{name} {:.1}", value?)));
        let splines = self
            .smoothing
            .iter()
            .map(|(name, freedom)| format!("{name} has {freedom:.1} degrees of freedom"));
        if self.evaluations > 0 && self.likelihood != "vecchia" {
            writeln!(f, "         {}", criteria.chain(splines).collect::<Vec<_>>().join(", "))?;
        }
        if !self.components.is_empty() {
            writeln!(f, "Lists    in the order {}", self.components.join(", "))?;
        }
        writeln!(f, "\nField\n{}", self.derived)?;

        let width = self
            .parameters
            .iter()
            .map(|entry| entry.0)
            .chain(self.coefficients.keys().map(String::as_str))
            .map(str::len)
            .fold(9, usize::max);
        let third = if self.gradient.is_some() { "Gradient" } else { "Standard error" };
        let wide = self.parameters.iter().map(|entry| listed(entry.1).len() + 1).fold(22, usize::max);
        writeln!(f, "{:width$}    {:wide$} {third}", "Parameter", "Value")?;
        for (name, values) in self.parameters.iter() {
            let beside = self
                .gradient
                .as_ref()
                .unwrap_or(&self.standard_errors)
                .get(name)
                .map_or("fixed".into(), listed);
            writeln!(f, "  {name:width$}  {:wide$} {beside}", listed(values))?;
        }
        for ((name, &value), &error) in self.coefficients.iter().zip(self.coefficient_errors.values()) {
            writeln!(
                f,
                "  {name:width$}  {:wide$} {}",
                short(value),
                if self.gradient.is_some() { String::new() } else { short(error) }
            )?;
        }
        if self.warnings.is_empty() && self.evaluations > 0 {
            writeln!(f, "\nAll checks passed.")?;
        }
        self.warnings.iter().try_for_each(|warning| writeln!(f, "\nWarning, {warning}"))
    }
}
