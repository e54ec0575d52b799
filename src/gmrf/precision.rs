//! The blocks of the chain's precision, and the way back from their second moments to a gradient.

use std::sync::Arc;

use super::{Chain, Shock, Stepper, Timeline};
use crate::linalg::{Pattern, Sparse};

/// One matrix for each kind of block. The same type holds the precision's blocks and, for a gradient,
/// the sums of the second moments that multiply them.
#[derive(Clone, Debug)]
pub struct Blocks {
    /// Q₁, on the state that starts a run.
    pub first: Sparse,
    /// JᵀWJ, on a state that a transition enters.
    pub ahead: Sparse,
    /// RᵀWR, on a state that a transition leaves.
    pub behind: Sparse,
    /// −JᵀWR, from the state that a transition enters to the one that it leaves.
    pub cross: Sparse,
}

impl Blocks {
    pub fn zeros_like(&self) -> Self {
        let [first, ahead, behind, cross] =
            [&self.first, &self.ahead, &self.behind, &self.cross].map(|block| Sparse::zeros(&block.pattern));
        Self { first, ahead, behind, cross }
    }

    /// The blocks that add up to the diagonal block of a state.
    pub fn on(&self, timeline: &Timeline, state: usize) -> impl Iterator<Item = &Sparse> {
        let entering = if timeline.states[state].0 == Shock::Start { &self.first } else { &self.ahead };
        std::iter::once(entering).chain(timeline.continues(state).then_some(&self.behind))
    }

    pub fn on_mut(&mut self, timeline: &Timeline, state: usize) -> impl Iterator<Item = &mut Sparse> {
        let entering =
            if timeline.states[state].0 == Shock::Start { &mut self.first } else { &mut self.ahead };
        std::iter::once(entering).chain(timeline.continues(state).then_some(&mut self.behind))
    }
}

/// The precision and the products on the way to it. The patterns are found once.
#[derive(Debug)]
pub struct Precision {
    pub blocks: Blocks,
    /// T_p = (M⁻¹K)^p M⁻¹ for each order p. A shock's precision is S⁻¹ T_p S⁻¹.
    powers: Vec<Sparse>,
    /// W.
    noise: Sparse,
    /// WJ and WR.
    weighted: [Sparse; 2],
}

impl Precision {
    /// Zeros on the patterns that this chain's precision has.
    pub fn new(chain: &Chain) -> Self {
        let [start, noise] = [Shock::Start, Shock::Noise].map(|shock| chain.colour(shock).order);
        let mut powers = vec![Pattern::diagonal(chain.size())];
        (0..start.max(noise)).for_each(|order| powers.push(chain.operator.pattern.times(&powers[order])));
        // J and R are structurally symmetric.
        let (ahead, behind) = (&chain.ahead.pattern, &chain.behind.pattern);
        let weighted = [ahead, behind].map(|side| powers[noise].times(side));
        let zeros = |pattern: Arc<Pattern>| Sparse::zeros(&pattern);
        Self {
            blocks: Blocks {
                first: Sparse::zeros(&powers[start]),
                ahead: zeros(ahead.times(&weighted[0])),
                behind: zeros(behind.times(&weighted[1])),
                cross: zeros(ahead.times(&weighted[1])),
            },
            noise: Sparse::zeros(&powers[noise]),
            weighted: weighted.map(zeros),
            powers: powers.into_iter().map(zeros).collect(),
        }
    }

