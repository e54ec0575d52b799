//! Products with the chain's covariance and with its derivatives, by one sweep
//! each way in time.
//!
//! Stack the chain as E x = shocks. Its covariance is E⁻¹ Σ E⁻ᵀ, with Σ block
//! diagonal. A rank sweeps its own slab, and hands the last state on to its
//! neighbour.

use faer::prelude::*;
use rayon::prelude::*;

use super::{Chain, Readout, Shock, Stepper, Timeline};
use crate::error::Result;
use crate::linalg::Panel;

#[derive(Clone, Copy)]
pub struct Sweeps<'a> {
    /// One for each epoch.
    pub steppers: &'a [Stepper],
    pub timeline: &'a Timeline,
}

impl<'a> Sweeps<'a> {
    /// The stepper that leads into a state.
    pub fn entering(self, state: usize) -> &'a Stepper {
        &self.steppers[self.timeline.states[state].epoch]
    }

    /// An empty gradient.
    pub fn zeros(self) -> Vec<Chain> {
        self.steppers
            .iter()
            .map(|stepper| stepper.chain.zeros_like())
            .collect()
    }

    fn panel(self, lanes: usize) -> Panel {
        Panel::zeros(self.steppers[0].chain.size(), lanes)
    }

    /// What the rank before (`side` 0) or after (1) hands over, or else zeros.
    fn take(self, side: usize, lanes: usize) -> Panel {
        let mut x = self.panel(lanes);
        self.timeline.neighbours()[side]
            .inspect(|&rank| self.timeline.comm.receive(rank, x.values_mut()));
        x
    }

    fn hand(self, side: usize, x: &Panel) {
        self.timeline.neighbours()[side].inspect(|&rank| self.timeline.comm.send(rank, x.values()));
    }

    /// E⁻ᵀ b on the slab and the state after it, where `source(state, x)` adds
    /// that state's part of b to x.
    fn backwards(self, lanes: usize, source: impl Fn(usize, &mut Panel)) -> Vec<Panel> {
        // μ_k = J⁻ᵀ(b_k + Rᵀμ_(k+1)). A run's first state has no J⁻ᵀ, and its
        // last has no μ_(k+1).
        let own = self.timeline.own.clone();
        let mut adjoints = vec![self.panel(lanes); own.len()];
        // The ranks form b side by side, and only the recurrence goes through them in turn.
        adjoints
            .iter_mut()
            .zip(own.clone())
            .for_each(|(x, k)| source(k, x));
        adjoints.push(self.take(1, lanes));
        for (k, state) in self.timeline.slab().rev() {
            let (earlier, later) = adjoints.split_at_mut(k - own.start + 1);
            let x = &mut earlier[k - own.start];
            if self.timeline.continues(k) {
                let behind = &self.entering(k + 1).behind_transposed;
                behind.apply_add(1.0, &later[0], x);
            }
            if state.shock == Shock::Noise {
                self.entering(k).ahead.solve_transposed(x);
            }
        }
        self.hand(0, &adjoints[0]);
        adjoints
    }

    /// Visits each state of E⁻¹ b, where `source(state, the state before, x)`
    /// sets x to that state's part of b.
    pub fn forwards(
        self,
        lanes: usize,
        mut source: impl FnMut(usize, &Panel, &mut Panel),
        mut visit: impl FnMut(usize, &Panel),
    ) {
        let mut x = self.take(0, lanes);
        let mut shock = self.panel(lanes);
        for (k, state) in self.timeline.slab() {
            source(k, &x, &mut shock);
            // x_k = b_k at the start of a run, and then J⁻¹(R x_(k−1) + b_k).
            match state.shock {
                Shock::Start => std::mem::swap(&mut x, &mut shock),
                Shock::Noise => self.entering(k).drive(&mut x, &mut shock),
            }
            visit(k, &x);
        }
        self.hand(1, &x);
    }

    /// E⁻ᵀ Aᵀ `weights`, which must fit one panel.
    fn adjoints(self, rows: Readout, weights: MatRef<'_, f64>) -> Vec<Panel> {
        let lanes = weights.ncols();
        self.backwards(lanes, |k, x| {
            rows.spread_state(self.timeline, k, weights, x.view_mut(lanes))
        })
    }

    /// Adds A E⁻¹ b to zeros in `out`, for a `source` as in [`Self::forwards`].
    fn observe(
        self,
        source: impl FnMut(usize, &Panel, &mut Panel),
        to: Readout,
        mut out: MatMut<'_, f64>,
    ) {
        let lanes = out.ncols();
        let mut read =
            |k: usize, x: &Panel| to.read_state(self.timeline, k, x.view(lanes), out.rb_mut());
        if self.timeline.neighbours()[1].is_none() {
            return self.forwards(lanes, source, read);
        }
        // The next rank waits for the last state, so the reading comes after the recurrence.
        let mut states = Vec::new();
        self.forwards(lanes, source, |k, x| states.push((k, x.clone())));
        states.iter().for_each(|(k, x)| read(*k, x));
    }

    /// Σ E⁻ᵀ Aᵀ `weights`, as a source for a sweep: with weights C⁻¹y, these
    /// are the shocks' posterior means.
    pub fn shocks_given(
        self,
        rows: Readout,
        weights: MatRef<'_, f64>,
    ) -> impl FnMut(usize, &Panel, &mut Panel) + use<> {
        let mut shocks = self.adjoints(rows, weights);
        let own = self.timeline.own.clone();
        shocks
            .par_iter_mut()
            .zip(own.clone())
            .for_each(|(x, k)| self.entering(k).covary(self.timeline.states[k].shock, x));
        move |k, _, x| x.copy_from(&shocks[k - own.start])
    }

    /// The slab's part of the gradient of tr(wᵀ C w) for fixed weights w, where
    /// C is the covariance of A x. They must fit one panel.
    pub fn quadratic_gradient(self, rows: Readout, weights: MatRef<'_, f64>) -> Vec<Chain> {
        // With μ = E⁻ᵀAᵀw and x = E⁻¹Σμ, wᵀCw = μᵀΣμ, and its differential is
        // μᵀ dΣ μ − 2μᵀ dE x.
        let adjoints = self.adjoints(rows, weights);
        let mut gradients = self.zeros();
        let mut scratch = Vec::new();
        let mut field = self.take(0, weights.ncols());
        let mut shock = self.panel(weights.ncols());
        for (adjoint, (k, state)) in adjoints.iter().zip(self.timeline.slab()) {
            let stepper = self.entering(k);
            let gradient = &mut gradients[state.epoch];
            shock.copy_from(adjoint);
            stepper.covary_with_gradient(state.shock, adjoint, &mut shock, &mut scratch, gradient);
            if state.shock == Shock::Start {
                field.copy_from(&shock);
                continue;
            }
            // ∂/∂R = 2 μ_k x_(k−1)ᵀ.
            gradient.behind.add_outer(2.0, adjoint, &field);
            stepper.drive(&mut field, &mut shock);
            // ∂/∂J = −2 μ_k x_kᵀ.
            gradient.ahead.add_outer(-2.0, adjoint, &field);
        }
        self.hand(1, &field);

        gradients
    }

    /// Cov(B x, A x) `weights`, for the projectors A (`from`) and B (`to`). On
    /// a slab, the weights must fit one panel.
    pub fn covariance_product(
        self,
        from: Readout,
        weights: MatRef<'_, f64>,
        to: Readout,
    ) -> Mat<f64> {
        const LANES: usize = 8;
        // Cov(B x, A x) = B E⁻¹ Σ E⁻ᵀ Aᵀ.
        let mut product = Mat::zeros(to.schedule.count(), weights.ncols());
        product
            .par_col_chunks_mut(LANES)
            .zip(weights.par_col_chunks(LANES))
            .for_each(|(out, weights)| {
                self.observe(self.shocks_given(from, weights), to, out);
            });
        product
    }

    /// Cov(B x, A x) for an A (`from`) with at most a panel of entries. Also the variance
    /// of each entry, and the part of that which is left of its run's first state. One
    /// process must hold all the states.
    pub fn covariances(self, from: Readout, to: Readout) -> (Mat<f64>, Vec<[f64; 2]>) {
        let lanes = from.schedule.count();
        let within = |k: usize| from.span(self.timeline.states[k].step);
        // μ = E⁻ᵀ a, with a lane for each entry's row a of A.
        let adjoints = self.backwards(lanes, |k, x| {
            for entry in within(k) {
                for (i, share) in from.probe(entry).terms() {
                    x.row_mut(i)[entry] += share;
                }
            }
        });
        // Cov(x, aᵀx) = E⁻¹ Σ μ.
        let mut remnants = vec![0.0; lanes];
        let shock = |k: usize, _: &Panel, x: &mut Panel| {
            let kind = self.timeline.states[k].shock;
            x.copy_from(&adjoints[k]);
            self.entering(k).covary(kind, x);
            if kind == Shock::Start {
                remnants
                    .iter_mut()
                    .zip(x.lane_products(&adjoints[k]))
                    .for_each(|(sum, part)| *sum += part);
            }
        };
        let mut cross = Mat::zeros(to.schedule.count(), lanes);
        let mut variances = vec![0.0; lanes];
        self.forwards(lanes, shock, |k, x| {
            let read = to.span(self.timeline.states[k].step);
            to.read(read, x.view(lanes), cross.as_mut());
            for entry in within(k) {
                variances[entry] = from.probe(entry).read(|i| x.row(i)[entry]);
            }
        });
        (
            cross,
            variances
                .into_iter()
                .zip(remnants)
                .map(Into::into)
                .collect(),
        )
    }

    /// For each of `count` tangents, the derivative of the covariance of A x
    /// times `weights`, which must fit one panel.
    pub fn tangent_products(
        self,
        count: usize,
        tangent: impl Fn(usize) -> Result<Vec<Chain>> + Sync,
        rows: Readout,
        weights: MatRef<'_, f64>,
    ) -> Result<Vec<Mat<f64>>> {
        let lanes = weights.ncols();
        let mass = &self.steppers[0].chain.mass;
        let Timeline {
            states, own, comm, ..
        } = self.timeline;
        // C w = A x, where Eᵀμ = Aᵀw and E x = Σμ. So dC w = A dx, where
        // Eᵀdμ = −dEᵀμ and E dx = d(Σμ) − dE x.
        let adjoints = self.adjoints(rows, weights);
        let adjoint = |k: usize| &adjoints[k - own.start];
        let scale = |k: usize| self.entering(k).chain.scale(states[k].shock);
        // The blocks whose shock has an order above this.
        let beyond = |k: usize, power: usize| {
            self.entering(k)
                .blocks()
                .filter(move |block| block.0.order(states[k].shock) > power)
        };
        // (K⁻¹M)^p S μ for each state's adjoint μ and each power p. A block
        // stops at its own order.
        let ladder = |k: usize| {
            let mut powers = vec![adjoint(k).clone()];
            let scale = scale(k);
            powers[0].scale_rows(|i| scale[i]);
            for power in 0..self.entering(k).chain.order(states[k].shock) {
                powers.push(powers[power].clone());
                beyond(k, power)
                    .for_each(|block| self.entering(k).smooth(block, &mut powers[power + 1]));
            }
            powers
        };
        let powers: Vec<Vec<Panel>> = own.clone().into_par_iter().map(ladder).collect();
        let top = |k: usize| &powers[k - own.start][self.entering(k).chain.order(states[k].shock)];
        // The state before the slab, and then each of its own.
        let mut first = Vec::new();
        let mut fields = Vec::new();
        let shock = |k: usize, before: &Panel, x: &mut Panel| {
            first.extend((k == own.start).then(|| before.clone()));
            let scale = scale(k);
            // Σμ = S M (K⁻¹M)^order S μ.
            x.copy_from(top(k));
            x.scale_rows(|i| scale[i] * mass[i]);
        };
        self.forwards(lanes, shock, |_, x| fields.push(x.clone()));
        fields.splice(..0, first);

        let products = comm.each(0..count, |direction| {
            let tangents = tangent(direction)?;
            let mut out = Mat::zeros(weights.nrows(), lanes);
            let tangent = |k: usize| &tangents[states[k].epoch];
            let moves_operator = !tangents[0].operator.is_zero();
            // dμ_k = J⁻ᵀ(Rᵀdμ_(k+1) + dRᵀμ_(k+1) − dJᵀμ_k).
            let moved = self.backwards(lanes, |k, x| {
                if self.timeline.continues(k) {
                    tangent(k + 1)
                        .behind
                        .apply_transposed_add(1.0, adjoint(k + 1), x);
                }
                if states[k].shock == Shock::Noise {
                    tangent(k).ahead.apply_transposed_add(-1.0, adjoint(k), x);
                }
            });
            let shock = |k: usize, _: &Panel, x: &mut Panel| {
                let scale = scale(k);
                let slope = tangent(k).scale(states[k].shock);
                let local = k - own.start;
                // d(Sμ) = S dμ + dS μ.
                x.copy_from(&moved[local]);
                x.scale_rows(|i| scale[i]);
                x.add_rows(|i| slope[i], adjoint(k));
                // d(K⁻¹M v) = K⁻¹(M dv − dK K⁻¹M v).
                for (power, smoothed) in powers[local][1..].iter().enumerate() {
                    for (block, operator) in beyond(k, power) {
                        x.scale_within(block.rows.clone(), |i| mass[i]);
                        if moves_operator {
                            tangent(k).operator.apply_add_within(
                                block.rows.clone(),
                                -1.0,
                                smoothed,
                                x,
                            );
                        }
                        operator.solve(x);
                    }
                }
                // d(Σμ) = S M dv + dS M v, for v = (K⁻¹M)^order S μ.
                x.scale_rows(|i| scale[i] * mass[i]);
                x.add_rows(|i| slope[i] * mass[i], top(k));
                if states[k].shock == Shock::Noise {
                    // −(dE x)_k = dR x_(k−1) − dJ x_k.
                    tangent(k).behind.apply_add(1.0, &fields[local], x);
                    tangent(k).ahead.apply_add(-1.0, &fields[local + 1], x);
                }
            };
            self.observe(shock, rows, out.as_mut());
            Ok(out)
        });
        products.into_iter().collect()
    }
}
