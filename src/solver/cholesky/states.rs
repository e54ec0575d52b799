//! One chain's blocks of the posterior precision, and its part of the gradient.

use std::ops::Range;
use std::sync::Arc;

use faer::prelude::*;
use rayon::prelude::*;

use super::Entries;
use crate::error::Result;
use crate::latent::chain::{Blocks, Precision, Shock, State};
use crate::likelihood::Weights;
use crate::linalg::{Linearised, Pattern, Sparse, dissection, dot};
use crate::parameter::Parameters;
use crate::solver::System;
use crate::solver::system::Gradient;

pub struct States {
    pub system: System,
    /// Where its unknowns lie among all.
    pub cells: Range<usize>,
    /// One for each epoch.
    precisions: Vec<Precision>,
    /// Whether those are of the system's parameters.
    is_filled: bool,
    /// For each state, its diagonal block and the block that joins it to the
    /// state before, which is empty at the start of a run. They hold the
    /// precision or, once inverted, the covariance.
    blocks: Vec<[Sparse; 2]>,
}

/// Where any state's diagonal block of the posterior precision may be non-zero.
pub fn diagonal_pattern(system: &System, precision: &Precision) -> Arc<Pattern> {
    let Blocks {
        first,
        ahead,
        behind,
        ..
    } = &precision.blocks;
    [first, behind, ahead]
        .iter()
        .fold(system.dynamics.graph.clone(), |all, block| {
            all.union(&block.pattern)
        })
}

/// Fills one state's diagonal block of the posterior precision.
pub fn diagonal_block(system: &System, precisions: &[Precision], state: usize, out: &mut Sparse) {
    out.values.fill(0.0);
    // Q_kk = JᵀWJ + RᵀWR. The first state of a run has Q₁ in place of JᵀWJ, and
    // the last has no RᵀWR.
    Precision::add_diagonal(precisions, &system.timeline, state, out);
    // A state at an observation time adds A_kᵀ D_k⁻¹ A_k.
    system.add_gram_of_state(state, 0, 1, out);
}

impl States {
    pub fn new(system: System, first: usize) -> Self {
        let precision = Precision::new(system.chain());
        let diagonal = diagonal_pattern(&system, &precision);
        let empty = Pattern::from_rows([]);
        let cross = match system.dynamics.projector.has_offsets() {
            true => precision.blocks.cross.pattern.union(&system.dynamics.graph),
            false => precision.blocks.cross.pattern.clone(),
        };
        let pair = |state: &State| {
            let cross = if state.shock == Shock::Start {
                &empty
            } else {
                &cross
            };
            [&diagonal, cross].map(Sparse::zeros)
        };
        let blocks = Vec::from_iter(system.timeline.states.iter().map(pair));
        Self {
            cells: first..first + system.size() * blocks.len(),
            precisions: vec![precision; system.epochs()],
            is_filled: false,
            system,
            blocks,
        }
    }

    /// A nested dissection of each stretch of states that are joined.
    pub fn order(&self) -> Vec<usize> {
        let cross = &self.precisions[0].blocks.cross.pattern;
        let graph = self.blocks[0][0].pattern.union(cross);
        let mut order = Vec::new();
        let mut last = Vec::new();
        for run in self.blocks.chunk_by(|_, next| next[1].pattern.count() > 0) {
            if last.len() != run.len() * self.system.size() {
                last = dissection::order(&graph, &self.system.dynamics.points, run.len());
            }
            let first = self.cells.start + order.len();
            order.extend(last.iter().map(|i| first + i));
        }
        order
    }

    /// The row and the column of each of [`Self::values`].
    pub fn entries(&self) -> impl Iterator<Item = (usize, usize)> + Clone {
        let n = self.system.size();
        self.blocks.iter().enumerate().flat_map(move |(k, pair)| {
            let first = self.cells.start + k * n;
            let shifted = move |back: usize| {
                pair[back]
                    .pattern
                    .entries()
                    .map(move |(i, j)| (first + i, first + j - back * n))
            };
            shifted(0).chain(shifted(1))
        })
    }

