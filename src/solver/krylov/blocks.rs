//! The diagonal blocks D_k of the posterior precision, factorised, and the
//! symmetric Gauss-Seidel sweep on them.
//!
//! With D = G Gᵀ, and E below the diagonal, the preconditioner is L Lᵀ for
//! L = G (I + Ê), Ê = G⁻¹ E G⁻ᵀ.
//!
//! "Below" is in the order of time, except that the first state of a slab that
//! joins an earlier slab comes last of all. The slabs are then swept side by
//! side, with one exchange between neighbours.

use std::collections::HashMap;
use std::sync::Arc;

use faer::prelude::*;
use rayon::prelude::*;

use crate::error::Result;
use crate::latent::chain::{Precision, Shock, State, Stepper};
use crate::linalg::{Panel, Pattern, Sparse, Supernodal, dissection};
use crate::solver::System;
use crate::solver::cholesky::{diagonal_block, diagonal_pattern};

pub struct Blocks {
    precisions: Vec<Precision>,
    pattern: Arc<Pattern>,
    /// The distinct blocks, each with a state that has it.
    factors: Vec<(usize, Supernodal)>,
    /// The block of each state that was asked for.
    which: HashMap<usize, usize>,
    /// For each epoch, the block that joins a state to the one before, and its
    /// transpose.
    couplings: Vec<[Sparse; 2]>,
}

/// Groups the states that have the same block: the first of each group, and
/// each state's group.
pub fn distinct(
    system: &System,
    states: impl Iterator<Item = usize>,
) -> (Vec<usize>, HashMap<usize, usize>) {
    let mut seen = HashMap::new();
    let mut firsts = Vec::new();
    let group = |state: usize| {
        let State {
            shock, step, epoch, ..
        } = system.timeline.states[state];
        let own = step.filter(|_| system.weights.own.is_some());
        let key = (
            shock == Shock::Start,
            epoch,
            system
                .timeline
                .continues(state)
                .then(|| system.timeline.states[state + 1].epoch),
            own,
            &system.series.rows.sites[system.rows().span(step)],
        );
        let group = *seen.entry(key).or_insert_with(|| {
            firsts.push(state);
            firsts.len() - 1
        });
        (state, group)
    };
    let which = states.map(group).collect();
    (firsts, which)
}

/// A state at the edge of the slab, and the values of the state beyond it.
pub type Halo = Option<(usize, Panel)>;

/// Receives from the rank before (`side` 0) or after (1), and sends the other
/// rank `outgoing(the state at its edge)`.
pub fn exchange(
    system: &System,
    side: usize,
    lanes: usize,
    outgoing: impl Fn(usize) -> Panel,
) -> Halo {
    let timeline = &system.timeline;
    let ranks = system.timeline.neighbours();
    let edges = [timeline.own.start, timeline.own.end.max(1) - 1];
    let send = || {
        ranks[1 - side]
            .inspect(|&rank| timeline.comm.send(rank, outgoing(edges[1 - side]).values()))
    };
    let receive = |rank: usize| {
        let mut x = Panel::zeros(system.size(), lanes);
        timeline.comm.receive(rank, x.values_mut());
        (edges[side], x)
    };
    // Every other rank sends first, so that no rank waits for more than its
    // neighbour.
    let sends_first = timeline.comm.rank.is_multiple_of(2);
    sends_first.then(send);
    let halo = ranks[side].map(receive);
    (!sends_first).then(send);
    halo
}

impl Blocks {
    pub fn new(system: &System, states: impl Iterator<Item = usize>) -> Self {
        let precision = Precision::new(system.chain());
        let (firsts, which) = distinct(system, states);
        let pattern = diagonal_pattern(system, &precision);
        let analysed = Supernodal::analyse(
            dissection::order(&pattern, &system.dynamics.points, 1),
            pattern.entries(),
        );
        Self {
            precisions: vec![precision; system.epochs()],
            pattern,
            factors: firsts
                .into_iter()
                .map(|state| (state, analysed.clone()))
                .collect(),
            which,
            couplings: Vec::new(),
        }
    }

    /// Returns the log-determinant of the blocks together, which is the
    /// preconditioner's.
    pub fn factorise(&mut self, system: &System) -> Result<f64> {
        let fill = |(precision, stepper): (&mut Precision, &Stepper)| {
            precision.fill(&stepper.chain);
            [
                precision.blocks.cross.clone(),
                precision.blocks.cross.transposed(),
            ]
        };
        self.couplings = self
            .precisions
            .par_iter_mut()
            .zip(&system.steppers)
            .map(fill)
            .collect();
        let one = |(state, factor): &mut (usize, Supernodal)| {
            let mut block = Sparse::zeros(&self.pattern);
            diagonal_block(system, &self.precisions, *state, &mut block);
            factor.factorise(&block.values)
        };
        let log_dets: Vec<f64> = self
            .factors
            .par_iter_mut()
            .map(one)
            .collect::<Result<_>>()?;
        // det(I + Ê) = 1, so log det(L Lᵀ) = Σ_k log det D_k.
        Ok((0..system.timeline.states.len())
            .filter_map(|state| self.which.get(&state))
            .map(|&group| log_dets[group])
            .sum())
    }

    fn factor(&self, state: usize) -> &Supernodal {
        &self.factors[self.which[&state]].1
    }

