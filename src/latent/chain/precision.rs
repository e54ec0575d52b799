//! The blocks of the chain's precision, and the way back from their second
//! moments to a gradient.

use std::sync::Arc;

use super::{Block, Chain, Shock, Sweeps, Timeline};
use crate::linalg::{Lu, Pattern, Sparse};

/// One matrix for each kind of block. The same type holds the precision's
/// blocks and, for a gradient, the sums of the second moments that multiply
/// them.
#[derive(Clone, Debug)]
pub struct Blocks {
    /// Q₁, on the state that starts a run.
    pub first: Sparse,
    /// JᵀWJ, on a state that a transition enters.
    pub ahead: Sparse,
    /// RᵀWR, on a state that a transition leaves.
    pub behind: Sparse,
    /// −JᵀWR, from the state that a transition enters to the one that it
    /// leaves.
    pub cross: Sparse,
}

impl Blocks {
    pub fn zeros_like(&self) -> Self {
        let [first, ahead, behind, cross] = [&self.first, &self.ahead, &self.behind, &self.cross]
            .map(|block| Sparse::zeros(&block.pattern));
        Self {
            first,
            ahead,
            behind,
            cross,
        }
    }

    /// Q₁ or JᵀWJ.
    pub fn entering(&mut self, shock: Shock) -> &mut Sparse {
        if shock == Shock::Start {
            &mut self.first
        } else {
            &mut self.ahead
        }
    }
}

/// The precision and the products on the way to it. The patterns are found
/// once.
#[derive(Clone, Debug)]
pub struct Precision {
    pub blocks: Blocks,
    /// T_p = (M⁻¹K)^p M⁻¹ for each order p. A shock's precision is S⁻¹ T_p S⁻¹.
    powers: Vec<Sparse>,
    /// W.
    pub noise: Sparse,
    /// WJ and WR.
    weighted: [Sparse; 2],
}

impl Precision {
    /// Zeros on the patterns that this chain's precision has.
    pub fn new(chain: &Chain) -> Self {
        let highest = chain.order(Shock::Start).max(chain.order(Shock::Noise));
        let mut powers = vec![Pattern::diagonal(chain.size())];
        (0..highest).for_each(|order| powers.push(chain.operator.pattern.times(&powers[order])));
        // Each row takes the power of its own block's order.
        let [start, noise] = [Shock::Start, Shock::Noise].map(|shock| {
            Pattern::from_rows(
                (0..chain.size()).map(|i| powers[chain.order_at(shock, i)].row(i).to_vec()),
            )
        });
        // J and R are structurally symmetric.
        let ahead = &chain.ahead.pattern;
        let behind = &chain.behind.pattern;
        let weighted = [ahead, behind].map(|side| noise.times(side));
        let zeros = |pattern: Arc<Pattern>| Sparse::zeros(&pattern);
        Self {
            blocks: Blocks {
                first: Sparse::zeros(&start),
                ahead: zeros(ahead.times(&weighted[0])),
                behind: zeros(behind.times(&weighted[1])),
                cross: zeros(ahead.times(&weighted[1])),
            },
            noise: Sparse::zeros(&noise),
            weighted: weighted.map(zeros),
            powers: powers.into_iter().map(zeros).collect(),
        }
    }

    /// Adds a state's diagonal block, from the precision of each epoch.
    pub fn add_diagonal(epochs: &[Self], timeline: &Timeline, state: usize, out: &mut Sparse) {
        // Q_kk = (Q₁ or JᵀWJ) + RᵀWR. The last term is that of the transition
        // into state k + 1, if the run has one.
        let blocks = |state: usize| &epochs[timeline.states[state].epoch].blocks;
        out.add(
            1.0,
            if timeline.states[state].shock == Shock::Start {
                &blocks(state).first
            } else {
                &blocks(state).ahead
            },
        );
        if timeline.continues(state) {
            out.add(1.0, &blocks(state + 1).behind);
        }
    }

