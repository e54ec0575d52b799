//! The chain with J and K factorised: one transition, its adjoint, and the
//! covariance of a shock.

use std::sync::Arc;

use rand::Rng;
use rand_distr::{Distribution, StandardNormal};

use super::{Block, Chain, Shock};
use crate::error::Result;
use crate::linalg::{Lu, LuPattern, Panel, Sparse, stream};

/// The symbolic factorisations of J and K, which hold for every value of the
/// parameters.
#[derive(Debug)]
pub struct Symbolic {
    pub ahead: Arc<LuPattern>,
    /// One for each block.
    pub operators: Vec<Arc<LuPattern>>,
}

impl Symbolic {
    pub fn new(chain: &Chain) -> Self {
        let of_block = |block: &Block| LuPattern::new(&chain.operator.block(&block.rows).pattern);
        let (ahead, operators) = rayon::join(
            || LuPattern::new(&chain.ahead.pattern),
            || chain.blocks.iter().map(of_block).collect(),
        );
        Self { ahead, operators }
    }
}

/// A chain that is ready to step. Every method acts on all the lanes of a
/// panel.
#[derive(Debug)]
pub struct Stepper {
    pub chain: Chain,
    /// The factors of J, and of each block of K.
    pub ahead: Lu,
    operators: Vec<Lu>,
    /// Rᵀ.
    pub behind_transposed: Sparse,
}

impl Stepper {
    pub fn new(chain: Chain, symbolic: &Symbolic) -> Result<Self> {
        let of_block = |(Block { rows, .. }, pattern): (&Block, _)| {
            Lu::new(pattern, &chain.operator.block(rows))
                .map(|factors| factors.starting_at(rows.start))
        };
        let (ahead, operators) = rayon::join(
            || Lu::new(&symbolic.ahead, &chain.ahead),
            || {
                chain
                    .blocks
                    .iter()
                    .zip(&symbolic.operators)
                    .map(of_block)
                    .collect::<Result<_>>()
            },
        );
        Ok(Self {
            ahead: ahead?,
            operators: operators?,
            behind_transposed: chain.behind.transposed(),
            chain,
        })
    }

    /// Each block, with the factors of its K.
    pub fn blocks(&self) -> impl Iterator<Item = (&Block, &Lu)> {
        self.chain.blocks.iter().zip(&self.operators)
    }

    /// x ← J⁻¹ (R x + shock). `shock` is left with arbitrary contents.
    pub fn drive(&self, x: &mut Panel, shock: &mut Panel) {
        self.chain.behind.apply_add(1.0, x, shock);
        self.ahead.solve(shock);
        std::mem::swap(x, shock);
    }

    /// x ← J⁻¹ R x.
    pub fn advance(&self, x: &mut Panel, scratch: &mut Panel) {
        self.chain.behind.apply(x, scratch);
        self.ahead.solve(scratch);
        std::mem::swap(x, scratch);
    }

    /// x ← Rᵀ J⁻ᵀ x, leaving J⁻ᵀ x in `between`.
    pub fn retreat(&self, x: &mut Panel, between: &mut Panel) {
        std::mem::swap(x, between);
        self.ahead.solve_transposed(between);
        self.behind_transposed.apply(between, x);
    }

    /// x ← K⁻¹ M x, on one block.
    pub fn smooth(&self, (block, operator): (&Block, &Lu), x: &mut Panel) {
        x.scale_within(block.rows.clone(), |i| self.chain.mass[i]);
        operator.solve(x);
    }

    /// x ← Σ x, for the covariance Σ = S M (K⁻¹M)^order S of a shock.
    pub fn covary(&self, shock: Shock, x: &mut Panel) {
        let scale = self.chain.scale(shock);
        x.scale_rows(|i| scale[i]);
        for block in self.blocks() {
            (0..block.0.order(shock)).for_each(|_| self.smooth(block, x));
        }
        x.scale_rows(|i| scale[i] * self.chain.mass[i]);
    }

