//! The map from the working values of the free parameters to all the
//! parameters.

use std::sync::Arc;

use faer::Mat;

use super::{Parameter, Parameters};
use crate::error::{Result, input};
use crate::linalg::{Dual, Linearised};

pub struct Parametrisation {
    declared: Arc<[Parameter]>,
    /// The start, which is also the value of each parameter that is not free.
    pub start: Parameters,
    free: Vec<bool>,
    /// The parameters whose start was given, and not guessed.
    pub given: Parameters,
}

impl Parametrisation {
    /// `given` replaces the parameters' own starts.
    pub fn new(
        declared: Vec<Parameter>,
        given: &Parameters,
        is_fixed: impl Fn(&str) -> bool,
    ) -> Result<Self> {
        Self::with_hints(declared, &Parameters::default(), given, is_fixed)
    }

    /// A parameter that is not `given` starts near its hint, if it has one.
    pub fn with_hints(
        mut declared: Vec<Parameter>,
        hints: &Parameters,
        given: &Parameters,
        is_fixed: impl Fn(&str) -> bool,
    ) -> Result<Self> {
        let names: Vec<&str> = declared
            .iter()
            .map(|parameter| parameter.name.as_str())
            .collect();
        if let Some((name, _)) = given.iter().find(|entry| !names.contains(&entry.0)) {
            return Err(input!(
                "parameters.{name} is not a parameter of this model, which has \
                 {}",
                names.join(", ")
            ));
        }
        if let Some(k) = (0..names.len()).find(|&k| names[..k].contains(&names[k])) {
            return Err(input!(
                "the parameter `{}` is declared twice: give each its own name",
                names[k]
            ));
        }
        let mut start = Parameters::default();
        for parameter in &mut declared {
            let [given, hint] = [given, hints]
                .map(|all| all.get(&parameter.name).filter(|_| parameter.tie.is_none()));
            let value = match given {
                Some(value) => parameter.start_at(&start, value)?,
                None => {
                    if let Some(hint) = hint {
                        parameter.start_near(&start, hint)?;
                    }
                    let working: Vec<Dual> = parameter.start.iter().map(|&w| w.into()).collect();
                    parameter
                        .value(&start.constant(), &working)?
                        .iter()
                        .map(|x| x.value)
                        .collect()
                }
            };
            start.set(&parameter.name, &value);
        }
        let free = declared
            .iter()
            .map(|parameter| !is_fixed(&parameter.name))
            .collect();
        let given = start.clone().only(|name| given.get(name).is_some());
        Ok(Self {
            declared: declared.into(),
            start,
            free,
            given,
        })
    }

    /// The parameter that each working value belongs to, with its start.
    fn axes(&self) -> impl Iterator<Item = (&Parameter, f64)> {
        let free = self
            .declared
            .iter()
            .zip(&self.free)
            .filter(|pair| *pair.1)
            .map(|pair| pair.0);
        free.flat_map(|parameter| parameter.start.iter().map(move |&w| (parameter, w)))
    }

    /// The working values at the start.
    pub fn origin(&self) -> Vec<f64> {
        self.axes().map(|axis| axis.1).collect()
    }

    pub fn limits(&self) -> Vec<[f64; 2]> {
        self.axes().map(|axis| axis.0.limits).collect()
    }

    /// The parameter that each working value moves.
    pub fn names(&self) -> Vec<&str> {
        self.axes().map(|axis| axis.0.name.as_str()).collect()
    }

    /// Whether a parameter takes its value from others, as a shared flow does.
    pub fn is_tied(&self, name: &str) -> bool {
        self.declared
            .iter()
            .any(|parameter| parameter.name == name && parameter.tie.is_some())
    }

    pub fn is_sd(&self, name: &str) -> bool {
        self.declared
            .iter()
            .any(|parameter| parameter.name == name && parameter.is_sd())
    }

    /// The working value that scales the whole covariance and nothing else, if
    /// there is one.
    pub fn scale(&self) -> Option<usize> {
        let mut each = self.declared.iter().zip(&self.free);
        let all_follow = each.all(|(parameter, &free)| free || !parameter.follows_scale);
        self.axes()
            .position(|axis| axis.0.is_scale)
            .filter(|_| all_follow)
    }

    /// The roughness penalty of each free list that has one, with the position
    /// of its first working value.
    pub fn penalties(&self) -> Vec<(usize, &Mat<f64>)> {
        let names = self.names();
        let placed = self.declared.iter().filter_map(|parameter| {
            let first = names.iter().position(|name| *name == parameter.name)?;
            Some((first, parameter.penalty.as_ref()?))
        });
        placed.collect()
    }

    /// The same map with more of its parameters held at their starts.
    pub fn holding(&self, is_fixed: impl Fn(&Parameter) -> bool) -> Self {
        let each = self.declared.iter().zip(&self.free);
        Self {
            declared: self.declared.clone(),
            start: self.start.clone(),
            free: each
                .map(|(parameter, &free)| free && !is_fixed(parameter))
                .collect(),
            given: self.given.clone(),
        }
    }

    /// The parameters at these working values, with their slopes in one of them.
    fn along(&self, working: &[f64], direction: usize) -> Result<Parameters<Dual>> {
        let mut duals = working
            .iter()
            .enumerate()
            .map(|(k, &w)| Dual::new(w, f64::from(k == direction)));
        let mut parameters = self.start.constant();
        for (parameter, &free) in self.declared.iter().zip(&self.free) {
            if free || parameter.tie.is_some() {
                let own: Vec<Dual> = duals.by_ref().take(parameter.start.len()).collect();
                parameters.set(&parameter.name, &parameter.value(&parameters, &own)?);
            }
        }
        Ok(parameters)
    }

    pub fn value(&self, working: &[f64]) -> Result<Parameters> {
        Ok(self.along(working, 0)?.map(|_, x| x.value))
    }

    /// The parameters at these working values, with a tangent for each.
    pub fn at(&self, working: &[f64]) -> Result<Linearised<Parameters>> {
        let tangent = |k: usize| Ok(self.along(working, k)?.map(|_, x| x.slope));
        Ok(Linearised {
            value: self.value(working)?,
            tangents: (0..working.len()).map(tangent).collect::<Result<_>>()?,
        })
    }

    /// The start, with a tangent for each number of each parameter. A tied one
    /// moves only with those that it follows.
    pub fn by_component(&self) -> Result<Linearised<Parameters>> {
        let tangent = |direction: usize| {
            let mut parameters = self
                .start
                .map(|k, x| Dual::new(x, f64::from(k == direction)));
            for parameter in self
                .declared
                .iter()
                .filter(|parameter| parameter.tie.is_some())
            {
                parameters.set(&parameter.name, &parameter.value(&parameters, &[])?);
            }
            Ok(parameters.map(|_, x| x.slope))
        };
        let tangents = (0..self.start.components().count())
            .map(tangent)
            .collect::<Result<_>>()?;
        Ok(Linearised {
            value: self.start.clone(),
            tangents,
        })
    }
}