    pub fn fill(&mut self, chain: &Chain) {
        // T_0 = M⁻¹ and T_p = M⁻¹K T_(p−1).
        let step = chain.operator.map(|i, _, value| value / chain.mass[i]);
        self.powers[0].values = chain.mass.iter().map(|mass| mass.recip()).collect();
        for order in 1..self.powers.len() {
            self.powers[order] =
                Sparse::product(&self.powers[order].pattern, &step, &self.powers[order - 1]);
        }
        // A shock's precision is S⁻¹ T_order S⁻¹.
        for (shock, precision) in [
            (Shock::Start, &mut self.blocks.first),
            (Shock::Noise, &mut self.noise),
        ] {
            precision.values.clear();
            for block in &chain.blocks {
                let power = &self.powers[block.order(shock)];
                precision
                    .values
                    .extend(&power.values[power.pattern.spans(&block.rows)]);
            }
            let scale = chain.scale(shock);
            *precision = precision.map(|i, j, value| value / (scale[i] * scale[j]));
        }
        let refill = |product: &mut Sparse, a: &Sparse, b: &Sparse| {
            product.values.fill(0.0);
            product.add_product(a, b);
        };
        let Self {
            blocks:
                Blocks {
                    ahead,
                    behind,
                    cross,
                    ..
                },
            noise,
            weighted: [wj, wr],
            ..
        } = self;
        let transposed = chain.ahead.transposed();
        rayon::join(
            || {
                // JᵀWJ.
                refill(wj, noise, &chain.ahead);
                refill(ahead, &transposed, wj);
            },
            || {
                // RᵀWR and −JᵀWR.
                refill(wr, noise, &chain.behind);
                refill(behind, &chain.behind.transposed(), wr);
                refill(cross, &transposed.map(|_, _, value| -value), wr);
            },
        );
    }

    /// The gradient of tr(Q S) in the chain, for second moments S summed by
    /// kind of block.
    pub fn pull_back(&self, chain: &Chain, moments: &Blocks) -> Chain {
        // tr(Q S) = tr(Q₁ Σ E[x₁x₁ᵀ]) + tr(W Σ E[e eᵀ]), summed over the runs
        // and over the transitions.
        let mut gradient = chain.zeros_like();
        let crossed = moments.cross.map(|_, _, value| -value);
        // `residual` is E[e x_(k+1)ᵀ] on one side and −E[e x_kᵀ] on the other,
        // for e = J x_(k+1) − R x_k.
        let side = |own: &Sparse,
                    moment: &Sparse,
                    other: &Sparse,
                    cross: &Sparse,
                    weighted: &Sparse,
                    out: &mut Sparse| {
            let mut residual = Sparse::product(&weighted.pattern, own, moment);
            residual.add_product(other, cross);
            // ∂/∂J = 2W E[e x_(k+1)ᵀ] and ∂/∂R = −2W E[e x_kᵀ].
            out.add_product(&self.noise.map(|_, _, value| 2.0 * value), &residual);
            Sparse::product(&self.noise.pattern, &residual, &own.transposed())
        };
        let (mut on_noise, other_half) = rayon::join(
            || {
                side(
                    &chain.ahead,
                    &moments.ahead,
                    &chain.behind,
                    &crossed.transposed(),
                    &self.weighted[0],
                    &mut gradient.ahead,
                )
            },
            || {
                side(
                    &chain.behind,
                    &moments.behind,
                    &chain.ahead,
                    &crossed,
                    &self.weighted[1],
                    &mut gradient.behind,
                )
            },
        );
        // ∂/∂W = E[e eᵀ] = E[e x_(k+1)ᵀ] Jᵀ − E[e x_kᵀ] Rᵀ.
        on_noise.add(1.0, &other_half);

        let mut on_powers: Vec<Sparse> = self
            .powers
            .iter()
            .map(|power| Sparse::zeros(&power.pattern))
            .collect();
        for (shock, precision, adjoint) in [
            (Shock::Start, &self.blocks.first, &moments.first),
            (Shock::Noise, &self.noise, &on_noise),
        ] {
            let scale = chain.scale(shock);
            // A shock's precision is P_ij = T_ij/(s_i s_j). If P̄ is the
            // gradient in P, then ∂/∂s_i = −(2/s_i) Σ_j P_ij P̄_ij.
            for ((i, _, value), adjoint) in precision.entries().zip(&adjoint.values) {
                gradient.scales[shock as usize][i] -= 2.0 * value * adjoint / scale[i];
            }
            // ∂/∂T_ij = P̄_ij/(s_i s_j).
            let scaled = adjoint.map(|i, j, value| value / (scale[i] * scale[j]));
            for block in &chain.blocks {
                let power = &mut on_powers[block.order(shock)];
                let own = &scaled.values[scaled.pattern.spans(&block.rows)];
                let span = power.pattern.spans(&block.rows);
                power.values[span]
                    .iter_mut()
                    .zip(own)
                    .for_each(|(to, from)| *to += from);
            }
        }
        // Back through T_p = M⁻¹K T_(p−1).
        for order in (1..self.powers.len()).rev() {
            // If T̄_p is the gradient in T_p, that in K gains M⁻¹T̄_p T_(p−1)
            // and T̄_(p−1) gains K M⁻¹T̄_p.
            let adjoint = on_powers[order].map(|i, _, value| value / chain.mass[i]);
            gradient
                .operator
                .add_product(&adjoint, &self.powers[order - 1]);
            on_powers[order - 1].add_product(&chain.operator, &adjoint);
        }
        gradient
    }
}

