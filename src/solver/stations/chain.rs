//! A chain's covariance at a fixed network, from sparse solves and one Gram
//! matrix.
//!
//! With F the transition over one step and U_t = (Fᵀ)^t Aᵀ, the blocks of the
//! covariance obey
//!
//! ```text
//! C(t, 0) = U_tᵀ P₁ U_0,    C(t + 1, u + 1) = C(t, u) + U_tᵀ D U_u,
//! ```
//!
//! where D = F P₁ Fᵀ + (the noise of one step) − P₁ is how far the first state
//! is from stationary.

use std::ops::Range;

use faer::prelude::*;
use rayon::prelude::*;

use super::NetworkCovariance;
use crate::data::{Schedule, Slots};
use crate::error::Result;
use crate::latent::chain::{Chain, Readout, Shock, Timeline};
use crate::likelihood::Weights;
use crate::linalg::{Linearised, Panel, dense};
use crate::parameter::Parameters;
use crate::solver::System;
use crate::solver::system::Gradient;

pub struct ChainCovariance {
    system: System,
    /// The site of each slot.
    sites: Vec<u32>,
    /// Uᵀ: a row for each cell of the window.
    responses: Mat<f64>,
    /// (D U)ᵀ in the forward pass, and (U Ĝ)ᵀ in the backward one.
    partner: Mat<f64>,
}

impl ChainCovariance {
    pub fn new(system: System, slots: &Slots) -> Self {
        Self {
            system,
            sites: slots.sites.clone(),
            responses: Mat::new(),
            partner: Mat::new(),
        }
    }

    fn span(&self) -> usize {
        self.responses.nrows() / self.sites.len()
    }

    /// Fills U_t and D U_t for one group of slots, and their part of P₁ U_0.
    fn respond(
        system: &System,
        sites: &[u32],
        responses: Vec<MatMut<'_, f64>>,
        displaced: Vec<MatMut<'_, f64>>,
        first: MatMut<'_, f64>,
    ) {
        let stepper = &system.steppers[0];
        // U_0 = Aᵀ.
        let mut u = Panel::zeros(system.size(), sites.len());
        for (lane, &site) in sites.iter().enumerate() {
            system
                .dynamics
                .projector
                .probe(site as usize)
                .terms()
                .for_each(|(i, weight)| u.row_mut(i)[lane] += weight);
        }
        let mut coloured = u.clone();
        let mut next = u.clone();
        let mut x = u.clone();
        let mut between = vec![u.clone(); system.chain().substeps];
        // P₁ U_0.
        stepper.covary(Shock::Start, &mut coloured);
        coloured.store(first.transpose_mut());
        let mut displaced = displaced.into_iter();
        for response in responses {
            u.store(response.transpose_mut());
            let Some(displaced) = displaced.next() else {
                break;
            };
            // U_(t+1) = Fᵀ U_t, keeping z = J⁻ᵀ u from each substep.
            between.iter_mut().for_each(|z| stepper.retreat(&mut u, z));
            // P₁ U_(t+1) = P₁ Fᵀ U_t.
            next.copy_from(&u);
            stepper.covary(Shock::Start, &mut next);
            x.copy_from(&next);
            // x ← J⁻¹ (R x + V z) over the substeps, which leaves
            // x = (F P₁ Fᵀ + the noise of one step) U_t.
            for z in between.iter_mut().rev() {
                stepper.covary(Shock::Noise, z);
                stepper.drive(&mut x, z);
            }
            // D U_t = x − P₁ U_t.
            x.add(-1.0, &coloured);
            x.store(displaced.transpose_mut());
            std::mem::swap(&mut coloured, &mut next);
        }
    }

