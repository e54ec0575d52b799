//! From the outline of a model to its components, on meshes that the fit can afford.

use std::sync::Arc;

use super::start::Start;
use crate::auto::{discretise, specify};
use crate::data::Stamp;
use crate::domain::MeshBudget;
use crate::error::{Result, input};
use crate::formula::varying;
use crate::infer::Problem;
use crate::latent::{Equation, Guess, InTime, Matern, StaticField, Term};
use crate::likelihood::Likelihood;
use crate::linalg::moments;
use crate::mesh::Mesh;
use crate::model::LatentModel;
use crate::parameter::Scales;

/// A factor holds up to this many numbers: about the nodes squared, for each step.
const AT_REST_ENTRIES: f64 = 2e7;
const DRIFTING_ENTRIES: f64 = 6e7;
/// With this many edges in its range, a mesh is as good as the continuum.
const EDGES_IN_RANGE: f64 = 5.0;

#[derive(Clone, PartialEq)]
pub enum Change {
    AtRest(InTime),
    /// An equation for each of the formula's fields.
    Drifting(Vec<Equation>),
}

#[derive(Clone)]
pub struct Candidate {
    pub change: Change,
    pub has_static: bool,
}

/// The mesh of a field at rest, or of the maps.
struct RestingMesh {
    budget: MeshBudget,
    /// Once it has been needed.
    mesh: Option<Arc<Mesh>>,
}

/// What the candidates for one problem share.
pub struct Builder {
    likelihood: Arc<dyn Likelihood>,
    field: RestingMesh,
    maps: RestingMesh,
    drifting: MeshBudget,
    /// What a mesh at rest may be refined to.
    most_nodes: f64,
    overdispersion: f64,
}

impl Builder {
    pub fn new(problem: &Problem, start: &Start) -> Self {
        let rows = problem.series.count() as f64;
        let steps = problem.series.steps() as f64;
        let most_nodes = (AT_REST_ENTRIES / steps).sqrt();
        let map = (10.0 * rows.sqrt()).clamp(150.0, 1200.0).min(most_nodes);
        // A map has all the rows to go by, and a field only those of a step.
        let read = problem.sample.record.stamps.chunk_by(Stamp::same_step);
        let at_rest = (rows / read.count() as f64).max(150.0).min(map);
        let drifting = (1.5 * rows / steps)
            .clamp(400.0, 3000.0)
            .min((DRIFTING_ENTRIES / steps).sqrt());
        let budget = |nodes: f64| MeshBudget {
            nodes: Some(nodes.max(60.0) as usize),
            fine_within: 0.0,
        };
        let resting = |nodes: f64| RestingMesh {
            budget: budget(nodes),
            mesh: None,
        };
        Self {
            likelihood: start.likelihood.clone(),
            most_nodes,
            overdispersion: start.overdispersion,
            field: resting(at_rest),
            maps: resting(map),
            drifting: budget(drifting),
        }
    }

    /// Refines each mesh at rest that is too coarse for these estimates, and says whether any was.
    ///
    /// About (edge / range)² of a field's variance falls between the nodes. Where that exceeds the
    /// readings' own, the nodes swing wide to reach them, and the exponential makes totals too high.
    pub fn refine(&mut self, problem: &mut Problem, guess: &Guess) -> Result<bool> {
        let hint = |name| guess.hints.get(name).map_or(0.0, |own| own[0]);
        let fields = [
            (
                InTime::Independent,
                guess.fields[0].range,
                guess.fields[0].sd,
            ),
            (InTime::Static, hint("static.range"), hint("static.sd")),
        ];
        let variance: f64 = fields.iter().map(|field| field.2.powi(2)).sum();
        let mut is_refined = false;
        for (in_time, range, sd) in fields {
            if self.resting(&in_time).mesh.is_none() || sd == 0.0 {
                continue;
            }
            let coarse = self.at_rest(problem, in_time.clone())?;
            let edges = (self.overdispersion * sd * sd / variance)
                .sqrt()
                .min(EDGES_IN_RANGE);
            let nodes = coarse.mesh.nodes().len() as f64;
            // A range from a coarse mesh is a rough one, so the edges are at most halved at a time.
            let factor = (edges * coarse.fine_edge() / range).min(2.0).powi(2);
            let wanted = (factor * nodes).min(self.most_nodes);
            if wanted > 1.5 * nodes {
                // Coarse triangles between the places would lose variance, and so make totals too low.
                let budget = MeshBudget {
                    nodes: Some(wanted as usize),
                    fine_within: coarse.fine_edge(),
                };
                *self.resting(&in_time) = RestingMesh { budget, mesh: None };
                // The user's keys may hold the mesh as it is.
                is_refined |=
                    self.at_rest(problem, in_time)?.mesh.nodes().len() as f64 > 1.2 * nodes;
            }
        }
        Ok(is_refined)
    }

