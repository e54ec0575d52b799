//! The diagonal blocks D_k of the posterior precision, factorised, and the symmetric Gauss-Seidel sweep on them.
//!
//! With D = G Gᵀ, and E below the diagonal, the preconditioner is L Lᵀ for L = G (I + Ê), Ê = G⁻¹ E G⁻ᵀ.

use std::collections::HashMap;
use std::sync::Arc;

use faer::prelude::*;
use rayon::prelude::*;

use crate::engine::System;
use crate::engine::cholesky::{diagonal_block, diagonal_pattern};
use crate::error::Result;
use crate::gmrf::{Precision, Shock};
use crate::linalg::{Panel, Pattern, Sparse, Supernodal, dissection};

pub struct Blocks {
    precision: Precision,
    pattern: Arc<Pattern>,
    /// The distinct blocks, each with a state that has it.
    factors: Vec<(usize, Supernodal)>,
    /// The block of each state that was asked for.
    which: HashMap<usize, usize>,
    /// E and Eᵀ.
    couplings: [Sparse; 2],
}

/// Groups the states that have the same block: the first of each group, and each state's group.
pub fn distinct(system: &System, states: impl Iterator<Item = usize>) -> (Vec<usize>, HashMap<usize, usize>) {
    let (mut seen, mut firsts) = (HashMap::new(), Vec::new());
    let group = |state: usize| {
        let (shock, step) = system.timeline.states[state];
        let own = step.filter(|_| system.series.variances.is_some());
        let key = (
            shock == Shock::Start,
            system.timeline.continues(state),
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

impl Blocks {
    pub fn new(system: &System, states: impl Iterator<Item = usize>) -> Result<Self> {
        let (precision, (firsts, which)) = (Precision::new(system.chain()), distinct(system, states));
        let pattern = diagonal_pattern(system, &precision);
        let analysed =
            Supernodal::analyse(dissection::order(&pattern, &system.network.points, 1), pattern.entries())?;
        let couplings = [precision.blocks.cross.clone(), precision.blocks.cross.clone()];
        Ok(Self {
            precision,
            pattern,
            factors: firsts.into_iter().map(|state| (state, analysed.clone())).collect(),
            which,
            couplings,
        })
    }

    /// Returns the log-determinant of the blocks together, which is the preconditioner's.
    pub fn factorise(&mut self, system: &System) -> Result<f64> {
        self.precision.fill(system.chain());
        self.couplings = [self.precision.blocks.cross.clone(), self.precision.blocks.cross.transposed()];
        let one = |(state, factor): &mut (usize, Supernodal)| {
            let mut block = Sparse::zeros(&self.pattern);
            diagonal_block(system, &self.precision, *state, &mut block);
            factor.factorise(&block.values)
        };
        let log_dets: Vec<f64> = self.factors.par_iter_mut().map(one).collect::<Result<_>>()?;
        Ok((0..system.timeline.states.len())
            .filter_map(|state| self.which.get(&state))
            .map(|&group| log_dets[group])
            .sum())
    }

    fn factor(&self, state: usize) -> &Supernodal {
        &self.factors[self.which[&state]].1
    }

    /// The coupling to the state before (`side` 0) or after (1), times that state.
    fn couple(&self, side: usize, x: MatRef<'_, f64>) -> Mat<f64> {
        let (x, lanes) = (Panel::from_columns(x), x.ncols());
        let (mut product, mut out) = (x.zeros_like(), Mat::zeros(x.rows(), lanes));
        self.couplings[side].apply(&x, &mut product);
        product.store(out.as_mut());
        out
    }

    /// x ← (I + Ê)⁻¹ x for `side` 0, and (I + Ê)⁻ᵀ x for 1.
    fn sweep(&self, system: &System, side: usize, x: &mut Mat<f64>) {
        let (n, count) = (system.size(), system.timeline.states.len());
        for earlier in (0..count)
            .map(|k| if side == 0 { k } else { count - 1 - k })
            .filter(|&state| system.timeline.continues(state))
        {
            let (from, to) = (earlier + side, earlier + 1 - side);
            let coupled = self.couple(side, self.factor(from).solve_upper(x.subrows(from * n, n)).as_ref());
            let mut own = x.subrows_mut(to * n, n);
            own -= self.factor(to).solve_lower(coupled.as_ref());
        }
    }

    /// L⁻¹ (Q + AᵀD⁻¹A) L⁻ᵀ x. By Eisenstat's trick it needs no product with the matrix itself.
    pub fn apply(&self, system: &System, x: MatRef<'_, f64>) -> Mat<f64> {
        let mut back = x.to_owned();
        self.sweep(system, 1, &mut back);
        let mut forth = x - &back;
        self.sweep(system, 0, &mut forth);
        forth + back
    }

    /// x ← L⁻¹ x.
    pub fn enter(&self, system: &System, x: &mut Mat<f64>) {
        x.par_row_chunks_mut(system.size())
            .enumerate()
            .for_each(|(state, mut x)| x.copy_from(self.factor(state).solve_lower(x.rb())));
        self.sweep(system, 0, x);
    }

    /// x ← L⁻ᵀ x.
    pub fn leave(&self, system: &System, x: &mut Mat<f64>) {
        self.sweep(system, 1, x);
        x.par_row_chunks_mut(system.size())
            .enumerate()
            .for_each(|(state, mut x)| x.copy_from(self.factor(state).solve_upper(x.rb())));
    }

    /// Minus the posterior mean of a state's error, given the errors of the states beside it.
    pub fn given_neighbours(&self, system: &System, state: usize, errors: &Mat<f64>) -> Mat<f64> {
        let (n, mut pull) = (system.size(), Mat::zeros(system.size(), errors.ncols()));
        if system.timeline.states[state].0 == Shock::Noise {
            pull += self.couple(0, errors.subrows((state - 1) * n, n));
        }
        if system.timeline.continues(state) {
            pull += self.couple(1, errors.subrows((state + 1) * n, n));
        }
        self.factor(state).solve(pull.as_mut());
        pull
    }

    /// For each target, its variance given the data and the states beside its own.
    pub fn conditional_variances(&mut self, system: &System) -> Vec<f64> {
        let (targets, mut inverse) = (system.targets(), Sparse::zeros(&self.pattern));
        let mut variances = vec![0.0; targets.schedule.count()];
        for (group, (_, factor)) in self.factors.iter_mut().enumerate() {
            factor.selected_inverse(&mut inverse.values);
            for k in self
                .which
                .iter()
                .filter(|entry| *entry.1 == group)
                .flat_map(|entry| targets.span(system.timeline.states[*entry.0].1))
            {
                variances[k] = targets.probe(k).variance(|i, j| inverse.get(i, j));
            }
        }
        variances
    }
}
