//! The `cholesky` engine: one supernodal factorisation of the posterior precision Q + AᵀD⁻¹A.
//!
//! Its cost does not depend on the number of observations, so it suits dense maps over few steps.
//! One selected inverse gives every kriging variance and the whole gradient.

use std::sync::Arc;

use faer::prelude::*;
use rayon::prelude::*;

use super::{Engine, System, average_information};
use crate::error::Result;
use crate::gmrf::{Blocks, Precision, Shock, State};
use crate::linalg::{Linearised, Pattern, Sparse, Supernodal, dissection, dot};
use crate::parameters::Parameters;

pub struct Cholesky {
    system: System,
    /// One for each epoch.
    precisions: Vec<Precision>,
    factor: Supernodal,
    /// For each state, its diagonal block and the block that joins it to the state before, which is
    /// empty at the start of a run. They hold the precision or, once inverted, the covariance.
    blocks: Vec<[Sparse; 2]>,
}

impl Cholesky {
    pub fn new(system: System) -> Result<Self> {
        let precision = Precision::new(system.chain());
        let (n, Blocks { cross, .. }) = (system.size(), &precision.blocks);
        let (diagonal, empty) = (diagonal_pattern(&system, &precision), Pattern::from_rows([]));
        let pair = |shock| {
            [&diagonal, if shock == Shock::Start { &empty } else { &cross.pattern }].map(Sparse::zeros)
        };
        let blocks: Vec<[Sparse; 2]> = system.timeline.states.iter().map(|state| pair(state.shock)).collect();

        let (graph, mut order) = (diagonal.union(&cross.pattern), Vec::new());
        for run in system.timeline.states.chunk_by(|_, next| next.shock == Shock::Noise) {
            let first = order.len();
            order.extend(
                dissection::order(&graph, &system.network.points, run.len()).into_iter().map(|i| first + i),
            );
        }
        let entries = blocks.iter().enumerate().flat_map(|(k, pair)| {
            let shifted = move |back: usize| {
                pair[back].pattern.entries().map(move |(i, j)| (k * n + i, (k - back) * n + j))
            };
            shifted(0).chain(shifted(1))
        });
        Ok(Self {
            factor: Supernodal::analyse(order, entries)?,
            precisions: vec![precision.clone(); system.epochs()],
            system,
            blocks,
        })
    }

    /// The posterior mean of the states given each column.
    fn states(&self, x: MatRef<'_, f64>) -> Mat<f64> {
        let mut states = self.system.spread(self.system.weighted(x).as_ref());
        self.factor.solve(states.as_mut());
        states
    }

    fn invert(&mut self) {
        self.factor
            .selected_inverse(self.blocks.as_flattened_mut().iter_mut().flat_map(|block| &mut block.values));
    }
}

/// Where any state's diagonal block of the posterior precision may be non-zero.
pub fn diagonal_pattern(system: &System, precision: &Precision) -> Arc<Pattern> {
    let Blocks { first, ahead, behind, .. } = &precision.blocks;
    [first, behind, ahead].iter().fold(system.network.graph.clone(), |all, block| all.union(&block.pattern))
}

/// Fills one state's diagonal block of the posterior precision.
pub fn diagonal_block(system: &System, precisions: &[Precision], state: usize, out: &mut Sparse) {
    out.values.fill(0.0);
    Precision::add_diagonal(precisions, &system.timeline, state, out);
    system.timeline.states[state].step.into_iter().for_each(|step| system.add_gram(step, 1, out));
}

impl Engine for Cholesky {
    fn factorise(&mut self, at: &Linearised<Parameters>) -> Result<f64> {
        self.system.set(at)?;
        let Self { system, precisions, factor, blocks } = self;
        precisions
            .par_iter_mut()
            .zip(&system.steppers)
            .for_each(|(precision, stepper)| precision.fill(&stepper.chain));
        blocks.par_iter_mut().enumerate().for_each(|(state, [diagonal, cross])| {
            diagonal_block(system, precisions, state, diagonal);
            let State { shock, epoch, .. } = system.timeline.states[state];
            if shock == Shock::Noise {
                cross.values.copy_from_slice(&precisions[epoch].blocks.cross.values);
            }
        });
        let posterior = factor.factorise(blocks.as_flattened().iter().flat_map(|block| &block.values))?;
        Ok(posterior + system.sweeps().prior_log_det() + system.error_log_det())
    }

    fn solve(&self, x: MatRef<'_, f64>) -> Result<Mat<f64>> {
        let fitted = self.system.read(self.system.rows(), self.states(x).as_ref());
        Ok(self.system.weighted((x - fitted).as_ref()))
    }

    /// Fisher's identity: the expected gradient of the joint log-density of states and data.
    fn gradient(&mut self, residual: MatRef<'_, f64>) -> Result<Vec<f64>> {
        self.invert();
        let (system, states) = (&self.system, self.states(residual));
        let errors = system.weighted((residual - system.read(system.rows(), states.as_ref())).as_ref());
        let mut on_nugget: f64 = (0..errors.nrows())
            .map(|row| system.error_variance(row).recip() - errors[(row, 0)].powi(2))
            .sum();

        let mean = |state: usize| &states.col_as_slice(0)[state * system.size()..][..system.size()];
        let mut moments = vec![self.precisions[0].blocks.zeros_like(); system.epochs()];
        for (state, [diagonal, cross]) in self.blocks.iter().enumerate() {
            let State { shock, step, epoch } = system.timeline.states[state];
            if let Some(step) = step {
                let mut gram = Sparse::zeros(&diagonal.pattern);
                system.add_gram(step, 2, &mut gram);
                on_nugget -= dot(&gram.values, &diagonal.values);
            }
            let (here, before) = (mean(state), mean(state.saturating_sub(1)));
            let moment = diagonal.map(|i, j, covariance| covariance + here[i] * here[j]);
            moments[epoch].entering(shock).add(1.0, &moment);
            if system.timeline.continues(state) {
                moments[system.timeline.states[state + 1].epoch].behind.add(1.0, &moment);
            }
            if shock == Shock::Noise {
                moments[epoch]
                    .cross
                    .add(1.0, &cross.map(|i, j, covariance| covariance + here[i] * before[j]));
            }
        }
        let of_epoch = |(epoch, moments): (usize, &Blocks)| {
            let (quadratic, prior) = rayon::join(
                || self.precisions[epoch].pull_back(&system.steppers[epoch].chain, moments),
                || system.sweeps().prior_log_det_gradient(epoch),
            );
            quadratic.plus(prior)
        };
        let mut gradients: Vec<_> = moments.par_iter().enumerate().map(of_epoch).collect();
        gradients[0].nugget = on_nugget;
        Ok(system.slopes(-0.5, &gradients))
    }

    fn information(&self, residual: MatRef<'_, f64>) -> Result<Mat<f64>> {
        average_information(self, residual, |weights| {
            self.system.tangent_products(&self.system.timeline, self.system.rows(), weights)
        })
    }

    fn means(&self, x: MatRef<'_, f64>) -> Result<Mat<f64>> {
        Ok(self.system.read(self.system.targets(), self.states(x).as_ref()))
    }

    fn variances(&mut self) -> Result<Vec<f64>> {
        self.invert();
        let targets = self.system.targets();
        let states = self.system.timeline.states.iter().zip(&self.blocks);
        let each = states.flat_map(|(state, pair)| {
            targets.span(state.step).map(|k| targets.probe(k).variance(|i, j| pair[0].get(i, j)))
        });
        Ok(each.collect())
    }
}
