//! A sum as one chain. The terms are independent, so their states are stacked
//! and the matrices are block diagonal.

use std::ops::Range;
use std::sync::Arc;

use indexmap::IndexSet;

use super::chain::Chain;
use super::state_space::Matrices;
use super::{Sampling, StateSpace, Sum};
use crate::data::Series;
use crate::error::{Result, input};
use crate::fem::Projector;
use crate::linalg::{Dual, Linearised, Pattern};
use crate::mesh::Point;
use crate::parameter::Parameters;

pub struct Dynamics {
    /// Each term's scope and matrices.
    terms: Vec<(String, Box<dyn Matrices>)>,
    /// Where each term lies in the state.
    spans: Vec<Range<usize>>,
    /// For each epoch of the sum, that of each term.
    epochs: IndexSet<Vec<usize>>,
    /// The epoch that leads into each step.
    pub schedule: Vec<usize>,
    /// Where each entry of the state lies.
    pub points: Vec<Point>,
    /// Joins the entries that one site may read together.
    pub graph: Arc<Pattern>,
    pub projector: Projector,
}

impl Dynamics {
    pub fn new(sum: &Sum, series: &Series) -> Result<Self> {
        let sampling = Sampling {
            series,
            domain: &*sum.domain,
            step: sum.step,
            substeps: sum.substeps().unwrap_or(1),
        };
        let mut spaces = Vec::new();
        for term in &sum.terms {
            spaces.push(term.component.state_space(&sampling)?.ok_or_else(|| {
                input!(
                    "`{}` has no sparse form, so it cannot be summed with a \
                     field on a mesh: use Plane::continuum(), or give it a \
                     `state_space`",
                    term.name
                )
            })?);
        }
        let mut epochs = IndexSet::new();
        let of_terms = |step: usize| {
            spaces
                .iter()
                .map(|space| space.epochs.get(step).copied().unwrap_or(0))
                .collect()
        };
        let mut schedule: Vec<usize> = (0..series.steps().max(1))
            .map(|step| epochs.insert_full(of_terms(step)).0)
            .collect();
        schedule.truncate(series.steps());
        let place = |end: &mut usize, space: &StateSpace| {
            Some(std::mem::replace(end, *end + space.points.len())..*end)
        };
        let spans = Vec::from_iter(spaces.iter().scan(0, place));
        let mut projector = stacked(&spaces, &spans, series);
        if series.has_offsets() {
            projector.offsets = series.sites.iter().map(|site| site.offset).collect();
        }
        Ok(Self {
            spans,
            epochs,
            schedule,
            points: spaces
                .iter()
                .flat_map(|space| space.points.iter().copied())
                .collect(),
            graph: joined(&spaces, &projector),
            projector,
            terms: sum
                .terms
                .iter()
                .zip(spaces)
                .map(|(term, space)| (term.scope.clone(), space.matrices))
                .collect(),
        })
    }

    /// How many sets of matrices the series needs.
    pub fn epochs(&self) -> usize {
        self.epochs.len()
    }

    /// Each term's scope and matrices, with its own epoch.
    fn during(&self, epoch: usize) -> impl Iterator<Item = (&str, &dyn Matrices, usize)> {
        self.terms
            .iter()
            .zip(&self.epochs[epoch])
            .map(|((scope, matrices), &own)| (scope.as_str(), &**matrices, own))
    }

    pub fn chain(&self, at: &Parameters, epoch: usize) -> Result<Chain> {
        let chains = self
            .during(epoch)
            .map(|(scope, matrices, own)| matrices.chain(&at.scope(scope), own));
        chains.collect::<Result<_>>().map(Chain::block_diagonal)
    }

    /// The derivative of the matrices along one direction.
    pub fn tangent(&self, at: &Parameters<Dual>, epoch: usize) -> Result<Chain> {
        let chains = self
            .during(epoch)
            .map(|(scope, matrices, own)| matrices.tangent(&at.scope(scope), own));
        chains.collect::<Result<_>>().map(Chain::block_diagonal)
    }

    /// The derivative along each tangent of the parameters, from a gradient in
    /// one epoch's matrices.
    pub fn slopes(
        &self,
        at: &Linearised<Parameters>,
        epoch: usize,
        gradient: &Chain,
    ) -> Result<Vec<f64>> {
        let mut slopes = vec![0.0; at.tangents.len()];
        for ((scope, matrices, own), span) in self.during(epoch).zip(&self.spans) {
            let pulled =
                matrices.pull_back(&at.value.scope(scope), own, gradient.parts_of(span))?;
            for (slope, tangent) in slopes.iter_mut().zip(&at.tangents) {
                *slope += tangent
                    .scope(scope)
                    .components()
                    .zip(&pulled)
                    .map(|(a, b)| a * b)
                    .sum::<f64>();
            }
        }
        Ok(slopes)
    }
}

/// A = [A₁ A₂ ...]. A site that reads one term alone has zeros under the
/// others.
fn stacked(spaces: &[StateSpace], spans: &[Range<usize>], series: &Series) -> Projector {
    Projector::new(series.sites.iter().enumerate().map(|(row, site)| {
        let read = spaces
            .iter()
            .zip(spans)
            .zip(0..)
            .filter(|(_, term)| site.reads(*term));
        read.flat_map(move |((space, span), _)| {
            space
                .projector
                .probe(row)
                .terms()
                .map(move |(node, weight)| (span.start + node, weight))
        })
    }))
}

/// The terms' own graphs, with links between the entries that one site reads in
/// different terms.
fn joined(spaces: &[StateSpace], projector: &Projector) -> Arc<Pattern> {
    if let [only] = spaces {
        return only.graph.clone();
    }
    let own = Pattern::block_diagonal(spaces.iter().map(|space| &*space.graph));
    let mut rows: Vec<Vec<u32>> = (0..own.size()).map(|i| own.row(i).to_vec()).collect();
    for probe in (0..projector.sites()).map(|site| projector.probe(site)) {
        for (i, _) in probe.terms() {
            rows[i].extend(probe.terms().map(|(j, _)| j as u32));
        }
    }
    Pattern::from_rows(rows)
}