impl Sweeps<'_> {
    /// For each epoch, how many of the slab's states each kind of shock enters.
    fn counts(self) -> Vec<[f64; 2]> {
        let mut counts = vec![[0.0; 2]; self.steppers.len()];
        self.timeline
            .slab()
            .for_each(|(_, state)| counts[state.epoch][state.shock as usize] += 1.0);
        counts
    }

    /// The slab's part of log det of the covariance of all the states, which is
    /// −log det Q.
    pub fn prior_log_det(self) -> f64 {
        // starts × log det P₁ + transitions × (log det V − 2 log |det J|).
        let parts =
            self.steppers
                .iter()
                .zip(self.counts())
                .map(|(stepper, [starts, transitions])| {
                    starts * stepper.log_det(Shock::Start)
                        + transitions
                            * (stepper.log_det(Shock::Noise) - 2.0 * stepper.ahead.log_det())
                });
        parts.sum()
    }

    /// One epoch's gradient of [`Self::prior_log_det`].
    pub fn prior_log_det_gradient(self, epoch: usize) -> Chain {
        let stepper = &self.steppers[epoch];
        let counts = self.counts()[epoch];
        let chain = &stepper.chain;
        let mut gradient = stepper.chain.zeros_like();
        // ∂ log det A / ∂A = A⁻ᵀ. K has a power for each order of each shock.
        let of_block = |(block, operator): (&Block, &Lu)| {
            let power: f64 = block
                .orders
                .iter()
                .zip(counts)
                .map(|(&order, count)| order as f64 * count)
                .sum();
            let inverse = operator.log_det_gradient(&chain.operator.block(&block.rows).pattern);
            inverse.values.into_iter().map(move |value| -power * value)
        };
        let (ahead, operator) = rayon::join(
            || stepper.ahead.log_det_gradient(&chain.ahead.pattern),
            || stepper.blocks().flat_map(of_block).collect(),
        );
        gradient.operator.values = operator;
        // ∂(2 log det S)/∂s_i = 2/s_i, for each shock.
        for ((scale, slopes), count) in chain.scales.iter().zip(&mut gradient.scales).zip(counts) {
            *slopes = scale.iter().map(|scale| 2.0 * count / scale).collect();
        }
        // ∂(−2 log |det J|)/∂J = −2J⁻ᵀ, for each transition.
        gradient
            .ahead
            .add(-2.0 * counts[Shock::Noise as usize], &ahead);
        gradient
    }
}