    /// One group's part of the gradient of tr(G C), by a sweep from the last
    /// U_t to the first.
    ///
    /// `sums` is Ĝ, in which each block of G has had all those below it on its
    /// diagonal added.
    fn sweep_back(&self, group: Range<usize>, sums: &Mat<f64>) -> Chain {
        let stepper = &self.system.steppers[0];
        let m = self.sites.len();
        let lanes = group.len();
        let block = |matrix: &'_ Mat<f64>, step: usize, into: &mut Panel| {
            into.load(matrix.subrows(step * m + group.start, lanes).transpose())
        };
        let mut gradient = self.system.chain().zeros_like();
        let mut scratch = Vec::new();
        let [mut adjoint, mut u, mut y, mut later] =
            [(); 4].map(|()| Panel::zeros(self.system.size(), lanes));
        let mut between = vec![[u.clone(), u.clone()]; self.system.chain().substeps];
        for step in (0..self.span()).rev() {
            // y becomes (U Ĝ)_step, and `later` is the same product with Ĝ
            // moved up its diagonal.
            if step == 0 {
                let product = dense::product(sums.get(group.clone(), ..), self.responses.as_ref());
                y.load(product.transpose());
            } else {
                // (U Ĝ)_t = Fᵀ Σ_u U_u Ĝ(u + 1, t) + Aᵀ Ĝ(0, t).
                block(&self.responses, step - 1, &mut u);
                block(&self.partner, step - 1, &mut y);
                for [z, zeta] in &mut between {
                    stepper.retreat(&mut u, z);
                    stepper.retreat(&mut y, zeta);
                }
                for (slot, &site) in self.sites.iter().enumerate() {
                    let weights = &sums.col_as_slice(slot)[step * m..][group.clone()];
                    for (i, share) in self.system.dynamics.projector.probe(site as usize).terms() {
                        y.row_mut(i)
                            .iter_mut()
                            .zip(weights)
                            .for_each(|(y, weight)| *y += share * weight);
                    }
                }
            }
            if step + 1 < self.span() {
                // G(u, t) = Ĝ(u, t) − Ĝ(u + 1, t + 1), so y ← (U G)_t.
                block(&self.partner, step, &mut later);
                y.add(-1.0, &later);
            }
            block(&self.responses, step, &mut u);
            // P₁ enters tr(G C) as Σ_t tr(U_tᵀ P₁ (U G)_t).
            // The adjoint λ gains P₁ (U G)_t.
            stepper.covary_with_gradient(Shock::Start, &u, &mut y, &mut scratch, &mut gradient);
            adjoint.add(1.0, &y);
            for [z, zeta] in between.iter_mut().rev().filter(|_| step > 0) {
                // ∂/∂R gains 2 z λᵀ.
                gradient.behind.add_outer(2.0, z, &adjoint);
                // V enters as tr(zᵀ V ζ), and λ ← J⁻¹ (R λ + V ζ).
                stepper.covary_with_gradient(Shock::Noise, z, zeta, &mut scratch, &mut gradient);
                stepper.drive(&mut adjoint, zeta);
                // ∂/∂J gains −2 z λᵀ.
                gradient.ahead.add_outer(-2.0, z, &adjoint);
            }
        }
        gradient
    }
}

/// For each group of slots, its band of each step's rows.
fn bands_by_group<'a>(
    matrix: MatMut<'a, f64>,
    groups: &[Range<usize>],
) -> Vec<Vec<MatMut<'a, f64>>> {
    let count = matrix.nrows() / groups[groups.len() - 1].end * groups.len();
    let mut by_group: Vec<Vec<_>> = groups.iter().map(|_| Vec::new()).collect();
    for (k, band) in dense::bands(matrix, groups.iter().map(Range::len).cycle().take(count))
        .into_iter()
        .enumerate()
    {
        by_group[k % groups.len()].push(band);
    }
    by_group
}