    /// Does `covary(shock, b)`, and adds the gradient of tr(aᵀ Σ b) in Σ's
    /// factors.
    ///
    /// Summed over all the calls, a bᵀ must be symmetric: that halves the
    /// solves on `a`.
    pub fn covary_with_gradient(
        &self,
        shock: Shock,
        a: &Panel,
        b: &mut Panel,
        scratch: &mut Vec<Panel>,
        gradient: &mut Chain,
    ) {
        let scale = self.chain.scale(shock);
        let mass = &self.chain.mass;
        b.scale_rows(|i| scale[i]);
        for (block, operator) in self.blocks() {
            let order = block.order(shock);
            let half = order.div_ceil(2);
            scratch.resize_with(half.max(scratch.len()), || a.zeros_like());
            // scratch[p] = (K⁻¹M)^(p+1) S a.
            for power in 0..half {
                let (lower, this) = scratch.split_at_mut(power);
                this[0].copy_within(block.rows.clone(), lower.last().unwrap_or(a));
                this[0].scale_within(block.rows.clone(), |i| {
                    if power == 0 {
                        scale[i] * mass[i]
                    } else {
                        mass[i]
                    }
                });
                operator.solve(&mut this[0]);
            }
            // ∂/∂K = −Σ_p scratch[p] ((K⁻¹M)^(order−p) S b)ᵀ, in which terms p
            // and order − 1 − p are alike.
            for power in (0..order).rev() {
                self.smooth((block, operator), b);
                if power < half {
                    let times = if 2 * power + 1 == order { 1.0 } else { 2.0 };
                    gradient.operator.add_outer_within(
                        block.rows.clone(),
                        -times,
                        &scratch[power],
                        b,
                    );
                }
            }
        }
        // ∂/∂S = 2 diag(a (M (K⁻¹M)^order S b)ᵀ).
        a.add_row_products(b, |i| 2.0 * mass[i], &mut gradient.scales[shock as usize]);
        b.scale_rows(|i| scale[i] * mass[i]);
    }

    /// Fills the first lanes of x with draws of a shock, one from each
    /// generator.
    pub fn draw(&self, shock: Shock, x: &mut Panel, generators: &mut [impl Rng]) {
        let scale = self.chain.scale(shock);
        let mass = &self.chain.mass;
        x.clear();
        for i in 0..x.rows() {
            x.row_mut(i)
                .iter_mut()
                .zip(&mut *generators)
                .for_each(|(x, generator)| *x = StandardNormal.sample(generator));
        }
        // Σ = S M (K⁻¹M)^h X (MK⁻¹)^h M S, with X = M⁻¹ for the order 2h and
        // K⁻¹ for 2h + 1.
        for (block, operator) in self.blocks() {
            match block.order(shock) % 2 {
                0 => x.scale_within(block.rows.clone(), |i| mass[i].sqrt().recip()),
                _ => operator.solve_root(x),
            }
            (0..block.order(shock) / 2).for_each(|_| self.smooth((block, operator), x));
        }
        x.scale_rows(|i| scale[i] * mass[i]);
    }

    /// log det of a shock's covariance.
    pub fn log_det(&self, shock: Shock) -> f64 {
        let scale = self.chain.scale(shock);
        // On each block, 2 log det S + (order + 1) log det M − order log det K.
        let of_block = |(block, operator): (&Block, &Lu)| {
            let order = block.order(shock) as f64;
            let diagonal = block
                .rows
                .clone()
                .map(|i| 2.0 * scale[i].ln() + (order + 1.0) * self.chain.mass[i].ln());
            diagonal.sum::<f64>() - order * operator.log_det()
        };
        self.blocks().map(of_block).sum()
    }

    /// The steps after which a typical state has shrunk to this fraction of
    /// itself, or `limit` if it has not by then.
    pub fn memory(&self, fraction: f64, limit: usize) -> usize {
        let mut x = Panel::zeros(self.chain.size(), 8);
        self.draw(
            Shock::Start,
            &mut x,
            &mut [0, 1, 2, 3, 4, 5, 6, 7].map(|lane| stream(0, lane)),
        );
        let size = |x: &Panel| x.lane_products(x).iter().sum::<f64>().sqrt();
        // The least k with ‖(J⁻¹R)^(k substeps) x‖ ≤ fraction ‖x‖, for eight
        // draws x ~ N(0, P₁) together.
        let enough = fraction * size(&x);
        let mut scratch = x.zeros_like();
        let forgotten = |_: &usize| {
            (0..self.chain.substeps).for_each(|_| self.advance(&mut x, &mut scratch));
            size(&x) <= enough
        };
        (1..limit).find(forgotten).unwrap_or(limit)
    }
}
