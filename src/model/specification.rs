//! A model with every choice made.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::LatentModel;
use super::stored::Stored;
use crate::error::{Result, input, require};
use crate::generator::Generator;
use crate::generator::exceedance::Exceedance;
use crate::generator::weather::Weather;
use crate::latent::spde::Discretisation;
use crate::latent::{Guess, Spde, Windborne};
use crate::likelihood::Likelihood;
use crate::mesh::{Mesh, Point, sphere};
use crate::parameter::{Parameter, Parameters, Scales, Start};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(into = "Stored", try_from = "Stored")]
pub enum Specification {
    Latent(LatentModel),
    Weather(Weather),
    Exceedance(Exceedance),
}

pub enum Kind<'a> {
    Latent(&'a LatentModel),
    Generator(&'a dyn Generator),
}

impl Specification {
    pub fn kind(&self) -> Kind<'_> {
        match self {
            Self::Latent(latent) => Kind::Latent(latent),
            Self::Weather(family) => Kind::Generator(family),
            Self::Exceedance(family) => Kind::Generator(family),
        }
    }

    pub fn latent(&self) -> Result<&LatentModel> {
        match self.kind() {
            Kind::Latent(latent) => Ok(latent),
            Kind::Generator(family) => Err(input!(
                "the family {} is not Gaussian, and this needs one that is: \
                 check it with `report --figure envelopes`, or rank it with \
                 `compare` and no split",
                family.choices()["family"]
            )),
        }
    }

    /// Its likelihood, if it is a sum of components and that is not Gaussian.
    pub fn family(&self) -> Option<&Arc<dyn Likelihood>> {
        match self {
            Self::Latent(latent) => latent.family(),
            _ => None,
        }
    }

    pub fn parameters(&self, guess: &Guess, extent: f64, step: f64) -> Vec<Parameter> {
        match self.kind() {
            Kind::Latent(latent) => latent.parameters(guess, extent),
            Kind::Generator(family) => family.parameters(&Start {
                scales: guess.fields[0],
                extent,
                step,
            }),
        }
    }

    /// These parameters, as the start of a search.
    pub fn guess(&self, at: &Parameters, extent: f64) -> Result<Guess> {
        match self.kind() {
            Kind::Latent(latent) => latent.guess(at, extent),
            Kind::Generator(family) => family.scales(at).map(Guess::of_field),
        }
    }

    /// The scales of the first component that has any.
    pub fn scales(&self, at: &Parameters) -> Result<Option<Scales>> {
        match self.kind() {
            Kind::Latent(latent) => latent
                .sum
                .terms
                .iter()
                .find_map(|term| term.scales(at).transpose())
                .transpose(),
            Kind::Generator(family) => family.scales(at).map(Some),
        }
    }

    /// The first field's velocity at each of some points, at a step of the
    /// data's clock.
    pub fn flow(&self, at: &Parameters, points: &[Point], step: i64) -> Result<Vec<Point>> {
        match self
            .latent()
            .ok()
            .and_then(|latent| latent.sum.terms.first()?.get::<Spde>())
        {
            Some(spde) => spde.flow(at, points, step),
            None => {
                let first = self
                    .latent()
                    .ok()
                    .and_then(|latent| latent.sum.terms.first()?.get::<Windborne>());
                if let Some(borne) = first {
                    return Ok(vec![borne.velocity(at, step)?; points.len()]);
                }
                let scales = self.scales(at)?.unwrap_or(Scales::at_rest(0.0));
                if !self.latent().is_ok_and(|latent| latent.sum.is_on_sphere()) {
                    return Ok(vec![scales.velocity; points.len()]);
                }
                let at_point = |&point: &Point| {
                    let place = sphere::direction(point);
                    let velocity = sphere::RADIUS * scales.rotation().cross(&place);
                    sphere::tangents(place).map(|axis| axis.dot(&velocity))
                };
                Ok(points.iter().map(at_point).collect())
            }
        }
    }

    /// Those of the fields that are on a mesh.
    pub fn discretisations(&self) -> impl Iterator<Item = &Discretisation> {
        self.latent()
            .into_iter()
            .flat_map(|latent| latent.sum.each::<Spde>())
            .map(|spde| &spde.discretisation)
    }

    pub fn meshes(&self) -> impl Iterator<Item = &Mesh> {
        self.latent().into_iter().flat_map(LatentModel::meshes)
    }

    /// The choices, under the keys of the configuration's `[model]` table. Of
    /// several fields, they are the first's.
    pub fn choices(&self) -> Map<String, Value> {
        let mut choices = Map::new();
        let mut add = |part: Value| {
            for (key, value) in part.as_object().into_iter().flatten() {
                choices.entry(key).or_insert(value.clone());
            }
        };
        match self.kind() {
            Kind::Generator(family) => add(family.choices()),
            Kind::Latent(LatentModel { sum, .. }) => {
                sum.fields()
                    .take(1)
                    .for_each(|term| add(term.component.choices()));
                add(serde_json::json!({ "family": "custom" }));
                if sum.is_on_sphere() {
                    add(serde_json::json!({ "domain": "sphere" }));
                }
                if sum.fields().count() > 1 {
                    let shared = sum.fields().any(|term| term.shares_flow);
                    add(
                        serde_json::json!({ "fields": sum.fields().count(), "shared_flow": shared }),
                    );
                }
                sum.terms
                    .iter()
                    .filter(|term| !term.is_field)
                    .for_each(|term| add(term.component.choices()));
            }
        }
        choices
    }

    /// Refuses values that are not those of its parameters.
    pub fn check(&self, at: &Parameters, step: f64) -> Result<()> {
        for parameter in self.parameters(&Guess::of_field(Scales::at_rest(1.0)), 1.0, step) {
            let name = &parameter.name;
            let values = at
                .get(name)
                .ok_or_else(|| input!("the parameter `{name}` has no value"))?;
            require!(
                parameter.size().is_none_or(|size| size == values.len()),
                "the parameter `{name}` cannot have {} numbers",
                values.len()
            );
        }
        Ok(())
    }
}