impl NetworkCovariance for ChainCovariance {
    fn fill(
        &mut self,
        at: &Linearised<Parameters>,
        weights: &Weights,
        out: &mut Mat<f64>,
    ) -> Result<()> {
        self.system.set(at, weights)?;
        let n = self.system.size();
        let m = self.sites.len();
        let size = out.nrows();
        dense::reshape(&mut self.responses, size, n);
        dense::reshape(&mut self.partner, size - m, n);
        let groups = Panel::split(m);
        let mut first = Mat::zeros(m, n);
        let firsts = dense::bands(first.as_mut(), groups.iter().map(Range::len));
        (
            bands_by_group(self.responses.as_mut(), &groups),
            bands_by_group(self.partner.as_mut(), &groups),
            firsts,
            groups,
        )
            .into_par_iter()
            .for_each(|(responses, displaced, first, group)| {
                Self::respond(
                    &self.system,
                    &self.sites[group],
                    responses,
                    displaced,
                    first,
                )
            });
        // C(t, 0) = U_tᵀ P₁ U_0.
        dense::multiply(
            out.get_mut(.., ..m),
            self.responses.as_ref(),
            first.transpose(),
        );
        // C(t + 1, u + 1) − C(t, u) = U_tᵀ D U_u, which is then summed down
        // each block diagonal.
        dense::multiply_lower(
            out.get_mut(m.., m..),
            self.responses.subrows(0, size - m),
            self.partner.transpose(),
        );
        dense::sum_diagonals_downwards(out, m);
        // C ← C + σ₀² I.
        (0..size).for_each(|i| out[(i, i)] += weights.shared.value[0]);
        Ok(())
    }

    fn pull_back(&mut self, weights: &mut Mat<f64>) -> Result<Vec<f64>> {
        let m = self.sites.len();
        let size = weights.nrows();
        // ∂ tr(G C) / ∂σ₀² = tr G.
        let trace = weights.diagonal().column_vector().sum();
        // Ĝ(t, u) = Σ_(s ≥ 0) G(t + s, u + s).
        dense::sum_diagonals_upwards(weights, m);
        dense::mirror(weights.as_mut());
        // Σ_u Ĝ(t + 1, u + 1) U_uᵀ, for each t.
        dense::multiply(
            self.partner.as_mut(),
            weights.get(m.., m..),
            self.responses.subrows(0, size - m),
        );
        let parts: Vec<Chain> = Panel::split(m)
            .into_par_iter()
            .map(|group| self.sweep_back(group, weights))
            .collect();
        let gradient = parts
            .into_iter()
            .fold(self.system.chain().zeros_like(), Chain::plus);
        self.system.slopes(
            1.0,
            &Gradient {
                epochs: vec![gradient],
                noise: trace,
            },
        )
    }

    fn tangent_products(&self, x: MatRef<'_, f64>) -> Result<Vec<Mat<f64>>> {
        let system = &self.system;
        let steps = 0..self.span();
        let schedule = Schedule::new(
            steps.end,
            steps
                .clone()
                .flat_map(|step| self.sites.iter().map(move |&site| (step, site))),
        );
        let timeline = Timeline::new(&[steps], system.chain().substeps, |_| 0);
        system.tangent_products(
            &timeline,
            Readout {
                schedule: &schedule,
                projector: &system.dynamics.projector,
            },
            x,
        )
    }

    /// The past reaches the window through its first state alone.
    fn leak(&self, filter: MatRef<'_, f64>) -> f64 {
        // tr(Ψ Uᵀ P₁ U Ψᵀ), where `filter` is Ψᵀ.
        let loadings = dense::product(filter.transpose(), self.responses.as_ref());
        let variance = |group: Range<usize>| {
            let loadings = Panel::from_columns(loadings.get(group, ..).transpose());
            let mut coloured = loadings.clone();
            self.system.steppers[0].covary(Shock::Start, &mut coloured);
            loadings.lane_products(&coloured).iter().sum::<f64>()
        };
        Panel::split(self.sites.len())
            .into_iter()
            .map(variance)
            .sum()
    }
}
