//! A specification as the model file holds it, in this version and in the
//! earlier ones.

use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{LatentModel, Specification};
use crate::domain::{Domain, Plane, Sphere};
use crate::error::{Error, Result, input};
use crate::formula::Formula;
use crate::generator::exceedance::Exceedance;
use crate::generator::regional::Regional;
use crate::generator::weather::Weather;
use crate::latent::{
    Component, Continuum, Gneiting, Matern, Spde, StaticField, StationNoise, Sum, Term, Windborne,
};
use crate::likelihood::{Family, Gaussian, Likelihood};

type Restore = fn(Value) -> Result<Arc<dyn Component>>;

/// The library's own components, by [`Component::name`].
const COMPONENTS: [(&str, Restore); 8] = [
    ("windborne", component::<Windborne>),
    ("matern", component::<Matern>),
    ("spde", component::<Spde>),
    ("continuum", component::<Continuum>),
    ("gneiting", component::<Gneiting>),
    ("regional", component::<Regional>),
    ("static", component::<StaticField>),
    ("station_noise", component::<StationNoise>),
];

fn parsed<T: DeserializeOwned>(settings: Value) -> Result<T> {
    serde_json::from_value(settings).map_err(|cause| {
        input!(
            "the model file is damaged ({cause}): restore it from a copy, or \
             fit again"
        )
    })
}

fn component<C: Component + DeserializeOwned>(settings: Value) -> Result<Arc<dyn Component>> {
    Ok(Arc::new(parsed::<C>(settings)?))
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Stored {
    Sum(StoredSum),
    Weather(Weather),
    Exceedance(Exceedance),
    /// Versions 1 and 2 had one field, with any station noise as a flag among
    /// its settings.
    Spde(Value),
    Continuum(Value),
    Gneiting(Value),
    Regional(Value),
}

#[derive(Serialize, Deserialize)]
pub struct StoredSum {
    step: f64,
    domain: String,
    likelihood: String,
    /// The settings of a Gaussian likelihood.
    gaussian: Option<Gaussian>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    family: Option<Family>,
    terms: Vec<StoredTerm>,
}

#[derive(Serialize, Deserialize)]
struct StoredTerm {
    kind: String,
    is_field: bool,
    shares_flow: bool,
    settings: Value,
}

impl From<Specification> for Stored {
    fn from(specification: Specification) -> Self {
        let LatentModel {
            sum, likelihood, ..
        } = match specification {
            Specification::Latent(latent) => latent,
            Specification::Weather(family) => return Self::Weather(family),
            Specification::Exceedance(family) => {
                return Self::Exceedance(family);
            }
        };
        let term = |term: Term| StoredTerm {
            // A map on a mesh is named after its use.
            kind: term
                .get::<Matern>()
                .map_or(term.component.name(), |_| "matern")
                .into(),
            is_field: term.is_field,
            shares_flow: term.shares_flow,
            settings: term.component.settings(),
        };
        Self::Sum(StoredSum {
            step: sum.step,
            domain: sum.domain.name().into(),
            likelihood: likelihood.name().into(),
            gaussian: (&*likelihood as &dyn std::any::Any).downcast_ref().copied(),
            family: Family::of(&*likelihood),
            terms: sum.terms.into_iter().map(term).collect(),
        })
    }
}

impl TryFrom<Stored> for Specification {
    type Error = Error;

    fn try_from(stored: Stored) -> Result<Self> {
        stored.restore(&Formula::new())
    }
}

impl Stored {
    /// A sum of no components.
    pub fn empty() -> Self {
        let formula = Formula::new();
        Specification::Latent(LatentModel::new(
            Sum::new(Vec::new(), 1.0, formula.domain),
            formula.likelihood,
        ))
        .into()
    }

    /// What the library does not know is taken from the formula, by name.
    pub fn restore(self, formula: &Formula) -> Result<Specification> {
        let sum = match self {
            Self::Weather(family) => return Ok(Specification::Weather(family)),
            Self::Exceedance(family) => {
                return Ok(Specification::Exceedance(family));
            }
            Self::Sum(sum) => sum,
            Self::Spde(settings) => StoredSum::migrated("spde", settings)?,
            Self::Continuum(settings) => StoredSum::migrated("continuum", settings)?,
            Self::Gneiting(settings) => StoredSum::migrated("gneiting", settings)?,
            Self::Regional(settings) => StoredSum::migrated("regional", settings)?,
        };
        sum.restore(formula).map(Specification::Latent)
    }
}

impl StoredSum {
    /// The sum that a family of version 1 or 2 stood for. Its parameters keep
    /// their names.
    fn migrated(kind: &str, settings: Value) -> Result<Self> {
        let flags = settings.get("equation").unwrap_or(&settings);
        let step = parsed(flags["step"].clone())?;
        let variables = flags["spreads"]
            .as_array()
            .map_or(1, |spreads| spreads.len().max(1));
        let station_noise = (flags["station_noise"] == true).then(|| StoredTerm {
            kind: "station_noise".into(),
            is_field: false,
            shares_flow: false,
            settings: json!(StationNoise { variables }),
        });
        let gaussian = if kind == "regional" {
            parsed::<Regional>(settings.clone())?.likelihood()
        } else {
            Gaussian::default()
        };
        let field = StoredTerm {
            kind: kind.into(),
            is_field: true,
            shares_flow: false,
            settings,
        };
        Ok(Self {
            step,
            domain: "plane".into(),
            likelihood: gaussian.name().into(),
            gaussian: Some(gaussian),
            family: None,
            terms: [field].into_iter().chain(station_noise).collect(),
        })
    }

    fn restore(self, formula: &Formula) -> Result<LatentModel> {
        let lacking = |what: &str, name: &str| {
            input!(
                "the model has the {what} `{name}`, which is not one of \
                 driftfield's own: open it with Model::load_with and a formula \
                 that has it"
            )
        };
        let mut terms = Vec::new();
        for StoredTerm {
            kind,
            is_field,
            shares_flow,
            settings,
        } in self.terms
        {
            let supplied = formula
                .components
                .iter()
                .find(|component| component.name() == kind && component.settings() == settings);
            let component = match (supplied, COMPONENTS.iter().find(|entry| entry.0 == kind)) {
                (Some(component), _) => component.clone(),
                (None, Some((_, restore))) => restore(settings)?,
                (None, None) => return Err(lacking("component", &kind)),
            };
            terms.push(if is_field {
                Term {
                    shares_flow,
                    ..Term::field(terms.len(), component)
                }
            } else {
                Term::other(component)
            });
        }
        let likelihood: Arc<dyn Likelihood> = match (self.gaussian, self.family) {
            (Some(gaussian), _) => Arc::new(gaussian),
            (_, Some(family)) => Arc::new(family),
            _ if formula.likelihood.name() == self.likelihood => formula.likelihood.clone(),
            _ => return Err(lacking("likelihood", &self.likelihood)),
        };
        let domain: Arc<dyn Domain> = match self.domain {
            name if name == formula.domain.name() => formula.domain.clone(),
            name if name == Plane::default().name() => Arc::new(Plane::default()),
            name if name == Sphere::default().name() => Arc::new(Sphere::default()),
            name => return Err(lacking("domain", &name)),
        };
        let sum = Sum::new(terms, self.step, domain);
        sum.check()?;
        Ok(LatentModel::new(sum, likelihood))
    }
}