    pub fn fill(&mut self, chain: &Chain) {
        let step = chain.operator.map(|i, _, value| value / chain.mass[i]);
        self.powers[0].values = chain.mass.iter().map(|mass| mass.recip()).collect();
        for order in 1..self.powers.len() {
            self.powers[order] = Sparse::product(&self.powers[order].pattern, &step, &self.powers[order - 1]);
        }
        [self.blocks.first, self.noise] = [Shock::Start, Shock::Noise].map(|shock| {
            let colour = chain.colour(shock);
            self.powers[colour.order].map(|i, j, value| value / (colour.scale[i] * colour.scale[j]))
        });
        let refill = |product: &mut Sparse, a: &Sparse, b: &Sparse| {
            product.values.fill(0.0);
            product.add_product(a, b);
        };
        let Self { blocks: Blocks { ahead, behind, cross, .. }, noise, weighted: [wj, wr], .. } = self;
        let transposed = chain.ahead.transposed();
        rayon::join(
            || {
                refill(wj, noise, &chain.ahead);
                refill(ahead, &transposed, wj);
            },
            || {
                refill(wr, noise, &chain.behind);
                refill(behind, &chain.behind.transposed(), wr);
                refill(cross, &transposed.map(|_, _, value| -value), wr);
            },
        );
    }

    /// The gradient of tr(Q S) in the chain, for second moments S summed by kind of block.
    pub fn pull_back(&self, chain: &Chain, moments: &Blocks) -> Chain {
        let mut gradient = chain.zeros_like();
        let crossed = moments.cross.map(|_, _, value| -value);
        // `residual` is E[e x_(k+1)ᵀ] on one side and −E[e x_kᵀ] on the other, for e = J x_(k+1) − R x_k.
        let side = |own: &Sparse,
                    moment: &Sparse,
                    other: &Sparse,
                    cross: &Sparse,
                    weighted: &Sparse,
                    out: &mut Sparse| {
            let mut residual = Sparse::product(&weighted.pattern, own, moment);
            residual.add_product(other, cross);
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
        on_noise.add(1.0, &other_half);

        let mut on_powers: Vec<Sparse> =
            self.powers.iter().map(|power| Sparse::zeros(&power.pattern)).collect();
        for (shock, precision, adjoint) in
            [(Shock::Start, &self.blocks.first, &moments.first), (Shock::Noise, &self.noise, &on_noise)]
        {
            let colour = chain.colour(shock);
            for ((i, _, value), adjoint) in precision.entries().zip(&adjoint.values) {
                gradient.shocks[shock as usize].scale[i] -= 2.0 * value * adjoint / colour.scale[i];
            }
            on_powers[colour.order]
                .add(1.0, &adjoint.map(|i, j, value| value / (colour.scale[i] * colour.scale[j])));
        }
        for order in (1..self.powers.len()).rev() {
            let adjoint = on_powers[order].map(|i, _, value| value / chain.mass[i]);
            gradient.operator.add_product(&adjoint, &self.powers[order - 1]);
            on_powers[order - 1].add_product(&chain.operator, &adjoint);
        }
        gradient
    }
}

impl Timeline {
    /// How many states each kind of shock enters.
    fn counts(&self) -> [(Shock, f64); 2] {
        [Shock::Start, Shock::Noise]
            .map(|shock| (shock, self.states.iter().filter(|state| state.0 == shock).count() as f64))
    }
}

impl Stepper {
    /// log det of the covariance of all the states, which is −log det Q.
    pub fn prior_log_det(&self, timeline: &Timeline) -> f64 {
        let [(_, starts), (_, transitions)] = timeline.counts();
        starts * self.log_det(Shock::Start)
            + transitions * (self.log_det(Shock::Noise) - 2.0 * self.ahead.log_det())
    }

    /// The gradient of [`Self::prior_log_det`].
    pub fn prior_log_det_gradient(&self, timeline: &Timeline) -> Chain {
        let (chain, mut gradient) = (&self.chain, self.chain.zeros_like());
        let (ahead, operator) = rayon::join(
            || self.ahead.log_det_gradient(&chain.ahead.pattern),
            || self.operator.log_det_gradient(&chain.operator.pattern),
        );
        for (shock, count) in timeline.counts() {
            let colour = chain.colour(shock);
            gradient.shocks[shock as usize].scale =
                colour.scale.iter().map(|scale| 2.0 * count / scale).collect();
            gradient.operator.add(-count * colour.order as f64, &operator);
            if shock == Shock::Noise {
                gradient.ahead.add(-2.0 * count, &ahead);
            }
        }
        gradient
    }
}