    pub fn values(&self) -> impl Iterator<Item = &f64> {
        self.blocks
            .as_flattened()
            .iter()
            .flat_map(|block| &block.values)
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut f64> {
        self.blocks
            .as_flattened_mut()
            .iter_mut()
            .flat_map(|block| &mut block.values)
    }

    /// For each row or target, the unknowns that it reads with their weights.
    pub fn probes(
        &self,
        entries: Entries,
    ) -> impl Iterator<Item = impl Iterator<Item = (usize, f64)> + Clone> {
        let readout = entries.of(&self.system);
        self.system
            .timeline
            .states
            .iter()
            .enumerate()
            .flat_map(move |(k, state)| {
                let first = self.cells.start + k * self.system.size();
                let probe = move |entry| {
                    readout
                        .probe(entry)
                        .terms()
                        .map(move |(i, a)| (first + i, a))
                };
                readout.span(state.step).map(probe)
            })
    }

    /// Sets the blocks to those of Q + AᵀD⁻¹A.
    pub fn fill(&mut self, at: &Linearised<Parameters>, weights: &Weights) -> Result<()> {
        let is_new = !self.is_filled || at.value != self.system.at.value;
        self.is_filled = false;
        self.system.set(at, weights)?;
        self.is_filled = true;
        let Self {
            system,
            precisions,
            blocks,
            ..
        } = self;
        if is_new {
            precisions
                .par_iter_mut()
                .zip(&system.steppers)
                .for_each(|(precision, stepper)| precision.fill(&stepper.chain));
        }
        blocks
            .par_iter_mut()
            .enumerate()
            .for_each(|(state, [diagonal, cross])| {
                diagonal_block(system, precisions, state, diagonal);
                let State { shock, epoch, .. } = system.timeline.states[state];
                if shock == Shock::Noise {
                    // Q_(k,k−1) = −JᵀWR, and the rows that lie between the two states.
                    cross.values.fill(0.0);
                    cross.add(1.0, &precisions[epoch].blocks.cross);
                    system.add_gram_of_state(state, 1, 1, cross);
                }
            });
        Ok(())
    }

    /// aᵀ Σ a, for each row or target. This and the next two need the covariance.
    pub fn variances(&self, entries: Entries) -> Vec<f64> {
        let readout = entries.of(&self.system);
        let mut variances = vec![0.0; readout.schedule.count()];
        for (state, [diagonal, cross]) in self.blocks.iter().enumerate() {
            for (k, [own, before]) in readout.shares(&self.system.timeline, state) {
                let form = |block: &Sparse| readout.probe(k).variance(|i, j| block.get(i, j));
                variances[k] += own * own * form(diagonal);
                if before > 0.0 {
                    variances[k] += 2.0 * own * before * form(cross);
                }
            }
        }
        variances
    }

    /// tr(Aᵀ D⁻² A Σ).
    pub fn weighted_trace(&self) -> f64 {
        let reach = 1 + usize::from(self.system.dynamics.projector.has_offsets());
        let of_block = |state: usize, back: usize| {
            let block = &self.blocks[state][back];
            let mut gram = Sparse::zeros(&block.pattern);
            self.system.add_gram_of_state(state, back, 2, &mut gram);
            // A block below the diagonal has its transpose above.
            (1 + back) as f64 * dot(&gram.values, &block.values)
        };
        let of_state = |state: usize| (0..reach).map(|back| of_block(state, back)).sum::<f64>();
        (0..self.blocks.len()).map(of_state).sum()
    }

    /// What the chain adds to ∂ℓ along each tangent, given its posterior means.
    pub fn slopes(&self, means: MatRef<'_, f64>) -> Result<Vec<f64>> {
        let system = &self.system;
        // E[x xᵀ] = Σ + μ μᵀ, between a state and another.
        let lanes = means.ncols();
        let by_rows = Vec::from_iter(means.row_iter().flat_map(|row| row.iter().copied()));
        let second_moment = |covariance: &Sparse, [later, earlier]: [usize; 2]| {
            let mean =
                |state: usize, i: usize| &by_rows[(state * system.size() + i) * lanes..][..lanes];
            covariance.map(|i, j, covariance| covariance + dot(mean(later, i), mean(earlier, j)))
        };
        // −2 ∂ℓ = tr(∂Q E[x xᵀ]) − ∂ log det Q, for the chain's parameters. Q
        // repeats its blocks, so the moments are summed by kind of block.
        let mut moments = vec![self.precisions[0].blocks.zeros_like(); system.epochs()];
        for (state, [diagonal, cross]) in self.blocks.iter().enumerate() {
            let State { shock, epoch, .. } = system.timeline.states[state];
            // E[x_k x_kᵀ] multiplies Q₁ or JᵀWJ, and RᵀWR if a state follows.
            let moment = second_moment(diagonal, [state, state]);
            moments[epoch].entering(shock).add(1.0, &moment);
            if system.timeline.continues(state) {
                moments[system.timeline.states[state + 1].epoch]
                    .behind
                    .add(1.0, &moment);
            }
            if shock == Shock::Noise {
                // E[x_k x_(k−1)ᵀ] multiplies −JᵀWR.
                moments[epoch]
                    .cross
                    .add(1.0, &second_moment(cross, [state, state - 1]));
            }
        }
        let of_epoch = |(epoch, moments): (usize, &Blocks)| {
            // The gradients of tr(Q E[x xᵀ]) and of −log det Q.
            let (quadratic, prior) = rayon::join(
                || self.precisions[epoch].pull_back(&system.steppers[epoch].chain, moments),
                || system.sweeps().prior_log_det_gradient(epoch),
            );
            quadratic.plus(prior)
        };
        let epochs = moments.par_iter().enumerate().map(of_epoch).collect();
        system.slopes(-0.5, &Gradient { epochs, noise: 0.0 })
    }
}
