//! A sum of components, seen through a likelihood.

use std::sync::Arc;

use super::Sample;
use crate::data::{Record, Series, Site};
use crate::domain::MeshRequest;
use crate::error::Result;
use crate::latent::spde::{Boundary, Discretisation, Stabilisation, Variation, Waves};
use crate::latent::{Continuum, Equation, Matern, Spde};
use crate::latent::{Guess, Kernel, Sum, Term};
use crate::likelihood::{Likelihood, Weights};
use crate::linalg::Linearised;
use crate::memory::Memory;
use crate::mesh::Mesh;
use crate::parameter::{Parameter, Parameters, Scales, Start, scoped_name};
use crate::solver::{Job, SolverOptions, Task};

#[derive(Clone, Debug)]
pub struct LatentModel {
    pub sum: Sum,
    pub likelihood: Arc<dyn Likelihood>,
    /// The terms that change in time, which a solver conditions.
    pub dynamic: Sum,
    /// The same for parameters that follow the weather, and so are soon replaced.
    pub passing: Sum,
    /// The terms that never forget, which are columns of the trend with a
    /// prior.
    pub static_terms: Sum,
}

impl LatentModel {
    pub fn new(sum: Sum, likelihood: Arc<dyn Likelihood>) -> Self {
        // Laplace's method has no knots, and leaves every term to the solver.
        let has_knots = likelihood.response().is_gaussian();
        let is_static = |term: &Term| has_knots && term.component.is_static();
        let dynamic = sum.only(|term| !is_static(term));
        let static_terms = sum.only(is_static);
        let passing = Sum {
            is_rough: true,
            ..dynamic.only(|_| true)
        };
        Self {
            sum,
            likelihood,
            passing,
            dynamic,
            static_terms,
        }
    }

    /// Its likelihood, if that is not Gaussian.
    pub fn family(&self) -> Option<&Arc<dyn Likelihood>> {
        Some(&self.likelihood).filter(|own| !own.response().is_gaussian())
    }

    /// Whether it has a value at any time between two steps.
    pub fn is_continuous_in_time(&self) -> bool {
        self.family().is_none() && self.sum.each::<Matern>().next().is_none()
    }

    /// Whether a solver is given a term that never forgets, and so needs all the rows.
    pub fn needs_all_rows(&self) -> bool {
        self.dynamic
            .terms
            .iter()
            .any(|term| term.is_map() || term.component.is_static())
    }

    pub fn meshes(&self) -> impl Iterator<Item = &Mesh> {
        let drifting = self
            .sum
            .each::<Spde>()
            .map(|spde| &*spde.discretisation.mesh);
        drifting.chain(self.sum.each::<Matern>().map(|field| &*field.mesh))
    }

    /// The same model, whose kernels serve the times of a record.
    pub fn read_by(&self, record: &Record) -> Self {
        let sum = Sum {
            has_offsets: record.clock.is_irregular(),
            ..self.sum.clone()
        };
        Self::new(sum, self.likelihood.clone())
    }

    /// The same model with other terms.
    pub fn with_terms(&self, terms: Vec<Term>) -> Self {
        Self::new(
            Sum::new(terms, self.sum.step, self.sum.domain.clone()),
            self.likelihood.clone(),
        )
    }

    /// The model with a mesh for each field that stands for the `spde` family
    /// without one, and its parameters. Its orders are rounded up, at the same range,
    /// variance, decay and flow, so that its state has one value for each node.
    pub fn on_meshes(
        &self,
        at: &Parameters,
        sample: &Sample,
        memory: Memory,
    ) -> Result<(Self, Parameters)> {
        let record = &sample.record;
        let mut moved = at.clone();
        let places = record.place_summary();
        let noise_sd = self.noise_variance(at, 0)?.sqrt();
        let mut meshed = Vec::new();
        for (number, term) in self.sum.terms.iter().enumerate() {
            let Some(&Continuum {
                equation,
                meshable: true,
                ..
            }) = term.get()
            else {
                continue;
            };
            let scales = equation.scales(&equation.coefficients(&at.scope(&term.scope))?);
            let equation = match equation.alpha.fract() == 0.0 && equation.alpha_s.fract() == 0.0 {
                true => equation,
                false => {
                    let whole = Equation {
                        alpha: equation.alpha.ceil(),
                        alpha_s: equation.alpha_s.ceil(),
                        ..equation
                    };
                    moved = moved.overridden(
                        &whole
                            .values(&scales)
                            .renamed(|name| scoped_name(&term.scope, name)),
                    );
                    whole
                }
            };
            let mesh = self.sum.domain.mesh(&MeshRequest {
                places: &places,
                frame: &record.frame,
                scales,
                step: self.sum.step,
                memory,
                budget: Default::default(),
            })?;
            let waves = Waves::new(&equation, &scales, noise_sd, &mesh, &places);
            let discretisation = Discretisation {
                scheme: waves.scheme(),
                substeps: waves.substeps(waves.scheme()),
                stabilisation: Stabilisation::None,
                boundary: Boundary::Sponge,
                region: places.region,
                mesh: mesh.into(),
                variation: Variation {
                    pole: record.frame.pole().map(Into::into),
                    barrier: sample.barrier().cloned(),
                    ..Variation::default()
                },
            };
            meshed.push((number, equation, discretisation));
        }
        // The fields step together.
        let substeps = meshed
            .iter()
            .map(|field| field.2.substeps)
            .max()
            .unwrap_or(1);
        let mut terms = self.sum.terms.clone();
        for (number, equation, discretisation) in meshed {
            terms[number].component = Arc::new(Spde::new(
                equation,
                Discretisation {
                    substeps,
                    ..discretisation
                },
            ));
        }
        Ok((self.with_terms(terms), moved))
    }