    fn resting(&mut self, in_time: &InTime) -> &mut RestingMesh {
        if in_time.is_map() {
            &mut self.maps
        } else {
            &mut self.field
        }
    }

    fn at_rest(&mut self, problem: &mut Problem, in_time: InTime) -> Result<Arc<Matern>> {
        let resting = self.resting(&in_time);
        problem.mesh_budget = resting.budget;
        let mesh = match &resting.mesh {
            Some(mesh) => mesh.clone(),
            None => problem.mesh_for(Scales {
                decay: 0.0,
                ..Scales::at_rest(problem.extent / 6.0)
            })?,
        };
        resting.mesh = Some(mesh.clone());
        Ok(Arc::new(Matern {
            mesh,
            in_time,
            step: problem.sample.record.clock.step(),
        }))
    }

    pub fn model(
        &mut self,
        problem: &mut Problem,
        candidate: &Candidate,
        guess: &Guess,
    ) -> Result<LatentModel> {
        let formula = problem.formula;
        let model = match &candidate.change {
            Change::AtRest(in_time) => {
                let field = self.at_rest(problem, in_time.clone())?;
                specify::summed(problem, formula, vec![field])
            }
            Change::Drifting(equations) => {
                problem.mesh_budget = self.drifting;
                specify::assembled(
                    problem,
                    formula,
                    equations,
                    discretise::choose(problem, equations, guess)?,
                )
            }
        };
        let is_meshed = model.sum.substeps().is_some();
        let given = model
            .sum
            .terms
            .iter()
            .find_map(|term| term.get::<StaticField>())
            .copied();
        let mut terms = model.sum.terms.clone();
        terms.retain(|term| term.get::<StaticField>().is_none());
        if candidate.has_static {
            terms.push(match is_meshed {
                true => Term::other(self.at_rest(problem, InTime::Static)?),
                false => Term::other(Arc::new(given.unwrap_or_default())),
            });
        }
        for name in formula.mean.iter().filter_map(|term| varying(term)) {
            let coefficient = coefficient(problem, name, is_meshed)?;
            terms.push(Term::other(self.at_rest(problem, coefficient)?));
        }
        let sum = model.with_terms(terms).sum;
        sum.check()?;
        Ok(LatentModel::new(sum, self.likelihood.clone()))
    }
}

fn coefficient(problem: &Problem, name: &str, is_meshed: bool) -> Result<InTime> {
    let record = &problem.sample.record;
    let covariate = problem
        .sample
        .trend
        .covariates
        .iter()
        .position(|own| own == name);
    let covariate = covariate.filter(|&k| is_meshed && record.levels_of(k).is_empty()).ok_or_else(|| {
        input!("`varying({name})` needs a column of numbers, and model.family=spde: change one, or remove the term")
    })?;
    let (mean, sd) = moments(record.covariates[covariate].iter().copied());
    let plain = name.replace(|c: char| !c.is_alphanumeric(), "_");
    Ok(InTime::Coefficient {
        name: format!("varying_{plain}"),
        covariate,
        size: mean.hypot(sd),
    })
}