    /// The block that joins a state to the one before (`side` 0) or after (1),
    /// times that one.
    fn couple(&self, system: &System, state: usize, side: usize, x: &Panel) -> Panel {
        let mut product = x.zeros_like();
        self.couplings[system.timeline.states[state + side].epoch][side].apply(x, &mut product);
        product
    }

    /// x ← (I + Ê)⁻¹ x for `side` 0, and (I + Ê)⁻ᵀ x for 1.
    fn sweep(&self, system: &System, side: usize, x: &mut Mat<f64>) {
        let timeline = &system.timeline;
        let own = system.timeline.own.clone();
        let outgoing = |x: &Mat<f64>, state: usize| {
            let own = Panel::from_columns(x.get(system.cells(state), ..));
            self.factor(state).solve_upper(own)
        };
        // x_k ← x_k − G_k⁻¹ Q_kj G_j⁻ᵀ x_j, for a state j beside k.
        let subtract = |x: &mut Mat<f64>, state: usize, side: usize, beside: Panel| {
            let coupled = self.couple(system, state, side, &beside);
            let solved = self.factor(state).solve_lower(&coupled);
            solved.subtract_from(x.get_mut(system.cells(state), ..));
        };
        let postponed = timeline.neighbours()[0].is_some();
        let links = (own.start + usize::from(postponed)..own.end.max(1) - 1)
            .filter(|&state| timeline.continues(state));
        let along = |x: &mut Mat<f64>, earlier: usize| {
            subtract(x, earlier + 1 - side, side, outgoing(x, earlier + side))
        };
        if side == 0 {
            links.clone().for_each(|earlier| along(x, earlier));
        }
        if let Some((state, beside)) = exchange(system, side, x.ncols(), |state| outgoing(x, state))
        {
            subtract(x, state, side, beside);
        }
        if postponed && timeline.continues(own.start) {
            subtract(
                x,
                own.start + side,
                1 - side,
                outgoing(x, own.start + 1 - side),
            );
        }
        if side == 1 {
            links.rev().for_each(|earlier| along(x, earlier));
        }
    }

    /// L⁻¹ (Q + AᵀD⁻¹A) L⁻ᵀ x. By Eisenstat's trick it needs no product with
    /// the matrix itself.
    pub fn apply(&self, system: &System, x: MatRef<'_, f64>) -> Mat<f64> {
        // B = (I + Ê)⁻¹ (I + Ê + Êᵀ) (I + Ê)⁻ᵀ. So with t = (I + Ê)⁻ᵀ x,
        // B x = t + (I + Ê)⁻¹ (x − t).
        let mut back = x.to_owned();
        self.sweep(system, 1, &mut back);
        let mut forth = x - &back;
        self.sweep(system, 0, &mut forth);
        forth + back
    }

    /// x ← L⁻¹ x.
    pub fn solve_lower(&self, system: &System, x: &mut Mat<f64>) {
        // L⁻¹ = (I + Ê)⁻¹ G⁻¹.
        x.par_row_chunks_mut(system.size())
            .zip(system.timeline.own.clone())
            .for_each(|(x, state)| {
                self.factor(state)
                    .solve_lower(&Panel::from_columns(x.rb()))
                    .store(x)
            });
        self.sweep(system, 0, x);
    }

    /// x ← L⁻ᵀ x.
    pub fn solve_upper(&self, system: &System, x: &mut Mat<f64>) {
        // L⁻ᵀ = G⁻ᵀ (I + Ê)⁻ᵀ.
        self.sweep(system, 1, x);
        x.par_row_chunks_mut(system.size())
            .zip(system.timeline.own.clone())
            .for_each(|(x, state)| {
                self.factor(state)
                    .solve_upper(Panel::from_columns(x.rb()))
                    .store(x)
            });
    }

    /// Minus the posterior mean of a state's error, given the errors of the
    /// states beside it. `halos` are those just outside the slab.
    pub fn given_neighbours(
        &self,
        system: &System,
        state: usize,
        errors: &Mat<f64>,
        halos: &[Halo; 2],
    ) -> Panel {
        let mut pull = Panel::zeros(system.size(), errors.ncols());
        let joined = [
            system.timeline.states[state].shock == Shock::Noise,
            system.timeline.continues(state),
        ];
        // D_k⁻¹ (Q_(k,k−1) ε_(k−1) + Q_(k,k+1) ε_(k+1)), for the errors ε.
        for side in (0..2).filter(|&side| joined[side]) {
            let beside = match &halos[side] {
                Some((edge, halo)) if *edge == state => halo,
                _ => &Panel::from_columns(errors.get(system.cells(state + 2 * side - 1), ..)),
            };
            pull.add(1.0, &self.couple(system, state, side, beside));
        }
        let factor = self.factor(state);
        factor.solve_upper(factor.solve_lower(&pull))
    }

    /// For each target, its variance given the data and the states beside its
    /// own.
    pub fn conditional_variances(
        &self,
        system: &System,
        targets: crate::latent::chain::Readout,
    ) -> Vec<f64> {
        let mut inverse = Sparse::zeros(&self.pattern);
        let mut variances = vec![0.0; targets.schedule.count()];
        for (group, (_, factor)) in self.factors.iter().enumerate() {
            factor.selected_inverse(&mut inverse.values);
            for k in self
                .which
                .iter()
                .filter(|entry| *entry.1 == group)
                .flat_map(|entry| targets.span(system.timeline.states[*entry.0].step))
            {
                // aᵀ D_k⁻¹ a.
                variances[k] = targets.probe(k).variance(|i, j| inverse.get(i, j));
            }
        }
        variances
    }
}
