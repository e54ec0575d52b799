//! A family with every choice made, as the model file holds it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value, json};

use crate::covariance::{Continuum, Form, Gneiting};
use crate::error::{Result, input};
use crate::family::{Equation, Family, Parametric};
use crate::generator::Generator;
use crate::generator::exceedance::Exceedance;
use crate::generator::regional::Regional;
use crate::generator::weather::Weather;
use crate::mesh::Mesh;
use crate::spde::{Discretisation, Spde};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Specification {
    Spde { equation: Equation, discretisation: Box<Discretisation> },
    Continuum { equation: Equation },
    Gneiting(Gneiting),
    Regional(Regional),
    Weather(Weather),
    Exceedance(Exceedance),
}

pub enum Kind {
    Gaussian(Arc<dyn Family>),
    Generator(Arc<dyn Generator>),
}

impl Specification {
    pub fn kind(&self) -> Kind {
        match self {
            Self::Spde { equation, discretisation } => {
                Kind::Gaussian(Arc::new(Spde::new(*equation, discretisation)))
            }
            Self::Continuum { equation } => Kind::Gaussian(Arc::new(Continuum::new(*equation))),
            Self::Gneiting(family) => Kind::Gaussian(Arc::new(family.clone())),
            Self::Regional(family) => Kind::Gaussian(Arc::new(family.clone())),
            Self::Weather(family) => Kind::Generator(Arc::new(family.clone())),
            Self::Exceedance(family) => Kind::Generator(Arc::new(family.clone())),
        }
    }

    pub fn parametric(&self) -> Arc<dyn Parametric> {
        match self.kind() {
            Kind::Gaussian(family) => family,
            Kind::Generator(family) => family,
        }
    }

    pub fn family(&self) -> Result<Arc<dyn Family>> {
        match self.kind() {
            Kind::Gaussian(family) => Ok(family),
            Kind::Generator(_) => Err(input!(
                "the family {} is not Gaussian, and this needs one that is: check it with `report --figure envelopes`, or rank it with `compare` and no split",
                self.choices()["family"]
            )),
        }
    }

    pub fn discretisation(&self) -> Option<&Discretisation> {
        if let Self::Spde { discretisation, .. } = self { Some(discretisation) } else { None }
    }

    pub fn mesh(&self) -> Option<&Mesh> {
        self.discretisation().map(|discretisation| &*discretisation.mesh)
    }

    /// The choices, under the keys of the configuration's `[model]` table.
    pub fn choices(&self) -> Map<String, Value> {
        let orders = |family: &str, Equation { alpha, alpha_s, .. }: &Equation| json!({ "family": family, "alpha": alpha, "alpha_s": if alpha_s.fract() == 0.0 { json!(*alpha_s as u64) } else { json!(alpha_s) } });
        let named = |family: &str| vec![json!({ "family": family })];
        let parts = match self {
            Self::Spde { equation, discretisation } => {
                let Discretisation { scheme, substeps, stabilisation, boundary, mesh, variation, .. } =
                    &**discretisation;
                let nodes = mesh.nodes().len();
                let own = json!({ "scheme": scheme, "substeps": substeps, "stabilisation": stabilisation, "boundary": boundary, "nodes": nodes });
                vec![orders("spde", equation), own, variation.choices()]
            }
            Self::Continuum { equation } => vec![orders("continuum", equation)],
            Self::Gneiting(Gneiting { form: Form::Full, .. }) => named("gneiting-full"),
            Self::Gneiting(Gneiting { cauchy: true, .. }) => named("gneiting-cauchy"),
            Self::Gneiting(Gneiting { separable: true, .. }) => named("separable"),
            Self::Gneiting(family) => {
                named(if family.variables() > 1 { "gneiting-multivariate" } else { "gneiting" })
            }
            Self::Regional(Regional { loadings, errors, .. }) => {
                vec![json!({ "family": "regional-state-space", "loadings": loadings, "errors": errors })]
            }
            Self::Weather(Weather { year, .. }) => {
                vec![json!({ "family": "weather", "seasons": year.is_some() })]
            }
            Self::Exceedance(Exceedance { gaussian, margins, .. }) => {
                let shape = margins.iter().flatten().next().map(|margin| margin.shape);
                vec![
                    json!({ "family": if *gaussian { "gaussian-exceedance" } else { "gamma-exceedance" }, "tail_shape": shape }),
                ]
            }
        };
        parts
            .iter()
            .filter_map(Value::as_object)
            .flatten()
            .map(|(key, value)| (key.clone(), value.clone()))
            .collect()
    }
}