    pub fn parameters(&self, guess: &Guess, extent: f64) -> Vec<Parameter> {
        let start = Start {
            scales: guess.remainder(),
            extent,
            step: self.sum.step,
        };
        self.sum.parameters(
            guess,
            extent,
            self.likelihood.parameters(&start, self.sum.variables()),
        )
    }

    /// One term's own parameters, under their local names.
    pub fn own(&self, term: &Term, at: &Parameters) -> Parameters {
        let declared = term.component.parameters(&Start {
            scales: Scales::at_rest(1.0),
            extent: 1.0,
            step: self.sum.step,
        });
        at.scope(&term.scope)
            .only(|name| declared.iter().any(|parameter| parameter.name == name))
    }

    /// These parameters, as the start of a search with other fields.
    pub fn guess(&self, at: &Parameters, extent: f64) -> Result<Guess> {
        let mut fields = Vec::new();
        let mut hints = at.clone();
        for term in self.sum.fields() {
            fields.extend(term.scales(at)?);
            let own = self
                .own(term, at)
                .renamed(|name| scoped_name(&term.scope, name));
            hints = hints.only(|name| own.get(name).is_none());
        }
        let noise_sd = match self.family() {
            Some(family) => family.law(&at.constant())?.scale(),
            None => self.noise_variance(at, 0)?.sqrt(),
        };
        if fields.is_empty() {
            fields.push(Scales {
                sd: noise_sd,
                decay: self.sum.step,
                ..Scales::at_rest(extent)
            });
        }
        Ok(Guess {
            fields,
            noise_sd,
            hints,
        })
    }

    pub fn weights(&self, at: &Linearised<Parameters>, series: &Series) -> Result<Weights> {
        Weights::new(&*self.likelihood, at, self.sum.variables(), series)
    }

    pub fn job<'a>(
        &self,
        series: &Arc<Series>,
        at: &'a Parameters,
        task: Task,
        options: &SolverOptions,
    ) -> Result<Job<'a>> {
        let weights = self.weights(&Linearised::constant(at.clone()), series)?;
        Ok(Job::new(
            series.clone(),
            self.dynamic.clone(),
            at,
            weights,
            task,
            options,
        ))
    }

    /// The covariance of readings: that of every term, and the noise. A field
    /// on a mesh gives its continuum's.
    pub fn kernel(&self, at: &Linearised<Parameters>, lags: usize) -> Result<Kernel> {
        let noise = Weights::shared(&*self.likelihood, at, self.sum.variables())?;
        Ok(self.sum.kernel(at, lags)?.with_noise(&noise))
    }

    /// What a reading of a variable adds to the variance of the sum.
    pub fn noise_variance(&self, at: &Parameters, variable: usize) -> Result<f64> {
        Ok(self.likelihood.moments(at, variable, [0.0; 2])?[1])
    }

    /// For each variable, the variance that a station has beyond that of a bare
    /// place.
    pub fn station_variances(&self, at: &Parameters) -> Result<Vec<f64>> {
        let kernel = self
            .sum
            .only(|term| term.component.is_by_station())
            .kernel(&Linearised::constant(at.clone()), 1)?;
        let excess = |variable: usize| {
            let [bare, station] = [None, Some(0)].map(|station| {
                (
                    0,
                    Site {
                        station,
                        variable: variable as u16,
                        ..Site::from([0.0; 2])
                    },
                )
            });
            kernel.between(&station, &station) - kernel.between(&bare, &bare)
        };
        let has_stations = self
            .sum
            .components()
            .any(|component| component.is_by_station());
        Ok((0..self.sum.variables())
            .map(|variable| if has_stations { excess(variable) } else { 0.0 })
            .collect())
    }

    /// A term's variance at one place, and the variance of its change there
    /// over one step.
    pub fn variances(&self, term: &Term, at: &Parameters) -> Result<[f64; 2]> {
        let kernel = self
            .sum
            .only(|other| other.name == term.name)
            .kernel(&Linearised::constant(at.clone()), 2)?;
        let [now, later] = [0, 1]
            .map(|step| kernel.between(&(step, Site::from([0.0; 2])), &(0, Site::from([0.0; 2]))));
        // Var(X_(t+1) − X_t) = 2 (C(0) − C(1)).
        Ok([now, 2.0 * (now - later)])
    }
}
