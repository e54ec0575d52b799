//! The sum of independent components, each with its parameters in a scope of
//! its own.

use std::any::Any;
use std::sync::Arc;

use super::Windborne;
use super::kernel::{Located, Profiles};
use super::{Component, Kernel, Lag};
use crate::data::{Schedule, Series};
use crate::domain::{Domain, Plane, Sphere};
use crate::error::{Result, require};
use crate::linalg::Linearised;
use crate::parameter::{Parameter, Parameters, Scales, Start};
use crate::text::counted;

#[derive(Clone, Debug)]
pub struct Term {
    /// What a prediction's columns call it.
    pub name: String,
    pub scope: String,
    pub component: Arc<dyn Component>,
    /// Whether it is one of the drifting fields, which a pilot fit starts.
    pub is_field: bool,
    /// The fields with this mark have one flow, which the first of them holds.
    pub shares_flow: bool,
}

impl Term {
    /// The scope of the drifting field with this number, counted from zero.
    pub fn field_scope(number: usize) -> String {
        if number == 0 {
            String::new()
        } else {
            format!("field{}", number + 1)
        }
    }

    /// That field.
    pub fn field(number: usize, component: Arc<dyn Component>) -> Self {
        let name = format!("field{}", number + 1);
        Self {
            name,
            scope: Self::field_scope(number),
            component,
            is_field: true,
            shares_flow: false,
        }
    }

    /// Any other component. Station noise has no scope, because its names say
    /// what they belong to.
    pub fn other(component: Arc<dyn Component>) -> Self {
        let name = component.name().to_owned();
        let is_station_noise = (&*component as &dyn Any).is::<super::StationNoise>();
        let scope = if is_station_noise {
            String::new()
        } else {
            name.clone()
        };
        Self {
            name,
            scope,
            component,
            is_field: false,
            shares_flow: false,
        }
    }

    /// The component, if it is of this type.
    pub fn get<C: Component>(&self) -> Option<&C> {
        (&*self.component as &dyn Any).downcast_ref()
    }

    /// Whether it is one map on a mesh, for all the steps.
    pub fn is_map(&self) -> bool {
        self.get()
            .is_some_and(|own: &super::Matern| own.in_time.is_map())
    }

    pub fn scales(&self, at: &Parameters) -> Result<Option<Scales>> {
        self.component.scales(&at.scope(&self.scope))
    }
}

/// Where a search should start.
#[derive(Clone, Debug, serde::Serialize, serde::Deserialize)]
pub struct Guess {
    /// One for each drifting field, and at least one.
    pub fields: Vec<Scales>,
    /// The size of what they leave unexplained, at which the noise and the
    /// other components start.
    pub noise_sd: f64,
    /// Values from an earlier fit, by their full names.
    pub hints: Parameters,
}

impl Guess {
    pub fn of_field(field: Scales) -> Self {
        Self {
            fields: vec![field],
            noise_sd: field.sd,
            hints: Parameters::default(),
        }
    }

    /// The start of anything that is not a drifting field.
    pub fn remainder(&self) -> Scales {
        Scales {
            sd: self.noise_sd,
            ..self.fields[0]
        }
    }
}

/// A sum of independent components.
#[derive(Clone, Debug)]
pub struct Sum {
    pub(crate) terms: Vec<Term>,
    /// The time between observations.
    pub(crate) step: f64,
    pub(crate) domain: Arc<dyn Domain>,
    /// Whether its kernels must serve sites that lie between the steps.
    pub(crate) has_offsets: bool,
    /// Whether correlations that are good to 1e-5 will do. One table then serves every lag and all
    /// parameters, where exact ones take a quadrature for each.
    pub(crate) is_rough: bool,
    pub(crate) profiles: Arc<Profiles>,
}

impl Sum {
    pub(crate) fn new(terms: Vec<Term>, step: f64, domain: Arc<dyn Domain>) -> Self {
        Self {
            terms,
            step,
            domain,
            has_offsets: false,
            is_rough: false,
            profiles: Arc::default(),
        }
    }

    /// One field on the plane.
    pub(crate) fn of_field(field: impl Component, step: f64) -> Self {
        Self::new(
            vec![Term::field(0, Arc::new(field))],
            step,
            Arc::new(Plane::default()),
        )
    }

    /// Some of the terms.
    pub(crate) fn only(&self, keep: impl Fn(&Term) -> bool) -> Self {
        let terms = self
            .terms
            .iter()
            .filter(|term| keep(term))
            .cloned()
            .collect();
        Self {
            has_offsets: self.has_offsets,
            ..Self::new(terms, self.step, self.domain.clone())
        }
    }

    /// The same for the sites of a series.
    pub(crate) fn read_by(self, series: &Series) -> Self {
        Self {
            has_offsets: series.has_offsets() || self.is_windborne(),
            ..self
        }
    }

    /// Whether a supplied wind carries it, so that its covariance depends on more than the lag.
    pub(crate) fn is_windborne(&self) -> bool {
        self.each::<Windborne>().next().is_some()
    }

    pub(crate) fn is_on_sphere(&self) -> bool {
        Sphere::is(&*self.domain)
    }

    /// Each row or each target of a series.
    pub(crate) fn located(&self, series: &Series, schedule: &Schedule) -> Vec<Located> {
        let on_sphere = self.is_on_sphere();
        let travels = self
            .each::<Windborne>()
            .next()
            .map(|own| own.travels(series));
        let one = |(step, site): (usize, usize)| {
            let mut located = Located::new((step, series.sites[site]), on_sphere);
            if let Some([sum, added]) = travels.as_ref().map(|all| all[step]) {
                located.travel = [0, 1].map(|axis| sum[axis] + located.site.offset * added[axis]);
            }
            located
        };
        schedule.entries().map(one).collect()
    }

    pub(crate) fn components(&self) -> impl Iterator<Item = &dyn Component> {
        self.terms.iter().map(|term| &*term.component)
    }

    pub(crate) fn fields(&self) -> impl Iterator<Item = &Term> {
        self.terms.iter().filter(|term| term.is_field)
    }

    /// The components of one type.
    pub(crate) fn each<C: Component>(&self) -> impl Iterator<Item = &C> {
        self.terms.iter().filter_map(Term::get)
    }

    pub(crate) fn has_maps(&self) -> bool {
        self.terms.iter().any(Term::is_map)
    }

    pub(crate) fn variables(&self) -> usize {
        self.components()
            .map(Component::variables)
            .fold(1, usize::max)
    }

    /// The transitions in one step, if the sum is defined as a chain and not by
    /// its covariance.
    pub(crate) fn substeps(&self) -> Option<usize> {
        self.components().filter_map(Component::substeps).max()
    }

    /// The parameters of every term under their full names, with those of the
    /// `noise` among them.
    ///
    /// Each standard deviation after the first is a multiple of the first,
    /// which then scales them all.
    pub(crate) fn parameters(
        &self,
        guess: &Guess,
        extent: f64,
        noise: Vec<Parameter>,
    ) -> Vec<Parameter> {
        let leader = self.terms.iter().find(|term| term.shares_flow);
        let mut fields = guess.fields.iter().cycle();
        let mut all: Vec<Parameter> = Vec::new();
        let mut all_have_sd = true;
        for term in &self.terms {
            let scales = term
                .is_field
                .then(|| fields.next())
                .flatten()
                .copied()
                .unwrap_or(guess.remainder());
            let own = term.component.parameters(&Start {
                scales,
                extent,
                step: self.step,
            });
            all_have_sd &= own.iter().any(Parameter::is_sd);
            let leader = leader.filter(|leader| term.shares_flow && leader.scope != term.scope);
            all.extend(own.into_iter().map(|parameter| {
                match leader {
                    Some(leader) => parameter
                        .scoped(&term.scope)
                        .following(&leader.scope, &term.scope),
                    None => parameter.scoped(&term.scope),
                }
            }));
        }
        let Some(first) = all.iter().position(Parameter::is_sd) else {
            return all.into_iter().chain(noise).collect();
        };
        if all_have_sd && noise.iter().any(Parameter::is_sd) {
            all[first].make_scale();
        }
        let later = all.split_off(first + 1);
        let later: Vec<_> = noise
            .into_iter()
            .chain(later)
            .map(|parameter| parameter.relative_to(&all[first]))
            .collect();
        all.into_iter().chain(later).collect()
    }

    /// The covariance at lags of 0 to `lags` − 1 steps, with its derivative
    /// along each tangent.
    pub fn kernel(&self, at: &Linearised<Parameters>, lags: usize) -> Result<Kernel> {
        Kernel::new(self, at, lags, self.has_offsets.then_some(lags))
    }

    /// The steps, up to `limit`, in which every term fades to this fraction.
    pub(crate) fn memory(&self, at: &Parameters, fraction: f64, limit: usize) -> Result<usize> {
        let mut longest = 1;
        for term in &self.terms {
            let at = at.scope(&term.scope);
            let own = match term.component.memory(&at, fraction, limit)? {
                Some(steps) => steps,
                None => self.last_lag_above(&*term.component, &at, fraction, limit)? + 1,
            };
            longest = longest.max(own);
        }
        Ok(longest.min(limit))
    }

    /// A covariance may oscillate, so this looks for the last lag that matters
    /// and not the first that does not.
    fn last_lag_above(
        &self,
        component: &dyn Component,
        at: &Parameters,
        fraction: f64,
        limit: usize,
    ) -> Result<usize> {
        let covariance = component.covariance(&at.constant())?;
        let size = |steps: usize| -> f64 {
            let parts = covariance.at(Lag::new(steps as f64, self.step, [0, 0]));
            parts.iter().map(|part| part.amplitude.value.abs()).sum()
        };
        let negligible = fraction * size(0);
        Ok((0..limit)
            .rev()
            .find(|&steps| size(steps) > negligible)
            .unwrap_or(0))
    }

    /// Refuses a sum whose terms cannot be told apart, or cannot be computed
    /// together.
    pub(crate) fn check(&self) -> Result<()> {
        require!(
            self.terms.len() < 100,
            "a model can have up to 99 components: use fewer"
        );
        for (
            k,
            Term {
                name, component, ..
            },
        ) in self.terms.iter().enumerate()
        {
            require!(
                !name.is_empty()
                    && name
                        .chars()
                        .all(|c| c.is_alphanumeric() || "_-".contains(c)),
                "a component is called `{name}`: use only letters, digits, `_` \
                 and `-`"
            );
            require!(
                self.terms[..k].iter().all(|earlier| earlier.name != *name),
                "two components are called `{name}`: give each its own name"
            );
            require!(
                component.variables() == self.variables() || component.is_by_station(),
                "`{name}` describes {}, and the model has {}: \
                 remove it, or fit each variable alone",
                counted(component.variables(), "variable"),
                self.variables()
            );
        }
        Ok(())
    }
}
